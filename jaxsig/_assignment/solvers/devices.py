"""What the solvers need to know of the hardware: its kind, its memory and its cores."""

import os
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
from jax import lax

T = TypeVar("T")

CPU_MEMORY = 2**30  # bytes, for all the chunks in progress together

_CPU = "cpu"  # the one platform on which every further plan of a batch takes its own time
_ACCELERATOR_MEMORY = 2**33  # bytes, for one that is not at hand or does not say
_MOST_MEMORY = 2**34  # bytes, so that the flat indices of a chunk fit in 32 bits
_MEMORY_SHARE = 1 / 6  # which leaves room for the results, and for the user's own arrays

_copies: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


def local_devices() -> list[Any]:
    """All of them, unless the user has chosen one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def runs_on_cpu() -> bool:
    """Whether the work that jaxsig dispatches itself goes to a CPU."""
    return local_devices()[0].platform == _CPU


def by_platform(*arguments: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Call the function that suits the device for which the code is compiled."""
    if jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        # The device is known, as in every chunk outside `jit`, so the other need not be traced.
        return (cpu if runs_on_cpu() else accelerator)(*arguments)
    return lax.platform_dependent(*arguments, **{_CPU: cpu}, default=accelerator)


def accelerator_memory() -> int:
    """The bytes that one chunk of plans may work in on an accelerator."""
    limit = (local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return min(int(_MEMORY_SHARE * limit), _MOST_MEMORY) if limit else _ACCELERATOR_MEMORY


def default_memory() -> int:
    return CPU_MEMORY if runs_on_cpu() else accelerator_memory()


def resident(arrays: T) -> T:
    """A copy on the device in use, which is uploaded once and lives as long as the original."""
    if runs_on_cpu():  # which reads the host's arrays
        return arrays
    copies, device = _copies.setdefault(arrays, {}), local_devices()[0]
    if device not in copies:
        copies[device] = jax.device_put(arrays)
    return copies[device]
