"""From trips between zones to trips between nodes."""

import numpy as np

from jaxsig._errors import InputError, Source, choose, raise_faults, some_of
from jaxsig._formats.gmns.nodes import Nodes
from jaxsig._model.columns import Label
from jaxsig._model.demand import Demand
from jaxsig._model.network import Network
from jaxsig._model.rebuilding import changed

_UNLIMITED = 1e6  # veh/h, of a connector; it takes no time at any flow


def place_demand(
    nodes: Nodes, ids: str | None, network: Network, demand: Demand, notes: list[str]
) -> tuple[Network, Demand]:
    """The demand between nodes, and the network with any centroids that this needed."""
    ends = list(dict.fromkeys(demand.origin + demand.destination))
    if ids is None:
        are_zones = _are_zones(ends, nodes)
    else:
        are_zones = choose("demand_ids", ids, {"zones": True, "nodes": False})
    if not are_zones:
        if ids is None and any(nodes.zones.get(end, [end]) != [end] for end in ends):
            notes.append(
                f"{demand.source.name}: its ids are read as node ids, not as the zone_id of "
                "node.csv; --demand-ids (demand_ids=) changes that."
            )
        return network, demand

    faults = []
    for name, column in (("origin", demand.origin), ("destination", demand.destination)):
        unknown = [row for row, end in enumerate(column) if end not in nodes.zones]
        faults += [
            f"{fault}. If the table names nodes, pass --demand-ids nodes (demand_ids=)."
            for fault in demand.source.faults(unknown, f"{name} is no zone_id in node.csv", column)
        ]
    raise_faults(faults)

    linked = set(network.nodes)
    members = {z: [n for n in nodes.zones[z] if n in linked] or nodes.zones[z][:1] for z in ends}
    members |= {z: [z] for z, own in members.items() if z in own and z in nodes.centroids}
    spread = {zone: own for zone, own in members.items() if len(own) > 1}
    if doubled := [zone for zone, own in spread.items() if own[0] in nodes.centroids]:
        raise InputError(f"node.csv: zone {some_of(doubled)} has more than one centroid")
    node_of = {zone: f"zone {zone}" if zone in spread else own[0] for zone, own in members.items()}
    if taken := [node_of[zone] for zone in spread if node_of[zone] in nodes.row]:
        raise InputError(f"node.csv: node_id {some_of(taken)} is needed for that zone's centroid")
    notes.append(
        f"{demand.source.name}: its ids are read as the zone_id of node.csv, not as node ids; "
        "--demand-ids (demand_ids=) changes that."
    )
    if spread:
        network = _with_centroids(network, {node_of[zone]: own for zone, own in spread.items()})
        notes.append(
            f"Zone {some_of(list(spread))} has several nodes and no centroid, so one was added, "
            "joined to each of them by connectors that take no time."
        )
    origin, destination = ([node_of[z] for z in end] for end in (demand.origin, demand.destination))
    return network, changed(demand, origin=origin, destination=destination)


def _are_zones(ends: list[Label], nodes: Nodes) -> bool:
    """Ids are zones, unless zones are numbered after their centroids and the ids name those."""
    zones = [end for end in ends if end in nodes.zones]
    others = [zone for zone in zones if zone not in nodes.zones[zone]]  # than their namesakes
    if not others:
        return False
    are_all_nodes = all(end in nodes.row for end in ends)
    return len(zones) == len(ends) or not are_all_nodes or 2 * len(others) >= len(zones)


def _with_centroids(network: Network, centroids: dict[Label, list[Label]]) -> Network:
    spokes = [(centroid, node) for centroid, own in centroids.items() for node in own]
    connectors = spokes + [(node, centroid) for centroid, node in spokes]
    values = {
        "free_flow_time": 0,
        "capacity": _UNLIMITED,
        "alpha": 0,
        "beta": 1,
        "length": 0,
        "toll": 0,
    }
    lines = network.source.lines
    return changed(
        network,
        from_node=[*network.from_node, *(tail for tail, _ in connectors)],
        to_node=[*network.to_node, *(head for _, head in connectors)],
        link_id=[*network.link_id, *(f"{tail} to {head}" for tail, head in connectors)],
        no_through=network.no_through | centroids.keys(),
        source=Source(network.source.name, lines and [*lines, *[0] * len(connectors)]),
        **{
            name: np.append(getattr(network, name), [value] * len(connectors))
            for name, value in values.items()
        },
    )
