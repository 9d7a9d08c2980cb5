"""The mean greens that an actuated program runs, from its flows and from what holds a green.

As in the HCM's method for actuated signals, a green lasts until its queues have left and then until
a gap comes, within its bounds. Times are seconds, and rates are vehicles a second.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy
from jaxtyping import Float

from jaxsig._io.sumo.capacity import Capacities, drives, signal_of
from jaxsig._io.sumo.files import Element
from jaxsig._io.sumo.nema import NemaProgram, green_range
from jaxsig._io.sumo.programs import (
    ACTUATED,
    Program,
    ProgramPhase,
    is_true,
    parameters,
    stated_bound,
)
from jaxsig._io.sumo.roads import Connection
from jaxsig._io.sumo.safety import GREEN
from jaxsig._model.columns import rows_by_key

Lanes = Sequence[Sequence[Connection]]  # the links that leave each
ByLane = Float[np.ndarray, " lanes"]

_MAX_GAP = 3.0  # SUMO's default
_OCCUPIED = 0.5  # for which a vehicle is on a loop, before the gap starts to count
_LONGEST = 150.0  # of a green that has no maxDur, or a longer one
_CYCLES = 30  # from empty roads, after which the greens have settled
_NEMA_OCCUPIED = 1.8  # the same for NEMA's detectors, which are 20 m long


def at_mean_greens(
    program: Program, links: Sequence[Connection], capacities: Capacities
) -> Program:
    """The program with each phase at its mean duration, under the flows on its `links`."""
    by_lane = rows_by_key(link.getFromLane() for link in links).values()
    lanes = [[links[row] for row in rows] for rows in by_lane]
    if isinstance(program, NemaProgram) and program.is_actuated and program.offset is None:
        return _in_rings(program, lanes, capacities)
    if program.element.get("type") in ACTUATED:
        return _in_turn(program, lanes, capacities)
    return program


def _in_turn(program: Program, lanes: Lanes, capacities: Capacities) -> Program:
    """Follows the mean queues from phase to phase, and from cycle to cycle."""
    logic, phases = program.element, program.phases
    steps = [logic.all("phase")[phase.number] for phase in phases]
    if not any(ranges := [_range(step) for step in steps]):
        return program
    flow = np.array([capacities.flow_on(own[0].getFromLane()) for own in lanes])
    rates = np.array([capacities.rates_of(program, own) for own in lanes]).T
    usual = _parameter(logic, "max-gap", _MAX_GAP)
    keys = (f"max-gap:{own[0].getFromLane().getID()}" for own in lanes)
    gap = np.array([_parameter(logic, key, usual) for key in keys]) + _OCCUPIED
    holds = np.array([[_holds_green(program, own, p) for own in lanes] for p in phases])
    holds &= (flow > 0) & (rates > rates.max(axis=0) / 2)  # a lane that is blocked holds nothing

    cycle = _parameter(logic, "cycleTime") * any(map(_has_window, steps))
    is_on_clock = bool(cycle) and is_true(logic, "coordinated")
    durations, queue, clock = [phase.duration for phase in phases], np.zeros(len(lanes)), 0.0
    for _ in range(_CYCLES):
        clock *= is_on_clock
        for at, (phase, bounds, on) in enumerate(zip(phases, ranges, holds, strict=True)):
            if bounds:
                times = np.arange(*bounds)
                is_over = _have_left(queue[on], (rates[at] - flow)[on], times - phase.lost)
                is_gap_based = logic.get("type") == "actuated"
                if not is_gap_based or steps[at].get("next").split()[:1] == [str(phase.number)]:
                    # It rests in green until a vehicle comes to a red.
                    is_over *= -np.expm1(-queue[~on].sum() - flow[~on].sum() * times)
                wait = _wait_for_gap(flow[on], gap[on]) * is_gap_based
                green = bounds[0] + (1 - is_over).sum() + wait
                durations[at] = np.clip(_in_window(green, steps[at], clock, cycle), *bounds)
            served = rates[at] * (durations[at] - phase.lost)
            queue = np.maximum(queue + flow * durations[at] - served, 0)
            clock += durations[at]

    timed = []
    for phase, bounds, seconds in zip(phases, ranges, np.round(durations).tolist(), strict=True):
        if bounds and program.kept_because:
            phase = phase._replace(least=max(seconds, 1), most=max(seconds, 1))
        seconds = min(max(seconds, phase.least), phase.most)
        timed.append(phase._replace(duration=seconds) if bounds else phase)
    return replace(program, phases=tuple(timed), offset=program.offset if is_on_clock else None)


def _in_rings(program: NemaProgram, lanes: Lanes, capacities: Capacities) -> Program:
    """A NEMA controller that keeps no cycle. A lane calls the phases that give it priority."""
    flow = np.array([capacities.flow_on(own[0].getFromLane()) for own in lanes])
    signals = [[link.getTLLinkIndex() for link in own] for own in lanes]
    by_state = (capacities.rates_of(program, own) for own in lanes)
    rates = np.array(list(map(program.by_timed_phase, by_state, signals))).T
    steps = {int(step.number("name")): step for step in program.element.all("phase")[::-1]}
    lost = np.array([split.lost for split in program.splits])
    for _ in range(_CYCLES):
        served = rates * (np.array([[split.duration] for split in program.splits]) - lost[:, None])
        durations = []
        for at, (split, change) in enumerate(zip(program.splits, program.changes, strict=True)):
            step = steps[split.number]
            least, most = green_range(step)
            on = np.array([any(split.state[index] == "G" for index in own) for own in signals])
            on &= flow > 0
            red = program.cycle - split.duration + split.lost
            queue = (flow * red - served.sum(axis=0) + served[at]).clip(0)
            times = np.arange(least, min(most, _LONGEST)) - split.lost + sum(change)
            green = least + (1 - _have_left(queue[on], (rates[at] - flow)[on], times)).sum()
            gap = np.full(on.sum(), step.number("vehext", 0.0) + _NEMA_OCCUPIED)
            green = min(round(green + _wait_for_gap(flow[on], gap)), most)
            green = most if split.number in program.recalled else green
            durations.append(max(green + sum(change), split.least))
        program = program.with_splits(durations)
    return program


def _range(step: Element) -> tuple[float, float] | None:
    """The least and the most that a phase runs, if it is a green that detectors may hold."""
    shown, least = {*step.get("state")}, stated_bound(step, "minDur", -1)
    most = stated_bound(step, "maxDur", math.inf if least >= 0 else step.number("duration"))
    least = step.number("duration") if least < 0 else least
    most = min(most, _LONGEST)
    return (least, most) if least < most and shown & {*GREEN} and not shown & {*"yY"} else None


def _holds_green(program: Program, links: Sequence[Connection], phase: ProgramPhase) -> bool:
    """Whether the detector of the lane with these links counts in a phase, by SUMO's rules.

    A loop does not if some vehicles on its lane must wait, or may wait for a green of their own,
    unless it can tell a jam.
    """
    if (
        program.element.get("type") != "actuated"
        or _parameter(program.element, "jam-threshold") > 0
    ):
        return any(drives(link, phase) for link in links)
    lane, signals = links[0].getFromLane(), [signal_of(link, phase) for link in links]
    if (own := parameters(program.element).get(lane.getID())) and own.get("value") == "NO_DETECTOR":
        return False
    is_alone = sum(x.allows("passenger") or x.allows("bus") for x in lane.getEdge().getLanes()) < 2

    def is_minor(link: Connection) -> bool:
        return link.getDirection() == "t" or all(signal_of(link, p) != "G" for p in program.phases)

    return all(
        signal == "G" or (signal == "g" and (is_alone or ("G" in signals and is_minor(link))))
        for link, signal in zip(links, signals, strict=True)
    )


def _have_left(
    queue: ByLane, shrinking: ByLane, times: Float[np.ndarray, " times"]
) -> Float[np.ndarray, " times"]:
    """The chance that all queues are gone by each time. Their lengths are Poisson."""
    served = np.outer(times.clip(0), shrinking.clip(0))
    return (scipy.special.gammaincc(served + 0.5, queue + 1e-9) * (shrinking > 0)).prod(axis=1)


def _wait_for_gap(flow: ByLane, gap: ByLane) -> float:
    """Adams's delay: the mean time until no vehicle has come on any lane for its gap."""
    vehicles = min(float(flow @ gap), 30.0)
    return (math.expm1(vehicles) - vehicles) / flow.sum() if len(flow) else 0.0


def _has_window(step: Element) -> bool:
    return max(stated_bound(step, name, -1) for name in ("earliestEnd", "latestEnd")) >= 0


def _in_window(green: float, step: Element, start: float, cycle: float) -> float:
    """A green that ends between its earliestEnd and its latestEnd, which are seconds of a cycle."""
    if not cycle or not _has_window(step):
        return green
    earliest, latest = (stated_bound(step, name, -1) for name in ("earliestEnd", "latestEnd"))
    if latest < 0:
        return max(green, earliest - start % cycle)
    most = (latest - start) % cycle
    return min(max(green, most - (latest - earliest) % cycle if earliest >= 0 else 0), most)


def _parameter(logic: Element, key: str, default: float = 0.0) -> float:
    parameter = parameters(logic).get(key)
    return parameter.number("value", least=-math.inf) if parameter else default
