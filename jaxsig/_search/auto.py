"""A global search: generations of glides from shaken plans, whose best regions are then mixed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsig._assignment.arguments import roads_of
from jaxsig._search.glide import Glides, glide
from jaxsig._search.gradient import Descents, Gradient
from jaxsig._search.method import Method, Status, check_number
from jaxsig._search.objective import Objective, Plan, Plans, Totals
from jaxsig._search.shaking import Shaker

_OPENING = 3  # times the steps of a later glide; it makes most of the gain, with no batch compiled
_OPENING_REACH, _OPENING_NOISE = 0.2, 0.15
_REACH, _NOISE = (0.08, 0.2), (0.0, 0.5)  # ranges for later glides
_MIXES_PER_STEP = 0.3
_SAME_PLAN = 0.002  # of the cycle
_LARGE = 300_000  # origins times arcs, past which a wide batch would get too few generations
_HURRY = (0.3, 0.85)  # shares of the time left, between which a late glide is made to cool
_POLISH_SHARE = 0.5  # of a generation's time: with less left, another is not begun

_GLIDE, _MIX, _POLISH = "glide", "mix", "polish"


class Generations(NamedTuple):
    """Where the search stands. Generation 0 is the opening."""

    stage: str
    generation: int
    leader: Plan
    total_time: float
    glides: Glides
    seconds_left: float  # when this generation began
    milestones: Totals  # the best total time after each generation
    is_hurried: bool = False
    mixes: int = 0
    combined: Plan | None = None  # all that gained in the last mix, at once
    polish: Descents | None = None


@dataclass(frozen=True)
class Auto(Method[Generations]):
    """An iteration is one batch of equilibria.

    Attributes:
        population: Glides in a generation: by default 16, or 2 on a large network.
        steps: Of each glide.
        tolerance, patience: The search ends when this many generations together gain less than
            this share of total time.
    """

    population: int | None = None
    steps: int = 50
    tolerance: float = 1e-4
    patience: int = 3

    def __post_init__(self) -> None:
        if self.population is not None:
            check_number("population", self.population, above=1, whole=True)
        check_number("steps", self.steps, above=1, whole=True)
        check_number("tolerance", self.tolerance, below=1)
        check_number("patience", self.patience, whole=True)

    def init(self, objective: Objective, splits: Plan, random: np.random.Generator) -> Generations:
        for hint in objective.hints:
            objective(hint[None])
        best, total = objective.best_splits, objective.best_total_time
        glides = Glides.of(best[None], np.array([_OPENING_REACH]), np.array([_OPENING_NOISE]))
        return Generations(_GLIDE, 0, best, total, glides, objective.seconds_left, np.empty(0))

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
        by_steps = state.glides.steps / (self.steps * (1 if state.generation else _OPENING) - 1)
        by_clock = np.interp(_time_spent(objective, state), _HURRY, (0, 1))
        progress = max(by_steps, float(by_clock))
        glides, totals = glide(objective, state.glides, progress, random)
        return _led(state, state.glides.splits, totals)._replace(
            stage=_GLIDE if progress < 1 else _MIX,
            glides=glides,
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
        totals = objective(trials, paired=True)
        if state.mixes and (gainers := np.count_nonzero(totals < before)) > 1:
            combined = _combined(objective, base, trials[np.argsort(totals)[:gainers]])
        state = _led(state, trials, totals)._replace(mixes=state.mixes + 1, combined=combined)
        has_more = state.generation and len(_unlike(donors, objective.best_splits))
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
        if _time_spent(objective, state) > 1 / (1 + _POLISH_SHARE):
            return state._replace(stage=_POLISH, is_hurried=True)

        graph = roads_of(objective.problem).graph
        count = self.population or (2 if graph.origins.size * len(graph.tail) > _LARGE else 16)
        shaker, weight = Shaker(objective.problem, random), state.glides.stiffness.mean(axis=0)
        starts = np.tile(objective.best_splits, (count, 1))
        starts[1::2] = [shaker.shaken(plan, weight) for plan in starts[1::2]]
        return state._replace(
            stage=_GLIDE,
            generation=state.generation + 1,
            glides=Glides.of(
                starts, random.uniform(*_REACH, count), random.uniform(*_NOISE, count)
            ),
            seconds_left=objective.seconds_left,
            milestones=milestones,
            mixes=0,
            combined=None,
        )

    def _polish(
        self, objective: Objective, state: Generations, random: np.random.Generator
    ) -> Generations:
        if state.polish is None:
            objective.forget_routes()
            polish = Gradient().init(objective, objective.best_splits, random)
        else:
            polish = Gradient().step(objective, state.polish, random)
        return _led(state, polish.splits, polish.total_time)._replace(polish=polish)


def _led(state: Generations, splits: Plans, totals: Totals) -> Generations:
    return state._replace(leader=splits[totals.argmin()], total_time=float(totals.min()))


def _time_spent(objective: Objective, state: Generations) -> float:
    """The share that this generation has taken of the time that was left for it."""
    if not 0 < state.seconds_left < np.inf:
        return 0.0
    return 1 - objective.seconds_left / state.seconds_left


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
