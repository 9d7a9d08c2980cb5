"""Implicit derivatives against central differences and closed forms."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsig
from jaxsig._assignment.solvers import detours
from jaxsig._model.problem import inputs_of
from tests.random_networks import random_plans, random_problem

INPUTS = list(inputs_of(random_problem()))
STEP = 1e-5  # relative


def quadratic(flow, green, link):
    """A user's own cost."""
    red = link.cycle * (1 - green) ** 2 / (2 * link.seconds_per_unit)
    return link.free_flow_time + red + (flow / (green * link.saturation_flow)) ** 2


def score(result):
    """A number that depends on every differentiable output."""
    weight = np.cos(np.arange(result.flow.shape[-1]))
    return result.total_time + result.flow @ weight + 100 * result.time @ weight


def solved(problem, splits=None):
    return jaxsig.assign(problem, splits, gap=1e-14)


def score_of(problem, start):
    return score(jaxsig.equilibrium(problem, start=start))


gradient_of = jax.jit(jax.grad(score_of))


@jax.jit
def forward(problem, start, direction):
    def outputs(problem):
        result = jaxsig.equilibrium(problem, start=start)
        return result.flow, score(result)

    return jax.jvp(outputs, (problem,), (direction,))[1]


@cache
def differentiated(cost):
    problem = random_problem().replace(cost=cost)
    start = solved(problem)
    return problem, start, gradient_of(problem, start)


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize("cost", ["bpr", "webster", "hcm", quadratic])
def test_both_modes_match_central_differences(cost, name):
    problem, start, gradient = differentiated(cost)
    value = np.asarray(getattr(problem, name))
    direction = value * np.random.default_rng(0).uniform(-1, 1, value.shape)
    up, down = (solved(problem.replace(**{name: value + h * direction})) for h in (STEP, -STEP))
    expected = (score(up) - score(down)) / (2 * STEP)
    assert_allclose(np.vdot(getattr(gradient, name), direction), expected, rtol=1e-5, atol=1e-6)
    if cost in ("webster", "hcm"):  # reverse mode is the transpose of forward mode under any cost
        return

    tangent = jax.tree.map(np.zeros_like, problem)
    flow_change, change = forward(
        problem, start, type(problem)(**vars(tangent) | {name: direction})
    )
    assert_allclose(change, expected, rtol=1e-5, atol=1e-6)
    expected = (up.flow - down.flow) / (2 * STEP)
    assert_allclose(flow_change, expected, atol=1e-5 * abs(expected).max() + 1e-6)


@pytest.mark.parametrize("cost", ["bpr", "webster", "hcm"])
@pytest.mark.parametrize("beta", [0, 0.5, 1, 4])
@pytest.mark.parametrize("pairs", [0, 1])
def test_derivatives_are_finite_at_zero_flow(cost, beta, pairs):
    problem = random_problem()
    demand = 2000.0 * (np.arange(len(problem.pairs)) < pairs)
    problem = problem.replace(cost=cost, beta=beta, demand=demand)
    start = jaxsig.assign(problem, gap=1e-12)
    assert (start.flow == 0).any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient_of(problem, start)))


def test_the_derivative_for_a_pair_without_demand():
    problem = random_problem()
    for pair in range(0, len(problem.pairs), 3):
        unit = np.arange(len(problem.pairs)) == pair
        empty = problem.replace(demand=problem.demand * ~unit)
        scores = [score(solved(empty.replace(demand=empty.demand + h * unit))) for h in (0, 1e-4)]
        slope = gradient_of(empty, solved(empty)).demand[pair]
        assert_allclose(slope, (scores[1] - scores[0]) / 1e-4, rtol=1e-5, err_msg=f"pair {pair}")


def test_gradients_under_jit_and_vmap():
    problem = random_problem()
    plans = random_plans(problem, 12)
    batch = jaxsig.assign(problem, plans, gap=1e-13)

    def total_time(splits):
        return jaxsig.equilibrium(problem, splits, start=batch[0]).total_time

    gradients = jax.jit(jax.vmap(jax.grad(total_time)))(plans)
    direction = np.random.default_rng(0).uniform(-1, 1, plans.shape) * plans
    up, down = (solved(problem, plans + h * direction).total_time for h in (STEP, -STEP))
    assert_allclose((gradients * direction).sum(axis=1), (up - down) / (2 * STEP), rtol=1e-5)


def test_second_derivatives():
    problem, start, _ = differentiated("bpr")
    hessian = jax.jit(jax.hessian(lambda splits: score_of(problem.replace(splits=splits), start)))
    direction = np.random.default_rng(0).uniform(-1, 1, problem.splits.shape) * problem.splits
    moved = (problem.replace(splits=problem.splits + h * direction) for h in (STEP, -STEP))
    up, down = (gradient_of(problem, solved(problem)).splits for problem in moved)
    expected = (up - down) / (2 * STEP)
    assert_allclose(hessian(problem.splits) @ direction, expected, atol=1e-5 * abs(expected).max())


def test_frank_wolfe_refuses_to_differentiate():
    problem = random_problem()
    with pytest.raises(jaxsig.InputError, match='use solver="newton"'):
        jax.grad(lambda s: jnp.sum(jaxsig.equilibrium(problem, s, solver="fw").flow))(
            problem.splits
        )


@pytest.mark.parametrize("count", [40, 590], ids=["by a matrix", "without one"])
def test_dependent_cycles_get_the_shift_that_least_squares_gives(count):
    random = np.random.default_rng(0)
    loops = random.integers(-1, 2, (30, 80))
    rows = np.zeros((600, 80), np.int8)
    rows[:count] = loops[random.integers(30, size=count)]
    slope, time_change = random.lognormal(0, 2, (80, 1)), random.normal(size=(80, 1))
    cycles = detours._Cycles(jnp.asarray(rows), jnp.ones((600, 1)), jnp.array(count))
    moved = jax.jit(detours._along_cycles)(cycles, 0 * slope, slope, time_change)
    root = np.sqrt(slope)
    expected = rows.T @ np.linalg.lstsq(root * rows.T, time_change / root)[0]
    np.testing.assert_allclose(moved, expected, atol=1e-6)
