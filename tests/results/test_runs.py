"""Result folders, written and read from Python."""

import dataclasses
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxsig
from jaxsig._model.problem import with_provenance


@pytest.fixture(scope="module")
def grid():
    return jaxsig.load("grid")


@pytest.fixture(scope="module")
def result(grid):
    return jaxsig.optimize(grid, "gradient", start="unequal", max_iterations=3)


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("jaxsig._results.html.run_report", lambda results: "a report")


@pytest.fixture
def folder(tmp_path, grid, result):
    jaxsig.write_results(tmp_path, grid, result)
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def test_a_search_comes_back_to_the_last_digit(folder, grid, result):
    stored = jaxsig.read_results(folder)
    assert stored.summary["total_time"] == result.total_time
    np.testing.assert_array_equal(stored.splits, result.splits)
    links = jaxsig.link_table(grid, result.equilibrium)
    initial = jaxsig.link_table(grid, result.initial_equilibrium)
    for name in ("flow", "time", "volume_capacity"):
        links[f"initial_{name}"] = initial[name]
    pd.testing.assert_frame_equal(stored.links, links, check_exact=True)
    pd.testing.assert_frame_equal(stored.history, result.history, check_exact=True)
    assert stored.movements is None
    with pytest.raises(TypeError):
        stored.summary["options"]["gap"] = 1


def test_awkward_labels_and_turns_come_back(tmp_path):
    network = jaxsig.Network(
        from_node=["NA", "007", "=a,b"],
        to_node=["=a,b", "=a,b", 5],
        free_flow_time=1,
        capacity=900,
        coordinates={"NA": (1, 2.5)},
        turns=jaxsig.Turns(from_node=["007"], to_node="=a,b", next_node=5, penalty=0.5),
    )
    demand = jaxsig.Demand(origin=["NA", "007"], destination=[5, 5], flow=100)
    signals = jaxsig.Signals(
        junction=["é", "é"], phase=[1, "-x"], from_node=["NA", "007"], to_node="=a,b", next_node=5
    )
    problem = jaxsig.build_problem(network, demand, signals)
    equilibrium = jaxsig.assign(problem)
    jaxsig.write_results(tmp_path, problem, equilibrium)
    stored = jaxsig.read_results(tmp_path)
    pd.testing.assert_frame_equal(stored.movements, jaxsig.movement_table(problem, equilibrium))
    assert tuple(zip(stored.phases.junction, stored.phases.phase, strict=True)) == problem.phases
    pd.testing.assert_frame_equal(stored.turns, jaxsig.turn_table(problem, equilibrium))
    places = stored.phases[["node", "ring", "barrier", "lost_time"]]
    assert places.to_numpy().tolist() == [["=a,b", 1, 1, 0]] * 2
    assert stored.nodes.node.tolist() == ["NA", "007", "=a,b", 5]
    np.testing.assert_array_equal(stored.nodes[["x", "y"]], [[1, 2.5], *[[np.nan] * 2] * 3])


@pytest.mark.parametrize("bound", [None, 90.0])
def test_the_summary_is_strict_json_with_a_bound_only_if_proved(tmp_path, grid, result, bound):
    details = {"spread": np.float32("nan"), "counts": np.arange(2)}
    result = dataclasses.replace(result, lower_bound=bound, details=details)
    jaxsig.write_results(tmp_path, grid, result)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["details"] == {"spread": None, "counts": [0, 1]}
    assert summary.get("lower_bound", "absent") == (bound or "absent")


def test_an_earlier_runs_files_go_and_the_users_stay(folder, grid, result):
    (folder / "skipped.csv").write_text("mine")
    jaxsig.write_results(folder, grid, result.equilibrium)
    tables = {f"{name}.csv" for name in ("links", "nodes", "phases", "skipped")}
    tables |= {"performance.csv", "timing.csv"}
    assert set(contents(folder)) == {"summary.json", "report.html", *tables}
    assert jaxsig.read_results(folder).skipped is None


@pytest.mark.parametrize("name", ["signals.csv", "links.csv", "summary.json", "report.html"])
def test_a_file_of_the_users_is_replaced_only_on_request(tmp_path, grid, result, name):
    path = tmp_path / name
    for cause in ("not one of its own", "edited"):
        path.write_text(path.read_text().replace("r", "R", 1) if path.exists() else "mine")
        before = contents(tmp_path)
        with pytest.raises(jaxsig.InputError, match=rf"{name} \({cause}\).*overwrite=True"):
            jaxsig.write_results(tmp_path, grid, result)
        assert contents(tmp_path) == before
        jaxsig.write_results(tmp_path, grid, result, overwrite=True)
        assert path.read_bytes() != before[name]
    jaxsig.write_results(tmp_path, grid, result)


def test_an_edit_is_remembered_through_a_run_that_does_not_write_that_file(folder, grid, result):
    (folder / "signals.csv").write_text("edited")
    assert jaxsig.read_results(folder).summary["converged"]
    jaxsig.write_results(folder, grid, result.equilibrium, overwrite=True)
    with pytest.raises(jaxsig.InputError, match="edited"):
        jaxsig.write_results(folder, grid, result)
    assert (folder / "signals.csv").read_text() == "edited"


@pytest.mark.parametrize("is_first", [True, False])
def test_the_files_of_a_killed_run_are_still_its_own(tmp_path, grid, result, monkeypatch, is_first):
    if not is_first:
        jaxsig.write_results(tmp_path, grid, result.initial_equilibrium)
    move = Path.replace
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", lambda a, b: 1 / (b.name != "phases.csv") and move(a, b))
        with pytest.raises(ZeroDivisionError):
            jaxsig.write_results(tmp_path, grid, result)
    assert "initial_flow" in (tmp_path / "links.csv").read_text()
    jaxsig.write_results(tmp_path, grid, result)
    assert jaxsig.read_results(tmp_path).summary["total_time"] == result.total_time


def test_a_folder_of_an_earlier_release_goes_by_its_summary(folder, grid, result):
    (folder / ".jaxsig.json").unlink()
    stage = shutil.copytree(folder, folder / "stage-1")
    before = contents(stage)
    (folder / "signals.csv").write_text("edited")
    with pytest.raises(jaxsig.InputError, match=r"replace signals.csv \(edited\);"):
        jaxsig.write_results(folder, grid, result)
    jaxsig.write_results(folder, grid, result.equilibrium)
    assert not (folder / "history.csv").exists()
    assert (folder / "signals.csv").read_text() == "edited"
    assert contents(stage) == before


def test_an_input_is_never_overwritten(folder, result):
    before = contents(folder)
    problem = jaxsig.load("grid", signals=folder / "signals.csv")
    with pytest.raises(jaxsig.InputError, match="is an input"):
        jaxsig.write_results(folder, problem, result, overwrite=True)
    assert contents(folder) == before


def with_original(problem, retimed):
    return with_provenance(problem, original=SimpleNamespace(retimed=retimed))


def test_the_plan_is_also_written_in_its_own_format(folder, grid, result):
    def retimed(problem, splits):
        return {"timing.txt": splits.tobytes(), "links.csv": b"theirs"}

    problem = with_original(grid, retimed)
    jaxsig.write_results(folder, problem, result)
    stored = jaxsig.read_results(folder)
    assert contents(folder)["timing.txt"] == stored.splits.tobytes()
    assert contents(folder)["retimed_links.csv"] == b"theirs"
    assert {*stored.summary["files"], "summary.json"} == set(contents(folder))
    with pytest.raises(jaxsig.InputError, match="is an input"):
        jaxsig.write_results(folder, problem, result, inputs=[folder / "timing.txt"])
    (folder / "timing.txt").write_text("edited")
    with pytest.raises(jaxsig.InputError, match="edited"):
        jaxsig.write_results(folder, problem, result)


def test_a_plan_that_its_format_cannot_hold_is_still_kept(tmp_path, grid, result):
    def retimed(problem, splits):
        raise jaxsig.InputError("too fine")

    jaxsig.write_results(tmp_path, with_original(grid, retimed), result)
    assert "too fine" in jaxsig.read_results(tmp_path).summary["warnings"][-1]
    assert (tmp_path / "signals.csv").exists()


def test_a_failure_in_drawing_costs_only_the_report(folder, grid, result, monkeypatch):
    assert (folder / "report.html").read_text() == "a report"
    monkeypatch.setattr("jaxsig._results.html.run_report", lambda results: 1 / 0)
    jaxsig.write_results(folder, grid, result)
    assert "ZeroDivisionError" in jaxsig.read_results(folder).summary["warnings"][-1]
    assert not (folder / "report.html").exists()


def test_a_junction_that_no_split_can_serve_is_a_warning(folder, grid):
    def warnings():
        return " ".join(jaxsig.read_results(folder).summary["warnings"])

    assert "no split" not in warnings()
    crowded = grid.replace(demand=5 * grid.demand)
    jaxsig.write_results(folder, crowded, jaxsig.assign(crowded))
    assert "no split" in warnings()


def test_a_full_disk_leaves_the_earlier_run_whole(folder, grid, result, monkeypatch):
    before, room = contents(folder), [None]

    def fsync(descriptor):
        if not room:
            raise OSError(28, "No space left on device")
        room.pop()

    monkeypatch.setattr("os.fsync", fsync)
    with pytest.raises(jaxsig.InputError, match="No space"):
        jaxsig.write_results(folder, grid, result.initial_equilibrium)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("summary.json", None, "not a complete"),
        ("history.csv", None, "no history.csv"),
        ("links.csv", lambda text: text[:-5], "links.csv: damaged"),
        ("summary.json", lambda text: text[:50], r"line \d+: damaged"),
        ("summary.json", lambda text: "[]", "no format_version"),
        ("summary.json", lambda text: '{"format_version": 1}', "lacks"),
        ("summary.json", lambda text: '{"format_version": 99}', "upgrade jaxsig"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(folder, name, change, words):
    path = folder / name
    if change:
        path.write_text(change(path.read_text()))
    else:
        path.unlink()
    with pytest.raises(jaxsig.InputError, match=words):
        jaxsig.read_results(folder)


def test_the_first_format_stays_readable_even_with_windows_line_ends(tmp_path):
    (tmp_path / "links.csv").write_bytes(b"from_node,to_node,flow\r\n1,b,2.5\r\n")
    (tmp_path / "summary.json").write_text(
        '{"format_version": 1, "command": "assign", "total_time": 3.0, "relative_gap": 0.0,'
        '"converged": true, "files": {"links.csv":'
        '"4657ce2efe9293b40cb76af2df252ae2ea237ef25956cd6baaabd13372acdf51"}}'
    )
    assert jaxsig.read_results(tmp_path).links.to_numpy().tolist() == [[1, "b", 2.5]]
