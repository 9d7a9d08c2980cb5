"""Finding a UTDF file, and reading its network and controllers into a scenario."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxsig._errors import InputError, Source, raise_faults, some_of
from jaxsig._io.scenario import Files, Scenario, gathering
from jaxsig._io.utdf.controllers import DIGITS, Controller, Phase, read_controllers
from jaxsig._io.utdf.network import Approach, Group, read_approaches, street_network, turning_counts
from jaxsig._io.utdf.offsets import offset_notes, stated_start
from jaxsig._io.utdf.records import is_utdf, read_records
from jaxsig._io.utdf.roads import NodeType, read_kinds, read_roads
from jaxsig._io.utdf.writing import UtdfFile
from jaxsig._model.columns import rows_by_key
from jaxsig._model.problem import SearchDefaults
from jaxsig._model.safe_timings import LOST_TIME
from jaxsig._model.signals import Signals, note_short

DESCRIPTION = "a Synchro UTDF file (the combined CSV)"
OPTIONS: tuple[str, ...] = ()

_VERSION = 8
_PEAK = 900.0  # seconds; the HCM analyses the busiest 15 minutes
_LANE_FLOW = 1900.0  # vehicles an hour, unless the file gives its own
_LEAST_GREEN = 1.0  # seconds of effective green, where a minimum split would leave less
_COLUMNS = (
    *("junction", "phase", "from_node", "to_node", "next_node", "lane_group", "saturation_flow"),
    *("cycle", "min_green", "max_green", "lost_time", "green", "ring", "barrier", "ring_order"),
    *("group", "offset"),
)

_SIGNALS = (
    "Signals are modelled as fixed-time. Offsets and progression count only with --progression "
    "(progression=) or where offsets vary. Actuation, right turns on red, and queues that block "
    "other lanes are ignored. Permitted turns keep the file's saturation flow in place of gap "
    "acceptance, and a lane group's greens count as one."
)
_SIGNS = "Stop and yield signs cost a fixed delay and some capacity, whatever the crossing traffic."
_COUNTS = (
    "Counts are the rates of the peak 15 minutes: Volume times Growth, over PHF. Totals are "
    "vehicle-hours in an hour at those rates, and the 15 minutes hold a quarter of them."
)


@dataclass(frozen=True)
class _SignalGroup:
    """A lane group with a signal, and its saturation flow in each phase that the file names."""

    approach: Approach
    group: Group
    flows: dict[int, float]


def find_files(path: Path, *, with_demand: bool) -> Files | None:
    """The file itself, if its content is UTDF."""
    return {"network": path} if path.is_file() and is_utdf(path) else None


def read(files: Files, *, time_unit: str | None) -> Scenario:
    """Read the network, the signals and the turning counts. The file has no demand."""
    path = files["network"]
    if time_unit not in (None, "seconds"):
        raise InputError(f"{path} has its times in seconds, not {time_unit}")
    notes: list[str] = []
    records = read_records(path, notes)
    if (version := records.settings.get("UTDFVERSION", default=_VERSION)) != _VERSION:
        notes.append(f"{path} is UTDF version {version:g}, and was read as version {_VERSION}.")
    kinds = read_kinds(records)
    signal_nodes = [node for node, kind in kinds.items() if kind is NodeType.SIGNAL]

    cause = "it is a signal, but has no records in [Lanes]"
    faults = [
        str(records.nodes[node].error("node", cause))
        for node in signal_nodes
        if node not in records.lanes
    ]
    with gathering(faults):
        roads = read_roads(records, kinds, notes)
        approaches = read_approaches(records, roads, notes)
    with gathering(faults):
        controllers = read_controllers(records, signal_nodes, notes)
    raise_faults(faults)

    lane_flow = records.settings.get("DefFlow") or _LANE_FLOW
    counted = {approach.node for approach in approaches if any(approach.volumes.values())}
    network = street_network(records, kinds, roads, approaches, lane_flow)
    locked = _locked(controllers, counted, notes)
    signals = _signal_table(records.name, controllers, approaches, locked, lane_flow, notes)
    original = UtdfFile.of(path, records, controllers, locked)
    if signals is not None and original.locked:
        marks = [1.0 if junction in original.locked else np.nan for junction in signals.junction]
        signals = signals._with_columns(locked=np.array(marks))
    has_signs = any(
        kinds[a.node] in (NodeType.UNSIGNALISED, NodeType.ROUNDABOUT) for a in approaches
    )
    general = {_SIGNALS: bool(controllers), _SIGNS: has_signs, _COUNTS: bool(counted)}
    return Scenario(
        network=network,
        signals=signals,
        cost="hcm",
        period=_PEAK,
        signal_nodes=frozenset(signal_nodes),
        counts=turning_counts(records, approaches, counted),
        zones=(*sorted(network.no_through), *(road.middle for road in roads if road.middle)),
        original=original,
        defaults=SearchDefaults(round_to=original.resolution, guard=True),
        notes=(*(note for note, applies in general.items() if applies), *notes),
    )


def _locked(controllers: list[Controller], counted: Collection[int], notes: list[str]) -> set[int]:
    """Those with Lock Timings, and those without counts at all their nodes."""
    uncounted = [c.id for c in controllers if not all(node in counted for node in c.nodes)]
    locked = [c.id for c in controllers if c.plan.get("Lock Timings") and c.id not in uncounted]
    if uncounted:
        notes.append(f"Junctions without counts keep their timing: {some_of(uncounted)}.")
    if locked:
        notes.append(f"Junctions with Lock Timings keep their timing: {some_of(locked)}.")
    return {*uncounted, *locked}


def _signal_table(
    name: str,
    controllers: list[Controller],
    approaches: list[Approach],
    locked: Collection[int],
    lane_flow: float,
    notes: list[str],
) -> Signals:
    """A junction for each controller."""
    rows: list[dict[str, Any]] = []
    faults: list[str] = []
    blank: list[str] = []
    at_node = rows_by_key(approach.node for approach in approaches)
    for controller in controllers:
        with gathering(faults):
            services = [
                _SignalGroup(approach, group, flows)
                for node in controller.nodes
                for approach in (approaches[position] for position in at_node.get(node, ()))
                for group in approach.groups
                if (flows := _saturation_flows(controller, approach, group, lane_flow, blank))
            ]
            rows += _rows(controller, services, controller.id in locked)
    raise_faults(faults)

    if blank:
        notes.append(
            "Where SatFlow or SatFlowPerm is blank, a lane carries its IdealFlow or else the "
            f"DefFlow of {lane_flow:,g} veh/h of green, with no allowance for turning or for "
            f"opposing traffic: {some_of(list(dict.fromkeys(blank)))}."
        )
    notes += offset_notes(controllers)
    notes += note_short((c.id, n, p.needs) for c in controllers for n, p in c.phases.items())
    columns: dict[str, Any] = {column: [row.get(column) for row in rows] for column in _COLUMNS}
    return Signals(**columns, source=Source(name, [row["line"] for row in rows]))


def _saturation_flows(
    controller: Controller, approach: Approach, group: Group, lane_flow: float, blank: list[str]
) -> dict[int, float]:
    """Vehicles an hour of green, by phase; empty for a group that no signal holds up.

    A group that does not state its own is added to `blank`.
    """
    sheet, owner = approach.sheet, group.owner
    if not any(member.exit for member in group.members):
        return {}
    # Lanes headed by a movement without phases, such as the through at a T, run with their turns.
    leaders = [owner] if owner.protected or owner.permitted else group.members
    flows = {}
    for leader in leaders:
        for phase in leader.phases:
            is_protected = phase in leader.protected
            if phase not in controller.phases:
                cause = f"{leader.name} has phase {phase}, which is not in use in [Phases]"
                raise sheet.error("Phase1" if is_protected else "PermPhase1", cause)
            yields = any(phase in m.permitted and phase not in m.protected for m in group.members)
            record = "SatFlowPerm" if yields else "SatFlow"
            if not owner.lanes:
                flows[phase] = lane_flow
            elif owner.name in sheet.row(record):
                flows[phase] = sheet.need(record, owner.name)
            else:
                ideal = owner.lanes * (sheet.get("IdealFlow", owner.name) or lane_flow)
                # A turn that gives way is no faster than one that is protected.
                flows[phase] = min(ideal, sheet.get("SatFlow", owner.name) or ideal)
                blank.append(f"{owner.name} at {approach.node}")
    if flows and not any(flows.values()):
        raise sheet.error(record, f"{owner.name} has lanes, but its {record} is zero")
    return {phase: flow for phase, flow in flows.items() if flow}


def _in_one_ring(controller: Controller, flows: dict[int, float]) -> dict[int, float]:
    """Serve a group from one ring, where it has a phase that fills a barrier and one beside it.

    The first lasts as long as the other's whole ring, so that ring can stand for it.
    """
    flows, phases = dict(flows), controller.phases
    for number in list(flows):
        phase = phases[number]
        beside = [phases[n] for n in flows if n != number and phases[n].barrier == phase.barrier]
        if beside and len(controller.ring_of(phase)) == 1:
            flow = flows.pop(number)
            for other in controller.ring_of(beside[0]):
                flows[other.number] = max(flows.get(other.number, 0), flow)
    return flows


def _rows(
    controller: Controller, services: list[_SignalGroup], is_locked: bool
) -> Iterator[dict[str, Any]]:
    clock = {"group": f"{controller.cycle:g} s", "offset": stated_start(controller)}
    timed = [(service, _in_one_ring(controller, service.flows)) for service in services]
    for number, phase in controller.phases.items():
        own = [service for service in services if number in service.flows]
        served = [
            {
                "from_node": service.approach.road.last,
                "to_node": service.approach.node,
                "next_node": next_node,
                "lane_group": service.group.owner.name,
                "saturation_flow": flows[number],
                "line": service.approach.sheet.line_of("SatFlow"),
            }
            for service, flows in timed
            if number in flows
            for next_node in dict.fromkeys(m.exit.first for m in service.group.members if m.exit)
        ]
        lost = _lost_time(phase, own)
        green = round(phase.split - lost, DIGITS)
        if own and green <= 0:
            cause = f"{phase.column} lasts {phase.split:g} s, and loses {lost:g} s of it"
            raise controller.timing.error("End", cause)
        is_fixed = is_locked or not own
        least = min(green, max(round(phase.min_split - lost, DIGITS), _LEAST_GREEN))
        timing = {
            "junction": controller.id,
            "phase": number,
            "cycle": controller.cycle,
            **(clock if controller.is_coordinated else {}),
            "min_green": green if is_fixed else least,
            "max_green": green if is_fixed else None,
            "lost_time": lost,
            "green": green,
            "ring": phase.ring,
            "barrier": phase.barrier,
            "ring_order": controller.ring_of(phase).index(phase) + 1,
            "line": controller.timing.line_of("Start"),
        }
        yield from ({**timing, **row} for row in served or [{}])


def _lost_time(phase: Phase, services: list[_SignalGroup]) -> float:
    """Clearance, adjusted as for the phase's largest lane group."""
    if not services:
        return phase.clearance
    if not phase.clearance:
        return LOST_TIME
    # A group's adjustment is meant for the clearance of its first phase.
    largest = max(
        services, key=lambda s: (next(iter(s.flows)) == phase.number, s.flows[phase.number])
    )
    adjustment = largest.approach.sheet.get("Lost Time Adjust", largest.group.owner.name)
    return max(0.0, round(phase.clearance + adjustment, DIGITS))
