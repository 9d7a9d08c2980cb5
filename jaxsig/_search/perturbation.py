"""Makes new starting plans by perturbing regions of neighbouring junctions in a good plan."""

import numpy as np
from jaxtyping import Bool, Int

from jaxsig._gradients.objective import Batch, Objective, Variables

Region = Bool[np.ndarray, " phases"]

SMALLEST_REGION, LARGEST_REGION = 6, 48  # junctions
LARGE_NETWORK = 150  # junctions; for each so many, one more region is perturbed at once

_STRENGTH, _BOLD_STRENGTH = (0.0, 0.7), (0.3, 1.0)  # of the way to a random plan
_REVERSAL = 3.0  # times the spread of the noise that is added to the reversed splits


class Regions:
    """Changes whole junctions of feasible plans, which keeps them feasible."""

    def __init__(self, objective: Objective, random: np.random.Generator) -> None:
        self._objective, self._random = objective, random
        self._plans, self._junction = objective.plans, objective.space.junction
        self._junctions = len(objective.problem.current_plan.cycles)

    def perturbed(
        self, splits: Variables, weight: Variables, *, is_bold: bool = False
    ) -> tuple[Variables, Region]:
        """The plan with a region moved toward random splits, and that region.

        `weight` says where the splits matter.
        """
        random = self._random
        strength = random.uniform(*(_BOLD_STRENGTH if is_bold else _STRENGTH))
        other = splits + strength * (self._plans.sample(random) - splits)
        regions = range(1 + self._junctions // LARGE_NETWORK)
        region = np.any(
            [self._region(weight, SMALLEST_REGION, LARGEST_REGION) for _ in regions], axis=0
        )
        return np.where(region, other, splits), region

    def reversed(self, splits: Variables) -> Variables:
        """The plan in which a few neighbours give their green to phases that had little."""
        other = self._plans.project(self._random.normal(size=len(splits)) - _REVERSAL * splits)
        return np.where(self._region(np.ones(len(splits)), 1, SMALLEST_REGION), other, splits)

    def crossed(self, splits: Variables, other: Variables, weight: Variables) -> Variables:
        """The plan with a region, in which the two differ, taken from the other."""
        region = self._region(weight * (splits - other) ** 2, 1, self._junctions // 2 + 1)
        return np.where(region, other, splits)

    def _region(self, weight: Variables, fewest: int, most: int) -> Region:
        """Junctions around one that is drawn by weight. Each doubling of size is as likely."""
        size = int(np.exp(self._random.uniform(np.log(fewest), np.log(most + 1))))
        odds = np.sqrt(np.bincount(self._junction, weight, self._junctions)) + 1e-100
        centre = self._random.choice(self._junctions, p=odds / odds.sum())
        distance = self._objective.distances_from(centre)
        nearest = np.argsort(distance * self._random.uniform(1, 2, self._junctions))[:size]
        return np.isin(self._junction, nearest)


def combined(junction: Int[np.ndarray, " phases"], base: Variables, gainers: Batch) -> Variables:
    """The base with the changes of each gainer in turn, unless they overlap an earlier one's."""
    together = base
    for plan in gainers:
        region = np.isin(junction, junction[plan != base])
        if np.array_equal(together[region], base[region]):
            together = np.where(region, plan, together)
    return together
