"""Roads: the one-way stretches between intersections and the network's edge, bends included."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import pairwise

import numpy as np

from jaxsig._errors import raise_faults, some_of
from jaxsig._io.scenario import gathering
from jaxsig._io.utdf.records import Records, Sheet
from jaxsig._model.columns import Label
from jaxsig._model.network import Point

_FEET_A_SECOND = 5280 / 3600  # at 1 mph
_METRES_A_SECOND = 1000 / 3600  # at 1 km/h


class NodeType(IntEnum):
    """A node's TYPE."""

    SIGNAL = 0
    EXTERNAL = 1
    BEND = 2
    UNSIGNALISED = 3
    ROUNDABOUT = 4


@dataclass(frozen=True, kw_only=True)
class Road:
    """The file's links from one node to the next that is not a bend.

    Attributes:
        nodes: Both ends, and the bends between.
        middle: The label of its mid-block node, if it has one.
        lanes: The fewest along it.
        length: In feet or metres, as the file has it.
        line: Where the file gives its last link.
        street, riders: The Name and the Riders of that link.
    """

    nodes: tuple[int, ...]
    middle: str | None
    lanes: float
    length: float
    seconds: float
    line: int
    street: str = ""
    riders: float = 0.0

    @property
    def first(self) -> Label:
        """The network's node after the road's start."""
        return self.middle or self.nodes[-1]

    @property
    def last(self) -> Label:
        """The network's node before the road's end."""
        return self.middle or self.nodes[0]


def read_kinds(records: Records) -> dict[int, NodeType]:
    """What each node is."""
    kinds, faults = {}, list[str]()
    for node, sheet in records.nodes.items():
        with gathering(faults):
            code = sheet.whole("node", "TYPE")
            if code not in list(NodeType):
                raise sheet.error("node", f"TYPE is not one of 0 to {max(NodeType):d} ({code})")
            kinds[node] = NodeType(code)
    for section in (records.links, records.lanes):
        strays = [sheet for node, sheet in section.items() if node not in records.nodes]
        faults += [str(sheet.error("", "it is not in [Nodes]")) for sheet in strays]
    raise_faults(faults)
    return kinds


def read_roads(records: Records, kinds: Mapping[int, NodeType], notes: list[str]) -> list[Road]:
    """Every road that has lanes from end to end."""
    links = _read_links(records)
    neighbours: dict[int, set[int]] = {node: set() for node in kinds}
    for tail, head in links:
        neighbours[tail].add(head)
        neighbours[head].add(tail)
    bends = {
        node
        for node, kind in kinds.items()
        if kind is NodeType.BEND and len(neighbours[node]) == 2 and node not in records.lanes
    }

    def paths() -> Iterator[tuple[int, ...]]:
        for tail, head in links:
            if head not in bends:
                path = [tail, head]
                while path[0] in bends:
                    path.insert(0, min(neighbours[path[0]] - {path[1]}))
                if all(step in links and links[step].lanes for step in pairwise(path)):
                    yield tuple(path)

    whole = list(paths())
    if lost := {step for step, link in links.items() if link.lanes}.difference(
        *map(pairwise, whole)
    ):
        names = some_of([f"{tail}→{head}" for tail, head in sorted(lost)])
        notes.append(f"Links that meet one without lanes at a bend are left out: {names}.")

    alike = Counter((path[0], path[-1]) for path in whole)
    roads = []
    for path in whole:
        tail, head = path[0], path[-1]
        middle = None
        if alike[tail, head] > 1 or tail == head:
            middle = f"mid_{tail}_{head}" + (f"_via_{path[1]}" if len(path) > 2 else "")
        elif NodeType.EXTERNAL not in (kinds[tail], kinds[head]):
            middle = f"mid_{tail}_{head}"
        parts = [links[step] for step in pairwise(path)]
        roads.append(
            Road(
                nodes=path,
                middle=middle,
                lanes=min(part.lanes for part in parts),
                length=sum(part.length for part in parts),
                seconds=sum(part.seconds for part in parts),
                line=parts[-1].line,
                street=parts[-1].street,
                riders=parts[-1].riders,
            )
        )
    return roads


def coordinates(records: Records, roads: list[Road]) -> dict[Label, Point]:
    """Where the ends and the middle of each road are, as far as the file says."""
    rows = {node: sheet.row("node") for node, sheet in records.nodes.items()}
    known = {node: (row["X"], row["Y"]) for node, row in rows.items() if {"X", "Y"} <= set(row)}
    points: dict[Label, Point] = {}
    for road in roads:
        points |= {end: known[end] for end in (road.nodes[0], road.nodes[-1]) if end in known}
        if road.middle and all(node in known for node in road.nodes):
            line = [known[node] for node in road.nodes]
            along = np.cumsum([0, *(math.dist(*step) for step in pairwise(line))])
            x, y = (float(np.interp(along[-1] / 2, along, axis)) for axis in np.transpose(line))
            points[road.middle] = x, y
    return points


def _read_links(records: Records) -> dict[tuple[int, int], Road]:
    """The links by their two nodes. A node's sheet has a column for each link into it."""
    unit_speed = _METRES_A_SECOND if records.settings.get("Metric") else _FEET_A_SECOND
    links, faults = {}, list[str]()
    for head, sheet in records.links.items():
        for column in [*dict.fromkeys([*sheet.row("Up ID"), *sheet.row("Distance")])]:
            with gathering(faults):
                tail = sheet.whole("Up ID", column)
                if tail not in records.nodes:
                    raise sheet.error("Up ID", f"Up ID of {column} is not in [Nodes] ({tail})")
                if tail == head or (tail, head) in links:
                    raise sheet.error("Up ID", f"Up ID of {column} repeats node {tail}")
                links[tail, head] = replace(
                    _read_link((tail, head), sheet, column, unit_speed),
                    street=records.descriptions.get(("name", head, column), ""),
                    riders=sheet.get("Riders", column),
                )
    raise_faults(faults)
    return links


def _read_link(ends: tuple[int, int], sheet: Sheet, column: str, unit_speed: float) -> Road:
    lanes = sheet.whole("Lanes", column)
    length, seconds = sheet.get("Distance", column), sheet.get("Time", column)
    if lanes and not seconds:
        if sheet.need("Speed", column) < 1:
            raise sheet.error("Speed", f"{column} has lanes, but no Time and a Speed under 1")
        seconds = sheet.need("Distance", column) / (sheet.need("Speed", column) * unit_speed)
    line = sheet.line_of("Up ID")
    return Road(nodes=ends, middle=None, lanes=lanes, length=length, seconds=seconds, line=line)
