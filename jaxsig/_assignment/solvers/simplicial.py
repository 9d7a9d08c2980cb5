"""Simplicial decomposition by origin (von Hohenbalken, 1977), for one plan and in fixed shapes.

A *column* is one origin's trips loaded on a shortest-path tree, and an origin's flow is a mixture
of its columns. Each round adds the columns that the present times favour, and takes one damped
Newton step on all the weights. No route is ever traced, so the whole solve is one compiled loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsig._assignment.solvers.linear_algebra import (
    IN_BOUNDS,
    dot,
    highest,
    in_tiers,
    rows_of,
    solve_positive,
    sum_rows,
)
from jaxsig._assignment.solvers.shortest_paths import Graph, all_or_nothing, shortest_paths
from jaxsig._assignment.solvers.supply import (
    AnyArray,
    ArcTimes,
    ArcValues,
    Line,
    OriginFlows,
    PairValues,
    Supply,
    best_step,
    share_of,
    times_and_slopes,
)

SlotValues = Float[Array, " slots"]

_LARGEST_POOL = 1280
_FIRST_DAMPING, _MOST_DAMPING = 0.1, 1e3
_EASE, _STIFFEN = 3, 4
_SLIGHT = 0.2  # of the mean gain; such columns wait, which keeps the Newton system small
_PASSES = 4
_STEP_TOLERANCE = 0.1
_STALLED_STEPS = 100


class Pool(NamedTuple):
    """Columns in a fixed number of slots. An origin's weights sum to one; zero frees a slot."""

    columns: Float[AnyArray, "slots arcs"]
    origin: Int[AnyArray, " slots"]
    weight: Float[AnyArray, " slots"]

    @classmethod
    def of(cls, flows: OriginFlows, spare: int) -> "Pool":
        """One column for each origin, and `spare` free slots."""
        origins = len(flows)
        slot = jnp.arange(origins + spare, dtype=jnp.int32)
        weight = (slot < origins).astype(flows.dtype)
        return cls(jnp.pad(flows, ((0, spare), (0, 0))), slot % origins, weight)

    @classmethod
    def empty(cls, graph: Graph, spare: int, dtype: np.dtype) -> "Pool":
        slots = len(graph.origin_place) + spare
        columns = np.zeros((slots, len(graph.tail)), dtype)
        return cls(columns, np.zeros(slots, np.int32), np.zeros(slots, dtype))

    def origin_flows(self, origins: int) -> OriginFlows:
        return sum_rows(self.weight[:, None] * self.columns, self.origin, origins)


class _Pricing(NamedTuple):
    """The roads at some flows, and the columns that they favour."""

    flow: ArcValues
    time: ArcValues
    slope: ArcValues
    loadings: OriginFlows
    gap: Float[Array, ""]


class _State(NamedTuple):
    pool: Pool
    seen: _Pricing
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    best_gap: Float[Array, ""]
    best_step: Int[Array, ""]


def spare_slots(graph: Graph) -> int:
    """The default size of a pool, beyond a column for each origin.

    Flow can move round only so many independent cycles, and each takes one column. The rest is
    room for the columns that enter in a round, and for those that others have made redundant.
    """
    cycles = max(len(graph.tail) - graph.vertices, 0)
    return min(cycles + 2 * len(graph.origin_place) + 32, _LARGEST_POOL)


def solve(
    graph: Graph,
    supply: Supply,
    demand: PairValues,
    pool: Pool,
    guess: ArcValues,
    target_gap: Float[Array, ""],
    max_steps: Int[Array, ""],
) -> tuple[Pool, ArcValues, Float[Array, ""], Int[Array, ""]]:
    """Step until the gap is met or stops falling, and give the pool, flows, gap and steps.

    A pool without weights starts from the shortest paths at the flows of `guess`.
    """
    times, origins = supply.arc_times(), len(graph.origin_place)

    def advance(state: _State) -> _State:
        # The first pass only prices, so that the pricing is compiled once.
        is_under_way, was_loaded = state.steps >= 0, state.pool.weight.any()
        pool, cost = _admit(state.pool, state.seen, is_under_way & ~was_loaded)
        weight, length = _step(times, pool, cost, state.seen, state.damping)
        pool, is_loaded = pool._replace(weight=weight), was_loaded | is_under_way
        flow = jnp.where(is_loaded, dot(weight, pool.columns)[:, None], guess)
        seen = _price(graph, times, demand, flow)
        seen = seen._replace(gap=jnp.where(is_loaded, seen.gap, jnp.inf))
        steps = jnp.where(is_under_way & ~was_loaded, 0, state.steps + 1)
        has_gained = seen.gap < 0.9 * state.best_gap
        return _State(
            pool,
            seen,
            jnp.where(steps > 0, _adapted(state.damping, length), state.damping),
            steps,
            jnp.where(has_gained, seen.gap, state.best_gap),
            jnp.where(has_gained, steps, state.best_step),
        )

    def is_open(state: _State) -> Array:
        has_time = (state.steps < max_steps) & (state.steps < state.best_step + _STALLED_STEPS)
        is_unmet = (state.seen.gap > target_gap) & has_time
        return is_unmet | (state.steps < 0) | ~state.pool.weight.any()

    nothing, unknown = jnp.zeros_like(guess), jnp.array(jnp.inf, guess.dtype)
    loadings = jnp.zeros((origins, len(guess)), guess.dtype)
    unseen = _Pricing(nothing, nothing, nothing, loadings, unknown)
    damping = jnp.array(_FIRST_DAMPING, guess.dtype)
    start = _State(pool, unseen, damping, jnp.int32(-1), unknown, jnp.int32(0))
    end = lax.while_loop(is_open, advance, start)
    return end.pool, end.seen.flow, end.seen.gap, end.steps


def _price(graph: Graph, times: ArcTimes, demand: PairValues, flow: ArcValues) -> _Pricing:
    time, slope = times_and_slopes(times, flow)
    loadings = all_or_nothing(graph, shortest_paths(graph, time), demand, by_origin=True)[..., 0]
    excess = dot(flow[:, 0] - loadings.sum(axis=0), time[:, 0])
    return _Pricing(flow, time, slope, loadings, share_of(abs(excess), (flow * time).sum()))


def _admit(pool: Pool, seen: _Pricing, is_first: Bool[Array, ""]) -> tuple[Pool, SlotValues]:
    """Put the loadings that gain most into free slots. Also returns each column's total time."""
    origins, time = len(seen.loadings), seen.time[:, 0]
    is_used = pool.weight > 0
    cost, least = dot(pool.columns, time), dot(seen.loadings, time)
    best = jnp.full_like(least, jnp.inf)
    best = best.at[pool.origin].min(jnp.where(is_used, cost, jnp.inf), **IN_BOUNDS)
    gain = best - least
    slight = jnp.maximum(_SLIGHT * seen.gap * least.mean(), 2 * jnp.finfo(gain.dtype).eps * least)
    origin = highest(gain, origins)
    slot = highest(~is_used, origins)
    enters = is_first | (rows_of(gain > slight, origin) & ~rows_of(is_used, slot))
    slot = jnp.where(enters, slot, len(is_used))

    def put(values: Array, new: Any) -> Array:
        return values.at[slot].set(new, mode="drop", wrap_negative_indices=False)

    pool = Pool(
        put(jnp.asarray(pool.columns), rows_of(seen.loadings, origin)),
        put(jnp.asarray(pool.origin), origin),
        put(jnp.asarray(pool.weight), is_first.astype(cost.dtype)),
    )
    return pool, put(jnp.where(is_used, cost, jnp.inf), rows_of(least, origin))


def _step(
    times: ArcTimes, pool: Pool, cost: SlotValues, seen: _Pricing, damping: Array
) -> tuple[SlotValues, Float[Array, ""]]:
    """The weights after moving flow between each origin's heaviest column and its others."""
    columns, origin, weight = pool
    slots, origins = len(weight), len(seen.loadings)
    is_own = origin == jnp.arange(origins, dtype=jnp.int32)[:, None]
    base = rows_of(jnp.where(is_own, weight, -1).argmax(axis=1), origin)
    is_base = base == jnp.arange(slots)
    gradient, base_weight = cost - rows_of(cost, base), rows_of(weight, base)
    can_move = ~is_base & ((weight > 0) | (gradient < 0)) & jnp.isfinite(gradient) & (gradient != 0)
    gradient = jnp.where(can_move, gradient, 0)
    order = highest(can_move, slots - origins)
    # On flat costs, stiffen a column so that it asks for no more weight than its base has.
    least_stiffness = jnp.where(can_move, abs(gradient) / base_weight, 0)
    rows = rows_of(jnp.stack([gradient, weight, least_stiffness]).T, order).T
    root_slope = jnp.sqrt(jnp.maximum(seen.slope[:, 0], 0))

    def newton(size: int) -> Array:
        slot = order[:size]
        moves = (rows_of(columns, slot) - rows_of(columns, rows_of(base, slot))) * root_slope
        shift = _bounded_minimum(dot(moves, moves.T), damping, *rows[:, :size])
        return jnp.pad(shift, (0, len(order) - size))

    shift = in_tiers(newton, can_move.sum(), len(order))
    shift = sum_rows(jnp.where(jnp.isfinite(shift), shift, 0), order, slots)
    parts = jnp.stack([jnp.clip(-shift, 0, weight), jnp.maximum(shift, 0)], axis=1)
    (loss, gain), (lost, wanted) = parts.T, rows_of(sum_rows(parts, origin, origins), origin).T
    is_short = wanted > base_weight + lost
    shift = gain * jnp.where(is_short, (base_weight + lost) / wanted, 1) - loss
    change = jnp.where(is_base, jnp.where(is_short, -weight, lost - wanted), shift)
    line = Line(seen.flow, seen.time, dot(change, columns)[:, None], dot(gradient, shift)[None])
    length = best_step(times, line, _STEP_TOLERANCE)[0]
    weight = jnp.maximum(weight + length * change, 0)
    # Rounding must not lose trips, however many warm starts follow one another.
    return share_of(weight, rows_of(sum_rows(weight, origin, origins), origin)), length


def _bounded_minimum(
    hessian: Float[Array, "rows rows"],
    damping: Array,
    gradient: Array,
    weight: Array,
    least_stiffness: Array,
) -> Array:
    """Roughly minimise a quadratic above `-weight`: solve, hold what fell through, solve again."""
    diagonal, is_diagonal = hessian.diagonal(), jnp.eye(len(hessian), dtype=bool)
    stiffness = jnp.maximum((1 + damping) * diagonal, least_stiffness)
    floor = jnp.where(least_stiffness > 0, -weight, 0)

    def solve_again(state: Any) -> Any:
        shift, is_held, passes = state
        is_held |= shift < floor
        right_side = -gradient - dot(hessian, jnp.where(is_held, floor, 0))
        among_free = jnp.where(is_held | is_held[:, None], 0, hessian)
        matrix = jnp.where(is_diagonal, jnp.where(is_held, 1, stiffness), among_free)
        return solve_positive(matrix, jnp.where(is_held, floor, right_side)), is_held, passes + 1

    def is_unsettled(state: Any) -> Array:
        shift, _, passes = state
        return (passes == 0) | ((passes < _PASSES) & (shift < floor).any())

    is_held = (least_stiffness == 0) | (weight * diagonal <= gradient)
    return lax.while_loop(is_unsettled, solve_again, (0 * floor, is_held, jnp.int32(0)))[0]


def _adapted(damping: Array, length: Array) -> Array:
    """Columns depend on each other, so some damping must stay."""
    factor = jnp.where(length > 0.8, 1 / _EASE, jnp.where(length < 0.4, _STIFFEN, 1))
    return jnp.clip(damping * factor, float(jnp.finfo(damping.dtype).eps) ** 0.65, _MOST_DAMPING)
