"""A demand file of any kind: TNTP trips, or a table with a row for each pair."""

from pathlib import Path

import numpy as np

from jaxsig._errors import Source
from jaxsig._formats.table import Schema, parse_table
from jaxsig._formats.text import read_text
from jaxsig._formats.tntp_trips import is_trips, parse_trips
from jaxsig._model.demand import Demand

_SCHEMA = Schema(
    labels=("origin", "destination"),
    numbers=("flow",),
    required=("origin", "destination", "flow"),
    aliases={
        "origin": ("o", "from", "from_node", "o_zone_id", "orig_taz"),
        "destination": ("d", "to", "to_node", "d_zone_id", "dest_taz"),
        "flow": ("demand", "trips", "volume", "total", "flow (veh/h)"),
    },
)


def read_demand(path: Path, notes: list[str]) -> Demand:
    """Read a demand file, telling its kind from its content."""
    text = read_text(path, notes)
    if is_trips(text):
        return parse_trips(str(path), text, notes)
    table = parse_table(str(path), text, _SCHEMA, notes)
    return Demand(**table.columns, source=Source(table.name, table.lines))


def without_zeros(demand: Demand) -> Demand:
    """Drop the entries that only fill out a matrix, unless there are no others."""
    rows = np.flatnonzero(demand.flow).tolist()
    if len(rows) in (0, len(demand.flow)):
        return demand
    lines = demand.source.lines
    return Demand(
        origin=[demand.origin[row] for row in rows],
        destination=[demand.destination[row] for row in rows],
        flow=demand.flow[rows],
        source=Source(demand.source.name, lines and [lines[row] for row in rows]),
    )
