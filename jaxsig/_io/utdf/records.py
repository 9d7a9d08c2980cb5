"""The text of a UTDF file: sections, in which each row is one record of one node."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from jaxsig._errors import CELLS, InputError, Source, raise_faults
from jaxsig._io.cells import parse_numbers
from jaxsig._io.text import Row, read_text, split_rows

_TITLE = re.compile(r"\[\s*(network|nodes|links|lanes|timeplans|phases)\s*\]", re.IGNORECASE)
_HEADER = re.compile(r"^[\"' ]*(?:RECORDNAME|INTID)[\"' ]*([,;\t|])", re.IGNORECASE | re.MULTILINE)
_SNIFFED_BYTES = 16_384
_LARGEST = 1e9  # no id, count, length or time comes near it

# The records that are read, without case or spaces. Every cell of them is a number.
_RECORDS = {
    "Network": "utdfversion|metric|defflow|followuptime|phf|growth",
    "Nodes": "node",
    "Links": "upid|lanes|distance|speed|time|riders",
    "Lanes": r"upnode|destnode|lanes|shared|(perm)?phase\d+|losttimeadjust|satflow(perm)?"
    "|idealflow|volume|phf|growth|signcontrol",
    "Timeplans": "controltype|cyclelength|locktimings|referencedto|referencephase|offset"
    r"|master|node\d+",
    "Phases": "brp|mingreen|maxgreen|actgreen|yellow|allred|minsplit|end|walk|dontwalk"
    "|(local)?(start|yield|yield170)",
}
# Those that only describe results are kept as text, so that a fault in them refuses no file.
_DESCRIPTIONS = {"Network": ("vehlength",), "Links": ("name",), "Lanes": ("storage", "stlanes")}
_SIGNED = re.compile(r"node|permphase\d+|losttimeadjust|offset")
_NODE_COLUMNS = ("TYPE", "X", "Y")


@dataclass(frozen=True)
class Sheet:
    """One node's records in one section, with a number under each column that is not blank."""

    file: str
    owner: str  # what messages call it
    line: int
    lines: dict[str, int] = field(default_factory=dict)
    values: dict[str, dict[str, float]] = field(default_factory=dict)

    def row(self, record: str) -> Mapping[str, float]:
        """A record's numbers, by column."""
        return self.values.get(_key(record), {})

    def has(self, record: str) -> bool:
        """Whether a record has a line, even a blank one."""
        return _key(record) in self.lines

    def get(self, record: str, column: str = "DATA", default: float = 0.0) -> float:
        """One number, which may be blank."""
        return self.row(record).get(column, default)

    def need(self, record: str, column: str = "DATA") -> float:
        """One number, which must be there."""
        if column not in self.row(record):
            raise self.error(record, f"{_cell(record, column)} is missing")
        return self.row(record)[column]

    def whole(self, record: str, column: str = "DATA") -> int:
        """An id or a code, which must be there."""
        value = self.need(record, column)
        if not value.is_integer():
            raise self.error(record, f"{_cell(record, column)} is not a whole number ({value:g})")
        return int(value)

    def series(self, record: str, column: str = "DATA") -> list[int]:
        """The ids in numbered records, such as Phase1 and Phase2, without zeros and repeats."""
        stem = _key(record)
        numbers = sorted(
            int(key[len(stem) :])
            for key, row in self.values.items()
            if column in row and key.startswith(stem) and key[len(stem) :].isdecimal()
        )
        ids = (self.whole(f"{record}{number}", column) for number in numbers)
        return list(dict.fromkeys(filter(None, ids)))

    def line_of(self, record: str) -> int:
        """Where a record stands, or else where the node's first one does."""
        return self.lines.get(_key(record), self.line)

    def error(self, record: str, cause: str) -> InputError:
        """A fault in a record."""
        return InputError(f"{self.file}, line {self.line_of(record)}: {self.owner}: {cause}")


@dataclass(frozen=True, kw_only=True)
class Records:
    """What a file says. Sections are by node id, and a row of [Nodes] is the record "node"."""

    name: str
    settings: Sheet
    nodes: Mapping[int, Sheet]
    links: Mapping[int, Sheet]
    lanes: Mapping[int, Sheet]
    timeplans: Mapping[int, Sheet]
    phases: Mapping[int, Sheet]
    phase_columns: tuple[str, ...]  # the header of [Phases]
    delimiter: str
    decimal_mark: str
    descriptions: Mapping[tuple[str, int, str], str]  # by record in lower case, node and column

    def described(self, record: str, node: int, column: str, default: float = 0.0) -> float:
        """A number among the descriptions, if there is one. [Network] is node 0."""
        text = self.descriptions.get((_key(record), node, column), "")
        text = text.removeprefix("*").replace(",", ".")
        return float(text) if re.fullmatch(r"[0-9]{1,6}(\.[0-9]{0,2})?", text) else default


def is_utdf(path: Path) -> bool:
    """Whether a file begins as a UTDF file does."""
    with path.open("rb") as file:
        # Without its zero bytes, ASCII text is the same in every encoding that is read.
        start = file.read(_SNIFFED_BYTES).replace(b"\0", b"").decode("latin-1")
    return bool(_TITLE.search(start) and re.search("RECORDNAME|INTID", start, re.IGNORECASE))


def read_records(path: Path, notes: list[str]) -> Records:
    """Read a file, and check that every record in use holds numbers."""
    name, text = str(path), read_text(path, notes)
    header = _HEADER.search(text)
    delimiter = header[1] if header else ","
    CELLS.check(name, text.count(delimiter))
    sections = _split(name, split_rows(name, text, delimiter))
    if missing := [f"[{title}]" for title in _RECORDS if title not in sections]:
        last = text.rstrip("\n").count("\n") + 1
        raise InputError(
            f"{name}, line {last}: the file ends without {', '.join(missing)}; "
            "export all of UTDF version 8 as one combined file"
        )

    cells = _Cells(name)
    sheets = {title: cells.gather(title, *sections[title]) for title in _RECORDS}
    raise_faults(cells.faults)
    cells.parse(delimiter, notes)
    _check_last(list(sheets["Phases"].values()))
    return Records(
        name=name,
        settings=sheets["Network"].get(0, Sheet(name, "[Network]", 1)),
        nodes=sheets["Nodes"],
        links=sheets["Links"],
        lanes=sheets["Lanes"],
        timeplans=sheets["Timeplans"],
        phases=sheets["Phases"],
        phase_columns=tuple(sections["Phases"][0]),
        delimiter=delimiter,
        decimal_mark=cells.decimal_mark(delimiter),
        descriptions=cells.descriptions,
    )


def _split(name: str, rows: Iterator[Row]) -> dict[str, tuple[list[str], list[Row]]]:
    """The header and the rows under it, for each section that is read."""
    sections: dict[str, tuple[list[str], list[Row]]] = {}
    lines: dict[str, int] = {}
    header: list[str] = []
    body: list[Row] = []
    for line, row in rows:
        if row[0].startswith("["):
            header, body = [], []
            if match := _TITLE.fullmatch(row[0]):
                title = match[1].capitalize()
                if lines.setdefault(title, line) != line:
                    cause = f"[{title}] repeats the section of line {lines[title]}"
                    raise InputError(f"{name}, line {line}: {cause}")
                sections[title] = header, body
        elif header:
            body.append((line, row))
        elif row[0].upper() in ("RECORDNAME", "INTID"):
            header += [heading.upper() for heading in row]
            if twice := [h for i, h in enumerate(header) if h and h in header[:i]]:
                raise InputError(f"{name}, line {line}: there are two columns {twice[0]}")
    for title, (header, _) in sections.items():
        first = {"Network": ["RECORDNAME"], "Nodes": ["INTID"]}.get(title, ["RECORDNAME", "INTID"])
        if header[: len(first)] != first:
            cause = f"[{title}] has no header that starts with {', '.join(first)}"
            raise InputError(f"{name}, line {lines[title]}: {cause}")
    return sections


class _Cells:
    """Gathers the cells in use, so that the whole file shows its decimal mark."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.faults: list[str] = []
        self.entries: list[tuple[Sheet, str, str, str]] = []  # with record, column and text
        self.descriptions: dict[tuple[str, int, str], str] = {}

    def gather(self, title: str, header: list[str], body: list[Row]) -> dict[int, Sheet]:
        """The sheets of a section, whose numbers `parse` fills in."""
        sheets: dict[int, Sheet] = {}
        wanted = re.compile(_RECORDS[title])
        for line, row in body:
            if title == "Nodes":
                record, node, start = "node", row[0], 1
            elif title == "Network":
                record, node, start = row[0], "0", 1
            else:
                record, node, start = row[0], "".join(row[1:2]), 2
            key = _key(record)
            if key in _DESCRIPTIONS.get(title, ()) and re.fullmatch("[0-9]{1,9}", node):
                columns = zip(header[start:], row[start:], strict=False)
                self.descriptions |= {(key, int(node), column): text for column, text in columns}
            if not wanted.fullmatch(key):
                continue
            place = f"{self.name}, line {line}"
            if not (digits := re.fullmatch(r"([0-9]{1,9})([.,]0*)?", node)):
                self.faults.append(f"{place}: INTID is not a whole number ({node})")
                continue
            number = int(digits[1])
            owner = "[Network]" if title == "Network" else f"node {number}"
            sheet = sheets.setdefault(number, Sheet(self.name, owner, line))
            if sheet.lines.setdefault(key, line) != line:
                self.faults.append(f"{place}: {owner}: repeats line {sheet.lines[key]}")
                continue
            sheet.values[key] = {}
            for position, text in enumerate(row[start:], start):
                if not text:
                    continue
                column = "".join(header[position : position + 1])
                if title == "Nodes" and column not in _NODE_COLUMNS:
                    continue
                if not column:
                    self.faults.append(f"{place}: cell {position + 1} has no heading ({text})")
                    break
                # A star marks a value that was typed over the one that Synchro computes.
                self.entries.append((sheet, record, column, text.removeprefix("*")))
        return sheets

    def parse(self, delimiter: str, notes: list[str]) -> None:
        """Put each cell's number into its sheet."""
        source = Source(self.name, [sheet.line_of(record) for sheet, record, *_ in self.entries])
        texts = [text for *_, text in self.entries]
        numbers = parse_numbers({"a value": texts}, delimiter, source, notes)["a value"]
        negative, huge = [], []
        for row, (sheet, record, column, _) in enumerate(self.entries):
            value, key = numbers[row], _key(record)
            if abs(value) > _LARGEST:
                huge.append(row)
            elif value < 0 and not _SIGNED.fullmatch(key):
                negative.append(row)
            elif not math.isnan(value):
                sheet.values[key][column] = value
        raise_faults(
            source.faults(negative, "a value is negative", texts)
            + source.faults(huge, "a value is too large", texts)
        )

    def decimal_mark(self, delimiter: str) -> str:
        """The mark in the file's fractions; without any, the one that goes with its delimiter."""
        fractions = (re.search(r"([.,])\d\d?$", text) for *_, text in self.entries)
        return next((found[1] for found in fractions if found), "," if delimiter == ";" else ".")


def _check_last(sheets: list[Sheet]) -> None:
    """Refuse a file that stops among the records of its last controller."""
    if len(sheets) > 1 and len(sheets[-1].lines) < min(len(sheet.lines) for sheet in sheets[:-1]):
        cause = "it has fewer records in [Phases] than the others; is the file cut off?"
        raise sheets[-1].error("", cause)


def _key(record: str) -> str:
    return record.replace(" ", "").lower()


def _cell(record: str, column: str) -> str:
    if record == "node":
        return column
    return record if column == "DATA" else f"{record} of {column}"
