"""Trips between nodes, and the origin-destination pairs that take part in an assignment."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import breadth_first_order

from jaxsig._errors import PAIRS, InputError, Source, raise_faults, some_of
from jaxsig._model.arcs import Arcs
from jaxsig._model.columns import Columns, Label, rows_by_key, set_fields

NO_TRIPS = "There are no trips: all demand is zero."


class Movement(NamedTuple):
    """A link, or a turn from it. The last two tell lanes and parallel links apart."""

    from_node: Label
    to_node: Label
    next_node: Label | None
    lane_group: Label | None
    link_id: Label | None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Demand:
    """An origin-destination table with a row for each pair. Rows of the same pair add up.

    Attributes:
        origin, destination: Node labels.
        flow: Vehicles an hour.
        background: The veh/h, of either sign, by which an estimate falls short of its counts.
        source: Where the table came from, for messages.
    """

    origin: tuple[Label, ...]
    destination: tuple[Label, ...]
    flow: Float[np.ndarray, " rows"]
    background: Mapping[Movement, float]
    source: Source

    def __init__(
        self,
        *,
        origin: Iterable[Any],
        destination: Iterable[Any],
        flow: ArrayLike,
        background: Mapping[Movement, float] | None = None,
        source: Source | None = None,
    ) -> None:
        table = Columns(source or Source("demand"), origin)
        PAIRS.check(table.source.name, table.rows)
        fields = {
            "origin": table.labels("origin", origin),
            "destination": table.labels("destination", destination),
            "flow": table.numbers("demand", flow),
            "background": dict(background or {}),
            "source": table.source,
        }
        raise_faults(table.faults)
        set_fields(self, fields)

    def __repr__(self) -> str:
        return f"Demand({len(self.flow)} rows, {self.flow.sum():g} veh/h)"


NO_DEMAND = Demand(origin=[], destination=[], flow=[])


@dataclass(frozen=True, eq=False)
class Pairs:
    """Distinct pairs with a route between them, in order of first appearance."""

    labels: tuple[tuple[Label, Label], ...]
    origin: Int[np.ndarray, " pairs"]  # vertices
    destination: Int[np.ndarray, " pairs"]
    flow: Float[np.ndarray, " pairs"]  # veh/h
    skipped: tuple[tuple[Label, Label, float], ...]
    notes: tuple[str, ...]


def collect_pairs(
    demand: Demand,
    arcs: Arcs,
    capacity: Float[np.ndarray, " links"],
    scale: float,
    skip_unroutable: bool,
) -> Pairs:
    """Add up repeated pairs, and leave out trips that stay in their zone or have no route."""
    numbers: dict[tuple[Label, Label], int] = {}
    keys = zip(demand.origin, demand.destination, strict=True)
    pair_of_row = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
    labels = list(numbers)
    flow = scale * np.bincount(pair_of_row, demand.flow, len(labels))
    origin = np.array([arcs.departure.get(node, -1) for node, _ in labels], int)
    destination = np.array([arcs.arrival.get(node, -1) for _, node in labels], int)
    stays = np.array([start == end for start, end in labels], bool)
    is_kept = _has_route(arcs, capacity, origin, destination) & ~stays

    notes = []
    if len(labels) < len(pair_of_row):
        notes.append(f"{len(pair_of_row) - len(labels)} repeated demand rows were added up.")
    if not flow.any():
        notes.append(NO_TRIPS)
    if flow[stays].any():
        notes.append(f"{flow[stays].sum():g} veh/h stay within their zone and use no link.")
    stranded = np.flatnonzero(~is_kept & ~stays & (flow > 0))
    if stranded.size:
        first_row = np.unique(pair_of_row, return_index=True)[1]
        places = [
            f"{labels[pair][0]}→{labels[pair][1]} ({demand.source.place(first_row[pair])}"
            + "".join(f"; no link uses node {n}" for n in labels[pair] if n not in arcs.departure)
            + ")"
            for pair in stranded
        ]
        cause = _no_route(flow[stranded], places)
        if _has_route(arcs, np.ones_like(capacity), origin[stranded], destination[stranded]).any():
            cause += "; roads of capacity 0 are closed"
        if not skip_unroutable:
            raise InputError(
                f"{demand.source.name}: {cause}. "
                "To leave them out, pass --skip-unroutable (skip_unroutable=True)."
            )
        notes.append(f"Skipped, with {cause}.")
    if flow[stays].any() and not is_kept.any() and not stranded.size:
        raise InputError(
            f"{demand.source.name}: all {flow.sum():g} veh/h stay within their zones, "
            "so no trip uses a link; the demand needs trips between different zones"
        )
    if not is_kept.any():
        raise InputError(f"{demand.source.name}: no pair of different nodes has a route")
    return Pairs(
        labels=tuple(labels[pair] for pair in np.flatnonzero(is_kept)),
        origin=origin[is_kept],
        destination=destination[is_kept],
        flow=flow[is_kept],
        skipped=tuple((*labels[pair], float(flow[pair])) for pair in stranded),
        notes=tuple(notes),
    )


def check_closures(
    pairs: Pairs,
    arcs: Arcs,
    capacity: Float[np.ndarray, " links"],
    flow: Float[np.ndarray, " pairs"],
) -> None:
    """Refuse capacities that close every route of some trips."""
    has_route = _has_route(arcs, capacity, pairs.origin, pairs.destination)
    if (stranded := np.flatnonzero(~has_route & (flow > 0))).size:
        places = ["{}→{}".format(*pairs.labels[pair]) for pair in stranded]
        raise InputError(
            f"the roads closed by a capacity of 0 leave {_no_route(flow[stranded], places)}. "
            "To leave those trips out, set their demand to 0 in the same call."
        )


def _no_route(flow: Float[np.ndarray, " stranded"], places: list[str]) -> str:
    count = "1 pair" if len(places) == 1 else f"{len(places)} pairs"
    return f"no route for {flow.sum():g} veh/h in {count}: {some_of(places)}"


def _has_route(
    arcs: Arcs,
    capacity: Float[np.ndarray, " links"],
    origin: Int[np.ndarray, " pairs"],
    destination: Int[np.ndarray, " pairs"],
) -> Bool[np.ndarray, " pairs"]:
    is_open = arcs.open_at(capacity)
    ends, shape = (arcs.tail[is_open], arcs.head[is_open]), (arcs.vertices, arcs.vertices)
    graph = scipy.sparse.csr_array((np.ones(is_open.sum()), ends), shape)
    has_route = np.zeros(len(origin), bool)
    for vertex, pairs in rows_by_key(origin.tolist()).items():
        if vertex >= 0:
            is_reached = np.zeros(arcs.vertices, bool)
            is_reached[breadth_first_order(graph, vertex, return_predecessors=False)] = True
            has_route[pairs] = is_reached[destination[pairs]]
    return has_route & (destination >= 0)
