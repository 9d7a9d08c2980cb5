"""A run that estimates demand from counts."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from jaxsig._errors import InputError, raise_faults
from jaxsig._estimation.estimate import estimate_demand
from jaxsig._estimation.scenarios import cut_scenario, estimate_scenario
from jaxsig._formats.counts_file import read_count_table
from jaxsig._formats.output import PathLike
from jaxsig._formats.scenario import Scenario, gathering
from jaxsig._load import Stages, load, problem_of, read_scenario
from jaxsig._report.describe import Provenance, describe
from jaxsig._runs.run import Finished, files_of, with_defaults
from jaxsig._runs.writing import (
    COUNTS,
    DEMAND,
    USUAL_FILES,
    check_folder,
    estimate_files,
    hash_files,
    store,
)


def run_estimation(
    network: PathLike,
    loading: Mapping[str, Any],
    *,
    counts: PathLike | None = None,
    out: PathLike | None = None,
    **options: Any,
) -> Finished:
    """Read a network with the options of `load`, and fit with those of `estimate_demand`."""
    options["prior"] = loading.get("prior")
    stages = Stages.of(loading)
    scenario = _read(network, stages, counts)
    if options.get("prior") is not None and "demand" in loading:
        raise InputError("--demand is the prior, so there is none to build; leave out --prior")
    if "demand_scale" in loading and (options.get("prior") or scenario.demand is None):
        raise InputError("--demand-scale scales a prior of your own, and this run builds one")
    files = files_of({"network": network, **loading})
    inputs = hash_files(files if counts is None else [*files, counts])
    if out is not None:
        check_folder(out, [*USUAL_FILES, DEMAND, COUNTS], inputs=inputs)

    began = time.perf_counter()
    build = partial(problem_of, scenario, **stages.building)
    estimate = estimate_scenario(scenario, build, strict=False, **options)
    settings = {
        **with_defaults(load, {"network": network, **loading}),
        **with_defaults(estimate_demand, {"counts": counts, **options}),
        "prior": options.get("prior") or ("demand" if scenario.demand else "gravity"),
    }
    provenance = Provenance(inputs=inputs, options=settings, seconds=time.perf_counter() - began)
    results = describe(estimate.problem, estimate.equilibrium, provenance)
    results = replace(results, summary={**results.summary, "command": "estimate-demand"})
    if out is None:
        return Finished(results, [])
    others = estimate_files(estimate.problem)
    return Finished(results, store(out, results, None, inputs=inputs, others=others))


def _read(network: PathLike, stages: Stages, counts: PathLike | None) -> Scenario:
    faults: list[str] = []
    notes: list[str] = []
    with gathering(faults):
        scenario = read_scenario(network, **stages.reading)
    with gathering(faults):
        table = None if counts is None else read_count_table(Path(counts).expanduser(), notes)
    raise_faults(faults)
    scenario = replace(scenario, counts=table or scenario.counts, notes=(*scenario.notes, *notes))
    if not stages.cutting:
        return scenario
    if "demand" in stages.reading:
        raise InputError("the demand of a cut is estimated near a built prior; leave out --demand")
    return cut_scenario(scenario, **stages.cutting)
