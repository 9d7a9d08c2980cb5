"""The columns of simplicial decomposition: each is one origin's trips on a shortest-path tree."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsig._assignment.solvers.batching import most_of_all_plans
from jaxsig._assignment.solvers.devices import by_platform
from jaxsig._assignment.solvers.linear_algebra import IN_BOUNDS, dot
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._assignment.solvers.supply import AnyArray, ArcValues, OriginFlows

SlotValues = Float[Array, " slots"]

_LARGEST_POOL = 1280
_SLAB = 32  # slots that are read at a time
_NONE_OUTSIDE: dict[str, Any] = {"mode": "fill", "fill_value": 0}


class Pool(NamedTuple):
    """Columns in a fixed number of slots. An origin's weights sum to one; zero frees a slot."""

    columns: Float[AnyArray, "slots arcs"]
    origin: Int[AnyArray, " slots"]
    weight: Float[AnyArray, " slots"]

    @classmethod
    def of(cls, flows: OriginFlows, spare: int) -> "Pool":
        """One column for each origin, and `spare` free slots."""
        origins = len(flows)
        slot = jnp.arange(origins + spare, dtype=jnp.int32)
        weight = (slot < origins).astype(flows.dtype)
        return cls(jnp.pad(flows, ((0, spare), (0, 0))), slot % origins, weight)

    @classmethod
    def empty(cls, graph: Graph, spare: int, dtype: np.dtype) -> "Pool":
        slots = len(graph.origin_place) + spare
        columns = np.zeros((slots, len(graph.tail)), dtype)
        return cls(columns, np.zeros(slots, np.int32), np.zeros(slots, dtype))

    def origin_flows(self, origins: int) -> OriginFlows:
        def add(flows: Array, slot: Array, columns: Array) -> Array:
            weighted = self.weight.at[slot].get(**_NONE_OUTSIDE)[:, None] * columns
            return flows.at[self.origin.at[slot].get(**_NONE_OUTSIDE)].add(weighted, **IN_BOUNDS)

        return self._over_slabs(add, jnp.zeros((origins, self.columns.shape[1]), self.weight.dtype))

    def flow(self) -> ArcValues:
        def add(flow: Array, slot: Array, columns: Array) -> Array:
            # For a `sum` over the slots, XLA would transpose the whole pool on a GPU.
            return sum(
                jnp.unstack(self.weight.at[slot].get(**_NONE_OUTSIDE)[:, None] * columns), flow
            )

        by_slabs = partial(self._over_slabs, add, jnp.zeros_like(self.columns[0]))
        return by_platform(cpu=lambda: dot(self.weight, self.columns), accelerator=by_slabs)[
            :, None
        ]

    def costs(self, time: Float[Array, " arcs"]) -> SlotValues:
        """The total time of each column in use."""

        def put(cost: Array, slot: Array, columns: Array) -> Array:
            return cost.at[slot].set((columns * time).sum(axis=1), mode="drop")

        by_slabs = partial(self._over_slabs, put, jnp.zeros_like(self.weight))
        return by_platform(cpu=lambda: dot(self.columns, time), accelerator=by_slabs)

    def _over_slabs(self, work: Callable[[Array, Array, Array], Array], total: Array) -> Array:
        """Fold `work(total, slots, columns)` up to the last slot in use, as most are empty.

        A slot that an earlier slab has covered is given as one past the last.
        """
        slots = len(self.weight)
        size, slot = min(_SLAB, slots), jnp.arange(slots, dtype=jnp.int32)

        def fold(slab: Array, total: Array) -> Array:
            own, columns = (
                lax.dynamic_slice_in_dim(x, slab * size, size) for x in (slot, self.columns)
            )
            return work(total, jnp.where(own < slab * size, slots, own), columns)

        last = most_of_all_plans(jnp.where(self.weight != 0, slot, 0))
        return lax.fori_loop(jnp.int32(0), last // size + 1, fold, total)


def default_pool_size(graph: Graph) -> int:
    """The slots of a pool, beyond one for each origin.

    Flow can move round only so many independent cycles, and each takes one column. The rest is
    room for the columns that enter in a round, and for those that others have made redundant.
    """
    cycles = max(len(graph.tail) - graph.vertices, 0)
    return min(cycles + 2 * len(graph.origin_place) + 32, _LARGEST_POOL)
