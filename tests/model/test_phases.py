import pytest
from numpy.testing import assert_allclose

from jaxsig import InputError
from tests.model.crossing import crossing

DUAL_RING = {"ring": [1, 2, 1, 2], "barrier": [1, 1, 2, 2]}


@pytest.mark.parametrize(
    ("approaches", "columns", "greens"),
    [
        ("NE", {}, [50, 50]),
        ("NE", {"cycle": [60, None], "lost_time": [4, 6]}, [25, 25]),
        ("NES", {"min_green": [60, None, None]}, [60, 20, 20]),
        ("NES", {"min_green": [10, 1, 1], "max_green": [10, None, None]}, [10, 45, 45]),
        ("NES", {"green": [40, None, None], "lost_time": 2}, [40, 27, 27]),
        ("NES", {"green": [40, None, None], "min_green": [1, 45, 1]}, [40, 45, 15]),
        ("NES", {"green": [40, None, None], "max_green": [None, 10, None]}, [40, 10, 50]),
        ("NSEW", {**DUAL_RING, "lost_time": [4, 4, 6, 6]}, [45] * 4),
        (
            "NSEW",
            {**DUAL_RING, "green": [30, 25, 70, 70], "lost_time": [0, 5, 0, 0]},
            [30, 25, 70, 70],
        ),
    ],
)
def test_current_greens(approaches, columns, greens):
    problem = crossing(approaches, **columns)
    assert_allclose(problem.splits * problem.cycle, greens)
    assert not problem.notes


def test_phases_keep_their_order_of_first_appearance():
    problem = crossing("NES", phase=["main", " 2.0", "main"], green=[None, 30, 70])
    assert problem.phases == (("X", "main"), ("X", 2))
    assert problem.splits.tolist() == [0.7, 0.3]


def test_a_phase_may_serve_no_vehicles():
    problem = crossing(["N", "E", None], to_node=["X", "X", None], min_green=[1, 1, 40])
    assert_allclose(problem.splits, [0.3, 0.3, 0.4])


def test_rounded_greens_are_rescaled_with_a_note():
    problem = crossing("NES", green=33.3)
    assert_allclose(problem.splits, 1 / 3)
    assert "rescaled" in problem.notes[0]


def test_rescaling_leaves_a_locked_phase_alone():
    lock = [20, None, None]
    problem = crossing("NES", green=[20, 20, 59], min_green=lock, max_green=lock)
    assert_allclose(problem.splits, [0.2, 0.8 * 20 / 79, 0.8 * 59 / 79])


@pytest.mark.parametrize(
    ("approaches", "columns", "cause"),
    [
        ("NE", {"min_green": 48, "lost_time": 3}, "need 102 s, more than the cycle of 100 s"),
        ("NE", {"max_green": 40}, "fill only 80 s of the cycle"),
        ("NE", {"min_green": [30, 1], "max_green": [20, None]}, "min_green 30 above max_green 20"),
        ("NE", {"green": [40, 40]}, "add up to 80 s"),
        ("NE", {"green": [120, None]}, "green of 120 s, outside its bounds"),
        ("NES", {"green": [90, None, None], "min_green": 10}, "add up to 110 s"),
        ("NE", {"cycle": [90, 100]}, "row 1: junction X has cycle 100.0 here and 90.0 on row 0"),
        ("NE", {"min_green": 0}, "could leave this link no green"),
        ("NE", {"lost_time": [0, -1]}, "row 1: lost_time is negative"),
        ("NSEW", {**DUAL_RING, "green": [30, 40, 70, 60]}, "differ in length: 30 s and 40 s"),
        ("NSEW", {**DUAL_RING, "green": [30, 30, 70, None]}, "every phase or of none"),
        (
            "NSEW",
            {**DUAL_RING, "min_green": [40, 1, 1, 1], "max_green": [None, 30, None, None]},
            "one ring needs 40 s and another can fill only 30 s",
        ),
    ],
)
def test_impossible_timings_are_refused(approaches, columns, cause):
    with pytest.raises(InputError, match=cause):
        crossing(approaches, **columns)


def test_a_minimum_of_zero_is_fine_when_other_bounds_keep_some_green():
    assert_allclose(crossing(min_green=0, max_green=80).plans.lower, 0.2)
