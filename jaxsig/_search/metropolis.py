"""Metropolis chains at one temperature, whose proposals are evaluated in batches."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsig._model.feasible import FeasiblePlans
from jaxsig._search.objective import Objective, Plans, Totals

Directions = Float[np.ndarray, "free phases"]  # the columns of Q, as changes of the splits

_UNIT_VARIANCE = np.sqrt(3)  # the half-width of a uniform draw that has it


def propose(
    plans: FeasiblePlans,
    splits: Plans,
    directions: Directions,
    draws: Float[np.ndarray, "batch free"],
    is_reversed: Bool[np.ndarray, " batch"],
) -> tuple[Plans, Float[np.ndarray, " batch"]]:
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
        splits, total_time: Where each chain stands.
        taken: How many steps each has taken.
        accepted: Proposals, each counted by the share of its terms that the bounds allowed.
    """

    def __init__(
        self,
        splits: Plans,
        total_time: Totals,
        directions: Directions,
        temperature: float,
        steps: int,
        random: np.random.Generator,
    ) -> None:
        shape = (len(splits), steps)
        self.splits, self.total_time = splits.copy(), total_time.copy()
        self.taken: Int[np.ndarray, " chains"] = np.zeros(len(splits), int)
        self.accepted = 0.0
        self._directions, self._steps = directions, steps
        self._draws = random.uniform(-_UNIT_VARIANCE, _UNIT_VARIANCE, (*shape, len(directions)))
        self._is_reversed = random.random(shape) < 0.5
        # A rise of ΔF is within this with probability exp(-ΔF / temperature).
        self._allowance = temperature * random.exponential(size=shape)
        self._points, self._totals = np.empty((*shape, splits.shape[1])), np.empty(shape)

    @property
    def is_complete(self) -> bool:
        return bool((self.taken == self._steps).all())

    @property
    def points(self) -> list[Plans]:
        """Each chain's plan after each step, repeats included."""
        return [points[:taken] for points, taken in zip(self._points, self.taken, strict=True)]

    @property
    def totals(self) -> list[Totals]:
        """The total times at `points`."""
        return [totals[:taken] for totals, taken in zip(self._totals, self.taken, strict=True)]

    def advance(self, objective: Objective, lookahead: int) -> None:
        """Evaluate one batch, and take each chain as far as its first accepted proposal.

        Until then a chain stands still, so those proposals are the ones it would have made in turn.
        The batch keeps its size, as a new one would be compiled: finished chains lend their places.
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
        totals = objective.probe(trials, paired=len(self.splits) > 1)
        bearable = self.total_time[chains] + self._allowance[chains, steps]
        is_accepted = np.isfinite(totals) & (totals <= bearable) & (kept > 0)
        for chain in walking.tolist():
            own = np.flatnonzero(chains == chain)
            last = own[is_accepted[own].argmax() if is_accepted[own].any() else -1]
            self._stay(chain, until=steps[last])
            if is_accepted[last]:
                self.splits[chain], self.total_time[chain] = trials[last], totals[last]
                self.accepted += kept[last]
                objective.consider(trials[last], totals[last])
            self._stay(chain, until=steps[last] + 1)

    def _stay(self, chain: int, until: int) -> None:
        steps = slice(self.taken[chain], until)
        self._points[chain, steps] = self.splits[chain]
        self._totals[chain, steps] = self.total_time[chain]
        self.taken[chain] = until
