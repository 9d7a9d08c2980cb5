"""Who solves a row. A side holds its own processes, so it can warm up now and be timed later."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsig
from experiments.benchmark import reference, workloads
from experiments.benchmark.gpu.works import GAPS, Work, loaded
from experiments.benchmark.measuring import Measurement, cores, new_processes, repeat_on_prefix
from experiments.benchmark.peers import Pytraf, Team

PLANS_PER_CORE = 4  # at least, however slow a side is

_COMPILING_SHARE = 0.02  # of a run, beyond which it is run again


class Answer(NamedTuple):
    """The timing of some first plans, and their flows."""

    timing: Measurement
    flows: np.ndarray
    is_finite: bool = True  # with the gradients, which no gap would show


class JaxsigSide:
    """jaxsig on JAX's default device, or on all cores."""

    def __init__(
        self, work: Work, dtype: str, start: Future | None, *, on_cpu: bool, quick: bool
    ) -> None:
        self.name = "CPU" if on_cpu else f"device in {dtype}"
        self.work, self.dtype, self.plans = work, dtype, work.plans(dtype)
        self._start, self._on_cpu = start, on_cpu
        # `assign` finds the cores by itself, but `jit` needs a device for each.
        devices = cores() if on_cpu and work.kind == "gradient" else 1
        self.pool = new_processes(1, start_process, quick, on_cpu, devices)
        self.pool.submit(workloads.devices)  # so that JAX loads while the start is being solved

    def warm_up(self, enough: float) -> None:
        job = self.work, self.plans, self._start and self._start.result(), self._on_cpu
        self.pool.submit(_warm_up, enough, *job).result()

    def time(self, enough: float) -> Answer:
        return self.pool.submit(_time, self.name, enough).result()


class PytrafSide:
    """A process on each core, which for a batch is faster than pytraf's threads."""

    name, dtype = Pytraf.package, "float64"

    def __init__(self, work: Work) -> None:
        problem = loaded(work.case)
        self.work, self.plans = work, work.plans(self.dtype)
        self._capacities = reference.Capacities(problem)(self.plans)
        self._team = Team(Pytraf, reference.roads(problem), cores(), 1)
        self.pool = self._team.pool

    def warm_up(self, enough: float) -> None:
        self._team.warm_up(self._capacities[: _fewest(self.plans)])

    def time(self, enough: float) -> Answer:
        flows = np.empty(0)

        def run(count: int) -> float:
            nonlocal flows
            flows, seconds = self._team.solve(self._capacities[:count], GAPS[self.dtype])
            return seconds

        _, *times = repeat_on_prefix(run, _fewest(self.plans), len(self.plans), enough)
        return Answer(Measurement(self.name, *times, self._team.peak_bytes), flows)


Side = JaxsigSide | PytrafSide


def start_process(quick: bool, on_cpu: bool, cpu_devices: int = 1) -> None:
    workloads.start_process(quick)
    jax.config.update("jax_num_cpu_devices", cpu_devices)
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")


def _fewest(plans: np.ndarray) -> int:
    return min(len(plans), PLANS_PER_CORE * cores())


class _Job:
    """What a process of jaxsig keeps from its warm-up until it is timed."""

    def __init__(
        self, work: Work, plans: np.ndarray, start: jaxsig.Equilibrium | None, on_cpu: bool
    ) -> None:
        problem, gap = work.case_in(plans.dtype.name).load(), GAPS[plans.dtype.name]
        self._solve: Callable[[int], tuple[jax.Array, ...]]
        if work.kind == "gradient":  # each size would be compiled anew, so there is no prefix
            self.count = self.most = len(plans) - len(plans) % cores() * on_cpu
            gradients = _gradients(plans[: self.most], problem, start, is_sharded=on_cpu)
            self._solve = lambda _: gradients()
        else:
            self.count, self.most = _fewest(plans) if on_cpu else len(plans), len(plans)
            assign = partial(jaxsig.assign, problem, start=start, gap=gap, strict=False)
            self._solve = lambda count: (assign(plans[:count]).flow,)
        self._watch = workloads.Stopwatch()
        self._first = self._watch(partial(self._solve, self.count))

    def time(self, name: str, enough: float) -> Answer:
        self.count, *times = repeat_on_prefix(self._run, self.count, self.most, enough)
        flows, *others = jax.device_get(self._watch.answer)
        timing = workloads.measurement(name, *times, self._first)
        return Answer(timing, flows, all(np.isfinite(other).all() for other in others))

    def _run(self, count: int) -> float:
        run = partial(self._watch, partial(self._solve, count))
        workloads.compile_seconds()
        seconds = run()
        return run() if workloads.compile_seconds() > _COMPILING_SHARE * seconds else seconds


def _gradients(
    plans: np.ndarray, *shared: Any, is_sharded: bool
) -> Callable[[], tuple[jax.Array, ...]]:
    """A call for the flows, values and gradients of the plans, whose inputs are on the devices."""

    def of_one(*inputs: Any) -> tuple[jax.Array, ...]:
        (total, flow), slopes = jax.value_and_grad(workloads.time_and_flow, has_aux=True)(*inputs)
        return flow, total, slopes

    of_all, places = jax.vmap(of_one, (0, None, None)), None
    if is_sharded:
        mesh = jax.make_mesh((jax.device_count(),), ("plans",))
        specs = jax.P("plans"), jax.P(), jax.P()
        of_all = jax.shard_map(of_all, mesh=mesh, in_specs=specs, out_specs=jax.P("plans"))
        places = tuple(jax.NamedSharding(mesh, spec) for spec in specs)
    return partial(jax.jit(of_all), *jax.device_put((plans, *shared), places))


_job: _Job


def _warm_up(enough: float, *job: Any) -> None:
    global _job
    _job = _Job(*job)
    if _job.count < _job.most:  # a longer prefix may need compiling too
        _job.time("", enough)


def _time(name: str, enough: float) -> Answer:
    return _job.time(name, enough)
