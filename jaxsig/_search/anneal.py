"""Vanderbilt and Louie's simulated annealing. Numbers in brackets are Lee and Machemehl's."""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from jaxsig._equilibrium.chunks import runs_on_cpu
from jaxsig._errors import InputError, choose
from jaxsig._search import step_covariance
from jaxsig._search.method import Method, Status, check_number
from jaxsig._search.metropolis import Walk
from jaxsig._search.objective import Objective, Plan, Plans, Totals
from jaxsig._search.step_covariance import Matrix

_PAPER = {
    "temperature": 9_999_900_000.0,
    "steps": 300,
    "acceptance": None,
    "tolerance": 1e-3,
    "slow_cooling": 0.7,  # it gives no formula; these two give about as many temperatures
    "fast_cooling": 0.4,
}
_PRESETS: dict[str, Mapping[str, Any]] = {
    "scaled": {},
    "paper": _PAPER,
    "paper-large": {**_PAPER, "steps": 3000},
}

_BATCH, _NARROW_BATCH = 16, 2
_ROUGH = 0.2  # the share of plans that need new routes, from which the narrow batch is quicker
_SAMPLES = 256  # random plans that show the shape of the feasible set; few are evaluated
_INSET = 0.01  # of the way to the middle: from a corner, no single direction need be feasible
_REACH = 0.25  # of the way to them; wilder plans need many routes that no good plan uses
_STEPS_PER_SPLIT, _FEWEST_STEPS = 10, 100
_FEWEST_BATCHES = 3  # whose median duration is not that of compiling
_COLD_WALKS = 3  # for which a time limit leaves room


class Chains(NamedTuple):
    """The chains between two temperatures."""

    splits: Plans
    total_time: Totals
    factor: Matrix  # Q, for the next walk
    temperature: float  # of the next walk, in vehicle-hours
    first_temperature: float
    steps: int  # M
    rerouted: float  # the share of the last walk's plans that needed new routes
    acceptance: float = 0.0  # in the last walk
    hurried: bool = False  # whether the time limit has shortened any walk
    stop_reason: str = ""


@dataclass(frozen=True)
class Anneal(Method[Chains]):
    """An iteration is one temperature.

    Attributes:
        preset: Where `configured` takes the options that are not given.
        temperature: The first, in vehicle-hours. By default it is scaled to the problem.
        steps: M, of each chain at each temperature. By default ten for each free split.
        chains: How many walk side by side and pool their covariance.
        lookahead: Proposals of each chain in a batch. By default enough for a batch of 16;
            on a CPU, for one of 2 while the plans keep needing new routes.
        acceptance: The share of proposals that steps are sized for. None follows (18) as printed.
        growth: χ in (18), which matters only without `acceptance`.
        slow_cooling, fast_cooling: The temperature's factor after much gain, and after none.
        tolerance: Of the stop rule (20).
    """

    preset: str = "scaled"
    temperature: float | None = None
    steps: int | None = None
    chains: int = 1
    lookahead: int | None = None
    acceptance: float | None = 0.15
    growth: float = 2.0
    slow_cooling: float = 0.8
    fast_cooling: float = 0.6
    tolerance: float = 1e-5

    @classmethod
    def configured(cls, options: Mapping[str, Any]) -> Self:
        preset = choose("preset", options.get("preset", cls.preset), _PRESETS)
        return super().configured({**preset, **options})

    def __post_init__(self) -> None:
        if self.temperature is not None:
            check_number("temperature", self.temperature)
        if self.steps is not None:
            check_number("steps", self.steps, above=1, whole=True)
        if self.lookahead is not None:
            check_number("lookahead", self.lookahead, whole=True)
        if self.acceptance is not None:
            check_number("acceptance", self.acceptance, below=1)
        check_number("chains", self.chains, whole=True)
        check_number("growth", self.growth)
        for name in ("slow_cooling", "fast_cooling", "tolerance"):
            check_number(name, getattr(self, name), below=1)
        if self.fast_cooling > self.slow_cooling:
            raise InputError(
                f"fast_cooling ({self.fast_cooling}) must not be above slow_cooling "
                f"({self.slow_cooling}), as they multiply the temperature"
            )

    def init(self, objective: Objective, splits: Plan, random: np.random.Generator) -> Chains:
        plans = objective.plans
        free, samples = plans.basis.shape[1], plans.sample(random, _SAMPLES)
        start = np.clip(splits + _INSET * (samples.mean(axis=0) - splits), plans.lower, plans.upper)
        rerouted = objective.rerouted
        # Hot plans add routes quickly, and each size that the set passes through compiles.
        objective.effort = replace(objective.effort, roomy=True)
        totals = objective(np.vstack([start, start + _REACH * (samples[: _BATCH - 1] - start)]))
        temperature = self.temperature or _scaled_temperature(totals, free)
        return Chains(
            splits=np.tile(start, (self.chains, 1)),
            total_time=np.full(self.chains, totals[0]),
            factor=step_covariance.first_factor(plans, samples),
            temperature=float(temperature),
            first_temperature=float(temperature),
            steps=int(self.steps or max(_FEWEST_STEPS, _STEPS_PER_SPLIT * free)),
            rerouted=(objective.rerouted - rerouted) / _BATCH,
        )

    def step(self, objective: Objective, state: Chains, random: np.random.Generator) -> Chains:
        best = objective.best_total_time
        directions = np.ascontiguousarray((objective.plans.basis @ state.factor).T)
        walk = Walk(
            state.splits, state.total_time, directions, state.temperature, state.steps, random
        )
        is_rough = state.rerouted > _ROUGH
        lookahead = self._lookahead(is_rough)
        objective.effort = replace(objective.effort, roomy=is_rough)
        equilibria, rerouted = objective.equilibria, objective.rerouted
        shares_used = self._run(walk, objective, lookahead, self._walks_left(state, best))
        cooling = self._cooling(best - objective.best_total_time, state.temperature)
        if not walk.is_complete:
            cooling = min(cooling, self.slow_cooling**shares_used)
        return state._replace(
            splits=walk.splits,
            total_time=walk.total_time,
            factor=self._next_factor(objective, state.factor, walk, cooling),
            temperature=state.temperature * cooling,
            rerouted=(objective.rerouted - rerouted) / max(1, objective.equilibria - equilibria),
            acceptance=float(walk.accepted / walk.taken.sum()),
            hurried=state.hurried or not walk.is_complete,
            stop_reason=self._stop_reason(walk, state.temperature),
        )

    def status(self, state: Chains) -> Status:
        chain = state.total_time.argmin()
        shown = ("first_temperature", "temperature", "steps", "acceptance", "hurried")
        details = {name: getattr(state, name) for name in shown}
        return Status(state.splits[chain], state.total_time[chain], state.stop_reason, details)

    def _lookahead(self, is_rough: bool) -> int:
        """Discarded proposals are cheap, unless they add routes that slow every later one."""
        batch = _NARROW_BATCH if is_rough and runs_on_cpu() else _BATCH
        return self.lookahead or max(1, batch // self.chains)

    def _run(self, walk: Walk, objective: Objective, lookahead: int, walks_left: float) -> float:
        """Walk to the end, or for an even share of the time left. Returns the shares used."""
        share = objective.seconds_left / walks_left
        durations: list[float] = []
        used = 0.0
        while not walk.is_complete and (used < 1 or len(durations) < _FEWEST_BATCHES):
            before = objective.seconds_left
            walk.advance(objective, lookahead)
            if np.isfinite(share):
                durations.append(before - objective.seconds_left)
                used = len(durations) * statistics.median(durations) / share
        return used

    def _walks_left(self, state: Chains, total_time: float) -> float:
        """At most how many temperatures there are until the stop rule can be met."""
        # The total times of a walk in equilibrium spread over about √L temperatures.
        cold = self.tolerance * total_time / np.sqrt(len(state.factor))
        if not 0 < cold < state.temperature:
            return _COLD_WALKS
        return _COLD_WALKS + float(np.log(cold / state.temperature) / np.log(self.slow_cooling))

    def _cooling(self, gain: float, temperature: float) -> float:
        """Slow if the best total time fell by a temperature or more, and fast if it stood still."""
        progress = gain / temperature if gain < temperature else 1
        return self.fast_cooling + (self.slow_cooling - self.fast_cooling) * progress

    def _next_factor(
        self, objective: Objective, factor: Matrix, walk: Walk, cooling: float
    ) -> Matrix:
        plans = objective.plans
        covariance = step_covariance.walk_covariance(plans, walk.points)
        if self.acceptance is None:
            steps = walk.taken.mean()
            return step_covariance.published_factor(factor, covariance, steps, self.growth)
        size = step_covariance.resizing(walk.accepted, walk.taken.sum(), self.acceptance)
        return size * step_covariance.damped_factor(plans, factor, covariance, walk.accepted)

    def _stop_reason(self, walk: Walk, temperature: float) -> str:
        """(20), but only once it is cold: a hot walk on a plateau meets that rule too."""
        if not walk.is_complete:
            return ""
        solved = [totals for totals in walk.totals if np.isfinite(totals[-1])]
        if not solved:
            return "no equilibrium met its gap"
        mean = np.mean([totals.mean() for totals in solved])
        least = np.mean([totals.min() for totals in solved])
        is_frozen = np.isfinite(mean) and max(mean - least, temperature) <= self.tolerance * mean
        return "frozen" if is_frozen or mean == 0 else ""


def _scaled_temperature(totals: Totals, free: int) -> float:
    """The one whose heat, half a temperature for each free split, is the typical change of total.

    The changes are from the first plan to the others, which lie towards random plans.
    """
    solved = totals[np.isfinite(totals)]
    return 2 * float(np.median(abs(solved[1:] - solved[0]))) / free if len(solved) > 1 else 0.0
