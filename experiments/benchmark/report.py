"""The results as JSON, and the same as a Markdown table."""

import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import jaxsig
from experiments.benchmark.comparisons import Row
from experiments.benchmark.measuring import ENOUGH_SECONDS, REPEATS, cores

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "pytraf", "aequilibrae", "cma")
_COLUMNS = (
    *("Work", "Network", "jaxsig", "First run", "Compiling", "Memory", "Gap"),
    *("Against", "Its time", "Its memory", "Its gap", "Ratio", "Target", "Notes"),
)
_METHOD = (
    f"Float64. A time is for all the plans of its row: the median of up to {REPEATS} runs, fewer "
    f"once {ENOUGH_SECONDS:g} s are spent, after a warm-up. Compiling is left out, except from "
    "searches and whole processes. Memory is the peak of the solver's own processes, with the "
    "devices' after a plus sign. A gap is the worst of its row, recomputed with SciPy. The ratio "
    "is the other side's time over jaxsig's; for searches, its plan's total time over that of "
    "jaxsig's plan."
)
_QUICK = "**A quick run checks answers only: its times and memory mean nothing.**"


class Report:
    """Rows as they arrive, with the machine that they were measured on."""

    method = _METHOD

    def __init__(self, devices: list[str], *, quick: bool) -> None:
        self.quick = quick
        self.hardware = _hardware(devices)
        self.versions = _versions()
        self.rows: list[dict[str, Any]] = []
        self.skipped: list[dict[str, str]] = []

    def add(self, section: str, network: str, row: Row, target: float | None) -> None:
        met = None if target is None else row.ratio >= target and not (row.faults or row.misses)
        labels = {"section": section, "network": network, "target": target, "met": met}
        self.rows.append(labels | asdict(row))

    def skip(self, section: str, network: str, reason: str) -> None:
        self.skipped.append({"section": section, "network": network, "reason": reason})

    def write(self, folder: Path) -> None:
        public = {name: value for name, value in vars(self).items() if name[0] != "_"}
        (folder / "benchmark.json").write_text(json.dumps(public, indent=2) + "\n", "utf-8")
        (folder / "benchmark.md").write_text(self.markdown(), "utf-8")

    def tables(self) -> list[str]:
        return [table(_COLUMNS, map(_cells, self.rows))]

    def markdown(self) -> str:
        machine = "{processor}, {cores} cores, {gigabytes} GB, {system}".format(**self.hardware)
        versions = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        skip = "- Skipped {section} on {network}: {reason}."
        paragraphs = (
            *self.tables(),
            "\n".join(skip.format(**skipped) for skipped in self.skipped),
            _QUICK if self.quick else self.method,
            f"{machine}. JAX devices: {', '.join(self.hardware['devices'])}. {versions}.",
        )
        return "\n\n".join(filter(None, paragraphs)) + "\n"


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """In Markdown, and empty if there are no rows."""
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines) if lines[2:] else ""


def _cells(row: dict[str, Any]) -> list[str]:
    ours, other, ratio, target = row["ours"], row["other"], row["ratio"], row["target"]
    against = [""] * 5
    if other:
        digits = ".2f" if ours["total_time"] is None else ".5f"
        costs = [duration(other["seconds"]), _memory(other), _gap(other)]
        against = [other["solver"], *costs, format(ratio, digits)]
    notes = [*(f"**WRONG: {fault}**" for fault in row["faults"]), *row["misses"], *row["notes"]]
    return [
        row["work"],
        row["network"],
        duration(ours["seconds"]),
        duration(ours["first_seconds"]),
        duration(ours["compile_seconds"]),
        _memory(ours),
        _gap(ours),
        *against,
        "" if target is None else f"{target:.3g}, {'met' if row['met'] else 'missed'}",
        "; ".join(notes),
    ]


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _memory(side: dict[str, Any]) -> str:
    peaks = filter(None, (side["peak_bytes"], side["device_peak_bytes"]))
    return " + ".join(f"{peak / 1e6:,.0f}" for peak in peaks) + " MB"


def _gap(side: dict[str, Any]) -> str:
    return "" if side["gap"] is None else f"{side['gap']:.1e}"


def _hardware(devices: list[str]) -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    return {
        "processor": models[0] if models else platform.machine(),
        "cores": cores(),
        "gigabytes": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9),
        "system": platform.system(),
        "devices": devices,
    }


def _versions() -> dict[str, str]:
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    packages = {name: installed[name] for name in _PACKAGES if name in installed}
    return {"Python": platform.python_version(), "jaxsig": jaxsig.__version__, **packages}
