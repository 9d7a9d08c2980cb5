"""Keeps a batch on the devices of a user's mesh, though the solvers know nothing of meshes.

Without a mesh, the functions here only call what they are given.
"""

from collections.abc import Callable
from functools import partial, wraps
from math import prod
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, ManualAxisType
from jax.sharding import PartitionSpec as P

Axes = tuple[str, ...]
Kernel = Callable[..., Any]
State = TypeVar("State")


def under_any_mesh(kernel: Kernel, shared: Any, plans: Any) -> Any:
    """Call `kernel(shared, plans)`. Each leaf of `plans` and the result ends in the batch axis."""
    if (mesh := _mesh_of((shared, plans))).empty:
        return kernel(shared, plans)
    # JAX infers the sharding of a scatter only if the mesh is the current one.
    with jax.sharding.use_abstract_mesh(mesh):
        return _as_if_unvarying(partial(_in_shares, kernel), *_with_new_empties((shared, plans)))


def on_each_device(rule: Kernel) -> Kernel:
    """Give each device its own plans in a `custom_vmap` rule, all of whose results are mapped."""

    @wraps(rule)
    def split(size: int, is_mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves = zip(jax.tree.leaves(arguments), jax.tree.leaves(is_mapped), strict=True)
        axes, share = _batch_axes([leaf for leaf, mapped in leaves if mapped], 0)
        if not axes:
            return rule(size, is_mapped, *arguments)
        specs = jax.tree.map(lambda mapped: P(axes) if mapped else P(), tuple(is_mapped))
        result = _shard_map(lambda *own: rule(share, is_mapped, *own)[0], axes, specs, arguments)
        return result, jax.tree.map(lambda _: True, result)

    return split


def on_the_mesh(state: State) -> State:
    """A loop's first state. Constants belong to no mesh, so `vmap` could not shard them."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return state
    return jax.tree.map(
        lambda leaf: jax.reshard(leaf, P()) if jax.typeof(leaf).sharding.mesh.empty else leaf, state
    )


def _in_shares(kernel: Kernel, shared: Any, plans: Any) -> Any:
    """Give each device its own share of a batch that came without `vmap`."""
    axes, share = _batch_axes([leaf for leaf in jax.tree.leaves(plans) if leaf.shape[-1] > 1], -1)
    if not axes:
        return kernel(shared, plans)

    def spec(leaf: jax.Array) -> P:
        return P(*[None] * (leaf.ndim - 1), axes if leaf.shape[-1] > 1 else None)

    def batch_first(leaf: jax.Array) -> jax.Array:  # so that one spec suits every result
        return jnp.moveaxis(jnp.broadcast_to(leaf, (*leaf.shape[:-1], share)), -1, 0)

    specs = (jax.tree.map(lambda _: P(), shared), jax.tree.map(spec, plans))
    result = _shard_map(
        lambda *own: jax.tree.map(batch_first, kernel(*own)), axes, specs, (shared, plans)
    )
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), result)


def _as_if_unvarying(kernel: Kernel, *arguments: Any) -> Any:
    """Hide from the checks of a user's `shard_map` that arguments differ between devices.

    Otherwise each loop would have to cast its first state. A kernel has no collective over those
    axes, so what it computes on a device does not depend on the types.
    """
    if not (axes := frozenset().union(*map(_varying, jax.tree.leaves(arguments)))):
        return kernel(*arguments)

    def hide(leaf: Any) -> Any:
        # The transpose of this cast adds up the devices' gradients in an input that they share.
        leaf = lax.pcast(leaf, tuple(axes - _varying(leaf)), to="varying")
        return _retype.bind(leaf, axes=frozenset())

    return jax.tree.map(partial(_retype.bind, axes=axes), kernel(*jax.tree.map(hide, arguments)))


def _mesh_of(arguments: Any) -> AbstractMesh:
    if not (mesh := jax.sharding.get_abstract_mesh()).empty:
        return mesh
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    return next((own for own in meshes if not own.empty), mesh)


def _shard_map(kernel: Kernel, axes: Axes, specs: Any, arguments: tuple[Any, ...]) -> Any:
    if axes[0] in jax.sharding.get_abstract_mesh().explicit_axes:
        arguments = jax.reshard(arguments, specs)  # as a start may not be sharded like its plans
    return jax.shard_map(
        lambda *own: kernel(*_with_new_empties(own)),
        in_specs=specs,
        out_specs=P(axes),
        axis_names=set(axes),
        check_vma=False,
    )(*arguments)


def _with_new_empties(arguments: Any) -> Any:
    """The compiler of JAX 0.11 crashes on an empty array that a `shard_map` takes and uses."""
    return jax.tree.map(lambda leaf: leaf if leaf.size else jnp.zeros_like(leaf), arguments)


def _batch_axes(leaves: list[Any], at: int) -> tuple[Axes, int]:
    """The mesh's axes over which to split axis `at` of some arrays, and each device's share."""
    if (mesh := jax.sharding.get_abstract_mesh()).empty or not leaves:
        return (), 0
    size = leaves[0].shape[at]
    for leaf in leaves:
        if stated := jax.typeof(leaf).sharding.spec[at]:
            named = (stated,) if isinstance(stated, str) else stated
            return named, size // prod(mesh.shape[axis] for axis in named)
    # Types do not say which automatic axes hold the batch, so it takes all that divide it.
    axes: Axes = ()
    for axis in mesh.auto_axes:
        if mesh.shape[axis] > 1 and size % mesh.shape[axis] == 0:
            axes, size = (*axes, axis), size // mesh.shape[axis]
    return axes, size


def _varying(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


# The identity, with a result that varies over `axes`. Unlike `pcast` it transposes to no sum.
_retype = Primitive("jaxsig_retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(lambda x, axes: x.update(manual_axis_type=ManualAxisType(varying=axes)))
mlir.register_lowering(_retype, lambda _, x, axes: [x])
ad.deflinear2(_retype, lambda ct, x, axes: [_retype.bind(ct, axes=x.aval.manual_axis_type.varying)])
batching.defvectorized(_retype)
