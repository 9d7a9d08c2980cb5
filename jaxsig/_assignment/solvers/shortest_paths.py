"""Bellman-Ford for every origin and plan at once, on a graph that is arranged for it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse.csgraph import dijkstra

from jaxsig._assignment.solvers.batching import batched, for_any_plan
from jaxsig._assignment.solvers.devices import by_platform, runs_on_cpu
from jaxsig._assignment.solvers.fans import PASSES, Fan, at_vertices, in_passes
from jaxsig._assignment.solvers.linear_algebra import DROPPING, IN_BOUNDS, rows_of
from jaxsig._assignment.solvers.sharding import on_the_mesh
from jaxsig._assignment.solvers.supply import AnyArray, ArcValues, PairValues

_CLUSTER = 48  # origins whose labels are relaxed together; more would leave the CPU's cache
_BLOCK = 16  # arcs relaxed in one step of a sweep
_MANY_TREES = 8192  # so many give an accelerator enough to do at each step of a sweep
_UNROLLED = 8  # steps of a sweep that an accelerator is sent together


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Graph:
    """Origins come in clusters of neighbours, which share a good order for relaxing the arcs."""

    tail: Int[np.ndarray, " arcs"]
    head: Int[np.ndarray, " arcs"]
    origins: Int[np.ndarray, "clusters members"]
    sweeps: Int[np.ndarray, "clusters steps block"]  # arcs
    destinations: Int[np.ndarray, " destinations"]
    pair_cluster: Int[np.ndarray, " pairs"]
    pair_member: Int[np.ndarray, " pairs"]
    pair_destination: Int[np.ndarray, " pairs"]  # positions in `destinations`
    pair_origin: Int[np.ndarray, " pairs"]  # positions in `origin_place`
    origin_place: Int[np.ndarray, " origins"]  # positions in the flattened `origins`
    incoming: Fan
    outgoing: Fan
    vertices: int = field(metadata={"static": True})

    @property
    def loading_entries(self) -> int:
        """Origins times arcs: the size of one loading for each origin."""
        return len(self.origin_place) * len(self.tail)

    @property
    def entries_per_plan(self) -> int:
        """The working memory of one plan's shortest paths and loading, in numbers, generously."""
        clusters, members = self.origins.shape
        arcs, ends = len(self.tail), self.vertices + len(self.destinations)
        return members * (clusters * ends + 2 * arcs) + 16 * len(self.pair_member) + 40 * arcs

    def parts(self, count: int) -> list["Graph"]:
        """Copies of one shape that divide the clusters among them. The last may repeat some."""
        clusters = len(self.origins)
        size = -(-clusters // count)
        rows = [np.arange(at, at + size) % clusters for at in range(0, clusters, size)]
        return [replace(self, origins=self.origins[own], sweeps=self.sweeps[own]) for own in rows]


def build_graph(
    tail: Int[np.ndarray, " arcs"],
    head: Int[np.ndarray, " arcs"],
    typical_time: Float[np.ndarray, " arcs"],
    origin: Int[np.ndarray, " pairs"],
    destination: Int[np.ndarray, " pairs"],
    cluster: int = _CLUSTER,
    *,
    only_routes: bool = False,
) -> Graph:
    """Arrange a graph. `typical_time` orders the sweeps, and so affects speed only.

    Args:
        cluster: The most origins in one.
        only_routes: Whether a cluster's sweep leaves out the arcs that none of its trips can take.
    """
    vertices = int(max(tail.max(), head.max())) + 1
    weight = typical_time + 1e-6 * (typical_time.mean() or 1.0)  # no ties along a path
    ends = (tail.astype(np.int32), head.astype(np.int32))
    roads = scipy.sparse.csr_array((weight, ends), (vertices, vertices))
    origins, pair_origin = np.unique(origin, return_inverse=True)
    members = -(-len(origins) // -(-len(origins) // cluster))
    members += -members % 8
    clusters = list(_clusters((roads + roads.T).tocsr(), origins, members))
    slot = np.zeros(vertices, int)
    for position, own in enumerate(clusters):
        slot[own] = position * members + np.arange(len(own))
    destinations, pair_destination = np.unique(destination, return_inverse=True)
    sweeps, arcs = [], np.arange(len(tail))
    for own in clusters:
        if only_routes:
            arcs = np.flatnonzero(is_between(tail, head, own, destination[np.isin(origin, own)]))
        sweeps.append(arcs[_sweep(dijkstra(roads, indices=own[0]), tail[arcs], head[arcs])])
    indices = {
        "tail": tail,
        "head": head,
        "origins": [np.resize(cluster, members) for cluster in clusters],
        "sweeps": [np.resize(sweep, (max(map(len, sweeps)), _BLOCK)) for sweep in sweeps],
        "destinations": destinations,
        "pair_cluster": slot[origin] // members,
        "pair_member": slot[origin] % members,
        "pair_destination": pair_destination,
        "pair_origin": pair_origin,
        "origin_place": slot[origins],
    }
    arrays = {name: np.array(x, np.int32) for name, x in indices.items()}
    incoming, outgoing = Fan.of(head, vertices), Fan.of(tail, vertices)
    return Graph(**arrays, incoming=incoming, outgoing=outgoing, vertices=vertices)


def is_between(
    tail: np.ndarray, head: np.ndarray, origins: np.ndarray, destinations: np.ndarray
) -> Bool[np.ndarray, " arcs"]:
    """Whether some origin leads to each arc, and the arc to some destination."""
    vertices = np.concatenate([tail, head, origins, destinations]).max() + 1
    ends = (tail.astype(np.int32), head.astype(np.int32))
    roads = scipy.sparse.csr_array((np.ones(len(tail)), ends), (vertices, vertices))
    ahead = dijkstra(roads, indices=np.unique(origins), min_only=True)
    behind = dijkstra(roads.T, indices=np.unique(destinations), min_only=True)
    return np.isfinite(ahead[tail] + behind[head])


def _clusters(
    two_way: scipy.sparse.csr_array, origins: np.ndarray, members: int
) -> Iterator[np.ndarray]:
    """Bisect the origins recursively across their longest extent. Each part's centre is first."""

    def distances(source: np.integer | int) -> np.ndarray:
        return np.nan_to_num(dijkstra(two_way, indices=origins[source])[origins], posinf=1e300)

    from_one_end = distances(distances(0).argmax())
    from_other_end = distances(from_one_end.argmax())
    if len(origins) <= members:
        yield origins[np.argsort(np.maximum(from_one_end, from_other_end), kind="stable")]
        return
    half = -(-len(origins) // members) // 2 * members
    for part in np.split(origins[np.argsort(from_one_end - from_other_end, kind="stable")], [half]):
        yield from _clusters(two_way, part, members)


def _sweep(distance: np.ndarray, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    """Arcs that lead toward the centre, from the outside in; then the others, outward."""
    is_inward = distance[head] < distance[tail]
    order = np.lexsort((np.where(is_inward, -distance[tail], distance[tail]), ~is_inward))
    return _in_blocks(order.tolist(), tail.tolist(), head.tolist())


def _in_blocks(order: list[int], tail: list[int], head: list[int]) -> np.ndarray:
    """Each arc goes in a later block than those that lead to it, or its label would wait a pass."""
    blocks: list[list[int]] = []
    ready: dict[int, int] = {}  # the first block that sees each vertex's new label
    first_open = 0
    for arc in order:
        at = max(first_open, ready.get(tail[arc], 0))
        while at < len(blocks) and len(blocks[at]) == _BLOCK:
            at += 1
        if at == len(blocks):
            blocks.append([])
        blocks[at].append(arc)
        ready[head[arc]] = max(ready.get(head[arc], 0), at + 1)
        while first_open < len(blocks) and len(blocks[first_open]) == _BLOCK:
            first_open += 1
    return np.array([(block * _BLOCK)[:_BLOCK] for block in blocks])


Labels = Float[Array, "vertices batch members"]

_START = 1e-30  # an origin's label: above zero, so that `_extend` can always raise it


class ShortestPaths(NamedTuple):
    """Times to each destination, and trees that give the arc into each vertex: -1 at the origin."""

    arrivals: Float[AnyArray, "clusters destinations batch members"]
    trees: Int[AnyArray, "clusters vertices batch members"]

    def pair_times(self, graph: Graph) -> PairValues:
        """The shortest time of each pair."""
        return self.arrivals[graph.pair_cluster, graph.pair_destination, :, graph.pair_member]


def shortest_paths(graph: Graph, time: ArcValues) -> ShortestPaths:
    """Shortest paths over the whole graph, for arc times that are not negative."""
    graph = jax.tree.map(jnp.asarray, graph)
    # Every trip needs a path even where times are not finite, or its flow would be lost.
    longest = jnp.finfo(time.dtype).max / (2 * graph.vertices)
    return by_platform(
        graph,
        jnp.where(time < longest, time, longest),
        cpu=partial(_search, relax_in_order, _tree_by_scatter),
        accelerator=lambda *own: jax.tree.map(jnp.matrix_transpose, _search_wide(*own)),
    )


def all_or_nothing(
    graph: Graph, paths: ShortestPaths, demand: PairValues, *, by_origin: bool = False
) -> Float[Array, "*origins arcs batch"]:
    """The arc flows when every trip takes its shortest path, in total or for each origin."""
    graph = jax.tree.map(jnp.asarray, graph)
    ends = (graph.pair_origin, graph.destinations[graph.pair_destination])
    if by_origin:
        return load_paths(graph, paths, *ends, demand, graph.pair_origin, len(graph.origin_place))
    return load_paths(graph, paths, *ends, demand, 0 * graph.pair_origin, 1)[0]


def load_paths(
    graph: Graph,
    paths: ShortestPaths,
    origin: Int[Array, " paths"],
    end: Int[Array, " paths"],
    amount: Float[Array, "paths batch"],
    layer: Int[Array, " paths"],
    layers: int,
) -> Float[Array, "layers arcs batch"]:
    """Walk all these paths back from their end vertices, adding each one's amount to its layer."""
    _, vertices, batch, members = paths.trees.shape
    arcs, plan = len(graph.tail), jnp.arange(batch, dtype=jnp.int32)
    cluster, member = jnp.divmod(rows_of(graph.origin_place, origin)[:, None], members)
    tree = (cluster * vertices * batch + plan) * members + member
    first = layer[:, None] * arcs * batch + plan
    nowhere, stride = layers * arcs * batch, 1 if runs_on_cpu() else PASSES

    def arc_into(vertex: Array) -> Array:
        return rows_of(paths.trees.ravel(), tree + vertex * batch * members)

    def step_back(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        flow, arc, steps = state
        is_under_way, arc = arc >= 0, jnp.maximum(arc, 0)
        place = jnp.where(is_under_way, first + arc * batch, nowhere)
        flow = flow.at[place].add(amount, **DROPPING)
        return flow, jnp.where(is_under_way, arc_into(rows_of(graph.tail, arc)), -1), steps + 1

    flow, _, _ = lax.while_loop(
        lambda state: for_any_plan(state[1] >= 0) & (state[2] < vertices),
        lambda state: lax.fori_loop(0, stride, lambda _, x: step_back(x), state, unroll=True),
        (jnp.zeros(nowhere, amount.dtype), arc_into(end[:, None]), jnp.int32(0)),
    )
    return flow.reshape(layers, arcs, batch)


def _search(
    relax: Callable[..., Labels], tree: Callable[..., Array], graph: Graph, time: ArcValues
) -> ShortestPaths:
    def from_cluster(cluster: tuple[Array, Array]) -> tuple[Array, Array]:
        origins, sweep = cluster
        is_origin = jnp.arange(graph.vertices)[:, None, None] == origins
        labels = jnp.where(is_origin, _START, jnp.full((time.shape[1], 1), jnp.inf, time.dtype))
        labels = relax(graph, sweep, time, labels)
        return labels[graph.destinations], tree(graph, time, labels)

    return ShortestPaths(*lax.map(from_cluster, (graph.origins, graph.sweeps)))


@batched
def _search_wide(graph: Graph, time: ArcValues) -> ShortestPaths:
    """For an accelerator, with the batch last. Sweeps do less work, but in more steps."""
    # Positive numbers are in the order of their bits, and it has an atomic minimum of integers.
    bits = jnp.dtype(f"int{jnp.finfo(time.dtype).bits}")
    in_order = partial(relax_in_order, stored_as=bits, unroll=_UNROLLED)
    is_wide = time.shape[1] * graph.origins.shape[1] >= _MANY_TREES
    paths = _search(in_order if is_wide else relax_at_once, _tree_by_gather, graph, time)
    return jax.tree.map(jnp.matrix_transpose, paths)


def relax_in_order(
    graph: Graph,
    sweep: Array,
    time: ArcValues,
    labels: Labels,
    stored_as: Any = None,
    unroll: int = 1,
) -> Labels:
    """Relax a few arcs at a time, so that one pass carries a label far."""
    blocks, stored_as = (graph.tail[sweep], graph.head[sweep], sweep), stored_as or time.dtype

    def relax(labels: Labels, block: tuple[Array, Array, Array]) -> tuple[Labels, None]:
        tail, head, arcs = block
        extended = _extend(rows_of(labels, tail).view(time.dtype), rows_of(time, arcs))
        return labels.at[head].min(extended.view(stored_as), **IN_BOUNDS), None

    def one_pass(labels: Labels) -> Labels:
        return lax.scan(relax, labels, blocks, unroll=unroll)[0]

    return _settled(one_pass, labels.view(stored_as)).view(time.dtype)


def relax_at_once(graph: Graph, sweep: Array, time: ArcValues, labels: Labels) -> Labels:
    """Let every vertex gather its incoming arcs. A pass is one step, and moves a label one arc."""
    head, *arcs = _incoming(graph, time)

    def one_pass(labels: Labels) -> Labels:
        least = at_vertices(
            "min", head, lambda tail, time: _extend(rows_of(labels, tail), time), *arcs
        )
        return jnp.minimum(labels, least)

    return _settled(partial(in_passes, one_pass), labels)


def _settled(relax: Callable[[Labels], Labels], labels: Labels) -> Labels:
    def improve(state: tuple[Labels, Array]) -> tuple[Labels, Array]:
        labels = relax(state[0])
        return labels, for_any_plan(labels < state[0])

    start = on_the_mesh((labels, jnp.array(True)))
    return lax.while_loop(lambda state: state[1], improve, start)[0]


def _extend(label: Array, time: Array) -> Array:
    """Labels rise strictly along every arc, so ties and zero-time cycles still give a tree."""
    return jnp.maximum(label + time[..., None], label * (1 + jnp.finfo(label.dtype).eps))


def _tree_by_scatter(graph: Graph, time: ArcValues, labels: Labels) -> Array:
    arc = jnp.arange(len(graph.tail), dtype=jnp.int32)
    tight = _if_tight(labels, arc, graph.head, graph.tail, time)
    return jnp.full(labels.shape, -1, jnp.int32).at[graph.head].max(tight, **IN_BOUNDS)


def _tree_by_gather(graph: Graph, time: ArcValues, labels: Labels) -> Array:
    arcs = _incoming(graph, time)
    return at_vertices("max", arcs[0], partial(_if_tight, labels), graph.incoming, *arcs)


def _if_tight(labels: Labels, arc: Any, head: Any, tail: Any, time: Array) -> Array:
    """Each arc that gives its head's label, and -1 for the others."""
    extended = _extend(rows_of(labels, tail), time)
    is_tight = (extended <= rows_of(labels, head)) & (extended < jnp.inf)
    return jnp.where(is_tight, arc[..., None, None], -1)


def _incoming(graph: Graph, time: ArcValues) -> tuple[Fan, Fan, Fan]:
    """The head, tail and time of the arcs into each vertex."""
    fan: Any = graph.incoming
    return fan.with_values(graph.head), fan.with_values(graph.tail), fan.with_values(time, np.inf)
