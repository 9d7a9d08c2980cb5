"""What buses gain and cars lose in SUMO, when a plan minimises person-hours."""

from pathlib import Path

import pandas as pd

import jaxsig
from experiments.common import Study, data_file
from experiments.sumo_plans import SEEDS

# Bologna's cars that may use the bus lanes have the class "ignoring".
OCCUPANCY = {"bus": 40, "passenger": 1.3, "ignoring": 1.3}

_COLUMNS = {
    "simulated_trip_time_bus": "Bus",
    "simulated_trip_time_passenger": "Car",
    "simulated_trip_time": "Person",
    "simulated_spread": "Its spread over seeds",
}


def run(study: Study, path: Path) -> pd.DataFrame:
    vehicles, people = jaxsig.load(path), jaxsig.load(path, occupancy=OCCUPANCY)
    plans = {
        name: jaxsig.optimize(
            problem, simulate=False, max_iterations=2 if study.quick else None
        ).plan
        for name, problem in {"Vehicle-hours": vehicles, "Person-hours": people}.items()
    }
    table = jaxsig.compare_plans(people, plans, simulate=2 if study.quick else len(SEEDS))
    shown = table.set_index("plan")[list(_COLUMNS)].rename(columns=_COLUMNS).map("{:.1f}".format)
    study.table("Mean trip in SUMO (s)", shown.reset_index(names="Plan"))
    return table


if __name__ == "__main__":
    study = Study.from_command_line("buses", __doc__)
    if (scenario := data_file("sumo/acosta")) is None:
        raise SystemExit(1)
    run(study, scenario)
