"""How annealing shapes its steps, in the coordinates of `FeasiblePlans.basis`.

Only the Cholesky factor Q of the step covariance is kept (14). An update is worked out in units of
the present step and multiplied on, so it stays accurate however thin the covariance becomes.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxsig._model.feasible import FeasiblePlans
from jaxsig._search.objective import Plans

Matrix = Float[np.ndarray, "free free"]

_FREE_WALK = 0.11  # μ: a walk of M steps that nothing confines covers μ·M step covariances
_LEAST_VARIANCE = 0.01  # of the present step's, in any direction
_RIDGE = 1e-6  # of each variance
_GREATEST_RESIZE = 2.0
_LEARNING_RATE = 0.3  # the greatest weight of one walk in the shape of the steps


def walk_covariance(plans: FeasiblePlans, points: list[Plans]) -> Matrix:
    """w (15, 16), pooled over chains. Each is centred on its own mean, as its basin may differ."""
    deviations = np.concatenate([own - own.mean(axis=0) for own in points]) @ plans.basis
    return deviations.T @ deviations / len(deviations)


def first_factor(plans: FeasiblePlans, samples: Plans) -> Matrix:
    """Steps shaped like each junction's feasible plans, and shorter the more there are to move."""
    covariance = walk_covariance(plans, [samples]) * _same_junction(plans)
    covariance += np.diag(_RIDGE * covariance.diagonal() + np.finfo(float).eps ** 2)
    return np.linalg.cholesky(covariance / len(covariance))


def published_factor(factor: Matrix, covariance: Matrix, steps: float, growth: float) -> Matrix:
    """The factor of χ/(μ·M)·w (18). Where w is singular, or nearly, steps shrink only tenfold."""
    variances, axes = np.linalg.eigh(growth / (_FREE_WALK * steps) * _in_steps(factor, covariance))
    return factor @ np.linalg.cholesky(axes * np.maximum(variances, _LEAST_VARIANCE) @ axes.T)


def damped_factor(
    plans: FeasiblePlans, factor: Matrix, covariance: Matrix, accepted: float
) -> Matrix:
    """Move the shape of the steps towards that of (18), as far as the walk is evidence for it.

    A walk that is short for its dimension spans few directions, and (18) would soon lose the rest.
    Covariances within a junction are few, so they are learnt sooner than those between junctions.
    """
    free, seen = len(factor), _in_steps(factor, covariance)
    if not accepted or not seen.trace() > 0:
        return factor
    seen *= free / seen.trace()
    within = _LEARNING_RATE * accepted / (accepted + 10)
    between = within * accepted / (accepted + free**2)
    weight = np.where(_same_junction(plans), within, between)
    return factor @ np.linalg.cholesky((1 - within) * np.eye(free) + weight * seen)


def resizing(accepted: float, proposed: int, target: float) -> float:
    """By how much to lengthen steps so that the target share of them is accepted.

    On a quadratic in many dimensions the share is 2·Φ(-length), in suitable units.
    """
    share = (accepted + target) / (proposed + 1)
    change = ndtri(target / 2) / ndtri(share / 2)
    return float(np.clip(change, 1 / _GREATEST_RESIZE, _GREATEST_RESIZE))


def _in_steps(factor: Matrix, covariance: Matrix) -> Matrix:
    half = scipy.linalg.solve_triangular(factor, covariance, lower=True)
    whole = scipy.linalg.solve_triangular(factor, half.T, lower=True)
    return (whole + whole.T) / 2


def _same_junction(plans: FeasiblePlans) -> Bool[np.ndarray, "free free"]:
    junction = plans.junction[abs(plans.basis).argmax(axis=0)]
    return junction[:, None] == junction
