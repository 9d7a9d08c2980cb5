"""A run's summary as a short table and a few sentences."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich.table import Table
from rich.text import Text

from jaxsig._errors import how_many

if TYPE_CHECKING:
    import pandas as pd

_ROWS = {
    "first_day_simulated_trip_time": ("Mean trip in SUMO, first day (s)", ",.1f"),
    "simulated_trip_time": ("Mean trip in SUMO (s)", ",.1f"),
    "model_trip_time": ("Mean trip in the model (s)", ",.1f"),
    "delay_in_scope": ("Delay where timings may change (veh-h)", ",.3f"),
    "total_time": ("Total travel time (veh-h)", ",.3f"),
    "person_hours": ("Total for people (person-h)", ",.3f"),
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
_NOISE = 1e-9  # of a total; two solves of one plan differ by less
_LEAST_SHARE = 1e-4  # that is printed as a percentage
_SHOWN_NOTES = 3
# Notes on what could make a result wrong come first, and those that any input gets come last.
_TELLING = re.compile(r"\b(estimated|left out|closed|unit|nearest lane|keep their timing)\b")
_ROUTINE = re.compile("^Signals are modelled|^The model does not follow|not used|fixed routes")

PAPERS_PROBLEM = (
    "This is the paper's problem, in which drivers adapt perfectly, and no plan for a street."
)


def chief_notes(notes: Sequence[str]) -> list[str]:
    """The few notes that matter most."""
    ranked = sorted(
        notes, key=lambda note: (bool(_ROUTINE.search(note)), not _TELLING.search(note))
    )
    return ranked[:_SHOWN_NOTES]


def outcome_table(summary: Mapping[str, Any]) -> Table:
    """The main measures; before and after, for a search."""
    is_search = summary["command"] == "optimize"
    prefixes = {"Before": "initial_", "After": ""} if is_search else {"": ""}
    table = Table("", box=None, show_header=is_search, padding=(0, 0, 0, 2))
    for heading in prefixes:
        table.add_column(heading, justify="right", overflow="fold")
    own = {"objective": (_objective_name(summary), ",.3f")} if "objective" in summary else {}
    if summary.get("guarded") or summary.get("objective") == summary.get("person_hours"):
        own = {}
    for key, (name, style) in (own | _ROWS).items():
        if all(summary.get(prefix + key) is None for prefix in prefixes.values()):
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
    is_mean = "demand_scales" in summary["options"]
    return f"Mean over the demands ({unit})" if is_mean else "Objective"


def outcome_line(summary: Mapping[str, Any]) -> str:
    """What was gained, and at what cost. The first line is the headline."""
    seconds = f"{summary['seconds']:.1f} s"
    if summary["command"] == "assign":
        return f"Assigned by {summary['options']['solver']} in {seconds}."
    if summary["command"] == "estimate-demand":
        return f"Estimated in {summary['fit_iterations']} steps and {seconds}."
    lines = [headline(summary), _first_day_line(summary)]
    if "caveat" in summary:
        lines.append(summary["caveat"])
    if "offsets_changed" in summary:
        lines.append(offsets_line(summary))
    if (bound := summary.get("lower_bound")) is not None:
        lines.append(_bound_line(summary["total_time"], bound))
    effort = f"{summary['equilibria']:,} equilibria in {seconds}"
    lines.append(f"Method {summary['method']}: {effort}; stopped: {summary['stop_reason']}.")
    return "\n".join(lines)


def headline(summary: Mapping[str, Any]) -> str:
    """What a search gained, and what that rests on."""
    remarks = *_gains(summary), _largest_gain_remark(summary), stand_in_remark(summary)
    return " ".join(filter(None, remarks))


def _gains(summary: Mapping[str, Any]) -> Iterator[str]:
    """What SUMO found, then what the junctions that may change save, then the whole network."""
    before, after = summary["initial_total_time"], summary["total_time"]
    old, new = (summary.get(f"{when}simulated_trip_time") for when in ("initial_", ""))
    whose = "the whole network's " * ("junctions_in_scope" in summary)
    sentences = [_scope_remark(summary), f"{whose}total travel time {_change(before, after)}."]
    sentences = [sentence for sentence in sentences if sentence]
    if old is not None and new is not None:
        times = f"at {old:,.1f} s" if old == new else f"from {old:,.1f} to {new:,.1f} s"
        days = f" after {how_many(days, 'day')}" if (days := summary["details"].get("days")) else ""
        yield f"In SUMO, the mean trip{days} {_change(old, new)}, {times}."
        sentences[0] = f"in the model, {sentences[0]}"
    elif summary["details"].get("checked") is False:
        yield "This plan is unchecked."
        sentences[0] = f"in the model, {sentences[0]}"
    yield from (sentence[0].upper() + sentence[1:] for sentence in sentences)


def _change(before: float | None, after: float | None) -> str:
    if before is None or after is None:
        return "is unknown"
    if not before or math.isclose(before, after, rel_tol=_NOISE):
        return "is unchanged"
    share = abs(after / before - 1)
    amount = "less than 0.01%" if share < _LEAST_SHARE else f"{share:.2%}"
    return f"{'fell' if after < before else 'rose'} by {amount}"


def _scope_remark(summary: Mapping[str, Any]) -> str:
    """The hours saved in the whole network, against the delay that the search could work on."""
    before, after = summary["initial_total_time"], summary["total_time"]
    if "junctions_in_scope" not in summary or before is None or after is None:
        return ""
    place = f"the {how_many(summary['junctions_in_scope'], 'junction')} that may change"
    if not round(hours := before - after, 3):
        return f"the plan saves nothing at {place}."
    remark = f"the plan {'saves' if hours > 0 else 'adds'} {abs(hours):,.3f} veh-h"
    if not (delay := summary["initial_delay_in_scope"]):
        return f"{remark} at {place}."
    whose = "today's" if summary["options"].get("start", "current") == "current" else "the start's"
    return f"{remark}, which is {abs(hours) / delay:.2%} of {whose} delay at {place}."


def _first_day_line(summary: Mapping[str, Any]) -> str:
    """The new plan on today's routes. A change that is small for the network is given in hours."""
    total = math.inf if (known := summary["first_day_total_time"]) is None else known
    before, changes = summary["initial_total_time"], []
    if before and known is not None and round(total - before, 3):
        is_small = abs(total / before - 1) < _LEAST_SHARE
        changes += [f"{total - before:+,.3f} veh-h"] * (is_small or "junctions_in_scope" in summary)
        changes += [f"{total / before - 1:+,.2%}"] * (not is_small)
    change = f" ({', '.join(changes)})" if changes else ""
    over = how_many(summary["first_day_over_capacity"], "lane group")
    return (
        f"On the first day, before drivers change routes: {total:,.3f} veh-h{change}, with {over} "
        "over capacity."
    )


def _largest_gain_remark(summary: Mapping[str, Any]) -> str:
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
    """What a search's gain is measured against, if that is not today's control.

    SUMO runs that control itself, and a plan that it has not checked leaves such signals alone.
    """
    if not (actuated := summary.get("actuated")) or "checked" in summary.get("details", {}):
        return ""
    return (
        f'In the model, "Before" is a fixed-time stand-in and not today\'s actuated control, at '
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
    return "\n".join([line + ".", *table.attrs["caveats"]])


def _bound_line(total_time: float | None, bound: float) -> str:
    line = f"No plan can be under {bound:,.3f} veh-h"
    if total_time is None or bound <= 0:
        return line + "."
    percent = math.ceil(1e4 * max(total_time / bound - 1, 1e-9)) / 100  # up, to stay true
    return f"{line}, so this one is at most {percent:.2f}% from optimal."
