"""The kinds of comparison. Each measures both sides on one case, and checks their answers."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from experiments.benchmark import peer_search, reference, workloads
from experiments.benchmark.cases import (
    Case,
    Generated,
    UnavailableError,
    UnderLogit,
    new_plans,
    shifted_plans,
)
from experiments.benchmark.measuring import ENOUGH_SECONDS, Measurement, new_processes
from experiments.benchmark.peers import Aequilibrae, Peer, Pytraf, time_peer
from experiments.benchmark.reference import checked, faults
from jaxsig._model.problem import cost_name
from tests import independent

_WARM_GAP = 1e-8
_TIGHT_GAP = 1e-10
_FRANK_WOLFE_GAP = 1e-4
_DIFFERENCE_STEP = 1e-4
_DIFFERENCE_GAP = 1e-12  # at 1e-10, the differences themselves are out by 1%
_GRADIENT_TOLERANCE = 1e-2  # leaves room for a kink within a step of the plan


@dataclass(frozen=True)
class Row:
    """A line of the table. Over 1, `ratio` is in jaxsig's favour."""

    work: str
    ours: Measurement
    other: Measurement | None = None
    ratio: float | None = None
    faults: tuple[str, ...] = ()  # wrong answers of jaxsig
    misses: tuple[str, ...] = ()  # limits on time or memory that jaxsig passed
    notes: tuple[str, ...] = ()


class Bench:
    """Runs jaxsig's workloads, each in a fresh process without the persistent cache.

    A quick bench shares one process and repeats nothing, so only its answers mean anything.
    """

    def __init__(self, *, quick: bool) -> None:
        self.enough = 0.0 if quick else ENOUGH_SECONDS
        self._shared = new_processes(1, workloads.start_process, True) if quick else None

    def run(self, workload: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        if self._shared:
            return self._shared.submit(workload, *arguments, **options).result()
        with new_processes(1, workloads.start_process, False) as process:
            return process.submit(workload, *arguments, **options).result()

    def time(self, workload: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        return self.run(workload, *arguments, enough=self.enough, **options)

    def close(self) -> None:
        if self._shared:
            self._shared.shutdown()


def warm_batch(bench: Bench, case: Case, *, plans: int) -> Iterator[Row]:
    """New plans, from the equilibrium of the current plan alone."""
    require(Pytraf.package)
    problem = case.load()
    start = bench.run(workloads.first_of, case, np.asarray(problem.splits)[None], _WARM_GAP)
    work = f"{plans} new plans, warm"
    yield _race(bench, case, work, new_plans(problem, plans), Pytraf, _WARM_GAP, start=start)


def unlike_batch(bench: Bench, case: Case, *, plans: int) -> Iterator[Row]:
    """Random plans from all over the feasible set, and no start."""
    require(Pytraf.package)
    batch = case.load().plans.sample(0, plans)
    yield _race(bench, case, f"{plans} unlike plans", batch, Pytraf, _WARM_GAP)


def batch_sizes(bench: Bench, case: Case, *, sizes: tuple[int, ...]) -> Iterator[Row]:
    for plans in sizes:
        yield from warm_batch(bench, case, plans=plans)
        yield from unlike_batch(bench, case, plans=plans)


def cold_solve(
    bench: Bench, case: Case, *, gap: float = _TIGHT_GAP, gigabytes: float = np.inf
) -> Iterator[Row]:
    """The current plan, from nothing."""
    require(Pytraf.package)
    row = _race(bench, case, "One cold solve", np.asarray(case.load().splits), Pytraf, gap)
    is_over = row.ours.peak_bytes > gigabytes * 1e9
    yield replace(row, misses=(f"jaxsig took over {gigabytes:g} GB",) if is_over else ())


def frank_wolfe(bench: Bench, case: Case, *, plans: int) -> Iterator[Row]:
    """The same algorithm on both sides, and both from nothing."""
    require(Aequilibrae.package)
    work, batch = f"{plans} plans, bi-conjugate Frank-Wolfe", new_plans(case.load(), plans)
    yield _race(bench, case, work, batch, Aequilibrae, _FRANK_WOLFE_GAP, solver="bfw")


def value_and_gradient(bench: Bench, case: Case) -> Iterator[Row]:
    """A new plan from the current plan's flows, with and without the gradient."""
    problem = case.load()
    plans = new_plans(problem, 1)
    start = bench.run(workloads.first_of, case, np.vstack([problem.splits, plans]), _WARM_GAP)
    both, (_, flow) = bench.time(workloads.gradient, case, plans[0], start)
    alone, (_, same_flow) = bench.time(workloads.value, case, plans[0], start)
    both = checked(problem, plans, both, flow[None])
    alone = checked(problem, plans, alone, same_flow[None])
    found = (*faults(both, _WARM_GAP), *faults(alone, _WARM_GAP))
    work = "Value and gradient, against the value"
    yield Row(work, both, alone, alone.seconds / both.seconds, found)


def central_differences(bench: Bench, case: Case) -> Iterator[Row]:
    """Both gradients from the plan's own equilibrium, with every route that they need at hand."""
    problem = case.load()
    plans = new_plans(problem, 1)
    shifted = shifted_plans(plans[0], _DIFFERENCE_STEP)
    start = bench.run(workloads.first_of, case, np.vstack([plans, shifted]), _DIFFERENCE_GAP)
    implicit, (exact, flow) = bench.time(workloads.gradient, case, plans[0], start)
    central, (totals, flows) = bench.time(workloads.value, case, shifted, start)
    implicit = checked(problem, plans, implicit, flow[None])
    central = checked(problem, shifted, central, flows)

    estimate = np.subtract(*np.split(totals, 2)) / (2 * _DIFFERENCE_STEP)
    error = np.linalg.norm(estimate - exact) / np.linalg.norm(estimate)
    agreement = f"the gradients differ by {error:.1e} of their norm"
    found = [*faults(implicit, _DIFFERENCE_GAP), *faults(central, _DIFFERENCE_GAP)]
    if not error <= _GRADIENT_TOLERANCE:
        found.append(agreement)
    work = f"Implicit gradient, against central differences in a batch of {len(shifted)}"
    ratio = central.seconds / implicit.seconds
    yield Row(work, implicit, central, ratio, tuple(found), notes=(agreement,))


def logit(bench: Bench, case: Any, *, gigabytes: float) -> Iterator[Row]:
    """The current plan from nothing, and then a new plan with its gradient, from those flows."""
    case = UnderLogit(case)
    problem = case.load()
    current, plan = np.asarray(problem.splits), new_plans(problem, 1)[0]

    def row(work: str, ours: Measurement, splits: np.ndarray, flow: np.ndarray) -> Row:
        ours = checked(problem, splits[None], ours, flow[None])
        misses = (f"jaxsig took over {gigabytes:g} GB",) * (ours.peak_bytes > gigabytes * 1e9)
        return Row(work, ours, faults=tuple(faults(ours, _WARM_GAP)), misses=misses)

    ours, cold = bench.time(workloads.assign, case, current, gap=_WARM_GAP)
    yield row(f"Logit: one cold solve, gap {_WARM_GAP:g}", ours, current, cold.flow)
    ours, (_, flow) = bench.time(workloads.gradient, case, plan, cold)
    yield row("Logit: value and gradient of a new plan, warm", ours, plan, flow)


def best_plan(bench: Bench, case: Case, *, seconds: float, peer_seconds: float) -> Iterator[Row]:
    """jaxsig's clock runs from the launch of its process. The ratio is of total times."""
    require(Pytraf.package, "cma")
    problem = case.load()

    def scored(search: Measurement, plan: np.ndarray, flow: np.ndarray) -> Measurement:
        search = checked(problem, plan[None], search, flow[None])
        return replace(search, total_time=independent.total_time(problem, plan, flow))

    search, plan, flow = bench.run(workloads.search, case, seconds, _TIGHT_GAP, time.time())
    ours = scored(search, plan, flow)
    theirs = scored(*peer_search.search(problem, peer_seconds, _TIGHT_GAP, bench.enough))
    found = faults(ours, _TIGHT_GAP)
    if not np.allclose(problem.plans.project(plan), plan, rtol=0, atol=1e-9):
        found.append("jaxsig's plan is not feasible")
    totals = f"{ours.total_time:,.1f} veh-h against {theirs.total_time:,.1f}"
    yield Row(
        f"Best plan in {seconds:g} s with compiling, against {peer_seconds:g} s",
        ours,
        theirs,
        theirs.total_time / ours.total_time,
        faults=tuple(found),
        misses=(f"jaxsig took over {seconds:g} s",) if ours.seconds > seconds else (),
        notes=(totals, *faults(theirs, _TIGHT_GAP)),
    )


def every_seed(bench: Bench, case: Case, *, seconds: float, seeds: int) -> Iterator[Row]:
    """How far the default search's result depends on luck."""
    problem = case.load()
    for seed in range(1, seeds + 1):
        ours, solved = bench.run(workloads.timed_search, case, seconds, seed)
        gap = independent.relative_gap(problem, solved.splits, solved.flow)
        total = independent.total_time(problem, solved.splits, solved.flow)
        ours = replace(ours, gap=gap, total_time=total)
        work = f"Best plan in {seconds:g} s under {cost_name(problem.cost)}, seed {seed}"
        yield Row(work, ours, faults=tuple(faults(ours, _WARM_GAP)), notes=(f"{total:.7g} veh-h",))


def growth(bench: Bench, case: Case) -> Iterator[Row]:
    """Each stage of a job by itself, to be compared across sizes."""
    problem = case.load()
    current, plan = np.asarray(problem.splits), new_plans(problem, 1)[0]

    def row(work: str, ours: Measurement, splits: np.ndarray, flow: np.ndarray) -> Row:
        ours = checked(problem, splits[None], ours, flow[None])
        return Row(work, ours, faults=tuple(faults(ours, _WARM_GAP)))

    yield Row("Building", bench.time(workloads.build, case)[0], notes=(repr(problem),))
    ours, cold = bench.time(workloads.assign, case, current, gap=_WARM_GAP)
    yield row(f"One cold solve, gap {_WARM_GAP:g}", ours, current, cold.flow)
    ours, warm = bench.time(workloads.assign, case, plan, gap=_WARM_GAP, start=cold)
    yield row("One new plan, warm", ours, plan, warm.flow)
    ours, (_, flow) = bench.time(workloads.gradient, case, plan, warm)
    yield row("Gradient at its equilibrium", ours, plan, flow)


def progression(bench: Bench, case: Generated, *, gap: float) -> Iterator[Row]:
    """Random offsets under the HCM cost, beside the same solve without platoons."""
    case = replace(case, cost="hcm")
    problem = case.load()
    offsets = np.random.default_rng(0).random(case.signals) * problem.cycle[0]

    def checked_by_times(ours: Measurement, solved: Any) -> Measurement:
        shortest = independent.shortest_times(problem, solved.time)
        excess = 1 - np.asarray(problem.demand) @ shortest / (solved.flow @ solved.time)
        lost = independent.imbalance(problem, solved.flow) / np.sum(problem.demand)
        return replace(ours, gap=float(abs(excess)), imbalance=float(lost))

    isolated = checked_by_times(*bench.time(workloads.assign, case, None, gap=gap))
    ours, solved = bench.time(workloads.assign, case, None, offsets=offsets, gap=gap)
    yield Row("Platoons and their gradient", bench.time(workloads.platoons, case, solved)[0])
    ours, isolated = checked_by_times(ours, solved), replace(isolated, solver="jaxsig, isolated")
    work = f"One cold solve with progression, gap {gap:g}"
    yield Row(work, ours, isolated, isolated.seconds / ours.seconds, tuple(faults(ours, gap)))


def _race(
    bench: Bench, case: Case, work: str, splits: np.ndarray, peer: Peer, gap: float, **options: Any
) -> Row:
    """Both sides solve the same plans. A peer that stops short of the gap keeps its time."""
    problem, plans = case.load(), np.atleast_2d(splits)
    ours, solved = bench.time(workloads.assign, case, splits, gap=gap, **options)
    ours = checked(problem, plans, ours, np.atleast_2d(solved.flow))
    roads, capacities = reference.roads(problem), reference.Capacities(problem)(plans)
    theirs = checked(problem, plans, *time_peer(peer, roads, capacities, gap, bench.enough))
    return Row(
        f"{work}, gap {gap:g}",
        ours,
        theirs,
        theirs.seconds / ours.seconds,
        faults=tuple(faults(ours, gap)),
        notes=tuple(faults(theirs, gap)),
    )


def require(*packages: str) -> None:
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise UnavailableError(f'{package} is not installed: pip install ".[bench]"')
