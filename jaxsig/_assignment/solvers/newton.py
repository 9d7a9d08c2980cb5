"""Damped, projected Newton steps on the flows of a fixed set of routes."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxsig._assignment.solvers.batching import batched, widen
from jaxsig._assignment.solvers.choices import Choices, OptionValues, SegmentValues, Shifts
from jaxsig._assignment.solvers.linear_algebra import conjugate_gradients, squared_norm
from jaxsig._assignment.solvers.solver import Solution, Task
from jaxsig._assignment.solvers.supply import (
    ArcTimes,
    ArcValues,
    Line,
    PlanValues,
    adapted_damping,
    best_step,
    share_of,
    times_and_slopes,
)
from jaxsig._assignment.solvers.sweeps import swept

_LARGEST = 1e18  # whose square is still a float32

SharesAndDamping = tuple[OptionValues, PlanValues]  # shares are of each choice's demand


@dataclass(frozen=True)
class NewtonSteps:
    """The settings of the steps.

    Attributes:
        first_damping, least_damping, most_damping: Shares of the Hessian's diagonal that are added
            to it. Undamped, it is singular.
        residual: To which conjugate gradients solve, relative to the gradient.
        products: The most iterations of conjugate gradients.
        unsettled: The share of a chunk's plans for which they do not wait.
        passes: The most solves in one step, as routes reach zero flow.
        step_tolerance: Of the line search.
        single_precision: Whether directions are found in float32. All else keeps its precision.
        sweeps: If any, the direction is from so many sweeps of gradient projection instead.
    """

    first_damping: float = 0.1
    least_damping: float = 1e-6
    most_damping: float = 1e3
    residual: float = 0.05
    products: int = 40
    unsettled: float = 0.2
    passes: int = 3
    step_tolerance: float = 0.1
    single_precision: bool = False
    sweeps: int = 0


class _Point(NamedTuple):
    option_flow: OptionValues
    flow: ArcValues
    time: ArcValues
    slope: SegmentValues
    excess: OptionValues  # time over that of the choice's best option


def solve(
    settings: NewtonSteps, choices: Choices, task: Task, start: SharesAndDamping
) -> Solution[SharesAndDamping]:
    """Step until each plan meets its gap on these routes, or runs out of steps.

    The task's demand must be `Trips`. The gap that is returned knows of no other route.
    """
    return batched(partial(_solve, settings))(choices, task, start)


def _solve(
    settings: NewtonSteps, choices: Choices, task: Task, start: SharesAndDamping
) -> Solution[SharesAndDamping]:
    times, choices = task.supply.arc_times(), choices.skipping_padding()
    background, demand = choices.background(task.demand), choices.demand(task.demand)
    damping_range = settings.least_damping, settings.most_damping

    def advance(state: tuple[Any, Array]) -> tuple[Any, Array]:
        (shares, damping), steps = state[0].state, state[0].iterations
        point = _evaluate(choices, times, background, shares * demand)
        excess = (point.option_flow * point.excess).sum(axis=0)
        gap = share_of(excess, (point.flow * point.time).sum(axis=0))
        is_open = (gap > task.gap) & (steps < task.max_iterations)

        def move() -> SharesAndDamping:
            if settings.sweeps:
                flow, adapted = _swept_step(settings, choices, times, point), damping
            else:
                flow, length = _step(settings, choices, times, point, damping, is_open)
                adapted = adapted_damping(damping, length, *damping_range)
            moved = jnp.where(is_open & (demand > 0), flow / choices.total(flow), shares)
            return moved, jnp.where(is_open, adapted, damping)

        def finish() -> SharesAndDamping:
            # The first trip of a pair without demand would take its best route.
            is_best = choices.rank[:, None] == choices.rank_of_least(point.excess)
            return jnp.where(demand > 0, shares, is_best), damping

        moved = lax.cond(is_open.any(), move, finish)
        return Solution(point.flow, gap, steps + is_open, moved), is_open.any()

    flow, shares, damping = (widen(part, (task, start)) for part in (background, *start))
    first = Solution(flow, 0 * damping, jnp.zeros_like(damping, jnp.int32), (shares, damping))
    return lax.while_loop(lambda state: state[1], advance, (first, jnp.array(True)))[0]


def _evaluate(
    choices: Choices, times: ArcTimes, background: ArcValues, option_flow: OptionValues
) -> _Point:
    flow = background + choices.arc_flow(option_flow)
    time, slope = times_and_slopes(times, flow)
    option_time = choices.per_option(choices.per_segment(time))
    excess = option_time - choices.least(option_time)
    return _Point(option_flow, flow, time, choices.per_segment(slope), excess)


def _swept_step(
    settings: NewtonSteps, choices: Choices, times: ArcTimes, point: _Point
) -> OptionValues:
    """The option flows of a single plan, after a step towards the end of some sweeps."""
    flow = point.option_flow
    shifts = Shifts.around(choices, flow)
    end = swept(shifts, flow, choices.per_segment(point.time), point.slope, settings.sweeps)
    change = shifts.balanced(jnp.where(shifts.is_base, 0, end - flow))
    descent = (point.excess * change).sum(axis=0)
    line = Line(point.flow, point.time, choices.arc_flow(change), descent)
    return flow + best_step(times, line, settings.step_tolerance) * (end - flow)


def _step(
    settings: NewtonSteps,
    choices: Choices,
    times: ArcTimes,
    point: _Point,
    damping: PlanValues,
    is_open: Bool[Array, " batch"],
) -> tuple[OptionValues, PlanValues]:
    """The option flows after one step, and its length."""
    flow = point.option_flow
    shifts = Shifts.around(choices, flow)
    base_flow = shifts.of_base(flow)
    gradient = point.excess - shifts.of_base(point.excess)
    diagonal = shifts.diagonal(point.slope)
    can_move = is_open & ~shifts.is_base & (base_flow > 0)
    # On flat costs, stiffen a route so that it asks for no more flow than its base has.
    stiffness = jnp.maximum((1 + damping) * diagonal, abs(gradient) / base_flow)
    inverse = jnp.where(can_move & (stiffness > 0), 1 / stiffness, 0)
    ridge = jnp.where(can_move, stiffness - diagonal, 0)
    is_at_floor = can_move & (gradient > 0) & (flow * diagonal <= gradient)
    minimum = _single_precision_minimum if settings.single_precision else _bounded_minimum
    newton = minimum(settings, shifts, point.slope, ridge, gradient, inverse, -flow, is_at_floor)

    def feasible(shift: OptionValues) -> OptionValues:
        loss, gain = jnp.clip(-shift, 0, flow), jnp.maximum(shift, 0)
        spare, wanted = base_flow + choices.total(loss), choices.total(gain)
        return gain * jnp.where(wanted > spare, spare / wanted, 1) - loss

    shift = feasible(newton)
    is_downhill = (gradient * shift).sum(axis=0) < 0
    shift = jnp.where(is_downhill, shift, feasible(-gradient * inverse))
    change = shifts.balanced(shift)
    line = Line(point.flow, point.time, choices.arc_flow(change), (gradient * shift).sum(axis=0))
    length = best_step(times, line, settings.step_tolerance)
    return jnp.maximum(flow + length * change, 0), jnp.where(is_downhill, length, 0)


def _bounded_minimum(
    settings: NewtonSteps,
    shifts: Shifts,
    slope: SegmentValues,
    ridge: OptionValues,
    gradient: OptionValues,
    inverse_diagonal: OptionValues,
    floor: OptionValues,
    is_at_floor: Bool[Array, "options batch"],
) -> OptionValues:
    """Roughly minimise a quadratic above a floor: solve, fix at the floor what passed it, repeat.

    Clipping the first solution instead would undo its balance between overlapping routes, and take
    three times as many steps.
    """
    hessian = shifts.hessian(slope)
    reference = squared_norm(gradient, jnp.where(is_at_floor, 0, inverse_diagonal))

    def product(shift: OptionValues) -> OptionValues:
        return hessian(shift) + ridge * shift

    def solve_again(state: Any) -> Any:
        shift, is_held, passes = state
        is_held |= shift < floor
        shift = jnp.where(is_held, floor, shift)
        inverse = jnp.where(is_held, 0, inverse_diagonal)
        residual = -gradient - product(shift)
        change, *_ = conjugate_gradients(
            product,
            residual,
            inverse,
            settings.residual,
            settings.products,
            reference,
            settings.unsettled,
        )
        return shift + change, is_held, passes + 1

    def is_unsettled(state: Any) -> Array:
        shift, _, passes = state
        return (passes == 0) | ((passes < settings.passes) & (shift < floor).any())

    start = (jnp.zeros_like(gradient), is_at_floor, jnp.int32(0))
    return lax.while_loop(is_unsettled, solve_again, start)[0]


def _single_precision_minimum(
    settings: NewtonSteps, shifts: Shifts, *quadratic: Array
) -> OptionValues:
    """`_bounded_minimum` in float32, and in units of the steepest gradient so as to fit it."""
    slope, ridge, gradient, inverse, floor, is_at_floor = quadratic
    is_free = (inverse > 0) & ~is_at_floor  # or an empty, closed road would swamp all others
    gradient, ridge = jnp.where(is_free, gradient, 0), jnp.where(is_free, ridge, 0)
    unit = abs(gradient).max(axis=0)
    unit = jnp.where(unit > 0, unit, 1)
    in_units = (slope / unit, ridge / unit, gradient / unit, inverse * unit, floor)
    slope, ridge, gradient, inverse, single_floor = (
        jnp.minimum(x, _LARGEST).astype(jnp.float32) for x in in_units
    )
    shift = _bounded_minimum(
        settings, shifts, slope, ridge, gradient, inverse, single_floor, is_at_floor
    )
    return jnp.where(shift <= single_floor, floor, shift)
