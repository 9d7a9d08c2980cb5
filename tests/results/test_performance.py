"""Delays, levels of service, queues and stops, against the Highway Capacity Manual by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxsig
from experiments import queues
from jaxsig._results.describe import describe
from jaxsig._results.text import outcome_line
from tests.io.gmns import sample as gmns
from tests.io.sumo import sample as sumo
from tests.io.utdf import sample as utdf
from tests.street import street

pytestmark = pytest.mark.usefixtures("one_thread")

BRIEF = {"method": "gradient", "max_iterations": 5}


def rows(problem, junction, outcome=None):
    table = jaxsig.performance_table(problem, outcome or jaxsig.assign(problem))
    return table[table.junction == junction].set_index("name")


def test_a_lane_group_under_capacity():
    """600 veh/h, with 26 s of green in 60 s at 1,800 veh/h: c = 780 and X = 0.7692."""
    row = rows(street(), 2).loc["EB from 1, all lanes"]
    assert (row.level, row.flow, row.los) == ("lane_group", 600, "C")
    assert row.volume_capacity == pytest.approx(0.76923, abs=1e-5)
    # d1 = 30 * 0.5667^2 / (1 - 1/3) = 14.45; d2 = 900 * (-0.23077 + sqrt(0.05325 + 0.003945))
    assert row.delay == pytest.approx(14.45 + 7.555, abs=0.002)
    # Q1 = 10 * 0.5667 / 0.6667 = 8.5; kB = 0.12 * 13^0.7 = 0.7227; Q2 = 2.348
    assert row.queue_95 == pytest.approx(10.848 * (1.6 + np.exp(-10.848 / 5)), abs=0.005)
    assert row.stops == pytest.approx(0.85 + 780 * 7.555 / 3600 / 10, abs=1e-4)
    assert (row.storage, row.spills_back) == (35, False)
    assert rows(street(block=10), 2).spills_back.tolist() == [True] * 3 + [False] * 4


def test_a_lane_group_over_capacity_is_at_f_but_its_approach_goes_by_delay():
    """X = 1.01 for a quarter of an hour: d1 = 17, d2 = 225 * (0.01 + sqrt(0.0001 + 0.020718))."""
    table = rows(street(east=787.8).replace(period=900), 2)
    assert table.delay["EB from 1"] == pytest.approx(17 + 34.714, abs=0.002)
    assert table.los[["EB from 1, all lanes", "EB from 1"]].tolist() == ["F", "D"]


def test_a_junction_has_the_flow_weighted_mean_and_the_worst_queue():
    table = rows(street(west=300), 2)
    whole, groups = table.iloc[0], table[table.level == "lane_group"]
    assert table.level.tolist() == ["junction", *["approach", "lane_group"] * 3]
    assert (whole.name, whole.flow) == ("2", 1100)
    for name in ("delay", "stops"):
        assert whole[name] == pytest.approx(np.average(groups[name], weights=[600, 300, 200]))
    assert whole.queue_95 == table.queue_95["EB from 1"] > table.queue_95["WB from 3"]


@pytest.mark.parametrize(
    ("delay", "levels"), [(10, "AB"), (20, "BC"), (35, "CD"), (55, "DE"), (80, "EF")]
)
def test_the_thresholds_of_the_levels_of_service(delay, levels):
    """On an empty road with half of the cycle, the delay is an eighth of the cycle."""
    cycles = [8 * delay - 0.1, 8 * delay + 0.1, 60]
    problem = street(east=0, side=0, cycle=cycles, lost_time=[0] * 3)
    table = jaxsig.performance_table(problem, jaxsig.assign(problem)).query("level == 'junction'")
    assert "".join(table.los[:2]) == levels
    assert (table.queue_95 == 0).all()


def test_delay_is_the_manuals_under_any_cost():
    problem = street().replace(cost="bpr")
    assert rows(problem, 2).delay["EB from 1"] == pytest.approx(22.005, abs=0.002)


def test_a_closed_approach_has_no_delay_and_a_network_without_signals_no_rows():
    problem = street()
    closed = problem.replace(capacity=problem.capacity.at[6].set(0))  # from 3 to 2
    table = rows(closed, 2)
    assert np.isnan(table.delay["WB from 3"])
    assert table.los["WB from 3"] == ""
    assert table.delay["2"] == pytest.approx(rows(problem, 2).delay["2"])

    trips = jaxsig.Demand(origin=["W"], destination=["E"], flow=[1])
    plain = jaxsig.build_problem(problem.network, trips)
    assert jaxsig.performance_table(plain, jaxsig.assign(plain)).empty


def test_a_green_wave_saves_stops():
    wave, against = (
        rows(street(offset=[0, lag, 0]).replace(progression=True), 2).loc["EB from 1"]
        for lag in (20, 50)
    )
    alone = rows(street(), 2).loc["EB from 1"]
    for name in ("delay", "queue_95", "stops"):
        assert wave[name] < alone[name] < against[name]


def test_utdf_gives_streets_lanes_and_turn_bays(tmp_path):
    # EBL is a bay. So is one of the two lanes of WBT, while the other is as long as the road.
    bay = "Storage,1" + "," * 9 + ",100,,,,,200\nStLanes,1" + "," * 14 + ",1\nLanes,1,"
    text = "Lanes,1,".join(utdf.text().rsplit("Lanes,1,", 1)[:1]) + bay
    text += utdf.text().rsplit("Lanes,1,", 1)[1]
    table = rows(jaxsig.load(utdf.write(tmp_path, text), demand=utdf.demand()), 1)
    assert table.index[0] == "Mill Lane and High Street"
    left, through = (table.loc[f"EB High Street, {x}"] for x in ("left", "through and right"))
    assert (left.flow, left.storage, through.storage) == pytest.approx((80, 100 / 25, 660 / 25))
    assert table.storage["WB High Street, through"] == pytest.approx((200 + 1320) / 2 / 25)
    # Two lanes, 31 s of green in 90 s: each has 330 veh/h, c = 602.8, and kB = 0.12 * 15.07^0.7.
    mean = 8.25 * (59 / 90) / (1 - 330 / 1750) + 0.943
    assert through.queue_95 == pytest.approx(mean * (1.6 + np.exp(-mean / 5)), abs=0.01)


def test_gmns_gives_streets_and_the_coordinates_give_turns(tmp_path):
    folder = gmns.Folder(tmp_path / "town", gmns.TABLES)
    header, *links = gmns.TABLES["link"].splitlines()
    named = [f"{link},{'High Street' if 'st arm' in link else ''}" for link in links]
    folder.write("link", "\n".join([f"{header},name", *named]))
    table = rows(folder.load(), "C1")
    assert {"EB High Street, through and right", "WB High Street, left", "NB from S"} < {
        *table.index
    }
    assert table.storage["WB High Street, left"] == pytest.approx(1000 / 7.62)


def test_sumo_gives_streets_and_a_turn_lane_ends_where_it_begins(tmp_path):
    west = 'name="Ring" numLanes="2"><split pos="0" lanes="0"/><split pos="-60" lanes="0 1"/>'
    table = rows(jaxsig.load(sumo.write(tmp_path, net=sumo.crossroads(west=west))), "c")
    assert "SB edge nc, left, through and right" in table.index
    assert 35 / 7.5 < table.storage["EB Ring, left"] < 60 / 7.5
    assert 270 / 7.5 < table.storage["EB Ring, through and right"] < 300 / 7.5


def test_the_queues_of_a_lone_signal_are_near_sumos(tmp_path):
    random = sumo.flow("wc", "ce", 600).replace('vehsPerHour="600"', 'probability="0.16"')
    problem = jaxsig.load(sumo.write(tmp_path, random, added=sumo.two_phases()))
    [row] = queues.compare(problem, (1, 2)).itertuples()
    assert row.stops == pytest.approx(row.sumo_stops, rel=0.5)
    assert row.queue_95 == pytest.approx(row.sumo_queue_95, rel=0.5)


def test_a_search_has_both_plans_and_the_folder_keeps_them(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsig._results.html.run_report", lambda results: "")
    problem = street()
    result = jaxsig.optimize(problem, **BRIEF)
    table = jaxsig.performance_table(problem, result)
    for prefix, plan in (("initial_", problem.current_plan), ("", result.plan)):
        alone = jaxsig.performance_table(problem, jaxsig.assign(problem, plan))
        np.testing.assert_allclose(table[f"{prefix}delay"], alone.delay)
    jaxsig.write_results(tmp_path, problem, result)
    pd.testing.assert_frame_equal(jaxsig.read_results(tmp_path).performance, table)


@pytest.mark.parametrize(("side", "is_named"), [([300, 1000, 300], True), (1000, False)])
def test_a_junction_that_holds_most_of_the_gain_is_named(side, is_named):
    problem = street(east=300, side=side)
    line = outcome_line(describe(problem, jaxsig.optimize(problem, **BRIEF)).summary)
    assert ("Junction 2 holds 100% of the gain" in line) is is_named
    assert ('"SB from N2, all lanes" starts at 1.28 times capacity' in line) is is_named
