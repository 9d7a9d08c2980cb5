"""Links whose delay is so long that the total time says little about the rest of the network."""

import numpy as np

from jaxsig._assignment.result import Equilibrium
from jaxsig._errors import some_of
from jaxsig._model.costs import HOUR
from jaxsig._model.names import link_name
from jaxsig._model.network import SECONDS_PER_UNIT
from jaxsig._model.problem import Problem

# In a small network one link may well hold most of the time, so its delay must be absurd too.
_SHARE = 0.1  # of the total time
_DELAY = 1200.0  # seconds a vehicle
_FREE_TRIPS = 5.0  # the delay, in mean trips at free flow


def bottleneck_warnings(
    problem: Problem, equilibrium: Equilibrium, initial: Equilibrium | None = None
) -> list[str]:
    """A warning if any link holds an absurd share of the total time, or did at a search's start."""
    opening, links = "An", _bottlenecks(problem, equilibrium)
    if initial is not None:
        before = _bottlenecks(problem, initial)
        opening = "Under the new plan, " + "as at the start, " * bool(before) + "an"
        if not links:
            opening, links = "Under the starting plan, an", before
    advice = "Check the capacity, signal and demand there before you rely on the totals."
    found = f"{opening} absurd share of the total time is on {some_of(links)}. {advice}"
    return [found] if links else []


def _bottlenecks(problem: Problem, equilibrium: Equilibrium) -> list[str]:
    """Each such link with its delay, the worst first."""
    network, total = problem.network, float(equilibrium.total_time) * HOUR
    if not 0 < total < np.inf:
        return []
    unit, flow = SECONDS_PER_UNIT[network.time_unit], np.asarray(equilibrium.flow, float)
    free = np.asarray(problem.free_flow_time, float) * unit
    delay = np.asarray(equilibrium.time, float) * unit - free
    share, free_trip = flow * delay / total, flow @ free / np.asarray(problem.demand, float).sum()
    found = np.flatnonzero((share >= _SHARE) & (delay >= max(_DELAY, _FREE_TRIPS * free_trip)))
    return [
        f"{link_name(problem, link)} "
        f"({share[link]:.1%}, with a delay of {delay[link] / 60:,.0f} minutes a vehicle)"
        for link in found[np.argsort(-share[found], kind="stable")]
    ]
