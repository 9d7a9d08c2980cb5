"""The interface that every equilibrium solver has, with the task it gets and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from jax import lax

from jaxsig._assignment.solvers.batching import batched, widen
from jaxsig._assignment.solvers.chunks import Chunks, chunks_for, compiled
from jaxsig._assignment.solvers.devices import resident
from jaxsig._assignment.solvers.route_set import PackedRoutes
from jaxsig._assignment.solvers.shortest_paths import Graph, shortest_paths
from jaxsig._assignment.solvers.supply import (
    AnyArray,
    ArcValues,
    PairValues,
    PlanCounts,
    PlanValues,
    Supply,
    relative_gap,
)

State = TypeVar("State")
GapWatcher = Callable[[float], None]

_watcher: ContextVar[GapWatcher | None] = ContextVar("watcher", default=None)


class Task(NamedTuple):
    """A batch of equilibria to find, and when to stop. Every leaf ends in the batch axis."""

    supply: Supply
    demand: PairValues
    gap: PlanValues
    max_iterations: PlanCounts

    def within(self, chunks: Chunks) -> "Task":
        """The same task, but with no iterations once the chunks' time is up."""
        return self._replace(max_iterations=self.max_iterations * chunks.has_time)


class Solution(NamedTuple, Generic[State]):
    """Arc flows with their true gaps, and what a solver needs to resume from them.

    Attributes:
        state: The solver's own. It may hold the values of one plan for a whole batch.
        routes: The route set that `state` refers to, if any. It has no batch axis.
    """

    flow: ArcValues
    gap: PlanValues
    iterations: PlanCounts
    state: State | None = None
    routes: PackedRoutes | None = None


def starting_at(flow: ArcValues, state: State | None = None) -> Solution[State]:
    """A start whose shapes depend on nothing else, so that it compiles no kernel of its own."""
    return Solution(flow, np.zeros(1, flow.dtype), np.zeros(1, np.int32), state)


@contextmanager
def watching_gaps(watcher: GapWatcher | None) -> Iterator[None]:
    """Hear the largest true gap after each round of a solver that returns to the host."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def report_gaps(gap: PlanValues) -> None:
    if (watcher := _watcher.get()) is not None:
        watcher(float(gap.max()))


class Solver(ABC, Generic[State]):
    """An algorithm with its settings. A subclass is a frozen dataclass, so `jit` can hash it.

    Each start must have passed through `resume`.
    """

    has_derivative: ClassVar[bool] = True
    counts_rounds: ClassVar[bool] = False  # whether an iteration on the host is many steps
    is_dense: ClassVar[bool] = False  # whether its time goes in LAPACK
    is_plan_by_plan: ClassVar[bool] = False  # whether one plan already fills a CPU's vector units

    @abstractmethod
    def resume(self, graph: Graph, start: Solution[Any], fits: AnyArray) -> Solution[State]:
        """Turn any solver's solution into a start. `fits` says whether it had the same demand."""

    @abstractmethod
    def iterate(self, graph: Graph, task: Task, start: Solution[State]) -> Solution[State]:
        """Iterate until the task is met. This is pure JAX, but has no derivative."""

    @abstractmethod
    def implicit_flow(
        self, graph: Graph, supply: Supply, demand: PairValues, solution: Solution[State]
    ) -> ArcValues:
        """The solution's flows, made differentiable by the equilibrium condition."""

    def solve(self, graph: Graph, task: Task, start: Solution[State]) -> Solution[State]:
        """Solve in pure JAX, with flows that are differentiable in the supply and the demand."""
        solution = self.iterate(graph, *lax.stop_gradient((task, start)))
        return solution._replace(flow=self.implicit_flow(graph, task.supply, task.demand, solution))

    def solve_on_host(
        self, graph: Graph, task: Task, start: Solution[State], chunks: Chunks
    ) -> Solution[State]:
        """Solve outside `jit`, on NumPy arrays, in chunks that fit the memory and the deadline."""
        start = starting_at(start.flow, start.state)

        def solve_chunk(task: Task, start: Solution[State]) -> Solution[State]:
            return _iterate(self, resident(graph), task.within(chunks), start)

        return chunks.run(solve_chunk, task, start)

    def among_known_routes(self, start: Solution[State], plans: int) -> Self:
        """This solver without searches for new routes, if that repays. Its gaps are not true."""
        return self

    def measured(
        self, graph: Graph, task: Task, solution: Solution[State], chunks: Chunks
    ) -> Solution[State]:
        """The same flows with their gaps under another supply, outside `jit`."""
        kernel = partial(_true_gap, self, resident(graph))
        return solution._replace(gap=chunks.run(kernel, task, solution.flow))

    def entries_per_plan(self, graph: Graph) -> int:
        """The working memory, in numbers."""
        return graph.entries_per_plan

    def chunks_for(self, graph: Graph, supply: Supply, memory: int | None = None) -> Chunks:
        """How to divide a batch outside `jit`."""
        entries = self.entries_per_plan(graph)
        return chunks_for(supply, entries, memory, is_plan_by_plan=self.is_plan_by_plan)

    def true_gap(self, graph: Graph, task: Task, flow: ArcValues) -> PlanValues:
        """How far any flows are from the equilibrium that this solver finds."""
        return _wardrop_gap(graph, task.supply, task.demand, flow)


def solve(solver: Solver[State], graph: Graph, task: Task, start: Solution[State]) -> Any:
    return solver.iterate(graph, task, start)


_iterate = compiled(solve, static_argnums=0)


@partial(compiled, quickly=True, static_argnums=0)
def _true_gap(solver: Solver[Any], graph: Graph, task: Task, flow: ArcValues) -> PlanValues:
    return solver.true_gap(graph, task, flow)


@batched
def _wardrop_gap(graph: Graph, supply: Supply, demand: PairValues, flow: ArcValues) -> PlanValues:
    flow = widen(flow, (supply, demand))
    time = supply.arc_times()(flow)
    return relative_gap(flow, time, demand, shortest_paths(graph, time).pair_times(graph))
