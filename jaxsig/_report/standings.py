"""The runs of a sweep, grouped by the problem that they solve. Only there do totals compare."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

import pandas as pd

from jaxsig._report.record import StoredResults

# These change how a problem is searched. Any other option is taken to change the problem.
_SEARCH_OPTIONS = frozenset(
    {"method", "options", "start", "seed", "time_limit", "max_iterations"}
    | {"gap", "solver", "search_gap", "bound", "dtype"}
)


@dataclass(frozen=True)
class Standing:
    """The finished runs of one problem.

    Attributes:
        options: What tells it from the sweep's other problems.
        summaries: By run: those that met their gap first, each kind from the lowest total.
        lower_bound: The highest that any of them proved, in vehicle-hours.
    """

    options: dict[str, Any]
    summaries: dict[str, Mapping[str, Any]]
    lower_bound: float | None

    @property
    def best(self) -> str:
        """The run with the best plan."""
        return next(iter(self.summaries))

    @property
    def methods(self) -> dict[str, list[str]]:
        """Each method's runs, the best first. The order of methods is the same in every problem."""
        methods = sorted({summary["method"] for summary in self.summaries.values()})
        return {m: [n for n, s in self.summaries.items() if s["method"] == m] for m in methods}

    def median(self, runs: Sequence[str], key: str) -> float | None:
        """Of one measure over some runs."""
        known = [value for run in runs if (value := self.summaries[run][key]) is not None]
        return median(known) if known else None


def standings(
    rows: Sequence[Mapping[str, Any]], varied: Sequence[str], runs: Mapping[str, StoredResults]
) -> list[Standing]:
    """The problems that have a finished run, in the order of the rows of runs.csv."""
    defining = [name for name in varied if name.partition(".")[0] not in _SEARCH_OPTIONS]
    groups: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        if row["run"] in runs:
            groups.setdefault(repr([row[name] for name in defining]), []).append(row)
    found = []
    for group in groups.values():
        summaries = {row["run"]: runs[row["run"]].summary for row in group}
        ranked = dict(sorted(summaries.items(), key=lambda item: _rank(item[1])))
        bounds = [b for s in summaries.values() if (b := s.get("lower_bound")) is not None]
        options = {name: group[0][name] for name in defining}
        found.append(Standing(options, ranked, max(bounds, default=None)))
    return found


def is_blank(value: Any) -> bool:
    """Whether a cell of a table is empty."""
    return pd.api.types.is_scalar(value) and (pd.isna(value) or value == "")


def _rank(summary: Mapping[str, Any]) -> tuple[bool, float]:
    """A total from an equilibrium that missed its gap may be too low, so it cannot lead."""
    total = summary["total_time"]
    return not summary["converged"], math.inf if total is None else total
