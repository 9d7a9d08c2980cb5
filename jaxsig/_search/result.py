"""The result of a search."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from jaxtyping import Array, Float

from jaxsig._assignment.result import Equilibrium


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A plan, and how it was found.

    Attributes:
        equilibrium: Under the plan that was found, solved tightly whatever the search ran on.
        initial_equilibrium: Under the plan that the search started from, solved likewise.
        history: A row for the start and one for each iteration, with the columns of `Progress`.
        method, options, seed: What was run; `options` includes the method's defaults.
        stop_reason: Why the search ended.
        equilibria: How many were solved.
        seconds: Wall time, compiling included.
        lower_bound: Vehicle-hours that no plan can beat, where that is proved.
        details: What the method has to add.
        notes: Warnings about this run.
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

    @property
    def splits(self) -> Float[Array, " phases"]:
        """The plan that was found."""
        return self.equilibrium.splits

    @property
    def total_time(self) -> float:
        """Vehicle-hours under that plan."""
        return float(self.equilibrium.total_time)

    @property
    def initial_total_time(self) -> float:
        """Vehicle-hours at the start."""
        return float(self.initial_equilibrium.total_time)

    def __repr__(self) -> str:
        return (
            f"Result({self.method}: {self.initial_total_time:.8g} to {self.total_time:.8g} veh-h, "
            f"{self.equilibria} equilibria, {self.stop_reason})"
        )


class SearchInterrupted(KeyboardInterrupt):
    """Ctrl-C during a search. `result` holds the best plan so far."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result
