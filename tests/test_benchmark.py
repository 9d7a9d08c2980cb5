"""The benchmark's answers and its checks of them. Nothing here looks at speed."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jaxsig
from experiments.benchmark import commands, reference, workloads
from experiments.benchmark.cases import new_plans
from experiments.benchmark.gpu.waves import in_waves
from experiments.benchmark.gpu.works import WORKS
from experiments.benchmark.measuring import Measurement, repeat_on_prefix
from experiments.benchmark.peers import Pytraf
from experiments.benchmark.sections import SECTIONS
from experiments.networks import street_grid
from tests import independent


def run_benchmark(folder, *arguments, module="experiments.benchmark", **environment):
    command = [sys.executable, "-m", module, *arguments, "--out", folder]
    root, environment = Path(__file__).parents[1], os.environ | environment
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout == (folder / "benchmark.md").read_text()
    return json.loads((folder / "benchmark.json").read_text())


run_gpu_benchmark = partial(run_benchmark, module="experiments.benchmark.gpu")


@pytest.mark.long
def test_both_sides_solve_the_same_problems_in_a_quick_run(tmp_path):
    pytest.importorskip("pytraf")
    report = run_benchmark(tmp_path, "--quick", JAXSIG_DATA="")
    rows = {row["section"]: row for row in report["rows"]}
    skipped = {entry["section"] for entry in report["skipped"]}
    assert skipped <= {"frank-wolfe", "search"}  # whose peers may be absent
    assert rows.keys() | skipped == {name for name, own in SECTIONS.items() if own.has_quick_form}
    for name, row in rows.items():
        # AequilibraE stops on the times of its previous iteration, so it can be a little over.
        ours, theirs = (1e-4, 1e-3) if name == "frank-wolfe" else (1e-8, 2e-8)
        assert row["ours"]["gap"] <= ours
        if row["other"]:
            assert row["other"]["gap"] <= theirs
            assert row["other"]["imbalance"] <= 1e-9


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "without", "sides"),
    [
        ("similar", [], {"device in float64", "device in float32", "CPU", "pytraf"}),
        ("gradient", ["float32"], {"device in float64", "CPU"}),
    ],
)
def test_every_side_of_the_gpu_table_is_checked(tmp_path, kind, without, sides):
    pytest.importorskip("pytraf")
    report = run_gpu_benchmark(tmp_path, "--quick", "--work", kind, "--without", "sizes", *without)
    (row,) = report["rows"]
    assert row["sides"].keys() == sides, row["failures"]
    assert row["sides"]["device in float64"]["plans"] == row["plans"]
    for name, side in row["sides"].items():
        assert side["gap"] <= (2e-5 if "float32" in name else 2e-8)
        if side["plans"] < row["plans"]:
            assert f" for {side['plans']:,} |" in (tmp_path / "benchmark.md").read_text()


@pytest.mark.long
def test_a_side_that_is_out_of_time_is_reported(tmp_path):
    arguments = "--quick", "--work", "random", "--step-limit", "0", "--without", "pytraf", "float32"
    (row,) = run_gpu_benchmark(tmp_path, *arguments)["rows"]
    assert row["failures"] == dict.fromkeys(("device in float64", "CPU"), "out of time")


@pytest.mark.parametrize("width", [1, 3, 5])
def test_a_wave_holds_few_wide_batches(width):
    waves = in_waves(WORKS, width)
    assert sorted(WORKS.index(work) for wave in waves for work in wave) == list(range(len(WORKS)))
    assert max(sum(not work.is_small for work in wave) for wave in waves) <= width


@pytest.mark.parametrize(("each", "count"), [(1.0, 8), (0.01, 256), (1e-4, 1000)])
def test_a_slow_side_solves_as_many_plans_as_fill_its_time(each, count):
    found = repeat_on_prefix(lambda plans: 0.1 + each * plans, 8, 1000, enough=3)
    assert found[:2] == (count, 0.1 + each * count)


def test_missing_data_is_skipped_with_the_reason(tmp_path):
    report = run_benchmark(tmp_path, "differences", JAXSIG_DATA=str(tmp_path))
    assert not report["rows"]
    assert [entry["reason"] for entry in report["skipped"]] == ["JAXSIG_DATA has no tntp/Anaheim"]


def test_a_whole_process_runs_the_code_of_its_folder_and_may_not_fail(tmp_path):
    (tmp_path / "jaxsig.py").write_text("open('ran', 'w').write('x' * 50_000_000)")
    timing, _ = commands._timed(["-m", "jaxsig"], tmp_path, enough=0)
    assert (tmp_path / "ran").exists()
    assert timing.peak_bytes > 50e6
    with pytest.raises(subprocess.CalledProcessError):
        commands._timed(["-c", "raise SystemExit(3)"], tmp_path, enough=0)


def test_the_check_catches_wrong_flows():
    pytest.importorskip("pytraf")
    problem = street_grid(9)
    plans = new_plans(problem, 2)
    peer = Pytraf(reference.roads(problem))
    peer.set_capacity(reference.Capacities(problem)(plans)[0])
    flow = peer.solve(1e-10, 1)

    def faults(plan, flow):
        unchecked = Measurement("peer", 1.0, (1.0,), 0)
        return reference.faults(reference.checked(problem, plan[None], unchecked, flow[None]), 1e-8)

    assert not faults(plans[0], flow)
    assert "has a gap" in faults(plans[1], flow)[0]
    assert "loses" in faults(plans[0], 0.999 * flow)[-1]
    assert faults(plans[0], flow * np.nan)


@pytest.mark.long
def test_the_check_catches_one_wrong_plan_where_signals_serve_turns():
    problem = jaxsig.load("downtown", cost="webster")
    plans = new_plans(problem, 3)
    flows = np.array(workloads.time_and_flow(plans, problem, None)[1])

    def faults(flows):
        unchecked = Measurement("jaxsig", 1.0, (1.0,), 0)
        return reference.faults(reference.checked(problem, plans, unchecked, flows), 1e-8)

    assert not faults(flows)
    assert "has a gap" in faults(flows[[0, 1, 1]])[0]
    assert "loses" in faults(flows * [[1], [0.999], [1]])[-1]


@pytest.mark.parametrize("signals", [4, 25, 250])
def test_a_street_grid_has_its_size_and_load(signals):
    problem = street_grid(signals, seed=3, load=0.7)
    assert len(problem.phases) == 2 * len(set(problem.signals.junction)) == 2 * signals
    is_block = problem.network.alpha > 0
    blocks_driven = problem.demand @ independent.shortest_times(problem, 1.0 * is_block)
    assert blocks_driven / (problem.network.capacity[is_block].sum() / 2) == pytest.approx(0.7)


def test_a_street_grid_follows_its_seed():
    first, again, other = (street_grid(9, seed=seed).demand for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
