"""A plan's equilibrium does not depend on the company it is solved in."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsig
from jaxsig._assignment import choosing
from jaxsig._assignment.solvers import chunks, route_rounds
from jaxsig._assignment.solvers.route_generation import NewtonOnRoutes
from tests import independent
from tests.random_networks import random_plans, random_problem

PLANS = 12


@pytest.fixture(scope="module")
def problem():
    return random_problem()


@pytest.fixture(scope="module")
def plans(problem):
    return random_plans(problem, PLANS)


@pytest.fixture(scope="module")
def batch(problem, plans):
    return jaxsig.assign(problem, plans, gap=1e-13)


def assert_same(flow, expected):
    assert_allclose(flow, expected, atol=1e-4, equal_nan=False)


def test_a_batch_equals_its_plans_one_by_one(problem, plans, batch):
    assert len(batch) == PLANS
    for plan, result in zip(plans, batch, strict=True):
        assert_same(result.flow, jaxsig.assign(problem, plan, gap=1e-13).flow)
        assert independent.relative_gap(problem, plan, result.flow) < 2e-13


def test_a_batch_of_one_keeps_its_axis(problem, plans, batch):
    result = jaxsig.assign(problem, plans[:1], start=batch[:1], gap=1e-13)
    assert result.gap.shape == (1,)
    assert_same(result.flow, batch.flow[:1])


def test_each_plan_can_have_a_start_of_its_own(problem, plans, batch):
    assert (jaxsig.assign(problem, plans, start=batch).iterations == 1).all()
    assert_same(jaxsig.assign(problem, plans[::-1], start=batch, gap=1e-13).flow, batch.flow[::-1])


def test_vmap_and_nested_vmap_equal_a_batch(problem, plans, batch):
    def solve(splits):
        return jaxsig.equilibrium(problem, splits, start=batch[0])

    mapped = jax.vmap(solve)(plans)
    assert mapped.converged.all()
    assert_same(mapped.flow, batch.flow)
    assert_same(jaxsig.assign(problem, plans[3], start=mapped[3], gap=1e-13).flow, batch.flow[3])
    nested = jax.vmap(jax.vmap(solve))(plans.reshape(2, 2, 3, -1))  # around a batch of three
    assert_same(nested.flow.reshape(PLANS, -1), batch.flow)


def test_vmap_over_demand_and_starts(problem):
    demands = np.outer([0.2, 1, 2], problem.demand)
    starts = [jaxsig.assign(problem.replace(demand=demand), gap=1e-13) for demand in demands]

    def flow(demand, start):
        return jaxsig.equilibrium(problem.replace(demand=demand), start=start).flow

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *starts)
    assert_same(jax.vmap(flow)(demands, stacked), stacked.flow)


def test_frank_wolfe_runs_under_jit_and_vmap(problem, plans, batch):
    solve = jax.vmap(lambda splits: jaxsig.equilibrium(problem, splits, solver="bfw", gap=1e-7))
    result = jax.jit(solve)(plans)
    assert result.converged.all()
    assert_allclose(result.total_time, batch.total_time, rtol=1e-4)


def test_a_tiny_memory_changes_nothing(problem, plans, batch):
    assert_same(jaxsig.assign(problem, plans, gap=1e-13, memory=1).flow, batch.flow)


@pytest.mark.parametrize(
    ("spread", "growth"), [(0.1, 4), (1, 4), (0.1, 0)], ids=["shared", "separate", "outgrown"]
)
@pytest.mark.cpu
def test_a_batch_on_routes(problem, spread, growth, monkeypatch):
    solver = partial(NewtonOnRoutes, most_growth=(growth, growth))
    monkeypatch.setattr(choosing, "NewtonOnRoutes", solver)
    monkeypatch.setattr(choosing, "is_small", lambda graph: False)
    plans = random_plans(problem, PLANS, spread=spread)
    batch = jaxsig.assign(problem, plans, start=jaxsig.assign(problem.replace(demand=1)), gap=1e-12)
    assert (batch._state.ndim == 2) == (spread < 1 and growth > 0)
    for plan, result in zip(
        plans, jaxsig.assign(problem, plans, start=batch, gap=1e-12), strict=True
    ):
        assert independent.relative_gap(problem, plan, result.flow) < 1.1e-12


@pytest.mark.cpu
def test_plans_that_are_finished_stay_so_when_a_batch_parts(problem, monkeypatch):
    monkeypatch.setattr(choosing, "NewtonOnRoutes", partial(NewtonOnRoutes, most_growth=(0, 0)))
    monkeypatch.setattr(choosing, "is_small", lambda graph: False)
    apart, solve_apart = [], NewtonOnRoutes._solve_separately

    def counted(solver, graph, task, *others):
        apart.append(task.supply.splits.shape[1])
        return solve_apart(solver, graph, task, *others)

    monkeypatch.setattr(NewtonOnRoutes, "_solve_separately", counted)
    plans = np.tile(problem.splits, (PLANS, 1))
    plans[[4, 9]] = random_plans(problem, 2, spread=0.4)
    batch = jaxsig.assign(problem, plans, start=jaxsig.assign(problem, gap=1e-12), gap=1e-12)
    assert 0 < sum(apart) < PLANS
    for plan, result in zip(plans, batch, strict=True):
        assert independent.relative_gap(problem, plan, result.flow) < 1.1e-12


def test_a_closed_road_does_not_slow_a_batch_on_routes(problem, monkeypatch):
    monkeypatch.setattr(choosing, "is_small", lambda graph: False)
    start, plans = jaxsig.assign(problem), random_plans(problem, PLANS, spread=0.1)
    capacity = np.array(problem.capacity)
    capacity[np.argmax(start.flow)] = 0
    closed = problem.replace(capacity=capacity)
    batch = jaxsig.assign(closed, plans, start=start, gap=1e-12)
    alone = [jaxsig.assign(closed, plan, start=start, gap=1e-12) for plan in plans]
    assert_same(batch.flow, [result.flow for result in alone])
    assert batch.iterations.max() <= 1 + max(result.iterations for result in alone)


def test_a_batch_that_stalls_in_single_precision_goes_on_in_its_own(problem, monkeypatch):
    monkeypatch.setattr(choosing, "is_small", lambda graph: False)
    kernel = route_rounds._newton

    def stalling(steps, choices, task, start):
        task = task._replace(max_iterations=task.max_iterations * (not steps.single_precision))
        return kernel(replace(steps, single_precision=False), choices, task, start)

    monkeypatch.setattr(route_rounds, "_newton", stalling)
    monkeypatch.setattr(chunks, "usable_cores", lambda: 1)  # so that the chunks are wide
    plans = random_plans(problem, PLANS, spread=0.1)
    batch = jaxsig.assign(problem, plans, start=jaxsig.assign(problem), gap=1e-12)
    assert batch.iterations[0] > NewtonOnRoutes().single_precision_patience
    assert independent.relative_gap(problem, plans[0], batch.flow[0]) < 1.1e-12


def fragile(flow, green, link):
    """BPR, but for greens that ordinary plans never have."""
    time = jnp.where(green < 0.002, jnp.inf, jaxsig.bpr(flow, green, link))
    return jnp.where(green < 0.001, jnp.nan, time)


@pytest.mark.parametrize("solver", ["newton", "bfw"])
@pytest.mark.parametrize("split", [0.0002, 0.0015], ids=["nan", "inf"])
@pytest.mark.parametrize("bad", [0, 5])
def test_a_bad_plan_does_not_spoil_its_batch(problem, plans, batch, solver, split, bad):
    problem, plans, is_good = problem.replace(cost=fragile), plans.copy(), np.arange(PLANS) != bad
    plans[bad] = split
    options = {"solver": solver, "gap": 1e-7}
    with pytest.raises(jaxsig.ConvergenceError, match=f"plan {bad} has times that are not finite"):
        jaxsig.assign(problem, plans, **options)
    result = jaxsig.assign(problem, plans, **options, strict=False)
    assert list(result.converged) == list(is_good)
    assert_allclose(result.total_time[is_good], batch.total_time[is_good], rtol=1e-4)

    recovered = jaxsig.assign(problem, batch.splits, start=result, **options)
    assert_allclose(recovered.total_time, batch.total_time, rtol=1e-4)
