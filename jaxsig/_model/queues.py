"""How long the queue at each signal is, and how much room it has."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxsig._model.costs import HOUR
from jaxsig._model.layout import ArcIndex
from jaxsig._model.problem import Problem
from jaxsig._model.signal_paths import signal_paths_of
from jaxsig._model.supply import ArcSupply, ArcValues

_LANE_FLOW = 1800.0  # veh/h of green
STORED = 1.75  # vehicles in a lane for each second of cruising: 47 km/h, and 7.5 m a vehicle


def mean_queues(supply: ArcSupply, flow: ArcValues) -> Float[Array, "signalised batch"]:
    """The vehicles up to the mean back of each lane group's queue, if they arrive without platoons.

    It has the uniform and the overflow term of the Highway Capacity Manual (2000).
    """
    lanes, count = supply.lanes(), supply.arc_index.signalised
    flow = supply.carried(flow[:count])
    green, capacity = lanes.green[:count], lanes.capacity[:count]
    load, arrivals = flow / capacity, flow * supply.group_cycle / HOUR
    return arrivals * share_stopped(load, green) + overflow(load, capacity * supply.period / HOUR)


def share_stopped(load: Any, on_green: Any) -> Any:
    """Of a cycle's arrivals, from volume / capacity and the share that arrives on green."""
    xp = load.__array_namespace__()
    return xp.maximum(1 - on_green, 0) / xp.maximum(1 - xp.minimum(load, 1) * on_green, 1e-6)


def overflow(load: Any, served: Any, k: Any = 0.5) -> Any:
    """The mean vehicles left at the end of a green, where the period can serve `served`.

    Args:
        k: The Highway Capacity Manual's factor for random arrivals; by default that of its delay.
    """
    return served / 4 * (load - 1 + ((load - 1) ** 2 + 8 * k * load / served) ** 0.5)


def block_storage(problem: Problem, supply: ArcSupply) -> Float[np.ndarray, " signalised"]:
    """The vehicles that fit between each stop line and the nearest signal before it, if any.

    Not every format gives lengths and lanes, so they follow from cruise times and saturation flows.
    """
    paths, storage = signal_paths_of(problem._layout), np.full(supply.arc_index.signalised, np.inf)
    np.minimum.at(storage, paths.target, _path_storage(problem, supply))
    return storage


def interlocking(
    problem: Problem, supply: ArcSupply, queues: Float[np.ndarray, " signalised"]
) -> list[tuple[int, int]]:
    """The pairs of junctions, by position, where a queue at each reaches back to the other."""
    paths = signal_paths_of(problem._layout)
    is_full = queues[paths.target] > _path_storage(problem, supply)
    ends = (paths.junction[groups[is_full]].tolist() for groups in (paths.source, paths.target))
    blocked = set(zip(*ends, strict=True))
    return sorted((one, other) for one, other in blocked if one < other and (other, one) in blocked)


def _path_storage(problem: Problem, supply: ArcSupply) -> Float[np.ndarray, " paths"]:
    """Without limit on a path that stays within one junction."""
    paths = signal_paths_of(problem._layout)
    lanes = likely_lanes(supply.arc_index, supply.service_saturation()[:, 0])[paths.target]
    is_block = paths.junction[paths.source] != paths.junction[paths.target]
    return np.where(is_block, STORED * lanes * paths.cruise(problem.free_flow_time), np.inf)


def likely_lanes(
    index: ArcIndex, saturation: Float[Any, " services"]
) -> Float[np.ndarray, " signalised"]:
    """How many lanes each lane group has, to judge by its highest saturation flow in veh/h."""
    lanes = np.ones(index.signalised)
    np.maximum.at(lanes, index.service_group, np.round(saturation / _LANE_FLOW))
    return lanes
