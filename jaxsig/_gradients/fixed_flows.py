"""What a plan would cost while drivers stay on the routes of an earlier equilibrium."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsig._assignment.solvers import frank_wolfe, logit
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._errors import choose
from jaxsig._model.plan_space import PlanSpace
from jaxsig._model.route_choice import Logit
from jaxsig._model.supply import POLICIES, ArcSupply, Policy

Variables = Float[Array, " variables"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FixedFlows:
    """Drivers on their present routes, from `Objective.fixed_flows`. It is a pytree.

    Its methods are pure JAX functions of one plan's variables, and average over the demands.
    Under progression, platoons stay as they were at the equilibrium.

    Attributes:
        assignment: The flows, with what Frank-Wolfe remembers of its last steps. A method may keep
            this in its state, and pass it to `Objective.fixed_flows` later.
    """

    assignment: frank_wolfe.Iterate
    _supply: ArcSupply
    _graph: Graph
    _demand: Float[Array, "pairs scenarios"]
    _weights: Float[Array, " scenarios"]
    _space: PlanSpace = field(metadata={"static": True})
    _memory: int = field(metadata={"static": True})  # of Frank-Wolfe

    def total_time(self, values: Variables) -> Float[Array, ""]:
        """Flow times travel time, summed over the links: veh/h times the network's time unit."""
        flow = self._supply.carried(self.assignment.flow[: self._supply.groups])
        return (self._weights * flow * self._under(values).lanes().time(flow)).sum()

    def pressure(self, values: Variables, policy: str = "total_time") -> Variables:
        """The pressure on each variable. Only differences within a set of shares matter.

        The policies ("total_time", "equisaturation" and "p0") say nothing of cycles, so those
        follow the total time under all of them. Nothing presses on offsets.
        """
        space = self._space
        pressure = self._of_phases(values, choose("policy", policy, POLICIES))
        if space._is_splits:
            return pressure

        def level(of_phases: Array) -> Variables:
            """A common term, so that a set's differences can be judged against its pressures."""
            sets, is_free = space.feasible.junction, space.feasible.upper > space.feasible.lower
            sizes = space._sum_over_phases(abs(of_phases)[None])[0] * is_free
            return jax.ops.segment_max(sizes, sets, sets.max() + 1)[sets]

        of_cycles = -jax.grad(self.total_time)(values)
        of_cycles += level(self._of_phases(values, POLICIES["total_time"]))
        of_shares = jax.grad(lambda x: (space._decoded(x[None]).splits * pressure).sum())(values)
        return jnp.where(space.is_cycle, of_cycles, of_shares + level(pressure))

    def reassigned(self, values: Variables) -> "FixedFlows":
        """The flows after one Frank-Wolfe iteration under this plan, or one step of logit's."""
        supply, flow = self._under(values), self.assignment.flow
        if isinstance(supply.route_choice, Logit):
            flow = logit.step(self._graph, supply, self._demand, flow)
            return replace(self, assignment=frank_wolfe.begin(flow))
        times = supply.arc_times()
        seen = frank_wolfe.survey(self._graph, times, self._demand, flow)
        return replace(
            self, assignment=frank_wolfe.step(times, self.assignment, seen, self._memory)
        )

    def _of_phases(self, values: Variables, policy: Policy) -> Float[Array, " phases"]:
        flow = self.assignment.flow[: self._supply.groups]
        return (policy(self._under(values), flow) * self._weights).sum(axis=1)

    def _under(self, values: Variables) -> ArcSupply:
        """The supply for each demand."""
        plan: Any = jax.tree.map(
            lambda x: jnp.asarray(x, values.dtype), self._space._decoded(values[None])
        )
        return self._supply.under(
            plan._replace(splits=plan.splits.repeat(len(self._weights), axis=0))
        )
