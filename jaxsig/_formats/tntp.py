"""TNTP networks: finding a network's files, and reading its net file."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from jaxsig._errors import InputError, Source, raise_faults, some_of
from jaxsig._formats.coordinates import read_coordinates
from jaxsig._formats.scenario import Files, Scenario, gathering
from jaxsig._formats.text import read_text
from jaxsig._formats.tntp_text import Sections, split_sections
from jaxsig._formats.tntp_trips import parse_trips
from jaxsig._limits import LINKS, NODES
from jaxsig._model.columns import Label, as_label
from jaxsig._model.network import Network

DESCRIPTION = "a TNTP net file (*_net.tntp) or its folder"

_FILE_NAME = re.compile(
    r"(?P<prefix>.*?)[_.\- ]?(?P<role>net|network|trips?|nodes?)\.(tntp|txt|tntp\.txt|geojson)",
    re.IGNORECASE,
)
_SUFFIXES = (".tntp", ".txt", ".net")
_ROLES = {"net": "network", "tri": "demand", "nod": "coordinates"}
_REQUIRED = ("init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power")
_STANDARD = (*_REQUIRED, "speed", "toll", "link_type")


def find_files(path: Path, *, with_demand: bool) -> Files | None:
    """The net file at or in `path`, and the trips and node files that go with it."""
    folder = path if path.is_dir() else path.parent
    found: dict[str, dict[Path, str]] = {role: {} for role in _ROLES.values()}
    for file in sorted(folder.iterdir(), key=lambda file: (file.suffix == ".geojson", file)):
        if (name := _FILE_NAME.fullmatch(file.name)) and not file.name.startswith("."):
            found[_ROLES[name["role"][:3].lower()]][file] = name["prefix"].lower()
    nets = found["network"]
    if path.is_dir():
        if len(nets) > 1:
            raise InputError(f"{path} has several net files; give one of {_names(list(nets))}")
        if not nets:
            return None
        path = next(iter(nets))
    elif path.suffix.lower() not in _SUFFIXES or path in found["demand"] | found["coordinates"]:
        return None

    def companions(role: str) -> list[Path]:
        namesakes = [file for file, prefix in found[role].items() if prefix == nets.get(path)]
        return namesakes or (list(found[role]) if set(nets) <= {path} else [])

    files = {"network": path}
    if nodes := companions("coordinates"):
        files["coordinates"] = nodes[0]
    if with_demand and (trips := companions("demand")):
        if len(trips) > 1:
            raise InputError(
                f"{folder} has several trips files; pass one of {_names(trips)} "
                "as --demand (demand=)"
            )
        files["demand"] = trips[0]
    return files


def read(files: Files, *, time_unit: str | None) -> Scenario:
    """Read a network, and report the faults of all its files together."""
    notes: list[str] = []
    faults: list[str] = []
    if time_unit is None:
        time_unit = "minutes"
        notes.append(
            "TNTP states no time unit, so times are read as minutes; "
            "--time-unit (time_unit=) sets another."
        )
    coordinates, demand = {}, None
    if "coordinates" in files:
        with gathering(faults):
            coordinates = read_coordinates(files["coordinates"], notes)
    with gathering(faults):
        network = _read_net(files["network"], coordinates, time_unit, notes)
    if trips := files.get("demand"):
        with gathering(faults):
            demand = parse_trips(str(trips), read_text(trips, notes), notes)
    raise_faults(faults)
    return Scenario(network=network, demand=demand, notes=tuple(notes))


def _names(files: Sequence[Path]) -> str:
    return some_of([file.name for file in files])


def _read_net(
    path: Path, coordinates: dict[Label, tuple[float, float]], time_unit: str, notes: list[str]
) -> Network:
    sections = split_sections(str(path), read_text(path, notes))
    LINKS.check(str(path), len(sections.rows))
    faults = _truncation_faults(sections, notes)
    source, cells = _link_columns(sections, faults)
    tails, heads = (list(map(as_label, cells[name])) for name in ("init_node", "term_node"))
    NODES.check(str(path), len({*tails, *heads}))
    for name, nodes in (("init_node", tails), ("term_node", heads)):
        named = (row for row, node in enumerate(nodes) if isinstance(node, str))
        faults += source.faults(named, f"{name} is not a node number", nodes)
    first_through = sections.number("FIRST THRU NODE")
    if first_through is None:
        notes.append(f"{path} has no <FIRST THRU NODE>, so trips may pass through every zone.")
    zones = [n for n in {*tails, *heads} if isinstance(n, int) and n < (first_through or -math.inf)]
    with gathering(faults):
        network = Network(
            from_node=tails,
            to_node=heads,
            free_flow_time=_numbers(cells["free_flow_time"]),
            capacity=_numbers(cells["capacity"]),
            alpha=_numbers(cells["b"]),
            beta=_numbers(cells["power"]),
            length=_numbers(cells["length"]),
            toll=_numbers(cells["toll"]) if "toll" in cells else 0.0,
            no_through=zones,
            coordinates=coordinates,
            time_unit=time_unit,
            source=source,
        )
    raise_faults(faults)
    return network


def _truncation_faults(sections: Sections, notes: list[str]) -> list[str]:
    if not sections.rows:
        raise InputError(f"{sections.source.name}: there are no links; is the file cut off?")
    faults = sections.cut_off_faults()
    declared = sections.number("NUMBER OF LINKS")
    if declared is None:
        notes.append(f"{sections.source.name} has no <NUMBER OF LINKS> to show that it is whole.")
    elif declared != len(sections.rows):
        faults.append(sections.mismatch("NUMBER OF LINKS", f"has {len(sections.rows)} links"))
    return faults


def _link_columns(sections: Sections, faults: list[str]) -> tuple[Source, dict[str, list[str]]]:
    """The cells of the rows that are whole, by column."""
    heading = sections.heading.lower().replace(";", " ").split()
    names = heading if set(_REQUIRED) <= set(heading) else _STANDARD
    rows = [_cells(row.removesuffix(";").rstrip(), len(names)) for row in sections.rows]
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    width = max(usual, 1 + max(map(names.index, _REQUIRED)))
    broken = [row for row, cells in enumerate(rows) if len(cells) != width]
    faults += sections.source.faults(broken, f"expected the {width} values of a link")
    whole = [row for row, cells in enumerate(rows) if len(cells) == width]
    if not whole:
        raise InputError(*faults)
    source = Source(sections.source.name, [sections.lines[row] for row in whole])
    return source, {name: [rows[row][i] for row in whole] for i, name in enumerate(names[:width])}


def _cells(row: str, width: int) -> list[str]:
    """Only tabs can show that a value is blank; otherwise any white space separates."""
    by_space, by_tab = row.split(), row.split("\t")
    return by_tab if len(by_space) < width == len(by_tab) else by_space


def _numbers(cells: Sequence[str]) -> list[float]:
    """NaN stands for what is not a number, which the network then refuses by line."""
    numbers = []
    for cell in cells:
        try:
            numbers.append(float(cell))
        except ValueError:
            numbers.append(math.nan)
    return numbers
