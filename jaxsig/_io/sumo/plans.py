"""Reading the signal programs of an additional file as a plan for a scenario."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxsig._errors import InputError, Source, raise_faults
from jaxsig._io.scenario import gathering
from jaxsig._io.sumo.controllers import Controller
from jaxsig._io.sumo.files import Element, elements
from jaxsig._io.sumo.nema import read_nema
from jaxsig._io.sumo.programs import Program, SignalHeads, read_program
from jaxsig._model.signals import Signals


def read_timings(
    path: Path,
    controllers: Mapping[str, Controller],
    programs: Mapping[str, Program],
    begin: float,
    period: tuple[float, float],
) -> Signals:
    """The phases of each controller that the file names, when SUMO loads it after the scenario.

    Args:
        begin, period: The second at which the simulation begins, and those of its traffic.
    """
    faults: list[str] = []
    rows: list[dict[str, Any]] = []
    for name, controller in _loaded(path, controllers, begin, faults).items():
        with gathering(faults):
            controller.run_until(begin, period)
            if name in programs:
                rows += _rows(name, _program(path, name, controller, programs[name]))
            elif controller.in_force() and not controllers[name].in_force():
                faults.append(f"{path}: junction {name} has no signal to set in this scenario")
    raise_faults(faults)
    if not rows:
        raise InputError(f"{path}: it has no tlLogic for any signal of this scenario")
    columns: Any = {name: [row[name] for row in rows] for name in rows[0]}
    blank = [None] * len(rows)
    return Signals(**columns, from_node=blank, to_node=blank, min_green=0, source=Source(str(path)))


def _loaded(
    path: Path, controllers: Mapping[str, Controller], begin: float, faults: list[str]
) -> dict[str, Controller]:
    """Copies of the controllers that the file names, with its programs and switches."""
    named: dict[str, Controller] = {}
    schedules = {w.get("id"): w for own in controllers.values() for w, _ in own.schedules}

    def copy_of(element: Element, attribute: str) -> Controller:
        if (name := element.need(attribute)) not in controllers:
            raise element.error(f"the network has no signal {name}")
        own = controllers[name]
        return named.setdefault(
            name, replace(own, logics={**own.logics}, schedules=[*own.schedules])
        )

    for element in (part for top in elements(path) for part in top.walk()):
        with gathering(faults):
            if element.tag == "tlLogic":
                controller = copy_of(element, "id")
                if element.all("phase"):  # it may be an edited copy of the scenario's own
                    controller.logics.pop(element.get("programID"), None)
                controller.load(element)
            elif element.tag == "WAUT":
                schedules[element.need("id")] = element
            elif element.tag == "wautJunction":
                if (waut := schedules.get(element.need("wautID"))) is None:
                    raise element.error(f"no WAUT {element.get('wautID')} is defined before it")
                copy_of(element, "junctionID").follow(waut, element, begin)
    return named


def _program(path: Path, name: str, controller: Controller, today: Program) -> Program:
    """The program in force, which must show the same signals in the same order as today's."""
    if (logic := controller.in_force()) is None:
        raise InputError(f"{path}: it switches junction {name} off, which a plan cannot do")
    if _timing(logic) == _timing(today.element):  # which, if actuated, runs its mean greens
        return today
    # Only durations and the offset are wanted here. The bounds stay those of today's program.
    heads = SignalHeads(dict.fromkeys(range(len(today.timed[0].state)), 0.0), {})
    read = read_nema if logic.get("type") == "NEMA" else read_program
    program = read(logic, heads, today.begin)
    shown = [[(p.number, p.state, p.ring, p.barrier) for p in x.timed] for x in (program, today)]
    if shown[0] != shown[1]:
        raise logic.error(f"junction {name} has other phases than in the scenario's own program")
    if program.kept_because and not today.kept_because:
        raise logic.error(f"junction {name} has no fixed timing, as {program.kept_because}")
    return program


def _timing(logic: Element) -> list[object]:
    values = (p.attributes for p in logic.children if p.get("key") != "file")
    return [logic.get("type", "static"), logic.get("offset", "0"), *values]


def _rows(name: str, program: Program) -> Iterator[dict[str, Any]]:
    for phase in program.timed:
        yield {
            "junction": name,
            "phase": phase.number,
            "ring": phase.ring,
            "barrier": phase.barrier,
            "cycle": program.cycle,
            "offset": program.offset,
            "green": phase.duration,
        }
