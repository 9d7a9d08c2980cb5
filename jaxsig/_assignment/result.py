"""The result of an assignment."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsig._assignment.solvers.pool import Pool
from jaxsig._assignment.solvers.route_set import PackedRoutes, RouteSet
from jaxsig._assignment.solvers.solver import Solution
from jaxsig._model.costs import HOUR
from jaxsig._model.layout import ArcIndex
from jaxsig._model.people import People
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem
from jaxsig._model.supply import (
    CLOSED_TIME,
    ArcSupply,
    ArcValues,
    LinkValues,
    TurnValues,
    arc_supply,
)

_NOT_A_BATCH = "this is a single equilibrium, not a batch"


class Shared(NamedTuple):
    """What all the equilibria of a batch have in common."""

    demand: Float[Any, "*#batch pairs"]  # with a batch axis only in a search over several demands
    target_gap: Float[Any, ""]
    routes: PackedRoutes | None
    cycles: Float[Any, "*#batch junctions"]  # with a batch axis only where they vary
    offsets: Float[Any, "*#batch junctions"]  # likewise; 0 in place of NaN, for `jax_debug_nans`
    is_uncoordinated: Bool[Any, "*#batch junctions"]

    @classmethod
    def of(
        cls, plan: Plan, demand: Any, target_gap: Any, routes: PackedRoutes | None = None
    ) -> "Shared":
        xp = plan.offsets.__array_namespace__()
        is_blank = xp.isnan(plan.offsets)
        offsets = xp.where(is_blank, 0, plan.offsets)
        return cls(demand, target_gap, routes, plan.cycles, offsets, is_blank)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Equilibrium:
    """The flows under one plan, or under a batch of them. A pytree; `batch[i]` is one of a batch.

    Attributes:
        splits: Those of the plan.
        flow: Vehicles an hour on each link, in the network's order, with any background flow.
        time: Each link's travel time in the network's unit; the mean over its turning movements.
            A closed link has 1e15.
        turn_flow: Vehicles an hour on each row of the network's `turns`.
        total_time: Vehicle-hours an hour of demand, with turn penalties but without toll and
            distance weights. Infinite, like `gap`, if trips are left on a closed link.
        gap: The relative gap, with shortest paths over the whole network. Under logit it is the
            relative difference between the flows and those that their times would draw.
        converged: Whether `gap` is within the one asked for.
        iterations: How often `assign` found shortest paths, or the steps that `equilibrium` took.
            Under logit both count steps.
    """

    splits: Float[Array, "*batch phases"]
    flow: Float[Array, "*batch links"]
    time: Float[Array, "*batch links"]
    turn_flow: Float[Array, "*batch turns"]
    total_time: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    _arc_flow: Float[Array, "*batch arcs"]  # without the background
    # The solver's own: route shares or a pool. Each leaf has the batch axis first, or has none.
    _state: Float[Array, "*#batch options"] | Pool | None
    _shared: Shared
    _graph_id: bytes = field(metadata={"static": True})
    _arc_index: ArcIndex = field(metadata={"static": True})
    _has_progression: bool = field(metadata={"static": True})

    @property
    def plan(self) -> Plan:
        """The plan that was solved, or the batch of them."""
        xp, batch = self.splits.__array_namespace__(), self.splits.shape[:-1]
        return Plan(*(xp.broadcast_to(part, (*batch, part.shape[-1])) for part in self._plan))

    @property
    def cycle(self) -> Float[Array, "*#batch phases"]:
        """The seconds of which `splits` are shares."""
        return self._shared.cycles[..., self._arc_index.phase_junction]

    @property
    def offset(self) -> Float[Array, "*#batch phases"] | None:
        """In seconds, NaN where a junction is uncoordinated; None if there was no progression."""
        offsets = self._plan.offsets[..., self._arc_index.phase_junction]
        return offsets if self._has_progression else None

    @property
    def _plan(self) -> Plan:
        """As `plan`, but what all plans share has no batch axis."""
        *_, cycles, offsets, is_uncoordinated = self._shared
        xp = offsets.__array_namespace__()
        return Plan(self.splits, cycles, xp.where(is_uncoordinated, np.nan, offsets))

    @property
    def _has_own_states(self) -> bool:
        """Whether this is a batch in which each plan has kept its own solver state."""
        state = self._state.weight if isinstance(self._state, Pool) else self._state
        return state is not None and state.ndim > 1

    def _supply(self, problem: Problem, *, on_host: bool = False) -> ArcSupply:
        """The problem's roads under this plan."""
        return arc_supply(problem, self._plan, progression=self._has_progression, on_host=on_host)

    def _hours(self, people: People | None) -> Float[np.ndarray, "*batch"]:
        """Person-hours if people are counted, and otherwise vehicle-hours."""
        total = np.asarray(self.total_time)
        return total if people is None else people.hours(total, np.asarray(self.time))

    def __getitem__(self, index: Any) -> "Equilibrium":
        if not self.gap.ndim and index is not None:
            raise TypeError(_NOT_A_BATCH)
        is_traced = any(isinstance(x, jax.core.Tracer) for x in (self.gap, index))

        def pick(values: Any) -> Any:
            # On the host an index past the end is an error, and nothing is compiled.
            return jnp.asarray(values)[index] if is_traced else np.asarray(values)[index, ...]

        bare: Any = {"_state": None, "_shared": None}
        own = jax.tree.map(pick, dataclasses.replace(self, **bare))
        state, shared = self._state, self._shared
        if shared.target_gap.ndim:  # vmap has given every leaf a batch axis
            shared = jax.tree.map(pick, shared)
        else:
            bare = shared._replace(routes=None)
            shared = jax.tree.map(lambda x: pick(x) if x.ndim > 1 else x, bare)._replace(
                routes=shared.routes
            )
        if self._has_own_states or index is None:
            state = jax.tree.map(pick, state)
        own = own if is_traced or isinstance(self.gap, np.ndarray) else jax.device_put(own)
        return dataclasses.replace(own, _state=state, _shared=shared)

    def __len__(self) -> int:
        if not self.gap.ndim:
            raise TypeError(_NOT_A_BATCH)
        return len(self.gap)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        if not isinstance(self.gap, jax.Array | np.ndarray) or isinstance(
            self.gap, jax.core.Tracer
        ):
            return f"Equilibrium(total_time={self.total_time!r}, gap={self.gap!r})"
        gap, converged = np.asarray(self.gap), np.asarray(self.converged)
        if gap.ndim:
            return (
                f"Equilibrium({gap.size} plans, {converged.sum()} converged, gap<={gap.max():.1e})"
            )
        return (
            f"Equilibrium(total_time={float(self.total_time):.10g}, gap={gap:.1e}, "
            f"converged={converged})"
        )


PUBLIC_FIELDS = tuple(f.name for f in dataclasses.fields(Equilibrium) if f.name[0] != "_")


class Measures(NamedTuple):
    flow: LinkValues
    time: LinkValues
    turn_flow: TurnValues
    total_time: Float[Array, " batch"]
    over_capacity: Int[Array, " batch"]  # lane groups

    def hours(self, people: People | None) -> Float[Array, " batch"]:
        """Person-hours if people are counted, and otherwise vehicle-hours."""
        return self.total_time if people is None else people.hours(self.total_time, self.time.T)


def measure(supply: ArcSupply, arc_flow: ArcValues) -> Measures:
    """The link flows, link times, turning flows and total time of drivers' arc flows."""
    lanes, arc_flow = supply.lanes(), supply.carried(arc_flow)
    flow = arc_flow[: supply.groups]
    flow, stranded = jnp.where(lanes.is_closed, 0, flow), jnp.where(lanes.is_closed, flow, 0)
    time = lanes.time(flow)
    turning = supply.turn_flow(arc_flow)
    total = (flow * time).sum(axis=0)
    if len(turning):  # an empty array crashes JAX 0.11 on a mesh
        total += (turning * supply.turn_penalty).sum(axis=0)
    # A smaller flow on a closed road is a trace that the solver's gap allows.
    total = jnp.where(stranded.sum(axis=0) * CLOSED_TIME > total, jnp.inf, total)
    time = jnp.where(lanes.is_closed, CLOSED_TIME, time)
    hours = total * (supply.seconds_per_unit / HOUR)
    over = (flow > lanes.capacity).sum(axis=0)
    return Measures(supply.per_link(flow), supply.link_mean(time, flow), turning, hours, over)


def assemble(
    splits: Any,
    solved: Solution[Any],
    measures: Measures,
    shared: Shared,
    supply: ArcSupply,
    graph_id: bytes,
) -> Equilibrium:
    """Turn the batch axis to the front, or drop it if `splits` has none."""

    def outward(values: Any) -> Any:
        """A value that the whole batch shares gets no batch axis either."""
        is_batch = splits.ndim == 2 and values.shape[-1] == len(splits)
        return values.transpose(-1, *range(values.ndim - 1)) if is_batch else values[..., 0]

    xp = solved.gap.__array_namespace__()
    gap = xp.where(xp.isinf(measures.total_time), xp.inf, solved.gap)
    return Equilibrium(
        splits=splits,
        flow=outward(measures.flow),
        time=outward(measures.time),
        turn_flow=outward(measures.turn_flow),
        total_time=outward(measures.total_time),
        gap=outward(gap),
        converged=outward(gap <= shared.target_gap),
        iterations=outward(solved.iterations),
        _arc_flow=outward(solved.flow),
        _state=jax.tree.map(outward, solved.state),
        _shared=shared,
        _graph_id=graph_id,
        _arc_index=supply.arc_index,
        _has_progression=supply.offsets is not None,
    )


def as_start(equilibrium: Equilibrium) -> Solution[Any]:
    """An equilibrium as the solvers take it, with the batch axis last."""

    def inward(values: Any, is_batch: bool) -> Any:
        return values.transpose(*range(1, values.ndim), 0) if is_batch else values[..., None]

    return Solution(
        inward(equilibrium._arc_flow, equilibrium._arc_flow.ndim > 1),
        equilibrium.gap.reshape(-1),
        equilibrium.iterations.reshape(-1),
        jax.tree.map(lambda leaf: inward(leaf, equilibrium._has_own_states), equilibrium._state),
        equilibrium._shared.routes,
    )


def as_arrays(equilibrium: Equilibrium) -> dict[str, Any]:
    """A batch on the host as named arrays, with what Newton resumes from."""
    (demand, target_gap, routes, *_), state = equilibrium._shared, equilibrium._state
    shares, cycle = as_start(equilibrium).state, equilibrium.cycle
    return {
        **{name: getattr(equilibrium, name) for name in PUBLIC_FIELDS},
        "arc_flow": equilibrium._arc_flow,
        "demand": demand,
        "cycle": cycle if cycle.ndim > 1 else None,
        "offset": equilibrium.offset,
        "target_gap": target_gap,
        "pool": state._asdict() if isinstance(state, Pool) else None,
        "routes": routes and RouteSet.unpack(routes).as_arrays(np.asarray(shares)),
    }


def from_arrays(arrays: Mapping[str, Any], problem: Problem, graph_id: bytes) -> Equilibrium:
    """The batch that `as_arrays` was given."""
    flow, routes, shares = arrays["arc_flow"], None, None
    current = {"cycle": problem.cycle, "offset": problem.offset}
    by_phase = (current[name] if arrays.get(name) is None else arrays[name] for name in current)
    plan = Plan(
        arrays["splits"], *(x[..., problem._phases.first].astype(flow.dtype) for x in by_phase)
    )
    if arrays.get("routes"):
        routes, shares = RouteSet.from_arrays(arrays["routes"], flow.shape[-1])
        shares = shares.T if shares.shape[1] == len(flow) else shares[:, 0]
    return Equilibrium(
        **{name: arrays[name] for name in PUBLIC_FIELDS},
        _arc_flow=flow,
        _state=Pool(**arrays["pool"]) if arrays.get("pool") else shares,  # type: ignore[arg-type]
        _shared=Shared.of(plan, arrays["demand"], arrays["target_gap"], routes),
        _graph_id=graph_id,
        _arc_index=problem._layout.arc_index,
        _has_progression=arrays.get("offset") is not None,
    )
