"""The graph of moves from link to link on which logit spreads trips, with a cost on its loops.

The sum over all routes includes those that go round a block, and on short streets it is infinite.
So each move has a least cost, its share of the shortest loop through its link.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

from jaxsig._assignment.solvers.devices import runs_on_cpu
from jaxsig._assignment.solvers.logit_loading import GraphWithMoves, Moves
from jaxsig._assignment.solvers.shortest_paths import Graph, build_graph, is_between
from jaxsig._model.columns import rows_by_key
from jaxsig._model.layout import Layout, indices

_LOOP = np.log(1000)  # in scales: a loop or a U-turn makes a route at least 1,000 times less likely
_MARGIN = 0.8  # the sum over routes must stay finite at this share of the least costs
_NEARBY = 16  # typical moves; most links are on a loop this short
_CPU_CLUSTER = 8  # origins in a sweep; wider sweeps take a CPU longer for each
_SEARCHES = 256  # for loops, at a time

Places = Int[np.ndarray, " moves"]  # the links, then a start and an end for each vertex
MoveValues = Float[np.ndarray, " moves"]
Ways = Int[np.ndarray, "ways 3"]  # from a place to a place, by a move
Stretch = tuple[int, int, tuple[int, ...]]  # from a place to a place, by these moves


def with_moves(graph: Graph, layout: Layout) -> GraphWithMoves:
    """The graph of arcs, together with its moves."""
    network, arcs, pairs = layout.network, layout.arcs, layout.pairs
    source, target, *passed, is_u_turn = np.array(list(_moves(layout))).T
    time = np.append(network.free_flow_time[arcs.link], network.turns.penalty[arcs.turn_row])
    time = np.pad(time, (0, len(arcs.tail) + 1 - len(time)))[passed].sum(axis=0)
    _, same, count = np.unique([source, target], axis=1, return_inverse=True, return_counts=True)
    lanes = count[same.ravel()]
    least = _least_costs(source, target, time, lanes, is_u_turn > 0)

    stretches = _stretches(_ways(layout, source, target))
    parts = indices([(at, move) for at, (*_, own) in enumerate(stretches) for move in own]).T
    ends = [
        *np.array([stretch[:2] for stretch in stretches]).T,
        _start(layout, pairs.origin),
        _end(layout, pairs.destination),
    ]
    places = np.unique(np.concatenate(ends))
    tail, head, origin, destination = (np.searchsorted(places, own) for own in ends)
    time = np.bincount(parts[0], time[parts[1]])
    cluster = _CPU_CLUSTER if runs_on_cpu() else len(origin)
    joined = build_graph(tail, head, time, origin, destination, cluster, only_routes=True)
    moves = Moves(indices(passed), indices(lanes), least.astype(np.float32), joined, parts)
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
    """Join moves end to end wherever that leaves no more of them. The routes stay the same."""
    into, out_of = defaultdict[int, set[Stretch]](set), defaultdict[int, set[Stretch]](set)

    def add(tail: int, head: int, moves: tuple[int, ...]) -> None:
        out_of[tail].add((tail, head, moves))
        into[head].add((tail, head, moves))

    for tail, head, move in ways.tolist():
        add(tail, head, (move,))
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
    """Each move's two places, its lane group, its turn or joining arc, and if it is a U-turn."""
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
            yield _start(layout, origin), place, none, arc, False
    for group, own in enumerate(link):
        for place, arc in onward(head[group]):
            is_other_link = place != own and place in groups_on
            is_u_turn = is_other_link and network.to_node[place] == network.from_node[own]
            # A U-turn is of use only if it opens a turn that the driver could not make before.
            if not (is_u_turn and all(head[back] == tail[group] for back in groups_on[place])):
                yield own, place, group, arc, is_u_turn or network.link_id[own] in turning_back


def _least_costs(
    source: Places,
    target: Places,
    time: MoveValues,
    lanes: Int[np.ndarray, " moves"],
    is_u_turn: Bool[np.ndarray, " moves"],
) -> MoveValues:
    """In scales. They add up to at least `_LOOP` round any loop, and are 0 off every loop."""
    time, places = time + 1e-6 * (time.mean() or 1), max(source.max(), target.max()) + 1

    def matrix(values: MoveValues) -> scipy.sparse.csr_array:
        ends = (indices(source), indices(target))
        square = scipy.sparse.csr_array((values / lanes, ends), (places, places))
        square.eliminate_zeros()
        return square

    loop = _shortest_loops(matrix(time * ~is_u_turn))
    least = _LOOP * np.where(is_u_turn, 1, time / loop[source])
    # Very many loops of about the same length can still outweigh their cost.
    while not _has_finite_powers(matrix(np.exp(-_MARGIN * least))):
        least /= _MARGIN
    return least


def _shortest_loops(roads: scipy.sparse.csr_array) -> Float[np.ndarray, " places"]:
    """The time of the shortest loop through each place; infinite if there is none."""
    roads = _on_loops(roads)
    loop, into = np.full(roads.shape[0], np.inf), roads.T.tocsr()
    for limit in (_NEARBY * roads.data.sum() / max(roads.nnz, 1), np.inf):
        left = np.flatnonzero((loop >= limit) & (np.diff(into.indptr) > 0))
        for at in range(0, len(left), _SEARCHES):
            own = left[at : at + _SEARCHES]
            last, reach = into[own].tocoo(), dijkstra(roads, indices=own, limit=limit)
            np.minimum.at(loop, own[last.row], reach[last.row, last.col] + last.data)
        loop[loop > limit] = np.inf
    return loop


def _has_finite_powers(weights: scipy.sparse.csr_array) -> bool:
    """Whether `I + W + W² + …` converges. It does if `(I - W) x = 1` has a positive solution."""
    system = scipy.sparse.eye_array(weights.shape[0]) - _on_loops(weights)
    return bool((splu(system.tocsc()).solve(np.ones(weights.shape[0])) > 0).all())


def _on_loops(roads: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Without the moves that are on no loop."""
    part, moves = connected_components(roads, connection="strong")[1], roads.tocoo()
    kept = part[moves.row] == part[moves.col]
    return scipy.sparse.csr_array(
        (moves.data[kept], (moves.row[kept], moves.col[kept])), roads.shape
    )
