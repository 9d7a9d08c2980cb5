"""How far a demand is from the counts and from its prior, and the best one on fixed routes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.optimize
import scipy.sparse
from jaxtyping import Float
from scipy.special import kl_div

CountValues = Float[np.ndarray, " counts"]
PairValues = Float[np.ndarray, " pairs"]

GOOD_GEH = 5.0

_MAX_ITERATIONS = 100
_TOLERANCE = 0.01  # about the GEH by which a solution may still be off
_LOG_MOST = 50.0  # of veh/h; beyond it, trial steps could overflow
_FEWEST = 1e-12  # veh/h; a pair at zero could never grow again


def geh(flow: CountValues, count: CountValues) -> CountValues:
    """The GEH statistic of hourly flows: their difference over the root of their mean."""
    return np.abs(flow - count) / np.sqrt(np.maximum((flow + count) / 2, np.finfo(float).tiny))


@dataclass(frozen=True, eq=False)
class Misfit:
    """Half the sum of squared GEHs, plus `prior_weight` times the divergence from the prior.

    Past a GEH of 5 a count's term grows only in proportion, so that a count which nothing can
    explain does not spoil its neighbours.
    """

    count: CountValues
    prior: PairValues  # positive
    prior_weight: float

    def __call__(self, demand: PairValues, flow: CountValues) -> float:
        of_counts = GOOD_GEH**2 * (self._excess(flow) - 1).sum()
        return float(of_counts + self.prior_weight * kl_div(demand, self.prior).sum())

    def slope(self, flow: CountValues) -> CountValues:
        """The derivative in each counted flow."""
        return self._weight(flow) * (flow - self.count)

    def step(
        self,
        passes: scipy.sparse.csr_array,
        demand: PairValues,
        damping: float = 0.0,
        rerouting: PairValues | float = 0.0,
    ) -> PairValues:
        """A Gauss-Newton step: the best demand if every pair kept its shares of its routes.

        Args:
            passes: [pairs, counts], the share of a pair's trips that each count sees.
            damping: The weight of the divergence from `demand`.
            rerouting: What fixed shares leave out of the gradient.

        The step multiplies each pair by a factor for each count that it passes. These are found
        from the dual, which is smooth, has no bounds, and is only as large as the counts.
        """
        stiffness, flow = self.prior_weight + damping, demand @ passes
        centre = self.prior_weight * np.log(self.prior) + damping * np.log(demand) - rerouting
        centre /= stiffness
        slack = stiffness / self._weight(flow)
        scale = 1 / np.sqrt((flow + self.count) / 2 + slack)
        by_count = passes.T.tocsr()

        @lru_cache(maxsize=2)  # of the current point, and of the one on trial
        def trips_at(scaled: bytes) -> PairValues:
            return np.exp(np.minimum(centre + passes @ (scale * np.frombuffer(scaled)), _LOG_MOST))

        def dual(scaled: CountValues) -> tuple[float, CountValues]:
            factor, trips = scale * scaled, trips_at(scaled.tobytes())
            value = trips.sum() + (factor * (slack * factor / 2 - self.count)).sum()
            return value, scale * (by_count @ trips - self.count + slack * factor)

        def curvature(scaled: CountValues, direction: CountValues) -> CountValues:
            change, trips = scale * direction, trips_at(scaled.tobytes())
            return scale * (by_count @ (trips * (passes @ change)) + slack * change)

        solution = scipy.optimize.minimize(
            dual,
            np.zeros(len(scale)),
            jac=True,
            hessp=curvature,
            method="trust-ncg",
            options={
                "maxiter": _MAX_ITERATIONS,
                "gtol": _TOLERANCE * np.sqrt(len(scale)),
                "initial_trust_radius": np.sqrt(len(scale)),
                "max_trust_radius": np.inf,
            },
        )
        return np.maximum(trips_at(solution.x.tobytes()), _FEWEST)

    def _excess(self, flow: CountValues) -> CountValues:
        # One vehicle more in the mean keeps the misfit smooth where nothing was counted.
        squared_geh = 2 * (flow - self.count) ** 2 / (flow + self.count + 1)
        return np.sqrt(1 + squared_geh / GOOD_GEH**2)

    def _weight(self, flow: CountValues) -> CountValues:
        return (flow + 3 * self.count + 2) / ((flow + self.count + 1) ** 2 * self._excess(flow))
