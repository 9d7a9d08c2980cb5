"""The results, with a cell for each side of a row."""

import textwrap
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmark.gpu.sides import PLANS_PER_CORE, PytrafSide, Side
from experiments.benchmark.gpu.works import GAPS, KINDS, Work
from experiments.benchmark.measuring import ENOUGH_SECONDS, Measurement
from experiments.benchmark.report import Report, duration, table

_DEVICE, _FLOAT32, _CPU, _PYTRAF = "device in float64", "device in float32", "CPU", PytrafSide.name
_COLUMNS = (
    *("Work", "Network", "Device", "First run", "Its memory", "In float32", "CPU", "Over CPU"),
    *("pytraf", "Over pytraf", "Worst gap", "Gap in float32", "Notes"),
)
_SMALL_COLUMNS = ("Work", "Network", "Device", "CPU", "Over CPU", "Worst gap", "Notes")
_REASON_WIDTH = 200


class Table(Report):
    """Written again whenever a side reports, so that a run that is cut short keeps its rows."""

    method = (
        f"Float64 at a gap of {GAPS['float64']:g}, and float32 at {GAPS['float32']:g}, once "
        "compiled. Device is jaxsig on JAX's default device; CPU is jaxsig, and pytraf a process, "
        "on each core. Sides are timed one at a time, until their results are ready: the median of "
        f"the runs that fill {ENOUGH_SECONDS / 2:g} s. CPU and pytraf solve only the first plans, "
        f"as many as take about {ENOUGH_SECONDS:g} s and at least {PLANS_PER_CORE} for each core; "
        "a cell then says how many, and ratios are of plans per second. A first run includes "
        "compiling, beside that of other rows. Random plans start from empty roads, as pytraf "
        "always does; all others start from the current plan's equilibrium, which is not timed. "
        "Gradients run under `jit` and `vmap`, on the CPU also under `shard_map`, and their start "
        "holds the routes that the plans need. For central differences `assign` is timed on the "
        "shifted plans, so that their flows can be checked. SciPy recomputes the gap of every plan "
        "of every side and, except under logit, its balance of flows. The worst gap is jaxsig's."
    )

    def __init__(self, devices: list[str], folder: Path, *, quick: bool) -> None:
        super().__init__(devices, quick=quick)
        self._folder = folder
        self._rows: dict[Work, dict[str, Any]] = {}

    @property
    def is_wrong(self) -> bool:
        return any(side["faults"] for row in self.rows for side in _of_jaxsig(row))

    def expect(self, work: Work) -> None:
        """Keep a place for its row."""
        title = KINDS[work.kind].format(count := len(work.plans("float64")))
        labels = {"kind": work.kind, "work": title, "network": work.case.name, "plans": count}
        self._rows[work] = labels | {"is_small": work.is_small, "note": work.note}
        self._rows[work] |= {"sides": {}, "failures": {}}
        self.rows.append(self._rows[work])

    def record(
        self, side: Side, timing: Measurement, plans: int, faults: Sequence[str] = ()
    ) -> None:
        cell = asdict(timing) | {"plans": plans, "faults": faults}
        self._rows[side.work]["sides"][side.name] = cell
        self.write(self._folder)

    def fail(self, side: Side, reason: str) -> None:
        self._rows[side.work]["failures"][side.name] = reason
        self.write(self._folder)

    def tables(self) -> list[str]:
        def of(columns: Sequence[str], *, is_small: bool) -> str:
            rows = (_cells(row) for row in self.rows if row["is_small"] == is_small)
            return table(columns, ([cells[name] for name in columns] for cells in rows))

        return [of(_COLUMNS, is_small=False), of(_SMALL_COLUMNS, is_small=True)]


def _of_jaxsig(row: dict[str, Any]) -> list[dict[str, Any]]:
    return [side for name, side in row["sides"].items() if name != _PYTRAF]


def _cells(row: dict[str, Any]) -> dict[str, str]:
    sides = row["sides"]
    device = sides.get(_DEVICE, {})

    def time(name: str) -> str:
        if not (side := sides.get(name)):
            return "failed" if name in row["failures"] else ""
        share = f" for {side['plans']:,}" if side["plans"] < row["plans"] else ""
        return duration(side["seconds"]) + share

    def ratio(name: str) -> str:
        if not (device and (side := sides.get(name))):
            return ""
        over = side["seconds"] / side["plans"] * device["plans"] / device["seconds"]
        return f"{over:,.0f}" if over >= 10 else f"{over:.2g}"

    def gap(*names: str) -> str:
        gaps = [sides[name]["gap"] for name in names if name in sides]
        return "unchecked" if None in gaps else f"{np.max(gaps):.1e}" if gaps else ""

    notes = [f"**WRONG: {fault}**" for side in _of_jaxsig(row) for fault in side["faults"]]
    for name, reason in row["failures"].items():
        notes.append(f"{name}: {textwrap.shorten(reason, _REASON_WIDTH).replace('|', '/')}")
    notes += [*sides.get(_PYTRAF, {}).get("faults", ()), row["note"]]
    peak = device.get("device_peak_bytes")
    return {
        "Work": row["work"],
        "Network": row["network"],
        "Device": time(_DEVICE),
        "First run": duration(device.get("first_seconds")),
        "Its memory": f"{peak / 1e9:.3g} GB" if peak else "",
        "In float32": time(_FLOAT32),
        "CPU": time(_CPU),
        "Over CPU": ratio(_CPU),
        "pytraf": time(_PYTRAF),
        "Over pytraf": ratio(_PYTRAF),
        "Worst gap": gap(_DEVICE, _CPU),
        "Gap in float32": gap(_FLOAT32),
        "Notes": "; ".join(filter(None, notes)),
    }
