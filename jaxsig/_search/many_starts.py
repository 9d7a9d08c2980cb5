"""Offsets have many local minima, so a search for them begins with many descents at once.

These hold the flows fixed and use coarse profiles, which makes a step far cheaper than an
equilibrium. Groups of signals are then independent, and each takes the best that any descent found.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.solvers.chunks import compiled
from jaxsig._assignment.solvers.dispatch import chunks_for
from jaxsig._assignment.solvers.supply import share_of
from jaxsig._gradients.objective import Evaluation, Objective, Plans
from jaxsig._model.offsets import WithOffsets
from jaxsig._model.progression import factors
from jaxsig._model.supply import ArcSupply, Timing, arc_supply
from jaxsig._search.method import Method, Status, has_gained

_STARTS, _ROUNDS, _WORTHWHILE = 16, 4, 1e-3  # a round follows one that gained this share
_BURSTS, _STEPS_PER_BURST = 4, 20  # the clock is read between bursts
_COARSE = {"steps": 24, "sweeps": 2}
_FIRST_STEP, _LAST_STEP = 0.06, 0.004  # of a variable's range
_CALM = 0.4  # of that, for splits and cycles
_MOMENTUM, _SCALE_MEMORY = 0.7, 0.95
_SHAKEN = (0.1, 0.6)  # the share of its offsets that a later start draws anew


class Descents(NamedTuple):
    """Adam's state, with one scale for each set of shares so that projecting stays exact."""

    values: Float[Array, "variables batch"]
    velocity: Float[Array, "variables batch"]
    scale: Float[Array, "variables batch"]


@dataclass(frozen=True)
class FromManyStarts(Method[Any]):
    """Another method, from the best plan of those descents."""

    method: Method[Any]

    def init(self, objective: Objective, start: Evaluation, random: np.random.Generator) -> Any:
        best = start
        for number in range(_ROUNDS):
            starts = _starts(objective._space, best.splits[0], random, is_first=not number)
            found = objective(best_descent(objective, best, starts), best)
            is_worthwhile = has_gained(found.value[0], best.value[0], _WORTHWHILE)
            best = min(best, found, key=lambda evaluation: evaluation.value[0])
            if number and not is_worthwhile:
                break
        return self.method.init(objective, best, random)

    def step(self, objective: Objective, state: Any, random: np.random.Generator) -> Any:
        return self.method.step(objective, state, random)

    def status(self, state: Any) -> Status:
        return self.method.status(state)


def best_descent(objective: Objective, at: Evaluation, starts: Plans) -> Plans:
    """Under the flows of `at`, descend from each start, and join the best end of every group."""
    problem, space, solved = objective.problem, objective._space, at._equilibria
    assert isinstance(space, WithOffsets)
    flow, demand = (objective._mean(x).T for x in (solved._arc_flow, objective._demands))
    fixed = arc_supply(problem, *solved[0]._timing, on_host=True), demand, flow
    fixed, values = jax.tree.map(lambda x: np.asarray(x, problem.dtype), (fixed, starts.T))
    state = Descents(values, 0 * values, 0 * values)
    batch = fixed[0].with_splits(values)  # only for its size
    chunks = chunks_for(roads_of(problem).graph, batch, objective._solver.memory)
    sizes = np.geomspace(_FIRST_STEP, _LAST_STEP, _BURSTS * _STEPS_PER_BURST, dtype=problem.dtype)
    for step_sizes in sizes.reshape(_BURSTS, -1):
        objective._check_time()
        state, time = chunks.run(partial(_descend, space, fixed, step_sizes), state)
    winner = np.nan_to_num(time, nan=np.inf).argmin(axis=1)[space.group[space.place]]
    return space.plans.project(state.values[np.arange(len(winner)), winner].astype(float))


def _starts(space: Any, best: np.ndarray, random: np.random.Generator, *, is_first: bool) -> Plans:
    """The best plan, and others with some or all of its offsets drawn anew, and at first cycles."""
    drawn = space.plans.sample(random, _STARTS)
    share = 1 if is_first else np.linspace(*_SHAKEN, _STARTS)[:, None]
    is_drawn = (random.random((_STARTS, len(space.group))) < share)[:, space.place]
    is_drawn &= space.is_offset | (space.is_cycle & is_first)
    is_drawn[0] = False
    return np.where(is_drawn, drawn, best)


@partial(compiled, static_argnums=0)
def _descend(
    space: WithOffsets, fixed: tuple[ArcSupply, Array, Array], step_sizes: Array, state: Descents
) -> tuple[Descents, Float[Array, "junctions batch"]]:
    """Also gives each group's time before the last, shortest step, at its first junction."""
    supply, demand, flow = fixed
    assert supply.ways is not None
    sets, group = space.plans.junction, space.group[supply.ways.junction]
    pace = np.where(space.is_offset, 1, _CALM).astype(flow.dtype)[:, None]

    def total_time(values: Array) -> tuple[Array, Array]:
        varied = zip(space.timing(values.T), supply.timing, strict=True)
        timed = supply.with_timing(Timing(*(own if x is None else x.T for x, own in varied)))
        timed = replace(timed, factor=factors(timed, demand, flow, **_COARSE))
        time = (flow[: supply.groups] * timed.lanes().time(flow[: supply.groups]))[: len(group)]
        return time.sum(), jax.ops.segment_sum(time, group, len(space.group))

    def step(state: Descents, size: Array) -> tuple[Descents, Array]:
        gradient, time = jax.grad(total_time, has_aux=True)(state.values)
        gradient = space.plans.tangent(gradient.T).T
        steepest = jax.ops.segment_max(abs(gradient), sets, sets.max() + 1)[sets]
        scale = jnp.maximum(_SCALE_MEMORY * state.scale, steepest)
        velocity = _MOMENTUM * state.velocity - (1 - _MOMENTUM) * share_of(gradient, scale)
        moved = space.wrapped((state.values + size * pace * velocity).T)
        return Descents(space.plans.project(moved).T, velocity, scale), time

    state, times = lax.scan(step, state, step_sizes)
    return state, times[-1]
