"""Conjugate gradients on a batch of systems, each with step lengths and a stop of its own.

`jax.scipy.sparse.linalg.cg` would treat the batch as one system, or need it as the first axis.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsig._equilibrium.supply import PlanValues

Vectors = Float[Array, "rows batch"]

_SLICES = 8


class _State(NamedTuple):
    solution: Vectors
    residual: Vectors
    direction: Vectors
    error: PlanValues  # the squared residual, preconditioned
    steps: Int[Array, ""]


def squared_norm(residual: Vectors, inverse_diagonal: Vectors) -> PlanValues:
    """The measure in which residuals are compared."""
    return _column_sums(inverse_diagonal * residual**2)


def conjugate_gradients(
    product: Callable[[Vectors], Vectors],
    right_side: Vectors,
    inverse_diagonal: Vectors,
    tolerance: Any,
    max_steps: int,
    reference: PlanValues | None = None,
) -> tuple[Vectors, PlanValues]:
    """The solutions, and their residuals relative to the right sides.

    Rows whose `inverse_diagonal` is zero stay at zero. With a `reference`, as from `squared_norm`,
    the tolerance is relative to that instead.
    """
    direction = inverse_diagonal * right_side
    first_error = squared_norm(right_side, inverse_diagonal)
    enough = tolerance**2 * (first_error if reference is None else reference)

    def step(state: _State) -> _State:
        image = product(state.direction)
        curvature = _column_sums(state.direction * image)
        is_open = (state.error > enough) & (curvature > 0)
        length = jnp.where(is_open, state.error / curvature, 0)
        residual = state.residual - length * image
        error = squared_norm(residual, inverse_diagonal)
        kept = jnp.where(is_open, error / state.error, 0)
        direction = inverse_diagonal * residual + kept * state.direction
        solution = state.solution + length * state.direction
        return _State(solution, residual, direction, error, state.steps + 1)

    start = _State(jnp.zeros_like(direction), right_side, direction, first_error, jnp.int32(0))
    end = lax.while_loop(lambda s: (s.error > enough).any() & (s.steps < max_steps), step, start)
    return end.solution, jnp.sqrt(jnp.where(first_error == 0, 0, end.error / first_error))


def _column_sums(values: Vectors) -> PlanValues:
    """Adding slices first lets XLA fuse the sum with what makes its terms, and vectorise it."""
    parts: Any = sum(jnp.split(values, math.gcd(len(values), _SLICES)))
    return parts.sum(axis=0)
