"""The step that minimises Beckmann's objective along a direction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxsig._equilibrium.supply import ArcTimes, ArcValues, PlanValues, times_and_slopes

_TRIALS = 60


class Line(NamedTuple):
    """The flows `flow + step * direction`, for steps from zero to one."""

    flow: ArcValues
    time: ArcValues  # at `flow`
    direction: ArcValues
    descent: PlanValues  # the objective's derivative at step zero

    def flow_at(self, step: PlanValues) -> ArcValues:
        return jnp.maximum(self.flow + step * self.direction, 0)

    def derivatives(self, times: ArcTimes, step: PlanValues) -> tuple[PlanValues, PlanValues]:
        """The objective's first and second derivatives. Its value would drown in rounding."""
        time, slope = times_and_slopes(times, self.flow_at(step))
        rise = ((time - self.time) * self.direction).sum(axis=0)
        return self.descent + rise, (slope * self.direction**2).sum(axis=0)


class _Bracket(NamedTuple):
    step: PlanValues
    low: PlanValues
    high: PlanValues
    last_move: PlanValues
    is_open: Bool[Array, " batch"]
    trials: Int[Array, ""]


def best_step(times: ArcTimes, line: Line, tolerance: float) -> PlanValues:
    """Newton's method from the full step, bisecting whenever it stops converging fast."""

    def narrow(bracket: _Bracket) -> _Bracket:
        step = bracket.step
        derivative, curvature = line.derivatives(times, step)
        is_short = derivative <= 0
        low = jnp.where(is_short, step, bracket.low)
        high = jnp.where(is_short, bracket.high, step)
        is_flat = abs(derivative) <= tolerance * jnp.minimum(-line.descent, step * curvature)
        is_open = bracket.is_open & ~is_flat & (high - low > tolerance * high)
        newton = step - derivative / curvature
        is_fast = (low < newton) & (newton < high) & (2 * abs(newton - step) < bracket.last_move)
        trial = jnp.where(is_open, jnp.where(is_fast, newton, (low + high) / 2), step)
        return _Bracket(trial, low, high, abs(trial - step), is_open, bracket.trials + 1)

    is_downhill = line.descent < 0
    full = is_downhill.astype(line.flow.dtype)
    start = _Bracket(full, 0 * full, full, 2 * full, is_downhill, jnp.int32(0))
    end = lax.while_loop(lambda b: b.is_open.any() & (b.trials < _TRIALS), narrow, start)
    return jnp.where(end.is_open, end.low, end.step)
