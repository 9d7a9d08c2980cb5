"""Banned and penalised turns, in the user's own ids."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxsig._errors import Source, raise_faults
from jaxsig._model.columns import Columns, Label, set_fields

if TYPE_CHECKING:
    from jaxsig._model.network import Network

TurnRows = dict[int, dict[int, int]]  # the row of a turn, by the link that it leaves and enters


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Turns:
    """A row for each turn that is banned, costs time, or whose flow is wanted. Others are free.

    Each column has a value for every row, or one value for all.

    Attributes:
        from_node, to_node, next_node: The turn is at `to_node`.
        link_id, next_link_id: Tell parallel links apart; a blank means all of them.
        penalty: Travel time, in the network's unit.
        banned: Whether no route may take the turn.
        source: Where the table came from, for messages.
    """

    from_node: tuple[Label, ...]
    to_node: tuple[Label, ...]
    next_node: tuple[Label, ...]
    link_id: tuple[Label | None, ...]
    next_link_id: tuple[Label | None, ...]
    penalty: Float[np.ndarray, " turns"]
    banned: Bool[np.ndarray, " turns"]
    source: Source

    def __init__(
        self,
        *,
        from_node: Iterable[Any],
        to_node: Iterable[Any],
        next_node: Iterable[Any],
        link_id: Any = None,
        next_link_id: Any = None,
        penalty: ArrayLike = 0.0,
        banned: ArrayLike = False,
        source: Source | None = None,
    ) -> None:
        table = Columns(source or Source("turns"), from_node)
        fields = {
            "from_node": table.labels("from_node", from_node),
            "to_node": table.labels("to_node", to_node),
            "next_node": table.labels("next_node", next_node),
            "link_id": table.labels("link_id", link_id, required=False),
            "next_link_id": table.labels("next_link_id", next_link_id, required=False),
            "penalty": table.numbers("penalty", penalty),
            "banned": table.numbers("banned", banned) > 0,
            "source": table.source,
        }
        raise_faults(table.faults)
        set_fields(self, fields)

    def __repr__(self) -> str:
        return f"Turns({len(self.from_node)} rows, {self.banned.sum()} banned)"


def locate_turns(network: "Network") -> TurnRows:
    """Find the links of each listed turn."""
    turns, source = network.turns, network.turns.source
    rows: TurnRows = {}
    faults = []

    def links(row: int, tail: Label, head: Label, link_id: Label | None) -> list[int]:
        between = network.links_between(tail, head)
        found = [link for link in between if link_id in (None, network.link_id[link])]
        if not found:
            which = f" with link_id {link_id}" if between else ""
            faults.append(source.fault(row, f"the network has no link {tail}→{head}{which}"))
        return found

    for row, node in enumerate(turns.to_node):
        approaches = links(row, turns.from_node[row], node, turns.link_id[row])
        exits = links(row, node, turns.next_node[row], turns.next_link_id[row])
        for approach, leaving in product(approaches, exits):
            earlier = rows.setdefault(approach, {}).setdefault(leaving, row)
            if earlier != row:
                faults.append(source.fault(row, f"repeats the turn of {source.place(earlier)}"))
                break
    raise_faults(faults)
    return rows
