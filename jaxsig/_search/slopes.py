"""The exact gradient as descents use it: junction by junction, and within the bounds."""

import numpy as np

from jaxsig._model.feasible import FeasiblePlans
from jaxsig._search.objective import Objective, Plans

_NUDGE = 1e-6  # a move that shows which bounds are in the way
_SOFTEST = 1e-2  # of the mean stiffness, for junctions with little traffic


def free_slopes(objective: Objective) -> tuple[Plans, Plans]:
    """At the latest batch, the gradient along the free directions, and each junction's stiffness.

    Dividing by the stiffness lets busy and quiet junctions settle together. It is one number for
    a junction, so that the plain projection is still the right one.
    """
    plans = objective.plans
    gradient, stiffness = (np.nan_to_num(x, posinf=0, neginf=0) for x in objective.slopes())
    total = np.zeros((plans.junction.max() + 1, len(gradient)))
    np.add.at(total, plans.junction, (stiffness * (plans.upper > plans.lower)).T)
    metric = (total.T / np.bincount(plans.junction))[:, plans.junction]
    metric += _SOFTEST * metric.mean(axis=1, keepdims=True) + 1e-100
    return (plans.basis @ (plans.basis.T @ gradient.T)).T, metric


def within_bounds(plans: FeasiblePlans, splits: Plans, direction: Plans) -> Plans:
    """A direction without the part of it that a bound stops at once."""
    reach = _NUDGE / largest(plans, direction, 1e-100)
    nudged = plans.project(splits + reach * direction) - splits
    return np.where(abs(nudged) > 1e-9 * _NUDGE, nudged / reach, 0)


def largest(plans: FeasiblePlans, step: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """For each phase, the longest step at its junction, or `least`."""
    longest = np.zeros((plans.junction.max() + 1, *step.T.shape[1:]))
    np.maximum.at(longest, plans.junction, abs(step).T)
    return np.maximum(longest[plans.junction].T, least)
