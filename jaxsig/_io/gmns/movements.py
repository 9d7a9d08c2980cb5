"""The movement table. At a node that has movements, every turn that is not listed is banned."""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxsig._errors import some_of
from jaxsig._io.gmns.links import DirectedLink, LinkTable, NodeTable
from jaxsig._io.gmns.tables import Use, foreign_key, labels, numbers, primary_key, where, words
from jaxsig._io.table import Table
from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.network import SECONDS_PER_UNIT, Turns

_WIDEST = 30  # the highest lane number


class Movement(NamedTuple):
    """A turn from one road into another."""

    inbound: DirectedLink
    outbound: DirectedLink
    is_allowed: bool
    penalty: float  # seconds
    capacity: float  # veh/h of green; NaN if not stated
    lanes: frozenset[int]  # of the inbound road; none if not stated
    row: int


@dataclass(frozen=True)
class MovementTable:
    """What movement.csv says.

    Attributes:
        row: Of every movement, between roads or not.
        turns: The movements between roads, by id.
    """

    table: Table
    row: dict[Label, int]
    turns: dict[Label, Movement]


def read_movements(
    table: Table, nodes: NodeTable, links: LinkTable, use: Use, faults: list[str], notes: list[str]
) -> MovementTable:
    """Find each movement's roads, and add to `faults` those that do not meet at its node."""
    rows = primary_key(table, "mvmt_id", faults)
    node = foreign_key(table, "node_id", nodes.row, "node", faults)
    inbound = foreign_key(table, "ib_link_id", links.row, "link", faults)
    outbound = foreign_key(table, "ob_link_id", links.row, "link", faults)
    penalty, capacity = np.nan_to_num(numbers(table, "penalty")), numbers(table, "capacity")
    lanes, uses = _lanes(table, faults), words(table, "allowed_uses")
    arriving = {(road.link_id, road.to_node): road for road in links.roads}
    leaving = {(road.link_id, road.from_node): road for road in links.roads}
    road_ids = {road.link_id for road in links.roads}

    turns, astray = {}, []
    for mvmt_id, row in rows.items():
        if node[row] is None or not road_ids.issuperset((inbound[row], outbound[row])):
            continue
        start, end = (
            arriving.get((inbound[row], node[row])),
            leaving.get((outbound[row], node[row])),
        )
        if start is None or end is None:
            astray.append(row)
        elif node[row] not in nodes.centroids:
            is_allowed = use.is_allowed(uses[row]) and capacity[row] != 0
            turns[mvmt_id] = Movement(
                start, end, is_allowed, penalty[row], capacity[row], lanes[row], row
            )
    described = {r: f"link {inbound[r]} to link {outbound[r]} at node {node[r]}" for r in astray}
    cause = "ib_link_id must end at node_id and ob_link_id must start there"
    faults += table.faults(astray, cause, described)
    between_roads = [movement.row for movement in turns.values()]
    faults += table.faults((r for r in between_roads if penalty[r] < 0), "penalty is negative")
    faults += table.faults((r for r in between_roads if capacity[r] < 0), "capacity is negative")
    closed = (row for row in between_roads if capacity[row] == 0)
    notes += table.notes(closed, "a capacity of 0 closes the movement")
    ids = labels(table, "mvmt_id")
    if others := [ids[r] for r in rows.values() if not road_ids >= {inbound[r], outbound[r]}]:
        notes.append(
            f"{table.name}: left out the movements to or from links that are not for "
            f"{use.name}: {some_of(others)}."
        )
    return MovementTable(table, rows, turns)


def _lanes(table: Table, faults: list[str]) -> list[frozenset[int]]:
    start, end = numbers(table, "start_ib_lane"), numbers(table, "end_ib_lane")
    first, last = np.fmin(start, end), np.fmax(start, end)
    numbered = range(-_WIDEST, _WIDEST + 1)
    is_lane = np.isin(first, numbered) & np.isin(last, numbered)
    cause = f"inbound lanes must be whole numbers from -{_WIDEST} to {_WIDEST}"
    faults += table.faults(where(~is_lane & ~np.isnan(first)), cause)
    # Left pockets are negative, and the first through lane is 1.
    return [
        frozenset(n for n in range(int(a), int(b) + 1) if n or n in (a, b)) if ok else frozenset()
        for a, b, ok in zip(first.tolist(), last.tolist(), is_lane, strict=True)
    ]


def build_turns(
    movements: MovementTable,
    links: LinkTable,
    centroids: frozenset[Label],
    time_unit: str,
    notes: list[str],
) -> Turns:
    """Every turn at the nodes that have movements. One listed twice takes its least penalty."""
    table, roads = movements.table, links.roads
    allowed: dict[tuple[DirectedLink, DirectedLink], Movement] = {}
    first_row: dict[Label, int] = {}
    passed = [m for m in movements.turns.values() if m.inbound.to_node not in centroids]
    for movement in passed:
        first_row.setdefault(movement.inbound.to_node, movement.row)
        turn = (movement.inbound, movement.outbound)
        least = allowed[turn].penalty if turn in allowed else math.inf
        if movement.is_allowed and movement.penalty < least:
            allowed[turn] = movement

    arriving = rows_by_key(road.to_node for road in roads)
    leaving = rows_by_key(road.from_node for road in roads)
    turns = [
        (roads[start], roads[end])
        for node in first_row
        for start, end in product(arriving[node], leaving[node])
    ]
    listed = [allowed.get(turn) for turn in turns]
    rows = [m.row if m else first_row[t[0].to_node] for t, m in zip(turns, listed, strict=True)]

    if turns:
        notes.append(
            f"{table.name}: at its {len(first_row)} nodes {len(allowed)} turns are allowed, "
            f"and the other {len(turns) - len(allowed)} are banned."
        )
    if repeats := sum(m.is_allowed for m in passed) - len(allowed):
        notes.append(f"{table.name}: {repeats} movements repeat another's links, and count once.")
    onward = {start for start, _ in allowed}
    if stuck := list(dict.fromkeys(start.link_id for start, _ in turns if start not in onward)):
        notes.append(f"{table.name}: no movement leads on from link {some_of(stuck)}.")
    return Turns(
        from_node=[start.from_node for start, _ in turns],
        to_node=[start.to_node for start, _ in turns],
        next_node=[end.to_node for _, end in turns],
        link_id=[start.link_id for start, _ in turns],
        next_link_id=[end.link_id for _, end in turns],
        penalty=[m.penalty / SECONDS_PER_UNIT[time_unit] if m else 0.0 for m in listed],
        banned=[movement is None for movement in listed],
        source=table.select(rows),
    )
