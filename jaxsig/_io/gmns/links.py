"""The node and link tables: which links are roads, their direction, times and capacities."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsig._errors import InputError, choose, how_many, raise_faults, some_of
from jaxsig._io.cells import METERS, METERS_A_SECOND
from jaxsig._io.gmns.tables import (
    PER_LANE,
    Use,
    facility_types,
    foreign_key,
    labels,
    numbers,
    primary_key,
    size,
    where,
    words,
)
from jaxsig._io.osm import USUAL, is_no_road, is_path, usual_values
from jaxsig._io.table import Table
from jaxsig._model.columns import Label
from jaxsig._model.network import SECONDS_PER_UNIT, Coordinates, Network, Turns
from jaxsig._model.streets import QUEUED_METRES, StopLine, StopLineKey, Streets

_ONE_WAY = {"1", "true", "t", "yes", "y", ""}
_TWO_WAY = {"0", "false", "f", "no", "n"}


@dataclass(frozen=True)
class NodeTable:
    """What node.csv says.

    Attributes:
        row: Of each node.
        zones: The centroids of each zone or, where it has none, all the nodes in it.
    """

    row: dict[Label, int]
    coordinates: Coordinates
    signals: frozenset[Label]
    centroids: frozenset[Label]
    intersections: frozenset[Label]
    zones: dict[Label, list[Label]]


class DirectedLink(NamedTuple):
    """One direction of a link that is open to the use."""

    link_id: Label
    from_node: Label
    to_node: Label
    row: int


@dataclass(frozen=True)
class LinkTable:
    """What link.csv says of how the network is joined.

    Attributes:
        row: Of every link, road or not.
        roads: In file order, with a two-way link's reverse after it.
    """

    table: Table
    row: dict[Label, int]
    roads: list[DirectedLink]


class RoadSupply(NamedTuple):
    """For each row of link.csv."""

    seconds: Float[np.ndarray, " rows"]
    capacity: Float[np.ndarray, " rows"]  # veh/h, of all its lanes
    lanes: Float[np.ndarray, " rows"]
    length: Float[np.ndarray, " rows"]  # in the folder's unit


def read_nodes(table: Table, faults: list[str]) -> NodeTable:
    """Read the nodes, and add to `faults` what is wrong with them."""
    rows = primary_key(table, "node_id", faults)
    x, y = (numbers(table, name).tolist() for name in ("x_coord", "y_coord"))
    kind, control = words(table, "node_type"), words(table, "ctrl_type")
    zone = labels(table, "zone_id")
    centroids: dict[Label, list[Label]] = {}
    members: dict[Label, list[Label]] = {}
    for node, row in rows.items():
        if "centroid" in kind[row]:
            centroids.setdefault(node if zone[row] is None else zone[row], []).append(node)
        elif zone[row] is not None:
            members.setdefault(zone[row], []).append(node)
    return NodeTable(
        row=rows,
        coordinates={n: (x[r], y[r]) for n, r in rows.items() if math.isfinite(x[r] + y[r])},
        # DTALite writes 1 for a signal.
        signals=frozenset(
            n for n, r in rows.items() if control[r].startswith("signal") or control[r] == "1"
        ),
        centroids=frozenset(node for nodes in centroids.values() for node in nodes),
        intersections=frozenset(n for n, r in rows.items() if "intersection" in kind[r]),
        zones=members | centroids,
    )


def read_links(
    table: Table, nodes: NodeTable, use: Use, fill_blanks: bool, faults: list[str], notes: list[str]
) -> LinkTable:
    """Find the roads, and add to `faults` what is wrong with their ids and directions."""
    rows: dict[Label, int] = {row + 1: row for row in range(size(table))}
    if "link_id" in table.columns:
        rows = primary_key(table, "link_id", faults)
    tail = foreign_key(table, "from_node_id", nodes.row, "node", faults)
    head = foreign_key(table, "to_node_id", nodes.row, "node", faults)
    directed = words(table, "directed")
    unclear = where([word not in _ONE_WAY and word not in _TWO_WAY for word in directed])
    faults += table.faults(unclear, "directed must be true or false", directed)

    is_open = _open_links(table, use, fill_blanks, notes)
    roads = []
    for link_id, row in rows.items():
        if is_open[row] and tail[row] is not None and head[row] is not None:
            roads.append(DirectedLink(link_id, tail[row], head[row], row))
            if directed[row] in _TWO_WAY and tail[row] != head[row]:
                roads.append(DirectedLink(link_id, head[row], tail[row], row))
    if not any(is_open):
        uses = ", ".join(sorted(set(words(table, "allowed_uses")) - {""})[:10])
        remedy = f"; --use (use=) chooses among its allowed_uses: {uses}" if uses else ""
        faults.append(f"{table.name}: no link is open to {use.name}{remedy}")

    # In DTALite's dialect every link is one-way, so a missing column needs no remark.
    flags = words(table, "dir_flag")
    blank = [r.row for r in roads if not directed[r.row]]
    if blank and ("directed" in table.columns or any(flags[r] in ("0", "-1", "2") for r in blank)):
        notes.append(
            f"{table.name}: {len(blank)} links without a value for directed run one way, "
            "from from_node_id to to_node_id."
        )
    if unused := len(nodes.row.keys() - {*tail, *head}):
        notes.append(f"No link uses {unused} of the {len(nodes.row)} nodes in node.csv.")
    return LinkTable(table, rows, roads)


def _open_links(table: Table, use: Use, fill_blanks: bool, notes: list[str]) -> list[bool]:
    uses = words(table, "allowed_uses")
    kinds = facility_types(table)
    is_allowed = np.array(
        [
            use.is_allowed(allowed) if allowed else not is_path(kind)
            for allowed, kind in zip(uses, kinds, strict=True)
        ]
    )
    if closed := where(~is_allowed):
        what = some_of(list(dict.fromkeys(repr(uses[row] or kinds[row]) for row in closed)))
        notes.append(
            f"{table.name}: left out {len(closed)} links that are not for {use.name}: {what}."
        )
    # Converters write "auto" or "all" on every link, and a tramway must not be filled in as a road.
    others = [row for row in where(is_allowed) if fill_blanks and is_no_road(kinds[row])]
    if others and use.needs_roads:
        is_allowed[others] = False
        what = some_of(list(dict.fromkeys(repr(kinds[row]) for row in others)))
        notes.append(
            f"{table.name}: left out {how_many(len(others), 'link')} whose facility type is no "
            f"road, whatever allowed_uses says: {what}."
        )
    has_no_lane = is_allowed & (numbers(table, "lanes") == 0) & ~(numbers(table, "VDF_cap1") > 0)
    notes += table.notes(where(has_no_lane), "left out for having 0 lanes")
    return (is_allowed & ~has_no_lane).tolist()


def read_supply(
    links: LinkTable,
    units: tuple[str, str],
    capacity_per: str | None,
    fill_blanks: bool,
    notes: list[str],
) -> RoadSupply:
    """Each road's free-flow time and capacity. DTALite's own columns come first."""
    table, (length_unit, speed_unit) = links.table, units
    is_road = np.zeros(size(table), bool)
    is_road[[road.row for road in links.roads]] = True
    length = table.in_unit("length", METERS, length_unit)
    speed = table.in_unit("free_speed", METERS_A_SECOND, speed_unit)
    capacity, lanes, minutes, total = (
        numbers(table, name) for name in ("capacity", "lanes", "VDF_fftt1", "VDF_cap1")
    )
    by_speed, by_capacity = is_road & np.isnan(minutes), is_road & np.isnan(total)
    has_capacity = by_capacity & ~np.isnan(capacity)
    is_per_lane = _is_per_lane(table, capacity_per, has_capacity, notes) | ~has_capacity
    if fill_blanks:
        usual = usual_values(facility_types(table))
        usual["free_speed"] *= METERS_A_SECOND["kph"] / METERS_A_SECOND[speed_unit]
        counts = []
        for name, values, needed in (
            ("free_speed", speed, by_speed & (length != 0)),
            ("lanes", lanes, by_capacity),
            ("capacity", capacity, by_capacity),
        ):
            blank = needed & np.isnan(values) & ~np.isnan(usual[name])
            values[blank] = usual[name][blank]
            counts.append(f"{name} on {blank.sum():,}")
        notes.append(
            f"{table.name}: of {is_road.sum():,} roads, blanks were filled with the usual values "
            f"of the facility type: {', '.join(counts)}."
        )

    faults = []
    for name, values, needed in (
        ("length", length, by_speed),
        ("free_speed", speed, by_speed & (length != 0)),
        ("capacity", capacity, by_capacity),
        ("lanes", lanes, is_road & ~np.isnan(lanes)),
        ("VDF_fftt1", minutes, is_road & ~by_speed),
        ("VDF_cap1", total, is_road & ~by_capacity),
    ):
        faults += _blank_faults(table, name, where(needed & np.isnan(values)), fill_blanks)
        faults += table.faults(where(needed & (values < 0)), f"{name} is negative", values)
        if name == "free_speed":
            faults += table.faults(where(needed & (values == 0)), f"{name} is zero on a road")
    raise_faults(faults)

    if "lanes" in table.columns or fill_blanks:
        blank_lanes = where(by_capacity & is_per_lane & np.isnan(lanes))
        notes += table.notes(blank_lanes, "blank lanes count as 1")
    lanes = np.where(lanes > 0, lanes, 1.0)
    with np.errstate(all="ignore"):  # paths have blanks, and the network refuses an overflow
        cruise = length * METERS[length_unit] / (speed * METERS_A_SECOND[speed_unit])
        return RoadSupply(
            seconds=np.where(by_speed, np.where(length == 0, 0, cruise), 60 * minutes),
            capacity=np.where(by_capacity, capacity * np.where(is_per_lane, lanes, 1), total),
            lanes=lanes,
            length=np.where(np.isnan(length), 0, length),
        )


def _is_per_lane(
    table: Table, option: str | None, is_used: Bool[np.ndarray, " rows"], notes: list[str]
) -> Bool[np.ndarray, " rows"]:
    """Whether each capacity is of one lane: by its own unit, the option, or the dialect."""
    is_osm_1 = "osm_way_id" in table.columns and "from_biway" not in table.columns
    per = option if option is not None else "link" if is_osm_1 else "lane"
    is_per_lane = choose("capacity_per", per, {"lane": True, "link": False})
    says_so = np.array(table.stated.get("capacity", [""] * size(table))) == PER_LANE
    if option == "link" and (says_so & is_used).any():
        raise InputError(f"{table.name}: capacity is in {PER_LANE}, but --capacity-per says link")
    if (is_used & ~says_so).any():
        rule = "per lane, times lanes" if is_per_lane else "that of the whole link"
        notes.append(f"Capacity is read as {rule}; --capacity-per (capacity_per=) changes that.")
    return says_so | is_per_lane


def _blank_faults(table: Table, name: str, rows: list[int], were_filled: bool) -> list[str]:
    faults = table.faults(rows, f"{name} is blank on a road")
    if rows and name not in table.columns:
        faults = [f"{table.name}: there is no column {name}"]
    if not rows or name == "length":
        return faults
    remedy = "--fill-blanks (fill_blanks=True) takes the usual value of the facility type"
    if were_filled:
        kinds = facility_types(table)
        unknown = some_of(list(dict.fromkeys(repr(kinds[row]) for row in rows)))
        remedy = f"there is no usual value for facility_type {unknown}, only for {', '.join(USUAL)}"
    return [f"{fault}; {remedy}" for fault in faults]


def build_network(
    links: LinkTable,
    nodes: NodeTable,
    supply: RoadSupply,
    turns: Turns | None,
    time_unit: str,
    length_unit: str,
) -> Network:
    """The roads as a network. Lengths stay in the file's unit."""
    table = links.table
    if not links.roads:
        raise InputError(f"{table.name}: there are no links")
    link_id, from_node, to_node, rows = map(list, zip(*links.roads, strict=True))

    def column(name: str, default: float) -> Float[np.ndarray, " roads"]:
        values = numbers(table, name)[rows]
        return np.where(np.isnan(values), default, values)

    linked = {*from_node, *to_node}
    names = next((cells for heading, cells in table.layout if heading.lower() == "name"), None)
    storage = supply.length * METERS[length_unit] / QUEUED_METRES
    stop_lines: dict[StopLineKey, StopLine] = {
        (road.from_node, road.to_node, None): StopLine(
            street=names[road.row].strip() if names else "", storage=float(storage[road.row])
        )
        for road in links.roads
    }
    return Network(
        from_node=from_node,
        to_node=to_node,
        link_id=link_id,
        free_flow_time=supply.seconds[rows] / SECONDS_PER_UNIT[time_unit],
        capacity=supply.capacity[rows],
        alpha=column("VDF_alpha1", 0.15),
        beta=column("VDF_beta1", 4.0),
        length=supply.length[rows],
        toll=column("toll", 0.0),
        riders=column("riders", 0.0),
        no_through=nodes.centroids & linked,
        turns=turns,
        coordinates={node: xy for node, xy in nodes.coordinates.items() if node in linked},
        time_unit=time_unit,
        source=table.select(rows),
        _streets=Streets(stop_lines=stop_lines),
    )
