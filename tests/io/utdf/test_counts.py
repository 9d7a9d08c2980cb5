"""Today's flows are the counts, also where no drivers at equilibrium would give them."""

import numpy as np
import pandas as pd
import pytest

import jaxsig
from tests.io.utdf import sample
from tests.io.utdf.tools import edited

TURN = ["from_node", "to_node", "next_node"]
# The left from 4 at node 1 is so far over capacity that every driver would go round by 5. The left
# at node 2 is heavy enough to spill into the lane that it shares with the through.
TEXT = edited(("Lanes", "Volume", 1, "SBL", 600), ("Lanes", "Volume", 2, "SBL", 400))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return sample.write(tmp_path_factory.mktemp("counts"), TEXT)


@pytest.fixture(scope="module")
def town(path):
    """With only the sample's few pairs, so that much is left to the background."""
    few = jaxsig.load(path, demand=sample.demand())
    return jaxsig.estimate_demand(few, few.counts, holdout=0).problem


def assert_flows_are_counts(problem):
    counts = pd.DataFrame({name: getattr(problem.counts, name) for name in (*TURN, "count")})
    turns = counts.merge(jaxsig.turn_table(problem, jaxsig.assign(problem, gap=1e-11)), on=TURN)
    assert len(turns) == len(counts)
    np.testing.assert_allclose(turns.flow, turns["count"], atol=0.01)


def test_todays_flows_and_delays_are_those_of_the_counts(town):
    assert_flows_are_counts(town)
    solved = jaxsig.assign(town, gap=1e-11)
    table = jaxsig.performance_table(town, solved).query("level == 'lane_group'")
    south = table[table.name.str.startswith("SB")]
    flow, green = (120 + 600) / 0.92, 24 / 90
    capacity = 1500 * green
    ratio = flow / capacity
    delay = 45 * (1 - green) + 225 * (ratio - 1 + ((ratio - 1) ** 2 + 16 * ratio / capacity) ** 0.5)
    assert south.query("junction == 1").delay.item() == pytest.approx(delay)
    assert jaxsig.lane_groups(town, solved).delay.max() == pytest.approx(delay)
    left, shared = south.query("junction == 2").delay
    assert left == pytest.approx(shared, rel=1e-4)

    links, turns = jaxsig.link_table(town, solved), jaxsig.turn_table(town, solved)
    assert links.query("from_node == 1").flow.sum() == pytest.approx(
        turns.query("to_node == 1").flow.sum()
    )
    seconds = links.flow @ links.time + turns.flow @ turns.penalty
    assert solved.total_time == pytest.approx(seconds / 3600)
    assert jaxsig.first_day_time(town, town.splits, solved) == pytest.approx(seconds / 3600)


@pytest.mark.long
def test_they_are_also_under_progression(path):
    few = jaxsig.load(path, demand=sample.demand(), progression=True)
    assert_flows_are_counts(jaxsig.estimate_demand(few, few.counts, holdout=0).problem)


def test_no_flow_is_negative_when_drivers_leave(town):
    assert town.background_flow.min() < -10
    empty = town.replace(demand=0)
    solved = jaxsig.assign(empty)
    assert min(solved.flow.min(), solved.turn_flow.min()) == 0
    assert (jaxsig.lane_groups(empty, solved).flow >= 0).all()
    assert solved.flow.max() > 100


def test_the_gradient_counts_the_background(town):
    exact, central = (jaxsig.gradient(town, estimator=name) for name in ("implicit", "central"))
    np.testing.assert_allclose(exact, central, rtol=1e-3, atol=1e-3)


def test_a_cut_keeps_it(town):
    assert_flows_are_counts(jaxsig.cut(town, junctions=[1]))


def test_it_is_scaled_with_the_demand_after_the_fit(tmp_path):
    path = sample.write(tmp_path)
    fitted, scaled = jaxsig.load(path), jaxsig.load(path, demand_scale=1.1)
    np.testing.assert_allclose(scaled.demand, 1.1 * fitted.demand)
    np.testing.assert_allclose(scaled.background_flow, 1.1 * fitted.background_flow)
    with pytest.raises(jaxsig.InputError, match="here it is given"):
        jaxsig.load(path, demand=sample.demand(), prior="turning")


def test_a_written_demand_keeps_it(town, path, tmp_path):
    jaxsig.write_results(tmp_path, town, jaxsig.assign(town))
    again = jaxsig.load(path, demand=tmp_path / "demand.csv", demand_scale=2)
    np.testing.assert_allclose(again.demand, 2 * town.demand)
    np.testing.assert_allclose(again.background_flow, 2 * town.background_flow, atol=1e-7)
    assert jaxsig.load(path, demand=sample.demand()).background_flow is None
