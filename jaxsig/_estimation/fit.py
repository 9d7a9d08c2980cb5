"""Fits demand to counts and to a prior, with drivers at equilibrium.

Each step solves the fit as if every pair kept its shares of its routes, which is cheap. That alone
stops short of the best fit, as it cannot see drivers re-route. So once it stalls, steps also take
the equilibrium's exact gradient, and the shares supply only their curvature.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxsig._assignment.assign import Assigner
from jaxsig._assignment.loading import arc_shares, demand_gradient
from jaxsig._assignment.result import Equilibrium
from jaxsig._model.problem import Problem

PerCount = Float[np.ndarray, " counts"]
PerPair = Float[np.ndarray, " pairs"]

GOOD_GEH = 5.0

_MAX_ITERATIONS = 100
_TOLERANCE = 0.01  # about the GEH by which a solution may still be off
_LOG_MOST = 50.0  # of veh/h; beyond it, trial steps could overflow
_FEWEST = 1e-12  # veh/h; a pair at zero could never grow again

_GAP = 1e-5
_SLIGHT = 0.01  # of the misfit
_PATIENCE = 3  # steps in a row that gain only slightly
_STIFFER, _LOOSER = 5.0, 2.0
_EXACT_DAMPING = 2.0  # the gradient holds only until some route enters or leaves use


def geh(flow: PerCount, count: PerCount) -> PerCount:
    """The GEH statistic of hourly flows: their difference over the root of their mean."""
    return np.abs(flow - count) / np.sqrt(np.maximum((flow + count) / 2, np.finfo(float).tiny))


@dataclass(frozen=True, eq=False)
class Misfit:
    """Half the sum of squared GEHs, plus `prior_weight` times the divergence from the prior.

    Past a GEH of 5 a count's term grows only in proportion, so that a count which nothing can
    explain does not spoil its neighbours.
    """

    count: PerCount
    prior: PerPair  # positive
    prior_weight: float

    def __call__(self, demand: PerPair, flow: PerCount) -> float:
        of_counts = GOOD_GEH**2 * (self._excess(flow) - 1).sum()
        return float(of_counts + self.prior_weight * scipy.special.kl_div(demand, self.prior).sum())

    def slope(self, flow: PerCount) -> PerCount:
        """The derivative in each counted flow."""
        return self._weight(flow) * (flow - self.count)

    def step(
        self,
        passes: scipy.sparse.csr_array,
        demand: PerPair,
        damping: float = 0.0,
        rerouting: PerPair | float = 0.0,
    ) -> PerPair:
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
        def trips_at(scaled: bytes) -> PerPair:
            return np.exp(np.minimum(centre + passes @ (scale * np.frombuffer(scaled)), _LOG_MOST))

        def dual(scaled: PerCount) -> tuple[float, PerCount]:
            factor, trips = scale * scaled, trips_at(scaled.tobytes())
            value = trips.sum() + (factor * (slack * factor / 2 - self.count)).sum()
            return value, scale * (by_count @ trips - self.count + slack * factor)

        def curvature(scaled: PerCount, direction: PerCount) -> PerCount:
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

    def _excess(self, flow: PerCount) -> PerCount:
        # One vehicle more in the mean keeps the misfit smooth where nothing was counted.
        squared_geh = 2 * (flow - self.count) ** 2 / (flow + self.count + 1)
        return np.sqrt(1 + squared_geh / GOOD_GEH**2)

    def _weight(self, flow: PerCount) -> PerCount:
        return (flow + 3 * self.count + 2) / ((flow + self.count + 1) ** 2 * self._excess(flow))


class AssignedDemand(NamedTuple):
    """A demand and its equilibrium."""

    demand: PerPair
    equilibrium: Equilibrium


def seen_by(sees: scipy.sparse.csr_array, equilibrium: Equilibrium) -> PerCount:
    """The flows that some counts would find. `sees` is their `count_matrix`."""
    return np.maximum(sees @ np.asarray(equilibrium._arc_flow, float), 0)


def point_at(problem: Problem, demand: PerPair, start: Equilibrium | None = None) -> AssignedDemand:
    """Assign a demand, as closely as a fit needs."""
    solver, isolated = Assigner(_GAP, purpose="routes"), problem.replace(progression=False)
    return AssignedDemand(demand, solver.solve(isolated, problem.current_plan, start, demand))


@dataclass(frozen=True, eq=False)
class Fit:
    """A problem's pairs, and the counts to fit them to."""

    problem: Problem
    sees: scipy.sparse.csr_array  # [counts, arcs]
    misfit: Misfit

    def value(self, point: AssignedDemand) -> float:
        """What the fit minimises."""
        return self.misfit(point.demand, seen_by(self.sees, point.equilibrium))

    def gradient(self, point: AssignedDemand) -> PerPair:
        """Of the counts' part of `value`, from the equilibrium condition."""
        slope = self.misfit.slope(seen_by(self.sees, point.equilibrium))
        return demand_gradient(self.problem, point.equilibrium, slope @ self.sees)

    def run(self, point: AssignedDemand, max_iterations: int) -> tuple[AssignedDemand, int]:
        """The best point found from this one, and the number of steps tried."""
        damping, is_exact, idle, steps = 0.0, False, 0, 0
        while steps < max_iterations and idle < _PATIENCE:
            trial = point_at(self.problem, self._step(point, damping, is_exact), point.equilibrium)
            steps += 1
            is_sound = trial.equilibrium.converged or not point.equilibrium.converged
            before, after = self.value(point), self.value(trial) if is_sound else np.inf
            if after < before:
                point, damping = trial, damping / _LOOSER
            else:
                damping = _STIFFER * (damping + self.misfit.prior_weight)
            idle = 0 if after < (1 - _SLIGHT) * before else idle + 1
            if idle == _PATIENCE and not is_exact:
                damping, is_exact, idle = max(damping, _EXACT_DAMPING), True, 0
        return point, steps

    def _step(self, point: AssignedDemand, damping: float, is_exact: bool) -> PerPair:
        passes = (arc_shares(point.equilibrium) @ self.sees.T).tocsr()
        if is_exact and np.isfinite(exact := self.gradient(point)).all():
            rerouting = exact - passes @ self.misfit.slope(seen_by(self.sees, point.equilibrium))
            return self.misfit.step(passes, point.demand, damping, rerouting)
        return self.misfit.step(passes, point.demand, damping)
