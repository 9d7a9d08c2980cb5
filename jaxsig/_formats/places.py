"""Sources whose rows are not simply the lines of a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from jaxsig._errors import Source


@dataclass(frozen=True, kw_only=True, repr=False)
class Labelled(Source):
    """Rows that their author knows by label, as in a DataFrame."""

    labels: Sequence[object] = field(compare=False)

    def place(self, row: int) -> str:
        return f"row {self.labels[row]}"


@dataclass(frozen=True, kw_only=True, repr=False)
class Cells(Source):
    """The cells of a matrix, counted row by row."""

    rows: Source
    columns: Sequence[object] = field(compare=False)

    def place(self, row: int) -> str:
        down, across = divmod(row, len(self.columns))
        return f"{self.rows.place(down)}, column {self.columns[across]}"


@dataclass(frozen=True, kw_only=True, repr=False)
class Selection(Source):
    """Some of the rows of another source."""

    whole: Source
    rows: Sequence[int] = field(compare=False)

    def place(self, row: int) -> str:
        return self.whole.place(self.rows[row])


def select(source: Source, rows: Sequence[int]) -> Source:
    """The source of a table made of these rows."""
    lines = None if source.lines is None else [source.lines[row] for row in rows]
    return Selection(source.name, lines, whole=source, rows=rows)
