"""A signal table as a plan for a problem. What a table may leave to defaults, a plan may not."""

from pathlib import Path

import numpy as np

from jaxsig._errors import raise_faults, some_of
from jaxsig._io.signal_table import SIGNAL_SCHEMA
from jaxsig._io.table import read_table
from jaxsig._model.columns import Label
from jaxsig._model.phases import PhaseTable
from jaxsig._model.signals import Signals

Movement = tuple[Label | None, ...]  # junction, from_node, to_node, link_id and next_node


def read_plan_table(path: Path, own: Signals, notes: list[str], *, is_ours: bool) -> Signals:
    """Read a table for the network whose signals are `own`. `is_ours` if a run wrote it."""
    source = read_table(path, SIGNAL_SCHEMA, notes)
    if not is_ours:
        raise_faults(
            source.doubts(SIGNAL_SCHEMA, ("green", "cycle", "lost_time", "offset"), own.source)
        )
    signals = Signals(**source.columns, source=source)
    table, today = PhaseTable(signals), PhaseTable(own)
    blank = (table.rows[phase][0] for phase in np.flatnonzero(np.isnan(table.green)))
    raise_faults(table.faults + source.faults(blank, "a plan must state the green of every phase"))

    # Where no lost time is stated, the greens either leave room for the network's or include it.
    lost = dict(zip(today.labels, today.lost_time, strict=True))
    extra = np.isnan(table.stated("lost_time")) * [lost.get(label, 0) for label in table.labels]
    bare, cleared = (abs(table.lengths(table.lost_time + x) - table.cycle) for x in (0, extra))
    lost_time = table.lost_time + extra * (cleared < bare)
    return signals._with_columns(lost_time=lost_time[table.of_row])


def movement_faults(plan: Signals, own: Signals) -> list[str]:
    """A fault for each junction at which a plan's phases serve other traffic than the network's.

    A plan need not name every movement, nor say more of one than its approach.
    """
    served, junctions = _phases_of(own), set(own.junction)
    loosely: dict[Movement, set[Label]] = {}
    for (junction, tail, head, link, onward), phases in served.items():
        for detail in ((link, onward), (link, None), (None, onward), (None, None)):
            loosely.setdefault((junction, tail, head, *detail), set()).update(phases)
    faults: dict[Label | None, str] = {}
    for movement, phases in _phases_of(plan).items():
        junction, tail, head, link, onward = movement
        known = loosely.get(movement) or served.get((junction, tail, head, link, None))
        known = known or loosely.get((junction, tail, head, None, onward), set())
        if junction in junctions and phases != served.get(movement, known & phases):
            way = "→".join(str(node) for node in (tail, head, onward) if node is not None)
            faults.setdefault(
                junction,
                f"{plan.source.name}: junction {junction} serves {way} in {_named(phases)}, but "
                f"the network does so in {_named(known)}; only --signals can change that",
            )
    return list(faults.values())


def _phases_of(signals: Signals) -> dict[Movement, set[Label]]:
    columns = (signals.from_node, signals.to_node, signals.link_id, signals.next_node)
    phases: dict[Movement, set[Label]] = {}
    for phase, *movement in zip(signals.phase, signals.junction, *columns, strict=True):
        if movement[1] is not None:
            phases.setdefault(tuple(movement), set()).add(phase)
    return phases


def _named(phases: set[Label]) -> str:
    return f"phase {some_of(sorted(map(str, phases)))}" if phases else "no phase"
