"""The solvers behind one interface, on the host and as pure functions, and the choice among them.

Newton's method has two forms. On *columns* its shapes are fixed, so it compiles once and runs under
`jit` for any plan. On *routes* it grows its route set on the host, which is quicker on all but
small networks, and lets plans that are alike share their work.
"""

import time
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsig._assignment.solvers import frank_wolfe, newton, simplicial
from jaxsig._assignment.solvers.batching import (
    batch_size,
    batched,
    each_plan,
    for_all_plans,
    plan_by_plan,
    widen,
)
from jaxsig._assignment.solvers.choices import OptionValues
from jaxsig._assignment.solvers.chunks import (
    Chunks,
    Positions,
    compiled,
    concatenate,
    one_thread_each,
    take,
)
from jaxsig._assignment.solvers.derivative import flow_on_routes
from jaxsig._assignment.solvers.detours import flow_of_origins
from jaxsig._assignment.solvers.route_generation import Goal, RouteGeneration, first_routes
from jaxsig._assignment.solvers.route_set import PackedRoutes, RouteSet
from jaxsig._assignment.solvers.shortest_paths import Graph, shortest_paths
from jaxsig._assignment.solvers.simplicial import Pool, spare_slots
from jaxsig._assignment.solvers.supply import (
    ArcValues,
    PairValues,
    PlanCounts,
    PlanValues,
    Supply,
    relative_gap,
)
from jaxsig._errors import InputError

MAX_ITERATIONS = {"newton": 200, "fw": 10_000, "cfw": 10_000, "bfw": 10_000}
STEPS_PER_ROUND = 15  # on columns, to match what a round on routes may take

_PILOT_GAP = 1e-4
_SWELLING, _WIDE = (2, 4), 16  # of a shared route set, that narrow and wide chunks can bear
_BLOCK = 1024  # plans whose route shares are held at once
_POOLS_KEPT = 2**26  # bytes, in the result of one batch
_SMALL_LOADINGS = 2**13  # entries, of a column for each origin
_SMALL_POOL, _LARGE_POOL = 2**18, 2**24  # entries


class Solved(NamedTuple):
    """Arc flows with their true gaps, and what Newton can resume from: routes, or a pool.

    `shares` and the leaves of `pool` may hold one plan's for a whole batch.
    """

    flow: ArcValues
    gap: PlanValues
    iterations: PlanCounts
    routes: PackedRoutes | None = None
    shares: OptionValues | None = None
    pool: Pool | None = None


class Limits(NamedTuple):
    """When a pure solver stops."""

    gap: PlanValues
    iterations: PlanCounts


def is_small(graph: Graph) -> bool:
    """Whether one plan is solved sooner on columns than on routes."""
    loadings = len(graph.origin_place) * len(graph.tail)
    return loadings <= _SMALL_LOADINGS and _pool_entries(graph) <= _SMALL_POOL


def is_large(graph: Graph) -> bool:
    """Whether a pool of the default size would take more memory than anyone expects."""
    return _pool_entries(graph) > _LARGE_POOL


def chunks_for(graph: Graph, supply: Supply, memory: int, *, on_columns: bool = False) -> Chunks:
    """How to divide this batch, by a generous estimate of the memory that one plan takes."""
    clusters, members = graph.origins.shape
    arcs, pairs = len(graph.tail), len(graph.pair_member)
    paths = members * (clusters * (graph.vertices + len(graph.destinations)) + 2 * arcs)
    entries = paths + 16 * pairs + 40 * arcs + on_columns * 8 * _pool_entries(graph)
    itemsize = jax.tree.leaves(supply)[0].dtype.itemsize
    return Chunks.of(batch_size(supply), itemsize * entries, memory, is_dense=on_columns)


def solve_on_columns(goal: Goal, start: Solved | None) -> Solved:
    """Solve each plan from the pool of `start`, which must carry the goal's demand if it exists."""
    batch, dtype = batch_size(goal.supply), goal.demand.dtype
    shares_demand = goal.demand.shape[1] == 1
    if batch > 1 and shares_demand and (start is None or start.pool is None):
        start = solve_on_columns(_of_plan(goal, 0), start and Solved(*_first(start[:3])))
    guess, pool = first_pool(goal.graph, start, spare_slots(goal.graph), dtype)
    keeps_pools = batch == 1 or batch * pool.columns[..., 0].nbytes <= _POOLS_KEPT
    steps = min(STEPS_PER_ROUND * goal.max_iterations, np.iinfo(np.int32).max)

    def kernel(plans: Any) -> Solved:
        solved = _on_columns(goal.graph, (*plans, _limits(goal, steps)))
        return solved if keeps_pools else solved._replace(pool=None)

    with one_thread_each():
        solved = goal.chunks.run(kernel, (goal.supply, pool, guess, goal.demand))
    kept = solved.pool or (_first(pool) if shares_demand else None)
    return solved._replace(iterations=solved.iterations + 1, pool=kept)


def solve_on_routes(goal: Goal, start: Solved | None, *, may_part: bool = False) -> Solved:
    """Grow one route set for the whole batch, from that of `start` if it has one.

    Plans that `may_part` are solved apart after all, if they swell the set more than it saves.
    """
    batch = batch_size(goal.supply)
    if start is not None and start.routes is not None:
        routes, shares, is_warm = RouteSet.unpack(start.routes), np.asarray(start.shares), True
    elif batch > 1:
        # One plan finds its way from empty roads, and spares the others the routes it tried.
        pilot = replace(_of_plan(goal, 0), gap=max(goal.gap, _PILOT_GAP))
        return solve_on_routes(goal, solve_on_routes(pilot, start), may_part=may_part)
    else:
        empty = np.zeros((len(goal.graph.tail), 1), goal.demand.dtype)
        routes = first_routes(goal, empty if start is None else np.asarray(start.flow)[:, :1])
        shares, is_warm = np.zeros((routes.choices.options, 1)), False

    flow = np.empty((len(goal.graph.tail), batch), goal.demand.dtype, "F")
    gap, iterations = np.empty(batch, flow.dtype), np.empty(batch, np.int32)
    swollen = routes.choices.sizes[1] * _SWELLING[goal.chunks.width >= _WIDE]
    for at in range(0, batch, _BLOCK):
        block = np.arange(at, min(batch, at + _BLOCK))
        if batch > _BLOCK:
            shares = shares[:, :1]
        rounds = RouteGeneration(goal.of_plans(block), routes, shares, is_warm=is_warm)
        unfinished = rounds.run(swollen if may_part and batch > 1 else np.inf)
        flow[:, block], gap[block], iterations[block] = rounds.flow, rounds.gap, rounds.rounds
        if unfinished.size:
            assert start is not None
            if rounds.routes is routes and batch <= _BLOCK:  # so its steps were not in vain
                start = start._replace(shares=rounds.shares)
            rest = np.append(block[unfinished], np.arange(block[-1] + 1, batch))
            if is_large(goal.graph):  # whose result must hold the routes of every plan
                rest = np.arange(batch)
            apart = solve_apart(goal.of_plans(rest), _start_of(start, rest))
            flow[:, rest], gap[rest], iterations[rest] = apart[:3]
            return Solved(flow, gap, iterations, apart.routes, apart.shares)
        packed, shares = rounds.routes.pack(rounds.shares), rounds.shares
        if at + _BLOCK < batch:
            routes = RouteSet.unpack(packed)
    return Solved(flow, gap, iterations, packed, shares[:, :1] if batch > _BLOCK else shares)


def solve_apart(goal: Goal, start: Solved | None) -> Solved:
    """A route set for each plan, as unlike plans would swell a shared one. The first's is kept."""
    # Under jit, a network that has no room for a pool has only the routes of its start.
    gathers_routes = is_large(goal.graph)

    def solve(plan: int) -> Solved:
        alone, own = _of_plan(goal, plan), start and _start_of(start, np.array([plan]))
        solved = solve_on_routes(replace(alone, chunks=alone.chunks.within_worker(plan)), own)
        return Solved(*solved[:3]) if plan and not gathers_routes else solved

    each: list[Any] = goal.chunks.each(solve, range(batch_size(goal.supply)))
    packed, shares = each[0].routes, each[0].shares
    if gathers_routes:
        first, *others = (RouteSet.unpack(solved.routes) for solved in each)
        routes, shares = first.extended([x.routes for x in others], shares, goal.demand)
        packed = routes.pack(shares)
    flow, gap, rounds = concatenate([solved[:3] for solved in each])
    return Solved(flow, gap, rounds, packed, shares)


def solve_by_frank_wolfe(goal: Goal, flow: ArcValues | None, solver: str) -> Solved:
    """Frank-Wolfe in chunks, from flows that carry the goal's demand or else from empty roads."""
    dtype = goal.demand.dtype
    flow = np.full((len(goal.graph.tail), 1), np.nan, dtype) if flow is None else flow

    def kernel(plans: Any) -> Solved:
        limits = _limits(goal, goal.max_iterations)
        memory = frank_wolfe.MEMORY[solver]
        return Solved(*_frank_wolfe(goal.graph, (*plans, *limits), memory=memory))

    return goal.chunks.run(kernel, (goal.supply, goal.demand, flow))


def newton_on_columns(
    graph: Graph,
    supply: Supply,
    demand: PairValues,
    start: Solved | None,
    limits: Limits,
    spare: int,
) -> Solved:
    """Pure, and its flows are differentiable. The pool of `start` must carry `demand`."""
    guess, pool = first_pool(graph, start, spare, demand.dtype)
    plans = lax.stop_gradient((supply, pool, guess, demand, limits))
    solved = each_plan(partial(_one_on_columns, graph), plans)
    return solved._replace(flow=flow_of_pools(graph, supply, demand, solved.pool, solved.flow))


def flow_of_pools(
    graph: Graph, supply: Supply, demand: PairValues, pool: Pool, flow: ArcValues
) -> ArcValues:
    """The flows of pools that are at equilibrium, differentiable in `supply` and `demand`."""

    def one(plan: Any) -> ArcValues:
        supply, demand, pool, flow = plan
        flows = _single(pool).origin_flows(len(graph.origin_place))
        return flow_of_origins(len(pool.weight), graph, supply, demand, flows, flow)

    return each_plan(one, (supply, demand, pool, flow))


def newton_from_routes(
    graph: Graph,
    supply: Supply,
    demand: PairValues,
    start: Solved,
    limits: Limits,
    spare: int | None,
) -> Solved:
    """Newton on the routes of `start`, and then on columns if those routes were not enough.

    Pure, and its flows are differentiable. Without `spare` slots it stops after the routes.
    """
    assert start.routes is not None
    routes, trips = start.routes, start.routes.trips(demand)
    damping = jnp.full(1, newton.FIRST_DAMPING, demand.dtype)
    most = jnp.minimum(limits.iterations, MAX_ITERATIONS["newton"])
    task = newton.Task(supply, trips, start.shares, damping, limits.gap / 2, most)
    shares, flow, _, steps = batched(newton.solve)(routes.choices, lax.stop_gradient(task))
    gap = true_gap(graph, lax.stop_gradient((supply, demand, flow)))

    def on_routes() -> ArcValues:
        return flow_on_routes(routes.choices, supply, trips, shares)

    if spare is None:
        return Solved(on_routes(), gap, steps, routes, shares)
    origins, arcs = len(graph.origin_place), len(graph.tail)

    @plan_by_plan
    def go_on(graph: Graph, routes: PackedRoutes, plan: Any) -> tuple[Any, ...]:
        supply, demand, shares, (gap, steps) = plan
        pool = Pool.of(routes.origin_flows(graph, demand, shares), spare)
        guess = jnp.zeros((arcs, 1), demand.dtype)
        pool, flow, gap, steps = simplicial.solve(
            graph, supply, demand, pool, guess, gap[0], steps[0]
        )
        return pool.origin_flows(origins)[..., None], flow, gap[None], steps[None]

    def of_origins(plan: Any) -> ArcValues:
        supply, demand, flows, flow = plan
        return flow_of_origins(origins + spare, graph, supply, demand, flows[..., 0], flow)

    # The solve and its derivative branch apart, so that reverse mode keeps little of either.
    is_met = for_all_plans(gap <= limits.gap)
    plans = lax.stop_gradient((supply, demand, shares, (limits.gap, limits.iterations - steps)))
    flows, flow, gap, more = lax.cond(
        is_met,
        lambda: (jnp.zeros((origins, *flow.shape), flow.dtype), flow, gap, 0 * steps),
        lambda: each_plan(partial(go_on, graph, routes), plans),
    )
    flow = lax.cond(is_met, on_routes, lambda: each_plan(of_origins, (supply, demand, flows, flow)))
    return Solved(flow, gap, steps + more, routes, shares)


def frank_wolfe_on_arcs(graph: Graph, task: Any, solver: str) -> Solved:
    """Frank-Wolfe as a pure function. The task is the `plans` of `frank_wolfe.solve`."""
    kernel = batched(partial(frank_wolfe.solve, memory=frank_wolfe.MEMORY[solver]))
    return Solved(*kernel(graph, without_derivative(task)))


def _limits(goal: Goal, iterations: int) -> Limits:
    """For a chunk that is about to start. It gets no iterations once the time is up."""
    iterations *= time.perf_counter() < goal.deadline
    return Limits(np.full(1, goal.gap, goal.demand.dtype), np.full(1, iterations, np.int32))


def _pool_entries(graph: Graph) -> int:
    return (len(graph.origin_place) + spare_slots(graph)) * len(graph.tail)


def _of_plan(goal: Goal, plan: int) -> Goal:
    return replace(goal.of_plans(np.array([plan])), chunks=replace(goal.chunks, width=1))


def _start_of(start: Solved, plans: Positions) -> Solved:
    """What routes begin from, for some plans of a batch."""
    return start._replace(**take({"flow": start.flow, "shares": start.shares}, plans))


def _first(plans: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[..., :1], plans)


def _single(pool: Pool) -> Pool:
    return jax.tree.map(lambda leaf: leaf[..., 0], pool)


def first_pool(
    graph: Graph, start: Solved | None, spare: int, dtype: Any
) -> tuple[ArcValues, Pool]:
    """The flows and the pool to start from."""
    guess = np.zeros((len(graph.tail), 1), dtype) if start is None else start.flow
    if start is not None and start.pool is not None:
        if len(start.pool.weight) == len(graph.origin_place) + spare:
            return guess, start.pool
        return guess, each_plan(partial(_resized, len(graph.origin_place), spare), start.pool)
    return guess, jax.tree.map(lambda leaf: leaf[..., None], Pool.empty(graph, spare, dtype))


def _resized(origins: int, spare: int, pool: Pool) -> Pool:
    resized = Pool.of(_single(pool).origin_flows(origins), spare)
    resized = resized._replace(weight=resized.weight * pool.weight.any())
    return jax.tree.map(lambda leaf: leaf[..., None], resized)


def _one_on_columns(graph: Graph, plan: Any) -> Solved:
    supply, pool, guess, demand, (gap, steps) = plan
    solve = plan_by_plan(simplicial.solve)
    pool, flow, gap, steps = solve(graph, supply, demand, _single(pool), guess, gap[0], steps[0])
    return Solved(flow, gap[None], steps[None], pool=jax.tree.map(lambda x: x[..., None], pool))


@partial(compiled, quickly=True)
def _on_columns(graph: Graph, plans: Any) -> Solved:
    return each_plan(partial(_one_on_columns, graph), plans)


_frank_wolfe = compiled(frank_wolfe.solve, static_argnames="memory")


@batched
def true_gap(graph: Graph, plans: tuple[Supply, PairValues, ArcValues]) -> PlanValues:
    supply, demand, flow = plans
    flow = widen(flow, plans)
    time = supply.arc_times()(flow)
    return relative_gap(flow, time, demand, shortest_paths(graph, time).pair_times(graph))


@jax.custom_jvp
def without_derivative(inputs: Any) -> Any:
    """Its inputs, and an error if anything is differentiated through them."""
    return inputs


@without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise InputError('Frank-Wolfe keeps no routes, which derivatives need; use solver="newton"')
