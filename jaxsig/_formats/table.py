"""The one reader under every CSV format. Each row keeps its line number."""

import difflib
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from jaxsig._errors import InputError, Source, raise_faults
from jaxsig._formats.cells import Cell, parse_ids, parse_label, parse_numbers, unprotect
from jaxsig._formats.rows import Row, is_total, openings, split_table, width_faults
from jaxsig._formats.text import read_text

_NEAR_MISS = 0.8  # difflib's ratio for one slip in a name of five letters
_SHOWN = 40  # headings in a message


@dataclass(frozen=True, kw_only=True)
class Schema:
    """The columns that a format knows.

    Attributes:
        labels, numbers: The names of the columns of each kind.
        required: Those that a table must have.
        aliases: Other usual headings of a column.
        free_text: The labels that are names, in which 101,102 is not a number with a separator.
    """

    labels: tuple[str, ...]
    numbers: tuple[str, ...]
    required: tuple[str, ...]
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    free_text: tuple[str, ...] = ()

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
        index: The label of each row, where the table was a DataFrame.
    """

    columns: Mapping[str, Sequence[Any]] = field(compare=False)
    layout: Sequence[tuple[str, Sequence[str] | None]] = field(compare=False)
    index: Sequence[object] | None = field(default=None, compare=False)

    def place(self, row: int) -> str:
        return super().place(row) if self.index is None else f"row {self.index[row]}"


class Header(NamedTuple):
    """Where a file's header is, and how many of the required columns it has."""

    delimiter: str
    position: int  # among the rows that are not empty
    required: int


def read_table(path: Path, schema: Schema, notes: list[str]) -> Table:
    """Read a CSV file, and add to `notes` whatever was guessed or ignored."""
    return parse_table(str(path), read_text(path, notes), schema, notes)


def parse_table(name: str, text: str, schema: Schema, notes: list[str]) -> Table:
    """As `read_table`, for the text of a file called `name`."""
    if (found := find_header(name, text, schema)) is None:
        raise InputError(
            f"{name}: found no header with the columns {', '.join(schema.required)}, "
            "separated by commas, semicolons or tabs"
        )
    (header_line, header), body = split_table(name, text, found.delimiter, found.position, notes)
    place = f"{name}, line {header_line}"
    faults = [f"{place}: {cause}" for cause in header_faults(header, schema)]
    if not body:
        raise InputError(*faults, f"{place}: there are no rows under the header")
    if _ends_in_totals(header, body, schema):
        notes.append(f"{name}: skipped line {body.pop()[0]}, a row of totals.")
    source = Source(name, tuple(line for line, _ in body))
    faults += width_faults(source, body, len(header), text.endswith("\n"), notes)
    raise_faults(faults)
    cells = [[row[i] if i < len(row) else "" for _, row in body] for i in range(len(header))]
    return make_table(source, header, cells, schema, notes, delimiter=found.delimiter)


def make_table(
    source: Source,
    header: Sequence[str],
    cells: Sequence[Sequence[Cell]],
    schema: Schema,
    notes: list[str],
    *,
    delimiter: str = ",",
) -> Table:
    """Read the columns of cells under a header that has no faults."""
    names = [schema.name_of(heading) for heading in header]
    known = {column: values for column, values in zip(names, cells, strict=True) if column}
    numbers = {column: values for column, values in known.items() if column in schema.numbers}
    columns: dict[str, Sequence[Any]] = {}
    for column, values in known.items():
        if column in schema.free_text:
            columns[column] = [parse_label(str(cell)) for cell in values]
        elif column not in numbers:
            evidence = chain.from_iterable(numbers.values())
            columns[column] = parse_ids(column, list(map(str, values)), evidence, delimiter, source)
    columns.update(parse_numbers(numbers, delimiter, source, notes))

    layout = [
        (column, None) if column else (unprotect(heading), [unprotect(str(v)) for v in values])
        for column, heading, values in zip(names, header, cells, strict=True)
        if column or heading or any(values)
    ]
    if unknown := [repr(heading) for heading, values in layout if values]:
        notes.append(f"{source.name}: these columns are not used: {', '.join(unknown)}.")
    return Table(source.name, source.lines, columns=columns, layout=layout)


def find_header(name: str, text: str, schema: Schema) -> Header | None:
    """The delimiter and the row that give the most known columns, if any row has one."""
    most, best = 0, None
    for delimiter, rows in openings(name, text):
        for position, row in enumerate(rows):
            known = set(map(schema.name_of, row)) - {None}
            if len(known) > most:
                required = len(known.intersection(schema.required))
                most, best = len(known), Header(delimiter, position, required)
    return best


def header_faults(header: Sequence[str], schema: Schema) -> Iterator[str]:
    """Columns that are missing, given twice, or probably misspelt."""
    names = [schema.name_of(heading) for heading in header]
    present = list(set(names))
    meant = set()
    for position, (heading, name) in enumerate(zip(header, names, strict=True)):
        if name and names.index(name) < position:
            yield f"columns {names.index(name) + 1} and {position + 1} are both {name}; keep one"
        elif not name and (near := schema.near_miss(heading, present)):
            meant.add(near)
            yield f"column {heading!r} looks like {near}; call it that, or something less alike"
    if missing := [name for name in schema.required if name not in (*names, *meant)]:
        yield f"the header lacks {', '.join(missing)}; it has {', '.join(header[:_SHOWN])}"


def _ends_in_totals(header: Sequence[str], body: Sequence[Row], schema: Schema) -> bool:
    """Whether the last row alone says "Total", and lacks a label that a row of data would have."""
    last = body[-1][1]
    named = dict(zip(map(schema.name_of, header), last, strict=False))
    return (
        len(body) > 1
        and is_total(next(filter(None, last)))
        and not all(named.get(name) for name in schema.labels if name in schema.required)
        and not any(is_total(next(filter(None, cells))) for _, cells in body[:-1])
    )


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())
