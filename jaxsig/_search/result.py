"""The result of a search."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxsig._assignment.result import Equilibrium
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A plan, and how it was found.

    Attributes:
        equilibrium: The equilibrium under the plan that was found. It is solved to a tight gap,
            whichever solver and gap the search used.
        initial_equilibrium: Under the plan that the search started from, solved likewise.
        history: A row for the start and one for each iteration, with the columns of `Progress`.
        method, options, seed: What was run; `options` includes the method's defaults.
        stop_reason: Why the search ended.
        equilibria: How many were solved.
        seconds: Wall time, compiling included.
        lower_bound: Vehicle-hours that no plan can beat, where that is proved.
        details: Further values that the method reports.
        notes: Warnings about this run.
        doubts: Warnings about the plan: a bad first day, or a gain that may not hold on the street.
        first_day_total_time: Vehicle-hours under the new plan, with drivers on today's routes.
        first_day_over_capacity: How many lane groups are then over capacity.
        guarded: Whether the search kept to plans that also work before drivers adapt.
    """

    equilibrium: Equilibrium
    initial_equilibrium: Equilibrium
    history: pd.DataFrame
    method: str
    options: Mapping[str, Any]
    seed: int
    stop_reason: str
    equilibria: int
    seconds: float
    lower_bound: float | None
    details: Mapping[str, Any]
    notes: tuple[str, ...]
    doubts: tuple[str, ...] = ()
    first_day_total_time: float = np.nan
    first_day_over_capacity: int = 0
    guarded: bool = False
    _problem: Problem | None = None
    _is_held: Bool[np.ndarray, " junctions"] | None = None
    _under_demands: Equilibrium | None = None  # a batch, if the plan is for several demands
    _objectives: tuple[float, float] | None = None  # first and last, unless they are the total time

    @property
    def splits(self) -> Float[Array, " phases"]:
        """The splits of the plan that was found, as shares of its cycles."""
        return self.equilibrium.splits

    @property
    def plan(self) -> Plan:
        """The plan that was found."""
        return self.problem.current_plan._replace(splits=self.splits)

    @property
    def problem(self) -> Problem:
        """The problem with that plan as its current one, and with progression if offsets varied."""
        assert self._problem is not None
        return self._problem

    @property
    def cycles(self) -> Float[np.ndarray, " junctions"]:
        """Seconds, for the junctions in the order of `problem.phases`."""
        return self.plan.cycles

    @property
    def offsets(self) -> Float[np.ndarray, " junctions"]:
        """Each junction's offset in seconds; 0 if uncoordinated, where `plan.offsets` has NaN."""
        return np.nan_to_num(self.plan.offsets)

    @property
    def total_time(self) -> float:
        """Vehicle-hours under that plan, at the problem's own demand."""
        return float(self.equilibrium.total_time)

    @property
    def initial_total_time(self) -> float:
        """Vehicle-hours at the start."""
        return float(self.initial_equilibrium.total_time)

    @property
    def objective(self) -> float:
        """The value that was minimised: the total time, unless guarded or your own objective."""
        return self._objectives[1] if self._objectives else self.total_time

    @property
    def initial_objective(self) -> float:
        """That value at the start."""
        return self._objectives[0] if self._objectives else self.initial_total_time

    def __repr__(self) -> str:
        change = f"{self.initial_total_time:.8g} to {self.total_time:.8g} veh-h"
        if self._objectives and not self.guarded:
            change = f"{self.initial_objective:.8g} to {self.objective:.8g}"
        return f"Result({self.method}: {change}, {self.equilibria} equilibria, {self.stop_reason})"


class SearchInterrupted(KeyboardInterrupt):
    """Ctrl-C during a search. `result` holds the best plan so far."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result
