"""Finding a GMNS folder's tables, and reading them into a scenario."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Real
from pathlib import Path

import numpy as np

from jaxsig._errors import InputError, raise_faults
from jaxsig._io.demand import read_demand
from jaxsig._io.gmns.coordination import COORDINATION, read_coordination
from jaxsig._io.gmns.links import build_network, read_links, read_nodes, read_supply
from jaxsig._io.gmns.movements import MovementTable, build_turns, read_movements
from jaxsig._io.gmns.plans import TimingPhase, read_phases
from jaxsig._io.gmns.signals import (
    PhaseMovement,
    Timings,
    build_signals,
    read_services,
)
from jaxsig._io.gmns.tables import SCHEMAS, Use, has_rows, numbers, read_gmns_table, tables_at
from jaxsig._io.gmns.time_of_day import CHANGES, PLAN_TIMES, TIME_SETS, apply_time_of_day
from jaxsig._io.gmns.units import choose_units
from jaxsig._io.gmns.zones import place_demand, with_unmarked_centroids
from jaxsig._io.scenario import Files, Scenario, gathering
from jaxsig._io.table import Table
from jaxsig._io.text import read_text
from jaxsig._model.columns import Label
from jaxsig._model.problem import SearchDefaults

DESCRIPTION = "a GMNS folder (node.csv and link.csv)"
OPTIONS: tuple[str, ...] = (
    *("length_unit", "speed_unit", "capacity_per", "fill_blanks", "use"),
    *("timing_plan", "permitted_factor", "demand_ids"),
)

_BY_LINK = "lanes and capacities are those of whole links and of movements"
# Tables that bear on the result and are only named, each with the reason.
UNUSED = {
    **dict.fromkeys(("lane", "lane_tod"), _BY_LINK),
    **dict.fromkeys(("segment", "segment_tod", "segment_lane", "segment_lane_tod"), _BY_LINK),
    "signal_detector": "signals are timed as fixed",
}

_WHEN_NEEDED = (*CHANGES, TIME_SETS, COORDINATION)
_SIGNAL_TABLES = tuple(kind for kind in SCHEMAS if kind.startswith("signal"))
_TIMINGS = ("signal_timing_plan", "signal_timing_phase", "signal_phase_mvmt")


def find_files(path: Path, *, with_demand: bool) -> Files | None:
    """The tables in a folder, or beside its link.csv, by kind."""
    files = tables_at(path, "link", [*SCHEMAS, *UNUSED, *["demand"] * with_demand])
    if files is None:
        return None
    if "node" not in files:
        raise InputError(f"{files['link'].parent}: a GMNS folder needs node.csv beside link.csv")
    if files.keys().isdisjoint(CHANGES):
        files.pop(TIME_SETS, None)
    elif "signal_timing_plan" in files:
        files[PLAN_TIMES] = files["signal_timing_plan"]
    return files


def find_signal_files(path: Path) -> Files | None:
    """The signal tables in a folder, or beside its signal_timing_phase.csv, by kind."""
    unused = (kind for kind in UNUSED if kind.startswith("signal"))
    return tables_at(path, "signal_timing_phase", [*_SIGNAL_TABLES, *unused])


def read(
    files: Files,
    *,
    time_unit: str | None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    capacity_per: str | None = None,
    fill_blanks: bool = False,
    use: str | None = None,
    timing_plan: Label | Iterable[Label] | None = None,
    permitted_factor: float = 0.5,
    demand_ids: str | None = None,
) -> Scenario:
    """Read a folder, and report the faults of all its tables together."""
    if not isinstance(permitted_factor, Real) or not 0 < permitted_factor <= 1:
        raise InputError(f"permitted_factor is {permitted_factor!r}; it must be over 0, up to 1")
    time_unit = time_unit or "minutes"
    notes: list[str] = []
    faults: list[str] = []
    tables, readable = _read_tables(files, faults, notes)
    demand = None
    if "demand" in files:
        with gathering(faults):
            demand = read_demand(files["demand"], notes)
    if not readable.issuperset(files.keys() & {"node", "link", "config", "use_group"}):
        raise InputError(*faults)

    tables |= apply_time_of_day(files, tables, timing_plan, faults, notes)
    notes += _unused_notes(files)
    vehicles = Use(use, tables.get("use_group"))
    nodes = read_nodes(tables["node"], faults)
    links = read_links(tables["link"], nodes, vehicles, fill_blanks, faults, notes)
    units = ("mile", "mph")  # if they cannot be settled, the other faults are still found
    with gathering(faults):
        units = choose_units(
            links.table, tables.get("config"), nodes.coordinates, length_unit, speed_unit, notes
        )
    with gathering(faults):
        supply = read_supply(links, units, capacity_per, fill_blanks, notes)
    movements = None
    if "movement" in tables:
        movements = read_movements(tables["movement"], nodes, links, vehicles, faults, notes)
    phases: list[TimingPhase] = []
    services: list[PhaseMovement] = []
    if readable.issuperset(files.keys() & {"movement", *_TIMINGS}):
        phases, services = _read_timings(tables, movements, timing_plan, faults, notes)
    if timing_plan is not None and not phases and PLAN_TIMES not in files:
        notes.append("No GMNS timing tables are read, so the timing plan is not used.")
    raise_faults(list(dict.fromkeys(faults)))

    signalised = {service.movement.inbound.to_node for service in services}
    nodes = with_unmarked_centroids(nodes, links, supply, signalised, notes)
    turns = build_turns(movements, links, nodes.centroids, time_unit, notes) if movements else None
    network = build_network(links, nodes, supply, turns, time_unit, units[0])
    signals, timings = None, None
    if phases:
        table = tables["signal_timing_phase"]
        coordination = read_coordination(files.get(COORDINATION), table, phases, notes)
        signals = build_signals(
            table, phases, services, network, supply, permitted_factor, coordination.groups, notes
        )
        if signals:
            signals = coordination.with_offsets(signals)
            stated = {kind: tables[kind] for kind in _SIGNAL_TABLES if kind in tables}
            timings = Timings(stated, phases, coordination, signals)
    linked = set(network.nodes)
    zones = [own[0] for own in nodes.zones.values() if len(own) == 1 and own[0] in linked]
    return Scenario(
        network=network,
        demand=demand,
        signals=signals,
        cost="hcm",
        defaults=SearchDefaults(round_to=1.0, guard=True),
        signal_nodes=nodes.signals & linked or None,
        # A volume-delay function's capacity is what the link carries after any signal.
        capacity_is_saturation=bool(np.isnan(numbers(links.table, "VDF_cap1")).all()),
        place_demand=partial(place_demand, nodes, demand_ids),
        zones=tuple(zones) or None,
        original=timings,
        notes=tuple(notes),
    )


def _read_tables(
    files: Files, faults: list[str], notes: list[str]
) -> tuple[dict[str, Table], set[str]]:
    """The tables that have rows, and the kinds of all that could be read."""
    tables, readable = {}, set()
    for kind in [kind for kind in SCHEMAS if kind in files and kind not in _WHEN_NEEDED]:
        with gathering(faults):
            if table := read_gmns_table(files[kind], kind, notes):
                tables[kind] = table
            readable.add(kind)
    return tables, readable


def _unused_notes(files: Files) -> Iterator[str]:
    for kind in filter(files.__contains__, UNUSED):
        with suppress(InputError):  # a table that is not used need not be readable
            if not has_rows(read_text(files[kind], [])):
                continue
        yield f"{files[kind]} is not used: {UNUSED[kind]}."


def _read_timings(
    tables: dict[str, Table],
    movements: MovementTable | None,
    timing_plan: Label | Iterable[Label] | None,
    faults: list[str],
    notes: list[str],
) -> tuple[list[TimingPhase], list[PhaseMovement]]:
    present = [tables[kind] for kind in _TIMINGS if kind in tables]
    if not present:
        return [], []
    if movements is None or len(present) < len(_TIMINGS):
        absent = [f"{kind}.csv" for kind in (*_TIMINGS, "movement") if kind not in tables]
        faults.append(
            f"{present[0].name}: signal timings also need rows in {' and '.join(absent)}; "
            "--signals (signals=) takes a signal table or auto instead"
        )
        return [], []
    plans, phases, phase_movements = present
    services = read_services(phase_movements, phases, movements, faults)
    with_vehicles = {service.timing_phase_id for service in services}
    return read_phases(plans, phases, timing_plan, with_vehicles, faults, notes), services
