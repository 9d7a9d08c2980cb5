"""Writing a result folder. Its summary goes last, and lists the other files with checksums."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsig._assignment.result import Equilibrium
from jaxsig._errors import InputError
from jaxsig._estimation.estimate import demand_table
from jaxsig._io.output import PathLike, csv_text
from jaxsig._io.signal_table import input_paths, signal_frame
from jaxsig._model.originals import to_write
from jaxsig._model.problem import Problem
from jaxsig._model.scope import checked_vary
from jaxsig._results.corridor import corridor_labels, corridor_of
from jaxsig._results.describe import describe, tables_of
from jaxsig._results.ownership import OutputFolder
from jaxsig._results.stored import (
    SUMMARY,
    TABLES,
    StoredResults,
    amended,
    checksum,
    read_summary,
    summary_text,
    warned,
)
from jaxsig._search import finished_runs
from jaxsig._search.checkpoint import is_checkpoint
from jaxsig._search.result import Result

SIGNALS = "signals.csv"
REPORT = "report.html"
DEMAND, COUNTS = "demand.csv", "counts.csv"
GRADIENTS = "gradients.csv"
CHECKPOINT = "checkpoint.npz"
USUAL_FILES = (SUMMARY, *(f"{name}.csv" for name in TABLES))
OWN_FILES = (*USUAL_FILES, SIGNALS, REPORT, CHECKPOINT, DEMAND, COUNTS)


def write_results(
    folder: PathLike,
    problem: Problem,
    result: Result | Equilibrium,
    *,
    inputs: Iterable[PathLike] = (),
    corridor: Iterable[Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the files of `--out` for what `optimize` or `assign` returned.

    They replace those of an earlier run in the folder, whole or not at all.

    Args:
        inputs: Files to record in the summary and never to overwrite, such as a demand table,
            besides the network file and signal table that the problem knows of.
        corridor: Junctions in order, for the report's time-space diagram; by default the busiest.
        overwrite: Also replace files that jaxsig did not write there, or that were edited since.

    Raises:
        InputError: Before anything is written, if it would replace such a file or an input.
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
    beside = (Path(path).with_name(n) for path in known for n in contents if n not in OWN_FILES)
    out = OutputFolder(folder, [*hashes, *beside, *input_paths(problem)], overwrite)
    with out.reserved([*contents, REPORT]):
        replace_run(out, contents)
        add_report(out, results)


def file_names(problem: Problem, command: str, options: Mapping[str, Any]) -> list[str]:
    """The files that a run may write, so that its folder can be checked beforehand."""
    tables = tables_of(problem, is_search=command == "optimize")
    tables += ["comparison"] * (command == "compare")
    tables += ["segments"] * (
        command == "compare" or "offsets" in checked_vary(options.get("vary"))
    )
    names = [SUMMARY, *(f"{name}.csv" for name in tables), *_table_names(problem, command, options)]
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
    return results, contents | {SUMMARY: summary_text(results.summary)}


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
    return {f"retimed_{n}" if n.lower() in OWN_FILES else n: files[n] for n in files}


def replace_run(out: OutputFolder, contents: Mapping[str, bytes]) -> None:
    """Write a run's files, and remove those left by an earlier run."""
    earlier = []
    with suppress(InputError):
        earlier = [name for name in read_summary(out / "")["files"] if name not in contents]
    out.write(contents)
    out.remove(earlier)


def add_report(out: OutputFolder, results: StoredResults) -> StoredResults:
    """Draw a run that is already stored, so that no failure here can cost more than the report."""
    try:
        from jaxsig._results.html import run_report  # matplotlib is slow to import

        page = run_report(results).encode()
        drawn = amended(results, files={**results.summary["files"], REPORT: checksum(page)})
        out.write({REPORT: page, SUMMARY: summary_text(drawn.summary)})
    except Exception as error:
        results = warned(results, f"{REPORT} could not be made: {type(error).__name__}: {error}")
        with suppress(InputError):
            out.write({SUMMARY: summary_text(results.summary)})
        return results
    return drawn


def checkpoint_files(out: OutputFolder) -> dict[str, bool]:
    """The files here that have the names of a search's state, and whether each really is that."""
    runs, is_own = CHECKPOINT + finished_runs.SUFFIX, {CHECKPOINT: is_checkpoint(out / CHECKPOINT)}
    with suppress(OSError):
        is_own[runs] = (out / runs).read_bytes().startswith(b'{"format_version"')
    return {name: is_own[name] for name in is_own if (out / name).exists()}


def remove_checkpoint(out: OutputFolder, *, is_own: bool = True) -> None:
    """Delete the state of a search; or else the other files that have its names."""
    for name, is_state in checkpoint_files(out).items():
        if is_state == is_own:
            with suppress(OSError):
                (out / name).unlink()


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
