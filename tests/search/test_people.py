"""Plans that minimise person-hours."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import jaxsig
from jaxsig._model.people import class_flows
from jaxsig._results.describe import describe
from tests.io.gmns import sample as gmns
from tests.io.sumo import sample as sumo
from tests.io.utdf import sample as utdf

pytestmark = pytest.mark.usefixtures("one_thread")

BUSES = '<vType id="coach" vClass="bus"/>' + sumo.flow("wc", "ce", 600)
BUSES += sumo.flow("nc", "cs", 40, 'type="coach"')
OCCUPANCY = "bus=40,passenger=1.3"


def crossing(**options):
    """900 veh/h from the west, and 300 veh/h with 2,000 riders from the north."""
    roads = {"from_node": ["W", "N"], "to_node": "X", "free_flow_time": 30, "capacity": 1800}
    signals = {"junction": "X", "phase": [1, 2], "from_node": ["W", "N"], "to_node": "X"}
    return jaxsig.load(
        pd.DataFrame(roads | {"riders": [np.nan, 2000]}),
        signals=pd.DataFrame(signals | {"cycle": 60, "min_green": 5, "lost_time": 0}),
        demand=pd.DataFrame({"origin": ["W", "N"], "destination": "X", "flow": [900, 300]}),
        cost="hcm",
        time_unit="seconds",
        **options,
    )


def delay(flow, green):
    load = flow / (1800 * green)
    overflow = 900 * (load - 1 + np.sqrt((load - 1) ** 2 + 4 * load / (1800 * green)))
    return 30 * (1 - green) ** 2 / (1 - min(load, 1) * green) + overflow


def person_hours(green):
    return (1350 * (30 + delay(900, green)) + 2450 * (30 + delay(300, 1 - green))) / 3600


@pytest.mark.parametrize("guard", [False, True])
def test_riders_get_the_green_that_is_best_for_all_people(guard):
    problem = crossing(occupancy={"passenger": 1.5})
    result = jaxsig.optimize(problem, "gradient", guard=guard)
    best = minimize_scalar(person_hours, bounds=(0.5, 0.8))
    assert float(result.splits[0]) == pytest.approx(best.x, abs=1e-3)
    summary = describe(problem, result).summary
    assert summary["initial_person_hours"] == pytest.approx(person_hours(0.5))
    assert summary["person_hours"] == pytest.approx(best.fun, rel=1e-5)
    riders = summary["classes"]["riders"]["person_hours_of_delay"]
    assert riders == pytest.approx(2000 * delay(300, 1 - float(result.splits[0])) / 3600)


def test_riders_count_only_with_an_occupancy(path):
    result = jaxsig.optimize(crossing(), "gradient", checkpoint=path)
    best = minimize_scalar(lambda g: 3 * delay(900, g) + delay(300, 1 - g), bounds=(0.5, 0.8))
    assert float(result.splits[0]) == pytest.approx(best.x, abs=1e-3)
    with pytest.raises(jaxsig.InputError, match="differs in: occupancy"):
        jaxsig.optimize(crossing(occupancy="passenger=1"), "gradient", checkpoint=path)


@pytest.mark.parametrize("estimator", ["implicit", "forward"])
def test_the_gradient_stays_that_of_vehicle_hours(estimator):
    problem = crossing(occupancy="passenger=1.5")
    found = jaxsig.gradient(problem, np.array([0.6, 0.4]), estimator=estimator)
    slope = 900 * (delay(900, 0.6 + 1e-6) - delay(900, 0.6 - 1e-6)) / 2e-6 / 3600
    assert found[0] == pytest.approx(slope, rel=5e-3)


def test_every_format_has_its_riders(tmp_path):
    def riders(problem):
        network = problem.network
        ends = zip(network.from_node, network.to_node, network.riders, strict=True)
        return {(tail, head): number for tail, head, number in ends if number}

    text = utdf.text().replace("Speed,2,", "Riders,2,,,250,\nSpeed,2,")
    town = jaxsig.load(utdf.write(tmp_path, text), demand=utdf.demand())
    assert riders(town) == {(1, "mid_1_2"): 250, ("mid_1_2", 2): 250}

    folder = gmns.Folder(tmp_path / "town", gmns.TABLES)
    header, *links = gmns.TABLES["link"].splitlines()
    rows = [f"{link},{'80' * link.startswith('south')}" for link in links]
    folder.write("link", "\n".join([f"{header},riders", *rows]))
    assert riders(folder.load()) == {("S", "X"): 80, ("X", "S"): 80}

    heading = "~ init_node term_node capacity length free_flow_time b power riders ;"
    (tmp_path / "a_net.tntp").write_text(f"{heading}\n1 2 900 1 1 0.15 4 70 ;\n")
    trips = jaxsig.Demand(origin=[1], destination=[2], flow=[1])
    assert riders(jaxsig.load(tmp_path / "a_net.tntp", demand=trips)) == {(1, 2): 70}


def test_buses_are_on_their_own_links_and_gain_in_sumo(tmp_path):
    config = sumo.write(tmp_path, BUSES, added=sumo.two_phases())
    vehicles, people = jaxsig.load(config), jaxsig.load(config, occupancy=OCCUPANCY)
    on_route = np.char.startswith(np.array(people.network.link_id, str), "nc")
    flow = class_flows(people)["bus"]
    np.testing.assert_allclose(flow[on_route], np.asarray(jaxsig.assign(people).flow)[on_route])
    assert flow.sum() == pytest.approx(4 * 40)  # an edge, its queue, the turn and the next edge

    plans = {
        "vehicles": jaxsig.optimize(vehicles, "gradient", guard=False, simulate=False).plan,
        "people": jaxsig.optimize(people, "gradient", guard=False, simulate=8).plan,
    }
    table = jaxsig.compare_plans(people, plans, simulate=2).set_index("plan")
    bus, car = table.simulated_trip_time_bus, table.simulated_trip_time_passenger
    assert bus["people"] < bus["vehicles"] - 5
    assert car["people"] > car["vehicles"]
    np.testing.assert_allclose(table.simulated_trip_time, (1600 * bus + 780 * car) / 2380)


def test_the_delay_of_each_class_is_that_of_its_approach(tmp_path):
    problem = jaxsig.load(sumo.write(tmp_path, BUSES, added=sumo.two_phases()), demand_scale=0.5)
    results = describe(problem, jaxsig.assign(problem))
    delays = results.performance.set_index("name").delay
    for name, approach in {"bus": "SB edge nc", "passenger": "EB edge wc"}.items():
        assert results.summary["classes"][name]["delay"] == pytest.approx(delays[approach], abs=0.1)


def test_a_cut_keeps_its_riders_and_occupancy():
    problem = crossing(occupancy="passenger=1.5")
    part = jaxsig.cut(problem, junctions=["X"])
    summary = describe(part, jaxsig.assign(part)).summary
    assert summary["person_hours"] == pytest.approx(person_hours(0.5))


@pytest.mark.parametrize(
    ("occupancy", "message"),
    [
        ("bus=40", "give transit as riders on the links"),
        ("passenger", "as in bus=40"),
        ("passenger=1,passenger=2", "once for each class"),
        ("passenger=0", "must be a number above 0"),
        ("passenger=nan", "must be a number above 0"),
        (1.3, "as in bus=40"),
    ],
)
def test_a_bad_occupancy(occupancy, message):
    with pytest.raises(jaxsig.InputError, match=message):
        crossing(occupancy=occupancy)


@pytest.mark.parametrize("options", [{"method": "iterative"}, {"objective": lambda *_: 0}])
def test_searches_that_cannot_count_people(options):
    with pytest.raises(jaxsig.InputError, match="occupancy"):
        jaxsig.optimize(crossing(occupancy="passenger=1"), **options)
