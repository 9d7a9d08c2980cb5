"""Projected descent on the exact gradient, with limited-memory BFGS directions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsig._errors import check_number
from jaxsig._gradients.objective import Batch, Evaluation, Objective, Variables
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._search.method import Method, Status, has_gained

Memory = Float[np.ndarray, "memory phases"]

_MEMORY = 20
_SUFFICIENT = 1e-4  # of the gain that the gradient promises
_FIRST_RADIUS, _LONGEST_RADIUS, _SHORTEST_MOVE = 0.05, 0.2, 1e-9  # shares of the cycle
_CONCAVE_BOOST = 4  # where the objective curves down, the remembered curvature is too timid
_NUDGE = 1e-6  # a move that shows which bounds are in the way
_SOFTEST = 1e-2  # of the mean curvature, for junctions with little traffic


class Descent(NamedTuple):
    splits: Variables
    value: float
    gradient: Variables
    metric: Variables
    moves: Memory  # the latest last; zero where there is none yet
    changes: Memory  # of the gradient, over those moves
    radius: float  # the longest move of any split
    move: Variables  # to the next trial
    milestone: float  # the value at the last gain that counted
    idle: int  # trials since then
    latest: Evaluation


@dataclass(frozen=True)
class Gradient(Method[Descent]):
    """Projected L-BFGS (Nocedal, 1980) on the exact gradient. An iteration is one trial plan.

    Attributes:
        tolerance: The relative gain that counts as progress.
        patience: Iterations without progress after which the search stops.
    """

    tolerance: float = 1e-6
    patience: int = 25

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, below=1)
        check_number("patience", self.patience, whole=True)

    def init(self, objective: Objective, start: Evaluation, random: np.random.Generator) -> Descent:
        (gradient,), (metric,) = gradient_and_metric(objective, start)
        splits, value = start.splits[0], float(start.value[0])
        none = np.zeros((_MEMORY, len(splits)))
        state = Descent(
            splits, value, gradient, metric, none, none, _FIRST_RADIUS, splits, value, 0, start
        )
        return _aimed(objective.plans, state)

    def step(self, objective: Objective, state: Descent, random: np.random.Generator) -> Descent:
        move = state.move
        trial = objective(state.splits + move, state.latest)
        value, length = float(trial.value[0]), float(abs(move).max())
        if not np.isfinite(value):
            return _aimed(objective.plans, state._replace(radius=length / 2, idle=state.idle + 1))
        (gradient,), (metric,) = gradient_and_metric(objective, trial)
        change = gradient - state.gradient
        # A trial that fails still shows where the kinks are.
        if is_convex := change @ move > 0:
            moves, changes = (
                np.vstack([state.moves[1:], move]),
                np.vstack([state.changes[1:], change]),
            )
            state = state._replace(moves=moves, changes=changes)
        if has_gained(value, state.milestone, self.tolerance * objective.retimed_share):
            state = state._replace(milestone=value, idle=-1)
        state = state._replace(idle=state.idle + 1, latest=trial)
        if value > state.value + _SUFFICIENT * (state.gradient @ move):
            return _aimed(objective.plans, state._replace(radius=length / 2))
        radius = min(max(state.radius, 2 * length), _LONGEST_RADIUS)
        state = state._replace(
            splits=trial.splits[0], value=value, gradient=gradient, metric=metric, radius=radius
        )
        return _aimed(objective.plans, state, 1 if is_convex else _CONCAVE_BOOST)

    def status(self, state: Descent) -> Status:
        reason = "no further gain" if state.idle >= self.patience else ""
        reason = "stationary point" if abs(state.move).max() < _SHORTEST_MOVE else reason
        return Status(state.splits, state.value, reason)


def gradient_and_metric(objective: Objective, at: Evaluation) -> tuple[Batch, Batch]:
    """The gradient along the free directions, and each junction's curvature.

    Dividing by the curvature lets busy and quiet junctions settle together. It is one number for
    a junction, so that the plain projection is still the right one.
    """
    plans = objective.plans
    found = objective.gradient_and_curvature(at)
    gradient, curvature = (np.nan_to_num(x, posinf=0, neginf=0) for x in found)
    total = np.zeros((plans.junction.max() + 1, len(gradient)))
    np.add.at(total, plans.junction, (curvature * (plans.upper > plans.lower)).T)
    metric = (total.T / np.bincount(plans.junction))[:, plans.junction]
    metric += _SOFTEST * metric.mean(axis=1, keepdims=True) + 1e-100
    return plans.tangent(gradient), metric


def within_bounds(plans: FeasiblePlans, splits: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """A direction without the part of it that a bound stops at once."""
    length = _NUDGE / largest(plans, direction, 1e-100)
    nudged = plans.project(splits + length * direction) - splits
    return np.where(abs(nudged) > 1e-9 * _NUDGE, nudged / length, 0)


def largest(plans: FeasiblePlans, step: Any, least: Any) -> Any:
    """For each phase, the longest step at its junction, or `least`; for NumPy or JAX arrays."""
    xp = step.__array_namespace__()
    if xp is np:
        longest: Any = np.zeros((plans.junction.max() + 1, *step.T.shape[1:]))
        np.maximum.at(longest, plans.junction, abs(step).T)
    else:
        longest = jax.ops.segment_max(abs(step).T, plans.junction, plans.junction.max() + 1)
    return xp.maximum(longest[plans.junction].T, least)


def _aimed(plans: FeasiblePlans, state: Descent, boost: float = 1) -> Descent:
    """The state with its next move, which is feasible, downhill and within the radius."""
    steepest = within_bounds(plans, state.splits, -state.gradient / state.metric)
    newton = boost * _quasi_newton(state, -steepest * state.metric, steepest != 0)
    steps = np.stack([newton, steepest])
    steps *= state.radius / largest(plans, steps, state.radius)
    move, fallback = plans.project(state.splits + steps) - state.splits
    return state._replace(move=move if state.gradient @ move < 0 else fallback)


def _quasi_newton(
    state: Descent, gradient: Variables, is_free: Bool[np.ndarray, " phases"]
) -> Variables:
    """The two-loop recursion, among the phases that no bound holds."""
    moves, changes = state.moves * is_free, state.changes * is_free
    curvature = np.vecdot(moves, changes)
    inverse = np.divide(1, curvature, out=np.zeros_like(curvature), where=curvature > 0)
    step, weights = -gradient, []
    for move, change, scale in zip(moves[::-1], changes[::-1], inverse[::-1], strict=True):
        weights.append(scale * (move @ step))
        step = step - weights[-1] * change
    length = inverse[-1] * (moves[-1] ** 2 @ state.metric) if inverse[-1] > 0 else 1
    step = step * length / state.metric  # Barzilai and Borwein's
    for move, change, scale, weight in zip(moves, changes, inverse, weights[::-1], strict=True):
        step = step + (weight - scale * (change @ step)) * move
    return step
