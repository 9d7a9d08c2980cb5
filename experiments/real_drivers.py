"""Plans that anticipate re-routing more or less boldly, on the first day and once settled."""

from pathlib import Path

import pandas as pd

import jaxsig
from experiments.common import Study
from experiments.towns import TOWNS
from jaxsig._model.costs import HOUR
from jaxsig._model.simulation import Habits
from jaxsig._search.simulator_runs import SimulatorRuns, trip_times

DAYS, SEEDS = 15, (1, 2, 3)


def searches(problem: jaxsig.Problem, **options: object) -> dict[str, jaxsig.Result]:
    """The result of each way to search."""
    today = jaxsig.assign(problem)

    def on_todays_routes(problem: jaxsig.Problem, _: jaxsig.Equilibrium) -> object:
        return jaxsig.first_day_time(problem, problem.current_plan, today)

    return {
        "No anticipation": jaxsig.optimize(problem, objective=on_todays_routes, **options),
        "Wardrop": jaxsig.optimize(problem, guard=False, **options),
        "Guarded": jaxsig.optimize(problem, **options),
    }


def town_rows(path: Path, *, quick: bool) -> list[dict[str, object]]:
    """Mean trips in seconds."""
    problem, days, seeds = jaxsig.load(path), *((1, SEEDS[:1]) if quick else (DAYS, SEEDS))
    runs, seconds = SimulatorRuns(problem), HOUR / float(problem.demand.sum())

    def trip(plan: jaxsig.Plan, habits: Habits) -> float:
        return float(trip_times(runs.on_seeds(plan, seeds, habits)).mean())

    def in_sumo(plan: jaxsig.Plan, habits: Habits) -> dict[str, float]:
        settled = runs.settle([plan], days, habits, seed=100)[0].habits
        return {"SUMO, first day": trip(plan, habits), "SUMO, settled": trip(plan, settled)}

    habits = runs.settle([problem.current_plan], days, seed=10)[0].habits
    total = seconds * float(jaxsig.assign(problem).total_time)
    model = {"Plan": "Today's", "Model, first day": total, "Model, settled": total}
    rows = [model | in_sumo(problem.current_plan, habits)]
    found = searches(problem, simulate=False, max_iterations=2 if quick else None)
    for name, result in found.items():
        model = {
            "Plan": name,
            "Model, first day": seconds * result.first_day_total_time,
            "Model, settled": seconds * result.total_time,
        }
        rows.append(model | in_sumo(result.plan, habits))
    return rows


def run(study: Study) -> pd.DataFrame:
    tables = []
    for name in ["bridges"] if study.quick else TOWNS:
        folder = study.out / name
        if not (kept := folder / "rows.csv").exists():  # a finished town is not run again
            folder.mkdir(exist_ok=True)
            rows = town_rows(TOWNS[name](folder), quick=study.quick)
            pd.DataFrame(rows).to_csv(kept, index=False)
        tables.append(pd.read_csv(kept).assign(Town=name).set_index(["Town", "Plan"]))
    table = pd.concat(tables)
    study.table("Mean trip (s)", table.map("{:,.0f}".format).reset_index())
    return table


if __name__ == "__main__":
    run(Study.from_command_line("real_drivers", __doc__))
