import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsig
from jaxsig import InputError, build_problem
from tests.model.crossing import crossing, crossing_network, trips


def test_new_values_do_not_compile_again():
    traces = []

    @jax.jit
    def total_demand(problem):
        traces.append(problem)
        return problem.demand.sum()

    problem = crossing()
    assert total_demand(problem) == 200
    assert total_demand(problem.replace(demand=[1, 2], period=900)) == 3
    assert len(traces) == 1


def test_gradient_is_a_problem_of_derivatives():
    gradient = jax.jit(jax.grad(lambda p: p.demand @ p.splits))(crossing())
    assert_allclose(gradient.demand, 0.5)
    assert_allclose(gradient.splits, 100)


def test_replace_works_under_vmap_and_broadcasts_one_value():
    problem = crossing().replace(toll_factor=1)
    tolls = jax.jit(jax.vmap(lambda toll: problem.replace(toll=toll).toll))(jnp.arange(2))
    assert tolls.dtype == problem.dtype
    assert tolls.tolist() == [[0] * 8, [1] * 8]
    assert problem.replace(cost="hcm").cost is jaxsig.hcm


@pytest.mark.filterwarnings("error")
def test_a_change_that_nothing_would_notice_gets_a_warning():
    problem = crossing()
    ends = zip(problem.network.from_node, problem.network.to_node, strict=True)
    served = set(zip(problem.signals.from_node, problem.signals.to_node, strict=True))
    at_signal = np.array([link in served for link in ends])
    for changes, cause in (
        ({"toll": 2}, "toll_factor is 0"),
        ({"length": 7}, "distance_factor is 0"),
        ({"capacity": problem.capacity + at_signal}, "from saturation_flow"),
        ({"cost": "hcm", "alpha": problem.alpha + at_signal}, "only the bpr cost"),
        ({"route_choice": "system-optimum", "delay_weight": 0.5}, "time alone"),
    ):
        with pytest.warns(UserWarning, match=cause):
            problem.replace(**changes)
    with pytest.warns(UserWarning, match="toll_factor is 0"):
        jax.eval_shape(lambda toll: problem.replace(toll=toll), problem.toll)
    problem.replace(toll=2, toll_factor=1, capacity=900, alpha=problem.alpha + at_signal)
    problem.replace(toll=problem.toll, cost="hcm", alpha=1)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"tolls": 1}, "unknown input 'tolls'; choose from splits, demand"),
        ({"cost": "akcelik"}, "choose from bpr, webster, hcm"),
        ({"demand": [1, 2, 3]}, r"shape \(2,\), not \(3,\)"),
        ({"demand": [1, -2]}, r"demand\[1\] is -2.0"),
        ({"saturation_flow": 0}, "finite and positive"),
        ({"capacity": -1}, "finite and not negative"),
        ({"toll_factor": np.nan}, "toll_factor is nan"),
    ],
)
def test_replace_refuses_bad_values(changes, cause):
    with pytest.raises(InputError, match=cause):
        crossing().replace(**changes)


def test_a_problem_survives_pickling():
    problem = pickle.loads(pickle.dumps(crossing(green=[30, 70])))
    assert problem.splits.tolist() == [0.3, 0.7]
    assert repr(problem) == "Problem(8 links, 2 pairs, 1 signals, 2 phases, cost=bpr)"


def test_a_problem_without_signals_has_one_empty_plan():
    plans = build_problem(crossing_network(), trips("NS")).plans
    assert (plans.equal.shape, plans.sample(0, 3).shape) == ((0,), (3, 0))


def test_without_64_bit_mode_the_message_names_the_line_to_add():
    with jax.enable_x64(False):
        with pytest.raises(InputError, match=r'jax.config.update\("jax_enable_x64", True\)'):
            crossing()
        problem = build_problem(crossing_network(), trips("NS"), dtype="float32")
    assert {leaf.dtype.name for leaf in jax.tree.leaves(problem)} == {"float32"}


def test_float32_refuses_a_coefficient_that_it_would_round_to_zero():
    with pytest.raises(InputError, match="alpha is beyond the range of float32"):
        build_problem(crossing_network(alpha=4e-71), trips("NS"), dtype="float32")


@pytest.mark.parametrize("change", [{"alpha": 4e-71}, {"capacity": 1e50}, {"demand": 1e50}])
def test_replace_refuses_what_float32_cannot_hold(change):
    problem = build_problem(crossing_network(), trips("NS"), dtype="float32")
    with pytest.raises(InputError, match="beyond the range of float32"):
        problem.replace(**change)
    assert problem.replace(demand=1e-60).demand.tolist() == [0]


@pytest.mark.parametrize("value", ["2", None, [1, 2]])
def test_an_option_that_is_no_number_is_named(value):
    with pytest.raises(InputError, match=r"demand_scale is .*; it must be a number"):
        build_problem(crossing_network(), trips("NS"), demand_scale=value)


def test_every_fault_of_a_table_is_reported_at_once():
    with pytest.raises(InputError) as error:
        crossing_network(capacity=[-1] + [1] * 7, toll=[0] * 7 + [np.inf], length=[0, -2] + [0] * 6)
    assert error.value.faults == (
        "network, row 0: capacity is negative (-1.0)",
        "network, row 1: length is negative (-2.0)",
        "network, row 7: toll is infinite",
    )


def test_every_bad_option_is_reported_at_once():
    with pytest.raises(InputError, match=r"demand_scale is -1.*\nperiod is 0"):
        build_problem(crossing_network(), trips("NS"), demand_scale=-1, period=0)
