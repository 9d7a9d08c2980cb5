"""SUMO's NEMA controllers, whose phases run in two rings between barriers.

A phase's split is its maximum green, its yellow and its red. The model runs every phase of a plan
to its maximum, as the controller does in heavy traffic.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from xml.etree import ElementTree

import numpy as np

from jaxsig._io.sumo.files import Element
from jaxsig._io.sumo.programs import (
    DIGITS,
    PRIORITY,
    START_UP,
    YIELDING,
    Program,
    ProgramPhase,
    SignalHeads,
    as_text,
    checked_states,
    is_true,
    lost_time,
    made_safe,
    parameters,
    stated_bound,
    stated_offset,
)
from jaxsig._io.sumo.safety import Interval, Step, protected_intervals

Barriers = Sequence[Sequence[Sequence[int]]]  # barriers, their rings, and positions in `timed`

_CYCLE_KEYS = ("total-cycle-length", "cycle-length", "cycleTime")  # SUMO takes the first it finds
_USUAL_CYCLE = 60.0  # seconds
_STEP = 1.0  # seconds; SUMO's usual step
_PRECEDENCE = "GgyYsuOor"  # where two rings give one link different signals
_TO_YELLOW = str.maketrans("Gg", "yy")


@dataclass(frozen=True, kw_only=True)
class NemaProgram(Program):
    """Its `phases` are the states that the two rings show together. Times are seconds.

    Attributes:
        splits: The controller's own phases.
        changes: The yellow and the red of each of those.
        barriers: Which of them run in turn.
        coordinated: Those to which the offset refers.
    """

    splits: tuple[ProgramPhase, ...]
    changes: tuple[tuple[float, float], ...]
    barriers: Barriers
    coordinated: tuple[int, ...]
    heads: SignalHeads

    @property
    def timed(self) -> tuple[ProgramPhase, ...]:
        return self.splits

    @property
    def recalled(self) -> list[int]:
        """The numbers of the phases that always run to their maximum."""
        return _numbers(self.element, "maxRecall", required=False)

    @property
    def is_actuated(self) -> bool:
        return not {split.number for split in self.splits} <= set(self.recalled)

    def with_splits(self, durations: Sequence[float]) -> "NemaProgram":
        """As it runs with these durations, where the shorter ring waits at each barrier."""
        splits = [p._replace(duration=own) for p, own in zip(self.splits, durations, strict=True)]
        _fill_barriers(splits, self.barriers)
        shown = _shown(splits, self.changes, self.barriers, self.heads)
        return replace(self, splits=tuple(splits), phases=tuple(shown))

    def by_timed_phase(self, rates: Sequence[float], signals: Sequence[int]) -> Sequence[float]:
        """The mean over each split's green; if it can be, where the other ring adds nothing.

        So a permitted turn loses its share of the time in which its arrow's clearance holds it.
        """
        lengths = np.array([phase.duration for phase in self.phases])
        middles = np.cumsum(lengths) - lengths / 2
        starts = _starts(self.barriers, [split.duration for split in self.splits])
        means = []
        for split, start, change in zip(self.splits, starts, self.changes, strict=True):
            own = [split.state[index] for index in signals]
            during = (start < middles) & (middles < start + split.duration - sum(change))
            shown = ([phase.state[index] for index in signals] for phase in self.phases)
            alone = during & [not any(map(_is_better, other, own)) for other in shown]
            weights = lengths * (alone if alone.any() else during)
            is_served = bool({*own} & {*PRIORITY, *YIELDING}) or not signals
            means.append(float(np.average(rates, weights=weights)) * is_served)
        return means

    def displayed(self, durations: Sequence[float]) -> dict[int, list[float]]:
        """The maximum green, the yellow and the red of each phase."""
        rows = zip(self.splits, durations, self.changes, strict=True)
        return {split.number: [seconds - sum(change), *change] for split, seconds, change in rows}

    def retimed(self, durations: Sequence[float], offset: float | None) -> ElementTree.Element:
        """The same controller with new maximum greens. It keeps its detectors and recalls."""
        logic = self.element.as_xml()
        greens = {
            split.number: duration - sum(change)
            for split, duration, change in zip(self.splits, durations, self.changes, strict=True)
        }
        for stated, phase in zip(self.element.all("phase"), logic.iter("phase"), strict=True):
            if (number := int(stated.number("name"))) in greens:
                phase.set("minDur", as_text(_min_green(stated)))
                phase.set("maxDur", as_text(greens[number]))
        cycle = self.cycle_of(durations)
        keys = [key for key in _CYCLE_KEYS if key in parameters(self.element)] or _CYCLE_KEYS[:1]
        values = dict.fromkeys(keys, as_text(cycle))
        if offset is not None:
            logic.set("offset", as_text(round(offset + self._reference(durations), DIGITS) % cycle))
            values["coordinate-mode"] = "true"
        for key, value in values.items():
            for old in logic.findall(f"param[@key='{key}']"):
                logic.remove(old)
            ElementTree.SubElement(logic, "param", key=key, value=value)
        return logic

    def _reference(self, durations: Sequence[float]) -> float:
        """The seconds from the start of the first barrier to the moment that `offset` states.

        For Type 170 that is when the first coordinated phase ends. Otherwise it is the next start
        of a coordinated phase from then: the earlier start, but the later if they do not overlap.
        """
        kind = parameters(self.element).get("controllerType")
        starts, cycle = _starts(self.barriers, durations), self.cycle_of(durations)
        end = min(starts[phase] + durations[phase] for phase in self.coordinated)
        if kind is not None and "170" in kind.get("value"):
            return end
        own = (starts[phase] for phase in self.coordinated)
        return min(own, key=lambda start: round(start - end, DIGITS) % cycle)


def read_nema(logic: Element, heads: SignalHeads, begin: float) -> Program:
    """A NEMA controller; one that cannot be retimed is a plain program of locked phases."""
    stated: dict[int, tuple[Element, str]] = {}
    for step, state in zip(logic.all("phase"), checked_states(logic, heads), strict=True):
        stated.setdefault(int(step.number("name")), (step, state))
    splits: list[ProgramPhase] = []
    changes: list[tuple[float, float]] = []
    barriers: list[list[range]] = []
    for barrier, rings in enumerate(_rings(logic, stated), 1):
        barriers.append([])
        for ring, numbers in enumerate(rings, 1):
            barriers[-1].append(range(len(splits), len(splits) + len(numbers)))
            for number in numbers:
                step, state = stated[number]
                changes.append((step.number("yellow", 0.0), step.number("red", 0.0)))
                split = _split(number, step, state, sum(changes[-1]))
                splits.append(split._replace(ring=ring, barrier=barrier))

    is_coordinated = is_true(logic, "coordinate-mode")
    were_equal = _fill_barriers(splits, barriers)
    phases = tuple(_shown(splits, changes, barriers, heads))
    adds_up = were_equal and math.isclose(sum(p.duration for p in phases), _stated_cycle(logic))
    reason = ""
    if is_coordinated and not adds_up:
        reason = "its splits do not add up to its cycle in both rings and barriers"
        if not is_true(logic, "ignore-errors"):
            raise logic.error(reason)
    elif len({split.number for split in splits}) < len(splits):
        reason = "its rings share some phases of a barrier but not all"
    if reason:
        return Program(element=logic, phases=phases, offset=None, begin=begin, kept_because=reason)

    key = "coordinatePhases" if "coordinatePhases" in parameters(logic) else "barrier2Phases"
    names = _numbers(logic, key)
    coordinated = tuple(at for at, split in enumerate(splits) if split.number in names)
    if not coordinated:
        raise logic.error(f"{key} names no phase of its rings")
    intervals = tuple(_intervals(splits, changes, barriers, heads))
    program = NemaProgram(
        element=logic,
        phases=phases,
        offset=None,
        begin=begin,
        intervals=intervals,
        splits=made_safe(splits, intervals),
        changes=tuple(changes),
        barriers=barriers,
        coordinated=coordinated,
        heads=heads,
    )
    if not is_coordinated:
        return program
    reference = program._reference([split.duration for split in splits])
    offset = round(stated_offset(logic, begin) - reference, DIGITS) % program.cycle
    return replace(program, offset=offset)


def _rings(logic: Element, stated: Mapping[int, object]) -> Iterator[list[list[int]]]:
    """The phase numbers of each barrier's rings. Two rings with the same phases count as one."""
    rings = [_numbers(logic, key) for key in ("ring1", "ring2")]
    if unknown := [number for ring in rings for number in ring if number and number not in stated]:
        raise logic.error(f"its rings have phase {unknown[0]}, but no phase has that name")
    if not all(map(any, rings)):
        raise logic.error("each of its rings needs a phase")
    for first in range(0, max(map(len, rings)), 2):  # a barrier has two places in each ring
        own = (tuple(filter(None, ring[first : first + 2])) for ring in rings)
        distinct = [list(numbers) for numbers in dict.fromkeys(own) if numbers]
        places = list(zip(*distinct, strict=False))
        if len(places) == 2 and any(len(set(place)) < len(place) for place in places):
            # Both rings start and end a shared phase together, as they do at a barrier.
            yield from ([[number] for number in dict.fromkeys(place)] for place in places)
        elif distinct:
            yield distinct


def _min_green(step: Element) -> float:
    return stated_bound(step, "minDur", step.number("duration"))


def green_range(step: Element) -> tuple[float, float]:
    """A phase's minimum and maximum green."""
    least = max(_min_green(step), 0.001)
    return least, max(stated_bound(step, "maxDur", step.number("duration")), least)


def _split(number: int, step: Element, state: str, change: float) -> ProgramPhase:
    least, green = green_range(step)
    least = min(max(least, 1.0), green)
    lost = change + min(START_UP, least / 2)
    return ProgramPhase(number, state, green + change, least + change, math.inf, lost)


def _fill_barriers(splits: list[ProgramPhase], barriers: Barriers) -> bool:
    """Let the shorter ring wait in its last phase. Tells whether the rings were already equal."""
    were_equal = True
    for rings in barriers:
        lengths = [sum(splits[phase].duration for phase in ring) for ring in rings]
        for ring, length in zip(rings, lengths, strict=True):
            if wait := round(max(lengths) - length, DIGITS):
                last, were_equal = splits[ring[-1]], False
                splits[ring[-1]] = last._replace(duration=last.duration + wait)
    return were_equal


def _starts(barriers: Barriers, durations: Sequence[float]) -> list[float]:
    """The seconds from the start of the first barrier to that of each phase."""
    starts, barrier_start = [0.0] * len(durations), 0.0
    for rings in barriers:
        for ring in rings:
            time = barrier_start
            for phase in ring:
                starts[phase], time = time, time + durations[phase]
        barrier_start = time
    return starts


def _steps(position: int, split: ProgramPhase, change: tuple[float, float]) -> list[Step]:
    """The green, yellow and red of a phase, as its own ring shows them."""
    yellow, red = change
    changing = (
        Step(split.state.translate(_TO_YELLOW), None, yellow),
        Step("r" * len(split.state), None, red),
    )
    return [Step(split.state, position, -yellow - red), *(s for s in changing if s.seconds)]


def _shown(
    splits: Sequence[ProgramPhase],
    changes: Sequence[tuple[float, float]],
    barriers: Barriers,
    heads: SignalHeads,
) -> Iterator[ProgramPhase]:
    """The states that the rings show together, as locked phases."""
    spans = []
    for position, start in enumerate(_starts(barriers, [split.duration for split in splits])):
        for step in _steps(position, splits[position], changes[position]):
            end = start + step.seconds + (0 if step.phase is None else splits[position].duration)
            spans.append((round(start, DIGITS), round(end, DIGITS), step.state, position))
            start = end
    times = list(pairwise(sorted({time for span in spans for time in span[:2]})))
    states = []
    for time, _ in times:
        showing = [(state, splits[at]) for start, end, state, at in spans if start <= time < end]
        states.append("".join(_signal(index, showing) for index in range(len(splits[0].state))))
    for number, ((start, end), state) in enumerate(zip(times, states, strict=True)):
        length = end - start
        lost = lost_time(states[number - 1], state, length, length, heads)
        yield ProgramPhase(number, state, length, length, length, lost)


def _signal(index: int, showing: Sequence[tuple[str, ProgramPhase]]) -> str:
    """A phase that gives a link priority also shows it its yellow and red; ring 2 goes first."""
    own = [state[index] for state, split in showing if split.state[index] == "G"]
    return own[-1] if own else min((state[index] for state, _ in showing), key=_PRECEDENCE.index)


def _is_better(signal: str, other: str) -> bool:
    return signal in PRIORITY + YIELDING and _PRECEDENCE.index(signal) < _PRECEDENCE.index(other)


def _late_starts(
    splits: Sequence[ProgramPhase], changes: Sequence[tuple[float, float]], barriers: Barriers
) -> list[float]:
    """The seconds by which each phase may start late, and which its green then loses.

    Both rings end their greens together at a barrier. So where their yellows and reds differ, the
    phases after it start late. Any phase does where times are not whole seconds, as SUMO rounds up
    both the green and the change before it. A coordinated controller still ends a late phase on
    time, even within its minDur, or else skips it in every cycle.
    """
    times = [*map(sum, changes), *(split.duration for split in splits)]
    late = [2 * _STEP * any(round(time, DIGITS) % _STEP for time in times)] * len(splits)
    for before, rings in zip([barriers[-1], *barriers[:-1]], barriers, strict=True):
        for ring in rings:
            late[ring[0]] += float(np.ptp([sum(changes[own[-1]]) for own in before]))
    return late


def _intervals(
    splits: Sequence[ProgramPhase],
    changes: Sequence[tuple[float, float]],
    barriers: Barriers,
    heads: SignalHeads,
) -> Iterator[Interval]:
    """Those along every way round the cycle that takes one ring of each barrier."""
    late = _late_starts(splits, changes, barriers)
    min_green = {index: seconds + max(late) for index, seconds in heads.crossings.items()}
    min_clearance = {index: seconds + max(late) for index, seconds in heads.clearing.items()}
    today = [split.duration for split in splits]
    for at, (split, change) in enumerate(zip(splits, changes, strict=True)):
        least = min(split.least + late[at], split.duration) - sum(change)
        yield Interval(f"the green of phase {split.number}", (_steps(at, split, change)[0],), least)
    for rings in product(*barriers):
        cycle = [s for ring in rings for at in ring for s in _steps(at, splits[at], changes[at])]
        yield from protected_intervals(cycle, today, min_green, min_clearance)


def _numbers(logic: Element, key: str, *, required: bool = True) -> list[int]:
    parameter = parameters(logic).get(key)
    names = parameter.get("value").replace(",", " ").split() if parameter else []
    if (required and not names) or not all(map(str.isdecimal, names)):
        raise (parameter or logic).error(f"the parameter {key} must list numbers of phases")
    return [int(name) for name in names]


def _stated_cycle(logic: Element) -> float:
    stated = parameters(logic)
    return next((stated[k].number("value") for k in _CYCLE_KEYS if k in stated), _USUAL_CYCLE)
