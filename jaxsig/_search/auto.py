"""A global search: generations of glides from shaken plans, whose best regions are then mixed."""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxsig._search.glide import Glides, glide
from jaxsig._search.gradient import Descents, Gradient
from jaxsig._search.method import Method, Status, check_number
from jaxsig._search.objective import Objective, Plan, Plans, Totals
from jaxsig._search.shaking import Shaker

_OPENING = 3  # times the steps of a later glide, as it is hot everywhere
_HOT, _MILD = 0.6, 0.03  # first reaches, as shares of the cycle: in a shaken region, and outside
_NOISE = (0.15, 0.4)  # the range among a generation's glides
_MIXES_PER_STEP = 0.15
_SAME_PLAN = 0.002  # of the cycle
_GLIDE_SHARE = 0.7  # of the time left, within which a glide is made to cool
_FEWEST_STEPS = 0.6  # of a glide's: with time for fewer, another generation is not begun
_PACE_WINDOW = 5  # steps; the quickest sets the pace, as the others may have been compiling

_GLIDE, _MIX, _POLISH = "glide", "mix", "polish"


class Generations(NamedTuple):
    """Where the search stands. Generation 0 is the opening."""

    stage: str
    generation: int
    leader: Plan
    total_time: float
    glides: Glides
    milestones: Totals  # the best total time after each generation
    progress: float = 0.0  # of the glides' schedule
    paces: tuple[float, ...] = ()  # the seconds of their latest steps
    is_hurried: bool = False
    mixes: int = 0
    combined: Plan | None = None  # all that gained in the last mix, at once
    polish: Descents | None = None


@dataclass(frozen=True)
class Auto(Method[Generations]):
    """An iteration is one batch of equilibria.

    Attributes:
        population: Glides in a generation. By default 16 on an accelerator, and 2 on a CPU, where
            unlike plans gain nothing from sharing a route set.
        steps: Of each glide.
        tolerance, patience: The search ends when this many generations together gain less than
            this share of total time.
    """

    population: int | None = None
    steps: int = 60
    tolerance: float = 2e-4
    patience: int = 12

    def __post_init__(self) -> None:
        if self.population is not None:
            check_number("population", self.population, above=1, whole=True)
        check_number("steps", self.steps, above=1, whole=True)
        check_number("tolerance", self.tolerance, below=1)
        check_number("patience", self.patience, whole=True)

    def init(self, objective: Objective, splits: Plan, random: np.random.Generator) -> Generations:
        objective.effort = replace(objective.effort, roomy=True)
        for hint in objective.hints:
            objective(hint[None])
        best, total = objective.best_splits, objective.best_total_time
        count = self.population or (2 if jax.default_backend() == "cpu" else 16)
        starts = np.tile(best, (count, 1))
        glides = Glides.of(starts, np.full(starts.shape, _HOT), np.linspace(*_NOISE, count))
        return Generations(_GLIDE, 0, best, total, glides, np.empty(0))

    def step(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        stage = {_GLIDE: self._glide, _MIX: self._mix, _POLISH: self._polish}[state.stage]
        return stage(objective, state, random)

    def status(self, state: Generations) -> Status:
        reason = ""
        if state.polish is not None and Gradient().status(state.polish).stop_reason:
            reason = "time limit" if state.is_hurried else "no further gain"
        return Status(state.leader, state.total_time, reason, {"generations": state.generation})

    def _glide(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        by_steps, by_clock = 1 / (self.steps * (1 if state.generation else _OPENING)), 0.0
        if len(state.paces) == _PACE_WINDOW:
            by_clock = (1 - state.progress) / max(_GLIDE_SHARE * _steps_left(objective, state), 1)
        progress, began = min(state.progress + max(by_steps, by_clock), 1), time.perf_counter()
        glides, totals = glide(objective, state.glides, progress, random)
        return _led(state, state.glides.splits, totals)._replace(
            stage=_GLIDE if progress < 1 - by_steps / 2 else _MIX,
            glides=glides,
            progress=progress,
            paces=(*state.paces, time.perf_counter() - began)[-_PACE_WINDOW:],
            is_hurried=bool(state.is_hurried or by_clock > by_steps),
        )

    def _mix(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        """Solve the glides' best plans tightly, then try their regions in the best plan of all."""
        donors, base, before = state.glides.best, objective.best_splits, objective.best_total_time
        trials, combined = donors, None
        if state.mixes:
            shaker, weight = Shaker(objective.problem, random), state.glides.stiffness.mean(axis=0)
            others = random.choice(_unlike(donors, base), len(donors))
            trials = np.array([shaker.crossed(base, other, weight) for other in others])
            if state.combined is not None:
                trials[0] = state.combined
        totals = objective(trials, paired=not state.mixes)
        if state.mixes and (gainers := np.count_nonzero(totals < before)) > 1:
            combined = _combined(objective, base, trials[np.argsort(totals)[:gainers]])
        state = _led(state, trials, totals)._replace(mixes=state.mixes + 1, combined=combined)
        has_more = len(_unlike(donors, objective.best_splits))
        if has_more and state.mixes <= _MIXES_PER_STEP * self.steps:
            return state
        return self._next_generation(objective, state, random)

    def _next_generation(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        milestones = np.append(state.milestones, objective.best_total_time)
        earlier = milestones[-1 - self.patience] if len(milestones) > self.patience else np.inf
        if milestones[-1] >= (1 - self.tolerance) * earlier:
            return state._replace(stage=_POLISH)
        if _steps_left(objective, state) < _FEWEST_STEPS * self.steps:
            return state._replace(stage=_POLISH, is_hurried=True)

        shaker, weight = Shaker(objective.problem, random), state.glides.stiffness.mean(axis=0)
        shaken = [shaker.shaken(objective.best_splits, weight) for _ in state.glides.splits]
        starts, is_shaken = map(np.array, zip(*shaken, strict=True))
        reach, noise = np.where(is_shaken, _HOT, _MILD), random.uniform(*_NOISE, len(starts))
        return state._replace(
            stage=_GLIDE,
            generation=state.generation + 1,
            glides=Glides.of(starts, reach, noise),
            milestones=milestones,
            progress=0.0,
            mixes=0,
            combined=None,
        )

    def _polish(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        if state.polish is None:
            objective.effort = replace(objective.effort, roomy=False)
            objective.forget_routes()
            polish = Gradient().init(objective, objective.best_splits, random)
        else:
            polish = Gradient().step(objective, state.polish, random)
        return _led(state, polish.splits, polish.total_time)._replace(polish=polish)


def _led(state: Generations, splits: Plans, totals: Totals) -> Generations:
    return state._replace(leader=splits[totals.argmin()], total_time=float(totals.min()))


def _steps_left(objective: Objective, state: Generations) -> float:
    """How many steps of a glide there is time for."""
    return objective.seconds_left / max(min(state.paces), 1e-6)


def _unlike(plans: Plans, plan: Plan) -> Plans:
    return plans[abs(plans - plan).max(axis=1) > _SAME_PLAN]


def _combined(objective: Objective, base: Plan, gainers: Plans) -> Plan:
    """The base with the changes of each gainer in turn, unless they overlap an earlier one's."""
    junction, combined = objective.plans.junction, base
    for plan in gainers:
        region = np.isin(junction, junction[plan != base])
        if np.array_equal(combined[region], base[region]):
            combined = np.where(region, plan, combined)
    return combined
