"""The link table: which links are roads, which way they run, and their times and capacities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsig._errors import InputError, Source, choose, raise_faults
from jaxsig._formats.gmns.nodes import Nodes
from jaxsig._formats.gmns.tables import foreign_key, numbers, primary_key, size, where, words
from jaxsig._formats.gmns.units import METERS, METERS_A_SECOND, Units
from jaxsig._formats.gmns.uses import Use
from jaxsig._formats.table import Table
from jaxsig._model.columns import Label
from jaxsig._model.network import SECONDS_PER_UNIT, Network
from jaxsig._model.turns import Turns

_ONE_WAY = {"1", "true", "t", "yes", "y", ""}
_TWO_WAY = {"0", "false", "f", "no", "n"}
_PATHS = {
    *("footway", "footpath", "sidewalk", "crosswalk", "path", "pedestrian", "steps", "trail"),
    *("bikeway", "cycleway", "bike path", "rail", "railway"),
}
_OSM_REMEDY = "; osm2gmns can fill such blanks (default_lanes, default_speed, default_capacity)"


class Road(NamedTuple):
    """One direction of a link that is open to the use."""

    link_id: Label
    from_node: Label
    to_node: Label
    row: int


@dataclass(frozen=True)
class Links:
    """What link.csv says of how the network is joined.

    Attributes:
        row: Of every link, road or not.
        roads: In file order, with a two-way link's reverse after it.
    """

    table: Table
    row: dict[Label, int]
    roads: list[Road]


class Supply(NamedTuple):
    """For each row of link.csv."""

    seconds: Float[np.ndarray, " rows"]
    capacity: Float[np.ndarray, " rows"]  # veh/h, of all its lanes
    lanes: Float[np.ndarray, " rows"]


def read_links(table: Table, nodes: Nodes, use: Use, faults: list[str], notes: list[str]) -> Links:
    """Find the roads, and add to `faults` what is wrong with their ids and directions."""
    rows: dict[Label, int] = {row + 1: row for row in range(size(table))}
    if "link_id" in table.columns:
        rows = primary_key(table, "link_id", faults)
    tail = foreign_key(table, "from_node_id", nodes.row, "node", faults)
    head = foreign_key(table, "to_node_id", nodes.row, "node", faults)
    directed = words(table, "directed")
    unclear = where([word not in _ONE_WAY and word not in _TWO_WAY for word in directed])
    faults += table.faults(unclear, "directed must be true or false", directed)

    is_open = _open_links(table, use, notes)
    roads = []
    for link_id, row in rows.items():
        if is_open[row] and tail[row] is not None and head[row] is not None:
            roads.append(Road(link_id, tail[row], head[row], row))
            if directed[row] in _TWO_WAY and tail[row] != head[row]:
                roads.append(Road(link_id, head[row], tail[row], row))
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
    return Links(table, rows, roads)


def _open_links(table: Table, use: Use, notes: list[str]) -> list[bool]:
    uses = words(table, "allowed_uses")
    kinds = zip(words(table, "facility_type"), words(table, "link_type_name"), strict=True)
    is_allowed = np.array(
        [
            use.is_allowed(allowed) if allowed else _PATHS.isdisjoint(kind)
            for allowed, kind in zip(uses, kinds, strict=True)
        ]
    )
    has_no_lane = is_allowed & (numbers(table, "lanes") == 0) & ~(numbers(table, "VDF_cap1") > 0)
    if closed := where(~is_allowed):
        notes.append(f"{table.name}: left out {len(closed)} links that are not for {use.name}.")
    notes += [f"{n}." for n in table.faults(where(has_no_lane), "left out for having 0 lanes")]
    return (is_allowed & ~has_no_lane).tolist()


def read_supply(links: Links, units: Units, capacity_per: str | None, notes: list[str]) -> Supply:
    """Each road's free-flow time and capacity. DTALite's own columns come first."""
    table = links.table
    is_road = np.zeros(size(table), bool)
    is_road[[road.row for road in links.roads]] = True
    is_osm = "osm_way_id" in table.columns
    if capacity_per is None:
        capacity_per = "link" if is_osm and "from_biway" not in table.columns else "lane"
    is_per_lane = choose("capacity_per", capacity_per, {"lane": True, "link": False})
    length, speed, capacity, lanes, minutes, total = (
        numbers(table, name)
        for name in ("length", "free_speed", "capacity", "lanes", "VDF_fftt1", "VDF_cap1")
    )
    by_speed, by_capacity = is_road & np.isnan(minutes), is_road & np.isnan(total)

    faults = []
    for name, values, needed, may_be_zero in (
        ("length", length, by_speed, True),
        ("free_speed", speed, by_speed & (length != 0), False),
        ("capacity", capacity, by_capacity, False),
        ("lanes", lanes, is_road & ~np.isnan(lanes), True),
        ("VDF_fftt1", minutes, is_road & ~by_speed, True),
        ("VDF_cap1", total, is_road & ~by_capacity, False),
    ):
        if needed.any() and name not in table.columns:
            faults.append(f"{table.name}: there is no column {name}")
            continue
        remedy = _OSM_REMEDY if is_osm and name != "length" else ""
        blank = table.faults(where(needed & np.isnan(values)), f"{name} is blank on a road")
        faults += [fault + remedy for fault in blank]
        faults += table.faults(where(needed & (values < 0)), f"{name} is negative", values)
        if not may_be_zero:
            faults += table.faults(where(needed & (values == 0)), f"{name} is zero on a road")
    raise_faults(faults)

    if by_capacity.any():
        rule = "per lane, times lanes" if is_per_lane else "that of the whole link"
        notes.append(f"Capacity is read as {rule}; --capacity-per (capacity_per=) changes that.")
    if is_per_lane and "lanes" in table.columns:
        blank_lanes = where(by_capacity & np.isnan(lanes))
        notes += [f"{n}." for n in table.faults(blank_lanes, "blank lanes count as 1")]
    lanes = np.where(lanes > 0, lanes, 1.0)
    with np.errstate(all="ignore"):  # paths have blanks, and the network refuses an overflow
        cruise = length * METERS[units.length] / (speed * METERS_A_SECOND[units.speed])
        return Supply(
            seconds=np.where(by_speed, np.where(length == 0, 0, cruise), 60 * minutes),
            capacity=np.where(by_capacity, capacity * (lanes if is_per_lane else 1), total),
            lanes=lanes,
        )


def build_network(
    links: Links, nodes: Nodes, supply: Supply, turns: Turns | None, time_unit: str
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
    return Network(
        from_node=from_node,
        to_node=to_node,
        link_id=link_id,
        free_flow_time=supply.seconds[rows] / SECONDS_PER_UNIT[time_unit],
        capacity=supply.capacity[rows],
        alpha=column("VDF_alpha1", 0.15),
        beta=column("VDF_beta1", 4.0),
        length=column("length", 0.0),
        toll=column("toll", 0.0),
        no_through=nodes.centroids & linked,
        turns=turns,
        coordinates={node: xy for node, xy in nodes.coordinates.items() if node in linked},
        time_unit=time_unit,
        source=Source(table.name, table.lines and [table.lines[row] for row in rows]),
    )
