"""Sends a user's `vmap` to the batch axis that the solvers already have."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def batched(kernel: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Make `vmap` of `kernel(shared, plans)` one call with a longer batch axis.

    Every leaf of `plans` and of the result ends in the batch axis. Plain `vmap` would put a second
    batch axis first, and keep a copy of each loop's state to mask the plans that have finished.
    """
    folded = jax.custom_batching.custom_vmap(kernel)

    @folded.def_vmap
    def fold(size: int, is_mapped: Any, shared: Any, plans: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(is_mapped[0])):

            def one(index: jax.Array) -> Any:
                pick = lambda leaf, mapped: leaf[index] if mapped else leaf  # noqa: E731
                return folded(*jax.tree.map(pick, [shared, plans], list(is_mapped)))

            result = jax.lax.map(one, jnp.arange(size))
        else:
            width = max(leaf.shape[-1] for leaf in jax.tree.leaves(plans))
            plans = jax.tree.map(lambda x, m: _merge(x, m, size, width), plans, is_mapped[1])
            result = jax.tree.map(lambda x: _split(x, size, width), folded(shared, plans))
        return result, jax.tree.map(lambda _: True, result)

    return folded


def widen(values: jax.Array, plans: Any) -> jax.Array:
    """Broadcast `values` to the batch size of a pytree."""
    width = max(leaf.shape[-1] for leaf in jax.tree.leaves((values, plans)))
    return jnp.broadcast_to(values, (*values.shape[:-1], width))


def _merge(leaf: jax.Array, is_mapped: bool, size: int, width: int) -> jax.Array:
    if not is_mapped and leaf.shape[-1] == 1:
        return leaf
    leaf = jnp.moveaxis(leaf, 0, -2) if is_mapped else leaf[..., None, :]
    rows = leaf.shape[:-2]
    return jnp.broadcast_to(leaf, (*rows, size, width)).reshape(*rows, size * width)


def _split(leaf: jax.Array, size: int, width: int) -> jax.Array:
    return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, width), -2, 0)
