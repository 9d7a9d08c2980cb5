"""Converts GMNS phases and movements to a signal table, and writes new timings as GMNS."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from jaxsig._errors import InputError, some_of
from jaxsig._io.gmns.coordination import COORDINATION, Coordination
from jaxsig._io.gmns.links import DirectedLink, RoadSupply
from jaxsig._io.gmns.movements import Movement, MovementTable
from jaxsig._io.gmns.new_timings import read_timings
from jaxsig._io.gmns.plans import TimingPhase
from jaxsig._io.gmns.tables import (
    SCHEMAS,
    foreign_key,
    labels,
    numbers,
    primary_key,
    size,
    where,
    words,
)
from jaxsig._io.output import PathLike, csv_text, write_files
from jaxsig._io.signal_table import input_paths, signal_frame
from jaxsig._io.table import Table
from jaxsig._model.columns import Label
from jaxsig._model.network import Network
from jaxsig._model.originals import OffsetChanges, TimingFiles, to_write
from jaxsig._model.phases import collect_phases
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem, feasible_plan, with_plan
from jaxsig._model.safe_timings import lengthened
from jaxsig._model.signals import Signals

_PROTECTIONS = ("", "protected", "permitted", "rtor")

_DECIMALS = 10  # of a green: 30 is not written as 29.999999999999996, and no total can tell

KnownColumns = dict[str, list[Any]]


class PhaseMovement(NamedTuple):
    """A row of signal_phase_mvmt.csv whose movement is open to the use."""

    timing_phase_id: Label
    movement: Movement
    protection: str


@dataclass
class _PooledTurn:
    """The movements from one road toward one node. `share` is of saturation flow, by phase."""

    next_node: Label
    lanes: frozenset[int]
    capacity: float
    share: dict[Label, float] = field(default_factory=dict)


def read_services(
    table: Table, phases: Table, movements: MovementTable, faults: list[str]
) -> list[PhaseMovement]:
    """Which phase serves which movement, under every plan."""
    known = primary_key(phases, "timing_phase_id", faults)
    phase = foreign_key(table, "timing_phase_id", known, "signal_timing_phase", faults)
    mvmt = foreign_key(table, "mvmt_id", movements.row, "movement", faults, required=False)
    protection = words(table, "protection")
    unknown = where([word not in _PROTECTIONS for word in protection])
    faults += table.faults(unknown, "protection must be protected, permitted or rtor", protection)
    return [
        PhaseMovement(phase_id, movements.turns[mvmt_id], word)
        for phase_id, mvmt_id, word in zip(phase, mvmt, protection, strict=True)
        if mvmt_id in movements.turns and movements.turns[mvmt_id].is_allowed
    ]


def build_signals(
    table: Table,
    phases: Sequence[TimingPhase],
    services: Sequence[PhaseMovement],
    network: Network,
    supply: RoadSupply,
    permitted_factor: float,
    groups: Mapping[Label, str],
    notes: list[str],
) -> Signals | None:
    """The signal table of these phases, whose rows in `table` its messages name."""
    served: dict[Label, list[dict[str, Any]]] = {phase.timing_phase_id: [] for phase in phases}
    by_road: dict[DirectedLink, list[PhaseMovement]] = {}
    for service in services:
        if service.timing_phase_id in served:
            by_road.setdefault(service.movement.inbound, []).append(service)
    for road, own in by_road.items():
        lanes, capacity = supply.lanes[road.row], supply.capacity[road.row]
        is_parallel = len(network.links_between(road.from_node, road.to_node)) > 1
        link = {
            "from_node": road.from_node,
            "to_node": road.to_node,
            "link_id": road.link_id if is_parallel else None,
        }
        lane_flow = capacity / lanes or math.nan  # blank on a closed road
        for phase_id, row in _rows(_turns(own, lanes, permitted_factor), lane_flow):
            served[phase_id].append(link | row)

    in_use = {phase.controller for phase in phases if served[phase.timing_phase_id]}
    if idle := list(dict.fromkeys(p.controller for p in phases if p.controller not in in_use)):
        notes.append(f"Controller {some_of(idle)} serves no road, and keeps its timings.")
    rows = [
        (p, row)
        for p in phases
        if p.controller in in_use
        for row in served[p.timing_phase_id] or [{}]
    ]
    if not rows:
        return None
    notes += _notes(by_road, network, permitted_factor)
    movement_columns = ("from_node", "to_node", "link_id", "next_node", "lane_group")
    phase_columns = {"junction": "controller", "phase": "number", "lost_time": "clearance"}
    phase_columns |= {"min_green": "least", "max_green": "most"}
    phase_columns |= {name: name for name in ("cycle", "ring", "barrier", "ring_order")}
    columns: dict[str, Any] = {
        **{name: [getattr(phase, of) for phase, _ in rows] for name, of in phase_columns.items()},
        **{name: [row.get(name) for _, row in rows] for name in movement_columns},
        "green": np.maximum([phase.green for phase, _ in rows], 0),
        "group": [groups.get(phase.controller) for phase, _ in rows],
        "saturation_flow": [row.get("saturation_flow", math.nan) for _, row in rows],
    }
    signals = Signals(**columns, source=table.select([phase.row for phase, _ in rows]))
    short = dict.fromkeys(p.controller for p, _ in rows if p.is_cut and p.green < p.least)
    return lengthened(signals, short, notes)


def _turns(
    services: Sequence[PhaseMovement], link_lanes: float, permitted_factor: float
) -> list[_PooledTurn]:
    """One road's turns. Of movements toward the same node, the lanes and phases are pooled."""
    by_exit: dict[Label, list[PhaseMovement]] = {}
    for service in services:
        by_exit.setdefault(service.movement.outbound.to_node, []).append(service)
    every_lane = frozenset(range(1, math.ceil(min(link_lanes, 100)) + 1))
    turns = []
    for next_node, own in by_exit.items():
        movements = dict.fromkeys(service.movement for service in own)
        lane_sets = [movement.lanes or every_lane for movement in movements]
        pooled = frozenset().union(*lane_sets)
        # More lanes than the road has means that one of the rows is for a bicycle lane.
        lanes = pooled if len(pooled) <= link_lanes else max(lane_sets, key=len)
        stated = [m.capacity for m in movements if not math.isnan(m.capacity)]
        turn = _PooledTurn(next_node, lanes, sum(stated) if stated else math.nan)
        for service in [s for s in own if s.protection != "rtor"] or own:
            share = permitted_factor if service.protection in ("permitted", "rtor") else 1.0
            phase = service.timing_phase_id
            turn.share[phase] = max(share, turn.share.get(phase, 0.0))
        turns.append(turn)
    return turns


def _rows(turns: Sequence[_PooledTurn], lane_flow: float) -> Iterator[tuple[Label, dict[str, Any]]]:
    """One road's rows, each with its phase. In a phase, a lane's turns take equal parts of it."""
    users = Counter(
        (phase, lane)
        for turn in turns
        if math.isnan(turn.capacity)
        for phase in turn.share
        for lane in turn.lanes
    )

    def flow(turn: _PooledTurn, phase: Label) -> float:
        if not math.isnan(turn.capacity):
            return turn.share[phase] * turn.capacity
        return turn.share[phase] * lane_flow * sum(1 / users[phase, lane] for lane in turn.lanes)

    for number, queue in enumerate(_queues(turns), start=1):
        for phase in queue[0].share:
            total = sum(flow(turn, phase) for turn in queue)
            group = number if len(queue) > 1 else None
            for turn in queue:
                row = {"next_node": turn.next_node, "lane_group": group, "saturation_flow": total}
                yield phase, row


def _queues(turns: Sequence[_PooledTurn]) -> list[list[_PooledTurn]]:
    """Turns wait together if they share a lane and all their phases, and state no capacity."""

    def is_joined(one: _PooledTurn, other: _PooledTurn) -> bool:
        is_by_lane = math.isnan(one.capacity) and math.isnan(other.capacity)
        return (
            is_by_lane and one.share.keys() == other.share.keys() and bool(one.lanes & other.lanes)
        )

    queues: list[list[_PooledTurn]] = []
    for turn in turns:
        joined = [queue for queue in queues if any(is_joined(turn, other) for other in queue)]
        queues = [queue for queue in queues if queue not in joined]
        queues.append([*(other for queue in joined for other in queue), turn])
    return queues


def _notes(
    by_road: dict[DirectedLink, list[PhaseMovement]], network: Network, factor: float
) -> Iterator[str]:
    protections = {service.protection for services in by_road.values() for service in services}
    if "permitted" in protections:
        yield (
            f"A permitted movement has {factor:g} of its saturation flow, whatever opposes it; "
            "--permitted-factor (permitted_factor=) sets another share."
        )
    if "rtor" in protections:
        yield "Turning on red adds no capacity, except to a movement that has no other phase."
    nodes = {road.to_node for road in by_road}
    served = {(road.link_id, road.to_node) for road in by_road}
    ends = zip(network.link_id, network.to_node, strict=True)
    if free := [link for link, node in ends if node in nodes and (link, node) not in served]:
        yield f"No phase serves link {some_of(free)}, which therefore passes its signal freely."


@dataclass(frozen=True, eq=False)
class Timings(TimingFiles):
    """The signal tables as they were read, by kind, and the phases of the chosen plans."""

    tables: Mapping[str, Table]
    phases: Sequence[TimingPhase]
    coordination: Coordination
    signals: Signals  # as these tables give them

    @property
    def controller_ids(self) -> tuple[Label, ...]:
        return tuple(self.coordination.plans)

    @property
    def masters(self) -> set[Label]:
        return self.coordination.stated_masters

    @property
    def actuated(self) -> tuple[Label, ...]:
        """The controllers whose chosen plan has greens that can extend."""
        return tuple(dict.fromkeys(p.controller for p in self.phases if p.is_actuated))

    def retimed(self, problem: Problem, splits: Float[ArrayLike, " phases"]) -> dict[str, bytes]:
        """The signal tables, with these splits as the greens, or maximum greens, of their plans.

        With progression, signal_coordination.csv is among them and has the problem's offsets.
        Otherwise it is there only if a stated offset has to be brought within its cycle.
        """
        tables = dict(self.tables)
        known = {kind: _known_columns(kind, table) for kind, table in tables.items()}
        table = signal_frame(problem, splits)
        green = dict(zip(zip(table.junction, table.phase, strict=True), table.green, strict=True))
        cycle = dict(zip(problem.phases, problem.cycle, strict=True))
        columns = known["signal_timing_phase"]
        plans = known["signal_timing_plan"]
        left_alone = self._left_actuated(green, cycle)
        for phase in self.phases:
            if (key := (phase.controller, phase.number)) in green and key[0] not in left_alone:
                seconds = max(round(green[key], _DECIMALS), phase.least)
                minimum = min(phase.needs.minimum, phase.least) if phase.is_actuated else seconds
                columns["min_green"][phase.row] = minimum
                columns["max_green"][phase.row] = seconds
                columns["clearance"][phase.row] = phase.clearance
                if cycle[key] != phase.cycle or phase.is_actuated:
                    plan = plans["timing_plan_id"].index(columns["timing_plan_id"][phase.row])
                    plans["cycle_length"][plan] = cycle[key]
                columns["opt_min_green"][phase.row] = phase.least
                columns["opt_max_green"][phase.row] = phase.most
        _fill_required(known, tables)
        if rows := self.coordination.retimed(problem, feasible_plan(problem, splits).splits):
            known[COORDINATION] = rows
            if stated := self.coordination.table:
                tables[COORDINATION] = stated
        return {
            f"{kind}.csv": _csv(columns, tables.get(kind)).encode()
            for kind, columns in known.items()
        }

    def _left_actuated(self, green: Mapping[Any, float], cycle: Mapping[Any, float]) -> set[Label]:
        """The actuated controllers that a plan leaves as they are."""
        if not self.actuated:
            return set()
        stated = collect_phases(self.signals)
        retimed = {
            key[0]
            for key, split, seconds in zip(stated.labels, stated.splits, stated.cycle, strict=True)
            if key in green and (cycle[key] != seconds or abs(green[key] - split * seconds) > 1e-4)
        }
        return set(self.actuated) - retimed

    def read_timings(self, path: Path, kind: str) -> Signals | None:
        return (
            read_timings(path, self.tables, self.phases, self.coordination)
            if kind == "GMNS"
            else None
        )

    def on_master_clock(self, problem: Problem, splits: Float[ArrayLike, " phases"]) -> Problem:
        if not problem.progression:
            return problem
        plan = feasible_plan(problem, splits)
        offsets = self.coordination.on_master_clock(problem, plan.splits)
        return with_plan(problem, plan._replace(offsets=offsets))

    def file_offsets(self, problem: Problem, splits: Float[ArrayLike, " phases"]) -> OffsetChanges:
        """Each junction's offset in signal_coordination.csv, as read and under this plan."""
        return self.coordination.file_offsets(problem, feasible_plan(problem, splits).splits)

    def kept_offsets(
        self, problem: Problem, splits: Float[ArrayLike, " phases"]
    ) -> dict[Label, float]:
        """The offsets that the stated signal_coordination.csv gives these splits."""
        return self.coordination.offsets(problem._phases, feasible_plan(problem, splits).splits)


def write_gmns(
    folder: PathLike, problem: Problem, splits: Plan | Float[ArrayLike, " phases"]
) -> None:
    """Write the GMNS signal tables of a problem under a `Plan`, or with new splits.

    An actuated plan keeps its minimum greens, and gets the new greens as its maximums. Other plans
    and columns of your own are kept, and the bounds go to `opt_min_green` and `opt_max_green`.
    With progression, the problem's offsets go to `signal_coordination.csv`.
    `load(network, signals=folder)` reads the tables back. They are written whole or not at all,
    and never over those that were read.
    """
    timings = problem._provenance.original
    if not isinstance(timings, Timings):
        raise InputError(
            "these signals were not read from GMNS timing tables, so there are none to write; "
            "write_signals writes any plan as a signal table"
        )
    inputs = [table.name for table in timings.tables.values()]
    if timings.coordination.table:
        inputs.append(timings.coordination.table.name)
    write_files(
        folder, timings.retimed(*to_write(problem, splits)), inputs=[*inputs, *input_paths(problem)]
    )


def _known_columns(kind: str, table: Table) -> KnownColumns:
    """Every column that the schema names, blank where the table lacks it."""
    schema = SCHEMAS[kind]
    columns: KnownColumns = {name: labels(table, name) for name in schema.labels}
    return columns | {name: numbers(table, name).tolist() for name in schema.numbers}


def _fill_required(known: dict[str, KnownColumns], tables: Mapping[str, Table]) -> None:
    """Supply what the schemas require and the reader can do without."""
    phases, services = known["signal_timing_phase"], known["signal_phase_mvmt"]
    for name in ("ring", "barrier"):
        phases[name] = [1 if value is None else value for value in phases[name]]
    filled: Counter[tuple[Any, ...]] = Counter()
    places = zip(phases["timing_plan_id"], phases["ring"], phases["barrier"], strict=True)
    for row, place in enumerate(places):
        filled[place] += 1
        if phases["position"][row] is None:
            phases["position"][row] = filled[place]
    table = tables["signal_phase_mvmt"]
    services["protection"] = words(table, "protection")
    if None in services["signal_phase_mvmt_id"]:
        services["signal_phase_mvmt_id"] = list(range(1, size(table) + 1))
    controllers = known.setdefault("signal_controller", {"controller_id": []})["controller_id"]
    in_plans = dict.fromkeys(known["signal_timing_plan"]["controller_id"])
    controllers += [controller for controller in in_plans if controller not in set(controllers)]


def _csv(known: KnownColumns, table: Table | None) -> str:
    """The columns in the order that they were read, and after them those that are new."""
    layout = list(table.layout) if table else []
    layout += [(name, None) for name in known if (name, None) not in layout]
    columns = [
        pd.Series(list(map(_cell, known[name])) if cells is None else cells, dtype=object)
        for name, cells in layout
    ]
    frame = pd.concat(columns, axis="columns")
    return csv_text(frame.set_axis([name for name, _ in layout], axis="columns"))


def _cell(value: Any) -> Any:
    is_whole = isinstance(value, float | np.floating) and math.isfinite(value) and value % 1 == 0
    return int(value) if is_whole else value
