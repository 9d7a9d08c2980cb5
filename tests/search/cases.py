"""Small problems whose best plans can be found by a scan."""

from functools import cache

import numpy as np

from jaxsig import Demand, Network, Signals, assign, build_problem
from tests.model.crossing import crossing

WRONG_START = np.array([0.3, 0.7])  # in the basin of the worse minimum of `two_minima`


def two_rings(**columns):
    """One junction with two rings, two barriers and a locked phase."""
    return crossing(
        "NSWEW",
        ring=[1, 2, 2, 1, 2],
        barrier=[1, 1, 1, 2, 2],
        min_green=[5, 5, 10, 5, 5],
        max_green=[90, 90, 10, 90, 90],
        **columns,
    )


@cache
def two_minima():
    """Trips from O reach junction X by A or, a little longer, by B. Each way has its own phase.

    Drivers follow the green, so it pays to favour one way, and A is the better one to favour.
    Local trips from A and B keep both minima off the bounds.
    """
    network = Network(
        from_node=list("OOABX"),
        to_node=list("ABXXD"),
        free_flow_time=[0.5, 0.75, 0.5, 0.5, 0.5],
        capacity=[9000, 9000, 1800, 1800, 9000],
    )
    demand = Demand(origin=list("OAB"), destination=list("DDD"), flow=[800, 150, 150])
    signals = Signals(junction=["X", "X"], phase=["A", "B"], from_node=["A", "B"], to_node="X")
    return build_problem(network, demand, signals, cost="webster")


@cache
def scanned_minima():
    """(first split, total time) at each local minimum of `two_minima`, the best first."""
    first = np.linspace(0.01, 0.99, 981)
    total = np.asarray(assign(two_minima(), np.stack([first, 1 - first], axis=1)).total_time)
    padded = np.pad(total, 1, constant_values=np.inf)
    is_minimum = (total < padded[:-2]) & (total < padded[2:])
    return sorted(zip(first[is_minimum], total[is_minimum], strict=True), key=lambda pair: pair[1])
