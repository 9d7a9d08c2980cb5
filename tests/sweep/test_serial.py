"""Sweeps in this process: what they write, and that no run is lost, repeated or mistaken."""

import hashlib
import json

import jax
import pandas as pd
import pytest

import jaxsig
from jaxsig.search import Gradient


@pytest.fixture
def searched(monkeypatch):
    """The seed of each search that is begun."""
    seeds = []

    def optimize(problem, **options):
        seeds.append(options["seed"])
        return jaxsig.optimize(problem, **options)

    monkeypatch.setattr("jaxsig._results.runs.optimize", optimize)
    return seeds


def test_each_row_is_what_optimize_gives(tmp_path, spec):
    spec |= {"seed": [0, 1], "demand-scale": [1, 1.2]}
    seen = []
    with jax.enable_x64(False):
        table = jaxsig.sweep(
            spec, tmp_path, progress=lambda t: seen.append(sum(t.status == "done"))
        )
    assert seen == [0, 1, 2, 3, 4]
    assert table.attrs["varied"] == ["seed", "demand_scale"]
    assert list(table)[:6] == ["run", "status", "error", "seed", "demand_scale", "total_time"]
    history = pd.read_csv(tmp_path / "history.csv")
    for row in table.itertuples():
        problem = jaxsig.load("grid", demand_scale=row.demand_scale)
        options = {"start": "random", "seed": row.seed, "max_iterations": 3, "bound": False}
        expected = jaxsig.optimize(problem, "gradient", **options)
        assert (row.total_time, row.equilibria) == (expected.total_time, expected.equilibria)
        stored = jaxsig.read_results(tmp_path / row.run)
        assert stored.splits.tolist() == expected.splits.tolist()
        assert {file.name for file in (tmp_path / row.run).glob("[!.]*")} == {
            "summary.json",
            *stored.summary["files"],
        }
        totals = history.total_time[history.run == row.run]
        assert totals.tolist() == expected.history.total_time.tolist()
    written = pd.read_csv(tmp_path / "runs.csv")
    assert list(written) == list(table)
    assert written.total_time.tolist() == table.total_time.tolist()


def test_only_what_is_new_changed_or_damaged_is_run(tmp_path, spec, plan, searched):
    out = tmp_path / "out"
    first = jaxsig.sweep(spec | {"seed": [0, 1], "signals": plan}, out)
    table = jaxsig.sweep(spec | {"signals": plan}, out)
    assert searched == [0, 1, 2, 3]
    pd.testing.assert_frame_equal(table[:2], first, check_like=True)
    assert jaxsig.read_results(out / table.run[0]).summary["inputs"] == (
        {"path": str(plan), "sha256": hashlib.sha256(plan.read_bytes()).hexdigest()},
    )

    (out / table.run[0] / "signals.csv").write_text("edited")
    (out / table.run[1] / "links.csv").write_text("damaged")
    (out / table.run[2] / "summary.json").unlink()
    grid = jaxsig.load("grid")
    jaxsig.write_results(out / table.run[3], grid, jaxsig.assign(grid))
    with pytest.raises(jaxsig.InputError, match=r"links.csv \(edited\)") as refusal:
        jaxsig.sweep(spec | {"signals": plan}, out)
    assert (len(refusal.value.faults), len(searched)) == (1, 4)
    again = jaxsig.sweep(spec | {"signals": plan}, out, overwrite=True)
    assert (out / table.run[0] / "signals.csv").read_text() == "edited"
    assert searched[4:] == [1, 2, 3]
    assert again.total_time.tolist() == table.total_time.tolist()

    plan.write_text(plan.read_text() + "\n")
    jaxsig.sweep(spec | {"seed": 0, "signals": plan}, out)
    assert searched[7:] == [0]


def test_a_file_that_changes_in_mid_sweep_is_not_seen(tmp_path, spec, plan):
    spec |= {"seed": 0, "signals": plan, "demand_scale": [1 + n / 100 for n in range(10)]}
    table = jaxsig.sweep(spec, tmp_path / "out", progress=lambda _: plan.write_text("gone"))
    assert set(table.status) == {"done"}


def test_a_failed_run_is_recorded_and_tried_again(tmp_path, spec, searched, monkeypatch):
    init = Gradient.init

    def failing(*arguments):
        if searched[-1] == 1:
            raise MemoryError("no room")
        return init(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Gradient, "init", failing)
        table = jaxsig.sweep(spec, tmp_path)
    assert table.status.tolist() == ["done", "failed", "done", "done"]
    assert pd.read_csv(tmp_path / "runs.csv").error[1] == "MemoryError: no room"
    assert "Traceback" in (tmp_path / table.run[1] / "error.txt").read_text()
    assert set(jaxsig.sweep(spec, tmp_path).status) == {"done"}
    assert searched == [0, 1, 2, 3, 1]
    assert not (tmp_path / table.run[1] / "error.txt").exists()


@pytest.mark.parametrize("is_damaged", [False, True])
def test_ctrl_c_leaves_a_run_to_be_resumed(tmp_path, spec, monkeypatch, recwarn, is_damaged):
    expected = jaxsig.sweep(spec, tmp_path / "calm")
    step, steps = Gradient.step, []

    def counted(*arguments):
        steps.append(None)
        if len(steps) == 6:  # the last of the second run
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(Gradient, "step", counted)
    out = tmp_path / "cut"
    with pytest.raises(KeyboardInterrupt):
        jaxsig.sweep(spec, out)
    assert pd.read_csv(out / "runs.csv").status.tolist() == ["done", *["pending"] * 3]
    run = out / expected.run[1]
    if is_damaged:
        (run / "checkpoint-refused-1.npz").write_text("earlier")
        (run / "checkpoint.npz").write_text("damaged")
    table = jaxsig.sweep(spec, out)
    kept = [path.read_text() for path in sorted(run.glob("checkpoint*"))]
    assert kept == ["earlier", "damaged"] * is_damaged
    recorded = " ".join(jaxsig.read_results(run).summary["warnings"])
    assert ("not a checkpoint. It is kept as checkpoint-refused-2.npz" in recorded) == is_damaged
    assert any("checkpoint-refused-2.npz" in str(w.message) for w in recwarn) == is_damaged
    assert len(steps) == 6 + (3 if is_damaged else 1) + 6
    pd.testing.assert_frame_equal(*(t.drop(columns="seconds") for t in (table, expected)))


def test_a_second_driver_is_kept_out(tmp_path, spec, searched):
    def intrude(table):
        with pytest.raises(jaxsig.InputError, match="in use by another sweep"):
            jaxsig.sweep(spec, tmp_path)

    jaxsig.sweep(spec | {"seed": 0}, tmp_path, progress=intrude)
    assert searched == [0]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("sweep.json", json.dumps({"format_version": 99}), "upgrade jaxsig"),
        ("sweep.json", "{", "not a sweep's"),
        ("runs.csv", "mine", "not a sweep's"),
    ],
)
def test_a_foreign_folder_is_refused(tmp_path, spec, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(jaxsig.InputError, match=words):
        jaxsig.sweep(spec, tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == [text]


def test_an_edited_table_of_runs_is_never_lost(tmp_path, spec):
    spec, runs = spec | {"seed": 0}, tmp_path / "runs.csv"
    with pytest.warns(UserWarning, match="runs.csv") as said:
        table = jaxsig.sweep(spec, tmp_path, progress=lambda _: runs.write_text("edited"))
    assert (len(said), list(table.status), runs.read_text()) == (1, ["done"], "edited")
    with pytest.raises(jaxsig.InputError, match=r"runs.csv \(edited\).*--overwrite"):
        jaxsig.sweep(spec, tmp_path)
    (tmp_path / ".jaxsig.json").unlink()  # as in a sweep of an earlier release
    jaxsig.sweep(spec, tmp_path)
    assert (tmp_path / "runs-earlier-1.csv").read_text() == "edited"
    assert list(pd.read_csv(runs).status) == ["done"]


def test_a_failure_in_drawing_costs_only_the_report(tmp_path, spec, monkeypatch):
    jaxsig.sweep(spec | {"seed": 0}, tmp_path)
    monkeypatch.setattr("jaxsig._results.html.sweep_report", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        jaxsig.sweep(spec, tmp_path)
    assert set(pd.read_csv(tmp_path / "runs.csv").status) == {"done"}
    assert not (tmp_path / "report.html").exists()
