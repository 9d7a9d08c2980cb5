"""Cases small enough to solve on paper."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsig
from jaxsig import Network, Signals, build_problem
from jaxsig._assignment.assign import assign_on_routes
from tests import independent
from tests.model.crossing import crossing_network, crossing_signals, trips


def linear(links, constant, slope, **options):
    """Links such as "AB", whose time is `constant + slope * flow`."""
    tails, heads = zip(*links.split(), strict=True)
    alpha = np.divide(slope, np.maximum(constant, 1e-300))
    times = {"free_flow_time": constant, "capacity": 1, "alpha": alpha, "beta": 1}
    return Network(from_node=tails, to_node=heads, **times, **options)


def exact(problem, splits=None, **options):
    return jaxsig.assign(problem, splits, gap=1e-13, **options)


@pytest.fixture(scope="module")
def two_routes():
    """Parallel links that take 10 + x and 20 + x / 2."""
    network = linear("AB AB", [10, 20], [1, 0.5], toll=[3, 0], length=[0, 6])
    return build_problem(network, trips("AB", flow=40))


@pytest.mark.parametrize("solver", ["newton", "bfw"])
@pytest.mark.parametrize(
    ("changes", "flow", "time"),
    [
        ({}, [20, 20], [30, 30]),
        ({"demand": 4}, [4, 0], [14, 20]),
        ({"demand": 10}, [10, 0], [20, 20]),
        ({"demand": 0}, [0, 0], [10, 20]),
        ({"toll_factor": 2}, [16, 24], [26, 32]),
        ({"distance_factor": 0.5}, [22, 18], [32, 29]),
        ({"alpha": [0.1, 0]}, [10, 30], [20, 20]),
        ({"alpha": 0}, [40, 0], [10, 20]),
        ({"free_flow_time": [10, 0]}, [0, 40], [10, 0]),
    ],
)
def test_two_routes(two_routes, solver, changes, flow, time):
    result = exact(two_routes.replace(**changes), solver=solver)
    assert_allclose(result.flow, flow, atol=1e-9)
    assert_allclose(result.time, time, atol=1e-9)
    assert_allclose(result.total_time, np.dot(flow, time) / 60, atol=1e-9)


def test_beckmann_counts_tolls(two_routes):
    problem = two_routes.replace(toll_factor=2)
    integral = (10 + 6) * 16 + 16**2 / 2 + 20 * 24 + 24**2 / 4
    assert jaxsig.beckmann(problem, exact(problem)) == pytest.approx(integral, rel=1e-12)


def test_more_trips_spread_over_all_of_forty_parallel_roads_whichever_is_the_busiest():
    """Only the first 31 routes of a pair record which links they share with the others."""

    @jax.jit
    def shares_of_another_trip(problem, start):
        def flow(demand):
            return jaxsig.equilibrium(problem.replace(demand=demand), start=start).flow

        return jax.jacfwd(flow)(problem.demand)[:, 0]

    roads = build_problem(linear(40 * "AB ", np.ones(40), 1), trips("AB", flow=100))
    for is_busiest in np.eye(40, dtype=bool):
        constant, slope = np.where(is_busiest, 1, 50), np.where(is_busiest, 1, 0.5)
        problem = roads.replace(free_flow_time=constant, alpha=slope / constant)
        start = assign_on_routes(problem, gap=1e-12)
        assert_allclose(shares_of_another_trip(problem, start), 1 / slope / sum(1 / slope))


def test_braess_paradox():
    network = linear("AB AC BC BD CD", [1, 50, 8, 50, 1], [10, 1, 1, 1, 10], toll=[0, 0, 1, 0, 0])
    problem = build_problem(network, trips("AD", flow=6))
    closed = exact(problem.replace(toll_factor=1000))
    assert_allclose(closed.flow, [3, 3, 0, 3, 3], atol=1e-9)
    opened, outer = exact(problem, start=closed), 25 / 13
    assert_allclose(opened.flow, [6 - outer, outer, 6 - 2 * outer, outer, 6 - outer])
    assert_allclose(closed.total_time, 6 * 84 / 60)
    assert_allclose(opened.total_time, 6 * (111 - 9 * outer) / 60)


@pytest.mark.parametrize("solver", ["newton", "bfw"])
def test_barred_zones_and_cycles_that_take_no_time(solver):
    links = "AZ ZD AB BC CB BB BD CD CA"
    constant, slope = [1, 1, 0, 0, 0, 0, 10, 10, 0], [0, 0, 0, 0, 0, 0, 1, 2, 0]
    network = linear(links, constant, slope, no_through="Z")
    problem = build_problem(network, trips("AD", "AZ", "ZD", "BA", flow=[30, 5, 7, 2]))
    assert_allclose(exact(problem, solver=solver).flow, [5, 7, 30, 12, 0, 0, 20, 10, 2], atol=1e-9)


@pytest.mark.parametrize(
    ("cost", "minutes"),
    [
        ("bpr", 1 + 0.15 / 2**4),
        ("webster", 1 + (50 / 3 + 2) / 60),
        ("hcm", 1 + (50 / 3 + 900 * (np.sqrt(1 / 4 + 2 / 900) - 1 / 2)) / 60),
    ],
)
def test_one_junction(cost, minutes):
    demand = trips("NS", "EW", flow=450)
    problem = build_problem(crossing_network(), demand, crossing_signals(), cost=cost)
    result, exit_time = exact(problem), 1 + 0.15 / 4**4
    assert_allclose(result.time, [minutes, minutes, 1, 1, 1, 1, exit_time, exit_time])
    assert_allclose(result.total_time, 900 * (minutes + exit_time) / 60)

    table = jaxsig.link_table(problem, exact(problem, [0.2, 0.8]))
    assert_allclose(table.green_ratio, [0.2, 0.8, 1, 1, 1, 1, 1, 1])
    assert_allclose(table.volume_capacity[:2], [1.25, 0.3125])
    assert list(table.from_node[table.past_limit]) == (["N"] if cost == "webster" else [])


def test_turns_several_phases_and_overlapping_rings():
    """N→X→S runs in phases a and b; N→X→E in b; E→X in both rings. N→S is a bypass."""
    network = Network(
        from_node=list("NEXXXN"),
        to_node=list("XXSEWS"),
        free_flow_time=[1, 1, 1, 1, 1, 2.5],
        capacity=1000,
        alpha=[1, 1, 0, 0, 0, 0],
        beta=1,
    )
    signals = Signals(
        junction=["X"] * 7,
        phase=list("abbccde"),
        ring=[1, 1, 1, 1, 1, 2, 2],
        from_node=["N", "N", "N", "E", "N", "E", None],
        to_node=["X"] * 6 + [None],
        next_node=["S", "S", "E", None, "W", None, None],
    )
    demand = trips("NS", "NE", "EW", flow=[1000, 100, 400])
    problem = build_problem(network, demand, signals)
    for d, east_green in ((0.3, 0.7), (0.9, 1)):
        result = exact(problem, [0.4, 0.2, 0.4, d, 1 - d])
        table = jaxsig.movement_table(problem, result)[:4]
        assert list(table.next_nodes) == ["S", "E", "W", ""]
        assert_allclose(table.green_ratio, [0.6, 0.2, 0.4, east_green])
        assert_allclose(table.flow, [300, 100, 0, 400], atol=1e-9)
        assert_allclose(table.time, [1.5, 1.5, 1, 1 + 0.4 / east_green])
        assert_allclose(result.flow, [400, 400, 300, 100, 400, 700])
        assert_allclose(result.time[0], 1.5)


@pytest.mark.parametrize("cost", ["bpr", "webster"])
def test_the_gap_with_turning_movements(cost):
    problem = jaxsig.load("downtown", cost=cost)
    splits = problem.plans.sample(0)
    for gap in (1e-3, 1e-11):
        result = jaxsig.assign(problem, splits, gap=gap)
        true_gap = independent.movement_gap(problem, splits, jaxsig.movement_table(problem, result))
        assert true_gap == pytest.approx(float(result.gap), abs=1e-13)
        assert independent.imbalance(problem, result.flow) < 1e-8
