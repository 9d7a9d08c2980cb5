"""A two-way street of three signals with a bypass. Its shape is fixed, so that tests share code."""

from itertools import pairwise

import numpy as np

import jaxsig

SIGNALS = (1, 2, 3)
EAST = list(pairwise(["W", *SIGNALS, "E"]))
MAIN = EAST + [(head, tail) for tail, head in EAST]
SIDE = [ends for j in SIGNALS for ends in pairwise([f"N{j}", j, f"S{j}"])]
LINKS = [*MAIN, *SIDE, ("W", "E")]
SATURATION = 1800.0


def street(block=20.0, east=600, west=0, side=200, bypass=900.0, dtype=None, **columns):
    """Seconds along a block and the bypass, and veh/h. Each column has a value for each signal."""
    points = {node: (x, 0) for x, node in enumerate(["W", *SIGNALS, "E"])}
    points |= {f"{end}{j}": (j, y) for j in SIGNALS for end, y in (("N", 1), ("S", -1))}
    tail, head = zip(*LINKS, strict=True)
    network = jaxsig.Network(
        from_node=tail,
        to_node=head,
        free_flow_time=[block] * (len(LINKS) - 1) + [bypass],
        capacity=SATURATION,
        alpha=[0] * (len(LINKS) - 1) + [1],
        beta=1,
        no_through=["W", "E"],
        coordinates=points,
        time_unit="seconds",
    )
    tail, junction = zip(*(link for link in LINKS if link[1] in SIGNALS), strict=True)
    columns = {"cycle": [60] * 3, "lost_time": [4] * 3, "min_green": [5] * 3} | columns
    table = jaxsig.Signals(
        junction=junction,
        phase=["main" if link in MAIN else "side" for link in zip(tail, junction, strict=True)],
        from_node=tail,
        to_node=junction,
        **{name: [values[j - 1] for j in junction] for name, values in columns.items()},
    )
    ends = [("W", "E"), ("E", "W"), *((f"N{j}", f"S{j}") for j in SIGNALS), ("N1", "E")]
    origin, destination = zip(*ends, strict=True)
    demand = jaxsig.Demand(origin=origin, destination=destination, flow=[1] * len(ends))
    problem = jaxsig.build_problem(network, demand, table, cost="hcm", dtype=dtype)
    return problem.replace(demand=[east, west, *np.broadcast_to(side, 3), 0])


def lags(result):
    """The seconds by which each signal follows the one before it, from 0 to a cycle."""
    return np.diff(result.offsets) % result.cycles[1:]
