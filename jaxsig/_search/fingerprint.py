"""Checks whether a checkpoint belongs to this problem, and whether its totals are still valid.

A demand that is computed, by an estimate or a cut, differs between processors and releases: in its
last digits on a small network, and in its very pairs on a large one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsig._assignment.arguments import roads_of
from jaxsig._model.layout import digest
from jaxsig._model.problem import Problem, cost_name
from jaxsig._model.rebuilding import demand_source, hashed_inputs

_ROUNDING = 1e-9  # of a pair's trips, and in veh/h
_REFITTED = 0.03  # of all trips; two estimates of a city from the same counts differ by about 0.01


def problem_identity(problem: Problem) -> dict[str, str | None]:
    """What a checkpoint records of its problem, for `carried_over` to judge."""
    arc_index, *_ = _index_digests(problem)
    return {
        "problem": _fingerprint(problem, problem.demand, roads_of(problem).id, arc_index),
        "demand_source": demand_source(problem),
    }


def carried_over(
    snapshot: dict[str, Any], theirs: Mapping[str, Any], problem: Problem
) -> dict[str, Any] | None:
    """What this problem's search can take from a snapshot; None if that is of another problem.

    Where the stored values and routes do not hold here, the method's `state` is None.
    """
    ours = problem_identity(problem)
    if theirs["problem"] == ours["problem"]:
        return snapshot
    stored, pairs = snapshot["demand"], bytes.fromhex(snapshot["pairs"])
    arc_index, *earlier = _index_digests(problem)
    is_same_model = theirs["problem"] == _fingerprint(problem, stored, pairs, arc_index)
    is_corrected = theirs["problem"] in (_fingerprint(problem, stored, pairs, x) for x in earlier)
    if not (is_same_model or is_corrected):
        return None

    demand = np.asarray(problem.demand, float)
    if pairs == roads_of(problem).id and np.allclose(stored, demand, _ROUNDING, _ROUNDING):
        if is_same_model:
            return snapshot
    elif not _is_same_source(ours["demand_source"], theirs, stored.sum(), demand.sum()):
        return None
    return snapshot | {"state": None, "rounds": None}


def coarse(splits: Float[np.ndarray, " phases"]) -> Int[np.ndarray, " phases"]:
    """Without the last digits, in which a projection differs from one machine to the next."""
    return np.rint(np.asarray(splits, float) * 1e10).astype(np.int64)


def _is_same_source(
    source: str | None, theirs: Mapping[str, Any], their_trips: float, trips: float
) -> bool:
    if source is None:
        return False
    if "demand_source" in theirs:
        return theirs["demand_source"] == source
    return abs(their_trips - trips) < _REFITTED * trips  # the first release recorded no source


def _index_digests(problem: Problem) -> tuple[bytes, bytes, bytes]:
    """That of today's model, and those of two that have been corrected. They are frozen too.

    The second counted lanes that merge apart, and the third also added concurrent greens up.
    """
    arc_index, phases = problem._layout.arc_index, problem._phases
    overlaps = np.isin(
        np.arange(arc_index.signalised), arc_index.service_group[arc_index.concurrent.service]
    )
    indices = (
        *(
            arc_index.links,
            arc_index.arcs,
            arc_index.turns,
            arc_index.turn_row,
            arc_index.signalised,
        ),
        *(
            arc_index.group_link,
            arc_index.service_row,
            arc_index.service_group,
            arc_index.service_phase,
        ),
        *(phases.cycle[arc_index.group_phase], overlaps),
    )
    summed = digest(*indices)
    apart = digest(summed, *arc_index.concurrent, phases.lost_time) if overlaps.any() else summed
    flows = problem.saturation_flow
    is_same = np.array_equal(flows, hashed_inputs(problem)["saturation_flow"])
    return apart if is_same else digest(apart, flows), apart, summed


def _fingerprint(problem: Problem, demand: Any, pairs: bytes, arc_index: bytes) -> str:
    """Of a problem with these parts in place of its own. Stored files hold it, so it is frozen."""
    plans, arrays = problem.plans, hashed_inputs(problem) | {"demand": demand}
    names = (cost_name(problem.cost), problem.network.time_unit, repr(problem.phases))
    shape = (pairs, arc_index, plans.lower, plans.upper, coarse(plans.equal))
    return digest(*arrays.values(), *shape, *names).hex()
