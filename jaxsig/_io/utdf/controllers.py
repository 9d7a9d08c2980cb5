"""Controllers: the phases in use, their rings and barriers, and their current times."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from jaxsig._errors import raise_faults, some_of
from jaxsig._io.scenario import gathering
from jaxsig._io.utdf.records import Records, Sheet
from jaxsig._model.safe_timings import LEAST_GREEN, LOST_TIME
from jaxsig._model.signals import Needs

DIGITS = 3  # times are kept to the millisecond
ROUNDING = 0.15  # seconds by which two times that were rounded to a tenth can differ

_COORDINATED = (0, 3)  # of Control Type: pretimed, and actuated-coordinated
_ACTUATED = (1, 2, 3)  # actuated, semi-actuated, and actuated-coordinated
_SERVICES = ("Phase", "PermPhase")  # records of [Lanes]


@dataclass(frozen=True, kw_only=True)
class Phase:
    """A column of [Phases]. Times are seconds.

    Attributes:
        split: Green and clearance together, as in Synchro.
        clearance: Yellow and all-red.
    """

    number: int
    barrier: int
    ring: int
    split: float
    clearance: float
    needs: Needs

    @property
    def min_split(self) -> float:
        """The shortest split that a plan may give it."""
        return round(self.needs.least + self.clearance, DIGITS)

    @property
    def column(self) -> str:
        """Its heading."""
        return f"D{self.number}"


@dataclass(frozen=True, kw_only=True)
class Controller:
    """One timing plan, which may run several nodes.

    Attributes:
        barriers: Their rings, and the phases of these, in the order in which they run.
        movements: The protected and the permitted phases of each, by node and column of [Lanes].
        plan, timing: Its records in [Timeplans] and [Phases].
    """

    id: int
    nodes: tuple[int, ...]
    cycle: float
    barriers: list[list[list[Phase]]]
    movements: Mapping[tuple[int, str], tuple[set[int], ...]]
    plan: Sheet
    timing: Sheet

    @cached_property
    def phases(self) -> dict[int, Phase]:
        """The phases in use, by number."""
        phases = (phase for rings in self.barriers for ring in rings for phase in ring)
        return {phase.number: phase for phase in sorted(phases, key=lambda phase: phase.number)}

    @property
    def splits(self) -> dict[int, float]:
        """The file's own, by phase number."""
        return {number: phase.split for number, phase in self.phases.items()}

    @property
    def is_coordinated(self) -> bool:
        """Whether it keeps to the common clock."""
        return self.plan.get("Control Type") in _COORDINATED

    @property
    def is_actuated(self) -> bool:
        """Whether detectors change its greens from cycle to cycle."""
        return self.plan.get("Control Type") in _ACTUATED

    @property
    def is_master(self) -> bool:
        """Whether the offsets of the others count from its own."""
        return self.is_coordinated and bool(self.plan.get("Master"))

    def ring_of(self, phase: Phase) -> list[Phase]:
        """The phases that fill one barrier together with this one."""
        return next(ring for rings in self.barriers for ring in rings if phase in ring)


def read_controllers(
    records: Records, signals: Collection[int], notes: list[str]
) -> list[Controller]:
    """The controllers that run the nodes in `signals`, each of which must have exactly one."""
    controllers, faults, short = [], list[str](), list[int]()
    run_by: dict[int, int] = {}
    for number, plan in records.timeplans.items():
        with gathering(faults):
            nodes = [node for node in plan.series("Node ") or [number] if node in signals]
            for node in nodes:
                if run_by.setdefault(node, number) != number:
                    raise plan.error("Node 0", f"controller {run_by[node]} runs node {node} too")
            if not nodes:  # a plan is kept when its signal is made an unsignalised node
                continue
            if number not in records.phases:
                raise plan.error("", "its timing plan has no records in [Phases]")
            cycle, timing = round(plan.need("Cycle Length"), DIGITS), records.phases[number]
            if not cycle:
                raise plan.error("Cycle Length", "Cycle Length is zero")
            barriers, is_short = _read_barriers(timing, cycle)
            short += [number] * is_short
            controllers.append(
                Controller(
                    id=number,
                    nodes=tuple(nodes),
                    cycle=cycle,
                    barriers=barriers,
                    movements={
                        (node, column): tuple({*lanes.series(r, column)} for r in _SERVICES)
                        for node in nodes
                        if (lanes := records.lanes.get(node))
                        for column in lanes.row("Dest Node")
                    },
                    plan=plan,
                    timing=timing,
                )
            )
    if not faults:
        cause = "it is a signal, but no plan in [Timeplans] runs it"
        faults += [str(records.nodes[n].error("node", cause)) for n in signals if n not in run_by]
    raise_faults(faults)
    if short:
        notes.append(
            f"A ring ends early, so its last phase is extended to the barrier, at {some_of(short)}."
        )
    return controllers


def around(seconds: float, cycle: float) -> float:
    """A time on the cycle's clock."""
    return round(round(seconds, DIGITS) % cycle, DIGITS) % cycle


def _read_barriers(timing: Sheet, cycle: float) -> tuple[list[list[list[Phase]]], bool]:
    """The phases with each ring filling its barrier, and whether any had to be lengthened."""
    places = _places(timing)
    nested: dict[int, dict[int, list[str]]] = {}
    for (barrier, ring, _), column in sorted(places.items()):
        nested.setdefault(barrier, {}).setdefault(ring, []).append(column)

    splits = {}
    for column in places.values():
        # A phase that ends as it starts lasts the whole cycle, and must then be alone in its ring.
        splits[column] = around(timing.need("End", column) - timing.need("Start", column), cycle)
        splits[column] = splits[column] or cycle
    lengths = [max(_length(ring, splits) for ring in rings.values()) for rings in nested.values()]
    if abs(sum(lengths) - cycle) > ROUNDING:
        cause = f"the splits add up to {sum(lengths):g} s, not the cycle of {cycle:g} s"
        raise timing.error("End", cause)
    # Rounded times may overrun the cycle. That comes off the last phases that can spare it.
    room = {
        c: split - _clearance(timing, c) - _needs(timing, c, split).least
        for c, split in splits.items()
    }
    over = round(sum(lengths) - cycle, DIGITS)
    slack = [
        min(
            length - _length(ring, splits) + max(map(room.__getitem__, ring))
            for ring in rings.values()
        )
        for rings, length in zip(nested.values(), lengths, strict=True)
    ]
    if not (able := [at for at, seconds in enumerate(slack) if round(seconds, DIGITS) >= over]):
        cause = f"the splits overrun the cycle by {over:g} s, and no phase is above its minimum"
        raise timing.error("End", cause)
    lengths[able[-1]] += cycle - sum(lengths)

    is_short = False
    for rings, length in zip(nested.values(), lengths, strict=True):
        for columns in rings.values():
            _check_order(timing, columns, cycle)
            spare = length - _length(columns, splits)
            is_short |= spare > ROUNDING
            last = max(reversed(columns), key=lambda c: round(room[c] + spare, DIGITS) >= 0)
            splits[last] = round(splits[last] + spare, DIGITS)
    return [
        [[_phase(timing, c, barrier, ring, splits[c]) for c in rings[ring]] for ring in rings]
        for barrier, rings in nested.items()
    ], is_short


def _places(timing: Sheet) -> dict[tuple[int, int, int], str]:
    """The column of each phase in use, by its barrier, ring and position."""
    places: dict[tuple[int, int, int], str] = {}
    for column in timing.row("MaxGreen"):
        if not re.fullmatch("D[1-9][0-9]?", column):
            raise timing.error("MaxGreen", f"{column} is not a phase, such as D1")
        code = timing.whole("BRP", column)
        place = (code // 100, code // 10 % 10, code % 10)
        if not 100 < code < 1000 or 0 in place:
            raise timing.error("BRP", f"BRP of {column} is no barrier, ring and position ({code})")
        if places.setdefault(place, column) != column:
            raise timing.error("BRP", f"{places[place]} and {column} have the same BRP ({code})")
    if not places:
        raise timing.error("MaxGreen", "no phase has a MaxGreen")
    return places


def _check_order(timing: Sheet, columns: list[str], cycle: float) -> None:
    for earlier, later in pairwise(columns):
        end, start = timing.need("End", earlier), timing.need("Start", later)
        if ROUNDING < around(start - end, cycle) < cycle - ROUNDING:
            cause = f"{later} starts at {start:g} s, but follows {earlier}, which ends at {end:g} s"
            raise timing.error("Start", cause)


def _phase(timing: Sheet, column: str, barrier: int, ring: int, split: float) -> Phase:
    clearance = _clearance(timing, column)
    if split < clearance or split <= 0:
        cause = f"{column} lasts {split:g} s, less than its yellow and all-red of {clearance:g} s"
        raise timing.error("End", cause)
    return Phase(
        number=int(column[1:]),
        barrier=barrier,
        ring=ring,
        split=split,
        clearance=clearance,
        needs=_needs(timing, column, split),
    )


def _clearance(timing: Sheet, column: str) -> float:
    return round(timing.need("Yellow", column) + timing.need("AllRed", column), DIGITS)


def _needs(timing: Sheet, column: str, split: float) -> Needs:
    clearance = _clearance(timing, column)
    # A phase without a clearance loses its time out of its green.
    least = timing.get("MinGreen", column) or LEAST_GREEN + LOST_TIME * (not clearance)
    minimum = max(timing.get("MinSplit", column) - clearance, least)
    walk, flashing = timing.get("Walk", column), timing.get("DontWalk", column)
    return Needs(minimum, walk, flashing, today=split - clearance)


def _length(columns: list[str], splits: Mapping[str, float]) -> float:
    return sum(splits[column] for column in columns)
