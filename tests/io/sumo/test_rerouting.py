"""Who chooses a route in a SUMO scenario: in the model, and from day to day in the simulator."""

import json

import numpy as np
import pytest

import jaxsig
from jaxsig import InputError
from jaxsig._io.sumo.simulator import Simulator
from jaxsig._results.html import run_report
from jaxsig._search.simulator_runs import SimulatorRuns, trip_times
from tests.io.sumo import sample
from tests.io.sumo.sample import flow, write

SHORT, LONG = "in short out", "in up down out"
TYPES = '<vType id="bus" vClass="bus"/><vType id="truck" vClass="truck"/>'


def fork(folder, routes, *, short_speed=10, added=""):
    """A road of 400 m that trucks may not use, and one of 566 m at 10 m/s."""
    places = {"o": (-100, 0), "a": (0, 0), "m": (200, 200), "b": (400, 0), "d": (500, 0)}
    nodes = "".join(f'<node id="{name}" x="{x}" y="{y}"/>' for name, (x, y) in places.items())
    roads = {"in": "oa", "up": "am", "down": "mb", "out": "bd"}
    edges = "".join(
        f'<edge id="{n}" from="{a}" to="{b}" speed="10"/>' for n, (a, b) in roads.items()
    )
    edges += f'<edge id="short" from="a" to="b" speed="{short_speed}" disallow="truck"/>'
    return write(folder, TYPES + routes, net=sample.converted(nodes, edges), added=added)


def routed(name, edges=LONG, more="", inside="", number=10):
    head = f'id="{name}" begin="0" end="600" number="{number}" {more}'
    return f'<flow {head}><route edges="{edges}"/>{inside}</flow>'


MIXED = (
    f'<route id="calling" edges="{LONG}"><stop edge="up" duration="1"/></route>'
    + routed("cars", number=50)
    + routed("buses", more='type="bus"', number=1)
    + routed("stopping", inside='<stop edge="up" duration="1"/>', number=2)
    + routed("via", more='via="up"', number=4)
    + '<flow id="calling" begin="0" end="600" number="8" route="calling"/>'
    + routed("trucks", more='type="truck"', number=16)
)


def route_note(problem):
    [note] = [note for note in problem.notes if note.startswith("Route choice")]
    return note


def test_free_routes_frees_cars_without_a_stop_and_the_note_counts_them(tmp_path):
    config = fork(tmp_path, MIXED)
    fixed, free = (jaxsig.load(config, free_routes=is_free) for is_free in (False, True))
    links = jaxsig.link_table(free, jaxsig.assign(free)).set_index("link_id")["flow"]
    assert links[["short", "up"]].tolist() == pytest.approx([6 * 50, 6 * 31])  # ten minutes' worth
    assert "81 vehicles, 0 choose their route and 81 keep theirs. --free-routes" in route_note(
        fixed
    )
    assert "81 vehicles, 50 choose their route and 31 keep theirs" in route_note(free)
    assert "count 10% of the delay" in route_note(free)
    assert "count 25% of the delay" in route_note(free.replace(delay_weight=0.25))
    assert "count 50% of the delay" in route_note(free.replace(delay_weight=0.5))


def test_options_that_do_not_apply_are_refused(cli, tmp_path):
    assert (
        "--free-routes (free_routes=) does not apply"
        in cli("assign grid --free-routes", status=2).output
    )
    config = write(tmp_path / "in")
    assert "add --simulate" in cli("optimize --days 3", config, status=2).output
    with pytest.raises(InputError, match="days must be a whole number from 1"):
        jaxsig.optimize(jaxsig.load(config), simulate=True, days=0)


def test_only_free_drivers_move_and_only_to_roads_of_their_class(tmp_path):
    problem = jaxsig.load(fork(tmp_path, MIXED), free_routes=True)
    [settled] = SimulatorRuns(problem).settle([problem.current_plan], 3)
    stayed = (1 - 0.2) * (1 - 0.2 / 1.1) * (1 - 0.2 / 1.2)
    assert settled.habits.routes == {
        "flow cars": pytest.approx({LONG: stayed, SHORT: 1 - stayed}),
        "flow trucks": {LONG: 1},
    }


def test_trips_learn_what_sumos_router_does_not_know(tmp_path):
    # A sign slows the short road to 1 m/s only after everyone has set off on it.
    sign = (
        '<variableSpeedSign id="v" lanes="short_0"><step time="45" speed="1"/></variableSpeedSign>'
    )
    trips = "".join(f'<trip id="{n}" depart="{3 * n}" from="in" to="out"/>' for n in range(12))
    problem = jaxsig.load(fork(tmp_path / "in", trips, added=sign))
    runs, plan = SimulatorRuns(problem), problem.current_plan
    [settled] = runs.settle([plan], 6)
    taken = [route for shares in settled.habits.routes.values() for route in shares]
    assert set(taken) == {SHORT, LONG}
    assert settled.trip_times[-1] < 0.8 * settled.trip_times[0]

    vehicles = "".join(
        f'<vehicle id="{n}" depart="{3 * n}"><route edges="{edges}"/></vehicle>'
        for n, edges in enumerate(taken)
    )
    expected = sample.trip_time(fork(tmp_path / "out", vehicles, added=sign), seed=7)
    assert trip_times(runs.on_seeds(plan, [7], settled.habits)) == pytest.approx([expected])


@pytest.fixture
def made(monkeypatch):
    """The plan, seed and routes of each run of SUMO."""
    made, run = [], Simulator.run

    def recorded(self, plan, seed, seconds, stop, routes):
        made.append((plan, seed, json.dumps(routes)))
        return run(self, plan, seed, seconds, stop, routes)

    monkeypatch.setattr(Simulator, "run", recorded)
    return made


def test_both_days_are_reported_and_a_resumed_check_repeats_no_run(cli, tmp_path, made):
    config = write(tmp_path / "in")
    before = {path: path.read_bytes() for path in config.parent.iterdir()}

    def interrupt(row):
        if getattr(row, "runs", 0) == 5:
            raise KeyboardInterrupt

    options = {"simulate": 4, "days": 2, "checkpoint": tmp_path / "c", "progress": interrupt}
    with pytest.raises(jaxsig.SearchInterrupted) as stopped:
        jaxsig.optimize(jaxsig.load(config), "gradient", **options)
    assert stopped.value.result.details["first_day_simulated_trip_time"] is None
    words = "optimize --method gradient --simulate --runs 4 --days 2 --checkpoint c --out out"
    output = cli(words, config).output
    assert len(made) == len(set(made))
    assert {path: path.read_bytes() for path in config.parent.iterdir()} == before

    # There is one way across, so both days are those of SUMO itself with that route given.
    routes = routed("wc-ce", "wc ce") + routed("nc-cs", "nc cs")
    routes = routes.replace('600" number="10', '900" vehsPerHour="1000', 1)
    given = write(tmp_path / "given", routes.replace('600" number="10', '900" vehsPerHour="100'))
    results = jaxsig.read_results(tmp_path / "out")
    seeds = {seed for _, seed, _ in made[10:12]}  # those that follow ten days of settling
    page = run_report(results)
    for prefix, plans in {"initial_": (), "": (tmp_path / "out/plan.add.xml",)}.items():
        expected = np.mean([sample.trip_time(given, *plans, seed=seed) for seed in seeds])
        for day in ("first_day_", ""):
            assert results.summary[f"{prefix}{day}simulated_trip_time"] == pytest.approx(expected)
    for name in ("Mean trip in SUMO, first day", ", after 2 days"):
        assert name in output
        assert name in page


def test_a_plan_that_is_worse_on_the_first_day_is_not_handed_back(tmp_path):
    problem = jaxsig.load(write(tmp_path, flow("wc", "ce", 400) + flow("nc", "cs", 400)))
    misled = problem.replace(demand=[1000, 10])
    result = jaxsig.optimize(misled, "gradient", simulate=4, days=1)
    assert "Today's plan is kept" in result.notes[0]
    assert "on the first day" in result.notes[0]
    assert result.total_time == result.initial_total_time
    np.testing.assert_allclose(result.splits, problem.splits)

    def interrupt(row):  # after ten days, two runs of each plan, and one more day
        if getattr(row, "runs", 0) == 15:
            raise KeyboardInterrupt

    with pytest.raises(jaxsig.SearchInterrupted) as stopped:
        jaxsig.optimize(misled, "gradient", simulate=4, days=1, progress=interrupt)
    assert stopped.value.result.notes[0].endswith("This is today's plan.")
    np.testing.assert_allclose(stopped.value.result.splits, problem.splits)


def test_a_plan_that_is_worse_on_the_last_day_is_not_handed_back(tmp_path, monkeypatch):
    run, today = Simulator.run, []

    def worse_later(self, plan, seed, *others):
        """The new plan loses ten minutes a trip once it has had its first day."""
        observed = run(self, plan, seed, *others)
        today.append(plan)
        is_late = sum(own != today[0] for own in today) > 2 and plan != today[0]
        return observed._replace(trip_time=observed.trip_time + 600 * is_late)

    monkeypatch.setattr(Simulator, "run", worse_later)
    problem = jaxsig.load(write(tmp_path))
    result = jaxsig.optimize(problem, "gradient", simulate=4, days=1)
    assert "after 1 day of re-routing" in result.notes[0]
    np.testing.assert_allclose(result.splits, problem.splits)


def test_under_logit_trips_spread_and_vehicles_with_a_route_stay_on_it(tmp_path):
    cars = '<flow id="trips" begin="0" end="600" number="50" from="in" to="out"/>'
    config = fork(tmp_path, cars + routed("long") + routed("short", "short out", number=5))
    problem = jaxsig.load(config, logit_scale=20, delay_weight=0)
    links = jaxsig.link_table(problem, jaxsig.assign(problem)).set_index("link_id")["flow"]
    free = dict(zip(problem.network.link_id, problem.network.free_flow_time, strict=True))
    short, long = (
        sum(time for link, time in free.items() if {*link.split()} & edges and "fixed" not in link)
        for edges in ({"short"}, {"up", "down"})
    )
    share = 1 / (1 + np.exp((short - long) / 20))
    expected = [360, 30 + 300 * share, 60 + 300 * (1 - share), 390]
    assert links[["in", "short", "down", "out"]].tolist() == pytest.approx(expected)
