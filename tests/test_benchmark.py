"""The benchmark's answers and its checks of them. Nothing here looks at speed."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.benchmark import commands, reference
from experiments.benchmark.cases import new_plans
from experiments.benchmark.measuring import Measurement
from experiments.benchmark.peers import Pytraf
from experiments.benchmark.sections import SECTIONS
from experiments.networks import street_grid
from tests import independent


def run_benchmark(folder, *arguments, **environment):
    command = [sys.executable, "-m", "experiments.benchmark", *arguments, "--out", folder]
    root, environment = Path(__file__).parents[1], os.environ | environment
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout == (folder / "benchmark.md").read_text()
    return json.loads((folder / "benchmark.json").read_text())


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
