"""Finite differences against autodiff: accuracy, cost, a kink, and the plans that they lead to."""

import pandas as pd

from experiments import comparing
from experiments.common import Study
from experiments.differences import accuracy, cost

SPEC = {
    "network": "downtown",
    "cost": ["bpr", "webster"],
    "method": "local",
    "max_iterations": 100,
    "bound": False,
    "options": {"estimator": accuracy.ESTIMATORS},
}
QUICK = SPEC | {
    "network": "grid",
    "cost": "webster",
    "start": "unequal",
    "max_iterations": 2,
    "options": {"estimator": ["implicit", "central"]},
}


def run(study: Study) -> pd.DataFrame:
    errors = accuracy.run(study)
    accuracy.at_a_kink(study)
    runs = comparing.with_measures(study.sweep("plans", QUICK if study.quick else SPEC))
    runs["method"] = runs["options.estimator"]
    for title, cell in {
        "Total time / iterations of the local search": comparing.outcome,
        "Its equilibria / seconds": comparing.effort,
    }.items():
        study.table(title, comparing.by_method(runs, comparing.PROBLEM, cell))
    cost.run(study)
    return errors


if __name__ == "__main__":
    run(Study.from_command_line("differences", __doc__))
