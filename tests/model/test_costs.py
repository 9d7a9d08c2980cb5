"""The costs against their textbook forms, which are written here in vehicles a second."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsig import LinkData, bpr, hcm, webster

CRUISE, SATURATION, CYCLE, PERIOD = 0.5, 1800.0, 90.0, 900.0  # minutes, veh/h, s, s
LINK = LinkData(free_flow_time=CRUISE, saturation_flow=SATURATION, cycle=CYCLE, period=PERIOD)


def webster_limit(green):
    capacity = green * SATURATION / 3600
    return 3600 * max(0, capacity - math.sqrt(capacity / PERIOD))


def webster_minutes(flow, green):
    s, c = SATURATION / 3600, green * SATURATION / 3600
    x = min(flow, webster_limit(green)) / 3600
    uniform = CYCLE * (1 - green) ** 2 / (2 * (1 - x / s))
    slope = uniform / (s - x) + 1 / (2 * (c - x) ** 2)
    return CRUISE + (uniform + x / (2 * c * (c - x)) + slope * (flow / 3600 - x)) / 60


def hcm_minutes(flow, green):
    c, hours = green * SATURATION, PERIOD / 3600
    ratio = flow / c
    uniform = 0.5 * CYCLE * (1 - green) ** 2 / (1 - min(1, ratio) * green) if green < 1 else 0
    queue = 900 * hours * (ratio - 1 + math.sqrt((ratio - 1) ** 2 + 8 * 0.5 * ratio / (c * hours)))
    return CRUISE + (uniform + queue) / 60


def bpr_minutes(flow, green):
    return CRUISE * (1 + 0.15 * (flow / (green * SATURATION)) ** 4)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 2e-5)])
@pytest.mark.parametrize(
    ("cost", "expected"), [(bpr, bpr_minutes), (webster, webster_minutes), (hcm, hcm_minutes)]
)
def test_cost_equals_its_closed_form(cost, expected, dtype, tolerance):
    # At a green of 0.001 Webster's limit is zero.
    cases = list(itertools.product([0, 10, 500, 880, 900, 1800, 4000], [0.001, 0.3, 0.5, 1]))
    time = jax.jit(cost)(*jnp.array(cases, dtype).T, LINK)
    assert time.dtype == dtype
    assert_allclose(time, [expected(*case) for case in cases], rtol=tolerance)


def test_webster_joins_its_tangent_smoothly_in_flow_and_green():
    around = webster_limit(0.4) + jnp.array([-1e-7, 0, 1e-7])
    time, slopes = jax.jit(jax.vmap(jax.value_and_grad(webster, (0, 1)), (0, None, None)))(
        around, 0.4, LINK
    )
    for values in (time, *slopes):
        assert_allclose(values, values[0], rtol=1e-7)


def test_webster_past_its_limit_is_as_steep_as_a_steady_queue():
    slope = jax.jit(jax.grad(webster))(5000.0, 1.0, LINK)
    assert_allclose(slope, PERIOD / (2 * SATURATION) / 60, rtol=1e-12)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("cost", [bpr, webster, hcm])
def test_two_derivatives_are_finite_at_the_edges(cost, dtype):
    flows, greens = [-1e-12, 0, 900, 1800, 4000], [0.001, 0.5, 1 - np.finfo(dtype).epsneg, 1]
    cases = itertools.product(flows, greens, [SATURATION], [0, 4e-71, 0.15], [0, 0.2, 1, 1.5, 4])

    def time(inputs):
        flow, green, saturation, alpha, beta = inputs
        link = LinkData(free_flow_time=CRUISE, saturation_flow=saturation, alpha=alpha, beta=beta)
        return cost(flow, green, link)

    def derivatives(inputs):
        return time(inputs), jax.grad(time)(inputs), jax.hessian(time)(inputs)

    values = jax.jit(jax.vmap(derivatives))(np.array(list(cases), dtype))
    for value in values:
        assert value.dtype == dtype
        assert np.isfinite(value).all()
    assert (values[1][:, 0] >= 0).all()


@pytest.mark.parametrize(
    ("flow", "alpha", "beta", "time", "slope"),
    [
        (0.0, 0.5, 0.0, 3.0, 0.0),
        (0.0, 0.5, 1.0, 2.0, 1.0),
        (0.0, 0.5, 4.0, 2.0, 0.0),
        (4.0, 0.5, 0.5, 4.0, 0.25),
        (2e4, 4e-71, 16.83, 2 + 8e-71 * 2e4**16.83, 8e-71 * 16.83 * 2e4**15.83),
    ],
)
def test_bpr_with_unusual_powers(flow, alpha, beta, time, slope):
    link = LinkData(free_flow_time=2.0, saturation_flow=1.0, alpha=alpha, beta=beta)
    found = jax.jit(jax.value_and_grad(bpr))(flow, 1.0, link)
    assert_allclose(found, (time, slope), rtol=1e-12, atol=1e-30)
