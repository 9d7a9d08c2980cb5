"""From a spec to the options of each of its runs."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from jaxsig._errors import InputError, raise_faults
from jaxsig._formats.output import PathLike
from jaxsig._formats.scenario import gathering
from jaxsig._formats.text import read_text
from jaxsig._sweep.keys import check_key, checked_value, plain

METHOD_OPTION = "options."  # before the name of a method's own option

# A list of such items is one value of its key, and a list of lists is several.
_ITEMS = {"start": (int, float), "box": (int, float), "junctions": (int, str)}

Options = dict[str, Any]  # of one run, as the spec states them
Block = dict[str, list[Any]]  # the values of each key; it stands for their product


@dataclass(frozen=True)
class Spec:
    """The runs that were asked for, in order.

    Attributes:
        file: Where the spec was read, if it was.
        folder: That which its relative paths start from.
    """

    runs: list[Options]
    file: Path | None
    folder: Path


def read_spec(spec: PathLike | Mapping[str, Any]) -> Spec:
    """Expand a TOML file or a mapping, and refuse every wrong key or type in it."""
    if not isinstance(spec, str | os.PathLike | Mapping):
        raise InputError(f"spec must be a path or a mapping, not {type(spec).__name__}")
    file = None
    if not isinstance(spec, Mapping):
        file = Path(spec).expanduser()
        try:
            spec = tomllib.loads(read_text(file, []))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{file}: not valid TOML: {error}") from None
    faults: list[str] = []
    blocks = _blocks(spec, str(file or "spec"), faults)
    raise_faults(list(dict.fromkeys(faults)))
    if not all("network" in block for block in blocks):
        raise InputError(f'{file or "spec"}: every run needs a network, as in network = "grid"')
    runs = [dict(zip(b, values, strict=True)) for b in blocks for values in product(*b.values())]
    return Spec(runs, file, (file.parent if file else Path()).absolute())


def _blocks(table: Mapping[str, Any], place: str, faults: list[str]) -> list[Block]:
    """A table's own keys, with one case of each of its groups. A case overrides those keys."""
    own: Block = {}
    cases: list[Block] = [{}]
    for written, value in table.items():
        key, found = str(written).replace("-", "_"), list[str]()
        with gathering(found):
            if key == "options" or _is_group(value):
                group = _group(key, value, place, faults)
                cases = [_joined(case, other) for case in cases for other in group]
            elif key in own:
                raise InputError(f"{key} is given twice")
            else:
                check_key(key)
                own[key] = [checked_value(key, item) for item in _values(key, value)]
        faults += [f"{place}: {fault}" for fault in found]
    return [own | case for case in cases]


def _is_group(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(case, Mapping) for case in value)


def _group(name: str, value: Any, place: str, faults: list[str]) -> list[Block]:
    """The cases of a group. A method's options are a group too, often of one case."""
    cases = value if _is_group(value) else [value]
    if not all(isinstance(case, Mapping) for case in cases):
        raise InputError(f"{name} must be a table or a list of tables, not {value!r}")
    if name == "options":
        return [_method_options(case) for case in cases]
    places = (f"{place}, [[{name}]] {number}" for number in range(1, len(cases) + 1))
    return [b for case, at in zip(cases, places, strict=True) for b in _blocks(case, at, faults)]


def _method_options(table: Mapping[str, Any]) -> Block:
    keys = {METHOD_OPTION + str(name).replace("-", "_"): value for name, value in table.items()}
    return {key: _values(key, value) for key, value in keys.items()}


def _values(key: str, value: Any) -> list[Any]:
    value = plain(key, value)
    if value == []:
        raise InputError(f"{key} is an empty list, which leaves no runs")
    if not isinstance(value, list):
        return [value]
    return [value] if isinstance(value[0], _ITEMS.get(key, ())) else value


def _joined(case: Block, other: Block) -> Block:
    """Cases of two groups. If both list the same seeds, say, those are run once and not squared."""
    for key in case.keys() & other.keys():
        if case[key] != other[key]:
            raise InputError(
                f"two groups give {key} different values for one run: {case[key]} and {other[key]}"
            )
    return case | other
