"""The iterative search: where it ends, and what it says when it cannot."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsig
from jaxsig import Demand, InputError, Network, Signals, build_problem
from tests.model.crossing import crossing_network, crossing_signals, trips

FORMS = ("streamlined", "allsop")
CRUISE, SATURATION = np.array([1.0, 2.0]), np.array([1800.0, 1200.0])


@pytest.fixture(scope="module")
def bypass():
    """Trips from A can pass the signal or avoid it. Those from B must pass it."""
    network = Network(
        from_node=list("ABXA"),
        to_node=list("XXDD"),
        free_flow_time=[*CRUISE, 0.1, 1.5],
        capacity=[*SATURATION, 9000, 1500],
    )
    demand = Demand(origin=list("AB"), destination=list("DD"), flow=[2500, 600])
    signals = Signals(junction=["X", "X"], phase=[1, 2], from_node=["A", "B"], to_node="X")
    return build_problem(network, demand, signals)


def pressures(policy, splits, flow):
    ratio = flow / (splits * SATURATION)
    delay = CRUISE * 0.15 * ratio**4
    by_policy = {
        "total_time": 4 * delay * flow / splits,
        "equisaturation": ratio,
        "p0": SATURATION * delay,
    }
    return by_policy[policy]


@pytest.mark.parametrize("policy", ["total_time", "equisaturation", "p0"])
@pytest.mark.parametrize("form", FORMS)
def test_ends_mutually_consistent(bypass, form, policy):
    options = {"form": form, "policy": policy, "tolerance": 1e-5}
    result = jaxsig.optimize(bypass, "iterative", gap=1e-11, options=options)
    flow = np.asarray(result.equilibrium.flow)
    pressure = pressures(policy, np.asarray(result.splits), flow[:2])
    imbalance = np.ptp(pressure) / 2 / pressure.max()
    assert flow.min() > 0
    assert imbalance < 1e-5
    assert result.details["imbalance"] == pytest.approx(imbalance, abs=1e-8)
    assert result.details["gap"] < 1e-8
    assert result.stop_reason == "mutually consistent"


@pytest.mark.parametrize("solver", ["newton", "bfw"])
def test_ends_above_the_optimum(bypass, solver):
    first = np.linspace(0.2, 0.8, 7)
    scan = jaxsig.assign(bypass, np.stack([first, 1 - first], axis=1))
    result = jaxsig.optimize(bypass, "iterative", solver=solver)
    assert result.details["consistent"]
    assert result.total_time > 1.005 * scan.total_time.min()


def test_the_history_holds_only_equilibrium_totals():
    problem = jaxsig.load("grid")
    for rows in (1, 2):  # after so few updates the search's own flows are far from equilibrium
        result = jaxsig.optimize(problem, "iterative", start="random", max_iterations=rows)
        assert result.history.total_time.iloc[-1] == pytest.approx(result.total_time, rel=1e-9)
        assert result.details["updates"] == rows
        assert not result.details["consistent"]


@pytest.mark.parametrize("form", FORMS)
def test_rings_barriers_and_bounds(form):
    """Each barrier is sized by its busier ring. The phase that serves nobody gets its minimum."""
    signals = crossing_signals("NSEW", barrier=[1, 1, 2, 2], ring=[1, 2, 1, 1], min_green=10)
    demand = trips("NS", "SN", "EW", flow=[800, 600, 500])
    problem = build_problem(crossing_network(), demand, signals)
    result = jaxsig.optimize(problem, "iterative", options={"form": form})
    both = (800**5 + 600**5) ** (1 / 5)  # BPR pressure goes by (flow / split) ** 5
    first = 0.9 * both / (both + 500)
    assert_allclose(result.splits, [first, first, 0.9 - first, 0.1], atol=1e-3)


def test_says_when_it_cycles():
    """A route passes both phases, and is critical for the one that delays it less.

    The more use it, the more green that phase wins, and the slower the route becomes.
    """
    network = Network(
        from_node=list("OXOC"),
        to_node=list("XDDD"),
        free_flow_time=[0.01, 1, 3, 1],
        capacity=[1000, 20_000, 1000, 1000],
        alpha=[1, 9, 0.1, 1],
        beta=1,
    )
    signals = Signals(
        junction=["J"] * 3, phase=[1, 2, 2], from_node=list("OXC"), to_node=list("XDD")
    )
    demand = Demand(origin=list("OCX"), destination=list("DDD"), flow=[1000, 200, 2000])
    problem = build_problem(network, demand, signals)
    options = {"form": "allsop", "policy": "equisaturation"}
    result = jaxsig.optimize(problem, "iterative", options=options)
    totals = result.history.total_time.to_numpy()
    assert result.stop_reason == "cycling"
    assert result.details["cycling"]
    assert result.details["imbalance"] > 0.1
    assert_allclose(totals[-2:], totals[-4:-2], rtol=1e-3)
    assert abs(totals[-1] / totals[-2] - 1) > 0.01


@pytest.mark.parametrize("options", [{"form": "fast"}, {"policy": "p1"}, {"stride": 0}])
def test_bad_options(bypass, options):
    with pytest.raises(InputError, match=next(iter(options))):
        jaxsig.optimize(bypass, "iterative", options=options)


def test_sioux_falls(data):
    problem = jaxsig.load(data / "tntp/SiouxFalls", signals=data / "signals/SiouxFalls.csv")
    result = jaxsig.optimize(problem, "iterative", start="equal", max_iterations=20)
    assert result.total_time < 111_500
