"""Simulation-based optimisation: the last stage of a search, which checks its plan in SUMO.

As in Osorio and Bierlaire's metamodel method (2013), each plan that is simulated corrects the
model, and the corrected model's best plan is simulated next. The correction is a factor on each
lane group's saturation flow, and the flows are those that the simulator's own drivers made.

With `days`, drivers first settle under today's plan, and plans are tried on those routes. A plan
must then be no worse than today's on that first day, and better once drivers have re-routed.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsig._assignment.progression import with_progression_on_host
from jaxsig._assignment.solvers.devices import usable_cores
from jaxsig._errors import how_many
from jaxsig._model.costs import HOUR, hcm
from jaxsig._model.demand import Demand
from jaxsig._model.people import people_of
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem, build_problem, host_plan, with_provenance
from jaxsig._model.rebuilding import changed
from jaxsig._model.simulation import Habits, Observed, Simulated, SimulatorError, mean_of
from jaxsig._model.supply import arc_supply
from jaxsig._search.checkpoint import Checkpoint
from jaxsig._search.finished_runs import Run
from jaxsig._search.gradient import Gradient
from jaxsig._search.loop import INTERRUPTED, Progress
from jaxsig._search.many_starts import ManyStarts
from jaxsig._search.result import Result
from jaxsig._search.search import Found, Search
from jaxsig._search.simulator_runs import SimulatorRuns, scenario_of, trip_times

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
_HANG, _SLOWER, _BRIEF = HOUR, 20, 60.0  # a run may last an hour, and later 20 times today's


class Simulating(Progress):
    """The last row of the history, again after each plan that is simulated."""

    runs: int
    most_runs: int
    trip_time: float  # the least so far, in seconds


class Trial(NamedTuple):
    """A plan, and the mean of its runs."""

    plan: Plan
    observed: Observed


class _Comparison(NamedTuple):
    """Today's plan and another, on the same seeds."""

    before: list[Run]
    after: list[Run]

    @property
    def gains(self) -> Float[np.ndarray, " seeds"]:
        return trip_times(self.before) - trip_times(self.after)

    @property
    def is_clear_gain(self) -> bool:
        """Whether the mean gain is more than its standard error."""
        return bool(self.gains.mean() > self.gains.std(ddof=1) / np.sqrt(len(self.gains)))

    def refusal(self, when: str = "") -> str:
        old, new = (trip_times(runs).mean() for runs in self)
        return (
            f"Today's plan is kept: the best new one took {new:.1f} s a trip in SUMO{when}, "
            f"against {old:.1f} s, on {len(self.before)} seeds that took no part in choosing it."
        ) + " That is within their noise." * bool(new < old)


class Simulation:
    """Chooses among plans on some seeds, and compares the winner with today's plan on others.

    Args:
        found: What the search found in the model.
        checkpoint: The search's, beside which the finished runs are kept.
    """

    def __init__(
        self,
        search: Search,
        found: Found,
        progress: Callable[[Progress], None] | None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._problem, self._scenario = search.problem, scenario_of(search.problem)
        self._search, self._found, self._progress = search, found, progress
        self._today = host_plan(self._problem, self._problem.current_plan)
        runs, limit = search.options.simulate, search.options.time_limit or np.inf
        self._budget = _RUNS if runs is True else int(runs or 0)
        self._days, self._seed = search.options.days or 0, 1000 * (found.result.seed + 1)
        seeds = range(self._seed, self._seed + _CHOOSING + _JUDGING)
        self._choosing = seeds[:_CHOOSING]
        self._judging = seeds[_CHOOSING:][: max(2, self._budget // 4)]
        self._deadline = time.perf_counter() + limit - found.result.seconds
        self._runs = SimulatorRuns(self._problem, checkpoint, self._report)
        self._runs.deadline, self._runs.longest = self._deadline, _HANG
        self._least = np.inf
        self._habits: Habits | None = None  # with `days`, those of today's settled drivers
        self._has_lost = False  # whether the model's plan is known to be worse on the first day
        self._notes: list[str] = []

    def run(self) -> Result:
        """The plan to hand back in place of the model's, with what the simulator found."""
        result, notes = self._found.result, self._notes
        self._began = time.perf_counter() - result.seconds
        compared: dict[str, _Comparison] = {}
        try:
            plan, compared = self._judged()
            result = self._with_plan(plan)
        except SimulatorError as error:
            result, compared = self._unchecked(str(error)), {}
        except KeyboardInterrupt:
            result, compared = replace(self._unchecked(""), stop_reason=INTERRUPTED), {}
        details: dict[str, Any] = {"simulator_runs": self._runs.count}
        details |= {"days": self._days} if self._days else {}
        said: dict[str, str] = {}  # of the runs that the comparison rests on
        for day in ("first_day_", "") if self._days else ("",):
            for prefix, runs in zip(("initial_", ""), compared.get(day, ([], [])), strict=True):
                mean = float(trip_times(runs).mean()) if runs else None
                details[f"{prefix}{day}simulated_trip_time"] = mean
                said |= {kind: text for run in runs for kind, text in run.observed.notes.items()}
        demand = float(self._problem.demand.sum()) + sum(flow for *_, flow in self._problem.skipped)
        if np.isclose(demand, self._scenario.demand, rtol=1e-4):
            today = self._search.with_plan(result, self._today, self._search.space)
            people, travellers = people_of(self._problem), self._scenario.vehicles
            if occupancy := self._problem._provenance.occupancy:
                classes = self._problem.network._streets.classes
                travellers = sum(occupancy[name] * classes[name].departures for name in classes)
            for prefix, own in (("initial_", today), ("", result)):
                hours = float(own.equilibrium._hours(people))
                details[f"{prefix}model_trip_time"] = hours * HOUR / travellers
        else:
            notes.append("SUMO runs the scenario's own traffic, which is not the model's demand.")
        notes += [*said.values(), *self._runs.finished.notes]
        return replace(
            result,
            details={**result.details, **details},
            notes=(*result.notes, *notes),
            seconds=time.perf_counter() - self._began,
        )

    def _unchecked(self, cause: str) -> Result:
        """What is handed back when the check could not be finished."""
        opening = f"Unchecked: {cause}. This" if cause else "Unchecked: this"
        if self._has_lost:
            self._notes.append(
                f"{opening} is today's plan, as the model's did worse in SUMO on the first day."
            )
            return self._with_plan(self._today)
        self._notes.append(f"{opening} is the model's plan, which may do worse in SUMO.")
        return self._found.result

    def _with_plan(self, plan: Plan) -> Result:
        found = self._found
        space = found.best.space if plan is found.best.plan else found.space
        space = self._search.space if plan is self._today else space
        result = self._search.with_plan(found.result, plan, space)
        if plan is self._today and np.allclose(plan.splits, self._search.start.splits, 0, 1e-12):
            # Solved twice, the same plan would differ from itself in the last digit.
            result = replace(result, equilibrium=result.initial_equilibrium)
        return result

    def _judged(self) -> tuple[Plan, dict[str, _Comparison]]:
        """The plan to hand back, and how it compares with today's, by the prefix of each day."""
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
            others = [own.plan] if own and own is not best and not self._has_lost else []
            return self._judged_over_days([plan, *others], before)
        comparison = _Comparison(before, self._simulate(plan, self._judging))
        if comparison.is_clear_gain:
            return plan, {"": comparison}
        self._notes.append(comparison.refusal())
        return self._today, {"": _Comparison(before, before)}

    def _judged_over_days(
        self, plans: Sequence[Plan], before: list[Run]
    ) -> tuple[Plan, dict[str, _Comparison]]:
        """Of the plans that are no worse on the first day, the best on the last, if it gains."""
        first_days = [_Comparison(before, self._simulate(plan, self._judging)) for plan in plans]
        safe = []
        for plan, first in zip(plans, first_days, strict=True):
            if first.gains.mean() >= 0:
                safe.append((plan, first))
            if plan is self._found.best.plan:
                self._has_lost = bool(first.gains.mean() < 0)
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
            last = _Comparison(
                later, self._runs.on_seeds(plan, self._judging, settled[best].habits)
            )
            if last.is_clear_gain:
                return plan, {"first_day_": first, "": last}
            refusal = last.refusal(f" after {how_many(self._days, 'day')} of re-routing")
        self._notes.append(refusal)
        return self._today, {
            "first_day_": _Comparison(before, before),
            "": _Comparison(later, later),
        }

    def _trials(self, plans: int, before: list[Run]) -> list[Trial]:
        """The model's plan, and then those of the corrected model."""
        trials: list[Trial] = []
        if plans < 2:
            return trials
        result, plan, deadline = self._found.result, self._found.best.plan, self._runs.deadline
        model, seen = _Junctions(self._problem, self._scenario, result), []
        least, stale, best_reserve, reserve = np.inf, 0, 1.0, 1.0
        random = np.random.default_rng(result.seed)
        for step in cycle(_RESERVES):
            stale += 1
            if (files := self._runs.files(plan)) not in seen:
                seen.append(files)
                try:
                    runs = [r.observed for r in self._simulate(plan, self._choosing)]
                except SimulatorError:  # if it lasts, the last comparison reports it
                    break
                mean = mean_of(runs)
                trials.append(Trial(plan, mean))
                if self._days and plan is self._found.best.plan:
                    self._has_lost = bool(mean.trip_time > trip_times(before).mean())
                if mean.trip_time < least:
                    least, stale, best_reserve = mean.trip_time, 0, reserve
            if len(trials) == plans or stale == _PATIENCE or time.perf_counter() > deadline:
                break
            reserve = best_reserve * step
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

    @property
    def _most_runs(self) -> int:
        """The budget, and the runs that the days take beside it."""
        if not self._days:
            return self._budget
        days = max(self._days, _SETTLING) + (_FINALISTS + 1) * self._days
        return self._budget + days + (_FINALISTS + 1) * len(self._judging)

    def _report(self) -> None:
        if self._progress is not None:
            last = Progress(*list(self._found.result.history.itertuples(index=False))[-1])
            row = Simulating(*last._replace(seconds=time.perf_counter() - self._began))
            row.runs, row.most_runs, row.trip_time = self._runs.count, self._most_runs, self._least
            self._progress(row)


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
