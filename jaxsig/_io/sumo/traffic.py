"""Trips, flows and vehicles of SUMO's route files, as hourly rates."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxsig._errors import PAIRS, ZONES, raise_faults, some_of
from jaxsig._io.scenario import gathering
from jaxsig._io.sumo.files import Element
from jaxsig._io.sumo.roads import Route, SumoRoads, Turn, turns_of
from jaxsig._model.costs import HOUR

TRAFFIC_TAGS = {
    *("vehicle", "trip", "flow", "interval", "route", "routeDistribution"),
    *("vType", "vTypeDistribution", "taz", "busStop", "trainStop", "parkingArea"),
}

T = TypeVar("T")
Profile = Float[np.ndarray, " intervals"]  # veh/h

_DAY = 86400.0  # seconds that a flow lasts if nothing ends it
_MOST_FAULTS = 20
_INTERVAL = 300.0  # seconds: a few cycles, over which a burst of traffic builds a queue
_MOST_INTERVALS = 2016  # a week


class Vehicle(NamedTuple):
    """How a type of vehicle drives, in SUMO's terms and with its defaults. Metres and seconds."""

    length: float = 5.0
    minGap: float = 2.5
    accel: float = 2.6
    sigma: float = 0.5
    tau: float = 1.0


_USUAL = {
    "bus": Vehicle(12.0, accel=1.2),
    "coach": Vehicle(14.0, accel=2.0),
    "delivery": Vehicle(6.5),
    "truck": Vehicle(7.1, accel=1.3),
    "trailer": Vehicle(16.5, accel=1.1),
    "tram": Vehicle(22.0, accel=1.0),
    "motorcycle": Vehicle(2.2, accel=6.0),
    "moped": Vehicle(2.1, accel=1.1),
    "bicycle": Vehicle(1.6, 0.5, accel=1.2),
}
_BUILT_IN = {"DEFAULT_VEHTYPE": "passenger", "DEFAULT_BIKETYPE": "bicycle"}
_BUILT_IN |= {"DEFAULT_TAXITYPE": "taxi", "DEFAULT_RAILTYPE": "rail"}


class Place(NamedTuple):
    """Where a trip starts or ends: the start or end of an edge, or a zone with several edges."""

    node: str
    edges: tuple[str, ...]


class Trip(NamedTuple):
    kind: str  # SUMO's class of vehicle
    origin: Place
    destination: Place


Departures = list[tuple[float, float, float]]  # from when, until when, and how many


class Traffic:
    """What departs in a scenario's period.

    Attributes:
        trips: Those that choose their route, in legs from one `via` edge or stop to the next.
        routed: Those that have one, by class of vehicle and route.
        places: Where each trip first stands in the files.
        vehicles: How many depart in an hour.
        mean: Their mean vehicle.
        begin, end: Seconds; the whole minutes within the period in which vehicles depart.
    """

    def __init__(
        self,
        content: Iterable[Element],
        roads: SumoRoads,
        period: tuple[float, float],
        scale: float,
        notes: list[str],
    ) -> None:
        self.trips: dict[Trip, Departures] = defaultdict(list)
        self.routed: dict[tuple[str, Route], Departures] = defaultdict(list)
        self.places: dict[Trip, str] = {}
        self.begin, self.end = math.inf, -math.inf
        self._roads, self._period, self._scale = roads, period, scale
        self._types = {name: [(1.0, k, _USUAL.get(k, Vehicle()))] for name, k in _BUILT_IN.items()}
        self._routes: dict[str, list[tuple[float, Route]]] = {}
        self._zones: dict[str, dict[str, tuple[str, ...]]] = {}
        self._stops: dict[str, str] = {}  # the lane of each
        self._fleet: dict[Vehicle, float] = defaultdict(float)
        self._left_out: Counter[str] = Counter()

        faults: list[str] = []
        for element in content:
            with gathering(faults):
                self._add(element)
            if len(faults) >= _MOST_FAULTS:
                break
        raise_faults(faults)
        notes += [f"{count:,} {what} are left out." for what, count in self._left_out.items()]

        self.vehicles, self.mean = 0.0, Vehicle()
        if count := sum(self._fleet.values()):
            minutes = max(1, math.ceil((self.end - self.begin) / 60))
            self.begin = max(period[0], min(self.begin, period[1] - 60 * minutes))
            self.end = min(period[1], self.begin + 60 * minutes)
            self.vehicles = count * HOUR / (self.end - self.begin)
            mean = np.average(list(self._fleet), axis=0, weights=list(self._fleet.values()))
            self.mean = Vehicle(*mean.tolist())
        else:
            self.begin, self.end = period[0], period[0] + HOUR

    @property
    def interval(self) -> float:
        """The seconds of each step of a profile."""
        length = self.end - self.begin
        return length / np.clip(round(length / _INTERVAL), 1, _MOST_INTERVALS)

    def profile(self, departures: Departures) -> Profile:
        """Vehicles an hour in each interval of the period."""
        step = self.interval
        edges = self.begin + step * np.arange(1, round((self.end - self.begin) / step))
        counts = np.zeros(len(edges) + 1)
        for first, last, count in departures:
            gone = (
                np.clip((edges - first) / (last - first), 0, 1) if last > first else edges > first
            )
            counts += count * np.diff(gone, prepend=0, append=1)
        return counts * (HOUR / step)

    def _add(self, element: Element) -> None:
        match element.tag:
            case "vehicle" | "trip" | "flow":
                self._add_vehicles(element)
            case "interval":
                times = {k: v for k, v in element.attributes.items() if k in ("begin", "end")}
                for child in element.children:
                    self._add(replace(child, attributes=times | child.attributes))
            case "vType" | "vTypeDistribution":
                self._types[element.need("id")] = self._type_shares(element)
            case "route" | "routeDistribution":
                self._routes[element.need("id")] = self._route_shares(element)
            case "taz":
                self._zones[element.need("id")] = {
                    end: (*element.get("edges").split(), *(e.need("id") for e in element.all(tag)))
                    for end, tag in (("from", "tazSource"), ("to", "tazSink"))
                }
                ZONES.check(element.place, len(self._zones))
            case "busStop" | "trainStop" | "parkingArea":
                self._stops[element.need("id")] = element.need("lane")

    def _add_vehicles(self, element: Element) -> None:
        first, last, count = self._departures(element)
        if not count:
            return
        types = _known(element, "type", element.get("type", "DEFAULT_VEHTYPE"), self._types)
        own = element.all("route") + element.all("routeDistribution")
        routes: list[tuple[float, Route]] = []
        legs = []
        if own:
            routes = self._route_shares(own[0])
        elif element.get("route"):
            routes = _known(element, "route", element.get("route"), self._routes)
        else:
            legs = self._legs(element)
        for share, kind, vehicle in types:
            self._fleet[vehicle] += count * share
            for trip in (Trip(kind, *leg) for leg in legs):
                self.trips[trip].append((first, last, count * share))
                self.places.setdefault(trip, element.place)
            for probability, edges in routes:
                if (kind, edges) not in self.routed:
                    for turn in (t for t in turns_of(edges) if not self._is_open(t, kind)):
                        where = " to ".join(filter(None, turn))
                        raise element.error(f"its route has no way for class {kind} on {where}")
                self.routed[kind, edges].append((first, last, count * share * probability))
        PAIRS.check(element.place, len(self.trips))

    def _departures(self, element: Element) -> tuple[float, float, float]:
        """When an element's vehicles depart within the period, and how many do on average."""
        begin, end = self._period
        name = "begin" if element.tag == "flow" else "depart"
        if element.get(name) in ("triggered", "containerTriggered", "split"):
            self._left_out["vehicles or flows that wait for a trigger"] += 1
            return begin, begin, 0.0
        if element.tag == "flow":
            first, last, rate = self._flow(element)
        else:
            first = last = begin if element.get(name) == "begin" else element.number(name)
            rate = 1.0
        if first == last:
            count = rate * (begin <= first < end)
        else:
            first, last = max(first, begin), min(last, end)
            count = rate * max(0, last - first)
        if count:
            self.begin, self.end = min(self.begin, first), max(self.end, last)
        else:
            self._left_out["vehicles or flows with no departure between begin and end"] += 1
        return first, last, count * self._scale

    def _flow(self, flow: Element) -> tuple[float, float, float]:
        """Its begin, its end, and its vehicles a second, or all of them if it takes no time."""
        begin, end = self._period
        first = begin if flow.get("begin", "begin") == "begin" else flow.number("begin")
        last = flow.number("end", end if end < math.inf else first + _DAY, least=first)
        if flow.get("period").startswith("exp("):
            rate = replace(flow, attributes={"period": flow.get("period")[4:-1]}).number("period")
        elif flow.get("period"):
            rate = 1 / flow.number("period", least=0.001)
        elif flow.get("probability"):
            rate = flow.number("probability")
        elif hourly := next(filter(flow.get, ("vehsPerHour", "perHour")), None):
            rate = flow.number(hourly) / HOUR
        elif flow.get("number"):
            return first, last, flow.number("number") / (last - first or 1)
        else:
            raise flow.error("give one of number, vehsPerHour, period and probability")
        if flow.get("number") and rate:
            last = first + flow.number("number") / rate
        return first, last, rate * (last > first)

    def _legs(self, trip: Element) -> list[tuple[Place, Place]]:
        stops = [self._stop_edge(stop) for stop in trip.all("stop")]
        via = trip.get("via").split() or list(filter(None, stops))
        between = [Place(f"{edge} start", self._edges(trip, [edge])) for edge in via]
        return list(pairwise([self._end(trip, "from", via), *between, self._end(trip, "to", via)]))

    def _end(self, trip: Element, end: str, via: list[str]) -> Place:
        if zone := trip.get(f"{end}Taz") * (not trip.get(end)):
            edges: Sequence[str] = _known(trip, "taz", zone, self._zones)[end]
            return Place(f"{end} zone {zone}", self._edges(trip, edges))
        if node := trip.get(f"{end}Junction") * (not trip.get(end)):
            return Place(f"{end} junction {node}", self._edges(trip, self._roads.at(node, end)))
        if not trip.get(end) and not via:
            raise trip.error(f"give a route, or one of {end}, {end}Taz and {end}Junction")
        edge = trip.get(end) or via[0 if end == "from" else -1]
        return Place(f"{edge} {'start' if end == 'from' else 'end'}", self._edges(trip, [edge]))

    def _stop_edge(self, stop: Element) -> str:
        name = stop.get("busStop") or stop.get("trainStop") or stop.get("parkingArea")
        return stop.get("edge") or stop.get("lane", self._stops.get(name, "")).rpartition("_")[0]

    def _edges(self, element: Element, edges: Sequence[str]) -> tuple[str, ...]:
        if unknown := [edge for edge in edges if edge not in self._roads.edges]:
            raise element.error(f"the network has no edge {some_of(unknown)}")
        if not edges:
            raise element.error("it has no edge to start or end on")
        return tuple(dict.fromkeys(edges))

    def _is_open(self, turn: Turn, kind: str) -> bool:
        if turn[1]:
            return bool(self._roads.open_to(turn, kind))
        return any(lane.allows(kind) for lane in self._roads.edges[turn[0]].getLanes())

    def _type_shares(self, element: Element) -> list[tuple[float, str, Vehicle]]:
        """Each type's weight, class and way of driving."""
        if element.tag == "vType":
            kind = element.get("vClass", "passenger")
            usual = _USUAL.get(kind, Vehicle())._asdict()
            return [(1.0, kind, Vehicle(*(element.number(*field) for field in usual.items())))]
        members = []
        for child in element.all("vType"):
            self._add(child)
            members.append((child.number("probability", 1.0), self._types[child.get("id")]))
        return _mixture(element, members + _listed(element, "vTypes", "type", self._types))

    def _route_shares(self, element: Element) -> list[tuple[float, Route]]:
        """Each route's probability and edges."""
        if element.get("refId"):
            return _known(element, "route", element.get("refId"), self._routes)
        if element.tag == "route":
            self._edges(element, edges := tuple(element.need("edges").split()))
            if element.number("repeat", 0):
                self._left_out["repeats of a route"] += int(element.number("repeat"))
            return [(1.0, edges)]
        members = []
        for child in element.all("route"):
            members.append((child.number("probability", 1.0), self._route_shares(child)))
            self._routes[child.get("id")] = members[-1][1]
        return _mixture(element, members + _listed(element, "routes", "route", self._routes))


def _known(element: Element, what: str, name: str, defined: Mapping[str, T]) -> T:
    if name not in defined:
        raise element.error(f"no {what} {name} is defined before it")
    return defined[name]


def _listed(
    element: Element, name: str, what: str, defined: Mapping[str, T]
) -> list[tuple[float, T]]:
    """The members that a distribution names in an attribute, with their weights."""
    names = element.get(name).split()
    weights = element.get("probabilities").split() or ["1"] * len(names)
    if len(weights) != len(names):
        raise element.error(f"{name} and probabilities differ in length")
    return [
        (replace(element, attributes={"probability": weight}).number("probability"), member)
        for weight, member in zip(
            weights, (_known(element, what, n, defined) for n in names), strict=True
        )
    ]


def _mixture(element: Element, members: list[tuple[float, Any]]) -> list[Any]:
    """One list of (share, ...) from several, each with a weight."""
    if not (total := sum(weight for weight, _ in members)):
        raise element.error("it has no member with a probability")
    return [(weight * own / total, *rest) for weight, shares in members for own, *rest in shares]
