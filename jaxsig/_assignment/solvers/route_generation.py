"""Newton's method on route flows, in rounds that add shortest paths until every gap is met."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsig._assignment.solvers import newton
from jaxsig._assignment.solvers.batching import batch_size, each_plan, for_any_plan, plan_by_plan
from jaxsig._assignment.solvers.choices import OptionValues, choice_sizes
from jaxsig._assignment.solvers.chunks import Chunks, Positions, concatenate, put, take
from jaxsig._assignment.solvers.derivative import flow_on_routes
from jaxsig._assignment.solvers.devices import runs_on_cpu
from jaxsig._assignment.solvers.pool import Pool
from jaxsig._assignment.solvers.route_rounds import (
    Rounds,
    RoundSettings,
    on_known_routes,
    shortest_routes,
)
from jaxsig._assignment.solvers.route_set import PackedRoutes, RouteSet
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._assignment.solvers.simplicial import SimplicialDecomposition
from jaxsig._assignment.solvers.solver import Solution, Solver, Task, starting_at
from jaxsig._assignment.solvers.supply import AnyArray, ArcValues, PairValues, Supply

Sharing = Literal["always", "while small", "never"]
OnRoutes = Solution[OptionValues]  # whose state is each option's share of its choice's demand

_WIDE = 16  # plans in a chunk


@dataclass(frozen=True, kw_only=True)
class NewtonOnRoutes(RoundSettings, Solver[OptionValues]):
    """Column generation. The route set grows on the host, so under `jit` it is that of the start.

    Attributes:
        sharing: Whether the plans of a batch share one route set. With "while small" it falls back
            to one set for each plan if the shared one grows too much.
        most_growth: The factor that is too much, in narrow chunks and in wide ones.
        keeps_all_routes: Whether plans with a set each return all their routes, or the first's.
        fallback: Under `jit`, the solver that goes on if the start's routes are not enough.
        steps_under_jit: The most steps on those routes.
        pilot_gap: To which one plan is solved first, so that its batch starts with good routes.
        block: How many plans have their route shares in memory at once.
        accelerator_block: The same within a longer batch on an accelerator, where the host's part
            of a round takes longer than the device's.
    """

    counts_rounds: ClassVar[bool] = True

    sharing: Sharing = field(default="always", compare=False)
    most_growth: tuple[int, int] = (2, 4)
    keeps_all_routes: bool = field(default=False, compare=False)
    fallback: SimplicialDecomposition | None = None
    steps_under_jit: int = 200
    pilot_gap: float = 1e-4
    block: int = 1024
    accelerator_block: int = 256

    def resume(self, graph: Graph, start: Solution[Any], fits: AnyArray) -> OnRoutes:
        """Shares of routes suit any demand."""
        shares = None if start.routes is None else start.state
        return starting_at(start.flow, shares)._replace(routes=start.routes)

    def iterate(self, graph: Graph, task: Task, start: OnRoutes) -> OnRoutes:
        assert start.routes is not None
        most = jnp.minimum(task.max_iterations, self.steps_under_jit)
        own = Task(task.supply, start.routes.trips(task.demand), task.gap / 2, most)
        damping = jnp.full(1, self.steps.first_damping, task.demand.dtype)
        end: Any = newton.solve(self.steps, start.routes.choices, own, (start.state, damping))
        flow, _, steps, (shares, _), _ = end
        return Solution(flow, self.true_gap(graph, task, flow), steps, shares, start.routes)

    def implicit_flow(
        self, graph: Graph, supply: Supply, demand: PairValues, solution: OnRoutes
    ) -> ArcValues:
        routes = solution.routes
        assert routes is not None
        return flow_on_routes(routes.choices, supply, routes.trips(demand), solution.state)

    def solve(self, graph: Graph, task: Task, start: OnRoutes) -> OnRoutes:
        if (fallback := self.fallback) is None:
            return super().solve(graph, task, start)
        origins, known = len(graph.origin_place), lax.stop_gradient(task)
        first = self.iterate(graph, known, lax.stop_gradient(start))
        known = known._replace(max_iterations=known.max_iterations - first.iterations)

        def go_on(graph: Graph, routes: PackedRoutes, task: Task, shares: OptionValues) -> Any:
            pool = Pool.of(routes.origin_flows(graph, task.demand, shares), fallback.pool_size)
            guess = jnp.zeros((len(graph.tail), 1), shares.dtype)
            solution, flows = fallback.iterate_one(graph, task, pool, guess)
            return flows, *solution[:3]

        def solve_if(lacks: AnyArray, task: Task, shares: OptionValues) -> Any:
            rarely = plan_by_plan(go_on, fallback.entries_per_plan(graph), is_rare=True)
            return rarely(lacks, graph, first.routes, task, shares)

        # The solve and its derivative branch separately, so reverse mode keeps little of either.
        lacks, shape = ~(first.gap <= task.gap), (origins, *first.flow.shape)
        flows, flow, gap, steps = lax.cond(
            for_any_plan(lacks),
            lambda: each_plan(solve_if, lacks, known, first.state),
            lambda: (jnp.zeros(shape, first.flow.dtype), *first[:3]),
        )
        flow = jnp.where(lacks, flow, first.flow)
        flow = lax.cond(
            for_any_plan(lacks),
            lambda: fallback.flow_of_origins(graph, task.supply, task.demand, flows, flow, lacks),
            lambda: flow,
        )
        return first._replace(
            flow=jnp.where(lacks, flow, self.implicit_flow(graph, task.supply, task.demand, first)),
            gap=jnp.where(lacks, gap, first.gap),
            iterations=first.iterations + jnp.where(lacks, steps, 0),
        )

    def solve_on_host(self, graph: Graph, task: Task, start: OnRoutes, chunks: Chunks) -> OnRoutes:
        if self.sharing == "never":
            return self._solve_separately(graph, jax.device_get(task), start, chunks)
        solve = self._solve_together if batch_size(task.supply) <= self.block else self._solve_many
        return solve(graph, task, start, chunks)

    def among_known_routes(self, start: OnRoutes, plans: int) -> Self:
        """Not on a vast set, whose steps cost more than a search, nor for more than one block."""
        repays = start.routes is not None and not start.routes.choices.is_vast
        return replace(self, searches=False) if repays and plans <= self.block else self

    def measured(self, graph: Graph, task: Task, solution: OnRoutes, chunks: Chunks) -> OnRoutes:
        """The routes that a search finds lacking join the set, with no flow."""
        if batch_size(task.supply) > self.block:
            return super().measured(graph, task, solution, chunks)
        idle = replace(self, steps_per_round=0, steps_while_growing=0)
        task = task._replace(max_iterations=np.ones(1, np.int32))
        return idle.solve_on_host(graph, task, solution, replace(chunks, deadline=np.inf))

    def _solve_many(self, graph: Graph, task: Task, start: OnRoutes, chunks: Chunks) -> OnRoutes:
        """One block finds most routes, and of the other plans only those that lack some go on."""
        size = self.block if runs_on_cpu() else self.accelerator_block
        block, others = np.split(np.arange(batch_size(task.supply)), [size])

        def in_rounds(block: Positions, start: OnRoutes) -> Any:
            narrow = replace(chunks, width=min(chunks.width, size))
            own = take(task, np.resize(block, size))  # one shape, if the plans are on a device
            own = take(jax.device_get(own), np.arange(len(block)))
            return self._solve_together(graph, own, _take(start, np.array([0])), narrow)

        own = in_rounds(block, start)
        known = RouteSet.unpack(own.routes), own.state.mean(axis=1, keepdims=True)
        flow, gap = on_known_routes(self, graph, take(task, others), chunks, *known)
        flow = flow.__array_namespace__().concat([own.flow, flow], axis=1)
        gap = np.append(own.gap, gap)
        rounds = np.append(own.iterations, np.ones(len(others), np.int32))
        lacking = others[~(gap[others] <= task.gap)]
        for at in range(0, len(lacking), size):
            block = lacking[at : at + size]
            own = in_rounds(block, own)
            flow, gap[block], rounds[block] = put(flow, block, own.flow), own.gap, own.iterations
        return Solution(flow, gap, rounds, own.state[:, :1], own.routes)

    def _solve_together(
        self, graph: Graph, task: Task, start: OnRoutes, chunks: Chunks
    ) -> OnRoutes:
        """Grow one route set for the whole batch, from that of the start if it has one."""
        batch = batch_size(task.supply)
        if start.routes is None and batch > 1:
            pilot = take(task, np.array([0]))._replace(gap=np.maximum(task.gap, self.pilot_gap))
            start = self._solve_together(graph, pilot, start, replace(chunks, width=1))
        if start.routes is not None:
            routes, shares = RouteSet.unpack(start.routes), np.asarray(start.state)
        else:
            padding = partial(choice_sizes, current=None, extra=self.extra_padding)
            routes = RouteSet.of(shortest_routes(graph, task, chunks, start.flow), padding)
            shares = np.zeros((routes.choices.options, 1))

        most_bundles = np.inf
        if self.sharing == "while small" and batch > 1:
            most_bundles = routes.choices.sizes[1] * self.most_growth[chunks.width >= _WIDE]
        rounds = Rounds(self, graph, task, chunks, routes, shares)
        rest = rounds.run(most_bundles, is_warm=start.routes is not None)
        flow, gap, iterations = rounds.flow, rounds.gap, rounds.rounds
        if not rest.size:
            return Solution(flow, gap, iterations, rounds.shares, rounds.routes.pack(rounds.shares))
        if rounds.routes is routes:  # so its steps still count
            start = start._replace(state=rounds.shares)
        rest = np.arange(batch) if self.keeps_all_routes else rest
        own = self._solve_separately(graph, take(task, rest), _take(start, rest), chunks)
        flow[:, rest], gap[rest], iterations[rest] = own[:3]
        return Solution(flow, gap, iterations, own.state, own.routes)

    def _solve_separately(
        self, graph: Graph, task: Task, start: OnRoutes, chunks: Chunks
    ) -> OnRoutes:
        """Grow a route set for each plan, as unlike plans would make a shared one too large."""

        def solve(plan: int) -> OnRoutes:
            own, worker = np.array([plan]), chunks.within_worker(plan)
            solution = self._solve_together(graph, take(task, own), _take(start, own), worker)
            return Solution(*solution[:3]) if plan and not self.keeps_all_routes else solution

        each: list[Any] = chunks.each(solve, range(batch_size(task.supply)))
        shares, packed = each[0].state, each[0].routes
        if self.keeps_all_routes:
            first, *others = (RouteSet.unpack(solution.routes) for solution in each)
            routes, shares = first.extended([x.routes for x in others], shares, task.demand)
            packed = routes.pack(shares)
        flow, gap, rounds = concatenate([solution[:3] for solution in each])
        return Solution(flow, gap, rounds, shares, packed)


def _take(start: OnRoutes, plans: Positions) -> OnRoutes:
    return starting_at(*take((start.flow, start.state), plans))._replace(routes=start.routes)
