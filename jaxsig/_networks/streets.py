"""What the built-in networks share: straight streets between points on a plane."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from jaxsig._errors import Source
from jaxsig._model.demand import Demand
from jaxsig._model.network import Network
from jaxsig._model.signals import Signals

LANE_FLOW = 1800.0  # veh/h of green
TIMING: dict[str, Any] = {"cycle": 100.0, "min_green": 1.0}  # seconds, as in Lee and Machemehl

Point = tuple[float, float]  # metres east and north
Streets = Mapping[tuple[int, int], tuple[int, float]]  # (from, to): lanes, and km/h
Tables = tuple[Network, Demand, Signals]


def street_network(
    name: str, points: Mapping[int, Point], streets: Streets, zones: Collection[int]
) -> Network:
    """A network in kilometres and minutes, whose zones bar through traffic."""
    length = [math.dist(points[tail], points[head]) / 1000 for tail, head in streets]
    return Network(
        from_node=[tail for tail, _ in streets],
        to_node=[head for _, head in streets],
        free_flow_time=[
            60 * km / speed for km, (_, speed) in zip(length, streets.values(), strict=True)
        ],
        capacity=[lanes * LANE_FLOW for lanes, _ in streets.values()],
        length=length,
        no_through=zones,
        coordinates=points,
        source=Source(name),
    )


def trip_table(name: str, trips: Mapping[tuple[int, int], float]) -> Demand:
    """Demand from the veh/h of each (origin, destination)."""
    return Demand(
        origin=[origin for origin, _ in trips],
        destination=[destination for _, destination in trips],
        flow=list(trips.values()),
        source=Source(f"{name} demand"),
    )
