"""The stages of a search: solve the start, choose groups, descend, round, and solve the result."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsig._assignment.arguments import checked_gap
from jaxsig._assignment.assign import on_device, require_convergence
from jaxsig._assignment.result import Equilibrium
from jaxsig._assignment.solvers.chunks import OutOfTimeError, compiling_until, meanwhile
from jaxsig._errors import InputError, some_of
from jaxsig._gradients.objective import Evaluation, Objective, Variables
from jaxsig._model.costs import bpr
from jaxsig._model.layout import digest
from jaxsig._model.plan import Plan
from jaxsig._model.plan_space import PlanSpace
from jaxsig._model.problem import Problem, host_plan, with_groups, with_plan
from jaxsig._search.auto import Auto
from jaxsig._search.checkpoint import Checkpoint
from jaxsig._search.fingerprint import coarse, fingerprint
from jaxsig._search.gradient import Gradient
from jaxsig._search.groups import propose_groups, stated_groups
from jaxsig._search.iterative import Iterative
from jaxsig._search.local import Local
from jaxsig._search.loop import INTERRUPTED, TIME_LIMIT, Loop, Progress
from jaxsig._search.lower_bound import is_convex
from jaxsig._search.method import Method, Status, name_of, options_of
from jaxsig._search.options import Options
from jaxsig._search.result import Result
from jaxsig._search.starts import starting_plan

_TIGHT_GAP = {np.dtype(np.float64): 1e-11, np.dtype(np.float32): 1e-6}
_MOST_RESERVED = 0.03  # of a time limit, for the last equilibrium
_NARROWER = 0.6  # of the time left, for a search at today's cycles that comes first
_FEW_SIGNALS = 48  # with more, optimised kernels repay their compiling
_FRANK_WOLFE_GAP = 1e-4  # about what it reaches in useful time
_PLATOON_GAP = 1e-6  # each further digit takes several more solves
_NO_CYCLE_IN_BPR = (
    "The BPR cost has no wait at red, so a longer cycle always wins where time is lost, and does "
    "nothing where none is. Choose cycles under --cost hcm or webster."
)
_WAIT_IN_BPR = "The BPR cost has no wait at red, so under progression Webster's is added."
_NO_PLATOONS = "no traffic runs between two signals that can be coordinated on one cycle"
_SHORTER_STEPS = (0.8, 0.6, 0.4)  # of the way to a guarded plan that rounding has spoilt
_SPOILT = 0.01  # of the value, which rounding may add when half a second less overfills a block
_NUDGES = (0.25, 0.5, 1.0)  # of a step of rounding
_DESCENTS = (Auto, Gradient, Local, Iterative)  # which would stay near today's offsets


class Candidate(NamedTuple):
    """A plan that could be handed over, solved tightly, and the space whose groups it has."""

    plan: Plan
    evaluation: Evaluation
    space: PlanSpace


class Found(NamedTuple):
    """What a search returns, and what a later stage needs to go on from it."""

    result: Result
    best: Candidate
    space: PlanSpace  # that the method searched
    variables: Variables  # of the best plan there


class Search:
    """One search of a problem. Making it checks the options, before any work is done.

    Attributes:
        start: The first plan.
        space: What may change, before any groups are chosen for offsets.
    """

    def __init__(self, problem: Problem, method: Method[Any], options: Options) -> None:
        self.problem, self.method, self.options = problem, method, options
        self.scope, self.gap = options.scope(problem), checked_gap(problem, options.gap)
        self.round_to = options.round_to or problem._provenance.defaults.round_to
        splits = starting_plan(problem, options.start, seed=options.seed)
        if self.scope.is_limited:
            splits = self.scope.phases.plans.project(splits)
        self.start = host_plan(problem, splits)
        self.space = PlanSpace._of(self.scope, self.start)
        # A gap that rounding forbids would make every plan count as a failure.
        least = _TIGHT_GAP[problem.dtype] if options.solver == "newton" else _FRANK_WOLFE_GAP
        least = max(least, self.gap, _PLATOON_GAP * problem.progression)
        self.objective = Objective(
            problem,
            options.objective,
            demands=options.demands,
            weights=options.weights,
            gap=least if options.search_gap is None else options.search_gap,
            solver=options.solver,
            space=self.space,
        )
        self.is_guarded = options.is_guarded(problem, method)
        self._known_sizes: dict[int, Any] = {}
        self._most_iterations = np.inf if options.max_iterations is None else options.max_iterations

    def run(
        self, began: float, kept: Checkpoint | None, progress: Callable[[Progress], None] | None
    ) -> Found:
        """Go through the stages. `began` is when the user's time started, on `perf_counter`."""
        if kept is not None:
            began -= kept.resume(self._most_iterations)
        initial, deadline = self._solve_start(began)
        if self.is_guarded:  # a stored search needs its guard, whatever the time
            initial = self._guard(initial, np.inf if kept and kept.saved else deadline)
        if "offsets" in self.scope.vary and isinstance(self.method, Gradient):
            # Its slopes at fixed flows compile on an idle core, beside the many starts.
            meanwhile(partial(self.objective._with_flows_fixed, initial._equilibria))
        if (narrower := self._at_todays_cycles()) is None:
            return self._search(initial, began, deadline, kept, progress)
        halfway = (1 - _NARROWER) * time.perf_counter() + _NARROWER * deadline
        try:
            floor = narrower._search(initial, began, halfway, None, None)
        except InputError:  # at today's cycles there is no offset to set
            return self._search(initial, began, deadline, kept, progress)
        if floor.result.stop_reason == INTERRUPTED:
            return floor
        return self._better(self._search(initial, began, deadline, kept, progress), floor)

    def _search(
        self,
        initial: Evaluation,
        began: float,
        deadline: float,
        kept: Checkpoint | None,
        progress: Callable[[Progress], None] | None,
    ) -> Found:
        """Choose groups, descend and round."""
        options = self.options
        space, obstacle = self.space, _NO_PLATOONS
        if "offsets" in self.scope.vary:
            try:
                space = self._choose_groups(initial, deadline, kept)
            except OutOfTimeError:
                kept, obstacle = None, "time ran out"
        objective = self.objective._within(space, deadline)
        first = self._enter(objective, initial, kept)
        loop = Loop(self.method, objective, first, options.seed, began, progress, kept)
        # Only splits vary, and only the total time at equilibrium counts.
        is_plain = space._is_splits and objective._is_total_time and not self.problem.progression
        status = loop.run(
            self._most_iterations,
            proves_bound=is_plain and bool(options.bound) and is_convex(self.problem),
            tries_logit=is_plain and isinstance(self.method, Auto) and options.solver == "newton",
            has_rounds=self._has_rounds(space),
        )
        best = self._round(space, loop, status, initial)

        result = Result(
            initial_equilibrium=self._under_own_demand(self.start, initial),
            history=pd.DataFrame(loop.history),
            method=name_of(self.method),
            options=options_of(self.method),
            seed=options.seed,
            stop_reason=status.stop_reason,
            equilibria=loop.equilibria + len(best.evaluation._equilibria),
            lower_bound=loop.lower_bound,
            details={**status.details, **({"rounded_to": self.round_to} if self.round_to else {})},
            notes=tuple(self._notes(space, loop, best, kept, obstacle)),
            **self._of_plan(best, float(initial.value[0])),
            guarded=self.is_guarded,
            _is_held=self.scope.is_held,
            seconds=time.perf_counter() - began,
        )
        return Found(result, best, space, loop.best_splits)

    @property
    def is_brief(self) -> bool:
        """Whether it is one small guarded descent, whose many kernels each do little work."""
        is_small = len(self.scope.is_held) <= _FEW_SIGNALS
        return self.is_guarded and isinstance(self.method, Gradient) and is_small

    def with_plan(self, result: Result, plan: Plan, space: PlanSpace) -> Result:
        """A result of this search, with another plan and the groups of its space."""
        if _is_same(plan, host_plan(self.problem, result.plan)):
            return result
        other = Candidate(plan, self._solve_tightly(self.objective, plan), space)
        return replace(result, **self._of_plan(other, result.initial_objective))

    def todays_equilibrium(self, result: Result) -> Equilibrium:
        """Under the problem's current plan, which need not be where this search started."""
        today = host_plan(self.problem, self.problem.current_plan)
        if _is_same(today, self.start):
            return result.initial_equilibrium
        return self._solve_tightly(Objective(self.problem), today)._equilibria[0]

    def rounded(self, space: PlanSpace, values: Variables) -> Plan:
        """The plan of some variables, as it would be written."""
        plan = space._rounded(values, self.round_to)
        return self.scope.as_written(self.problem, plan, self.round_to)

    @property
    def identity(self) -> dict[str, Any]:
        """All that the search's course depends on, but its limits. Checkpoints hold it."""
        objective, scope, shares, demands = self.objective, self.scope, self.space._shares, None
        if objective._has_scenarios:  # roughly, as a computed demand differs in its last digits
            weighted = objective._demands @ np.cos(np.arange(len(self.problem.pairs)))
            totals = (objective._demands.sum(axis=1), weighted, objective._weights)
            demands = [f"{x:.6g}" for x in np.concatenate(totals)]
        vary = limits = None
        if shares is not None:
            group = shares.group[scope.phases.junction]
            vary = digest(group, shares.cycle_range, coarse(shares.feasible.lower)).hex()
        if scope.is_limited or scope.is_grouped.any():
            grouped = np.array(scope.groups, object)[scope.is_grouped]
            limits = digest(scope.is_held, scope.is_grouped, repr(grouped), scope.max_change).hex()
        people = objective._criterion.people
        offsets = digest(np.nan_to_num(self.problem.offset, nan=np.inf)).hex()
        return {
            "problem": fingerprint(self.problem),
            "method": name_of(self.method),
            "options": options_of(self.method),
            "start": digest(coarse(self.start.splits)).hex(),
            "seed": self.options.seed,
            "solver": self.options.solver,
            "gap": [self.gap, objective.gap],
            "bound": bool(self.options.bound),
            "objective": None if self.options.objective is None else "own",
            "demands": demands,
            "occupancy": None if people is None else digest(*(np.float32(x) for x in people)).hex(),
            "vary": vary,
            "scope": limits,
            "guard": self.is_guarded or None,
            "progression": offsets if self.problem.progression else None,
            "offsets": sorted(scope.vary) if "offsets" in scope.vary else None,
        }

    def _solve_start(self, began: float) -> tuple[Evaluation, float]:
        """The start's equilibria, and the time by which the method must end."""
        before, limit = time.perf_counter(), self.options.model_seconds
        initial = self._solve_tightly(self.objective, self.start)
        if not np.isfinite(initial.gap[0]):
            require_convergence(initial._equilibria[initial._equilibria.gap.argmax()])
        if not np.isfinite(initial.value[0]):
            raise InputError("the objective is not finite at the starting plan")
        # The last equilibrium takes about as long as the first, but for its compiling.
        return initial, began + limit - min(time.perf_counter() - before, _MOST_RESERVED * limit)

    def _has_rounds(self, space: PlanSpace) -> bool:
        """Whether rounds at fixed flows find the method its start."""
        if space.is_offset.any():
            return isinstance(self.method, _DESCENTS)
        return self.is_guarded and isinstance(self.method, Gradient) and self._most_iterations > 0

    def _guard(self, initial: Evaluation, deadline: float) -> Evaluation:
        """Add the guard, and value the start by it. If time runs out, no step follows anyway."""
        with suppress(OutOfTimeError), compiling_until(deadline):
            objective = self.objective._guarded(initial._equilibria, deadline)
            initial = objective._valued(initial.splits, initial._equilibria)
            self.objective = objective
        return initial

    def _at_todays_cycles(self) -> "Search | None":
        """The same search without cycles, if platoons count and today's cycles are allowed.

        Any change of a cycle ends a signal's coordination with those that keep theirs. No slope
        shows that, so a search with cycles can miss all that one without them finds.
        """
        vary, space = self.scope.vary, self.space
        has_platoons = self.problem.progression or self.is_guarded
        if not (vary > {"cycle"} and has_platoons and isinstance(self.method, Auto | Gradient)):
            return None
        nearest = space.decode(space.project(space.encode(self.start)))
        if not np.allclose(nearest.cycles, self.start.cycles):
            return None
        narrower: Any = {"vary": sorted(vary - {"cycle"}), "min_cycle": None, "max_cycle": None}
        try:
            search = Search(self.problem, self.method, replace(self.options, **narrower))
        except InputError:  # a group's cycles differ today
            return None
        search.objective = self.objective._within(search.space, np.inf)
        search._known_sizes = self._known_sizes
        return search

    def _better(self, wider: Found, narrower: Found) -> Found:
        """The wider search's result, with the narrower one's plan if that is better in any way."""
        result, other = wider.result, narrower.result
        result = replace(result, equilibria=result.equilibria + other.equilibria)
        if self._is_gain(wider.best.evaluation, narrower.best.evaluation):
            return wider._replace(result=result)
        value = other.objective
        row = Progress(len(result.history), result.equilibria, result.seconds, value, value)
        result = replace(
            result,
            history=pd.concat([result.history, pd.DataFrame([row])], ignore_index=True),
            notes=(*other.notes, "The search found no other cycles that do better than today's."),
            **self._of_plan(narrower.best, result.initial_objective),
        )
        return narrower._replace(result=result)

    def _choose_groups(
        self, initial: Evaluation, deadline: float, kept: Checkpoint | None
    ) -> PlanSpace:
        """The space with offsets. Which signals are to keep time together depends on the flows."""
        stated, is_resumed = stated_groups(self.scope), bool(kept and kept.saved)
        if kept and kept.groups and kept.groups["stated"] == stated:
            groups, coordinated = kept.groups["labels"], kept.groups["coordinated"]
        else:
            deadline = np.inf if is_resumed else deadline  # a stored search needs its groups
            with compiling_until(deadline):
                objective = self.objective._within(self.space, deadline)
                groups, coordinated = propose_groups(objective, initial)
            if kept is not None:
                kept.begin({"stated": stated, "labels": groups, "coordinated": coordinated})
        if coordinated.size:
            return self.space._regrouped(groups, coordinated)
        if self.scope.vary == {"offsets"}:
            raise InputError(f"there is no offset to set: {_NO_PLATOONS}; try --vary cycle,offsets")
        return self.space

    def _enter(
        self, objective: Objective, initial: Evaluation, kept: Checkpoint | None
    ) -> Evaluation:
        """The start in the variables of the space, whose cycles may not allow the start's own."""
        space, values = objective.space, objective.space.encode(self.start)
        if kept and kept.saved and len(kept.saved["best_splits"]) != len(values):
            raise kept.refusal("is of a search that differs in: groups")
        first = replace(initial, splits=values[None])
        if space.is_offset.any():  # where a solve from cold is many solves
            return objective._within(space, np.inf)(values, first)
        if space._is_splits:
            return first
        tight = self._solve_tightly(objective, space._decoded(values[None]))
        return replace(tight, splits=values[None])

    def _round(
        self, space: PlanSpace, loop: Loop, status: Status, initial: Evaluation
    ) -> Candidate:
        """The plan that is returned. Loose equilibria or rounding may leave it behind the start."""

        def candidate(space: PlanSpace, values: Variables) -> Candidate:
            plan = self.rounded(space, values)
            is_start = _is_same(plan, self.start)
            return Candidate(
                plan, initial if is_start else self._solve_tightly(self.objective, plan), space
            )

        if not self.method.returns_best and loop.has_begun:
            return candidate(space, status.splits)
        found = []
        if status.value < loop.best_value:  # cut short before it was solved tightly
            found.append(candidate(space, status.splits))
        if not any(own.evaluation.value[0] < loop.best_value for own in found):
            found.insert(0, candidate(space, loop.best_splits))
        if self.objective.counts_first_day and self.round_to:
            found += [candidate(space, own) for own in self._nudged(space, loop, found[0])]
        found = [own for own in found if self._is_gain(own.evaluation, initial)]
        start = space.project(space.encode(self.start))
        has_moved = not np.allclose(loop.best_splits, start)
        for share in _SHORTER_STEPS if self.is_guarded and has_moved and not found else ():
            shorter = candidate(space, start + share * (loop.best_splits - start))
            if self._is_gain(shorter.evaluation, initial):
                return shorter
        found = found or [candidate(self.space, self.space.encode(self.start))]
        return min(found, key=lambda own: own.evaluation.value[0])

    def _nudged(self, space: PlanSpace, loop: Loop, rounded: Candidate) -> list[Variables]:
        """If rounding has spoilt the best plan: that plan, moved so as to round the other way."""
        spoilt = (1 + _SPOILT * self.scope.retimed_share) * loop.best_value
        if not spoilt < rounded.evaluation.value[0] < np.inf:
            return []
        objective = self.objective._within(space, np.inf)
        at = replace(rounded.evaluation, splits=space.encode(rounded.plan)[None])
        uphill = np.asarray(space.feasible.tangent(objective.gradient(at)[0]))
        step = self.round_to / rounded.plan.cycles.max() * uphill / (abs(uphill).max() or 1)
        return [space.project(loop.best_splits - share * step) for share in _NUDGES]

    def _is_gain(self, plan: Evaluation, initial: Evaluation) -> bool:
        """Whether a plan is no worse than the start. A safer one must not be slower either."""
        people = self.objective._criterion.people
        after, before = (
            self.objective._mean(x._equilibria._hours(people)) for x in (plan, initial)
        )
        return plan.value[0] <= initial.value[0] and (not self.is_guarded or after[0] <= before[0])

    def _of_plan(self, best: Candidate, initial_value: float) -> dict[str, Any]:
        """The fields of a `Result` that depend on its plan."""
        values = initial_value, float(best.evaluation.value[0])
        return {
            "equilibrium": self._under_own_demand(best.plan, best.evaluation),
            "_problem": with_plan(with_groups(self.problem, best.space._groups), best.plan),
            "_under_demands": best.evaluation._equilibria
            if self.objective._has_scenarios
            else None,
            "_objectives": None if self.objective._is_total_time else values,
        }

    def _notes(
        self, space: PlanSpace, loop: Loop, best: Candidate, kept: Checkpoint | None, obstacle: str
    ) -> Iterator[str]:
        problem, scope, final = self.problem, self.scope, best.evaluation
        has_gained = final.value[0] < loop.history[0].total_time
        is_start = not has_gained and (self.method.returns_best or not loop.has_begun)
        if loop.status.stop_reason == TIME_LIMIT and is_start:
            yield (
                "The time limit ran out before any step had gained, so this is the plan that the "
                "search started from. Allow more time."
            )
        if loop.missed:
            yield f"{loop.missed} equilibria of the search missed their gap and were ignored."
        if space._fixed_cycles:
            groups = some_of(space._fixed_cycles)
            held = " To retime a part of a group on a cycle of its own, name it by --group."
            note = f"Bounds or locked greens leave no other cycle for {groups}."
            yield note + held if scope.is_held.any() else note
        labels = zip(scope.phases.names, scope.groups, space._groups, strict=True)
        if joined := [name for name, stated, chosen in labels if chosen != stated]:
            yield f"Groups were proposed from distance and flow, for junction {some_of(joined)}."
        yield from kept.notes if kept else ()
        if "offsets" in scope.vary and not space.is_offset.any():
            yield (
                f"Offsets were not optimised: {obstacle}. A written offset can still move with "
                "its reference phase."
            )
        if problem.cost is bpr and (problem.progression or "cycle" in scope.vary):
            yield _WAIT_IN_BPR if problem.progression else _NO_CYCLE_IN_BPR
        if self.objective._has_scenarios and not final._equilibria.converged.all():
            yield f"Under some demand the plan reached a gap of only {final.gap[0]:.2e}."

    def _under_own_demand(self, plan: Plan, evaluation: Evaluation) -> Equilibrium:
        if self.objective._has_scenarios:
            evaluation = self._solve_tightly(Objective(self.problem), plan)
        return on_device(evaluation._equilibria[0])

    def _solve_tightly(self, objective: Objective, plan: Plan) -> Evaluation:
        """Aim past the gap, as total time is less exact than it suggests, but judge by the gap."""
        aim = min(self.gap, np.inf if self.problem.progression else _TIGHT_GAP[self.problem.dtype])
        return objective._from_cold(plan, aim, self.gap, self._known_sizes)


def _is_same(plan: Plan, other: Plan) -> bool:
    parts = zip(plan, other, strict=True)
    return all(np.allclose(one, two, 0, 1e-14, equal_nan=True) for one, two in parts)
