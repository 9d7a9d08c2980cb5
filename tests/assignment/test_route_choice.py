"""Logit equilibrium and the system optimum, against lists of routes and closed forms."""

import json
from itertools import pairwise, permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar
from scipy.special import softmax

import jaxsig
from jaxsig import Demand, InputError, Logit, Network, SystemOptimum, Turns, build_problem
from tests import independent
from tests.assignment.test_by_hand import linear
from tests.model.crossing import trips
from tests.street import street


def routes(network, origin, destination):
    """Every route that passes no node twice, as a list of links."""

    def onward(nodes, links):
        if nodes[-1] == destination:
            yield links
        elif not links or nodes[-1] not in network.no_through:
            for link, ends in enumerate(zip(network.from_node, network.to_node, strict=True)):
                if ends[0] == nodes[-1] and ends[1] not in nodes:
                    yield from onward([*nodes, ends[1]], [*links, link])

    return list(onward([origin], []))


def loaded(problem, time, scale, penalty=lambda route: 0):
    """The link flows of logit over a plain list of routes."""
    flow = np.zeros(len(time))
    for pair, demand in zip(problem.pairs, np.asarray(problem.demand), strict=True):
        own = routes(problem.network, *pair)
        shares = softmax([-(time[route].sum() + penalty(route)) / scale for route in own])
        for route, share in zip(own, shares, strict=True):
            flow[route] += share * demand
    return flow


def residual(problem, solved):
    flow = np.asarray(solved.flow, float)
    time = independent.link_times(problem, np.asarray(solved.splits, float), flow)
    wanted = loaded(problem, time, float(problem.route_choice.scale))
    return abs(wanted - flow).sum() / np.maximum(wanted, flow).sum()


@pytest.fixture(scope="module")
def busy():
    """A two-way street that is about as quick as its bypass."""
    return street(east=1300, west=300, bypass=100).replace(route_choice=Logit(20))


@pytest.mark.parametrize("scale", [6, 60, 6000])
def test_without_cycles_logit_is_a_list_of_all_routes_with_their_turns_and_tolls(scale):
    links = "AB AC BC BD BD CD CE DE DF EF"
    constant, slope = np.array([[1, 3, 1, 4, 3, 2, 5, 1, 4, 2], [3, 1, 2, 1, 4, 2, 1, 3, 2, 1]])
    toll = np.arange(10) % 3
    turns = Turns(
        from_node=[*"AB"],
        to_node=[*"BC"],
        next_node=[*"CE"],
        penalty=[0.7, 0],
        banned=[False, True],
    )
    network = linear(links, constant, slope / 100, toll=toll, turns=turns)
    problem = build_problem(
        network, trips("AF", "BE", "AD", flow=[90, 40, 30]), toll_factor=0.5, delay_weight=0.8
    )
    solved = jaxsig.assign(problem.replace(route_choice=Logit(scale)), gap=1e-12)
    flow = np.asarray(solved.flow)

    def penalty(route):
        return sum({(0, 2): 0.7, (2, 6): np.inf}.get(turn, 0) for turn in pairwise(route))

    weighed = constant + 0.8 * slope / 100 * flow + 0.5 * toll
    assert_allclose(flow, loaded(problem, weighed, scale / 60, penalty), atol=1e-8)
    assert solved.turn_flow[0] > 0 == solved.turn_flow[1]


@pytest.mark.parametrize("steps", [0, 1, 2, None])
def test_the_gap_is_the_true_residual_wherever_the_solver_stops(busy, steps):
    problem = busy.replace(route_choice=Logit(1))  # so small that the solver starts at a larger
    solved = jaxsig.assign(problem, max_iterations=steps, strict=False)
    assert float(solved.gap) == pytest.approx(residual(problem, solved), rel=1e-6, abs=1e-12)
    assert solved.converged == (steps is None)


def test_long_trips_do_not_underflow_even_in_float32():
    problem = street(block=5000, bypass=20_010, east=100, dtype="float32")
    problem = problem.replace(route_choice=Logit(20), alpha=0)
    solved = jaxsig.assign(problem, gap=1e-4)
    assert 10 < solved.flow[-1] < 99
    assert residual(problem, solved) < 1e-3


def over_all_routes(problem, time, scale):
    """The link flows by a dense `(I - W)⁻¹` without U-turns, and the spectral radius of `W`."""
    tail, head = np.array([problem.network.from_node, problem.network.to_node])
    weight, flow = np.exp(-time / scale), 0
    follows = (head[:, None] == tail) & (tail[:, None] != head)
    sums = np.linalg.inv(np.eye(len(time)) - follows * weight)
    for (origin, destination), demand in zip(problem.pairs, problem.demand, strict=True):
        reaching, onward = (weight * (tail == origin)) @ sums, sums @ (head == destination)
        flow += demand * reaching * onward / reaching[head == destination].sum()
    return flow, abs(np.linalg.eigvals(follows * weight)).max()


def ladder():
    """Ten 20 s blocks, each with a loop of three more round it, and last a bypass of two links.

    Beyond the street's end, a road of ten minutes leads back to its start by way of a roundabout.
    """
    links = [("A", "0", 1), ("10", "B", 1)]
    for at in range(10):
        links += [(*ends, 20) for ends in pairwise(map(str, [at, at + 1, f"{at}a", f"{at}b", at]))]
    links += [("B", "P", 600), ("P", "Q", 20), ("Q", "R", 20), ("R", "P", 20), ("R", "A", 600)]
    tail, head, seconds = zip(*links, ("A", "X", 201), ("X", "B", 1), strict=True)
    times = {"free_flow_time": np.array(seconds) / 60, "capacity": 1, "alpha": 0}
    return build_problem(Network(from_node=tail, to_node=head, **times), trips("AB", flow=1000))


@pytest.mark.parametrize("roundabout", [20, 0], ids=["converges", "a far corner diverges"])
@pytest.mark.parametrize(("bypass", "flow"), [(202, 315.5), (322, 8.4), (502, 0.02)])
def test_short_loops_beside_a_bypass_have_their_logit_weights(bypass, flow, roundabout):
    problem = ladder().replace(route_choice=Logit(30))
    time = problem.free_flow_time.at[-2].set((bypass - 1) / 60).at[-6:-3].set(roundabout / 60)
    found = jaxsig.assign(problem.replace(free_flow_time=time)).flow[-1]
    assert found == pytest.approx(flow, rel=0.005, abs=0.001)


@pytest.mark.parametrize("scale", [60, 61.7, 100, 1e4])
@pytest.mark.parametrize("bypass", [82, 202, 322])
def test_where_the_sum_is_infinite_or_nearly_so_routes_without_loops_keep_their_odds(scale, bypass):
    problem = ladder().replace(route_choice=Logit(scale))
    time = problem.free_flow_time.at[-2].set((bypass - 1) / 60)
    assert over_all_routes(problem, np.asarray(time), scale / 60)[1] > 0.98
    flow = jaxsig.assign(problem.replace(free_flow_time=time)).flow
    assert flow[-1] / flow[0] == pytest.approx(np.exp((202 - bypass) / scale), rel=1e-3)
    assert flow.max() < 1000


@pytest.fixture(scope="module")
def tangle():
    """Twelve nodes on a ring, with one-way and two-way links across it."""
    across = np.random.default_rng(0).choice([*map("".join, permutations("ABCDEFGHIJKL", 2))], 24)
    links = dict.fromkeys([*map("".join, pairwise("ABCDEFGHIJKLA")), *across])
    time = np.random.default_rng(0).uniform(0.1, 1, len(links))
    return build_problem(linear(" ".join(links), time, 0.001), trips("AE", "CK", "HC", flow=100))


@pytest.mark.parametrize(("seed", "radius"), [*enumerate([0.3, 0.6, 0.8, 0.9, 0.93])])
def test_where_the_sum_converges_the_flows_are_those_of_a_dense_inverse(tangle, seed, radius):
    free = np.random.default_rng(seed).uniform(0, 1, len(tangle.capacity))
    scale = brentq(lambda scale: over_all_routes(tangle, free, scale)[1] - radius, 0.02, 100)
    problem = tangle.replace(free_flow_time=free, route_choice=Logit(60 * scale))
    flow = np.asarray(jaxsig.assign(problem, gap=1e-11).flow)
    time = independent.link_times(problem, None, flow)
    assert_allclose(flow, over_all_routes(problem, time, scale)[0], atol=1e-7)


def test_where_it_diverges_a_route_has_its_logit_weight_or_else_turns_back(tangle):
    network, free = tangle.network, np.asarray(tangle.free_flow_time)
    problem = tangle.replace(alpha=0, demand=[100, 0, 0], route_choice=Logit(600))
    flow = np.asarray(jaxsig.assign(problem).flow)
    own = routes(network, "A", "E")
    used = [route for route in own if flow[route].min() > 0.1]
    assert_allclose(flow, loaded(problem, free + 1e3 * (flow < 0.1), 10), atol=0.01)

    distance = {"A": 0} | {
        node: min(free[route].sum() for route in routes(network, "A", node))
        for node in "BCDEFGHIJKL"
    }
    away = [r for r in own if (np.diff([distance[network.to_node[k]] for k in r]) > 0).all()]
    assert 0 < len(away) < len(used)
    assert all(route in used for route in away)


def test_among_short_blocks_a_bypass_and_the_ways_round_a_closed_link_keep_their_odds():
    """Six nodes in two rows, with links of 5 s. The bypass takes 45 s, and ends by leading back."""
    links = "AB BA BC CB DE ED EF FE AD DA BE EB CF FC XC AX"
    problem = build_problem(linear(links, [5 / 60] * 15 + [40 / 60], 0), trips("AC", flow=100))
    closed = problem.replace(capacity=problem.capacity.at[2].set(0), route_choice=Logit(3000))
    share = 1 / (1 + 2 * np.exp((45 - 20) / 3000))  # against ABEFC and ADEFC
    assert jaxsig.assign(closed).flow[-1] == pytest.approx(100 * share, rel=1e-4)


def test_derivatives_hold_while_the_penalty_sets_in():
    problem = ladder()

    def laps(scale, solve=jaxsig.assign):
        return solve(problem.replace(route_choice=Logit(scale))).flow[3]

    slope = jax.jit(lambda scale: jax.jvp(lambda x: laps(x, jaxsig.equilibrium), (scale,), (1.0,)))
    difference = float(laps(58.50001) - laps(58.49999)) / 2e-5
    assert 0 > float(slope(58.5)[1]) == pytest.approx(difference, rel=1e-5)


def test_a_link_that_returns_to_its_start_is_a_loop_and_no_one_turns_back_for_nothing():
    network = linear("AB BB BC CB BD", [1, 0, 0, 0, 1], 0)
    problem = build_problem(network, trips("AD", flow=999)).replace(route_choice=Logit(30))
    assert_allclose(jaxsig.assign(problem).flow, [999, 0, 0, 0, 999], atol=0.001)


def test_a_u_turn_costs_nothing_more_on_the_way_round_a_banned_turn():
    turns = Turns(from_node=["A"], to_node=["B"], next_node=["D"], banned=[True])
    network = linear("AB BC CB BD AD", [1, 1, 1, 1, 4.5], 0, turns=turns)
    problem = build_problem(network, trips("AD", flow=100)).replace(route_choice=Logit(30))
    assert jaxsig.assign(problem).flow[-1] == pytest.approx(100 / (1 + np.e))


def test_the_sum_over_routes_is_finite_however_many_loops_take_no_time():
    """One link leads back past thirty forks, and so closes a billion loops."""
    tail, head = [*range(30), *range(30), 30], [*range(1, 31), *range(1, 31), 0]
    network = Network(from_node=tail, to_node=head, free_flow_time=0, capacity=1)
    problem = build_problem(network, Demand(origin=[0], destination=[30], flow=[100]))
    flow = jaxsig.assign(problem.replace(route_choice=Logit(30))).flow
    assert_allclose(flow, [50] * 60 + [0], atol=0.001)


def test_as_the_scale_shrinks_logit_tends_to_wardrop():
    problem = jaxsig.load("downtown", cost="webster")
    wardrop, errors = np.asarray(jaxsig.assign(problem).flow), []
    for scale in (30, 3, 0.3, 0.03):
        flow = jaxsig.assign(problem.replace(route_choice=Logit(scale))).flow
        assert independent.imbalance(problem, flow) < 1e-4
        errors.append(abs(flow - wardrop).sum() / wardrop.sum())
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 1e-3


def test_logit_converges_under_plans_that_jam_the_network(data):
    problem = jaxsig.load(data / "tntp/SiouxFalls", signals=data / "signals/SiouxFalls.csv")
    plans = problem.plans.sample(0, 4)
    for flow in jaxsig.assign(problem.replace(route_choice=Logit(1)), plans).flow:
        assert independent.imbalance(problem, flow) < 0.01


def test_a_closed_road_is_emptied_and_stranded_trips_are_no_equilibrium(busy):
    start, solve = jaxsig.assign(busy), jax.jit(jaxsig.equilibrium)
    solved = jaxsig.assign(busy.replace(capacity=busy.capacity.at[-1].set(0)), start=start)
    assert (solved.flow[0], solved.flow[-1]) == (pytest.approx(1300), 0)
    assert not jax.jit(lambda x: solve(busy.replace(capacity=x)))(0 * busy.capacity).converged


@pytest.mark.parametrize("progression", [False, pytest.param(True, marks=pytest.mark.large)])
def test_derivatives_in_the_plan_the_demand_and_the_scale_are_those_of_differences(
    busy, progression
):
    problem = busy.replace(progression=progression)

    def total(x):
        changed = problem.replace(demand=problem.demand + 100 * x[1], route_choice=Logit(20 + x[2]))
        splits = problem.splits + x[0] * jnp.tile(jnp.array([0.1, -0.1]), 3)
        return jaxsig.equilibrium(changed, splits, gap=1e-13).total_time

    at, steps = jnp.full(3, 0.1), 1e-4 * jnp.eye(3)
    ahead, behind = jax.jit(jax.vmap(total))(at + jnp.vstack([steps, -steps])).reshape(2, 3)
    assert_allclose(jax.jit(jax.grad(total))(at), (ahead - behind) / 2e-4, rtol=1e-5)


def test_forward_and_second_derivatives_and_a_scan():
    """Two roads whose times are 1 + x / 100 and 2 minutes."""
    problem = build_problem(linear("AB AB", [1, 2], [0.01, 0]), trips("AB", flow=150))

    def flow(scale, start=None):
        return jaxsig.equilibrium(problem.replace(route_choice=Logit(scale)), start=start)

    def scale_of(x):
        return 60 * (1 - x / 100) / jnp.log(x / (150 - x))

    slope, bend = jax.grad(scale_of)(90.0), jax.grad(jax.grad(scale_of))(90.0)
    first = jax.grad(lambda scale: flow(scale).flow[0])
    found = jax.jit(lambda scale: jax.jvp(first, (scale,), (1.0,)))(scale_of(90.0))
    assert_allclose(found, [1 / slope, -bend / slope**3], rtol=1e-6)

    def advance(start, scale):
        solved = flow(scale, start)
        return solved, solved.flow[0]

    wanted = jnp.array([80.0, 90.0, 99.0])
    assert_allclose(jax.lax.scan(advance, flow(30.0), scale_of(wanted))[1], wanted, rtol=1e-7)


@pytest.mark.parametrize("solver", ["newton", "bfw"])
def test_the_system_optimum_of_braess_leaves_the_middle_road_empty(solver):
    network = linear("AB AC BC BD CD", [1e-9, 50, 10, 50, 1e-9], [10, 1, 1, 1, 10], toll=range(5))
    problem = build_problem(network, trips("AD", flow=6))
    assert 60 * jaxsig.assign(problem).total_time == pytest.approx(552)
    with pytest.warns(UserWarning, match="counts time alone"):
        problem = problem.replace(route_choice=SystemOptimum(), toll_factor=9, delay_weight=0.1)
    solved = jaxsig.assign(problem, solver=solver)
    assert 60 * solved.total_time == pytest.approx(498)
    assert jaxsig.pair_times(problem, solved) == pytest.approx(70)  # by the empty road


def test_the_system_optimum_under_signals_and_its_gradient(busy):
    problem = busy.replace(route_choice=SystemOptimum())

    def least(splits):
        def total(on_street):
            time = np.append(np.zeros(len(busy.capacity) - 1), 1e3)
            flow = loaded(busy.replace(demand=busy.demand.at[0].set(on_street)), time, 1)
            flow[-1] = 1300 - on_street
            return independent.total_time(busy, splits, flow)

        return minimize_scalar(total, bounds=(0, 1300), options={"xatol": 1e-6}).fun

    splits, step = np.asarray(busy.splits), 1e-5 * np.eye(6)[0]
    total, slopes = jax.value_and_grad(lambda x: jaxsig.equilibrium(problem, x).total_time)(splits)
    assert total == pytest.approx(least(splits), rel=1e-8)
    assert slopes[0] == pytest.approx((least(splits + step) - least(splits - step)) / 2e-5, 1e-5)


@pytest.mark.parametrize("method", ["gradient", "iterative"])
def test_a_search_ends_at_a_logit_equilibrium_and_its_checkpoint_suits_no_other(
    busy, method, tmp_path
):
    path = tmp_path / "checkpoint"
    result = jaxsig.optimize(busy, method, checkpoint=path)
    assert result.total_time < result.initial_total_time
    assert residual(busy, result.equilibrium) < 1e-8
    assert method != "iterative" or result.stop_reason == "mutually consistent"
    for other in (Logit(21), "wardrop"):
        with pytest.raises(InputError, match="checkpoint"):
            jaxsig.optimize(busy.replace(route_choice=other), method, checkpoint=path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda problem: problem.replace(route_choice=Logit(0)), "scale is 0.0; it must be"),
        (lambda problem: problem.replace(route_choice=Logit([1, 2])), "scale must have shape"),
        (lambda problem: problem.replace(route_choice="probit"), "choose from wardrop, logit"),
        (lambda problem: jaxsig.load("grid", route_choice="wardrop", logit_scale=5), "goes with"),
        (lambda problem: jaxsig.assign(problem, solver="bfw"), "cannot find a logit equilibrium"),
        (lambda problem: jaxsig.gradient(problem, estimator="unrolled"), "runs Frank-Wolfe"),
        (lambda problem: jaxsig.cut(problem, junctions=[1]), "logit lists no routes"),
    ],
)
def test_what_logit_cannot_do_is_refused(busy, call, message):
    with pytest.raises(InputError, match=message):
        call(busy)


def test_results_state_the_route_choice(cli, tmp_path):
    note = "Route choice: logit, with a scale of 3 s. Drivers who choose count 50% of the delay"
    assert (
        note
        in cli("assign downtown --cost webster --logit-scale 3 --delay-weight 0.5 --out run").output
    )
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert (summary["options"]["route_choice"], summary["options"]["logit_scale"]) == ("logit", 3)
    assert any(line.startswith(note) for line in summary["notes"])
    assert "system optimum" in jaxsig.load("grid", route_choice="system-optimum").notes[-1]
    assert not any("Route choice" in line for line in jaxsig.load("grid").notes)
