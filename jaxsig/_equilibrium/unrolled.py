"""A fixed number of Frank-Wolfe iterations that reverse mode can pass through."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxsig._equilibrium import frank_wolfe
from jaxsig._equilibrium.batching import widen
from jaxsig._equilibrium.graph import Graph
from jaxsig._equilibrium.line_search import Line, best_step
from jaxsig._equilibrium.supply import ArcTimes, ArcValues, PairValues, PlanValues, Supply

_FOUND = "found by a search"  # kept, so that the backward pass repeats no search


def unrolled_flow(
    graph: Graph, supply: Supply, demand: PairValues, *, iterations: int, memory: int
) -> tuple[ArcValues, PlanValues]:
    """The flows after some iterations from empty roads, differentiable in `supply`, and their gap.

    The flows that an iteration aims at count as constants. All-or-nothing flows are, almost
    everywhere; the conjugate forms' mixtures are not, but their weights' derivatives are unbounded.
    """
    times, fixed_times = supply.arc_times(), lax.stop_gradient(supply).arc_times()

    def survey(flow: ArcValues) -> frank_wolfe.Survey:
        return frank_wolfe.survey(graph, fixed_times, demand, lax.stop_gradient(flow))

    def advance(iterate: frank_wolfe.Iterate, _: None) -> tuple[frank_wolfe.Iterate, None]:
        fixed = lax.stop_gradient(iterate)
        line, aim = frank_wolfe.aim_line(fixed, survey(fixed.flow), memory)
        root = best_step(fixed_times, line, float(jnp.finfo(aim.dtype).eps) ** 0.5)
        root = jnp.where(_is_rounding(line), 0, root)
        aim, root = checkpoint_name(aim, _FOUND), checkpoint_name(root, _FOUND)
        time, direction = times(iterate.flow), aim - iterate.flow
        line = Line(iterate.flow, time, direction, (time * direction).sum(axis=0))
        return frank_wolfe.moved_along(iterate, line, aim, _with_slope(times, line, root)), None

    empty = widen(jnp.zeros((len(graph.tail), 1), demand.dtype), supply)
    policy = jax.checkpoint_policies.save_only_these_names(_FOUND)
    body = jax.checkpoint(advance, policy=policy, prevent_cse=False)
    flow = lax.scan(body, frank_wolfe.begin(survey(empty).loading), length=iterations)[0].flow
    return flow, survey(flow).gap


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
