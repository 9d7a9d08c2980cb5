"""Node coordinates, from a TNTP node file or GeoJSON points."""

import json
import math
from pathlib import Path
from typing import Any

from jaxsig._errors import InputError, raise_faults
from jaxsig._formats.text import read_text
from jaxsig._formats.tntp_text import split_sections
from jaxsig._model.columns import Label, as_label

Coordinates = dict[Label, tuple[float, float]]

_ID_PROPERTIES = ("id", "node", "node_id")


def read_coordinates(path: Path, notes: list[str]) -> Coordinates:
    """The (x, y) of each node in the file."""
    parse = _parse_geojson if path.suffix.lower() == ".geojson" else _parse_node_file
    return parse(str(path), read_text(path, notes))


def _parse_node_file(name: str, text: str) -> Coordinates:
    sections = split_sections(name, text)
    coordinates, unread = {}, []
    for row, content in enumerate(sections.rows):
        if row == 0 and not content[0].isdigit():  # the header
            continue
        try:
            node, x, y = content.replace(";", " ").split()[:3]
            coordinates.update(_point(node, x, y))
        except ValueError:
            unread.append(row)
    faults = sections.source.faults(unread, "expected a node and its x and y")
    raise_faults(faults + sections.cut_off_faults())
    return coordinates


def _parse_geojson(name: str, text: str) -> Coordinates:
    coordinates = {}
    try:
        for feature in json.loads(text)["features"]:
            properties = {key.lower(): value for key, value in feature["properties"].items()}
            ids = (properties[key] for key in _ID_PROPERTIES if key in properties)
            x, y = feature["geometry"]["coordinates"][:2]
            coordinates.update(_point(next(ids, feature.get("id")), x, y))
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{name}: expected a collection of points, each with a property "
            + " or ".join(_ID_PROPERTIES)
        ) from None
    return coordinates


def _point(node: Any, x: Any, y: Any) -> Coordinates:
    label, point = as_label(node), (float(x), float(y))
    if label is None or not all(map(math.isfinite, point)):
        raise ValueError("not a point")
    return {label: point}
