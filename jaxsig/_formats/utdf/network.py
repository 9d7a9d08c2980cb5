"""From roads and approaches to a network with its turns, and to counts."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from jaxsig._errors import InputError, Source
from jaxsig._formats.utdf.approaches import Approach
from jaxsig._formats.utdf.records import Records
from jaxsig._formats.utdf.roads import Kind, Road, coordinates
from jaxsig._model.columns import rows_by_key
from jaxsig._model.costs import HOUR
from jaxsig._model.counts import Counts
from jaxsig._model.network import Network
from jaxsig._model.turns import Turns

_FREE, _STOP, _YIELD = 0, 1, 2  # SignControl
_STOPPING = 5.0  # seconds that the HCM adds for braking to a stop and starting again
_FOLLOW_UP = 2.5  # seconds between vehicles that leave a sign, unless the file gives its own


def street_network(
    records: Records,
    kinds: Mapping[int, Kind],
    roads: list[Road],
    approaches: list[Approach],
    lane_flow: float,
) -> Network:
    """A link for each road, or two where it has a mid-block node."""
    if not roads:
        raise InputError(f"{records.name}: no link has lanes")
    follow_up = records.settings.get("followuptime") or _FOLLOW_UP
    signs = {approach.road: _sign(kinds[approach.node], approach) for approach in approaches}
    links = []
    for road in roads:
        tail, head = road.nodes[0], road.nodes[-1]
        ends = [(tail, road.middle), (road.middle, head)] if road.middle else [(tail, head)]
        for start, end in ends:
            flow = HOUR / follow_up if end == head and signs.get(road) else lane_flow
            share = 1 / len(ends)
            links.append(
                (
                    start,
                    end,
                    road.seconds * share,
                    road.lanes * flow,
                    road.length * share,
                    road.line,
                )
            )
    penalties = {_FREE: 0.0, _YIELD: follow_up, _STOP: follow_up + _STOPPING}
    delays = {road: penalties.get(sign, follow_up) for road, sign in signs.items()}
    turns = list(_turns(records, kinds, roads, approaches, delays))
    from_node, to_node, seconds, capacity, length, lines = zip(*links, strict=True)
    return Network(
        from_node=from_node,
        to_node=to_node,
        free_flow_time=seconds,
        capacity=capacity,
        length=length,
        no_through={*from_node, *to_node} & {n for n in kinds if kinds[n] is Kind.EXTERNAL},
        coordinates=coordinates(records, roads),
        turns=Turns(
            **_columns(records, turns, "from_node", "to_node", "next_node", "penalty", "banned")
        ),
        time_unit="seconds",
        source=Source(records.name, lines),
    )


def turning_counts(
    records: Records, approaches: list[Approach], counted: Collection[int]
) -> Counts | None:
    """The volume of every movement at the counted nodes, zeros included."""
    rows = [
        (approach.road.last, approach.node, exit.first, volume, approach.sheet.line_of("Volume"))
        for approach in approaches
        if approach.node in counted
        for exit, volume in approach.volumes.items()
    ]
    names = ("from_node", "to_node", "next_node", "count")
    return Counts(**_columns(records, rows, *names)) if rows else None


def _sign(kind: Kind, approach: Approach) -> int:
    if kind is Kind.SIGNAL:
        return _FREE
    return approach.sign or (_YIELD if kind is Kind.ROUNDABOUT else _FREE)


def _turns(
    records: Records,
    kinds: Mapping[int, Kind],
    roads: list[Road],
    approaches: list[Approach],
    delays: Mapping[Road, float],
) -> Iterator[tuple[Any, ...]]:
    """Every way through an intersection. One that [Lanes] omits bans only its U-turns."""
    leaving = rows_by_key(road.nodes[0] for road in roads)
    exits = {approach.road: approach.volumes for approach in approaches}
    for road in roads:
        node = road.nodes[-1]
        if kinds[node] is Kind.EXTERNAL:
            continue
        for exit in (roads[position] for position in leaving.get(node, ())):
            if node in records.lanes:
                exists = exit in exits.get(road, ())
            else:
                exists = exit.nodes[1] != road.nodes[-2]
            penalty = delays.get(road, 0.0) if exists else 0.0
            yield road.last, node, exit.first, penalty, not exists, road.line


def _columns(records: Records, rows: list[tuple[Any, ...]], *names: str) -> dict[str, Any]:
    """The arguments of a table, from rows that end with their line."""
    columns = {name: [row[position] for row in rows] for position, name in enumerate(names)}
    return {**columns, "source": Source(records.name, [row[-1] for row in rows])}
