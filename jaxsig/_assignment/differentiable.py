"""Equilibrium as a pure function, for jit, vmap, grad and jvp."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
    checked_splits,
    is_traced,
    roads_of,
)
from jaxsig._assignment.result import Equilibrium, Measures, Shared, as_start, assemble, measure
from jaxsig._equilibrium import frank_wolfe
from jaxsig._equilibrium.choices import Choices
from jaxsig._equilibrium.chunks import MEMORY_BUDGET, compiled
from jaxsig._equilibrium.derivative import equilibrium_flow
from jaxsig._equilibrium.graph import Graph
from jaxsig._equilibrium.route_set import RouteSet
from jaxsig._equilibrium.solvers import (
    Limits,
    Solved,
    chunks_for,
    frank_wolfe_on_arcs,
    newton_on_routes,
)
from jaxsig._errors import InputError
from jaxsig._model.arc_supply import ArcSupply, arc_supply
from jaxsig._model.costs import HOUR
from jaxsig._model.pressures import stiffness
from jaxsig._model.problem import Problem


def equilibrium(
    problem: Problem,
    splits: ArrayLike | None = None,
    *,
    start: Equilibrium | None = None,
    gap: float | None = None,
    solver: str = "newton",
    max_iterations: int | None = None,
) -> Equilibrium:
    """The user equilibrium as a pure function of the splits and of every array of the problem.

    Newton works on the routes of `start`. If `converged` is false they were not enough: get a new
    start from `assign`. Derivatives come from the equilibrium condition, in both modes; where a
    route is just entering or leaving use they are those of one side. A pair without demand adds
    nothing to the gap, so the derivative in its demand is that of its best route in `start`.

    Args:
        splits: [phases] or [batch, phases]; by default the problem's current plan.
        start: An equilibrium from `assign`. Frank-Wolfe can do without one.
        gap: The relative gap to reach; by default the one that `start` was asked for.
        solver: "newton", or "fw", "cfw" or "bfw", which need no routes and have no derivatives.
        max_iterations: By default 200 Newton steps, or 10,000 Frank-Wolfe iterations.
    """
    graph, graph_id = roads_of(problem)
    plans = checked_splits(problem, splits)
    iterations = checked_iterations(solver, max_iterations)
    if start is not None:
        check_start(problem, start, plans.shape[:-1])
    if solver == "newton" and (start is None or start._shared.routes is None):
        raise InputError("Newton needs routes: pass start=jaxsig.assign(problem)")
    if gap is None and start is not None:
        target: Any = start._shared.target_gap
    else:
        target = gap if is_traced(gap) else checked_gap(problem, gap)
    target = lax.stop_gradient(jnp.asarray(target, problem.dtype))
    limits = Limits(target[None], jnp.full(1, iterations, jnp.int32))

    supply, demand = arc_supply(problem, plans), problem.demand[:, None]
    solved, measures = _solve(graph, supply, demand, start, limits, solver=solver)
    routes = start._shared.routes if start is not None and solver == "newton" else None
    shared = Shared(problem.demand, target, routes)
    return assemble(jnp.asarray(plans), solved, measures, shared, graph_id)


class Slopes(NamedTuple):
    """How `total_time` changes with the splits."""

    gradient: Float[Any, "*batch phases"]  # exact
    stiffness: Float[Any, "*batch phases"]  # the second derivative, roughly and with flows fixed


def slopes_at(problem: Problem, solved: Equilibrium, memory: int = MEMORY_BUDGET) -> Slopes:
    """The slopes at equilibria that Newton has already found."""
    start = as_start(jax.tree.map(np.asarray, solved))
    assert start.routes is not None
    assert start.shares is not None
    assert start.shares.shape[1] == solved.gap.size
    supply = arc_supply(problem, solved.splits, on_host=True)
    trips = RouteSet.unpack(start.routes).trips(np.asarray(problem.demand))
    chunks = chunks_for(roads_of(problem).graph, supply, memory)
    slopes = chunks.run(partial(_slopes, start.routes.choices), (supply, trips, start.shares))
    return Slopes(*(values.T.reshape(solved.splits.shape) for values in slopes))


@partial(jax.jit, static_argnames="solver")
def _solve(
    graph: Graph,
    supply: ArcSupply,
    demand: Float[Array, "pairs 1"],
    start: Equilibrium | None,
    limits: Limits,
    *,
    solver: str,
) -> tuple[Solved, Measures]:
    warm = None if start is None else as_start(lax.stop_gradient(start))
    if warm is not None and solver == "newton":
        solved = newton_on_routes(graph, supply, demand, warm, limits)
    else:
        flow = jnp.full((len(graph.tail), 1), jnp.nan, demand.dtype)
        if start is not None and warm is not None:
            # Arc flows are a feasible start only for the demand that made them.
            flow = jnp.where((start._shared.demand == demand[:, 0]).all(), warm.flow, flow)
        solved = frank_wolfe_on_arcs(graph, frank_wolfe.Task(supply, demand, flow, *limits), solver)
    return solved._replace(routes=None), measure(supply, solved.flow)


@compiled
def _slopes(choices: Choices, plans: Any) -> Slopes:
    supply, trips, shares = plans

    def total_time(splits: Array) -> tuple[Array, Array]:
        changed = replace(supply, splits=splits)
        flow = equilibrium_flow(choices, changed, trips, shares)
        return measure(changed, flow).total_time.sum(), flow

    gradient, flow = jax.grad(total_time, has_aux=True)(supply.splits)
    hours = supply.seconds_per_unit / HOUR
    return Slopes(gradient, hours * stiffness(supply, flow[: supply.groups]))
