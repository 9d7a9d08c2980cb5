"""Reads and writes signal_coordination.csv, which holds the offsets and coordination groups.

An offset is the time of an event of `coord_phase`. A master that follows no other holds the clock,
from whose zero its own offset and its followers' are counted. The followers of any other
controller count from that controller's event.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxsig._errors import InputError, some_of
from jaxsig._io.gmns.plans import TimingPhase
from jaxsig._io.gmns.tables import SCHEMAS, labels, numbers, read_gmns_table, size, words
from jaxsig._io.table import Schema, Table, read_table
from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.originals import OffsetChanges, left_in_place
from jaxsig._model.phases import Phases, collect_phases
from jaxsig._model.problem import Problem
from jaxsig._model.rebuilding import changed
from jaxsig._model.scope import locked_junctions
from jaxsig._model.signals import Signals

COORDINATION = "signal_coordination"

_SCHEMA = SCHEMAS[COORDINATION]
_TIES = Schema(labels=_SCHEMA.required, numbers=(), required=_SCHEMA.required)
_TIE_COLUMNS = ("coord_contr_id", "coord_phase", "coord_ref_to", "offset")
_GREEN, _YELLOW, _RED = _EVENTS = ("begin_of_green", "begin_of_yellow", "begin_of_red")
_DECIMALS = 10  # as for greens

Splits = Float[np.ndarray, " phases"]


class _Tie(NamedTuple):
    """What a controller's row says under its chosen plan."""

    master: Label | None = None
    phase: Label | None = None
    event: str = _GREEN
    offset: float = math.nan


@dataclass(frozen=True, eq=False, kw_only=True)
class Coordination:
    """The table under the chosen plans. Its mappings are by controller.

    Attributes:
        plans: The chosen timing_plan_id.
        groups: A label for the controllers that are tied together and have one cycle.
        rows: Those that `ties` were read from.
        times: Seconds on the clock at which each event happens, where that is known.
        unusable: Why a tied controller has no such time.
        fault: Why a table that has rows could not be read.
    """

    plans: Mapping[Label, Label]
    groups: Mapping[Label, str] = field(default_factory=dict)
    table: Table | None = None
    rows: Mapping[Label, list[int]] = field(default_factory=dict)
    ties: Mapping[Label, _Tie] = field(default_factory=dict)
    times: Mapping[Label, float] = field(default_factory=dict)
    unusable: Mapping[Label, str] = field(default_factory=dict)
    fault: str | None = None

    @property
    def stated_masters(self) -> set[Label]:
        """The controllers that others follow, and that follow none."""
        masters = {own: tie.master for own, tie in self.ties.items() if tie.master is not None}
        return {root for own in masters if (root := _root(masters, own)) != own}

    def on_master_clock(self, problem: Problem, splits: Splits) -> Float[np.ndarray, " junctions"]:
        """The problem's offsets, shifted as they will be written."""
        events, times, _ = self._clock(problem, splits)
        own = zip(problem._phases.names, *problem.current_plan[1:], strict=True)
        offsets = []
        for name, cycle, offset in own:
            shift = round(times.get(name, math.nan) - events[name][1] - offset, 6) % cycle
            offsets.append(_around(times[name] - events[name][1], cycle) if shift > 0 else offset)
        return np.array(offsets)

    def with_offsets(self, signals: Signals) -> Signals:
        """The signal table with the offsets that its own greens have."""
        if not self.times:
            return signals
        try:
            phases = collect_phases(signals)
        except InputError:  # it is reported when the problem is built
            return signals
        offsets = self.offsets(phases, phases.splits)
        return changed(signals, offset=[offsets.get(own, math.nan) for own in signals.junction])

    def offsets(self, phases: Phases, splits: Splits) -> dict[Label, float]:
        """When each first barrier starts, if the stated events keep their times."""
        events, cycles = _events(self.ties, phases, splits), _by_junction(phases, phases.cycle)
        return {
            own: _around(self.times[own] - seconds, cycles[own])
            for own, (_, seconds) in events.items()
            if own in self.times
        }

    def retimed(self, problem: Problem, splits: Splits) -> dict[str, list[Any]]:
        """The known columns under a plan, or none if the table need not be written.

        With progression they have the problem's offsets, and new rows come last.
        """
        ties = self._written_ties(problem, splits)
        if not ties and not (problem.progression and self.table):
            return {}
        columns: dict[str, list[Any]] = {name: [] for name in _SCHEMA.labels + _SCHEMA.numbers}
        if self.table:
            columns = {name: labels(self.table, name) for name in _SCHEMA.labels}
            columns["offset"] = numbers(self.table, "offset").tolist()
        for own, tie in ties.items():
            cells = dict(zip(_TIE_COLUMNS, tie, strict=True))
            if own not in self.rows:
                cells |= {"timing_plan_id": self.plans[own], "controller_id": own}
                for values in columns.values():
                    values.append(None)
            for name, value in cells.items():
                for row in self.rows.get(own, [-1]):
                    columns[name][row] = value
        taken = set(columns["coordination_id"])
        free = (number for number in count(1) if number not in taken)
        ids = [next(free) if own is None else own for own in columns["coordination_id"]]
        return columns | {"coordination_id": ids}

    def file_offsets(self, problem: Problem, splits: Splits) -> OffsetChanges:
        """Each junction's offset in the table that was read, and in that of this plan."""
        written = {**self.ties, **self._written_ties(problem, splits)}
        return {
            own: (self.ties.get(own, _Tie()).offset, written.get(own, _Tie()).offset)
            for own in problem.signals.junction
        }

    def _written_ties(self, problem: Problem, splits: Splits) -> dict[Label, _Tie]:
        """Those that replace the stated ones. Without progression they only come within a cycle."""
        if problem.progression and self.fault:
            raise InputError(f"the offsets cannot be written: {self.fault}")
        cycles = _by_junction(problem._phases, problem.cycle)
        wrapped = {
            own: tie._replace(offset=_around(tie.offset, cycles[own]))
            for own, tie in self.ties.items()
            if own in cycles and (tie.offset < 0 or tie.offset >= cycles[own])
        }
        return wrapped | (self._new_ties(problem, splits) if problem.progression else {})

    def _clock(
        self, problem: Problem, splits: Splits
    ) -> tuple[dict[Label, tuple[_Tie, float]], dict[Label, float], dict[Label, Label]]:
        """Each junction's event, the time at which that is written to happen, and its master."""
        phases = problem._phases
        offsets, cycles = _by_junction(phases, phases.offset), _by_junction(phases, phases.cycle)
        events = _events(self.ties, phases, splits)
        times = {own: x + events[own][1] for own, x in offsets.items() if not math.isnan(x)}
        groups = dict(zip(problem.signals.junction, problem.signals.group, strict=True))
        masters = self._masters({own: groups[own] for own in times})
        held = left_in_place(problem, splits) - self.stated_masters
        locked = held.union(compress(phases.names, locked_junctions(problem)))
        return events, self._shifted(times, cycles, masters, locked & {*self.times}), masters

    def _new_ties(self, problem: Problem, splits: Splits) -> dict[Label, _Tie]:
        phases = problem._phases
        offsets, cycles = _by_junction(phases, phases.offset), _by_junction(phases, phases.cycle)
        events, times, masters = self._clock(problem, splits)

        def zero(own: Label) -> float:
            """The time that an offset counts from. A master need not be in the problem."""
            seconds = 0.0
            for master in _chain(masters, own)[1:-1]:
                if master in times:
                    return seconds + times[master]
                if math.isnan(offset := self.ties[master].offset):
                    raise InputError(
                        f"the offset of controller {own} cannot be written: it counts from "
                        f"controller {master}, which has none"
                    )
                seconds += offset
            return seconds

        freed = {own: _Tie() for own in offsets if own in self.times and own not in times}
        return freed | {
            own: events[own][0]._replace(
                master=masters.get(own), offset=_around(time - zero(own), cycles[own])
            )
            for own, time in times.items()
        }

    def _shifted(
        self,
        times: dict[Label, float],
        cycles: dict[Label, float],
        masters: dict[Label, Label],
        locked: set[Label],
    ) -> dict[Label, float]:
        """The times moved so that a master keeps its offset, which is usually zero.

        Platoons pass between any signals with one cycle, so these all move together. They stay if
        one is locked or follows a master that is not in the problem. They also stay if their
        master is new and they have stated offsets, as some may be held at those.
        """
        root = {own: _root(masters, own) for own in times}
        together = scipy.cluster.hierarchy.DisjointSet([*times, *root.values()])
        first: dict[float, Label] = {}
        for own in times:
            together.merge(own, root[own])
            together.merge(own, first.setdefault(cycles[own], own))
        shifts = {together[master]: 0.0 for master in root.values() if master not in times}
        stated_masters = self.stated_masters
        shifts |= {together[own]: 0.0 for own in locked if own in times}
        ruled = {together[own] for own in stated_masters if own in times}
        shifts |= {
            together[own]: 0.0 for own in times if own in self.times and together[own] not in ruled
        }
        for master in (root[own] for own in times if root[own] != own and root[own] in times):
            stated = np.nan_to_num(self.ties.get(master, _Tie()).offset)
            shifts.setdefault(together[master], _around(stated - times[master], cycles[master]))
        return {own: time + shifts.get(together[own], 0) for own, time in times.items()}

    def _masters(self, groups: Mapping[Label, Label | None]) -> dict[Label, Label]:
        """The stated ones without loops, and new ones so that each group has one clock."""
        masters = {own: tie.master for own, tie in self.ties.items() if tie.master is not None}
        for own in groups:
            if (root := _root(masters, own)) in masters:
                masters[root] = root
        members = list(groups)
        for label, positions in rows_by_key(groups.values()).items():
            if label is not None:
                own_group = [members[position] for position in positions]
                head = _root(masters, max(own_group, key=masters.__contains__))
                masters |= {own: head for own in own_group if _root(masters, own) != head}
                masters[head] = head
        return masters


def read_coordination(
    path: Path | None, phase_table: Table, phases: Sequence[TimingPhase], notes: list[str]
) -> Coordination:
    """Read the table, if there is one. Only some runs need it, so its faults are notes."""
    plan_ids = labels(phase_table, "timing_plan_id")
    plans = {phase.controller: plan_ids[phase.row] for phase in phases}
    if path is None:
        return Coordination(plans=plans)
    fault = None
    try:
        table = read_gmns_table(path, COORDINATION, [])
    except InputError as error:
        table, fault = None, error.faults[0]
    if table is None:
        cause = f"{path} is not used for offsets: {fault or 'it has no rows'}"
        notes.append(f"{cause}. With progression, those of a group count as 0.")
        try:
            groups = _groups(read_table(path, _TIES, []), plans, phases)
        except InputError:  # to tie them all is safe in a search over cycles
            groups = _groups(None, plans, phases)
        return Coordination(plans=plans, groups=groups, fault=fault)

    chosen = set(plans.values())
    rows: dict[Label, list[int]] = {}
    owners = zip(labels(table, "timing_plan_id"), labels(table, "controller_id"), strict=True)
    for row, (plan, own) in enumerate(owners):
        if plan in chosen:
            rows.setdefault(own, []).append(row)
    # A row may name its master's plan, but one that names the controller's own comes first.
    plan_of = labels(table, "timing_plan_id")
    rows = {c: [r for r in own if plan_of[r] == plans.get(c)] or own for c, own in rows.items()}
    said = _stated_ties(table)
    ties = {own: said[own_rows[0]] for own, own_rows in rows.items()}
    groups = _groups(table, plans, phases)
    times, causes = _times(ties, {c for c in rows if len({said[r] for r in rows[c]}) > 1}, phases)
    if unknown := [f"{own} ({cause})" for own, cause in causes.items()]:
        notes.append(
            f"{path}: there is no usable offset for controller {some_of(unknown)}. With "
            "progression it counts as 0 in a group, and any other controller is uncoordinated."
        )
    notes += [f"{path}: {note}" for note in _assumptions(ties, times)]
    return Coordination(
        plans=plans, groups=groups, table=table, rows=rows, ties=ties, times=times, unusable=causes
    )


def _stated_ties(table: Table) -> list[_Tie]:
    masters, phases = labels(table, "coord_contr_id"), labels(table, "coord_phase")
    events = ["_".join(word.split()) or _GREEN for word in words(table, "coord_ref_to")]
    # One object stands for every blank, so that equal rows compare as equal.
    offsets = [math.nan if math.isnan(x) else x for x in numbers(table, "offset").tolist()]
    return [_Tie(masters[r], phases[r], events[r], offsets[r]) for r in range(size(table))]


def _groups(
    table: Table | None, plans: Mapping[Label, Label], phases: Sequence[TimingPhase]
) -> dict[Label, str]:
    """The controllers that are tied together under the chosen plans; without a table, all."""
    cycle, chosen = {phase.controller: phase.cycle for phase in phases}, set(plans.values())
    ties = [(own, phases[0].controller) for own in cycle]
    if table:
        rows = zip(*(labels(table, name) for name in _TIES.required), strict=True)
        ties = [(own, to) for plan, own, to in rows if plan in chosen and to is not None]
    leader = scipy.cluster.hierarchy.DisjointSet([*cycle, *(end for tie in ties for end in tie)])
    for tie in ties:
        leader.merge(*tie)
    tied = {end for tie in ties for end in tie} & cycle.keys()
    return {own: f"{leader[own]} at {cycle[own]:g} s" for own in tied}


def _times(
    ties: Mapping[Label, _Tie], disputed: set[Label], phases: Sequence[TimingPhase]
) -> tuple[dict[Label, float], dict[Label, str]]:
    """When each coordinated controller's event happens, or else why that is not known."""
    masters = {own: tie.master for own, tie in ties.items() if tie.master is not None}
    in_use = {(phase.controller, phase.number) for phase in phases}
    tied = {*masters, *masters.values()}
    times, causes = {}, {}
    for own in dict.fromkeys(phase.controller for phase in phases):
        tie, chain = ties.get(own, _Tie()), _chain(masters, own)
        if own not in tied and math.isnan(tie.offset):
            continue
        offsets = [ties[c].offset for c in chain[:-1]] or [np.nan_to_num(tie.offset)]
        if masters.get(chain[-1], chain[-1]) != chain[-1]:
            causes[own] = "its masters form a loop"
        elif disputed.intersection(chain):
            causes[own] = "its rows or its master's disagree"
        elif math.isnan(sum(offsets)):
            causes[own] = "its offset or its master's is blank"
        elif tie.phase is not None and (own, tie.phase) not in in_use:
            causes[own] = f"it has no phase {tie.phase}"
        elif tie.event not in _EVENTS:
            causes[own] = f"coord_ref_to is {tie.event}"
        else:
            times[own] = float(sum(offsets))
    return times, causes


def _assumptions(ties: Mapping[Label, _Tie], times: Mapping[Label, float]) -> Iterator[str]:
    used = {own: ties.get(own, _Tie()) for own in times}
    if used:
        yield (
            "its offsets count only with --progression (progression=) or where offsets vary; "
            "otherwise check them against a new plan."
        )
    if blank := [own for own, tie in used.items() if tie.phase is None]:
        yield f"controller {some_of(blank)} has no coord_phase, so its first phase is taken."
    if red := [own for own, tie in used.items() if tie.event == _RED]:
        yield (
            f"{_RED} is taken as the end of the clearance, whose all-red part is not stated, at "
            f"controller {some_of(red)}."
        )
    followed = {tie.master for own, tie in ties.items() if tie.master != own}
    holders = (own for own, tie in used.items() if own in followed and tie.master in (own, None))
    if late := [own for own in holders if times[own]]:
        yield (
            f"master {some_of(late)} has an offset itself; its followers' count from the zero of "
            "its clock, not from its phase."
        )


def _chain(masters: Mapping[Label, Label], own: Label) -> list[Label]:
    """A controller, its master, that one's master and so on, each once."""
    chain = {own: None}
    while (own := masters.get(own, own)) not in chain:
        chain[own] = None
    return list(chain)


def _root(masters: Mapping[Label, Label], own: Label) -> Label:
    return _chain(masters, own)[-1]


def _events(
    ties: Mapping[Label, _Tie], phases: Phases, splits: Splits
) -> dict[Label, tuple[_Tie, float]]:
    """Each junction's event, and the seconds to it from the start of its first barrier.

    Its first phase, and the start of green, stand for what a tie lacks.
    """
    starts = phases.starts(splits)
    ends = starts + splits * phases.cycle
    times = {_GREEN: starts, _YELLOW: ends, _RED: ends + phases.lost_time}
    events = {}
    for own, positions in rows_by_key(junction for junction, _ in phases.labels).items():
        tie = ties.get(own, _Tie())
        named = [phase for phase in positions if phases.labels[phase][1] == tie.phase]
        phase = min(named or positions, key=starts.__getitem__)
        event = tie.event if tie.event in _EVENTS else _GREEN
        events[own] = _Tie(phase=phases.labels[phase][1], event=event), float(times[event][phase])
    return events


def _by_junction(phases: Phases, values: Float[np.ndarray, " phases"]) -> dict[Label, float]:
    return {phases.labels[phase][0]: float(values[phase]) for phase in phases.first}


def _around(seconds: float, cycle: float) -> float:
    return round(round(float(seconds), _DECIMALS) % cycle, _DECIMALS) % cycle
