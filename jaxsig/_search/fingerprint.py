"""How a checkpoint knows its problem."""

import numpy as np
from jaxtyping import Float, Int

from jaxsig._assignment.arguments import roads_of
from jaxsig._model.layout import digest
from jaxsig._model.problem import Problem, cost_name
from jaxsig._model.rebuilding import demand_source, hashed_inputs


def fingerprint(problem: Problem) -> str:
    """A digest of all that a plan's total depends on. Stored files hold it, so it must not change.

    A demand that is estimated or cut differs between processors: in its last digits on a small
    network, and in its very pairs on a large one. So it counts by what it was computed from.
    """
    plans, arrays, pairs = problem.plans, hashed_inputs(problem), roads_of(problem).id
    if source := demand_source(problem):
        arrays, pairs = arrays | {"demand": source, "background_flow": source}, b""
    names = (cost_name(problem.cost), problem.network.time_unit, repr(problem.phases))
    shape = (pairs, _lane_groups(problem), plans.lower, plans.upper, coarse(plans.equal))
    return digest(*arrays.values(), *shape, *names).hex()


def coarse(splits: Float[np.ndarray, " phases"]) -> Int[np.ndarray, " phases"]:
    """Without the last digits, in which a projection differs from one machine to the next."""
    return np.rint(np.asarray(splits, float) * 1e10).astype(np.int64)


def _lane_groups(problem: Problem) -> bytes:
    """A digest of which phases serve each lane group, and on what cycle."""
    index, phases = problem._layout.arc_index, problem._phases
    overlaps = np.isin(np.arange(index.signalised), index.service_group[index.concurrent.service])
    sizes = (index.links, index.arcs, index.turns, index.turn_row, index.signalised)
    services = (index.group_link, index.service_row, index.service_group, index.service_phase)
    served = digest(*sizes, *services, phases.cycle[index.group_phase], overlaps)
    return digest(served, *index.concurrent, phases.lost_time) if overlaps.any() else served
