"""Trips between nodes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsig._errors import Source, raise_faults
from jaxsig._limits import PAIRS
from jaxsig._model.columns import Columns, Label, set_fields


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Demand:
    """An origin-destination table with a row for each pair. Rows of the same pair add up.

    Attributes:
        origin, destination: Node labels.
        flow: Vehicles an hour.
        source: Where the table came from, for messages.
    """

    origin: tuple[Label, ...]
    destination: tuple[Label, ...]
    flow: Float[np.ndarray, " rows"]
    source: Source

    def __init__(
        self,
        *,
        origin: Iterable[Any],
        destination: Iterable[Any],
        flow: ArrayLike,
        source: Source | None = None,
    ) -> None:
        table = Columns(source or Source("demand"), origin)
        PAIRS.check(table.source.name, table.rows)
        fields = {
            "origin": table.labels("origin", origin),
            "destination": table.labels("destination", destination),
            "flow": table.numbers("demand", flow),
            "source": table.source,
        }
        raise_faults(table.faults)
        set_fields(self, fields)

    def __repr__(self) -> str:
        return f"Demand({len(self.flow)} rows, {self.flow.sum():g} veh/h)"
