"""`jaxsig gradients`."""

import json
from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose

import jaxsig

ESTIMATORS = ["implicit", "forward", "central", "unrolled", "fixed_flow"]


def test_writes_the_estimators_side_by_side(cli):
    output = cli("gradients grid --start random --seed 3 --out slopes").stdout
    table = pd.read_csv("slopes/gradients.csv")
    summary = jaxsig.read_results("slopes").summary
    assert list(table) == ["junction", "phase", *ESTIMATORS]
    assert list(summary["estimators"]) == ESTIMATORS
    assert all(output.count(name) >= 2 for name in ESTIMATORS)
    assert (summary["command"], summary["options"]["seed"]) == ("gradients", 3)

    problem = jaxsig.load("grid")
    exact = jaxsig.gradient(problem, jaxsig.starting_plan(problem, "random", seed=3))
    for name in ("implicit", "central"):
        assert_allclose(table[name], exact, atol=1e-4 * abs(exact).max())


def test_a_missed_gap_is_marked(cli, monkeypatch):
    monkeypatch.setattr("jaxsig._assignment.arguments.MAX_ITERATIONS", {"newton": 200, "bfw": 0})
    result = cli("gradients grid --start random --solver bfw --out slopes", status=3)
    assert "equilibria missed their gap" in result.stderr
    assert not json.loads(Path("slopes/summary.json").read_text())["converged"]
    assert pd.read_csv("slopes/gradients.csv").forward.isna().all()


def test_bad_input_writes_nothing(cli):
    assert "step must be" in cli("gradients grid --step 2 --out slopes", status=2).stderr
    assert not Path("slopes").exists()
