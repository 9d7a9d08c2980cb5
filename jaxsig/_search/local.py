"""Sheffi and Powell's (1983) local search: steepest descent on an estimated gradient."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsig._errors import choose
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._search.estimators import ESTIMATORS, LONGEST_STEP, UNROLLED_ITERATIONS, Settings
from jaxsig._search.method import Method, Status, check_number
from jaxsig._search.objective import Objective, Plan

_FEW_TRIALS, _MANY_TRIALS = 8, 32  # in one batch of a line search
_SPAN = 128  # from the longest trial of a first batch to the shortest
_REACH = 0.1  # of the cycle, for a first batch; further trials need routes of their own
_NUDGE, _ROUNDING = 1e-6, 1e-14  # a move that shows which bounds are in the way, and its error


class Position(NamedTuple):
    splits: Plan
    total_time: float
    move: float  # the longest of any split, in the last step that no bound cut short
    stop_reason: str = ""


@dataclass(frozen=True)
class Local(Method[Position]):
    """An iteration is one gradient and one line search.

    Attributes:
        estimator, difference, iterations: As `estimator`, `step` and `iterations` of `gradient`.
        tolerance: It stops when no split moves by more than this share of the cycle.
    """

    estimator: str = "forward"
    difference: float | None = None
    iterations: int = UNROLLED_ITERATIONS
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        choose("estimator", self.estimator, ESTIMATORS)
        if self.difference is not None:
            check_number("difference", self.difference, below=LONGEST_STEP)
        check_number("iterations", self.iterations, whole=True)
        check_number("tolerance", self.tolerance, below=1)

    def init(self, objective: Objective, splits: Plan, random: np.random.Generator) -> Position:
        return Position(splits, objective.best_total_time, _REACH)

    def step(self, objective: Objective, state: Position, random: np.random.Generator) -> Position:
        plans, splits = objective.plans, state.splits
        total_time = _total_time_at(objective, splits)
        if not np.isfinite(total_time):
            return state._replace(stop_reason="no equilibrium at this plan")
        settings = Settings(self.difference, self.iterations)
        gradient = ESTIMATORS[self.estimator](objective, settings).gradient
        is_unknown = np.isin(plans.junction, plans.junction[~np.isfinite(gradient)])
        direction = descent_direction(plans, splits, np.where(is_unknown, 0, gradient))
        if not direction.any():
            reason = "no gradient at this plan" if is_unknown.any() else "stationary point"
            return state._replace(stop_reason=reason)

        longest = longest_step(plans, splits, direction)
        # A batch as wide as the differences' runs on the code that was compiled for them.
        is_wide = self.estimator in ("forward", "central") and len(splits) >= _MANY_TRIALS
        line = Line(objective, splits, direction, _MANY_TRIALS if is_wide else _FEW_TRIALS)
        move, total_time = line.minimum(total_time, longest, state.move, self.tolerance)
        splits = plans.project(splits + move * direction)
        if move == longest:  # however short the step was, another direction is now open
            return Position(splits, total_time, state.move)
        return Position(splits, total_time, move, "" if move > self.tolerance else "no split moved")

    def status(self, state: Position) -> Status:
        return Status(state.splits, state.total_time, state.stop_reason)


def descent_direction(plans: FeasiblePlans, splits: Plan, gradient: Plan) -> Plan:
    """The steepest feasible direction, scaled to a largest entry of one; zero if there is none.

    At a plain junction it is the mean gradient less each phase's own, among the phases that do not
    press on a bound. Projecting a slight move gives that, and its like for rings and barriers.
    """
    nudge = -_NUDGE * _unit(plans.basis @ (plans.basis.T @ gradient))
    moved = plans.project(splits + nudge) - splits
    return _unit(np.where(abs(moved) > _ROUNDING, moved, 0))


def longest_step(plans: FeasiblePlans, splits: Plan, direction: Plan) -> float:
    """How far a feasible direction leads before some split meets its bound."""
    room = np.where(direction > 0, plans.upper, plans.lower) - splits
    return float((room[direction != 0] / direction[direction != 0]).min())


class Line:
    """The total times found so far along a direction, by the length of the step."""

    def __init__(self, objective: Objective, splits: Plan, direction: Plan, trials: int) -> None:
        self._objective, self._splits, self._direction = objective, splits, direction
        self._trials = trials
        self._totals: dict[float, float] = {}

    def minimum(
        self, total_time: float, longest: float, guess: float, shortest: float
    ) -> tuple[float, float]:
        """The best step and its total: bracketed outward from a guess, then refined once."""
        self._totals = {0.0: total_time}
        shares = np.geomspace(1, 1 / _SPAN, self._trials)
        steps = min(longest, 8 * guess, _REACH) * shares
        while True:
            below, best, above = self._try(steps)
            if best == longest or (best == 0 and above <= shortest):
                break
            if best == 0:
                steps = above / 2 * shares
            elif best == above:
                steps = np.linspace(best, min(longest, 1.5 * best), self._trials + 1)[1:]
            else:
                # With the best so far among them, the next step finds its equilibrium at hand.
                between = np.linspace(below, above, self._trials + 1)[1:-1]
                _, best, _ = self._try(np.append(between, best))
                break
        return best, self._totals[best]

    def _try(self, steps: np.ndarray) -> tuple[float, float, float]:
        """The best step so far, between its neighbours; at an end, it is its own neighbour."""
        trials = self._objective.plans.project(self._splits + steps[:, None] * self._direction)
        self._totals.update(zip(steps.tolist(), self._objective(trials).tolist(), strict=True))
        tried = sorted(self._totals)
        at = int(np.argmin([self._totals[step] for step in tried]))
        return tried[max(at - 1, 0)], tried[at], tried[min(at + 1, len(tried) - 1)]


def _total_time_at(objective: Objective, splits: Plan) -> float:
    """Make this plan the objective's latest, from the last batch if it is there."""
    latest = objective.latest
    is_same = (latest.splits == splits.astype(latest.splits.dtype)).all(axis=1) & latest.converged
    if not is_same.any():
        return float(objective(splits[None])[0])
    objective.latest = latest[is_same.argmax()][None]
    return float(objective.latest.total_time[0])


def _unit(vector: Plan) -> Plan:
    return vector / (abs(vector).max() or 1)
