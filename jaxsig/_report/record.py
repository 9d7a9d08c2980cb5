"""A run as plain data, which is the same whether it is fresh or read from a folder."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

# Raised only when an older release would misread a folder. New keys, columns and files are free.
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StoredResults:
    """The contents of a result folder. A table that the run did not have is None.

    Attributes:
        summary: summary.json, read-only, with tuples for its lists.
        links, movements, turns: As from `link_table`, `movement_table` and `turn_table`. The links
            of a search also have their flow, time and volume / capacity at its start.
        nodes: The coordinates, NaN where a node has none.
        phases: A row for each phase, in the order of `Problem.phases`, with its split and green.
        skipped: The trips that had no route.
        history: As `Result.history`.
    """

    summary: Mapping[str, Any]
    links: pd.DataFrame
    movements: pd.DataFrame | None = None
    turns: pd.DataFrame | None = None
    nodes: pd.DataFrame | None = None
    phases: pd.DataFrame | None = None
    skipped: pd.DataFrame | None = None
    history: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "summary", _read_only(self.summary))

    @property
    def splits(self) -> Float[np.ndarray, " phases"]:
        """The plan, ready for `assign` or for `optimize(start=...)`."""
        return np.array([] if self.phases is None else self.phases["split"], float)

    def __repr__(self) -> str:
        shown = ("command", "total_time", "converged")
        return f"StoredResults({', '.join(f'{key}={self.summary[key]!r}' for key in shown)})"


TABLES = ("links", "movements", "turns", "nodes", "phases", "skipped", "history")


def warned(results: StoredResults, warning: str) -> StoredResults:
    """A copy whose summary has one more warning."""
    warnings = (*results.summary["warnings"], warning)
    return replace(results, summary={**results.summary, "warnings": warnings})


def as_json(value: Any) -> Any:
    """A value in the types of strict JSON. A number that is not finite becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    return getattr(value, "__name__", str(value))


def _read_only(value: Any) -> Any:
    if isinstance(value, Mapping):
        return MappingProxyType({key: _read_only(item) for key, item in value.items()})
    return tuple(map(_read_only, value)) if isinstance(value, list | tuple) else value
