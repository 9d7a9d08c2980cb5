"""The built-in networks, which are synthetic: straight streets between points on a plane.

In `grid`, three one-way avenues cross three one-way streets at nine two-phase junctions:

              1
           ↓  ↑  ↓
        →  11 12 13  →
     4  ←  21 22 23  ←  3
        →  31 32 33  →
           ↓  ↑  ↓
              2

Nobody turns. An avenue passes junction 11 at node 11, and a street at node 111, so trips from 1 to
2 and from 4 to 3 have exactly two routes, and the return trips one.

In `downtown`, six avenues cross five streets, less three crossings in the north-east corner.
Junction 23 is on street 2 from the south and avenue 3 from the west. Two avenues and two streets
are arterials, with a lane and a phase for left turns, so a junction has four, three or two phases
as two, one or no arterials meet there. Trips run between twenty zones at the ends of roads.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise, permutations, product
from typing import Any

from jaxsig._errors import Source
from jaxsig._model.demand import Demand
from jaxsig._model.network import Network, Point
from jaxsig._model.signals import Signals

_LANE_FLOW = 1800.0  # veh/h of green
_TIMING: dict[str, Any] = {"cycle": 100.0, "min_green": 1.0}  # seconds, as in Lee and Machemehl

Streets = Mapping[tuple[int, int], tuple[int, float]]  # (from, to): lanes, and km/h
InputTables = tuple[Network, Demand, Signals]
Step = tuple[int, int]  # blocks east and north; also a place, as (avenue, street)
SignalRow = tuple[str, int, int | None, float]  # phase, from node, next node, saturation flow

_GRID_BLOCK = 400.0  # metres
_GRID_SPEED = 50.0  # km/h
_GRID_ROUTE_FLOW = 450.0  # veh/h; half of a lane's capacity at equal splits
_GRID_STREET = 100  # from a junction's node on its avenue to its node on its street
_GRID_LINES = (1, 2, 3)

# Metres; the first and last lines hold only zones. Blocks differ, so that few routes tie.
_AVENUES = (-300.0, 0.0, 220.0, 470.0, 680.0, 950.0, 1180.0, 1480.0)
_STREETS = (-300.0, 0.0, 190.0, 420.0, 620.0, 860.0, 1160.0)
_ARTERIAL_AVENUES, _ARTERIAL_STREETS = (2, 5), (2, 4)
_ARTERIAL, _LOCAL = (2, 50.0), (1, 35.0)  # through lanes, and km/h
_CORNER = {(5, 5), (6, 5), (6, 4)}
_JUNCTIONS = {
    (avenue, street): 10 * street + avenue
    for street, avenue in product(range(1, 6), range(1, 7))
    if (avenue, street) not in _CORNER
}
_ZONE_SIZES = {  # place: relative number of trip ends
    (1, 0): 1, (2, 0): 5, (3, 0): 2, (4, 0): 2, (5, 0): 4, (6, 0): 1,
    (7, 1): 1, (7, 2): 5, (7, 3): 2, (6, 4): 3,
    (5, 5): 3, (4, 6): 2, (3, 6): 2, (2, 6): 4, (1, 6): 1,
    (0, 5): 1, (0, 4): 3, (0, 3): 2, (0, 2): 4, (0, 1): 1,
}  # fmt: skip
_ZONES = {place: 101 + number for number, place in enumerate(_ZONE_SIZES)}
_NODES = {**_JUNCTIONS, **_ZONES}
_TRIPS_PER_SIZE = 4.5  # veh/h between two zones of size 1
_STEPS = ((0, 1), (0, -1), (1, 0), (-1, 0))


def grid() -> InputTables:
    """The network, demand and signals of `grid`."""
    edge = 2 * _GRID_BLOCK
    zones = {1: (0.0, edge), 2: (0.0, -edge), 3: (edge, 0.0), 4: (-edge, 0.0)}
    points = dict(zones)
    for row, column in product(_GRID_LINES, _GRID_LINES):
        node = 10 * row + column
        points[node] = points[_GRID_STREET + node] = (
            (column - 2) * _GRID_BLOCK,
            (2 - row) * _GRID_BLOCK,
        )

    links: list[tuple[int, int]] = []
    for line in _GRID_LINES:
        avenue = [1, *(10 * row + line for row in _GRID_LINES), 2]
        street = [4, *(_GRID_STREET + 10 * line + column for column in _GRID_LINES), 3]
        for route in (avenue, street):
            links += pairwise(route[::-1] if line == 2 else route)

    approaches = sorted(
        (head % _GRID_STREET, 1 + head // _GRID_STREET, tail, head)
        for tail, head in links
        if head not in zones
    )
    junction, phase, from_node, to_node = zip(*approaches, strict=True)
    signals = Signals(
        junction=junction,
        phase=phase,
        from_node=from_node,
        to_node=to_node,
        saturation_flow=_LANE_FLOW,
        source=Source("grid signals"),
        **_TIMING,
    )
    routes = {(1, 2): 2, (2, 1): 1, (3, 4): 1, (4, 3): 2}
    demand = _demand("grid", {pair: count * _GRID_ROUTE_FLOW for pair, count in routes.items()})
    return (
        _network("grid", points, dict.fromkeys(links, (1, _GRID_SPEED)), zones),
        demand,
        signals,
    )


def downtown() -> InputTables:
    """The network, demand and signals of `downtown`."""
    points = {node: (_AVENUES[x], _STREETS[y]) for (x, y), node in _NODES.items()}
    trips = {
        (_ZONES[start], _ZONES[end]): _TRIPS_PER_SIZE * _ZONE_SIZES[start] * _ZONE_SIZES[end]
        for start, end in permutations(_ZONES, 2)
    }
    rows = [
        (node, *service)
        for place, node in _JUNCTIONS.items()
        for service in sorted(_services(place), key=lambda service: service[0])
    ]
    junction, phase, from_node, next_node, saturation_flow = zip(*rows, strict=True)
    signals = Signals(
        junction=junction,
        phase=phase,
        from_node=from_node,
        to_node=junction,
        next_node=next_node,
        saturation_flow=saturation_flow,
        source=Source("downtown signals"),
        **_TIMING,
    )
    network = _network("downtown", points, _streets(), _ZONES.values())
    return network, _demand("downtown", trips), signals


def _network(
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
        capacity=[lanes * _LANE_FLOW for lanes, _ in streets.values()],
        length=length,
        no_through=zones,
        coordinates=points,
        source=Source(name),
    )


def _demand(name: str, trips: Mapping[tuple[int, int], float]) -> Demand:
    """Demand from the veh/h of each (origin, destination)."""
    return Demand(
        origin=[origin for origin, _ in trips],
        destination=[destination for _, destination in trips],
        flow=list(trips.values()),
        source=Source(f"{name} demand"),
    )


def _streets() -> Streets:
    return {
        (node, ahead): _ARTERIAL if _is_arterial(place, step) else _LOCAL
        for (place, node), step in product(_NODES.items(), _STEPS)
        if (ahead := _neighbour(place, step))
    }


def _services(place: Step) -> Iterator[SignalRow]:
    """What each phase of a junction serves."""
    for step in _STEPS:
        east, north = step
        left, right = (-north, east), (north, -east)
        tail = _neighbour(place, (-east, -north))
        if tail is None:
            continue
        if not _is_arterial(place, step):
            yield _axis(step), tail, None, _LANE_FLOW
            continue
        turns = [
            (f"{_axis(step)} left", left, 1),
            (_axis(step), step, _ARTERIAL[0]),
            (_axis(step), right, 1),
        ]
        if _is_arterial(place, right):  # nothing crosses a right turn during those left turns
            turns.append((f"{_axis(right)} left", right, 1))
        for phase, turn, lanes in turns:
            if ahead := _neighbour(place, turn):
                yield phase, tail, ahead, lanes * _LANE_FLOW


def _neighbour(place: Step, step: Step) -> int | None:
    """The node that a road joins to this place, one step away."""
    there = (place[0] + step[0], place[1] + step[1])
    ends = {place, there}
    # A zone in the corner touches two junctions, and is joined only along its arterial.
    if ends.isdisjoint(_JUNCTIONS) or (ends & _CORNER and not _is_arterial(place, step)):
        return None
    return _NODES.get(there)


def _is_arterial(place: Step, step: Step) -> bool:
    avenue, street = place
    return street in _ARTERIAL_STREETS if step[0] else avenue in _ARTERIAL_AVENUES


def _axis(step: Step) -> str:
    return "EW" if step[0] else "NS"


BUILT_IN = {"grid": grid, "downtown": downtown}
