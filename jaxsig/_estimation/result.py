"""The result of estimating demand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsig._assignment.result import Equilibrium
from jaxsig._estimation.misfit import GOOD_GEH
from jaxsig._model.demand import Demand
from jaxsig._model.problem import Problem


def demand_table(problem: Problem) -> pd.DataFrame:
    """A problem's demand, with the columns of a demand file."""
    ends = pd.DataFrame(problem.pairs, columns=["origin", "destination"], dtype=object)
    return ends.assign(flow=np.asarray(problem.demand, float))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DemandEstimate:
    """Demand that explains some counts, and how well it does.

    Attributes:
        problem: The problem with this demand, ready for `optimize`.
        equilibrium: Of `problem` under its current plan, with its true gap.
        counts: A row for each count. `flow` and `geh` are those of `equilibrium`. Where `held_out`
            is true, `held_out_flow` and `held_out_geh` are those of a fit that never saw the count.
            `prior_flow` and `prior_geh` are those of the prior's equilibrium.
        mean_trip_junctions: How many junctions a trip crosses, on average.
        iterations: The steps that the fits tried, each of which took one equilibrium.
    """

    problem: Problem
    equilibrium: Equilibrium
    counts: pd.DataFrame
    mean_trip_junctions: float
    iterations: int

    @property
    def demand(self) -> Demand:
        """The estimate, for `load` or `build_problem`."""
        return Demand(**self.table)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each pair: `origin`, `destination`, and `flow` in veh/h."""
        return demand_table(self.problem)

    @property
    def counts_geh_under_5(self) -> float:
        """The share of all counts, from 0 to 1, that this demand fits with a GEH under 5."""
        return float((self.counts["geh"] < GOOD_GEH).mean())

    @property
    def held_out_geh_under_5(self) -> float | None:
        """The same share of the held-out counts, in the fit that left them out; None if none."""
        held_out = self.counts["held_out_geh"][self.counts["held_out"]]
        return float((held_out < GOOD_GEH).mean()) if len(held_out) else None

    def __repr__(self) -> str:
        held_out = self.held_out_geh_under_5
        return (
            f"DemandEstimate({len(self.problem.pairs)} pairs, "
            f"GEH<5 on {self.counts_geh_under_5:.0%} of {len(self.counts)} counts"
            + ("" if held_out is None else f" and {held_out:.0%} of those held out")
            + f", gap={float(self.equilibrium.gap):.1e})"
        )
