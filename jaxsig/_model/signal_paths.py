"""Signal-to-signal paths, and the share of vehicles on each.

An equilibrium fixes the flow of every lane group, but not always who turns where. So turning flows
are the most likely ones that fit those flows, by biproportional fitting.
"""

import heapq
from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsig._model.arcs import Arcs, LaneGroup, is_open
from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.layout import Layout, digest, indices
from jaxsig._model.network import SECONDS_PER_UNIT, Network

_FURTHEST = 150.0  # seconds of cruising through junctions without a signal; a platoon is then gone
_RIGHT_ANGLE = 0.2  # how likely such a turn is beforehand, beside 1 for going straight on
_TRACE = 5.0  # veh/h on every road, so that the mix on an empty one changes smoothly
_FITTING = 8  # rounds

_PATHS: WeakKeyDictionary[Arcs, "SignalPaths"] = WeakKeyDictionary()


class SignalPaths:
    """The quickest path from each signalised lane group to each one that its vehicles meet next.

    A turn leads from a lane group to a link. A leg is one turn of one path.

    Attributes:
        source, target: [paths] Lane groups.
        junction: [signalised] The position of each lane group's junction.
        earlier: As in `Phases`.
    """

    def __init__(self, layout: Layout) -> None:
        network, groups, relays = (
            layout.network,
            layout.groups,
            layout.network._platoons.continues_at,
        )
        node: dict[object, int] = {label: at for at, label in enumerate(network.nodes)}
        self._nodes = len(node) + 1  # the last is nowhere, for what must not count at its node
        self._tail = indices([node[label] for label in network.from_node])
        self._link = layout.arc_index.group_link
        ends = (end for _, end in layout.pairs.labels)
        self._trip_end = indices([len(node) if end in relays else node[end] for end in ends])

        heads = list(_heads(network, groups))
        self._head = indices([node.get(head, len(node)) for head in heads])
        turns = list(_turns(network, groups, heads))
        self._from, self._to = indices(turns).reshape(-1, 2).T
        self._odds = _odds(network, self._link[self._from], self._to)

        seconds = network.free_flow_time * SECONDS_PER_UNIT[network.time_unit]
        paths = list(_paths(groups, turns, seconds.tolist()))
        self.source, self.target = indices([path[:2] for path in paths]).reshape(-1, 2).T
        self._leg_path = indices([path for path, (*_, legs) in enumerate(paths) for _ in legs])
        self._leg_turn = indices([turn for *_, legs in paths for turn in legs])
        self.junction = layout.arc_index.group_junction
        self._seconds_per_unit = SECONDS_PER_UNIT[network.time_unit] * network._platoons.pace
        self.earlier = layout.phases.earlier
        self._digest = digest(*vars(self).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SignalPaths) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def cruise(self, free_flow_time: Float[Array, " links"]) -> Float[Array, " paths"]:
        """The seconds that a platoon takes from stop line to stop line."""
        return self._seconds_per_unit * self._along(jnp.asarray(free_flow_time)[self._to])

    def shares(
        self, flow: Float[Array, " groups"], demand: Float[Array, " pairs"]
    ) -> Float[Array, " paths"]:
        """The share of its target's vehicles that each path brings."""
        total, groups, links = jax.ops.segment_sum, len(flow), len(self._tail)
        leaving = total(flow, self._link, links)
        ending = total(demand, self._trip_end, self._nodes)
        starting = ending + total(leaving, self._tail, self._nodes)
        starting -= total(flow, self._head, self._nodes)
        # Trips that start at a node are one more road into it, and those that end one more out.
        into = jnp.concatenate([flow + _TRACE, jnp.where(starting > 0, starting, 0)])
        out_of = jnp.concatenate([leaving + _TRACE, ending.at[-1].set(0)])
        row = np.concatenate([self._from, np.arange(groups), groups + self._tail])
        column = np.concatenate([self._to, links + self._head, np.arange(links)])
        odds = np.pad(self._odds, (0, groups + links), constant_values=1).astype(flow.dtype)

        def normalised(turning: Array, side: np.ndarray, count: int) -> Array:
            sums = total(turning, side, count)[side]
            return turning / jnp.where(sums > 0, sums, 1)

        def fit(shares: Array, _: None) -> tuple[Array, None]:
            turning = into[row] * normalised(shares * out_of[column], row, len(into))
            return normalised(turning, column, len(out_of)), None

        first = odds + jnp.zeros_like(odds)  # as `vmap` cannot shard a constant over a mesh
        shares = lax.scan(fit, first, length=_FITTING)[0]
        return jnp.exp(self._along(jnp.log(shares[: len(self._from)])))

    def _along(self, of_turns: Float[Array, " turns"]) -> Float[Array, " paths"]:
        legs = of_turns[self._leg_turn]
        return jax.ops.segment_sum(legs, self._leg_path, len(self.source), indices_are_sorted=True)


def signal_paths_of(layout: Layout) -> SignalPaths:
    """Found once for a network and its signals, whatever their timing."""
    if (paths := _PATHS.get(layout.arcs)) is None:
        paths = _PATHS[layout.arcs] = SignalPaths(layout)
    return paths


def _heads(network: Network, groups: Sequence[LaneGroup]) -> Iterator[Label | None]:
    """The node to which each lane group brings vehicles; None if they might as well start there."""
    relays, entered = network._platoons.continues_at, set(network.to_node)
    for group in groups:
        start, end = network.from_node[group.link], network.to_node[group.link]
        is_fed = start in entered and start not in relays
        yield relays.get(end, end) if group.rows or is_fed else None


def _turns(
    network: Network, groups: Sequence[LaneGroup], heads: Sequence[Label | None]
) -> Iterator[tuple[int, int]]:
    """Each lane group, with each link that its vehicles may take next."""
    leaving = rows_by_key(network.from_node)
    for position, (group, head) in enumerate(zip(groups, heads, strict=True)):
        for link in leaving.get(head, ()) if head not in network.no_through else ():
            is_ahead = group.next_nodes is None or network.to_node[link] in group.next_nodes
            if is_ahead and is_open(network, group.link, link):
                yield position, link


def _odds(network: Network, link: np.ndarray, ahead: np.ndarray) -> Float[np.ndarray, " turns"]:
    """Going straight on is likeliest. Where nodes have no coordinates, all turns are alike."""

    def places(nodes: Sequence[Label]) -> np.ndarray:
        return np.array([network.coordinates.get(node, (np.nan, np.nan)) for node in nodes], float)

    x, y = (places(network.to_node) - places(network.from_node)).T
    heading = np.where((x == 0) & (y == 0), np.nan, np.arctan2(y, x))
    return _RIGHT_ANGLE ** np.nan_to_num(1 - np.cos(heading[ahead] - heading[link]))


def _paths(
    groups: Sequence[LaneGroup], turns: Sequence[tuple[int, int]], seconds: Sequence[float]
) -> Iterator[tuple[int, int, tuple[int, ...]]]:
    """Dijkstra's search from each signal, which goes on only through lane groups without one."""
    turns_from = rows_by_key(group for group, _ in turns)
    groups_on = rows_by_key(group.link for group in groups)
    for source in (position for position, group in enumerate(groups) if group.rows):
        reached: set[int] = set()
        frontier: list[tuple[float, tuple[int, ...]]]
        frontier = [(seconds[turns[turn][1]], (turn,)) for turn in turns_from.get(source, ())]
        heapq.heapify(frontier)
        while frontier:
            time, legs = heapq.heappop(frontier)
            if (link := turns[legs[-1]][1]) in reached:
                continue
            reached.add(link)
            for group in groups_on[link]:
                if groups[group].rows:
                    yield source, group, legs
                elif time < _FURTHEST:
                    for turn in turns_from.get(group, ()):
                        heapq.heappush(frontier, (time + seconds[turns[turn][1]], (*legs, turn)))
