"""Gradient descent with momentum, used by `auto` and by the many starts for offsets."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsig._model.feasible import FeasiblePlans
from jaxsig._search.gradient import largest

Batch = Float[Any, "batch variables"]

_MOMENTUM = 0.7


def accelerated(
    plans: FeasiblePlans, downhill: Batch, velocity: Batch, scale: Batch, memory: float
) -> tuple[Batch, Batch]:
    """The next velocity and scale of each descent, for NumPy or JAX arrays.

    Args:
        downhill: Minus the gradient, along the feasible directions.
        velocity: A running mean of that, in units of the scale, and so between -1 and 1.
        scale: The steepest slope that each junction has lately had.
        memory: The share of that scale which is kept at each step.
    """
    import optax  # late, as `assign` should not wait for it

    by_steepest = optax.GradientTransformation(np.zeros_like, partial(_scaled, plans, memory))
    # This is `optax.ema` without its counter of steps, which would compile kernels outside `jit`.
    mean = optax.scale(1 - _MOMENTUM), optax.trace(_MOMENTUM)
    descent = optax.chain(by_steepest, *mean)
    state = scale, optax.EmptyState(), optax.TraceState(velocity)
    velocity, (scale, *_) = descent.update(downhill, state)
    return velocity, scale


def _scaled(
    plans: FeasiblePlans, memory: float, slopes: Batch, scale: Batch, params: Any = None
) -> tuple[Batch, Batch]:
    """As in Adamax, but with one scale for each junction, so that the plain projection is right.

    Busy and quiet junctions then take steps of the same length.
    """
    xp = slopes.__array_namespace__()
    scale = largest(plans, slopes, memory * scale)
    return slopes / xp.where(scale > 0, scale, 1), scale
