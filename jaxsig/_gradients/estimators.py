"""Five ways to find how the objective changes with each split, behind one interface."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.solvers.chunks import compiled
from jaxsig._assignment.solvers.devices import runs_on_cpu
from jaxsig._assignment.solvers.frank_wolfe import unrolled_flow
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._assignment.solvers.solver import Solution
from jaxsig._errors import InputError, check_number, choose
from jaxsig._gradients.criterion import Criterion
from jaxsig._gradients.objective import Evaluation, Objective, Variables
from jaxsig._model.plan import Plan
from jaxsig._model.progression import with_progression
from jaxsig._model.supply import ArcSupply

UNROLLED_ITERATIONS = 500

_BLOCK, _ACCELERATOR_BLOCK = 128, 4096  # plans whose equilibria are held at once
_LONGEST_STEP = 0.25  # two steps then fit on one side of any split
_STEP_SHARE, _SMALL_SPLIT = 0.1, 0.01  # a cost bends on the scale of the split itself


class Estimate(NamedTuple):
    """A gradient, NaN where an equilibrium failed, and the further equilibria behind it."""

    gradient: Variables
    gap: float  # the worst
    equilibria: int = 0
    missed: int = 0


# At one plan, with the step of the differences (None suits it to the gap) and the length of
# `unrolled`.
Estimator = Callable[[Objective, Evaluation, float | None, int], Estimate]


def check_settings(step: float | None, iterations: int, step_name: str = "step") -> None:
    if step is not None:
        check_number(step_name, step, below=_LONGEST_STEP)
    check_number("iterations", iterations, whole=True)


def implicit(objective: Objective, at: Evaluation, step: float | None, _: int) -> Estimate:
    """The exact gradient, from the equilibrium condition."""
    return Estimate(objective.gradient(at)[0], float(at.gap[0]))


def forward(objective: Objective, at: Evaluation, step: float | None, _: int) -> Estimate:
    """One more equilibrium a phase. A split that would pass 1 is lowered instead."""
    splits = at.splits[0]
    steps = _steps(splits, step, objective.gap ** (1 / 2))
    found = _secants(objective, at, np.where(splits + steps > 1, -steps, steps)[None])[1]
    return found._replace(gradient=found.gradient[0])


def central(objective: Objective, at: Evaluation, step: float | None, _: int) -> Estimate:
    """Two more equilibria a phase. Near 0 or 1 both are on one side, still to second order."""
    splits = at.splits[0]
    steps = _steps(splits, step, 0.3 * objective.gap ** (1 / 3))
    first = np.where(splits + steps > 1, -steps, steps)
    is_near_end = (first < 0) | (splits < 2 * steps)
    offsets = np.stack([first, np.where(is_near_end, 2 * first, -first)])
    (a, b), found = _secants(objective, at, offsets)
    return found._replace(gradient=(b * found.gradient[0] - a * found.gradient[1]) / (b - a))


def unrolled(objective: Objective, at: Evaluation, step: float | None, iterations: int) -> Estimate:
    """Reverse mode through Frank-Wolfe from empty roads. Platoons keep their present flows."""
    problem, solved = objective.problem, at._equilibria
    if objective._is_logit:
        raise InputError("'unrolled' runs Frank-Wolfe, which cannot find a logit equilibrium")
    gradient, gap = _through_frank_wolfe(
        objective._criterion,
        roads_of(problem).graph,
        solved._supply(problem, on_host=True),
        objective._demands.T,
        solved._arc_flow.T,
        iterations=iterations,
        memory=objective._frank_wolfe_memory,
    )
    return Estimate(objective._in_variables(at, gradient)[0], float(np.max(np.asarray(gap))))


def fixed_flow(objective: Objective, at: Evaluation, step: float | None, _: int) -> Estimate:
    """As if nobody re-routed: for the total time, minus the pressure."""
    gradient = objective._with_flows_fixed(at._equilibria).by_plan
    return Estimate(objective._in_variables(at, gradient)[0], float(at.gap[0]))


ESTIMATORS: dict[str, Estimator] = {
    estimator.__name__: estimator
    for estimator in (implicit, forward, central, unrolled, fixed_flow)
}


def estimate_gradient(
    objective: Objective,
    at: Evaluation,
    estimator: str = "forward",
    *,
    step: float | None = None,
    iterations: int = UNROLLED_ITERATIONS,
) -> Estimate:
    """The gradient at an evaluation of one plan, by an estimator of `jaxsig.gradient`."""
    check_settings(step, iterations)
    return choose("estimator", estimator, ESTIMATORS)(objective, at, step, iterations)


def _steps(splits: Variables, given: float | None, suited: float) -> Variables:
    """A suited step balances the error of truncation against the noise that the gap leaves."""
    if given is not None:
        return np.full(len(splits), given)
    return np.minimum(suited, _STEP_SHARE * np.clip(splits, _SMALL_SPLIT, 1))


def _secants(
    objective: Objective, at: Evaluation, offsets: Float[np.ndarray, "sides phases"]
) -> tuple[np.ndarray, Estimate]:
    """Move one split at a time: the offsets as rounded, and the slopes over them."""
    splits, gap = at.splits[0].astype(objective.problem.dtype), at.gap[0]
    moved = (splits + offsets).astype(splits.dtype)
    if (moved == splits).any():
        raise InputError(f"a step of {abs(offsets).min():g} is lost to rounding in {splits.dtype}")
    values = np.empty(moved.size)
    most = _BLOCK if runs_on_cpu() else _ACCELERATOR_BLOCK
    for block in np.array_split(np.arange(moved.size), -(-moved.size // most)):
        plans = np.tile(splits, (len(block), 1))
        plans[np.arange(len(block)), block % len(splits)] = moved.flat[block]
        solved = objective(plans, at)
        values[block], gap = solved.value, np.maximum(gap, solved.gap.max())
    is_missed, offsets = np.isinf(values), moved.astype(float) - splits
    rise = np.where(is_missed, np.nan, values).reshape(moved.shape) - at.value[0]
    return offsets, Estimate(rise / offsets, float(gap), moved.size, int(is_missed.sum()))


@partial(compiled, static_argnames=("iterations", "memory"))
def _through_frank_wolfe(
    criterion: Criterion,
    graph: Graph,
    supply: ArcSupply,
    demand: Array,
    known_flow: Array,
    *,
    iterations: int,
    memory: int,
) -> tuple[tuple[Array, ...], Array]:
    def value(plan: Plan) -> tuple[Array, Array]:
        changed = with_progression(supply.under(plan), demand, known_flow)
        flow, gap = unrolled_flow(graph, changed, demand, iterations=iterations, memory=memory)
        solved: Solution[None] = Solution(flow, gap, jnp.full(gap.shape, iterations, jnp.int32))
        return criterion(changed, demand, solved).sum(), gap

    gradient, gap = jax.grad(value, has_aux=True)(supply.plan)
    return tuple(part.T for part in gradient), gap
