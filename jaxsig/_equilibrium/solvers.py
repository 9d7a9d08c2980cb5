"""Both families of solver behind one interface, on the host and as pure functions."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsig._equilibrium import frank_wolfe, newton
from jaxsig._equilibrium.batching import batched, widen
from jaxsig._equilibrium.choices import OptionValues
from jaxsig._equilibrium.chunks import Chunks, batch_size, compiled, take
from jaxsig._equilibrium.derivative import equilibrium_flow
from jaxsig._equilibrium.graph import Graph
from jaxsig._equilibrium.route_generation import Goal, Rounds, first_routes
from jaxsig._equilibrium.route_set import PackedRoutes, RouteSet
from jaxsig._equilibrium.shortest_paths import shortest_paths
from jaxsig._equilibrium.supply import (
    ArcValues,
    PairValues,
    PlanCounts,
    PlanValues,
    Supply,
    relative_gap,
)
from jaxsig._errors import InputError

MAX_ITERATIONS = {"newton": 200, "fw": 10_000, "cfw": 10_000, "bfw": 10_000}

_PILOT_GAP = 1e-4
_BLOCK = 1024  # plans whose route shares are held at once


class Solved(NamedTuple):
    """Arc flows with their true gaps. Newton also gives its routes, and shares to resume from."""

    flow: ArcValues
    gap: PlanValues
    iterations: PlanCounts
    routes: PackedRoutes | None = None
    shares: OptionValues | None = None


def bytes_per_plan(graph: Graph, itemsize: int) -> int:
    """A generous estimate of the working memory that one plan takes."""
    clusters, members = graph.origins.shape
    arcs, pairs = len(graph.tail), len(graph.pair_member)
    paths = members * (clusters * (graph.vertices + len(graph.destinations)) + 2 * arcs)
    return itemsize * (paths + 16 * pairs + 40 * arcs)


def solve_by_newton(goal: Goal, start: Solved | None) -> Solved:
    """Grow the routes of `start`, or find some, until the goal is met."""
    batch = batch_size(goal.supply)
    if start is not None and start.routes is not None:
        routes, shares, is_warm = RouteSet.unpack(start.routes), np.asarray(start.shares), True
    elif batch > 1:
        # One plan finds its way from empty roads, and spares the others the routes it tried.
        alone = replace(goal.chunks, width=1)
        supply = take(goal.supply, np.array([0]))
        pilot = replace(goal, supply=supply, gap=max(goal.gap, _PILOT_GAP), chunks=alone)
        return solve_by_newton(goal, solve_by_newton(pilot, start))
    else:
        empty = np.zeros((len(goal.graph.tail), 1), goal.demand.dtype)
        routes = first_routes(goal, empty if start is None else np.asarray(start.flow)[:, :1])
        shares, is_warm = np.zeros((routes.choices.options, 1)), False

    flow = np.empty((len(goal.graph.tail), batch), goal.demand.dtype, "F")
    gap, iterations = np.empty(batch, flow.dtype), np.empty(batch, np.int32)
    for at in range(0, batch, _BLOCK):
        block = np.arange(at, min(batch, at + _BLOCK))
        if batch > _BLOCK:
            shares = shares[:, :1]
        part = replace(goal, supply=take(goal.supply, block))
        rounds = Rounds(part, routes, shares, is_warm=is_warm).run()
        flow[:, block], gap[block], iterations[block] = rounds.flow, rounds.gap, rounds.rounds
        packed, shares = rounds.routes.pack(rounds.shares), rounds.shares
        if at + _BLOCK < batch:
            routes = RouteSet.unpack(packed)
    return Solved(flow, gap, iterations, packed, shares[:, :1] if batch > _BLOCK else shares)


def solve_by_frank_wolfe(goal: Goal, flow: ArcValues | None, solver: str) -> Solved:
    """Frank-Wolfe in chunks, from flows that carry the goal's demand or else from empty roads."""
    dtype = goal.demand.dtype
    task = frank_wolfe.Task(
        goal.supply,
        goal.demand[:, None],
        np.full((len(goal.graph.tail), 1), np.nan, dtype) if flow is None else flow,
        np.full(1, goal.gap, dtype),
        np.full(1, goal.max_iterations, np.int32),
    )
    kernel = partial(_frank_wolfe, goal.graph, memory=frank_wolfe.MEMORY[solver])
    return Solved(*goal.chunks.run(kernel, task))


def chunks_for(graph: Graph, supply: Supply, memory: int) -> Chunks:
    """How to divide this batch."""
    itemsize = jax.tree.leaves(supply)[0].dtype.itemsize
    return Chunks.of(batch_size(supply), bytes_per_plan(graph, itemsize), memory)


class Limits(NamedTuple):
    """When a pure solver stops."""

    gap: PlanValues
    iterations: PlanCounts


def newton_on_routes(
    graph: Graph, supply: Supply, demand: PairValues, start: Solved, limits: Limits
) -> Solved:
    """Newton on the routes of `start` alone. Pure, and its flows are differentiable."""
    assert start.routes is not None
    assert start.shares is not None
    choices, trips = start.routes.choices, start.routes.trips(demand)
    damping = jnp.full(1, newton.FIRST_DAMPING, demand.dtype)
    task = newton.Task(supply, trips, start.shares, damping, limits.gap / 2, limits.iterations)
    solution = batched(newton.solve)(choices, lax.stop_gradient(task))
    gap = _true_gap(graph, lax.stop_gradient((supply, demand, solution.flow)))
    flow = equilibrium_flow(choices, supply, trips, solution.shares)
    return Solved(flow, gap, solution.steps, start.routes, solution.shares)


def frank_wolfe_on_arcs(graph: Graph, task: frank_wolfe.Task, solver: str) -> Solved:
    """Frank-Wolfe as a pure function."""
    kernel = batched(partial(frank_wolfe.solve, memory=frank_wolfe.MEMORY[solver]))
    return Solved(*kernel(graph, _without_derivative(task)))


_frank_wolfe = compiled(frank_wolfe.solve, static_argnames="memory")


@batched
def _true_gap(graph: Graph, plans: tuple[Supply, PairValues, ArcValues]) -> PlanValues:
    supply, demand, flow = plans
    flow = widen(flow, plans)
    time = supply.arc_times()(flow)
    return relative_gap(flow, time, demand, shortest_paths(graph, time).pair_times(graph))


@jax.custom_jvp
def _without_derivative(task: frank_wolfe.Task) -> frank_wolfe.Task:
    return task


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise InputError('Frank-Wolfe keeps no routes, which derivatives need; use solver="newton"')
