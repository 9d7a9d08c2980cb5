"""Writing a result folder. Its summary goes last, and lists the other files with checksums."""

import hashlib
import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsig._assignment.result import Equilibrium
from jaxsig._errors import InputError
from jaxsig._estimation.estimate import demand_table
from jaxsig._files import locked
from jaxsig._io.output import PathLike, check_outputs, csv_text, write_files
from jaxsig._io.signal_table import input_paths, signal_frame
from jaxsig._model.originals import to_write
from jaxsig._model.problem import Problem
from jaxsig._results.corridor import corridor_labels, corridor_of
from jaxsig._results.describe import describe
from jaxsig._results.stored import (
    SUMMARY,
    TABLES,
    StoredResults,
    amended,
    as_json,
    checksum,
    read_summary,
    warned,
)
from jaxsig._search.result import Result

SIGNALS = "signals.csv"
REPORT = "report.html"
DEMAND, COUNTS = "demand.csv", "counts.csv"
GRADIENTS = "gradients.csv"
CHECKPOINT = "checkpoint.npz"
USUAL_FILES = (SUMMARY, *(f"{name}.csv" for name in TABLES))
_OWN_FILES = (*USUAL_FILES, SIGNALS, REPORT, CHECKPOINT, DEMAND, COUNTS)


def write_results(
    folder: PathLike,
    problem: Problem,
    result: Result | Equilibrium,
    *,
    inputs: Iterable[PathLike] = (),
    corridor: Iterable[Any] | None = None,
) -> None:
    """Write the files of `--out` for what `optimize` or `assign` returned.

    They replace those of an earlier run in the folder, whole or not at all.

    Args:
        inputs: Files to record in the summary and never to overwrite, such as a demand table,
            besides the network file and signal table that the problem knows of.
        corridor: Junctions in order, for the report's time-space diagram; by default the busiest.
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result | Equilibrium):
        raise InputError("write_results takes a folder, a Problem, and a Result or an Equilibrium")
    sources = (problem.network.source, problem.signals.source)
    known = [s.name for s in sources if s.lines is not None and Path(s.name).is_file()]
    hashes = hash_files([*known, *inputs])
    options = {} if corridor is None else {"corridor": corridor_labels(corridor)}
    results = describe(problem, result, inputs=hashes, options=options)
    if options:
        corridor_of(results)
    results, contents = assemble(results)
    # A format may keep its timings in several files, beside the one that the problem knows of.
    beside = (Path(path).with_name(n) for path in known for n in contents if n not in _OWN_FILES)
    protected: list[PathLike] = [*hashes, *beside, *input_paths(problem)]
    with reserved(folder, contents, inputs=protected):
        replace_run(folder, contents, inputs=protected)
        add_report(folder, results, inputs=protected)


def file_names(problem: Problem, command: str, options: Mapping[str, Any]) -> list[str]:
    """The files that a run may write, so that its folder can be checked beforehand."""
    names = [*USUAL_FILES, *_table_names(problem, command, options)]
    names += [REPORT] * (command != "gradients")
    if command == "optimize":
        # A format may have a file just for offsets, which a new cycle or group also changes.
        today = problem.current_plan
        for plan in (today, today._replace(offsets=0 * today.cycles)):
            with suppress(InputError):
                names += _retimed(problem.replace(progression=plan is not today), plan)
    return list(dict.fromkeys(names))


def assemble(
    results: StoredResults, gradients: pd.DataFrame | None = None
) -> tuple[StoredResults, dict[str, bytes]]:
    """The results with their list of files, and those files by name: all but the report."""
    problem = results._problem
    assert problem is not None
    command, fit = results.summary["command"], problem._provenance.count_fit
    tables = {f"{name}.csv": getattr(results, name) for name in TABLES} | {GRADIENTS: gradients}
    names = _table_names(problem, command, results.summary["options"])
    if SIGNALS in names:
        tables[SIGNALS] = signal_frame(problem, results.splits)
    if fit and DEMAND in names:
        tables |= {DEMAND: demand_table(problem), COUNTS: fit.table}
    contents = {name: csv_text(t).encode() for name, t in tables.items() if t is not None}
    if command == "optimize":
        try:
            contents |= _retimed(problem, results.splits)
        except InputError as error:
            warning = f"The plan is only in {SIGNALS}, not in its own format: {error}"
            results = warned(results, warning)
    results = amended(results, files={name: checksum(contents[name]) for name in contents})
    return results, contents | {SUMMARY: _json(results.summary)}


def _table_names(problem: Problem, command: str, options: Mapping[str, Any]) -> list[str]:
    """The tables that a command writes besides those of `StoredResults`."""
    if command == "gradients":
        return [GRADIENTS]
    # An automatic signal table exists nowhere else, and its user will want to edit it.
    has_plan = command == "optimize" or (command == "assign" and options.get("signals") == "auto")
    return [SIGNALS] * has_plan + [DEMAND, COUNTS] * (problem._provenance.count_fit is not None)


def _retimed(problem: Problem, plan: Any) -> dict[str, bytes]:
    """The files that the signals came from under a plan, by names that no other result has."""
    if (original := problem._provenance.original) is None:
        return {}
    files = original.retimed(*to_write(problem, plan))
    return {f"retimed_{n}" if n.lower() in _OWN_FILES else n: files[n] for n in files}


def replace_run(
    folder: PathLike, contents: Mapping[str, bytes], *, inputs: Collection[PathLike]
) -> None:
    """Write a run's files, and remove those left by an earlier run."""
    check_folder(folder, contents, inputs=inputs)
    earlier = _earlier_files(folder)
    write_files(folder, contents, inputs=inputs)
    _remove({path: earlier[path] for path in earlier if path.name not in contents}, inputs=inputs)


def _remove(earlier: Mapping[Path, bool], *, inputs: Collection[PathLike]) -> None:
    """Remove those of an earlier run's files that are as it wrote them."""
    for path, is_untouched in earlier.items():
        if is_untouched:
            with suppress(InputError, OSError):  # an input stays, and the summary does not list it
                check_outputs(path.parent, [path.name], inputs=inputs)
                path.unlink()


def add_report(
    folder: PathLike, results: StoredResults, *, inputs: Collection[PathLike]
) -> StoredResults:
    """Draw a run that is already stored, so that no failure here can cost more than the report."""
    try:
        from jaxsig._results.html import run_report  # matplotlib is slow to import

        page = run_report(results).encode()
        drawn = amended(results, files={**results.summary["files"], REPORT: checksum(page)})
        write_files(folder, {REPORT: page, SUMMARY: _json(drawn.summary)}, inputs=inputs)
    except Exception as error:
        results = warned(results, f"{REPORT} could not be made: {type(error).__name__}: {error}")
        with suppress(InputError):
            write_files(folder, {SUMMARY: _json(results.summary)}, inputs=inputs)
        return results
    return drawn


@contextmanager
def reserved(
    folder: PathLike | None, names: Collection[str], *, inputs: Iterable[PathLike]
) -> Iterator[None]:
    """Check the folder of a run that has one, and keep other runs out of it meanwhile."""
    if folder is None:
        yield
        return
    check_folder(folder, names, inputs=inputs)
    with locked(folder):
        yield


def check_folder(folder: PathLike, names: Collection[str], *, inputs: Iterable[PathLike]) -> None:
    """Refuse a folder where writing these files would fail, or lose an input or a user's edits."""
    if folder == "":
        raise InputError("the output folder must be a path, not an empty string")
    check_outputs(folder, names, inputs=inputs)
    for path, is_untouched in _earlier_files(folder).items():
        if path.name in names and path.name not in (*USUAL_FILES, REPORT) and not is_untouched:
            raise InputError(f"{path} was edited after its run; move it, or write somewhere else")


def hash_files(paths: Iterable[PathLike]) -> dict[str, str]:
    """The SHA-256 of each file, by its absolute path."""
    hashes = {}
    for path in (Path(path).expanduser().absolute() for path in paths):
        try:
            with path.open("rb") as file:
                hashes[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return hashes


def _json(summary: Mapping[str, Any]) -> bytes:
    return (json.dumps(as_json(summary), indent=2, allow_nan=False) + "\n").encode()


def _earlier_files(folder: PathLike) -> dict[Path, bool]:
    """The files that an earlier run wrote here, and whether each is still as it was written."""
    folder = Path(folder).expanduser()
    try:
        listed = read_summary(folder)["files"]
        paths = [path for path in folder.iterdir() if path.name in listed and path.is_file()]
        return {path: checksum(path.read_bytes()) == listed[path.name] for path in paths}
    except (InputError, OSError):
        return {}
