"""Sweeps of gradient projection, and products that skip padding, which only a vast set gets."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsig
from experiments.networks import street_grid
from jaxsig._assignment import choosing
from jaxsig._assignment.result import as_start
from jaxsig._assignment.solvers import choices, route_rounds, route_set
from jaxsig.search import Objective
from tests import independent
from tests.random_networks import random_plans, random_problem, with_random_values


@pytest.fixture
def always_vast(monkeypatch):
    monkeypatch.setattr(choosing, "is_small", lambda graph: False)
    monkeypatch.setattr(choices, "_SMALLEST", (256, 2 * choices._VAST))
    monkeypatch.setattr(route_set, "_BLOCK", 50)


@pytest.fixture
def without_newton(monkeypatch):
    """The rounds of a cold solve can then only sweep."""
    solver = partial(choosing.NewtonOnRoutes, newton_gap=0, patience=2)
    monkeypatch.setattr(choosing, "NewtonOnRoutes", solver)
    monkeypatch.delattr(route_rounds, "_newton")


def assert_meets(problem, solved, gap):
    assert independent.relative_gap(problem, solved.splits, solved.flow) <= 1.01 * gap
    assert independent.imbalance(problem, solved.flow) < 1e-7


@pytest.mark.usefixtures("always_vast", "without_newton")
@pytest.mark.cpu
def test_sweeps_alone_bring_a_grid_near_equilibrium():
    problem = street_grid(400)
    assert_meets(problem, jaxsig.assign(problem, gap=1e-4), 1e-4)


@pytest.mark.parametrize("cost", ["bpr", "webster"])
@pytest.mark.usefixtures("always_vast")
def test_newton_finishes_what_sweeps_begin(cost):
    for seed in range(8):
        problem = with_random_values(random_problem(), seed).replace(cost=cost)
        problem = problem.replace(demand=problem.demand * (1, 5)[seed % 2])
        solved = jaxsig.assign(problem, random_plans(problem, 1, seed, seed % 3)[0], gap=1e-11)
        assert_meets(problem, solved, 1e-11)


def test_a_round_that_admits_few_routes_still_reaches_equilibrium(monkeypatch):
    solver = partial(choosing.NewtonOnRoutes, most_new_routes=2)
    monkeypatch.setattr(choosing, "is_small", lambda graph: False)
    problem = with_random_values(random_problem(), 1)
    problem = problem.replace(demand=5 * problem.demand)
    freely = jaxsig.assign(problem, gap=1e-11)
    monkeypatch.setattr(choosing, "NewtonOnRoutes", solver)
    solved = jaxsig.assign(problem, gap=1e-11)
    assert solved.iterations > freely.iterations
    assert_meets(problem, solved, 1e-11)


@pytest.mark.usefixtures("always_vast")
def test_the_gradient_on_a_vast_set_matches_differences_of_a_batch():
    problem = with_random_values(random_problem(), 1)
    plan, other = random_plans(problem, 2)
    objective = Objective(problem, gap=1e-13)
    (gradient,) = objective.gradient(objective(plan))
    step = 1e-5 * (other - plan)
    ahead, behind = jax.device_get(
        jaxsig.assign(problem, np.array([plan + step, plan - step]), gap=1e-13).total_time
    )
    assert_allclose(gradient @ step, (ahead - behind) / 2, rtol=1e-4)


@pytest.mark.parametrize(("growth", "keeps_idle_routes"), [(1, True), (4, False)])
@pytest.mark.usefixtures("always_vast")
def test_idle_routes_go_before_a_vast_set_takes_its_next_size(growth, keeps_idle_routes):
    problem = with_random_values(random_problem(), 1)
    problem = problem.replace(demand=5 * problem.demand)
    start = as_start(jax.device_get(jaxsig.assign(problem, gap=1e-11)))
    routes, demand = route_set.RouteSet.unpack(start.routes), np.asarray(problem.demand)[:, None]
    is_first = routes.choices.rank[:, None] == 0  # all other routes were in use, and are now idle
    shares = np.where(is_first, 1.0, 0)
    grown, _ = routes.extended([], shares, demand, lambda _, now: (now[0], growth * now[1]))
    assert grown.has_choice is keeps_idle_routes
