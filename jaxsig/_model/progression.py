"""Computes each lane group's progression factor from a timing plan and the flows.

The factor is the wait in platoons over the wait under even arrivals. A cost takes it as a factor on
the cycle, which in Webster's and the HCM's delay scales the uniform term and no other.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsig._model.profiles import STEPS, SWEEPS, Platoons, Profiles, green_profiles, waits
from jaxsig._model.supply import ArcSupply, ArcValues, Factors

Groups = Int[np.ndarray, " some"] | slice  # signalised lane groups

_ALL = slice(None)
_LIGHTEST = 0.05  # volume / capacity; a lighter queue would clear within a step
_NO_WAIT = 1e-4  # of the cycle; a group that is always green has a factor of one
_SAME_CYCLE = 1e-5


def with_progression(
    supply: ArcSupply, demand: Float[Array, " pairs #batch"], flow: ArcValues
) -> ArcSupply:
    """The supply with the factors of these flows, if it has progression."""
    if supply.offsets is None:
        return supply
    return replace(supply, factor=factors(supply, demand, flow))


def factors(
    supply: ArcSupply,
    demand: Float[Array, " pairs #batch"],
    flow: ArcValues,
    *,
    among: Groups = _ALL,
    steps: int = STEPS,
    sweeps: int = SWEEPS,
) -> Factors:
    """For each plan of a batch. A search may ask for a coarser model than the usual one.

    Args:
        among: The lane groups between which platoons are followed. The others get a factor of one.
    """
    plans = (replace(supply, factor=None), demand, flow)
    axes = jax.tree.map(lambda leaf: leaf.ndim - 1 if leaf.shape[-1] > 1 else None, plans)
    of_one = partial(_factors, among, steps, sweeps)
    if not jax.tree.leaves(axes):
        return of_one(*plans)[:, None]
    plans = jax.tree.map(lambda leaf: leaf[..., None] if leaf.shape[-1] > 1 else leaf, plans)
    return jax.vmap(of_one, axes, 1)(*plans)


def _factors(
    among: Groups, steps: int, sweeps: int, supply: ArcSupply, demand: Array, flow: Array
) -> Array:
    count, flow = supply.arc_index.signalised, supply.carried(flow[: supply.groups])[:, 0]
    load = jnp.hypot(flow[:count] / supply.lanes().capacity[:count, 0], _LIGHTEST)
    # What capacity cannot serve is the cost's overflow term, which no offset changes.
    capacity = _capacity_profiles(supply, among, steps) / jnp.where(load < 1, load, 1)[among, None]
    platoons = _platoons(supply, demand[:, 0], flow)
    source, target = (_places(among, count)[groups] for groups in platoons[:2])
    kept = np.flatnonzero((source >= 0) & (target >= 0))
    platoons = Platoons(source[kept], target[kept], *(part[kept] for part in platoons[2:]))
    even, in_platoons = waits(capacity, platoons, sweeps=sweeps)
    return jnp.ones_like(load).at[among].set((in_platoons + _NO_WAIT) / (even + _NO_WAIT))


def _places(among: Groups, count: int) -> Int[np.ndarray, " signalised"]:
    """Each lane group's position among some of them, or -1."""
    places = np.full(count, -1, np.int32)
    places[among] = np.arange(len(places[among]))
    return places


def _capacity_profiles(supply: ArcSupply, among: Groups, steps: int) -> Profiles:
    """With a mean of one."""
    assert supply.paths is not None
    index, splits = supply.arc_index, supply.splits[:, 0]
    length = jnp.pad(splits + (supply.lost_time / supply.cycle)[:, 0], (0, 1))
    places = _places(among, index.signalised)
    services = np.flatnonzero(places[index.service_group] >= 0)
    group, count = places[index.service_group[services]], len(places[among])
    phases, phase = np.unique(index.service_phase[services], return_inverse=True)
    green = green_profiles(length[supply.paths.earlier[phases]].sum(axis=1), splits[phases], steps)
    rate = supply.service_saturation()[services]
    rate = jnp.where(rate > 0, rate, 1)  # of a closed road
    total = jax.ops.segment_sum(rate * green[phase], group, count)
    if index.concurrent.service.size:  # greens that show together count once
        highest = jax.ops.segment_max(rate, group, count)
        total = jnp.where(total > highest, highest, total)
    return total / total.mean(axis=1, keepdims=True)


def _platoons(supply: ArcSupply, demand: Array, flow: Array) -> Platoons:
    """Platoons run between coordinated signals. From any other signal, vehicles arrive evenly."""
    assert supply.paths is not None
    assert supply.offsets is not None
    paths = supply.paths
    cycle, offset = supply.group_cycle[:, 0], supply.offsets[paths.junction, 0]
    source, target = paths.source, paths.target
    is_uncoordinated = jnp.isnan(offset)
    is_coordinated = abs(cycle[source] - cycle[target]) < _SAME_CYCLE * cycle[target]
    is_coordinated &= ~is_uncoordinated[source] & ~is_uncoordinated[target]
    is_coordinated |= paths.junction[source] == paths.junction[target]
    offset = jnp.where(is_uncoordinated, 0, offset)
    cruise = paths.cruise(supply.free_flow_time[:, 0])
    return Platoons(
        source,
        target,
        jnp.where(is_coordinated, paths.shares(flow, demand), 0),
        cruise / cycle[target],
        (offset[source] - offset[target]) / cycle[target],
    )
