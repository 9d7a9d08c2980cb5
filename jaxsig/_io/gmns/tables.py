"""The tables of a GMNS folder: their names, columns and keys, and the uses that they allow."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsig._io.cells import HOURLY, METERS, METERS_A_SECOND, SECONDS
from jaxsig._io.osm import least_lanes, least_speed, price
from jaxsig._io.table import Schema, Table, parse_table
from jaxsig._io.text import read_text
from jaxsig._model.columns import Label, as_label

DAYS = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "holiday")
PER_LANE = "veh/h/lane"

_LINK_VALUES: dict[str, Any] = {
    "units": {
        "length": METERS,
        "free_speed": METERS_A_SECOND,
        "capacity": {**HOURLY, PER_LANE: 1.0},
        "VDF_fftt1": {"min": 1.0, "s": 1 / 60, "h": 60.0},
        "VDF_cap1": HOURLY,
    },
    "open_units": ("length", "free_speed", "capacity"),
    "tidy": {"lanes": least_lanes, "free_speed": least_speed, "toll": price},
}
_MOVEMENT_VALUES: dict[str, Any] = {
    "numbers": ("start_ib_lane", "end_ib_lane", "penalty", "capacity"),
    "units": {"penalty": SECONDS, "capacity": HOURLY},
}
_PHASE_TIMES = (
    *("min_green", "max_green", "extension", "clearance", "walk_time", "ped_clearance"),
    *("opt_min_green", "opt_max_green"),
)

SCHEMAS = {
    "config": Schema(
        labels=("dataset_name", "short_length", "long_length", "speed", "crs"),
        numbers=(),
        required=(),
    ),
    "node": Schema(
        labels=("node_id", "node_type", "ctrl_type", "zone_id"),
        numbers=("x_coord", "y_coord"),
        required=("node_id",),
        aliases={"ctrl_type": ("control_type",), "x_coord": ("x",), "y_coord": ("y",)},
    ),
    "link": Schema(
        labels=(
            *("link_id", "from_node_id", "to_node_id", "directed", "dir_flag"),
            *("facility_type", "link_type_name", "allowed_uses", "osm_way_id"),
            "from_biway",  # only osm2gmns before 1.0 writes it
            "link_type",  # unused, but no misspelling of link_type_name
        ),
        numbers=(
            *("length", "free_speed", "capacity", "lanes", "toll", "riders"),
            *("VDF_fftt1", "VDF_cap1", "VDF_alpha1", "VDF_beta1"),
        ),
        required=("from_node_id", "to_node_id"),
        aliases={f"VDF_{name}1": (f"VDF_{name}",) for name in ("fftt", "cap", "alpha", "beta")},
        **_LINK_VALUES,
    ),
    "link_tod": Schema(
        labels=("link_tod_id", "link_id", "time_day", "timeday_id", "allowed_uses"),
        numbers=("free_speed", "capacity", "lanes", "toll"),
        required=("link_id",),
        **_LINK_VALUES,
    ),
    "use_group": Schema(labels=("use_group", "uses"), numbers=(), required=("use_group", "uses")),
    "movement": Schema(
        labels=(
            *("mvmt_id", "node_id", "ib_link_id", "ob_link_id", "allowed_uses"),
            *("start_ob_lane", "end_ob_lane"),  # unused, but no misspelling of the inbound lanes
        ),
        required=("mvmt_id", "node_id", "ib_link_id", "ob_link_id"),
        **_MOVEMENT_VALUES,
    ),
    "movement_tod": Schema(
        labels=(
            *("mvmt_tod_id", "mvmt_id", "time_day", "timeday_id"),
            *("ib_link_id", "ob_link_id", "allowed_uses", "start_ob_lane", "end_ob_lane"),
        ),
        required=("mvmt_id",),
        **_MOVEMENT_VALUES,
    ),
    "time_set_definitions": Schema(
        labels=("timeday_id", *DAYS, "start_time", "end_time"),
        numbers=(),
        required=("timeday_id", *DAYS, "start_time", "end_time"),
    ),
    "signal_controller": Schema(labels=("controller_id",), numbers=(), required=("controller_id",)),
    "signal_timing_plan": Schema(
        labels=("timing_plan_id", "controller_id", "timeday_id", "time_day"),
        numbers=("cycle_length",),
        required=("timing_plan_id", "controller_id"),
        units={"cycle_length": SECONDS},
    ),
    "signal_timing_phase": Schema(
        labels=(
            *("timing_phase_id", "timing_plan_id", "signal_phase_num"),
            *("ring", "barrier", "position"),
        ),
        numbers=_PHASE_TIMES,
        units=dict.fromkeys(_PHASE_TIMES, SECONDS),
        required=("timing_phase_id", "timing_plan_id", "signal_phase_num", "min_green"),
    ),
    "signal_phase_mvmt": Schema(
        labels=("signal_phase_mvmt_id", "timing_phase_id", "mvmt_id", "link_id", "protection"),
        numbers=(),
        required=("timing_phase_id", "mvmt_id"),
    ),
    "signal_coordination": Schema(
        labels=(
            *("coordination_id", "timing_plan_id", "controller_id"),
            *("coord_contr_id", "coord_phase", "coord_ref_to"),
        ),
        numbers=("offset",),
        units={"offset": SECONDS},
        required=("timing_plan_id", "controller_id", "coord_contr_id"),
    ),
}

_NAN = re.compile(r"(?<![^,;\t\n])NaN(?![^,;\t\n])")  # the specification's other way to be blank
_ONE_LINE = re.compile(r"\s*[^\n]*[\s,;]*")

_CARS = frozenset({"auto", "car", "sov", "a", "p"})  # the letters are Path4GMNS's


def tables_at(path: Path, main: str, kinds: Iterable[str]) -> dict[str, Path] | None:
    """The files of these kinds in a folder, or beside its `main` table; None without that."""
    if not path.is_dir() and (path.name.lower() != f"{main}.csv" or not path.exists()):
        return None
    folder = path if path.is_dir() else path.parent
    by_name = {file.name.lower(): file for file in sorted(folder.iterdir())}
    if other_name := by_name.get("signal_timing_mvmt.csv"):  # as in some published examples
        by_name.setdefault("signal_phase_mvmt.csv", other_name)
    files = {kind: by_name[f"{kind}.csv"] for kind in kinds if f"{kind}.csv" in by_name}
    return files if main in files else None


def read_gmns_table(path: Path, kind: str, notes: list[str]) -> Table | None:
    """One table, or None for an optional one with nothing under its header."""
    text = read_text(path, notes)
    if kind not in ("node", "link") and not has_rows(text):
        notes.append(f"{path} has no rows.")
        return None
    return parse_table(str(path), _NAN.sub("", text), SCHEMAS[kind], notes)


def has_rows(text: str) -> bool:
    """Whether a table has anything under its first line."""
    return not _ONE_LINE.fullmatch(text)


def size(table: Table) -> int:
    """How many rows a table has."""
    return len(table.lines or ())


def labels(table: Table, column: str) -> list[Any]:
    """A column of ids, with None for blanks and for all of an absent column."""
    return list(map(as_label, table.columns.get(column, [""] * size(table))))


def words(table: Table, column: str) -> list[str]:
    """A column of text in lower case."""
    texts = ("" if label is None else str(label) for label in labels(table, column))
    return [unicodedata.normalize("NFKC", text).casefold() for text in texts]


def numbers(table: Table, column: str) -> Float[np.ndarray, " rows"]:
    """A column of numbers, with NaN for blanks and for all of an absent column."""
    return np.array(table.columns.get(column, [np.nan] * size(table)), float)


def where(is_so: Any) -> list[int]:
    """The rows where a condition holds."""
    return np.flatnonzero(is_so).tolist()


def primary_key(table: Table, column: str, faults: list[str]) -> dict[Label, int]:
    """The row of each id."""
    ids = labels(table, column)
    rows: dict[Label, int] = {}
    repeats = [row for row, label in enumerate(ids) if rows.setdefault(label, row) != row]
    faults += table.faults(where([label is None for label in ids]), f"{column} is blank")
    faults += table.faults(
        (row for row in repeats if ids[row] is not None), f"{column} is used by an earlier row", ids
    )
    return {label: row for label, row in rows.items() if label is not None}


def foreign_key(
    table: Table,
    column: str,
    known: Mapping[Label, Any],
    of: str,
    faults: list[str],
    *,
    required: bool = True,
) -> list[Any]:
    """A column of ids from the table `of`, with None for those that are not in it."""
    ids = labels(table, column)
    if required:
        faults += table.faults(where([label is None for label in ids]), f"{column} is blank")
    unknown = where([label is not None and label not in known for label in ids])
    faults += table.faults(unknown, f"{column} is not in {of}.csv", ids)
    return [label if label in known else None for label in ids]


class Use:
    """A use, with every name that includes it."""

    def __init__(self, name: str | None, groups: Table | None) -> None:
        self.name = "cars" if name is None else str(name)
        self._names = {"all", *(_CARS if name is None else [self.name.strip().casefold()])}
        members = []
        if groups is not None:
            members = list(zip(words(groups, "use_group"), words(groups, "uses"), strict=True))
        while wider := {g for g, uses in members if self._names & _split(uses)} - self._names:
            self._names |= wider

    @property
    def needs_roads(self) -> bool:
        """Whether it is a car, a truck or a bus, which cannot use a path or a railway."""
        return not self._names.isdisjoint({*_CARS, "hov", "hov2", "hov3+", "truck", "bus"})

    def is_allowed(self, allowed_uses: str) -> bool:
        """Whether a lower-case list of uses admits this one. A blank admits all."""
        return not allowed_uses or bool(self._names & _split(allowed_uses))


def _split(uses: str) -> set[str]:
    return {use.strip(" .[]'\"") for use in re.split("[,;|]", uses)}


def facility_types(links: Table) -> list[str]:
    """Each link's type as written, in either of the columns that may hold it."""
    both = zip(words(links, "facility_type"), words(links, "link_type_name"), strict=True)
    return [";".join(dict.fromkeys(filter(None, texts))) for texts in both]
