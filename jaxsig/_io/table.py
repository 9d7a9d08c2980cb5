"""The CSV reader that all formats share. It matches headings and keeps each row's line number."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsig._errors import InputError, Source, raise_faults
from jaxsig._io.cells import (
    SECONDS,
    Cell,
    Sizes,
    converted,
    is_number,
    is_sum,
    parse_ids,
    parse_label,
    parse_numbers,
    split_column,
    split_heading,
    split_value,
    unit_named,
    unprotect,
)
from jaxsig._io.text import Row, is_total, openings, read_text, split_table, width_faults

_NEAR_MISS = 0.8  # difflib's ratio for one slip in a name of five letters
_SHOWN = 40  # headings in a message
_CUT = 10  # the letters of a name that a shapefile keeps
_ROW_NUMBER = re.compile(r"|unnamed: \d+|index|row|#|no\.?|(.*[\W_]|f|o|object)?id")
_BRACKETS = re.compile(r"[\s_]*[(\[](.*)[)\]]$")
_NOT_HOURLY_TRAFFIC = re.compile(
    r"time|minutes|dist|length|cost|toll|speed|access|^(hour|period|year)$"
    r"|day|daily|aadt|\d[ _-]?min|thousand|['(]1?000|share|%"
)

Names = list[str | None]  # the known column under each heading

_NO_UNIT = "-:\u2013\u2014()[] "  # the marks that stand for none, and the rule of a Markdown table


@dataclass(frozen=True, kw_only=True)
class Schema:
    """The columns that a format knows.

    Attributes:
        labels, numbers: The names of the columns of each kind.
        required: Those that a table must have.
        aliases: Other usual headings of a column.
        free_text: The labels that are names, in which 101,102 is not a number with a separator.
        units: Those that a column may state. Its values are converted to the first.
        open_units: The columns that are left as stated, since the format settles their unit later.
        tidy: What rewrites a column's cells before they are read as numbers.
        lenient: Columns of numbers, with their units, that a table may also have for a purpose
            of its own. They keep their cells in the layout, and a fault in them is only a note.
            One without units is a flag, 0 or 1.
        traffic: The column that a lone column of numbers is, under any heading.
    """

    labels: tuple[str, ...]
    numbers: tuple[str, ...]
    required: tuple[str, ...]
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    free_text: tuple[str, ...] = ()
    units: Mapping[str, Sizes] = field(default_factory=dict)
    open_units: tuple[str, ...] = ()
    tidy: Mapping[str, Callable[[str], str]] = field(default_factory=dict)
    lenient: Mapping[str, Sizes] = field(default_factory=dict)
    traffic: str | None = None

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {
            heading.casefold(): name
            for name in self.labels + self.numbers
            for heading in (name, *self.aliases.get(name, ()))
        }

    @cached_property
    def _names(self) -> dict[str, str]:
        return {_key(heading): name for heading, name in self._spellings.items()}

    def name_of(self, heading: str) -> str | None:
        """The column that a heading means, whatever its case, spaces and punctuation."""
        return self._spelt_out(heading) or self._implied(heading)

    def lenient_name(self, heading: str) -> str | None:
        """The lenient column that a heading means, whatever it has in brackets."""
        name = _BRACKETS.sub("", heading).casefold()
        return name if name in self.lenient else None

    def read_header(
        self, header: Sequence[str], cells: Sequence[Iterable[Cell]], place: str, notes: list[str]
    ) -> tuple[Names, list[str]]:
        """The column under each heading, and the header's faults. Full names come first."""
        full = list(map(self._spelt_out, header))
        names = [
            name or (None if (implied := self._implied(heading)) in full else implied)
            for heading, name in zip(header, full, strict=True)
        ]
        if self.traffic and set(self.required) - set(names) == {self.traffic}:
            left = [i for i, n in enumerate(names) if not n and _has_amounts(header[i], cells[i])]
            if len(left) == 1 and not _NOT_HOURLY_TRAFFIC.search(header[left[0]].casefold()):
                names[left[0]] = self.traffic
            elif left:
                choices = " or ".join(repr(header[i]) for i in left[:_SHOWN])
                return names, [
                    f"{place}: the header lacks {self.traffic}; to choose {choices} as vehicles an "
                    f"hour, change that heading to {self.traffic}"
                ]
        guessed = [
            (heading, name)
            for heading, name in zip(header, names, strict=True)
            if name and name != self._spelt_out(split_heading(heading)[0]) and name not in full
        ]
        if guessed:
            notes.append(f"{place}: read {', '.join(f'{h!r} as {name}' for h, name in guessed)}.")
        causes = [*_twins(header, guessed), *self._faults(header, names)]
        return names, [f"{place}: {cause}" for cause in causes]

    def _spelt_out(self, heading: str) -> str | None:
        # link_type_ is what is left of link_type_name, and not a spelling of link_type.
        is_cut = heading.endswith("_") and self._completions(heading)
        return None if is_cut else self._names.get(_key(heading))

    def _implied(self, heading: str) -> str | None:
        """The column of a heading that has a unit, or that was cut short."""
        bare, unit = split_heading(heading)
        if (name := self._names.get(_key(bare))) in self.units and unit:
            could_be_least = unit.casefold() == "min" and "min_green" in self.numbers
            return None if could_be_least else name
        fitting = self._completions(heading)
        return fitting.pop() if len(fitting) == 1 else None

    def _completions(self, heading: str) -> set[str]:
        if len(heading) != _CUT:
            return set()
        start = heading.casefold()
        return {name for spelling, name in self._spellings.items() if spelling.startswith(start)}

    def _faults(self, header: Sequence[str], names: Names) -> Iterator[str]:
        """Columns that are missing, given twice, or probably misspelt."""
        absent = [key for key, name in self._names.items() if name not in names]
        meant = set()
        for position, (heading, name) in enumerate(zip(header, names, strict=True)):
            bare = _key(re.split(r"[(\[]", heading)[0])
            if name and names.index(name) < position:
                first = names.index(name)
                yield f"columns {first + 1} and {position + 1} are both {name}; keep one"
            elif not name and (close := difflib.get_close_matches(bare, absent, 1, _NEAR_MISS)):
                meant.add(near := self._names[close[0]])
                remedy = "call it that, or give it a clearly different name"
                yield f"column {heading!r} looks like {near}; {remedy}"
        if missing := [name for name in self.required if name not in (*names, *meant)]:
            yield f"the header lacks {', '.join(missing)}; it has {', '.join(header[:_SHOWN])}"


@dataclass(frozen=True, kw_only=True, repr=False)
class Table(Source):
    """A table as read. As the `source` of what is made from it, it lets a writer keep the rest.

    Attributes:
        columns: The known columns that are present: text for labels, floats for numbers.
        layout: Every column in file order: a known name, or an unknown heading with its cells.
        stated: The unit of each value, or "", in the columns of open unit that state any.
        unread: The fault of each lenient column that could not be read.
    """

    columns: Mapping[str, Sequence[Any]] = field(compare=False)
    layout: Sequence[tuple[str, Sequence[str] | None]] = field(compare=False)
    stated: Mapping[str, Sequence[str]] = field(default_factory=dict, compare=False)
    unread: Mapping[str, str] = field(default_factory=dict, compare=False)

    def doubts(self, schema: Schema, wanted: Iterable[str], original: Source | None) -> list[str]:
        """Faults for columns that were not read, but may be a `wanted` one that is missing.

        A column that `original` also has, cell for cell, was only copied from there.
        """
        missing = [name for name in wanted if name not in self.columns]
        copied = original.layout if isinstance(original, Table) else ()
        faults = []
        for heading, cells in self.layout:
            name = schema.lenient_name(heading)
            if cells is None or (heading, cells) in copied or not missing:
                continue
            if name in missing:
                faults.append(self.unread[name])
            elif not name and any(is_number(split_value(cell, SECONDS)[0]) for cell in cells):
                faults.append(
                    f"{self.name}: column {heading!r} is not understood, and there is no column "
                    f"{' or '.join(missing)}; rename it, or remove it"
                )
        return faults

    def in_unit(self, column: str, sizes: Sizes, unit: str) -> Float[np.ndarray, " rows"]:
        """A column of open unit, in the one that was settled. An absent column is all NaN."""
        values = self.columns.get(column, [np.nan] * len(self.places or self.lines or ()))
        return converted(values, self.stated.get(column, [""] * len(values)), sizes, unit)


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
    delimiter, position, _ = found
    (header_line, header), body = split_table(name, text, delimiter, position, notes)
    place = f"{name}, line {header_line}"
    if _ends_in_totals(header, body, schema):
        notes.append(f"{name}: skipped line {body.pop()[0]}, a row of totals.")
    source = Source(name, tuple(line for line, _ in body))
    cells = [[row[i] if i < len(row) else "" for _, row in body] for i in range(len(header))]
    names, faults = schema.read_header(header, cells, place, notes)
    if not body:
        raise InputError(*faults, f"{place}: there are no rows under the header")
    raise_faults(faults + width_faults(source, body, len(header), text.endswith("\n"), notes))
    return make_table(source, header, names, cells, schema, notes, delimiter=delimiter)


def make_table(
    source: Source,
    header: Sequence[str],
    names: Names,
    cells: Sequence[Sequence[Cell]],
    schema: Schema,
    notes: list[str],
    *,
    delimiter: str = ",",
) -> Table:
    """Read the columns of cells under a header that has no faults."""
    place = source.name
    under: Sequence[Cell] = [""] * len(header)
    if _has_units_row(names, cells, schema):
        place = f"{source.name}, {source.place(0)}"
        notes.append(f"{place} was read as a row of units.")
        under, cells = [column[0] for column in cells], [column[1:] for column in cells]
        source = source.select(range(1, len(cells[0]) + 1))
    known = {column: values for column, values in zip(names, cells, strict=True) if column}
    numbers = {n: _tidied(source, n, known[n], schema, notes) for n in known if n in schema.numbers}
    stated = {}
    for column in filter(schema.units.__contains__, known):
        position, sizes = names.index(column), schema.units[column]
        statements = (split_heading(header[position])[1], under[position])
        unit = _column_unit(place, column, statements, sizes)
        numbers[column], units = split_column(numbers[column], unit, sizes)
        if any(units):
            stated[column] = units

    columns: dict[str, Sequence[Any]] = {}
    for column, values in known.items():
        if column in schema.free_text:
            columns[column] = [parse_label(str(cell)) for cell in values]
        elif column not in numbers:
            evidence = chain.from_iterable(numbers.values())
            columns[column] = parse_ids(column, list(map(str, values)), evidence, delimiter, source)
    columns.update(parse_numbers(numbers, delimiter, source, notes))
    for column in stated.keys() - schema.open_units:
        sizes = schema.units[column]
        own = next(iter(sizes))
        columns[column] = converted(columns[column], stated[column], sizes, own).tolist()
    if listed := [f"{n} ({', '.join(sorted({*units} - {''}))})" for n, units in stated.items()]:
        notes.append(f"{source.name}: stated units were followed in {', '.join(listed)}.")
    stated = {column: stated[column] for column in stated if column in schema.open_units}

    header, unread = list(header), {}
    for name, sizes in schema.lenient.items():
        found = [i for i, heading in enumerate(header) if schema.lenient_name(heading) == name]
        for position in found:  # the row of units is not written back, so the heading takes it
            if unit := str(under[position]).strip(_NO_UNIT):
                said = split_heading(header[position])[1] or next(iter(sizes), "")
                header[position] += "" if unit_named(unit) == unit_named(said) else f" ({unit})"
        try:
            if headed := [(header[position], cells[position]) for position in found]:
                columns[name] = _lenient_column(source, name, headed, sizes, delimiter)
        except InputError as error:
            unread[name] = error.faults[0]
            notes.append(f"{error.faults[0]}. So no {name} is read.")

    layout = [
        (column, None) if column else (unprotect(heading), [unprotect(str(v)) for v in values])
        for column, heading, values in zip(names, header, cells, strict=True)
        if column or heading or any(values)
    ]
    unknown = [repr(h) for h, values in layout if values and schema.lenient_name(h) not in columns]
    if unknown:
        notes.append(f"{source.name}: these columns are not used: {', '.join(unknown)}.")
    return Table(
        source.name,
        source.lines,
        source.places,
        columns=columns,
        layout=layout,
        stated=stated,
        unread=unread,
    )


def find_header(name: str, text: str, schema: Schema) -> tuple[str, int, bool] | None:
    """The delimiter and the row that give the most known columns, and whether those suffice."""
    most, best = 0, None
    for delimiter, rows in openings(name, text):
        for position, row in enumerate(rows):
            known = set(map(schema.name_of, row)) - {None}
            if len(known) > most:
                most, best = len(known), (delimiter, position, known.issuperset(schema.required))
    return best


def _twins(header: Sequence[str], guessed: Sequence[tuple[str, str]]) -> Iterator[str]:
    """Of two names that start alike, a shapefile numbers the second, which may be the one meant."""
    for heading, name in guessed:
        numbered = re.compile(rf"{re.escape(heading[:8])}(_|{re.escape(heading[8:9])})[0-9]")
        for twin in filter(numbered.fullmatch, header if len(heading) == _CUT else ()):
            if twin != heading:
                yield f"either {heading!r} or {twin!r} could be {name}; give that one its full name"


def _has_amounts(heading: str, cells: Iterable[Cell]) -> bool:
    # Any number will do: a slip in one of two columns must not leave the other as the only choice.
    return not _ROW_NUMBER.fullmatch(heading.casefold()) and any(map(is_number, cells))


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def _has_units_row(names: Names, cells: Sequence[Sequence[Cell]], schema: Schema) -> bool:
    """Whether the first row has no number, and has either a unit or no id."""
    if len(cells[0]) < 2 or any(is_number(column[0]) for column in cells):
        return False
    first = {n: c[0] for n, c in zip(names, cells, strict=True) if n and isinstance(c[0], str)}
    has_unit = any(unit_named(first[name]) for name in first if name in schema.numbers)
    has_id = any(first[name].strip(_NO_UNIT) for name in first if name in schema.labels)
    return has_unit or (any(first.values()) and not has_id)


def _column_unit(place: str, name: str, statements: Sequence[Cell], sizes: Sizes) -> str:
    """The unit that a column's heading or the row under it states, if either does."""
    texts = [text for text in statements if isinstance(text, str) and text.strip(_NO_UNIT)]
    units = {unit_named(text) or text for text in texts}
    if len(units) > 1 or not units <= sizes.keys():
        raise InputError(
            f"{place}: {name} is said to be in {' and in '.join(map(repr, texts))}, but must be in "
            f"{' or '.join(sizes)}; convert its values, and correct the unit"
        )
    return units.pop() if units else ""


def _lenient_column(
    source: Source,
    name: str,
    found: Sequence[tuple[str, Sequence[Cell]]],
    sizes: Sizes,
    delimiter: str,
) -> list[float]:
    (heading, cells), *others = found
    if others:
        raise InputError(f"{source.name}: {heading!r} and {others[0][0]!r} are both {name}")
    if not sizes:
        flags = parse_numbers({name: cells}, delimiter, source, [])[name]
        odd = (row for row, flag in enumerate(flags) if flag not in (0, 1) and flag == flag)
        raise_faults(source.faults(odd, f"{name} is neither 0 nor 1"))
        return list(flags)
    unit = _column_unit(source.name, name, _BRACKETS.findall(heading), sizes)
    bare, units = split_column(cells, unit, sizes)
    values = parse_numbers({name: bare}, delimiter, source, [])[name]
    numbers = converted(values, units, sizes, next(iter(sizes)))
    raise_faults(source.faults(np.flatnonzero(np.isinf(numbers)), f"{name} is infinite"))
    return numbers.tolist()


def _tidied(
    source: Source, name: str, cells: Sequence[Cell], schema: Schema, notes: list[str]
) -> Sequence[Cell]:
    if name not in schema.tidy:
        return cells
    tidy = {cell: schema.tidy[name](cell) if isinstance(cell, str) else cell for cell in set(cells)}
    changes = {
        row: f"{cell} as {tidy[cell] or 'a blank'}"
        for row, cell in enumerate(cells)
        if isinstance(cell, str) and tidy[cell] != cell
    }
    cause = f"{name} was read as OpenStreetMap tools write it"
    notes += source.notes(changes, cause, changes)
    return [tidy[cell] for cell in cells]


def _ends_in_totals(header: Sequence[str], body: Sequence[Row], schema: Schema) -> bool:
    """Whether the last row alone says "Total", and lacks a needed label or sums the others."""
    *rows, last = [cells for _, cells in body] or [[""]]
    if not rows or not is_total(next(filter(None, last))):
        return False
    if any(is_total(next(filter(None, cells))) for cells in rows):
        return False
    named = dict(zip(map(schema.name_of, header), last, strict=False))
    if not all(named.get(name) for name in schema.labels if name in schema.required):
        return True
    sums = [
        is_sum(cell, [row[at] for row in rows if at < len(row)])
        for at, cell in enumerate(last)
        if is_number(cell)
    ]
    return len(rows) > 1 and bool(sums) and all(sums)
