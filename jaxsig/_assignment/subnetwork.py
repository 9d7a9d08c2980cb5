"""The part of a network around some junctions or in a box, with the trips that cross it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.assign import assign_on_routes, require_convergence
from jaxsig._assignment.loading import used_routes
from jaxsig._assignment.result import Equilibrium
from jaxsig._errors import InputError, Source, some_of
from jaxsig._model.columns import Label, as_label, rows_by_key
from jaxsig._model.counts import Counts, counted_links
from jaxsig._model.demand import Demand, Movement
from jaxsig._model.network import LINK_VALUES, Network
from jaxsig._model.problem import Problem
from jaxsig._model.rebuilding import background_of, changed, computed_from, rebuilt
from jaxsig._model.signals import NO_SIGNALS, Signals

Box = Sequence[float]  # least x, least y, greatest x, greatest y
Nodes = dict[Label, set[Label]]  # of each junction


@dataclass(frozen=True, eq=False)
class Cut:
    """Some nodes of a network, with every link that starts or ends at one of them."""

    whole: Network
    whole_signals: Signals
    inside: frozenset[Label]

    @cached_property
    def links(self) -> list[int]:
        """Their positions in the whole network."""
        ends = zip(self.whole.from_node, self.whole.to_node, strict=True)
        return [link for link, nodes in enumerate(ends) if not self.inside.isdisjoint(nodes)]

    @cached_property
    def boundary(self) -> tuple[Label, ...]:
        """The outer ends of links, where trips enter and leave."""
        ends = (end[k] for k in self.links for end in (self.whole.from_node, self.whole.to_node))
        return tuple(node for node in dict.fromkeys(ends) if node not in self.inside)

    @cached_property
    def turn_rows(self) -> list[int]:
        return [row for row, node in enumerate(self.whole.turns.to_node) if node in self.inside]

    @cached_property
    def signal_rows(self) -> list[int]:
        """Every row of the junctions inside, with their phases that serve no vehicles."""
        kept = {j for j, nodes in _nodes_of(self.whole_signals).items() if nodes & self.inside}
        return [row for row, j in enumerate(self.whole_signals.junction) if j in kept]

    @cached_property
    def network(self) -> Network:
        nodes = self.inside.union(self.boundary)
        return changed(
            self.whole,
            self.links,
            no_through=(self.whole.no_through & nodes).union(self.boundary),
            turns=changed(self.whole.turns, self.turn_rows),
            coordinates={n: xy for n, xy in self.whole.coordinates.items() if n in nodes},
        )

    @cached_property
    def signals(self) -> Signals:
        return changed(self.whole_signals, self.signal_rows)

    @property
    def note(self) -> str:
        return (
            f"Cut to {len(set(self.signals.junction))} signals and {len(self.links)} links. Trips "
            f"keep the places where they enter and leave, at {len(self.boundary)} boundary nodes."
        )

    def counts(self, counts: Counts) -> Counts:
        """The counts on the links and turns that are kept."""
        links = set(self.links)
        rows = [
            row
            for row, (link, *_) in enumerate(counted_links(self.whole, counts))
            if link in links
            and (counts.next_node[row] is None or counts.to_node[row] in self.inside)
        ]
        return changed(counts, rows)

    def background(self, flows: Mapping[Movement, float]) -> dict[Movement, float]:
        """That on the links that are kept. A turn at the boundary leaves only its approach."""
        kept: dict[Movement, float] = {}
        for own, flow in flows.items():
            if not self.inside.isdisjoint((own.from_node, own.to_node)):
                place = own if own.to_node in self.inside else own._replace(next_node=None)
                kept[place] = kept.get(place, 0) + flow
        return kept

    def zones(self, zones: Iterable[Label]) -> tuple[Label, ...]:
        """The zones inside the cut, and its boundary nodes."""
        return (*(zone for zone in zones if zone in self.inside), *self.boundary)


def find_cut(
    network: Network, signals: Signals | None, junctions: Any = None, box: Any = None
) -> Cut:
    """The cut around these junctions and the roads between them, or of what lies in this box.

    Either may be text with commas, as from the command line.
    """
    if (junctions is None) == (box is None):
        raise InputError("a cut needs either junctions or a box, and not both")
    signals = signals or NO_SIGNALS
    controlled = _nodes_of(signals)
    junctions, box = (x.split(",") if isinstance(x, str) else x for x in (junctions, box))
    if box is not None:
        inside = _whole_junctions(_in_box(network, box), controlled)
    else:
        listed = _listed(network, controlled, junctions)
        inside = set().union(*listed.values())
        inside |= _between(network, inside, set().union(*controlled.values()) - inside)
        _require_connection(network, listed, inside)
    return Cut(network, signals, frozenset(inside))


def _nodes_of(signals: Signals) -> Nodes:
    return {
        junction: {node for row in rows if (node := signals.to_node[row]) is not None}
        for junction, rows in rows_by_key(signals.junction).items()
    }


def _whole_junctions(nodes: set[Label], controlled: Nodes) -> set[Label]:
    """Add the other nodes of these nodes' signals, since they are retimed together."""
    while more := [own for own in controlled.values() if own & nodes and own - nodes]:
        nodes = nodes.union(*more)
    return nodes


def _in_box(network: Network, box: Any) -> set[Label]:
    try:
        corners = np.array(box, float).reshape(2, 2)
    except (TypeError, ValueError):
        corners = np.full((2, 2), np.nan)
    if not (corners[0] <= corners[1]).all():
        raise InputError(f"box must be four numbers, x_min, y_min, x_max, y_max, not {box!r}")
    placed = [node for node in network.nodes if node in network.coordinates]
    if not placed:
        raise InputError(f"{network.source.name} has no coordinates; cut it by junctions instead")
    points = np.array([network.coordinates[node] for node in placed])
    is_inside = ((corners[0] <= points) & (points <= corners[1])).all(axis=1)
    if not is_inside.any():
        extent = ", ".join(f"{x:.10g}" for x in (*points.min(axis=0), *points.max(axis=0)))
        raise InputError(f"no node lies in the box; the whole network's is {extent}")
    return {placed[position] for position in np.flatnonzero(is_inside)}


def _listed(network: Network, controlled: Nodes, junctions: Any) -> Nodes:
    """The nodes of each label. It names a signal if there is such a one, and otherwise a node."""
    if not isinstance(junctions, Iterable):
        raise InputError(f"junctions must be a list of labels, not {junctions!r}")
    labels = list(dict.fromkeys(map(as_label, junctions)))
    if not labels:
        raise InputError("a cut needs at least one junction")
    known: dict[Any, set[Label]] = {node: {node} for node in network.nodes}
    known |= {junction: nodes for junction, nodes in controlled.items() if nodes}
    if unknown := [label for label in labels if label not in known]:
        signals = f"; its signals are {some_of(list(controlled))}" if controlled else ""
        raise InputError(
            f"{network.source.name} has no junction or node {some_of(unknown)}{signals}"
        )
    return {label: _whole_junctions(known[label], controlled) for label in labels}  # type: ignore[misc]


def _between(network: Network, ends: set[Label], barred: Collection[Label]) -> set[Label]:
    """The nodes of the quickest roads between these ends, of those that pass no barred node."""
    number = {node: position for position, node in enumerate(network.nodes)}
    quickest: dict[tuple[int, int], float] = {}
    links = zip(network.from_node, network.to_node, network.free_flow_time, strict=True)
    for tail, head, time in links:
        if tail in ends or tail not in network.no_through:
            key = (number[tail], number[head])
            quickest[key] = min(quickest.get(key, np.inf), time + 1e-9)
    joined = np.array(list(quickest), np.int32).reshape(-1, 2).T
    roads = scipy.sparse.csr_array((list(quickest.values()), tuple(joined)), (len(number),) * 2)
    found: set[Label] = set()
    for start in ends:
        before = dijkstra(roads, indices=number[start], return_predecessors=True)[1]
        for end in ends:
            passed, at = [], before[number[end]]
            while at >= 0 and network.nodes[at] not in barred:
                passed.append(network.nodes[at])
                at = before[at]
            if at < 0:
                found.update(passed)
    return found


def _require_connection(network: Network, listed: Nodes, inside: set[Label]) -> None:
    parts = scipy.cluster.hierarchy.DisjointSet(inside)
    for tail, head in zip(network.from_node, network.to_node, strict=True):
        if tail in inside and head in inside:
            parts.merge(tail, head)
    for first, *others in listed.values():
        for other in others:
            parts.merge(first, other)
    labels = list(listed)
    groups = rows_by_key(parts[next(iter(nodes))] for nodes in listed.values()).values()
    if len(groups) > 1:
        named = [f"({some_of([labels[k] for k in group])})" for group in groups]
        raise InputError(
            f"the junctions are not connected, but form {len(groups)} groups: {some_of(named)}. "
            "Add the signals between them, or cut each group alone."
        )


def cut(
    problem: Problem, *, junctions: Iterable[Any] | None = None, box: Box | None = None
) -> Problem:
    """The part of a problem around some junctions, or in a box, with its signals and turns.

    Its demand is the part of every trip that lies inside, at the whole network's equilibrium under
    the current plan. Drivers then re-route within the cut, but not into or around it.

    Args:
        junctions: Labels of signals or nodes, which must be connected. The roads between them are
            kept, and the links that enter and leave.
        box: (x_min, y_min, x_max, y_max), in the network's coordinates.

    Raises:
        ConvergenceError: If the whole network's equilibrium misses its gap.
    """
    roads_of(problem)
    part = find_cut(problem.network, problem._layout.signals, junctions, box)
    kept = set(part.signals.junction)
    rows = {
        "splits": [k for k, (junction, _) in enumerate(problem.phases) if junction in kept],
        "saturation_flow": part.signal_rows,
        "turn_penalty": part.turn_rows,
        **dict.fromkeys(LINK_VALUES, part.links),
    }
    solved = assign_on_routes(problem)
    require_convergence(solved)
    inside = rebuilt(
        problem,
        _traversal(problem, solved, part),
        network=part.network,
        signals=part.signals,
        counts=problem.counts and part.counts(problem.counts),
        notes=[part.note],
        **{name: np.asarray(getattr(problem, name))[own] for name, own in rows.items()},
    )
    return computed_from(inside, problem, np.asarray(part.links))


def _traversal(problem: Problem, solved: Equilibrium, part: Cut) -> Demand:
    """A trip for each stretch of a route that lies in the cut."""
    routes, share = used_routes(solved)
    group_link = problem._layout.arc_index.group_link
    arc = routes.incidence.indices  # each route's, from its destination back to its origin
    route = np.repeat(np.arange(len(share)), np.diff(routes.incidence.indptr))
    is_link = arc < len(group_link)
    route, link = route[is_link], group_link[arc[is_link]]

    tail, head = (np.array(ends, object) for ends in (part.whole.from_node, part.whole.to_node))
    from_inside, to_inside = (np.array([n in part.inside for n in end]) for end in (tail, head))
    is_kept = (from_inside | to_inside)[link]
    is_last = is_kept & (~to_inside[link] | (np.diff(route, prepend=-1) != 0))
    is_first = is_kept & (~from_inside[link] | (np.diff(route, append=-1) != 0))
    stretches = pd.DataFrame(
        {
            "origin": tail[link[is_first]],
            "destination": head[link[is_last]],
            "flow": (share * np.asarray(problem.demand, float)[routes.pair])[route[is_first]],
        }
    )
    trips = stretches.groupby(["origin", "destination"], sort=False, as_index=False).sum()
    if not trips["flow"].any():
        raise InputError("no trip enters the cut")
    background = part.background(background_of(problem))
    return Demand(
        **trips[trips["flow"] > 0], background=background, source=Source("the cut's demand")
    )
