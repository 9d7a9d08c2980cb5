"""An earlier release's results, signal tables and sweep folders open whole."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsig
from tests.stored.searches import FOUND, long_street

RUN, RUN_TOTAL, RUN_SECONDS = "grid-gradient-854666ef5752", 99.11546001609356, 0.5656397500000026


def test_a_result_folder_is_read_and_its_signals_give_its_total(unpack):
    unpack("format-1")
    results = jaxsig.read_results(f"sweep/{RUN}")
    assert (results.summary["total_time"], len(results.links)) == (RUN_TOTAL, 24)
    retimed = jaxsig.load("grid", signals=f"sweep/{RUN}/signals.csv")
    assert jaxsig.assign(retimed).total_time == pytest.approx(RUN_TOTAL)


def test_a_finished_run_of_a_sweep_is_not_repeated(unpack):
    unpack("format-1")
    spec = {"network": "grid", "method": "gradient", "start": "unequal", "max_iterations": 3}
    table = jaxsig.sweep(spec, out="sweep")
    assert (list(table.run), list(table.seconds)) == ([RUN], [RUN_SECONDS])


def test_nor_is_one_on_a_real_network(unpack):
    unpack("format-2-real-networks")
    stored = pd.read_csv("sweep/runs.csv")
    spec = {"network": ["gmns", "utdf/one.csv"], "method": "gradient", "max_iterations": 2}
    table = jaxsig.sweep(spec, out="sweep")
    assert list(table.run) == list(stored.run)
    assert list(table.total_time) == pytest.approx([21.066069, 59.492053])


@pytest.mark.parametrize("name", FOUND)
def test_cycles_and_offsets_give_their_total(unpack, name):
    unpack("format-2-cycles-offsets")
    iterations, total, cycles, offsets = FOUND[name]
    results = jaxsig.read_results(name)
    assert results.summary["total_time"] == pytest.approx(total)
    assert len(results.history) == iterations + 1
    junctions = results.phases.drop_duplicates("junction")
    assert junctions["cycle"].tolist() == cycles
    timing = {"cycle": cycles}
    if name != "cycles":
        assert np.allclose(junctions["offset"], offsets)
        timing["offset"] = offsets
    problem = long_street(**timing).replace(progression=name != "cycles")
    assert jaxsig.assign(problem, results.splits).total_time == pytest.approx(total, rel=1e-5)


def test_a_signal_table_keeps_its_own_saturation_flows_and_its_plan_reads_back(unpack):
    """Two lanes merge at this crossing. That release counted them apart."""
    unpack("format-2-sumo")
    problem, as_stored = jaxsig.load("a.sumocfg"), jaxsig.load("a.sumocfg", signals="signals.csv")
    assert jaxsig.assign(as_stored).total_time == pytest.approx(19.163638)
    assert max(as_stored.saturation_flow) == pytest.approx(2 * max(problem.saturation_flow), abs=1)
    np.testing.assert_allclose(jaxsig.read_plan("signals.csv", problem).splits, as_stored.splits)


@pytest.mark.parametrize(
    ("name", "network", "loading", "total"),
    [
        ("gmns", "gmns", {"cost": "bpr"}, 21.094125),
        ("table", "town", {"cost": "bpr"}, 30.748577),
        ("utdf", "utdf/one.csv", {"period": 3600, "demand": "results/utdf/demand.csv"}, 59.516662),
        ("sumo", "sumo/case.sumocfg", {}, 106.24581),
        ("stages", "grid", {"cost": "webster"}, 144.72934),
    ],
)
def test_a_stored_plan_gives_its_total_under_the_defaults_of_its_day(
    unpack, name, network, loading, total
):
    unpack("format-2-real-networks")
    results = jaxsig.read_results(f"results/{name}")
    assert results.summary["total_time"] == pytest.approx(total)
    signals = pd.read_csv(f"results/{name}/signals.csv")
    signals = signals if "lost_time" in signals else signals.assign(lost_time=0)
    retimed = jaxsig.load(network, signals=signals, **loading)
    np.testing.assert_allclose(retimed.splits, results.splits)
    assert jaxsig.assign(retimed).total_time == pytest.approx(total, rel=1e-5)


def test_each_stage_of_a_result_opens_and_a_new_run_beside_them_leaves_them(unpack):
    unpack("format-2-real-networks")
    stages = jaxsig.read_results("results/stages").summary["stages"]
    folders = sorted(Path("results/stages").glob("stage-*"))
    grid = jaxsig.load("grid")
    jaxsig.write_results("results/stages", grid, jaxsig.assign(grid))
    totals = [jaxsig.read_results(folder).summary["total_time"] for folder in folders]
    assert totals == [stage["total_time"] for stage in stages]
    assert len(totals) == 2
