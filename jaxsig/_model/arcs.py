"""Expands lane groups, turns and zones into the plain graph of arcs that the solvers use."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsig._errors import raise_faults, some_of
from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.network import Network, find_links, missing_movement
from jaxsig._model.phases import Phases
from jaxsig._model.signals import Signals


@dataclass(frozen=True)
class LaneGroup:
    """A whole link, or those of its vehicles that turn toward some of the next nodes."""

    link: int
    rows: tuple[int, ...] = ()  # of the signal table, one a phase; none without a signal
    next_nodes: tuple[Label, ...] | None = None  # None for the whole link
    other_rows: tuple[int, ...] = ()  # that list more of its turns under the same phases


def find_lane_groups(network: Network, signals: Signals, phases: Phases) -> list[LaneGroup]:
    """Divide every link into lane groups, and put those with a signal first."""
    faults: list[str] = []
    links = [_link_of_row(network, signals, row, faults) for row in range(len(signals.phase))]
    rows_of_link = rows_by_key(links)
    for link, rows in rows_of_link.items():
        if link is not None:
            faults += _conflicts(signals, phases, rows)
    raise_faults(faults)

    leaving = rows_by_key(network.from_node)
    groups = []
    for link, node in enumerate(network.to_node):
        rows = rows_of_link.get(link, [])
        whole_link = tuple(row for row in rows if signals.next_node[row] is None)
        if len(whole_link) == len(rows):
            groups.append(LaneGroup(link, whole_link))
            continue
        for own in _rows_by_queue(signals, rows, faults):
            groups.append(_turning_group(link, own, whole_link, signals, phases, faults))
        served = {signals.next_node[row] for row in rows}
        ahead = (network.to_node[out] for out in leaving[node] if is_open(network, link, out))
        if rest := tuple(dict.fromkeys(n for n in ahead if n not in served)):
            groups.append(LaneGroup(link, whole_link, rest))
    raise_faults(faults)

    starved = [g.rows[0] for g in groups if g.rows and _can_lose_all_green(g, phases)]
    raise_faults(signals.source.faults(starved, "min_green of 0 could leave this link no green"))
    return sorted(groups, key=lambda group: not group.rows)


def note_free_turns(network: Network, groups: Sequence[LaneGroup]) -> list[str]:
    """Say which turns no phase serves, on approaches whose other turns have a signal."""
    turns = [
        f"{network.from_node[group.link]}→{network.to_node[group.link]}→{node}"
        for group in groups
        if not group.rows
        for node in group.next_nodes or ()
    ]
    return [f"Turns that no phase serves run without a signal: {some_of(turns)}."] if turns else []


def _rows_by_queue(signals: Signals, rows: list[int], faults: list[str]) -> list[list[int]]:
    """The turning rows of a link, by their `lane_group`, or else by their turn."""
    queues: dict[tuple[str, Any], list[int]] = {}
    for row in (row for row in rows if signals.next_node[row] is not None):
        turn = signals.next_node[row]
        same_turn = [row] if signals.lane_group[row] is not None else rows
        names = {signals.lane_group[r] for r in same_turn if signals.next_node[r] == turn} - {None}
        if len(names) > 1:
            faults.append(signals.source.fault(row, "this turn has several lane groups; name one"))
        queues.setdefault(("group", names.pop()) if names else ("turn", turn), []).append(row)
    return list(queues.values())


def _turning_group(
    link: int,
    own: list[int],
    whole_link: tuple[int, ...],
    signals: Signals,
    phases: Phases,
    faults: list[str],
) -> LaneGroup:
    flow, source = signals.saturation_flow, signals.source
    by_phase: dict[int, int] = {}
    for row in sorted(own, key=lambda row: bool(np.isnan(flow[row]))):
        first = by_phase.setdefault(phases.of_row[row], row)
        if flow[row] != flow[first] and not np.isnan(flow[row]):
            cause = f"saturation_flow differs from that of its lane group on {source.place(first)}"
            faults.append(source.fault(row, cause))
    shared = [row for row in whole_link if phases.of_row[row] not in by_phase]
    rows = sorted(by_phase.values())
    turns: Any = tuple(dict.fromkeys(signals.next_node[row] for row in own))
    return LaneGroup(link, (*rows, *shared), turns, tuple(r for r in own if r not in rows))


def is_open(network: Network, link: int, out: int) -> bool:
    """A U-turn exists only where a table lists it: it would be a way round the signal."""
    row = network._turn_rows.get(link, {}).get(out)
    if row is None:
        return network.to_node[out] != network.from_node[link]
    return not network.turns.banned[row]


def _can_lose_all_green(group: LaneGroup, phases: Phases) -> bool:
    served_by = phases.of_row[list(group.rows)]
    if phases.plans.lower[served_by].any():
        return False
    wish = phases.plans.equal.copy()
    wish[served_by] = -1e3
    return bool(phases.plans.project(wish)[served_by].sum() < 1e-9)


def _link_of_row(network: Network, signals: Signals, row: int, faults: list[str]) -> int | None:
    """The link that a row serves; None for a phase without vehicles, or after a fault."""
    tail, head = signals.from_node[row], signals.to_node[row]
    link_id, next_node = signals.link_id[row], signals.next_node[row]
    if (tail, head, link_id, next_node) == (None, None, None, None):
        return None
    links = find_links(network, tail, head, link_id)
    cause: str | None
    if tail is None or head is None:
        cause = "give both from_node and to_node, or leave the whole link blank"
    elif len(links) > 1:
        ids = some_of([network.link_id[link] for link in network.links_between(tail, head)])
        cause = f"{len(links)} parallel links run {tail}→{head}; give link_id, one of {ids}"
    else:
        cause = missing_movement(network, tail, head, link_id, next_node)
    if cause is None:
        return links[0]
    faults.append(signals.source.fault(row, cause))
    return None


def _conflicts(signals: Signals, phases: Phases, rows: list[int]) -> list[str]:
    """Faults among the rows of one link."""
    source, first = signals.source, rows[0]
    link = f"link {signals.from_node[first]}→{signals.to_node[first]}"
    faults = []
    seen: dict[tuple[int, Label | None, Label | None], int] = {}
    for row in rows:
        turn, lane_group = signals.next_node[row], signals.lane_group[row]
        earlier = seen.setdefault((phases.of_row[row], turn, lane_group), row)
        if turn is None and lane_group is not None:
            faults.append(source.fault(row, "lane_group is for turns, so it needs a next_node"))
        elif earlier != row:
            faults.append(source.fault(row, f"repeats {source.place(earlier)} for {link}"))
        elif signals.junction[row] != signals.junction[first]:
            cause = f"{link} is already at junction {signals.junction[first]}"
            faults.append(source.fault(row, f"{cause}, on {source.place(first)}"))
    return faults


@dataclass(frozen=True, eq=False)
class Arcs:
    """First the lane groups, then the listed turns, then arcs that only join vertices."""

    tail: Int[np.ndarray, " arcs"]
    head: Int[np.ndarray, " arcs"]
    link: Int[np.ndarray, " groups"]
    turn_row: Int[np.ndarray, " turn_arcs"]  # a turn has an arc from each group that can make it
    vertices: int
    departure: dict[Label, int]  # the vertex where a node's trips start
    arrival: dict[Label, int]  # and where they end

    @property
    def turn_group(self) -> Int[np.ndarray, " turn_arcs"]:
        """The lane group from which each turn's arc leads."""
        groups, into = len(self.link), np.zeros(self.vertices, int)
        into[self.head[:groups]] = np.arange(groups)
        return into[self.tail[groups:][: len(self.turn_row)]]

    def open_at(self, capacity: Float[np.ndarray, " links"]) -> Bool[np.ndarray, " arcs"]:
        """Closed roads stay in the graph, so that a change of capacity needs no compiling."""
        return np.pad(
            capacity[self.link] > 0, (0, len(self.tail) - len(self.link)), constant_values=True
        )


def expand(network: Network, groups: Sequence[LaneGroup], destinations: set[Label]) -> Arcs:
    """Give a node more than one vertex only where a turn or a bar on through traffic needs it."""
    numbers: dict[Hashable, int] = {}

    def vertex(*key: Hashable) -> int:
        return numbers.setdefault(key, len(numbers))

    def is_divided(group: LaneGroup) -> bool:
        is_listed = group.next_nodes is not None or group.link in network._turn_rows
        return is_listed and network.to_node[group.link] not in network.no_through

    divided = {network.to_node[group.link] for group in groups if is_divided(group)}
    departure = {node: vertex("node", node) for node in network.nodes}
    arrival = {
        node: vertex("arrival", node)
        if node in network.no_through or (node in divided and node in destinations)
        else departure[node]
        for node in network.nodes
    }

    def entry(link: int) -> int:
        node = network.from_node[link]
        return vertex("entry", link) if node in divided else departure[node]

    leaving = rows_by_key(network.from_node)
    arcs, turns, turn_rows, joins = [], [], [], []
    for position, group in enumerate(groups):
        node = network.to_node[group.link]
        if not is_divided(group):
            head = arrival[node] if node in network.no_through else departure[node]
        else:
            listed, ahead = network._turn_rows.get(group.link, {}), group.next_nodes
            links = [
                link
                for link in leaving.get(node, ())
                if ahead is None or network.to_node[link] in ahead
            ]
            free = [entry(link) for link in links if link not in listed]
            free += [arrival[node]] * (node in destinations)
            links = [k for k in links if k in listed and not network.turns.banned[listed[k]]]
            head = free[0] if len(free) == 1 and not links else vertex("group", position)
            joins += [(head, end) for end in free if end != head]
            turns += [(head, entry(link)) for link in links]
            turn_rows += [listed[link] for link in links]
        arcs.append((entry(group.link), head))

    for node in (node for node in network.nodes if node in divided):
        joins += [(departure[node], entry(link)) for link in leaving[node]]
        if node in destinations:
            joins.append((departure[node], arrival[node]))

    tails, heads = np.array(arcs + turns + joins).T
    group_link = np.array([group.link for group in groups])
    return Arcs(
        tails, heads, group_link, np.array(turn_rows, int), len(numbers), departure, arrival
    )
