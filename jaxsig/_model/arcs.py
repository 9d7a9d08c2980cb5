"""The graph that solvers see, in which turns and barred zones are plain arcs and vertices."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.lane_groups import LaneGroup
from jaxsig._model.network import Network


@dataclass(frozen=True, eq=False)
class Arcs:
    """Arc `i` is lane group `i`; the arcs after the last group join vertices and take no time."""

    tail: Int[np.ndarray, " arcs"]
    head: Int[np.ndarray, " arcs"]
    vertices: int
    departure: dict[Label, int]  # the vertex where a node's trips start
    arrival: dict[Label, int]  # and where they end


def expand(network: Network, groups: Sequence[LaneGroup], destinations: set[Label]) -> Arcs:
    """Give a node more than one vertex only where a turn or a bar on through traffic needs it."""
    numbers: dict[Hashable, int] = {}

    def vertex(*key: Hashable) -> int:
        return numbers.setdefault(key, len(numbers))

    divided = {network.to_node[group.link] for group in groups if group.next_nodes is not None}
    departure = {node: vertex("node", node) for node in network.nodes}
    arrival = {
        node: vertex("arrival", node)
        if node in network.no_through or (node in divided and node in destinations)
        else departure[node]
        for node in network.nodes
    }

    def entry(node: Label, toward: Label) -> int:
        return vertex("entry", node, toward) if node in divided else departure[node]

    arcs, joins = [], []
    for position, group in enumerate(groups):
        tail, node = network.from_node[group.link], network.to_node[group.link]
        if group.next_nodes is None:
            head = arrival[node] if node in network.no_through else departure[node]
        else:
            exits = [entry(node, toward) for toward in group.next_nodes]
            if node in destinations:
                exits.append(arrival[node])
            head = exits[0] if len(exits) == 1 else vertex("group", position)
            joins += [(head, exit) for exit in exits if exit != head]
        arcs.append((entry(tail, node), head))

    for node, links in rows_by_key(network.from_node).items():
        if node in divided:
            ahead = dict.fromkeys(network.to_node[link] for link in links)
            joins += [(departure[node], entry(node, toward)) for toward in ahead]
            if node in destinations:
                joins.append((departure[node], arrival[node]))

    tails, heads = np.array(arcs + joins).T
    return Arcs(tails, heads, len(numbers), departure, arrival)
