"""Equilibria to a stated gap, with whatever routes that takes."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsig._assignment.arguments import (
    check_start,
    checked_gap,
    checked_iterations,
    checked_splits,
    is_traced,
    roads_of,
)
from jaxsig._assignment.result import Equilibrium, Measures, Shared, as_start, assemble, measure
from jaxsig._equilibrium.chunks import MEMORY_BUDGET, compiled
from jaxsig._equilibrium.route_generation import Goal
from jaxsig._equilibrium.solvers import chunks_for, solve_by_frank_wolfe, solve_by_newton
from jaxsig._errors import ConvergenceError, InputError, some_of
from jaxsig._model.arc_supply import arc_supply
from jaxsig._model.problem import Problem


def assign(
    problem: Problem,
    splits: ArrayLike | None = None,
    *,
    gap: float | None = None,
    start: Equilibrium | None = None,
    solver: str = "newton",
    max_iterations: int | None = None,
    strict: bool = True,
    memory: int = MEMORY_BUDGET,
) -> Equilibrium:
    """Find the user equilibrium under a plan, or under each of a batch.

    Args:
        splits: [phases] or [batch, phases]; by default the problem's current plan.
        gap: The relative gap to reach: by default 1e-8, or 1e-5 in float32.
        start: An earlier equilibrium of the same network, or one for each plan, to start from.
        solver: "newton", or Frank-Wolfe: "fw", "cfw" (conjugate) or "bfw" (bi-conjugate).
        max_iterations: Rounds of Newton, from 1 and by default 200, or Frank-Wolfe iterations,
            by default 10,000.
        strict: Whether a missed gap is an error. If not, `converged` says which plans met it.
        memory: Bytes to work in, besides the results. A batch runs in chunks that fit.

    Raises:
        ConvergenceError: If a plan misses the gap. It carries what was reached.
    """
    if is_traced((problem, splits, start)):
        raise InputError("assign cannot run under jit, vmap or grad; use jaxsig.equilibrium there")
    roads_of(problem)
    splits, target = checked_splits(problem, splits), checked_gap(problem, gap)
    if start is not None:
        check_start(problem, start, np.shape(splits)[:-1])
    if not memory > 0:
        raise InputError(f"memory must be a positive number of bytes, not {memory}")
    effort = Effort(target, solver, checked_iterations(solver, max_iterations), int(memory))
    result = on_device(solve(problem, splits, start, effort))
    if strict:
        require_convergence(result)
    return result


@dataclasses.dataclass(frozen=True)
class Effort:
    """How equilibria are to be solved."""

    gap: float
    solver: str = "newton"
    max_iterations: int | None = None
    memory: int = MEMORY_BUDGET
    deadline: float = np.inf  # on `time.perf_counter`; Newton leaves later plans unconverged
    roomy: bool = False  # fewer compilations and slower steps, where many routes are to come


def solve(problem: Problem, splits: Any, start: Equilibrium | None, effort: Effort) -> Equilibrium:
    """`assign` for arguments that are known to be good. The result holds NumPy arrays."""
    graph, graph_id = roads_of(problem)
    splits = np.asarray(splits, problem.dtype)
    supply, demand = arc_supply(problem, splits, on_host=True), np.asarray(problem.demand)
    chunks = chunks_for(graph, supply, effort.memory)
    iterations = checked_iterations(effort.solver, effort.max_iterations)
    goal = Goal(
        graph, supply, demand, effort.gap, iterations, chunks, effort.deadline, effort.roomy
    )
    warm = None if start is None else as_start(jax.tree.map(np.asarray, start))
    if effort.solver == "newton":
        solved = solve_by_newton(goal, warm)
    else:
        # Arc flows are a feasible start only for the demand that made them.
        fits = start is not None and np.array_equal(start._shared.demand, demand)
        solved = solve_by_frank_wolfe(goal, warm.flow if warm and fits else None, effort.solver)
    measures = chunks.run(_measure, (supply, solved.flow))
    shared: Any = Shared(problem.demand, np.asarray(effort.gap, demand.dtype), solved.routes)  # type: ignore[arg-type]
    return assemble(splits, solved, measures, shared, graph_id)


def on_device(equilibrium: Equilibrium) -> Equilibrium:
    """Make the public fields JAX arrays. The rest is next needed on the host."""
    names = (f.name for f in dataclasses.fields(equilibrium) if not f.name.startswith("_"))
    public = jax.device_put({name: getattr(equilibrium, name) for name in names})
    return dataclasses.replace(equilibrium, **public)


def require_convergence(equilibrium: Equilibrium) -> None:
    """Raise if any plan missed its gap."""
    missed = np.flatnonzero(~np.asarray(equilibrium.converged))
    if not missed.size:
        return
    gap = np.atleast_1d(equilibrium.gap)[missed].max()
    which = f"plan {some_of(missed.tolist())}" if equilibrium.gap.ndim else "the equilibrium"
    reached = f"reached a gap of {gap:.2e}" if np.isfinite(gap) else "has times that are not finite"
    raise ConvergenceError(
        f"{which} {reached}, where a gap of {equilibrium._shared.target_gap:.2e} was asked for. "
        "Allow a larger gap or more iterations, or pass strict=False and read `converged`.",
        equilibrium,
    )


@compiled
def _measure(plans: Any) -> Measures:
    return measure(*plans)
