"""Equilibria under progression, against a simulation of the platoons in small steps of time."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxsig
from jaxsig import InputError
from jaxsig._assignment import choosing
from jaxsig._assignment.solvers.fixed_point import History
from jaxsig._model.signal_paths import signal_paths_of
from tests import independent
from tests.street import EAST, LINKS, SATURATION, street

OFFSETS = np.array([3.0, 27.0, 38.5])
EASTWARD = [LINKS.index(link) for link in EAST]


@pytest.fixture(scope="module")
def busy():
    """Some of the eastward trips take the bypass."""
    return street(east=900, west=400, bypass=95.0, offset=OFFSETS).replace(progression=True)


def simulated_waits(flow, green, cycle, block, offsets, step=0.05):
    """The mean seconds in the queue at each of a line of signals, with Robertson's dispersion."""
    time, first = np.arange(0, 8 * cycle, step), block / 1.15
    arrivals, smoothing, waits = np.full(len(time), flow * step), 1 / (1 + 0.15 * first / step), []
    for offset in offsets:
        room = SATURATION * step * ((time - offset) % cycle < green)
        queue, leaving = [0.0], []
        for coming, most in zip(arrivals, room, strict=True):
            leaving.append(min(queue[-1] + coming, most))
            queue.append(queue[-1] + coming - leaving[-1])
        waits.append(np.mean(queue[-round(cycle / step) :]) / flow)
        arrivals = [0.0] * round(first / step)
        for inflow in leaving[: len(time) - len(arrivals)]:
            arrivals.append(smoothing * inflow + (1 - smoothing) * arrivals[-1])
    return np.array(waits)


def test_drivers_choose_by_the_times_that_their_own_platoons_meet(busy):
    straight = busy.replace(demand=[900, 0, 0, 0, 0, 0])  # so that nobody might be turning
    solved = jaxsig.assign(straight)
    flow, time = np.asarray(solved.flow), np.asarray(solved.time)
    assert 100 < flow[-1] < 800
    assert time[EASTWARD].sum() == pytest.approx(time[-1], rel=1e-7)
    gap = 1 - straight.demand @ independent.shortest_times(straight, time) / (flow @ time)
    assert abs(gap) == pytest.approx(float(solved.gap), abs=1e-13)

    green, along = 26, flow[EASTWARD[0]]
    isolated = independent.hcm_delay(along, green / 60, SATURATION, 60, 3600)
    overflow = independent.hcm_delay(along, green / 60, SATURATION, 0, 3600)
    expected = simulated_waits(along, green, 60, 20, OFFSETS) + overflow
    assert time[EASTWARD[:3]] - 20 == pytest.approx(expected, abs=0.5)
    assert expected[1] < isolated - 8
    assert jaxsig.link_table(straight, solved)["time"].to_numpy() == pytest.approx(time)


def test_only_differences_of_offsets_within_a_cycle_matter(busy):
    moved = [OFFSETS + shift for shift in (0, 17.3, -1000.1, np.array([60, -120, 0]), [0, 30, 0])]
    *same, other = np.asarray(jaxsig.assign(busy, offsets=np.array(moved), gap=1e-11).total_time)
    assert same == pytest.approx([same[0]] * 4, rel=1e-9)
    assert other != pytest.approx(same[0], rel=1e-2)


def test_signals_that_run_free_or_on_other_cycles_are_isolated(busy):
    free = street(east=900, west=400, bypass=95.0)
    expected = float(jaxsig.assign(free).total_time)
    assert jaxsig.assign(free.replace(progression=True)).total_time == pytest.approx(expected)
    assert jaxsig.assign(busy.replace(progression=False)).total_time == expected
    assert abs(jaxsig.assign(busy).time - jaxsig.assign(free).time).max() > 5

    unlike = [60, 70, 80]
    expected = float(jaxsig.assign(free, cycles=unlike).total_time)
    assert jaxsig.assign(busy, cycles=unlike).total_time == pytest.approx(expected)


def test_given_offsets_leave_a_signal_that_runs_free_alone():
    problem = street(east=900, west=400, bypass=95.0, offset=[3, 27, None])
    given = jaxsig.assign(problem, offsets=[3, 27, 0])  # as `Result.offsets` has them
    assert given.total_time == jaxsig.assign(problem.replace(progression=True)).total_time
    assert np.isnan(given.offset[-1])


def test_frank_wolfe_finds_the_same_equilibrium_but_no_derivative(busy):
    solved = jaxsig.equilibrium(busy, solver="bfw", gap=1e-7)
    assert solved.converged
    assert solved.flow == pytest.approx(np.asarray(jaxsig.assign(busy).flow), abs=0.1)
    with pytest.raises(InputError, match="keeps no routes"):
        jax.grad(lambda x: jaxsig.equilibrium(busy, offsets=x, solver="bfw").total_time)(OFFSETS)


def test_factors_that_have_not_settled_are_no_equilibrium(busy):
    with pytest.raises(jaxsig.ConvergenceError) as error:
        jaxsig.assign(busy, max_iterations=1)
    solved = error.value.equilibrium
    flow, time = np.asarray(solved.flow), np.asarray(solved.time)
    gap = 1 - busy.demand @ independent.shortest_times(busy, time) / (flow @ time)
    assert not solved.converged
    assert solved.gap == pytest.approx(gap)


def test_short_steps_go_on_where_the_acceleration_gets_nowhere(busy, monkeypatch):
    expected = np.asarray(jaxsig.assign(busy).flow)
    monkeypatch.setattr(History, "extrapolated", lambda history, *_: history.points[0])
    # With a memory of its own, it shares no compiled code with other tests.
    monkeypatch.setattr(choosing, "WithProgression", partial(choosing.WithProgression, memory=3))
    assert jaxsig.assign(busy, gap=1e-7).flow == pytest.approx(expected, abs=0.01)


def test_turning_flows_fit_the_links_and_favour_going_straight_on():
    problem = street(west=0, side=[300, 0, 0]).replace(demand=[600, 0, 300, 0, 0, 200])
    paths, link = signal_paths_of(problem._layout), problem._layout.arc_index.group_link
    flow = jaxsig.assign(problem).flow[link]
    ends = [
        (LINKS[link[a]], LINKS[link[b]]) for a, b in zip(paths.source, paths.target, strict=True)
    ]
    share = dict(zip(ends, np.asarray(paths.shares(flow, problem.demand)), strict=True))
    # Of 600 from W and 500 from N, 800 go to E: x(x - 300) / (600 - x)(800 - x) = 1 / 0.2².
    straight = min(np.roots([24, -25 * 1400 + 300, 25 * 600 * 800]))
    assert share[("W", 1), (1, 2)] == pytest.approx(straight / 800, abs=0.02)
    assert share[("W", 1), (1, 2)] + share[("N1", 1), (1, 2)] == pytest.approx(1)
    assert ((2, 1), (1, 2)) not in share


def test_derivatives_under_jit_agree_with_central_differences(busy):
    busy = busy.replace(demand=[900, 400, 200, 200, 200, 100])
    point = {"splits": busy.splits, "cycle": 60.0, "offsets": OFFSETS, "demand": busy.demand}

    def total(solve, splits, cycle, offsets, demand):
        problem, cycles = busy.replace(demand=demand), cycle * np.ones(3)
        solved = solve(problem, splits, cycles=cycles, offsets=offsets, gap=1e-13)
        return solved.total_time, solved.converged

    both = jax.value_and_grad(lambda x: total(jaxsig.equilibrium, **x), has_aux=True)
    (value, converged), slopes = jax.jit(both)(point)
    assert converged
    assert value == pytest.approx(float(total(jaxsig.assign, **point)[0]), rel=1e-10)
    random = np.random.default_rng(0)
    for name, at in point.items():
        step = 1e-6 * np.asarray(at) * random.normal(size=np.shape(at))
        ahead, behind = (total(jaxsig.assign, **point | {name: at + x})[0] for x in (step, -step))
        assert np.sum(slopes[name] * step) == pytest.approx(float(ahead - behind) / 2, rel=1e-4), (
            name
        )


def test_the_estimators_are_compared_in_splits_cycle_and_offsets(busy):
    comparison = jaxsig.compare_gradients(busy, vary="splits,cycle,offsets", iterations=3)
    table, error = comparison.gradients, comparison.estimators["error"]
    assert table["variable"].tolist() == ["split"] * 6 + ["cycle"] + ["offset"] * 3
    assert error["central"] < 1e-5 < 1e-2 < error["fixed_flow"]
    later, sooner = (
        jaxsig.assign(busy, offsets=OFFSETS + np.array([0, x, 0]), gap=1e-13).total_time
        for x in (1e-4, -1e-4)
    )
    assert table["implicit"].iloc[-2] == pytest.approx(float(later - sooner) / 2e-4, rel=1e-4)
    alone = jaxsig.gradient(busy, estimator="unrolled", iterations=3)
    assert alone == pytest.approx(table["unrolled"].to_numpy()[:6])


def test_a_batch_of_gradients_lowers_for_cuda_and_stays_in_float32():
    problem = street(bypass=95.0, dtype="float32")
    slopes = jax.vmap(jax.grad(lambda x: jaxsig.equilibrium(problem, offsets=x).total_time))
    exported = jax.export.export(jax.jit(slopes), platforms=["cuda"])(np.zeros((4, 3), np.float32))
    assert exported.out_avals[0].dtype == np.float32
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"offsets": np.zeros(6)}, r"offsets must be \[3\] or \[batch, 3\]"),
        ({"offsets": [0, np.nan, 0]}, "offsets must be finite"),
        ({"cycles": [60, 0, 60]}, "cycles must be finite and positive"),
        ({"cycles": np.ones((2, 3)), "offsets": np.ones((4, 3))}, "batches of one size"),
    ],
)
def test_bad_times_are_refused(busy, given, message):
    with pytest.raises(InputError, match=message):
        jaxsig.assign(busy, **given)
