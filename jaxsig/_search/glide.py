"""Descents that cool: long noisy steps with momentum at first, and short ones in the end.

Total time has a kink wherever a route enters or leaves use, and a descent that must gain at each
step stops at the first ridge. A glide takes every step, of a length that is set for each junction
by the schedule alone, so it crosses the ridges and follows the valleys between them.
"""

from typing import NamedTuple

import numpy as np

from jaxsig._search.objective import Objective, Plans, Totals
from jaxsig._search.slopes import free_slopes, largest, within_bounds

LOOSE_GAP = 1e-4  # enough to steer by while the steps are long

_COOL = 0.7  # of the schedule
_FALL = (0, _COOL, 1), np.log([1, 0.08, 0.004])  # of the reach; the basin is chosen while hot
_MOMENTUM = 0.7
_SCALE_MEMORY = 0.9
_DEEPEST_CUT = 0.3  # of a split in one step; a starved approach sends drivers down many new routes
_COOL_GAP = 1e-6
_STEPS_PER_CHECK = 10  # only a step that is solved tightly can become the search's best plan


class Glides(NamedTuple):
    """Independent glides that are evaluated as one batch."""

    splits: Plans
    first_reach: Plans  # the longest move of a split at the start; the same within a junction
    noise: Totals  # beside a steady slope of 1
    velocity: Plans
    scale: Plans  # the steepest slope that each junction has lately had
    stiffness: Plans
    best: Plans  # of the cool part of the schedule, when each has left its start behind
    best_total_time: Totals
    steps: int

    @classmethod
    def of(cls, splits: Plans, first_reach: Plans, noise: Totals) -> "Glides":
        still, unknown = np.zeros_like(splits), np.full(len(splits), np.inf)
        return cls(splits, first_reach, noise, still, still, still + 1, splits, unknown, 0)


def glide(
    objective: Objective, state: Glides, progress: float, random: np.random.Generator
) -> tuple[Glides, Totals]:
    """Solve the current plans and move on from them. The schedule's `progress` is from 0 to 1."""
    plans, splits = objective.plans, state.splits
    if state.steps % _STEPS_PER_CHECK == _STEPS_PER_CHECK - 1:
        totals = objective(splits, paired=True)
    else:
        gap = _COOL_GAP if progress > _COOL else LOOSE_GAP
        totals = objective.probe(splits, paired=state.steps > 0, loosest=gap)
    gradient, stiffness = free_slopes(objective)
    downhill = within_bounds(plans, splits, -gradient)
    scale = largest(plans, downhill, _SCALE_MEMORY * state.scale + 1e-100)
    velocity = _MOMENTUM * state.velocity + (1 - _MOMENTUM) * downhill / scale
    jolt = (plans.basis @ random.normal(size=(plans.basis.shape[1], len(splits)))).T
    reach = state.first_reach * np.exp(np.interp(progress, *_FALL))
    step = reach * (velocity + state.noise[:, None] * jolt)
    step /= largest(plans, np.minimum(step, 0) / (_DEEPEST_CUT * splits + 1e-100), 1)
    is_best = (totals < state.best_total_time) & (progress > _COOL)
    state = state._replace(
        splits=plans.project(splits + step),
        velocity=velocity,
        scale=scale,
        stiffness=stiffness,
        best=np.where(is_best[:, None], splits, state.best),
        best_total_time=np.where(is_best, totals, state.best_total_time),
        steps=state.steps + 1,
    )
    return state, totals
