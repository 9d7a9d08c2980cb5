"""Derivatives of an equilibrium that is known by its origins' flows, and not by its routes.

Each arc that an origin uses off its shortest-path tree closes a cycle with the tree, and these
cycles span every way in which its drivers can re-route. The solver's own columns may not: in a
symmetric network, two of them can cover two independent choices.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, Int8

from jaxsig._assignment.solvers.batching import for_any_plan, plan_by_plan
from jaxsig._assignment.solvers.choices import scrambled
from jaxsig._assignment.solvers.derivative import (
    DetourValues,
    is_in_use,
    rerouted,
    shifts_by_products,
)
from jaxsig._assignment.solvers.linear_algebra import (
    IN_BOUNDS,
    dot,
    highest,
    in_tiers,
    rows_of,
    solve_positive,
    sum_rows,
)
from jaxsig._assignment.solvers.shortest_paths import (
    Graph,
    ShortestPaths,
    load_paths,
    shortest_paths,
)
from jaxsig._assignment.solvers.supply import ArcValues, OriginFlows, PairValues, Supply

_BUCKETS_PER_CYCLE = 16
_SMALL_MATRIX = 512  # rows


class _Forest(NamedTuple):
    """The origins' trees as one, on nodes numbered `origin * vertices + vertex`."""

    arc: Int[Array, " nodes"]  # into each node; -1 at a root
    ancestors: Int[Array, "levels nodes"]  # 1, 2, 4, ... arcs back; past the last node if none

    def path_sums(self, values: Array) -> Array:
        """For each node, the sum of `values[arc]` on the way from its root."""

        def double(sums: Array, ancestor: Array) -> tuple[Array, None]:
            return sums + sums.at[ancestor].get(mode="fill", fill_value=0), None

        last = jnp.where(self.arc[:, None] < 0, 0, values[self.arc])
        return lax.scan(double, last, self.ancestors)[0]


class _Cycles(NamedTuple):
    """Distinct cycles as rows of ±1. `count` were found, which may be more than the rows hold."""

    rows: Int8[Array, "cycles arcs"]
    carried: DetourValues
    count: Int[Array, ""]  # type: ignore[assignment]


def flow_of_origins(
    slots: int,
    graph: Graph,
    supply: Supply,
    demand: PairValues,
    origin_flows: Float[Array, "origins arcs 1"],
    flow: ArcValues,
    *is_needed: Bool[Array, " 1"],
) -> ArcValues:
    """One plan's equilibrium flows, made differentiable in `supply` and `demand`.

    There is room for twice as many cycles as the pool that found them had `slots`.

    Args:
        is_needed: If given, whether this is one of the few plans of its batch that need this.
    """
    flow, origin_flows = lax.stop_gradient((flow, origin_flows[..., 0]))
    most, arcs = min(2 * slots, origin_flows.size), len(flow)
    entries = graph.entries_per_plan + most * (arcs + most)
    response = plan_by_plan(partial(_response, most), entries, is_rare=bool(is_needed))
    flow = jax.checkpoint(_carrying)(
        graph, lax.stop_gradient(supply).arc_times()(flow), flow, demand
    )
    return rerouted(Partial(response, *is_needed, graph, origin_flows), supply, flow)


def _response(
    most: int,
    graph: Graph,
    origin_flows: OriginFlows,
    time: ArcValues,
    slope: ArcValues,
    time_change: ArcValues,
) -> ArcValues:
    return _along_cycles(_cycles_in_use(most, graph, origin_flows, time), time, slope, time_change)


def _cycles_in_use(most: int, graph: Graph, origin_flows: OriginFlows, time: ArcValues) -> _Cycles:
    (origins, arcs), paths = origin_flows.shape, shortest_paths(graph, time)
    forest = _forest(graph, paths)
    trees = forest.arc.reshape(origins, -1)
    is_off_tree = trees[:, graph.head] != jnp.arange(arcs)
    carried = jnp.where(is_off_tree, origin_flows, 0).ravel()

    # Origins share most cycles. A cycle's key is the signed sum of its arcs' hashes.
    hashes = scrambled(np.arange(arcs) + 1).view(np.int32).reshape(arcs, 2)
    sums = forest.path_sums(jnp.asarray(hashes)).reshape(origins, -1, 2)
    key = abs(sums[:, graph.tail] + hashes - sums[:, graph.head]).reshape(-1, 2)
    carried = _pooled(carried, key, _BUCKETS_PER_CYCLE * most)

    found = highest(carried > 0, most)
    (origin, arc), count = jnp.divmod(found, arcs), (carried > 0).sum()
    row = jnp.arange(most, dtype=jnp.int32)
    one = (row < count).astype(jnp.int8)
    ends = jnp.concatenate([rows_of(graph.tail, arc), rows_of(graph.head, arc)])
    signs = jnp.concatenate([one, -one])[:, None]
    rows = load_paths(graph, paths, jnp.tile(origin, 2), ends, signs, jnp.tile(row, 2), most)
    rows = rows[..., 0].at[row, arc].add(one, **IN_BOUNDS)
    return _Cycles(rows, rows_of(carried, found)[:, None], count)


def _forest(graph: Graph, paths: ShortestPaths) -> _Forest:
    trees = rows_of(paths.trees[:, :, 0].mT.reshape(-1, graph.vertices), graph.origin_place)
    first = graph.vertices * jnp.arange(len(trees), dtype=jnp.int32)[:, None]
    parent = jnp.where(trees < 0, trees.size, first + jnp.asarray(graph.tail)[trees]).ravel()

    def double(ancestor: Array, _: None) -> tuple[Array, Array]:
        return ancestor.at[ancestor].get(mode="fill", fill_value=trees.size), ancestor

    return _Forest(trees.ravel(), lax.scan(double, parent, length=graph.vertices.bit_length())[1])


def _pooled(carried: Array, key: Int[Array, "count 2"], buckets: int) -> Array:
    """Add up the flows that have equal keys. A few whose hashes collide stay separate."""
    position, bucket = jnp.arange(len(key), dtype=jnp.int32), key[:, 0] % buckets
    table = jnp.zeros(buckets, jnp.int32)
    table = table.at[bucket].max(jnp.where(carried > 0, position, 0), **IN_BOUNDS)
    example = rows_of(table, bucket)
    is_same = (rows_of(key, example) == key).all(axis=1)
    return sum_rows(carried, jnp.where(is_same, example, position), len(key))


def _along_cycles(
    cycles: _Cycles, time: ArcValues, slope: ArcValues, time_change: ArcValues
) -> ArcValues:
    """The response, by a dense solve unless the cycles are too many for that."""
    eps, most = jnp.finfo(slope.dtype).eps, len(cycles.rows)

    def solve(size: int, *, has_matrix: bool = True) -> ArcValues:
        rows = cycles.rows[:size]

        def differences(values: ArcValues) -> DetourValues:
            return (rows * values.T).sum(axis=1, keepdims=True)

        def arc_flow(shift: DetourValues) -> ArcValues:
            return (rows * shift).sum(axis=0)[:, None]

        def product(shift: DetourValues) -> DetourValues:
            return scale * differences(slope * arc_flow(scale * shift)) + 100 * eps * shift

        diagonal = (abs(rows) * slope.T).sum(axis=1, keepdims=True)
        is_used = is_in_use(cycles.carried[:size], diagonal, differences(time))
        scale = jnp.where(is_used, lax.rsqrt(diagonal), 0)
        right_side = scale * jnp.where(is_used, differences(time_change), 0)
        if not has_matrix:
            return arc_flow(
                scale * shifts_by_products(product, right_side, is_used.astype(scale.dtype))
            )
        scaled = rows * scale * jnp.sqrt(jnp.maximum(slope.T, 0))
        # Cycles depend on each other, so rounding must not make the matrix indefinite.
        ridge = 2 * size * eps * jnp.eye(size, dtype=slope.dtype)
        return arc_flow(scale * solve_positive(dot(scaled, scaled.T) + ridge, right_side))

    # Every call would reserve memory for the largest matrix, though very few need it.
    usual = most if most <= _SMALL_MATRIX else max(most // 2, _SMALL_MATRIX)
    moved = in_tiers(solve, cycles.count, usual)
    if usual < most:
        without_matrix = partial(solve, most, has_matrix=False)
        moved = lax.cond(for_any_plan(cycles.count > usual), without_matrix, lambda: moved)
    return jnp.where(cycles.count <= most, moved, jnp.nan)


@jax.custom_jvp
def _carrying(graph: Graph, time: ArcValues, flow: ArcValues, demand: PairValues) -> ArcValues:
    """Flows that carry `demand`, with a derivative that puts further trips on shortest paths."""
    return flow


@_carrying.defjvp
def _carrying_jvp(primals: Any, tangents: Any) -> tuple[ArcValues, ArcValues]:
    graph, time, flow, _ = primals
    find = plan_by_plan(lambda g, time: _forest(g, shortest_paths(g, time)), graph.entries_per_plan)
    forest = find(graph, lax.stop_gradient(time))
    end = graph.pair_origin * graph.vertices + rows_of(graph.destinations, graph.pair_destination)
    # Loading is the transpose of summing along paths, and unlike a walk it can be transposed back.
    load = jax.linear_transpose(lambda values: forest.path_sums(values)[end], flow)
    return _carrying(*primals), load(tangents[3])[0]
