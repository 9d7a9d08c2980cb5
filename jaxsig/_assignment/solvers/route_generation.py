"""Rounds of Newton steps and shortest paths, which grow a route set until every gap is met."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsig._assignment.solvers import newton
from jaxsig._assignment.solvers.batching import batch_size
from jaxsig._assignment.solvers.choices import PaddedSizes, choice_sizes
from jaxsig._assignment.solvers.chunks import Chunks, Positions, compiled, concatenate, fetch, take
from jaxsig._assignment.solvers.route_set import Routes, RouteSet, Shares, trace
from jaxsig._assignment.solvers.shortest_paths import Graph, ShortestPaths, shortest_paths
from jaxsig._assignment.solvers.supply import (
    ArcValues,
    PairValues,
    PlanValues,
    Supply,
    relative_gap,
)

HostValues = Float[np.ndarray, " batch"]

_STEPS = 20  # of a round
_FEW_STEPS = 3  # while a large route set is still growing, as its steps cost more than a round
_LARGE = 4096  # bundles
_FORCING = 0.05  # a round reduces the gap on its own routes to this share of the true gap
_MARGIN = 0.5  # of the target, left for routes that are too slight a gain to add
_SLIGHT = 0.02  # of the mean gain; such routes wait for a later round
_STALLED_ROUNDS, _ROUGH_STALLED_ROUNDS = 12, 3
_CLUSTERS_TO_DIVIDE = 4
_LONGEST_WAVE = 4  # chunks for each worker between changes of the route set


@dataclass(frozen=True)
class Goal:
    """The equilibria to find, and when to stop. The arrays are NumPy's."""

    graph: Graph
    supply: Supply
    demand: PairValues
    gap: float
    max_iterations: int
    chunks: Chunks
    deadline: float = np.inf  # on `time.perf_counter`
    extra_padding: bool = False  # as for `choice_sizes`
    # For each width of chunk, the sizes of earlier solves. This one prefers them, and adds its own.
    known_sizes: dict[int, set[PaddedSizes]] | None = None

    def of_plans(self, plans: Positions) -> "Goal":
        supply, demand = take((self.supply, self.demand), plans)
        return replace(self, supply=supply, demand=demand)


class _ShortestRoutes(NamedTuple):
    """The whole network at some flows, whatever routes they came from."""

    time: ArcValues
    shortest: PairValues
    gap: PlanValues
    trees: list[Any]  # for each part of the graph; left on its device until a route is needed

    def trace(self, graph: Graph, pair: np.ndarray, plan: np.ndarray) -> Routes:
        trees = np.concatenate(self.trees) if len(self.trees) > 1 else np.asarray(self.trees[0])
        return trace(graph, trees, pair, plan)


@compiled
def _paths(graph: Graph, supply: Supply, flow: ArcValues) -> tuple[ArcValues, ShortestPaths]:
    arc_time = supply.arc_times()(flow)
    return arc_time, shortest_paths(graph, arc_time)


_newton = compiled(newton.solve, static_argnames="is_rough")


def _survey(goal: Goal, plans: Positions, flow: ArcValues) -> _ShortestRoutes:
    graph, (supply, demand) = goal.graph, goal.chunks.take((goal.supply, goal.demand), plans)
    # A lone plan leaves workers free, so they divide its origins.
    is_divided = batch_size(goal.supply) == 1 and len(graph.origins) >= _CLUSTERS_TO_DIVIDE
    parts = graph.parts(len(goal.chunks.devices)) if is_divided else [graph]

    def search(part: Graph) -> tuple[Any, Any, Any]:
        arc_time, (arrivals, trees) = _paths(part, supply, flow)
        return np.asarray(arc_time), np.asarray(arrivals), trees

    times, arrivals, trees = zip(*goal.chunks.each(search, parts), strict=True)
    shortest = ShortestPaths(np.concatenate(arrivals), None).pair_times(graph)
    with np.errstate(invalid="ignore", over="ignore"):
        gap = relative_gap(flow, times[0], demand, shortest)
    return _ShortestRoutes(times[0], shortest, gap, list(trees))


class _Outcome(NamedTuple):
    """What a round did for some plans."""

    solution: newton.Solution
    gap: HostValues
    is_met: Bool[np.ndarray, " batch"]
    new_routes: HostValues  # for each pair


def first_routes(goal: Goal, flow: Float[np.ndarray, "arcs 1"]) -> RouteSet:
    """Each pair's shortest route at these flows, under the first plan."""
    flow = np.repeat(flow, goal.chunks.width, axis=1)
    pairs = np.arange(len(goal.demand))
    routes = _survey(goal, np.array([0]), flow).trace(goal.graph, pairs, 0 * pairs)
    return RouteSet.of(routes, partial(choice_sizes, current=None, extra=goal.extra_padding))


class RouteGeneration:
    """The state of one batch. Plans join a wave at a time, and so find most routes waiting."""

    def __init__(self, goal: Goal, routes: RouteSet, shares: Shares, *, is_warm: bool) -> None:
        batch, dtype = batch_size(goal.supply), goal.demand.dtype
        self.goal, self.routes = goal, routes
        self.shares = np.array(np.broadcast_to(shares, (len(shares), batch)), dtype)
        self.flow = np.zeros((len(goal.graph.tail), batch), dtype)
        self.gap = np.full(batch, np.inf, dtype)
        self.rounds = np.zeros(batch, np.int32)
        self._trips = routes.trips(goal.demand)
        self._damping = np.full(batch, newton.FIRST_DAMPING, dtype)
        self._route_target = np.full(batch, _MARGIN * goal.gap if is_warm else np.inf, dtype)
        self._is_growing = np.ones(batch, bool)
        self._best_gap = self.gap.copy()
        self._stalled = np.zeros(batch, int)
        # A wide chunk's time goes in moving its rows, and most directions need few digits.
        self._is_rough = goal.chunks.width > 1

    def run(self, most_bundles: float = np.inf) -> Positions:
        """Go on until every plan has met its gap, stalled, or run out of rounds or time.

        If the route set would outgrow a padded size, it stops and returns the unfinished plans.
        """
        waiting = np.arange(len(self.gap))
        wave, known = self.goal.chunks.wave, self.goal.known_sizes
        own = set() if known is None else known.setdefault(self.goal.chunks.width, set())
        sizes = partial(choice_sizes, extra=self.goal.extra_padding, known=tuple(own))
        while waiting.size and time.perf_counter() < self.goal.deadline:
            if self.routes.has_choice:
                own.add(self.routes.choices.sizes)
            plans = waiting[:wave]
            # The first of many find the most routes, and need not settle on the few there are.
            is_scouting = len(waiting) > wave and not self.rounds.any()
            results = self.goal.chunks.map(partial(self._round, is_scouting=is_scouting), plans)
            is_open = self._record(plans, concatenate([outcome for outcome, _ in results]))
            if is_scouting and not self._is_large:
                self._route_target[plans] = _MARGIN * self.goal.gap
            waiting = np.concatenate([plans[is_open], waiting[wave:]])
            wave = _LONGEST_WAVE * self.goal.chunks.wave
            found = [routes for _, routes in results if routes is not None]
            if found and waiting.size:
                routes, shares = self.routes.extended(found, self.shares, self.goal.demand, sizes)
                if routes.choices.sizes[1] > most_bundles:
                    return waiting
                self.routes, self.shares = routes, shares
                self._trips = routes.trips(self.goal.demand)
        return waiting[:0]

    @property
    def _is_large(self) -> bool:
        return self.routes.choices.sizes[1] > _LARGE

    def _round(self, plans: Positions, *, is_scouting: bool) -> tuple[_Outcome, Routes | None]:
        goal, chunks = self.goal, self.goal.chunks
        is_brief = self._is_growing & (is_scouting or self._is_large)
        steps = np.where(is_brief, _FEW_STEPS, _STEPS).astype(np.int32)
        task = newton.Task(
            goal.supply, self._trips, self.shares, self._damping, self._route_target, steps
        )
        task = chunks.take(task, plans)
        if self.routes.has_choice:
            solution = _newton(self.routes.choices, task, is_rough=self._is_rough)
            solution = fetch(solution, chunks.width)
        else:  # as in every cold start, whose next routes may need a larger kernel anyway
            flow = task.trips.first_route_flow
            flow = np.repeat(flow, chunks.width // flow.shape[1], axis=1)
            damping = np.broadcast_to(task.damping, chunks.width)
            shares = np.zeros((len(self.shares), chunks.width), flow.dtype)
            solution = newton.Solution(shares, flow, damping, 0 * damping)
        survey = _survey(goal, plans, solution.flow)
        gap = survey.gap[: len(plans)]
        is_met, demand = gap <= goal.gap, take(goal.demand, plans)

        # Pairs without demand add nothing to the gap, but derivatives need their best routes.
        lacking = np.flatnonzero(np.isfinite(gap) & (~is_met | ~demand.all(axis=0)))
        pair = plan = lacking[:0]
        if lacking.size:
            lacks = self._lacks_route(survey, lacking, take(demand, lacking), is_met[lacking])
            pair, column = np.nonzero(lacks)
            plan = lacking[column]
            is_met[plan] = False
        new_routes = np.bincount(plan, minlength=len(plans)) / len(goal.demand)
        outcome = _Outcome(fetch(solution, len(plans)), gap, is_met, new_routes)
        if not pair.size:
            return outcome, None
        return outcome, survey.trace(goal.graph, pair, plan)

    def _lacks_route(
        self,
        survey: _ShortestRoutes,
        plans: Positions,
        demand: PairValues,
        is_met: Bool[np.ndarray, " plans"],
    ) -> Bool[np.ndarray, "pairs plans"]:
        shortest = survey.shortest[:, plans]
        saving = self.routes.best_times(survey.time[:, plans]) - shortest
        rounding = 4 * np.finfo(shortest.dtype).eps
        is_better = saving > max(_MARGIN * self.goal.gap / 2, rounding) * shortest
        gain = np.where(is_better, demand * saving, 0)
        mean_gain = gain.sum(axis=0) / np.maximum(is_better.sum(axis=0), 1)
        return is_better & ((demand == 0) | (~is_met & (gain > _SLIGHT * mean_gain)))

    def _record(self, plans: Positions, outcome: _Outcome) -> Bool[np.ndarray, " plans"]:
        """Keep a round's results, and say which plans need another."""
        solution, gap, is_met, new_routes = outcome
        self.shares[:, plans], self.flow[:, plans] = solution.shares, solution.flow
        self._damping[plans], self.gap[plans] = solution.damping, gap
        self.rounds[plans] += 1
        # The fewer routes were missing, the less work a later discovery can waste.
        target = gap * np.minimum(_FORCING, new_routes)
        self._route_target[plans] = np.maximum(target, _MARGIN * self.goal.gap)
        has_gained = gap < 0.9 * self._best_gap[plans]
        self._best_gap[plans[has_gained]] = gap[has_gained]
        self._stalled[plans] = np.where(has_gained, 0, self._stalled[plans] + 1)
        self._is_growing[plans] = has_gained & (new_routes > 0)
        if self._is_rough and (self._stalled[plans] >= _ROUGH_STALLED_ROUNDS).any():
            self._is_rough, self._stalled[:] = False, 0
        has_time = self.rounds[plans] < self.goal.max_iterations
        return ~is_met & np.isfinite(gap) & has_time & (self._stalled[plans] < _STALLED_ROUNDS)
