"""Compiles kernels outside the user's `jit`, and runs a batch through them in chunks."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from threadpoolctl import ThreadpoolController

from jaxsig._assignment.solvers.batching import CPU_WIDTH, Batched, batch_size
from jaxsig._assignment.solvers.devices import (
    default_memory,
    local_devices,
    runs_on_cpu,
    usable_cores,
)
from jaxsig._assignment.solvers.kernels import bounded_jit
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._assignment.solvers.supply import Supply
from jaxsig._assignment.solvers.traces import traced_once

T = TypeVar("T")

_NEVER = float("inf")
_deadline: ContextVar[float] = ContextVar("deadline", default=_NEVER)
_is_brief: ContextVar[bool] = ContextVar("is_brief", default=False)

Positions = Int[np.ndarray, " plans"]  # positions in a batch

# Each width has kernels of its own, so there are few.
_CPU_WIDTHS = (1, 8, CPU_WIDTH)
_ACCELERATOR_WIDTHS = (1, 64, 256, 1024, 2048, 4096, 8192, 16384)
_CHEAP_WIDTHS = (16, 256)
_WARP = 32  # lanes that a GPU moves together
_FEW_LOADINGS = 2**17  # origins times arcs
_WAVES_HELD = 32  # between two gatherings of results


class OutOfTimeError(Exception):
    """Ends a search from wherever it is, so that no method has to watch the clock."""


@contextmanager
def compiling_until(deadline: float) -> Iterator[None]:
    """Stop waiting for the compiler at a deadline, which is on `time.perf_counter`."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def unoptimised_if_small(graph: Graph, *, is_brief: bool) -> Iterator[None]:
    """Leave a small network's kernels unoptimised, if the work calls each only a few times.

    They then compile in a third of the time, and run some four times as long.
    """
    is_small = graph.loading_entries <= _FEW_LOADINGS
    token = _is_brief.set(is_brief and is_small and runs_on_cpu())
    try:
        yield
    finally:
        _is_brief.reset(token)


def is_brief() -> bool:
    """Whether compiling takes longer than the work, by `unoptimised_if_small`."""
    return _is_brief.get()


def compiled(
    kernel: Callable[..., Any],
    *,
    quickly: bool = False,
    once: bool = False,
    is_long: bool = False,
    **jit: Any,
) -> Any:
    """`bounded_jit` for the top level.

    Args:
        quickly: For a kernel that is brief or mostly library calls.
        once: For a brief one that is seldom called again, and so does not repay optimising.
        is_long: For one that repays optimising even within `unoptimised_if_small`.
    """

    def version(*, quickly: bool, once: bool) -> Any:
        # XLA's own threads lose time on operations this small; the cores take a chunk each instead.
        options: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
        # JAX 0.11.2 met an illegal address on an H100 while it tuned a fusion for Chicago-Sketch.
        if jax.__version_info__ < (0, 13):
            options["xla_gpu_experimental_enable_fusion_autotuner"] = False
        if once:
            options["xla_backend_optimization_level"] = 0
        if (quickly or once) and jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False  # the old ones compile in half the time
        return bounded_jit(
            traced_once(kernel), first_call=_by_deadline, compiler_options=options, **jit
        )

    unoptimised = version(quickly=True, once=True)
    usual = unoptimised if once else version(quickly=quickly, once=False)

    @wraps(kernel)
    def call(*arguments: Any, **named: Any) -> Any:
        return (unoptimised if is_brief() and not is_long else usual)(*arguments, **named)

    return call


def meanwhile(work: Callable[[], T]) -> Future[T]:
    """Start work on a thread that can be abandoned, in this thread's settings."""
    thread = ThreadPoolExecutor(1, thread_name_prefix="jaxsig")
    work = with_settings(work, jax.config.jax_default_device)  # type: ignore[attr-defined]
    future = thread.submit(copy_context().run, work)
    thread.shutdown(wait=False)
    return future


def with_settings(work: Callable[..., T], device: Any) -> Callable[..., T]:
    """`work` in this thread's precision and on a device. JAX keeps such settings per thread."""
    is_x64 = jax.config.read("jax_enable_x64")

    def run(*arguments: Any) -> T:
        with jax.default_device(device), jax.enable_x64(is_x64):
            return work(*arguments)

    return run


def _by_deadline(work: Callable[[], T]) -> T:
    """Compiling cannot be interrupted, so it is left to a thread that can be abandoned."""
    if _deadline.get() == _NEVER:
        return work()
    future = meanwhile(work)
    if not wait([future], max(_deadline.get() - time.perf_counter(), 0)).done:
        raise OutOfTimeError
    return future.result()


@dataclass(frozen=True)
class Chunks:
    """How to divide one batch: a chunk's width, and a device for each chunk that runs at once."""

    width: int
    devices: tuple[Any, ...]
    deadline: float = _NEVER  # on `time.perf_counter`; solvers leave later plans unconverged
    keeps_results: bool = False  # whether `run` leaves them on the first device

    @property
    def has_time(self) -> bool:
        return time.perf_counter() < self.deadline

    @property
    def wave(self) -> int:
        """How many plans are being solved at once."""
        return self.width * len(self.devices)

    def elementwise(self) -> "Chunks":
        """Chunks for a cheap kernel. A CPU has one width for all small batches, to compile once."""
        if not runs_on_cpu():
            return self
        return Chunks(_CHEAP_WIDTHS[self.width == CPU_WIDTH], self.devices[:1])

    def within_worker(self, position: int) -> "Chunks":
        """Chunks for work that `each` has given to one worker, and that must stay on it."""
        return Chunks(1, (self.devices[position % len(self.devices)],), self.deadline)

    def map(self, work: Callable[[Positions], T], plans: Positions) -> list[T]:
        """Call `work` on each chunk of the plans. The last chunk may be short."""
        starts = range(0, len(plans), self.width)
        return self.each(work, [plans[at : at + self.width] for at in starts])

    def each(self, work: Callable[[Any], T], chunks: Sequence[Any]) -> list[T]:
        """Call `work` on each item, side by side. It must not itself wait for the workers."""
        workers = [with_settings(work, device) for device in self.devices]
        if len(chunks) == 1 or len(workers) == 1:  # in the same settings, or it compiles again
            return [workers[0](chunk) for chunk in chunks]
        threads, context = _threads(len(workers), os.getpid()), copy_context()

        def run(position: int) -> T:
            return context.copy().run(workers[position % len(workers)], chunks[position])

        return list(threads.map(run, range(len(chunks))))

    def take(self, batch: T, plans: Positions) -> T:
        """These plans of a pytree, repeated to fill a chunk."""
        return take(batch, np.resize(plans, self.width))

    def run(self, kernel: Callable[..., T], *batch: Batched) -> T:
        """Apply a compiled function to a whole batch, and gather its results."""
        size = batch_size(batch)
        if self.keeps_results:
            parts = self.map(lambda plans: kernel(*self.take(batch, plans)), np.arange(size))
            parts = parts if len(self.devices) == 1 else jax.device_put(parts, self.devices[0])
            return _joined_on_device(parts, size)

        def work(plans: Positions) -> Any:
            return fetch(kernel(*self.take(batch, plans)), len(plans))

        if size == 1:  # as at each step of a descent, where gathering would cost as much as work
            return jax.tree.map(np.array, *self.map(work, np.arange(1)))
        whole: list[Any] = []
        for at in range(0, size, _WAVES_HELD * self.wave):
            plans = np.arange(at, min(size, at + _WAVES_HELD * self.wave))
            for first, chunk in zip(plans[:: self.width], self.map(work, plans), strict=True):
                leaves, shape = jax.tree.flatten(chunk)
                # Each plan is contiguous, as the user will want it.
                whole = whole or [np.empty((size, *x.shape[:-1]), x.dtype) for x in leaves]
                for gathered, leaf in zip(whole, leaves, strict=True):
                    gathered[first : first + self.width] = leaf.transpose(-1, *range(leaf.ndim - 1))
        return jax.tree.unflatten(shape, [np.moveaxis(gathered, 0, -1) for gathered in whole])


def chunks_for(
    supply: Supply, entries: int, memory: int | None = None, *, is_plan_by_plan: bool = False
) -> Chunks:
    """The widest chunks that keep every worker busy within a memory budget.

    Args:
        entries, is_plan_by_plan: As a `Solver` gives them.
        memory: In bytes; by default it suits the device.
    """
    devices, plans = local_devices(), batch_size(supply)
    plan_bytes = entries * jax.tree.leaves(supply)[0].dtype.itemsize
    affordable = max(1, (memory or default_memory()) // plan_bytes)
    if runs_on_cpu():
        workers = min(affordable, max(len(devices), usable_cores()))
        widest = 1 if is_plan_by_plan else max(1, min(affordable, 2 * plans) // workers)
        width = max(width for width in _CPU_WIDTHS if width <= widest)
    else:  # each device has a memory of its own, and hardly notices a few empty lanes
        workers = min(len(devices), plans)
        widest = affordable - affordable % _WARP or affordable
        width = min(_accelerator_width(-(-plans // workers)), widest)
    return Chunks(width, tuple(devices[worker % len(devices)] for worker in range(workers)))


def one_thread_each() -> AbstractContextManager[Any]:
    """Limit LAPACK to one thread, as its others would spin on the cores that other plans need."""
    return _libraries().limit(limits=1, user_api="blas")


def take(batch: T, plans: Positions) -> T:
    """Some plans of a pytree. Leaves that all plans share stay as they are."""

    def of_leaf(leaf: Any) -> Any:
        if leaf.shape[-1] == 1:
            return leaf
        if isinstance(leaf, np.ndarray):
            return leaf[..., plans]
        return _take_on_device(leaf, plans, -1)

    return jax.tree.map(of_leaf, batch)


def put(values: Any, plans: Positions, new: np.ndarray) -> Any:
    """Replace some plans of an array: in place on the host, or in a copy on a device."""
    if isinstance(values, np.ndarray):
        values[..., plans] = new
        return values
    padded = np.resize(np.arange(len(plans)), max(len(plans), _accelerator_width(len(plans))))
    return _put_on_device(values, plans[padded], new[..., padded])


def fetch(chunk: T, plans: int) -> T:
    """A chunk's results on the host, without the padding."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., :plans], chunk)


def fetch_some(values: Any, plans: Positions, axis: int = -1) -> np.ndarray:
    """Some plans of a chunk's array on the host. Little else is copied from an accelerator."""
    width = _accelerator_width(len(plans))
    if runs_on_cpu() or width >= values.shape[axis]:
        return np.asarray(values).take(plans, axis)
    chosen = _take_on_device(values, np.resize(plans, width), axis)
    return np.asarray(chosen).take(range(len(plans)), axis)


def concatenate(parts: list[T]) -> T:
    """Join pytrees along the batch axis."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)


@partial(bounded_jit, static_argnums=2)
def _take_on_device(values: jax.Array, plans: jax.Array, axis: int) -> jax.Array:
    return jnp.take(values, plans, axis, mode="clip")


@bounded_jit
def _put_on_device(values: jax.Array, plans: jax.Array, new: jax.Array) -> jax.Array:
    return values.at[..., plans].set(new)


@partial(bounded_jit, static_argnums=1)
def _joined_on_device(parts: list[T], size: int) -> T:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1)[..., :size], *parts)


def _accelerator_width(plans: int) -> int:
    """The narrowest that holds these plans, or else the widest."""
    return next((x for x in _ACCELERATOR_WIDTHS if x >= plans), _ACCELERATOR_WIDTHS[-1])


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _threads(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="jaxsig")
