"""From a SUMO scenario to a network, a demand and a signal table.

An edge is a link from its start to its end. From there a link for each queue of lanes leads to a
signal's stop line, and a link for each turn leads on to the start of the next edge.

Vehicles that have a route become trips over one edge each, from the node `ROUTES`, which is joined
to the start of every edge at no cost. No other way to the end of that edge can be quicker, so they
stay on it, and choose only their lane.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
import scipy

from jaxsig._errors import Source
from jaxsig._io.sumo.actuation import at_mean_greens
from jaxsig._io.sumo.capacity import Capacities, Queue, drives, gives_way, signal_of
from jaxsig._io.sumo.programs import Program
from jaxsig._io.sumo.roads import Connection, Lane, SumoRoads, Turn, allows, turn_of, turns_of
from jaxsig._io.sumo.traffic import Profile, Traffic
from jaxsig._model.columns import as_label, rows_by_key
from jaxsig._model.costs import HOUR
from jaxsig._model.demand import Demand
from jaxsig._model.network import Network, PlatoonPaths
from jaxsig._model.signals import Signals
from jaxsig._model.streets import StopLine, StopLineKey, Streets, VehicleClass, heading_of

ROUTES = "fixed routes"

_UNLIMITED = 1e5  # veh/h, of a link that only joins others
STUCK = 300.0  # seconds at a signal that is never green, until SUMO moves the vehicle on
_YIELD_POWER = 5.0  # with which BPR follows the HCM's delay at a sign, up to capacity
# The share of delay that sways SUMO's router. It goes by the mean speed on each edge, so it finds
# an empty approach free, and knows neither which turn waits nor who waits to enter the network.
DELAY_SEEN = 0.1
_PLATOON_PACE = 1.12  # of SUMO's default drivers on a test street, who follow their slowest
_TURNS = {"t": "U", "l": "L", "L": "L", "s": "T", "R": "R", "r": "R", "T": "U"}  # by SUMO's `dir`
_SETTLING = 3  # rounds, as the rate of a turn that gives way depends on the greens
_COUPLED = 500.0  # metres, over which a platoon holds together


class Tables:
    """Builds the links of a scenario, and the rows of its signal table.

    Attributes:
        kind: The class of vehicle whose trips choose their routes: that with the most.
        fixed: The flow that keeps its route, by turn and by the class whose lanes it uses.
        queues: The turns of each queue at a signal, by link.
    """

    def __init__(
        self, name: str, roads: SumoRoads, programs: Mapping[str, Program], traffic: Traffic
    ) -> None:
        self.name, self.roads, self.traffic = name, roads, traffic
        self.programs = dict(programs)
        totals: dict[str, float] = defaultdict(float)
        for trip, departures in traffic.trips.items():
            totals[trip.kind] += sum(count for *_, count in departures)
        self.kind = max(totals, key=totals.__getitem__, default="passenger")
        self.fixed: dict[tuple[Turn, str], float] = defaultdict(float)
        self.queues: dict[str, tuple[Turn, ...]] = {}
        self.stuck: list[Turn] = []
        self._links: list[dict[str, Any]] = []
        self._lines: list[int] = []
        self._rows: list[dict[str, Any]] = []
        self._pairs: list[tuple[str, str, float, str]] = []
        self._points: dict[str, tuple[float, float]] = {}
        self._relays: dict[Any, Any] = {}
        self._turn_links: dict[Any, Any] = {}
        self._u_turns: list[str] = []
        self._stop_lines: dict[StopLineKey, StopLine] = {}
        # Of each class but the main one: its flow by turn and lanes, and the links that those take.
        self._others: dict[str, Counter[tuple[Turn, str]]] = defaultdict(Counter)
        self._taken: dict[tuple[Turn, str], dict[str, float]] = defaultdict(dict)

        streams: dict[tuple[Turn, str], Any] = defaultdict(float)
        for kind, turns, profile, is_fixed in self._journeys(totals):
            flow = profile.mean()
            for turn in turns:
                key = (turn, self._lanes_of(kind, turn))
                streams[key] += profile
                if is_fixed and flow:
                    self.fixed[key] += flow
                if kind != self.kind:
                    self._others[kind][key] += flow
        flows = [(self._connections(*key), flow) for key, flow in streams.items() if key[0][1]]
        self.capacities = Capacities(roads, self.programs, traffic, flows)
        if traffic.vehicles:
            self._settle_actuated()

        ways: dict[tuple[str, str], dict[str, None]] = {}  # the next edges, by edge and class
        if traffic.trips or not traffic.vehicles:
            for edge in roads.edges:
                if self._lanes(edge, self.kind):
                    ways[edge, self.kind] = {}
            for edge, ahead in roads.turns:
                if roads.open_to((edge, ahead), self.kind):
                    ways[edge, self.kind][ahead] = None
        self._open = {(edge, ahead) for (edge, _), turns in ways.items() for ahead in turns}
        for (edge, ahead), kind in self.fixed:
            ways.setdefault((edge, kind), {}).update({ahead: None} if ahead else {})
        for (edge, kind), next_edges in ways.items():
            self._add_edge(edge, kind, list(next_edges))
        self._add_ends()

    def network(self, name: str) -> Network:
        columns: Any = {key: [link[key] for link in self._links] for key in self._link("", "", "")}
        return Network(
            **columns,
            coordinates=self._points,
            _platoons=PlatoonPaths(
                continues_at=self._relays,
                turn_links=self._turn_links,
                pace=_PLATOON_PACE,
                u_turns=frozenset(self._u_turns),
                routed_from=ROUTES,
            ),
            _streets=Streets(stop_lines=self._stop_lines, classes=self._classes()),
            time_unit="seconds",
            source=Source(name, self._lines),
        )

    def demand(self) -> Demand:
        origin, destination, flow, places = zip(*self._pairs, strict=True)
        source = Source(self.name, places=places)
        return Demand(origin=origin, destination=destination, flow=flow, source=source)

    def signals(self) -> Signals | None:
        """A phase for each of a program's, numbered as SUMO numbers them."""
        served = rows_by_key((row["junction"], row["phase"]) for row in self._rows)
        rows, places, groups = [], [], self._groups({name for name, _ in served})
        for name, program in self.programs.items():
            is_used = any((name, phase.number) in served for phase in program.timed)
            for phase in program.timed:
                least, most = (phase.least, phase.most) if is_used else [phase.duration] * 2
                timing = {
                    "junction": name,
                    "phase": phase.number,
                    "ring": phase.ring,
                    "barrier": phase.barrier,
                    "cycle": program.cycle,
                    "group": groups.get(name),
                    "offset": program.offset,
                    "locked": 1 if program.kept_because else None,
                    "min_green": least - phase.lost,
                    "max_green": most - phase.lost if most < math.inf else None,
                    "lost_time": phase.lost,
                    "green": phase.duration - phase.lost,
                }
                own = [self._rows[row] for row in served.get((name, phase.number), ())] or [{}]
                rows += [timing | row for row in own]
                places += [program.element.place] * len(own)
        if not rows:
            return None
        names = (*timing, "from_node", "to_node", "saturation_flow")
        columns: Any = {name: [row.get(name) for row in rows] for name in names}
        return Signals(**columns, source=Source(self.name, places=places))

    def _settle_actuated(self) -> None:
        """Give actuated programs their mean greens. The capacities then follow those."""
        links = list(chain(*self.roads.turns.values()))
        for name, rows in rows_by_key(link.getTLSID() for link in links).items():
            for _ in range(_SETTLING if name in self.programs else 0):
                own = [links[row] for row in rows]
                self.programs[name] = at_mean_greens(self.programs[name], own, self.capacities)

    def _classes(self) -> dict[str, VehicleClass]:
        traffic = self.traffic
        hourly = {k: n * HOUR / (traffic.end - traffic.begin) for k, n in traffic.by_class.items()}
        classes = {self.kind: VehicleClass(hourly.get(self.kind, 0.0), None)}
        for kind, streams in self._others.items():
            flows: dict[Any, float] = defaultdict(float)
            for key, flow in streams.items():
                for link, share in self._taken[key].items():
                    flows[as_label(link)] += share * flow
            classes[kind] = VehicleClass(hourly[kind], dict(flows))
        return classes

    def _groups(self, used: set[str]) -> dict[str, str]:
        """Neighbours that share a cycle today may be coordinated, so they go on sharing one."""
        tied = scipy.cluster.hierarchy.DisjointSet(self.programs)
        used = {name for name in used if self.programs[name].offset is not None}
        for one, other in self.roads.neighbours(_COUPLED):
            if {one, other} <= used and self.programs[one].cycle == self.programs[other].cycle:
                tied.merge(one, other)
        return {name: f"with {min(own)}" for own in tied.subsets() if len(own) > 1 for name in own}

    def lane_groups(self) -> dict[Turn, int]:
        """The lane group of each turn at a signal. Queues with a turn in common are one group."""
        shared = scipy.cluster.hierarchy.DisjointSet(chain(*self.queues.values()))
        for own in self.queues.values():
            for turn in own:
                shared.merge(own[0], turn)
        return {turn: number for number, own in enumerate(shared.subsets()) for turn in sorted(own)}

    def free_times(self) -> dict[Turn, float]:
        """Seconds from the start of each edge to that of the next, without delay."""
        return {turn: self._free_time(links[0]) for turn, links in self.roads.turns.items()}

    def _journeys(self, kinds: Iterable[str]) -> Iterator[tuple[str, list[Turn], Profile, bool]]:
        """The class, turns and flow of each route, and whether its vehicles stay on it.

        Trips that choose their route are added to the demand, and loaded only roughly here.
        """
        traffic = self.traffic
        for (kind, route), departures in traffic.routed.items():
            yield kind, list(turns_of(route)), traffic.profile(departures), True
        seconds = {turn: self._usual_time(links) for turn, links in self.roads.turns.items()}
        for kind in kinds:
            trips = {
                t: (t.origin.edges, t.destination.edges) for t in traffic.trips if t.kind == kind
            }
            routes = self.roads.routes(trips.values(), kind, seconds)
            for trip, ends in trips.items():
                profile, goal = traffic.profile(traffic.trips[trip]), trip.destination.node
                if kind == self.kind or not routes[ends]:  # the model refuses or skips the latter
                    node = goal if kind == self.kind else f"{goal} for {kind} trips"
                    self._pairs.append(
                        (trip.origin.node, node, profile.mean(), traffic.places[trip])
                    )
                for route, count in routes[ends].items():
                    # At a `via` edge, the next leg drives it.
                    turns = list(pairwise(route) if goal.endswith(" start") else turns_of(route))
                    yield kind, turns, profile * (count / routes[ends].total()), kind != self.kind

    def _lanes_of(self, kind: str, turn: Turn) -> str:
        """The class whose lanes a vehicle takes: its own where it has any, or has no others."""
        if kind == self.kind:
            return kind
        if turn[1]:
            has_own, has_common = (self._connections(turn, k) for k in (kind, self.kind))
            has_common = [link for link in has_common if allows(link, kind)]
        else:
            has_own, has_common = (self._lanes(turn[0], k) for k in (kind, self.kind))
        return kind if has_own and not (has_common and kind == "ignoring") else self.kind

    def _lanes(self, edge: str, kind: str) -> list[Lane]:
        """Those of the main class, or those that only another may use."""
        lanes = [lane for lane in self.roads.edges[edge].getLanes() if lane.allows(kind)]
        return [lane for lane in lanes if kind == self.kind or not lane.allows(self.kind)]

    def _connections(self, turn: Turn, kind: str) -> list[Connection]:
        """Likewise."""
        links = self.roads.open_to(turn, kind)
        return [link for link in links if kind == self.kind or not allows(link, self.kind)]

    def _usual_time(self, links: Sequence[Connection]) -> float:
        """Seconds along an edge and through its turn, with the mean wait for a green."""
        link, wait = links[0], 0.0
        if program := self.programs.get(link.getTLSID()):
            red = program.cycle - max(program.green(link.getTLLinkIndex()) for link in links)
            wait = red**2 / (2 * program.cycle)
        return self._free_time(link) + DELAY_SEEN * wait + 1e-3

    def _free_time(self, link: Connection) -> float:
        return self._time(link.getFromLane()) + self._turning_time(link)

    def _time(self, lane: Lane) -> float:
        car, limit = self.traffic.mean, lane.getSpeed()
        return lane.getLength() / max(limit - car.sigma * car.accel / 2, limit / 2)

    def _turning_time(self, link: Connection) -> float:
        """Seconds through a junction, with what slowing for its bend and speeding up again lose."""
        inside = self.roads.inside(link)
        limit = min(link.getFromLane().getSpeed(), link.getToLane().getSpeed())
        bend = min([limit, *(lane.getSpeed() for lane in inside)])
        lost = (limit - bend) ** 2 / (limit * max(self.traffic.mean.accel, 0.1))
        return sum(map(self._time, inside)) + lost

    @staticmethod
    def _link(name: str, tail: str, head: str, **values: float) -> dict[str, Any]:
        usual = {"free_flow_time": 0, "capacity": _UNLIMITED, "length": 0, "alpha": 0.15, "beta": 4}
        return {"link_id": name, "from_node": tail, "to_node": head, **usual, **values}

    def _add(self, edge: str, name: str, tail: str, head: str, **values: float) -> None:
        self._lines.append(self.roads.lines[edge])
        self._links.append(self._link(name, tail, head, **values))

    def _add_edge(self, edge: str, kind: str, turns: list[str]) -> None:
        """The lanes of an edge that a class uses, and their turns."""
        name = edge if kind == self.kind else f"{edge} for {kind}"
        links = [link for ahead in turns for link in self._connections((edge, ahead), kind)]
        lanes = self._lanes(edge, kind) or list(dict.fromkeys(k.getFromLane() for k in links))
        start, end, shape = f"{name} start", f"{name} end", lanes[0].getShape()
        self._points |= {start: shape[0], end: shape[-1]}
        self._add(
            edge,
            name,
            start,
            end,
            free_flow_time=min(map(self._time, lanes)),
            capacity=self.capacities.of_road(lanes),
            length=lanes[0].getLength(),
        )
        ways: dict[Turn, dict[str, list[Connection]]] = defaultdict(lambda: defaultdict(list))
        stop_lines = self._add_queues(links, name, end)
        if set(stop_lines.values()) - {end}:  # so that a map shows the queues, on half of the edge
            self._points[end] = tuple(np.mean([shape[0], shape[-1]], axis=0).tolist())
        for link in links:
            ways[turn_of(link)][stop_lines.get(link, end)].append(link)
        self._taken[(edge, ""), kind][name] = 1
        for turn, by_tail in ways.items():
            taken = self._taken[turn, kind] = {name: 1}
            label, head = f"{name} to {turn[1]}", f"{turn[1]} start"
            if flow := self.fixed.get((turn, kind)):
                if kind == self.kind and turn in self._open:
                    self._add(edge, f"{label} onward", label, head)
                self._relays[label], head = head, label
                self._pairs.append((ROUTES, head, flow, f"edge {edge}"))
            for tail, own in by_tail.items():
                self._points[head] = self._points.get(head, own[0].getToLane().getShape()[0])
                link_id = label if tail == end else f"{tail.removesuffix(' stop')} to {turn[1]}"
                self._add(
                    edge, link_id, tail, head, **self._turn(own, has_signal=own[0] in stop_lines)
                )
                queue = [tail.removesuffix(" stop")] * (tail != end)
                taken |= dict.fromkeys([*queue, link_id], 1 / len(by_tail))
                program = self.programs.get(own[0].getTLSID())
                phases = program.timed if program else ()
                greens = tuple(p.number for p in phases if any(drives(k, p) for k in own))
                self._turn_links[link_id] = own[0].getDirection() == "s", greens
                self._u_turns += [link_id] * (own[0].getDirection() in ("t", "T"))
        if flow := self.fixed.get(((edge, ""), kind)):
            self._pairs.append((ROUTES, end, flow, f"edge {edge}"))
        if any(((edge, ahead), kind) in self.fixed for ahead in ("", *turns)):
            self._add(edge, f"{ROUTES} to {name}", ROUTES, start)

    def _add_queues(self, links: list[Connection], name: str, end: str) -> dict[Connection, str]:
        """A link for each queue at a signal. Gives the stop line of each connection."""
        alike: dict[Any, list[Connection]] = defaultdict(list)
        for rows in rows_by_key(link.getFromLane() for link in links).values():
            own = [links[row] for row in rows]
            controller = next((k.getTLSID() for k in own if k.getTLSID() in self.programs), None)
            if controller:
                program = self.programs[controller]
                own = [
                    k
                    for k in own
                    if k.getTLSID() != controller or program.green(k.getTLLinkIndex())
                ]
                own = [k for k in own if k.getTLSID() in (controller, "")]
                signals = {(turn_of(k), *(signal_of(k, p) for p in program.phases)) for k in own}
                alike[controller, frozenset(signals)] += own
        stop_lines: dict[Connection, str] = {}
        for (controller, _), own in alike.items():
            if not own:
                continue
            lanes = tuple(dict.fromkeys(link.getFromLane() for link in own))
            label = f"{name} lane {' '.join(str(lane.getIndex()) for lane in lanes)}"
            stop = f"{label} stop"
            queue = Queue(self.programs[controller], lanes, tuple(own))
            if self.capacities.is_passed(queue):
                stop_lines |= dict.fromkeys(own, end)
                continue
            flows = self.capacities.saturation_flows(queue, queue.files)
            self._add(own[0].getFrom().getID(), label, end, stop, capacity=max(flows))
            self._points[stop] = lanes[0].getShape()[-1]
            self._stop_lines[end, stop, None] = self._stop_line(lanes, own)
            self._rows += [
                {"junction": controller, "phase": phase.number, "from_node": end, "to_node": stop}
                | {"saturation_flow": round(flow, 1)}
                for phase, flow in zip(queue.program.timed, flows, strict=True)
                if flow >= 1
            ]
            self.queues[label] = tuple(dict.fromkeys(map(turn_of, own)))
            stop_lines |= dict.fromkeys(own, stop)
        return stop_lines

    def _stop_line(self, lanes: Sequence[Lane], links: Sequence[Connection]) -> StopLine:
        edge, car = lanes[0].getEdge(), self.traffic.mean
        (x, y), (last_x, last_y) = edge.getLanes()[0].getShape()[-2:]
        directions = {link.getDirection() for link in links}
        turns = dict.fromkeys(turn for code, turn in _TURNS.items() if code in directions)
        metres = self.roads.room_to_queue(edge, len(lanes), goes_straight="T" in turns)
        return StopLine(
            road=f"edge {edge.getID()}",
            street=edge.getName(),
            heading=heading_of(last_x - x, last_y - y),
            turns="".join(turns),
            lanes=len(lanes),
            storage=metres / (car.length + car.minGap or math.nan),
        )

    def _turn(self, links: list[Connection], *, has_signal: bool) -> dict[str, float]:
        """The columns of a turn's link. One that gives way waits for a gap."""
        time = min(map(self._turning_time, links))
        if has_signal:
            return {"free_flow_time": time}
        if links[0].getTLSID() in self.programs:
            self.stuck.append(turn_of(links[0]))
            return {"free_flow_time": time + STUCK}
        capacity = self.capacities.of_turn(links)
        if not all(map(gives_way, links)):
            return {"free_flow_time": time, "capacity": capacity}
        time += HOUR * len(links) / capacity
        at_capacity = 900 * math.sqrt(8 / capacity)  # seconds, by the HCM over an hour
        return {
            "free_flow_time": time,
            "capacity": capacity,
            "alpha": at_capacity / time,
            "beta": _YIELD_POWER,
        }

    def _add_ends(self) -> None:
        """Join zones and junctions, where trips start or end at them, to their edges."""
        trips = [trip for trip in self.traffic.trips if trip.kind == self.kind]
        for zone in dict.fromkeys(trip.origin for trip in trips):
            for edge in zone.edges:
                if zone.node != f"{edge} start" and self._lanes(edge, self.kind):
                    self._add(edge, f"{zone.node} to {edge}", zone.node, f"{edge} start")
        for zone in dict.fromkeys(trip.destination for trip in trips):
            for edge in zone.edges:
                if zone.node.rpartition(" ")[0] != edge and self._lanes(edge, self.kind):
                    self._add(edge, f"{edge} {zone.node}", f"{edge} end", zone.node)
