"""A run's summary as a short table and a sentence."""

from collections.abc import Mapping
from typing import Any

from rich.table import Table

_ROWS = {
    "total_time": ("Total travel time (veh-h)", ",.3f"),
    "max_volume_capacity": ("Highest volume / capacity", ",.2f"),
    "links_over_capacity": ("Links over capacity", ","),
    "relative_gap": ("Relative gap", ".1e"),
}


def outcome_table(summary: Mapping[str, Any]) -> Table:
    """The main measures; before and after, for a search."""
    is_search = summary["command"] == "optimize"
    prefixes = {"Before": "initial_", "After": ""} if is_search else {"": ""}
    table = Table("", box=None, show_header=is_search, padding=(0, 0, 0, 2))
    for heading in prefixes:
        table.add_column(heading, justify="right", overflow="fold")
    for key, (name, style) in _ROWS.items():
        values = (summary[prefix + key] for prefix in prefixes.values())
        table.add_row(name, *("-" if value is None else format(value, style) for value in values))
    return table


def outcome_line(summary: Mapping[str, Any]) -> str:
    """What was gained, and at what cost."""
    seconds = f"{summary['seconds']:.1f} s"
    if summary["command"] == "assign":
        return f"Assigned by {summary['options']['solver']} in {seconds}."
    before, after = summary["initial_total_time"], summary["total_time"]
    change = "is unchanged"
    if before and after is not None and after != before:
        change = f"{'fell' if after < before else 'rose'} by {abs(after / before - 1):.2%}"
    lines = [f"Total travel time {change}."]
    if (bound := summary.get("lower_bound")) is not None:
        lines.append(f"No plan can be under {bound:,.3f} veh-h.")
    effort = f"{summary['equilibria']:,} equilibria in {seconds}"
    lines.append(f"Method {summary['method']}: {effort}; stopped: {summary['stop_reason']}.")
    return "\n".join(lines)
