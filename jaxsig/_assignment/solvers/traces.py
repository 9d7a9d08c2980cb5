"""Keeps traced kernels on disk, as tracing takes most of a short run whose code is cached.

JAX finds compiled code by the traced program, so it traces again in every process. Here a program
is found by all that it depends on: the source of jaxsig, the version and settings of JAX, and the
arguments' shapes and static parts. A kernel that takes a user's function is traced as usual.

XLA may round the last digit of a kept program differently. A search would then take another course
from the same seed, so searches keep none.
"""

import dataclasses
import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax import Array

Program = tuple[jax.export.Exported, Any]  # and the structure of its results

_folder: ContextVar[Path | None] = ContextVar("folder", default=None)


class _UnknownError(Exception):
    """A static argument has no description that is sure to change whenever its behaviour does."""


@contextmanager
def keeping_traces() -> Iterator[None]:
    """Keep them within JAX's compilation cache, if that is on and is a local folder, on a CPU."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_on = jax.config.values["jax_enable_compilation_cache"] and jax.default_backend() == "cpu"
    token = _folder.set(
        Path(folder, "traces") if is_on and folder and "://" not in folder else None
    )
    try:
        yield
    finally:
        _folder.reset(token)


def traced_once(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel for the top level of `jit`, whose program `keeping_traces` can keep."""

    @wraps(kernel)
    def call(*arguments: Any, **named: Any) -> Any:
        if (folder := _folder.get()) is None:
            return kernel(*arguments, **named)
        leaves, tree = jax.tree.flatten((arguments, named))
        arrays = [leaf for leaf in leaves if isinstance(leaf, Array)]

        def of_arrays(*arrays: Array) -> Any:
            new = iter(arrays)
            own = jax.tree.unflatten(
                tree, [next(new) if isinstance(x, Array) else x for x in leaves]
            )
            return kernel(*own[0], **own[1])

        try:
            file = folder / _name((kernel, tree, leaves))
        except _UnknownError:
            return kernel(*arguments, **named)
        exported, results = _read(file) or _written(file, of_arrays, arrays)
        return results.unflatten(exported.call(*arrays))

    return call


def _name(call: Any) -> str:
    versions = jax.__version__, np.__version__, _source()
    text = repr((_described(call), versions, sorted(jax.config.values.items())))
    return hashlib.sha256(text.encode()).hexdigest()


def _described(value: Any) -> Any:
    """As plain values, which are equal in two processes only if they give the same trace."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, Array):
        return repr(jax.typeof(value))
    if type(value) in (tuple, list):
        return [_described(part) for part in value]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, type | FunctionType):
        # A function made within another, such as a lambda, may hold values that do not show.
        is_ours = value.__module__.split(".")[0] in ("jaxsig", "builtins")
        if is_ours and "<" not in value.__qualname__:
            return value.__module__, value.__qualname__
    elif hasattr(value, "_digest"):  # by which it compares
        return _described((type(value), value._digest))
    elif dataclasses.is_dataclass(value):
        compared = (field.name for field in dataclasses.fields(value) if field.compare)
        return _described((type(value), [getattr(value, name) for name in compared]))
    raise _UnknownError


@cache
def _source() -> str:
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _read(file: Path) -> Program | None:
    """None if the entry is missing or damaged."""
    with suppress(OSError):
        content = file.read_bytes()
        if _sealed(content[32:]) == content:
            serialised, results = pickle.loads(content[32:])
            return jax.export.deserialize(serialised), results
    return None


def _written(file: Path, kernel: Callable[..., Any], arrays: list[Array]) -> Program:
    structures = []

    def flat(*arrays: Array) -> list[Array]:
        results, structure = jax.tree.flatten(kernel(*arrays))
        structures.append(structure)
        return results

    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in arrays)
    exported = jax.export.export(jax.jit(flat))(*shapes)
    with suppress(OSError):  # an unwritable cache costs only time
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(_sealed(pickle.dumps((exported.serialize(), structures[0]))))
    return exported, structures[0]


def _sealed(content: bytes) -> bytes:
    """After its 32 bytes of hash."""
    return hashlib.sha256(content).digest() + content
