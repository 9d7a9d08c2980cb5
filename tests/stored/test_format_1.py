"""What the first release stored opens in every later one.

The archive was written by that release, and is never made again: a change that fails here needs a
migration. It has a checkpoint of each method after two iterations, and a sweep of one run.
"""

import shutil
from pathlib import Path

import pytest

import jaxsig

SEARCH = {"start": "random", "seed": 3, "bound": False}
OPTIONS = {"auto": {"population": 2, "steps": 8, "patience": 1}, "anneal": {"steps": 20}}
SPEC = {"network": "grid", "method": "gradient", "start": "unequal", "max_iterations": 3}
RUN, RUN_TOTAL, RUN_SECONDS = "grid-gradient-854666ef5752", 99.11546001609356, 0.5656397500000026


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("method", "total"),
    [
        ("auto", 194.729990),
        ("gradient", 129.362429),
        ("local", 99.622818),
        ("iterative", 99.010739),
        ("anneal", 100.082094),
    ],
)
def test_a_checkpoint_goes_on_in_another_release(stored, method, total, monkeypatch):
    monkeypatch.setattr("jaxsig._search.checkpoint.__version__", "99.0")
    rows = []
    result = jaxsig.optimize(
        jaxsig.load("grid"),
        method,
        options=OPTIONS.get(method),
        max_iterations=4,
        checkpoint=stored / "checkpoints" / f"{method}.npz",
        progress=rows.append,
        **SEARCH,
    )
    assert [row.iteration for row in rows] == [3, 4]
    assert result.history.best_total_time[2] == pytest.approx(total)
    assert result.total_time < total


def test_a_result_folder_is_read_and_its_signals_give_its_total(stored):
    folder = stored / "sweep" / RUN
    results = jaxsig.read_results(folder)
    assert (results.summary["total_time"], len(results.links)) == (RUN_TOTAL, 24)
    retimed = jaxsig.load("grid", signals=folder / "signals.csv")
    assert jaxsig.assign(retimed).total_time == pytest.approx(RUN_TOTAL)


def test_a_finished_run_of_a_sweep_is_not_repeated(stored):
    table = jaxsig.sweep(SPEC, out=stored / "sweep")
    assert (list(table.run), list(table.seconds)) == ([RUN], [RUN_SECONDS])
