import numpy as np
import pandas as pd
import pytest

import jaxsig
from jaxsig import InputError
from tests.io.gmns.sample import has_note, saturation_flows

PHASE_HEADER = "timing_phase_id,timing_plan_id,signal_phase_num,min_green,max_green,clearance\n"


def test_greens_and_bounds(town):
    problem = town.load()
    assert problem.phases == tuple(("C1", number) for number in (2, 6, 3, 4, 8))
    assert problem.splits * 80 == pytest.approx(np.array([36, 35.5, 2, 17, 12]))
    # Phase 6 keeps its walk time, which phase 2 must wait for; phase 3 is locked.
    assert problem.plans.lower * 80 == pytest.approx([18.5, 18, 2, 5, 5])
    assert problem.plans.upper[2] * 80 == pytest.approx(2)


def test_max_green_on_every_phase_locks_none(town):
    problem = town.load(timing_plan="pm")
    assert (problem.plans.lower * 60).tolist() == pytest.approx([5, 5])
    assert has_note(problem, "No phase serves link east arm, north arm")


def test_a_phase_without_vehicles_or_a_walk_time_is_not_shortened(town):
    town.edit("signal_phase_mvmt", "7,5,6,,protected\n", "")
    assert town.load().plans.lower[4] * 80 == pytest.approx(12)


def test_saturation_flows_follow_lanes_and_protection(town):
    problem = town.load()
    assert saturation_flows(problem) == {
        (2, "W", "E"): 1800,  # one queue with the right turn, whose lane it shares
        (2, "W", "S"): 1800,
        (6, "E", "W"): 1800,
        (6, "E", "S"): 450,
        (4, "S", "N"): 900,
        (8, "N", "S"): 700,
    }
    assert problem.signals.lane_group[:4] == (1, 1, None, None)
    assert saturation_flows(town.load(permitted_factor=0.2))[6, "E", "S"] == 180


def test_a_movement_in_several_phases_splits_a_lane_that_it_shares(town):
    town.edit("signal_phase_mvmt", "8,6,1,", "10,4,2,,protected\n11,5,2,,rtor\n8,6,1,")
    flows = saturation_flows(town.load())
    assert {key: flow for key, flow in flows.items() if key[1] == "W"} == {
        (2, "W", "E"): 1350,
        (2, "W", "S"): 450,
        (4, "W", "S"): 900,
    }


def test_an_actuated_plan_gives_bounds(town):
    town.write("signal_timing_phase", PHASE_HEADER + "6,pm,2,10,40,4\n7,pm,4,8,20,4\n")
    town.write("signal_phase_mvmt", "timing_phase_id,mvmt_id\n6,1\n7,3\n")
    problem = town.load(timing_plan="pm")
    assert problem.plans.lower * 60 == pytest.approx([32, 12])
    assert problem.plans.upper * 60 == pytest.approx([40, 20])
    town.edit("signal_timing_plan", ",60,", ",,")
    with pytest.raises(InputError, match="actuated and has no cycle_length"):
        town.load(timing_plan="pm")


def two_phases(town, first, second, cycle=90):
    """Rows of min_green, max_green, extension, clearance, walk, its clearance and opt_min_green."""
    header = "timing_phase_id,timing_plan_id,signal_phase_num,min_green,max_green,extension,"
    header += "clearance,walk_time,ped_clearance,opt_min_green\n"
    town.write("signal_timing_phase", f"{header}1,am,2,{first}\n2,am,4,{second}\n")
    town.write("signal_timing_plan", f"timing_plan_id,controller_id,cycle_length\nam,C1,{cycle}\n")
    town.write("signal_phase_mvmt", "timing_phase_id,mvmt_id\n1,1\n2,3\n")
    problem = town.load()
    signals = problem.signals
    return problem, list(zip(signals.min_green, signals.max_green, strict=True))


def test_an_actuated_phase_keeps_its_crossing_time(town):
    assert two_phases(town, "8,70,3,7,7,20,", "8,40,3,7,7,25,")[1] == [(27, 70), (32, 40)]
    problem, bounds = two_phases(town, "8,70,3,7,7,20,", "8,20,3,7,7,25,")
    assert bounds[1] == (32, 32)
    assert has_note(problem, "get the crossing time (1, as junction/phase): C1/4.")
    with pytest.raises(InputError, match="needs 73 s for its minimum greens, crossing times"):
        two_phases(town, "8,70,3,7,7,20,", "8,40,3,7,7,25,", cycle=70)


def test_a_bound_that_an_earlier_run_wrote_cuts_no_crossing(town):
    problem, bounds = two_phases(town, "56,56,3,7,7,20,8", "20,20,3,7,7,25,8")
    assert [least for least, _ in bounds] == [27, 20]
    assert has_note(problem, "not cut further (1, as junction/phase): C1/4.")


@pytest.mark.parametrize(("cycle", "greens"), [(90, [50, 30]), ("", [50, 25])])
def test_a_blank_max_green_is_the_minimum_and_one_extension(town, cycle, greens):
    problem, bounds = two_phases(town, "50,,5,5,,,", "25,,5,5,,,", cycle)
    assert bounds == [(50, 55), (25, 30)]
    assert problem.splits * problem.cycle == pytest.approx(np.array(greens))
    assert has_note(problem, "gets the shortest, 85 s") == (not cycle)


def test_phases_run_in_the_order_of_their_positions(town):
    town.edit("signal_timing_phase", "1,2,1,bus gate", "1,2,9,bus gate")
    signals = town.load().signals
    assert dict(zip(signals.phase, signals.ring_order, strict=True)) == {
        2: 1,
        6: 1,
        4: 1,
        8: 2,
        3: 3,
    }


def test_green_that_two_rings_show_together_counts_once(town):
    town.edit("signal_phase_mvmt", "8,6,1,", "10,2,1,,protected\n8,6,1,")
    problem = town.load()
    table = jaxsig.movement_table(problem, jaxsig.assign(problem))
    [green] = table.green_ratio[(table.from_node == "W") & (table.next_nodes == "E")]
    assert green * 80 == pytest.approx(36)


def test_a_blank_cycle_is_the_sum_of_the_fixed_times(town):
    town.edit("signal_timing_plan", ",80,", ",,")
    assert set(town.load().cycle) == {80}


def test_another_controller_takes_its_plan_for_the_same_time_of_day(town):
    town.edit(
        "signal_timing_plan", "pm,C1,01111100_1500_1900", "off,C2,,,\npm,C2,01111100_0600_0900"
    )
    town.edit("movement", "6,X,", "7,E,east arm,,,old road,,\n6,X,")
    town.edit("signal_phase_mvmt", "8,6,1,,protected\n9,7,3,", "8,6,7,")
    for plans in ("am", "am, pm", ["pm", "am"]):
        assert town.load(timing_plan=plans).cycle.tolist() == [80] * 5 + [60] * 2


@pytest.mark.parametrize(
    ("edit", "options", "cause"),
    [
        (None, {"timing_plan": None}, r"controller C1 has plans am \(01111100_0600_0900\), pm"),
        (None, {"timing_plan": "am,pm"}, "choose one plan for each controller"),
        (None, {"timing_plan": 3}, "there is no timing plan 3; it has am, pm"),
        (None, {"permitted_factor": 0}, "over 0, up to 1"),
        (("35.5", "30"), {}, r"ring 1 takes 40 s \(phase 2\) but ring 2 takes 34.5 s \(phase 6\)"),
        (("5,am,8", "5,am,4"), {}, "line 6: plan am .* already has a phase 4, on line 5"),
        (("17,,4,,,1", ",,4,,,1"), {}, "line 5: min_green is blank"),
        (("17,,4,,,1", "17,,4,,,one"), {}, "line 5: ring must be a whole number"),
    ],
)
def test_faults(town, edit, options, cause):
    if edit:
        town.edit("signal_timing_phase", *edit)
    with pytest.raises(InputError, match=cause):
        town.load(**options)


def test_timings_need_all_their_tables(town):
    town.remove("signal_phase_mvmt.csv")
    with pytest.raises(InputError, match=r"also need rows in signal_phase_mvmt\.csv"):
        town.load()


def greens(problem):
    return (np.asarray(problem.splits) * problem.cycle).round(9).tolist()


@pytest.mark.parametrize(
    ("stated", "expected", "lost"),
    [
        ((56, 26), [56, 26], 4),
        ((55, 25), [55, 25], 5),
        ((60, 30), [56, 26], 4),
        ((88, 2), [77, 5], 4),
    ],
)
def test_a_blank_clearance_is_at_least_4_s_and_is_written(town, tmp_path, stated, expected, lost):
    problem, bounds = two_phases(town, *(f"{green},,,,,," for green in stated))
    jaxsig.write_gmns(tmp_path, problem, problem.splits)
    for own in (problem, town.load(signals=tmp_path)):
        assert greens(own) == expected
        assert set(own.signals.lost_time) == {lost}
    assert [least for least, _ in bounds] == [5, 5]


@pytest.mark.parametrize(
    ("rows", "today", "least"),
    [
        (("10,60,3,5,,,", "7,30,3,5,,,"), [50, 30], [10, 7]),
        (("10,45,3,5,,,", "7,35,3,5,,,"), [45, 35], [10, 7]),  # the maximums fill the cycle
        ((",50,3,,,,", "0,40,3,,,,"), [46, 36], [5, 5]),
    ],
)
def test_an_actuated_plan_gets_new_maximums_and_stays_actuated(town, tmp_path, rows, today, least):
    problem, _ = two_phases(town, *rows)
    assert greens(problem) == today
    new = [today[0] + 9, today[1] - 9]
    jaxsig.write_plan(tmp_path, problem, np.array(new) / 90)
    written = pd.read_csv(tmp_path / "signal_timing_phase.csv")
    assert written[["min_green", "max_green", "extension"]].T.to_numpy().tolist() == [
        least,
        new,
        [3, 3],
    ]
    assert greens(town.load(plan=tmp_path)) == greens(town.load(signals=tmp_path)) == new


def test_the_shorter_ring_of_an_actuated_plan_rests_until_the_barrier(town):
    rows = ["1,am,2,8,40,4,1,1", "2,am,6,8,33,4,2,1", "4,am,4,8,32,4,1,2"]
    town.write("signal_timing_phase", "\n".join([f"{PHASE_HEADER[:-1]},ring,barrier", *rows, ""]))
    town.write("signal_phase_mvmt", "timing_phase_id,mvmt_id\n1,1\n2,4\n4,3\n")
    assert greens(town.load()) == [40, 40, 32]


def test_blank_rings_and_barriers_and_the_other_name_of_the_movements(town):
    town.edit("signal_timing_phase", "26,26,4,,,1,1,1", "26,26,4,,,,,")
    town.edit("signal_timing_phase", "26,26,4,,,1,2,1", "26,26,4,,,,,")
    (town.path / "signal_phase_mvmt.csv").rename(town.path / "signal_timing_mvmt.csv")
    assert greens(town.load(timing_plan="pm")) == [26, 26]
