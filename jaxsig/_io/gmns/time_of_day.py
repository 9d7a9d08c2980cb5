"""The time-of-day tables, whose rows change links and movements while the chosen plans run."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxsig._errors import some_of
from jaxsig._io.gmns.plans import choose_plans
from jaxsig._io.gmns.tables import (
    DAYS,
    SCHEMAS,
    foreign_key,
    labels,
    numbers,
    primary_key,
    read_gmns_table,
    size,
    where,
    words,
)
from jaxsig._io.scenario import Files, gathering
from jaxsig._io.table import Table
from jaxsig._model.columns import Label

# The table that each changes, and its key.
CHANGES = {"link_tod": ("link", "link_id"), "movement_tod": ("movement", "mvmt_id")}
TIME_SETS = "time_set_definitions"
PLAN_TIMES = "plan_times"  # the role of signal_timing_plan.csv when other signals replace its own

_DAY = 24 * 60  # minutes
_CLOCK = r"([01]?\d|2[0-4]):?([0-5]\d)(?::00)?"
_TIME_DAY = re.compile(rf"([01]{{8}})_{_CLOCK}_{_CLOCK}")
_FLAGS = dict.fromkeys(("1", "true", "t", "yes"), "1") | dict.fromkeys(
    ("0", "false", "f", "no"), "0"
)
_NOT_VALUES = ("link_tod_id", "mvmt_tod_id", "time_day", "timeday_id")
_OUTRANKED = {"capacity": "VDF_cap1", "lanes": "VDF_cap1", "free_speed": "VDF_fftt1"}
_NO_PLAN = "no timing plan with a time of day is chosen (--timing-plan, timing_plan=)"

Minutes = Bool[np.ndarray, "days minutes"]  # Sunday to Saturday, and a holiday


def apply_time_of_day(
    files: Files,
    tables: Mapping[str, Table],
    timing_plan: Label | Iterable[Label] | None,
    faults: list[str],
    notes: list[str],
) -> dict[str, Table]:
    """The link and movement tables that the chosen plans' time changes, by kind."""
    changed: dict[str, Table] = {}
    if not (kinds := [kind for kind in CHANGES if kind in files]):
        return changed
    with gathering(faults):
        plans = tables.get("signal_timing_plan")
        if plans is None and PLAN_TIMES in files:
            plans = read_gmns_table(files[PLAN_TIMES], "signal_timing_plan", [])
        names = _plan_times(plans, timing_plan, faults) if plans else []
        sets = _time_sets(files.get(TIME_SETS), faults, notes) if names else {}
        shared = _shared_minutes(names, sets)
        for kind in kinds:
            target = CHANGES[kind][0]
            unused = f"{files[kind]} is not used, as"
            if not names:
                notes.append(f"{unused} {_NO_PLAN}.")
            elif shared is not None and not shared.any():
                notes.append(f"{unused} the chosen plans never run together ({some_of(names)}).")
            elif target not in tables:
                notes.append(f"{unused} there are no rows in {target}.csv.")
            elif table := read_gmns_table(files[kind], kind, notes):
                rows = _rows_in_force(table, names, sets, notes)
                changed[target] = _changed(tables[target], table, rows, kind, faults, notes)
    return changed


def _times(table: Table) -> list[Any]:
    stated = zip(labels(table, "time_day"), labels(table, "timeday_id"), strict=True)
    return [timeday_id if time_day is None else time_day for time_day, timeday_id in stated]


def _plan_times(
    plans: Table, wanted: Label | Iterable[Label] | None, faults: list[str]
) -> list[Label]:
    """The times that the chosen plans state. There are none while the choice is open."""
    open_choice: list[str] = []
    row_of, times = primary_key(plans, "timing_plan_id", open_choice), _times(plans)
    chosen = choose_plans(plans, row_of, wanted, open_choice, [])
    if open_choice:
        faults += open_choice if wanted is not None else []
        return []
    return [time for time in dict.fromkeys(times[row_of[p]] for p in chosen) if time is not None]


def _time_sets(path: Path | None, faults: list[str], notes: list[str]) -> dict[Label, str]:
    """Each named time, written as a time_day."""
    if path is None or (table := read_gmns_table(path, TIME_SETS, notes)) is None:
        return {}
    days = [[_FLAGS.get(word, "?") for word in words(table, day)] for day in DAYS]
    start, end = (table.columns[name] for name in ("start_time", "end_time"))
    rows = primary_key(table, "timeday_id", faults)
    texts = [f"{''.join(d[r] for d in days)}_{start[r]}_{end[r]}" for r in range(size(table))]
    cause = "each day must be true or false, and the times HH:MM"
    faults += table.faults(where([not _TIME_DAY.fullmatch(text) for text in texts]), cause)
    return {name: texts[row] for name, row in rows.items()}


def _minutes(name: Label | None, sets: Mapping[Label, str]) -> Minutes | None:
    """None if the time is neither a time_day nor the id of one."""
    if name is None or not (match := _TIME_DAY.fullmatch(sets.get(name, str(name)))):
        return None
    start, end = (60 * int(match[group]) + int(match[group + 1]) for group in (2, 4))
    end += end == _DAY - 1  # 23:59 is a way to write midnight
    days, clock = np.array([[flag == "1"] for flag in match[1]]), np.arange(_DAY)
    if start < end:
        return days & (start <= clock) & (clock < end)
    mornings_after = np.concatenate([np.roll(days[:7], 1), days[7:]])
    return (days & (start <= clock)) | (mornings_after & (clock < end))


def _shared_minutes(names: list[Label], sets: Mapping[Label, str]) -> Minutes | None:
    """When all of these times hold. None if any of them is unknown."""
    known = [minutes for name in names if (minutes := _minutes(name, sets)) is not None]
    return np.logical_and.reduce(known) if len(known) == len(names) else None


def _rows_in_force(
    table: Table, names: list[Label], sets: Mapping[Label, str], notes: list[str]
) -> list[int]:
    """The rows that hold while all the plans run. The notes account for every row."""
    shared = _shared_minutes(names, sets)
    applied = f"applied for {' and '.join(map(str, names))}"

    def verdict(name: Label | None) -> str:
        if name in names:
            return applied
        if (minutes := _minutes(name, sets)) is None or shared is None:
            return (
                "left out for a time that cannot be compared with the plan's; write both like "
                f"01111100_0600_0900, or define them in {TIME_SETS}.csv"
            )
        if (covered := minutes[shared]).all():
            return applied
        if covered.any():
            return "left out for holding in only a part of the plan's time"
        return "left out for being at another time than the plan"

    times = _times(table)
    verdicts = {name: verdict(name) for name in dict.fromkeys(times)}
    for text in dict.fromkeys(verdicts.values()):
        rows = where([verdicts[name] == text for name in times])
        notes += table.notes(rows, text)
    return where([verdicts[name] == applied for name in times])


def _changed(
    base: Table, table: Table, rows: list[int], kind: str, faults: list[str], notes: list[str]
) -> Table:
    """The base table, with each value that these rows state in place of its own."""
    target, key = CHANGES[kind]
    schema, row_of = SCHEMAS[kind], primary_key(base, key, [])
    ids = foreign_key(table, key, row_of, target, faults)
    rows = [row for row in rows if ids[row] is not None]
    columns, stated = dict(base.columns), dict(base.stated)
    given = dict(table.columns)
    if "start_ib_lane" in given:  # a blank end means one lane, and not the base table's end
        start, end = numbers(table, "start_ib_lane"), numbers(table, "end_ib_lane")
        given["end_ib_lane"] = np.where(np.isnan(end), start, end).tolist()
    for name in [name for name in given if name not in (key, *_NOT_VALUES)]:
        blank: Any = math.nan if name in schema.numbers else ""
        values, units = given[name], table.stated.get(name, [""] * size(table))
        own = [row for row in rows if values[row] != "" and not pd.isna(values[row])]
        if name in schema.numbers and not name.endswith("_lane"):
            faults += table.faults((r for r in own if values[r] < 0), f"{name} is negative", values)
        if name == "free_speed":
            faults += table.faults((r for r in own if values[r] == 0), f"{name} is zero")
        if first := _OUTRANKED.get(name):
            is_outranked = ~np.isnan(numbers(base, first))
            lost = [row for row in own if is_outranked[row_of[ids[row]]]]
            cause = f"{name} has no effect on the link, whose {first} comes first"
            notes += table.notes(lost, cause)

        column = list(columns.get(name, [blank] * size(base)))
        column_units = list(stated.get(name, [""] * size(base)))
        earlier: dict[Label, int] = {}
        for row in own:
            other = earlier.setdefault(ids[row], row)
            if (values[other], units[other]) != (values[row], units[row]):
                cause = (
                    f"{table.place(other)} gives {target} {ids[row]} another {name} at this time"
                )
                faults.append(table.fault(row, cause))
            column[row_of[ids[row]]], column_units[row_of[ids[row]]] = values[row], units[row]
        if own:
            columns[name], stated[name] = column, column_units
    return replace(base, columns=columns, stated=stated)
