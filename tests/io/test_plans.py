"""Plans that are written in each format, read back, and taken as the current one."""

import shutil
from functools import partial
from xml.etree import ElementTree

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jaxsig
from jaxsig import InputError
from jaxsig._search.optimize import prepare_search
from jaxsig._search.options import Options
from jaxsig._sweep.jobs import jobs_of
from jaxsig._sweep.spec import read_spec
from tests.io.gmns import test_coordination as gmns
from tests.io.gmns.sample import Folder
from tests.io.sumo import sample as sumo
from tests.io.sumo import signals, test_controllers
from tests.io.sumo.test_offsets import arterial
from tests.io.utdf import sample as utdf
from tests.io.utdf.test_offsets import with_master
from tests.io.utdf.tools import edited, parse

ALL = ("splits", "cycle", "offsets")
NAMES = {"sumo": "new.add.xml", "utdf": "new.csv", "gmns": "new", "table": "new.signals.csv"}
NATIVE = ["sumo", "utdf", "gmns"]
FOLLOWERS = gmns.MASTER + "b,B,A,2,begin_of_yellow,20\nc,C,A,2,begin_of_red,50\n"


def loader(kind, folder):
    """A function that loads a small network of this format with any further options."""
    if kind == "sumo":
        return partial(jaxsig.load, arterial(folder / "in"))
    if kind == "utdf":
        text = edited(
            ("Timeplans", "Cycle Length", 6, "DATA", 90), ("Lanes", "Volume", 6, "EBT", 600)
        )
        return partial(jaxsig.load, utdf.write(folder, with_master(1, text)), demand=utdf.demand())
    street = Folder(folder / "in", gmns.TABLES | {"signal_coordination": gmns.HEADER + FOLLOWERS})
    return partial(jaxsig.load, street.path, cost="hcm")


def random_plan(problem, vary=ALL, seed=0, **scope):
    space = jaxsig.PlanSpace(problem.replace(progression=True), vary, **scope)
    return jaxsig.round_plan(problem, space.decode(space.sample(seed)), seconds=0.1)


def assert_same(plan, other):
    """But for a shift of all the signals on one cycle."""
    np.testing.assert_allclose(plan.splits, other.splits, atol=1e-9)
    np.testing.assert_allclose(plan.cycles, other.cycles, atol=1e-9)
    for cycle in set(plan.cycles):
        shift = (plan.offsets - other.offsets)[plan.cycles == cycle]
        np.testing.assert_allclose((shift - shift[0] + 1) % cycle, 1, atol=1e-6)


def last_junction(kind, path):
    """What a written plan says of its last junction, without any of jaxsig's readers."""
    if kind == "sumo":
        logic = ElementTree.parse(path).getroot()[-1]
        return float(logic.get("offset")), sumo.durations(logic)
    if kind == "utdf":
        sections = parse(path.read_text())
        return sections["Timeplans"][6], sections["Phases"][6]
    phases = pd.read_csv(path / "signal_timing_phase.csv").query("timing_plan_id == 'c'")
    ties = pd.read_csv(path / gmns.FILE).query("controller_id == 'C'")
    return phases.min_green.tolist(), ties.offset.tolist()


@pytest.mark.parametrize(
    "kind", ["gmns", *(pytest.param(kind, marks=pytest.mark.large) for kind in NATIVE[:2])]
)
def test_a_plan_from_one_scan_reads_back_to_the_same_total(tmp_path, kind):
    problem = loader(kind, tmp_path)(progression=True)
    space, optimizer = jaxsig.PlanSpace(problem, ALL), optax.adam(0.02)

    def total(values):
        return jaxsig.equilibrium(problem, space.decode(values)).total_time

    def step(carry, _):
        values, state = carry
        value, slopes = jax.value_and_grad(total)(values)
        change, state = optimizer.update(space.tangent(slopes), state)
        return (space.project(values + change), state), value

    @jax.jit
    def descend(start):
        return jax.lax.scan(step, (start, optimizer.init(start)), length=4)

    (values, _), totals = descend(space.project(space.encode(problem.current_plan)))
    assert totals[-1] < totals[0]
    plan = jaxsig.round_plan(problem, space.decode(np.asarray(values)), seconds=0.1)
    expected = descend(space.encode(plan))[1][0]
    for name in (NAMES[kind], NAMES["table"]):
        jaxsig.write_plan(tmp_path / name, problem, plan)
        again = jaxsig.read_plan(tmp_path / name, problem)
        assert_same(again, plan)
        assert float(descend(space.encode(again))[1][0]) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.parametrize("kind", NATIVE)
def test_an_unrounded_plan_is_as_exact_as_its_format(tmp_path, kind):
    problem, step = loader(kind, tmp_path)(progression=True), {"sumo": 1e-3, "utdf": 0.1}
    space = jaxsig.PlanSpace(problem, ALL)
    plan = space.decode(space.sample(1))
    jaxsig.write_plan(tmp_path / NAMES[kind], problem, plan)
    again = jaxsig.read_plan(tmp_path / NAMES[kind], problem)
    assert len(set(again.cycles)) == len(set(plan.cycles))
    greens = [x.splits * problem.replace(current_plan=x).cycle for x in (plan, again)]
    np.testing.assert_allclose(*greens, atol=2 * step.get(kind, 1e-9))


@pytest.mark.parametrize("kind", NATIVE)
def test_no_input_is_overwritten_and_no_infeasible_plan_is_written(tmp_path, kind):
    load, path = loader(kind, tmp_path), tmp_path / NAMES[kind]
    problem = load()
    with pytest.raises(InputError, match="at junction"):
        jaxsig.write_plan(path, problem, problem.current_plan._replace(splits=problem.splits / 2))
    assert not path.exists()
    own = {"sumo": "in/a.add.xml", "utdf": "town.csv", "gmns": "in"}[kind]
    jaxsig.write_plan(path, problem, problem.current_plan)
    for target in (tmp_path / own, path):
        with pytest.raises(InputError, match="is an input"):
            jaxsig.write_plan(target, load(plan=path), problem.current_plan)


@pytest.mark.parametrize("kind", NATIVE)
def test_a_held_junction_is_written_as_it_was(tmp_path, kind):
    problem = loader(kind, tmp_path)(progression=True)
    jaxsig.write_plan(tmp_path / "before", problem, problem.current_plan)
    plan = random_plan(problem, hold=[problem.phases[-1][0]])
    jaxsig.write_plan(tmp_path / "after", problem, plan)
    assert last_junction(kind, tmp_path / "after") == last_junction(kind, tmp_path / "before")


def written_offsets(kind, path):
    if kind == "utdf":
        plans = parse(path.read_text())["Timeplans"].values()
        return np.array([float(plan["Offset"]["DATA"]) for plan in plans])
    return pd.read_csv(path / gmns.FILE).offset.to_numpy()


@pytest.mark.parametrize("kind", ["utdf", "gmns"])
def test_max_change_limits_an_offset_that_new_greens_move_too(tmp_path, kind):
    problem, path = loader(kind, tmp_path)(progression=True), tmp_path / NAMES[kind]
    search = prepare_search(problem, "auto", None, Options(vary=ALL, max_change=3))
    space = jaxsig.PlanSpace(problem, ALL, max_change=3)
    jaxsig.write_plan(path, problem, problem.current_plan)
    today, furthest = written_offsets(kind, path), 0
    for values in space.project(np.random.default_rng(0).normal(0, 9, (12, len(space.junction)))):
        plan = search.rounded(space, values)
        jaxsig.write_plan(path, problem, plan)
        moves = (written_offsets(kind, path) - today + plan.cycles / 2) % plan.cycles
        furthest = max(furthest, *abs(moves - plan.cycles / 2))
    assert furthest == pytest.approx(3)


@pytest.mark.parametrize("option", ["plan", "signals"])
@pytest.mark.parametrize("kind", NATIVE)
def test_a_junction_is_held_as_the_given_plan_has_it(tmp_path, kind, option):
    load = loader(kind, tmp_path)
    given = {"plan": tmp_path / "before", "signals": tmp_path / NAMES["table"]}
    for path in given.values():
        jaxsig.write_plan(path, load(), random_plan(load()))
    problem = load(**{option: given[option]})
    assert_same(problem.current_plan, random_plan(load()))
    plan = random_plan(problem, "splits", seed=1, hold=[problem.phases[-1][0]])
    jaxsig.write_plan(tmp_path / "after", problem, plan)
    assert last_junction(kind, tmp_path / "after") == last_junction(kind, given["plan"])


def test_new_splits_keep_the_offsets_that_the_given_plan_states(tmp_path):
    load = loader("utdf", tmp_path)
    jaxsig.write_plan(tmp_path / "before", load(), random_plan(load()))
    problem = load(plan=tmp_path / "before")
    jaxsig.write_plan(tmp_path / "after", problem, random_plan(problem, "splits", seed=1))
    before, after = (parse((tmp_path / name).read_text()) for name in ("before", "after"))
    assert before["Timeplans"] == after["Timeplans"]
    assert before["Phases"] != after["Phases"]


def test_a_table_with_wider_bounds_is_not_written_in_the_networks_format(tmp_path):
    load, table = loader("gmns", tmp_path), tmp_path / NAMES["table"]
    jaxsig.write_plan(table, load(), load().splits)
    problem = load(signals=pd.read_csv(table).assign(min_green=1))
    jaxsig.write_results(
        tmp_path / "out", problem, jaxsig.optimize(problem, "local", max_iterations=1)
    )
    warning = jaxsig.read_results(tmp_path / "out").summary["warnings"][-1]
    assert "only in signals.csv" in warning
    assert "junction A, B, C allows greens" in warning


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[t.junction != "B"], "no timing for junction B"),
        (lambda t: t.replace({"junction": {"C": "D"}}), "has no signal D"),
        (lambda t: t.replace({"phase": {4: 8}}), "junction A, B, C has other phases"),
        (lambda t: t.assign(min_green=1, green=[12, 34, 2] * 3), "junction A: phase 1 .* least 7"),
        (lambda t: t.rename(columns={"green": "Green Time"}), "'Green Time' is not understood"),
        (lambda t: t.rename(columns={"offset": "Shift"}), "'Shift' is not understood"),
        (lambda t: t.drop(columns="green"), "must state the green of every phase"),
        (lambda t: t.assign(offset="master"), r"offset is not a finite .* line 2 \(master\)"),
        (
            lambda t: t.assign(phase=t.phase.where(t.phase == 1, 6 - t.phase), ring_order=None),
            "junction A serves",
        ),
    ],
)
def test_a_plan_that_does_not_fit_is_refused(tmp_path, change, message):
    load, table = loader("gmns", tmp_path), tmp_path / NAMES["table"]
    jaxsig.write_plan(table, load(), load().splits)
    change(pd.read_csv(table)).to_csv(table, index=False)
    with pytest.raises(InputError, match=message):
        jaxsig.read_plan(table, load())


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.drop(columns="lost_time"),
        lambda t: t.assign(green=t.green + t.lost_time).drop(columns="lost_time"),
        lambda t: t.drop(columns="next_node").assign(revision=2),
    ],
)
def test_a_plan_need_not_repeat_what_the_network_says(tmp_path, change):
    problem, table = loader("gmns", tmp_path)(), tmp_path / NAMES["table"]
    jaxsig.write_plan(table, problem, plan := random_plan(problem))
    change(pd.read_csv(table)).to_csv(table, index=False)
    assert_same(jaxsig.read_plan(table, problem), plan)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("phase_mvmt", lambda t: t.assign(mvmt_id=t.mvmt_id[::-1].tolist()), "other movements"),
        ("coordination", lambda t: t.assign(coord_phase=9), "junction B .* has no phase 9"),
        ("coordination", lambda t: t.rename(columns={"coord_phase": "sync"}), "'sync' is not"),
    ],
)
def test_gmns_tables_that_do_not_fit_are_refused(tmp_path, kind, change, message):
    problem, path = loader("gmns", tmp_path)(), tmp_path / "new" / f"signal_{kind}.csv"
    jaxsig.write_plan(path.parent, problem, random_plan(problem))
    change(pd.read_csv(path)).to_csv(path, index=False)
    with pytest.raises(InputError, match=message):
        jaxsig.read_plan(path.parent, problem)


def test_a_sumo_file_may_hold_only_one_offset(tmp_path):
    problem, path = loader("sumo", tmp_path)(), tmp_path / "offsets.xml"
    path.write_text('<additional><tlLogic id="c1" programID="own" offset="33"/></additional>')
    plan = jaxsig.read_plan(path, problem)
    assert plan.offsets.tolist() == [5, 33, -85]
    np.testing.assert_allclose(plan.splits, problem.splits)
    other = sumo.program((40, "G"), (50, "r"), head='id="c1" programID="other"')
    path.write_text(f"<additional>{other}</additional>")
    with pytest.raises(InputError, match="junction c1 has other phases"):
        jaxsig.read_plan(path, problem)


@pytest.mark.parametrize(
    ("added", "first"),
    [
        (test_controllers.JUMPING, 0),
        (signals.nema(test_controllers.RINGS, offset=7), 0),
        (test_controllers.DAY, 1000),
    ],
    ids=["next", "NEMA", "WAUT"],
)
def test_every_kind_of_sumo_program_reads_back(tmp_path, added, first):
    problem = jaxsig.load(test_controllers.scenario(tmp_path, added, 0, first))
    plan = random_plan(problem)
    jaxsig.write_plan(tmp_path / "new.xml", problem, plan)
    again = jaxsig.read_plan(tmp_path / "new.xml", problem)
    assert_same(again, plan)
    assert again.offsets == pytest.approx(plan.offsets)


def test_a_results_folder_is_a_plan_and_an_input(cli, tmp_path):
    load = loader("gmns", tmp_path)
    plan = random_plan(load(), "splits")
    jaxsig.write_plan("new", load(), plan)
    cli("assign in --cost hcm --plan new --out out")
    np.testing.assert_allclose(jaxsig.read_plan("out", load()).splits, plan.splits)
    inputs = [own["path"] for own in jaxsig.read_results("out").summary["inputs"]]
    assert str(tmp_path / "new/signal_timing_phase.csv") in inputs
    assert "is an input" in cli("assign in --plan out --out out", status=2).output
    assert not jaxsig.check("in", plan="in/link.csv").ok


def test_a_sweep_tells_plans_apart_but_not_timings_that_a_table_replaces(tmp_path):
    load, table = loader("gmns", tmp_path), tmp_path / NAMES["table"]

    def identity(**options):
        return jobs_of(read_spec({"network": tmp_path / "in", **options}))[0].identity

    jaxsig.write_plan(table, load(), load().splits)
    first = identity(plan=table)
    jaxsig.write_plan(table, load(), random_plan(load()))
    assert len({first, identity(plan=table), identity()}) == 3
    shutil.copy(table, tmp_path / "own.csv")
    with_tables = identity(signals=tmp_path / "own.csv")
    for file in (tmp_path / "in").glob("signal_*.csv"):
        file.unlink()
    assert identity(signals=tmp_path / "own.csv") == with_tables


def test_a_lock_survives_the_signal_table(tmp_path):
    load = partial(jaxsig.load, utdf.write(tmp_path), demand=utdf.demand())
    jaxsig.write_signals(tmp_path / "signals.csv", load(), load().splits)
    table = load(signals=tmp_path / "signals.csv").signals
    assert {j for j, x in zip(table.junction, table.locked, strict=True) if x == 1} == {6}


@pytest.mark.parametrize("cell", ["by Ann", 2019, -1])
def test_another_column_called_locked_is_kept_and_not_used(tmp_path, cell):
    grid, path = jaxsig.load("grid"), tmp_path / "own.csv"
    jaxsig.write_signals(path, grid, grid.splits)
    pd.read_csv(path).assign(locked=cell).to_csv(path, index=False)
    problem = jaxsig.load("grid", signals=path)
    assert np.isnan(problem.signals.locked).all()
    jaxsig.write_signals(tmp_path / "again.csv", problem, problem.splits)
    assert set(pd.read_csv(tmp_path / "again.csv").locked) == {cell}


def test_a_readers_warning_is_no_mere_note(cli, tmp_path):
    config = sumo.write(tmp_path / "in", options='<tls.all-off value="true"/>')
    output = cli("assign --out out", config).output
    summary, report = jaxsig.read_results("out").summary, jaxsig.check(config)
    assert "warning: SUMO will not run a plan" in output
    for notes, warnings in (
        (summary["notes"], summary["warnings"]),
        (report.notes, report.warnings),
    ):
        assert warnings[0].startswith("SUMO will not run a plan")
        assert "will not run" not in " ".join(notes)
