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
from jaxtyping import Array, Int, Int8

from jaxsig._assignment.solvers.batching import plan_by_plan
from jaxsig._assignment.solvers.choices import scrambled
from jaxsig._assignment.solvers.derivative import DetourValues, rerouted, shifts_by_products
from jaxsig._assignment.solvers.linear_algebra import (
    IN_BOUNDS,
    dot,
    highest,
    in_tiers,
    rows_of,
    solve_positive,
    sum_rows,
)
from jaxsig._assignment.solvers.shortest_paths import Graph, load_paths, shortest_paths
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

    def differences(self, values: ArcValues) -> DetourValues:
        return (self.rows * values.T).sum(axis=1, keepdims=True)

    def arc_flow(self, shift: DetourValues) -> ArcValues:
        return (self.rows * shift).sum(axis=0)[:, None]

    def diagonal(self, slope: ArcValues) -> DetourValues:
        return (abs(self.rows) * slope.T).sum(axis=1, keepdims=True)

    def solve(
        self, slope: ArcValues, diagonal: DetourValues, right_side: DetourValues
    ) -> DetourValues:
        return _solve(self, slope[:, 0], diagonal[:, 0], right_side[:, 0])[:, None]


@partial(jax.checkpoint, static_argnums=0)  # only a derivative needs the cycles, so keep none
def flow_of_origins(
    slots: int,
    graph: Graph,
    supply: Supply,
    demand: PairValues,
    origin_flows: OriginFlows,
    flow: ArcValues,
) -> ArcValues:
    """One plan's equilibrium flows, made differentiable in `supply` and `demand`.

    There is room for twice as many cycles as the pool that found them had `slots`.
    """
    flow, origin_flows = lax.stop_gradient((flow, origin_flows))
    time = lax.stop_gradient(supply).arc_times()(flow)
    find = plan_by_plan(partial(_cycles_in_use, min(2 * slots, origin_flows.size)))
    forest, cycles = find(graph, origin_flows, time)
    return rerouted(cycles, supply, _carrying(graph, forest, flow, demand))


def _cycles_in_use(
    most: int, graph: Graph, origin_flows: OriginFlows, time: ArcValues
) -> tuple[_Forest, _Cycles]:
    (origins, arcs), paths = origin_flows.shape, shortest_paths(graph, time)
    trees = rows_of(paths.trees[:, :, 0].mT.reshape(-1, graph.vertices), graph.origin_place)
    forest = _forest(graph, trees)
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
    return forest, _Cycles(rows, rows_of(carried, found)[:, None], count)


def _forest(graph: Graph, trees: Int[Array, "origins vertices"]) -> _Forest:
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


@plan_by_plan
def _solve(cycles: _Cycles, slope: Array, diagonal: Array, right_side: Array) -> Array:
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)

    def solve(size: int) -> Array:
        rows = cycles.rows[:size] * scale[:size, None] * jnp.sqrt(jnp.maximum(slope, 0))
        # Cycles depend on each other, so rounding must not make the matrix indefinite.
        ridge = 2 * size * jnp.finfo(slope.dtype).eps * jnp.eye(size, dtype=slope.dtype)
        shift = solve_positive(dot(rows, rows.T) + ridge, (scale * right_side)[:size])
        return jnp.pad(shift, (0, len(scale) - size))

    def solve_without_matrix() -> Array:
        ridge = 100 * jnp.finfo(slope.dtype).eps

        def product(shift: DetourValues) -> DetourValues:
            image = cycles.differences(slope[:, None] * cycles.arc_flow(scale[:, None] * shift))
            return scale[:, None] * image + ridge * shift

        is_used = (scale > 0).astype(scale.dtype)[:, None]
        return shifts_by_products(product, (scale * right_side)[:, None], is_used)[:, 0]

    # Every call would reserve memory for the largest matrix, though very few need it.
    usual = len(scale) if len(scale) <= _SMALL_MATRIX else max(len(scale) // 2, _SMALL_MATRIX)
    shift = in_tiers(solve, cycles.count, usual)
    if usual < len(scale):
        shift = lax.cond(cycles.count <= usual, lambda: shift, solve_without_matrix)
    shift *= scale
    return jnp.where(cycles.count <= len(scale), shift, jnp.nan)


@jax.custom_jvp
def _carrying(graph: Graph, forest: _Forest, flow: ArcValues, demand: PairValues) -> ArcValues:
    """Flows that carry `demand`, with a derivative that puts further trips on shortest paths."""
    return flow


@_carrying.defjvp
def _carrying_jvp(primals: Any, tangents: Any) -> tuple[ArcValues, ArcValues]:
    graph, forest, flow, _ = primals
    end = graph.pair_origin * graph.vertices + rows_of(graph.destinations, graph.pair_destination)
    # Loading is the transpose of summing along paths, and unlike a walk it can be transposed back.
    load = jax.linear_transpose(lambda values: forest.path_sums(values)[end], flow)
    return _carrying(*primals), load(tangents[3])[0]
