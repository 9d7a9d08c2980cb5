"""A batch that is sharded over two devices stays so, and gets the results of one device.

JAX fixes its devices when it starts, so the checks run in a process of their own.
"""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxsig
from jaxsig._assignment.assign import assign_on_routes
from tests.random_networks import random_plans, random_problem


@pytest.mark.long
def test_a_sharded_batch_stays_sharded():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.assignment.test_sharding"]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True)


def total_time(problem, options, splits, demand):
    return jaxsig.equilibrium(problem.replace(demand=demand), splits, **options).total_time


def with_gradients(times):
    """The total times, and the gradients of their sum in the plans and in the shared demand."""

    def both(plans, demand):
        values, pull_back = jax.vjp(times, plans, demand)
        return values, *pull_back(jnp.ones_like(values))

    return both


def plan_by_plan(time):
    """The same, with `vmap` outside the derivative."""

    def both(plans, demand):
        each = jax.vmap(jax.value_and_grad(time, (0, 1)), (0, None))
        values, (by_plan, by_demand) = each(plans, demand)
        return values, by_plan, by_demand.sum(axis=0)

    return both


def ways_to_shard(time):
    """Each is a mesh, and a function of the plans and the demand."""
    explicit, auto = jax.make_mesh((2,), ("plans",)), Mesh(jax.devices(), ("plans",))
    mapped = jax.vmap(time, (0, None))
    manual = jax.shard_map(mapped, mesh=explicit, in_specs=(P("plans"), P()), out_specs=P("plans"))
    return {
        "explicit": (explicit, plan_by_plan(time)),
        "auto": (auto, with_gradients(mapped)),
        "shard_map": (explicit, with_gradients(manual)),
        "batch": (explicit, with_gradients(time)),
    }


def sharded(plans, mesh):
    return jax.device_put(plans, NamedSharding(mesh, P("plans")))


def check_results(problem, options, ways):
    time, demand = partial(total_time, problem, options), np.asarray(problem.demand)
    plans = random_plans(problem, 6)
    expected = jax.jit(plan_by_plan(time))(plans, demand)
    assert all(np.isfinite(part).all() for part in expected)
    for way in ways:
        mesh, function = ways_to_shard(time)[way]
        arguments = sharded(plans, mesh), jax.device_put(demand, NamedSharding(mesh, P()))
        program = jax.jit(function).lower(*arguments).compile()
        found = program(*arguments)
        for part, wanted in zip(found, expected, strict=True):
            assert_allclose(part, wanted, atol=1e-6 * np.abs(wanted).max(), err_msg=way)
        assert [len(part.addressable_data(0)) for part in found[:2]] == [3, 3], way
        for collective in ("all-gather", "all-to-all", "collective-permute"):
            assert collective not in program.as_text(), way


def check_types(problem, options):
    """`vmap` over an explicit axis is the strictest way, and what fails there fails in tracing."""
    time, mesh = partial(total_time, problem, options), jax.make_mesh((2,), ("plans",))
    function = jax.vmap(time if "solver" in options else jax.grad(time), (0, None))
    result = jax.eval_shape(function, sharded(random_plans(problem, 6), mesh), problem.demand)
    assert result.sharding.spec[0] == "plans"


def check_empty_tables(signals):
    """Without signals, or with one on every link, some arrays are empty."""
    network = jaxsig.Network(from_node=[1, 1], to_node=[2, 2], free_flow_time=1, capacity=1000)
    trips = jaxsig.Demand(origin=[1], destination=[2], flow=1)
    problem, demands = jaxsig.build_problem(network, trips, *signals), np.array([[900.0], [1800]])
    times = jax.jit(jax.vmap(partial(total_time, problem, {}, None)))
    assert_allclose(times(sharded(demands, jax.make_mesh((2,), ("plans",)))), times(demands))


def main():
    jax.config.update("jax_enable_x64", True)
    assert jax.device_count() == 2
    problem = random_problem(nodes=5, zones=3)
    check_results(problem, {}, ["explicit", "auto", "shard_map", "batch"])
    check_types(problem, {"start": assign_on_routes(problem)})
    check_types(problem, {"offsets": np.array([0.0, 20.0])})
    check_types(problem, {"solver": "bfw"})
    check_types(problem.replace(route_choice=jaxsig.Logit(60.0)), {})
    rows = {"junction": [2, 2], "phase": [1, 2], "from_node": [1, 1], "to_node": [2, 2]}
    for signals in ([], [jaxsig.Signals(**rows, link_id=[1, 2])]):
        check_empty_tables(signals)


if __name__ == "__main__":
    main()
