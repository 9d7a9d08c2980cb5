"""Writing a result folder. Its summary goes last, and lists the other files with checksums."""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import pandas as pd

from jaxsig._assignment.result import Equilibrium
from jaxsig._errors import InputError
from jaxsig._formats.output import PathLike, check_outputs, csv_text, write_files
from jaxsig._formats.signal_table import signal_frame
from jaxsig._model.problem import Problem
from jaxsig._report.describe import Provenance, describe
from jaxsig._report.record import TABLES, StoredResults, as_json
from jaxsig._runs.reading import SUMMARY, checksum, read_summary
from jaxsig._search.result import Result

SIGNALS = "signals.csv"


def write_results(
    folder: PathLike,
    problem: Problem,
    result: Result | Equilibrium,
    *,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write the files of `--out` for what `optimize` or `assign` returned.

    They replace those of an earlier run in the folder, whole or not at all.

    Args:
        inputs: Files to record in the summary and never to overwrite, such as a demand table,
            besides the network file and signal table that the problem knows of.
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result | Equilibrium):
        raise InputError("write_results takes a folder, a Problem, and a Result or an Equilibrium")
    sources = (problem.network.source, problem.signals.source)
    known = [s.name for s in sources if s.lines is not None and Path(s.name).is_file()]
    hashes = hash_files([*known, *inputs])
    signals = signal_frame(problem, result.splits) if isinstance(result, Result) else None
    store(folder, describe(problem, result, Provenance(inputs=hashes)), signals, inputs=hashes)


def store(
    folder: PathLike,
    results: StoredResults,
    signals: pd.DataFrame | None,
    *,
    inputs: Collection[PathLike],
) -> list[str]:
    """Write a run's files, remove those left by an earlier run, and return the names written."""
    tables = {f"{name}.csv": getattr(results, name) for name in TABLES} | {SIGNALS: signals}
    contents = {name: csv_text(t).encode() for name, t in tables.items() if t is not None}
    files = {name: checksum(content) for name, content in contents.items()}
    summary = as_json({**results.summary, "files": files})
    contents[SUMMARY] = (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode()

    check_folder(folder, contents, inputs=inputs)
    earlier = _earlier_files(folder)
    write_files(folder, contents, inputs=inputs)
    for path, is_untouched in earlier.items():
        if is_untouched and path.name not in contents:
            with suppress(InputError, OSError):  # an input stays, and the summary does not list it
                check_outputs(folder, [path.name], inputs=inputs)
                path.unlink()
    return list(contents)


def check_folder(folder: PathLike, names: Collection[str], *, inputs: Iterable[PathLike]) -> None:
    """Refuse a folder where writing these files would fail, or lose an input or a user's edits."""
    if folder == "":
        raise InputError("the output folder must be a path, not an empty string")
    check_outputs(folder, names, inputs=inputs)
    for path, is_untouched in _earlier_files(folder).items():
        if path.name == SIGNALS and SIGNALS in names and not is_untouched:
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


def _earlier_files(folder: PathLike) -> Mapping[Path, bool]:
    """The files that an earlier run wrote here, and whether each is still as it was written."""
    folder = Path(folder).expanduser()
    try:
        listed = read_summary(folder)["files"]
        paths = [path for path in folder.iterdir() if path.name in listed and path.is_file()]
        return {path: checksum(path.read_bytes()) == listed[path.name] for path in paths}
    except (InputError, OSError):
        return {}
