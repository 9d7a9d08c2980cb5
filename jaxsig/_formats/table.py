"""The one reader under every CSV format. Each row keeps its line number."""

import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from jaxsig._errors import InputError, Source, raise_faults, some_of
from jaxsig._formats.cells import parse_label, parse_numbers, unprotect
from jaxsig._formats.text import read_text

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 50  # how far down the header may stand
_NEAR_MISS = 0.8  # difflib's ratio for one slip in a name of five letters

Row = tuple[int, list[str]]  # a line number and its cells


@dataclass(frozen=True, kw_only=True)
class Schema:
    """The columns that a format knows.

    Attributes:
        labels, numbers: The names of the columns of each kind.
        required: Those that a table must have.
        aliases: Other usual headings of a column.
    """

    labels: tuple[str, ...]
    numbers: tuple[str, ...]
    required: tuple[str, ...]
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @cached_property
    def _names(self) -> dict[str, str]:
        return {
            _key(heading): name
            for name in self.labels + self.numbers
            for heading in (name, *self.aliases.get(name, ()))
        }

    def name_of(self, heading: str) -> str | None:
        """The column that a heading means, whatever its case, spaces and punctuation."""
        return self._names.get(_key(heading))

    def near_miss(self, heading: str, present: Sequence[str | None]) -> str | None:
        """The absent column that an unknown heading probably meant."""
        absent = [key for key, name in self._names.items() if name not in present]
        without_unit = _key(re.split(r"[(\[]", heading)[0])
        close = difflib.get_close_matches(without_unit, absent, 1, _NEAR_MISS)
        return self._names[close[0]] if close else None


@dataclass(frozen=True, kw_only=True, repr=False)
class Table(Source):
    """A table as read. As the `source` of what is made from it, it lets a writer keep the rest.

    Attributes:
        columns: The known columns that are present: text for labels, floats for numbers.
        layout: Every column in file order: a known name, or an unknown heading with its cells.
    """

    columns: Mapping[str, Sequence[Any]] = field(compare=False)
    layout: Sequence[tuple[str, Sequence[str] | None]] = field(compare=False)


def read_table(path: Path, schema: Schema, notes: list[str]) -> Table:
    """Read a CSV file, and add to `notes` whatever was guessed or ignored."""
    return parse_table(str(path), read_text(path, notes), schema, notes)


def parse_table(name: str, text: str, schema: Schema, notes: list[str]) -> Table:
    """As `read_table`, for the text of a file called `name`."""
    delimiter, position = _find_header(name, text, schema)
    rows = list(_rows(name, text, delimiter))
    (header_line, header), body = rows[position], rows[position + 1 :]
    while not header[-1]:
        header.pop()
    names = [schema.name_of(heading) for heading in header]
    place = f"{name}, line {header_line}"
    faults = [f"{place}: {cause}" for cause in _header_faults(header, names, schema)]
    if not body:
        raise InputError(*faults, f"{place}: there are no rows under the header")
    source = Source(name, tuple(line for line, _ in body))
    faults += _width_faults(source, body, len(header), text.endswith("\n"), notes)
    raise_faults(faults)

    cells = [[row[i] if i < len(row) else "" for _, row in body] for i in range(len(header))]
    known = {column: values for column, values in zip(names, cells, strict=True) if column}
    numbers = {column: values for column, values in known.items() if column in schema.numbers}
    columns: dict[str, Sequence[Any]] = {
        column: list(map(parse_label, known[column])) for column in known if column not in numbers
    }
    columns.update(parse_numbers(numbers, delimiter, source, notes))

    layout = [
        (column, None) if column else (unprotect(heading), list(map(unprotect, values)))
        for column, heading, values in zip(names, header, cells, strict=True)
        if column or heading or any(values)
    ]
    if unknown := [repr(heading) for heading, values in layout if values]:
        notes.append(f"{name}: these columns are not used: {', '.join(unknown)}.")
    if above := [line for line, row in rows[:position] if sum(map(bool, row)) > 1]:
        notes.append(f"{name}: skipped line {some_of(above)}, above the header.")
    return Table(name, source.lines, columns=columns, layout=layout)


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def _rows(name: str, text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, with their cells trimmed."""
    # A last line of our own is swallowed only by a quote that never closes.
    lines = io.StringIO(text + "\n\0")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if row == ["\0"]:
                return
            if row and row[-1].endswith("\0"):
                raise csv.Error("a quotation mark is never closed; is the file cut off?")
            cells = [cell.replace("\u200b", "").strip() for cell in row]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}") from None


def _find_header(name: str, text: str, schema: Schema) -> tuple[str, int]:
    """The delimiter and the row that give the most known columns."""
    most, best = 0, (",", 0)
    for delimiter in _DELIMITERS:
        with suppress(InputError):  # quotes need only balance under the right delimiter
            for position, (_, row) in enumerate(islice(_rows(name, text, delimiter), _TITLE_ROWS)):
                known = len(set(map(schema.name_of, row)) - {None})
                if known > most:
                    most, best = known, (delimiter, position)
    if not most:
        raise InputError(
            f"{name}: found no header with the columns {', '.join(schema.required)}, "
            "separated by commas, semicolons or tabs"
        )
    return best


def _header_faults(header: list[str], names: list[str | None], schema: Schema) -> Iterator[str]:
    meant = set()
    for position, (heading, name) in enumerate(zip(header, names, strict=True)):
        if name and names.index(name) < position:
            yield f"columns {names.index(name) + 1} and {position + 1} are both {name}; keep one"
        elif not name and (near := schema.near_miss(heading, names)):
            meant.add(near)
            yield f"column {heading!r} looks like {near}; call it that, or something less alike"
    if missing := [name for name in schema.required if name not in (*names, *meant)]:
        yield f"the header lacks {', '.join(missing)}; it has {', '.join(header)}"


def _width_faults(
    source: Source, body: list[Row], width: int, has_line_end: bool, notes: list[str]
) -> list[str]:
    long = [row for row, (_, cells) in enumerate(body) if any(cells[width:])]
    cause = f"more cells than the header's {width}; a comma inside a value needs quotes"
    faults = source.faults(long, cause)
    short = [row for row, (_, cells) in enumerate(body) if len(cells) < width]
    last = len(body) - 1
    if last in short and (not has_line_end or short == [last]):
        cause = f"the last row has {len(body[last][1])} of {width} cells; is the file cut off?"
        faults.append(source.fault(last, cause))
    elif short:
        notes += [f"{note}." for note in source.faults(short, "missing last cells count as blank")]
    elif not has_line_end:
        notes.append(source.fault(last, "there is no line end, so check that this row is whole."))
    return faults
