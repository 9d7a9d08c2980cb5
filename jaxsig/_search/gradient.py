"""Projected descent on the exact gradient (Birgin, Martínez and Raydan's spectral method)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsig._search.method import Method, Status, check_number
from jaxsig._search.objective import Objective, Plan, Plans, Totals

_MEMORY = 10  # a step must beat the worst of this many values, which lets it cross kinks
_SUFFICIENT = 1e-4
_FIRST_MOVE = 0.05  # of the cycle
_LONGEST_MOVE = 1e3  # before projection; longer ones would cost it precision
_SHORTEST_MOVE = 1e-9


class Descents(NamedTuple):
    """Independent descents that are evaluated as one batch."""

    splits: Plans
    gradient: Plans
    recent: Float[np.ndarray, "batch memory"]  # total times, the current one last
    direction: Plans  # to the next trial
    lowest: Totals
    idle: Int[np.ndarray, " batch"]  # trials since `lowest` last fell

    @property
    def is_stationary(self) -> Bool[np.ndarray, " batch"]:
        return abs(self.direction).max(axis=1) < _SHORTEST_MOVE


@dataclass(frozen=True)
class Gradient(Method[Descents]):
    """Barzilai-Borwein steps with a non-monotone line search; an iteration is one equilibrium.

    Attributes:
        tolerance: The relative gain that counts as progress.
        patience: Iterations without progress after which the search stops.
    """

    tolerance: float = 1e-6
    patience: int = 30

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, below=1)
        check_number("patience", self.patience, whole=True)

    def init(self, objective: Objective, splits: Plan, random: np.random.Generator) -> Descents:
        splits = np.atleast_2d(splits)
        totals = objective(splits)
        gradient = _free_gradient(objective)
        direction = _direction(objective, splits, gradient, _FIRST_MOVE / _largest(gradient))
        recent = np.repeat(totals[:, None], _MEMORY, axis=1)
        return Descents(splits, gradient, recent, direction, totals, np.zeros(len(splits), int))

    def step(self, objective: Objective, state: Descents, random: np.random.Generator) -> Descents:
        move = state.direction
        trial = state.splits + move
        totals = objective(trial, paired=True)
        slope = np.vecdot(state.gradient, move)
        is_taken = totals <= state.recent.max(axis=1) + _SUFFICIENT * slope
        gradient = _free_gradient(objective) if is_taken.any() else state.gradient

        with np.errstate(divide="ignore", invalid="ignore"):
            curvature = np.vecdot(gradient - state.gradient, move)
            length = np.where(curvature > 0, np.vecdot(move, move) / curvature, np.inf)
            length = np.minimum(
                length, np.where(curvature > 0, _LONGEST_MOVE, 1) / _largest(gradient)
            )
            parabola = slope / (2 * (slope + state.recent[:, -1] - totals))
        shorter = move * np.clip(np.nan_to_num(parabola), 0.1, 0.5)[:, None]
        has_gained = totals < state.lowest * (1 - self.tolerance)
        taken = is_taken[:, None]
        return Descents(
            splits=np.where(taken, trial, state.splits),
            gradient=np.where(taken, gradient, state.gradient),
            recent=np.where(taken, np.column_stack([state.recent[:, 1:], totals]), state.recent),
            direction=np.where(taken, _direction(objective, trial, gradient, length), shorter),
            lowest=np.where(has_gained, totals, state.lowest),
            idle=np.where(has_gained, 0, state.idle + 1),
        )

    def status(self, state: Descents) -> Status:
        reason = "no further gain" if state.idle[0] >= self.patience else ""
        reason = "stationary point" if state.is_stationary[0] else reason
        return Status(state.splits[0], state.recent[0, -1], reason)


def _free_gradient(objective: Objective) -> Plans:
    """The gradient along the free directions; zero where an equilibrium failed."""
    basis = objective.plans.basis
    return (basis @ (basis.T @ np.nan_to_num(objective.gradient(), posinf=0, neginf=0).T)).T


def _largest(gradient: Plans) -> Totals:
    return np.maximum(abs(gradient).max(axis=1), 1e-9)


def _direction(objective: Objective, splits: Plans, gradient: Plans, length: Totals) -> Plans:
    return objective.plans.project(splits - length[:, None] * gradient) - splits
