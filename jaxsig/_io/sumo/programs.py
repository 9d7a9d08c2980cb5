"""A SUMO signal program that runs its phases in turn: how far each may change, and its XML."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from jaxtyping import Float, Int

from jaxsig._io.sumo.files import Element
from jaxsig._io.sumo.safety import (
    GREEN,
    Interval,
    Step,
    greens_that_start,
    protected_intervals,
    raised_minimums,
)

PRIORITY, YIELDING = "GO", "gos"  # the signals under which vehicles drive
ACTUATED = ("actuated", "delay_based")
DIGITS = 3  # SUMO counts milliseconds

_STATES = {*PRIORITY, *YIELDING, *"yYur"}
_TRUE = ("true", "yes", "on", "1", "x", "t")

# Seconds.
_MIN_GREEN = 5.0  # where no minDur is stated
_LONGEST_CLEARANCE = 10.0
START_UP = 1.5  # of a green that a queue does not use; SUMO's drivers hardly use the yellow


class SignalHeads(NamedTuple):
    """What the network says of a controller's signals. Values are seconds, by signal index.

    Attributes:
        clearing: The time that the last vehicle or pedestrian takes to get across.
        crossings: The same, for pedestrian crossings alone.
    """

    clearing: Mapping[int, float]
    crossings: Mapping[int, float]


class ProgramPhase(NamedTuple):
    """One phase of a program; a yellow or an all-red is a phase too. Times are seconds.

    Attributes:
        number: SUMO's own.
        state: A signal for each link index.
        least, most: Bounds on its duration.
        lost: The part of it that no queue uses.
    """

    number: int
    state: str
    duration: float
    least: float
    most: float
    lost: float
    ring: int | None = None
    barrier: int | None = None


@dataclass(frozen=True, kw_only=True)
class Program:
    """The program that a controller runs.

    Attributes:
        element: As it was read.
        phases: What the signals show, in the order in which they run.
        offset: The simulation time at which the first of those starts. None if it keeps no clock.
        begin: The time at which the simulation begins.
        intervals: The greens, yellows and clearances that a plan must not cut.
        kept_because: Why it cannot be retimed, if it cannot.
    """

    element: Element
    phases: tuple[ProgramPhase, ...]
    offset: float | None
    begin: float
    intervals: tuple[Interval, ...] = ()
    kept_because: str = ""

    @property
    def timed(self) -> tuple[ProgramPhase, ...]:
        """The phases whose durations a plan sets, which the signal table lists."""
        return self.phases

    @property
    def cycle(self) -> float:
        return round(sum(phase.duration for phase in self.phases), DIGITS)

    @property
    def is_actuated(self) -> bool:
        return self.element.get("type", "static") != "static"

    def cycle_of(self, durations: Sequence[float]) -> float:
        """The cycle under a plan with these durations for `timed`."""
        timed = zip(self.timed, durations, strict=True)
        return round(sum(seconds for phase, seconds in timed if phase.ring in (None, 1)), DIGITS)

    def green(self, index: int) -> float:
        """The seconds of a cycle in which a link's queue moves."""
        moving = (phase for phase in self.phases if phase.state[index] in PRIORITY + YIELDING)
        return sum(phase.duration - phase.lost for phase in moving)

    def phase_at(self, times: Float[np.ndarray, " times"]) -> Int[np.ndarray, " times"]:
        """The position of the phase that runs at some seconds of simulation time."""
        ends = np.cumsum([phase.duration for phase in self.phases])
        return np.searchsorted(ends[:-1], (times - (self.offset or 0)) % self.cycle, "right")

    def by_timed_phase(self, rates: Sequence[float], signals: Sequence[int]) -> Sequence[float]:
        """A queue's saturation flow in each of `timed`, from that in each of `phases`."""
        return rates

    def displayed(self, durations: Sequence[float]) -> dict[int, list[float]]:
        """The green, yellow and all-red under a plan, by the number of the first of their phases.

        A green is listed with the yellow and the all-red that follow it. Any further yellow or
        all-red is listed by itself.
        """
        rows: dict[int, list[float]] = {}
        last = 2
        for phase, seconds in zip(self.timed, durations, strict=True):
            shown = {*phase.state}
            kind = 1 if shown & {*"yY"} else 0 if shown & {*GREEN} else 2
            if kind <= last:
                row = rows[phase.number] = [0.0, 0.0, 0.0]
            row[last := kind] = seconds
        return rows

    def retimed(self, durations: Sequence[float], offset: float | None) -> ElementTree.Element:
        """A fixed-time program of the same phases, with these durations for `timed`."""
        steps = self.element.all("phase")
        listed = [step.number("duration") for step in steps]
        for phase, seconds in zip(self.phases, durations, strict=True):
            listed[phase.number] = seconds
        order = [phase.number for phase in self.phases]
        if offset is None:  # an actuated program, which keeps no clock
            offset = stated_offset(self.element, self.begin) % sum(durations)
        stated = _offset_to_state(offset, order, listed, self.begin)
        head = {"id": self.element.get("id"), "type": "static", "offset": as_text(stated)}
        logic = ElementTree.Element("tlLogic", head)
        for step, seconds in zip(steps, listed, strict=True):
            names = filter(step.get, ("state", "minDur", "maxDur", "name", "next"))
            kept = {name: step.get(name) for name in names}
            ElementTree.SubElement(logic, "phase", {"duration": as_text(seconds), **kept})
        logic.extend(parameter.as_xml() for parameter in self.element.all("param"))
        # A WAUT switches programs at this second of the cycle, where both show the same signals.
        for point in logic.findall("param[@key='GSP']"):
            today = [step.number("duration") for step in steps]
            second = parameters(self.element)["GSP"].number("value") % sum(today)
            number, elapsed = _running_at(second, range(len(today)), today)
            elapsed = math.floor(round(elapsed * listed[number] / today[number], DIGITS))
            point.set("value", as_text(sum(listed[:number]) + elapsed))
        return logic


def read_program(logic: Element, heads: SignalHeads, begin: float) -> Program:
    """A program of any type but NEMA."""
    steps, states = logic.all("phase"), checked_states(logic, heads)
    is_actuated = logic.get("type") in ACTUATED
    bounds = [_stated_bounds(step, is_actuated) for step in steps]
    listed = [step.number("duration", least=0.001) for step in steps]
    following = [_following(step, number, len(steps)) for number, step in enumerate(steps)]
    reason = _why_kept(logic, following)
    if reason:
        order, offset = _reachable(following), None
    else:
        order, offset = _cycle_from(stated_offset(logic, begin), following, listed, begin)

    today = [listed[n] for n in order]
    if is_actuated:  # it runs a phase for its minDur, even where the duration is shorter
        today = [max(listed[n], bounds[n].least or 0) for n in order]
    cycle = [Step(states[number], position) for position, number in enumerate(order)]
    stated_greens = _link_minimums(logic, len(states[0]))
    if is_actuated:
        today = _held_until(stated_greens, cycle, today)
    phases = [
        _phase(number, states[number], states[order[at - 1]], today[at], bounds[number], heads)
        for at, number in enumerate(order)
    ]
    if reason:
        locked = tuple(p._replace(least=p.duration, most=p.duration) for p in phases)
        return Program(element=logic, phases=locked, offset=None, begin=begin, kept_because=reason)

    min_green = {
        index: max(stated_greens.get(index, 0), heads.crossings.get(index, 0))
        for index in heads.clearing
    }
    intervals = tuple(protected_intervals(cycle, today, min_green, heads.clearing))
    safe = made_safe(phases, intervals)
    return Program(element=logic, phases=safe, offset=offset, begin=begin, intervals=intervals)


def made_safe(
    phases: Sequence[ProgramPhase], intervals: Sequence[Interval]
) -> tuple[ProgramPhase, ...]:
    """The phases, with least durations that keep these intervals."""
    least = raised_minimums([p.least for p in phases], [p.duration for p in phases], intervals)
    return tuple(phase._replace(least=own) for phase, own in zip(phases, least, strict=True))


def checked_states(logic: Element, heads: SignalHeads) -> list[str]:
    """The state of each phase, in the order of the file."""
    steps = logic.all("phase")
    states = [step.need("state") for step in steps]
    signals = max(max(heads.clearing) + 1, len(states[0]))
    for step, state in zip(steps, states, strict=True):
        if len(state) != signals or not _STATES.issuperset(state):
            raise step.error(f"state must be {signals} of the signals ryYgGsuoO ({state})")
    return states


def stated_offset(logic: Element, begin: float) -> float:
    if logic.get("offset") == "begin":
        return begin
    return logic.number("offset", 0.0, least=-math.inf)


def stated_bound(phase: Element, name: str, default: float) -> float:
    """A minDur or maxDur. SUMO's own tools write -1 where there is none."""
    value = phase.number(name, -1.0, least=-1)
    return default if value < 0 else value


def parameters(logic: Element) -> dict[str, Element]:
    """A program's `param` elements, by key."""
    return {parameter.get("key"): parameter for parameter in logic.all("param")}


def is_true(logic: Element, key: str) -> bool:
    parameter = parameters(logic).get(key)
    return parameter is not None and parameter.get("value").lower() in _TRUE


def lost_time(before: str, state: str, duration: float, least: float, heads: SignalHeads) -> float:
    """The part of a phase that no queue uses: all of it, or the time a queue takes to start."""
    if not {*state} & {*PRIORITY, *YIELDING}:
        return duration
    has_start = greens_that_start(before, state) - heads.crossings.keys()
    return min(START_UP, least / 2) if has_start else 0.0


def as_text(seconds: float) -> str:
    return f"{round(seconds, DIGITS) + 0.0:.12g}"


class _Bounds(NamedTuple):
    """A phase's minDur and maxDur in seconds, and whether it states a range of durations."""

    least: float | None
    most: float
    is_variable: bool


def _stated_bounds(step: Element, is_actuated: bool) -> _Bounds:
    """Where an actuated phase has no minDur, SUMO takes its duration."""
    least, most = stated_bound(step, "minDur", -1), stated_bound(step, "maxDur", math.inf)
    if least < 0:
        return _Bounds(step.number("duration") if is_actuated else None, most, is_variable=False)
    return _Bounds(least, most, is_variable=least < most)


def _link_minimums(logic: Element, signals: int) -> dict[int, float]:
    minimums = {}
    for key, parameter in parameters(logic).items():
        name, _, index = key.partition(":")
        if name == "linkMinDur":
            if not index.isdecimal() or int(index) >= signals:
                raise parameter.error(f"{key} names no signal from 0 to {signals - 1}")
            minimums[int(index)] = parameter.number("value")
    return minimums


def _held_until(
    min_green: Mapping[int, float], cycle: Sequence[Step], durations: Sequence[float]
) -> list[float]:
    """An actuated controller holds the last phase of a green until its linkMinDur has passed."""
    held = list(durations)
    unlimited = [math.inf] * len(held)
    for interval in protected_intervals(cycle, unlimited, min_green, dict.fromkeys(min_green, 0)):
        if math.isfinite(interval.least) and (last := interval.steps[-1].phase) is not None:
            held[last] += max(interval.least - interval.length(held), 0)
    return held


def _phase(
    number: int,
    state: str,
    before: str,
    duration: float,
    bounds: _Bounds,
    heads: SignalHeads,
) -> ProgramPhase:
    """With the bounds that a phase has on its own account."""
    changes = enumerate(zip(before, state, strict=True))
    ends = {index for index, (old, new) in changes if new in "rs" and old in "GgyY"}
    crossings = heads.crossings
    walked = max((crossings[i] for i in crossings if state[i] in GREEN), default=0)
    cleared = max((crossings[i] for i in crossings if i in ends), default=0)

    stated_least, most, is_variable = bounds
    least = max(_MIN_GREEN if stated_least is None else stated_least, walked, 1.0)
    # Some signals stay green while others clear, so a clearance is known by starting nothing.
    clearance = 0.0
    if ends and not greens_that_start(before, state) and not is_variable:
        clearance = max(_LONGEST_CLEARANCE, cleared)
    if duration <= clearance or {*state} & {*"yYu"} or not {*state} & {*GREEN}:
        least = most = duration
    least, most = min(max(least, clearance, cleared), duration), max(most, duration)
    lost = lost_time(before, state, duration, least, heads)
    return ProgramPhase(number, state, duration, least, most, lost)


def _following(step: Element, number: int, count: int) -> list[int]:
    """The phases that may come after this one."""
    names = step.get("next").split()
    if not all(name.isdecimal() and int(name) < count for name in names):
        raise step.error(f"next must name phases from 0 to {count - 1} ({step.get('next')})")
    return [int(name) for name in names] or [(number + 1) % count]


def _why_kept(logic: Element, following: Sequence[Sequence[int]]) -> str:
    kind = logic.get("type", "static")
    if kind not in ("static", *ACTUATED):
        return f"it is of type {kind}"
    if kind == "actuated" and any(len(set(choices)) > 1 for choices in following):
        return "it chooses among several next phases"
    if any(condition.get("id").startswith("minDur:") for condition in logic.all("condition")):
        return "its minimum greens are expressions"
    return ""


def _reachable(following: Sequence[Sequence[int]]) -> list[int]:
    reached = [0]
    for number in reached:
        reached += [ahead for ahead in dict.fromkeys(following[number]) if ahead not in reached]
    return sorted(reached)


def _cycle_from(
    offset: float, following: Sequence[Sequence[int]], listed: Sequence[float], begin: float
) -> tuple[list[int], float]:
    """The phases that repeat, and a time at which the first of them starts.

    SUMO finds the phase in which to begin as if all ran in the order of the file. From there it
    follows `next`, so some phases may run only once, or never.
    """
    number, elapsed = _running_at((begin - offset) % sum(listed), range(len(listed)), listed)
    starts, time = {}, begin - elapsed
    while number not in starts:
        starts[number], time, number = time, time + listed[number], following[number][0]
    repeating = list(starts)[list(starts).index(number) :]
    first = repeating.index(min(repeating))
    order = repeating[first:] + repeating[:first]
    if order == list(range(len(listed))):
        return order, offset
    return order, round(starts[order[0]] % (time - starts[number]), DIGITS)


def _offset_to_state(
    offset: float, order: Sequence[int], listed: Sequence[float], begin: float
) -> float:
    """The `offset` that starts the first phase of `order` at this time; see `_cycle_from`."""
    if list(order) == list(range(len(listed))):
        return offset
    cycle = sum(listed[number] for number in order)
    number, elapsed = _running_at((begin - offset) % cycle, order, listed)
    return round(begin - sum(listed[:number]) - elapsed, DIGITS) % sum(listed)


def _running_at(time: float, order: Sequence[int], listed: Sequence[float]) -> tuple[int, float]:
    """The phase that runs so many seconds into a cycle, and for how long it has."""
    for number in order[:-1]:
        if round(time - listed[number], DIGITS) < 0:
            return number, time
        time -= listed[number]
    return order[-1], time
