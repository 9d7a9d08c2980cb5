"""Descents with momentum and noise, whose steps shrink on a schedule.

The objective has a kink wherever a route enters or leaves use, and a descent that must gain at
each step stops at the first ridge. So these descents take every step, with momentum and noise, at a
step size that only a schedule sets. They cross the ridges and follow the valleys between them.
"""

from typing import NamedTuple

import numpy as np

from jaxsig._gradients.objective import Batch, Evaluation, Objective, Values
from jaxsig._search.gradient import gradient_and_metric, largest, within_bounds
from jaxsig._search.momentum import accelerated

COOL = 0.7  # of the schedule
_DECAY = (0, COOL, 1), np.log([1, 0.08, 0.004])  # of the step size; the basin is chosen while hot
_SCALE_MEMORY = 0.9
_DEEPEST_CUT = 0.3  # of a split in one step; a starved approach sends drivers down many new routes


class Population(NamedTuple):
    """Independent descents with momentum, which are evaluated as one batch."""

    splits: Batch
    step_size: Batch  # the longest move of a split at the start; the same within a junction
    noise: Values  # beside a steady slope of 1
    velocity: Batch
    scale: Batch  # the steepest slope that each junction has lately had
    curvature: Batch
    best: Batch  # of the cool part of the schedule, when each has left its start behind
    best_value: Values
    steps: int

    @classmethod
    def at(cls, splits: Batch, step_size: Batch | float, noise: Values) -> "Population":
        still, unknown = np.zeros_like(splits), np.full(len(splits), np.inf)
        return cls(splits, still + step_size, noise, still, still, still + 1, splits, unknown, 0)


def moved(
    objective: Objective,
    state: Population,
    at: Evaluation,
    progress: float,
    random: np.random.Generator,
    deepest_cut: float = _DEEPEST_CUT,
) -> Population:
    """One step of each descent from its plan, which `at` has solved."""
    plans, splits = objective.plans, state.splits
    gradient, curvature = gradient_and_metric(objective, at)
    downhill = within_bounds(plans, splits, -gradient)
    velocity, scale = accelerated(plans, downhill, state.velocity, state.scale, _SCALE_MEMORY)
    noise = (plans.basis @ random.normal(size=(plans.basis.shape[1], len(splits)))).T
    step_size = state.step_size * np.exp(np.interp(progress, *_DECAY))
    step = step_size * (velocity + state.noise[:, None] * noise)
    deepest = deepest_cut * (splits + objective.space.margin)
    step /= largest(plans, np.minimum(step, 0) / (deepest + 1e-100), 1)
    is_best = (at.value < state.best_value) & (progress > COOL)
    return state._replace(
        splits=plans.project(splits + step),
        velocity=velocity,
        scale=scale,
        curvature=curvature,
        best=np.where(is_best[:, None], splits, state.best),
        best_value=np.where(is_best, at.value, state.best_value),
        steps=state.steps + 1,
    )
