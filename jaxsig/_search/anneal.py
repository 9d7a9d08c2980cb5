"""Vanderbilt and Louie's simulated annealing. Numbers in brackets are Lee and Machemehl's."""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsig._assignment.solvers.devices import runs_on_cpu
from jaxsig._errors import InputError, check_number, choose
from jaxsig._gradients.objective import Batch, Evaluation, Objective, Values
from jaxsig._search import metropolis
from jaxsig._search.method import Method, Status
from jaxsig._search.metropolis import Matrix, Walk

_BY_PRESET: Any = ...
_SCALED = {
    "temperature": None,
    "steps": None,
    "acceptance": 0.15,
    "tolerance": 1e-5,
    "slow_cooling": 0.8,
    "fast_cooling": 0.6,
}
_PAPER = {
    "temperature": 9_999_900_000.0,
    "steps": 300,
    "acceptance": None,
    "tolerance": 1e-3,
    "slow_cooling": 0.7,  # it gives no formula; these two give about as many temperatures
    "fast_cooling": 0.4,
}
_PRESETS: dict[str, Mapping[str, Any]] = {
    "scaled": _SCALED,
    "paper": _PAPER,
    "paper-large": {**_PAPER, "steps": 3000},
}

_BATCH, _NARROW_BATCH = 16, 4
_ROUGH = 0.2  # of plans that take several iterations, from which the narrow batch is quicker
_SAMPLES = 256  # random plans that show the shape of the feasible set; few are evaluated
_INSET = 0.01  # of the way to the middle: from a corner, no single direction need be feasible
_SPREAD = 0.25  # of the way to them; wilder plans need many routes that no good plan uses
_STEPS_PER_SPLIT, _FEWEST_STEPS = 10, 100
_FEWEST_BATCHES = 3  # whose median duration is not that of compiling
_NOISE, _LOOSEST_GAP = 0.04, 1e-2  # the first is a share of the temperature
_COLD_WALKS = 3  # for which a time limit leaves room


class Chains(NamedTuple):
    """The chains between two temperatures."""

    splits: Batch
    value: Values
    near: Evaluation
    best_value: float
    factor: Matrix  # Q, for the next walk
    temperature: float  # of the next walk
    first_temperature: float
    steps: int  # M
    rerouted: float  # the share of the last walk's plans that took more than one iteration
    acceptance: float = 0.0  # in the last walk
    hurried: bool = False  # whether the time limit has shortened any walk
    stop_reason: str = ""


@dataclass(frozen=True)
class Anneal(Method[Chains]):
    """Simulated annealing (Vanderbilt and Louie, 1984). An iteration is one temperature.

    Attributes:
        preset: "scaled", "paper" or "paper-large", which sets the options that show as `...`.
        temperature: The first temperature, in the objective's unit; None scales it to the problem.
        steps: M, the proposals of each chain at each temperature; None is ten for each free split.
        chains: The number of parallel chains, which pool their covariance.
        lookahead: How many proposals of each chain are solved in one batch. By default a batch has
            16 plans, or 4 on a CPU if a wider batch would save no time.
        acceptance: The target share of accepted proposals. None follows (18) as printed.
        growth: χ in (18), which matters only without `acceptance`.
        slow_cooling: The factor on the temperature after a walk that gained much.
        fast_cooling: The factor after a walk that gained nothing.
        tolerance: The threshold of the stopping rule (20).
    """

    preset: str = "scaled"
    temperature: float | None = _BY_PRESET
    steps: int | None = _BY_PRESET
    chains: int = 1
    lookahead: int | None = None
    acceptance: float | None = _BY_PRESET
    growth: float = 2.0
    slow_cooling: float = _BY_PRESET
    fast_cooling: float = _BY_PRESET
    tolerance: float = _BY_PRESET

    def __post_init__(self) -> None:
        for name, value in choose("preset", self.preset, _PRESETS).items():
            if getattr(self, name) is _BY_PRESET:
                object.__setattr__(self, name, value)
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

    def init(self, objective: Objective, start: Evaluation, random: np.random.Generator) -> Chains:
        plans, splits = objective.plans, start.splits[0]
        free, samples = plans.basis.shape[1], plans.sample(random, _SAMPLES)
        first = np.clip(splits + _INSET * (samples.mean(axis=0) - splits), plans.lower, plans.upper)
        trials = np.vstack([first, first + _SPREAD * (samples[: _BATCH - 1] - first)])
        solved = objective(trials, start)
        temperature = self.temperature or _scaled_temperature(solved.value, free)
        return Chains(
            splits=np.tile(first, (self.chains, 1)),
            value=np.full(self.chains, solved.value[0]),
            near=solved[0],
            best_value=float(min(start.value[0], solved.value.min())),
            factor=metropolis.first_factor(plans, samples),
            temperature=float(temperature),
            first_temperature=float(temperature),
            steps=int(self.steps or max(_FEWEST_STEPS, _STEPS_PER_SPLIT * free)),
            rerouted=float(np.mean(solved.iterations > 1)),
        )

    def step(self, objective: Objective, state: Chains, random: np.random.Generator) -> Chains:
        directions = np.ascontiguousarray((objective.plans.basis @ state.factor).T)
        walk = Walk(
            state.splits,
            state.value,
            state.near,
            directions,
            state.temperature,
            state.steps,
            random,
        )
        shares_used = self._run(walk, objective, state)
        values, best = np.concatenate(walk.values), state.best_value
        if values.min() < best:  # only a plan that is solved tightly can be the result
            lowest = objective(np.concatenate(walk.points)[values.argmin()], walk.near)
            best = min(best, float(lowest.value[0]))
        cooling = self._cooling(state.best_value - best, state.temperature)
        if not walk.is_complete:
            cooling = min(cooling, self.slow_cooling**shares_used)
        return state._replace(
            splits=walk.splits,
            value=walk.value,
            near=walk.near,
            best_value=best,
            factor=self._next_factor(objective, state.factor, walk),
            temperature=state.temperature * cooling,
            rerouted=statistics.mean(walk.rerouted),
            acceptance=float(walk.accepted / walk.taken.sum()),
            hurried=state.hurried or not walk.is_complete,
            stop_reason=self._stop_reason(walk, state.temperature),
        )

    def status(self, state: Chains) -> Status:
        chain = state.value.argmin()
        shown = ("first_temperature", "temperature", "steps", "acceptance", "hurried")
        details = {name: getattr(state, name) for name in shown}
        return Status(state.splits[chain], state.value[chain], state.stop_reason, details)

    def _lookahead(self, state: Chains) -> int:
        """Discarded proposals are cheap only on an accelerator, or on routes that are at hand."""
        batch = _NARROW_BATCH if state.rerouted > _ROUGH and runs_on_cpu() else _BATCH
        return self.lookahead or max(1, batch // self.chains)

    def _run(self, walk: Walk, objective: Objective, state: Chains) -> float:
        """Walk to the end, or for an even share of the time left. Returns the shares used."""
        share, lookahead = objective.seconds_left / self._walks_left(state), self._lookahead(state)
        gap = _sufficient_gap(objective, state)
        durations: list[float] = []
        used = 0.0
        while not walk.is_complete and (used < 1 or len(durations) < _FEWEST_BATCHES):
            before = objective.seconds_left
            walk.advance(objective, lookahead, gap)
            if np.isfinite(share):
                durations.append(before - objective.seconds_left)
                used = len(durations) * statistics.median(durations) / share
        return used

    def _walks_left(self, state: Chains) -> float:
        """At most how many temperatures there are until the stop rule can be met."""
        # The values of a walk in equilibrium spread over about √L temperatures.
        cold = self.tolerance * abs(state.best_value) / np.sqrt(len(state.factor))
        if not 0 < cold < state.temperature:
            return _COLD_WALKS
        return _COLD_WALKS + float(np.log(cold / state.temperature) / np.log(self.slow_cooling))

    def _cooling(self, gain: float, temperature: float) -> float:
        """Slow if the best value fell by a temperature or more, and fast if it stood still."""
        progress = gain / temperature if gain < temperature else 1
        return self.fast_cooling + (self.slow_cooling - self.fast_cooling) * progress

    def _next_factor(self, objective: Objective, factor: Matrix, walk: Walk) -> Matrix:
        plans = objective.plans
        covariance = metropolis.walk_covariance(plans, walk.points)
        if self.acceptance is None:
            steps = walk.taken.mean()
            return metropolis.published_factor(factor, covariance, steps, self.growth)
        size = metropolis.resizing(walk.accepted, walk.taken.sum(), self.acceptance)
        return size * metropolis.damped_factor(plans, factor, covariance, walk.accepted)

    def _stop_reason(self, walk: Walk, temperature: float) -> str:
        """(20), but only once it is cold: a hot walk on a plateau meets that rule too."""
        if not walk.is_complete:
            return ""
        solved = [values for values in walk.values if np.isfinite(values[-1])]
        if not solved:
            return "no equilibrium met its gap"
        mean = np.mean([values.mean() for values in solved])
        least = np.mean([values.min() for values in solved])
        is_frozen = np.isfinite(mean) and max(mean - least, temperature) <= self.tolerance * abs(
            mean
        )
        return "frozen" if is_frozen or mean == least == 0 else ""


def _sufficient_gap(objective: Objective, state: Chains) -> float:
    """A total time errs by about its gap's share, which a hot chain does not notice."""
    total = state.value.min()
    if not objective.is_travel_time or not 0 < total < np.inf:
        return 0.0
    return min(_NOISE * state.temperature / total, _LOOSEST_GAP)


def _scaled_temperature(values: Values, free: int) -> float:
    """The one whose heat, half a temperature for each free split, is the typical change of value.

    The changes are from the first plan to the others, which lie towards random plans.
    """
    solved = values[np.isfinite(values)]
    return 2 * float(np.median(abs(solved[1:] - solved[0]))) / free if len(solved) > 1 else 0.0
