"""Traffic counts, in the user's own ids."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsig._errors import Source, raise_faults
from jaxsig._model.columns import Columns, Label, set_fields


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Counts:
    """A row for each counted link or turn. Each column has a value for every row, or one for all.

    Attributes:
        from_node, to_node: The link, or the approach of a turn.
        count: Vehicles an hour.
        next_node: Makes the row one of this turning movement only.
        link_id: Tells parallel links apart.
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
