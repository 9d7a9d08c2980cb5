import numpy as np
import pandas as pd
import pytest

import jaxsig
from jaxsig._io.load import read_scenario
from jaxsig._model.phases import collect_phases
from tests.io.utdf import sample
from tests.io.utdf.test_writing import FORMS, moved, written
from tests.io.utdf.tools import check_retimed, edited, line_of, load, parse
from tests.plans import with_timing

TEXT = sample.text()
# At controller 1, phases 1 and 5 then last 13 s and 17.5 s, and the first barrier 55 s.
CHANGE = {1: -2, 2: 7, 5: 5.5, 6: -0.5, 4: -5, 8: -5}


def planned(changes, node=1):
    return edited(*(("Timeplans", record, node, "DATA", x) for record, x in changes.items()))


def offsets(problem):
    return {junction: x for (junction, _), x in zip(problem.phases, problem.offset, strict=True)}


def shifted(problem, seconds, splits=None):
    """The problem with these offsets, by junction."""
    offset = [(offsets(problem) | seconds)[junction] for junction, _ in problem.phases]
    splits = problem.splits if splits is None else splits
    return with_timing(problem, splits, problem.cycle, np.array(offset))


def plan_of(content, node=1):
    records = parse(content.decode())["Timeplans"][node]
    return {record: float(row["DATA"]) for record, row in records.items()}


@pytest.mark.parametrize(("kind", "expected"), [(0, 8), (1, np.nan), (2, np.nan), (3, 8)])
def test_a_coordinated_controllers_offset_is_the_start_of_its_first_barrier(
    tmp_path, kind, expected
):
    problem = load(tmp_path, planned({"Control Type": kind}))
    np.testing.assert_equal(offsets(problem), {1: expected, 2: 70.5, 6: 0})
    assert not any("Start" in note for note in problem.notes)


def test_a_lagging_left_turn_starts_after_its_through(tmp_path):
    cells = {("BRP", "D1"): 112, ("BRP", "D2"): 111, ("Start", "D2"): 8, ("End", "D2"): 43}
    cells |= {("Start", "D1"): 43, ("End", "D1"): 58}
    problem = load(tmp_path, edited(*(("Phases", r, 1, c, x) for (r, c), x in cells.items())))
    starts = (problem.offset + problem._layout.phases.starts(problem.splits)) % 90
    found = {phase: x for (j, phase), x in zip(problem.phases, starts, strict=True) if j == 1}
    assert found == pytest.approx({1: 43, 2: 8, 3: 58, 4: 70, 5: 8, 6: 20, 8: 58})


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (("Timeplans", "Offset", 1, "DATA", 25), "the offset is taken from Start, at 1."),
        (("Phases", "Start", 1, "D8", 60), "not when their Start says, at 1."),
    ],
)
def test_records_that_disagree_are_noted(tmp_path, change, note):
    problem = load(tmp_path, edited(change))
    assert offsets(problem)[1] == 8
    assert any(note in own for own in problem.notes)


@pytest.mark.parametrize(
    ("code", "before", "after"),
    [(0, 23, 7.5), (1, 53, 40), (2, 58, 45), (3, 20, 3), (4, 42, 29)],
)
def test_an_offset_is_written_for_the_files_own_event(tmp_path, code, before, after):
    text = planned({"Referenced To": code, "Offset": before})
    problem = load(tmp_path, text)
    plan = moved(problem, 1, CHANGE)
    content = written(tmp_path, shifted(problem, {1: 80}, plan), plan)
    assert plan_of(content) == plan_of(text.encode()) | {"Offset": after}
    check_retimed(text, content.decode(), new_cycles=True)
    assert offsets(load(tmp_path, content)) == {1: 80, 2: 70.5, 6: 0}


def test_random_plans_read_back_and_keep_their_minimums(tmp_path):
    problem, random = load(tmp_path), np.random.default_rng(0)
    cycle = np.where(problem.cycle == 60, 60, 110.0)
    longer = with_timing(problem, problem.splits, cycle)
    for plan in longer.plans.sample(0, 5):
        wanted = {j: random.integers(600) / 10 for j in (1, 2, 6)}
        content = written(tmp_path, shifted(longer, wanted, plan), plan)
        check_retimed(TEXT, content.decode(), new_cycles=True)
        again = load(tmp_path, content)
        assert offsets(again) == wanted
        assert again.cycle.tolist() == cycle.tolist()


def test_progression_alone_changes_nothing(tmp_path):
    text = planned({"Control Type": 2, "Offset": 5}, node=2)
    problem = load(tmp_path, text).replace(progression=True)
    assert written(tmp_path, problem, problem.splits) == text.encode()
    content = written(tmp_path, problem, moved(problem, 2, {2: 2, 6: 2, 4: -2}))
    assert plan_of(content, 2) == plan_of(text.encode(), 2)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_free_controller_becomes_coordinated_whatever_its_records_lack(tmp_path, form):
    text = planned({"Control Type": 1, "Reference Phase": ""})
    lines = text.split("\n")
    del lines[line_of("Timeplans", "Offset", 1) - 1]
    problem = shifted(load(tmp_path, form("\n".join(lines))), {1: 30.5})
    content = written(tmp_path, problem, problem.splits)
    again = load(tmp_path, content)
    assert offsets(again)[1] == 30.5
    plan = again._provenance.original.controllers[1].plan
    records = ("Control Type", "Referenced To", "Reference Phase", "Offset", "Cycle Length")
    assert [plan.need(record) for record in records] == [3, 0, 1, 30.5, 90]


@pytest.mark.parametrize("kind", [1, 2, 3])
@pytest.mark.parametrize("gets_offset", [False, True])
def test_an_actuated_controller_stays_actuated(tmp_path, kind, gets_offset):
    detection = "\nRecall,1,0,3,0,1,0,3,,1,\nVehExt,1,2,3,2,3,2,3,,3,\nMinGreen,1,"
    text = planned({"Control Type": kind}).replace("\nMinGreen,1,", detection)
    problem = load(tmp_path, text)
    plan = moved(problem, 1, CHANGE)
    content = written(tmp_path, shifted(problem, {1: 30}, plan) if gets_offset else problem, plan)
    assert plan_of(content)["Control Type"] == (3 if gets_offset else kind)
    before, after = (parse(own)["Phases"][1] for own in (text, content.decode()))
    assert all(after[record] == before[record] for record in ("MinGreen", "Recall", "VehExt"))
    assert (after["MinGreen"]["D2"], after["MaxGreen"]["D2"]) == ("5", "37")


def test_a_plan_whose_phases_serve_other_movements_is_refused(tmp_path):
    swapped = edited(("Lanes", "Phase1", 1, "EBT", 4), ("Lanes", "Phase1", 1, "SBT", 2))
    with pytest.raises(jaxsig.InputError, match="junction 1 has other phases for its movements"):
        jaxsig.read_plan(sample.write(tmp_path, swapped, "plan.csv"), load(tmp_path))


@pytest.mark.parametrize(("progression", "expected"), [(False, 7), (True, 8)])
def test_the_signal_table_agrees_with_the_written_file(tmp_path, progression, expected):
    problem = load(tmp_path).replace(progression=progression)
    plan = moved(problem, 1, CHANGE)
    jaxsig.write_signals(tmp_path / "signals.csv", problem, plan)
    table = pd.read_csv(tmp_path / "signals.csv")
    again = load(tmp_path, written(tmp_path, problem, plan))
    assert dict(zip(table.junction, table.offset, strict=True)) == offsets(again)
    assert offsets(again)[1] == expected


@pytest.mark.parametrize(("name", "coordinated"), [("Tempe", 213), ("Bullhead", 8)])
def test_every_published_start_follows_from_the_offset(data, name, coordinated):
    path = data / "utdf" / f"{name}.csv"
    phases, stated = collect_phases(read_scenario(path).signals), parse(path.read_text())["Phases"]
    start = np.array([float(stated[j]["Start"][f"D{phase}"]) for j, phase in phases.labels])
    error = (phases.offset + phases.starts(phases.splits) - start + 1) % phases.cycle - 1
    assert np.isfinite(error[phases.first]).sum() == coordinated
    assert np.nanmax(np.abs(error)) < 1e-9


def with_master(node, text=TEXT):
    return text.replace(f"\nOffset,{node},", f"\nMaster,{node},1\nOffset,{node},")


@pytest.mark.parametrize(("is_locked", "expected"), [(False, 27), (True, 0)])
def test_the_master_keeps_its_offset_and_the_others_move(tmp_path, is_locked, expected):
    text = edited(
        ("Timeplans", "Cycle Length", 6, "DATA", 90),  # as the master's
        ("Lanes", "Volume", 6, "EBT", 0 if is_locked else 600),
    )
    problem = load(tmp_path, with_master(1, text))
    assert problem._provenance.original.locked == ((1, 6) if is_locked else ())
    problem = shifted(problem, {1: 30} if is_locked else {1: 30, 6: 49})
    content = written(tmp_path, problem, problem.splits)
    assert [plan_of(content, node)["Offset"] for node in (1, 2, 6)] == [20, 70.5, expected]
    jaxsig.write_signals(tmp_path / "signals.csv", problem, problem.splits)
    table = pd.read_csv(tmp_path / "signals.csv")
    assert dict(zip(table.junction, table.offset, strict=True)) == {1: 8, 2: 70.5, 6: expected}


def test_the_masters_offset_stays_when_its_reference_phase_moves(tmp_path):
    problem = load(tmp_path, with_master(1)).replace(progression=True)
    content = written(tmp_path, problem, moved(problem, 1, CHANGE))
    assert plan_of(content)["Offset"] == 20
    assert offsets(load(tmp_path, content))[1] == 20 - 13


@pytest.mark.parametrize("progression", [False, True])
@pytest.mark.parametrize(("stated", "cycle", "expected"), [(70.5, 60, 10.5), (150.5, 160, 70.5)])
def test_a_written_offset_is_within_its_cycle(tmp_path, progression, stated, cycle, expected):
    problem = load(tmp_path, planned({"Offset": stated}, node=2)).replace(progression=progression)
    cycles = np.where(problem.cycle == 80, cycle, problem.cycle)
    problem = with_timing(problem, problem.splits, cycles)
    content = written(tmp_path, problem, problem.splits)
    assert plan_of(content, 2)["Offset"] == offsets(load(tmp_path, content))[2] == expected
