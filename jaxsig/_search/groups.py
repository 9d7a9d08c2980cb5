"""Chooses which signals to coordinate on a common cycle.

Coordination saves more, the more traffic runs between two signals and the closer they are. But it
takes a common cycle, which may suit neither. Neighbours join where the saving is the greater.
"""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsig._assignment.solvers.chunks import compiled
from jaxsig._gradients.objective import Evaluation, Objective
from jaxsig._model.columns import Label
from jaxsig._model.layout import digest
from jaxsig._model.profiles import DISPERSION
from jaxsig._model.scope import Scope, new_group_label
from jaxsig._model.supply import ArcSupply
from jaxsig._search.many_starts import ManyStarts

Costs = Float[np.ndarray, "rows cycles"]  # veh/h times the network's unit

_SCANNED = 16  # cycles
_SAVED = 0.4  # of a platoon's wait at red; a two-way street cannot favour both ways fully
_SOME = 1.0  # veh/h


def propose_groups(
    objective: Objective, at: Evaluation
) -> tuple[list[Label | None], Int[np.ndarray, " count"]]:
    """A group for each junction, and the junctions whose offsets are worth moving.

    Stated groups stay apart, but a group of one may join its neighbours. Uncoordinated junctions
    stay uncoordinated. If none is coordinated, all are taken to be.
    """
    scope = objective.space._scope
    grouped = np.flatnonzero(scope.is_grouped & ~scope.keeps_offset)
    if (scope.is_grouped | scope.is_held).all():  # the user has left no choice
        return list(scope.groups), grouped
    sizes, may_join, fixed = Counter(scope.groups), scope.may_coordinate, ManyStarts(objective, at)
    labels = [None if sizes[own] == 1 else own for own in scope.groups]
    cycles, cost = _cycle_costs(objective, fixed)
    joined = scipy.cluster.hierarchy.DisjointSet(range(len(labels)))
    for junction, label in enumerate(labels):
        if label is not None and (first := labels.index(label)) != junction:
            total = cost[joined[first]] + cost[junction]
            joined.merge(first, junction)
            cost[joined[first]] = total

    linked = set()
    for (one, other), saving in zip(*_savings(fixed, cycles), strict=True):
        ends = [joined[one], joined[other]]
        stated = [labels[end] for end in ends if labels[end] is not None]
        together = cost[ends].sum(axis=0) - saving
        is_better = together.min() < cost[ends].min(axis=1).sum()
        if ends[0] != ends[1] and is_better and len(stated) < 2 and may_join[ends].all():
            joined.merge(one, other)
            cost[joined[one]], labels[joined[one]] = together, (*stated, None)[0]
        is_bound_to = is_better and np.isfinite(cost[ends]).sum() == 2  # both have this one cycle
        if joined.connected(one, other) or (is_bound_to and may_join[ends].all()):
            linked |= {one, other}

    for members in joined.subsets():
        first = min(members)
        label = labels[joined[first]] if len(members) > 1 else scope.groups[first]
        if label is None and len(members) > 1:
            label = new_group_label(scope.phases.names[first], {*labels, *scope.groups})
        for junction in members:
            labels[junction] = label
    linked |= set(grouped.tolist())
    return labels, np.array(sorted(x for x in linked if not scope.keeps_offset[x]), int)


def stated_groups(scope: Scope) -> str:
    """A fingerprint of what `propose_groups` reads and a checkpoint does not otherwise record."""
    return digest(repr(list(scope.groups)), scope.keeps_offset).hex()


def _cycle_costs(
    objective: Objective, fixed: ManyStarts
) -> tuple[Float[np.ndarray, " cycles"], Costs]:
    """Each junction's time on its own, at its best splits; infinite at a cycle it cannot have."""
    space = objective.space
    if (shares := space._shares) is None:
        today = space._base.cycles
        return np.unique(today), np.where(today[:, None] == np.unique(today), 0, np.inf)
    ranges, start = shares.cycle_range, space.encode(space._base)
    scanned = np.geomspace(ranges.min(), ranges.max(), _SCANNED)[:, None].clip(*ranges.T)
    starts = np.array([shares.with_cycles(start, own) for own in scanned])
    time = fixed.descend(starts, is_held=space.is_cycle)[1]
    cycles = np.union1d(np.arange(np.ceil(ranges.min()), ranges.max()), ranges)
    return cycles, np.array(
        [
            np.interp(cycles, scanned[:, group], own, np.inf, np.inf)
            for group, own in zip(shares.group, time.T, strict=True)
        ]
    )


def _savings(
    fixed: ManyStarts, cycles: Float[np.ndarray, " cycles"]
) -> tuple[Int[np.ndarray, "rows 2"], Costs]:
    """The pairs of junctions that platoons link, and what each may save; most coupled first."""
    paths = fixed.supply.paths
    assert paths is not None
    flow, wait, cruise = map(np.asarray, _platoons(fixed.supply, fixed.demand, fixed.flow))
    ends = np.sort(paths.junction[[paths.source, paths.target]], axis=0).T
    used = np.flatnonzero((ends[:, 0] != ends[:, 1]) & (flow >= _SOME))
    pairs, pair = np.unique(ends[used], axis=0, return_inverse=True)
    spread = 2 * np.pi * DISPERSION * cruise[used, None] / cycles
    saving = _SAVED * (flow * wait)[used, None] * cycles / np.hypot(1, spread) + 1e-9
    shape = len(pairs), len(used)
    saving = scipy.sparse.csr_array((np.ones(len(used)), (pair, range(len(used)))), shape) @ saving
    # Flow over distance: on unlike cycles, close signals block each other besides.
    order = np.argsort(-np.bincount(pair, (flow / (cruise + 1))[used], len(pairs)), kind="stable")
    return pairs[order], saving[order]


@partial(compiled, quickly=True)
def _platoons(supply: ArcSupply, demand: Array, flow: Array) -> tuple[Any, ...]:
    """For each path: its veh/h, the wait at its end for each second of cycle, and its seconds."""
    paths, flow = supply.paths, supply.carried(flow[: supply.groups])
    assert paths is not None
    cycle = supply.group_cycle
    wait = supply.lanes().time(flow) - replace(supply, factor=0 * cycle).lanes().time(flow)
    return (
        flow[paths.target, 0] * paths.shares(flow[:, 0], demand[:, 0]),
        wait[paths.target, 0] / cycle[paths.target, 0],
        paths.cruise(supply.free_flow_time[:, 0]),
    )
