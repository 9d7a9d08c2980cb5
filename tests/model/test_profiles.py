"""Cyclic flow profiles against closed forms. Times are shares of the cycle."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsig._model.profiles import (
    DISPERSION,
    STEPS,
    Platoons,
    departures,
    green_profiles,
    propagated,
    queues,
    waits,
)

GREEN, LOAD = 0.5, 0.7
UNIFORM = (1 - GREEN) ** 2 / (2 * (1 - GREEN * LOAD))  # Webster's
FINE = 1000  # steps; an edge of green is one wide, so a wait may be short by as much


def capacity(start, green, load, steps):
    return green_profiles(jnp.asarray(start), jnp.asarray(green), steps) / (green * load)[:, None]


@partial(jax.jit, static_argnames="dispersion")
def along_street(offsets, cruise, dispersion=DISPERSION):
    """[plans, signals] The waits at a line of equal signals, eastward and westward."""
    count = offsets.shape[1]
    behind = np.arange(count - 1)
    source, target = np.r_[behind, count + behind + 1], np.r_[behind + 1, count + behind]
    one = np.ones(2 * count)

    def of_plan(offset):
        lead = offset[source % count] - offset[target % count]
        platoons = Platoons(source, target, one[2:], cruise * one[2:], lead)
        found = waits(
            capacity(0 * one, GREEN * one, LOAD * one, FINE), platoons, dispersion=dispersion
        )
        return found[1].reshape(2, count)

    return jax.vmap(of_plan, out_axes=1)(offsets)


@pytest.mark.parametrize("steps", [STEPS, FINE])
def test_even_arrivals_give_websters_uniform_delay(steps):
    random = np.random.default_rng(0)
    start, green, load = random.uniform([0, 0.15, 0.1], [1, 0.8, 1], (200, 3)).T
    load[0] = 1
    rate = capacity(start, green, load, steps)
    wait = jax.jit(queues)(jnp.ones_like(rate), rate).mean(axis=1)
    assert wait == pytest.approx((1 - green) ** 2 / (2 * (1 - green * load)), abs=1.5 / steps)


def test_the_queue_is_that_of_many_cycles_step_by_step():
    random = np.random.default_rng(1)
    arrivals, rate = random.random((2, 50, STEPS)) ** 4
    rate *= (arrivals.sum(axis=1) / rate.sum(axis=1) * random.uniform(1, 2, 50))[:, None]
    queue, expected = np.zeros(50), np.empty_like(rate)
    for step in list(range(STEPS)) * 5:
        queue = expected[:, step] = np.maximum(
            queue + (arrivals[:, step] - rate[:, step]) / STEPS, 0
        )
    found = jax.jit(queues)(arrivals, rate)
    assert found == pytest.approx(expected, abs=1e-14)

    leaving = departures(arrivals, found)
    assert leaving.sum(axis=1) == pytest.approx(arrivals.sum(axis=1))
    assert ((leaving > -1e-12) & (leaving < rate + 1e-12)).all()


def test_a_platoon_spreads_by_robertsons_recurrence_and_loses_no_vehicle():
    fine, cruise, share, lead = 200, 0.46, 0.8, 0.1
    time = np.arange(STEPS * fine) / (STEPS * fine)
    leaving = 1 + np.cos(2 * np.pi * time) * np.sin(6 * np.pi * time)
    first = cruise / (1 + DISPERSION)
    smoothing, rate, expected = 1 / (1 + DISPERSION * first * len(time)), 1, []
    for inflow in np.tile(np.roll(leaving, round((first + lead) * len(time))), 3):
        expected.append(rate := smoothing * inflow + (1 - smoothing) * rate)
    expected = share * np.array(expected[-len(time) :: fine]) + 1 - share

    platoons = Platoons(*map(np.array, ([0], [1], [share], [cruise], [lead])))
    both = np.tile(leaving[::fine], (2, 1))
    unfed, fed = propagated(both, platoons, platoons.transfer(STEPS, DISPERSION))
    assert fed == pytest.approx(expected, abs=2e-3)
    assert unfed == pytest.approx(1)
    assert fed.mean() == pytest.approx(1)


def test_on_a_one_way_street_the_best_offset_is_the_travel_time_and_nobody_waits():
    lag, cruise = np.arange(STEPS) / STEPS, 0.35
    offsets = np.outer(lag, range(4))
    eastward = along_street(offsets, cruise, dispersion=0)[0]
    best = eastward.sum(axis=1).argmin()
    assert lag[best] == pytest.approx(cruise)
    assert eastward[best] == pytest.approx([UNIFORM, 0, 0, 0], abs=1e-3)

    spread = along_street(offsets, cruise)[0]
    assert lag[spread.sum(axis=1).argmin()] == pytest.approx(cruise, abs=0.04)
    assert 0 < spread[best, 1] < UNIFORM / 5


def test_on_a_two_way_street_with_blocks_of_half_a_cycle_alternate_offsets_win():
    offsets = np.random.default_rng(2).random((STEPS, 4))
    offsets[:2] = [0, 0.5, 0, 0.5], [0, 0, 0, 0]
    wait = along_street(offsets, 0.5).sum(axis=(0, 2))
    assert (wait.argmin(), wait.argmax()) == (0, 1)
    unspread = along_street(offsets, 0.5, dispersion=0)[:, 0].sum()
    assert unspread == pytest.approx(2 * UNIFORM, abs=2e-3)  # only at the first signal of each way
