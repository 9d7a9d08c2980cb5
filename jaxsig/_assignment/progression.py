"""Equilibrium under progression, where a link's time depends on other links' flows.

That has no Beckmann objective. So the solvers hold each lane group's progression factor fixed, and
the factors are iterated until they are those of the flows that they cause. The gap is always
measured with the flows' own factors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxsig._assignment.solvers.batching import batch_size, widen
from jaxsig._assignment.solvers.chunks import Chunks, compiled
from jaxsig._assignment.solvers.fixed_point import History, solve_linear
from jaxsig._assignment.solvers.sharding import on_the_mesh
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._assignment.solvers.solver import (
    Solution,
    Solver,
    State,
    Task,
    report_gaps,
    watching_gaps,
)
from jaxsig._assignment.solvers.supply import (
    AnyArray,
    ArcValues,
    PairValues,
    PlanCounts,
    PlanValues,
)
from jaxsig._model.progression import factors, with_progression
from jaxsig._model.supply import ArcSupply, Factors

_factors = compiled(factors, quickly=True)


def with_progression_on_host(
    supply: Any, demand: PairValues, flow: ArcValues, chunks: Chunks | None = None
) -> ArcSupply:
    """`with_progression` outside `jit`. A large batch should be given `chunks`."""
    if supply.offsets is None:
        return supply
    kernel = _factors if chunks is None else partial(chunks.run, _factors)
    return replace(supply, factor=kernel(supply, demand, flow))


class _Iteration(NamedTuple):
    """The state of the iteration on the factors. Every leaf ends in the batch axis."""

    factor: Factors  # to solve with next
    history: History
    gap: PlanValues
    best_gap: PlanValues
    damping: PlanValues
    resume_gap: PlanValues  # above which the acceleration rests
    rounds: PlanCounts
    stalled: PlanCounts


@dataclass(frozen=True)
class WithProgression(Solver[State]):
    """Repeats another solver, with Anderson acceleration on the progression factors.

    Attributes:
        most_rounds: The most solves. The task's `max_iterations` limits them too.
        patience: The rounds after which a plan gives up if its gap has not fallen by a tenth.
        search_every: Outside `jit`, the most rounds between two searches for new routes. One comes
            sooner if the gap among the known routes is down to the share `forcing` of the true one.
        memory, ridge, least_damping: Of the acceleration.
        short_step, rest: On a large grid, routes and platoons shift in many places at once, and
            one extrapolation cannot suit them all. So if the gap stalls for `memory` rounds, the
            factors take this share of a plain step, until it is the share `rest` of what it was.
        first_gap, forcing, margin: Each solve reaches the share `forcing` of the last true gap, or
            `first_gap` if that is less, but need not pass the share `margin` of the task's gap.
        rough_gap, rough_first_gap, rough_forcing: The same, for a task's gap of `rough_gap` or
            more. On a large network such rounds are many times cheaper, and hardly more of them
            are needed.
    """

    inner: Solver[State]
    most_rounds: int = 400
    patience: int = 100
    search_every: int = 4
    memory: int = 12
    ridge: float = 1e-3
    least_damping: float = 0.3
    short_step: float = 0.2
    rest: float = 0.1
    first_gap: float = 1e-4
    forcing: float = 0.01
    margin: float = 0.1
    rough_gap: float = 1e-4
    rough_first_gap: float = 1e-2
    rough_forcing: float = 0.2

    def resume(self, graph: Graph, start: Solution[Any], fits: AnyArray) -> Solution[State]:
        return self.inner.resume(graph, start, fits)

    def entries_per_plan(self, graph: Graph) -> int:
        return self.inner.entries_per_plan(graph)

    @property
    def is_plan_by_plan(self) -> bool:  # type: ignore[override]
        return self.inner.is_plan_by_plan

    def iterate(self, graph: Graph, task: Task, start: Solution[State]) -> Solution[State]:
        supply: Any = task.supply

        def advance(carry: tuple[Solution[State], _Iteration]) -> Any:
            before, state = carry
            held = self._held(task, state.factor, self._next_gap(task, state))
            solution = self.inner.iterate(graph, held, before._replace(routes=start.routes))
            iterations = before.iterations + solution.iterations
            own = task._replace(supply=with_progression(supply, task.demand, solution.flow))
            gap = self.inner.true_gap(graph, own, solution.flow)
            state = self._next(own, gap, solution.gap, state)
            return solution._replace(iterations=iterations, routes=None), state

        first = jax.tree.map(lambda leaf: widen(leaf, supply), start._replace(routes=None))
        factor = factors(supply, task.demand, jnp.nan_to_num(first.flow))
        carry = on_the_mesh((first, self._first(factor)))
        end, state = lax.while_loop(lambda x: self._is_open(task, x[1]).any(), advance, carry)
        return end._replace(gap=state.gap, routes=start.routes)

    def solve_on_host(
        self, graph: Graph, task: Task, start: Solution[State], chunks: Chunks
    ) -> Solution[State]:
        """Most rounds keep to the known routes, as a search for others costs far more."""
        inner, plans = self.inner, batch_size(task.supply)
        flow = np.nan_to_num(start.flow)
        state = self._first(chunks.run(_factors, task.supply, task.demand, flow))
        iterations, aim, is_true = 0 * state.rounds, None, False
        while (is_open := self._is_open(task, state)).any():
            gap = self._next_gap(task, state)[is_open].min(keepdims=True)
            held = self._held(task, state.factor, gap)
            with watching_gaps(None):  # as those under held factors are not true ones
                quick = inner.among_known_routes(start, plans)
                solved = quick.solve_on_host(graph, held, start, chunks)
                supply = with_progression_on_host(task.supply, task.demand, solved.flow, chunks)
                own = task._replace(supply=supply)
                quick = inner.among_known_routes(solved, plans)
                start, is_true = quick.measured(graph, own, solved, chunks), quick is inner
                aim = np.maximum(self.forcing * start.gap, task.gap) if aim is None else aim
                is_due = (start.gap <= aim) | ((state.rounds + 1) % self.search_every == 0)
                if not is_true and is_due[is_open].any():
                    known, start = start.gap, inner.measured(graph, own, start, chunks)
                    aim, is_true = np.maximum(self.forcing * start.gap, task.gap), True
                    state = state._replace(best_gap=np.maximum(state.best_gap, start.gap - known))
            state = chunks.run(partial(_next_on_host, self), own, start.gap, solved.gap, state)
            iterations, solution = iterations + solved.iterations, start
            start = self.resume(graph, solution, True)
            if is_true:
                report_gaps(state.gap)
            if not chunks.has_time:
                break
        if not is_true:
            solution = inner.measured(graph, own, solution, chunks)
        gap = np.where(np.isfinite(state.gap), solution.gap, np.inf)
        return solution._replace(gap=gap, iterations=iterations)

    def implicit_flow(
        self, graph: Graph, supply: Any, demand: PairValues, solution: Solution[State]
    ) -> ArcValues:
        """In this derivative the factors move with the flows, and the flows with the factors."""
        if not self.inner.has_derivative:
            return self.inner.implicit_flow(graph, supply, demand, solution)

        def flow_at(factor: Factors) -> ArcValues:
            return self.inner.implicit_flow(graph, replace(supply, factor=factor), demand, solution)

        def residual(factor: Factors) -> Factors:
            return factor - factors(supply, demand, flow_at(factor))

        def inverse(product: Callable[[Factors], Factors], right_side: Factors) -> Factors:
            return lax.custom_linear_solve(product, right_side, solve_linear, solve_linear)

        known = factors(*lax.stop_gradient((supply, demand, solution.flow)))
        return flow_at(lax.custom_root(residual, known, lambda _, x: x, inverse))

    def _held(self, task: Any, factor: Factors, gap: PlanValues) -> Task:
        return task._replace(supply=replace(task.supply, factor=factor), gap=gap)

    def _first(self, factor: Factors) -> _Iteration:
        xp = factor.__array_namespace__()
        one, none = xp.ones_like(factor[0]), xp.zeros(factor.shape[1], xp.int32)
        nothing = xp.zeros((self.memory, *factor.shape), factor.dtype)
        history, unknown = History(nothing, nothing), np.inf * one
        return _Iteration(factor, history, unknown, unknown, one, unknown, none, none)

    def _is_open(self, task: Task, state: _Iteration) -> Bool[Array, " batch"]:
        has_time = (state.rounds < task.max_iterations) & (state.rounds < self.most_rounds)
        is_unmet = (state.gap > task.gap) & (state.stalled < self.patience)
        return (is_unmet & has_time) | (state.rounds == 0)

    def _next_gap(self, task: Task, state: _Iteration) -> PlanValues:
        xp = state.gap.__array_namespace__()
        gap = xp.minimum(self.forcing * state.gap, self.first_gap)
        rough = xp.minimum(self.rough_forcing * state.gap, self.rough_first_gap)
        return xp.maximum(xp.where(task.gap < self.rough_gap, gap, rough), self.margin * task.gap)

    def _next(
        self, task: Any, gap: PlanValues, held_gap: PlanValues, state: _Iteration
    ) -> _Iteration:
        """Choose the next factors. The task has the flows' own, and `gap` is under those."""
        own = task.supply.factor
        gap = jnp.where(jnp.isfinite(held_gap), gap, jnp.inf)  # plans that were never solved
        residual = own - state.factor
        has_worsened = abs(residual).sum(axis=0) > abs(state.history.residuals[0]).sum(axis=0)
        damping = state.damping * jnp.where(has_worsened & (state.rounds > 0), 0.7, 1.1)
        damping = jnp.clip(damping, self.least_damping, 1)
        fresh = History.at(state.factor, residual, self.memory)
        history = _where(state.rounds == 0, fresh, state.history.after(state.factor, residual))
        factor = history.extrapolated(damping, self.ridge)
        # A platoon can draw traffic that strengthens it. Extrapolation then points backward, to an
        # unstable equilibrium or to none, so a step forward is taken instead.
        is_backward = ((factor - state.factor) * residual).sum(axis=0) < 0
        factor, history = _where(is_backward, (own + residual, fresh), (factor, history))
        has_stalled = (state.stalled == self.memory) & (state.best_gap < state.resume_gap)
        resume_gap = jnp.where(has_stalled, self.rest * state.best_gap, state.resume_gap)
        factor = jnp.where(gap > resume_gap, state.factor + self.short_step * residual, factor)
        factor = jnp.maximum(factor, own / 2)
        has_gained = gap < 0.9 * state.best_gap
        is_rounding = abs(residual).max(axis=0) < jnp.finfo(own.dtype).eps ** 0.5
        return _Iteration(
            jnp.where(gap > task.gap, factor, state.factor),
            history,
            gap,
            jnp.where(has_gained, gap, state.best_gap),
            damping,
            resume_gap,
            state.rounds + 1,
            jnp.where(has_gained, 0, state.stalled + jnp.where(is_rounding, self.patience // 5, 1)),
        )


_next_on_host = compiled(WithProgression._next, quickly=True, static_argnums=0)


def _where(condition: Array, these: Any, others: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), these, others)
