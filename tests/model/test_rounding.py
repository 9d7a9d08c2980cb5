from itertools import product

import numpy as np
import pytest

from jaxsig import InputError, round_plan
from tests.model.crossing import crossing

DUAL_RING = {"ring": [1, 1, 2, 2, 1, 2, 2], "barrier": [1, 1, 1, 1, 2, 2, 2]}


def rounded_greens(problem, greens, **options):
    return round_plan(problem, np.array(greens) / problem.cycle, **options) * problem.cycle


def assert_fills_dual_ring(lengths, cycle):
    assert lengths[:2].sum() == pytest.approx(lengths[2:4].sum(), abs=1e-9)
    assert lengths[4] == pytest.approx(lengths[5:].sum(), abs=1e-9)
    assert lengths[[0, 1, 4]].sum() == pytest.approx(cycle, abs=1e-9)


@pytest.mark.parametrize(
    ("columns", "greens", "seconds", "expected"),
    [
        ({}, [33.4, 33.3, 33.3], 1, [34, 33, 33]),
        ({}, [20.6, 30.7, 48.7], 1, [20, 31, 49]),
        ({}, [22.2, 31, 46.8], 5, [25, 30, 45]),
        ({}, [20.04, 30.03, 49.93], 0.1, [20.1, 30, 49.9]),
        ({"lost_time": [4.5, 4, 4]}, [20.1, 30.2, 37.2], 1, [20.5, 30, 37]),
        ({"min_green": [7.2, 1, 1]}, [7.2, 40.3, 52.5], 1, [8, 40, 52]),
        ({"cycle": 90.5}, [30.4, 30.1, 30], 1, [30.5, 30, 30]),
        (
            {"min_green": [2.5, 1, 1], "max_green": [2.5, 99, 99]},
            [2.5, 40.1, 57.4],
            1,
            [2.5, 40, 57.5],
        ),
        ({"min_green": [33.2, 33.2, 33.2]}, [33.3, 33.3, 33.4], 1, [33.3, 33.3, 33.4]),
    ],
)
def test_by_hand(columns, greens, seconds, expected):
    problem = crossing("NES", **columns)
    assert rounded_greens(problem, greens, seconds=seconds) == pytest.approx(expected, abs=1e-9)


def test_no_round_plan_of_a_dual_ring_is_nearer():
    problem = crossing("NESWNES", cycle=16, lost_time=0.5, min_green=1.2, **DUAL_RING)
    every = np.array(
        [
            (a, first - a, b, first - b, 16 - first, c, 16 - first - c)
            for first, a, b, c in product(range(16), repeat=4)
        ]
    )
    every = every[every.min(axis=1) >= 1.7]
    for splits in problem.plans.sample(0, 100):
        plan = round_plan(problem, splits)
        lengths = plan * 16 + 0.5
        assert np.abs(every - lengths).max(axis=1).min() < 1e-9
        nearest = ((every - 0.5 - splits * 16) ** 2).sum(axis=1).min()
        assert (((plan - splits) * 16) ** 2).sum() == pytest.approx(nearest)
        assert round_plan(problem, plan).tolist() == plan.tolist()


@pytest.mark.parametrize("seed", range(8))
def test_odd_bounds_and_cycles_still_give_a_feasible_plan(seed):
    rng = np.random.default_rng(seed)
    least, cycle = rng.uniform(2, 12, 7), rng.uniform(70, 90)
    most = np.where(np.arange(7) == seed % 4, least, least + rng.uniform(40, 60, 7))
    problem = crossing("NESWNES", cycle=cycle, min_green=least, max_green=most, **DUAL_RING)
    for splits, seconds in product(problem.plans.sample(seed, 10), (0.1, 1, 7, 500)):
        greens = round_plan(problem, splits, seconds=seconds) * cycle
        assert_fills_dual_ring(greens, cycle)
        assert (least - 1e-9 <= greens).all()
        assert (greens <= most + 1e-9).all()


@pytest.mark.parametrize(
    ("splits", "seconds", "cause"),
    [
        ([0.5, 0.5], 0, "0.001 seconds or more"),
        ([0.5, 0.5], float("nan"), "0.001 seconds or more"),
        ([0.5], 1, "shape"),
        ([0.5, float("nan")], 1, "finite"),
    ],
)
def test_bad_arguments(splits, seconds, cause):
    with pytest.raises(InputError, match=cause):
        round_plan(crossing(), splits, seconds=seconds)
