"""Offsets have many local minima, so a search for them begins with many descents at once.

These hold the flows fixed and use coarse profiles, which makes a step far cheaper than an
equilibrium. Groups of signals are then independent, and each takes the best that any descent found.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.solvers.chunks import chunks_for, compiled
from jaxsig._gradients.objective import Batch, Evaluation, Objective, Variables
from jaxsig._model.cycle_shares import sums_by
from jaxsig._model.plan_space import PlanSpace
from jaxsig._model.progression import factors
from jaxsig._model.supply import ArcSupply
from jaxsig._search.momentum import accelerated

_STARTS = 16
_BURSTS, _STEPS_PER_BURST = 4, 20  # the clock is read between bursts
_COARSE = {"steps": 24, "sweeps": 2}
_FIRST_STEP, _LAST_STEP = 0.06, 0.004  # of a variable's range
_CALM = 0.4  # of that, for splits and cycles
_SCALE_MEMORY = 0.95
_SHAKEN = (0.1, 0.6)  # the share of its offsets that a later start draws anew


class ManyStarts:
    """Batches of descents at the flows of an evaluation, or at their mean over its demands."""

    def __init__(self, objective: Objective, at: Evaluation) -> None:
        problem, solved = objective.problem, at._equilibria
        self.supply = solved[0]._supply(problem, on_host=True)
        flows, guard = solved._arc_flow, objective._criterion.guard
        flows = flows if guard is None else guard.typical_flows(flows.T).T
        self.flow, self.demand = (
            objective._mean(x).T.astype(problem.dtype) for x in (flows, objective._demands)
        )
        self._objective = objective

    def descend(
        self, starts: Batch, is_held: Bool[np.ndarray, " variables"] | bool = False
    ) -> tuple[Batch, Float[np.ndarray, "batch junctions"]]:
        """Where each descent ends, and each junction's time there."""
        objective, space, dtype = self._objective, self._objective.space, self.flow.dtype
        values: Any = starts.T.astype(dtype)
        graph = roads_of(objective.problem).graph
        chunks = chunks_for(self.supply.with_splits(values), graph.entries_per_plan)
        pace = np.where(space.is_offset, 1, _CALM) * ~np.asarray(is_held)
        sizes = np.geomspace(_FIRST_STEP, _LAST_STEP, _BURSTS * _STEPS_PER_BURST)
        state = values, 0 * values, 0 * values  # and each descent's velocity and scale
        users = self.supply.carried(self.flow[: self.supply.groups])
        if (people := objective._criterion.people) is not None:
            users = people.in_lane_groups(users, self.supply.arc_index.group_link)
        for burst in sizes.reshape(_BURSTS, -1):
            objective.check_time()
            steps = np.outer(burst, pace).astype(dtype)
            kernel = partial(_descend, space, self.supply, self.demand, self.flow, users, steps)
            state, time = chunks.run(kernel, state)
        return state[0].T.astype(float), np.nan_to_num(time.T, nan=np.inf)

    def best(
        self, plan: Variables, random: np.random.Generator, *, afresh: bool = False
    ) -> Variables:
        """Each group's best end of descents from a plan, and from that with offsets drawn anew.

        Starting `afresh` draws all of them, and the cycles too.
        """
        space = self._objective.space
        labels = space._groups
        group = np.array(
            [at if own is None else labels.index(own) for at, own in enumerate(labels)]
        )
        share = 1 if afresh else np.linspace(*_SHAKEN, _STARTS)[:, None]
        is_drawn = (random.random((_STARTS, len(group))) < share)[:, space.junction]
        is_drawn &= space.is_offset | (space.is_cycle & afresh)
        is_drawn[0] = False
        starts = np.where(is_drawn, space.feasible.sample(random, _STARTS), plan)
        ends, time = self.descend(starts)
        # A held signal gains or loses by the timing of the retimed one beside it.
        group = group[_nearest_retimed(self.supply, space)]
        winner = sums_by(time, group).argmin(axis=0)[group[space.junction]]
        return space.feasible.project(ends[winner, np.arange(len(winner))])


def _nearest_retimed(supply: ArcSupply, space: PlanSpace) -> Int[np.ndarray, " junctions"]:
    """For a held junction, a retimed one that it shares platoons with, if any; else itself."""
    assert supply.paths is not None
    paths, is_held = supply.paths, space._scope.is_held
    ends = paths.junction[[paths.source, paths.target]]
    one, other = np.hstack([ends, ends[::-1]])
    nearest, is_border = np.arange(len(is_held)), is_held[one] & ~is_held[other]
    nearest[one[is_border]] = other[is_border]
    return nearest


@partial(compiled, quickly=True, is_long=True, static_argnums=0)
def _descend(
    space: PlanSpace,
    supply: ArcSupply,
    demand: Array,
    flow: Array,
    users: Array,
    step_sizes: Float[Array, "steps variables"],
    state: tuple[Float[Array, "variables batch"], ...],
) -> tuple[Any, Float[Array, "junctions batch"]]:
    """Also gives the times before the last and shortest step.

    Args:
        users: The vehicles or the people an hour whose time counts, in each lane group.
    """
    assert supply.paths is not None
    junction, flow = supply.paths.junction, flow[: supply.groups]
    near = np.flatnonzero(~space._scope.is_held[_nearest_retimed(supply, space)][junction])

    def total_time(values: Array) -> tuple[Array, Array]:
        timed = supply.under(
            jax.tree.map(lambda x: jnp.asarray(x, flow.dtype), space._decoded(values))
        )
        if space.is_offset.any():
            timed = replace(timed, factor=factors(timed, demand, flow, among=near, **_COARSE))
        time = (users * timed.lanes().time(supply.carried(flow)))[: len(junction)]
        return time.sum(), jax.ops.segment_sum(time, junction, len(supply.cycles))

    def step(state: Any, size: Array) -> tuple[Any, Array]:
        values, velocity, scale = state
        gradient, time = jax.grad(total_time, has_aux=True)(values)
        downhill = -space.tangent(gradient)
        velocity, scale = accelerated(space.feasible, downhill, velocity, scale, _SCALE_MEMORY)
        return (space.project(space._wrapped(values + size * velocity)), velocity, scale), time

    state, times = lax.scan(step, jax.tree.map(jnp.transpose, state), step_sizes)
    return jax.tree.map(jnp.transpose, state), times[-1]
