"""Each estimator's time and memory against the number of phases."""

import sys
import time
from typing import Any

import pandas as pd

import jaxsig
from experiments.benchmark import workloads
from experiments.benchmark.measuring import Measurement, new_processes
from experiments.common import Study, public_network

_PUBLIC = ("SiouxFalls", "Anaheim", "Chicago-Sketch")
_ESTIMATORS = ("implicit", "forward", "central", "unrolled")
_GAP = 1e-10
_REPEAT_UNDER = 10.0  # seconds; in a longer run, compiling is subtracted instead


def run(study: Study) -> None:
    cases, estimators = [{"network": "grid"}], _ESTIMATORS[:1]
    if not study.quick:
        cases += [{"network": "downtown"}, *filter(None, map(public_network, _PUBLIC))]
        estimators = _ESTIMATORS
    rows = []
    for case in cases:
        row = {"network": case["network"].split("/")[-1], "phases": len(jaxsig.load(**case).phases)}
        for estimator in estimators:
            with new_processes(1, workloads.start_process, False, True) as process:
                cost = process.submit(_measure, case, estimator).result()
            row[estimator] = f"{cost.seconds:.3g} s, {cost.peak_bytes / 1e6:,.0f} MB"
        rows.append(row)
        print(row, file=sys.stderr)
    study.table("Time and peak memory of a gradient", pd.DataFrame(rows).sort_values("phases"))


def _measure(case: dict[str, Any], estimator: str) -> Measurement:
    """From the plan's own equilibrium, in a process that does nothing else."""
    problem = jaxsig.load(**case)
    plan = jaxsig.starting_plan(problem, "unequal")
    start = jaxsig.assign(problem, plan, gap=_GAP)
    gap = None if estimator == "unrolled" else _GAP
    for _ in range(2):
        workloads.compile_seconds()
        began = time.perf_counter()
        jaxsig.gradient(problem, plan, estimator=estimator, gap=gap, start=start)
        seconds = time.perf_counter() - began - workloads.compile_seconds()
        if seconds > _REPEAT_UNDER:
            break
    return workloads.measurement(estimator, seconds, (seconds,))
