"""What was stored for a SUMO scenario opens, though its lanes that merge are now read as one.

The archive is never made again. It has a crossing where two lanes merge, and the checkpoint and the
signal table of a search that a release stopped after two iterations.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxsig


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-2-sumo.zip"), tmp_path)
    return tmp_path


def test_a_checkpoint_goes_on_from_its_best_plan(stored):
    problem, rows = jaxsig.load(stored / "a.sumocfg"), []
    options = {"checkpoint": stored / "search.npz", "progress": rows.append}
    for name in ("saturation_flow", "demand"):
        other = problem.replace(**{name: 0.9 * getattr(problem, name)})
        with pytest.raises(jaxsig.InputError, match="differs in: problem;"):
            jaxsig.optimize(other, "gradient", max_iterations=4, **options)

    result = jaxsig.optimize(problem, "gradient", max_iterations=4, **options)
    assert [row.iteration for row in rows] == [3, 4]
    assert "began anew from the best plan" in result.notes[-1]
    assert result.history.best_total_time[2] == pytest.approx(19.163132)
    # With half of the capacity, no plan is as quick as the stored one seemed.
    assert result.history.best_total_time[2] < result.total_time < result.initial_total_time
    again = jaxsig.optimize(problem, "gradient", max_iterations=5, **options)
    assert "began anew" not in again.notes[-1]


def test_a_signal_table_keeps_its_own_saturation_flows_and_its_plan_reads_back(stored):
    problem = jaxsig.load(stored / "a.sumocfg")
    as_stored = jaxsig.load(stored / "a.sumocfg", signals=stored / "signals.csv")
    assert jaxsig.assign(as_stored).total_time == pytest.approx(19.163638)
    assert max(as_stored.saturation_flow) == pytest.approx(2 * max(problem.saturation_flow), abs=1)
    plan = jaxsig.read_plan(stored / "signals.csv", problem)
    np.testing.assert_allclose(plan.splits, as_stored.splits)
