"""Iterated local search: generations of descents from perturbed plans, and crossover of regions.

Generation 0 is one mild descent, which makes most of the gain at the least cost; under the guard it
is two. Later ones reheat regions of the best plan. On a network of a few regions, generation 1 is
hot everywhere, and long; and as its generations are narrow, they also start afresh from random
plans while they are stuck.
Wide generations that are stuck are in turn bolder and quieter instead. If most greens of the best
plan are at a bound, most wide generations breed a new pool of plans, which their descents refine.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsig._assignment.solvers.devices import runs_on_cpu
from jaxsig._errors import check_number
from jaxsig._gradients.objective import Batch, Evaluation, Objective, Values, Variables
from jaxsig._search.breeding import BATCHES_PER_ROUND, Pool, has_settled, is_extreme, next_round
from jaxsig._search.descents import COOL, Population, moved
from jaxsig._search.gradient import Descent, Gradient
from jaxsig._search.iterative import best_for_fixed_flows
from jaxsig._search.method import Method, Status, has_stalled
from jaxsig._search.perturbation import (
    LARGE_NETWORK,
    LARGEST_REGION,
    SMALLEST_REGION,
    Regions,
    combined,
)

_FIRST_STEP, _CALM_STEP, _HOT_STEP = 0.06, 0.03, 0.6  # step sizes, as shares of the cycle
_WIDE_STEPS = (0.08, 0.4)  # in a wide generation, whose descents can afford to differ
_BOLD_STEPS = (0.2, 0.8)  # likewise, while the search is stuck
_FRESH_STEP = 0.25  # from a random plan
_NOISE = (0.15, 0.4)  # the range among a generation's descents
_QUIET = 0.3  # of that noise; more keeps a descent out of narrow minima near the best plan
_LENGTHS = (1.5, 3)  # of generations 0 and 1, beside 1 for the others
_BRED_LENGTH = 0.25  # likewise, of the descents that refine a pool
_NARROW, _WIDE = 2, 16  # descents
_PATIENCE = 10  # generations
_BOLD_EVERY = 2  # generations; one of so many may be bold
_CROSSOVERS_PER_STEP = 0.15
_SAME_PLAN = 0.002  # of the cycle
_DESCENT_SHARE = 0.7  # of the time left, within which a descent is made to cool
_FEWEST_STEPS = 0.6  # of a descent's: with time for fewer, another generation is not begun
_PACE_WINDOW = 5  # steps; the quickest sets the pace, as the others may have been compiling

_HOT_GAP, _COOL_GAP = 1e-4, 1e-6  # enough to steer by
_STEPS_PER_CHECK = 10  # only a step that is solved tightly can become the best plan

_BREEDING, _DESCENT, _CROSSOVER, _POLISH = "breeding", "descent", "crossover", "polish"


class Generations(NamedTuple):
    stage: str
    latest: Evaluation
    best: Variables  # of those that were solved tightly
    best_value: float
    population: Population
    steps: float  # that these descents are to take
    milestones: Values  # the best value after each generation
    progress: float = 0.0  # of the descents' schedule, from 0 to 1
    paces: tuple[float, ...] = ()  # the seconds of their latest steps
    is_hurried: bool = False
    crossovers: int = 0
    combined: Variables | None = None  # all that gained in the last crossover, at once
    polish: Descent | None = None
    pool: Pool | None = None


@dataclass(frozen=True)
class Auto(Method[Generations]):
    """Iterated local search on the exact gradient.

    An iteration is one batch of equilibria, or four in a round of breeding.

    Attributes:
        population: Descents in a generation. By default 16, or 2 on a CPU if the network has more
            than 48 signals: descents in different regions gain nothing from sharing a route set.
        steps: The number of steps in each descent.
        tolerance: The relative gain that `patience` generations together must make.
        patience: By default 10 generations.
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

    def init(
        self, objective: Objective, start: Evaluation, random: np.random.Generator
    ) -> Generations:
        hinted = (objective(hint, start, gap=_HOT_GAP) for hint in objective.hints)
        first = min([start, *hinted], key=lambda evaluation: evaluation.value[0])
        starts = first.splits
        if objective.counts_first_day:
            # Today's green waves make shallow minima near today's plan; this start avoids them.
            starts = np.vstack([starts, best_for_fixed_flows(objective, start)])
        population = Population.at(starts, _FIRST_STEP, np.zeros(len(starts)))
        best = start.splits[0], float(start.value[0])
        return Generations(
            _DESCENT, first, *best, population, _LENGTHS[0] * self.steps, np.empty(0)
        )

    def step(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        stages = {
            _BREEDING: self._breed,
            _DESCENT: self._descend,
            _CROSSOVER: self._cross,
            _POLISH: self._polish,
        }
        return stages[state.stage](objective, state, random)

    def status(self, state: Generations) -> Status:
        details = {"generations": len(state.milestones)}
        if state.polish is None:
            leader = state.latest.value.argmin()
            return Status(state.latest.splits[leader], state.latest.value[leader], "", details)
        splits, value, reason, _ = Gradient().status(state.polish)
        reason = reason and ("time limit" if state.is_hurried else "no further gain")
        return Status(splits, value, reason, details)

    def _descend(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        by_steps, by_clock = 1 / state.steps, 0.0
        if len(state.paces) == _PACE_WINDOW:
            by_clock = (1 - state.progress) / max(_DESCENT_SHARE * _steps_left(objective, state), 1)
        progress, began = min(state.progress + max(by_steps, by_clock), 1), time.perf_counter()
        if state.population.steps % _STEPS_PER_CHECK == _STEPS_PER_CHECK - 1:
            state = _solved_tightly(objective, state, state.population.splits)
        else:
            gap = objective.retimed_share * (_COOL_GAP if progress > COOL else _HOT_GAP)
            state = state._replace(latest=objective(state.population.splits, state.latest, gap=gap))
        is_over = progress >= 1 - by_steps / 2
        return state._replace(
            stage=_CROSSOVER if is_over else _DESCENT,
            population=moved(objective, state.population, state.latest, progress, random),
            progress=progress,
            paces=(*state.paces, time.perf_counter() - began)[-_PACE_WINDOW:],
            is_hurried=bool(state.is_hurried or by_clock > by_steps),
        )

    def _breed(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        """One round. After the last, descents refine the plans of the pool, which are rough."""
        count, began = self._count(objective), time.perf_counter()
        pool, latest = next_round(state.pool, objective, state.latest, count, random)
        paces = (*state.paces, (time.perf_counter() - began) / BATCHES_PER_ROUND)
        state = state._replace(latest=latest, pool=pool, paces=paces[-_PACE_WINDOW:])
        if not has_settled(pool) and _steps_left(objective, state) > self.steps:
            return state
        starts = np.resize(pool.plans, latest.splits.shape)
        population = Population.at(starts, _FIRST_STEP, np.zeros(count))
        return state._replace(stage=_DESCENT, population=population, pool=None)

    def _cross(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        """Solve the descents' best plans tightly, then try their regions in the best of all."""
        base, before, donors = state.best, state.best_value, state.population.best
        trials, together = donors, None
        if state.crossovers:
            regions = Regions(objective, random)
            weight = state.population.curvature.mean(axis=0)
            others = random.choice(_unlike(donors, base), len(donors))
            trials = np.array([regions.crossed(base, other, weight) for other in others])
            if state.combined is not None:
                trials[0] = state.combined
        state = _solved_tightly(objective, state, trials)
        values = state.latest.value
        if state.crossovers and (gainers := np.count_nonzero(values < before)) > 1:
            together = combined(objective.space.junction, base, trials[values.argsort()[:gainers]])
        state = state._replace(crossovers=state.crossovers + 1, combined=together)
        has_donors = len(donors) > 1 and len(_unlike(donors, state.best))
        if has_donors and state.crossovers <= _CROSSOVERS_PER_STEP * state.steps:
            return state
        return self._next_generation(objective, state, random)

    def _next_generation(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        milestones = np.append(state.milestones, state.best_value)
        state = state._replace(milestones=milestones, progress=0.0, crossovers=0, combined=None)
        junctions, count = objective.space.junction.max() + 1, self._count(objective)
        tolerance = self.tolerance * objective.retimed_share
        if has_stalled(milestones, self.patience or _PATIENCE, tolerance):
            return state._replace(stage=_POLISH)
        if _steps_left(objective, state) < _FEWEST_STEPS * self.steps:
            return state._replace(stage=_POLISH, is_hurried=True)

        generation, steps = len(milestones), float(self.steps)
        has_few_regions = LARGEST_REGION < junctions <= LARGE_NETWORK
        is_turn = generation % _BOLD_EVERY == 0
        is_stuck = has_stalled(milestones, 1, tolerance)
        is_bold = is_turn and is_stuck
        may_breed = (is_turn or is_stuck) and count > _NARROW and junctions > SMALLEST_REGION
        if has_few_regions and generation == 1:
            starts, noise = np.tile(state.best, (_NARROW, 1)), np.linspace(*_NOISE, _NARROW)
            population, steps = Population.at(starts, _HOT_STEP, noise), _LENGTHS[1] * steps
        elif is_bold and has_few_regions and count == _NARROW:  # for regions from other minima
            starts = objective.plans.sample(random, count)
            population = Population.at(starts, _FRESH_STEP, random.uniform(*_NOISE, count))
        elif may_breed and is_extreme(objective.plans, state.best):
            return state._replace(stage=_BREEDING, steps=_BRED_LENGTH * steps)
        else:
            population = _perturbed(objective, state, count, random, is_bold and count > _NARROW)
            if is_stuck and not is_bold and count > _NARROW:
                population = population._replace(noise=_QUIET * population.noise)
        return state._replace(stage=_DESCENT, population=population, steps=steps)

    def _count(self, objective: Objective) -> int:
        """The descents in a generation."""
        is_narrow = objective.space.junction.max() + 1 > LARGEST_REGION and runs_on_cpu()
        return self.population or (_NARROW if is_narrow else _WIDE)

    def _polish(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        if state.polish is not None:
            return state._replace(polish=Gradient().step(objective, state.polish, random))
        # From empty roads if there is time, as a long search gathers many routes that slow it.
        start = objective(state.best, state.latest if state.is_hurried else None)
        return state._replace(latest=start, polish=Gradient().init(objective, start, random))


def _perturbed(
    objective: Objective, state: Generations, count: int, random: np.random.Generator, is_bold: bool
) -> Population:
    """Descents from the best plan, each hot in the region that was perturbed and calm elsewhere."""
    regions, weight = Regions(objective, random), state.population.curvature.mean(axis=0)
    perturbed = [regions.perturbed(state.best, weight, is_bold=is_bold) for _ in range(count)]
    starts, is_hot = map(np.array, zip(*perturbed, strict=True))
    heats = np.geomspace(*(_BOLD_STEPS if is_bold else _WIDE_STEPS), count)[:, None]
    heat = _HOT_STEP if count == _NARROW else heats
    return Population.at(starts, np.where(is_hot, heat, _CALM_STEP), random.uniform(*_NOISE, count))


def _solved_tightly(objective: Objective, state: Generations, splits: Batch) -> Generations:
    latest = objective(splits, state.latest)
    if (value := float(latest.value.min())) < state.best_value:
        state = state._replace(best=splits[latest.value.argmin()], best_value=value)
    return state._replace(latest=latest)


def _steps_left(objective: Objective, state: Generations) -> float:
    """How many steps of a descent there is time for."""
    return objective.seconds_left / max(min(state.paces), 1e-6)


def _unlike(plans: Batch, plan: Variables) -> Batch:
    return plans[abs(plans - plan).max(axis=1) > _SAME_PLAN]
