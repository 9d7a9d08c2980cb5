"""From roads and their approaches to a network with its turns, lane groups and counts."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxsig._errors import InputError, Source, raise_faults, some_of
from jaxsig._io.scenario import gathering
from jaxsig._io.utdf.records import Records, Sheet
from jaxsig._io.utdf.roads import NodeType, Road, coordinates
from jaxsig._model.columns import rows_by_key
from jaxsig._model.costs import HOUR
from jaxsig._model.counts import Counts
from jaxsig._model.network import Network, Turns
from jaxsig._model.streets import QUEUED_METRES, StopLine, StopLineKey, Streets

_TURNS = ("U", "L2", "L", "T", "R", "R2")  # from left to right
_MOVEMENT = re.compile(rf"(NB|SB|EB|WB|NE|NW|SE|SW)({'|'.join(_TURNS)})")
_SHARES_LEFT, _SHARES_RIGHT = (1, 3), (2, 3)
_FOOT = 0.3048  # metres
_LEAST_PHF = 0.25  # the whole hour's traffic comes in 15 minutes
_GROWTH = (10, 1000)  # per cent; beyond these, a factor and a percentage have been confused
_UNSIGNALISED = -1  # as a permitted phase

_FREE, _STOP, _YIELD = 0, 1, 2  # SignControl
_STOPPING = 5.0  # seconds that the HCM adds for braking to a stop and starting again
_FOLLOW_UP = 2.5  # seconds between vehicles that leave a sign, unless the file gives its own


@dataclass(frozen=True, kw_only=True)
class CountedMovement:
    """A column of [Lanes].

    Attributes:
        name: Its heading, such as NBL.
        exit: The road that it enters, if that has lanes.
        volume: Vehicles an hour in the peak 15 minutes, after growth.
        protected, permitted: Its phases.
    """

    name: str
    exit: Road | None
    lanes: int
    volume: float
    protected: tuple[int, ...]
    permitted: tuple[int, ...]

    @property
    def phases(self) -> tuple[int, ...]:
        """The phases that serve it; none if it is free."""
        if _UNSIGNALISED in self.permitted:
            return ()
        return tuple(dict.fromkeys(self.protected + self.permitted))


@dataclass(frozen=True)
class Group:
    """Lanes that have one queue: those of `owner`, and the movements that can use them."""

    owner: CountedMovement
    members: list[CountedMovement] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Approach:
    """A road into an intersection, with its lane groups."""

    road: Road
    sheet: Sheet
    groups: list[Group]
    sign: int  # SignControl

    @property
    def node(self) -> int:
        """The intersection."""
        return self.road.nodes[-1]

    @property
    def volumes(self) -> dict[Road, float]:
        """Vehicles an hour into each road that can be entered."""
        volumes: dict[Road, float] = {}
        for movement in dict.fromkeys(m for group in self.groups for m in group.members):
            if movement.exit:
                volumes[movement.exit] = volumes.get(movement.exit, 0) + movement.volume
        return volumes


def read_approaches(records: Records, roads: list[Road], notes: list[str]) -> list[Approach]:
    """The approaches that [Lanes] describes. Any volume that has no road gets a note."""
    entering = {road.nodes[-2:]: road for road in roads}
    leaving = {road.nodes[:2]: road for road in roads}
    approaches, faults = [], list[str]()
    laneless, roadless = list[str](), list[str]()
    for node, sheet in records.lanes.items():
        with gathering(faults):
            for up, movements in _movements(records, node, leaving).items():
                road = entering.get((up, node))
                roadless += [
                    f"{m.name} at {node} ({m.volume:g} veh/h)"
                    for m in movements
                    if m.volume and not (road and m.exit)
                ]
                if road:
                    groups, strays = _share_lanes(sheet, movements)
                    laneless += [f"{movement.name} at {node}" for movement in strays]
                    sign = max(int(sheet.get("SignControl", m.name)) for m in movements)
                    approaches.append(Approach(road=road, sheet=sheet, groups=groups, sign=sign))
    raise_faults(faults)
    if laneless:
        notes.append(
            f"Movements with volume but no lane use the nearest lane: {some_of(laneless)}."
        )
    if roadless:
        notes.append(
            f"Volumes from or into a link without lanes are left out: {some_of(roadless)}."
        )
    return approaches


def street_network(
    records: Records,
    kinds: Mapping[int, NodeType],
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
        seconds, length = road.seconds / len(ends), road.length / len(ends)
        for start, end in ends:
            flow = HOUR / follow_up if end == head and signs.get(road) else lane_flow
            links.append((start, end, seconds, road.lanes * flow, length, road.riders, road.line))
    penalties = {_FREE: 0.0, _YIELD: follow_up, _STOP: follow_up + _STOPPING}
    delays = {road: penalties.get(sign, follow_up) for road, sign in signs.items()}
    turns = list(_turns(records, kinds, roads, approaches, delays))
    linked = {node for road in roads for node in (road.nodes[0], road.nodes[-1])}
    names = ("from_node", "to_node", "free_flow_time", "capacity", "length", "riders")
    return Network(
        **_columns(records, links, *names),
        no_through=linked & {node for node in kinds if kinds[node] is NodeType.EXTERNAL},
        coordinates=coordinates(records, roads),
        turns=Turns(
            **_columns(records, turns, "from_node", "to_node", "next_node", "penalty", "banned")
        ),
        time_unit="seconds",
        _streets=Streets(stop_lines=dict(_stop_lines(records, approaches))),
    )


def _stop_lines(
    records: Records, approaches: list[Approach]
) -> Iterator[tuple[StopLineKey, StopLine]]:
    """Each lane group, with the mean room of its lanes: that of a bay, or of the whole road."""
    usual = QUEUED_METRES / (1 if records.settings.get("Metric") else _FOOT)
    spacing = records.described("vehLength", 0, "DATA") or usual
    for approach in approaches:
        road = approach.road
        for group in approach.groups:
            owner = group.owner
            bay = records.described("Storage", approach.node, owner.name) or road.length
            bays = records.described("StLanes", approach.node, owner.name, owner.lanes)
            in_bays = min(bays / owner.lanes, 1) if owner.lanes else 1
            length = in_bays * bay + (1 - in_bays) * road.length
            turns = (member.name[2:] for member in group.members if member.exit)
            stop_line = StopLine(
                road=f"from {road.nodes[0]}",
                street=road.street,
                heading=owner.name[:2],
                turns="".join(sorted(turns, key=_TURNS.index)),
                lanes=owner.lanes,
                storage=length / spacing or math.nan,
            )
            yield (road.last, approach.node, owner.name), stop_line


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


def _movements(
    records: Records, node: int, leaving: Mapping[tuple[int, ...], Road]
) -> dict[int, list[CountedMovement]]:
    """A node's movements from left to right, by the node that they come from."""
    sheet = records.lanes[node]
    for record in ("Lanes", "Volume"):
        if record.lower() not in sheet.lines:
            raise sheet.error(record, f"[Lanes] has no {record} record")
    used = [c for record in ("Lanes", "Volume") for c, value in sheet.row(record).items() if value]
    if unknown := [column for column in used if not _MOVEMENT.fullmatch(column)]:
        raise sheet.error("Lanes", f"{unknown[0]} has lanes or volume, but is not a movement")
    columns = filter(_MOVEMENT.fullmatch, dict.fromkeys([*sheet.row("Dest Node"), *used]))
    movements: dict[int, list[CountedMovement]] = {}
    for name in sorted(columns, key=lambda name: _TURNS.index(name[2:])):
        up, destination = sheet.whole("Up Node", name), sheet.whole("Dest Node", name)
        for record, other in (("Up Node", up), ("Dest Node", destination)):
            if not (_has_link(records, other, node) or _has_link(records, node, other)):
                raise sheet.error(record, f"{record} of {name} has no link to it ({other})")
        movement = CountedMovement(
            name=name,
            exit=leaving.get((node, destination)),
            lanes=sheet.whole("Lanes", name) if sheet.get("Lanes", name) else 0,
            volume=_peak_rate(records.settings, sheet, name),
            protected=tuple(sheet.series("Phase", name)),
            permitted=tuple(sheet.series("PermPhase", name)),
        )
        movements.setdefault(up, []).append(movement)
    return movements


def _peak_rate(settings: Sheet, sheet: Sheet, name: str) -> float:
    """The HCM's flow rate. A blank factor is that of [Network], where growth is no percentage."""
    if not (volume := sheet.get("Volume", name)):
        return 0.0
    factor = sheet.get("PHF", name, settings.get("PHF", default=1))
    growth = sheet.get("Growth", name, 100 * settings.get("growth", default=1))
    if not _LEAST_PHF <= factor <= 1:
        cause = f"PHF of {name} is {factor:g}, but a peak hour factor is from {_LEAST_PHF} to 1"
        raise sheet.error("PHF", cause)
    if not _GROWTH[0] <= growth <= _GROWTH[1]:
        cause = (
            f"Growth of {name} is {growth:g}%; it is 100 in [Lanes], or 1 in [Network], for none"
        )
        raise sheet.error("Growth", cause)
    return volume * (growth / 100) / factor


def _has_link(records: Records, tail: int, head: int) -> bool:
    return head in records.links and tail in records.links[head].row("Up ID").values()


def _share_lanes(
    sheet: Sheet, movements: list[CountedMovement]
) -> tuple[list[Group], list[CountedMovement]]:
    """One approach's groups, and the movements that have volume although no lane serves them."""
    groups = {i: Group(m, [m]) for i, m in enumerate(movements) if m.lanes}
    strays = []
    for position, movement in enumerate(movements):
        # Synchro lists a U-turn on every approach of a direction once any has one.
        if movement.name.endswith("U") and not (movement.volume or movement.phases):
            continue
        hosts = list(_hosts(sheet, groups, position))
        if movement.lanes:  # then it gains from a neighbour's lanes only while both have green
            hosts = [host for host in hosts if set(host.owner.phases) & set(movement.phases)]
        elif movement.volume and movement.exit and not hosts:
            strays.append(movement)
            if groups:
                hosts = [groups[min(groups, key=lambda i: (abs(i - position), i))]]
            else:
                groups[position] = Group(movement, [movement])
        for host in hosts:
            host.members.append(movement)
    return [groups[position] for position in sorted(groups)], strays


def _hosts(sheet: Sheet, groups: Mapping[int, Group], position: int) -> Iterator[Group]:
    """The groups on either side of a movement that share a lane toward it."""
    left = max((i for i in groups if i < position), default=None)
    right = min((i for i in groups if i > position), default=None)
    for side, codes in ((left, _SHARES_RIGHT), (right, _SHARES_LEFT)):
        if side is not None and sheet.get("Shared", groups[side].owner.name) in codes:
            yield groups[side]


def _sign(kind: NodeType, approach: Approach) -> int:
    if kind is NodeType.SIGNAL:
        return _FREE
    return approach.sign or (_YIELD if kind is NodeType.ROUNDABOUT else _FREE)


def _turns(
    records: Records,
    kinds: Mapping[int, NodeType],
    roads: list[Road],
    approaches: list[Approach],
    delays: Mapping[Road, float],
) -> Iterator[tuple[Any, ...]]:
    """Every way through an intersection. One that [Lanes] omits bans only its U-turns."""
    leaving = rows_by_key(road.nodes[0] for road in roads)
    exits = {approach.road: approach.volumes for approach in approaches}
    for road in roads:
        node = road.nodes[-1]
        if kinds[node] is NodeType.EXTERNAL:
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
