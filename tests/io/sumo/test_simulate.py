"""Plans that are improved and checked in SUMO, and a simulator that lets us down."""

import json
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxsig
from experiments import sumo_model, sumo_plans
from experiments.common import Study
from jaxsig import InputError
from jaxsig._io.sumo.simulator import Simulator
from jaxsig._model.simulation import Observed, SimulatorError
from jaxsig._results.html import run_report
from jaxsig._search import simulation
from tests.io.sumo import sample
from tests.io.sumo.sample import flow, write, written, yellow
from tests.io.sumo.signals import plan_file


@pytest.fixture
def runs(monkeypatch):
    """The plan and seed of each run of SUMO."""
    made, run = [], Simulator.run

    def recorded(self, plan, seed, *limits):
        made.append((plan, seed))
        return run(self, plan, seed, *limits)

    monkeypatch.setattr(Simulator, "run", recorded)
    return made


def optimize(problem, **options):
    return jaxsig.optimize(problem, "gradient", **options)


def test_the_times_are_sumos_own_and_nothing_is_written_beside_the_input(cli, tmp_path, runs):
    detector = '<inductionLoop id="d" lane="wc_0" pos="9" period="60" file="loop.xml"/>'
    options = '<tripinfo-output value="trips.xml"/><log value="log.txt"/><step-length value="0.5"/>'
    config = write(tmp_path / "in", added=detector, options=options)
    inputs = set(config.parent.iterdir())
    output = cli("optimize --method gradient --simulate --runs 4 --out out", config).output
    assert set(config.parent.iterdir()) == inputs
    assert "Mean trip in SUMO" in output

    summary = json.loads((tmp_path / "out/summary.json").read_text())
    seeds = {seed for _, seed in runs}
    assert len(runs) == 4
    for key, plans in {"initial_": (), "": (tmp_path / "out/plan.add.xml",)}.items():
        expected = np.mean([sample.trip_time(config, *plans, seed=seed) for seed in seeds])
        assert summary[f"{key}simulated_trip_time"] == pytest.approx(expected)
    assert summary["model_trip_time"] == pytest.approx(summary["total_time"] * 3600 / 1100)
    page = run_report(jaxsig.read_results(tmp_path / "out"))
    for key in ("simulated_trip_time", "model_trip_time"):
        assert f"to {summary[key]:.1f} s" in page


def test_the_model_learns_what_only_the_simulator_knows(tmp_path, runs):
    # The model has one mean vehicle, but the slow ones all come from the north.
    routes = '<vType id="slow" tau="3.5"/>' + flow("wc", "ce", 600)
    routes += flow("nc", "cs", 400, 'type="slow"')
    problem = jaxsig.load(write(tmp_path, routes, added=sample.two_phases(24, 60)))
    rows = []
    alone, result = (
        optimize(problem, simulate=False),
        optimize(problem, simulate=11, progress=rows.append),
    )
    assert result.splits[0] > alone.splits[0] + 0.05
    plans = [problem._provenance.original.retimed(problem, r.splits) for r in (alone, result)]
    for name, plan in zip("ab", plans, strict=True):
        (tmp_path / name).write_bytes(plan["plan.add.xml"])
    first, second = (sample.trip_time(tmp_path / "a.sumocfg", name) for name in "ab")
    assert second < 0.9 * first
    assert result.total_time == pytest.approx(jaxsig.assign(problem, result.splits).total_time)

    assert len(runs) == result.details["simulator_runs"] == rows[-1].runs <= 11
    judging = {seed for _, seed in runs[:2]}  # today's plan goes first
    assert {plan for plan, seed in runs if seed in judging} == {
        runs[0][0],
        plans[1]["plan.add.xml"],
    }


def actuated(folder, routes):
    return write(folder, routes, net=sample.crossroads("--tls.default-type", "actuated"))


@pytest.mark.parametrize("simulate", [None, 4])
def test_a_plan_that_does_worse_gives_way_to_todays(tmp_path, simulate):
    config = actuated(tmp_path, flow("wc", "ce", 600) + flow("nc", "cs", 600))
    misled = jaxsig.load(config).replace(demand=[1000, 10])
    result = optimize(misled, simulate=simulate)
    assert result.notes[0].startswith("Today's plan is kept")
    assert "is not the model's demand" in result.notes[1]
    assert result.details["checked"]
    assert result.details["simulated_trip_time"] == result.details["initial_simulated_trip_time"]
    plan = plan_file(tmp_path, result.problem, result.splits)
    assert sample.trip_time(config, plan) == sample.trip_time(config)


@pytest.mark.parametrize(
    ("gains", "is_taken", "made"),
    [([9, 10, 11], True, 6), ([-9, -10, -11], False, 6), ([9, -8, 9, -8, 9, -8], False, 12)],
)
def test_a_gain_must_be_beyond_the_noise_of_the_seeds(tmp_path, monkeypatch, gains, is_taken, made):
    problem = jaxsig.load(write(tmp_path))
    today = plan_file(tmp_path, problem, problem.splits).read_bytes()

    def run(self, plan, seed, *limits):
        return Observed(100 - gains[seed % 1000] * (plan != today), np.zeros(4), np.zeros(4))

    monkeypatch.setattr(Simulator, "run", run)
    result = optimize(problem)
    assert (result.total_time < result.initial_total_time) is is_taken
    assert result.details["simulated_trip_time"] == 100 - 10 * is_taken
    assert result.details["simulator_runs"] == made


@pytest.mark.parametrize(
    "options",
    [
        {"simulate": False, "vary": "splits,cycle", "start": "equal"},
        {"objective": lambda problem, solved: solved.total_time},
    ],
)
def test_without_a_check_an_actuated_program_stays(tmp_path, runs, options):
    problem = jaxsig.load(actuated(tmp_path, sample.UNEVEN))
    result = optimize(problem, **options)
    assert (result.details["checked"], runs) == (False, [])
    assert result.notes[0].startswith("Unchecked")
    assert result.total_time == pytest.approx(result.initial_total_time)
    assert written(result.problem, result.splits)["c"].get("type") == "actuated"


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are shell scripts")
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (None, "could not be run"),
        ("echo 'Error: No luck.' >&2; exit 3", "SUMO failed with status 3 (Error: No luck)"),
        ("exit 0", "could not be run and read"),
        ("exec sleep 600", "had not finished"),
    ],
)
def test_without_a_working_simulator_the_plan_is_marked(cli, tmp_path, monkeypatch, script, cause):
    config, program = write(tmp_path / "in"), tmp_path / "sumo"
    if script:
        program.write_text(f"#!/bin/sh\n{script}\n")
        program.chmod(0o755)
    monkeypatch.setenv("SUMO_BINARY", str(program))
    if cause == "had not finished":
        monkeypatch.setattr(simulation, "_HANG", 0.3)
    cli("optimize --method gradient --out out", config)
    results = jaxsig.read_results(tmp_path / "out")
    [warning] = [text for text in results.summary["warnings"] if text.startswith("Unchecked")]
    assert cause in warning
    assert results.summary["details"]["checked"] is False
    assert results.summary["total_time"] < results.summary["initial_total_time"]
    assert (tmp_path / "out/plan.add.xml").exists()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    problem = jaxsig.load(write(tmp_path))
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    assert "pip install eclipse-sumo" in optimize(problem, simulate=True).notes[0]


def test_ctrl_c_keeps_the_models_plan(tmp_path):
    def interrupt(row):
        if getattr(row, "runs", 0):
            raise KeyboardInterrupt

    with pytest.raises(jaxsig.SearchInterrupted) as stopped:
        optimize(jaxsig.load(write(tmp_path)), simulate=True, progress=interrupt)
    result = stopped.value.result
    assert result.notes[0].startswith("Unchecked")
    assert result.total_time < result.initial_total_time


def test_what_cannot_be_simulated_is_refused(tmp_path):
    problem = jaxsig.load(write(tmp_path))
    with pytest.raises(InputError, match="needs a SUMO scenario"):
        optimize(jaxsig.load("grid"), simulate=True)
    with pytest.raises(InputError, match="whole number from 4"):
        optimize(problem, simulate=3)
    with pytest.raises(InputError, match="cannot take an objective"):
        optimize(problem, simulate=True, objective=lambda problem, solved: solved.total_time)


@pytest.mark.long
def test_the_experiments(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsig._results.html.run_report", lambda results: "")  # drawing is slow
    routes = flow("wc", "ce", 600) + flow("nc", "cs", 100)
    study, paths = Study(tmp_path / "out", quick=True), {"one": write(tmp_path / "in", routes)}
    [groups] = sumo_model.run(study, paths).values()
    assert groups.flow.tolist() == pytest.approx(groups.sumo_flow.tolist(), rel=0.01)
    assert groups.delay.tolist() == pytest.approx(groups.sumo_delay.tolist(), rel=0.25)
    times = sumo_plans.run(study, paths)["one"].astype(float)
    assert times["today"] == pytest.approx(sample.trip_time(paths["one"]), abs=0.05)
    assert times["tlsCoordinator"] == times["today"]  # one signal has no neighbour to follow
    assert (times.drop(["today", "tlsCoordinator"]) < times["today"]).all()


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Nine signals, of which A1 is actuated, and two streams that cross there."""
    net = sample.grid()
    [state, _, other, _] = (p.get("state") for p in ElementTree.fromstring(net).find("tlLogic"))
    free = 'minDur="30" maxDur="60"'
    phases = (42, state, free), (3, yellow(state)), (42, other, free), (3, yellow(other))
    added = sample.program(*phases, head='id="A1" type="actuated" programID="own"')
    routes = flow("left1A1", "C1right1", 600) + flow("bottom0A0", "A2top0", 200)
    return jaxsig.load(write(tmp_path_factory.mktemp("in"), routes, net=net, added=added))


@pytest.mark.parametrize("fault", ["skipped", "fails", "is better actuated", "jams"])
def test_the_other_signals_are_retimed_around_an_actuated_one(mixed, monkeypatch, fault):
    today = mixed._provenance.original.retimed(mixed, mixed.splits)["plan.add.xml"]

    def run(self, plan, *limits):
        if fault == "fails" or (fault == "jams" and plan != today):
            raise SimulatorError("no luck")
        seconds = 100 if plan == today else 80 if b'"actuated"' in plan else 90
        return Observed(seconds, np.zeros(36), np.zeros(36))

    monkeypatch.setattr(Simulator, "run", run)
    result = optimize(mixed, max_iterations=5, simulate=False if fault == "skipped" else None)
    assert result.details["checked"] is (fault == "is better actuated")
    assert written(result.problem, result.splits)["A1"].get("type") == "actuated"
    assert (result.total_time < result.initial_total_time) is (fault != "jams")
    assert result.total_time == pytest.approx(jaxsig.assign(mixed, result.plan).total_time)
