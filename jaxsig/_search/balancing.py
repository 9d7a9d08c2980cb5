"""Moving green toward the phases under most pressure, with flows held fixed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsig._equilibrium.supply import share_of
from jaxsig._model.arc_supply import ArcSupply, ArcValues
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._model.pressures import Policy

PhaseValues = Float[Array, " phases"]

_BISECTIONS = 10
_LEAST_REACH = 1e-6
_QUIET = 1e-2  # of the mean pressure; a junction under less is judged against that
_MOST_UPDATES = 1000


class Greens(NamedTuple):
    splits: PhaseValues
    reach: PhaseValues  # the split that a junction next tries to move, for its highest pressure


@dataclass(frozen=True)
class Balancer:
    """A policy on a set of plans. With flows fixed, each junction is a problem of its own."""

    plans: FeasiblePlans
    policy: Policy

    def update(self, supply: ArcSupply, flow: ArcValues, greens: Greens) -> Greens:
        """Move along the projected pressures until, at each junction, they no longer push on."""
        splits, reach = greens
        pressure = self._pressure(supply, flow, splits)
        stiffness = self._highest(pressure) / reach
        direction = self.plans.project(splits + _ratio(pressure, stiffness)) - splits
        # This is `pressure · direction`, or less at a bound, without its cancellation.
        push = self._sum(stiffness * direction**2)

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            trial = jnp.minimum((low + high) / 2, 1)
            change = self._pressure(supply, flow, splits + trial * direction) - pressure
            is_short = push + self._sum(change * direction) >= 0
            return jnp.where(is_short, trial, low), jnp.where(is_short, high, trial)

        bracket = (jnp.zeros_like(splits), jnp.full_like(splits, 2))
        length, _ = lax.fori_loop(0, _BISECTIONS, bisect, bracket)
        reach = jnp.clip(reach * jnp.maximum(2 * length, 0.1), _LEAST_REACH, 1)
        return Greens(splits + length * direction, reach)

    def settle(self, supply: ArcSupply, flow: ArcValues, greens: Greens, target: float) -> Greens:
        """Update until the imbalance is within the target."""

        def is_open(state: tuple[Greens, Array]) -> Array:
            greens, updates = state
            is_unbalanced = self.imbalance(supply, flow, greens.splits) > target
            return is_unbalanced & (updates < _MOST_UPDATES)

        def advance(state: tuple[Greens, Array]) -> tuple[Greens, Array]:
            return self.update(supply, flow, state[0]), state[1] + 1

        return lax.while_loop(is_open, advance, (greens, jnp.int32(0)))[0]

    def imbalance(self, supply: ArcSupply, flow: ArcValues, splits: PhaseValues) -> Array:
        """The furthest that a phase's pressure is from balance, over its junction's highest.

        A phase that presses toward a bound counts for no more than the split it has left to go.
        """
        pressure = self._pressure(supply, flow, splits)
        highest = self._highest(pressure)
        relative = _ratio(pressure, jnp.maximum(highest, _QUIET * highest.mean()))
        return abs(self.plans.project(splits + relative) - splits).max()

    def _pressure(self, supply: ArcSupply, flow: ArcValues, splits: PhaseValues) -> PhaseValues:
        return self.policy(replace(supply, splits=splits[:, None]), flow[: supply.groups])[:, 0]

    def _highest(self, pressure: PhaseValues) -> PhaseValues:
        """For each phase, the highest at its junction among those that can change."""
        junction = self.plans.junction
        pressure = jnp.where(self.plans.upper > self.plans.lower, abs(pressure), 0)
        return jax.ops.segment_max(pressure, junction, junction.max() + 1)[junction]

    def _sum(self, values: PhaseValues) -> PhaseValues:
        junction = self.plans.junction
        return jax.ops.segment_sum(values, junction, junction.max() + 1)[junction]


def _ratio(pressure: PhaseValues, scale: PhaseValues) -> PhaseValues:
    """Clipped, since a locked phase may press far harder than any that sets the scale."""
    return jnp.clip(share_of(pressure, scale), -1, 1)
