"""The guard: what a plan costs drivers who have not adapted to it, or who adapt imperfectly.

The best plan at equilibrium starves every road that drivers ought to leave, and jams if they do
not. So a guarded search also counts the plan's total time under several fixed patterns of flow,
and counts queues that would reach back to the signal before.
"""

import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsig._assignment.assign import Assigner
from jaxsig._assignment.result import Equilibrium, measure
from jaxsig._assignment.solvers.batching import widen
from jaxsig._assignment.solvers.chunks import OutOfTimeError, compiled
from jaxsig._model.costs import Cost, hcm, hcm_with_steady_traffic
from jaxsig._model.network import SECONDS_PER_UNIT
from jaxsig._model.people import People, people_of
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem
from jaxsig._model.progression import with_progression
from jaxsig._model.queues import block_storage, mean_queues
from jaxsig._model.route_choice import Wardrop
from jaxsig._model.supply import ArcSupply, ArcValues, arc_supply

Totals = Float[Array, " batch"]  # vehicle-hours
Demands = Float[Any, "pairs scenarios"]
Patterns = Float[Any, "patterns arcs scenarios"]
Queues = Float[Any, "*patterns signalised batch"]  # vehicles

# The patterns need not be exact, and on a large grid platoons can take minutes to settle.
_ROUGH = Assigner(1e-3, most_platoon_rounds=6, purpose="search", extra_padding=True)
_MISJUDGED = 0.2  # the share by which the drivers of a pattern misjudge each link's time
_MISJUDGED_WAIT = 3.0  # seconds by which they also misjudge the wait at each signal
_WEIGHTS = np.array([4, 4, 1, 1, 1, 1]) / 12  # of the patterns, in the order of `_drivers`
_ANTICIPATION = 0.25  # the weight of the equilibrium; the patterns together have the rest
_SPILLBACK = 10.0  # vehicle-hours for each vehicle that does not fit its block


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Guard:
    """Turns a plan and its equilibrium into the value that a guarded search minimises.

    Attributes:
        supply: Under today's plan, with progression if any signals keep time together.
        flows: The patterns, for each of the demands.
        longest_queues: The vehicles that each block holds, or today's queue if that is longer.
        expected_cost: For the equilibrium and all patterns but the first. Today's routes keep the
            problem's own cost, whose greater delay near capacity leaves them a reserve.
        people: If the totals are person-hours.
    """

    supply: ArcSupply
    demands: Demands
    flows: Patterns
    longest_queues: Float[Any, "patterns signalised scenarios"]
    expected_cost: Cost = field(metadata={"static": True})
    people: People | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        demands: Demands,
        start: Equilibrium | None = None,
        deadline: float = np.inf,
    ) -> "Guard":
        """For the routes that drivers may be on under a problem's current plan.

        Args:
            start: Equilibria under those demands, to solve the patterns from.
            deadline: On `perf_counter`. Past it, `OutOfTimeError` is raised.
        """
        plan = problem.current_plan
        timed = plan.cycles[~np.isnan(plan.offsets)]
        progression = problem.progression or len(np.unique(timed)) < len(timed)
        supply = arc_supply(problem, plan, progression=progression, on_host=True)
        plans = plan._replace(splits=np.tile(plan.splits, (demands.shape[1], 1)))
        assigner, patterns = replace(_ROUGH, deadline=deadline), []
        for drivers in _drivers(problem, progression=progression):
            start = assigner.solve(drivers, plans, start, demands.T)
            patterns.append(start._arc_flow.T)
            if time.perf_counter() > deadline:
                raise OutOfTimeError
        flows = np.array(patterns)
        is_light = problem._provenance.defaults.has_light_delay and problem.cost is hcm
        storage = block_storage(problem, supply).astype(flows.dtype)
        return cls(
            supply=supply,
            demands=demands,
            flows=flows,
            longest_queues=np.maximum(_todays_queues(supply, flows), storage[:, None]),
            expected_cost=hcm_with_steady_traffic if is_light else supply.cost,
            people=people_of(problem),
        )

    def typical_flows(self, adapted: Float[Any, "arcs scenarios"]) -> Any:
        """One set of flows that stands for the patterns and a plan's equilibrium together."""
        return _mixed(adapted, self.flows)

    def __call__(self, supply: ArcSupply, demand: Demands, flow: ArcValues) -> Totals:
        """The values of a batch of plans and equilibria, each under one of the guard's demands."""
        plan = supply.plan
        if supply.offsets is None and self.supply.offsets is not None:
            plan = Plan(plan.splits, plan.cycles, self.supply.offsets.T)
        own = abs(self.demands[..., None] - demand[:, None]).sum(axis=0).argmin(axis=0)
        patterns, longest = self.flows[..., own], self.longest_queues[..., own]
        roads = self.supply.under(plan)
        flows = jnp.stack(jnp.broadcast_arrays(*patterns, flow))  # the equilibrium is last
        spillback = _spillback(_queues(roads, flows), jnp.stack([*longest, longest.max(axis=0)]))
        spillback *= 1 if self.people is None else self.people.per_vehicle

        # One set of platoons serves all flows, as it takes most of the time.
        roads = with_progression(roads, demand, _mixed(flow, patterns))
        totals = _totals(replace(roads, cost=self.expected_cost), flows, self.people)
        if self.expected_cost is not roads.cost:
            totals = totals.at[:1].set(_totals(roads, flows[:1], self.people))
        return _mixed(totals[-1], totals[:-1]) + _mean(spillback[:-1]) + spillback[-1]


def _drivers(problem: Problem, *, progression: bool) -> list[Problem]:
    """Today's drivers, those who count all delay, and four kinds who also misjudge the roads."""
    index = problem._layout.arc_index
    largest_error = _MISJUDGED * np.asarray(problem.free_flow_time, float)
    wait = _MISJUDGED_WAIT / SECONDS_PER_UNIT[problem.network.time_unit]
    largest_error[index.group_link[: index.signalised]] += wait
    errors = np.random.default_rng(0).uniform(-1, 1, (2, len(largest_error)))
    tolls = np.asarray(problem.toll_factor * problem.toll, float)
    # Drivers who count all delay follow today's green waves, also along side streets.
    informed = problem.replace(delay_weight=1, route_choice=Wardrop(), progression=progression)
    return [problem, informed] + [
        informed.replace(toll_factor=1, toll=tolls + (1 + error) * largest_error)
        for error in (*errors, *-errors)
    ]


def _totals(
    supply: ArcSupply, flows: Patterns, people: People | None
) -> Float[Array, "patterns batch"]:
    return jax.vmap(lambda flow: measure(supply, widen(flow, supply)).hours(people))(flows)


def _queues(supply: ArcSupply, flows: Patterns) -> Queues:
    return jax.vmap(partial(mean_queues, supply))(flows)


_todays_queues = compiled(_queues, once=True)


def _spillback(queues: Queues, longest: Queues) -> Float[Array, "*patterns batch"]:
    """A penalty in vehicle-hours. It begins smoothly, and then grows with each vehicle."""
    excess = jnp.maximum(queues - longest, 0)
    return _SPILLBACK * (excess**2 / (1 + excess)).sum(axis=-2)


def _mean(by_pattern: Float[Any, "patterns ..."]) -> Float[Any, "..."]:
    xp = by_pattern.__array_namespace__()
    return xp.tensordot(_WEIGHTS.astype(by_pattern.dtype), by_pattern, axes=1)


def _mixed(adapted: Float[Any, "..."], by_pattern: Float[Any, "patterns ..."]) -> Float[Any, "..."]:
    """The weighted mean of a value at the plan's equilibrium and under each pattern."""
    return _ANTICIPATION * adapted + (1 - _ANTICIPATION) * _mean(by_pattern)
