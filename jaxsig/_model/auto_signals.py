"""A signal table for a network that has none, made by a fixed rule."""

import math
from collections.abc import Collection, Sequence
from itertools import combinations

import numpy as np

from jaxsig._errors import InputError, Source, some_of
from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.costs import Cost, bpr
from jaxsig._model.demand import Demand
from jaxsig._model.network import Network
from jaxsig._model.signals import Signals

_OPPOSITE = math.radians(135)  # the least angle between approaches that share a phase
_ROAD_CAPACITY = (50.0, 50_000.0)  # veh/h; a value outside stands in for something else


def auto_signals(
    network: Network,
    demand: Demand,
    *,
    cost: str | Cost = "bpr",
    nodes: Collection[Label] | None = None,
    capacity_is_saturation: bool = False,
    min_green: float | None = 1.0,
) -> tuple[Signals, list[str]]:
    """Give a signal to every node that roads approach from three or more others.

    Opposite approaches share a phase. Saturation flow is capacity times the number of phases, so
    that equal splits under BPR give the network as it was.

    Args:
        cost: The cost that the table is for; a delay formula needs true saturation flows.
        nodes: The nodes known to have a signal. Only these get one, from two approaches up,
            unless those two are the directions of one road.
        capacity_is_saturation: The capacities are saturation flows already, and are kept.
        min_green: Seconds; by default the paper's.

    Returns:
        The table, and notes on how it was made.
    """
    zones = _zones(network, demand)
    rows: list[tuple[Label, int, int, int]] = []  # junction, phase, link, phases
    unplaced = []
    for node, links in rows_by_key(network.to_node).items():
        if node in zones or (nodes is not None and node not in nodes):
            continue
        upstream = dict.fromkeys(network.from_node[link] for link in links)
        approaches = [tail for tail in upstream if tail not in zones and tail != node]
        if len(approaches) < (3 if nodes is None else 2):
            continue
        bearings = [_bearing(network, tail, node) for tail in approaches]
        if None in bearings:
            unplaced.append(node)
        phases = _pair_opposites(bearings)
        if len(phases) < 2:  # a pedestrian crossing, or a stop line short of its junction
            continue
        rows += [
            (node, phase, link, len(phases))
            for phase, members in enumerate(phases, start=1)
            for member in members
            for link in network.links_between(approaches[member], node)
        ]
    if not rows:
        which = "node has three" if nodes is None else "node marked as a signal has two"
        raise InputError(
            f"{network.source.name}: no {which} or more road approaches, so there is nowhere "
            "to put a signal; write a signal table instead"
        )

    junction, phase, links, phase_count = map(list, zip(*rows, strict=True))
    tails = [network.from_node[link] for link in links]
    flow = network.capacity[links] * (1 if capacity_is_saturation else phase_count)
    signals = Signals(
        junction=junction,
        phase=phase,
        from_node=tails,
        to_node=junction,
        link_id=[
            network.link_id[link] if len(network.links_between(tail, head)) > 1 else None
            for link, tail, head in zip(links, tails, junction, strict=True)
        ],
        saturation_flow=np.where(flow > 0, flow, np.nan),  # a closed road has none
        cycle=100.0,
        min_green=min_green,
        source=Source("automatic signal table"),
    )
    rule = "the links' capacity" if capacity_is_saturation else "capacity times phases"
    notes = [
        f"Signals were made by rule at {len(set(junction))} nodes, with saturation flows of "
        f"{rule}; they are not the network's real signals.",
        *_check_capacities(network, links, cost),
    ]
    if unplaced:
        notes.append(
            "Without coordinates, opposite approaches cannot be paired, so some have a phase "
            f"of their own at node {some_of(unplaced)}."
        )
    if passed_over := sorted(set(nodes or ()) - set(junction), key=str):
        notes.append(f"Too few road approaches for a signal at node {some_of(passed_over)}.")
    return signals, notes


def _zones(network: Network, demand: Demand) -> set[Label]:
    """Nodes that are no part of the roads: barred, or trip ends with only zero-time links."""
    timed = np.flatnonzero(network.free_flow_time)
    on_roads = {end[link] for end in (network.from_node, network.to_node) for link in timed}
    return {*demand.origin, *demand.destination} - on_roads | network.no_through


def _bearing(network: Network, tail: Label, head: Label) -> float | None:
    """The direction of travel in radians, where the coordinates give one."""
    start, end = network.coordinates.get(tail), network.coordinates.get(head)
    if start is None or end is None or tuple(start) == tuple(end):
        return None
    return math.atan2(end[1] - start[1], end[0] - start[0])


def _pair_opposites(bearings: Sequence[float | None]) -> list[tuple[int, ...]]:
    """Phases of one or two approaches, pairing the most nearly opposite first."""
    known = [(i, bearing) for i, bearing in enumerate(bearings) if bearing is not None]
    angles = {
        (i, j): abs(math.remainder(first - second, math.tau))
        for (i, first), (j, second) in combinations(known, 2)
    }
    single = set(range(len(bearings)))
    phases: list[tuple[int, ...]] = []
    for pair in sorted(angles, key=lambda pair: -angles[pair]):
        if angles[pair] >= _OPPOSITE and single.issuperset(pair):
            phases.append(pair)
            single.difference_update(pair)
    return sorted(phases + [(i,) for i in single])


def _check_capacities(network: Network, links: Sequence[int], cost: str | Cost) -> list[str]:
    """A note if some capacities are placeholders, or an error where that voids the cost."""
    capacity = network.capacity[links]
    capacity = capacity[capacity > 0]
    least, most = _ROAD_CAPACITY
    odd = capacity[(capacity < least) | (capacity > most)]
    if not odd.size:
        return []
    cause = (
        f"{odd.size} of {capacity.size} approaches have a capacity that cannot be a saturation "
        f"flow ({some_of([f'{value:g}' for value in np.unique(odd)])} veh/h)"
    )
    if cost not in ("bpr", bpr) and np.median(capacity) < least:
        raise InputError(
            f"{network.source.name}: {cause}, so signal delays would be meaningless. "
            "Use the bpr cost, or write a signal table with saturation flows."
        )
    return [f"{cause}. Their BPR times still scale with green, but a delay formula misreads them."]
