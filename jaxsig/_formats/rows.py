"""From the text of a CSV file to rows of cells."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from jaxsig._errors import InputError, Source, some_of
from jaxsig._limits import CELLS

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 50  # how far down the header may stand
_TOTALS = {"total", "totals", "grand total", "sum", "all"}  # the last is that of pandas

Row = tuple[int, list[str]]  # a line number and its cells


def split_rows(name: str, text: str, delimiter: str) -> Iterator[Row]:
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


def openings(name: str, text: str) -> Iterator[tuple[str, list[list[str]]]]:
    """Each delimiter, and under it the rows among which the header must be."""
    CELLS.check(name, max(map(text.count, _DELIMITERS)))
    for delimiter in _DELIMITERS:
        rows = []
        with suppress(InputError):  # quotes need only balance under the right delimiter
            for _, cells in islice(split_rows(name, text, delimiter), _TITLE_ROWS):
                rows.append(cells)
        yield delimiter, rows


def split_table(
    name: str, text: str, delimiter: str, position: int, notes: list[str]
) -> tuple[Row, list[Row]]:
    """The header, which is the row at `position`, and the rows under it."""
    rows = list(split_rows(name, text, delimiter))
    (line, header), body = rows[position], rows[position + 1 :]
    while not header[-1]:
        header.pop()
    CELLS.check(name, len(header) * len(body))
    if above := [line for line, cells in rows[:position] if sum(map(bool, cells)) > 1]:
        notes.append(f"{name}: skipped line {some_of(above)}, above the header.")
    return (line, header), body


def is_total(cell: object) -> bool:
    """Whether a cell heads a row or column of sums."""
    return isinstance(cell, str) and cell.casefold().rstrip(":") in _TOTALS


def width_faults(
    source: Source, body: list[Row], width: int, has_line_end: bool, notes: list[str]
) -> list[str]:
    """Faults of rows that are longer than the header, or cut off."""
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
