import json
import re
from pathlib import Path

import pandas as pd
import pytest

import jaxsig
from jaxsig._cli.searches import parse_setting
from jaxsig._search.options import METHODS
from jaxsig.search import Gradient


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text(), parse_constant=pytest.fail)


def test_a_plan_assigned_afresh_gives_the_reported_total(cli):
    run = cli("optimize grid --start unequal --method gradient --option patience=7 --out [red]p")
    cli("assign grid --signals [red]p/signals.csv --gap 1e-11 --out check")
    found = summary("[red]p")
    assert found["total_time"] < 0.99 * found["initial_total_time"]
    assert summary("check")["total_time"] == pytest.approx(found["total_time"], rel=1e-8)
    assert found["method_options"]["patience"] == 7
    assert found["options"].items() >= {"start": "unequal", "gap": 1e-8, "demand_scale": 1}.items()
    assert f"{found['initial_total_time']:,.3f}" in run.stdout
    assert f"{found['total_time']:,.3f}" in run.stdout
    assert "Wrote to [red]p:" in run.stdout
    assert not run.stderr
    assert "paper's problem" in found["caveat"]
    assert found["caveat"] in run.stdout.splitlines()
    assert f"({found['first_day_total_time'] / found['initial_total_time'] - 1:+.2%})" in run.stdout
    assert list(pd.read_csv("[red]p/history.csv")) == list(jaxsig.Progress._fields)


def test_without_out_nothing_is_written(cli, tmp_path):
    assert "To keep the plan, add --out" in cli("optimize grid --max-iterations 1").stdout
    assert not list(tmp_path.iterdir())


def test_an_automatic_table_is_written_and_then_protected(cli):
    cli("assign downtown --signals auto --out auto")
    total = summary("auto")["total_time"]
    table = Path("auto/signals.csv").read_bytes()
    refusal = cli("optimize downtown --signals auto/signals.csv --out auto", status=2)
    assert "is an input of this run" in refusal.stderr
    cli("assign downtown --signals auto/signals.csv --out auto")
    assert Path("auto/signals.csv").read_bytes() == table
    assert summary("auto")["total_time"] == pytest.approx(total)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("assign grid", "report.html"),
        ("optimize grid --max-iterations 1", "checkpoint.npz"),
        ("optimize grid --max-iterations 1", "signals.csv"),
    ],
)
def test_a_run_that_would_replace_the_users_file_needs_overwrite(cli, line, name):
    mine = [Path(name), Path("turns.csv")]  # the grid has no turns, so that one is in nobody's way
    for path in mine:
        path.write_text("mine")
    message = cli(line, "--out", ".", status=2).stderr
    assert [word in message for word in (name, "--overwrite", "turns.csv")] == [True, True, False]
    assert sorted(Path().iterdir()) == sorted(mine)
    cli(line, "--out", ".", "--overwrite")
    assert [path.exists() and path.read_bytes() == b"mine" for path in mine] == [False, True]


def test_a_missed_gap_is_written_and_marked(cli):
    cli("optimize grid --start unequal --max-iterations 0 --out start")
    line = "assign grid --signals start/signals.csv --demand-scale 2 --max-iterations 0 --out out"
    assert "Not converged" in cli(line, status=3).stderr
    assert summary("out")["converged"] is False
    assert summary("out")["relative_gap"] > 1e-8


def test_links_past_websters_limit_are_a_warning(cli):
    run = cli("assign grid --cost webster --demand-scale 3 --out out")
    past = pd.read_csv("out/links.csv")["past_limit"].sum()
    assert f"{past} of 24 links are past the limit" in run.stderr


SEARCH = "optimize grid --method gradient --start unequal --max-iterations 6 --no-bound"


@pytest.fixture
def steps(monkeypatch):
    """The iterations that were begun. Ctrl-C comes in the fourth."""
    step, taken = Gradient.step, []

    def interrupted(*arguments):
        taken.append(None)
        if len(taken) == 4:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(Gradient, "step", interrupted)
    return taken


def test_the_same_command_goes_on_after_ctrl_c(cli, steps):
    assert "same command" in cli(f"{SEARCH} --out out", status=130).stdout
    assert "--restart" in cli(f"{SEARCH} --seed 1 --out out", status=2).stderr
    assert "checkpoint" in cli(f"{SEARCH} --out out").stderr
    assert len(steps) == 4 + 3
    assert not Path("out/checkpoint.npz").exists()
    cli(f"{SEARCH} --out calm")
    assert Path("out/signals.csv").read_text() == Path("calm/signals.csv").read_text()


def test_the_headline_goes_by_the_junctions_that_may_change(cli):
    output = cli(f"{SEARCH} --only 11,22 --out out").stdout
    found, links, grid = summary("out"), pd.read_csv("out/links.csv"), jaxsig.load("grid")
    minutes = links.initial_flow * (links.initial_time - grid.free_flow_time)
    nodes = pd.read_csv("out/signals.csv").query("junction in (11, 22)").to_node
    delay = minutes[links.to_node.isin(nodes)].sum() / 60
    saved = found["initial_total_time"] - found["total_time"]
    assert f"\nThe plan saves {saved:.3f} veh-h, which is {saved / delay:.2%} of " in output
    assert "the 2 junctions that may change. The whole network's total travel time fell" in output


def test_three_notes_are_printed_and_the_rest_are_pointed_to(cli, monkeypatch):
    notes = (
        "Signals are modelled so.",
        "One.",
        "One.",
        "Two.",
        "Three.",
        "The demand is estimated.",
    )
    monkeypatch.setattr(jaxsig.Problem, "notes", notes)
    lines = cli("assign grid --out out").stdout.splitlines()
    assert lines[1:4] == ["note: The demand is estimated.", "note: One.", "note: Two."]
    assert lines[4] == "For 2 more notes, see the report."
    assert set(summary("out")["notes"]) == set(notes)


def test_a_comparison_gives_each_warning_once(cli):
    cli(f"{SEARCH} --out plan")
    warnings = cli("compare grid plan plan/signals.csv --demand-scale 20").stderr
    assert warnings.count("no split can serve") == 1
    texts = [line.rpartition(": ")[2] for line in warnings.splitlines()]
    assert len(set(texts)) == len(texts)


def test_a_named_checkpoint_stays_and_can_be_discarded(cli, steps):
    cli(f"{SEARCH} --checkpoint mine.npz", status=130)
    cli(f"{SEARCH} --checkpoint mine.npz --restart --seed 1")
    cli(f"{SEARCH} --checkpoint mine.npz --seed 1")
    assert len(steps) == 4 + 6
    Path("notes.txt").write_text("mine")
    cli(f"{SEARCH} --checkpoint notes.txt --restart", status=2)
    assert Path("notes.txt").read_text() == "mine"


def test_the_bound_is_shown_and_a_plan_can_be_rounded(cli):
    output = cli(f"{SEARCH} --bound --round-to 5 --out out").stdout
    found, phases = summary("out"), pd.read_csv("out/phases.csv")
    fives = (phases.green + phases.lost_time) / 5
    assert fives.tolist() == pytest.approx(fives.round().tolist())
    percent = float(re.search(r"at most ([\d.]+)% from optimal", output)[1])
    assert 0 <= percent - 100 * (found["total_time"] / found["lower_bound"] - 1) <= 0.01
    assert "optimal" not in cli(f"{SEARCH} --out out").stdout
    assert "lower_bound" not in summary("out")


def test_ctrl_c_writes_the_best_plan_so_far(cli, steps):
    cli(f"{SEARCH} --out out", status=130)
    found = summary("out")
    assert found["interrupted"]
    assert found["total_time"] < found["initial_total_time"]
    assert Path("out/signals.csv").exists()


def test_help_names_every_method(cli):
    assert set(METHODS) <= set(re.findall(r"\w+", cli("optimize --help").stdout))


@pytest.mark.parametrize(
    ("text", "value"), [("3", 3), ("1e-3", 1e-3), (".5", 0.5), ("True", True), ("P0", "P0")]
)
def test_method_options_take_their_natural_type(text, value):
    name, parsed = parse_setting(f"step-size={text}")
    assert (name, parsed, type(parsed)) == ("step_size", value, type(value))


def test_sioux_falls(cli, data):
    network = data / "tntp/SiouxFalls"
    cli("optimize --method gradient --out plan --signals", data / "signals/SiouxFalls.csv", network)
    cli("assign --signals plan/signals.csv --gap 1e-11 --out check", network)
    assert summary("plan")["initial_total_time"] == pytest.approx(124_670.422, rel=1e-7)
    assert summary("plan")["total_time"] < 108_300
    assert summary("check")["total_time"] == pytest.approx(summary("plan")["total_time"], rel=1e-8)


def test_one_plan_for_several_demand_scales(cli):
    output = cli(f"{SEARCH} --demand-scales 0.5,1.5 --out out").stdout
    found = summary("out")
    half, own, more = (
        float(
            jaxsig.assign(jaxsig.load("grid", signals="out/signals.csv", demand_scale=x)).total_time
        )
        for x in (0.5, 1, 1.5)
    )
    assert found["objective"] == pytest.approx((half + more) / 2)
    assert found["objective"] < found["initial_objective"]
    assert found["total_time"] == pytest.approx(own)
    assert found["options"]["demand_scales"] == [0.5, 1.5]
    assert f"{found['objective']:,.3f}" in output


@pytest.mark.parametrize("scales", ["1,x", "1,-1", "1,nan", ","])
def test_bad_demand_scales_are_named(cli, scales):
    assert "--demand-scales" in cli("optimize grid --demand-scales", scales, status=2).stderr
