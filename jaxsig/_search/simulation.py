"""The last stage of a search on a SUMO scenario: its plan must beat today's in SUMO."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsig._errors import InputError, some_of
from jaxsig._model.columns import Label, as_label
from jaxsig._model.costs import HOUR
from jaxsig._model.originals import actuated_junctions, timing_files
from jaxsig._model.people import people_of
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem, host_plan
from jaxsig._model.simulation import SimulatorError
from jaxsig._search.checkpoint import Checkpoint
from jaxsig._search.finished_runs import Run
from jaxsig._search.loop import INTERRUPTED, Progress
from jaxsig._search.result import Result
from jaxsig._search.search import Found, Search
from jaxsig._search.simulator_runs import SimulatorRuns, scenario_of, trip_times

_FEW, _MOST = 3, 6  # seeds for every plan, and for the best one while its gain is unclear
_CLEAR = 2.0  # standard errors; more than one, as the same seeds also chose the plan
_USUAL_LIMIT = 600.0  # seconds for the runs, where the search has no time limit
_HANG = HOUR  # seconds that one run may last
_JAMMED = 5  # times as long as today's run, which a plan takes only by filling the roads
_ROUTINE = re.compile("SUMO warned: (?!Teleporting)")
_OTHER_DEMAND = "SUMO runs the scenario's own traffic, which is not the model's demand."


class Simulating(Progress):
    """The last row of the history, again after each plan that is simulated."""

    runs: int
    most_runs: int
    trip_time: float  # the least so far, in seconds


class Comparison(NamedTuple):
    """Today's plan and another, on the same seeds."""

    before: list[Run]
    after: list[Run]

    @property
    def gains(self) -> Float[np.ndarray, " seeds"]:
        return trip_times(self.before) - trip_times(self.after)

    @property
    def error(self) -> float:
        """The standard error of the mean gain, in seconds."""
        return float(self.gains.std(ddof=1) / np.sqrt(len(self.gains)))

    def refusal(self, when: str = "") -> str:
        old, new = (trip_times(runs).mean() for runs in self)
        return (
            f"Today's plan is kept: the best new one took {new:.1f} s a trip in SUMO{when}, "
            f"against {old:.1f} s, on {len(self.before)} seeds."
        ) + " That is within their noise." * bool(new < old)


def responsive_junctions(problem: Problem) -> list[Label]:
    """The actuated signals that a plan could retime. Only a simulator can tell if it should."""
    kept = set(map(as_label, timing_files(problem).kept))
    return [junction for junction in actuated_junctions(problem) if junction not in kept]


def unchecked(result: Result, cause: str, today: Plan) -> Result:
    """The result, marked as one whose plan SUMO has not confirmed."""
    parts = zip(result.plan, today, strict=True)
    is_todays = all(np.allclose(new, old, equal_nan=True) for new, old in parts)
    note = f"Unchecked: {cause}. "
    note += "This is today's plan." if is_todays else "This plan may do worse in SUMO."
    if actuated := responsive_junctions(result.problem):
        note += f" Actuated programs are left as they are: {some_of(actuated)}."
    details = {**result.details, "checked": False}
    return replace(result, details=details, notes=(note, *result.notes))


class Check:
    """Runs today's plan and a few new ones on the same seeds, and hands back the best.

    Args:
        found: What the search found in the model.
        checkpoint: The search's, beside which the finished runs are kept.
        without_offsets: Where offsets vary, the same search with today's offsets.
    """

    def __init__(
        self,
        search: Search,
        found: Found,
        progress: Callable[[Progress], None] | None,
        checkpoint: Checkpoint | None,
        without_offsets: Search | None,
    ) -> None:
        self._problem, self._scenario = search.problem, scenario_of(search.problem)
        self._search, self._found, self._progress = search, found, progress
        self._without_offsets = without_offsets
        self._today = host_plan(self._problem, self._problem.current_plan)
        self._days, self._seed = search.options.days or 0, 1000 * (found.result.seed + 1)
        self._began = time.perf_counter() - found.result.seconds
        self._deadline = self._began + (search.options.time_limit or np.inf)
        self._runs = SimulatorRuns(self._problem, checkpoint, self._report)
        self._runs.deadline, self._runs.longest = self._deadline, _HANG
        self._least, self._most_runs = np.inf, 2 * _MOST
        self._cautious = self._with_todays_actuated(found.best.plan)
        self._fallback = self._cautious  # what is handed back if the check cannot be finished
        self._notes: list[str] = []

    def run(self) -> Result:
        """The plan to hand back in place of the model's, with what the simulator found."""
        compared: dict[str, Comparison] = {}
        try:
            if self._found.result.stop_reason == INTERRUPTED:
                raise KeyboardInterrupt
            plan, compared = self._judged()
            result = self._with_plan(plan)
        except (SimulatorError, InputError) as error:  # the latter, if it cannot be written
            result, compared = self._unchecked(str(error)), {}
        except KeyboardInterrupt:
            result, compared = self._unchecked("the search was interrupted"), {}
            result = replace(result, stop_reason=INTERRUPTED)
        details: dict[str, Any] = {"checked": bool(compared), "simulator_runs": self._runs.count}
        details |= {"days": self._days} if self._days else {}
        said: dict[str, str] = {}  # of the runs that the comparison rests on
        for day in ("first_day_", "") if self._days else ("",):
            for prefix, runs in zip(("initial_", ""), compared.get(day, ([], [])), strict=True):
                mean = float(trip_times(runs).mean()) if runs else None
                details[f"{prefix}{day}simulated_trip_time"] = mean
                if prefix and not self._search.options.simulate:
                    continue
                said |= {kind: text for run in runs for kind, text in run.observed.notes.items()}
        if not self._search.options.simulate:  # SUMO says much of a scenario that no plan changes
            said = {kind: text for kind, text in said.items() if not _ROUTINE.match(text)}
        details |= (modelled := self._model_trip_times(result))
        if self._runs.count and not modelled:
            said = {"demand": _OTHER_DEMAND} | said
        return replace(
            result,
            details={**result.details, **details},
            notes=(*self._notes, *result.notes, *said.values(), *self._runs.finished.notes),
            seconds=time.perf_counter() - self._began,
        )

    def _judged(self) -> tuple[Plan, dict[str, Comparison]]:
        """The plan to hand back, and how it compares with today's, by the prefix of each day."""
        self._report()
        distinct: dict[tuple[bytes, ...], Plan] = {}
        for plan in (self._today, self._found.best.plan, *self._rivals()):
            distinct.setdefault(tuple(self._runs.files(plan).values()), plan)
        plans = list(distinct.values())
        self._most_runs = _FEW * len(plans) + 2 * (_MOST - _FEW) * (len(plans) > 1)
        if self._deadline == np.inf:
            self._runs.deadline = time.perf_counter() + _USUAL_LIMIT

        before, *others = self._on_first_seeds(plans)
        if not others:
            return self._today, {"": Comparison(before, before)}
        best = int(np.argmin([trip_times(runs).mean() for runs in others]))
        plan, comparison = plans[1 + best], Comparison(before, others[best])
        for seed in range(self._seed + len(before), self._seed + _MOST):
            if abs(comparison.gains.mean()) >= _CLEAR * comparison.error:
                break
            try:
                old, new = self._runs.side_by_side([self._today, plan], [seed])
            except SimulatorError:
                break
            comparison = Comparison([*comparison.before, old], [*comparison.after, new])
        if comparison.gains.mean() > _CLEAR * comparison.error:
            return plan, {"": comparison}
        self._notes.append(comparison.refusal())
        return self._today, {"": Comparison(comparison.before, comparison.before)}

    def _on_first_seeds(self, plans: Sequence[Plan]) -> list[list[Run]]:
        """The runs of each plan, today's first, on two seeds or more.

        Raises:
            SimulatorError: If fewer were finished. What they showed still decides the fallback.
        """
        runs: list[Run] = []
        began, count = time.perf_counter(), len(plans)
        try:
            with closing(self._runs.side_by_side(plans, self._seed + np.arange(_FEW))) as finished:
                for run in finished:
                    runs.append(run)
                    self._least = min(self._least, run.observed.trip_time)
        except SimulatorError:
            now = time.perf_counter()
            if len(runs) < 2 * count:
                if len(runs) > 1:
                    seen = zip(trip_times(runs), plans, strict=False)
                    safe = [(t, p) for t, p in seen if self._with_todays_actuated(p) is p]
                    self._fallback = min(safe, key=lambda own: own[0])[1]
                elif runs and not self._runs.deadline <= now < began + _JAMMED * runs[0].seconds:
                    self._fallback = self._today  # SUMO runs it, but not the new one
                raise
        whole = len(runs) - len(runs) % count
        return [runs[position:whole:count] for position in range(count)]

    def _rivals(self) -> Iterator[Plan]:
        """Plans that rest less on what the model knows least: actuated control, and platoons."""
        if self._cautious is not self._found.best.plan and self._cautious is not self._today:
            yield self._cautious
        search = self._without_offsets
        if search and time.perf_counter() + search.options.model_seconds <= self._deadline:
            found = search.run(time.perf_counter(), None, None)
            if found.result.stop_reason == INTERRUPTED:
                raise KeyboardInterrupt
            yield found.best.plan

    def _with_todays_actuated(self, plan: Plan) -> Plan:
        """The plan with today's timing at every actuated signal; itself if it has that."""
        phases, actuated = self._problem._phases, set(responsive_junctions(self._problem))
        if not actuated:
            return plan
        is_actuated = np.array([name in actuated for name in phases.names])
        kept = is_actuated[phases.junction], is_actuated, is_actuated
        mixed = Plan(*map(np.where, kept, self._today, plan))
        if self._runs.files(mixed) == self._runs.files(plan):
            return plan
        if self._runs.files(mixed) == self._runs.files(self._today):
            return self._today
        return mixed

    def _unchecked(self, cause: str) -> Result:
        result = self._with_plan(plan := self._fallback)
        if plan is not self._found.best.plan and result.objective > result.initial_objective:
            result = self._with_plan(self._today)  # the rest needed those signals retimed
        return unchecked(result, cause, self._today)

    def _with_plan(self, plan: Plan) -> Result:
        found = self._found
        # The groups that the search chose hold only for a plan that gives each of them one cycle.
        cycles = set(zip(found.space._groups, plan.cycles, strict=True))
        labels = [label for label, _ in cycles if label is not None]
        has_groups = plan is not self._today and len(labels) == len(set(labels))
        space = found.space if has_groups else self._search.space
        result = self._search.with_plan(found.result, plan, space)
        if plan is self._today and np.allclose(plan.splits, self._search.start.splits, 0, 1e-12):
            # Solved twice, the same plan would differ from itself in the last digit.
            result = replace(result, equilibrium=result.initial_equilibrium)
        return result

    def _model_trip_times(self, result: Result) -> dict[str, float]:
        """Seconds, under today's plan and the result's, if the model has the scenario's traffic."""
        problem = self._problem
        demand = float(problem.demand.sum()) + sum(flow for *_, flow in problem.skipped)
        if not np.isclose(demand, self._scenario.demand, rtol=1e-4):
            return {}
        people, travellers = people_of(problem), self._scenario.vehicles
        if occupancy := problem._provenance.occupancy:
            classes = problem.network._streets.classes
            travellers = sum(occupancy[name] * classes[name].departures for name in classes)
        solved = {"initial_": self._search.todays_equilibrium(result), "": result.equilibrium}
        return {
            f"{prefix}model_trip_time": float(own._hours(people)) * HOUR / travellers
            for prefix, own in solved.items()
        }

    def _report(self) -> None:
        if self._progress is not None:
            last = Progress(*list(self._found.result.history.itertuples(index=False))[-1])
            row = Simulating(*last._replace(seconds=time.perf_counter() - self._began))
            row.runs, row.most_runs, row.trip_time = self._runs.count, self._most_runs, self._least
            self._progress(row)
