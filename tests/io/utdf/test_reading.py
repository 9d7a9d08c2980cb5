import math

import numpy as np
import pytest

import jaxsig
from jaxsig._io import utdf
from tests.io.utdf import sample
from tests.io.utdf.tools import edited, load, read


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return read(tmp_path_factory.mktemp("town"))


def link(scenario, column, tail, head):
    (position,) = scenario.network.links_between(tail, head)
    return getattr(scenario.network, column)[position]


def turns(scenario, tail, node):
    """The penalty of each turn from a link, or None where it is banned."""
    table = scenario.network.turns
    return {
        table.next_node[row]: None if table.banned[row] else table.penalty[row]
        for row in range(len(table.banned))
        if (table.from_node[row], table.to_node[row]) == (tail, node)
    }


def group(scenario, node, name):
    """The next nodes of a lane group, and its saturation flow by phase."""
    table = scenario.signals
    rows = [r for r, at in enumerate(table.to_node) if (at, table.lane_group[r]) == (node, name)]
    return {table.next_node[r] for r in rows}, {
        table.phase[r]: table.saturation_flow[r] for r in rows
    }


def timing(scenario, junction):
    """Barrier, ring, lost time, and current, least and greatest green, by phase."""
    t = scenario.signals
    return {
        t.phase[r]: (
            *(t.barrier[r], t.ring[r], t.lost_time[r], t.green[r], t.min_green[r]),
            None if math.isnan(t.max_green[r]) else t.max_green[r],
        )
        for r in range(len(t.phase))
        if t.junction[r] == junction
    }


def counts(scenario):
    table = scenario.counts
    turns = zip(table.from_node, table.to_node, table.next_node, strict=True)
    return dict(zip(turns, table.count, strict=True))


def note(scenario, words):
    (found,) = (note for note in scenario.notes if words in note)
    return found


def test_a_file_is_known_by_its_content(tmp_path):
    path = sample.write(tmp_path, sample.text().encode("utf-16"), name="export.txt")
    assert utdf.find_files(path, with_demand=True) == {"network": path}
    assert jaxsig.load(path, demand=sample.demand()).cost.__name__ == "hcm"
    other = sample.write(tmp_path, "from_node,to_node\n1,2\n", name="utdf.csv")
    assert utdf.find_files(other, with_demand=True) is None
    assert utdf.find_files(tmp_path, with_demand=True) is None


def test_each_way_between_two_intersections_has_its_own_zone(town):
    streets = [(1, 2), (2, 3), (3, 6), (1, 4), (2, 4)]
    middles = {f"mid_{a}_{b}" for street in streets for a, b in (street, street[::-1])}
    external = set(range(11, 18))
    assert set(town.zones) == middles | external
    assert set(town.network.nodes) == middles | external | {1, 2, 3, 4, 6}
    assert town.network.no_through == external
    assert len(town.network.from_node) == 2 * 10 + 2 * 7 - 1
    assert not town.network.links_between(14, 2)
    assert town.demand is None


def test_a_road_round_a_bend_is_halved_at_its_middle(town):
    for ends in ((4, "mid_4_2"), ("mid_4_2", 2)):
        assert link(town, "free_flow_time", *ends) == 22.5
        assert link(town, "length", *ends) == 990
        assert link(town, "capacity", *ends) == 1900
    assert town.network.coordinates["mid_4_2"] == (990, 660)
    assert town.network.time_unit == "seconds"


def test_parallel_roads_are_told_apart_by_their_bends(tmp_path):
    text = sample.text()
    text = text.replace("\n\n[Links]", "\n7,2,0,0,0,\n8,2,0,0,0,\n\n[Links]")
    records = "Up ID,{0},{1},,,\nLanes,{0},1,,,\nTime,{0},{2},,,\n"
    text = text.replace(
        "\n\n[Lanes]", f"\n{records.format(7, 16, 4)}{records.format(8, 16, 6)}\n[Lanes]"
    )
    ends = [("Links", record, 17, column, value) for column, up in (("NB", 7), ("SB", 8))
            for record, value in (("Up ID", up), ("Lanes", 1), ("Time", 10))]  # fmt: skip
    scenario = read(tmp_path, edited(*ends, text=text))
    assert link(scenario, "free_flow_time", 16, "mid_16_17_via_7") == 7
    assert link(scenario, "free_flow_time", "mid_16_17_via_8", 17) == 8


@pytest.mark.parametrize(("metric", "length"), [(False, 660), (True, 200)])
def test_a_blank_time_comes_from_distance_and_speed(tmp_path, metric, length):
    text = edited(("Links", "Time", 1, "EB", ""), text=sample.text(metric=metric))
    scenario = read(tmp_path, text)
    assert link(scenario, "free_flow_time", 11, 1) == pytest.approx(15, rel=1e-14)
    assert link(scenario, "length", 11, 1) == length


def test_only_the_files_movements_are_open(town):
    assert turns(town, 11, 1) == {"mid_1_4": 0, "mid_1_2": 0, 12: 0, 11: None}
    assert turns(town, "mid_2_1", 1) == {"mid_1_4": 0, "mid_1_2": 0, 12: 0, 11: 0}
    assert turns(town, "mid_3_2", 2) == {"mid_2_4": 0, "mid_2_1": 0, 14: None, "mid_2_3": None}


def test_a_stop_sign_costs_time_and_capacity(town):
    assert turns(town, "mid_2_4", 4) == {13: 7.5, "mid_4_1": 7.5, "mid_4_2": None}
    assert link(town, "capacity", "mid_2_4", 4) == 3600 / 2.5
    assert turns(town, 13, 4) == {13: None, "mid_4_1": 0, "mid_4_2": 0}


def test_a_roundabout_yields_on_every_approach(tmp_path):
    scenario = read(tmp_path, edited(("Nodes", None, 4, "TYPE", 4)))
    assert turns(scenario, 13, 4) == {13: None, "mid_4_1": 2.5, "mid_4_2": 2.5}


def test_an_intersection_without_lane_data_bans_only_u_turns(tmp_path):
    head, lanes = sample.text().split("[Lanes]")
    kept = "\n".join(row for row in lanes.split("\n") if row.split(",")[1:2] != ["4"])
    scenario = read(tmp_path, f"{head}[Lanes]{kept}")
    assert turns(scenario, "mid_2_4", 4) == {13: 0, "mid_4_1": 0, "mid_4_2": None}


@pytest.mark.parametrize(
    ("node", "name", "next_nodes", "flows"),
    [
        (1, "EBT", {"mid_1_2", 12}, {2: 3500}),  # shares with the right
        (1, "EBL", {"mid_1_4"}, {5: 1770, 2: 700}),  # protected, then permitted
        (1, "SBT", {"mid_1_2", 12, 11}, {4: 1500}),  # held up by a permitted left
        (1, "WBL", {"mid_1_2", 12}, {1: 1770}),  # shares with the U-turn
        (1, "WBR", set(), {}),  # free
        (1, "NBL", {11}, {3: 1770, 4: 600}),  # phase 8 lasts as long as 3 and 4
        (2, "SBL", {"mid_2_3"}, {4: 1400}),
        (2, "SBT", {"mid_2_3", 14, "mid_2_1"}, {4: 1600}),  # a second lane for the left
        (3, "NBL", {"mid_3_2", "mid_3_6"}, {4: 1700}),  # the stem of a T
    ],
)
def test_lane_groups(town, node, name, next_nodes, flows):
    assert group(town, node, name) == (next_nodes, flows)


def test_rings_barriers_lost_time_and_minimums(town):
    assert timing(town, 1) == {
        1: (1, 1, 3, 12, 7, None),
        2: (1, 1, 4, 31, 16, None),
        3: (2, 1, 3, 9, 7, None),
        4: (2, 1, 4, 24, 11, None),
        5: (1, 2, 3, 9, 9, None),  # its split of 12 s is under its minimum of 13 s
        6: (1, 2, 4, 34, 16, None),
        8: (2, 2, 4, 36, 11, None),
    }
    assert note(town, "under their minimum").endswith("(1, as junction/phase): 1/5.")


@pytest.mark.parametrize("blank", ["", 0])
def test_a_phase_that_states_none_gets_5_s_of_green_and_loses_4_s(tmp_path, blank):
    cells = [
        (record, column, blank) for record in ("MinGreen", "MinSplit") for column in ("D1", "D3")
    ]
    cells += [("Yellow", "D1", 0), ("AllRed", "D1", 0)]
    found = timing(read(tmp_path, edited(*(("Phases", r, 1, c, x) for r, c, x in cells))), 1)
    assert found[1][2:5] == (4, 11, 5)
    assert found[3][2:5] == (3, 9, 7)  # 5 s, and the 2 s of its yellow that drivers use


def test_a_controller_of_two_nodes_is_one_junction(town):
    table = town.signals
    at = {node for j, node in zip(table.junction, table.to_node, strict=True) if j == 2}
    assert at == {2, 3, None}
    assert set(table.junction) == {1, 2, 6}


def test_a_phase_without_vehicles_is_fixed(town):
    assert timing(town, 2)[9] == (3, 1, 5, 7, 7, 7)


def test_an_uncounted_junction_is_locked(town):
    assert timing(town, 6) == {2: (1, 1, 4, 36, 36, 36), 4: (2, 1, 3, 17, 17, 17)}
    assert set(town.counts.to_node) == {1, 2, 3, 4}
    assert note(town, "without counts").endswith(": 6.")


def test_lock_timings(tmp_path):
    scenario = read(tmp_path, edited(("Timeplans", "Lock Timings", 1, "DATA", 1)))
    assert all(green == least == most for *_, green, least, most in timing(scenario, 1).values())


def test_a_short_ring_holds_its_last_phase(tmp_path):
    scenario = read(tmp_path, edited(("Phases", "End", 1, "D6", 50)))
    assert timing(scenario, 1)[6][3] == 34
    assert note(scenario, "ends early").endswith("at 1.")


def test_counts_are_peak_rates_after_growth(town, tmp_path):
    hourly = sum(
        flow * len([node for node in route[1:-1] if node not in (5, 6)])
        for route, flow in sample.ROUTES.items()
    )
    assert sum(counts(town).values()) == pytest.approx(hourly / 0.92)
    assert counts(town)[12, 1, "mid_1_2"] == 0
    cells = [("Growth", "EBT", 110), ("PHF", "EBT", 0.6), ("Growth", "EBR", ""), ("PHF", "EBR", "")]
    text = edited(*(("Lanes", record, 1, column, value) for record, column, value in cells))
    found = counts(read(tmp_path, text.replace("Metric,0", "Metric,0\nPHF,0.75\ngrowth,1.5")))
    assert (found[11, 1, "mid_1_2"], found[11, 1, 12]) == pytest.approx((1100, 120))


def test_volume_without_a_lane_takes_the_nearest(tmp_path):
    scenario = read(tmp_path, edited(("Lanes", "Shared", 1, "EBT", 0)))
    assert group(scenario, 1, "EBT")[0] == {"mid_1_2", 12}
    assert counts(scenario)[11, 1, 12] == 60 / 0.92
    assert note(scenario, "no lane").endswith("EBR at 1.")


def test_volume_without_a_road_is_reported(tmp_path):
    scenario = read(tmp_path, edited(("Lanes", "Volume", 2, "NBT", 23)))
    assert note(scenario, "Volumes from or into").endswith("NBT at 2 (25 veh/h).")


def test_notes_say_what_is_ignored(town):
    notes = " ".join(town.notes).lower()
    for words in ("actuation", "offsets and progression", "gap acceptance", "stop", "peak 15"):
        assert words in notes


def hcm_delay(flow, capacity, green, cycle):
    ratio = flow / capacity
    uniform = cycle / 2 * (1 - green / cycle) ** 2 / (1 - ratio * green / cycle)
    return uniform + 225 * (ratio - 1 + math.sqrt((ratio - 1) ** 2 + 16 * ratio / capacity))


def test_delays_by_hand_and_the_same_total_from_the_written_file(tmp_path):
    problem = load(tmp_path)
    table = jaxsig.movement_table(problem, jaxsig.assign(problem))
    eastbound = table[(table.from_node == 11) & (table.flow > 0)].sort_values("flow")
    assert eastbound.flow.tolist() == pytest.approx([80, 660])
    left = hcm_delay(80, (9 * 1770 + 31 * 700) / 90, 40, 90)
    through = hcm_delay(660, 31 * 3500 / 90, 31, 90)
    assert eastbound.time.tolist() == pytest.approx([15 + left, 15 + through], rel=1e-9)

    seconds = np.array([2, -5, 1, 2, 4, -7, 3, -6, 6, -6, 0, 0, 0])
    plan = problem.splits + seconds / problem.cycle
    jaxsig.write_utdf(tmp_path / "new.csv", problem, plan)
    again = jaxsig.load(tmp_path / "new.csv", demand=sample.demand())
    total = jaxsig.assign(problem, plan).total_time
    assert jaxsig.assign(again).total_time == pytest.approx(float(total), rel=1e-9)


def test_blank_saturation_flows_come_from_the_lanes(tmp_path):
    blanks = [("SatFlow", "EBT"), ("SatFlowPerm", "EBT"), ("SatFlowPerm", "EBL")]
    text = edited(*(("Lanes", record, 1, column, "") for record, column in blanks))
    ideal = "\nIdealFlow,1," + "1600," * 15 + "1600\nSatFlow,1,"
    for content, through, left in (
        (text.replace("DefFlow,1900", "DefFlow,1850"), 2 * 1850, 1770),
        (text.replace("\nSatFlow,1,", ideal), 2 * 1600, 1600),
    ):
        scenario = read(tmp_path, content)
        table = scenario.signals
        rows = zip(table.junction, table.phase, table.lane_group, strict=True)
        flows = dict(zip(rows, table.saturation_flow, strict=True))
        assert (flows[1, 2, "EBT"], flows[1, 2, "EBL"], flows[1, 6, "WBT"]) == (through, left, 3540)
        assert any("is blank" in note and "EBL at 1, EBT at 1." in note for note in scenario.notes)
