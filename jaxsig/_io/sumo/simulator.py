"""Runs a plan in SUMO on a scratch copy of the scenario, and measures every vehicle's trip."""

import hashlib
import re
import sys
import tempfile
import threading
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from jaxsig._errors import how_many
from jaxsig._io.scenario import Files
from jaxsig._io.sumo.copying import Copies, with_routes
from jaxsig._io.sumo.drivers import driver_name
from jaxsig._io.sumo.files import in_role, xml_bytes
from jaxsig._io.sumo.options import (
    LEFT_OUT_OF_RUNS,
    READING,
    TIME_TO_TELEPORT,
    Options,
    named_files,
    number_of,
    read_config,
    teleports_early,
    why_no_plan_runs,
)
from jaxsig._io.sumo.process import find_sumo, run_sumo
from jaxsig._io.sumo.roads import Turn
from jaxsig._model.costs import HOUR
from jaxsig._model.people import CARS
from jaxsig._model.simulation import Habits, Observed, Routes, SimulatorError

_COOL_DOWN = HOUR  # seconds after the last departure, in which to arrive
_PLAN = "plan.add.xml"
# Under these options a plan would gain by losing the vehicles that it holds up.
_LOSING = ("max-depart-delay", "time-to-teleport.remove", "max-num-teleports")
_PARTICULARS = re.compile(r"'[^']*'|\([^)]*\)|-?[\d.]+")  # in which warnings of one kind differ


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulator:
    """Runs a scenario, and measures its trips and its lane groups.

    Attributes:
        files: By role.
        period: The scenario's own begin and end in seconds; the end may be infinite.
        vehicles: How many were read, in all.
        slack: By how many a run may differ from that, through chance and rounding.
        begin, end: The seconds between which its vehicles depart.
        free_time: Seconds from the start of an edge to that of the next, without delay.
        group: The lane group of each turn that has a signal.
        yielding: The turns that give way without one.
        class_of: The class of each type of vehicle.
    """

    files: Files
    period: tuple[float, float]
    vehicles: float
    slack: float
    begin: float
    end: float
    free_time: Mapping[Turn, float]
    group: Mapping[Turn, int]
    yielding: tuple[Turn, ...]
    class_of: Mapping[str, str]

    def program(self) -> str:
        """The path of `sumo`, if there is one and it would run a plan for this scenario."""
        with _failing():
            if cause := why_no_plan_runs(self._options):
                raise SimulatorError(f"SUMO would not run the plan, as {cause}")
            Path(path := find_sumo()).stat()
        return path

    def run(
        self,
        plan: bytes,
        seed: int,
        seconds: float,
        stop: threading.Event,
        routes: Routes | None = None,
    ) -> Observed:
        """Simulate a plan, on these routes if any, unless that takes longer than `seconds`."""
        with _failing(), tempfile.TemporaryDirectory(prefix="jaxsig-") as name:
            folder = Path(name)
            printed = run_sumo(self._command(folder, plan, seed, routes), folder, seconds, stop)
            observed = self._observed(folder)
            if routes is not None:
                observed = observed._replace(driven=_driven(folder / "routes.xml", routes))
        return observed._replace(notes={**observed.notes, **_warnings(printed)})

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that a run depends on, but for its plan and its seed."""
        with _failing():
            values, contents = self._scenario
            program = Path(self.program())
            measures = self.begin, self.end, self.vehicles, self.free_time, self.group
            digest = hashlib.sha256(repr((values, measures, program.stat().st_size)).encode())
        for content in contents.values():
            digest.update(content)
        return digest.hexdigest()

    @cached_property
    def _options(self) -> Options:
        return read_config(self.files["config"]) if "config" in self.files else {}

    @cached_property
    def _scenario(self) -> tuple[dict[str, str], dict[str, bytes]]:
        """The options and the files of the scratch copy."""
        copies, values = Copies(self.period), {}
        for name, option in self._options.items():
            if name in READING:
                values[name] = ",".join(map(copies.add_as_it_is, named_files(option)))
            elif name == "phemlight-path":
                values[name] = f"{option.path.parent / option.get('value')}/"
            elif name == "time-to-teleport" and teleports_early(option, "value"):
                values[name] = f"{TIME_TO_TELEPORT:g}"
            elif name not in (*LEFT_OUT_OF_RUNS, *_LOSING, "ignore.routeelements"):
                values[name] = option.get("value")
        added = [*map(copies.add, in_role(self.files, "additional")), _PLAN]
        values |= {
            "net-file": copies.add(self.files["network"]),
            "route-files": ",".join(map(copies.add, in_role(self.files, "routes"))),
            "additional-files": ",".join(added),
        }
        return values, copies.contents

    @property
    def _horizon(self) -> int:
        """The second at which a run ends."""
        return round(self.end + _COOL_DOWN)

    def _command(
        self, folder: Path, plan: bytes, seed: int, routes: Routes | None = None
    ) -> list[str]:
        values, contents = self._scenario
        with_traffic = f"{values['route-files']},{values['additional-files']}".split(",")
        for name, content in contents.items():
            if routes and name in with_traffic:
                content = with_routes(content, routes)
            (folder / name).write_bytes(content)
        (folder / _PLAN).write_bytes(plan)  # today's program may name an output too
        (folder / _PLAN).write_bytes(Copies(self.period).rewritten(folder / _PLAN))
        values = values | {
            "output-prefix": _prefix_into(folder),
            "end": str(self._horizon),
            "seed": str(seed),
            "xml-validation": "never",  # it could fetch a schema
            "no-step-log": "true",
            "statistic-output": "statistics.xml",
            "tripinfo-output": "trips.xml",
            "tripinfo-output.write-unfinished": "true",
            "tripinfo-output.write-undeparted": "true",
            "vehroute-output": "routes.xml",
            "vehroute-output.exit-times": "true",
            "vehroute-output.internal": "true",
            "vehroute-output.last-route": "true",
            "vehroute-output.write-unfinished": "true",
        }
        chosen = [ElementTree.Element(name, value=text) for name, text in values.items() if text]
        (folder / "run.sumocfg").write_bytes(xml_bytes("configuration", chosen))
        return [self.program(), "-c", "run.sumocfg"]

    def _observed(self, folder: Path) -> Observed:
        """A trip lasts from its wished departure to its arrival, or else to the end of the run."""
        for clock in _each(folder / "statistics.xml", "performance"):
            if (ended := float(clock.attrib["end"])) < self._horizon:
                raise SimulatorError(f"SUMO stopped at {ended:g} s of {self._horizon} s")
        trips, waited, unfinished = [], {}, 0
        by_class: dict[str, list[float]] = defaultdict(list)
        latest = self.period[1] + number_of(self._options, "random-depart-offset", 0.0)
        for trip in _each(folder / "trips.xml", "tripinfo"):
            depart, wait, arrival = (
                float(trip.attrib[name]) for name in ("depart", "departDelay", "arrival")
            )
            wished = (depart if depart >= 0 else self._horizon) - wait
            if round(wished, 2) < latest:
                # A vehicle that is teleported past its last edge has arrived, after its wait.
                if arrival < 0 or trip.get("vaporized", "") not in ("", "teleport"):
                    arrival, unfinished = self._horizon, unfinished + 1
                trips.append(arrival - wished)
                # SUMO gives a vehicle whose type it changes a copy of it, named "type@vehicle".
                kind = trip.get("vType", "").removesuffix(f"@{trip.get('id')}")
                by_class[self.class_of.get(kind, CARS)].append(trips[-1])
                waited[trip.get("id")] = wait
        if not trips:
            raise SimulatorError("no vehicle departed in SUMO")
        notes = {}
        if (option := self._options.get("time-to-teleport")) and teleports_early(option, "value"):
            notes["teleport"] = (
                f"SUMO ran with a time-to-teleport of {TIME_TO_TELEPORT:g} s, and not the "
                f"scenario's {option.number('value'):g} s, under which a plan would gain by "
                "keeping vehicles at a red until they are teleported."
            )
        if unfinished:
            notes["unfinished"] = (
                f"In a run of SUMO, {how_many(unfinished, 'vehicle')} did not arrive or were "
                f"removed. Each counts until the end of the run, at {self._horizon} s."
            )
        missing = round(self.vehicles) - len(trips)
        if abs(missing) > self.slack:
            notes["count"] = (
                f"SUMO ran {how_many(len(trips), 'vehicle')}, where {self.vehicles:,.0f} were read "
                "from the files."
            ) + " Each that is missing counts until the end of the run." * (missing > 0)
            trips += [self._horizon - (self.begin + self.end) / 2] * missing
        holding = {*self.group, *self.yielding}
        passed, delay = np.zeros((2, max(self.group.values(), default=-1) + 1))
        for vehicle in _each(folder / "routes.xml", "vehicle"):
            if vehicle.get("id") in waited:
                for group, seconds in self._delays(vehicle, waited[vehicle.get("id")], holding):
                    passed[group] += 1
                    delay[group] += seconds
        flow = passed * HOUR / (self.end - self.begin)
        classes = {kind: [float(np.mean(own)), len(own)] for kind, own in by_class.items()}
        return Observed(float(np.mean(trips)), flow, delay / np.maximum(passed, 1), notes, classes)

    def _delays(
        self, vehicle: ElementTree.Element, lost: float, holding: set[Turn]
    ) -> Iterator[tuple[int, float]]:
        """At each signal, the time lost since the last place where the vehicle could be held up."""
        for turn, seconds in _turn_times(_passages(vehicle)):
            lost += seconds - self.free_time.get(turn, seconds)
            if turn in self.group:
                yield self.group[turn], lost
            if turn in holding:
                lost = 0.0


def _passages(vehicle: ElementTree.Element) -> list[tuple[str, float, float]]:
    """Each edge of a vehicle's route, and the seconds at which it entered and left, or else -1."""
    if (route := vehicle.find(".//route")) is None:
        return []
    edges = route.attrib["edges"].split()
    roads = [position for position, edge in enumerate(edges) if edge[0] != ":"]
    if (first := vehicle.get("departEdge", "")).isdigit() and int(first) < len(roads):
        edges = edges[roads[int(first)] :]  # the times begin there
    depart = vehicle.attrib["depart"]  # a word, such as "begin", is written back as it was
    times = [float(depart) if depart[0].isdigit() else -1.0]
    times += [*map(float, route.get("exitTimes", "").split()), -1.0]
    passages = zip(edges, pairwise(times), strict=False)
    return [(edge, *seconds) for edge, seconds in passages if edge[0] != ":"]


def _turn_times(passages: list[tuple[str, float, float]]) -> Iterator[tuple[Turn, float]]:
    """Seconds from the start of each edge to that of the next."""
    entered = [(edge, time) for edge, time, _ in passages if time >= 0]
    return (((edge, ahead), end - start) for (edge, start), (ahead, end) in pairwise(entered))


def _driven(path: Path, given: Routes) -> Habits:
    """The times that these drivers saw, and the routes of those who were given none."""
    routes: dict[str, Counter[str]] = defaultdict(Counter)
    turns: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
    for vehicle in _each(path, "vehicle"):
        own = vehicle.attrib["id"]
        group = own.rpartition(".")[0]  # SUMO numbers a flow's vehicles, and the copies of `scale`
        names = driver_name("vehicle", own), driver_name("flow", group), driver_name("trip", group)
        if (name := next((name for name in names if name in given), None)) is None:
            continue
        passages = _passages(vehicle)
        if not given[name] and vehicle.get("arrival"):
            routes[name][" ".join(edge for edge, _, left in passages if left >= 0)] += 1
        for turn, seconds in _turn_times(passages):
            seen = turns[" ".join(turn)]
            seen[:] = seen[0] + seconds, seen[1] + 1
    return Habits(dict(routes), dict(turns))


@contextmanager
def _failing() -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, ElementTree.ParseError) as error:
        raise SimulatorError(f"SUMO could not be run and read: {error}") from None


def _prefix_into(folder: Path) -> str:
    """An output-prefix that leads from any folder to this one, whatever names the output.

    SUMO puts the prefix before the last part of each output's path, so it also catches absolute
    paths in attributes that the copy does not know.
    """
    path = str(folder.absolute())
    if sys.platform == "win32" or "TIME" in path:  # SUMO would put the time in place of that word
        return ""
    return "../" * 64 + f"{path.lstrip('/')}/"


def _warnings(printed: list[str]) -> dict[str, str]:
    """A note for each kind of warning, with its first example."""
    first: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for line in printed:
        if line.startswith(("Warning: ", "Error: ")):
            kind = _PARTICULARS.sub("", line)
            first.setdefault(kind, line.partition(": ")[2].strip())
            counts[kind] += 1
    return {
        kind: f"SUMO warned: {text}" + f" ({counts[kind]:,} such in one run.)" * (counts[kind] > 1)
        for kind, text in first.items()
    }


def _each(path: Path, tag: str) -> Iterator[ElementTree.Element]:
    for _, element in ElementTree.iterparse(path):
        if element.tag == tag:
            yield element
            element.clear()
