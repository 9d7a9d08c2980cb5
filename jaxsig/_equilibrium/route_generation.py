"""Rounds of Newton steps and shortest paths, which grow a route set until every gap is met."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsig._equilibrium import newton
from jaxsig._equilibrium.chunks import Chunks, Plans, batch_size, compiled, concatenate, fetch
from jaxsig._equilibrium.graph import Graph
from jaxsig._equilibrium.route_set import RouteSet, Shares
from jaxsig._equilibrium.routes import Routes, trace
from jaxsig._equilibrium.shortest_paths import ShortestPaths, shortest_paths
from jaxsig._equilibrium.supply import ArcValues, PairValues, PlanValues, Supply, relative_gap

HostValues = Float[np.ndarray, " batch"]

_STEPS_PER_ROUND = 20
_FORCING = 0.05  # a round reduces the gap on its own routes to this share of the true gap
_MARGIN = 0.5  # of the target, left for routes that are too slight a gain to add
_SLIGHT = 0.02  # of the mean gain; such routes wait for a later round
_STALLED_ROUNDS = 12
_LONGEST_WAVE = 4  # chunks for each worker between changes of the route set


@dataclass(frozen=True)
class Goal:
    """The equilibria to find, and when to stop. The arrays are NumPy's."""

    graph: Graph
    supply: Supply
    demand: Float[np.ndarray, " pairs"]
    gap: float
    max_iterations: int
    chunks: Chunks
    deadline: float = np.inf  # on `time.perf_counter`


class Certificate(NamedTuple):
    time: ArcValues
    gap: PlanValues
    paths: ShortestPaths


def certify(graph: Graph, supply: Supply, demand: PairValues, flow: ArcValues) -> Certificate:
    """The true gap of some flows: on the whole network, whatever routes they came from."""
    arc_time = supply.arc_times()(flow)
    paths = shortest_paths(graph, arc_time)
    return Certificate(arc_time, relative_gap(flow, arc_time, demand, paths.time), paths)


_certify = compiled(certify)
_newton = compiled(newton.solve)


class _Outcome(NamedTuple):
    """What a round did for some plans."""

    solution: newton.Solution
    gap: HostValues
    is_met: Bool[np.ndarray, " batch"]
    new_routes: HostValues  # for each pair


def first_routes(goal: Goal, flow: Float[np.ndarray, "arcs 1"]) -> RouteSet:
    """Each pair's shortest route at these flows, under the first plan."""
    supply = goal.chunks.take(goal.supply, np.array([0]))
    flow = np.repeat(flow, goal.chunks.width, axis=1)
    paths = _certify(goal.graph, supply, goal.demand[:, None], flow).paths
    pairs = np.arange(len(goal.demand))
    return RouteSet.of(trace(goal.graph, np.asarray(paths.trees), pairs, 0 * pairs))


class Rounds:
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
        self._best_gap = self.gap.copy()
        self._stalled = np.zeros(batch, int)

    def run(self) -> "Rounds":
        """Go on until every plan has met its gap, stalled, or run out of rounds or time."""
        waiting = np.arange(len(self.gap))
        wave = self.goal.chunks.wave
        while waiting.size and time.perf_counter() < self.goal.deadline:
            plans = waiting[:wave]
            results = self.goal.chunks.map(self._round, plans)
            is_open = self._record(plans, concatenate([outcome for outcome, _ in results]))
            waiting = np.concatenate([plans[is_open], waiting[wave:]])
            wave = min(2 * wave, _LONGEST_WAVE * self.goal.chunks.wave)
            found = [routes for _, routes in results if routes is not None]
            if found and waiting.size:
                self.routes, self.shares = self.routes.extended(
                    found, self.shares, self.goal.demand
                )
                self._trips = self.routes.trips(self.goal.demand)
        return self

    def _round(self, plans: Plans) -> tuple[_Outcome, Routes | None]:
        goal, chunks = self.goal, self.goal.chunks
        steps = np.full(1, _STEPS_PER_ROUND, np.int32)
        task = newton.Task(
            goal.supply, self._trips, self.shares, self._damping, self._route_target, steps
        )
        task = chunks.take(task, plans)
        solution = fetch(_newton(self.routes.choices, task), chunks.width)
        certificate = _certify(goal.graph, task.supply, goal.demand[:, None], solution.flow)
        gap = fetch(certificate.gap, len(plans))
        is_met, is_empty = gap <= goal.gap, goal.demand == 0

        # Pairs without demand add nothing to the gap, but derivatives need their best routes.
        lacking = np.flatnonzero(np.isfinite(gap) & (~is_met | is_empty.any()))
        pair = plan = lacking[:0]
        if lacking.size:
            pair, column = np.nonzero(self._lacks_route(certificate, lacking, is_met[lacking]))
            plan = lacking[column]
            is_met[plan] = False
        new_routes = np.bincount(plan, minlength=len(plans)) / len(goal.demand)
        outcome = _Outcome(fetch(solution, len(plans)), gap, is_met, new_routes)
        if not pair.size:
            return outcome, None
        return outcome, trace(goal.graph, np.asarray(certificate.paths.trees), pair, plan)

    def _lacks_route(
        self, certificate: Certificate, plans: Plans, is_met: Bool[np.ndarray, " plans"]
    ) -> Bool[np.ndarray, "pairs plans"]:
        shortest = np.asarray(certificate.paths.time)[:, plans]
        saving = self.routes.best_times(np.asarray(certificate.time)[:, plans]) - shortest
        rounding = 4 * np.finfo(shortest.dtype).eps
        is_better = saving > max(_MARGIN * self.goal.gap / 2, rounding) * shortest
        demand = self.goal.demand[:, None]
        gain = np.where(is_better, demand * saving, 0)
        mean_gain = gain.sum(axis=0) / np.maximum(is_better.sum(axis=0), 1)
        return is_better & ((demand == 0) | (~is_met & (gain > _SLIGHT * mean_gain)))

    def _record(self, plans: Plans, outcome: _Outcome) -> Bool[np.ndarray, " plans"]:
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
        has_time = self.rounds[plans] < self.goal.max_iterations
        return ~is_met & np.isfinite(gap) & has_time & (self._stalled[plans] < _STALLED_ROUNDS)
