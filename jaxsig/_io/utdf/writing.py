"""Writing a UTDF file back, with only the cells of changed timings replaced."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsig._errors import InputError
from jaxsig._io.output import PathLike, write_file
from jaxsig._io.signal_table import feasible_plan
from jaxsig._io.text import evident_encoding
from jaxsig._io.utdf.controllers import DIGITS, Controller, around
from jaxsig._io.utdf.offsets import Times, events_of, kept_start
from jaxsig._io.utdf.records import Records
from jaxsig._model.problem import Problem
from jaxsig._model.rounding import round_plan

_NAME = "utdf.csv"
_DATA = 2  # its position in [Timeplans]
_NUMBER = re.compile(r"[+-]?[0-9.,]+(?:[eE][+-]?[0-9]+)?")


def write_utdf(path: PathLike, problem: Problem, splits: Float[ArrayLike, " phases"]) -> None:
    """Write the UTDF file that a problem was loaded from, with the timings of `splits`.

    Splits are rounded to the file's precision, and every other byte is kept. The file is written
    whole or not at all, and never over the one that was read.

    Raises:
        InputError: If the splits are not feasible, or the signals are not a UTDF file's own.
    """
    original = problem._provenance.original
    if not isinstance(original, UtdfFile):
        raise InputError(
            "this problem's signals are not those of a UTDF file; write_signals writes any others"
        )
    write_file(path, original.retimed(problem, splits)[_NAME], inputs=[original.path])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UtdfFile:
    """A file as it was read, and where its timings stand. It is a problem's `Original`."""

    path: Path
    content: bytes
    controllers: Mapping[int, Controller]
    phase_columns: tuple[str, ...]
    delimiter: str
    decimal_mark: str

    @classmethod
    def of(cls, path: Path, records: Records, controllers: list[Controller]) -> "UtdfFile":
        """Keep what writing needs."""
        return cls(
            path=path.absolute(),
            content=path.read_bytes(),
            controllers={controller.id: controller for controller in controllers},
            phase_columns=records.phase_columns,
            delimiter=records.delimiter,
            decimal_mark=records.decimal_mark,
        )

    @property
    def resolution(self) -> float:
        """Synchro's tenth of a second, unless the file's own times are finer."""
        phases = [p for c in self.controllers.values() for p in c.phases.values()]
        times = [time for phase in phases for time in (phase.split, phase.clearance)]
        digits = next(d for d in range(1, DIGITS + 1) if all(round(t, d) == t for t in times))
        return 10.0**-digits

    def retimed(self, problem: Problem, splits: Float[ArrayLike, " phases"]) -> dict[str, bytes]:
        """The file under a plan, by name."""
        plan = round_plan(problem, feasible_plan(problem, splits), seconds=self.resolution)
        seconds = np.round(plan * problem.cycle + problem._layout.phases.lost_time, DIGITS)
        new = dict(zip(problem.phases, seconds.tolist(), strict=True))

        cycles = {
            junction: float(x)
            for (junction, _), x in zip(problem.phases, problem.cycle, strict=True)
        }

        encoding = _lossless_encoding(self.content)
        lines = re.findall(r"[^\r\n]*(?:\r+\n|\r|\n|\Z)", self.content.decode(encoding))
        for junction, controller in self.controllers.items():
            old = {number: phase.split for number, phase in controller.phases.items()}
            wanted = {number: new.get((junction, number), old[number]) for number in old}
            if wanted == old:
                continue
            cycle, records = cycles[junction], {}
            if cycle != controller.cycle:
                offset = around(controller.plan.get("Offset"), cycle)
                records = {"Cycle Length": {"DATA": cycle}, "Offset": {"DATA": offset}}
            for record, times in (records | retime(controller, wanted, cycle)).items():
                sheet = controller.plan if record in records else controller.timing
                stated = sheet.row(record)
                if changes := {c: t for c, t in times.items() if stated.get(c, t) != t}:
                    row = sheet.line_of(record) - 1
                    lines[row] = self._replace(lines[row], changes)
        return {_NAME: "".join(lines).encode(encoding)}

    def _replace(self, line: str, times: Mapping[str, float]) -> str:
        """Put numbers into a row of [Phases] or [Timeplans], keeping its quotes and spaces."""
        between = re.escape(self.delimiter)
        cells = re.findall(rf'(?:^|{between})((?: *"[^"]*")?[^{between}]*)', line)
        for column, seconds in times.items():
            position = _DATA if column == "DATA" else self.phase_columns.index(column)
            text = f"{seconds:.{DIGITS}f}".rstrip("0").rstrip(".").replace(".", self.decimal_mark)
            if self.delimiter in text and '"' not in cells[position]:
                text = f'"{text}"'
            cells[position] = _NUMBER.sub(text, cells[position], count=1)
        return self.delimiter.join(cells)


def _lossless_encoding(content: bytes) -> str:
    """A codec that shows the file's digits and line ends, and gives back every byte."""
    encoding = evident_encoding(content) or "utf-8"
    if encoding in ("utf-16", "utf-32"):  # with its byte order named, the mark stays a character
        return encoding + ("-le" if content.startswith(b"\xff") else "-be")
    return "latin-1" if encoding == "utf-8" else encoding


def retime(controller: Controller, splits: Mapping[int, float], cycle: float) -> Times:
    """Every record of [Phases] that depends on the splits, in seconds and by phase number."""
    after, shift = events_of(controller, splits), kept_start(controller, splits)
    offset = controller.plan.get("Offset")

    times: Times = {}
    for record, events in after.items():
        times[record] = {column: around(time + shift, cycle) for column, time in events.items()}
        if record != "End":
            times[f"Local{record}"] = {
                column: around(time + shift - offset, cycle) for column, time in events.items()
            }
    times["MaxGreen"] = times["ActGreen"] = {
        phase.column: round(splits[number] - phase.clearance, DIGITS)
        for number, phase in controller.phases.items()
    }
    return times
