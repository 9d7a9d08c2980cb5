"""A run's summary as a short table and a sentence."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich.table import Table
from rich.text import Text

from jaxsig._errors import how_many

if TYPE_CHECKING:
    import pandas as pd

_ROWS = {
    "total_time": ("Total travel time (veh-h)", ",.3f"),
    "person_hours": ("Total for people (person-h)", ",.3f"),
    "model_trip_time": ("Mean trip in the model (s)", ",.1f"),
    "first_day_simulated_trip_time": ("Mean trip in SUMO, first day (s)", ",.1f"),
    "simulated_trip_time": ("Mean trip in SUMO (s)", ",.1f"),
    "max_volume_capacity": ("Highest volume / capacity", ",.2f"),
    "links_over_capacity": ("Links over capacity", ","),
    "relative_gap": ("Relative gap", ".1e"),
}
_COMPARED = {
    "total_time": "Total (veh-h)",
    "first_day_total_time": "First day (veh-h)",
    "person_hours": "People (person-h)",
    "simulated_trip_time": "Trip in SUMO (s)",
}
_UNLIKELY_LOAD = 1.2  # volume / capacity


def outcome_table(summary: Mapping[str, Any]) -> Table:
    """The main measures; before and after, for a search."""
    is_search = summary["command"] == "optimize"
    prefixes = {"Before": "initial_", "After": ""} if is_search else {"": ""}
    table = Table("", box=None, show_header=is_search, padding=(0, 0, 0, 2))
    for heading in prefixes:
        table.add_column(heading, justify="right", overflow="fold")
    own = {"objective": (_objective_name(summary), ",.3f")} if "objective" in summary else {}
    if summary.get("objective") == summary.get("person_hours"):
        own = {}
    for key, (name, style) in (_ROWS | own if summary.get("guarded") else own | _ROWS).items():
        if key not in summary:
            continue
        if key == "simulated_trip_time" and (days := summary["details"].get("days")):
            name = f"Mean trip in SUMO, after {how_many(days, 'day')} (s)"
        values = (summary[prefix + key] for prefix in prefixes.values())
        table.add_row(name, *("-" if value is None else format(value, style) for value in values))
    for name, measures in summary.get("classes", {}).items():
        key, unit = (
            ("delay", "s a trip") if measures["delay"] else ("person_hours_of_delay", "person-h")
        )
        values = (summary[f"{prefix}classes"][name][key] for prefix in prefixes.values())
        table.add_row(Text(f"Delay, {name} ({unit})"), *(f"{x or 0:,.1f}" for x in values))
    if (bound := summary.get("lower_bound")) is not None:
        table.add_row("Lower bound (veh-h)", "", f"{bound:,.3f}")
    return table


def _objective_name(summary: Mapping[str, Any]) -> str:
    unit = "person-h" if "person_hours" in summary else "veh-h"
    if summary.get("guarded"):
        return f"Guarded total ({unit})"
    is_mean = "demand_scales" in summary["options"]
    return f"Mean over the demands ({unit})" if is_mean else "Objective"


def outcome_line(summary: Mapping[str, Any]) -> str:
    """What was gained, and at what cost."""
    seconds = f"{summary['seconds']:.1f} s"
    if summary["command"] == "assign":
        return f"Assigned by {summary['options']['solver']} in {seconds}."
    if summary["command"] == "estimate-demand":
        return f"Estimated in {summary['fit_iterations']} steps and {seconds}."
    before, after = summary["initial_total_time"], summary["total_time"]
    change = "is unchanged"
    if before and after is not None and after != before:
        change = f"{'fell' if after < before else 'rose'} by {abs(after / before - 1):.2%}"
    remarks = largest_gain_remark(summary), stand_in_remark(summary)
    lines = [" ".join(filter(None, [f"Total travel time {change}.", *remarks]))]
    if "offsets_changed" in summary:
        lines.append(offsets_line(summary))
    if (bound := summary.get("lower_bound")) is not None:
        lines.append(_bound_line(after, bound))
    effort = f"{summary['equilibria']:,} equilibria in {seconds}"
    lines.append(f"Method {summary['method']}: {effort}; stopped: {summary['stop_reason']}.")
    return "\n".join(lines)


def first_day_lines(summary: Mapping[str, Any]) -> list[str]:
    """The new plan on today's routes, if the summary has it."""
    if "first_day_total_time" not in summary:
        return []
    total = math.inf if (known := summary["first_day_total_time"]) is None else known
    over = how_many(summary["first_day_over_capacity"], "lane group")
    return [
        f"On the first day, before drivers change routes: {total:,.3f} veh-h with {over} over "
        "capacity."
    ]


def largest_gain_remark(summary: Mapping[str, Any]) -> str:
    """Which junction holds most of a search's gain, if one does."""
    if not (own := summary.get("largest_gain")):
        return ""
    name = f" ({own['name']})" * (own["name"] != str(own["junction"]))
    remark = f"Junction {own['junction']}{name} holds {own['share']:.0%} of the gain."
    if rests_on_overload(summary):
        remark += (
            f' Its lane group "{own["lane_group"]}" starts at {own["initial_volume_capacity"]:.2f} '
            "times capacity: check that count and saturation flow."
        )
    return remark


def rests_on_overload(summary: Mapping[str, Any]) -> bool:
    """Whether most of the gain is at a junction with more traffic than it could really pass."""
    return (summary.get("largest_gain", {}).get("initial_volume_capacity") or 0) > _UNLIKELY_LOAD


def comparison_table(plans: "pd.DataFrame") -> Table:
    """A row for each plan that was compared."""
    table = Table("Plan", box=None, padding=(0, 0, 0, 2))
    table.columns[0].overflow = "fold"
    rows = [[Text(name)] for name in plans["plan"]]
    for key, heading in _COMPARED.items():
        if key not in plans:
            continue
        table.add_column(heading, justify="right")
        for position, value in enumerate(plans[key]):
            cell = "-" if math.isnan(value) else f"{value:,.1f}"
            if key == "simulated_trip_time" and not math.isnan(value):
                cell += f" +/- {plans['simulated_spread'][position]:.1f}"
            if position and math.isfinite(change := value / (plans[key][0] or math.nan) - 1):
                cell += f" ({change:+z.1%})"
            rows[position].append(Text(cell))
    for row in rows:
        table.add_row(*row)
    return table


def stand_in_remark(summary: Mapping[str, Any]) -> str:
    """What a search's gain is measured against, if that is not today's control."""
    if not (actuated := summary.get("actuated")):
        return ""
    return (
        f'"Before" is a fixed-time stand-in and not today\'s actuated control, at '
        f"{len(actuated):,} of {how_many(summary['size']['signals'], 'signal')}, so the gain on "
        "the street may be much smaller."
    )


def offsets_line(summary: Mapping[str, Any]) -> str:
    """What a search with progression changed in offsets and groups."""

    def coordination(prefix: str) -> str:
        count, groups = summary[f"{prefix}coordinated"], summary[f"{prefix}groups"]
        return f"{count:,} in {how_many(groups, 'group')}" if count else "none"

    before, after = coordination("initial_"), coordination("")
    changed, signals = summary["offsets_changed"], how_many(summary["size"]["signals"], "signal")
    return (
        f"Offsets changed at {format(changed, ',') if changed else 'none'} of {signals}. "
        f"Coordinated: {after}, {'as before' if before == after else f'against {before} before'}."
    )


def sweep_row(row: Mapping[str, Any], varied: Sequence[str]) -> str:
    """One run of a sweep: what sets it apart, and how it ended."""
    stated = (key for key in varied if row[key] is not None and row[key] == row[key])  # not NaN
    name = " ".join(f"{key}={row[key]}" for key in stated) or row["run"]
    if row["status"] != "done":
        return f"{name}: {row['status']}"
    remark = "" if row["converged"] else ", not converged"
    return f"{name}: {row['total_time']:,.3f} veh-h in {row['seconds']:.1f} s{remark}"


def sweep_line(table: "pd.DataFrame") -> str:
    """How the runs of a sweep ended."""
    is_done = table["status"] == "done"
    line = f"{is_done.sum():,} of {len(table):,} runs are done"
    if missed := (is_done & ~table["converged"]).sum():
        line += f", {missed:,} of them short of their gap (converged in runs.csv)"
    if failed := (table["status"] == "failed").sum():
        line += f"; {failed:,} failed, and the same command tries those again"
    return line + "."


def _bound_line(total_time: float | None, bound: float) -> str:
    line = f"No plan can be under {bound:,.3f} veh-h"
    if total_time is None or bound <= 0:
        return line + "."
    percent = math.ceil(1e4 * max(total_time / bound - 1, 1e-9)) / 100  # up, to stay true
    return f"{line}, so this one is at most {percent:.2f}% from optimal."
