"""Metropolis chains at one temperature, evaluated in batches, and how their steps are shaped.

Steps are in the coordinates of `FeasiblePlans.basis`, and only the Cholesky factor Q of their
covariance is kept (14). An update is worked out in units of the present step and multiplied on, so
it stays accurate however thin the covariance becomes.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from jaxsig._gradients.objective import Batch, Evaluation, Objective, Values
from jaxsig._model.feasible import FeasiblePlans

Directions = Float[np.ndarray, "free phases"]  # the columns of Q, as changes of the splits
Matrix = Float[np.ndarray, "free free"]

_UNIT_VARIANCE = np.sqrt(3)  # the half-width of a uniform draw that has it
_FREE_WALK = 0.11  # μ: a walk of M steps that nothing confines covers μ·M step covariances
_LEAST_VARIANCE = 0.01  # of the present step's, in any direction
_RIDGE = 1e-6  # of each variance
_GREATEST_RESIZE = 2.0
_LEARNING_RATE = 0.3  # the greatest weight of one walk in the shape of the steps


def propose(
    plans: FeasiblePlans,
    splits: Batch,
    directions: Directions,
    draws: Float[np.ndarray, "batch free"],
    is_reversed: Bool[np.ndarray, " batch"],
) -> tuple[Batch, Float[np.ndarray, " batch"]]:
    """`splits + Q·u` (10-12), less the terms that would break a bound; and the share of terms kept.

    Each term is a symmetric move within the feasible plans. Adding them first to last or last to
    first, with equal chance, makes their sum symmetric too, as Metropolis's rule requires.
    """
    forward = np.arange(len(directions))[:, None]
    order = np.where(is_reversed, forward[::-1], forward)
    splits, kept = splits.copy(), np.zeros(len(splits))
    for terms, lengths in zip(order, np.take_along_axis(draws.T, order, axis=0), strict=True):
        moved = splits + lengths[:, None] * directions[terms]
        fits = ((moved >= plans.lower) & (moved <= plans.upper)).all(axis=1)
        np.copyto(splits, moved, where=fits[:, None])
        kept += fits
    return splits, kept / len(directions)


class Walk:
    """A fixed number of steps of each chain.

    Every step's random numbers are drawn beforehand, so the path does not depend on how many
    proposals are evaluated ahead.

    Attributes:
        splits, value: Where each chain stands.
        near: Plans that were solved near there, to start from.
        taken: How many steps each has taken.
        accepted: Proposals, each counted by the share of its terms that the bounds allowed.
        rerouted: For each batch, the share of its plans that took more than one iteration.
    """

    def __init__(
        self,
        splits: Batch,
        value: Values,
        near: Evaluation,
        directions: Directions,
        temperature: float,
        steps: int,
        random: np.random.Generator,
    ) -> None:
        shape = (len(splits), steps)
        self.splits, self.value = splits.copy(), value.copy()
        self.taken: Int[np.ndarray, " chains"] = np.zeros(len(splits), int)
        self.near, self.accepted = near, 0.0
        self.rerouted: list[float] = []
        self._directions, self._steps = directions, steps
        self._draws = random.uniform(-_UNIT_VARIANCE, _UNIT_VARIANCE, (*shape, len(directions)))
        self._is_reversed = random.random(shape) < 0.5
        # A rise of ΔF is within this with probability exp(-ΔF / temperature).
        self._allowance = temperature * random.exponential(size=shape)
        self._points, self._values = np.empty((*shape, splits.shape[1])), np.empty(shape)

    @property
    def is_complete(self) -> bool:
        return bool((self.taken == self._steps).all())

    @property
    def points(self) -> list[Batch]:
        """Each chain's plan after each step, repeats included."""
        return [points[:taken] for points, taken in zip(self._points, self.taken, strict=True)]

    @property
    def values(self) -> list[Values]:
        """The values at `points`."""
        return [values[:taken] for values, taken in zip(self._values, self.taken, strict=True)]

    def advance(self, objective: Objective, lookahead: int, gap: float = 0.0) -> None:
        """Evaluate one batch, and take each chain as far as its first accepted proposal.

        Until then a chain stands still, so those proposals are the ones it would have made in turn.
        The batch keeps its size, as a new one might be compiled: finished chains lend their places.
        """
        walking = np.flatnonzero(self.taken < self._steps)
        ahead, turn = np.divmod(np.arange(len(self.splits) * lookahead), len(walking))
        chains = walking[turn]
        steps = np.minimum(self.taken[chains] + ahead, self._steps - 1)
        trials, kept = propose(
            objective.plans,
            self.splits[chains],
            self._directions,
            self._draws[chains, steps],
            self._is_reversed[chains, steps],
        )
        solved = objective(trials, self.near, gap=gap)
        values, lasts = solved.value, []
        self.rerouted.append(float(np.mean(solved.iterations > 1)))
        bearable = self.value[chains] + self._allowance[chains, steps]
        is_accepted = np.isfinite(values) & (values <= bearable) & (kept > 0)
        for chain in walking.tolist():
            own = np.flatnonzero(chains == chain)
            last = own[is_accepted[own].argmax() if is_accepted[own].any() else -1]
            self._stay(chain, until=steps[last])
            if is_accepted[last]:
                self.splits[chain], self.value[chain] = trials[last], values[last]
                self.accepted += kept[last]
            self._stay(chain, until=steps[last] + 1)
            lasts.append(last)
        if is_accepted.any():
            self.near = solved[lasts]

    def _stay(self, chain: int, until: int) -> None:
        steps = slice(self.taken[chain], until)
        self._points[chain, steps] = self.splits[chain]
        self._values[chain, steps] = self.value[chain]
        self.taken[chain] = until


def walk_covariance(plans: FeasiblePlans, points: list[Batch]) -> Matrix:
    """w (15, 16), pooled over chains. Each is centred on its own mean, as its basin may differ."""
    deviations = np.concatenate([own - own.mean(axis=0) for own in points]) @ plans.basis
    return deviations.T @ deviations / len(deviations)


def first_factor(plans: FeasiblePlans, samples: Batch) -> Matrix:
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
    change = scipy.special.ndtri(target / 2) / scipy.special.ndtri(share / 2)
    return float(np.clip(change, 1 / _GREATEST_RESIZE, _GREATEST_RESIZE))


def _in_steps(factor: Matrix, covariance: Matrix) -> Matrix:
    half = scipy.linalg.solve_triangular(factor, covariance, lower=True)
    whole = scipy.linalg.solve_triangular(factor, half.T, lower=True)
    return (whole + whole.T) / 2


def _same_junction(plans: FeasiblePlans) -> Bool[np.ndarray, "free free"]:
    junction = plans.junction[abs(plans.basis).argmax(axis=0)]
    return junction[:, None] == junction
