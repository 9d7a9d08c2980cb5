"""Which program runs, what may change in it, and what SUMO makes of the one that is written."""

from itertools import groupby
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxsig
from tests.io.sumo import sample
from tests.io.sumo.sample import EAST_WEST, NORTH_SOUTH, durations, program, write, written, yellow
from tests.io.sumo.signals import extreme_plans, plan_file, shown

ALL_RED = "r" * 12


def extremes(problem):
    """The least and the most that each phase of c is ever written with."""
    plans = extreme_plans(problem)
    seconds = np.array([durations(written(problem, plan)["c"]) for plan in plans])
    assert (seconds.sum(axis=1) == problem.cycle[0]).all()
    return list(zip(seconds.min(axis=0), seconds.max(axis=0), strict=True))


def test_the_command_writes_a_plan_that_sumo_runs_and_that_helps(cli, tmp_path):
    config = write(tmp_path / "in")
    cli("check", config)
    cli("optimize --method gradient --out out", config)
    plan = tmp_path / "out" / "plan.add.xml"
    [logic] = ElementTree.parse(plan).getroot()
    seconds = durations(logic)
    assert (seconds[1::2], sum(seconds)) == ([3, 3], 90)
    assert all(second.is_integer() for second in seconds)
    assert sample.trip_time(config, plan) < 0.8 * sample.trip_time(config)

    # Its own output is a scenario like any other, and gets a programID of its own.
    again = write(tmp_path / "in", added=f'<include href="{plan}"/>')
    problem = jaxsig.load(again)
    logic = written(problem, problem.splits)["c"]
    assert durations(logic) == seconds
    assert logic.get("programID") != ElementTree.parse(plan).find("tlLogic").get("programID")


def test_the_last_program_runs_and_keeps_its_offset(tmp_path):
    added = sample.two_phases(10, 20, head='id="c" programID="first"') + sample.two_phases(30, 24)
    problem = jaxsig.load(
        write(tmp_path, added=added + '<tlLogic id="c" programID="own" offset="-7"/>')
    )
    assert durations(written(problem, problem.splits)["c"]) == [30, 3, 24, 3]
    assert written(problem, problem.plans.equal)["c"].get("offset") == "-7"


def test_clearances_stay_and_stated_bounds_hold(tmp_path):
    phases = [
        (30, NORTH_SOUTH, 'minDur="12" maxDur="40" name="main"'),
        (3.5, "yyyrrrGGgrrr", 'minDur="1" maxDur="9"'),  # a yellow beside a green
        (2, "rrrrrrGGgrrr"),  # the all-red of that yellow
        (3.5, "rrrrrryyyrrr"),
        (2, ALL_RED),
        (1, "rrruuurrruuu"),
        (30, EAST_WEST),
        (3, "rrryygrrryyg"),
        (4, "rrrrrGrrrrrG", 'minDur="6" maxDur="10"'),  # already too short
        (3, yellow("rrrrrGrrrrrG")),
    ]
    problem = jaxsig.load(write(tmp_path, added=program(*phases)))
    expected = [(phase[0], phase[0]) for phase in phases]
    expected[0], expected[6], expected[8] = (12, 40), (14, 48), (4, 10)
    assert extremes(problem) == expected
    logic = written(problem, problem.plans.equal)["c"]
    assert [phase.get("state") for phase in logic] == [phase[1] for phase in phases]
    assert logic[0].get("name") == "main"
    assert any("outside their minDur or maxDur" in note and "c/8" in note for note in problem.notes)


def test_pedestrians_keep_the_time_to_cross(tmp_path):
    net = sample.crossroads("--sidewalks.guess", "--crossings.guess", "--default.lanenumber", "3")
    root = ElementTree.fromstring(net)
    [metres] = {
        float(e[0].get("length")) for e in root.iter("edge") if e.get("function") == "crossing"
    }
    today = durations(root.find("tlLogic"))
    problem = jaxsig.load(write(tmp_path, net=net))
    walks = ["G" in phase.get("state")[-4:] for phase in root.find("tlLogic")]
    assert metres > 15
    assert sum(walks) == 2
    for number, (least, most) in enumerate(extremes(problem)):
        if walks[number]:
            assert least == np.ceil(metres / 1.2)
        elif walks[number - 1]:
            assert least == most == today[number]


def test_an_actuated_program_is_made_fixed_unless_the_plan_is_todays(tmp_path):
    net = sample.crossroads("--tls.default-type", "actuated")
    problem = jaxsig.load(write(tmp_path, net=net))
    assert written(problem, problem.plans.equal)["c"].get("type") == "static"
    logic = written(problem, problem.splits)["c"]
    assert (logic.get("type"), durations(logic)) == ("actuated", [42, 3, 42, 3])
    again = jaxsig.read_plan(plan_file(tmp_path, problem, problem.splits), problem)
    for part, expected in zip(again, problem.current_plan, strict=True):
        np.testing.assert_allclose(part, expected)


@pytest.mark.parametrize(
    ("kind", "hourly", "edits"),
    [
        ("actuated", (100, 100, 50, 50), {}),
        ("actuated", (1000, 0, 100, 0), {}),
        ("actuated", (900, 900, 700, 700), {}),
        ("actuated", (700, 600, 200, 100), {'minDur="5"': 'minDur="15"'}),
        ("actuated", (400, 300, 200, 100), {"</tlL": '<param key="max-gap" value="5"/></tlL'}),
        ("delay_based", (1000, 0, 100, 0), {}),
        ("NEMA", (1000, 0, 100, 0), {}),
    ],
)
def test_an_actuated_program_is_modelled_at_about_the_greens_that_sumo_runs(
    tmp_path, kind, hourly, edits
):
    net = sample.crossroads("--tls.default-type", kind)
    for old, new in edits.items():
        net = net.replace(old, new)
    routes = "".join(
        f'<flow id="{a}" from="{a}c" to="c{b}" end="3600" period="exp({flow / 3600})"/>'
        for a, b, flow in zip("wens", "ewsn", hourly, strict=True)
        if flow
    )
    config = write(tmp_path, routes, net=net)
    problem, states = jaxsig.load(config), shown(config, seconds=3600, routes="a.rou.xml")
    for edge, index in {"wc": 10, "nc": 1}.items():
        greens = [len([*run]) for s, run in groupby(state[index] for state in states) if s == "G"]
        row = problem.signals.from_node.index(f"{edge} end")
        modelled = problem.signals.green[row] + 1.5  # with the time that its queue takes to start
        assert modelled == pytest.approx(np.mean(greens), rel=0.2, abs=1)


def test_a_controller_that_is_switched_off_is_no_signal(tmp_path):
    problem = jaxsig.load(write(tmp_path, added='<tlLogic id="c" type="static" programID="off"/>'))
    assert not problem.phases
    assert any("keep their programs" in note and note.endswith(": c.") for note in problem.notes)


def test_a_controller_of_two_junctions_is_timed_as_one(tmp_path):
    net = sample.grid("--tls.join", "--tls.join-dist", "250")
    [logic] = ElementTree.fromstring(net).iter("tlLogic")
    state = "G" * len(logic[0].get("state"))
    phases = (20, state), (3, yellow(state)), (60, "G" + "r" * len(state[1:]))
    added = program(*phases, head=f'id="{logic.get("id")}" type="static" programID="own"')
    config = write(tmp_path, sample.flow("left1A1", "C1right1", 300), net=net, added=added)
    problem = jaxsig.load(config)
    assert set(problem.signals.junction) == {logic.get("id")}
    assert {"left1A1 end", "B1C1 end"} <= set(problem.signals.from_node)
    plan = problem._provenance.original.retimed(problem, problem.plans.equal)["plan.add.xml"]
    (tmp_path / "plan.add.xml").write_bytes(plan)
    assert sample.trip_time(config, "plan.add.xml") < sample.trip_time(config)


def test_neighbours_go_on_sharing_a_cycle_and_clearances_keep_their_seconds(tmp_path):
    net = sample.grid()
    [state, _, other, _] = (p.get("state") for p in ElementTree.fromstring(net).find("tlLogic"))
    phases = (30, state, 'maxDur="40"'), (3, yellow(state)), (30, other), (3, yellow(other))
    added = program(*phases, head='id="B1" type="static" programID="own"')
    routes = sample.flow("left1A1", "C1right1", 600) + sample.flow("bottom0A0", "A2top0", 200)
    problem = jaxsig.load(write(tmp_path, routes, net=net, added=added))
    options = {"vary": "splits,cycle", "max_iterations": 15, "simulate": False}
    result = jaxsig.optimize(problem, "gradient", **options)
    plan = {
        name: durations(logic) for name, logic in written(result.problem, result.splits).items()
    }
    assert [sum(seconds) for seconds in plan.values()] == result.cycles.tolist()
    assert all(seconds[1::2] == [3, 3] for seconds in plan.values())
    [shared] = {sum(seconds) for name, seconds in plan.items() if name != "B1"}
    assert shared not in (90, sum(plan["B1"]))
