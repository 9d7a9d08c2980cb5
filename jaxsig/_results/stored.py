"""A run's results as plain data. Reading them from a folder needs no JAX and runs no code."""

import hashlib
import io
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsig._errors import InputError
from jaxsig._io.cells import unprotect
from jaxsig._io.output import PathLike
from jaxsig._model.columns import as_label

if TYPE_CHECKING:
    from jaxsig._model.problem import Problem

# Raised only when an older release would misread a folder. New keys, columns and files are free.
FORMAT_VERSION = 1

SUMMARY = "summary.json"
TABLES = (
    *("links", "movements", "turns", "nodes", "phases", "segments", "skipped", "history"),
    *("performance", "timing", "comparison"),
)

_REQUIRED = ("command", "total_time", "relative_gap", "converged")
_TEXT = ("next_nodes", "phase_rows", "plan", "level", "name", "los", "initial_los")
_LABELS = (
    *("link_id", "next_link_id", "node", "from_node", "to_node", "next_node"),
    *("junction", "phase", "ring", "barrier", "origin", "destination"),
    *("next_junction", "group", "initial_group"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StoredResults:
    """The contents of a result folder. A table that the run did not have is None.

    Attributes:
        summary: summary.json, read-only, with tuples for its lists.
        links, movements, turns: As from `link_table`, `movement_table` and `turn_table`. The links
            and movements of a search also have their flow, time and volume / capacity at its start.
        nodes: The coordinates, NaN where a node has none.
        phases: A row for each phase, in the order of `Problem.phases`, with its split and green.
        segments: With progression, the signal-to-signal paths.
        skipped: The trips that had no route.
        history: As `Result.history`.
        performance: As from `performance_table`.
        timing: What each controller is set to, in displayed seconds.
        comparison: As from `compare_plans`. The two tables before it then have rows for each
            `plan`, and the others are of today's.
    """

    summary: Mapping[str, Any]
    links: pd.DataFrame
    movements: pd.DataFrame | None = None
    turns: pd.DataFrame | None = None
    nodes: pd.DataFrame | None = None
    phases: pd.DataFrame | None = None
    segments: pd.DataFrame | None = None
    skipped: pd.DataFrame | None = None
    history: pd.DataFrame | None = None
    performance: pd.DataFrame | None = None
    timing: pd.DataFrame | None = None
    comparison: pd.DataFrame | None = None
    _problem: "Problem | None" = None  # with the plan's cycles, offsets and groups; only if fresh

    def __post_init__(self) -> None:
        object.__setattr__(self, "summary", _read_only(self.summary))

    @property
    def splits(self) -> Float[np.ndarray, " phases"]:
        """The plan, ready for `assign` or for `optimize(start=...)`."""
        return np.array([] if self.phases is None else self.phases["split"], float)

    def __repr__(self) -> str:
        shown = ("command", "total_time", "converged")
        return f"StoredResults({', '.join(f'{key}={self.summary[key]!r}' for key in shown)})"


def amended(results: StoredResults, **entries: Any) -> StoredResults:
    """A copy whose summary has these entries."""
    return replace(results, summary={**results.summary, **as_json(entries)})


def warned(results: StoredResults, *warnings: str) -> StoredResults:
    """A copy whose summary has more warnings."""
    return amended(results, warnings=(*results.summary["warnings"], *warnings))


def by_busiest_group(links: pd.DataFrame, movements: pd.DataFrame | None) -> pd.DataFrame:
    """The links, each with the volume / capacity of its most loaded lane group and not the mean."""
    if movements is None:
        return links
    ids = ["link_id", "from_node", "to_node"]
    row = {link: at for at, link in enumerate(links[ids].itertuples(index=False, name=None))}
    link = [row[own] for own in movements[ids].itertuples(index=False, name=None)]
    highest = movements.filter(like="volume_capacity").groupby(np.array(link)).max()
    return links.assign(**highest.reindex(links.index).fillna(links))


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


def summary_text(summary: Mapping[str, Any]) -> bytes:
    """The content of summary.json."""
    return (json.dumps(as_json(summary), indent=2, allow_nan=False) + "\n").encode()


def _read_only(value: Any) -> Any:
    if isinstance(value, Mapping):
        return MappingProxyType({key: _read_only(item) for key, item in value.items()})
    return tuple(map(_read_only, value)) if isinstance(value, list | tuple) else value


def read_results(folder: PathLike) -> StoredResults:
    """Read what `write_results` or `--out` wrote, in this release or any earlier one.

    Raises:
        InputError: If the folder is incomplete, was changed, or is of a newer format.
    """
    folder = Path(folder).expanduser()
    summary = read_summary(folder)
    tables = {
        name: _read_table(folder / f"{name}.csv", summary["files"][f"{name}.csv"])
        for name in TABLES
        if f"{name}.csv" in summary["files"]
    }
    return StoredResults(summary=summary, **tables)


def read_summary(folder: Path) -> dict[str, Any]:
    """A folder's summary, if it is of a format that this release knows."""
    path = folder / SUMMARY
    try:
        summary = json.loads(_read(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: damaged: {error.msg}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: damaged: it is not text") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format_version"), int):
        raise InputError(f"{path}: not a summary of jaxsig's: it has no format_version")
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {summary['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade jaxsig"
        )
    if missing := [key for key in _REQUIRED if key not in summary]:
        raise InputError(f"{path}: damaged: it lacks {', '.join(missing)}")
    if not isinstance(summary.get("files"), dict) or "links.csv" not in summary["files"]:
        raise InputError(f"{path}: damaged: it lacks its list of files")
    return summary


def checksum(content: bytes) -> str:
    """The SHA-256 of a result file, which survives a change of line ends, as by git on Windows."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path.parent}: not a complete result folder: no {path.name}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _read_table(path: Path, expected: str) -> pd.DataFrame:
    content = _read(path)
    if checksum(content) != expected:
        raise InputError(f"{path}: damaged, or changed since {SUMMARY} was written")
    table = pd.read_csv(io.BytesIO(content), dtype=object, na_filter=False)
    return pd.DataFrame({name: _column(name, table[name].tolist()) for name in table})


def _column(name: str, cells: list[str]) -> pd.Series:
    """Labels, flags, numbers or text. Python reads the numbers, as pandas may lose a last digit."""
    if name in _LABELS:
        return pd.Series([as_label(unprotect(cell)) for cell in cells], dtype=object)
    if name not in _TEXT:
        if set(cells) <= {"True", "False"}:
            return pd.Series([cell == "True" for cell in cells])
        for number in (int, float):
            with suppress(ValueError):
                return pd.Series([number(cell or "nan") for cell in cells])
    return pd.Series(map(unprotect, cells), dtype=object)
