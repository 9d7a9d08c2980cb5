"""Synthetic street grids of any size, for measuring and tuning."""

import math
from itertools import pairwise, permutations, product

import numpy as np

import jaxsig

_LANE_FLOW = 1800.0  # veh/h of green
_BLOCK_TIME = (0.3, 0.7)  # minutes
_ARTERIAL_SHARE = 0.25  # of the streets, which have two lanes each way
_CONNECTOR_TIME = 0.1  # minutes, whatever the flow


def street_grid(
    signals: int, *, seed: int = 0, load: float = 0.5, cost: str = "bpr"
) -> jaxsig.Problem:
    """Two-way streets with a two-phase signal at every crossing, and trips between random zones.

    Args:
        signals: How many. They form the squarest rectangle, with about 2·√signals zones.
        seed: Draws the block times, the arterials, the zones and the trips.
        load: Total flow over total capacity at equal splits, if nobody made a detour. The busiest
            links carry much more: 0.3 is light and 1 is heavily oversaturated.
        cost: As for `jaxsig.build_problem`.
    """
    rows = max(n for n in range(1, math.isqrt(signals) + 1) if signals % n == 0)
    if rows < 2:
        raise ValueError(f"{signals} signals do not form a rectangle of two rows or more")
    columns = signals // rows
    rng = np.random.default_rng(seed)
    node = 1 + np.arange(signals).reshape(rows, columns)
    places = {int(node[r, c]): (c, r) for r, c in product(range(rows), range(columns))}

    blocks = []
    for phase, streets in enumerate((node, node.T), start=1):
        for street in streets:
            lanes = 1 + (rng.random() < _ARTERIAL_SHARE)
            for way in (street, street[::-1]):
                blocks += [(*ends, phase, lanes) for ends in pairwise(way)]
    tail, head, phases, width = np.array(blocks).T
    saturation_flow = _LANE_FLOW * width

    gates = rng.choice(node.ravel(), round(2 * math.sqrt(signals)), replace=False)
    zones = signals + 1 + np.arange(len(gates))
    origin, destination = np.array(list(permutations(range(len(zones)), 2))).T
    at = np.array([places[gate] for gate in gates])
    trips = rng.gamma(2.0, size=len(origin))
    blocks_driven = trips @ np.abs(at[origin] - at[destination]).sum(axis=1)
    trips *= load * saturation_flow.sum() / 2 / blocks_driven

    def with_connectors(on_blocks: np.ndarray, value: float) -> np.ndarray:
        return np.append(on_blocks, np.full(2 * len(zones), value))

    network = jaxsig.Network(
        from_node=np.concatenate([tail, zones, gates]).tolist(),
        to_node=np.concatenate([head, gates, zones]).tolist(),
        free_flow_time=with_connectors(rng.uniform(*_BLOCK_TIME, len(tail)), _CONNECTOR_TIME),
        capacity=with_connectors(saturation_flow, _LANE_FLOW),
        alpha=with_connectors(np.full(len(tail), 0.15), 0.0),
        no_through=zones.tolist(),
        coordinates=places | dict(zip(zones.tolist(), map(tuple, at + 0.3), strict=True)),
    )
    demand = jaxsig.Demand(
        origin=zones[origin].tolist(), destination=zones[destination].tolist(), flow=trips
    )
    table = jaxsig.Signals(
        junction=head.tolist(),
        phase=phases.tolist(),
        from_node=tail.tolist(),
        to_node=head.tolist(),
    )
    return jaxsig.build_problem(network, demand, table, cost=cost)
