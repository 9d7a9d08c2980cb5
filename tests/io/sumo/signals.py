"""Signal programs for tests, and what SUMO shows when it runs them."""

from xml.etree import ElementTree

import numpy as np

import jaxsig
from tests.io.sumo import sample


def shown(config, *plans, begin=0, seconds=600, routes=None):
    """The state of the controller c in each second, by default without traffic."""
    folder = config.parent
    event = '<timedEvent type="SaveTLSStates" source="c" dest="states.xml"/>'
    (folder / "watch.xml").write_text(f"<additional>{event}</additional>")
    added = ",".join(map(str, ["a.add.xml", *plans, "watch.xml"]))
    words = ("-n", "a.net.xml", "-a", added, "-b", begin, "-e", begin + seconds)
    sample.run("sumo", *words, *(("-r", routes) if routes else ()), folder=folder)
    return [row.get("state") for row in ElementTree.parse(folder / "states.xml").getroot()]


def plan_file(folder, problem, splits, name="plan.add.xml"):
    files = problem._provenance.original.retimed(problem, jaxsig.round_plan(problem, splits))
    (folder / name).write_bytes(files["plan.add.xml"])
    return folder / name


def extreme_plans(problem):
    """For each phase, the plans that give it the most and the least."""
    pulls = 1e3 * np.eye(len(problem.phases))
    return problem.plans.project(np.vstack([pulls, -pulls]))


def nema(phases, offset=0, **changes):
    """A coordinated fixed-time controller. By number, each phase's split, state, yellow and red."""
    rings = [[n * (n in phases) for n in ring] for ring in ((1, 2, 3, 4), (5, 6, 7, 8))]
    values = {
        "total-cycle-length": sum(phases[n][0] for n in rings[0] if n),
        "ring1": ",".join(map(str, rings[0])),
        "ring2": ",".join(map(str, rings[1])),
        "barrierPhases": "4,8",
        "barrier2Phases": "2,6",
        "coordinate-mode": "true",
        "maxRecall": ",".join(map(str, phases)),
    }
    text = "".join(f'<param key="{k}" value="{v}"/>' for k, v in (values | changes).items())
    for number, (split, state, yellow, red) in phases.items():
        times = f'minDur="5" maxDur="{split - yellow - red}" yellow="{yellow}" red="{red}"'
        text += f'<phase duration="99" name="{number}" state="{state}" vehext="2" {times}/>'
    return f'<tlLogic id="c" type="NEMA" programID="own" offset="{offset}">{text}</tlLogic>'
