"""Where to add capacity on SiouxFalls (Suwansirikul, Friesz and Tobin, 1987), by `jax.grad`."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import scipy.optimize

import jaxsig
from experiments.common import COLOURS, Study, data_file, new_panels

# Links are numbered from 1 in file order, and come in pairs, one each way.
_OWN_VALUES = {(29, 48): (0.05, 5.1335), (45, 57): (0.04, 15.6508), (46, 67): (0.04, 10.315)}
_PRICES = {(16, 19): 26, (17, 20): 40, (25, 26): 25, (29, 48): 48, (39, 74): 34}
_LINKS = np.ravel(list(_PRICES)) - 1
_PRICE = 0.001 * np.repeat(list(_PRICES.values()), 2)
_MOST = 25.0
_STARTS = (0.0, 2.5, 5.0, 7.5, 12.5)
_GAP = 1e-12


def design_problem(folder: Path) -> jaxsig.Problem:
    """The TNTP network in that study's units, hours and thousands of vehicles, and its values."""
    problem = jaxsig.load(folder, time_unit="hours", demand_scale=0.0011)
    time, capacity = np.array(problem.free_flow_time) / 100, np.array(problem.capacity) / 1000
    for links, values in _OWN_VALUES.items():
        time[np.array(links) - 1], capacity[np.array(links) - 1] = values
    demand = problem.demand.at[problem.pairs.index((16, 9))].set(1.64)
    return problem.replace(free_flow_time=time, capacity=capacity, demand=demand)


def widened(problem: jaxsig.Problem, added: jax.Array) -> jaxsig.Problem:
    return problem.replace(capacity=problem.capacity.at[_LINKS].add(added))


@jax.jit
@jax.value_and_grad
def _cost(added: jax.Array, problem: jaxsig.Problem, start: jaxsig.Equilibrium) -> jax.Array:
    solved = jaxsig.equilibrium(widened(problem, added), start=start)
    return solved.total_time + _PRICE @ added**2


def descend(problem: jaxsig.Problem, start: float, iterations: int) -> tuple[np.ndarray, list]:
    """The best additions that L-BFGS-B finds from the same one on each link, and every cost."""
    tried = []

    def cost(added: np.ndarray) -> tuple[float, np.ndarray]:
        # `assign` finds the routes and proves the gap; `equilibrium` differentiates on them.
        value, slope = _cost(added, problem, jaxsig.assign(widened(problem, added), gap=_GAP))
        tried.append((float(value), added.copy()))
        return float(value), np.asarray(slope)

    first, bounds = np.full(len(_LINKS), start), [(0, _MOST)] * len(_LINKS)
    scipy.optimize.minimize(cost, first, jac=True, bounds=bounds, options={"maxiter": iterations})
    return min(tried, key=lambda trial: trial[0])[1], [value for value, _ in tried]


def run(study: Study) -> pd.DataFrame:
    if (folder := data_file("tntp/SiouxFalls")) is None:
        raise SystemExit(1)
    problem, rows = design_problem(folder), []
    figure, [[ax]] = new_panels(1, 1)
    for start, colour in zip(_STARTS[:1] if study.quick else _STARTS, COLOURS, strict=False):
        added, costs = descend(problem, start, iterations=100)
        rows.append([start, costs[0], min(costs), len(costs), " ".join(f"{y:.2f}" for y in added)])
        ax.plot(np.minimum.accumulate(costs), color=colour, label=f"{start:g}")
    ax.set(xlabel="Equilibria solved", ylabel="Least cost so far", ylim=(80.5, 83))
    ax.legend(title="Capacity added to each link at the start", ncols=5, frameon=False)
    table = pd.DataFrame(rows, columns=["start", "first cost", "least cost", "equilibria", "added"])
    study.table(f"Capacity added to links {(_LINKS + 1).tolist()}", table.round(4))
    study.figure("capacity-design", figure)
    return table


if __name__ == "__main__":
    run(Study.from_command_line("capacity_design", __doc__))
