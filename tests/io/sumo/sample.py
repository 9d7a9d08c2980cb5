"""Small scenarios, built and run by SUMO's own programs."""

import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import numpy as np

import jaxsig
from jaxsig._io.sumo.simulator import find_sumo

ARMS = {"w": (-300, 0), "e": (300, 0), "s": (0, -300), "n": (0, 300)}
# The links of the crossroads run n, e, s, w, each to the right, straight on and to the left.
NORTH_SOUTH, EAST_WEST = "GGgrrrGGgrrr", "rrrGGgrrrGGg"


def run(program, *words, folder):
    command = [Path(find_sumo()).with_name(program), "--xml-validation", "never", *words]
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@cache
def converted(nodes, edges, *options, connections=""):
    with TemporaryDirectory() as folder:
        Path(folder, "n.xml").write_text(f"<nodes>{nodes}</nodes>")
        Path(folder, "e.xml").write_text(f"<edges>{edges}</edges>")
        Path(folder, "c.xml").write_text(f"<connections>{connections}</connections>")
        words = ("-n", "n.xml", "-e", "e.xml", "-x", "c.xml", "--no-turnarounds", *options)
        run("netconvert", *words, folder=folder)
        return Path(folder, "net.net.xml").read_text()


@cache
def grid(*options):
    """Three by three signals, A0 to C2."""
    with TemporaryDirectory() as folder:
        shape = ("--grid", "--grid.number", 3, "--grid.length", 200, "--grid.attach-length", 200)
        signals = ",".join(x + y for x in "ABC" for y in "012")
        run("netgenerate", *shape, "--tls.set", signals, *options, folder=folder)
        return Path(folder, "net.net.xml").read_text()


def crossroads(*options, kind="traffic_light", west=""):
    """Edges wc, ec, sc and nc lead to the junction c, and cw, ce, cs and cn away from it."""
    nodes = f'<node id="c" x="0" y="0" type="{kind}"/>'
    edges = ""
    for arm, (x, y) in ARMS.items():
        usual = f'speed="13.89" priority="{1 + (arm in "we")}"'
        nodes += f'<node id="{arm}" x="{x}" y="{y}"/>'
        edges += (
            f'<edge id="{arm}c" from="{arm}" to="c" {usual} {west * (arm == "w") or ">"}</edge>'
        )
        edges += f'<edge id="c{arm}" from="c" to="{arm}" {usual}/>'
    return converted(nodes, edges, *options)


def flow(start, end, hourly, more=""):
    ends = f'from="{start}" to="{end}"'
    return f'<flow id="{start}-{end}" {ends} begin="0" end="900" vehsPerHour="{hourly}" {more}/>'


UNEVEN = flow("wc", "ce", 1000) + flow("nc", "cs", 100)


def program(*phases, head='id="c" type="static" programID="own"'):
    """Each phase is a duration, a state, and any other attributes."""
    rows = (f'<phase duration="{p[0]}" state="{p[1]}" {" ".join(p[2:])}/>' for p in phases)
    return f"<tlLogic {head}>{''.join(rows)}</tlLogic>"


def two_phases(first=42, second=42, **head):
    phases = [(first, NORTH_SOUTH), (3, yellow(NORTH_SOUTH)), (second, EAST_WEST)]
    return program(*phases, (3, yellow(EAST_WEST)), **head)


def yellow(state):
    return state.replace("G", "y").replace("g", "y")


def write(folder, routes=UNEVEN, *, net=None, added="", options=""):
    """The path of a .sumocfg."""
    folder.mkdir(exist_ok=True)
    (folder / "a.net.xml").write_text(net or crossroads())
    (folder / "a.rou.xml").write_text(f"<routes>\n{routes}\n</routes>")
    (folder / "a.add.xml").write_text(f"<additional>\n{added}\n</additional>")
    files = {"net-file": "a.net.xml", "route-files": "a.rou.xml", "additional-files": "a.add.xml"}
    inputs = "".join(f'<{name} value="{file}"/>' for name, file in files.items())
    (folder / "a.sumocfg").write_text(
        f"<configuration><input>{inputs}</input>{options}</configuration>"
    )
    return folder / "a.sumocfg"


def trip_time(config, *plans, seed=1):
    """The mean seconds from the wished departure to the arrival, by SUMO itself."""
    added = ",".join(map(str, ["a.add.xml", *plans]))
    run(
        "sumo",
        "-c",
        config,
        "-a",
        added,
        "--seed",
        seed,
        "--tripinfo",
        "t.xml",
        folder=config.parent,
    )
    trips = ElementTree.parse(config.parent / "t.xml").getroot()
    return np.mean([float(t.get("duration")) + float(t.get("departDelay")) for t in trips])


def written(problem, splits):
    """The programs of a plan, by controller."""
    plan = problem._provenance.original.retimed(problem, jaxsig.round_plan(problem, splits))[
        "plan.add.xml"
    ]
    return {logic.get("id"): logic for logic in ElementTree.fromstring(plan)}


def durations(logic):
    return [float(phase.get("duration")) for phase in logic.iter("phase")]
