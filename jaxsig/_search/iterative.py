"""Iterative optimisation and assignment (Allsop, 1974; Smith and Van Vuren, 1993)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.progression import own_factors
from jaxsig._assignment.solvers import frank_wolfe
from jaxsig._assignment.solvers.chunks import compiled
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._assignment.solvers.supply import share_of
from jaxsig._errors import check_number, choose
from jaxsig._gradients.estimators import frank_wolfe_memory
from jaxsig._gradients.objective import Evaluation, Objective
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._model.supply import POLICIES, ArcSupply, ArcValues, Policy, Timing, arc_supply
from jaxsig._model.variables import Splits
from jaxsig._search.method import Method, Status

PhaseValues = Float[Array, " phases"]

_BURST = 25  # updates in one compiled call, between looks at the clock
_SETTLED = 0.1  # of the tolerance, for Allsop's green half
_PROGRESS = 0.9  # of the lowest imbalance so far
_ADRIFT = 0.25  # of their path; splits that end this far from where they were are moving on
_VISIBLE = 0.01  # of the cycle; a smaller swing is the noise of inexact flows
_BISECTIONS = 10
_LEAST_STEP = 1e-6
_QUIET = 1e-2  # of the mean pressure; a junction under less is judged against that
_MOST_UPDATES = 1000


class Greens(NamedTuple):
    splits: Any  # [phases]
    step_size: Any  # [phases] that a junction next tries, for its highest pressure


class Alternation(NamedTuple):
    greens: Greens
    flows: frank_wolfe.Iterate  # for each demand
    at: Evaluation  # the equilibrium under the greens
    recent: Float[np.ndarray, "rows phases"]  # the latest plans, in order
    updates: int = 0
    imbalance: float = np.inf  # at that equilibrium
    milestone: float = np.inf  # the imbalance at the last fall that counted
    idle: int = 0  # rows since then


@dataclass(frozen=True)
class Iterative(Method[Alternation]):
    """Greens answer flows, and flows answer greens, until the two are mutually consistent.

    It balances pressures and minimises nothing, so it takes no objective of your own. Each row of
    the history solves the equilibrium under its plan, and is judged on that. The streamlined form
    never sees those flows: it goes on from its own.

    Attributes:
        form: "streamlined", with one Frank-Wolfe iteration between green updates, or "allsop",
            which solves each half to convergence.
        policy: The pressure to balance: "total_time", "equisaturation" or "p0".
        tolerance: The imbalance at which pressures count as equal.
        stride: The most streamlined updates in a row of the history. Early rows have fewer.
        patience: Rows without progress after which it asks whether it is cycling.
        max_updates: Of the greens.
    """

    returns_best: ClassVar[bool] = False

    form: str = "streamlined"
    policy: str = "total_time"
    tolerance: float = 1e-3
    stride: int = 100
    patience: int = 20
    max_updates: int = 10_000

    def __post_init__(self) -> None:
        choose("form", self.form, dict.fromkeys(("streamlined", "allsop")))
        choose("policy", self.policy, POLICIES)
        check_number("tolerance", self.tolerance, below=1)
        check_number("stride", self.stride, whole=True)
        check_number("patience", self.patience, above=1, whole=True)
        check_number("max_updates", self.max_updates, whole=True)

    def init(
        self, objective: Objective, start: Evaluation, random: np.random.Generator
    ) -> Alternation:
        splits, flow = start.splits[0], np.asarray(start._equilibria._arc_flow).T
        none = np.zeros(flow.shape[1], np.int32)
        flows = frank_wolfe.Iterate(flow, flow, flow, none.astype(flow.dtype), none)
        state = Alternation(Greens(splits, np.ones_like(splits)), flows, start, start.splits)
        return self._judged(objective, state)

    def step(
        self, objective: Objective, state: Alternation, random: np.random.Generator
    ) -> Alternation:
        state = (self._allsop if self.form == "allsop" else self._streamlined)(objective, state)
        splits = objective.plans.project(state.greens.splits.astype(float))
        state = state._replace(
            greens=state.greens._replace(splits=splits),
            at=objective(splits, state.at),
            recent=np.concatenate([state.recent[-self.patience :], splits[None]]),
        )
        return self._judged(objective, state)

    def status(self, state: Alternation) -> Status:
        swing = float(np.ptp(state.recent, axis=0).max())
        reason = self._stop_reason(state, swing)
        details: dict[str, Any] = {
            "imbalance": state.imbalance,
            "gap": float(state.at.gap[0]),
            "updates": state.updates,
            "consistent": reason == "mutually consistent",
            "cycling": reason == "cycling",
        }
        if reason == "cycling":
            details["swing"] = swing
        return Status(state.greens.splits, state.at.value[0], reason, details)

    def _stop_reason(self, state: Alternation, swing: float) -> str:
        if state.imbalance <= self.tolerance and np.isfinite(state.at.value[0]):
            return "mutually consistent"
        path = np.linalg.norm(np.diff(state.recent, axis=0), axis=1).sum()
        drift = np.linalg.norm(state.recent - state.greens.splits, axis=1)[:2].min()
        if state.idle >= self.patience and drift <= _ADRIFT * path:
            return "cycling" if swing > _VISIBLE else "stalled"
        return "update limit" if state.updates >= self.max_updates else ""

    def _allsop(self, objective: Objective, state: Alternation) -> Alternation:
        balancer, supply, greens = self._parts(objective, state)
        flow = state.at._equilibria._arc_flow.T
        greens = _settle(balancer, supply, flow, greens, _SETTLED * self.tolerance)
        return state._replace(greens=jax.device_get(greens), updates=state.updates + 1)

    def _streamlined(self, objective: Objective, state: Alternation) -> Alternation:
        balancer, supply, greens = self._parts(objective, state)
        graph, flows = roads_of(objective.problem).graph, frank_wolfe.Iterate(*state.flows)
        count = min(max(1, state.updates // 4), self.stride, self.max_updates - state.updates)
        alternate = partial(_alternate, balancer, frank_wolfe_memory(objective), graph, supply)
        for done in range(0, count, _BURST):
            objective._check_time()
            burst = min(_BURST, count - done)
            greens, flows = jax.device_get(alternate(objective._demands.T, greens, flows, burst))
        return state._replace(greens=greens, flows=flows, updates=state.updates + count)

    def _judged(self, objective: Objective, state: Alternation) -> Alternation:
        balancer, supply, greens = self._parts(objective, state)
        flow = state.at._equilibria._arc_flow.T
        imbalance = float(_imbalance(balancer, supply, flow, greens.splits))
        if imbalance < _PROGRESS * state.milestone:
            return state._replace(imbalance=imbalance, milestone=imbalance, idle=0)
        return state._replace(imbalance=imbalance, idle=state.idle + 1)

    def _parts(
        self, objective: Objective, state: Alternation
    ) -> tuple["Balancer", ArcSupply, Greens]:
        problem, weights = objective.problem, tuple(objective._weights.tolist())
        greens = Greens(*(values.astype(problem.dtype) for values in state.greens))
        supply, solved = arc_supply(problem, problem.splits, on_host=True), state.at._equilibria
        if solved.offset is not None:  # platoons stay as they were at the last equilibrium
            supply = arc_supply(problem, *solved._timing, on_host=True)
            factor = own_factors((supply, objective._demands.T, solved._arc_flow.T))
            supply = replace(supply, timing=supply.timing._replace(offset=None), factor=factor)
        return Balancer(objective._space, POLICIES[self.policy], weights), supply, greens


@dataclass(frozen=True)
class Balancer:
    """A policy on a set of plans. With flows fixed, each junction is a problem of its own."""

    space: Splits
    policy: Policy
    weights: tuple[float, ...]  # of the demands, whose flows are the batch

    @property
    def plans(self) -> FeasiblePlans:
        return self.space.plans

    def update(self, supply: ArcSupply, flow: ArcValues, greens: Greens) -> Greens:
        """Move along the projected pressures until, at each junction, they no longer push on."""
        splits, step_size = greens
        pressure = self._pressure(supply, flow, splits)
        stiffness = self._highest(pressure) / step_size
        direction = self.plans.project(splits + _ratio(pressure, stiffness)) - splits
        # This is `pressure · direction`, or less at a bound, without its cancellation.
        push = self._sum(stiffness * direction**2)

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            trial = jnp.minimum((low + high) / 2, 1)
            change = self._pressure(supply, flow, splits + trial * direction) - pressure
            is_short = push + self._sum(change * direction) >= 0
            return jnp.where(is_short, trial, low), jnp.where(is_short, high, trial)

        bracket = (jnp.zeros_like(splits), jnp.full_like(splits, 2))
        length, _ = lax.fori_loop(0, _BISECTIONS, bisect, bracket)
        step_size = jnp.clip(step_size * jnp.maximum(2 * length, 0.1), _LEAST_STEP, 1)
        return Greens(splits + length * direction, step_size)

    def settle(self, supply: ArcSupply, flow: ArcValues, greens: Greens, target: float) -> Greens:
        """Update until the imbalance is within the target."""

        def is_open(state: tuple[Greens, Array]) -> Array:
            greens, updates = state
            is_unbalanced = self.imbalance(supply, flow, greens.splits) > target
            return is_unbalanced & (updates < _MOST_UPDATES)

        def advance(state: tuple[Greens, Array]) -> tuple[Greens, Array]:
            return self.update(supply, flow, state[0]), state[1] + 1

        return lax.while_loop(is_open, advance, (greens, jnp.int32(0)))[0]

    def imbalance(self, supply: ArcSupply, flow: ArcValues, splits: PhaseValues) -> Array:
        """The furthest that a phase's pressure is from balance, over its junction's highest.

        A phase that presses toward a bound counts for no more than the split it has left to go.
        """
        pressure = self._pressure(supply, flow, splits)
        highest = self._highest(pressure)
        relative = _ratio(pressure, jnp.maximum(highest, _QUIET * highest.mean()))
        return abs(self.plans.project(splits + relative) - splits).max()

    def under(self, supply: ArcSupply, values: PhaseValues) -> ArcSupply:
        """The supply for each demand."""
        splits, cycle, _ = self.space.timing(values[None])
        cycle = supply.timing.cycle if cycle is None else cycle.T
        return supply.with_timing(Timing(jnp.tile(splits.T, len(self.weights)), cycle))

    def _pressure(self, supply: ArcSupply, flow: ArcValues, values: PhaseValues) -> PhaseValues:
        flow, weights = flow[: supply.groups], jnp.array(self.weights, values.dtype)

        def of_phases(policy: Policy) -> PhaseValues:
            return (policy(self.under(supply, values), flow) * weights).sum(axis=1)

        def saved(values: PhaseValues) -> Array:
            return -(weights * flow * self.under(supply, values).lanes().time(flow)).sum()

        def level(pressure: PhaseValues) -> PhaseValues:
            """Only differences of pressure move a share, and they are judged against this."""
            return self._highest(self.space.sizes(abs(pressure)[None])[0])

        pressure = of_phases(self.policy)
        if type(self.space) is Splits:
            return pressure
        # The policies say nothing of cycles, so these follow the total time under all of them.
        # Nothing presses on offsets.
        of_cycles = jax.grad(saved)(values) + level(of_phases(POLICIES["total_time"]))
        of_shares = jax.grad(lambda x: (self.space.timing(x[None]).splits * pressure).sum())(values)
        return jnp.where(self.space.is_cycle, of_cycles, of_shares + level(pressure))

    def _highest(self, pressure: PhaseValues) -> PhaseValues:
        """For each phase, the highest at its junction among those that can change."""
        junction = self.plans.junction
        pressure = jnp.where(self.plans.upper > self.plans.lower, abs(pressure), 0)
        return jax.ops.segment_max(pressure, junction, junction.max() + 1)[junction]

    def _sum(self, values: PhaseValues) -> PhaseValues:
        junction = self.plans.junction
        return jax.ops.segment_sum(values, junction, junction.max() + 1)[junction]


def _ratio(pressure: PhaseValues, scale: PhaseValues) -> PhaseValues:
    """Clipped, since a locked phase may press far harder than any that sets the scale."""
    return jnp.clip(share_of(pressure, scale), -1, 1)


_settle = compiled(Balancer.settle, static_argnums=0)
_imbalance = compiled(Balancer.imbalance, static_argnums=0)


@partial(compiled, static_argnums=(0, 1))
def _alternate(
    balancer: Balancer,
    memory: int,
    graph: Graph,
    supply: ArcSupply,
    demand: Float[Array, "pairs scenarios"],
    greens: Greens,
    iterate: frank_wolfe.Iterate,
    count: int,
) -> tuple[Greens, frank_wolfe.Iterate]:
    """A green update and then one Frank-Wolfe iteration, `count` times."""

    def advance(_: int, state: Any) -> tuple[Greens, frank_wolfe.Iterate]:
        greens, iterate = state
        greens = balancer.update(supply, iterate.flow, greens)
        times = balancer.under(supply, greens.splits).arc_times()
        seen = frank_wolfe.survey(graph, times, demand, iterate.flow)
        return greens, frank_wolfe.step(times, iterate, seen, memory)

    return lax.fori_loop(0, count, advance, (greens, iterate))
