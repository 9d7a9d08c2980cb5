"""Finds the signal program that SUMO would run at each controller in the scenario's period."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from xml.etree import ElementTree

from jaxsig._errors import raise_faults, some_of
from jaxsig._io.scenario import gathering
from jaxsig._io.sumo.files import Element
from jaxsig._io.sumo.nema import read_nema
from jaxsig._io.sumo.programs import (
    ACTUATED,
    Program,
    SignalHeads,
    as_text,
    read_program,
    stated_bound,
)
from jaxsig._io.sumo.roads import SumoRoads
from jaxsig._model.columns import as_label

PROGRAM_TAGS = {"tlLogic", "WAUT", "wautJunction"}

_WALKING_SPEED = 1.2  # metres a second
_CLEARING = 8.0  # seconds, in which a vehicle at 36 km/h clears a junction 80 m wide
_MOMENT = 0.001  # seconds; a switch this much later is in the same step, but comes second
_MOST_REPEATS = 10_000  # of a WAUT with a period


@dataclass
class Controller:
    """The programs of one signal, and what switches between them.

    Attributes:
        logics: Each `tlLogic` by its programID, with what later ones amended.
        schedules: Each `WAUT` that switches it, with the `wautJunction` that says so.
        program_id: That which is in force.
    """

    logics: dict[str, Element] = field(default_factory=dict)
    schedules: list[tuple[Element, Element]] = field(default_factory=list)
    program_id: str = ""

    def load(self, logic: Element) -> None:
        """A program with phases comes into force. One without amends an earlier one."""
        name = logic.get("programID")
        if (earlier := self.logics.get(name)) is None:
            if not logic.all("phase") and not _is_dark(logic):
                raise logic.error("it has no phases, and no earlier program has its programID")
            self.logics[name], self.program_id = logic, name
        elif logic.all("phase"):
            raise logic.error(f"its programID {name} is already that of {earlier.place}")
        else:  # in SUMO, an amendment without an offset sets it to 0
            attributes = earlier.attributes | {"offset": logic.get("offset", "0")}
            children = earlier.children + logic.children
            self.logics[name] = replace(earlier, attributes=attributes, children=children)

    def in_force(self) -> Element | None:
        """None if the signal is off."""
        logic = self.logics.get(self.program_id)
        return None if logic is None or _is_dark(logic) else logic

    def follow(self, waut: Element, junction: Element, begin: float) -> None:
        """Come under a schedule, and take the program that it has when the simulation begins."""
        self.schedules.append((waut, junction))
        switches = list(_switches(waut))
        for name in (waut.need("startProg"), *(to for _, to in switches)):
            if name not in self.logics and name != "off":
                raise junction.error(f"{junction.get('junctionID')} has no program {name}")
        passed = switches[: _first_to_come(switches, begin)]
        self.program_id = passed[-1][1] if passed else waut.get("startProg")

    def run_until(self, begin: float, period: tuple[float, float]) -> None:
        """Make the switches up to the start of the period, and refuse any within it."""
        switches = (s for waut, _ in self.schedules for s in _upcoming(waut, begin, period[1]))
        # Of several switches in one second, the last holds.
        by_second = {math.floor(time): to for time, to in sorted(switches, key=lambda s: s[0])}
        for time, to in by_second.items():
            if time > period[0] and to != self.program_id:
                waut, junction = self.schedules[-1]
                raise waut.error(
                    f"{junction.get('junctionID')} switches from program {self.program_id} to "
                    f"{to} at {time} s, within the traffic's period of {period[0]:g} to "
                    f"{period[1]:g} s. A plan is for one program, so set begin and end in the "
                    ".sumocfg to one side of that time"
                )
            self.program_id = to

    def written(
        self, logic: ElementTree.Element, plan_id: str, begin: float
    ) -> Iterator[ElementTree.Element]:
        """The elements that put this `tlLogic` in the place of the program in force.

        SUMO cannot amend a WAUT. So a copy of it names the new program, and switches just after.
        """
        logic.set("programID", plan_id)
        for output in logic.findall("param[@key='file']"):  # the original still writes it
            logic.remove(output)
        yield logic
        for waut, junction in self.schedules:
            names = [waut.get("startProg"), *(to for _, to in _switches(waut))]
            if self.program_id not in names:
                continue
            schedule, new_id = (
                waut.as_xml(),
                f"{waut.get('id')}-{junction.get('junctionID')}-{plan_id}",
            )
            schedule.set("id", new_id)
            for element, attribute in ((schedule, "startProg"), *((s, "to") for s in schedule)):
                if element.get(attribute) == self.program_id:
                    element.set(attribute, plan_id)
            stated = waut.all("wautSwitch")
            for copy, switch, (time, _) in zip(
                schedule.iter("wautSwitch"), stated, _switches(waut), strict=True
            ):
                later = _MOMENT * len(self.schedules) * (time > begin)
                copy.set("time", as_text(switch.number("time") + later))
            yield schedule
            yield ElementTree.Element(junction.tag, junction.attributes | {"wautID": new_id})


def load_controllers(
    roads: SumoRoads, added: Iterable[Element], begin: float, period: tuple[float, float]
) -> dict[str, Controller]:
    """The controllers by id, each with the program in force in the period.

    Args:
        added: The `PROGRAM_TAGS` of the additional files, in their order.
        begin: The seconds at which the simulation begins.
    """
    names = [*(logic.need("id") for logic in roads.logics), *_signal_heads(roads)]
    controllers = {name: Controller() for name in names}
    schedules: dict[str, Element] = {}
    faults: list[str] = []

    def controller_of(element: Element, attribute: str) -> Controller:
        if (name := element.need(attribute)) not in controllers:
            raise element.error(f"the network has no signal {name}")
        return controllers[name]

    for element in (*roads.logics, *added):
        with gathering(faults):
            if element.tag == "tlLogic":
                controller_of(element, "id").load(element)
            elif element.tag == "WAUT":
                schedules[element.need("id")] = element
            elif (waut := schedules.get(element.need("wautID"))) is None:
                raise element.error(f"no WAUT {element.get('wautID')} is defined before it")
            else:
                controller_of(element, "junctionID").follow(waut, element, begin)
    raise_faults(faults)
    for controller in controllers.values():
        with gathering(faults):
            controller.run_until(begin, period)
    raise_faults(faults)
    return controllers


def read_programs(
    roads: SumoRoads, controllers: Mapping[str, Controller], begin: float, notes: list[str]
) -> dict[str, Program]:
    """The program of each controller that shows signals to vehicles."""
    heads = _signal_heads(roads)
    programs, dark, faults, labels = {}, [], list[str](), dict[object, str]()
    for name in (name for name in controllers if name in heads):
        if (logic := controllers[name].in_force()) is None:
            dark.append(name)
            continue
        with gathering(faults):
            if (twin := labels.setdefault(as_label(name), name)) != name:
                raise logic.error(f"its id is the same number as that of {twin}; rename one")
            read = read_nema if logic.get("type") == "NEMA" else read_program
            programs[name] = read(logic, heads[name], begin)
    raise_faults(faults)
    notes += _notes(programs, dark)
    return programs


def _notes(programs: Mapping[str, Program], dark: Sequence[str]) -> Iterator[str]:
    if dark:
        yield (
            "These controllers keep their programs and count as junctions without a signal, as "
            f"they are switched off or belong to a railway: {some_of(dark)}."
        )
    if kept := [f"{n} ({p.kept_because})" for n, p in programs.items() if p.kept_because]:
        yield (
            "These controllers keep their programs, and are modelled as fixed-time signals that "
            f"run each phase in turn: {some_of(kept)}."
        )
    retimed = {name: program for name, program in programs.items() if not program.kept_because}
    if actuated := [name for name, p in retimed.items() if p.element.get("type") in ACTUATED]:
        yield (
            "Actuated programs are modelled at about the mean greens that they run. A plan makes "
            f"them fixed-time only if that is better in SUMO: {some_of(actuated)}."
        )
    nema = [name for name, p in retimed.items() if p.element.get("type") == "NEMA"]
    if actuated := [name for name in nema if retimed[name].is_actuated]:
        yield (
            "A plan sets the maximum greens of NEMA controllers, and is modelled as if every phase "
            f"ran to those. It keeps the detectors and recalls: {some_of(actuated)}."
        )
    if outside := [
        f"{name}/{number}"
        for name, program in retimed.items()
        for number, phase in enumerate(program.element.all("phase"))
        if name not in nema and _is_outside_its_bounds(phase, program.is_actuated)
    ]:
        yield (
            "Phases already outside their minDur or maxDur go no further outside "
            f"({len(outside)}, as junction/phase): {some_of(outside)}."
        )


def _is_outside_its_bounds(phase: Element, is_actuated: bool) -> bool:
    least = 0 if is_actuated else stated_bound(phase, "minDur", 0)  # that one is read as its minDur
    return not least <= phase.number("duration") <= stated_bound(phase, "maxDur", math.inf)


def _is_dark(logic: Element) -> bool:
    kind = logic.get("type")
    return logic.get("programID") == "off" or kind in ("off", "rail_signal", "rail_crossing")


def _signal_heads(roads: SumoRoads) -> dict[str, SignalHeads]:
    """Those of each controller that has a signal for vehicles."""
    clearing: dict[str, dict[int, float]] = defaultdict(dict)
    crossings: dict[str, dict[int, float]] = defaultdict(dict)
    for link in (link for links in roads.turns.values() for link in links if link.getTLSID()):
        clearing[link.getTLSID()][link.getTLLinkIndex()] = _CLEARING
    for name, index, metres in roads.crossings():
        if name in clearing:
            seconds = max(math.ceil(metres / _WALKING_SPEED), crossings[name].get(index, 0))
            crossings[name][index], clearing[name][index] = seconds, max(seconds, _CLEARING)
    return {name: SignalHeads(own, crossings[name]) for name, own in clearing.items()}


def _switches(waut: Element) -> Iterator[tuple[float, str]]:
    """The first time at which each switch happens, and the programID that it brings."""
    reference, period = waut.number("refTime", 0.0), waut.number("period", 0.0)
    for switch in waut.all("wautSwitch"):
        time = reference + switch.number("time")
        yield time % period if period else time, switch.need("to")


def _first_to_come(switches: Sequence[tuple[float, str]], begin: float) -> int:
    """The position of the earliest switch after the begin. SUMO takes those above it as made."""
    to_come = ((time, at) for at, (time, _) in enumerate(switches) if time > begin)
    return min(to_come, default=(begin, len(switches)))[1]


def _upcoming(waut: Element, begin: float, end: float) -> Iterator[tuple[float, str]]:
    """The switches that SUMO makes between two times.

    It goes down the list, and stops for good at a switch whose time has passed. It repeats a
    period only if one of the first round of switches is still to come at the begin.
    """
    switches, period = list(_switches(waut)), waut.number("period", 0.0)
    if (first := _first_to_come(switches, begin)) == len(switches):
        return
    repeats = range(_MOST_REPEATS if period else 1)
    listed = ((time + repeat * period, to) for repeat in repeats for time, to in switches)
    latest = begin
    for time, to in islice(listed, first, None):
        if not latest <= time < end:
            return
        latest = time
        yield time, to
