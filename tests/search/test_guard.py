"""The first day, the guard, and doubts about a gain."""

import json
from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxsig
from experiments.tutorial import two_routes
from jaxsig._gradients.guard import Guard
from jaxsig._gradients.objective import Objective
from jaxsig._model.queues import block_storage, mean_queues
from jaxsig._model.supply import arc_supply
from jaxsig._search.optimize import prepare_search
from jaxsig._search.options import Options
from tests.io.sumo import sample as sumo
from tests.io.utdf import sample as utdf
from tests.search.cases import assert_resumes
from tests.street import street
from tests.two_routes import tutorial_flow, tutorial_total

pytestmark = pytest.mark.usefixtures("one_thread")

BRIEF = {"method": "gradient", "options": {"tolerance": 1e-5, "patience": 8}}
TODAY = 32  # seconds of green for the main street


@pytest.fixture(scope="module")
def problem():
    return two_routes()


def green(result):
    return 60 * float(result.splits[0])


def doubts(result, words):
    return [doubt for doubt in result.doubts if words in doubt]


@pytest.mark.parametrize("start", ["current", "equal"])
def test_the_first_day_is_on_todays_routes_wherever_the_search_starts(problem, start):
    result = jaxsig.optimize(problem, start=start, **BRIEF)
    today = jaxsig.assign(problem)
    expected = jaxsig.first_day_time(problem, result.plan, today)
    assert result.first_day_total_time == pytest.approx(float(expected), rel=1e-6)
    assert tutorial_flow(TODAY) > 30 * green(result)  # the main street's capacity
    assert result.first_day_over_capacity == 1
    assert doubts(result, "--guard")


def test_a_guarded_plan_works_on_the_first_day_and_once_drivers_have_adapted(problem):
    bold, guarded = (jaxsig.optimize(problem, guard=guard, **BRIEF) for guard in (False, True))
    today = tutorial_total(TODAY)
    assert bold.first_day_total_time > 1.5 * today
    by_hand = tutorial_total(green(guarded), tutorial_flow(TODAY))
    assert guarded.first_day_total_time == pytest.approx(by_hand, rel=1e-6)
    assert by_hand < 1.01 * today
    assert guarded.total_time <= guarded.initial_total_time
    assert (guarded.guarded, guarded.first_day_over_capacity, guarded.doubts) == (True, 0, ())


def test_where_nobody_can_reroute_the_guard_finds_the_best_plan():
    problem = street(side=[100, 200, 300])
    bold, guarded = (jaxsig.optimize(problem, guard=guard, **BRIEF) for guard in (False, True))
    assert bold.total_time < 0.9 * bold.initial_total_time
    # The guard also counts platoons, which the total time leaves out.
    assert guarded.total_time == pytest.approx(bold.total_time, rel=0.03)


def test_the_guard_counts_platoons_between_signals_that_share_a_cycle():
    """Nobody can re-route, so all patterns have the flows of the equilibrium."""
    problem = street(block=50.0, east=300, side=360, bypass=9000.0, offset=[0, 0, 0])
    isolated, in_platoons = (
        float(jaxsig.assign(problem.replace(progression=on)).total_time) for on in (False, True)
    )
    assert isolated != pytest.approx(in_platoons, rel=0.005)
    result = jaxsig.optimize(problem, "gradient", guard=True, max_iterations=0)
    assert result.initial_objective == pytest.approx(in_platoons, rel=1e-6)


def test_the_guard_expects_informed_drivers_on_todays_green_wave():
    """A block takes just one cycle, so equal offsets make a green wave."""
    problem = street(block=60.0, east=700, bypass=255.0, offset=[0, 0, 0])
    informed = Guard.of(problem, np.asarray(problem.demand)[:, None]).flows[1, :, 0]
    isolated, in_platoons = (
        jaxsig.assign(problem.replace(progression=on))._arc_flow for on in (False, True)
    )
    assert in_platoons[0] > isolated[0] + 40
    np.testing.assert_allclose(informed, in_platoons, atol=10)


@pytest.mark.parametrize(("slower", "is_used"), [(0.2, True), (7, False)])
@pytest.mark.parametrize(("unit", "seconds"), [("seconds", 1), ("minutes", 60)])
def test_the_guard_expects_drivers_on_an_approach_that_is_nearly_as_quick(
    slower, is_used, unit, seconds
):
    """Two like approaches, one of them `slower` seconds dearer. Each wait may be out by 3 s."""
    network = jaxsig.Network(
        from_node=["home", "home", "north", "south"],
        to_node=["north", "south", "signal", "signal"],
        free_flow_time=np.full(4, 0.01 / seconds),
        toll=np.array([0, slower, 0, 0]) / seconds,
        capacity=1800,
        time_unit=unit,
    )
    ends = {"from_node": ["north", "south"], "to_node": ["signal"] * 2}
    signals = jaxsig.Signals(junction=["signal"] * 2, phase=[1, 2], cycle=[60] * 2, **ends)
    demand = jaxsig.Demand(origin=["home"], destination=["signal"], flow=[10])
    problem = jaxsig.build_problem(network, demand, signals, cost="hcm").replace(toll_factor=1)
    from_the_south = Guard.of(problem, np.asarray(problem.demand)[:, None]).flows[:, 1, 0]
    assert from_the_south[:2] == pytest.approx([0, 0], abs=0.1)
    assert from_the_south.max() == pytest.approx(10 * is_used, abs=0.1)


def test_in_sumo_only_todays_routes_count_all_of_the_manuals_random_delay(tmp_path):
    """One signal and no choice of route, so all patterns have the same flows and no platoons."""
    problem = jaxsig.load(sumo.write(tmp_path))
    today = jaxsig.assign(problem)
    has_signal = jaxsig.movement_table(problem, today).junction.notna()
    flow, capacity, _ = (np.asarray(x)[has_signal] for x in jaxsig.lane_groups(problem, today))
    load, hours = flow / capacity, float(problem.period) / 3600

    def vehicle_hours(k):
        root = np.sqrt((load - 1) ** 2 + 8 * k * load / (capacity * hours))
        return flow @ (900 * hours * (load - 1 + root)) / 3600

    spared = vehicle_hours(0.5) - vehicle_hours(0.1)
    assert spared > 0.01 * today.total_time
    result = jaxsig.optimize(problem, "gradient", max_iterations=0)
    assert result.initial_total_time == pytest.approx(float(today.total_time))
    assert result.initial_objective == pytest.approx(float(today.total_time) - 3 / 4 * spared)


@pytest.mark.parametrize("free_routes", [False, True])
def test_where_every_vehicle_keeps_its_route_the_guard_counts_all_delay(tmp_path, free_routes):
    routes = '<flow id="a" begin="0" end="3600" number="600"><route edges="wc ce"/></flow>'
    problem = jaxsig.load(sumo.write(tmp_path, routes), free_routes=free_routes)
    result = jaxsig.optimize(problem, "gradient", max_iterations=0)
    is_whole = result.initial_objective == pytest.approx(result.initial_total_time)
    assert is_whole is not free_routes


def test_a_guarded_auto_also_starts_from_the_best_plan_for_todays_routes(problem):
    objective = Objective(problem)._guarded()
    state = jaxsig.search.Auto().init(objective, objective(problem.splits), None)
    on_todays_routes = partial(tutorial_total, flow=tutorial_flow(TODAY))
    best = minimize_scalar(on_todays_routes, bounds=(30, 38)).x
    assert abs(best - TODAY) > 1
    assert 60 * state.population.splits[:, 0] == pytest.approx([TODAY, best], abs=0.05)


def test_under_several_demands_each_has_its_own_guard(problem):
    def start(demands):
        options = {"guard": True, "max_iterations": 0, "start": "equal", "demands": demands}
        return jaxsig.optimize(problem, "gradient", **options).initial_objective

    demands = np.array([[1500, 400], [900, 600]])
    assert start(demands) == pytest.approx((start(demands[:1]) + start(demands[1:])) / 2, rel=1e-3)


def test_a_guarded_search_resumes_but_not_as_an_unguarded_one(path):
    problem, method = two_routes(), jaxsig.search.Gradient(1e-9, 6)
    assert_resumes(problem, method, path, guard=True)
    with pytest.raises(jaxsig.InputError, match="differs in: guard"):
        jaxsig.optimize(problem, method, checkpoint=path)


@pytest.mark.parametrize("choice", [jaxsig.Logit(5.0), jaxsig.SystemOptimum()], ids=repr)
def test_the_guard_holds_under_other_route_choices(problem, choice):
    result = jaxsig.optimize(problem.replace(route_choice=choice), guard=True, **BRIEF)
    assert result.total_time <= result.initial_total_time
    assert result.first_day_total_time < 1.05 * result.initial_total_time


def test_a_search_that_has_no_time_for_the_guard_says_so(problem):
    result = jaxsig.optimize(problem, guard=True, time_limit=1e-3)
    assert (green(result), result.stop_reason) == (pytest.approx(TODAY), "time limit")
    assert any("ran out before any step had gained" in note for note in result.notes)


def test_queues_and_storage_agree_with_a_calculation_by_hand():
    problem = street(block=4.0)  # 600 veh/h go east, with 26 s of green in 60 s
    supply = arc_supply(problem, problem.current_plan, on_host=True)
    links = [problem.network.from_node[k] for k in supply.arc_index.group_link]
    first, second = links.index("W"), links.index(1)
    queue = mean_queues(supply, np.full((len(links), 1), 600.0))[second, 0]
    # 5.67 arrive on red, and the queue grows for half as long again. Overflow: x = 600 / 780.
    assert queue == pytest.approx(8.5 + 195 * (-3 / 13 + np.sqrt(9 / 169 + 4 / 1014)))
    assert block_storage(problem, supply)[[first, second]].tolist() == [np.inf, 7]


def test_the_guard_keeps_a_queue_from_outgrowing_a_short_block():
    problem = street(block=4.0, east=500, side=[100, 800, 100])
    bold, guarded = (jaxsig.optimize(problem, guard=guard, **BRIEF) for guard in (False, True))
    assert doubts(bold, "reaches back") == []  # the paper's problem gets no such warning
    main_street = problem.phases.index((2, "main"))
    assert bold.splits[main_street] < guarded.splits[main_street] - 0.01


def test_a_guarded_plan_is_rounded_so_that_its_queue_still_fits():
    problem = street(block=3.0, east=500, side=[100, 600, 100])
    exact, rounded = (jaxsig.optimize(problem, guard=True, round_to=x, **BRIEF) for x in (None, 4))
    main_street = problem.phases.index((2, "main"))
    nearest = jaxsig.round_plan(problem, exact.splits, seconds=4)
    assert 60 * np.array([nearest, rounded.splits])[:, main_street] == pytest.approx([24, 28])
    assert rounded.objective < 1.1 * exact.objective


def test_the_command_prints_and_stores_the_first_day(cli, tmp_path):
    printed = cli("optimize grid --method gradient --max-iterations 3 --guard --out out").output
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert f"change routes: {summary['first_day_total_time']:,.3f} veh-h" in printed
    assert summary["guarded"]
    assert not list(tmp_path.glob("out/checkpoint*"))


def test_the_guard_is_the_default_for_real_networks_alone(tmp_path):
    def is_guarded(problem, method="auto", **options):
        return prepare_search(problem, method, None, Options(**options)).is_guarded

    town = jaxsig.load(utdf.write(tmp_path), demand=utdf.demand())
    for real in (town, jaxsig.load(sumo.write(tmp_path))):
        assert is_guarded(real)
        assert not is_guarded(real, guard=False)
        assert not is_guarded(real, "iterative")
        assert not is_guarded(real, objective=lambda problem, solved: solved.total_time)
    assert not is_guarded(jaxsig.load("grid"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guard": True, "method": "iterative"}, "minimises nothing"),
        ({"guard": True, "objective": lambda problem, solved: 0}, "objective of your own"),
        ({"guard": "yes"}, "guard must be"),
    ],
)
def test_bad_options(problem, options, message):
    with pytest.raises(jaxsig.InputError, match=message):
        jaxsig.optimize(problem, **options)


@pytest.mark.parametrize(("east", "is_doubted"), [(500, False), (1050, True)])
def test_a_gain_that_comes_from_an_overloaded_start_is_doubted(east, is_doubted):
    result = jaxsig.optimize(street(east=east, side=100, bypass=9000.0), guard=True, **BRIEF)
    assert result.total_time < 0.9 * result.initial_total_time
    assert bool(doubts(result, "is in doubt")) is is_doubted
    assert bool(doubts(result, f"modelled at {east / 780:.2f} times capacity")) is is_doubted


@pytest.mark.parametrize(
    ("block", "west", "can_lock"), [(3.0, 600, True), (3.0, 0, False), (20.0, 600, False)]
)
def test_queues_that_fill_a_block_in_both_directions_are_doubted(block, west, can_lock):
    """A block of 3 s holds about five vehicles, and two arrive in every 12 s of red."""
    result = jaxsig.optimize(street(block, west=west, bypass=9000.0), guard=True, **BRIEF)
    assert result.total_time < 0.95 * result.initial_total_time
    assert bool(doubts(result, "lock each other in")) is can_lock
    assert bool(doubts(result, "junctions 1 and 2, 2 and 3 in both")) is can_lock
