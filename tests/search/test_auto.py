"""The default search."""

import numpy as np
import pytest

import jaxsig
from experiments.networks import street_grid
from jaxsig._search import continuation
from jaxsig._search.perturbation import Regions, combined
from jaxsig.search import Auto, Objective
from tests.search.cases import scanned_minima, two_minima, two_rings

pytestmark = pytest.mark.usefixtures("one_thread")

SMALL = {"population": 2, "steps": 20, "patience": 3}


@pytest.fixture
def without_logit(monkeypatch):
    monkeypatch.setattr(continuation, "is_worthwhile", lambda objective: False)


@pytest.mark.usefixtures("without_logit")
def test_it_is_the_default_and_leaves_the_wrong_minimum_and_stops_by_itself():
    (best, least), (wrong, _) = scanned_minima()
    result = jaxsig.optimize(two_minima(), start=[wrong, 1 - wrong], options={"patience": 3})
    assert (result.method, result.stop_reason) == ("auto", "no further gain")
    assert result.total_time == pytest.approx(least, rel=1e-4)
    assert result.splits[0] == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(("time_limit", "minimum"), [(None, 0), (15, 1)], ids=["logit", "no time"])
def test_a_shrinking_logit_scale_leads_out_of_the_wrong_minimum(time_limit, minimum):
    """One short step of the search itself could not."""
    wrong = scanned_minima()[1][0]
    limits = {"max_iterations": 1, "time_limit": time_limit}
    result = jaxsig.optimize(two_minima(), start=[wrong, 1 - wrong], **limits)
    assert result.splits[0] == pytest.approx(scanned_minima()[minimum][0], abs=0.02)


def test_the_plan_from_logit_leaves_a_held_junction_alone():
    town = jaxsig.load("downtown", cost="webster")
    held = town.phases[0][0]
    result = jaxsig.optimize(town, hold=[held], max_iterations=1)
    is_held = np.array([junction == held for junction, _ in town.phases])
    np.testing.assert_allclose(result.splits[is_held], town.splits[is_held])
    assert result.total_time < 615  # where the paper's local search ends, with no junction held


def test_a_seed_fixes_the_result_and_the_history_ends_at_it():
    grid = jaxsig.load("grid", cost="webster")
    first, again, other = (jaxsig.optimize(grid, seed=s, options=SMALL) for s in (1, 1, 2))
    np.testing.assert_array_equal(first.splits, again.splits)
    assert first.history.total_time.tolist() != other.history.total_time.tolist()
    assert first.history.best_total_time.is_monotonic_decreasing
    assert first.history.best_total_time.iloc[-1] == pytest.approx(first.total_time, rel=1e-6)


@pytest.mark.usefixtures("without_logit")
def test_a_search_that_is_cut_short_keeps_what_it_had_solved_only_loosely():
    grid = jaxsig.load("grid", cost="webster")
    result = jaxsig.optimize(grid, start="unequal", max_iterations=5)
    assert result.history.best_total_time.iloc[-1] == result.initial_total_time
    assert result.total_time == pytest.approx(result.history.total_time.iloc[-1], rel=1e-3)
    assert result.total_time < 0.99 * result.initial_total_time


@pytest.mark.parametrize(
    ("population", "earlier", "is_fresh"),
    [(2, [1.0], True), (2, [1.1], False), (2, [1.0, 1.0], False), (16, [1.0], False)],
    ids=["stuck", "gaining", "its turn to perturb", "wide"],
)
def test_a_narrow_search_that_is_stuck_starts_afresh(population, earlier, is_fresh):
    problem, random = street_grid(56), np.random.default_rng(0)
    objective, method = Objective(problem, gap=1e-6), Auto(population=population)
    start = objective(problem.splits)
    state = method.init(objective, start, random)._replace(
        milestones=np.array(earlier) * start.value[0], paces=(0.01,)
    )
    starts = method._next_generation(objective, state, random).population.splits
    keeps_a_region = (starts == start.splits).any(axis=1)
    assert keeps_a_region.tolist() == [not is_fresh] * population
    np.testing.assert_allclose(problem.plans.project(starts), starts)


def test_rings_barriers_and_a_locked_phase():
    problem = two_rings()
    result = jaxsig.optimize(problem, start="random", options=SMALL)
    splits = np.asarray(result.splits)
    assert [splits[0] - splits[1], splits[2], splits[0] + splits[4]] == pytest.approx([0.1, 0.1, 1])
    assert result.total_time == pytest.approx(result.lower_bound, rel=2e-4)  # no route choice


def test_perturbing_and_crossing_change_whole_junctions_and_stay_feasible():
    problem = jaxsig.load("downtown")
    plans, regions = problem.plans, Regions(Objective(problem), np.random.default_rng(0))
    base, donor, weight = plans.equal, plans.sample(1), np.ones(len(problem.phases))
    for _ in range(20):
        (moved, region), crossed = (
            regions.perturbed(base, weight),
            regions.crossed(base, donor, weight),
        )
        np.testing.assert_array_equal(moved != base, region)
        assert ((crossed == base) ^ (crossed == donor)).all()
        np.testing.assert_allclose(plans.project(np.array([moved, crossed])), [moved, crossed])


def test_gains_are_combined_unless_they_overlap():
    gainers = np.array([[1, 1, 0, 0, 0, 0], [2, 0, 2, 2, 0, 0], [0, 0, 0, 0, 3, 3]])
    together = combined(np.array([0, 0, 1, 1, 2, 2]), np.zeros(6), gainers)
    assert together.tolist() == [1, 1, 0, 0, 3, 3]


@pytest.mark.parametrize(
    ("name", "cost", "method", "limit"),
    [
        ("Berlin-Friedrichshain", "bpr", "auto", 11_460.2 * 1.0005),
        ("Anaheim", "webster", "gradient", 24_800),
    ],
)
@pytest.mark.large
def test_public_networks(data, name, cost, method, limit):
    problem = jaxsig.load(data / "tntp" / name, signals=data / "signals" / f"{name}.csv", cost=cost)
    options = {"population": 2, "patience": 3} if method == "auto" else {}
    assert jaxsig.optimize(problem, method, options=options).total_time < limit
