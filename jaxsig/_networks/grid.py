"""A synthetic network that meets the description of Lee and Machemehl's simple one.

Three one-way avenues cross three one-way streets at nine two-phase junctions:

              1
           ↓  ↑  ↓
        →  11 12 13  →
     4  ←  21 22 23  ←  3
        →  31 32 33  →
           ↓  ↑  ↓
              2

Nobody turns. An avenue passes junction 11 at node 11, and a street at node 111, so trips from 1 to
2 and from 4 to 3 have exactly two routes, and the return trips one.
"""

from itertools import pairwise, product

from jaxsig._errors import Source
from jaxsig._model.signals import Signals
from jaxsig._networks.streets import LANE_FLOW, TIMING, Tables, street_network, trip_table

_BLOCK = 400.0  # metres
_SPEED = 50.0  # km/h
_ROUTE_FLOW = 450.0  # veh/h; half of a lane's capacity at equal splits
_STREET = 100  # from a junction's node on its avenue to its node on its street
_LINES = (1, 2, 3)


def grid() -> Tables:
    """The network, demand and signals of `grid`."""
    reach = 2 * _BLOCK
    zones = {1: (0.0, reach), 2: (0.0, -reach), 3: (reach, 0.0), 4: (-reach, 0.0)}
    points = dict(zones)
    for row, column in product(_LINES, _LINES):
        node = 10 * row + column
        points[node] = points[_STREET + node] = ((column - 2) * _BLOCK, (2 - row) * _BLOCK)

    links: list[tuple[int, int]] = []
    for line in _LINES:
        avenue = [1, *(10 * row + line for row in _LINES), 2]
        street = [4, *(_STREET + 10 * line + column for column in _LINES), 3]
        for route in (avenue, street):
            links += pairwise(route[::-1] if line == 2 else route)

    approaches = sorted(
        (head % _STREET, 1 + head // _STREET, tail, head)
        for tail, head in links
        if head not in zones
    )
    junction, phase, from_node, to_node = zip(*approaches, strict=True)
    signals = Signals(
        junction=junction,
        phase=phase,
        from_node=from_node,
        to_node=to_node,
        saturation_flow=LANE_FLOW,
        source=Source("grid signals"),
        **TIMING,
    )
    routes = {(1, 2): 2, (2, 1): 1, (3, 4): 1, (4, 3): 2}
    demand = trip_table("grid", {pair: count * _ROUTE_FLOW for pair, count in routes.items()})
    return street_network("grid", points, dict.fromkeys(links, (1, _SPEED)), zones), demand, signals
