"""The cells of a table: numbers in any usual notation, and text that is safe in a spreadsheet."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

from jaxsig._errors import Source, raise_faults

Cell = str | float  # a DataFrame has numbers that need no reading

_BLANKS = {"", "null", "na", "n/a"}
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_FULL_WIDTH = re.compile("[\uff01-\uff5e]+")
_WHOLE_WITH_COMMA = re.compile(r"[0-9]+,00?")


def _notation(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}'\u2019\s][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?[0-9]+)?")


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}


def parse_numbers(
    columns: Mapping[str, Sequence[Cell]], delimiter: str, source: Source, notes: list[str]
) -> dict[str, list[float]]:
    """Columns of numbers, with NaN for blanks. All together they show the decimal mark."""
    texts = {cell for cells in columns.values() for cell in cells if isinstance(cell, str)}
    readings = {cell: _readings(cell) for cell in texts}
    shown = {mark for marks in readings.values() if len(marks) == 1 for mark in marks}
    values: dict[str, float] = {}
    assumed = []
    for cell, marks in readings.items():
        if cell.lower() in _BLANKS:
            values[cell] = math.nan
        elif len(set(marks.values())) == 1:
            values[cell] = next(iter(marks.values()))
        elif marks and len(shown) == 1:
            values[cell] = marks[next(iter(shown))]
        elif marks and not shown and "." in cell and delimiter != ";":
            values[cell] = marks["."]
            assumed.append(cell)
    if assumed and delimiter != ",":
        notes.append(f"{source.name}: the point in {min(assumed)} was read as a decimal mark.")

    faults = []
    for name, cells in columns.items():
        unread = {r: c for r, c in enumerate(cells) if isinstance(c, str) and c not in values}
        faults += source.faults(
            (row for row, cell in unread.items() if not readings[cell]),
            f"{name} is not a finite number",
            cells,
        )
        faults += source.faults(
            (row for row, cell in unread.items() if readings[cell]),
            f"{name} could have a decimal mark or a thousands separator; "
            "write it without the separator, or with a fourth decimal",
            cells,
        )
    raise_faults(faults)
    return {
        name: [values[cell] if isinstance(cell, str) else cell for cell in cells]
        for name, cells in columns.items()
    }


def parse_label(cell: str) -> str:
    """The text of an id, which is empty for a blank."""
    if cell == "NULL":
        return ""
    return cell.partition(",")[0] if _WHOLE_WITH_COMMA.fullmatch(cell) else unprotect(cell)


def protect(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _readings(text) else text


def unprotect(cell: str) -> str:
    """Undo `protect`."""
    return cell[1:] if cell.startswith("'") and protect(cell[1:]) == cell else cell


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if not cell.isascii():
        cell = _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), cell)
        cell = cell.replace("\u2212", "-")
    return {
        mark: float(re.sub(rf"[^0-9eE+\-{mark}]", "", cell).replace(",", "."))
        for mark, notation in _NOTATIONS.items()
        if notation.fullmatch(cell)
    }
