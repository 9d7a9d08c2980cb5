"""A synthetic town centre of 27 signals, the size of Lee and Machemehl's large network.

Six avenues cross five streets, less three crossings in the north-east corner. Junction 23 is on
street 2 from the south and avenue 3 from the west. Two avenues and two streets are arterials, with
a lane and a phase for left turns, so a junction has four, three or two phases as two, one or no
arterials meet there. Trips run between twenty zones at the ends of roads.
"""

from collections.abc import Iterator
from itertools import permutations, product

from jaxsig._errors import Source
from jaxsig._model.signals import Signals
from jaxsig._networks.streets import LANE_FLOW, TIMING, Streets, Tables, street_network, trip_table

Step = tuple[int, int]  # blocks east and north; also a place, as (avenue, street)
Service = tuple[str, int, int | None, float]  # phase, from node, next node, saturation flow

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


def downtown() -> Tables:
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
        **TIMING,
    )
    network = street_network("downtown", points, _streets(), _ZONES.values())
    return network, trip_table("downtown", trips), signals


def _streets() -> Streets:
    return {
        (node, ahead): _ARTERIAL if _is_arterial(place, step) else _LOCAL
        for (place, node), step in product(_NODES.items(), _STEPS)
        if (ahead := _neighbour(place, step))
    }


def _services(place: Step) -> Iterator[Service]:
    """What each phase of a junction serves."""
    for step in _STEPS:
        east, north = step
        left, right = (-north, east), (north, -east)
        tail = _neighbour(place, (-east, -north))
        if tail is None:
            continue
        if not _is_arterial(place, step):
            yield _axis(step), tail, None, LANE_FLOW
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
                yield phase, tail, ahead, lanes * LANE_FLOW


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
