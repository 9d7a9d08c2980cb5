"""Chooses the GMNS timing plans, reads their greens and bounds, and checks that they add up."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool

from jaxsig._errors import some_of
from jaxsig._io.gmns.tables import foreign_key, labels, numbers, primary_key, where
from jaxsig._io.table import Table
from jaxsig._model.columns import Label, as_label, rows_by_key
from jaxsig._model.safe_timings import LEAST_GREEN, LOST_TIME, Seconds, lost_times, spare_time
from jaxsig._model.signals import Needs, note_short

_ROUNDING = 0.5  # seconds that rounding can move one green
_TIMES = (
    *("min_green", "max_green", "extension", "clearance", "walk_time", "ped_clearance"),
    *("opt_min_green", "opt_max_green"),
)

Place = tuple[Label, ...]  # a barrier, and a ring in it
Flags = Bool[np.ndarray, " phases"]


@dataclass(frozen=True, kw_only=True)
class TimingPhase:
    """A row of signal_timing_phase.csv. Times are seconds, and NaN where they are open."""

    row: int
    timing_phase_id: Label
    controller: Label
    number: Label
    ring: Label
    barrier: Label
    ring_order: int
    cycle: float
    clearance: float
    green: float
    least: float
    most: float
    needs: Needs
    is_held: bool  # past its maximum green, for its crossing
    is_cut: bool  # its stated green included its clearance

    @property
    def is_actuated(self) -> bool:
        """Whether some green of its plan can extend."""
        return not math.isnan(self.needs.minimum)


def read_phases(
    plans: Table,
    phases: Table,
    wanted: Label | Iterable[Label] | None,
    with_vehicles: set[Label],
    faults: list[str],
    notes: list[str],
) -> list[TimingPhase]:
    """The phases of each controller's chosen plan. `with_vehicles` has the ids that serve any."""
    plan_row = primary_key(plans, "timing_plan_id", faults)
    controller, cycles = labels(plans, "controller_id"), numbers(plans, "cycle_length")
    faults += plans.faults(where([c is None for c in controller]), "controller_id is blank")
    faults += plans.faults(where(cycles < 0), "cycle_length is negative", cycles)
    plan_of_phase = foreign_key(phases, "timing_plan_id", plan_row, "signal_timing_plan", faults)
    rows_of_plan = rows_by_key(plan_of_phase)
    table = _TimingPhaseTable(phases, with_vehicles)

    chosen: list[TimingPhase] = []
    for plan in choose_plans(plans, plan_row, wanted, faults, notes):
        row = plan_row[plan]
        name = f"plan {plan} of controller {controller[row]}"
        if plan not in rows_of_plan:
            faults.append(plans.fault(row, f"{name} has no phases in {phases.name}"))
        elif causes := table.row_faults(rows_of_plan[plan]):
            faults += causes
        else:
            own = table.phases(rows_of_plan[plan], controller[row], cycles[row] or math.nan)
            faults += _repeat_faults(phases, own, name)
            faults += [plans.fault(row, f"{name} {cause}") for cause in _cycle_faults(own)]
            chosen += own
            if math.isnan(own[0].green) and not cycles[row] > 0 and own[0].cycle > 0:
                cause = f"has no cycle_length, so it gets the shortest, {own[0].cycle:g} s"
                remedy = "state a longer one to let its splits change"
                notes.append(plans.fault(row, f"{name} {cause}; {remedy}."))
    blank = [phase.row for phase in chosen if math.isnan(table.times["clearance"][phase.row])]
    notes += phases.notes(blank, f"a blank clearance counts as at least {LOST_TIME:g} s")
    cut = [phase.row for phase in chosen if phase.is_cut]
    notes += phases.notes(cut, "the greens leave no room for a clearance, so it is taken from them")
    if at_most := [p.controller for p in chosen if p.is_actuated and not math.isnan(p.green)]:
        notes.append(
            f"Controller {some_of(list(dict.fromkeys(at_most)))} is actuated: it is timed as a "
            "fixed cycle, with its maximum greens as the splits."
        )
    if actuated := list(dict.fromkeys(p.controller for p in chosen if math.isnan(p.green))):
        notes.append(
            f"Controller {some_of(actuated)} is actuated: it is timed as a fixed cycle, "
            "starting from equal greens between min_green and max_green."
        )
    if held := [f"{p.controller}/{p.number}" for p in chosen if p.is_held]:
        notes.append(
            "Phases whose crossing time is longer than their maximum green get the crossing time "
            f"({len(held)}, as junction/phase): {some_of(held)}."
        )
    notes += note_short((p.controller, p.number, p.needs) for p in chosen)
    return chosen


def choose_plans(
    plans: Table,
    plan_row: dict[Label, int],
    wanted: Label | Iterable[Label] | None,
    faults: list[str],
    notes: list[str],
) -> list[Label]:
    """A plan for each controller. Where the choice is open all are given, to be checked."""
    if isinstance(wanted, str) and as_label(wanted) not in plan_row:
        wanted = wanted.split(",")
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        wanted = [] if wanted is None else [wanted]
    named = list(map(as_label, wanted))
    if unknown := [plan for plan in named if plan not in plan_row]:
        known = some_of(list(plan_row))
        faults.append(f"{plans.name}: there is no timing plan {some_of(unknown)}; it has {known}")
        return []

    controller = labels(plans, "controller_id")
    stated = zip(labels(plans, "time_day"), labels(plans, "timeday_id"), strict=True)
    when = [time_day or timeday_id for time_day, timeday_id in stated]
    times = {when[row] for plan, row in plan_row.items() if plan in named} - {None}
    ids = list(plan_row)
    chosen, undecided, compared = [], [], []
    for owner, positions in rows_by_key(controller[row] for row in plan_row.values()).items():
        own = [ids[position] for position in positions]
        fitting = (
            [plan for plan in own if plan in named]
            or [plan for plan in own if when[plan_row[plan]] in times]
            or own
        )
        chosen += fitting
        if len(fitting) > 1:
            choices = [f"{p} ({when[plan_row[p]] or 'no time of day'})" for p in fitting]
            undecided.append(f"controller {owner} has plans {some_of(choices)}")
        elif len(own) > 1:
            compared += fitting
    if undecided:
        faults.append(
            f"{plans.name}: choose one plan for each controller with --timing-plan "
            f"(timing_plan=): {some_of(undecided)}"
        )
    if compared:
        notes.append(f"{plans.name}: read timing plan {some_of(compared)}, and left the others.")
    return chosen


class _TimingPhaseTable:
    def __init__(self, table: Table, with_vehicles: set[Label]) -> None:
        self.table = table
        self.with_vehicles = with_vehicles
        self.times = {name: numbers(table, name).tolist() for name in _TIMES}
        self.ids = labels(table, "timing_phase_id")
        self.positions = labels(table, "position")
        self.labels = {n: labels(table, n) for n in ("signal_phase_num", "ring", "barrier")}

    def row_faults(self, rows: list[int]) -> list[str]:
        table, least, most = self.table, self.times["min_green"], self.times["max_green"]
        blank = (row for row in rows if math.isnan(least[row]) and not most[row] > 0)
        faults = table.faults(blank, "min_green is blank")
        faults += table.faults((r for r in rows if most[r] < least[r]), "max_green < min_green")
        for name, times in self.times.items():
            faults += table.faults((r for r in rows if times[r] < 0), f"{name} is negative", times)
        for name, values in self.labels.items():
            if name == "signal_phase_num" or any(values[row] is not None for row in rows):
                odd = (row for row in rows if not isinstance(values[row], int))
                faults += table.faults(odd, f"{name} must be a whole number")
        return faults

    def phases(self, rows: list[int], controller: Label, cycle: float) -> list[TimingPhase]:
        times = {name: np.array([self.times[name][row] for row in rows]) for name in _TIMES}
        stated, maximum = times["min_green"], times["max_green"]
        stated = np.where(~(stated > 0) & (maximum > 0), np.fmin(LEAST_GREEN, maximum), stated)
        longest = np.where(np.isnan(maximum), stated + times["extension"], maximum)
        is_actuated = bool((longest > stated).any())
        crossing = np.nansum([times["walk_time"], times["ped_clearance"]], axis=0)
        is_used = np.array([self.ids[row] in self.with_vehicles for row in rows]) | (crossing > 0)
        places, ring_order = self._places(rows), self._ring_order(rows)
        # A call to cross holds an actuated phase past its maximum.
        shown = [np.maximum(longest, crossing), longest] if is_actuated else [stated]
        for greens in shown:
            green, clearance, is_cut = _splits(greens, times["clearance"], is_used, places, cycle)
            if is_actuated:
                green = _resting(green, clearance, places, [ring_order[r] for r in rows], cycle)
            if has_splits := not np.isnan(green).any():
                break

        is_cut &= has_splits
        today = green if has_splits else np.where(longest == stated, stated, np.nan)
        minimum = stated if is_actuated else np.full(len(rows), np.nan)
        needs = list(map(Needs, minimum, times["walk_time"], times["ped_clearance"], today))
        if is_actuated:
            least, most = stated, np.where(has_splits, np.nan, longest)
        else:
            # Nothing says how short a phase without vehicles or a walk time may be.
            floor = np.where(is_used, LEAST_GREEN, np.inf)
            # max_green on every phase only repeats the greens; on some, it singles them out.
            is_locked = ~np.isnan(maximum) & np.isnan(maximum).any()
            least = np.where(is_locked, green, np.fmin(green, floor))
            most = np.where(is_locked, np.maximum(green, is_cut * LEAST_GREEN), np.nan)
        least = np.where(np.isnan(times["opt_min_green"]), least, times["opt_min_green"])
        most = np.where(np.isnan(times["opt_max_green"]), most, times["opt_max_green"])
        least = np.fmax(least, [own.least for own in needs])
        least = np.where(is_cut, np.maximum(np.fmin(least, green), LEAST_GREEN), least)
        # A fixed cycle must always leave time to cross.
        crossing = np.minimum(crossing, [own.least for own in needs])
        is_held = is_actuated & (most < crossing)
        most = np.where(is_held, crossing, most)
        phases = [
            TimingPhase(
                row=row,
                timing_phase_id=self.ids[row],
                controller=controller,
                number=self.labels["signal_phase_num"][row],
                ring=places[i][1],
                barrier=places[i][0],
                ring_order=ring_order[row],
                cycle=cycle,
                clearance=clearance[i],
                green=green[i],
                least=least[i],
                most=most[i],
                needs=needs[i],
                is_held=is_held[i],
                is_cut=is_cut[i],
            )
            for i, row in enumerate(rows)
        ]
        if math.isnan(cycle) and not (maximum > stated).any():
            cycle = _shortest_cycle(phases)
            return [replace(phase, cycle=cycle) for phase in phases]
        return phases

    def _places(self, rows: list[int]) -> list[Place]:
        """Each row's barrier and ring, which are 1 in a plan that states none."""
        barriers, rings = self.labels["barrier"], self.labels["ring"]
        return [tuple(1 if x is None else x for x in (barriers[row], rings[row])) for row in rows]

    def _ring_order(self, rows: list[int]) -> dict[int, int]:
        """Each row's turn in its ring and barrier. A blank position is its place among the rows."""
        order = {}
        for ring in rows_by_key(self._places(rows)).values():
            stated = (self.positions[rows[i]] for i in ring)
            positions = [p if isinstance(p, int) else n for n, p in enumerate(stated, start=1)]
            for turn, (_, i) in enumerate(sorted(zip(positions, ring, strict=True)), start=1):
                order[rows[i]] = turn
        return order


def _splits(
    shown: Seconds, clearance: Seconds, is_used: Flags, places: list[Place], cycle: float
) -> tuple[Seconds, Seconds, Flags]:
    """The greens, the clearances without blanks, and the greens that had to give time to those."""
    is_blank, clearance = np.isnan(clearance), np.nan_to_num(clearance)
    bare, cleared = (
        sum(_barrier_lengths(shown + clearance + extra, places).values())
        for extra in (0, LOST_TIME * is_blank)
    )
    spare = is_blank * spare_time(cycle, bare, cleared)
    lost = is_blank * lost_times(shown, spare, is_used)
    return shown + spare - lost, clearance + lost, lost > spare


def _resting(
    maxima: Seconds, clearance: Seconds, places: list[Place], order: list[int], cycle: float
) -> Seconds:
    """The greens of an actuated plan whose maximum greens fill its cycle; otherwise NaN.

    The last phase of a shorter ring rests in green until the barrier.
    """
    barriers, rings = _barrier_lengths(maxima + clearance, places), rows_by_key(places)
    slots = _barrier_lengths(np.ones(len(places)), places)
    if not abs(sum(barriers.values()) - cycle) <= _ROUNDING * sum(slots.values()):
        return np.full(len(places), np.nan)
    green = maxima.copy()
    for (barrier, _), ring in rings.items():
        rest = barriers[barrier] - (maxima + clearance)[ring].sum()
        green[max(ring, key=order.__getitem__)] += rest
    return green


def _barrier_lengths(lengths: Seconds, places: list[Place]) -> dict[Label, float]:
    """The length of the longest ring of each barrier."""
    barriers: dict[Label, float] = {}
    for (barrier, _), ring in rows_by_key(places).items():
        barriers[barrier] = np.maximum(barriers.get(barrier, 0), lengths[ring].sum())
    return barriers


def _repeat_faults(table: Table, phases: Sequence[TimingPhase], plan: str) -> list[str]:
    first: dict[Label, int] = {}
    return [
        table.fault(
            phase.row,
            f"{plan} already has a phase {phase.number}, on {table.place(first[phase.number])}; "
            "a second controller's phases need a timing plan of their own",
        )
        for phase in phases
        if first.setdefault(phase.number, phase.row) != phase.row
    ]


def _cycle_faults(phases: Sequence[TimingPhase]) -> Iterator[str]:
    if math.isnan(phases[0].cycle):
        yield "is actuated and has no cycle_length; splits need a fixed cycle"
        return
    if math.isnan(phases[0].green):
        if (needed := _shortest_cycle(phases)) > phases[0].cycle + 1e-6:
            yield (
                f"needs {needed:g} s for its minimum greens, crossing times (walk_time and "
                f"ped_clearance) and clearances, but its cycle_length is {phases[0].cycle:g} s"
            )
        return
    # Where phase numbers start again, the rows before them may be a whole plan.
    seen = [phase.number for phase in phases]
    end = next((i for i, number in enumerate(seen) if number in seen[:i]), len(seen))
    causes = list(_misfits(phases[:end]))
    by_nema = [_nema_place(phase) for phase in phases[:end]]
    if causes and not any(_misfits(by_nema)):
        causes.append(
            "it would add up with the phases placed by NEMA number (ring 1 is 1-4 and ring 2 "
            "is 5-8; barrier 1 is 1, 2, 5 and 6), so check its ring and barrier columns"
        )
    elif end < len(phases):
        return
    if causes:
        yield f"does not add up: {'; '.join(causes)}"


def _misfits(phases: Sequence[TimingPhase]) -> Iterator[str]:
    """How greens and clearances fail to fill each barrier, or else the cycle."""
    barriers, cycle = _barriers(phases), phases[0].cycle
    uneven = [r for r in barriers if np.ptp(list(map(_length, r))) > _ROUNDING * sum(map(len, r))]
    for rings in uneven:
        yield f"in barrier {rings[0][0].barrier} " + " but ".join(
            f"ring {ring[0].ring} takes {_length(ring):g} s "
            f"(phase {', '.join(str(phase.number) for phase in ring)})"
            for ring in rings
        )
    total = _shortest_cycle(phases)
    if abs(total - cycle) > _ROUNDING * sum(max(map(len, rings)) for rings in barriers):
        yield f"greens and clearances take {total:g} s, not the cycle_length of {cycle:g} s"


def _nema_place(phase: TimingPhase) -> TimingPhase:
    if not isinstance(phase.number, int) or not 1 <= phase.number <= 8:
        return phase
    ring, position = divmod(phase.number - 1, 4)
    return replace(phase, ring=ring + 1, barrier=position // 2 + 1)


def _barriers(phases: Sequence[TimingPhase]) -> list[list[list[TimingPhase]]]:
    nested: dict[Label, dict[Label, list[TimingPhase]]] = {}
    for phase in phases:
        nested.setdefault(phase.barrier, {}).setdefault(phase.ring, []).append(phase)
    return [list(rings.values()) for rings in nested.values()]


def _shortest_cycle(phases: Sequence[TimingPhase]) -> float:
    return sum(max(map(_length, rings)) for rings in _barriers(phases))


def _length(ring: Sequence[TimingPhase]) -> float:
    """With the least greens, where they are open."""
    return sum((p.least if math.isnan(p.green) else p.green) + p.clearance for p in ring)
