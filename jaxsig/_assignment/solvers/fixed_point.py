"""Anderson acceleration (1965) of a fixed-point iteration, separately for each plan of a batch."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsig._assignment.solvers.sharding import on_the_mesh
from jaxsig._assignment.solvers.supply import share_of

Unknowns = Float[Array, "unknowns batch"]

_LINEAR_MEMORY, _LINEAR_STEPS = 20, 200


class History(NamedTuple):
    """The latest points and their residuals, the newest first."""

    points: Float[Array, "memory unknowns batch"]
    residuals: Float[Array, "memory unknowns batch"]

    @classmethod
    def at(cls, point: Unknowns, residual: Unknowns, memory: int) -> "History":
        return cls(*(jnp.broadcast_to(x, (memory, *residual.shape)) for x in (point, residual)))

    def after(self, point: Unknowns, residual: Unknowns) -> "History":
        new = zip((point, residual), self, strict=True)
        return History(*(jnp.concatenate([x[None], older[:-1]]) for x, older in new))

    def extrapolated(self, damping: Array | float = 1, ridge: float = 0) -> Unknowns:
        """A step from the mixture of the points whose residual is least."""
        moves, changes = (x[:-1] - x[1:] for x in self)
        scale = share_of(1, jnp.linalg.norm(changes, axis=1, keepdims=True))
        moves, changes = moves * scale, changes * scale
        ridge = max(ridge, 100 * float(jnp.finfo(moves.dtype).eps))
        gram = jnp.einsum("iub,jub->bij", changes, changes, precision="highest")
        gram += ridge * jnp.eye(len(moves), dtype=moves.dtype)
        overlap = (changes * self.residuals[0]).sum(axis=1).T
        weight = jnp.linalg.solve(gram, overlap[..., None])[..., 0].T[:, None]
        step = damping * self.residuals[0] - (weight * (moves + damping * changes)).sum(axis=0)
        return self.points[0] + step


def solve_linear(product: Callable[[Unknowns], Unknowns], right_side: Unknowns) -> Unknowns:
    """Solve `product(x) = right_side` for a map near the identity. The result is NaN on failure.

    On a linear map this is GMRES with a short memory, but it compiles only one `product`.
    """
    eps, size = float(jnp.finfo(right_side.dtype).eps), jnp.linalg.norm(right_side, axis=0)

    def error(history: History) -> Array:
        return share_of(jnp.linalg.norm(history.residuals[0], axis=0), size)

    def is_open(state: tuple[History, Array]) -> Array:
        return (error(state[0]) > eps**0.45).any() & (state[1] < _LINEAR_STEPS)

    def advance(state: tuple[History, Array]) -> tuple[History, Array]:
        history, steps = state
        point = jnp.where(error(history) > eps**0.45, history.extrapolated(), history.points[0])
        return history.after(point, right_side - product(point)), steps + 1

    first = History.at(jnp.zeros_like(right_side), right_side, _LINEAR_MEMORY)
    end = lax.while_loop(is_open, advance, on_the_mesh((first, jnp.int32(0))))[0]
    return jnp.where(error(end) <= eps**0.25, end.points[0], jnp.nan)
