"""A sweep's output folder: its lock, its finished runs, and the table of all runs."""

import errno
import json
import sys
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxsig._errors import InputError, raise_faults
from jaxsig._io.output import Content, PathLike, check_outputs
from jaxsig._io.scenario import gathering
from jaxsig._results.folder import (
    CHECKPOINT,
    OWN_FILES,
    REPORT,
    USUAL_FILES,
    remove_checkpoint,
    replace_run,
)
from jaxsig._results.ownership import RECORD, OutputFolder
from jaxsig._results.stored import StoredResults, checksum, read_results, read_summary
from jaxsig._sweep.jobs import REFUSED, Failure, Job, RunOutcome
from jaxsig._sweep.spec import Spec

# Raised only when an older release would misread the folder, or misjudge which runs are finished.
FORMAT_VERSION = 1

RUNS, HISTORY = "runs.csv", "history.csv"
_MARKER, _LOCK, _ERROR = "sweep.json", ".lock", "error.txt"
_OVERVIEW = (RUNS, HISTORY, REPORT)

DONE, FAILED, PENDING = "done", "failed", "pending"

_RESULTS = {
    "total_time": "float64",
    "initial_total_time": "float64",
    "lower_bound": "float64",
    "relative_gap": "float64",
    "converged": "bool",
    "stop_reason": "object",
    "equilibria": "Int64",
    "seconds": "float64",
}


class Folder:
    """Each run's folder is the truth about it. The tables are made from those, and never read."""

    def __init__(self, path: PathLike, inputs: Collection[PathLike], overwrite: bool) -> None:
        self.path = Path(path).expanduser().absolute()
        self._out = OutputFolder(self.path, inputs, overwrite)
        self._left: set[str] = set()
        names = (_MARKER, *_OVERVIEW)
        check_outputs(path, names, inputs=inputs)
        self._is_sweep = self._has_marker()
        found = [name for name in names if (self.path / name).exists()]
        if found and not (self._is_sweep or overwrite):
            raise InputError(
                f"{path} has {', '.join(found)} and is not a sweep's; write somewhere else, "
                "or add --overwrite (overwrite=True)"
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other drivers out. The system frees the lock however this process ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            file = (self.path / _LOCK).open("ab")
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}") from None
        with file:
            try:
                _lock(file)
            except OSError as error:
                # Where the file system has no locks, every file is still replaced whole.
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise InputError(f"{self.path} is in use by another sweep") from None
            yield

    def check(self, pending: Sequence[Job]) -> None:
        """Refuse a sweep that would lose anything of the user's."""
        out, faults = self._out, list[str]()
        with gathering(faults):
            out.check(_OVERVIEW if (out / RECORD).exists() else ())
        for run in (out.within(job.name) for job in pending if (out / job.name).exists()):
            with gathering(faults):
                run.check(sorted({*OWN_FILES, *run.record()} - {REPORT, CHECKPOINT, _ERROR}))
        raise_faults(faults)

    def begin(self) -> None:
        """Mark the folder as a sweep's, and clear the overview of the last one."""
        out = self._out
        if not ((out / RECORD).exists() or out.overwrite):  # nothing tells if it was edited
            for path in filter(Path.exists, (out / name for name in _OVERVIEW)):
                path.rename(out / out.unused(f"{path.stem}-earlier-{{}}{path.suffix}"))
        if not self._is_sweep:
            out.write({_MARKER: json.dumps({"format_version": FORMAT_VERSION}) + "\n"})
        out.remove([HISTORY, REPORT])  # of an earlier spec, perhaps

    def write(self, name: str, content: Content) -> None:
        """Write a file of the sweep as a whole, unless the user has meanwhile made it theirs."""
        try:
            self._out.check([name])
        except InputError as error:
            if name not in self._left:
                warnings.warn(f"{error}. The same command then writes it.", stacklevel=4)
            self._left.add(name)
        else:
            self._out.write({name: content})

    def summary_of(self, job: Job) -> dict[str, Any] | None:
        """The summary of this very run, if it is finished and whole. Its plan may be edited."""
        folder = self.path / job.name
        with suppress(InputError, OSError):
            summary = read_summary(folder)
            found = {name: checksum((folder / name).read_bytes()) for name in summary["files"]}
            is_whole = all(found.get(n) == summary["files"].get(n) for n in USUAL_FILES)
            if is_whole and summary.get("identity") == job.identity:
                return summary
        return None

    def checkpoint_of(self, job: Job) -> Path:
        """Where a run keeps its state until it is finished."""
        return self.path / job.name / CHECKPOINT

    def refused_checkpoints(self, job: Job) -> list[Path]:
        """Those that a run could not go on from, and set aside."""
        return sorted((self.path / job.name).glob(REFUSED.format("*")))

    def keep(self, job: Job, outcome: RunOutcome) -> dict[str, Any] | Failure:
        """Store a run's files and return its summary, or record why there are none."""
        run = self._out.within(job.name)
        if not isinstance(outcome, Failure):
            try:
                with run.or_spare(outcome) as out:
                    replace_run(out, outcome)
            except InputError as error:
                outcome = Failure.of(error)
        if isinstance(outcome, Failure):
            with suppress(InputError):  # the table has the message too
                run.write({_ERROR: f"{outcome.message}\n\n{outcome.details}"})
            return outcome
        run.remove([_ERROR])
        remove_checkpoint(run)
        return read_summary(self.path / job.name)

    def _has_marker(self) -> bool:
        try:
            version = int(json.loads((self.path / _MARKER).read_bytes())["format_version"])
        except (OSError, ValueError, LookupError, TypeError):
            return False
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} is a sweep in format {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade jaxsig"
            )
        return True


class Ledger:
    """What has become of each run so far."""

    def __init__(self, spec: Spec, jobs: Sequence[Job]) -> None:
        self._names = [job.name for job in jobs]
        self._rows: dict[str, dict[str, Any]] = {}
        self._caveats: set[str] = set()
        keys = dict.fromkeys(key for run in spec.runs for key in run)
        columns = {key: [_cell(job.shown.get(key)) for job in jobs] for key in keys}
        self._varied = [key for key, cells in columns.items() if len(set(cells)) > 1]
        self._fixed = [key for key in columns if key not in self._varied]
        self._options = {key: _column(cells) for key, cells in columns.items()}

    def enter(self, job: Job, outcome: Mapping[str, Any] | Failure) -> None:
        """Note a run's summary, or its failure."""
        if isinstance(outcome, Failure):
            self._rows[job.name] = {"status": FAILED, "error": outcome.message}
        else:
            self._rows[job.name] = {"status": DONE} | {key: outcome.get(key) for key in _RESULTS}
            self._caveats.update(filter(None, [outcome.get("caveat")]))

    def table(self) -> pd.DataFrame:
        """The options that vary come before the results, and the other stated ones after."""
        rows = [self._rows.get(name, {}) for name in self._names]
        table = pd.DataFrame(
            {
                "run": self._names,
                "status": [row.get("status", PENDING) for row in rows],
                "error": [row.get("error", "") for row in rows],
                **{key: self._options[key] for key in self._varied},
                **{k: pd.Series([r.get(k) for r in rows], dtype=t) for k, t in _RESULTS.items()},
                **{key: self._options[key] for key in self._fixed},
            }
        )
        table.attrs.update(varied=list(self._varied), caveats=sorted(self._caveats))
        return table


class StoredRuns(Mapping[str, StoredResults]):
    """Finished runs by name, read as they are asked for, since all might not fit in memory."""

    def __init__(self, folder: Path, names: Collection[str]) -> None:
        self._folders = {name: folder / name for name in names}

    def __getitem__(self, name: str) -> StoredResults:
        return read_results(self._folders[name])

    def __contains__(self, name: object) -> bool:
        return name in self._folders

    def __iter__(self) -> Iterator[str]:
        return iter(self._folders)

    def __len__(self) -> int:
        return len(self._folders)


def histories(runs: Mapping[str, Any]) -> pd.DataFrame:
    """The histories of finished runs, one below the other."""
    stacked = pd.concat({name: runs[name].history for name in runs}, names=["run", None])
    return stacked.reset_index("run")


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | tuple) else value


def _column(cells: list[Any]) -> pd.Series:
    """Whole numbers stay whole beside blanks."""
    is_ragged = {type(cell) for cell in cells} == {int, type(None)}
    return pd.Series(cells, dtype="Int64" if is_ragged else None)
