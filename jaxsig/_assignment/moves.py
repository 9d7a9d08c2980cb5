"""The graph of moves from link to link, on which logit spreads trips."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxsig._assignment.loops import closing_ways, is_on_loop, penalties
from jaxsig._assignment.solvers.devices import runs_on_cpu
from jaxsig._assignment.solvers.logit_loading import GraphWithMoves, Loops, Moves
from jaxsig._assignment.solvers.shortest_paths import Graph, build_graph, is_between
from jaxsig._model.columns import rows_by_key
from jaxsig._model.layout import Layout, indices

_CPU_CLUSTER = 8  # origins in a sweep; wider sweeps take a CPU longer for each

Places = Int[np.ndarray, " moves"]  # the links, then a start and an end for each vertex
Ways = Int[np.ndarray, "ways 3"]  # from a place to a place, by a move
Stretch = tuple[int, int, tuple[int, ...]]  # from a place to a place, by these ways


def with_moves(graph: Graph, layout: Layout) -> GraphWithMoves:
    """The graph of arcs, together with its moves."""
    network, arcs, pairs = layout.network, layout.arcs, layout.pairs
    source, target, *passed, is_u_turn, is_of_use = np.array(list(_moves(layout))).T
    time = np.append(network.free_flow_time[arcs.link], network.turns.penalty[arcs.turn_row])
    time = np.pad(time, (0, len(arcs.tail) + 1 - len(time)))[passed].sum(axis=0)
    _, same = np.unique([source, target], axis=1, return_inverse=True)
    lanes = np.maximum(np.bincount(same.ravel(), is_of_use), 1)[same.ravel()]

    starts, finishes = _start(layout, pairs.origin), _end(layout, pairs.destination)
    trips = [(start, finishes[own]) for start, own in sorted(rows_by_key(starts.tolist()).items())]
    ways = _ways(layout, source, target)
    (tail, head, move), is_offered = ways.T, is_of_use[ways[:, 2]] > 0
    closing = closing_ways(tail, head, time[move], is_u_turn[move] > 0, is_offered, trips)

    stretches = _stretches(ways[is_offered])
    stretch, way = np.array([(at, way) for at, (*_, own) in enumerate(stretches) for way in own]).T
    move, first = move[is_offered][way], np.flatnonzero(np.diff(stretch, prepend=-1))
    ends = [*np.array([own[:2] for own in stretches]).T, starts, finishes]
    places = np.unique(np.concatenate(ends))
    tail, head, origin, destination = (np.searchsorted(places, own) for own in ends)
    time = np.bincount(stretch, time[move])
    cluster = _CPU_CLUSTER if runs_on_cpu() else len(origin)
    joined = build_graph(tail, head, time, origin, destination, cluster, only_routes=True)

    closes, turns_back = (np.logical_or.reduceat(x, first) for x in (closing[way], is_u_turn[move]))
    recurs = ~(turns_back & closes.all(axis=1))
    recurs[recurs] = is_on_loop(tail[recurs], head[recurs])
    whole = np.array([penalties(tail, head, own) for own in closes.T])
    whole = whole[np.searchsorted(np.unique(origin), joined.origins)].swapaxes(1, 2).copy()
    loops, parts = Loops(whole, turns_back, recurs), indices([stretch, move])
    moves = Moves(indices(passed), indices(lanes), joined, parts, loops)
    return GraphWithMoves(**vars(graph), moves=moves)


def _start(layout: Layout, vertex: Any) -> Any:
    return len(layout.network.from_node) + vertex


def _end(layout: Layout, vertex: Any) -> Any:
    return _start(layout, vertex) + layout.arcs.vertices


def _ways(layout: Layout, source: Places, target: Places) -> Ways:
    """The moves that some trip can take.

    Vehicles that keep their routes get a copy of the links, on which they reach no second road.
    """
    network, pairs = layout.network, layout.pairs
    ways, links = np.stack([source, target, np.arange(len(source))], axis=1), len(network.to_node)
    node = network._platoons.routed_from
    is_routed = np.array([origin == node for origin, _ in pairs.labels])

    def taken(ways: Ways, own: Bool[np.ndarray, " pairs"]) -> Ways:
        ends = _start(layout, pairs.origin[own]), _end(layout, pairs.destination[own])
        return ways[is_between(ways[:, 0], ways[:, 1], *ends)]

    is_entry = np.array([start == node for start in network.from_node])
    roads = {network.to_node[link] for link in np.flatnonzero(is_entry)}
    barred = np.flatnonzero(~is_entry & [end in roads for end in network.to_node])
    copy = taken(ways[~np.isin(source, barred)], is_routed)
    copy[:, :2] += _end(layout, layout.arcs.vertices) * (copy[:, :2] < links)
    return np.concatenate([taken(ways, ~is_routed), copy])


def _stretches(ways: Ways) -> list[Stretch]:
    """Join ways end to end wherever that leaves no more of them. The routes stay the same."""
    into, out_of = defaultdict[int, set[Stretch]](set), defaultdict[int, set[Stretch]](set)

    def add(*stretch: Any) -> None:
        out_of[stretch[0]].add(stretch)
        into[stretch[1]].add(stretch)

    for way, (tail, head, _) in enumerate(ways.tolist()):
        add(tail, head, (way,))
    places = sorted(into.keys() & out_of.keys())
    for spare, place in product((1, 0), places):  # first where it leaves fewer
        before, after = list(into[place]), list(out_of[place])
        is_gain = len(before) * len(after) + spare <= len(before) + len(after)
        if is_gain and into[place].isdisjoint(after):
            for stretch in before + after:
                out_of[stretch[0]].remove(stretch)
                into[stretch[1]].remove(stretch)
            for (tail, _, first), (_, head, second) in product(before, after):
                add(tail, head, first + second)
    return sorted(set().union(*into.values()))


def _moves(layout: Layout) -> Iterator[tuple[int, ...]]:
    """Each move's two places, its lane group and turn, if it is a U-turn, and if it is of use."""
    network, arcs = layout.network, layout.arcs
    tail, head, link = arcs.tail.tolist(), arcs.head.tolist(), arcs.link.tolist()
    none, groups_on, leaving = len(tail), rows_by_key(link), rows_by_key(tail)
    destinations, turning_back = set(layout.pairs.destination.tolist()), network._platoons.u_turns

    def onward(vertex: int) -> Iterator[tuple[int, int]]:
        """The places that follow a vertex, each with the arc that leads there."""
        joins = [(head[arc], arc) for arc in leaving.get(vertex, ()) if arc >= len(link)]
        for at, arc in [(vertex, none), *joins]:
            ahead = dict.fromkeys(link[out] for out in leaving.get(at, ()) if out < len(link))
            yield from ((out, arc) for out in ahead)
            if at in destinations:
                yield _end(layout, at), arc

    for origin in np.unique(layout.pairs.origin).tolist():
        for place, arc in onward(origin):
            yield _start(layout, origin), place, none, arc, False, True
    for group, own in enumerate(link):
        for place, arc in onward(head[group]):
            is_other_link = place != own and place in groups_on
            is_u_turn = is_other_link and network.to_node[place] == network.from_node[own]
            # A U-turn is of use only if it opens a turn that the driver could not make before.
            is_idle = is_u_turn and all(head[back] == tail[group] for back in groups_on[place])
            is_u_turn |= network.link_id[own] in turning_back
            yield own, place, group, arc, is_u_turn, not is_idle
