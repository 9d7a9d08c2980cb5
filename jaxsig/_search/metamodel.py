"""Simulation-based optimisation: the longer check, which also improves the plan in SUMO.

As in Osorio and Bierlaire's metamodel method (2013), each plan that is simulated corrects the
model, and the corrected model's best plan is simulated next. The correction is a factor on each
lane group's saturation flow, and the flows are those that the simulator's own drivers made.

With `days`, drivers first settle under today's plan, and plans are tried on those routes. A plan
must then be no worse than today's on that first day, and better once drivers have re-routed.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsig._assignment.progression import with_progression_on_host
from jaxsig._assignment.solvers.devices import usable_cores
from jaxsig._errors import how_many
from jaxsig._model.costs import hcm
from jaxsig._model.demand import Demand
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem, build_problem, with_provenance
from jaxsig._model.rebuilding import changed
from jaxsig._model.simulation import Habits, Observed, Simulated, SimulatorError, mean_of
from jaxsig._model.supply import arc_supply
from jaxsig._search.finished_runs import Run
from jaxsig._search.gradient import Gradient
from jaxsig._search.many_starts import ManyStarts
from jaxsig._search.result import Result
from jaxsig._search.search import Search
from jaxsig._search.simulation import Check, Comparison
from jaxsig._search.simulator_runs import trip_times

_RUNS = 40
_CHOOSING, _JUDGING = 2, 4  # seeds for each plan that is tried, and for the last comparison
_SETTLING = 10  # the least days that drivers have under today's plan, before any other
_FINALISTS = 2  # the best plan on the first day, and the model's own
_PATIENCE = 6  # plans in a row that gain nothing
_RESERVES = (1.0, 0.85, 1.15)  # factors on all capacities, which lengthen or shorten the cycles
_FACTORS = np.geomspace(0.25, 1.6, 48)  # among which a lane group's correction is chosen
_MEMORY = 0.6  # the weight that a plan's runs keep with each later plan
_PRIOR = 0.1  # the weight of no correction, beside 1 for the latest plan
_SLIGHT_DELAY = 15.0  # seconds; an error well under this says more of offsets than of capacity
_SLOWER, _BRIEF = 20, 60.0  # a run counts as hung after 20 times today's, or these seconds


class Trial(NamedTuple):
    """A plan, and the mean of its runs."""

    plan: Plan
    observed: Observed


class Improvement(Check):
    """Chooses among plans on some seeds, and compares the winner with today's plan on others."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        runs = self._search.options.simulate
        self._budget = self._most_runs = _RUNS if runs is True else int(runs or 0)
        seeds = range(self._seed, self._seed + _CHOOSING + _JUDGING)
        self._choosing = seeds[:_CHOOSING]
        self._judging = seeds[_CHOOSING:][: max(2, self._budget // 4)]
        self._habits: Habits | None = None  # with `days`, those of today's settled drivers
        if self._days:
            self._most_runs += max(self._days, _SETTLING)
            self._most_runs += (_FINALISTS + 1) * (self._days + len(self._judging))

    def _judged(self) -> tuple[Plan, dict[str, Comparison]]:
        if self._days:
            days, seed = max(self._days, _SETTLING), self._judging.stop + _JUDGING + self._days
            self._habits = self._runs.settle([self._today], days, seed=seed)[0].habits
        before = self._simulate(self._today, self._judging)
        slowest = max(run.seconds for run in before)
        taken = slowest * -(-len(before) // usable_cores())
        self._runs.longest = max(_BRIEF, _SLOWER * taken)

        # What follows the trials must still fit, for a plan that may take longer to simulate.
        if self._days:
            rounds = self._days * -(-(_FINALISTS + 1) // usable_cores())
            taken = (_FINALISTS + 2) * taken + rounds * slowest
        self._runs.deadline = self._deadline - 2 * taken
        trials = self._trials((self._budget - 2 * len(before)) // _CHOOSING, before)
        self._runs.deadline = self._deadline
        best = min(trials, key=lambda trial: trial.observed.trip_time, default=None)
        plan = best.plan if best else self._found.best.plan
        if self._days:
            # The model's own plan counts on re-routing, so it may yet overtake the best one.
            own = trials[0] if trials else None
            is_safe = own and own.observed.trip_time <= trip_times(before).mean()
            others = [own.plan] if own and own is not best and is_safe else []
            return self._judged_over_days([plan, *others], before)
        comparison = Comparison(before, self._simulate(plan, self._judging))
        if comparison.gains.mean() > comparison.error:
            return plan, {"": comparison}
        self._notes.append(comparison.refusal())
        return self._today, {"": Comparison(before, before)}

    def _judged_over_days(
        self, plans: Sequence[Plan], before: list[Run]
    ) -> tuple[Plan, dict[str, Comparison]]:
        """Of the plans that are no worse on the first day, the best on the last, if it gains."""
        first_days = [Comparison(before, self._simulate(plan, self._judging)) for plan in plans]
        safe = []
        for plan, first in zip(plans, first_days, strict=True):
            if first.gains.mean() >= 0:
                safe.append((plan, first))
            elif plan is self._fallback:
                self._fallback = self._today
        # Drivers go on learning under today's plan too, or a new one would take the credit for it.
        today, *settled = self._runs.settle(
            [self._today, *(plan for plan, _ in safe)],
            self._days,
            self._habits,
            seed=self._judging.stop + _JUDGING,
        )
        if not today.habits.routes:
            self._notes.append(
                "No vehicle may change its route, so the last day in SUMO is the same as the "
                "first. --free-routes lets vehicles with a route and no stop choose another."
            )
        later = self._runs.on_seeds(self._today, self._judging, today.habits)
        refusal = first_days[0].refusal(" on the first day")
        if safe:
            best = int(np.argmin([sum(own.trip_times[-3:]) for own in settled]))
            plan, first = safe[best]
            last = Comparison(later, self._runs.on_seeds(plan, self._judging, settled[best].habits))
            if last.gains.mean() > last.error:
                return plan, {"first_day_": first, "": last}
            refusal = last.refusal(f" after {how_many(self._days, 'day')} of re-routing")
        self._notes.append(refusal)
        return self._today, {
            "first_day_": Comparison(before, before),
            "": Comparison(later, later),
        }

    def _trials(self, plans: int, before: list[Run]) -> list[Trial]:
        """The model's plan, its rivals, and then those of the corrected model."""
        trials: list[Trial] = []
        if plans < 2:
            return trials
        result, plan, deadline = self._found.result, self._found.best.plan, self._runs.deadline
        model, seen = _Junctions(self._problem, self._scenario, result), []
        least, stale, best_reserve, reserve = np.inf, 0, 1.0, 1.0
        random, rivals = np.random.default_rng(result.seed), self._rivals()
        steps = cycle(_RESERVES)
        while True:
            stale += 1
            if (files := self._runs.files(plan)) not in seen:
                seen.append(files)
                try:
                    runs = [r.observed for r in self._simulate(plan, self._choosing)]
                except SimulatorError:  # if it lasts, the last comparison reports it
                    break
                mean = mean_of(runs)
                trials.append(Trial(plan, mean))
                if plan is self._fallback and mean.trip_time > trip_times(before).mean():
                    self._fallback = self._today
                if mean.trip_time < least:
                    least, stale, best_reserve = mean.trip_time, 0, reserve
            if len(trials) == plans or stale == _PATIENCE or time.perf_counter() > deadline:
                break
            if (rival := next(rivals, None)) is not None:
                plan, stale = rival, stale - 1
                continue
            reserve = best_reserve * next(steps)
            plan = self._reoptimize_at_fixed_flows(model.corrected(trials, reserve), random)
        return trials

    def _reoptimize_at_fixed_flows(self, queues: Problem, random: np.random.Generator) -> Plan:
        """The best plan for these flows and saturation flows, where nobody re-routes.

        `queues` has the same signals, and a pair for each of their lane groups.
        """
        search, (_, best, space, variables) = self._search, self._found
        if space.is_offset.any():  # platoons need the roads between the queues too
            problem = self._problem.replace(saturation_flow=queues.saturation_flow)
            starts = ManyStarts(
                search.objective._replace(problem=problem, space=space), best.evaluation
            )
            starts.flow[: len(queues.demand), 0] = queues.demand
            return search.rounded(space, starts.best(variables, random))
        if not (vary := search.scope.vary - {"offsets"}):  # time ran out before it had groups
            return search.start
        unlimited: Any = dict.fromkeys(
            ("simulate", "time_limit", "max_iterations", "gap", "search_gap", "demands", "weights")
        )
        options = replace(
            search.options,
            **unlimited,
            start=search.start.splits,
            vary=sorted(vary),
            round_to=search.round_to,
            days=None,
            guard=False,  # nobody re-routes here
            solver="newton",
            seed=0,
        )
        return Search(queues, Gradient(), options).run(time.perf_counter(), None, None).best.plan

    def _simulate(self, plan: Plan, seeds: Sequence[int]) -> list[Run]:
        """A run for each seed, on today's routes."""
        runs = self._runs.on_seeds(plan, seeds, self._habits)
        self._least = min(self._least, float(trip_times(runs).mean()))
        return runs


class _Junctions:
    """The queues at signals alone, under the simulator's flows, where nobody can re-route."""

    def __init__(self, problem: Problem, scenario: Simulated, result: Result) -> None:
        network, layout = problem.network, problem._layout
        queues = [group for group in layout.groups if group.rows]
        links = [queue.link for queue in queues]
        self._group = np.array([scenario.lane_group[str(network.link_id[k])] for k in links], int)
        # The simulator counts a whole lane group, which is divided as in the model.
        flow = np.asarray(result.equilibrium.flow, float)[links] + 1
        self._traffic = np.asarray(problem.demand)[:, None], result.equilibrium._arc_flow[:, None]
        self._share = flow / np.bincount(self._group, flow)[self._group]
        self._queue_of_row = np.zeros(len(problem.saturation_flow), int)
        for position, queue in enumerate(queues):
            self._queue_of_row[list(queue.rows)] = position
        roads = changed(network, links)
        self._problem = build_problem(
            roads,
            Demand(origin=roads.from_node, destination=roads.to_node, flow=flow),
            layout.signals,
            cost=hcm,
            period=float(problem.period),
            dtype=problem.dtype,
        ).replace(current_plan=problem.current_plan, saturation_flow=problem.saturation_flow)
        self._problem = with_provenance(self._problem, occupancy=problem._provenance.occupancy)
        self._whole = problem

    def corrected(self, trials: Sequence[Trial], reserve: float) -> Problem:
        """The problem whose delays are nearest to those seen, above all lately and at the best."""
        weights = _MEMORY ** np.arange(len(trials))[::-1]
        weights[np.argmin([trial.observed.trip_time for trial in trials])] = 1
        error = _PRIOR * np.log(_FACTORS) ** 2
        for weight, trial in zip(weights, trials, strict=True):
            seen = trial.observed.delay.clip(0)[self._group, None] + _SLIGHT_DELAY
            has_traffic = trial.observed.flow[self._group, None] > 0
            error = (
                error
                + weight * has_traffic * np.log((self._delays(trial) + _SLIGHT_DELAY) / seen) ** 2
            )
        factor = reserve * _FACTORS[error.argmin(axis=1)]
        flow = np.average([trial.observed.flow for trial in trials], axis=0, weights=weights)
        return self._problem.replace(
            demand=flow[self._group] * self._share + 1,
            saturation_flow=self._problem.saturation_flow * factor[self._queue_of_row],
        )

    def _delays(self, trial: Trial) -> Float[np.ndarray, "queues factors"]:
        """The mean seconds of each queue's lane group, at the flows that were seen."""
        supply = arc_supply(self._problem, trial.plan)
        if self._whole.progression:
            whole = arc_supply(self._whole, trial.plan, on_host=True)
            supply = replace(supply, factor=with_progression_on_host(whole, *self._traffic).factor)
        lanes = supply.lanes()
        link = replace(
            lanes.link, saturation_flow=lanes.link.saturation_flow * jnp.asarray(_FACTORS)
        )
        flow = trial.observed.flow[self._group] * self._share
        delay = np.asarray(hcm(flow[:, None], lanes.green, link) - link.free_flow_time)
        total = np.zeros((self._group.max() + 1, len(_FACTORS)))
        np.add.at(total, self._group, self._share[:, None] * delay)
        return total[self._group]
