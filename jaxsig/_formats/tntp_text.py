"""The syntax that TNTP's net and trips files share: metadata, comments and rows."""

import math
import re
from dataclasses import dataclass

from jaxsig._errors import InputError, Source
from jaxsig._limits import LINKS, NODES

_TAG = re.compile(r"<([^>]*)>([^~]*)")
_SIZES = {"NUMBER OF ZONES": NODES, "NUMBER OF NODES": NODES, "NUMBER OF LINKS": LINKS}


@dataclass(frozen=True)
class Sections:
    """A TNTP file, without its comments and empty lines."""

    name: str
    metadata: dict[str, tuple[int, str]]  # the line and value of each tag
    heading: str  # the last comment above the rows
    rows: list[str]
    lines: list[int]
    has_line_end: bool

    @property
    def source(self) -> Source:
        return Source(self.name, self.lines)

    def number(self, tag: str) -> float | None:
        """A tag's value, if the file has the tag."""
        if tag not in self.metadata:
            return None
        line, text = self.metadata[tag]
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        raise InputError(f"{self.name}, line {line}: <{tag}> must be a number, not {text!r}")

    def mismatch(self, tag: str, found: str) -> str:
        """The message for a file that does not hold what a tag declares."""
        line, text = self.metadata[tag]
        return (
            f"{self.name}, line {line}: <{tag}> is {text}, but the file {found}. "
            "It is cut off, or was edited and this line needs correcting."
        )

    def cut_off_faults(self) -> list[str]:
        """A fault if the file stops inside a row, where its other rows end in a semicolon."""
        closed = [row.endswith(";") for row in self.rows]
        if self.has_line_end or not any(closed) or closed[-1]:
            return []
        return [self.source.fault(len(closed) - 1, "no closing ';'; is the file cut off?")]


def split_sections(name: str, text: str) -> Sections:
    """Tell a file's metadata from its rows."""
    metadata, heading = {}, ""
    rows: list[str] = []
    lines = []
    for line, content in enumerate(text.split("\n"), start=1):
        row, _, comment = content.partition("~")
        if not (row := row.strip()):
            heading = comment if comment and not rows else heading
        elif not rows and (tag := _TAG.match(row)):
            key, value = " ".join(tag[1].upper().split()), tag[2].strip()
            metadata[key] = (line, value)
            if key in _SIZES:
                _SIZES[key].check(f"{name}, line {line}", _claimed(value))
        else:
            rows.append(row)
            lines.append(line)
    return Sections(name, metadata, heading, rows, lines, text.endswith("\n"))


def _claimed(value: str) -> float:
    """A size in the metadata; none if it is not a number, as most are not otherwise used."""
    try:
        return max(0.0, float(value))
    except ValueError:
        return 0.0
