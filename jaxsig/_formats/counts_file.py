"""A table of traffic counts, with a row for each link or turn."""

from pathlib import Path

from jaxsig._errors import Source
from jaxsig._formats.output import PathLike
from jaxsig._formats.table import Schema, read_table
from jaxsig._model.counts import Counts

_SCHEMA = Schema(
    labels=("from_node", "to_node", "next_node", "link_id"),
    numbers=("count",),
    required=("from_node", "to_node", "count"),
    aliases={
        "from_node": ("from", "from_node_id", "init_node"),
        "to_node": ("to", "to_node_id", "term_node"),
        "next_node": ("next", "next_node_id"),
        "count": ("counts", "volume", "obs_volume", "count (veh/h)"),
    },
)


def read_counts(path: PathLike) -> Counts:
    """Read a CSV with the columns of `Counts`.

    Raises:
        InputError: With the file, line and cause of each fault.
    """
    return read_count_table(Path(path).expanduser(), [])


def read_count_table(path: Path, notes: list[str]) -> Counts:
    """The same, with notes of what was assumed."""
    table = read_table(path, _SCHEMA, notes)
    return Counts(**table.columns, source=Source(table.name, table.lines))
