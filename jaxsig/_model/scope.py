"""What a user allows a plan to change: which junctions, which of their times, and how far."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsig._errors import InputError, check_number, choose, raise_faults, some_of
from jaxsig._model.columns import Label, as_label, rows_by_key
from jaxsig._model.cycle_shares import LEAST_GREEN
from jaxsig._model.originals import (
    near_written_offsets,
    on_master_clock,
    require_signals_to_set,
    timing_files,
)
from jaxsig._model.phases import Phases
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem, host_plan

Flags = Bool[np.ndarray, " junctions"]
Junctions = str | Sequence[Label]  # labels, as a list or with commas between them

USUAL_CYCLES = (30.0, 150.0)  # seconds; widened to hold today's cycle

_EXACT = 1e-6  # seconds; below this a difference comes from arithmetic


@dataclass(frozen=True, eq=False, kw_only=True)
class Scope:
    """The options of a `PlanSpace`, checked against a problem. Times are seconds.

    Attributes:
        phases: At the current plan, with their bounds narrowed by `hold` and `max_change`.
        is_held: Junctions that stay exactly as they are.
        keeps_offset: Those, and the locked ones.
        is_grouped: Junctions that the user has put into a group.
        groups: Each junction's label: the user's, or else that of the signal table.
    """

    vary: frozenset[str]
    phases: Phases
    is_held: Flags
    keeps_offset: Flags
    is_grouped: Flags
    groups: Sequence[Label | None]
    max_change: float
    min_cycle: Sequence[float | None]
    max_cycle: Sequence[float | None]

    @property
    def is_limited(self) -> bool:
        """Whether the user holds any junction, or limits how far the plan moves."""
        return bool(self.is_held.any()) or self.max_change < np.inf

    @property
    def retimed_share(self) -> float:
        """The share of the junctions that are not held; one if there are none such."""
        return np.count_nonzero(~self.is_held) / max(len(self.is_held), 1) or 1.0

    @property
    def may_coordinate(self) -> Flags:
        """The junctions whose offsets may move. An uncoordinated one stays so, unless all are.

        Under `max_change` it stays so even then, as it has no offset to stay near.
        """
        is_free = self.phases.is_free if self.max_change == np.inf else np.isnan(self.phases.offset)
        return (~is_free[self.phases.first] | self.is_grouped) & ~self.keeps_offset

    def as_written(self, problem: Problem, plan: Plan, step: float | None) -> Plan:
        """A rounded plan with the offsets that its format will write, also within `max_change`."""
        plan = on_master_clock(problem, plan, shifts_others=not self.is_limited)
        if self.max_change == np.inf or not problem.progression:
            return plan
        most = np.floor(self.max_change / step + 1e-9) * step if step else self.max_change
        reach = np.where(self.is_held | locked_junctions(problem), np.inf, most)
        return near_written_offsets(problem, plan, host_plan(problem, self.phases.splits), reach)

    def cycle_ranges(
        self, groups: Sequence[Label | None]
    ) -> tuple[Int[np.ndarray, " junctions"], Float[np.ndarray, "groups 2"], list[str]]:
        """Each junction's group, each group's range of whole seconds, and those with one cycle."""
        phases = self.phases
        today, names = phases.cycle[phases.first], phases.names
        least = np.minimum(phases.min_green.clip(LEAST_GREEN), phases.max_green)
        needed, longest = replace(phases, min_green=least).cycle_range()
        lows, highs = np.zeros((2, len(today)))
        for at, (low, high) in enumerate(zip(self.min_cycle, self.max_cycle, strict=True)):
            lows[at] = min(USUAL_CYCLES[0], today[at], high or today[at]) if low is None else low
            highs[at] = max(USUAL_CYCLES[1], today[at], lows[at]) if high is None else high
        lows = np.where(
            self.is_held, today, np.max([lows, needed, today - self.max_change], axis=0)
        )
        highs = np.where(self.is_held, today, np.min([highs, longest, today + self.max_change], 0))

        keys = (
            f"junction {n}" if g is None else f"group {g}"
            for n, g in zip(names, groups, strict=True)
        )
        group, ranges, fixed, faults = np.zeros(len(today), int), [], [], []
        for position, (name, own) in enumerate(rows_by_key(keys).items()):
            group[own], low, high = position, lows[own].max(), highs[own].min()
            whole = np.ceil(low - _EXACT), np.floor(high + _EXACT)
            allowed = [cycle for cycle in today[own] if low - _EXACT <= cycle <= high + _EXACT]
            if whole[0] >= whole[1] and allowed:
                whole = allowed[0], allowed[0]
                fixed += [name] * (not self.is_held[own].all())
            elif whole[0] > whole[1]:
                remedy = "widen min_cycle and max_cycle, or the bounds of its greens"
                if self.is_limited:
                    remedy += ", or allow more by --max-change, --hold or --group"
                cause = f"needs a cycle of at least {low:g} s and at most {high:g} s"
                faults.append(f"{name} {cause}, in whole seconds; {remedy}")
            ranges.append(whole)
        raise_faults(faults)
        return group, np.array(ranges), fixed


def checked_scope(
    problem: Problem,
    vary: str | Sequence[str] | None = None,
    *,
    only: Junctions | None = None,
    hold: Junctions | None = None,
    groups: Sequence[Junctions] | None = None,
    max_change: float | None = None,
    min_cycle: float | None = None,
    max_cycle: float | None = None,
) -> Scope:
    """The options of `PlanSpace`, with their faults refused and their defaults filled in."""
    varied, phases, signals = checked_vary(vary), problem._phases, problem.signals
    require_signals_to_set(problem)
    limits = {"max_change": max_change, "min_cycle": min_cycle, "max_cycle": max_cycle}
    for name, seconds in limits.items():
        if seconds is not None:
            check_number(name, seconds)
    if (min_cycle, max_cycle) != (None, None) and "cycle" not in varied:
        raise InputError("min_cycle and max_cycle bound cycles that vary; add --vary splits,cycle")

    is_held = _flags(phases, "hold", () if hold is None else hold)
    if only is not None:
        is_listed = _flags(phases, "only", only)
        if both := [phases.names[at] for at in np.flatnonzero(is_listed & is_held)]:
            raise InputError(f"junction {some_of(both)} is named in both only and hold")
        is_held |= ~is_listed
    if is_held.all():
        raise InputError("every junction is held, so there is nothing to retime")

    faults: list[str] = []
    has_cycles = "cycle" in varied
    labels = signals._of_junctions("group", faults if has_cycles else [])
    is_grouped = _add_groups(phases, labels, groups or ())
    for label, own in rows_by_key(labels).items():
        cycles = phases.cycle[phases.first][own]
        if label is not None and np.ptp(cycles) > _EXACT and has_cycles != is_grouped[own[0]]:
            cause = (
                f"has cycles of {cycles.min():g} s and {cycles.max():g} s, but needs a single cycle"
            )
            where = f"{signals.source.name}: " * has_cycles
            faults.append(f"{where}group {label} {cause}{'; add --vary cycle' * (not has_cycles)}")
    bounds = {
        name: [limits[name] if x is None else x for x in signals._of_junctions(name, own_faults)]
        for name in ("min_cycle", "max_cycle")
        for own_faults in [faults if has_cycles else []]
    }
    raise_faults(faults)

    reach = np.inf if max_change is None else float(max_change)
    keeps_offset = is_held | locked_junctions(problem)
    if is_held.any() or max_change is not None:  # the others cannot then shift to a master's clock
        masters = timing_files(problem).masters
        keeps_offset |= np.array([name in masters for name in phases.names])
    return Scope(
        vary=frozenset(varied),
        phases=_narrowed(problem, np.where(is_held, 0, reach)[phases.junction]),
        is_held=is_held,
        keeps_offset=keeps_offset,
        is_grouped=is_grouped,
        groups=labels,
        max_change=reach,
        **bounds,
    )


def unlimited_scope(problem: Problem) -> Scope:
    """Every split may change, and nothing else."""
    none, blank = np.zeros(len(problem._phases.names), bool), [None] * len(problem._phases.names)
    return Scope(
        vary=frozenset({"splits"}),
        phases=problem._phases,
        is_held=none,
        keeps_offset=none,
        is_grouped=none,
        groups=blank,
        max_change=np.inf,
        min_cycle=blank,
        max_cycle=blank,
    )


def checked_vary(vary: Any) -> set[str]:
    """The names of what is to vary, from a list or from text with commas."""
    vary = "splits" if vary is None else vary
    vary = [name.strip() for name in vary.split(",")] if isinstance(vary, str) else vary
    if not isinstance(vary, Collection) or not len(vary):
        raise InputError(f'vary must name any of "splits", "cycle" and "offsets", not {vary!r}')
    for name in vary:
        choose("thing to vary", name, dict.fromkeys(("splits", "cycle", "offsets")))
    return set(vary)


def locked_junctions(problem: Problem) -> Flags:
    """Those that the signal table marks as locked, and those whose greens are all locked.

    Where the greens of every junction are locked, offsets are all that the user can mean to move.
    """
    phases = problem._layout.phases
    has_room = np.bincount(phases.junction, phases.max_green - phases.min_green > _EXACT) > 0
    is_marked = np.bincount(phases.junction[phases.of_row], problem.signals.locked > 0) > 0
    return is_marked | (~has_room & has_room.any())


def _flags(phases: Phases, option: str, junctions: Any) -> Flags:
    junctions = junctions.split(",") if isinstance(junctions, str) else junctions
    if not isinstance(junctions, Iterable):
        raise InputError(f"{option} must be a list of junctions, not {junctions!r}")
    labels, known = set(map(as_label, junctions)) - {None}, set(phases.names)
    if unknown := sorted(labels - known, key=str):
        raise InputError(
            f"{option}: there is no signal {some_of(unknown)}; "
            f"the signals are {some_of(phases.names)}"
        )
    return np.array([name in labels for name in phases.names])


def _add_groups(phases: Phases, labels: list[Label | None], groups: Any) -> Flags:
    """Put the user's groups into `labels`, and tell which junctions they hold."""
    if isinstance(groups, str) or not isinstance(groups, Iterable):
        raise InputError(
            f'groups must be a list of lists of junctions, as [["A", "B"]], not {groups!r}'
        )
    is_grouped = np.zeros(len(labels), bool)
    for members in (_flags(phases, "group", group) for group in groups):
        if members.sum() < 2:
            raise InputError("a group needs at least two junctions")
        if twice := [phases.names[at] for at in np.flatnonzero(members & is_grouped)]:
            raise InputError(f"junction {some_of(twice)} is in two groups")
        label = new_group_label(phases.names[members.argmax()], labels)
        for at in np.flatnonzero(members):
            labels[at] = label
        is_grouped |= members
    return is_grouped


def new_group_label(first_junction: Label, taken: Collection[Label | None]) -> str:
    """A label that names a group by its first junction, and that no other group has."""
    label = f"with {first_junction}"
    while label in taken:
        label += "'"
    return label


def _narrowed(problem: Problem, reach: Float[np.ndarray, " phases"]) -> Phases:
    """The phases at the current plan, with no green free to move further than its `reach`."""
    phases = problem._phases
    if np.isinf(reach).all():
        return phases
    splits = phases.plans.project(np.asarray(problem.splits, float))
    stated = problem._layout.phases.splits
    splits = np.where(np.isclose(splits, stated, 0, 1e-7), stated, splits)  # despite float32
    green = splits * phases.cycle
    least = np.maximum(phases.min_green, np.minimum(green, np.maximum(green - reach, LEAST_GREEN)))
    most = np.maximum(np.minimum(phases.max_green, green + reach), least)
    least = np.where(np.isinf(reach), phases.min_green, least)
    return replace(phases, min_green=least, max_green=most, splits=splits)
