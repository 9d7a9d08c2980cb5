"""Runs a batch of any size as chunks of a few fixed widths, on every core and device."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int

T = TypeVar("T")
Plans = Int[np.ndarray, " plans"]  # positions in a batch

MEMORY_BUDGET = 2**30  # bytes of working memory, by default

_CPU_WIDTHS = (1, 8, 32)  # wider chunks gain nothing, and wait for their slowest plan
_ACCELERATOR_WIDTHS = (1, 16, 128, 1024)

# XLA's own threads lose time on operations this small; the cores take a chunk each instead.
compiled: Any = partial(
    jax.jit, compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
)


@dataclass(frozen=True)
class Chunks:
    """How to divide one batch: a chunk's width, and a device for each chunk in flight."""

    width: int
    devices: tuple[Any, ...]

    @classmethod
    def of(cls, batch: int, bytes_per_plan: int, memory: int) -> "Chunks":
        """The widest chunks that keep every worker busy within the memory budget."""
        devices = _devices()
        is_cpu = runs_on_cpu()
        affordable = max(1, memory // bytes_per_plan)
        workers = min(affordable, max(len(devices), _cores() if is_cpu else 1))
        widths = _CPU_WIDTHS if is_cpu else _ACCELERATOR_WIDTHS
        padding = 2 if is_cpu else 8  # an accelerator hardly notices empty lanes
        widest = max(1, min(affordable, padding * batch) // workers)
        width = max(width for width in widths if width <= widest)
        return cls(width, tuple(devices[worker % len(devices)] for worker in range(workers)))

    @property
    def wave(self) -> int:
        """How many plans are in flight at once."""
        return self.width * len(self.devices)

    def map(self, work: Callable[[Plans], T], plans: Plans) -> list[T]:
        """Call `work` on each chunk of the plans. The last chunk may be short."""
        starts = range(0, len(plans), self.width)
        return self.each(work, [plans[at : at + self.width] for at in starts])

    def each(self, work: Callable[[Any], T], chunks: Sequence[Any]) -> list[T]:
        """Call `work` on each item, side by side. It must not itself wait for the workers."""
        is_x64 = jax.config.read("jax_enable_x64")

        def run(position: int) -> T:
            # JAX's settings are per thread, where a context manager made them.
            device = self.devices[position % len(self.devices)]
            with jax.default_device(device), jax.enable_x64(is_x64):
                return work(chunks[position])

        if len(chunks) == 1:  # in the same settings, or its kernels would be compiled again
            return [run(0)]
        return list(_threads(len(self.devices), os.getpid()).map(run, range(len(chunks))))

    def take(self, batch: T, plans: Plans) -> T:
        """These plans of a pytree of NumPy arrays, repeated to fill a chunk."""
        return take(batch, np.resize(plans, self.width))

    def run(self, kernel: Callable[[Any], T], batch: Any) -> T:
        """Apply a compiled function to a whole batch, and gather its results on the host."""
        size = batch_size(batch)
        whole: list[Any] = []

        def work(plans: Plans) -> Any:
            return fetch(kernel(self.take(batch, plans)), len(plans))

        for at in range(0, size, 8 * self.wave):
            plans = np.arange(at, min(size, at + 8 * self.wave))
            leaves, shape = jax.tree.flatten(concatenate(self.map(work, plans)))
            # In Fortran order each plan is contiguous, as the user will want it.
            whole = whole or [np.empty((*x.shape[:-1], size), x.dtype, "F") for x in leaves]
            for gathered, leaf in zip(whole, leaves, strict=True):
                gathered[..., at : at + len(plans)] = leaf
        return jax.tree.unflatten(shape, whole)


def runs_on_cpu() -> bool:
    """Whether chunks go to a CPU, where every further plan of a batch takes its own time."""
    return _devices()[0].platform == "cpu"


def batch_size(batch: Any) -> int:
    """The length of a pytree's last axis."""
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(batch))


def take(batch: T, plans: Plans) -> T:
    """Some plans of a pytree. Leaves that all plans share stay as they are."""
    return jax.tree.map(lambda leaf: leaf if leaf.shape[-1] == 1 else leaf[..., plans], batch)


def fetch(chunk: T, plans: int) -> T:
    """A chunk's results on the host, without the padding."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., :plans], chunk)


def concatenate(parts: list[T]) -> T:
    """Join pytrees along the batch axis."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)


def _devices() -> list[Any]:
    """All local devices, unless the user has chosen one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _threads(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="jaxsig")
