"""Reading and writing a timing plan, in a problem's own format or as a signal table."""

import dataclasses
import json
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsig._errors import InputError, raise_faults, some_of
from jaxsig._io import gmns, utdf
from jaxsig._io.formats import as_path
from jaxsig._io.gmns.signals import Timings
from jaxsig._io.output import PathLike, write_file, write_files
from jaxsig._io.plan_table import movement_faults, read_plan_table
from jaxsig._io.signal_table import input_paths, write_signals
from jaxsig._io.sumo.files import files_named_in
from jaxsig._io.table import Schema, read_table
from jaxsig._io.text import read_text
from jaxsig._model.columns import Label, as_label, rows_by_key
from jaxsig._model.originals import (
    ReplacedTimings,
    TimingFiles,
    timing_files,
    to_write,
    with_offsets_taken,
)
from jaxsig._model.phases import Phases, collect_phases
from jaxsig._model.plan import Plan
from jaxsig._model.problem import (
    Problem,
    feasible_plan,
    host_plan,
    with_groups,
    with_plan,
    with_provenance,
)
from jaxsig._model.rounding import round_plan
from jaxsig._model.signals import Signals

_SUMMARY, _SIGNALS, _PHASES = "summary.json", "signals.csv", "phases.csv"
_XML = (".xml", ".xml.gz")
_EXACT = 1e-6  # seconds; below this a difference comes from arithmetic
_SINGLE_PRECISION = 1e-5  # of a cycle, by which a stored plan may miss being feasible
_PHASES_SCHEMA = Schema(
    labels=("junction", "phase", "ring", "barrier", "group"),
    numbers=("cycle", "lost_time", "green", "ring_order", "offset"),
    required=("junction", "phase", "cycle", "green"),
    free_text=("junction", "phase", "ring", "barrier", "group"),
)


def write_plan(path: PathLike, problem: Problem, plan: Plan | Float[ArrayLike, " phases"]) -> None:
    """Write a plan in the format that the problem's signals were read from.

    That is a SUMO additional file, a UTDF file, a folder of GMNS signal tables, or else a signal
    table. A name that ends in `.signals.csv` always gives a signal table. SUMO's times are rounded
    to a millisecond, and a UTDF file's to its tenth of a second. The plan is written whole or not
    at all, and never over a file that the problem was read from.

    Raises:
        InputError: If the plan is not feasible, or cannot be written there.
    """
    path = _checked(path, problem)
    plan, files, name = feasible_plan(problem, plan), timing_files(problem), path.name.lower()
    has_format = bool(files.controller_ids)
    if f".{name}".endswith(f".{_SIGNALS}") or not (has_format or name.endswith(_XML)):
        write_signals(path, problem, plan)
        return
    if files.resolution is not None:  # cycles first, so that signals that share one still do
        as_read = dataclasses.replace(problem, _timing=None)
        plan = round_plan(as_read, plan, seconds=files.resolution)
    if not (contents := files.retimed(*to_write(problem, plan))):
        raise InputError(f"{path}: these signals are not SUMO's; name a signal table, *.{_SIGNALS}")
    if isinstance(files, Timings):
        write_files(path, contents, inputs=input_paths(problem))
    else:
        write_file(path, *contents.values(), inputs=input_paths(problem))


def read_plan(path: PathLike, problem: Problem) -> Plan:
    """Read a plan for a problem from a file that `write_plan` could write, or a results folder.

    Only the length of each phase, the cycles and the offsets are read. Lost times and bounds stay
    the problem's own. Controllers that a SUMO file does not name keep their current timing.

    Raises:
        InputError: With the heading or cell that is not understood, or the junctions at which the
            plan does not fit the network.
    """
    path = _checked(path, problem)
    return _plan_of(_read_timings(path, problem, problem.signals, []), problem, _is_sumo(path), ())


def with_plan_from(path: PathLike, problem: Problem, whole: Signals | None = None) -> Problem:
    """The problem with a file's plan as its current one. `whole` has the signals before a cut."""
    path = _checked(path, problem)
    whole, notes = whole or problem.signals, list(problem._provenance.notes)
    table = _read_timings(path, problem, whole, notes)
    plan = _plan_of(table, problem, _is_sumo(path), whole.junction)
    problem = with_plan(with_groups(problem, _groups(table, problem, plan)), plan)
    return with_offsets_taken(with_provenance(problem, notes=tuple(dict.fromkeys(notes))))


def plan_files(path: PathLike | None) -> list[Path]:
    """The files that reading this plan takes, if there is one."""
    if path is None:
        return []
    path = as_path(path, "plan must be a path")
    if table := _table_of_results(path):
        return [path / _SUMMARY, table]
    if tables := gmns.find_signal_files(path):
        return list(tables.values())
    return [path, *files_named_in([path])] if _is_sumo(path) else [path]


def files_under(table: Signals, own: Signals | None, files: TimingFiles) -> TimingFiles:
    """A network's timing files, if they can hold every plan of a table that replaces its own."""
    try:
        causes = list(_differences(collect_phases(table), collect_phases(own))) if own else []
    except InputError as error:
        causes = [error.faults[0]]
    if own and not causes:
        return files
    reason = f"{table.source.name} is not the network's own phases under another timing"
    return ReplacedTimings(f"{reason}: {'; '.join(causes) or 'the network has none'}")


def _differences(table: Phases, own: Phases) -> Iterator[str]:
    if unlike := dict.fromkeys(j for j, _ in sorted({*table.labels} ^ {*own.labels}, key=str)):
        yield f"junction {some_of(list(unlike))} has other phases"
        return
    position = {label: at for at, label in enumerate(own.labels)}
    at = [position[label] for label in table.labels]
    order, own_order = _running_order(table), _running_order(own)
    kinds = {
        "runs its phases in another order": [order[x] != own_order[x] for x in table.labels],
        "has other lost times": abs(table.lost_time - own.lost_time[at]) > _EXACT,
        "allows greens that the network's own bounds do not": (
            (table.min_green < own.min_green[at] - _EXACT)
            | (table.max_green > own.max_green[at] + _EXACT)
        ),
    }
    for cause, is_unlike in kinds.items():
        if junctions := list(dict.fromkeys(table.labels[p][0] for p in np.flatnonzero(is_unlike))):
            yield f"junction {some_of(junctions)} {cause}"


def _running_order(phases: Phases) -> dict[tuple[Label, Label], object]:
    """Each phase's barrier, and the phases of its ring there as they run."""
    rings = ([phases.labels[phase] for phase in ring] for ring in phases.sequence)
    return dict(zip(phases.labels, zip(phases.barrier, rings, strict=True), strict=True))


def _checked(path: PathLike, problem: Problem) -> Path:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a path and then a Problem, not {type(problem).__name__}")
    if not problem.phases:
        raise InputError("this network has no signals, so it has no plan")
    return as_path(path, "plan must be a path")


def _is_sumo(path: Path) -> bool:
    """By its content, since a plan may have been written under any name."""
    try:
        with path.open("rb") as file:
            start = file.read(200).lstrip(b"\xef\xbb\xbf \t\r\n")
    except OSError:
        return False
    return start.startswith(b"<") or path.name.lower().endswith(_XML)


def _table_of_results(folder: Path) -> Path | None:
    """The table that holds the plan of a results folder; None for any other path."""
    if not (summary := folder / _SUMMARY).is_file():
        return None
    try:
        listed = [
            name
            for name in (_SIGNALS, _PHASES)
            if name in json.loads(read_text(summary, []))["files"]
        ]
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{summary}: damaged, or not a summary of jaxsig's") from None
    if not listed:
        raise InputError(f"{folder}: these results have no signal plan")
    return folder / listed[0]


def _read_timings(path: Path, problem: Problem, own: Signals, notes: list[str]) -> Signals:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if results := _table_of_results(path):
        if results.name == _SIGNALS:
            return read_plan_table(results, own, [], is_ours=True)
        table = read_table(results, _PHASES_SCHEMA, [])
        blank = [None] * len(table.columns["phase"])
        return Signals(**table.columns, from_node=blank, to_node=blank, min_green=0, source=table)
    kind = None
    if _is_sumo(path):
        kind = "SUMO"
    elif gmns.find_signal_files(path):
        kind = "GMNS"
    elif utdf.find_files(path, with_demand=False):
        kind = "UTDF"
    elif path.is_dir():
        raise InputError(f"{path}: this folder holds neither results nor GMNS signal tables")
    if kind is None:
        return read_plan_table(path, own, notes, is_ours=False)
    if (timings := timing_files(problem).read_timings(path, kind)) is None:
        raise InputError(f"{path} is a {kind} plan, but these signals were not read from {kind}")
    return timings


def _plan_of(table: Signals, problem: Problem, is_partial: bool, others: Collection[Label]) -> Plan:
    """The plan in a table, whose phases keep their lengths whatever lost times it has."""
    name, own, theirs = table.source.name, problem._phases, collect_phases(table)
    files, rows = timing_files(problem), rows_by_key(junction for junction, _ in own.labels)
    known = {*own.names, *others, *map(as_label, files.controller_ids)}
    their_rows = rows_by_key(junction for junction, _ in theirs.labels)
    order, their_order = _running_order(own), _running_order(theirs)
    has_order = not np.isnan(table.ring_order).all()
    unlike = [
        junction
        for junction in filter(their_rows.__contains__, own.names)
        for labels in [{own.labels[phase] for phase in rows[junction]}]
        if labels != {theirs.labels[phase] for phase in their_rows[junction]}
        or (has_order and any(order[label] != their_order[label] for label in labels))
    ]
    misfits = {
        "the network has no signal {}": [j for j in theirs.names if j not in known],
        "it has no timing for junction {}": [
            j for j in own.names if j not in their_rows and not is_partial
        ],
        "junction {} has other phases, or another order of them, than in the network": unlike,
    }
    raise_faults([f"{name}: {text.format(some_of(js))}" for text, js in misfits.items() if js])
    raise_faults(movement_faults(table, problem.signals))

    splits, cycles, offsets = host_plan(problem, problem.current_plan)
    has_offsets = is_partial or not np.isnan(table.offset).all()
    position = {label: at for at, label in enumerate(theirs.labels)}
    for phase, label in enumerate(own.labels):
        if (at := position.get(label)) is not None:
            cycles[own.junction[phase]] = cycle = theirs.cycle[at]
            splits[phase] = (
                theirs.splits[at] + (theirs.lost_time[at] - own.lost_time[phase]) / cycle
            )
            if has_offsets:
                offsets[own.junction[phase]] = theirs.offset[at]
    raise_faults([f"{name}: {fault}" for fault in _bound_faults(own, splits, cycles)])
    plan = feasible_plan(problem, Plan(splits, cycles, offsets))
    if has_offsets:
        return plan
    # Then the offsets that the network states hold, whichever event of the cycle they refer to.
    written, _ = to_write(problem.replace(progression=False), plan)
    kept = {} if written.progression else files.kept_offsets(written, plan.splits) or {}
    stated = zip(own.names, written.current_plan.offsets, strict=True)
    return plan._replace(offsets=np.array([kept.get(*x) for x in stated], float))


def _bound_faults(phases: Phases, splits: np.ndarray, cycles: np.ndarray) -> Iterator[str]:
    green = splits * cycles[phases.junction]
    outside = np.maximum(phases.min_green - green, green - phases.max_green)
    for junction in np.flatnonzero(phases.misfit(splits, cycles)[0] > _SINGLE_PRECISION * cycles):
        at = int(np.where(phases.junction == junction, outside, -np.inf).argmax())
        cause = "its phases do not fill the network's rings and barriers"
        if outside[at] > _EXACT:
            least, most = phases.min_green[at], phases.max_green[at]
            bound = f"at least {least:g}" if green[at] < least else f"at most {most:g}"
            cause = (
                f"phase {phases.labels[at][1]} has an effective green of {green[at]:g} s, "
                f"and must have {bound} s"
            )
        yield f"junction {phases.names[junction]}: {cause}"


def _groups(table: Signals, problem: Problem, plan: Plan) -> list[Label | None]:
    """The plan's own groups if it states any, or else the network's, divided by their cycles."""
    labels = problem.signals._of_junctions("group", [])
    if any(label is not None for label in table.group) and not np.isnan(table.offset).all():
        stated = dict(
            zip(dict.fromkeys(table.junction), table._of_junctions("group", []), strict=True)
        )
        labels = [stated.get(name) for name in problem._phases.names]
    for label, members in rows_by_key(labels).items():
        if label is not None and np.ptp(plan.cycles[members]) > _EXACT:
            for at in members:
                labels[at] = f"{label} at {plan.cycles[at]:g} s"
    return labels
