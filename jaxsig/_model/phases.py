"""From the rows of a signal table to phases, their feasible plans and their current splits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsig._errors import (
    JUNCTION_BARRIERS,
    JUNCTION_PHASES,
    JUNCTION_RINGS,
    PHASES,
    InputError,
    some_of,
)
from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.feasible import FeasiblePlans, Junction
from jaxsig._model.signals import Signals

_EXACT = 1e-6  # seconds; below this a difference comes from arithmetic
_ROUNDING = 0.5  # seconds that rounding can move one green
_TYPOGRAPHIC = str.maketrans("\u2018\u2019\u2013\u2014", "''--")
# Spaces, and punctuation after a letter. Between digits they tell 1_12 from 11_2.
_IDLE = re.compile(r"(?<!\d)[\s_]|[\s_](?!\d)|(?<=[^\W\d])[-.']")


@dataclass(frozen=True, eq=False)
class Phases:
    """The phases of a signal table, in order of first appearance. Times are seconds.

    `cycle` and `offset` are traced where a problem under `jit` has another plan than its table's.
    """

    labels: tuple[tuple[Label, Label], ...]  # (junction, phase)
    of_row: Int[np.ndarray, " rows"]
    junction: Int[np.ndarray, " phases"]  # positions, in order of first appearance
    ring: tuple[Label, ...]
    barrier: tuple[Label, ...]
    sequence: tuple[list[int], ...]  # for each phase, those of its ring and barrier as they run
    cycle: Float[np.ndarray, " phases"]
    offset: Float[np.ndarray, " phases"]  # NaN where the junction runs free
    lost_time: Float[np.ndarray, " phases"]
    min_green: Float[np.ndarray, " phases"]
    max_green: Float[np.ndarray, " phases"]  # infinite where none is stated
    junctions: list[Junction]
    splits: Float[np.ndarray, " phases"]  # the table's own
    notes: tuple[str, ...]

    @cached_property
    def plans(self) -> FeasiblePlans:
        """The feasible splits at these cycles."""
        return _feasible_splits(self.junctions, self, self.cycle)

    @cached_property
    def names(self) -> list[Label]:
        """The label of each junction."""
        return list(dict.fromkeys(junction for junction, _ in self.labels))

    def at(self, cycles: Float[Any, " junctions"], offsets: Float[Any, " junctions"]) -> "Phases":
        """The same phases under other cycles and offsets."""
        moved = replace(self, cycle=cycles[self.junction], offset=offsets[self.junction])
        if not isinstance(cycles, np.ndarray):  # traced, so the locked phases cannot be told
            vars(moved)["plans"] = _feasible_splits(self.junctions, self, moved.cycle, self.plans)
        return moved

    def cycle_range(self) -> tuple[Float[np.ndarray, " junctions"], ...]:
        """The shortest cycle that holds the minimum greens, and the longest that maximums fill."""
        ranges = np.zeros((2, len(self.junctions)))
        least, most = self.min_green + self.lost_time, self.max_green + self.lost_time
        for position, barriers in enumerate(self.junctions):
            for rings in barriers:
                ranges[0, position] += max(least[list(ring)].sum() for ring in rings)
                ranges[1, position] += min(most[list(ring)].sum() for ring in rings)
        return tuple(ranges)

    def misfit(
        self, splits: Float[Any, "*batch phases"], cycles: Float[Any, "*batch junctions"]
    ) -> Float[Any, "plans junctions"]:
        """The most seconds by which a plan breaks a bound, or misses a barrier or its cycle."""
        xp, plans = splits.__array_namespace__(), self.plans
        green = splits * cycles[..., self.junction]
        rings = plans._nest(green + self.lost_time).sum(axis=0)
        longest = xp.where(plans._is_ring, rings, -np.inf).max(axis=0)
        uneven = xp.where(plans._is_ring, longest - rings, 0).max(axis=(0, 1))
        unfilled = abs(xp.where(plans._is_ring.any(axis=0), longest, 0).sum(axis=0) - cycles)
        outside = xp.maximum(xp.maximum(self.min_green - green, green - self.max_green), 0)
        return xp.maximum(xp.maximum(uneven, unfilled), plans._nest(outside).max(axis=(0, 1, 2)))

    def around(self, phase: int) -> tuple[list[int], list[int]]:
        """The phases that run before this one in its ring and barrier, and those after it."""
        ring = self.sequence[phase]
        return ring[: ring.index(phase)], ring[ring.index(phase) + 1 :]

    @cached_property
    def first(self) -> Int[np.ndarray, " junctions"]:
        """A phase of each junction, at which to read what all of them share."""
        return np.unique(self.junction, return_index=True)[1]

    @cached_property
    def is_free(self) -> Bool[np.ndarray, " phases"]:
        """Where no offset may be set: a blank says so, unless no junction has one."""
        is_blank = self.offset.__array_namespace__().isnan(self.offset)
        return is_blank & ~is_blank.all()

    @cached_property
    def earlier(self) -> Int[np.ndarray, "phases longest"]:
        """The phases that run in turn from the start of the cycle up to each one, and then -1.

        Barriers run in the order of their numbers, or else in that of the rows.
        """
        found: dict[int, list[int]] = {}
        for barriers in self.junctions:
            if all(isinstance(self.barrier[rings[0][0]], int) for rings in barriers):
                barriers = sorted(barriers, key=lambda rings: self.barrier[rings[0][0]])
            passed: list[int] = []
            for rings in barriers:
                found |= {p: passed + self.around(p)[0] for ring in rings for p in ring}
                passed += rings[0]
        earlier = np.full((len(found), max(map(len, found.values()), default=0)), -1, np.int32)
        for phase, own in found.items():
            earlier[phase, : len(own)] = own
        return earlier

    def starts(self, splits: Float[Any, " phases"]) -> Float[np.ndarray, " phases"]:
        """The seconds from its junction's offset to the start of each phase's green."""
        length = np.asarray(splits, float) * self.cycle + self.lost_time
        return np.append(length, 0)[self.earlier].sum(axis=1)


def collect_phases(signals: Signals) -> Phases:
    """Check a table's timings and fill in its blanks."""
    table = PhaseTable(signals)
    green = np.full(len(table.labels), np.nan)
    rounded = [junction for junction in table.junctions if table.settle(junction, green)]
    sequence = table.sequences()
    if table.faults:
        raise InputError(*table.faults, *_spelling_notes(signals))
    cycle = table.cycle
    plans = _feasible_splits(table.junctions, table, cycle)
    splits = np.where(np.isnan(green), plans.equal * cycle, green) / cycle
    feasible = plans.project(splits)
    names = [table.labels[junction[0][0][0]][0] for junction in rounded]
    note = f"Rounded greens were rescaled to fill the cycle at junction {some_of(names)}."
    offsets, groups = (signals._of_junctions(column, []) for column in ("offset", "group"))
    offsets = [
        0 if x is None and g is not None else x for x, g in zip(offsets, groups, strict=True)
    ]
    return Phases(
        labels=table.labels,
        of_row=table.of_row,
        junction=plans.junction,
        ring=table.ring,
        barrier=table.barrier,
        sequence=sequence,
        cycle=cycle,
        offset=np.array(offsets, float)[plans.junction],
        lost_time=table.lost_time,
        min_green=table.min_green,
        max_green=table.stated_max_green,
        junctions=table.junctions,
        # A plan that is already feasible keeps its last digit, so that it reads back as written.
        splits=np.where(np.abs(feasible - splits) < 1e-14, splits, feasible),
        notes=(*([note] if rounded else []), *_spelling_notes(signals)),
    )


def _feasible_splits(
    junctions: list[Junction], bounds: Any, cycle: Any, like: FeasiblePlans | None = None
) -> FeasiblePlans:
    """`bounds` has each phase's `min_green`, `max_green` and `lost_time`."""
    most = cycle.__array_namespace__().minimum(bounds.max_green, cycle)
    shares = (bounds.min_green / cycle, most / cycle, bounds.lost_time / cycle)
    return FeasiblePlans(junctions, *shares, _like=like)


class PhaseTable:
    """A signal table with one value per phase, and the faults found in it."""

    def __init__(self, signals: Signals) -> None:
        self.signals = signals
        self.faults: list[str] = []
        self._disputed: set[Label] = set()  # junctions whose rows disagree
        by_phase = rows_by_key(zip(signals.junction, signals.phase, strict=True))
        PHASES.check(signals.source.name, len(by_phase))
        self.labels = tuple(by_phase)
        self.rows = list(by_phase.values())
        self.of_row = np.zeros(len(signals.phase), int)
        for phase, rows in enumerate(self.rows):
            self.of_row[rows] = phase

        cycles = {
            junction: self._agreed("cycle", rows, 100.0, f"junction {junction}")
            for junction, rows in rows_by_key(signals.junction).items()
        }
        self.cycle = np.array([cycles[junction] for junction, _ in self.labels], float)
        self.min_green = np.array(self._per_phase("min_green", 1.0), float)
        self.stated_max_green = np.array(self._per_phase("max_green", np.inf), float)
        self.max_green = np.minimum(self.stated_max_green, self.cycle)
        self.lost_time = np.array(self._per_phase("lost_time", 0.0), float)
        self.green = self.stated("green")
        self.ring = tuple(self._per_phase("ring", 1))
        self.barrier = tuple(self._per_phase("barrier", 1))

        nested: dict[Label, dict[Label, dict[Label, list[int]]]] = {}
        for phase, (junction, _) in enumerate(self.labels):
            rings = nested.setdefault(junction, {}).setdefault(self.barrier[phase], {})
            rings.setdefault(self.ring[phase], []).append(phase)
        self.junctions: list[Junction] = [
            [list(rings.values()) for rings in barriers.values()] for barriers in nested.values()
        ]

    def stated(self, column: str) -> Float[np.ndarray, " phases"]:
        """A column of numbers, with NaN where no row of a phase has one."""
        return np.array(self._per_phase(column, np.nan), float)

    def lengths(self, lost_time: Float[np.ndarray, " phases"]) -> Float[np.ndarray, " phases"]:
        """What the stated greens of each phase's junction add up to, with these lost times."""
        length, total = self.green + lost_time, np.zeros(len(self.labels))
        for junction in self.junctions:
            barriers = (np.max([length[list(ring)].sum() for ring in rings]) for rings in junction)
            total[_phases(junction)] = sum(barriers)
        return total

    def settle(self, junction: Junction, green: Float[np.ndarray, " phases"]) -> bool:
        """Check a junction as far as its faults allow. As `fill_greens`, if it gets that far."""
        if self.labels[junction[0][0][0]][0] in self._disputed:
            return False
        known = len(self.faults)
        for step in (self.check_size, self.check_bounds):
            step(junction)
            if len(self.faults) > known:
                return False
        return self.fill_greens(junction, green)

    def sequences(self) -> tuple[list[int], ...]:
        """For each phase, those of its ring and barrier in the order in which they run."""
        order = self.stated("ring_order")
        found: dict[int, list[int]] = {}
        for ring in (ring for junction in self.junctions for rings in junction for ring in rings):
            stated = {order[phase] for phase in ring if not np.isnan(order[phase])}
            if 0 < len(stated) < len(ring):
                self._refuse(ring[0], "give each phase of a ring its own ring_order, or give none")
            in_turn = [ring[i] for i in np.argsort(order[ring], kind="stable")]
            found |= dict.fromkeys(ring, in_turn)
        return tuple(found[phase] for phase in range(len(order)))

    def check_size(self, junction: Junction) -> None:
        """Record which of the limits on one junction this one is past."""
        place = f"{self.signals.source.name}, junction {self.labels[junction[0][0][0]][0]}"
        self.faults += JUNCTION_PHASES.faults(place, len(_phases(junction)))
        self.faults += JUNCTION_RINGS.faults(place, max(map(len, junction)))
        self.faults += JUNCTION_BARRIERS.faults(place, len(junction))

    def check_bounds(self, junction: Junction) -> None:
        """Record why no plan of this junction keeps its bounds, if none does."""
        first = junction[0][0][0]
        cycle = self.cycle[first]
        shortest = [max(self._lengths(rings, self.min_green)) for rings in junction]
        longest = [min(self._lengths(rings, self.max_green)) for rings in junction]
        if sum(shortest) > cycle + _EXACT:
            self._refuse(
                first,
                f"minimum greens and lost time need {sum(shortest):g} s, "
                f"more than the cycle of {cycle:g} s",
            )
            return
        crossed = [p for p in _phases(junction) if self.min_green[p] > self.max_green[p]]
        for phase in crossed:
            self._refuse(
                phase,
                f"phase {self.labels[phase][1]} has min_green {self.min_green[phase]:g} "
                f"above max_green {self.max_green[phase]:g}",
            )
        if crossed:
            return
        if sum(longest) < cycle - _EXACT:
            self._refuse(
                first,
                f"maximum greens and lost time fill only {sum(longest):g} s "
                f"of the cycle of {cycle:g} s",
            )
        for rings, least, most in zip(junction, shortest, longest, strict=True):
            if least > most + _EXACT:
                self._refuse(
                    rings[0][0],
                    f"in barrier {self.barrier[rings[0][0]]} one ring needs {least:g} s "
                    f"and another can fill only {most:g} s",
                )

    def fill_greens(self, junction: Junction, green: Float[np.ndarray, " phases"]) -> bool:
        """Put the junction's stated greens into `green`, and tell whether they were rounded."""
        phases = _phases(junction)
        blank = [phase for phase in phases if np.isnan(self.green[phase])]
        if blank == phases:
            return False
        cycle = self.cycle[phases[0]]
        green[phases] = self.green[phases]
        if blank and any(len(rings) > 1 for rings in junction):
            self._refuse(blank[0], "with several rings, give the green of every phase or of none")
            return False
        if blank:
            taken = np.nansum(self.green[phases]) + self.lost_time[phases].sum()
            green[blank] = self._share_rest(blank, taken)

        for phase in phases:
            least, most = self.min_green[phase], self.max_green[phase]
            if not least - _EXACT <= green[phase] <= most + _EXACT:
                self._refuse(
                    phase,
                    f"phase {self.labels[phase][1]} has a green of {green[phase]:g} s, "
                    f"outside its bounds of {least:g} to {most:g} s",
                )
        lengths = [self._lengths(rings, green) for rings in junction]
        for rings, ring_lengths in zip(junction, lengths, strict=True):
            if np.ptp(ring_lengths) > _ROUNDING * sum(map(len, rings)):
                self._refuse(
                    rings[0][0],
                    f"the rings of barrier {self.barrier[rings[0][0]]} differ in length: "
                    + " and ".join(f"{length:g} s" for length in ring_lengths),
                )
        total = sum(np.mean(ring_lengths) for ring_lengths in lengths)
        if abs(total - cycle) > _ROUNDING * sum(max(map(len, rings)) for rings in junction):
            self._refuse(
                phases[0],
                f"greens and lost time add up to {total:g} s, not the cycle of {cycle:g} s",
            )
        free = [phase for phase in phases if self.min_green[phase] < self.max_green[phase]]
        per_ring = sum(
            np.mean([green[np.intersect1d(ring, free).astype(int)].sum() for ring in rings])
            for rings in junction
        )
        if per_ring > 0:
            green[free] *= 1 + (cycle - total) / per_ring
        return bool(max(abs(total - cycle), *map(np.ptp, lengths)) > _EXACT)

    def _share_rest(self, phases: list[int], taken: float) -> Float[np.ndarray, " phases"]:
        """Greens as equal as their bounds allow, in what `taken` seconds leave of the cycle."""
        cycle, count = self.cycle[phases[0]], len(phases)
        least, most = self.min_green[phases] / cycle, self.max_green[phases] / cycle
        lost = np.full(count, taken / cycle / count)
        return FeasiblePlans([[[range(count)]]], least, most, lost).equal * cycle

    def _lengths(self, rings: Sequence[Sequence[int]], green: np.ndarray) -> list[float]:
        return [sum(green[phase] + self.lost_time[phase] for phase in ring) for ring in rings]

    def _per_phase(self, column: str, default: Any) -> list[Any]:
        return [
            self._agreed(column, rows, default, f"phase {phase} of junction {junction}")
            for (junction, phase), rows in zip(self.labels, self.rows, strict=True)
        ]

    def _agreed(self, column: str, rows: list[int], default: Any, owner: str) -> Any:
        """The one value that these rows give in a column."""
        values, source = getattr(self.signals, column), self.signals.source
        stated = [row for row in rows if values[row] is not None and values[row] == values[row]]
        for row in stated[1:]:
            if values[row] != values[stated[0]]:
                cause = (
                    f"{owner} has {column} {values[row]} here "
                    f"and {values[stated[0]]} on {source.place(stated[0])}"
                )
                self.faults.append(source.fault(row, cause))
                self._disputed.add(self.signals.junction[row])
                break
        return values[stated[0]] if stated else default

    def _refuse(self, phase: int, cause: str) -> None:
        cause = f"junction {self.labels[phase][0]}: {cause}"
        self.faults.append(self.signals.source.fault(self.rows[phase][0], cause))


def _spelling_notes(signals: Signals) -> list[str]:
    """A slip in a label makes another junction, phase or group, which no other check would show."""
    notes = []
    approaches = dict.fromkeys(zip(signals.to_node, signals.junction, strict=True))
    at_node = _sharing([(node, junction) for node, junction in approaches if node is not None])
    if at_node:
        nodes = [f"{node} ({junctions})" for node, junctions in at_node.items()]
        notes.append(f"More than one junction, each timed on its own, is at node {some_of(nodes)}.")
    for name, column in (("Junctions", signals.junction), ("Groups", signals.group)):
        alike = _alike([None] * len(column), column).values()
        if others := [labels for labels in alike if labels not in at_node.values()]:
            notes.append(f"{name} spelt almost alike are kept apart: {some_of(others)}.")
    links = list(zip(signals.junction, signals.from_node, signals.to_node, strict=True))
    own = [(junction,) for junction in signals.junction]
    for name, owners, column in (
        ("Phases", own, signals.phase),
        ("Rings", own, signals.ring),
        ("Barriers", own, signals.barrier),
        ("Lane groups", links, signals.lane_group),
    ):
        if places := [f"{at[0]} ({labels})" for (at, _), labels in _alike(owners, column).items()]:
            notes.append(f"{name} spelt almost alike are kept apart at junction {some_of(places)}.")
    return notes


def _alike(owners: Sequence[Any], labels: Sequence[Label | None]) -> dict[Any, str]:
    """The labels of one owner that differ only in case, spaces or the like."""
    rows = dict.fromkeys(zip(owners, labels, strict=True))
    return _sharing([((owner, _plain(x)), x) for owner, x in rows if x is not None])


def _sharing(keyed: Sequence[tuple[Any, Label]]) -> dict[Any, str]:
    """The keys that several labels share, with those labels."""
    rows = rows_by_key(key for key, _ in keyed)
    return {
        key: " and ".join(repr(keyed[row][1]) for row in same)
        for key, same in rows.items()
        if len(same) > 1
    }


def _plain(label: Label) -> str:
    return _IDLE.sub("", str(label).casefold().translate(_TYPOGRAPHIC))


def _phases(junction: Junction) -> list[int]:
    return [phase for rings in junction for ring in rings for phase in ring]
