"""The table of a sweep: a row for each run."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxsig._sweep.jobs import Job
from jaxsig._sweep.spec import Spec
from jaxsig._sweep.work import Failure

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


class Ledger:
    """What has become of each run so far."""

    def __init__(self, spec: Spec, jobs: Sequence[Job]) -> None:
        self._names = [job.name for job in jobs]
        self._rows: dict[str, dict[str, Any]] = {}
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
        table.attrs["varied"] = list(self._varied)
        return table


def histories(runs: Mapping[str, Any]) -> pd.DataFrame:
    """The histories of finished runs, one below the other."""
    stacked = pd.concat({name: runs[name].history for name in runs}, names=["run", None])
    return stacked.reset_index("run")


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | tuple) else value


def _column(cells: list[Any]) -> pd.Series:
    """Whole numbers stay whole beside blanks."""
    is_ragged = {type(cell) for cell in cells} == {int, type(None)}
    return pd.Series(cells, dtype="Int64" if is_ragged else None)
