"""The arcs that meet at each vertex, laid out so that an accelerator gathers them in one go."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxsig._assignment.solvers.linear_algebra import IN_BOUNDS, rows_of

PASSES = 4  # over all vertices, between two checks for which an accelerator must wait

_WIDEST = 12  # arcs at a vertex


class Fan(NamedTuple):
    """Arcs, or a value for each.

    Attributes:
        table: [degree, vertices] Its padding is one past the last arc.
        rest: The further arcs of the few vertices that have more than the table holds, if any.
    """

    table: Any
    rest: Any | None

    @classmethod
    def of(cls, vertex: Int[np.ndarray, " arcs"], vertices: int) -> "Fan":
        arc = np.argsort(vertex, kind="stable").astype(np.int32)
        rank = np.arange(len(arc)) - np.searchsorted(vertex[arc], vertex[arc])
        fits = rank < _WIDEST
        table = np.full((rank[fits].max() + 1, vertices), len(arc), np.int32)
        table[rank[fits], vertex[arc[fits]]] = arc[fits]
        return cls(table, None if fits.all() else arc[~fits])

    def with_values(self, values: Any, padding: Any = 0) -> "Fan":
        """Each arc's value in its place. XLA must not look them up again at every pass."""
        last = [(0, 1)] + [(0, 0)] * (values.ndim - 1)
        values = jnp.pad(values, last, constant_values=padding)
        return lax.optimization_barrier(jax.tree.map(lambda arcs: rows_of(values, arcs), self))


def at_vertices(how: str, vertex: Fan, function: Callable[..., Array], *arguments: Fan) -> Array:
    """Combine a function of some arcs' values at their vertex, by "add", "min" or "max"."""
    combine = {"add": jnp.add, "min": jnp.minimum, "max": jnp.maximum}[how]
    combined = reduce(combine, jnp.unstack(function(*(fan.table for fan in arguments))))
    if vertex.rest is None:
        return combined
    rest = function(*(fan.rest for fan in arguments))
    return getattr(combined.at[vertex.rest], how)(rest, **IN_BOUNDS)


def in_passes(one_pass: Callable[[Array], Array], values: Array) -> Array:
    """Several passes with no check between. Fused into one, each would repeat those before it."""
    return lax.fori_loop(
        0, PASSES, lambda _, values: lax.optimization_barrier(one_pass(values)), values, unroll=True
    )
