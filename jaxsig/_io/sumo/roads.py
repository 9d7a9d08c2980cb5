"""A SUMO network, as sumolib reads it, and routes over its edges for each class of vehicle."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from jaxsig._errors import LINKS, NODES, InputError
from jaxsig._io.sumo.files import Element, elements
from jaxsig._model.columns import rows_by_key

# sumolib has no annotations.
Edge: TypeAlias = Any
Lane: TypeAlias = Any
Connection: TypeAlias = Any  # from a lane to a lane of the next edge

Turn = tuple[str, str]  # an edge and the next, which is "" where a trip ends
Route = tuple[str, ...]  # edges
TripEnds = tuple[tuple[str, ...], tuple[str, ...]]  # the edges where a trip may start, and may end

_LOADINGS = 8
_PERCEPTION = 0.2  # the share by which drivers may misjudge the time of a turn


class SumoRoads:
    """The edges of a network and the turns between them.

    Attributes:
        edges: By id, without those inside junctions.
        turns: The connections that make each turn.
        logics: The network's own signal programs.
        lines: Where each edge stands in the file.
    """

    def __init__(self, path: Path) -> None:
        from sumolib.net import NetReader  # late, as other formats should not wait for it

        reader = NetReader(withPedestrianConnections=True)
        self.logics: list[Element] = []
        self.lines: dict[str, int] = {}
        counts: Counter[str] = Counter()
        for element in elements(path):
            counts[element.tag] += 1
            NODES.check(str(path), counts["junction"])
            LINKS.check(str(path), counts["edge"] + counts["connection"])
            if element.tag == "tlLogic":
                self.logics.append(element)
            elif element.tag in ("edge", "junction", "connection"):
                _feed(reader, element)
            if element.tag == "edge":
                self.lines[element.get("id")] = element.line
        self._net = reader.getNet()
        self.edges: dict[str, Edge] = {
            edge.getID(): edge for edge in self._net.getEdges() if _is_road(edge)
        }
        if not self.edges or not counts["junction"]:
            raise InputError(f"{path}: there are no edges or no junctions; netconvert makes both")
        self._number = {name: position for position, name in enumerate(self.edges)}
        self._lanes_for: dict[str, tuple[list[str], Float[np.ndarray, "segments 2 2"]]] = {}
        self._graph_for: dict[str, scipy.sparse.csr_array] = {}
        self.turns: dict[Turn, list[Connection]] = {
            (name, ahead.getID()): connections
            for name, edge in self.edges.items()
            for ahead, connections in edge.getOutgoing().items()
            if _is_road(ahead)
        }

    def crossings(self) -> Iterable[tuple[str, int, float]]:
        """The controller, link index and metres of each signalled pedestrian crossing."""
        for edge in self._net.getEdges():
            for link in (link for links in edge.getOutgoing().values() for link in links):
                for end in (link.getFrom(), link.getTo()):
                    if link.getTLSID() and end.getFunction() == "crossing":
                        yield link.getTLSID(), link.getTLLinkIndex(), end.getLength()

    def at(self, junction: str, end: str) -> list[str]:
        """The edges "from" a junction, or "to" it."""
        if not self._net.hasNode(junction):
            return []
        node = self._net.getNode(junction)
        edges = node.getOutgoing() if end == "from" else node.getIncoming()
        return [edge.getID() for edge in edges if _is_road(edge)]

    def nearest(self, x: float, y: float, kind: str, metres: float) -> str | None:
        """The edge with the lane nearest to a point that a class may use, if one is that near."""
        if kind not in self._lanes_for:
            pieces = [
                (name, ends)
                for name, edge in self.edges.items()
                for lane in edge.getLanes()
                if lane.allows(kind)
                for ends in pairwise(lane.getShape())
            ]
            points = np.array([ends for _, ends in pieces], float).reshape(-1, 2, 2)
            self._lanes_for[kind] = [name for name, _ in pieces], points
        names, points = self._lanes_for[kind]
        along, offset = points[:, 1] - points[:, 0], np.array([x, y]) - points[:, 0]
        share = ((offset * along).sum(1) / np.maximum((along**2).sum(1), 1e-12)).clip(0, 1)
        distance = np.linalg.norm(offset - share[:, None] * along, axis=1)
        return names[distance.argmin()] if (distance <= metres).any() else None

    def has_route(self, ends: TripEnds, kind: str) -> bool:
        """Whether a class of vehicle can make a trip."""
        if kind not in self._graph_for:
            turns = {turn: 1.0 for turn in self.turns if self.open_to(turn, kind)}
            self._graph_for[kind] = self._graph(turns)
        goals = [self._number[edge] for edge in ends[1]]
        return any(
            np.isin(goals, breadth_first_order(self._graph_for[kind], self._number[edge])[0]).any()
            for edge in ends[0]
            if any(lane.allows(kind) for lane in self.edges[edge].getLanes())
        )

    def room_to_queue(self, edge: Edge, lanes: int, *, goes_straight: bool) -> float:
        """The metres of each of some lanes, back to the signal before or to where traffic joins.

        Networks divide a road where lanes are added. Lanes for turning end there, and others go on.
        """
        metres, passed = edge.getLength(), {edge}
        while True:
            joining = [
                (before, links)
                for before, links in edge.getIncoming().items()
                if _is_road(before) and links[0].getDirection() not in ("t", "T")
            ]
            if len(joining) != 1:
                return metres
            ((before, links),) = joining
            is_bay = not goes_straight and before.getLaneNumber() < edge.getLaneNumber()
            if is_bay or links[0].getTLSID() or before in passed:
                return metres
            metres += before.getLength() * min(before.getLaneNumber() / lanes, 1)
            passed.add(edge := before)

    def neighbours(self, metres: float) -> Iterator[tuple[str, str]]:
        """Controllers with stop lines that are at most this far apart, by road."""
        controller = {
            edge: links[0].getTLSID()
            for (edge, _), links in self.turns.items()
            if links[0].getTLSID()
        }
        graph = self._graph({turn: self.edges[turn[1]].getLength() + 1e-3 for turn in self.turns})
        approaches = np.array([self._number[edge] for edge in controller], int)
        names = list(controller.values())
        for name, own in rows_by_key(names).items():
            distance = dijkstra(graph, indices=approaches[own], min_only=True, limit=metres)
            yield from (
                (name, names[row]) for row in np.flatnonzero(distance[approaches] <= metres)
            )

    def inside(self, link: Connection) -> list[Lane]:
        """The lanes within the junction that a connection runs on."""
        lanes: list[Lane] = []
        while link and self._net.hasEdge(link.getViaLaneID().rpartition("_")[0]) and len(lanes) < 9:
            lanes.append(self._net.getLane(link.getViaLaneID()))
            link = next(iter(lanes[-1].getOutgoing()), None)
        return lanes

    def priority_over(self, link: Connection) -> list[Connection]:
        """The connections that this one gives way to."""
        node = link.getJunction()
        try:
            return [other for other in self._at_node[node] if node.forbids(other, link)]
        except (LookupError, TypeError, ValueError):  # a junction without rules of way
            return []

    def open_to(self, turn: Turn, kind: str) -> list[Connection]:
        """The connections of a turn that a class of vehicle may use."""
        return [link for link in self.turns.get(turn, ()) if allows(link, kind)]

    def routes(
        self, trips: Iterable[TripEnds], kind: str, seconds: Mapping[Turn, float]
    ) -> dict[TripEnds, Counter[Route]]:
        """How often each route is a trip's quickest, under times that differ at random.

        So routes that are nearly as quick get their share (Burrell's method). A trip without a
        route has an empty count.
        """
        turns = [turn for turn in self.turns if self.open_to(turn, kind)]
        times, random = np.array([seconds[turn] for turn in turns]), np.random.default_rng(0)
        found = {pair: Counter[Route]() for pair in trips}
        for _ in range(_LOADINGS):
            perceived = times * random.uniform(1 - _PERCEPTION, 1 + _PERCEPTION, len(times))
            for pair, route in self.quickest(
                found, dict(zip(turns, perceived, strict=True))
            ).items():
                found[pair][route] += 1
        return found

    def quickest(
        self, trips: Iterable[TripEnds], seconds: Mapping[Turn, float]
    ) -> dict[TripEnds, Route]:
        """The quickest route over these turns alone, for each trip that has one."""
        names, number, graph = list(self.edges), self._number, self._graph(seconds)
        pairs, found = list(trips), {}
        for sources, rows in rows_by_key(sources for sources, _ in pairs).items():
            starts = [number[edge] for edge in sources]
            time, before, _ = dijkstra(
                graph, indices=starts, min_only=True, return_predecessors=True
            )
            for pair in (pairs[row] for row in rows):
                route = [min((number[edge] for edge in pair[1]), key=time.__getitem__)]
                while before[route[-1]] >= 0:
                    route.append(before[route[-1]])
                if np.isfinite(time[route[0]]):
                    found[pair] = tuple(names[edge] for edge in reversed(route))
        return found

    def _graph(self, costs: Mapping[Turn, float]) -> scipy.sparse.csr_array:
        """[edges, edges], with an entry for each of these turns."""
        ends = np.array([[self._number[edge] for edge in turn] for turn in costs], int)
        shape = (len(self.edges), len(self.edges))
        return scipy.sparse.csr_array((list(costs.values()), tuple(ends.reshape(-1, 2).T)), shape)

    @cached_property
    def _at_node(self) -> dict[Any, list[Connection]]:
        found: dict[Any, list[Connection]] = {}
        for link in (link for links in self.turns.values() for link in links):
            found.setdefault(link.getJunction(), []).append(link)
        return found


def turns_of(route: Iterable[str]) -> Iterable[Turn]:
    """The turns of a route, with its end."""
    return pairwise([*route, ""])


def turn_of(link: Connection) -> Turn:
    return link.getFrom().getID(), link.getTo().getID()


def allows(link: Connection, kind: str) -> bool:
    """Whether a class of vehicle may use a connection and the lanes at its ends."""
    return all(part.allows(kind) for part in (link, link.getFromLane(), link.getToLane()))


def _is_road(edge: Edge) -> bool:
    return edge.getFunction() == ""


def _feed(reader: Any, element: Element) -> None:
    """Hand sumolib what was parsed here, as its own parser has no limits."""
    attributes = element.attributes
    if element.tag == "lane":
        element.number("length")
        element.number("speed", least=0.001)
        element.need("shape")
        if attributes.get("allow") == "all":
            attributes = {name: text for name, text in attributes.items() if name != "allow"}
    elif element.tag == "edge" and not element.all("lane"):
        raise element.error("it has no lanes")
    elif element.tag == "edge" and element.get("function") in ("", "normal", "connector"):
        attributes = attributes | {
            "function": "",
            "from": element.need("from"),
            "to": element.need("to"),
        }
    try:
        reader.startElement(element.tag, attributes)
    except KeyError as error:
        raise element.error(f"{error.args[0]} is missing") from None
    except (IndexError, ValueError, TypeError, AttributeError) as error:
        raise element.error(f"it cannot be read: {error}") from None
    for child in element.children:
        _feed(reader, child)
    reader.endElement(element.tag)
