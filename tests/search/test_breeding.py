"""The pool of plans that `auto` breeds where most greens are at a bound."""

import numpy as np
import pytest

import jaxsig
from experiments.networks import street_grid
from jaxsig._search.breeding import BATCHES_PER_ROUND, Pool, bred, has_settled, is_extreme, selected
from jaxsig.search import Objective
from tests.search.cases import assert_same

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture(scope="module")
def rugged():
    grid = street_grid(9, load=0.3, cost="webster")
    return grid.replace(free_flow_time=np.asarray(grid.free_flow_time) / 4)


def favouring(problem, junctions):
    """The first phase has all the spare green at so many junctions, and the others are equal."""
    return problem.plans.project(np.append(np.tile([9, 0], junctions), np.zeros(18))[:18])


@pytest.mark.parametrize(("junctions", "expected"), [(4, False), (5, True)])
def test_a_plan_is_extreme_if_most_greens_are_at_a_bound(rugged, junctions, expected):
    assert is_extreme(rugged.plans, favouring(rugged, junctions)) is expected


def test_the_pool_keeps_the_best_of_plans_that_are_alike():
    old = Pool(np.array([[0.0], [10], [40]]), np.array([2.0, 3, 9]))
    pool = selected(old, np.array([[11.0], [1], [20]]), np.array([1.0, 4, 5]))
    assert (pool.plans.ravel().tolist(), pool.values.tolist()) == ([11, 0, 20], [1, 2, 5])
    assert pool.milestones == (1,)


@pytest.mark.parametrize(
    ("milestones", "expected"),
    [([100] * 8, False), ([100] * 8 + [99.9], True), ([100] * 8 + [99.7], False)],
)
def test_a_pool_has_settled_when_eight_rounds_gain_little(milestones, expected):
    assert has_settled(Pool(np.zeros((1, 1)), np.ones(1), tuple(milestones))) is expected


def test_new_starts_reverse_a_few_junctions_of_a_parent(rugged):
    parent = favouring(rugged, 9)
    pool = Pool(parent[None], np.ones(1))
    starts = bred(pool, Objective(rugged), 50, np.random.default_rng(0))
    np.testing.assert_allclose(rugged.plans.project(starts), starts)
    reversed_junctions = (starts[:, ::2] < 0.5).sum(axis=1)
    assert reversed_junctions.max() <= 6
    assert np.mean(reversed_junctions > 0) > 0.9


def test_a_search_that_stops_while_it_breeds_resumes_as_if_it_had_not(rugged, tmp_path):
    """Generation 2 breeds from iteration 24, for at least nine rounds."""
    given = {"options": {"population": 4, "steps": 8}, "start": favouring(rugged, 9)}
    checkpoint = tmp_path / "checkpoint.npz"
    stopped = jaxsig.optimize(rugged, max_iterations=28, checkpoint=checkpoint, **given)
    assert stopped.history["equilibria"].diff().iloc[-1] == 4 * BATCHES_PER_ROUND
    whole = jaxsig.optimize(rugged, max_iterations=44, **given)
    assert whole.details["generations"] > 2
    assert_same(jaxsig.optimize(rugged, max_iterations=44, checkpoint=checkpoint, **given), whole)
