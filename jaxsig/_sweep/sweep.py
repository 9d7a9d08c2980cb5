"""The one call that runs a sweep."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from typing import Any

import pandas as pd

from jaxsig._errors import InputError, check_number
from jaxsig._files import locked
from jaxsig._io.output import PathLike
from jaxsig._model.columns import Label
from jaxsig._results.corridor import corridor_labels
from jaxsig._results.folder import REPORT
from jaxsig._results.stored import SUMMARY
from jaxsig._search.interrupts import interruptible
from jaxsig._sweep.folder import DONE, HISTORY, RUNS, Folder, Ledger, StoredRuns, histories
from jaxsig._sweep.jobs import Job, RunOutcome, check_jobs, jobs_of, perform
from jaxsig._sweep.spec import Spec, read_spec

_OVERHEAD = 0.05  # the share of the driver's time that rewriting the table may take
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def sweep(
    spec: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    corridor: Iterable[Any] | None = None,
    progress: Callable[[pd.DataFrame], None] | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Run every search of a spec that `out` does not yet hold, and return the table of them all.

    A run that fails is no error here: its `status` is "failed", and the next call tries it again.
    `read_results(Path(out, row.run))` reads a finished one.

    Args:
        spec: A TOML file or a mapping. Its keys are the arguments of `load` and `optimize`, each
            with a value or a list, and the runs are their product. A list of tables under any
            other name is a group of cases, whose keys vary together.
        out: Gets a folder for each run, the table as runs.csv, history.csv and report.html.
        workers: How many local processes to run in. By default all runs are in this one.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`, to run on instead.
        corridor: Junctions in order, for the report's time-space diagrams; by default the busiest.
        progress: Called with the table at the start, and after each run.
        overwrite: Also replace files that jaxsig did not write there, or that were edited since.

    Raises:
        InputError: Before any work, for a wrong key, value or file, a folder that is in use, or
            such a file in the way.
    """
    if workers is not None:
        check_number("workers", workers, whole=True)
        if scheduler is not None:
            raise InputError("give workers or a scheduler, not both")
    if not isinstance(out, str | os.PathLike) or out == "":
        raise InputError(f"the output folder must be a path, not {out!r}")
    junctions = None if corridor is None else corridor_labels(corridor)
    is_driver = workers is not None or scheduler is not None
    with interruptible(), _without_preallocation() if is_driver else nullcontext():
        return _sweep(read_spec(spec), out, workers, scheduler, junctions, progress, overwrite)


@contextmanager
def _without_preallocation() -> Iterator[None]:
    """Leave a GPU's memory to the workers. JAX reads this once, when it first uses a device."""
    before = os.environ.get(_PREALLOCATE)
    os.environ[_PREALLOCATE] = "false"
    try:
        yield
    finally:
        if before is None:
            os.environ.pop(_PREALLOCATE, None)
        else:
            os.environ[_PREALLOCATE] = before


def _sweep(
    asked: Spec,
    out: PathLike,
    workers: int | None,
    scheduler: Any,
    corridor: list[Label] | None,
    progress: Callable[[pd.DataFrame], None] | None,
    overwrite: bool,
) -> pd.DataFrame:
    jobs = jobs_of(asked)
    inputs = {path for job in jobs for path in job.inputs.files}
    folder = Folder(out, [*inputs, *filter(None, [asked.file])], overwrite)
    new = [job for job in jobs if not (folder.path / job.name / SUMMARY).exists()]
    check_jobs(new, str(asked.file or "spec"))

    ledger, due = Ledger(asked, jobs), 0.0

    def publish() -> None:
        """Show the table as it fills: to the caller always, and on disk as often as is cheap."""
        nonlocal due
        table = ledger.table()
        if (began := time.monotonic()) >= due:
            folder.write(RUNS, table)
            due = began + (time.monotonic() - began) / _OVERHEAD
        if progress is not None:
            progress(table)

    with folder.locked(), locked(folder.path):  # against other sweeps, and against single runs
        pending = []
        for job in {job.name: job for job in jobs}.values():
            if summary := folder.summary_of(job):
                ledger.enter(job, summary)
            else:
                pending.append(job)
        folder.check(pending)
        with _outcomes(pending, folder, workers, scheduler) as outcomes:
            folder.begin()
            try:
                publish()
                for job, outcome in outcomes:
                    ledger.enter(job, folder.keep(job, outcome))
                    for path in folder.refused_checkpoints(job):
                        text = f"A run began again, as its checkpoint was refused; it is now {path}"
                        warnings.warn(text, stacklevel=3)
                    publish()
            finally:
                folder.write(RUNS, ledger.table())
        table = ledger.table()
        _write_overview(folder, table, corridor)
    return table


@contextmanager
def _outcomes(
    jobs: Sequence[Job], folder: Folder, workers: int | None, scheduler: Any
) -> Iterator[Iterator[tuple[Job, RunOutcome]]]:
    """The jobs' outcomes as they come, from wherever they are to be run."""
    order = {inputs: rank for rank, inputs in enumerate(dict.fromkeys(j.inputs for j in jobs))}
    jobs = sorted(jobs, key=lambda job: order[job.inputs])  # so that each problem is loaded once
    if not jobs or (workers is None and scheduler is None):
        yield ((job, perform(job, folder.checkpoint_of(job))) for job in jobs)
        return
    from jaxsig._sweep import cluster

    # Only local workers are known to see the folder, so only they keep checkpoints.
    checkpoint_of = folder.checkpoint_of if workers else lambda job: None
    access = (
        cluster.local_cluster(min(workers, len(jobs))) if workers else cluster.joined(scheduler)
    )
    with access as client, closing(cluster.outcomes(client, jobs, checkpoint_of)) as outcomes:
        yield outcomes


def _write_overview(folder: Folder, table: pd.DataFrame, corridor: list[Label] | None) -> None:
    runs = StoredRuns(folder.path, table["run"][table["status"] == DONE].tolist())
    if runs:
        folder.write(HISTORY, histories(runs))
    try:
        from jaxsig._results.html import sweep_report  # matplotlib is slow to import

        folder.write(REPORT, sweep_report(table.copy(), runs, corridor))
    except Exception as error:  # the results are safe, and matter more
        warnings.warn(f"{REPORT} could not be made: {type(error).__name__}: {error}", stacklevel=4)
