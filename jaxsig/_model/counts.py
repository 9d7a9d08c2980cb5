"""Traffic counts, in the user's own ids."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsig._errors import Source, raise_faults
from jaxsig._model.columns import Columns, Label, rows_by_key, set_fields
from jaxsig._model.layout import Layout
from jaxsig._model.network import Network, Turns, find_links, missing_movement


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Counts:
    """A row for each counted link or turn. Each column has a value for every row, or one for all.

    Attributes:
        from_node, to_node: The link, or the approach of a turn.
        count: Vehicles an hour.
        next_node: If given, the row applies only to the turn towards this node.
        link_id: Tells parallel links apart; a blank means all of them together.
        source: Where the table came from, for messages.
    """

    from_node: tuple[Label, ...]
    to_node: tuple[Label, ...]
    count: Float[np.ndarray, " counts"]
    next_node: tuple[Label | None, ...]
    link_id: tuple[Label | None, ...]
    source: Source

    def __init__(
        self,
        *,
        from_node: Iterable[Any],
        to_node: Iterable[Any],
        count: ArrayLike,
        next_node: Any = None,
        link_id: Any = None,
        source: Source | None = None,
    ) -> None:
        table = Columns(source or Source("counts"), from_node)
        fields = {
            "from_node": table.labels("from_node", from_node),
            "to_node": table.labels("to_node", to_node),
            "count": table.numbers("count", count),
            "next_node": table.labels("next_node", next_node, required=False),
            "link_id": table.labels("link_id", link_id, required=False),
            "source": table.source,
        }
        raise_faults(table.faults)
        set_fields(self, fields)

    def __repr__(self) -> str:
        return f"Counts({len(self.count)} rows)"


class CountFit(NamedTuple):
    """How well an estimated demand meets its counts: count by count, and in a few numbers."""

    table: pd.DataFrame
    summary: Mapping[str, Any]


def counted_links(network: Network, counts: Counts) -> list[list[int]]:
    """The links that each count is of, or turns from. Refuses counts that the network lacks."""
    source, faults, found = counts.source, [], []
    seen: dict[tuple[int, Label | None], int] = {}
    for row, (tail, head) in enumerate(zip(counts.from_node, counts.to_node, strict=True)):
        link_id, ahead = counts.link_id[row], counts.next_node[row]
        links = find_links(network, tail, head, link_id)
        earlier = min((seen.setdefault((link, ahead), row) for link in links), default=row)
        found.append(links)
        if cause := missing_movement(network, tail, head, link_id, ahead):
            faults.append(source.fault(row, cause))
        elif earlier != row:
            cause = f"repeats the count of {source.place(earlier)}; keep one, or their mean"
            faults.append(source.fault(row, cause))
    raise_faults(faults)
    return found


def with_counted_turns(network: Network, counts: Counts) -> Turns:
    """The network's turns, and after them, free of charge, the counted ones that it leaves out."""
    turns = network.turns
    added = [
        (counts.from_node[row], counts.to_node[row], ahead, *(network.link_id[k] for k in turn))
        for row, links in enumerate(counted_links(network, counts))
        if (ahead := counts.next_node[row]) is not None
        for turn in product(links, network.links_between(counts.to_node[row], ahead))
        if turn[1] not in network._turn_rows.get(turn[0], ())
    ]
    if not added:
        return turns
    names = ("from_node", "to_node", "next_node", "link_id", "next_link_id")
    columns = zip(names, zip(*added, strict=True), strict=True)
    labels: dict[str, Any] = {name: getattr(turns, name) + new for name, new in columns}
    return Turns(
        **labels,
        penalty=np.pad(turns.penalty, (0, len(added))),
        banned=np.pad(turns.banned, (0, len(added))),
        source=Source(turns.source.name),
    )


def count_matrix(layout: Layout, counts: Counts) -> scipy.sparse.csr_array:
    """Ones, [counts, arcs], that add arc flows up to counts. Counted turns must be listed."""
    arcs, groups, turns = layout.arcs, layout.groups, layout.network.turns
    places: list[tuple[int, Label | None]] = [(group.link, None) for group in groups]
    for group, row in zip(arcs.turn_group, arcs.turn_row, strict=True):
        places.append((groups[group].link, turns.next_node[row]))
    arcs_at = rows_by_key(places)
    entries = [
        (row, arc)
        for row, links in enumerate(counted_links(layout.network, counts))
        for link in links
        for arc in arcs_at.get((link, counts.next_node[row]), ())
    ]
    rows, columns = np.array(entries, int).reshape(-1, 2).T
    shape = (len(counts.count), len(arcs.tail))
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
