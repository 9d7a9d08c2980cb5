"""What must hold of every equilibrium, on seeded random networks."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsig
from jaxsig._assignment import choosing
from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.solvers.shortest_paths import (
    all_or_nothing,
    shortest_paths,
)
from tests import independent
from tests.random_networks import random_plans, random_problem, with_random_values


@pytest.fixture(params=["columns", "routes"])
def either_form(request, monkeypatch):
    """Newton as it runs on a small network, and as on a larger one."""
    monkeypatch.setattr(choosing, "is_small", lambda graph: request.param == "columns")


def assert_honest(problem, result):
    """The flows carry the demand, and the times and the gap are those of the flows."""
    arguments = (problem, result.splits, result.flow)
    assert result.flow.min() >= 0
    assert independent.imbalance(problem, result.flow) < 1e-8
    assert_allclose(result.time, independent.link_times(*arguments), rtol=1e-10)
    assert_allclose(result.total_time, independent.total_time(*arguments), rtol=1e-10)
    assert_allclose(result.gap, independent.relative_gap(*arguments), atol=1e-13)


@pytest.mark.parametrize(
    ("layout", "cost"), [(0, "bpr"), (0, "webster"), (0, "hcm"), (1, "bpr"), (2, "webster")]
)
@pytest.mark.usefixtures("either_form")
def test_conservation_and_wardrops_condition(layout, cost):
    for seed in range(24):
        problem = with_random_values(random_problem(layout), seed).replace(cost=cost)
        problem = problem.replace(demand=problem.demand * (0.01, 1, 1, 5)[seed % 4])
        splits = random_plans(problem, 1, seed, spread=seed % 3)[0]  # some are at their bounds
        result = jaxsig.assign(problem, splits, gap=1e-11)
        assert result.gap <= 1e-11
        assert_honest(problem, result)


@pytest.mark.parametrize("cost", ["bpr", "webster"])
def test_the_short_rounds_of_large_route_sets_reach_equilibrium(cost, monkeypatch):
    monkeypatch.setattr(choosing, "NewtonOnRoutes", partial(choosing.NewtonOnRoutes, large_set=0))
    monkeypatch.setattr(choosing, "is_small", lambda graph: False)
    for seed in range(12):
        problem = with_random_values(random_problem(), seed).replace(cost=cost)
        problem = problem.replace(demand=problem.demand * (1, 5)[seed % 2])
        result = jaxsig.assign(problem, random_plans(problem, 1, seed)[0], gap=1e-11)
        assert result.gap <= 1e-11
        assert_honest(problem, result)


@pytest.mark.parametrize(("solver", "gap"), [("fw", 1e-4), ("cfw", 1e-6), ("bfw", 1e-7)])
def test_frank_wolfe_agrees_with_newton(solver, gap):
    for seed in range(5):
        problem = with_random_values(random_problem(), seed)
        newton = jaxsig.assign(problem, gap=1e-12)
        result = jaxsig.assign(problem, gap=gap, solver=solver, max_iterations=100_000)
        assert_honest(problem, result)
        # The objective is convex, so the gap bounds its excess.
        excess = jaxsig.beckmann(problem, result) / jaxsig.beckmann(problem, newton) - 1
        assert -1e-11 < excess < 5 * gap
        # It also bounds the distance between the flows, as measured by the times they cause.
        charge = problem.toll_factor * problem.toll + problem.distance_factor * problem.length
        distance = (result.flow - newton.flow) @ (result.time - newton.time)
        assert 0 <= distance <= 1.001 * gap * (result.flow @ (result.time + charge))


@pytest.mark.parametrize("then", ["newton", "bfw"])
@pytest.mark.parametrize("first", ["newton", "bfw"])
@pytest.mark.usefixtures("either_form")
def test_warm_starts_reach_the_same_equilibrium(first, then):
    problem = random_problem()
    start = jaxsig.assign(problem, solver=first, gap=1e-6)
    thinned = problem.demand * (np.arange(len(problem.pairs)) % 3)
    for changed in (
        problem.replace(splits=random_plans(problem, 1, 5)[0]),
        problem.replace(demand=thinned),
        with_random_values(problem, 7),
    ):
        result = jaxsig.assign(changed, start=start, solver=then, gap=1e-7)
        assert_honest(changed, result)
        assert_allclose(result.total_time, jaxsig.assign(changed).total_time, rtol=1e-4)


@pytest.mark.usefixtures("either_form")
def test_a_long_chain_of_warm_starts_stays_right():
    """Long enough for idle routes to be dropped, with pairs losing and regaining their demand."""
    result = None
    for seed in range(60):
        problem = with_random_values(random_problem(), seed)
        has_trips = np.random.default_rng(seed).random(len(problem.pairs)) < 0.7
        problem = problem.replace(demand=problem.demand * has_trips)
        result = jaxsig.assign(problem, start=result, gap=1e-11)
        assert_honest(problem, result)


def test_an_equilibrium_is_a_start_that_needs_no_work():
    problem = random_problem()
    start = jaxsig.assign(problem, gap=1e-12)
    assert jaxsig.assign(problem, start=start).iterations == 1
    assert jaxsig.equilibrium(problem, start=start, gap=1e-8).iterations == 0


@pytest.mark.parametrize("solver", ["newton", "bfw"])
def test_a_missed_gap_is_loud_and_carries_what_was_reached(solver):
    problem = random_problem()
    with pytest.raises(jaxsig.ConvergenceError, match="strict=False") as caught:
        jaxsig.assign(problem, solver=solver, max_iterations=2)
    result = jaxsig.assign(problem, solver=solver, max_iterations=2, strict=False)
    assert (result.converged, result.iterations) == (False, 2)
    assert caught.value.equilibrium.gap == result.gap
    assert_honest(problem, result)


def test_a_limit_that_is_not_reached_changes_nothing():
    problem = random_problem()
    free = jaxsig.assign(problem)
    limited = jaxsig.assign(problem, max_iterations=int(free.iterations))
    assert limited.iterations == free.iterations
    assert np.array_equal(limited.flow, free.flow)


def test_the_rounds_that_routes_need_are_enough_on_a_small_network(monkeypatch):
    problem = random_problem()
    with monkeypatch.context() as patch:
        patch.setattr(choosing, "is_small", lambda graph: False)
        rounds = int(jaxsig.assign(problem).iterations)
    assert jaxsig.assign(problem).iterations > rounds
    assert jaxsig.assign(problem, max_iterations=rounds).iterations <= rounds


def test_shortest_paths_agree_with_scipy():
    problem = random_problem(nodes=60, zones=40)  # more origins than one cluster holds
    graph, demand = roads_of(problem).graph, np.asarray(problem.demand)
    random, links = np.random.default_rng(0), len(problem.capacity)
    ties = random.integers(0, 3, links)
    time = np.column_stack([random.random(links), ties, 0 * ties, 10 ** random.normal(0, 4, links)])

    @jax.jit
    def load(time):
        paths = shortest_paths(graph, time[problem._layout.arc_index.group_link])
        return paths.pair_times(graph), all_or_nothing(graph, paths, demand[:, None])

    shortest, arc_flow = map(np.asarray, load(time))
    flow = arc_flow[np.argsort(problem._layout.arc_index.group_link)]
    for plan in range(time.shape[1]):
        expected = independent.shortest_times(problem, time[:, plan])
        assert_allclose(shortest[:, plan], expected, rtol=1e-13, atol=1e-20)
        assert_allclose(flow[:, plan] @ time[:, plan], demand @ expected, rtol=1e-12)
        assert independent.imbalance(problem, flow[:, plan]) < 1e-8


def concave(flow, green, link):
    """A cost whose slope is infinite at zero flow."""
    return link.free_flow_time * (1 + (flow / (green * link.saturation_flow)) ** 0.5)


@pytest.mark.usefixtures("either_form")
def test_a_cost_with_an_infinite_slope_at_zero_flow():
    for seed in range(5):
        problem = with_random_values(random_problem(), seed).replace(cost=concave)
        result = jaxsig.assign(problem, gap=1e-10)
        time = np.asarray(result.time + problem.toll_factor * problem.toll)
        time = time + np.asarray(problem.distance_factor * problem.length)
        least = problem.demand @ independent.shortest_times(problem, time)
        assert_allclose(result.flow @ time, least, rtol=1.01e-10)
