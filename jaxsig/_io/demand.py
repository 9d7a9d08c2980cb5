"""Demand files of any kind, and tables of traffic counts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsig._errors import InputError, Source
from jaxsig._io.cells import TRIPS
from jaxsig._io.matrices import blanks_as_zero, parse_matrix, read_omx
from jaxsig._io.output import PathLike
from jaxsig._io.table import Schema, Table, find_header, parse_table, read_table
from jaxsig._io.text import is_hdf5, read_text
from jaxsig._io.tntp import is_trips, parse_trips
from jaxsig._model.columns import as_label
from jaxsig._model.counts import Counts
from jaxsig._model.demand import Demand, Movement


def _ends(*words: str) -> tuple[str, ...]:
    kinds = ("", "_id", "_zone", "_zone_id", "_taz", "_node", "_node_id")
    return tuple(word + kind for word in words for kind in kinds)


DEMAND_SCHEMA = Schema(
    labels=("origin", "destination", *Movement._fields[2:]),
    numbers=("flow", "background_flow"),
    required=("origin", "destination", "flow"),
    aliases={
        "origin": _ends("origin", "orig", "o", "from"),
        "destination": _ends("destination", "dest", "d", "to"),
        "flow": ("demand", "trips", "volume", "vehicles", "total", "flow (veh/h)"),
    },
    units={"flow": TRIPS},
    traffic="flow",
)
_COUNT_SCHEMA = Schema(
    labels=("from_node", "to_node", "next_node", "link_id"),
    numbers=("count",),
    required=("from_node", "to_node", "count"),
    aliases={
        "from_node": ("from", "from_node_id", "init_node"),
        "to_node": ("to", "to_node_id", "term_node"),
        "next_node": ("next", "next_node_id"),
        "count": ("counts", "volume", "obs_volume", "count (veh/h)"),
    },
    units={"count": TRIPS},
    traffic="count",
)


def read_demand(
    path: Path,
    notes: list[str],
    *,
    matrix: str | Sequence[str] | None = None,
    lookup: str | None = None,
) -> Demand:
    """Read a demand file, telling its kind from its content.

    Args:
        matrix, lookup: Which of an OMX file's matrices to sum, and its list of zone ids.
    """
    if is_hdf5(path):
        return read_omx(path, notes, matrix=matrix, lookup=lookup)
    name, text = str(path), read_text(path, notes)
    if matrix is not None or lookup is not None:
        raise InputError(f"{name} is not an OMX file, so it has no matrix or lookup to choose")
    if is_trips(text):
        return parse_trips(name, text, notes)
    header = find_header(name, text, DEMAND_SCHEMA)
    *_, is_long = header or [False]
    if not is_long and (demand := parse_matrix(name, text, notes)):
        return demand
    if header is None:
        raise InputError(
            f"{name}: found no demand; give a CSV with the columns origin, destination and flow, "
            "a square matrix with zone ids across the top and down the side, TNTP trips, or OMX"
        )
    return demand_from_table(parse_table(name, text, DEMAND_SCHEMA, notes), notes)


def demand_from_table(table: Table, notes: list[str]) -> Demand:
    """The demand in a table with a row for each pair."""
    origin, destination, flow = (table.columns[name] for name in DEMAND_SCHEMA.required)
    if np.isnan(flow).all():
        raise InputError(f"{table.name}: flow is blank in every row")
    flows = blanks_as_zero(table.name, flow, notes)
    source = Source(table.name, table.lines, table.places)  # without the cells, which may be many
    fixed = _background(table)
    return Demand(
        origin=origin, destination=destination, flow=flows, background=fixed, source=source
    )


def _background(table: Table) -> dict[Movement, float]:
    """The rows with a `background_flow`, whose origin and destination are the ends of a link."""
    flow, found = table.columns.get("background_flow", np.empty(0)), dict[Movement, float]()
    columns = [table.columns.get(name) for name in DEMAND_SCHEMA.labels]
    for row in np.flatnonzero(~np.isnan(flow)).tolist():
        labels: Any = (None if cells is None else as_label(cells[row]) for cells in columns)
        place = Movement(*labels)
        found[place] = found.get(place, 0) + flow[row]
    return found


def without_zeros(demand: Demand) -> Demand:
    """Drop the entries that only fill out a matrix, unless there are no others."""
    rows = np.flatnonzero(demand.flow).tolist()
    if len(rows) in (0, len(demand.flow)):
        return demand
    return Demand(
        origin=[demand.origin[row] for row in rows],
        destination=[demand.destination[row] for row in rows],
        flow=demand.flow[rows],
        source=demand.source.select(rows),
    )


def read_counts(path: PathLike) -> Counts:
    """Read a CSV with the columns of `Counts`.

    Raises:
        InputError: With the file, line and cause of each fault.
    """
    return read_count_table(Path(path).expanduser(), [])


def read_count_table(path: Path, notes: list[str]) -> Counts:
    """The same, with notes of what was assumed."""
    table = read_table(path, _COUNT_SCHEMA, notes)
    is_blank = np.isnan(table.columns["count"])
    if is_blank.all():
        raise InputError(f"{table.name}: count is blank in every row")
    blank, rows = (np.flatnonzero(is_so).tolist() for is_so in (is_blank, ~is_blank))
    notes += table.notes(blank, "left out, as the count is blank")
    columns: Any = {name: [cells[row] for row in rows] for name, cells in table.columns.items()}
    return Counts(**columns, source=table.select(rows))
