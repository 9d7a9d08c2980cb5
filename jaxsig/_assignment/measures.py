"""What an objective of your own may want to know of an equilibrium, as pure JAX functions."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxsig._assignment.arguments import check_start, checked_plan, roads_of
from jaxsig._assignment.result import Equilibrium, as_start, measure
from jaxsig._assignment.solvers.batching import widen
from jaxsig._assignment.solvers.kernels import bounded_jit
from jaxsig._assignment.solvers.shortest_paths import Graph, shortest_paths
from jaxsig._assignment.solvers.supply import ArcValues, PairValues
from jaxsig._errors import InputError
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem
from jaxsig._model.progression import with_progression
from jaxsig._model.route_choice import Wardrop
from jaxsig._model.supply import ArcSupply, arc_supply, has_progression


class LaneGroups(NamedTuple):
    """The state of each lane group, in the order of `movement_table`.

    Attributes:
        flow, capacity: Vehicles an hour. A closed road has neither.
        delay: The seconds that a vehicle takes beyond the free-flow time.
    """

    flow: Float[Array, "*batch groups"]
    capacity: Float[Array, "*batch groups"]
    delay: Float[Array, "*batch groups"]


def lane_groups(problem: Problem, equilibrium: Equilibrium) -> LaneGroups:
    """Each lane group's flow, capacity and delay. It works under jit, vmap and grad."""
    found = _lane_groups(*_on_arcs(problem, equilibrium))
    in_link_order = np.argsort(problem._layout.arc_index.group_link, kind="stable")
    return LaneGroups(*(_outward(values[in_link_order], equilibrium) for values in found))


def pair_times(problem: Problem, equilibrium: Equilibrium) -> Float[Array, "*batch pairs"]:
    """The travel time of the quickest route for each of `problem.pairs`, in the network's unit.

    It has turn penalties but no toll or distance weights, and works under jit, vmap and grad.
    """
    on_arcs = _on_arcs(problem, equilibrium)
    return _outward(_pair_times(roads_of(problem).graph, *on_arcs), equilibrium)


def first_day_time(
    problem: Problem, plan: Plan | ArrayLike, equilibrium: Equilibrium
) -> Float[Array, "*batch"]:
    """Vehicle-hours under a new plan before anyone re-routes. It works under jit, vmap and grad.

    Args:
        plan: A `Plan` or splits; one, or a batch.
        equilibrium: Whose routes the drivers keep to; one, or one for each plan.
    """
    plan = checked_plan(problem, plan)
    _, demand, flow = _on_arcs(problem, equilibrium)
    batches = {plan.splits.shape[:-1], equilibrium.gap.shape} - {()}
    if len(batches) > 1:
        raise InputError("the plans and the equilibria must be batches of one size, or single")
    progression = has_progression(problem) or equilibrium._has_progression
    total = _total_time(arc_supply(problem, plan, progression=progression), demand, flow)
    return total if batches else total[0]


def _on_arcs(problem: Problem, equilibrium: Equilibrium) -> tuple[ArcSupply, PairValues, ArcValues]:
    batch = equilibrium.gap.shape if isinstance(equilibrium, Equilibrium) else ()
    check_start(problem, equilibrium, batch, name="equilibrium", is_mapped=True)
    if len(batch) > 1:
        raise InputError("equilibrium has several batch axes; map over the outer ones with vmap")
    demand = jnp.atleast_2d(equilibrium._shared.demand).T
    return equilibrium._supply(problem), demand, as_start(equilibrium).flow


def _outward(values: Any, equilibrium: Equilibrium) -> Array:
    return values.T if equilibrium.gap.ndim else values[:, 0]


@bounded_jit
def _lane_groups(supply: ArcSupply, demand: PairValues, flow: ArcValues) -> tuple[Array, ...]:
    lanes = with_progression(supply, demand, flow).lanes()
    flow = supply.carried(flow[: supply.groups])
    delay = (lanes.time(flow) - lanes.link.free_flow_time) * supply.seconds_per_unit
    parts = (widen(part, flow) for part in (flow, lanes.capacity, delay))
    return tuple(jnp.where(lanes.is_closed, 0, part) for part in parts)


@bounded_jit
def _total_time(supply: ArcSupply, demand: PairValues, flow: ArcValues) -> Array:
    flow = widen(flow, supply)
    return measure(with_progression(supply, demand, flow), flow).total_time


@bounded_jit
def _pair_times(graph: Graph, supply: ArcSupply, demand: PairValues, flow: ArcValues) -> Array:
    """Sum the times back along each shortest-path tree, doubling the reach at each step.

    Unlike the search for those trees, that has a fixed number of steps, and so a derivative.
    """
    none, one = jnp.zeros(1, flow.dtype), jnp.ones(1, flow.dtype)
    weights: Any = {"toll_factor": none, "distance_factor": none, "delay_weight": one}
    supply = replace(with_progression(supply, demand, flow), route_choice=Wardrop(), **weights)
    time = supply.arc_times()(flow)
    arc = shortest_paths(graph, lax.stop_gradient(time)).trees
    vertex, plan = jnp.arange(graph.vertices)[:, None, None], jnp.arange(flow.shape[1])[:, None]
    total = jnp.where(arc < 0, 0, time[arc, plan])
    before = jnp.where(arc < 0, vertex, graph.tail[arc])
    for _ in range(math.ceil(math.log2(graph.vertices))):
        total += jnp.take_along_axis(total, before, axis=1)
        before = jnp.take_along_axis(before, before, axis=1)
    destination = graph.destinations[graph.pair_destination]
    return total[graph.pair_cluster, destination, :, graph.pair_member]
