"""A global search: generations of glides from shaken plans, whose best regions are then mixed.

Generation 0 is one mild glide, which makes most of the gain at the least cost. Later ones reheat
regions of the best plan. On a network of a few regions, generation 1 is hot everywhere, and long;
and as its generations are narrow, they also start afresh from random plans while they are stuck.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxsig._equilibrium.chunks import runs_on_cpu
from jaxsig._search.glide import LOOSE_GAP, Glides, glide
from jaxsig._search.gradient import Descents, Gradient
from jaxsig._search.method import Method, Status, check_number
from jaxsig._search.objective import Objective, Plan, Plans, Totals
from jaxsig._search.shaking import LARGE_NETWORK, LARGEST_SHAKE, Shaker

_FIRST_REACH, _CALM_REACH, _HOT_REACH = 0.06, 0.03, 0.6  # shares of the cycle
_WIDE_REACHES = (0.08, 0.4)  # in a wide generation, whose glides can afford to differ
_FRESH_REACH = 0.25  # from a random plan
_NOISE = (0.15, 0.4)  # the range among a generation's glides
_LENGTHS = (1.5, 3)  # of generations 0 and 1, beside 1 for the others
_NARROW, _WIDE = 2, 16  # glides
_PATIENCE = (10, 3)  # generations: narrow, and wider
_FRESH_EVERY = 2  # generations, while they gain nothing
_MIXES_PER_STEP = 0.15
_SAME_PLAN = 0.002  # of the cycle
_GLIDE_SHARE = 0.7  # of the time left, within which a glide is made to cool
_FEWEST_STEPS = 0.6  # of a glide's: with time for fewer, another generation is not begun
_PACE_WINDOW = 5  # steps; the quickest sets the pace, as the others may have been compiling

_GLIDE, _MIX, _POLISH = "glide", "mix", "polish"


class Generations(NamedTuple):
    """Where the search stands."""

    stage: str
    leader: Plan
    total_time: float
    glides: Glides
    steps: float  # that these glides are to take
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
        population: Glides in a generation. By default 16, or 2 on a CPU if the network has more
            than 48 signals: glides in different regions gain nothing from sharing a route set.
        steps: Of each glide.
        tolerance, patience: The search ends when this many generations together gain less than
            this share of total time. By default 3 generations, or 10 if they have 2 glides.
    """

    population: int | None = None
    steps: int = 60
    tolerance: float = 2e-4
    patience: int | None = None

    def __post_init__(self) -> None:
        if self.population is not None:
            check_number("population", self.population, above=1, whole=True)
        check_number("steps", self.steps, above=1, whole=True)
        check_number("tolerance", self.tolerance, below=1)
        if self.patience is not None:
            check_number("patience", self.patience, whole=True)

    def init(self, objective: Objective, splits: Plan, random: np.random.Generator) -> Generations:
        objective.effort = replace(objective.effort, roomy=True)
        total = objective.best_total_time
        for hint in objective.hints:
            if (hinted := objective.probe(hint[None], loosest=LOOSE_GAP)[0]) < total:
                splits, total = hint, float(hinted)
        glides = Glides.of(splits[None], np.full((1, len(splits)), _FIRST_REACH), np.zeros(1))
        return Generations(_GLIDE, splits, total, glides, _LENGTHS[0] * self.steps, np.empty(0))

    def step(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        stage = {_GLIDE: self._glide, _MIX: self._mix, _POLISH: self._polish}[state.stage]
        return stage(objective, state, random)

    def status(self, state: Generations) -> Status:
        reason = ""
        if state.polish is not None and Gradient().status(state.polish).stop_reason:
            reason = "time limit" if state.is_hurried else "no further gain"
        details = {"generations": len(state.milestones)}
        return Status(state.leader, state.total_time, reason, details)

    def _glide(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        by_steps, by_clock = 1 / state.steps, 0.0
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
        base, before = objective.best_splits, objective.best_total_time
        trials, combined = state.glides.best, None
        if state.mixes:
            shaker, weight = Shaker(objective.problem, random), state.glides.stiffness.mean(axis=0)
            others = random.choice(_unlike(trials, base), len(trials))
            trials = np.array([shaker.crossed(base, other, weight) for other in others])
            if state.combined is not None:
                trials[0] = state.combined
        totals = objective(trials, paired=not state.mixes)
        if state.mixes and (gainers := np.count_nonzero(totals < before)) > 1:
            combined = _combined(
                objective.plans.junction, base, trials[np.argsort(totals)[:gainers]]
            )
        state = _led(state, trials, totals)._replace(mixes=state.mixes + 1, combined=combined)
        has_donors = len(trials) > 1 and len(_unlike(state.glides.best, objective.best_splits))
        if has_donors and state.mixes <= _MIXES_PER_STEP * state.steps:
            return state
        return self._next_generation(objective, state, random)

    def _next_generation(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        milestones = np.append(state.milestones, objective.best_total_time)
        state = state._replace(milestones=milestones, progress=0.0, mixes=0, combined=None)
        junctions = objective.plans.junction.max() + 1
        is_narrow = junctions > LARGEST_SHAKE and runs_on_cpu()
        count = self.population or (_NARROW if is_narrow else _WIDE)
        span = self.patience or _PATIENCE[count > _NARROW]
        if self._is_stuck(milestones, span):
            return state._replace(stage=_POLISH)
        if _steps_left(objective, state) < _FEWEST_STEPS * self.steps:
            return state._replace(stage=_POLISH, is_hurried=True)

        generation, steps = len(milestones), float(self.steps)
        has_few_regions = LARGEST_SHAKE < junctions <= LARGE_NETWORK
        may_restart = has_few_regions and count == _NARROW and generation % _FRESH_EVERY == 0
        if has_few_regions and generation == 1:
            glides, steps = _hot_glides(objective), _LENGTHS[1] * steps
        elif may_restart and self._is_stuck(milestones, 1):
            glides = _fresh_glides(objective, count, random)
        else:
            glides = _shaken_glides(objective, state.glides.stiffness.mean(axis=0), count, random)
        return state._replace(stage=_GLIDE, glides=glides, steps=steps)

    def _is_stuck(self, milestones: Totals, generations: int) -> bool:
        """Whether the latest generations together gained less than the tolerance."""
        earlier = milestones[-1 - generations] if len(milestones) > generations else np.inf
        return bool(milestones[-1] >= (1 - self.tolerance) * earlier)

    def _polish(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        if state.polish is None:
            if not state.is_hurried:  # as other shapes may need compiling
                objective.effort = replace(objective.effort, roomy=False)
                objective.forget_routes()
            polish = Gradient().init(objective, objective.best_splits, random)
        else:
            polish = Gradient().step(objective, state.polish, random)
        return _led(state, polish.splits, polish.total_time)._replace(polish=polish)


def _hot_glides(objective: Objective) -> Glides:
    starts = np.tile(objective.best_splits, (_NARROW, 1))
    return Glides.of(starts, np.full(starts.shape, _HOT_REACH), np.linspace(*_NOISE, _NARROW))


def _fresh_glides(objective: Objective, count: int, random: np.random.Generator) -> Glides:
    """Glides from random plans, to bring regions from other minima to the mix."""
    starts = np.array([objective.plans.sample(random) for _ in range(count)])
    return Glides.of(starts, np.full(starts.shape, _FRESH_REACH), random.uniform(*_NOISE, count))


def _shaken_glides(
    objective: Objective, weight: Plan, count: int, random: np.random.Generator
) -> Glides:
    """Glides from the best plan, each hot in the region that was shaken and calm elsewhere."""
    shaker = Shaker(objective.problem, random)
    shaken = [shaker.shaken(objective.best_splits, weight) for _ in range(count)]
    starts, is_shaken = map(np.array, zip(*shaken, strict=True))
    heat = _HOT_REACH if count == _NARROW else np.geomspace(*_WIDE_REACHES, count)[:, None]
    return Glides.of(starts, np.where(is_shaken, heat, _CALM_REACH), random.uniform(*_NOISE, count))


def _led(state: Generations, splits: Plans, totals: Totals) -> Generations:
    return state._replace(leader=splits[totals.argmin()], total_time=float(totals.min()))


def _steps_left(objective: Objective, state: Generations) -> float:
    """How many steps of a glide there is time for."""
    return objective.seconds_left / max(min(state.paces), 1e-6)


def _unlike(plans: Plans, plan: Plan) -> Plans:
    return plans[abs(plans - plan).max(axis=1) > _SAME_PLAN]


def _combined(junction: Int[np.ndarray, " phases"], base: Plan, gainers: Plans) -> Plan:
    """The base with the changes of each gainer in turn, unless they overlap an earlier one's."""
    combined = base
    for plan in gainers:
        region = np.isin(junction, junction[plan != base])
        if np.array_equal(combined[region], base[region]):
            combined = np.where(region, plan, combined)
    return combined
