"""Damped, projected Newton steps on the flows of a fixed set of routes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxsig._assignment.solvers.batching import widen
from jaxsig._assignment.solvers.choices import Choices, OptionValues, SegmentValues, Shifts, Trips
from jaxsig._assignment.solvers.linear_algebra import conjugate_gradients, squared_norm
from jaxsig._assignment.solvers.supply import (
    ArcTimes,
    ArcValues,
    Line,
    PlanCounts,
    PlanValues,
    Supply,
    best_step,
    share_of,
    times_and_slopes,
)

FIRST_DAMPING = 0.1

_DAMPING_RANGE = (1e-6, 1e3)  # undamped, the Hessian is singular
_RESIDUAL = 0.05
_PRODUCTS = 40
_PASSES = 3
_STEP_TOLERANCE = 0.1
_LARGEST = 1e18  # whose square is still a float32


class Task(NamedTuple):
    """A batch of equilibria to find on the routes at hand."""

    supply: Supply
    trips: Trips
    shares: OptionValues  # of each choice's demand, to start from
    damping: PlanValues
    target_gap: PlanValues
    max_steps: PlanCounts


class Solution(NamedTuple):
    shares: OptionValues
    flow: ArcValues
    damping: PlanValues
    steps: PlanCounts


class _Point(NamedTuple):
    option_flow: OptionValues
    flow: ArcValues
    time: ArcValues
    slope: SegmentValues
    excess: OptionValues  # time over that of the choice's best option


def solve(choices: Choices, task: Task, *, is_rough: bool = False) -> Solution:
    """Step until each plan meets its gap on these routes, or runs out of steps.

    If it `is_rough`, the steps' directions are found in single precision, and all else as usual.
    """
    times = task.supply.arc_times()
    background, demand = choices.background(task.trips), choices.demand(task.trips)

    def advance(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        shares, _, damping, steps = state[0]
        point = _evaluate(choices, times, background, shares * demand)
        excess = (point.option_flow * point.excess).sum(axis=0)
        gap = share_of(excess, (point.flow * point.time).sum(axis=0))
        is_open = (gap > task.target_gap) & (steps < task.max_steps)

        def move() -> tuple[OptionValues, PlanValues]:
            flow, length = _step(choices, times, point, damping, is_open, is_rough)
            moved = jnp.where(is_open & (demand > 0), flow / choices.total(flow), shares)
            return moved, jnp.where(is_open, _adapted(damping, length), damping)

        def finish() -> tuple[OptionValues, PlanValues]:
            # The first trip of a pair without demand would take its best route.
            is_best = choices.rank[:, None] == choices.rank_of_least(point.excess)
            return jnp.where(demand > 0, shares, is_best), damping

        shares, damping = lax.cond(is_open.any(), move, finish)
        solution = Solution(shares, point.flow, damping, steps + is_open)
        return solution, is_open.any()

    flow, damping = widen(background, task), widen(task.damping, task)
    steps = jnp.zeros_like(damping, jnp.int32)
    start = Solution(widen(task.shares, task), flow, damping, steps)
    return lax.while_loop(lambda state: state[1], advance, (start, jnp.array(True)))[0]


def _evaluate(
    choices: Choices, times: ArcTimes, background: ArcValues, option_flow: OptionValues
) -> _Point:
    flow = background + choices.arc_flow(option_flow)
    time, slope = times_and_slopes(times, flow)
    option_time = choices.per_option(choices.per_segment(time))
    excess = option_time - choices.least(option_time)
    return _Point(option_flow, flow, time, choices.per_segment(slope), excess)


def _step(
    choices: Choices,
    times: ArcTimes,
    point: _Point,
    damping: PlanValues,
    is_open: Bool[Array, " batch"],
    is_rough: bool,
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
    minimum = _rough_minimum if is_rough else _bounded_minimum
    newton = minimum(shifts, point.slope, ridge, gradient, inverse, -flow, is_at_floor)

    def feasible(shift: OptionValues) -> OptionValues:
        loss, gain = jnp.clip(-shift, 0, flow), jnp.maximum(shift, 0)
        spare, wanted = base_flow + choices.total(loss), choices.total(gain)
        return gain * jnp.where(wanted > spare, spare / wanted, 1) - loss

    shift = feasible(newton)
    is_downhill = (gradient * shift).sum(axis=0) < 0
    shift = jnp.where(is_downhill, shift, feasible(-gradient * inverse))
    change = shifts.balanced(shift)
    line = Line(point.flow, point.time, choices.arc_flow(change), (gradient * shift).sum(axis=0))
    length = best_step(times, line, _STEP_TOLERANCE)
    return jnp.maximum(flow + length * change, 0), jnp.where(is_downhill, length, 0)


def _bounded_minimum(
    shifts: Shifts,
    slope: SegmentValues,
    ridge: OptionValues,
    gradient: OptionValues,
    inverse_diagonal: OptionValues,
    floor: OptionValues,
    is_at_floor: Bool[Array, "options batch"],
) -> OptionValues:
    """Roughly minimise a quadratic above a floor: solve, hold what fell through, and solve again.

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
        change, _ = conjugate_gradients(product, residual, inverse, _RESIDUAL, _PRODUCTS, reference)
        return shift + change, is_held, passes + 1

    def is_unsettled(state: Any) -> Array:
        shift, _, passes = state
        return (passes == 0) | ((passes < _PASSES) & (shift < floor).any())

    start = (jnp.zeros_like(gradient), is_at_floor, jnp.int32(0))
    return lax.while_loop(is_unsettled, solve_again, start)[0]


def _rough_minimum(shifts: Shifts, *quadratic: Array) -> OptionValues:
    """`_bounded_minimum` in float32, and in units of the steepest gradient so as to fit it."""
    slope, ridge, gradient, inverse, floor, is_at_floor = quadratic
    is_free = (inverse > 0) & ~is_at_floor  # or an empty, closed road would drown all others
    gradient, ridge = jnp.where(is_free, gradient, 0), jnp.where(is_free, ridge, 0)
    unit = abs(gradient).max(axis=0)
    unit = jnp.where(unit > 0, unit, 1)
    in_units = (slope / unit, ridge / unit, gradient / unit, inverse * unit, floor)
    slope, ridge, gradient, inverse, rough_floor = (
        jnp.minimum(x, _LARGEST).astype(jnp.float32) for x in in_units
    )
    shift = _bounded_minimum(shifts, slope, ridge, gradient, inverse, rough_floor, is_at_floor)
    return jnp.where(shift <= rough_floor, floor, shift)


def _adapted(damping: PlanValues, length: PlanValues) -> PlanValues:
    factor = jnp.where(length > 0.8, 1 / 3, jnp.where(length < 0.4, 4, 1))
    return jnp.clip(damping * factor, *_DAMPING_RANGE)
