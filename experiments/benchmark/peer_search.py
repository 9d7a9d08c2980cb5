"""CMA-ES around pytraf: what a researcher would script without jaxsig."""

import time

import numpy as np

import jaxsig
from experiments.benchmark import reference
from experiments.benchmark.measuring import Measurement, cores
from experiments.benchmark.peers import Pytraf, fastest_team

_SEARCH_GAP = 1e-6  # pytraf's default
_FIRST_STEP = 0.1  # in splits
_PENALTY = 1e-2  # of the total time, per squared split beyond a bound


def search(
    problem: jaxsig.Problem, budget: float, gap: float, enough: float
) -> tuple[Measurement, np.ndarray, np.ndarray]:
    """The best plan after `budget` seconds, set-up not counted, and its flows at `gap`."""
    import cma

    roads, capacities = reference.roads(problem), reference.Capacities(problem)
    basis, current = problem.plans.basis, np.asarray(problem.splits)
    usual_population = 4 + int(3 * np.log(basis.shape[1]))
    population = -(-usual_population // cores()) * cores()  # so that no core idles
    pilot = capacities(problem.plans.sample(0, population))

    with fastest_team(Pytraf, roads, pilot, enough) as team:

        def total_times(plans: np.ndarray) -> np.ndarray:
            capacity, links = capacities(plans), roads.links
            flow, _ = team.solve(capacity, _SEARCH_GAP)
            delay = links["b"] * (flow / capacity) ** links["power"]
            return (flow * links["free_flow_time"] * (1 + delay)).sum(axis=1)

        began, strategy, seed = time.perf_counter(), None, 0
        best, least = current, total_times(current[None])[0]
        while time.perf_counter() - began < budget:
            if strategy is None or strategy.stop():
                seed += 1
                options = {"seed": seed, "popsize": population, "verbose": -9}
                mean = basis.T @ (best - current)
                strategy = cma.CMAEvolutionStrategy(mean, _FIRST_STEP, options)
            points = strategy.ask()
            wanted = current + np.array(points) @ basis.T
            plans = problem.plans.project(wanted)
            totals = total_times(plans)
            beyond = np.square(wanted - plans).sum(axis=1)
            strategy.tell(points, (totals * (1 + _PENALTY * beyond)).tolist())
            if totals.min() < least:
                best, least = plans[totals.argmin()], totals.min()
        seconds = time.perf_counter() - began
        flow, _ = team.solve(capacities(best[None]), gap)
        return Measurement(f"cma, {team.name}", seconds, (seconds,), team.peak_bytes), best, flow[0]
