"""Logit equilibrium: Newton's method on `x = L(t(x))`, where `L` loads the trips at arc times `t`.

`L` is the gradient of the drivers' expected least time, so its Jacobian `H` is symmetric. With the
slopes `D` of the arc times, a step solves `(I - H D) d = L - x` by conjugate gradients on
`D - D H D`. The derivative of the equilibrium solves the same system.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsig._assignment.solvers.batching import each_plan, plan_by_plan
from jaxsig._assignment.solvers.linear_algebra import conjugate_gradients, squared_norm
from jaxsig._assignment.solvers.logit_loading import Costs, Loading, Moves, StretchValues
from jaxsig._assignment.solvers.solver import Solution, Solver, Task, starting_at
from jaxsig._assignment.solvers.supply import (
    AnyArray,
    ArcValues,
    LogitSupply,
    PairValues,
    PlanValues,
    share_of,
    times_and_slopes,
)

Scalar = Float[Array, ""]

_PRODUCTS_PER_ARC = 4  # the most for a derivative
_ROUGHEST = 0.01  # the relative error of a product


@dataclass(frozen=True)
class LogitNewton(Solver[None]):
    """It needs a `GraphWithMoves`, and keeps only arc flows. Its gap is `Σ|L - x| / Σmax(L, x)`.

    Attributes:
        residual: To which conjugate gradients solve, relative to the right side.
        products: The most iterations of conjugate gradients.
        far, first_scale: A small scale makes the loading so steep that steps from afar are short.
            So from a gap above `far`, the scale is at first this share of a mean trip's time under
            the first loading, which errs on the side of congestion.
        near, shrinking: Whenever the gap is below `near`, the scale falls to this share of itself.
        patience: The loadings after which it gives up if the gap has not fallen by a tenth.
    """

    is_plan_by_plan: ClassVar[bool] = True

    residual: float = 0.01
    products: int = 200
    far: float = 0.3
    first_scale: float = 0.02
    near: float = 0.03
    shrinking: float = 0.25
    patience: int = 100

    def resume(self, graph: Any, start: Solution[Any], fits: AnyArray) -> Solution[None]:
        """Any flows will do, as the steps need not start from flows that carry the demand."""
        return starting_at(start.flow.__array_namespace__().nan_to_num(start.flow))

    def iterate(self, graph: Any, task: Task, start: Solution[None]) -> Solution[None]:
        iterate = plan_by_plan(self._iterate_one, self.entries_per_plan(graph))
        return each_plan(partial(iterate, graph.moves), task, start.flow)

    def implicit_flow(
        self, graph: Any, supply: Any, demand: PairValues, solution: Solution[None]
    ) -> ArcValues:
        return each_plan(partial(_settled, graph.moves), supply, demand, solution.flow)

    def true_gap(self, graph: Any, task: Task, flow: ArcValues) -> PlanValues:
        def of_one(supply: Any, demand: PairValues, flow: ArcValues) -> PlanValues:
            return _Point.at(graph.moves, supply, demand, flow, supply.logit_scale).gap[None]

        return each_plan(of_one, task.supply, task.demand, flow)

    def entries_per_plan(self, graph: Any) -> int:
        own = graph.moves.graph
        return graph.entries_per_plan + 4 * own.sweeps.size * own.origins.shape[1]

    def _iterate_one(self, moves: Moves, task: Any, flow: ArcValues) -> Solution[None]:
        """Each pass loads the trips at one trial. It takes that point, or shortens the step.

        The state's `scale` is NaN until the first point is taken.
        """
        scale, target = task.supply.logit_scale[0], task.gap[0]

        def advance(state: _State) -> _State:
            was_open = is_open(state)
            flow = jnp.maximum(state.flow + state.length * state.direction, 0)
            point = _Point.at(moves, task.supply, task.demand, flow, state.next_scale)
            # The equilibrium minimises a convex function of the times, whose gradient is `x - L`.
            rise = point.time - state.time
            before, after = (-(rise * x).sum() for x in (state.residual, point.residual))
            is_step = state.next_scale == state.scale
            # A step may pass the least value on its line, but not by much.
            is_taken = ~is_step | (after <= -before / 2) | (point.gap <= target)
            has_gained = ~is_step | (is_taken & (point.gap < 0.9 * state.best_gap))
            state = state._replace(
                length=state.length * jnp.clip(jnp.nan_to_num(before / (before - after)), 0.1, 0.7),
                steps=state.steps + (is_step & is_taken),
                best_gap=jnp.where(has_gained, point.gap, state.best_gap),
                idle=jnp.where(has_gained, 0, state.idle + 1),
            )
            state = jax.tree.map(partial(jnp.where, is_taken), take(state, point), state)
            # Under `vmap` a branch would solve for every plan, but a zero right side takes no time.
            goes_on = was_open & is_taken & is_open(state) & (state.next_scale == state.scale)
            right_side = jnp.where(goes_on, point.residual, 0)
            direction = point.solve(moves, right_side, self.residual, self.products)[0]
            state = state._replace(
                direction=jnp.where(is_taken, jnp.where(goes_on, direction, 0), state.direction)
            )
            # The last gap must be the true one, so it is measured at the drivers' own scale.
            is_last = ~has_time(state) & (state.next_scale != scale)
            return state._replace(
                next_scale=jnp.where(is_last, scale, state.next_scale),
                length=jnp.where(is_last, 0, state.length),
            )

        def take(state: _State, point: _Point) -> _State:
            loaded = point.flow + point.residual
            trip = share_of((loaded * task.supply.arc_times()(loaded)).sum(), task.demand.sum())
            is_far = jnp.isnan(state.scale) & (point.gap > self.far)
            following = jnp.where(point.gap < self.near, self.shrinking, 1) * state.next_scale
            following = jnp.fmax(jnp.where(is_far, self.first_scale * trip, following), scale)
            return state._replace(
                flow=point.flow,
                time=point.time,
                residual=point.residual,
                gap=point.gap,
                scale=state.next_scale,
                next_scale=following,
                length=jnp.ones_like(state.length),
            )

        def has_time(state: _State) -> Array:
            return (state.steps < task.max_iterations[0]) & (state.idle < self.patience)

        def is_open(state: _State) -> Array:
            is_unmet = (state.gap > target) & has_time(state)
            return (is_unmet | (state.scale != scale)) & (scale > 0)

        nothing, unknown, none = jnp.zeros_like(flow), jnp.nan * scale, jnp.int32(0)
        start = _State(
            *(flow, nothing, nothing, unknown, unknown),
            *(nothing, 0 * scale, scale),
            *(none, unknown, none),
        )
        end = lax.while_loop(is_open, advance, start)
        gap = jnp.where(jnp.isnan(end.gap), jnp.inf, end.gap)
        return Solution(end.flow, gap[None], end.steps[None])


def step(graph: Any, supply: Any, demand: PairValues, flow: ArcValues) -> ArcValues:
    """The flows after one step at the drivers' own scale."""
    rounding = jnp.full(1, jnp.finfo(flow.dtype).eps ** 0.7)
    task = Task(supply, demand, rounding, jnp.ones(1, jnp.int32))
    return LogitNewton(first_scale=0).iterate(graph, task, starting_at(flow)).flow


class _State(NamedTuple):
    # The last point that was taken.
    flow: ArcValues
    time: ArcValues
    residual: ArcValues
    gap: Scalar
    scale: Scalar
    # The next trial: a step from it, or the same flows at another scale.
    direction: ArcValues
    length: Scalar
    next_scale: Scalar
    # Progress.
    steps: Int[Array, ""]
    best_gap: Scalar
    idle: Int[Array, ""]


class _Point(NamedTuple):
    """Arc flows of one plan, and the loading at their times."""

    flow: ArcValues
    time: ArcValues
    slope: ArcValues  # `D`, in scales
    loading: Loading
    residual: ArcValues  # `L - x`
    gap: Scalar

    @classmethod
    def at(
        cls, moves: Moves, supply: LogitSupply, demand: PairValues, flow: ArcValues, scale: Array
    ) -> "_Point":
        time, slope = times_and_slopes(supply.arc_times(), flow)
        flow = jnp.where(jnp.isinf(supply.free_times()), 0, flow)
        slope = jnp.maximum(slope / scale, jnp.finfo(flow.dtype).tiny ** 0.25)  # so it can divide
        loading = Loading.at(moves, _costs(moves, supply, time, scale), demand[:, 0])
        loaded = moves.on_arcs(loading.flow, len(flow))[:, None]
        gap = share_of(abs(loaded - flow).sum(), jnp.maximum(loaded, flow).sum())
        return cls(flow, time, slope, loading, loaded - flow, gap)

    def change(self, moves: Moves, costs: Costs, demand: Array, error: Any) -> ArcValues:
        """Of the loading, for use in a solve that may leave this error."""
        flow = self.loading.change(moves, costs, demand, error / 10)
        return moves.on_arcs(flow, len(self.flow))[:, None]

    def response(self, moves: Moves, cost: ArcValues, error: Any) -> ArcValues:
        """`H cost`."""
        same = jnp.zeros(len(moves.graph.pair_member), cost.dtype)
        return self.change(moves, Costs(moves.joined(moves.along(cost[:, 0]))), same, error)

    def solve(
        self, moves: Moves, right_side: ArcValues, error: float, products: int
    ) -> tuple[ArcValues, PlanValues]:
        """`(I - H D)⁻¹ right_side`, and the relative error that is left."""
        size = squared_norm(right_side, self.slope)

        def product(change: ArcValues) -> ArcValues:
            # Later directions are shorter, and need fewer digits (Simoncini and Szyld, 2003).
            shrunk = jnp.sqrt(squared_norm(change, self.slope) / size)[0]
            allowed = jnp.fmax(error, jnp.minimum(error / shrunk, _ROUGHEST))
            return self.slope * (change - self.response(moves, self.slope * change, allowed))

        change, rest, left = conjugate_gradients(
            product, self.slope * right_side, 1 / self.slope, error, products
        )
        # That error hardly counts flat arcs, but their flows can simply follow the others' times.
        return change + jnp.where(self.slope * self.flow < 1, rest / self.slope, 0), left


def _costs(moves: Moves, supply: LogitSupply, time: ArcValues, scale: Array) -> Costs:
    """The penalty is that of empty roads. If it fell as they filled, equilibria could be many."""
    is_open = jnp.isfinite(moves.along(supply.free_times()[:, 0]))

    def in_scales(time: ArcValues) -> StretchValues:
        cost = jnp.where(is_open, moves.along(time[:, 0]), 0) / scale
        return moves.joined(
            jnp.where(is_open, cost + jnp.log(moves.lanes.astype(cost.dtype)), jnp.inf)
        )

    empty = supply.arc_times()(jnp.zeros_like(time))
    return Costs(in_scales(time), moves.loops.force(moves.graph, in_scales(empty)))


@jax.custom_jvp
def _settled(moves: Moves, supply: LogitSupply, demand: PairValues, flow: ArcValues) -> ArcValues:
    """Flows that are at equilibrium, with a derivative in which drivers keep them so."""
    return flow


@_settled.defjvp
def _settled_jvp(primals: Any, tangents: Any) -> tuple[ArcValues, ArcValues]:
    moves, supply, demand, _ = primals
    flow = _settled(*primals)  # through the rule again, so that higher derivatives hold too
    point = _Point.at(moves, supply, demand, flow, supply.logit_scale)
    eps = float(jnp.finfo(flow.dtype).eps)
    tolerance = eps**0.5

    def costs(supply: LogitSupply) -> Costs:
        return _costs(moves, supply, supply.arc_times()(flow), supply.logit_scale)

    def response(cost: ArcValues) -> ArcValues:
        return point.response(moves, cost, tolerance)

    def solve(_: Any, right_side: ArcValues) -> ArcValues:
        change, error = point.solve(moves, right_side, tolerance, _PRODUCTS_PER_ARC * len(flow))
        return jnp.where(error <= eps**0.3, change, jnp.nan)  # NaN is better than a wrong value

    def solve_transposed(_: Any, right_side: ArcValues) -> ArcValues:
        """`(I - D H)⁻¹` is `I + D (I - H D)⁻¹ H`."""
        return right_side + point.slope * solve(None, response(right_side))

    cost_change = jax.jvp(costs, (supply,), (tangents[1],))[1]
    loaded = point.change(moves, cost_change, tangents[2][:, 0], tolerance)
    return flow, lax.custom_linear_solve(
        lambda change: change - response(point.slope * change), loaded, solve, solve_transposed
    )
