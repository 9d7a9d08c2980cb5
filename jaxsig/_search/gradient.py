"""Projected descent on the exact gradient, with limited-memory BFGS directions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsig._model.feasible import FeasiblePlans
from jaxsig._search.method import Method, Status, check_number
from jaxsig._search.objective import Objective, Plan, Plans, Totals
from jaxsig._search.slopes import free_slopes, largest, within_bounds

Pairs = Float[np.ndarray, "memory batch phases"]

_MEMORY = 20
_SUFFICIENT = 1e-4  # of the gain that the gradient promises
_FIRST_RADIUS, _LONGEST_RADIUS, _SHORTEST_MOVE = 0.05, 0.2, 1e-9  # shares of the cycle
_CONCAVE_BOOST = 4  # where the objective curves down, the remembered curvature is too timid


class Descents(NamedTuple):
    """Independent descents that are evaluated as one batch."""

    splits: Plans
    total_time: Totals
    gradient: Plans
    metric: Plans
    moves: Pairs  # the latest last; zero where there is none yet
    changes: Pairs  # of the gradient, over those moves
    radius: Totals  # the longest move of any split
    move: Plans  # to the next trial
    milestone: Totals  # the total time at the last gain that counted
    idle: Int[np.ndarray, " batch"]  # trials since then

    @property
    def is_stationary(self) -> Bool[np.ndarray, " batch"]:
        return abs(self.move).max(axis=1) < _SHORTEST_MOVE


@dataclass(frozen=True)
class Gradient(Method[Descents]):
    """An iteration is one trial plan. One that fails still shows where the kinks are.

    Attributes:
        tolerance: The relative gain that counts as progress.
        patience: Iterations without progress after which the search stops.
    """

    tolerance: float = 1e-6
    patience: int = 25

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, below=1)
        check_number("patience", self.patience, whole=True)

    def init(self, objective: Objective, splits: Plan, random: np.random.Generator) -> Descents:
        splits = np.atleast_2d(splits)
        totals = objective(splits)
        gradient, metric = free_slopes(objective)
        none = np.zeros((_MEMORY, *splits.shape))
        radius, idle = np.full(len(splits), _FIRST_RADIUS), np.zeros(len(splits), int)
        state = Descents(splits, totals, gradient, metric, none, none, radius, splits, totals, idle)
        return _aimed(objective.plans, state)

    def step(self, objective: Objective, state: Descents, random: np.random.Generator) -> Descents:
        move = state.move
        trial = state.splits + move
        totals = objective(trial, paired=True)
        gradient, metric = free_slopes(objective)
        promise = np.vecdot(state.gradient, move)
        is_taken = totals <= state.total_time + _SUFFICIENT * promise
        change = gradient - state.gradient
        is_convex = ((np.vecdot(change, move) > 0) & np.isfinite(totals))[:, None]

        def remember(earlier: Pairs, latest: Plans) -> Pairs:
            return np.where(is_convex, np.concatenate([earlier[1:], latest[None]]), earlier)

        length = abs(move).max(axis=1)
        radius = np.where(is_taken, np.maximum(state.radius, 2 * length), length / 2)
        has_gained = totals < state.milestone * (1 - self.tolerance)
        taken = is_taken[:, None]
        state = Descents(
            splits=np.where(taken, trial, state.splits),
            total_time=np.where(is_taken, totals, state.total_time),
            gradient=np.where(taken, gradient, state.gradient),
            metric=np.where(taken, metric, state.metric),
            moves=remember(state.moves, move),
            changes=remember(state.changes, change),
            radius=np.minimum(radius, _LONGEST_RADIUS),
            move=move,
            milestone=np.where(has_gained, totals, state.milestone),
            idle=np.where(has_gained, 0, state.idle + 1),
        )
        return _aimed(objective.plans, state, is_taken & ~is_convex[:, 0])

    def status(self, state: Descents) -> Status:
        reason = "no further gain" if state.idle[0] >= self.patience else ""
        reason = "stationary point" if state.is_stationary[0] else reason
        return Status(state.splits[0], state.total_time[0], reason)


def _aimed(
    plans: FeasiblePlans, state: Descents, is_concave: np.ndarray | bool = False
) -> Descents:
    """The state with its next move, which is feasible, downhill and within the radius."""
    steepest = within_bounds(plans, state.splits, -state.gradient / state.metric)
    newton = _quasi_newton(state, -steepest * state.metric, steepest != 0)
    newton *= np.where(is_concave, _CONCAVE_BOOST, 1)[..., None]
    steps = np.stack([newton, steepest])
    steps *= state.radius[:, None] / largest(plans, steps, state.radius[:, None])
    move, fallback = plans.project(state.splits + steps) - state.splits
    is_downhill = np.vecdot(state.gradient, move) < 0
    return state._replace(move=np.where(is_downhill[:, None], move, fallback))


def _quasi_newton(state: Descents, gradient: Plans, is_free: np.ndarray) -> Plans:
    """The two-loop recursion, among the phases that no bound holds."""
    moves, changes = state.moves * is_free, state.changes * is_free
    curvature = np.vecdot(moves, changes)
    inverse = np.divide(1, curvature, out=np.zeros_like(curvature), where=curvature > 0)
    step, weights = -gradient, []
    for move, change, scale in zip(moves[::-1], changes[::-1], inverse[::-1], strict=True):
        weights.append(scale * np.vecdot(move, step))
        step = step - weights[-1][:, None] * change
    length = np.where(inverse[-1] > 0, inverse[-1] * np.vecdot(moves[-1] ** 2, state.metric), 1)
    step = step * length[:, None] / state.metric  # Barzilai and Borwein's
    for move, change, scale, weight in zip(moves, changes, inverse, weights[::-1], strict=True):
        step = step + (weight - scale * np.vecdot(change, step))[:, None] * move
    return step
