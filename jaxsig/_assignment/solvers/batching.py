"""Rules for `vmap` that run a batch in chunks that suit the device, and keep its loops cheap."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxsig._assignment.solvers.devices import CPU_MEMORY, accelerator_memory, by_platform
from jaxsig._assignment.solvers.sharding import on_each_device

Batched = Any  # a pytree whose leaves all end in the batch axis
Kernel = Callable[..., Any]

CPU_WIDTH = 32  # plans; wider chunks leave the cache, and wait for their slowest plan

_RARE_WIDTH = 128  # plans; an accelerator takes hardly longer for these than for one
_BYTES = 8  # of an entry


def batched(kernel: Kernel) -> Kernel:
    """Make `vmap` of `kernel(shared, *plans)` a longer batch axis, and split one that is too long.

    Every leaf of `plans` and of the result ends in the batch axis. Plain `vmap` would put a second
    batch axis first, and keep a copy of each loop's state to mask the plans that have finished.
    `shared.entries_per_plan` must give the working memory.
    """

    @jax.custom_batching.custom_vmap
    def folded(shared: Any, plans: Batched) -> Batched:
        whole, plan_bytes = partial(kernel, shared), _BYTES * shared.entries_per_plan
        narrow = min(CPU_WIDTH, CPU_MEMORY // plan_bytes)
        if batch_size(plans) <= max(narrow, 1):
            return whole(*plans)
        chunks = partial(_in_chunks, whole, -1, jax.tree.map(lambda x: x.shape[-1] > 1, plans))
        wide = accelerator_memory() // plan_bytes
        return by_platform(plans, cpu=partial(chunks, narrow), accelerator=partial(chunks, wide))

    @folded.def_vmap
    @on_each_device
    def fold(size: int, is_mapped: Any, shared: Any, plans: Batched) -> tuple[Any, Any]:
        if any(jax.tree.leaves(is_mapped[0])):
            result = _in_turn(folded, is_mapped, (shared, plans))
        else:
            width = batch_size(plans)
            plans = jax.tree.map(lambda x, m: _merge(x, m, size, width), plans, is_mapped[1])
            result = jax.tree.map(lambda x: _split(x, size, width), folded(shared, plans))
        return result, jax.tree.map(lambda _: True, result)

    return lambda shared, *plans: folded(shared, plans)


def each_plan(kernel: Kernel, *plans: Batched) -> Batched:
    """Run a kernel for one plan, whose batch axes have length one, over a whole batch."""
    if batch_size(plans) == 1:
        return kernel(*plans)
    axes = jax.tree.map(lambda leaf: leaf.ndim - 1 if leaf.shape[-1] > 1 else None, plans)
    plans = jax.tree.map(lambda leaf: leaf[..., None] if leaf.shape[-1] > 1 else leaf, plans)
    results = jax.vmap(kernel, axes)(*plans)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0], 0, -1), results)


def plan_by_plan(kernel: Kernel, entries: int, *, is_rare: bool = False) -> Kernel:
    """Make `vmap` of a kernel a loop: over the plans on a CPU, and over wide chunks elsewhere.

    Args:
        entries: The working memory of one plan, in numbers.
        is_rare: Whether few plans need the kernel. A further first argument then says if this one
            does, and the result of one that does not means nothing.
    """
    kernel = _if_needed(kernel) if is_rare else kernel

    def wide(is_mapped: Any, arguments: Any) -> Any:
        mapped = jax.vmap(kernel, jax.tree.map(lambda m: 0 if m else None, is_mapped))
        width = accelerator_memory() // (_BYTES * entries)
        if is_rare and is_mapped[0]:
            order = jnp.argsort(~arguments[0][:, 0])
            return _in_chunks(mapped, 0, is_mapped, min(width, _RARE_WIDTH), arguments, order)
        return _in_chunks(mapped, 0, is_mapped, width, arguments)

    def many(is_mapped: Any, *arguments: Any) -> Any:
        forms = {
            "cpu": partial(_in_turn, kernel, is_mapped),
            "accelerator": partial(wide, is_mapped),
        }
        return by_platform(arguments, **forms)

    one = jax.custom_batching.custom_vmap(kernel)

    @one.def_vmap
    @on_each_device
    def over(size: int, is_mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        result = _flattening(many, tuple(is_mapped))(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return one


@jax.custom_batching.custom_vmap
def most_of_all_plans(values: Array) -> Array:
    """`max`, over the axes of `vmap` too, so that a branch or loop on it needs no masks."""
    return values.max()


@most_of_all_plans.def_vmap
def _most_of_all_mapped(size: int, is_mapped: Any, values: Array) -> tuple[Array, bool]:
    return most_of_all_plans(values), False


def for_any_plan(holds: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, over the axes of `vmap` too."""
    return most_of_all_plans(holds)


def batch_size(plans: Batched) -> int:
    """The length of a pytree's last axis."""
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(plans))


def widen(values: jax.Array, plans: Batched) -> jax.Array:
    """Broadcast `values` to the batch size of a pytree."""
    return jnp.broadcast_to(values, (*values.shape[:-1], batch_size((values, plans))))


def _if_needed(kernel: Kernel) -> Kernel:
    def guarded(is_needed: Bool[Array, " 1"], *arguments: Any) -> Any:
        once = jax.jit(kernel, inline=True)  # so that it is traced once for both uses
        nothing = partial(jax.tree.map, jnp.zeros_like, once.eval_shape(*arguments))
        return lax.cond(for_any_plan(is_needed), lambda: once(*arguments), nothing)

    return guarded


def _flattening(many: Kernel, is_mapped: Any) -> Kernel:
    """`many(is_mapped, *arguments)`, for which a further `vmap` makes the first axis longer."""
    flat = jax.custom_batching.custom_vmap(partial(many, is_mapped))

    @flat.def_vmap
    @on_each_device
    def flatten(outer: int, is_outer: Any, *arguments: Any) -> tuple[Any, Any]:
        def merged(leaf: Array, by_outer: bool, by_inner: bool) -> Array:
            if not (by_outer or by_inner):
                return leaf
            leaf = leaf if by_outer else leaf[None]
            leaf = leaf if by_inner else leaf[:, None]
            rest = leaf.shape[2:]
            return jnp.broadcast_to(leaf, (outer, inner, *rest)).reshape(outer * inner, *rest)

        flags = tuple(is_outer), is_mapped
        parts = zip(*map(jax.tree.leaves, (arguments, *flags)), strict=True)
        inner = next(leaf.shape[by_outer] for leaf, by_outer, by_inner in parts if by_inner)
        either = jax.tree.map(lambda a, b: a or b, *flags)
        result = _flattening(many, either)(*jax.tree.map(merged, arguments, *flags))
        result = jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return flat


def _size(axis: int, is_mapped: Any, arguments: Any) -> int:
    leaves = zip(jax.tree.leaves(arguments), jax.tree.leaves(is_mapped), strict=True)
    return next(leaf.shape[axis] for leaf, mapped in leaves if mapped)


def _on_rows(kernel: Kernel, axis: int, is_mapped: Any, arguments: Any, rows: Array) -> Any:
    def pick(leaf: Array, mapped: bool) -> Array:
        return jnp.take(leaf, rows, axis, mode="clip") if mapped else leaf

    return kernel(*jax.tree.map(pick, list(arguments), list(is_mapped)))


def _in_turn(kernel: Kernel, is_mapped: Any, arguments: Any) -> Any:
    plans = jnp.arange(_size(0, is_mapped, arguments))
    return lax.map(partial(_on_rows, kernel, 0, is_mapped, arguments), plans)


def _in_chunks(
    kernel: Kernel,
    axis: int,
    is_mapped: Any,
    most: int,
    arguments: Any,
    order: Int[Array, " plans"] | None = None,
) -> Any:
    """Run a kernel on equal chunks of the first or last axis, taking the plans in this order."""
    size = _size(axis, is_mapped, arguments)
    if (chunks := -(-size // max(most, 1))) == 1:
        return kernel(*arguments)
    width = -(-size // chunks)
    rows = jnp.arange(size) if order is None else order
    rows = jnp.pad(rows, (0, chunks * width - size), "edge").reshape(chunks, width)

    def joined(leaf: Array) -> Array:
        at = axis % (leaf.ndim - 1)
        leaf = lax.collapse(jnp.moveaxis(leaf, 0, at), at, at + 2)
        if order is None:
            return lax.slice_in_dim(leaf, 0, size, axis=at)
        return jnp.take(leaf, jnp.argsort(order), at, mode="clip")

    return jax.tree.map(
        joined, lax.map(partial(_on_rows, kernel, axis, is_mapped, arguments), rows)
    )


def _merge(leaf: jax.Array, is_mapped: bool, size: int, width: int) -> jax.Array:
    if not is_mapped and leaf.shape[-1] == 1:
        return leaf
    leaf = jnp.moveaxis(leaf, 0, -2) if is_mapped else leaf[..., None, :]
    rows = leaf.shape[:-2]
    return jnp.broadcast_to(leaf, (*rows, size, width)).reshape(*rows, size * width)


def _split(leaf: jax.Array, size: int, width: int) -> jax.Array:
    return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, width), -2, 0)
