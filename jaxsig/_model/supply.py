"""Turns a batch of plans into the time on every arc and the pressure of every phase."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsig._model.concurrency import counted_splits
from jaxsig._model.costs import Cost, LinkData, bpr, bpr_with_wait
from jaxsig._model.layout import ArcIndex
from jaxsig._model.network import SECONDS_PER_UNIT
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem, inputs_of
from jaxsig._model.route_choice import Logit, RouteChoice, SystemOptimum
from jaxsig._model.signal_paths import SignalPaths, signal_paths_of

GroupValues = Float[Array, "groups #batch"]
GroupFlags = Bool[Array, "groups #batch"]
ServiceValues = Float[Array, "services #batch"]
LinkValues = Float[Array, "links #batch"]
JunctionValues = Float[Array, "junctions #batch"]
RowValues = Float[Array, "rows #batch"]
TurnValues = Float[Array, "turns #batch"]
Factors = Float[Array, "signalised #batch"]
ArcValues = Float[Array, "arcs batch"]
SharedArcValues = Float[Array, "arcs #batch"]

# Longer than any open route, so that solvers empty a closed road like any other slow one. It is
# finite because they multiply it by a flow of zero, and float32 can still square it.
CLOSED_TIME = 1e15
_STAND_IN = 1e6  # veh/h, so that no cost divides by a closed road's capacity


class Lanes(NamedTuple):
    """The lane groups under a batch of plans. Those with a signal come first."""

    green: GroupValues  # 1 without a signal
    link: LinkData
    is_closed: GroupFlags
    cost: Cost
    signalised: int

    @property
    def capacity(self) -> GroupValues:
        """Vehicles an hour."""
        return self.green * self.link.saturation_flow

    def time(self, flow: GroupValues) -> GroupValues:
        """Travel time in the network's unit, as if no road were closed."""
        count = self.signalised
        if self.cost is bpr or not count:
            return bpr(flow, self.green, self.link)
        parts = (flow, self.green, self.link)
        with_signal = jax.tree.map(lambda x: x[:count] if jnp.ndim(x) == 2 else x, parts)
        without = jax.tree.map(lambda x: x[count:] if jnp.ndim(x) == 2 else x, parts)
        times = (self.cost(*with_signal), bpr(*without))
        batch = max(flow.shape[-1], *(jnp.shape(time)[-1] for time in times))
        return jnp.concatenate(
            [jnp.broadcast_to(t, (len(t), batch)) for t in times], dtype=flow.dtype
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class ArcSupply:
    """A problem's roads under a batch of plans. The arrays are those of `Plan` and `Problem`.

    The batch is their last axis, which has length one where all plans share the values.
    """

    splits: Float[Array, "phases batch"]
    cycles: JunctionValues
    offsets: JunctionValues | None  # None without progression
    factor: Factors | None = None  # of progression, held fixed
    lost_time: Float[Array, "phases 1"]  # seconds
    free_flow_time: LinkValues
    capacity: LinkValues
    alpha: LinkValues
    beta: LinkValues
    length: LinkValues
    toll: LinkValues
    saturation_flow: RowValues
    turn_penalty: TurnValues
    toll_factor: Float[Array, " #batch"]
    distance_factor: Float[Array, " #batch"]
    period: Float[Array, " #batch"]
    delay_weight: Float[Array, " #batch"]
    background_flow: SharedArcValues | None = None
    room: SharedArcValues | None = None
    route_choice: RouteChoice
    cost: Cost = field(metadata={"static": True})
    arc_index: ArcIndex = field(metadata={"static": True})
    paths: SignalPaths | None = field(metadata={"static": True})
    seconds_per_unit: float = field(metadata={"static": True})

    @property
    def cycle(self) -> Float[Array, "phases batch"]:
        """The seconds of each phase's cycle."""
        return self.cycles[self.arc_index.phase_junction]

    @property
    def group_cycle(self) -> Factors:
        """The seconds of the cycle of each lane group that has a signal."""
        return self.cycles[self.arc_index.group_junction]

    @property
    def plan(self) -> Plan:
        """With the batch first and nothing shared, so that each plan gets its own derivative."""
        offsets = jnp.zeros_like(self.cycles) if self.offsets is None else self.offsets
        parts = (self.splits, self.cycles, offsets)
        batch = max(part.shape[1] for part in parts)
        return Plan(*(jnp.broadcast_to(part.T, (batch, len(part))) for part in parts))

    def under(self, plan: Plan) -> "ArcSupply":
        """The same roads under other plans, whose batch is the first axis."""
        splits, cycles, offsets = (jnp.atleast_2d(part).T for part in plan)
        timed = replace(self, splits=splits, cycles=cycles)
        return timed if self.offsets is None else replace(timed, offsets=offsets)

    def with_splits(self, splits: Float[Array, "phases batch"]) -> "ArcSupply":
        return replace(self, splits=splits)

    @property
    def groups(self) -> int:
        """How many arcs are lane groups. The times of the others do not depend on flow."""
        return len(self.arc_index.group_link)

    def carried(self, flow: Float[Any, "arcs batch"]) -> Float[Any, "arcs batch"]:
        """The veh/h on the road, from those who choose a route: on all arcs, or on the first ones.

        A negative background stands for drivers who are not there, so it goes when they leave.
        """
        if self.background_flow is None:
            return flow
        xp, arcs = flow.__array_namespace__(), len(flow)
        xp = xp if isinstance(self.background_flow, np.ndarray) else jnp
        is_closed = self.capacity[self.arc_index.group_link] == 0
        is_closed = xp.pad(is_closed, ((0, self.arc_index.arcs - self.groups), (0, 0)))
        flow = flow if self.room is None else self.room[:arcs] * flow
        flow = flow + xp.where(is_closed, 0, self.background_flow)[:arcs]
        return xp.where(flow < 0, 0, flow)

    def lanes(self) -> Lanes:
        arc_index, count = self.arc_index, self.arc_index.signalised
        green, saturation, cycle = self._at_signals()
        capacity = self.capacity[arc_index.group_link]
        is_closed, capacity = capacity == 0, capacity[count:]
        link = LinkData(
            free_flow_time=self.free_flow_time[arc_index.group_link],
            saturation_flow=jnp.where(is_closed, _STAND_IN, _stack(saturation, capacity)),
            alpha=self.alpha[arc_index.group_link],
            beta=self.beta[arc_index.group_link],
            cycle=_stack(cycle, jnp.zeros_like(capacity)),
            period=self.period,
            seconds_per_unit=self.seconds_per_unit,
        )
        return Lanes(_stack(green, jnp.ones_like(capacity)), link, is_closed, self.cost, count)

    def _at_signals(self) -> tuple[Factors, Factors, Factors]:
        """The green ratio, saturation flow and cycle of each lane group that has a signal.

        A group is green while any of its phases is, at their mean saturation flow.
        """
        arc_index, count = self.arc_index, self.arc_index.signalised
        if not count:  # an empty index crashes JAX 0.11 on a mesh
            nothing = jnp.zeros((0, self.splits.shape[1]), self.splits.dtype)
            return nothing, nothing, nothing
        share, saturation = self.splits[arc_index.service_phase], self.service_saturation()
        if (members := arc_index.concurrent.service).size:
            edges = arc_index.concurrent.edges(
                jnp.asarray(self.splits), self.lost_time / self.cycle
            )
            counted = counted_splits(edges, jnp.argsort(edges, axis=1), saturation[members])
            share = jnp.broadcast_to(share, (len(share), counted.shape[-1]))
            share = share.at[members].set(0).at[members].add(counted)
        green = jax.ops.segment_sum(share, arc_index.service_group, count)
        if len(share) > count:
            saturation = (
                jax.ops.segment_sum(share * saturation, arc_index.service_group, count) / green
            )

        cycle = self.group_cycle
        return green, saturation, cycle if self.factor is None else cycle * self.factor

    def service_saturation(self) -> ServiceValues:
        """Vehicles an hour of green. A road that was built closed may have none of its own."""
        arc_index = self.arc_index
        stated = self.saturation_flow[arc_index.service_row]
        capacity = self.capacity[arc_index.group_link[arc_index.service_group]]
        xp = stated.__array_namespace__()
        return xp.where((stated > 0) & (capacity > 0), stated, capacity)

    def arc_times(self) -> Callable[[ArcValues], ArcValues]:
        """What drivers weigh: free time, their share of delay, and tolls and length as time.

        For the system optimum it is the time that one more vehicle adds to the total.
        """
        lanes, charge = self.lanes(), self._charge(1 - self.delay_weight)

        def weighed(flow: GroupValues) -> GroupValues:
            if not isinstance(self.route_choice, SystemOptimum):
                return self.delay_weight * lanes.time(flow) + charge
            time, to_others = jax.jvp(lanes.time, (flow,), (flow,))
            return time + jnp.where(jnp.isnan(to_others), 0, to_others)  # a root's, at zero flow

        def times(flow: ArcValues) -> ArcValues:
            time = weighed(self.carried(flow[: self.groups]))
            return self._with_turns(jnp.where(lanes.is_closed, CLOSED_TIME, time))

        return times

    def free_times(self) -> ArcValues:
        """What drivers would weigh if there were no delay; infinite on a closed road."""
        is_closed = self.capacity[self.arc_index.group_link] == 0
        return self._with_turns(jnp.where(is_closed, jnp.inf, self._charge(1)))

    @property
    def logit_scale(self) -> Float[Array, " #batch"]:
        """In the network's time unit."""
        assert isinstance(self.route_choice, Logit)
        return self.route_choice.scale / self.seconds_per_unit

    def _charge(self, share_of_free_time: Array | float) -> GroupValues:
        charge = self.toll_factor * self.toll + self.distance_factor * self.length
        return (charge + share_of_free_time * self.free_flow_time)[self.arc_index.group_link]

    def _with_turns(self, time: GroupValues) -> ArcValues:
        if len(rows := self.arc_index.turn_row):
            time = _stack(time, self.turn_penalty[rows])
        return jnp.pad(time, ((0, self.arc_index.arcs - len(time)), (0, 0)))

    def turn_flow(self, flow: ArcValues) -> TurnValues:
        """Vehicles an hour on each listed turn."""
        if not len(rows := self.arc_index.turn_row):  # an empty index crashes JAX 0.11 on a mesh
            return jnp.zeros_like(flow, shape=(self.arc_index.turns, *flow.shape[1:]))
        return jax.ops.segment_sum(flow[self.groups :][: len(rows)], rows, self.arc_index.turns)

    def per_link(self, values: GroupValues) -> LinkValues:
        """Sums over each link's lane groups."""
        return jax.ops.segment_sum(values, self.arc_index.group_link, self.arc_index.links)

    def link_mean(self, values: GroupValues, flow: GroupValues) -> LinkValues:
        """Means over each link's lane groups, weighted by flow where there is any."""
        link = self.arc_index.group_link
        if len(link) == self.arc_index.links:  # or XLA would add up constant weights as it compiles
            return self.per_link(values)
        is_weighted = (np.bincount(link)[link, None] > 1) & (self.per_link(flow)[link] > 0)
        weight = jnp.where(is_weighted, flow, 1)
        return self.per_link(weight * values) / self.per_link(weight)


def arc_supply(
    problem: Problem, plan: Plan, *, progression: bool | None = None, on_host: bool = False
) -> ArcSupply:
    """The supply under a plan, or under a batch of them; of NumPy arrays if `on_host`.

    Args:
        progression: Whether offsets count; by default as in the problem. The progression factors
            are not yet set, as they follow from the flows.
    """
    xp = np if on_host else jnp
    inputs = {
        name: xp.asarray(values)[..., None]
        for name, values in inputs_of(problem).items()
        if name not in ("demand", "splits")
    }
    if problem._room is not None:
        inputs["room"] = xp.asarray(problem._room)[..., None]
    if not len(inputs["turn_penalty"]):  # unused, but empty arrays crash JAX 0.11 on a mesh
        inputs["turn_penalty"] = xp.zeros((1, 1), problem.dtype)
    has_platoons = has_progression(problem) if progression is None else progression
    splits, cycles, offsets = (xp.atleast_2d(xp.asarray(part, problem.dtype)).T for part in plan)
    return ArcSupply(
        splits=splits,
        cycles=cycles,
        offsets=offsets if has_platoons else None,
        lost_time=xp.asarray(problem._layout.phases.lost_time[:, None], problem.dtype),
        **inputs,
        route_choice=jax.tree.map(lambda x: xp.asarray(x)[..., None], problem.route_choice),
        cost=bpr_with_wait if has_platoons and problem.cost is bpr else problem.cost,
        paths=signal_paths_of(problem._layout) if has_platoons else None,
        arc_index=problem._layout.arc_index,
        seconds_per_unit=SECONDS_PER_UNIT[problem.network.time_unit],
    )


def has_progression(problem: Problem) -> bool:
    """Whether there are platoons to follow."""
    return problem.progression and bool(problem.phases)


def _stack(top: GroupValues, bottom: GroupValues) -> GroupValues:
    batch = max(top.shape[1], bottom.shape[1])
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), batch)) for part in (top, bottom)])


PhaseValues = Float[Array, "phases batch"]
Policy = Callable[[ArcSupply, GroupValues], PhaseValues]


def total_time_pressure(supply: ArcSupply, flow: GroupValues) -> PhaseValues:
    """The vehicle time that more split would save: `-x ∂t/∂g`, summed over a phase's links."""
    flow = supply.carried(flow)

    def total_time(splits: PhaseValues) -> Array:
        return (flow * supply.with_splits(splits).lanes().time(flow)).sum()

    return -jax.grad(total_time)(supply.splits)


def stiffness(supply: ArcSupply, flow: GroupValues) -> PhaseValues:
    """A positive estimate of the second derivative of `Σ x t` in each split."""
    pressure, change = jax.jvp(
        lambda splits: total_time_pressure(supply.with_splits(splits), flow),
        (supply.splits,),
        (jnp.ones_like(supply.splits),),
    )
    return jnp.maximum(abs(change), abs(pressure))


def equisaturation_pressure(supply: ArcSupply, flow: GroupValues) -> PhaseValues:
    """Webster's policy: the highest volume / capacity among a phase's links."""
    arc_index = supply.arc_index
    saturation = (supply.carried(flow) / supply.lanes().capacity)[arc_index.service_group]
    highest = jax.ops.segment_max(saturation, arc_index.service_phase, len(supply.splits))
    return jnp.maximum(highest, 0)


def p0_pressure(supply: ArcSupply, flow: GroupValues) -> PhaseValues:
    """Smith's policy: the capacity that more split would give each link, times its delay."""
    lanes, flow = supply.lanes(), supply.carried(flow)
    delay = jnp.where(lanes.is_closed, 0, lanes.time(flow) - lanes.link.free_flow_time)

    def relief(splits: PhaseValues) -> Array:
        return (delay * supply.with_splits(splits).lanes().capacity).sum()

    return jax.grad(relief)(supply.splits)


POLICIES: dict[str, Policy] = {
    "total_time": total_time_pressure,
    "equisaturation": equisaturation_pressure,
    "p0": p0_pressure,
}
