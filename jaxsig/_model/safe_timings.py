"""The minimum greens and lost times of a real network's signals, where its input states none."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Bool, Float

from jaxsig._errors import InputError, some_of
from jaxsig._model.columns import Label
from jaxsig._model.phases import PhaseTable, collect_phases
from jaxsig._model.signals import Needs, Signals, note_short

LEAST_GREEN = 5.0  # seconds
LOST_TIME = 4.0  # seconds a phase, as the HCM assumes
_LONGEST_CLEARANCE = 8.0  # seconds; greens that leave more than this for each phase hold a slip
_EXACT = 1e-6  # seconds; below this a difference comes from arithmetic

Seconds = Float[np.ndarray, " phases"]


def spare_time(cycle: float, bare: float, cleared: float) -> float:
    """The seconds that stated greens leave to each phase that states no lost time.

    Where that is under `LOST_TIME`, the greens include the rest of it.

    Args:
        bare, cleared: The length of all the phases, if those lose nothing and if they lose
            `LOST_TIME`. NaN if a green is blank.
    """
    spare = LOST_TIME * (cycle - bare) / (cleared - bare) if cleared > bare else np.nan
    return round(max(spare, 0), 6) if spare <= _LONGEST_CLEARANCE else LOST_TIME


def lost_times(
    green: Seconds, spare: Seconds, has_vehicles: Bool[np.ndarray, " phases"]
) -> Seconds:
    """For phases that state none. A short phase without vehicles is itself a clearance."""
    room = np.where(has_vehicles, np.nan, green + spare - LEAST_GREEN)
    return np.maximum(spare, np.fmin(room, LOST_TIME))


def with_safe_timings(signals: Signals, notes: list[str]) -> Signals:
    """The table with a minimum green and a lost time for every phase."""
    table = PhaseTable(signals)
    no_least, no_lost = (np.isnan(table.stated(name)) for name in ("min_green", "lost_time"))
    if table.faults or not (no_least | no_lost).any():  # faults are reported with the problem
        return signals
    lengths = (table.lengths(table.lost_time + extra) for extra in (0, LOST_TIME * no_lost))
    spare = no_lost * np.fromiter(map(spare_time, table.cycle, *lengths), float)
    has_vehicles = np.array(
        [any(signals.to_node[r] is not None for r in own) for own in table.rows]
    )
    lost = no_lost * lost_times(table.green, spare, has_vehicles)
    included = lost - spare
    green = np.maximum(table.green - included, 0)

    # Nothing says how short a phase without vehicles may be, as it may hold a crossing.
    wanted = np.where(has_vehicles | np.isnan(green), LEAST_GREEN, green)
    today = np.where(included > 0, np.nan, np.maximum(green, table.min_green))
    least = np.where(no_least, np.fmin.reduce([wanted, table.max_green, today]), table.min_green)
    most = table.stated("max_green")
    is_locked = (least == most) & (included > 0) & (green >= LEAST_GREEN)
    least, most = np.where(is_locked, green, [least, most])

    def junctions(is_so: np.ndarray) -> list[Label]:
        return list(dict.fromkeys(table.labels[at][0] for at in np.flatnonzero(is_so)))

    assumed = [f"a minimum green of {LEAST_GREEN:g} s"] * bool(no_least.any())
    assumed += [f"a lost time of at least {LOST_TIME:g} s"] * bool(no_lost.any())
    note = f"{signals.source.name}: phases that state none get {' and '.join(assumed)}."
    if gross := junctions(included > _EXACT):
        note += f" The greens of junction {some_of(gross)} leave no room, so it is taken from them."
    notes.append(note)
    notes += note_short(
        (table.labels[at][0], table.labels[at][1], Needs(LEAST_GREEN, np.nan, np.nan, green[at]))
        for at in np.flatnonzero(no_least & has_vehicles & (included == 0))
    )
    columns = {"min_green": least, "max_green": most, "lost_time": lost + table.lost_time}
    columns["green"] = green
    signals = signals._with_columns(**{name: x[table.of_row] for name, x in columns.items()})
    return lengthened(signals, junctions((included > 0) & (green < least - _EXACT)), notes)


def lengthened(signals: Signals, junctions: Collection[Label], notes: list[str]) -> Signals:
    """The table with the nearest feasible greens at junctions where some have become too short."""
    if not junctions:
        return signals
    is_short = np.array([junction in junctions for junction in signals.junction])
    stated = signals.green
    signals = signals._with_columns(green=np.where(is_short, np.nan, stated))
    try:
        phases = collect_phases(signals)
    except InputError:  # it is reported when the problem is built
        return signals
    green = phases.splits * phases.cycle
    green[phases.of_row[is_short]] = stated[is_short]
    green = np.maximum(phases.plans.project(green / phases.cycle) * phases.cycle, phases.min_green)
    notes.append(
        f"Warning: junction {some_of(list(junctions))} has a phase too short for a minimum green "
        "and its lost time. It was lengthened, so the current plan differs from the one given."
    )
    return signals._with_columns(green=np.where(is_short, green[phases.of_row], stated))
