"""Iterative optimisation and assignment (Allsop, 1974; Smith and Van Vuren, 1993)."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsig._assignment.solvers.chunks import compiled
from jaxsig._errors import check_number, choose
from jaxsig._gradients.fixed_flows import FixedFlows
from jaxsig._gradients.objective import Evaluation, Objective, Variables
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._model.supply import POLICIES
from jaxsig._search.gradient import largest
from jaxsig._search.method import Method, Status

PhaseValues = Float[Array, " phases"]

_BURST = 25  # updates in one compiled call, between looks at the clock
_SETTLED = 0.1  # of the tolerance, for Allsop's green half
_ROUGHLY_BALANCED = 1e-2  # the imbalance of a plan that another search starts from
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
    flows: Any  # the `assignment` of the streamlined form's own `FixedFlows`
    at: Evaluation  # the equilibrium under the greens
    recent: Float[np.ndarray, "rows phases"]  # the latest plans, in order
    updates: int = 0
    imbalance: float = np.inf  # at that equilibrium
    milestone: float = np.inf  # the imbalance at the last fall that counted
    idle: int = 0  # rows since then


@dataclass(frozen=True)
class Iterative(Method[Alternation]):
    """Alternately set greens for the flows and reassign, until the two are mutually consistent.

    It balances pressures and minimises nothing, so it takes no objective of your own. Each row of
    the history solves the equilibrium under its plan, and is judged on that. The streamlined form
    does not use those flows, but continues from its own Frank-Wolfe flows.

    Attributes:
        form: "streamlined", with one Frank-Wolfe iteration between green updates, or "allsop",
            which solves each half to convergence.
        policy: The pressure to balance: "total_time", "equisaturation" or "p0".
        tolerance: The imbalance at which pressures count as equal.
        stride: The most streamlined updates in a row of the history. Early rows have fewer.
        patience: Rows without progress after which it stops as cycling or stalled.
        max_updates: The limit on the number of green updates.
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
        splits, flows = start.splits[0], objective.fixed_flows(start).assignment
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
        balancer, greens = self._parts(objective, state)
        greens = _settle(
            balancer, objective.fixed_flows(state.at), greens, _SETTLED * self.tolerance
        )
        return state._replace(greens=jax.device_get(greens), updates=state.updates + 1)

    def _streamlined(self, objective: Objective, state: Alternation) -> Alternation:
        balancer, greens = self._parts(objective, state)
        flows = objective.fixed_flows(state.at, state.flows)
        count = min(max(1, state.updates // 4), self.stride, self.max_updates - state.updates)
        for done in range(0, count, _BURST):
            objective.check_time()
            greens, flows = jax.device_get(
                _alternate(balancer, flows, greens, min(_BURST, count - done))
            )
        return state._replace(greens=greens, flows=flows.assignment, updates=state.updates + count)

    def _judged(self, objective: Objective, state: Alternation) -> Alternation:
        balancer, greens = self._parts(objective, state)
        imbalance = float(_imbalance(balancer, objective.fixed_flows(state.at), greens.splits))
        if imbalance < _PROGRESS * state.milestone:
            return state._replace(imbalance=imbalance, milestone=imbalance, idle=0)
        return state._replace(imbalance=imbalance, idle=state.idle + 1)

    def _parts(self, objective: Objective, state: Alternation) -> tuple["Balancer", Greens]:
        greens = Greens(*(values.astype(objective.problem.dtype) for values in state.greens))
        return Balancer(objective.plans, self.policy), greens


def best_for_fixed_flows(objective: Objective, at: Evaluation) -> Variables:
    """The plan with the least total time if drivers kept the routes of an evaluation."""
    splits = at.splits[0].astype(objective.problem.dtype)
    balancer, greens = Balancer(objective.plans, "total_time"), Greens(splits, np.ones_like(splits))
    greens = _settle(balancer, objective.fixed_flows(at), greens, _ROUGHLY_BALANCED)
    return objective.plans.project(np.asarray(greens.splits, float))


@dataclass(frozen=True)
class Balancer:
    """A policy on a set of plans. With flows fixed, each junction is a problem of its own."""

    plans: FeasiblePlans
    policy: str

    def update(self, flows: FixedFlows, greens: Greens) -> Greens:
        """Move along the projected pressures until, at each junction, they no longer push on."""
        splits, step_size = greens
        pressure = flows.pressure(splits, self.policy)
        stiffness = self._highest(pressure) / step_size
        direction = self.plans.project(splits + _ratio(pressure, stiffness)) - splits
        # This is `pressure · direction`, or less at a bound, without its cancellation.
        push = self._sum(stiffness * direction**2)

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            trial = jnp.minimum((low + high) / 2, 1)
            change = flows.pressure(splits + trial * direction, self.policy) - pressure
            is_short = push + self._sum(change * direction) >= 0
            return jnp.where(is_short, trial, low), jnp.where(is_short, high, trial)

        bracket = (jnp.zeros_like(splits), jnp.full_like(splits, 2))
        length, _ = lax.fori_loop(0, _BISECTIONS, bisect, bracket)
        step_size = jnp.clip(step_size * jnp.maximum(2 * length, 0.1), _LEAST_STEP, 1)
        return Greens(splits + length * direction, step_size)

    def settle(self, flows: FixedFlows, greens: Greens, target: float) -> Greens:
        """Update until the imbalance is within the target."""

        def is_open(state: tuple[Greens, Array]) -> Array:
            greens, updates = state
            return (self.imbalance(flows, greens.splits) > target) & (updates < _MOST_UPDATES)

        def advance(state: tuple[Greens, Array]) -> tuple[Greens, Array]:
            return self.update(flows, state[0]), state[1] + 1

        return lax.while_loop(is_open, advance, (greens, jnp.int32(0)))[0]

    def imbalance(self, flows: FixedFlows, splits: PhaseValues) -> Array:
        """The furthest that a phase's pressure is from balance, over its junction's highest.

        A phase that presses toward a bound counts for no more than the split it has left to go.
        """
        pressure = flows.pressure(splits, self.policy)
        highest = self._highest(pressure)
        relative = _ratio(pressure, jnp.maximum(highest, _QUIET * highest.mean()))
        return abs(self.plans.project(splits + relative) - splits).max()

    def _highest(self, pressure: PhaseValues) -> PhaseValues:
        """For each phase, the highest at its junction among those that can change."""
        return largest(self.plans, jnp.where(self.plans.upper > self.plans.lower, pressure, 0), 0)

    def _sum(self, values: PhaseValues) -> PhaseValues:
        junction = self.plans.junction
        return jax.ops.segment_sum(values, junction, junction.max() + 1)[junction]


def _ratio(pressure: PhaseValues, scale: PhaseValues) -> PhaseValues:
    """Clipped, since a locked phase may press far harder than any that sets the scale."""
    return jnp.clip(jnp.where(scale == 0, 0, pressure / jnp.where(scale == 0, 1, scale)), -1, 1)


_settle = compiled(Balancer.settle, static_argnums=0)
_imbalance = compiled(Balancer.imbalance, static_argnums=0)


@partial(compiled, static_argnums=0)
def _alternate(
    balancer: Balancer, flows: FixedFlows, greens: Greens, count: int
) -> tuple[Greens, FixedFlows]:
    """A green update and then one Frank-Wolfe iteration, `count` times."""

    def advance(_: int, state: tuple[Greens, FixedFlows]) -> tuple[Greens, FixedFlows]:
        greens = balancer.update(state[1], state[0])
        return greens, state[1].reassigned(greens.splits)

    return lax.fori_loop(0, count, advance, (greens, flows))
