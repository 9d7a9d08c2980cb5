"""Sparse products, conjugate gradients and dense solves, in the forms that XLA runs fastest.

`jax.scipy.sparse.linalg.cg` would treat the batch as one system, or need it as the first axis.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsig._assignment.solvers.batching import for_any_plan, most_of_all_plans
from jaxsig._assignment.solvers.sharding import on_the_mesh
from jaxsig._assignment.solvers.supply import PlanValues

BUNDLE = 4  # entries that are gathered and added before one, slower, scatter
_SLAB = 4096  # bundles

# Our own indices need no checks, and in the inner loops the checks cost as much as the work.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# Padding adds to a row past the last. On a real row, an accelerator's additions would queue.
DROPPING: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
NOWHERE = np.iinfo(np.int32).max

_SMALLEST_TIER, _TIER_RATIO = 48, 1.7

dot = partial(jnp.matmul, precision="highest")  # a GPU's default drops half of float32's digits

Vectors = Float[Array, "rows batch"]

_SLICES = 8


class Incidence(NamedTuple):
    """Each row's entries in bundles. Padding points at the last column, whose operand is zero.

    A bundle that is all padding has the row `NOWHERE`.

    Attributes:
        slabs: If given, only so many slabs of bundles are read. That has no reverse derivative.
    """

    row: Int[np.ndarray, " bundles"]
    columns: Int[np.ndarray, "BUNDLE bundles"]
    slabs: Int[Array, ""] | None = None

    def times(self, values: Float[Array, "columns batch"], rows: int) -> Float[Array, "rows batch"]:
        """The product with a matrix."""
        # XLA cannot fuse through a scatter, so it computes `values` once, not for every gather.
        values = jnp.asarray(values).at[np.zeros(2, np.int32)].add(0, **IN_BOUNDS)
        zeros = jnp.zeros((rows, *values.shape[1:]), values.dtype)
        return self.added_to(zeros, lambda _, columns: sum(rows_of(values, x) for x in columns))

    def added_to(self, sums: Array, of_bundles: Callable[..., Any], *beside: Any) -> Array:
        """Add `of_bundles(row, columns, *beside)` to each bundle's row of the sums."""

        def add(sums: Array, row: Any, *entries: Any) -> Array:
            return sums.at[row].add(of_bundles(row, *entries), **DROPPING)

        def add_slab(slab: Array, sums: Array) -> Array:
            return add(
                sums, *(lax.dynamic_slice_in_dim(x, slab * _SLAB, _SLAB, -1) for x in arrays)
            )

        arrays = self.row, self.columns, *beside
        if self.slabs is None:
            return add(sums, *arrays)
        return lax.fori_loop(jnp.int32(0), self.slabs, add_slab, sums)

    def skipping(self, padding: int) -> "Incidence":
        """A copy whose products take no time for the bundles that hold only this column."""
        used = (self.columns[0] != padding).sum(dtype=jnp.int32)
        return self._replace(slabs=-(-used // _SLAB))


def bundles_needed(row: Int[np.ndarray, " entries"]) -> int:
    """How many bundles the entries of these rows fill."""
    return int((-(-np.bincount(row) // BUNDLE)).sum())


def bundle(
    row: Int[np.ndarray, " entries"], values: Int[np.ndarray, " entries"], size: int, padding: int
) -> Incidence:
    """Lay out a value for each entry in `size` bundles. The rows must be in order."""
    entries = np.bincount(row)
    bundles = -(-entries // BUNDLE)
    gaps = bundles * BUNDLE - entries
    columns = np.full(size * BUNDLE, padding, np.int32)
    columns[np.arange(len(row)) + (gaps.cumsum() - gaps)[row]] = values
    rows = pad(np.repeat(np.arange(len(entries)), bundles), size, NOWHERE)
    return Incidence(rows, np.ascontiguousarray(columns.reshape(size, BUNDLE).T))


def pad(values: Int[np.ndarray, " count"], size: int, padding: int) -> Int[np.ndarray, " size"]:
    """Lengthen indices to a size that compiled code already knows."""
    # Zeros that are never written take no memory.
    padded = np.full(size, padding, np.int32) if padding else np.zeros(size, np.int32)
    padded[: len(values)] = values
    return padded


def rows_of(values: Any, index: Any) -> Array:
    """`values[index]`."""
    return jnp.asarray(values).at[index].get(**IN_BOUNDS)


def sum_rows(values: Any, index: Any, size: int) -> Array:
    """Add up the rows that have the same index. One that is past the last is left out."""
    return jnp.zeros((size, *values.shape[1:]), values.dtype).at[index].add(values, **DROPPING)


def in_tiers(kernel: Callable[[int], Any], count: Array, most: int) -> Any:
    """`kernel(size)`, at the least of a few sizes up to `most` that holds `count` rows.

    Dense algebra on padding would take most of the time. Under `vmap` all plans take one size.
    """
    steps = math.ceil(math.log(max(most / _SMALLEST_TIER, 1), _TIER_RATIO))
    between = np.geomspace(min(_SMALLEST_TIER, most), most, steps + 1)[:-1]
    between = np.unique(8 * np.round(between / 8).astype(int))
    sizes = [*between[between < 0.8 * most].tolist(), most]
    needed = most_of_all_plans(count)
    tier = sum((needed > size).astype(jnp.int32) for size in sizes[:-1])
    return lax.switch(tier, [partial(kernel, size) for size in sizes])


def highest(values: Array, count: int) -> Int[Array, " count"]:
    """The positions of the highest values, with ties in order. This is quicker than a sort."""
    return lax.top_k(values.astype(jnp.float32), count)[1]


def solve_positive(matrix: Float[Array, "rows rows"], right_side: Array) -> Array:
    """Solve by Cholesky. The result is NaN unless the matrix is positive definite."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), right_side)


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
    unsettled: float = 0,
) -> tuple[Vectors, Vectors, PlanValues]:
    """The solutions, their residuals, and the size of those relative to the right sides.

    Rows whose `inverse_diagonal` is zero stay at zero.

    Args:
        reference: As from `squared_norm`. If given, the solve is a rough one: the tolerance is
            relative to this, and a plan that has met it goes on gaining while others have not.
        unsettled: The share of the plans that may be left short of the tolerance.
    """
    direction = inverse_diagonal * right_side
    first_error = squared_norm(right_side, inverse_diagonal)
    enough = tolerance**2 * (first_error if reference is None else reference)
    least = enough if reference is None else tolerance**2 * enough
    allowed = unsettled * (first_error > 0).sum() if unsettled else 0

    def step(state: Any) -> Any:
        solution, residual, direction, last_error, steps = state
        image = product(direction)
        curvature = _column_sums(direction * image)
        is_open = (last_error > least) & (curvature > 0)
        length = jnp.where(is_open, last_error / curvature, 0)
        residual = residual - length * image
        error = squared_norm(residual, inverse_diagonal)
        kept = jnp.where(is_open, error / last_error, 0)
        following = inverse_diagonal * residual + kept * direction
        return solution + length * direction, residual, following, error, steps + 1

    def is_unsettled(state: Any) -> Array:
        *_, error, steps = state
        return for_any_plan((error > enough).sum() > allowed) & (steps < max_steps)

    start = (jnp.zeros_like(direction), right_side, direction, first_error, jnp.int32(0))
    solution, residual, _, error, _ = lax.while_loop(is_unsettled, step, on_the_mesh(start))
    return solution, residual, jnp.sqrt(jnp.where(first_error == 0, 0, error / first_error))


def _column_sums(values: Vectors) -> PlanValues:
    """Adding slices first lets XLA fuse the sum with what makes its terms, and vectorise it."""
    parts: Any = sum(jnp.split(values, math.gcd(len(values), _SLICES)))
    return parts.sum(axis=0)
