"""Reading the timings of another UTDF file as a plan for a network."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxsig._errors import InputError, Source, some_of
from jaxsig._io.utdf.controllers import Controller, read_controllers
from jaxsig._io.utdf.offsets import stated_start
from jaxsig._io.utdf.records import read_records
from jaxsig._io.utdf.roads import NodeType, read_kinds
from jaxsig._model.signals import Signals


def read_timings(path: Path, today: Mapping[int, Controller]) -> Signals:
    """A row for each phase, with its whole split as its green."""
    records = read_records(path, [])
    nodes = [node for node, kind in read_kinds(records).items() if kind is NodeType.SIGNAL]
    if not (controllers := read_controllers(records, nodes, [])):
        raise InputError(f"{path}: it has no signal timings")
    for differ, what in (
        (_clear_otherwise, "yellow or all-red times"),
        (_serve_otherwise, "phases for its movements"),
    ):
        if unlike := [c.id for c in controllers if c.id in today and differ(c, today[c.id])]:
            raise InputError(
                f"{path}: junction {some_of(unlike)} has other {what} than in the network, "
                "which a plan cannot change; give this file as the network instead"
            )
    rows = [
        {
            "junction": controller.id,
            "phase": number,
            "cycle": controller.cycle,
            "green": phase.split,
            "ring": phase.ring,
            "barrier": phase.barrier,
            "ring_order": controller.ring_of(phase).index(phase) + 1,
            "group": f"{controller.cycle:g} s" if controller.is_coordinated else None,
            "offset": stated_start(controller) if controller.is_coordinated else None,
        }
        for controller in controllers
        for number, phase in controller.phases.items()
    ]
    columns: Any = {name: [row[name] for row in rows] for name in rows[0]}
    blank = [None] * len(rows)
    return Signals(**columns, from_node=blank, to_node=blank, min_green=0, source=Source(str(path)))


def _serve_otherwise(one: Controller, other: Controller) -> bool:
    return any(other.movements.get(place, own) != own for place, own in one.movements.items())


def _clear_otherwise(one: Controller, other: Controller) -> bool:
    shared = one.phases.keys() & other.phases.keys()
    return any(one.phases[n].clearance != other.phases[n].clearance for n in shared)
