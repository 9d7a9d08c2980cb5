"""Equilibrium as a pure function, for jit, vmap, grad and jvp."""

import warnings
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxsig._assignment.arguments import (
    check_start,
    checked_gap,
    checked_iterations,
    checked_plan,
    is_traced,
    roads_of,
    with_offsets_in_force,
)
from jaxsig._assignment.choosing import Purpose, choose_solver
from jaxsig._assignment.result import Equilibrium, Measures, Shared, as_start, assemble, measure
from jaxsig._assignment.solvers.batching import for_any_plan, widen
from jaxsig._assignment.solvers.chunks import compiled, one_thread_each
from jaxsig._assignment.solvers.kernels import bounded_jit
from jaxsig._assignment.solvers.pool import Pool
from jaxsig._assignment.solvers.route_generation import NewtonOnRoutes
from jaxsig._assignment.solvers.route_set import PackedRoutes
from jaxsig._assignment.solvers.sharding import under_any_mesh
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._assignment.solvers.simplicial import SimplicialDecomposition
from jaxsig._assignment.solvers.solver import Solution, Solver, Task, starting_at
from jaxsig._assignment.solvers.supply import ArcValues, PairValues
from jaxsig._errors import InputError
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem
from jaxsig._model.progression import with_progression
from jaxsig._model.supply import ArcSupply, arc_supply


def equilibrium(
    problem: Problem,
    splits: Plan | ArrayLike | None = None,
    *,
    cycles: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    start: Equilibrium | None = None,
    gap: float | None = None,
    solver: str = "newton",
    max_iterations: int | None = None,
    pool_size: int | None = None,
) -> Equilibrium:
    """The equilibrium as a pure function of the plan and of every array of the problem.

    It finds its own routes, under `jit`, `vmap` and `lax.scan` too. There a missed gap shows only
    in `converged`; elsewhere it is also a `RuntimeWarning`. Derivatives come from the equilibrium
    condition, in both modes; where a route is just entering or leaving use they are of one side.

    Args:
        splits: A `Plan`, or splits at the current cycles and offsets: [phases] or [batch, phases].
            By default the current plan. One that is infeasible by more than 1% of a cycle gets a
            warning, unless it is traced.
        cycles, offsets: [junctions] or [batch, junctions] Seconds, in place of the plan's own.
            `offsets=` turns progression on. Uncoordinated junctions stay uncoordinated; if none
            is coordinated, all are taken to be.
        start: An earlier equilibrium to start from. The result has the shapes of a start from
            Newton, so it can be the carry of a scan, if both have progression or neither.
        gap: The relative gap to reach; by default the one that `start` was asked for, or else
            1e-8, or 1e-5 in float32.
        solver: "newton", or "fw", "cfw" or "bfw", which have no derivatives.
        max_iterations: By default 3,000 Newton steps, or 10,000 Frank-Wolfe iterations.
        pool_size: How many shortest-path loadings Newton can hold, beyond one for each origin.
            By default that of `start`, or one that suits the network. A network that is too large
            for that default needs this argument, or else a start from `assign`, whose routes it
            then keeps to. Logit uses no pool.
    """
    graph, graph_id = roads_of(problem)
    plan = jax.tree.map(jnp.asarray, checked_plan(problem, splits, cycles, offsets))
    problem = with_offsets_in_force(problem, offsets)
    iterations = checked_iterations(solver, max_iterations, in_steps=True)
    is_size = isinstance(pool_size, int | np.integer) and not isinstance(pool_size, bool)
    if solver == "newton" and pool_size is not None and not (is_size and pool_size >= 1):
        raise InputError(f"pool_size must be a whole number from 1, not {pool_size!r}")
    first = demand = None
    if start is not None:
        check_start(problem, start, plan.splits.shape[:-1])
        first, demand = as_start(start), start._shared.demand
    if gap is None and start is not None:
        target: Any = start._shared.target_gap
    else:
        target = gap if is_traced(gap) else checked_gap(problem, gap)
    target = lax.stop_gradient(jnp.asarray(target, problem.dtype))

    supply = arc_supply(problem, plan)
    chosen = choose_solver(graph, supply, "jit", solver, start=first, pool_size=pool_size)
    task = Task(supply, problem.demand[:, None], target[None], jnp.full(1, iterations, jnp.int32))
    solution, measures = _solve(chosen, graph, task, first, demand)
    routes = first.routes if first is not None and solution.state is not None else None
    shared = Shared.of(plan, problem.demand, target, routes)
    result = assemble(plan.splits, solution, measures, shared, supply, graph_id)
    has_missed = for_any_plan(~result.converged)
    if not is_traced(has_missed) and has_missed:
        warnings.warn(_missed_gap_warning(chosen), RuntimeWarning, stacklevel=2)
    return result


def rerouting_gradient(
    problem: Problem, solved: Equilibrium, cotangent: ArcValues
) -> tuple[np.ndarray, ...]:
    """The gradient of `cotangent · arc flow` in each part of the plan, with the batch last.

    The equilibria are on the host. Each plan must have kept its own solver state.
    """
    graph, solution = roads_of(problem).graph, as_start(solved)
    supply, demand = solved._supply(problem, on_host=True), np.atleast_2d(solved._shared.demand).T
    purpose: Purpose = "jit" if solution.routes is None else "routes"
    solver = choose_solver(graph, supply, purpose, start=solution)
    chunks = solver.chunks_for(graph, supply)
    is_dense = getattr(solver, "inner", solver).is_dense
    kernel = partial(_pull_back_dense if is_dense else _pull_back, solver, graph, solution.routes)
    with one_thread_each() if is_dense else nullcontext():
        return chunks.run(kernel, cotangent, supply, demand, solution._replace(routes=None))


def _missed_gap_warning(solver: Solver[Any]) -> str:
    remedy, solver = "Allow a larger gap or more iterations", getattr(solver, "inner", solver)
    if isinstance(columns := getattr(solver, "fallback", solver), SimplicialDecomposition):
        remedy += f", or pass a pool_size above {columns.pool_size}"
    elif isinstance(solver, NewtonOnRoutes):
        remedy += ", or get the routes of this plan by start=jaxsig.assign(problem, splits)"
    return f"an equilibrium missed its gap; see its `converged` and `gap`. {remedy}."


@partial(bounded_jit, static_argnums=0)
def _solve(
    solver: Solver[Any],
    graph: Graph,
    task: Task,
    start: Solution[Any] | None,
    start_demand: Float[Array, " pairs"] | None,
) -> tuple[Solution[Any], Measures]:
    shared = (graph, start and start.routes, start_demand)
    plans = (task, start and start._replace(routes=None))
    return under_any_mesh(partial(_solve_plans, solver), shared, plans)


def _solve_plans(solver: Solver[Any], shared: Any, plans: Any) -> tuple[Solution[Any], Measures]:
    (graph, routes, start_demand), (task, start) = shared, plans
    if start is None:
        start, fits = starting_at(jnp.zeros((len(graph.tail), 1), task.demand.dtype)), False
    else:
        start = lax.stop_gradient(start._replace(routes=routes))
        fits = (start_demand == task.demand[:, 0]).all()
    solution = solver.solve(graph, task, solver.resume(graph, start, fits))
    if start.routes is not None and isinstance(solution.state, Pool):  # keep the start's shapes
        assert start.state is not None
        solution = solution._replace(state=widen(start.state, solution.flow))
    supply = with_progression(task.supply, task.demand, solution.flow)
    return solution._replace(routes=None), measure(supply, solution.flow)


def _plan_gradient(
    solver: Solver[Any],
    graph: Graph,
    routes: PackedRoutes | None,
    cotangent: ArcValues,
    supply: ArcSupply,
    demand: PairValues,
    solution: Solution[Any],
) -> tuple[Array, ...]:
    solution = solution._replace(routes=routes)

    def weighted_flow(plan: Plan) -> Array:
        return (cotangent * solver.implicit_flow(graph, supply.under(plan), demand, solution)).sum()

    return tuple(part.T for part in jax.grad(weighted_flow)(supply.plan))


_pull_back = compiled(_plan_gradient, static_argnums=0)
_pull_back_dense = compiled(_plan_gradient, quickly=True, static_argnums=0)
