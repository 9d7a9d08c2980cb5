"""Which elements of a scenario's additional files and route files SUMO loads, and in what order."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from jaxsig._errors import InputError, some_of
from jaxsig._io.scenario import Files
from jaxsig._io.sumo.controllers import PROGRAM_TAGS
from jaxsig._io.sumo.files import Element, elements, in_role
from jaxsig._io.sumo.options import Options, number_of
from jaxsig._io.sumo.traffic import DEFINING_TAGS, FLOW_TAGS, STOP_TAGS, VEHICLE_TAGS

_DEPARTING = {*VEHICLE_TAGS, *FLOW_TAGS, "person", "container"}
_IN_ROUTE_FILES = {*_DEPARTING, *DEFINING_TAGS}
_TRAFFIC = {*VEHICLE_TAGS, *DEFINING_TAGS, *STOP_TAGS, "taz"}
_HARMLESS = {  # they change no traffic
    *("e1Detector", "inductionLoop", "instantInductionLoop", "e2Detector", "laneAreaDetector"),
    *("e3Detector", "entryExitDetector", "edgeData", "laneData", "routeProbe", "vTypeProbe"),
    *("timedEvent", "poly", "poi", "location", "param", "metadata"),
}


class Loading:
    """One pass over the files.

    Attributes:
        logics: The signal programs and their switches, once `traffic` has been gone through.
    """

    def __init__(self, files: Files, options: Options, begin: float) -> None:
        self.logics: list[Element] = []
        self._files, self._begin = files, begin
        self._in_steps = number_of(options, "route-steps", 200.0, least=-math.inf) > 0
        self._left_out: Counter[str] = Counter()
        self._misplaced: Counter[str] = Counter()
        self._unsorted: list[str] = []
        self._overrides = False

    def traffic(self) -> Iterator[Element]:
        """Vehicles and flows, and the types, routes, zones and stops that they refer to."""
        for element in self._loaded():
            if element.tag in PROGRAM_TAGS:
                self.logics.append(element)
            elif element.tag in _TRAFFIC:
                yield element
            elif element.tag not in _HARMLESS:
                self._left_out[element.tag] += 1

    def notes(self) -> Iterator[str]:
        if self._overrides:
            yield (
                "Warning: with route-steps at 0, SUMO loads the programs in route files after a "
                "plan, and runs them in its place. Move them to an additional file."
            )
        if self._unsorted:
            yield (
                "Warning: SUMO ignores whatever departs earlier than the entry before it in a "
                f"route file, and so does the model ({len(self._unsorted):,}): "
                f"{some_of(self._unsorted)}. Sort the file by departure to have them run."
            )
        if self._misplaced:
            yield (
                "SUMO ignores these elements in a route file, and so does the model: "
                f"{_counted(self._misplaced)}. They belong in an additional file."
            )
        if self._left_out:
            kinds = _counted(self._left_out)
            yield f"The model leaves out these elements, which SUMO runs: {kinds}."

    def _loaded(self) -> Iterator[Element]:
        for path in in_role(self._files, "additional"):
            yield from _unwrapped(elements(path))
        for path in in_role(self._files, "routes"):
            latest = -math.inf
            for element in _unwrapped(elements(path)):
                if not self._in_steps:  # it is then loaded whole, as a last additional file
                    self._overrides |= element.tag == "tlLogic"
                elif element.tag not in _IN_ROUTE_FILES:
                    if element.tag not in _HARMLESS:
                        self._misplaced[element.tag] += 1
                    continue
                elif (depart := self._departure(element)) is not None:
                    if depart < latest:
                        self._unsorted.append(
                            f"{element.tag} {element.get('id')} ({element.place})"
                        )
                        continue
                    if not element.get("line"):  # public transport may be listed ahead of its time
                        latest = depart
                yield element

    def _departure(self, element: Element) -> float | None:
        """The second by which SUMO sorts an element, unless it is over before the run begins."""
        with suppress(InputError):  # a word such as "triggered", or a fault that is reported later
            if element.tag in FLOW_TAGS:
                if element.number("number", 1) and element.number("end", math.inf) >= self._begin:
                    return element.number("begin", self._begin)
            elif element.tag in _DEPARTING and element.number("depart") >= self._begin:
                return element.number("depart")
        return None


def _unwrapped(content: Iterable[Element]) -> Iterator[Element]:
    """Without the elements that only group others. An interval hands its times to its flows."""
    for element in content:
        if element.tag == "interval":
            times = {k: v for k, v in element.attributes.items() if k in ("begin", "end")}
            for child in _unwrapped(element.children):
                yield replace(child, attributes=times | child.attributes)
        elif element.children and not element.attributes and element.tag not in _IN_ROUTE_FILES:
            yield from _unwrapped(element.children)
        else:
            yield element


def _counted(tags: Counter[str]) -> str:
    return ", ".join(f"{tag} ({count:,})" for tag, count in tags.most_common())
