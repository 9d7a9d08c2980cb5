"""Simplicial decomposition by origin (von Hohenbalken, 1977), in arrays of fixed shape.

A *column* is one origin's trips loaded on a shortest-path tree, and an origin's flow is a mixture
of its columns. Each round adds the columns that the present times favour, and takes one damped
Newton step on all the weights. No route is ever traced, so the whole solve is one compiled loop.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsig._assignment.solvers.batching import batch_size, each_plan, for_any_plan, plan_by_plan
from jaxsig._assignment.solvers.chunks import Chunks, compiled, one_thread_each, take
from jaxsig._assignment.solvers.detours import flow_of_origins
from jaxsig._assignment.solvers.devices import resident
from jaxsig._assignment.solvers.linear_algebra import (
    IN_BOUNDS,
    dot,
    highest,
    in_tiers,
    rows_of,
    solve_positive,
    sum_rows,
)
from jaxsig._assignment.solvers.pool import Pool, SlotValues
from jaxsig._assignment.solvers.shortest_paths import Graph, all_or_nothing, shortest_paths
from jaxsig._assignment.solvers.solver import Solution, Solver, Task, solve, starting_at
from jaxsig._assignment.solvers.supply import (
    AnyArray,
    ArcTimes,
    ArcValues,
    Line,
    PairValues,
    Supply,
    Survey,
    adapted_damping,
    best_step,
    share_of,
    times_and_slopes,
)

_SELDOM = 200  # rows, which few Newton systems exceed
_SPARING = 4  # a larger system works in one such part of the memory


@dataclass(frozen=True)
class SimplicialDecomposition(Solver[Pool]):
    """Newton's method on the weights of each origin's columns. Each plan has a pool of its own.

    Attributes:
        pool_size: The slots beyond one for each origin.
        first_damping, most_damping: Of the Newton system, as shares of its diagonal.
        least_gain: A column waits unless it gains this share of the mean gain. That keeps the
            Newton system small.
        passes: The most solves of that system in one step, as weights reach zero.
        step_tolerance: Of the line search.
        patience: The steps after which it gives up if the gap has not fallen by a tenth.
        bytes_kept: Outside `jit`, a batch whose pools take more keeps only the one it started from.
    """

    is_dense: ClassVar[bool] = True
    is_plan_by_plan: ClassVar[bool] = True

    pool_size: int
    first_damping: float = 0.1
    most_damping: float = 1e3
    least_gain: float = 0.2
    passes: int = 2
    step_tolerance: float = 0.1
    patience: int = 100
    bytes_kept: int = 2**26

    def resume(self, graph: Graph, start: Solution[Any], fits: AnyArray) -> Solution[Pool]:
        """A pool without weights starts from the shortest paths at the start's flows."""
        pool, origins = start.state, len(graph.origin_place)
        if not isinstance(pool, Pool):
            empty = Pool.empty(graph, self.pool_size, start.flow.dtype)
            return starting_at(start.flow, _as_batch(empty))
        pool = pool._replace(weight=pool.weight.__array_namespace__().where(fits, pool.weight, 0))

        def resized(pool: Pool) -> Pool:
            new = Pool.of(_single(pool).origin_flows(origins), self.pool_size)
            return _as_batch(new._replace(weight=new.weight * pool.weight.any()))

        is_sized = len(pool.weight) == origins + self.pool_size
        return starting_at(start.flow, pool if is_sized else each_plan(resized, pool))

    def iterate(self, graph: Graph, task: Task, start: Solution[Pool]) -> Solution[Pool]:
        return self._iterate_each(graph, task, start)[0]

    def implicit_flow(
        self, graph: Graph, supply: Supply, demand: PairValues, solution: Solution[Pool]
    ) -> ArcValues:
        def of_one(pool: Pool) -> Array:
            return _single(pool).origin_flows(len(graph.origin_place))[..., None]

        flows = each_plan(of_one, solution.state)
        return self.flow_of_origins(graph, supply, demand, flows, solution.flow)

    def solve(self, graph: Graph, task: Task, start: Solution[Pool]) -> Solution[Pool]:
        """The derivative reads no pool, so a wide batch keeps its pools only if the user does."""
        solution, flows = self._iterate_each(graph, *lax.stop_gradient((task, start)))
        flow = self.flow_of_origins(graph, task.supply, task.demand, flows, solution.flow)
        return solution._replace(flow=flow)

    def flow_of_origins(self, graph: Graph, *plans: Any) -> ArcValues:
        """`flow_of_origins` for a batch."""
        slots = len(graph.origin_place) + self.pool_size
        return each_plan(partial(flow_of_origins, slots, graph), *plans)

    def _iterate_each(
        self, graph: Graph, task: Task, start: Solution[Pool]
    ) -> tuple[Solution[Pool], Float[Array, "origins arcs batch"]]:
        def one(task: Task, pool: Pool, guess: ArcValues) -> Any:
            iterate = plan_by_plan(self.iterate_one, self.entries_per_plan(graph))
            solution, flows = iterate(graph, task, _single(pool), guess)
            return solution._replace(state=_as_batch(solution.state)), flows

        return each_plan(one, task, start.state, start.flow)

    def solve_on_host(
        self, graph: Graph, task: Task, start: Solution[Pool], chunks: Chunks
    ) -> Solution[Pool]:
        """Here an iteration is a search for shortest paths, so there is one more than steps."""
        assert start.state is not None
        batch, shares_demand = batch_size(task.supply), task.demand.shape[1] == 1
        first = np.array([0])
        is_in_turn = chunks.width == 1
        if batch > 1 and is_in_turn and shares_demand and not start.state.weight.any():
            start = self.solve_on_host(graph, *take((task, start), first), replace(chunks, width=1))
        assert start.state is not None
        keeps_pools = batch == 1 or batch * start.state.columns[..., 0].nbytes <= self.bytes_kept

        def solve_chunk(task: Task, start: Solution[Pool]) -> Solution[Pool]:
            kernel = _iterate if keeps_pools or is_in_turn else _iterate_without_pools
            solution = kernel(self, resident(graph), task.within(chunks), start)
            return solution if keeps_pools else solution._replace(state=None)

        task = task._replace(max_iterations=np.maximum(task.max_iterations - 1, 0))
        with one_thread_each():
            solution = chunks.run(solve_chunk, task, starting_at(start.flow, start.state))
        pool = solution.state or (take(start.state, first) if shares_demand else None)
        return solution._replace(iterations=solution.iterations + 1, state=pool)

    def entries_per_plan(self, graph: Graph) -> int:
        slots = len(graph.origin_place) + self.pool_size
        rows, arcs = min(slots, _SELDOM), len(graph.tail)
        return graph.entries_per_plan + (slots + rows) * arcs + 3 * rows**2

    def iterate_one(
        self, graph: Graph, task: Task, pool: Pool, guess: ArcValues
    ) -> tuple[Solution[Pool], Float[Array, "origins arcs 1"]]:
        """Step one plan until its gap is met or stops falling. Its pool has no batch axis."""
        times, origins = task.supply.arc_times(), len(graph.origin_place)

        def advance(state: _State) -> _State:
            # The first pass only prices, so that the pricing is compiled once.
            is_under_way, was_loaded = state.steps >= 0, state.pool.weight.any()
            pool, cost = _admit(self, state.pool, state.seen, is_under_way & ~was_loaded)
            # A plan that waits for others keeps its weights, and asks for no work.
            moves = is_open(state)
            cost = jnp.where(moves, cost, jnp.inf)
            weight, length = _step(self, times, pool, cost, state.seen, state.damping)
            pool = pool._replace(weight=jnp.where(moves, weight, pool.weight))
            is_loaded = was_loaded | is_under_way
            flow = jnp.where(is_loaded, pool.flow(), guess)
            seen = _price(graph, times, task.demand, flow)
            seen = seen._replace(gap=jnp.where(is_loaded, seen.gap, jnp.inf))
            steps = jnp.where(is_under_way & ~was_loaded, 0, state.steps + moves)
            has_gained = seen.gap < 0.9 * state.best_gap
            # Columns depend on each other, so some damping must stay.
            least = float(jnp.finfo(guess.dtype).eps) ** 0.65
            damping = adapted_damping(state.damping, length, least, self.most_damping)
            return _State(
                pool,
                seen,
                jnp.where(steps > 0, damping, state.damping),
                steps,
                jnp.where(has_gained, seen.gap, state.best_gap),
                jnp.where(has_gained, steps, state.best_step),
            )

        def is_open(state: _State) -> Array:
            most = jnp.minimum(task.max_iterations[0], state.best_step + self.patience)
            is_unmet = (state.seen.gap > task.gap[0]) & (state.steps < most)
            return is_unmet | (state.steps < 0) | ~state.pool.weight.any()

        nothing, unknown = jnp.zeros_like(guess), jnp.array(jnp.inf, guess.dtype)
        loading = jnp.zeros((origins, len(guess)), guess.dtype)
        unseen = Survey(nothing, nothing, nothing, loading, unknown)
        damping = jnp.array(self.first_damping, guess.dtype)
        start = _State(pool, unseen, damping, jnp.int32(-1), unknown, jnp.int32(0))
        end = lax.while_loop(lambda state: for_any_plan(is_open(state)), advance, start)
        solution = Solution(end.seen.flow, end.seen.gap[None], end.steps[None], end.pool)
        return solution, end.pool.origin_flows(origins)[..., None]


def solve_without_pools(solver: SimplicialDecomposition, *arguments: Any) -> Solution[Pool]:
    return solver.iterate(*arguments)._replace(state=None)


_iterate = compiled(solve, quickly=True, static_argnums=0)
_iterate_without_pools = compiled(solve_without_pools, static_argnums=0)


class _State(NamedTuple):
    pool: Pool
    seen: Survey
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    best_gap: Float[Array, ""]
    best_step: Int[Array, ""]


def _single(pool: Pool) -> Pool:
    return jax.tree.map(lambda leaf: leaf[..., 0], pool)


def _as_batch(pool: Pool) -> Pool:
    return jax.tree.map(lambda leaf: leaf[..., None], pool)


def _price(graph: Graph, times: ArcTimes, demand: PairValues, flow: ArcValues) -> Survey:
    time, slope = times_and_slopes(times, flow)
    loadings = all_or_nothing(graph, shortest_paths(graph, time), demand, by_origin=True)[..., 0]
    excess = dot(flow[:, 0] - loadings.sum(axis=0), time[:, 0])
    return Survey(flow, time, slope, loadings, share_of(abs(excess), (flow * time).sum()))


def _admit(
    solver: SimplicialDecomposition, pool: Pool, seen: Survey, is_first: Bool[Array, ""]
) -> tuple[Pool, SlotValues]:
    """Put the loadings that gain most into free slots. Also returns each column's total time."""
    origins, time = len(seen.loading), seen.time[:, 0]
    is_used = pool.weight > 0
    cost, least = pool.costs(time), dot(seen.loading, time)
    best = jnp.full_like(least, jnp.inf)
    best = best.at[pool.origin].min(jnp.where(is_used, cost, jnp.inf), **IN_BOUNDS)
    gain = best - least
    rounding = 2 * jnp.finfo(gain.dtype).eps * least
    slight = jnp.maximum(solver.least_gain * seen.gap * least.mean(), rounding)
    origin = highest(gain, origins)
    slot = highest(~is_used, origins)
    enters = is_first | (rows_of(gain > slight, origin) & ~rows_of(is_used, slot))
    slot = jnp.where(enters, slot, len(is_used))

    def put(values: Array, new: Any) -> Array:
        return values.at[slot].set(new, mode="drop", wrap_negative_indices=False)

    pool = Pool(
        put(jnp.asarray(pool.columns), rows_of(seen.loading, origin)),
        put(jnp.asarray(pool.origin), origin),
        put(jnp.asarray(pool.weight), is_first.astype(cost.dtype)),
    )
    return pool, put(jnp.where(is_used, cost, jnp.inf), rows_of(least, origin))


def _step(
    solver: SimplicialDecomposition,
    times: ArcTimes,
    pool: Pool,
    cost: SlotValues,
    seen: Survey,
    damping: Array,
) -> tuple[SlotValues, Float[Array, ""]]:
    """The weights after moving flow between each origin's heaviest column and its others."""
    columns, origin, weight = pool
    slots, origins = len(weight), len(seen.loading)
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
        solve: Callable[..., Array] = partial(_newton_shift, solver.passes)
        if size > _SELDOM:  # a wide batch reserves the memory of its largest tier
            solve = plan_by_plan(solve, _SPARING * size * (len(root_slope) + 3 * size))
        shift = solve(columns, slot, rows_of(base, slot), root_slope, damping, rows[:, :size])
        return jnp.pad(shift, (0, len(order) - size))

    shift = in_tiers(newton, can_move.sum(), len(order))
    shift = sum_rows(jnp.where(jnp.isfinite(shift), shift, 0), order, slots)
    parts = jnp.stack([jnp.clip(-shift, 0, weight), jnp.maximum(shift, 0)], axis=1)
    (loss, gain), (lost, wanted) = parts.T, rows_of(sum_rows(parts, origin, origins), origin).T
    is_short = wanted > base_weight + lost
    shift = gain * jnp.where(is_short, (base_weight + lost) / wanted, 1) - loss
    change = jnp.where(is_base, jnp.where(is_short, -weight, lost - wanted), shift)
    line = Line(
        seen.flow, seen.time, pool._replace(weight=change).flow(), dot(gradient, shift)[None]
    )
    length = best_step(times, line, solver.step_tolerance)[0]
    weight = jnp.maximum(weight + length * change, 0)
    # Rounding must not lose trips, however many warm starts follow one another.
    return share_of(weight, rows_of(sum_rows(weight, origin, origins), origin)), length


def _newton_shift(
    passes: int,
    columns: Array,
    slot: Array,
    base: Array,
    root_slope: Array,
    damping: Array,
    rows: Array,
) -> Array:
    moves = (rows_of(columns, slot) - rows_of(columns, base)) * root_slope
    return _bounded_minimum(dot(moves, moves.T), damping, passes, *rows)


def _bounded_minimum(
    hessian: Float[Array, "rows rows"],
    damping: Array,
    most_passes: int,
    gradient: Array,
    weight: Array,
    least_stiffness: Array,
) -> Array:
    """Roughly minimise a quadratic above `-weight`, fixing at that bound whatever passes it."""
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
        return (passes == 0) | ((passes < most_passes) & (shift < floor).any())

    is_held = (least_stiffness == 0) | (weight * diagonal <= gradient)
    return lax.while_loop(is_unsettled, solve_again, (0 * floor, is_held, jnp.int32(0)))[0]
