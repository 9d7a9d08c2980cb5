"""Rounds of steps on a set of routes, each followed by a search for the routes that it lacks."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from jaxsig._assignment.solvers import newton
from jaxsig._assignment.solvers.batching import batch_size
from jaxsig._assignment.solvers.choices import PaddedSizes, Trips, choice_sizes
from jaxsig._assignment.solvers.chunks import (
    Chunks,
    Positions,
    compiled,
    concatenate,
    fetch,
    fetch_some,
    meanwhile,
    take,
)
from jaxsig._assignment.solvers.devices import resident, runs_on_cpu
from jaxsig._assignment.solvers.newton import NewtonSteps
from jaxsig._assignment.solvers.route_set import Routes, RouteSet, Shares, trace
from jaxsig._assignment.solvers.shortest_paths import Graph, ShortestPaths, shortest_paths
from jaxsig._assignment.solvers.solver import Task, report_gaps
from jaxsig._assignment.solvers.supply import (
    ArcValues,
    PairValues,
    PlanValues,
    Supply,
    relative_gap,
)

KnownSizes = dict[int, set[PaddedSizes]]  # for each width of a chunk

_CLUSTERS_TO_DIVIDE = 4
_SCOUTS = 128  # the most plans for each worker in a first wave
_LONGEST_WAVE = 4  # chunks for each worker between changes of the route set


@dataclass(frozen=True, kw_only=True)
class RoundSettings:
    """How much work a round does, and which routes it adds.

    Attributes:
        extra_padding: Pad the set for growth, which means fewer compilations and slower steps.
        known_sizes: The padded sizes of earlier solves. A solve prefers them, and adds its own.
        searches: Whether rounds search for shortest paths. If not, there is one round, and its gap
            is only that among the known routes.
        steps_per_round: The most steps between two searches for shortest paths. With none, a round
            only measures the gap, and adds the routes that are lacking.
        steps_while_growing: The same for a set of over `large_set` bundles that is still growing,
            whose steps cost more than a search.
        sweeps: In each of the steps with which a CPU begins a round of one plan on a vast set.
        sweep_slack, newton_gap: Newton's steps follow if those miss the round's target by this
            factor, once they have passed this gap or have stalled.
        forcing: A round reduces the gap on its own routes to this share of the true gap.
        margin: The share of the gap that is left for routes which gain too little to be added.
        least_gain: A route waits for a later round unless it gains this share of the mean gain.
        most_new_routes: For one plan in one round. The routes that gain most come first.
        patience: The rounds after which a plan gives up if its gap has not fallen by a tenth.
        single_precision_patience: Likewise, before a batch stops finding directions in float32.
    """

    # No kernel reads the fields that are not compared, so other values of them compile nothing.
    extra_padding: bool = field(default=False, compare=False)
    known_sizes: KnownSizes | None = field(default=None, compare=False)
    searches: bool = field(default=True, compare=False)
    steps: NewtonSteps = field(default_factory=NewtonSteps)
    steps_per_round: int = 20
    steps_while_growing: int = 3
    large_set: int = 4096
    sweeps: int = 6
    sweep_slack: float = 4.0
    newton_gap: float = 1e-4
    forcing: float = 0.05
    margin: float = 0.5
    least_gain: float = 0.02
    most_new_routes: int = 40_000
    patience: int = 12
    single_precision_patience: int = 3


@compiled
def _paths(graph: Graph, supply: Supply, flow: ArcValues) -> tuple[ArcValues, ShortestPaths]:
    arc_time = supply.arc_times()(flow)
    return arc_time, shortest_paths(graph, arc_time)


@partial(compiled, quickly=True)
def _gaps(
    graph: Graph, demand: PairValues, flow: ArcValues, time: ArcValues, arrivals: Any
) -> tuple[PairValues, PlanValues]:
    shortest = ShortestPaths(arrivals, None).pair_times(graph)
    return shortest, relative_gap(flow, time, demand, shortest)


_newton = compiled(newton.solve, static_argnums=0)
_sweeps = compiled(newton.solve, quickly=True, static_argnums=0)


def shortest_routes(graph: Graph, task: Task, chunks: Chunks, flow: ArcValues) -> Routes:
    """One for each pair, under the first plan and its flows."""
    flow, pairs = np.repeat(flow[:, :1], chunks.width, axis=1), np.arange(len(task.demand))

    def trace_all(plans: Positions) -> Routes:
        own = chunks.take(task, plans)
        *_, trees = _survey(graph, own, chunks, flow, is_single=batch_size(task) == 1)
        return _traced(graph, trees, plans, pairs, 0 * pairs)

    return chunks.map(trace_all, np.array([0]))[0]


def on_known_routes(
    solver: RoundSettings,
    graph: Graph,
    task: Task,
    chunks: Chunks,
    routes: RouteSet,
    shares: Shares,
) -> tuple[ArcValues, PlanValues]:
    """The flows and true gaps after one round from these shares, with no search for new routes."""
    steps = replace(solver.steps, single_precision=chunks.width > 1)
    start = shares, np.full(1, steps.first_damping, shares.dtype)
    most = np.full(1, solver.steps_per_round, np.int32)

    def solve(task: Task, trips: Trips) -> tuple[ArcValues, PlanValues]:
        own = Task(task.supply, trips, solver.margin * task.gap, most).within(chunks)
        flow = _newton(steps, resident(routes.choices), own, start).flow
        return flow, _survey(graph, task, chunks, flow)[2]

    return chunks.run(solve, task, routes.trips(task.demand))


def _survey(
    graph: Graph, task: Task, chunks: Chunks, flow: ArcValues, *, is_single: bool = False
) -> tuple[ArcValues, PairValues, PlanValues, list[Any]]:
    """One chunk's arc times, shortest times, true gaps and shortest-path trees, on the device.

    A single plan leaves workers free, so they divide its origins, and the trees come in parts.
    """
    if is_single and len(chunks.devices) > 1 and len(graph.origins) >= _CLUSTERS_TO_DIVIDE:

        def search(part: Graph) -> Any:
            return jax.device_get(_paths(part, task.supply, flow))

        (time, *_), paths = zip(*chunks.each(search, graph.parts(len(chunks.devices))), strict=True)
        arrivals, trees = np.concatenate([x.arrivals for x in paths]), [x.trees for x in paths]
    else:
        time, (arrivals, whole) = _paths(resident(graph), task.supply, flow)
        trees = [whole]
    shortest, gap = _gaps(resident(graph), task.demand, flow, time, arrivals)
    return time, shortest, gap, trees


def _traced(
    graph: Graph, trees: list[Any], plans: Positions, pair: np.ndarray, column: np.ndarray
) -> Routes:
    """The route of each pair under the plan `plans[column]`."""
    own = [fetch_some(part, plans, axis=2) for part in trees]
    return trace(graph, np.concatenate(own) if len(own) > 1 else own[0], pair, column)


class Rounds:
    """The progress of one batch. Plans join in waves, so later ones find most routes there."""

    def __init__(
        self,
        solver: RoundSettings,
        graph: Graph,
        task: Task,
        chunks: Chunks,
        routes: RouteSet,
        shares: Shares,
    ) -> None:
        batch, dtype = batch_size(task.supply), task.demand.dtype
        self.routes = routes
        self.shares = np.array(np.broadcast_to(shares, (len(shares), batch)), dtype)
        self.flow = np.zeros((len(graph.tail), batch), dtype)
        self.gap = np.full(batch, np.inf, dtype)
        self.rounds = np.zeros(batch, np.int32)
        self._solver, self._graph, self._task, self._chunks = solver, graph, task, chunks
        self._trips = routes.trips(task.demand)
        self._damping = np.full(batch, solver.steps.first_damping, dtype)
        self._finest_target = solver.margin * task.gap.item()
        self._route_target = np.full(batch, np.inf, dtype)
        self._swept_target = np.full(batch, np.inf, dtype)
        self._is_growing = np.ones(batch, bool)
        self._best_gap = self.gap.copy()
        self._stalled = np.zeros(batch, int)
        self._compiled_sizes = routes.choices.sizes  # of Newton's kernel
        # A wide chunk's time goes in moving its rows, and most directions need few digits.
        self._steps = replace(solver.steps, single_precision=chunks.width > 1)

    def run(self, most_bundles: float, *, is_warm: bool) -> Positions:
        """Go on until every plan has met its gap, stalled, or run out of rounds or time.

        If the route set would outgrow `most_bundles`, it stops and returns the unfinished plans.
        """
        chunks, demand, known = self._chunks, self._task.demand, self._solver.known_sizes
        waiting, wave = np.arange(len(self.gap)), min(chunks.wave, _SCOUTS * len(chunks.devices))
        own = set() if known is None else known.setdefault(chunks.width, set())
        sizes = partial(choice_sizes, extra=self._solver.extra_padding, known=tuple(own))
        if is_warm:
            self._route_target[:] = self._finest_target
        while waiting.size and chunks.has_time:
            if self.routes.has_choice:
                own.add(self.routes.choices.sizes)
            plans = waiting[:wave]
            # The first wave of several finds the most routes, so it takes few steps on the old.
            is_scouting = len(waiting) > wave and not self.rounds.any()
            results = chunks.map(partial(self._round, is_scouting=is_scouting), plans)
            is_open = self._record(plans, *concatenate([outcome for outcome, _ in results]))
            report_gaps(self.gap[plans])
            if is_scouting and not self._is_large:
                self._route_target[plans] = self._finest_target
            waiting = np.concatenate([plans[is_open], waiting[wave:]])
            wave = _LONGEST_WAVE * chunks.wave
            found = [routes for _, routes in results if routes is not None]
            if found and (waiting.size or not self._solver.steps_per_round):
                routes, shares = self.routes.extended(found, self.shares, demand, sizes)
                if routes.choices.sizes[1] > most_bundles:
                    return waiting
                self.routes, self.shares, self._trips = routes, shares, routes.trips(demand)
        return waiting[:0]

    @property
    def _is_large(self) -> bool:
        return self.routes.choices.sizes[1] > self._solver.large_set

    def _round(self, plans: Positions, *, is_scouting: bool) -> tuple[Any, Routes | None]:
        """The arguments of `_record` for one chunk, and the routes that its plans lack."""
        solver, chunks = self._solver, self._chunks
        is_brief = self._is_growing & (is_scouting or self._is_large)
        steps = np.where(is_brief, solver.steps_while_growing, solver.steps_per_round)
        task = Task(self._task.supply, self._trips, self._route_target, steps.astype(np.int32))
        task, demand, start = chunks.take(
            (task, self._task.demand, (self.shares, self._damping)), plans
        )
        if self.routes.has_choice:
            solution = self._on_own_routes(plans, task, start)
            flow, gap, _, (shares, damping), _ = solution
        else:  # as in every cold start, whose next routes may need a larger kernel anyway
            flow = task.demand.first_route_flow
            flow = np.repeat(flow, chunks.width // flow.shape[1], axis=1)
            damping = np.broadcast_to(start[1], chunks.width)
            shares, gap = np.zeros((len(self.shares), chunks.width), flow.dtype), 0 * damping
        if not solver.searches:
            is_met = np.ones(len(plans), bool)
            return (*fetch((flow, shares, damping, gap), len(plans)), is_met, 0.0 * is_met), None
        time, shortest, gap, trees = _survey(
            self._graph, task._replace(demand=demand), chunks, flow, is_single=len(self.gap) == 1
        )
        gap, demand = fetch((gap, demand), len(plans))
        is_met = gap <= self._task.gap

        # Pairs without demand add nothing to the gap, but derivatives need their best routes.
        lacking = np.flatnonzero(np.isfinite(gap) & (~is_met | ~demand.all(axis=0)))
        pair = column = lacking[:0]
        if lacking.size:
            own = fetch_some(time, lacking), fetch_some(shortest, lacking)
            pair, column = np.nonzero(self._lacks_route(*own, *take((demand, is_met), lacking)))
            is_met[lacking[column]] = False
        # The new routes are counted for each pair.
        new_routes = np.bincount(lacking[column], minlength=len(plans)) / len(demand)
        outcome = (*fetch((flow, shares, damping), len(plans)), gap, is_met, new_routes)
        return outcome, _traced(self._graph, trees, lacking, pair, column) if pair.size else None

    def _on_own_routes(self, plans: Positions, task: Task, start: Any) -> Any:
        """One chunk's steps. On a vast set, Newton's follow only where sweeps fall short."""
        solver, choices, width = self._solver, resident(self.routes.choices), self._chunks.width
        if width == 1 and choices.is_vast and runs_on_cpu():
            few = task._replace(max_iterations=np.full(1, solver.steps_while_growing, np.int32))
            settings = replace(solver.steps, sweeps=solver.sweeps)
            solution = fetch(_sweeps(settings, choices, few, start), width)
            is_near = max(solution.gap, self._task.gap) < solver.newton_gap
            if is_near and self._compiled_sizes != choices.sizes:  # so compile on the idle core
                no_steps = task._replace(max_iterations=0 * task.max_iterations)
                meanwhile(partial(_newton, self._steps, choices, no_steps, start))
                self._compiled_sizes = choices.sizes
            suits_newton = solution.gap < solver.newton_gap or self._stalled[plans] > 1
            if not (suits_newton and solution.gap > self._swept_target[plans]):
                return solution
            start = solution.state
        return _newton(self._steps, choices, task, start)

    def _lacks_route(
        self, time: ArcValues, shortest: PairValues, demand: PairValues, is_met: np.ndarray
    ) -> Bool[np.ndarray, "pairs plans"]:
        saving = self.routes.best_times(time) - shortest
        rounding = 4 * np.finfo(shortest.dtype).eps
        is_better = saving > max(self._finest_target / 2, rounding) * shortest
        gain = np.where(is_better, demand * saving, 0)
        mean_gain = gain.sum(axis=0) / np.maximum(is_better.sum(axis=0), 1)
        least = self._solver.least_gain * mean_gain
        if (others := len(gain) - self._solver.most_new_routes) > 0:
            least = np.maximum(least, np.partition(gain, others, axis=0)[others])
        is_worthwhile = (gain >= least) & (gain > 0)
        return is_better & ((demand == 0) | (~is_met & is_worthwhile))

    def _record(self, plans: Positions, *outcome: np.ndarray) -> Bool[np.ndarray, " plans"]:
        """Keep a round's results, and say which plans need another."""
        solver, (flow, shares, damping, gap, is_met, new_routes) = self._solver, outcome
        self.shares[:, plans], self.flow[:, plans] = shares, flow
        self._damping[plans], self.gap[plans] = damping, gap
        self.rounds[plans] += 1
        # The fewer routes were missing, the less work a later discovery can waste.
        target = gap * np.minimum(solver.forcing, new_routes)
        self._route_target[plans] = np.maximum(target, self._finest_target)
        self._swept_target[plans] = np.maximum(solver.sweep_slack * target, self._finest_target)
        has_gained = gap < 0.9 * self._best_gap[plans]
        self._best_gap[plans[has_gained]] = gap[has_gained]
        self._stalled[plans] = np.where(has_gained, 0, self._stalled[plans] + 1)
        self._is_growing[plans] = has_gained & (new_routes > 0)
        needs_digits = (self._stalled[plans] >= solver.single_precision_patience).any()
        if self._steps.single_precision and needs_digits:
            self._steps, self._stalled[:] = solver.steps, 0
        has_time = self.rounds[plans] < self._task.max_iterations
        return ~is_met & np.isfinite(gap) & has_time & (self._stalled[plans] < solver.patience)
