"""Plans for four public SUMO scenarios, by their mean trip in SUMO, beside other ways to time."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsig
from experiments.common import Study, data_file
from jaxsig._io.sumo.files import elements, in_role, xml_bytes
from jaxsig._io.sumo.simulator import find_sumo
from jaxsig._io.sumo.writing import PLAN
from jaxsig._model.costs import HOUR
from jaxsig._model.originals import to_write
from jaxsig._model.simulation import Observed, mean_of

# The runs of the simulator that a search may take.
SCENARIOS = {"cologne8": 40, "ingolstadt7": 40, "ingolstadt21": 20, "acosta": 20}
SEEDS = (1, 2, 3, 4)  # which no search uses
BOTH, ALL = "splits,cycle", "splits,cycle,offsets"

_QUICK_TO_SIMULATE = 40  # runs; CMA-ES gets ten times as many, on such scenarios alone
_CMA_STEP, _CMA = 0.1, {"seed": 1, "popsize": 16, "verbose": -9}
_ACTUATED = 5, 50  # seconds of green, where a phase states no bounds


def scenarios() -> dict[str, Path]:
    found = {name: data_file(f"sumo/{name}") for name in SCENARIOS}
    return {name: path for name, path in found.items() if path}


def simulate(problem: jaxsig.Problem, plan: bytes, seeds: Iterable[int]) -> Observed:
    """The mean of a run on each seed."""
    run = partial(problem._provenance.original.simulate, {PLAN: plan})
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        runs = list(pool.map(lambda seed: run(seed, HOUR, threading.Event()), seeds))
    return mean_of(runs)


def plan_of(problem: jaxsig.Problem, plan: jaxsig.Plan) -> bytes:
    return problem._provenance.original.retimed(*to_write(problem, plan))[PLAN]


def ours(problem: jaxsig.Problem, folder: Path, **options: object) -> bytes:
    result = jaxsig.optimize(problem, checkpoint=folder / "checkpoint.npz", **options)
    jaxsig.write_results(folder, problem, result)
    return plan_of(problem, result.plan)


def actuated(problem: jaxsig.Problem, folder: Path) -> bytes:
    """SUMO's gap-based control of the same phases."""
    logics = []
    for program in problem._provenance.original.programs.values():
        logic = program.retimed([phase.duration for phase in program.phases], program.offset)
        logic.set("programID", "actuated")
        logic.set("type", "actuated")
        for element, phase in zip(logic, program.phases, strict=True):
            if phase.least < phase.most and not element.get("maxDur"):
                element.set("minDur", f"{min(_ACTUATED[0], phase.duration):g}")
                element.set("maxDur", f"{max(_ACTUATED[1], phase.duration):g}")
        logics.append(logic)
    return xml_bytes("additional", logics)


def sumo_tool(name: str, problem: jaxsig.Problem, folder: Path) -> bytes | None:
    """One of SUMO's own, on the routes that are driven today. None if it fails."""
    simulator, home = problem._provenance.original.simulator, Path(find_sumo()).parents[1]
    (folder / "run").mkdir(exist_ok=True)
    command = simulator._command(folder / "run", plan_of(problem, problem.current_plan), seed=0)
    routes = ("--vehroute-output.sorted", "--vehroute-output.internal", "false")
    environment = {**os.environ, "SUMO_HOME": str(home)}
    run = partial(subprocess.run, cwd=folder / "run", env=environment, capture_output=True)
    run([*command, *routes], check=True)
    words = ["-n", simulator.files["network"], "-r", "routes.xml", "-o", "new.xml"]
    if name == "tlsCycleAdaptation":
        words += ["-b", f"{simulator.begin:g}"]
    else:  # it moves the offsets of the programs that it is given
        for path in in_role(simulator.files, "additional"):
            words += ["-a", path] * any(element.tag == "tlLogic" for element in elements(path))
    if run([sys.executable, home / f"tools/{name}.py", *words]).returncode:
        return None
    return (folder / "run/new.xml").read_bytes()


def cma_es(problem: jaxsig.Problem, folder: Path, runs: int) -> bytes:
    """The best plan that it simulates, from today's, over splits, cycles and every offset."""
    import cma

    space = jaxsig.PlanSpace(problem.replace(progression=True), "splits,cycle,offsets")

    def plan(values: np.ndarray) -> bytes:
        return plan_of(problem, jaxsig.round_plan(problem, space.decode(space.project(values))))

    search = cma.CMAEvolutionStrategy(space.encode(problem.current_plan), _CMA_STEP, _CMA)
    while search.countevals < runs:
        points = search.ask()
        search.tell(points, [simulate(problem, plan(x), [1000]).trip_time for x in points])
    return plan(search.result.xbest)


def ways(runs: int) -> dict[str, Callable[[jaxsig.Problem, Path], bytes | None]]:
    return {
        "today": lambda problem, folder: plan_of(problem, problem.current_plan),
        "splits": partial(ours, simulate=False),
        "splits-cycle": partial(ours, vary=BOTH, simulate=False),
        "simulate": partial(ours, vary=BOTH, simulate=runs),
        "offsets": partial(ours, vary=ALL, simulate=False),
        "offsets-checked": partial(ours, vary=ALL),
        "offsets-simulate": partial(ours, vary=ALL, simulate=runs),
        **{name: partial(sumo_tool, name) for name in ("tlsCycleAdaptation", "tlsCoordinator")},
        "actuated": actuated,
        **({"cma-es": partial(cma_es, runs=10 * runs)} if runs >= _QUICK_TO_SIMULATE else {}),
    }


def trip_time(study: Study, name: str, path: Path, way: str) -> str:
    """A cell of the table. One that the study's folder already has is not worked out again."""
    folder = study.out / name / way
    if not (folder / "seconds.txt").exists():
        folder.mkdir(parents=True, exist_ok=True)
        problem, cell = jaxsig.load(path), "fails"
        if plan := ways(4 if study.quick else SCENARIOS[name])[way](problem, folder):
            (folder / PLAN).write_bytes(plan)
            cell = f"{simulate(problem, plan, SEEDS[: 1 if study.quick else None]).trip_time:.1f}"
        (folder / "seconds.txt").write_text(cell)
    return (folder / "seconds.txt").read_text()


def run(study: Study, paths: dict[str, Path]) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            name: {
                way: trip_time(study, name, path, way)
                for way in ways(4 if study.quick else SCENARIOS[name])
            }
            for name, path in paths.items()
        }
    ).fillna("not run")
    study.table("Mean trip in SUMO (s)", table.reset_index(names="Plan"))
    return table


if __name__ == "__main__":
    study = Study.from_command_line("sumo_plans", __doc__)
    run(study, dict([*scenarios().items()][: 1 if study.quick else None]))
