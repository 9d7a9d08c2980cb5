"""Packs a run with its input files, so that a worker can do it without a shared disk."""

import hashlib
import json
import re
import shutil
import tempfile
import traceback
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxsig._errors import InputError, choose, raise_faults
from jaxsig._io import utdf
from jaxsig._io.built_in import BUILT_IN
from jaxsig._io.formats import locate
from jaxsig._io.gmns import UNUSED
from jaxsig._io.load import input_files, load
from jaxsig._io.plans import plan_files
from jaxsig._io.scenario import gathering
from jaxsig._model.costs import HOUR
from jaxsig._model.problem import with_provenance
from jaxsig._model.simulation import Simulated
from jaxsig._results.folder import assemble
from jaxsig._results.runs import Run
from jaxsig._results.stored import amended, warned
from jaxsig._search.checkpoint import CheckpointError
from jaxsig._search.method import options_of
from jaxsig._search.optimize import prepare_search
from jaxsig._search.options import METHODS, method_of
from jaxsig._search.options import Options as SearchOptions
from jaxsig._sweep.spec import (
    DEFAULTS,
    LOAD_DEFAULTS,
    METHOD_OPTION,
    PATH_KEYS,
    SEARCH_DEFAULTS,
    Options,
    Spec,
)
from jaxsig._version import __version__

REFUSED = "checkpoint-refused-{}.npz"

_LOADED = 8  # problems that a process keeps
_NAME_DIGITS = 12
_NOT_PATHS = {"network": tuple(BUILT_IN), "signals": ("auto",)}
# The first release left these out of a run's identity, and they change no result.
_LATER_DEFAULTS = (("fill_blanks", False), ("progression", False), ("free_routes", False))
_UNUSED_FILES = {f"{kind}.csv" for kind in UNUSED}


@dataclass(frozen=True)
class Inputs:
    """A problem before it is loaded. Its files are read once, so their hashes are of what is run.

    Attributes:
        options: Of `load`, with a `Path` for each value that names a file or folder.
        files: The content of each file that `load` reads.
        hashes: Their SHA-256, by path.
    """

    options: Mapping[str, Any] = field(compare=False)
    files: Mapping[Path, bytes] = field(compare=False, repr=False)
    hashes: Mapping[str, str] = field(compare=False)
    key: str  # equal inputs share a loaded problem


@dataclass(frozen=True, eq=False)
class Job:
    """One run.

    Attributes:
        name: Of its folder.
        identity: A hash of every option and of the inputs' content, wherever they lie.
        search: The options of `optimize`.
        shown: Every option as the spec would state it, defaults included.
    """

    name: str
    identity: str
    inputs: Inputs
    search: Mapping[str, Any]
    shown: Options
    version: str = __version__


class Failure(NamedTuple):
    """Why a run has no results."""

    message: str
    details: str = ""

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return cls(kind + " ".join(str(error).split()), "".join(traceback.format_exception(error)))


RunOutcome = dict[str, bytes] | Failure  # the files of a run's folder, by name


def jobs_of(spec: Spec) -> list[Job]:
    """The distinct runs of a spec, in its order."""
    inputs: dict[str, Inputs] = {}
    contents: dict[Path, bytes] = {}
    jobs: dict[str, Job] = {}
    faults: list[str] = []
    for run in spec.runs:
        with gathering(faults):
            loading = {key: run.get(key, DEFAULTS[key]) for key in LOAD_DEFAULTS}
            if (key := json.dumps(loading)) not in inputs:
                inputs[key] = _inputs(loading, spec.folder, contents)
            job = _job(run, inputs[key])
            jobs.setdefault(json.dumps(job.shown, sort_keys=True), job)
    raise_faults([f"{spec.file or 'spec'}: {fault}" for fault in dict.fromkeys(faults)])
    return list(jobs.values())


def _job(run: Options, inputs: Inputs) -> Job:
    search = {key: run.get(key, default) for key, default in SEARCH_DEFAULTS.items()}
    own = {k.removeprefix(METHOD_OPTION): v for k, v in run.items() if k.startswith(METHOD_OPTION)}
    choose("method", search["method"], METHODS)
    try:
        settled = options_of(method_of(search["method"], own))
    except InputError as error:
        raise InputError(f"method {search['method']}: {error}") from None
    shown = {key: run.get(key, default) for key, default in DEFAULTS.items() if key != "options"}
    shown |= {METHOD_OPTION + name: value for name, value in settled.items()}

    places = {k: v.name for k, v in inputs.options.items() if isinstance(v, Path)}
    # What is unset stays out, so that a release with a new option still knows the finished runs.
    options = {
        k: v for k, v in (shown | places).items() if v is not None and (k, v) not in _LATER_DEFAULTS
    }
    # Runs without progression were stored under an identity that leaves the offsets' table out.
    has_offsets = shown["progression"] or shown["plan"] or "offset" in str(shown["vary"])
    unused = _UNUSED_FILES if has_offsets else {*_UNUSED_FILES, "signal_coordination.csv"}
    # Nor did the network's own timings count, where a signal table replaces them.
    given = (inputs.options[key] for key in ("network", "signals", "demand"))
    located = locate(*given)
    replaced = {_located(Path(), path) for path in located.replaced.values()}
    # Stored identities give an unset period as an hour, which is not the period of a UTDF file.
    if shown["period"] == HOUR and located.kind == utdf.DESCRIPTION:
        options["is_period_stated"] = True
    options.setdefault("period", HOUR)
    replaced -= set(plan_files(inputs.options["plan"]))
    files = [
        (path.name, inputs.hashes[str(path)])
        for path in inputs.files
        if (path.name.lower() not in unused and path not in replaced)
        or path in inputs.options.values()
    ]
    identity = hashlib.sha256(json.dumps([options, files], sort_keys=True).encode()).hexdigest()
    network = re.sub(r"[^A-Za-z0-9]+", "_", Path(options["network"]).stem).strip("_")[:30]
    name = f"{network or 'network'}-{search['method']}-{identity[:_NAME_DIGITS]}"
    return Job(name, identity, inputs, search | {"options": own}, shown)


def _inputs(options: Options, folder: Path, contents: dict[Path, bytes]) -> Inputs:
    options = dict(options)
    for key in PATH_KEYS:
        if options[key] and options[key] not in _NOT_PATHS.get(key, ()):
            options[key] = _located(folder, options[key])
    files = {}
    for path in (_located(folder, path) for path in input_files(**options)):
        try:
            files[path] = contents[path] = contents.get(path) or path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    hashes = {str(path): hashlib.sha256(content).hexdigest() for path, content in files.items()}
    return Inputs(options, files, hashes, json.dumps([options, hashes], default=str))


def _located(folder: Path, name: str | Path) -> Path:
    """A path without "..". A symbolic link keeps its name, which may tell its format."""
    path = folder / Path(name).expanduser()
    return path.resolve() if path.name == ".." else path.parent.resolve() / path.name


def check_jobs(jobs: list[Job], spec: str) -> None:
    """Load each problem and check each search, so that no run fails for a slip of the pen."""
    by_inputs: dict[Inputs, list[Job]] = {}
    for job in jobs:
        by_inputs.setdefault(job.inputs, []).append(job)
    faults: list[str] = []
    with jax.enable_x64(True):
        for inputs, own in by_inputs.items():
            with gathering(faults):
                problem = _loaded(inputs).problem
                for job in own:
                    with gathering(faults):
                        given = dict(job.search)
                        method, settings = given.pop("method"), given.pop("options")
                        prepare_search(problem, method, settings, SearchOptions(**given))
    raise_faults([f"{spec}: {fault}" for fault in dict.fromkeys(faults)])


def perform(job: Job, checkpoint: Path | None = None) -> RunOutcome:
    """Do a run. 64-bit mode is on for its duration, as on the command line, whatever the dtype."""
    if job.version != __version__:
        return Failure(f"the worker has jaxsig {__version__}, and the driver {job.version}")
    try:
        with jax.enable_x64(True):
            return _files(job, checkpoint)
    except Exception as error:
        return Failure.of(error)


def _files(job: Job, checkpoint: Path | None) -> dict[str, bytes]:
    run = _loaded(job.inputs)
    try:
        results = run.optimize(**job.search, checkpoint=checkpoint)
    except CheckpointError as error:  # damaged, or of another release, which may yet resume it
        assert checkpoint is not None
        names = (checkpoint.with_name(REFUSED.format(number)) for number in count(1))
        aside = checkpoint.rename(next(name for name in names if not name.exists()))
        results = run.optimize(**job.search, checkpoint=checkpoint)
        cause = str(error).partition("; to start afresh")[0]
        results = warned(results, f"{cause}. It is kept as {aside.name}, and the run began again.")
    if results.summary["interrupted"]:
        raise KeyboardInterrupt
    return assemble(amended(results, identity=job.identity))[1]


@lru_cache(_LOADED)
def _loaded(inputs: Inputs) -> Run:
    """Load from a copy of the files, laid out as they were. Messages name the originals."""
    root = tempfile.mkdtemp(prefix="jaxsig-")
    with ExitStack() as cleanup:
        cleanup.callback(shutil.rmtree, root, ignore_errors=True)

        def copy_of(path: Path) -> Path:
            return Path(root, *path.parts[1:])

        for path, content in inputs.files.items():
            copy_of(path).parent.mkdir(parents=True, exist_ok=True)
            copy_of(path).write_bytes(content)
        options: dict[str, Any] = {
            k: copy_of(v) if isinstance(v, Path) else v for k, v in inputs.options.items()
        }
        try:
            problem = load(**options)
        except InputError as error:
            raise InputError(*(fault.replace(root, "") for fault in error.faults)) from None
        if isinstance(original := problem._provenance.original, Simulated):
            weakref.finalize(original, cleanup.pop_all().close)  # the simulator reads the files too
    notes = tuple(note.replace(root, "") for note in problem._provenance.notes)
    return Run(with_provenance(problem, notes=notes), inputs.hashes, inputs.options)
