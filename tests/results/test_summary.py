"""What a run says of its gain, loads, bottlenecks, offsets and actuation."""

import numpy as np
import pandas as pd
import pytest

import jaxsig
from jaxsig._results.corridor import coordinated_sizes
from jaxsig._results.describe import describe
from jaxsig._results.html import run_report
from jaxsig._results.text import outcome_line
from tests.io.gmns.sample import TABLES, Folder
from tests.io.utdf.test_offsets import CHANGE, plan_of, planned
from tests.io.utdf.test_writing import moved, written
from tests.io.utdf.tools import load
from tests.plans import with_timing

LINKS = pd.DataFrame({"from": list("WXX"), "to": list("XEN"), "fft": 1.0, "capacity": 3600})


def junction(through, left):
    """Each lane group has half of the cycle: 1,800 veh/h straight on, and 200 to the left."""
    trips = pd.DataFrame({"origin": "W", "destination": ["E", "N"], "flow": [through, left]})
    signals = pd.DataFrame(
        {"junction": "X", "phase": [1, 2], "from_node": "W", "to_node": "X"}
    ).assign(next_node=["E", "N"], saturation_flow=[3600, 400])
    return jaxsig.load(LINKS, demand=trips, signals=signals)


def searched(problem, found, splits, **details):
    """The results of a search that ended at a given plan."""
    history = {"iteration": 0, "equilibria": 1, "seconds": 1.0, "total_time": 1.0}
    result = jaxsig.Result(
        equilibrium=jaxsig.assign(found, splits),
        initial_equilibrium=jaxsig.assign(problem),
        history=pd.DataFrame([history | {"best_total_time": 1.0}]),
        **{"method": "own", "options": {}, "seed": 0, "stop_reason": "done", "equilibria": 1},
        **{"seconds": 1.0, "lower_bound": None, "details": details, "notes": (), "_problem": found},
    )
    return describe(problem, result)


def test_a_left_turn_over_capacity_is_not_hidden_by_the_through_lanes():
    problem = junction(900, 250)
    results = searched(problem, problem, np.array([0.4, 0.6]))
    assert results.links.initial_volume_capacity.max() < 1
    summary = results.summary
    assert summary["initial_max_volume_capacity"] == pytest.approx(250 / 200)
    assert summary["max_volume_capacity"] == pytest.approx(250 / 240)
    assert (summary["initial_links_over_capacity"], summary["links_over_capacity"]) == (1, 1)
    page = run_report(results)
    assert '<td class="muted">1.25</td>' in page
    assert '<td class="bad">1.04</td>' in page
    assert "no plan for a street" in page


@pytest.mark.parametrize(("left", "is_absurd"), [(250, False), (500, False), (1000, True)])
def test_an_absurd_share_of_the_time_gets_a_warning(left, is_absurd):
    problem = junction(0, left)
    warnings = describe(problem, jaxsig.assign(problem)).summary["warnings"]
    delay = 0.15 * (left / 200) ** 4
    share = delay / (delay + 2 + 0.15 * (left / 3600) ** 4)
    text = f"link 1 from W to X ({share:.1%}, with a delay of {delay:.0f} minutes a vehicle)."
    assert [text in own for own in warnings if "absurd" in own] == [True] * is_absurd


def test_an_absurd_start_gets_a_warning_though_the_search_mends_it():
    problem = junction(0, 800)  # a delay of 38 minutes, and then of 4
    warnings = searched(problem, problem, np.array([0.1, 0.9])).summary["warnings"]
    (warning,) = (own for own in warnings if "absurd" in own)
    assert warning.startswith("Under the starting plan")
    assert "38 minutes a vehicle" in warning
    assert "new plan" not in warning


def test_the_lines_on_offsets_and_actuation_are_true_of_a_utdf_file(tmp_path):
    problem = load(tmp_path, planned({"Control Type": 0}, node=6)).replace(progression=True)
    found = with_timing(problem, problem.splits, np.where(problem.cycle == 80, 90, problem.cycle))
    splits = moved(found, 1, CHANGE)  # no first barrier moves, but one reference phase does
    results, content = searched(problem, found, splits), written(tmp_path, found, splits)
    assert [plan_of(content, node)["Offset"] for node in (1, 2, 6)] == [21, 70.5, 0]
    page, (gain, _, offsets, _) = run_report(results), outcome_line(results.summary).split("\n")
    assert offsets == (
        "Offsets changed at 1 of 3 signals. Coordinated: 2 in 1 group, against none before."
    )
    assert "offset 20\xa0s to 21\xa0s" in page
    assert "fixed-time stand-in and not today's actuated control, at 2 of 3 signals" in gain
    assert "fixed-time stand-in" in page
    times = {"initial_simulated_trip_time": 100.0, "simulated_trip_time": 97.0}
    checked = outcome_line(searched(problem, found, splits, checked=True, **times).summary)
    assert checked.startswith(
        "In SUMO, the mean trip fell by 3.00%, from 100.0 to 97.0 s. In the m"
    )
    assert "stand-in" not in checked
    unchecked = outcome_line(searched(problem, found, splits, checked=False).summary)
    assert unchecked.startswith("This plan is unchecked. In the model, total travel time")


@pytest.mark.parametrize(
    ("step", "change"), [(0, "is unchanged"), (1e-4, "fell by less than 0.01%")]
)
def test_no_gain_is_printed_as_zero_percent(step, change):
    problem = junction(900, 250)
    summary = searched(problem, problem, np.array([0.5 - step, 0.5 + step])).summary
    assert outcome_line(summary).startswith(f"Total travel time {change}.")


@pytest.mark.parametrize(("most", "expected"), [(26, ()), (40, ("C1",))])
def test_a_gmns_plan_whose_greens_can_extend_is_actuated(tmp_path, most, expected):
    town = Folder(tmp_path / "town", TABLES)
    town.edit("signal_timing_phase", "6,pm,2,26,26", f"6,pm,2,26,{most}")
    assert town.load(timing_plan="pm")._provenance.original.actuated == expected


def test_a_neighbour_on_half_the_cycle_is_coordinated():
    segments = pd.DataFrame({"junction": [1, 2, 3], "next_junction": [2, 3, None]}, dtype=object)
    assert coordinated_sizes({1: 90, 2: 45, 3: 70}, segments) == [2]
    assert coordinated_sizes({1: 90, 3: 45}, segments) == []
