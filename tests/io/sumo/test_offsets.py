"""A green wave that SUMO itself confirms."""

from xml.etree import ElementTree

import numpy as np
import pytest

import jaxsig
from jaxsig._io.sumo.simulator import Simulator
from jaxsig._model.signal_paths import signal_paths_of
from jaxsig._model.simulation import Observed
from tests.io.sumo import sample

BLOCK, SPEED, TODAY = 300, 13.89, (5, 5, -85)
ROUTE = "wc0 c0c1 c1c2 c2e"


def arterial(folder):
    """A one-way street through the signals c0, c1 and c2, whose vehicles have their route."""
    stops = ["w", "c0", "c1", "c2", "e"]
    nodes = edges = programs = ""
    for at, name in enumerate(stops):
        kind = 'type="traffic_light"' * name.startswith("c")
        nodes += f'<node id="{name}" x="{BLOCK * at}" y="0" {kind}/>'
        if at:
            behind = stops[at - 1]
            edges += f'<edge id="{behind}{name}" from="{behind}" to="{name}" speed="{SPEED}"/>'
    for name, offset in zip(stops[1:], TODAY, strict=False):
        head = f'id="{name}" type="static" programID="own" offset="{offset}"'
        programs += sample.program((40, "G"), (3, "y"), (47, "r"), head=head)
    routes = '<flow id="f" end="900" vehsPerHour="500">'
    routes += f'<route edges="{ROUTE}"/></flow>'
    return sample.write(folder, routes, net=sample.converted(nodes, edges), added=programs)


@pytest.mark.long
def test_vehicles_that_leave_the_first_signal_meet_no_other_red(cli, tmp_path):
    config = arterial(tmp_path / "in")
    brief = "--method gradient --option patience=1 --option tolerance=0.01"
    cli(f"optimize --vary offsets {brief} --simulate --runs 12 --out out", config)
    plan = tmp_path / "out/plan.add.xml"
    offsets = [float(logic.get("offset")) for logic in ElementTree.parse(plan).getroot()]
    assert offsets[0] == TODAY[0]
    assert np.diff(offsets) % 90 == pytest.approx([BLOCK / SPEED] * 2, abs=5)

    def stops(*plans):
        sample.trip_time(config, *plans)
        trips = ElementTree.parse(config.parent / "t.xml").getroot()
        return np.mean([int(trip.get("waitingCount")) for trip in trips])

    assert stops(plan) < 0.8 < 1.4 < stops()
    summary = jaxsig.read_results(tmp_path / "out").summary
    model, simulated = (
        summary[f"initial_{whose}_trip_time"] - summary[f"{whose}_trip_time"]
        for whose in ("model", "simulated")
    )
    assert model == pytest.approx(simulated, rel=0.15)


def test_a_platoon_may_go_on_to_a_road_that_is_only_for_buses(tmp_path):
    net = sample.crossroads().replace('<lane id="ce_0"', '<lane allow="bus" id="ce_0"')
    routes = '<vType id="bus" vClass="bus"/><flow id="b" type="bus" end="900" number="9">'
    routes += '<route edges="wc ce"/></flow>' + sample.flow("nc", "cs", 100)
    problem = jaxsig.load(sample.write(tmp_path, routes, net=net))
    assert set(problem.network._platoons.continues_at.values()) - set(problem.network.nodes)
    assert not signal_paths_of(problem._layout).source.size


@pytest.mark.long
def test_the_plan_without_offsets_is_handed_back_if_sumo_prefers_it(tmp_path, monkeypatch):
    def run(self, plan, *limits):
        second = ElementTree.fromstring(plan)[1]
        is_new, is_moved = sample.durations(second) != [40, 3, 47], second.get("offset") != "5"
        return Observed(90 if is_moved else 80 if is_new else 100, [], [])

    monkeypatch.setattr(Simulator, "run", run)
    options = {"vary": "splits,cycle,offsets", "max_iterations": 3}
    result = jaxsig.optimize(jaxsig.load(arterial(tmp_path)), "gradient", **options)
    assert result.offsets[1] == 5
    assert (result.details["simulator_runs"], result.details["simulated_trip_time"]) == (9, 80)
