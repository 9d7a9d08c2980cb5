"""Batches that take several chunks. With `--as-gpu` these run a GPU's branches on a CPU."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsig
from jaxsig._assignment import assign, choosing
from jaxsig._assignment.assign import assign_on_routes
from jaxsig._assignment.solvers import devices
from tests import independent
from tests.random_networks import random_plans, random_problem

GAP, STEP = 1e-12, 1e-5


@pytest.fixture(scope="module")
def problem():
    return random_problem()


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr("jaxsig._assignment.solvers.batching.accelerator_memory", lambda: 2**19)


@pytest.fixture
def not_small(monkeypatch):
    for module in (choosing, assign):
        monkeypatch.setattr(module, "is_small", lambda graph: False)


def worst_gap(problem, plans, flows):
    return max(abs(independent.relative_gap(problem, *x)) for x in zip(plans, flows, strict=True))


def with_gradient(problem, start=None):
    def total_time(splits):
        solved = jaxsig.equilibrium(problem, splits, start=start, gap=GAP)
        return solved.total_time, (solved.flow, solved.iterations)

    return jax.grad(total_time, has_aux=True)


def assert_gradients(problem, plans, gradients):
    direction = np.random.default_rng(0).uniform(-1, 1, plans.shape) * plans
    up, down = (jaxsig.assign(problem, plans + h * direction, gap=1e-14) for h in (STEP, -STEP))
    expected = (up.total_time - down.total_time) / (2 * STEP)
    assert_allclose((gradients * direction).sum(axis=1), expected, rtol=1e-4)


@pytest.mark.usefixtures("little_memory")
def test_nested_vmap_from_empty_roads(problem):
    plans = random_plans(problem, 3 * 11)
    mapped = jax.jit(jax.vmap(jax.vmap(with_gradient(problem))))
    gradients, (flows, _) = mapped(plans.reshape(3, 11, -1))
    assert worst_gap(problem, plans, flows.reshape(len(plans), -1)) < 1.1 * GAP
    assert_gradients(problem, plans, gradients.reshape(plans.shape))


@pytest.mark.usefixtures("little_memory")
def test_only_the_plans_that_lack_routes_go_on_without_them(problem):
    start, far = assign_on_routes(problem, GAP), [4, 17, 30]
    near = problem.splits * (1 + 1e-3 * np.random.default_rng(0).normal(size=(67, 1)))
    plans = np.array(near)
    plans[far] = random_plans(problem, len(far), seed=3, spread=1)
    mapped = jax.jit(jax.vmap(with_gradient(problem, start)))
    gradients, (flows, steps) = mapped(plans)
    assert worst_gap(problem, plans, flows) < 1.1 * GAP
    assert_gradients(problem, plans, gradients)
    _, (_, usual_steps) = mapped(near)
    assert np.delete(steps, far).max() <= usual_steps.max() < steps.max()


@pytest.mark.usefixtures("not_small")
def test_later_plans_of_a_long_batch_get_the_routes_that_they_lack(problem):
    plans, late = random_plans(problem, 1100, seed=1, spread=0.05), [1024, 1099]
    plans = np.array(plans)
    plans[late] = random_plans(problem, len(late), seed=3, spread=1)
    solved = jaxsig.assign(problem, plans, gap=1e-10)
    assert worst_gap(problem, plans, np.asarray(solved.flow)) < 1.01e-10
    assert (np.asarray(solved.iterations)[late] > 1).all()
    again = jaxsig.assign(problem, plans, start=solved, gap=1e-10)
    assert_allclose(again.total_time, solved.total_time, rtol=1e-7)


@pytest.mark.parametrize("pool_size", [40, 2], ids=["roomy", "full"])
@pytest.mark.usefixtures("not_small")
def test_unlike_plans_meet_their_gaps_however_full_their_pools(problem, pool_size, monkeypatch):
    monkeypatch.setattr(choosing, "default_pool_size", lambda graph: pool_size)
    plans = random_plans(problem, 12, spread=1)
    solved = jaxsig.assign(problem, plans, gap=GAP, memory=2**18)
    assert worst_gap(problem, plans, np.asarray(solved.flow)) < 1.1 * GAP
    # A step on a pool is an iteration too, and there are many more of those than of rounds.
    is_wide = pool_size == 40 and not devices.runs_on_cpu()
    assert (np.median(solved.iterations) > 8) == is_wide


def test_a_batch_under_logit_equals_its_plans_one_by_one(problem):
    problem, plans = problem.replace(route_choice=jaxsig.Logit(60.0)), random_plans(problem, 5)
    solved = jaxsig.assign(problem, plans, gap=1e-10, memory=2**17)
    for plan, own in zip(plans, solved, strict=True):
        assert_allclose(own.flow, jaxsig.assign(problem, plan, gap=1e-10).flow, atol=1e-4)


@pytest.mark.parametrize("scale", [None, 60.0], ids=["wardrop", "logit"])
def test_a_junction_of_many_roads(scale):
    """Twenty parallel roads of constant time, of which the last is the quickest."""
    minutes = np.linspace(3, 2, 20)
    network = jaxsig.Network(
        from_node=[1] * 20, to_node=[2] * 20, free_flow_time=minutes, capacity=1000, alpha=0
    )
    problem = jaxsig.build_problem(network, jaxsig.Demand(origin=[1], destination=[2], flow=900))
    share = np.exp(-minutes) if scale else minutes == minutes.min()
    problem = problem.replace(route_choice=jaxsig.Logit(scale)) if scale else problem
    assert_allclose(jaxsig.assign(problem).flow, 900 * share / share.sum(), atol=1e-5)
