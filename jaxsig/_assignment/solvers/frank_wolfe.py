"""Frank-Wolfe on arc flows: plain, conjugate and bi-conjugate (Mitradjieva and Lindberg, 2013)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxsig._assignment.solvers.batching import widen
from jaxsig._assignment.solvers.shortest_paths import Graph, all_or_nothing, shortest_paths
from jaxsig._assignment.solvers.supply import (
    ArcTimes,
    ArcValues,
    Line,
    PairValues,
    PlanCounts,
    PlanValues,
    Supply,
    best_step,
    relative_gap,
    share_of,
    times_and_slopes,
)

MEMORY = {"fw": 0, "cfw": 1, "bfw": 2}  # earlier directions that a new one is conjugate to

_LEAST_NEW = 0.01  # weight of the newest loading, without which the conjugate form can jam

_FOUND = "found by a search"  # kept, so that the backward pass repeats no search


class Iterate(NamedTuple):
    """Arc flows, and what the next direction needs to know of the last two."""

    flow: ArcValues
    last_aim: ArcValues
    earlier_aim: ArcValues
    last_step: PlanValues
    history: PlanCounts  # how many of the aims count


class Survey(NamedTuple):
    """What the roads are like at some flows."""

    time: ArcValues
    slope: ArcValues
    loading: ArcValues  # all or nothing
    gap: PlanValues


def solve(graph: Graph, plans: Any, *, memory: int) -> tuple[ArcValues, PlanValues, PlanCounts]:
    """Iterate until each plan meets its gap or runs out of iterations; give flows, gaps and counts.

    `plans` has the supply, the demand, the flows to start from (NaN for empty roads), the gaps to
    reach and the most iterations.
    """
    supply, demand, flow, target_gap, max_iterations = plans
    times = supply.arc_times()

    def advance(state: Any) -> Any:
        iterate, (_, _, iterations), _ = state
        is_empty = jnp.isnan(iterate.flow).all(axis=0) & (iterations == 0)
        iterate = iterate._replace(flow=jnp.where(is_empty, 0, iterate.flow))
        seen = survey(graph, times, demand, iterate.flow)
        is_open = ~is_empty & (seen.gap > target_gap) & (iterations < max_iterations)
        moved = step(times, iterate, seen, memory)
        moved = moved._replace(
            flow=jnp.where(is_open, moved.flow, jnp.where(is_empty, seen.loading, iterate.flow)),
            history=jnp.where(is_open, moved.history, 0),
        )
        return moved, (iterate.flow, seen.gap, iterations + is_open), (is_open | is_empty).any()

    first = begin(widen(flow, plans))
    start = (first, (first.flow, first.last_step, first.history), jnp.array(True))
    return lax.while_loop(lambda state: state[2], advance, start)[1]


def begin(flow: ArcValues) -> Iterate:
    """An iterate with no past."""
    return Iterate(flow, flow, flow, jnp.zeros_like(flow[0]), jnp.zeros_like(flow[0], jnp.int32))


def survey(graph: Graph, times: ArcTimes, demand: PairValues, flow: ArcValues) -> Survey:
    """Find the shortest paths at these flows, and with them the true gap."""
    time, slope = times_and_slopes(times, flow)
    paths = shortest_paths(graph, lax.stop_gradient(time))
    loading = all_or_nothing(graph, paths, lax.stop_gradient(demand))
    return Survey(time, slope, loading, relative_gap(flow, time, demand, paths.pair_times(graph)))


def step(times: ArcTimes, iterate: Iterate, seen: Survey, memory: int) -> Iterate:
    """One iteration."""
    line, aim = aim_line(iterate, seen, memory)
    length = best_step(times, line, float(jnp.finfo(aim.dtype).eps) ** (1 / 3))
    return moved_along(iterate, line, aim, length)


def aim_line(iterate: Iterate, seen: Survey, memory: int) -> tuple[Line, ArcValues]:
    """The line to search, and the feasible flows at its end."""
    aim = seen.loading
    if memory >= 1:
        aim = jnp.where(iterate.history >= 1, _conjugate_aim(iterate, seen), aim)
    if memory >= 2:
        aim = jnp.where(iterate.history >= 2, _biconjugate_aim(iterate, seen), aim)
    direction = aim - iterate.flow
    return Line(iterate.flow, seen.time, direction, (seen.time * direction).sum(axis=0)), aim


def moved_along(iterate: Iterate, line: Line, aim: ArcValues, length: PlanValues) -> Iterate:
    """The iterate after a step. One that ends at either end of its line starts afresh."""
    history = jnp.where((length > 0) & (length < 1), iterate.history + 1, 0)
    return Iterate(line.flow_at(length), aim, iterate.last_aim, length, history)


def _conjugate_aim(iterate: Iterate, seen: Survey) -> ArcValues:
    bent = seen.slope * (iterate.last_aim - iterate.flow)
    weight = share_of(
        (bent * (seen.loading - iterate.flow)).sum(axis=0),
        (bent * (seen.loading - iterate.last_aim)).sum(axis=0),
    )
    weight = jnp.where(weight <= 1 - _LEAST_NEW, jnp.maximum(weight, 0), 0)
    return seen.loading + weight * (iterate.last_aim - seen.loading)


def _biconjugate_aim(iterate: Iterate, seen: Survey) -> ArcValues:
    flow, last, earlier, length, _ = iterate
    plain = seen.loading - flow

    def ratio(direction: ArcValues, other: ArcValues) -> PlanValues:
        bent = seen.slope * direction
        return share_of((bent * plain).sum(axis=0), (bent * other).sum(axis=0))

    mu = jnp.maximum(0, -ratio(length * last + (1 - length) * earlier - flow, earlier - last))
    nu = jnp.maximum(0, share_of(mu * length, 1 - length) - ratio(last - flow, last - flow))
    return (seen.loading + nu * last + mu * earlier) / (1 + mu + nu)


def unrolled_flow(
    graph: Graph, supply: Supply, demand: PairValues, *, iterations: int, memory: int
) -> tuple[ArcValues, PlanValues]:
    """The flows after some iterations from empty roads, differentiable in `supply`, and their gap.

    The flows that an iteration aims at count as constants. All-or-nothing flows are, almost
    everywhere; the conjugate forms' mixtures are not, but their weights' derivatives are unbounded.
    """
    times, fixed_times = supply.arc_times(), lax.stop_gradient(supply).arc_times()

    def seen_at(flow: ArcValues) -> Survey:
        return survey(graph, fixed_times, demand, lax.stop_gradient(flow))

    def advance(iterate: Iterate, _: None) -> tuple[Iterate, None]:
        fixed = lax.stop_gradient(iterate)
        line, aim = aim_line(fixed, seen_at(fixed.flow), memory)
        root = best_step(fixed_times, line, float(jnp.finfo(aim.dtype).eps) ** 0.5)
        root = jnp.where(_is_rounding(line), 0, root)
        aim, root = checkpoint_name(aim, _FOUND), checkpoint_name(root, _FOUND)
        time, direction = times(iterate.flow), aim - iterate.flow
        line = Line(iterate.flow, time, direction, (time * direction).sum(axis=0))
        return moved_along(iterate, line, aim, _with_slope(times, line, root)), None

    empty = widen(jnp.zeros((len(graph.tail), 1), demand.dtype), supply)
    policy = jax.checkpoint_policies.save_only_these_names(_FOUND)
    body = jax.checkpoint(advance, policy=policy, prevent_cse=False)
    flow = lax.scan(body, begin(seen_at(empty).loading), length=iterations)[0].flow
    return flow, seen_at(flow).gap


def _is_rounding(line: Line) -> PlanValues:
    """Along such a line, the derivative of a step would be one error over another."""
    rounding = jnp.finfo(line.flow.dtype).eps ** 0.5 * line.flow.max(axis=0)
    return abs(line.direction).max(axis=0) <= rounding


def _with_slope(times: ArcTimes, line: Line, root: PlanValues) -> PlanValues:
    """`root`, with the derivative of one Newton correction. A step at either end has none."""
    derivative, curvature = line.derivatives(times, root)
    curvature = lax.stop_gradient(curvature)
    is_root = (root > 0) & (root < 1) & (curvature > 0)
    change = jnp.where(is_root, derivative - lax.stop_gradient(derivative), 0)
    return root - change / jnp.where(is_root, curvature, 1)
