"""Reading another folder's GMNS signal tables as a plan for a network."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxsig._errors import InputError, raise_faults, some_of
from jaxsig._io.gmns.coordination import COORDINATION, Coordination, read_coordination
from jaxsig._io.gmns.plans import TimingPhase, read_phases
from jaxsig._io.gmns.tables import SCHEMAS, labels, read_gmns_table, tables_at
from jaxsig._io.table import Table
from jaxsig._model.columns import Label
from jaxsig._model.signals import Signals

_SERVICES = "signal_phase_mvmt"


def read_timings(
    path: Path,
    tables: Mapping[str, Table],
    today: Sequence[TimingPhase],
    coordination: Coordination,
) -> Signals:
    """A row for each phase of the timing plans that the network's `tables` were read with."""
    folder = path if path.is_dir() else path.parent
    files = tables_at(folder, "signal_timing_phase", SCHEMAS) or {}

    def table_of(kind: str) -> Table:
        if kind not in files or (table := read_gmns_table(files[kind], kind, [])) is None:
            raise InputError(f"{folder}: a GMNS plan needs rows in {kind}.csv")
        raise_faults(table.doubts(SCHEMAS[kind], tables[kind].columns, tables[kind]))
        return table

    plans, table = table_of("signal_timing_plan"), table_of("signal_timing_phase")
    wanted = [own for own in labels(plans, "timing_plan_id") if own in coordination.plans.values()]
    faults: list[str] = []
    phases = read_phases(plans, table, wanted, {*labels(table, "timing_phase_id")}, faults, [])
    raise_faults(faults)
    clearance = {(p.controller, p.number): p.clearance for p in today}
    unlike = (
        p for p in phases if clearance.get((p.controller, p.number), p.clearance) != p.clearance
    )
    if junctions := list(dict.fromkeys(phase.controller for phase in unlike)):
        raise InputError(
            f"{table.name}: junction {some_of(junctions)} has other clearances than in the "
            "network, which a plan cannot change; give this folder as --signals instead"
        )
    if _SERVICES in files:
        served, own = _movements(table_of(_SERVICES), phases), _movements(tables[_SERVICES], today)
        shared = served.keys() & own.keys()
        if moved := sorted({key[0] for key in shared if served[key] != own[key]}, key=str):
            raise InputError(
                f"{files[_SERVICES]}: junction {some_of(moved)} has phases that serve other "
                "movements than in the network; give this folder as --signals instead"
            )
    stated = read_coordination(files.get(COORDINATION), table, phases, [])
    if stated.fault and not coordination.fault:
        raise InputError(stated.fault)
    if stated.table:
        own_ties = coordination.table
        wanted_columns = own_ties.columns if own_ties else SCHEMAS[COORDINATION].numbers
        faults += stated.table.doubts(SCHEMAS[COORDINATION], wanted_columns, own_ties)
        faults += [
            f"{stated.table.name}: junction {junction} has no usable offset, as {cause}"
            for junction, cause in stated.unusable.items()
            if cause != coordination.unusable.get(junction)
        ]
    raise_faults(faults)
    blank = [None] * len(phases)
    signals = Signals(
        junction=[p.controller for p in phases],
        phase=[p.number for p in phases],
        from_node=blank,
        to_node=blank,
        cycle=[p.cycle for p in phases],
        green=[p.green for p in phases],
        # An actuated phase has no green of its own, and gets an equal share within its bounds.
        min_green=[p.least if math.isnan(p.green) else 0 for p in phases],
        max_green=[p.most if math.isnan(p.green) else math.nan for p in phases],
        lost_time=[p.clearance for p in phases],
        ring=[p.ring for p in phases],
        barrier=[p.barrier for p in phases],
        ring_order=[p.ring_order for p in phases],
        group=[stated.groups.get(p.controller) for p in phases],
        source=table.select([p.row for p in phases]),
    )
    return stated.with_offsets(signals)


def _movements(table: Table, phases: Sequence[TimingPhase]) -> dict[tuple[Label, ...], set[Label]]:
    """The ids of the movements that each controller's phase serves."""
    served: dict[Label, set[Label]] = {}
    for phase, mvmt in zip(labels(table, "timing_phase_id"), labels(table, "mvmt_id"), strict=True):
        served.setdefault(phase, set()).update({mvmt} - {None})
    return {(p.controller, p.number): served.get(p.timing_phase_id, set()) for p in phases}
