"""What jaxsig is timed on. Each call gets a process of its own."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxsig
from experiments.benchmark.cases import Case
from experiments.benchmark.measuring import Measurement, peak_bytes, repeat
from jaxsig._model.progression import with_progression
from jaxsig._model.supply import ArcSupply

_WIND_DOWN = 0.1  # of a search's budget, kept for its last step and its final equilibrium
_compiling: list[tuple[float, float]] = []


def start_process(quick: bool, cached: bool = False) -> None:
    """Work in float64, and note when JAX traces, lowers or compiles."""

    def note(event: str, began: float, ended: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            _compiling.append((began, ended))

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", quick or cached)
    jax.config.update("jax_disable_most_optimizations", quick)
    jax.monitoring.register_event_time_span_listener(note)


def devices() -> list[str]:
    """What jaxsig runs on."""
    return [device.device_kind for device in jax.devices()]


def build(case: Case, *, enough: float) -> tuple[Measurement, None]:
    """Make the problem."""
    return _timed("jaxsig", case.load, enough)[0], None


def assign(
    case: Case, plans: np.ndarray | None, *, enough: float, **options: Any
) -> tuple[Measurement, jaxsig.Equilibrium]:
    """Solve the plans. Every repeat begins from the same `start`, so no route is carried over."""
    problem = case.load()
    solve = partial(jaxsig.assign, problem, plans, strict=False, **options)
    timing, solved = _timed("jaxsig", solve, enough)
    return timing, jax.device_get(solved)


def first_of(case: Case, plans: np.ndarray, gap: float) -> jaxsig.Equilibrium:
    """The equilibrium of the first plan, holding the routes that all the plans need. Untimed."""
    return jax.device_get(jaxsig.assign(case.load(), plans, gap=gap)[0])


def value(
    case: Case, plans: np.ndarray, start: jaxsig.Equilibrium, *, enough: float
) -> tuple[Measurement, tuple[np.ndarray, np.ndarray]]:
    """The total time and flows of a plan or a batch, under jit."""
    call = partial(jax.jit(time_and_flow), *jax.device_put((plans, case.load(), start)))
    timing, answer = _timed("jaxsig, values", call, enough)
    return timing, jax.device_get(answer)


def gradient(
    case: Case, plan: np.ndarray, start: jaxsig.Equilibrium, *, enough: float
) -> tuple[Measurement, tuple[np.ndarray, np.ndarray]]:
    """The gradient of total time and the flows of a plan, from `value_and_grad` under jit."""
    both = jax.jit(jax.value_and_grad(time_and_flow, has_aux=True))
    call = partial(both, *jax.device_put((plan, case.load(), start)))
    timing, ((_, flow), slopes) = _timed("jaxsig", call, enough)
    return timing, jax.device_get((slopes, flow))


def platoons(case: Case, start: jaxsig.Equilibrium, *, enough: float) -> tuple[Measurement, None]:
    """Total time and its gradient in the whole timing, at fixed flows."""
    problem = case.load()

    def total_time(plan: jaxsig.Plan, supply: ArcSupply, demand: Any, flow: Any) -> jax.Array:
        supply = with_progression(supply.under(plan), demand, flow)
        return (flow[: supply.groups] * supply.lanes().time(flow[: supply.groups])).sum()

    supply = start._supply(problem)
    inputs = supply.plan, supply, problem.demand[:, None], start._arc_flow[:, None]
    call = partial(jax.jit(jax.value_and_grad(total_time)), *jax.device_put(inputs))
    return _timed("jaxsig", call, enough)[0], None


def search(
    case: Case, budget: float, gap: float, launched: float
) -> tuple[Measurement, np.ndarray, np.ndarray]:
    """The default search's plan and flows, `budget` seconds after this process was `launched`."""
    problem = case.load()
    left = budget * (1 - _WIND_DOWN) - (time.time() - launched)
    result = jaxsig.optimize(problem, time_limit=max(left, 1e-3), gap=gap, strict=False)
    plan, flow = jax.device_get((result.splits, result.equilibrium.flow))
    seconds = time.time() - launched
    return measurement(f"jaxsig, {result.method}", seconds, (seconds,), seconds), plan, flow


def timed_search(case: Case, seconds: float, seed: int) -> tuple[Measurement, jaxsig.Equilibrium]:
    """The default search under a time limit, which includes its compiling."""
    result = jaxsig.optimize(case.load(), time_limit=seconds, seed=seed)
    timing = measurement("jaxsig", result.seconds, (result.seconds,), result.seconds)
    return timing, jax.device_get(result.equilibrium)


def time_and_flow(
    splits: jax.Array, problem: jaxsig.Problem, start: jaxsig.Equilibrium
) -> tuple[jax.Array, jax.Array]:
    """The total time, and the flows to check it by: of lane groups, where signals serve turns."""
    solved = jaxsig.equilibrium(problem, splits, start=start)
    if any(problem.signals.next_node):
        return solved.total_time, solved._arc_flow[..., : len(problem._layout.groups)]
    return solved.total_time, solved.flow


class Stopwatch:
    """Times a call until its answer is ready, and keeps the last answer."""

    answer: Any = None

    def __call__(self, call: Callable[[], Any]) -> float:
        self.answer = None  # or two answers would count towards the peak
        began = time.perf_counter()
        self.answer = jax.block_until_ready(call())
        return time.perf_counter() - began


def _timed(solver: str, call: Callable[[], Any], enough: float) -> tuple[Measurement, Any]:
    watch = Stopwatch()
    first = watch(call)
    return measurement(solver, *repeat(partial(watch, call), enough), first), watch.answer


def compile_seconds() -> float:
    """Since the last call."""
    seconds, reached = 0.0, 0.0
    for began, ended in sorted(_compiling):  # traces nest, so take the union
        seconds += max(0.0, ended - max(began, reached))
        reached = max(reached, ended)
    _compiling.clear()
    return seconds


def measurement(
    solver: str, seconds: float, runs: tuple[float, ...], first: float | None = None
) -> Measurement:
    """These times, with this process's compiling and peak memory."""
    on_devices = sum((d.memory_stats() or {}).get("peak_bytes_in_use", 0) for d in jax.devices())
    return Measurement(
        solver, seconds, runs, peak_bytes(), compile_seconds(), first, on_devices or None
    )
