"""The sample's flows and total time, against closed forms."""

import numpy as np
import pytest
import scipy.optimize

import jaxsig


@pytest.fixture
def town(town):
    """With S as a centroid, where nobody can turn round to dodge the ban."""
    town.edit("node", "ctrl_type,zone_id", "ctrl_type,zone_id,node_type")
    town.edit("node", "S,0,-1000,,30", "S,0,-1000,,30,centroid")
    return town


def vehicle_hours(main, northbound):
    """The total under greens in seconds. No trip has a choice but between the parallel roads."""
    links = [  # flow, minutes, capacity
        (300, 1, 1800 * main / 80),
        (300, 1, 1800),
        (300, 2, 300),
        (200, 1, 900 * northbound / 80),
        (200, 1, 900),
        (100, 1, 0.5 * 900 * (main - 0.5) / 80),  # only permitted
        (100, 1, 900),
    ]
    penalty = 200 * 0.1
    return (penalty + sum(x * t * (1 + 0.15 * (x / c) ** 4) for x, t, c in links)) / 60


def test_trips_go_round_a_banned_turn_and_share_parallel_links(town):
    equilibrium = jaxsig.assign(town.load(cost="bpr"), gap=1e-12)
    expected = [300, 0, 300, 100, 200, 100, 200, 0, 100, 200]
    assert np.asarray(equilibrium.flow) == pytest.approx(expected, abs=1e-6)
    assert equilibrium.total_time == pytest.approx(vehicle_hours(36, 17), rel=1e-10)


def test_a_phase_with_no_flow_gets_its_minimum_and_a_locked_one_stays(town):
    result = jaxsig.optimize(town.load(cost="bpr"), "gradient", guard=False, round_to=0.001)
    best = scipy.optimize.minimize_scalar(
        lambda main: vehicle_hours(main, 60 - main), bounds=(18.5, 55)
    )
    expected = [best.x, best.x - 0.5, 2, 60 - best.x, 5]
    assert np.asarray(result.splits) * 80 == pytest.approx(expected, abs=0.05)
    assert result.equilibrium.total_time == pytest.approx(best.fun, rel=1e-7)
