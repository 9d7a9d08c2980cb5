"""How many vehicles a lane or a turn can pass, from how SUMO's vehicles drive.

The flows that one stream meets are those of today, held fixed, so that the time of each link
depends on its own flow alone. Rates are vehicles a second here.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Shaped

from jaxsig._io.sumo.programs import PRIORITY, START_UP, YIELDING, Program, ProgramPhase
from jaxsig._io.sumo.roads import Connection, Edge, Lane, SumoRoads, turn_of
from jaxsig._io.sumo.traffic import Profile, Traffic
from jaxsig._model.columns import rows_by_key
from jaxsig._model.costs import HOUR

# Of SUMO's default driver, on a test junction.
_QUEUE_SPEED = 0.8  # of the limit, at which a queue crosses the stop line
_DAWDLING = 0.3  # seconds of headway for each unit of sigma
_FOLLOW_UP = 1.35  # the headway of vehicles that give way, over that of those that do not
_LEAST_GAP = 5.0  # seconds: the critical gap less half of the follow-up time
_SNEAKERS = 1.0  # vehicles that turn at the end of a green, however heavy the opposing flow

_TRACE = 1 / HOUR  # a flow for every turn, so that an unused lane has a mix too
_FURTHEST = 150.0  # metres upstream, beyond which a narrower road does not starve a signal
_LEAST_SHARE = 0.25  # of the flow beside it, that a short lane is taken to have
_BURSTS_UP_TO = 0.9  # volume / capacity
_TIMES = np.arange(0.5, HOUR)  # seconds at which the greens of two signals are compared
_INSIDE = 30.0  # metres; a shorter edge between stop lines of one controller is within its junction
_BALANCING = 30  # rounds


@dataclass(frozen=True, eq=False)
class Queue:
    """Lanes of one approach that have the same turns under the same signals."""

    program: Program
    lanes: tuple[Lane, ...]
    links: tuple[Connection, ...]

    @property
    def files(self) -> list[list[Lane]]:
        """The lanes, grouped by the single file in which they leave the junction.

        Where a lane leads to several lanes of a road, its drivers head for the rightmost. Lanes
        whose drivers head for the same lanes merge.
        """
        links = sorted(self.links, key=lambda link: link.getToLane().getIndex(), reverse=True)
        ahead = (
            frozenset({k.getTo(): k.getToLane() for k in links if k.getFromLane() is lane}.values())
            for lane in self.lanes
        )
        return [[self.lanes[row] for row in rows] for rows in rows_by_key(ahead).values()]


class Capacities:
    """The capacities of a network under given flows on its turns, in vehicles an hour."""

    def __init__(
        self,
        roads: SumoRoads,
        programs: Mapping[str, Program],
        traffic: Traffic,
        flows: Sequence[tuple[Sequence[Connection], Profile]],
    ) -> None:
        """`flows` has the connections among which each stream can choose, and its flow."""
        self._roads, self._programs, self._traffic = roads, programs, traffic
        self._spacing = max(traffic.mean.length + traffic.mean.minGap, 1.0)
        self._reaction = traffic.mean.tau + _DAWDLING * traffic.mean.sigma
        self._flow: dict[Connection, float] = defaultdict(float)
        self._lane_flow: dict[Lane, float] = defaultdict(float)
        self._profile: dict[Lane, Any] = defaultdict(float)
        flows = [(links, profile / HOUR) for links, profile in flows if profile.any()]
        streams = _over_lanes([(links, profile.mean()) for links, profile in flows])
        for stream, (_, profile) in zip(streams, flows, strict=True):
            for link, flow in stream.items():
                self._flow[link] += flow
                self._lane_flow[link.getFromLane()] += flow
                self._profile[link.getFromLane()] += profile * (flow / profile.mean())

    def flow_on(self, lane: Lane) -> float:
        """Vehicles a second."""
        return self._lane_flow[lane]

    def rates_of(self, program: Program, links: Sequence[Connection]) -> list[float]:
        """The vehicles a second that leave a lane's queue by these links, in each phase."""
        lane = links[0].getFromLane()
        queue = Queue(program, (lane,), tuple(links))
        return [self._of_lane(queue, lane, phase) for phase in program.phases]

    def of_road(self, lanes: Sequence[Lane]) -> float:
        return HOUR * sum(self._rate(lane.getSpeed()) for lane in lanes)

    def of_turn(self, links: Sequence[Connection]) -> float:
        """Without a signal."""
        rates = (
            self._in_gaps(link, sum(self._flow[foe] for foe in self._roads.priority_over(link)))
            if gives_way(link)
            else self._free(link)
            for link in links
        )
        return HOUR * sum(rates)

    def is_passed(self, queue: Queue) -> bool:
        """Whether this is a junction's second stop line, green whenever traffic is let into it."""
        edge, controller = queue.lanes[0].getEdge(), queue.program.element.get("id")
        feeding = [link for link in self._into(edge) if self._flow[link]]
        return (
            edge.getLength() < _INSIDE
            and {link.getTLSID() for link in feeding} == {controller}
            and all(
                all(signal_of(link, phase) in PRIORITY for link in queue.links)
                for phase in queue.program.phases
                if any(drives(link, phase) for link in feeding)
            )
        )

    def saturation_flows(self, queue: Queue, files: Sequence[Sequence[Lane]]) -> list[float]:
        """For each timed phase; 0 where the queue stands still, or as good as still."""
        signals = [link.getTLLinkIndex() for link in queue.links if link.getTLSID()]
        return list(queue.program.by_timed_phase(self._by_phase(queue, files), signals))

    def _by_phase(self, queue: Queue, files: Sequence[Sequence[Lane]]) -> list[float]:
        phases = queue.program.phases
        rates = [
            sum(max(self._of_lane(queue, lane, phase) for lane in lanes) for lanes in files)
            for phase in phases
        ]
        greens = [p.duration - p.lost if rate else 0 for p, rate in zip(phases, rates, strict=True)]
        if not (green := sum(greens)):
            return rates
        most = max(min(self._fed(queue, green), self._received(queue, green)), _SNEAKERS / green)
        rates = [min(rate, most) for rate in rates]
        flow = sum(self._lane_flow[lane] for lane in queue.lanes) + _TRACE
        reserve = np.dot(greens, rates) / queue.program.cycle / flow
        # Near capacity a standing queue evens out the bursts.
        peak = max(1, min(self._peak(queue.lanes), _BURSTS_UP_TO * reserve))
        return [HOUR * rate / peak for rate in rates]

    def _peak(self, lanes: Sequence[Lane]) -> float:
        """The flow that a vehicle finds around it, beyond chance, over the mean flow."""
        counts = np.atleast_1d(sum(self._profile[lane] for lane in lanes)) * self._traffic.interval
        return float(counts @ (counts - 1) / (counts.sum() * counts.mean())) if counts.any() else 1

    def _rate(self, speed: float) -> float:
        """The saturation flow of a lane, by the headway of Krauss's car-following model."""
        car = self._traffic.mean
        moving = max(_QUEUE_SPEED * speed - car.sigma * car.accel / 2, speed / 2)
        return 1 / max(self._reaction + self._spacing / moving, 0.1)

    def _free(self, link: Connection) -> float:
        limit = min(link.getFromLane().getSpeed(), link.getToLane().getSpeed())
        bend = min((lane.getSpeed() for lane in self._roads.inside(link)), default=limit)
        return self._rate(min(limit, bend / _QUEUE_SPEED))  # in a bend all drive alike

    def _in_gaps(self, link: Connection, opposing: float) -> float:
        """Siegloch's capacity of a stream that gives way to random arrivals."""
        unopposed = min(self._free(link), self._rate(link.getFromLane().getSpeed()) / _FOLLOW_UP)
        return max(unopposed * math.exp(-opposing * _LEAST_GAP), _SNEAKERS / 60)

    def _of_link(self, link: Connection, program: Program, phase: ProgramPhase) -> float:
        signal = signal_of(link, phase)
        if signal not in YIELDING:
            return self._free(link) if signal in PRIORITY else 0.0
        opposing, blocked = 0.0, 0.0
        for foe in self._roads.priority_over(link):
            if foe.getTLSID() == link.getTLSID() and signal_of(foe, phase) in PRIORITY + "g":
                opposing += self._flow[foe]
                if signal_of(foe, phase) in PRIORITY and self._flow[foe] > _TRACE:
                    blocked = max(blocked, self._share_queued(foe, program))
        inside = self._roads.inside(link)  # with two lanes, vehicles wait on the first
        waiting = inside[0].getLength() / self._spacing if len(inside) > 1 else 0
        sneaking = max(waiting, _SNEAKERS) / max(program.green(link.getTLLinkIndex()), 1.0)
        return min(max((1 - blocked) * self._in_gaps(link, opposing), sneaking), self._free(link))

    def _share_queued(self, link: Connection, program: Program) -> float:
        """The share of its green in which a stream leaves no gap, as its queue discharges."""
        lane = link.getFromLane()
        load = min(self._lane_flow[lane] / self._free(link), 0.99)
        green = max(program.green(link.getTLLinkIndex()), 1.0)
        queued = min(load * (program.cycle - green) / (1 - load) / green, 1.0)
        return queued * self._flow[link] / self._lane_flow[lane]

    def _of_lane(self, queue: Queue, lane: Lane, phase: ProgramPhase) -> float:
        """A shared lane moves at the mean headway of its turns, until one with a red is first."""
        links = [link for link in queue.links if link.getFromLane() is lane]
        rates = {link: self._of_link(link, queue.program, phase) for link in links}
        flows = {link: self._flow[link] + _TRACE for link in links}
        if (
            not (moving := sum(flows[link] for link in links if rates[link]))
            or phase.lost >= phase.duration
        ):
            return 0.0
        rate = moving / sum(flows[link] / rates[link] for link in links if rates[link])
        share = moving / sum(flows.values())
        if share > 1 - 1e-9:
            return rate
        vehicles = rate * (phase.duration - phase.lost)
        passing = share * (1 - share**vehicles) / (1 - share) / vehicles
        is_ever_free = any(
            all(drives(link, other) for link in links) for other in queue.program.phases
        )
        return 0.0 if passing < 0.5 and is_ever_free else rate * passing

    def _fed(self, queue: Queue, green: float) -> float:
        """The most that short lanes can pass: what they store, and what the road behind brings."""
        lanes, edge = queue.lanes, queue.lanes[0].getEdge()
        distance, stored = edge.getLength(), len(lanes) * edge.getLength() / self._spacing
        most, share = math.inf, 1.0  # of the vehicles on `lanes`, that are bound for the queue
        while distance < _FURTHEST:
            feeding = [link for link in self._into(edge) if self._flow[link]]
            if feeding and all(link.getTLSID() in self._programs for link in feeding):
                total = sum(self._flow[link] for link in feeding)
                main = [link for link in feeding if self._flow[link] >= total / len(feeding) / 2]
                together = self._while_green(queue.links, self._is_green(main))
                return min(most, stored / green + together * self.of_road(queue.lanes) / HOUR)
            if not (links := self._main_turn(feeding)):
                break
            links = [link for link in links if link.getToLane() in lanes] or links
            behind = tuple(dict.fromkeys(link.getFromLane() for link in links))
            leaving = [link for lane in behind for link in lane.getOutgoing()]
            beside = {k.getToLane(): None for k in leaving if k.getTo() is edge}
            others = sum(self._lane_flow[lane] for lane in beside if lane not in lanes)
            others += sum(self._flow[link] for link in leaving if link.getTo() is not edge)
            own = max(sum(self._lane_flow[lane] for lane in lanes), _LEAST_SHARE * others, _TRACE)
            lanes, edge, share = behind, behind[0].getEdge(), share * own / (own + others)
            # The road behind starts to move only when a file as long as these lanes has left.
            spare = max(stored - share * len(lanes) * distance / self._spacing, 0)
            most = min(most, spare / green + share * self.of_road(lanes) / HOUR)
            distance += max(edge.getLength(), 1.0)
            stored += share * len(lanes) * edge.getLength() / self._spacing
        return most

    def _received(self, queue: Queue, green: float) -> float:
        """The most that a signal close ahead lets in: what it stores, and passes meanwhile."""
        flow = sum(self._flow[link] for link in queue.links)
        most = math.inf
        for rows in rows_by_key(link.getTo() for link in queue.links).values():
            links = [queue.links[row] for row in rows]
            if not (own := sum(self._flow[link] for link in links)):
                continue
            edge, distance, room = links[0].getTo(), 0.0, 0.0
            while distance < _FURTHEST and (onward := self._out_of(edge)):
                if onward[0].getTLSID() in self._programs:
                    taken = self._taken(links, onward, green)
                    most = min(most, (room + taken) / green * flow / own)
                    break
                if not (main := self._main_turn(onward)):
                    break
                distance += max(edge.getLength(), 1.0)
                room += len({k.getFromLane() for k in main}) * edge.getLength() / self._spacing
                edge = main[0].getTo()
        return most

    def _taken(self, links: list[Connection], onward: list[Connection], green: float) -> float:
        """The vehicles that an approach takes in during a green behind it, until a lane is full."""
        total, most = sum(self._flow[link] for link in onward), math.inf
        for lane, rows in rows_by_key(link.getFromLane() for link in onward).items():
            own = [onward[row] for row in rows]
            if (program := self._programs.get(own[0].getTLSID())) is None:
                continue
            rates = np.array(self.rates_of(program, own))
            stored = max(lane.getLength() / self._spacing, 1.0)
            # Room opens at the back of a full lane only after each vehicle in it has started.
            lag = START_UP + stored * self._reaction
            passed = green * self._while_green(links, rates[program.phase_at(_TIMES - lag)])
            most = min(most, (stored + passed) * total / self._lane_flow[lane])
        return most

    def _is_green(self, links: Sequence[Connection]) -> Bool[np.ndarray, " times"]:
        """When, under today's plan, any of some links has green."""
        is_green = np.zeros(len(_TIMES), bool)
        for link in links:
            if (program := self._programs.get(link.getTLSID())) is None:
                return ~np.zeros_like(is_green)
            is_green |= np.array([drives(link, p) for p in program.phases])[
                program.phase_at(_TIMES)
            ]
        return is_green

    def _while_green(
        self, links: Sequence[Connection], values: Shaped[np.ndarray, " times"]
    ) -> float:
        """The mean of some values over the times at which these links have green."""
        is_green = self._is_green(links)
        return float(values @ is_green.astype(float) / max(is_green.sum(), 1))

    def _into(self, edge: Edge) -> list[Connection]:
        turns = ((behind.getID(), edge.getID()) for behind in edge.getIncoming())
        return [link for turn in turns for link in self._roads.turns.get(turn, ())]

    def _out_of(self, edge: Edge) -> list[Connection]:
        """Those that are in use."""
        return [link for lane in edge.getLanes() for link in lane.getOutgoing() if self._flow[link]]

    def _main_turn(self, links: Sequence[Connection]) -> list[Connection]:
        """Those of a turn that has most of the flow of them all, if any has."""
        total = sum(self._flow[link] for link in links)
        for rows in rows_by_key(map(turn_of, links)).values():
            if sum(self._flow[links[row]] for row in rows) > total / 2:
                return [links[row] for row in rows]
        return []


def signal_of(link: Connection, phase: ProgramPhase) -> str:
    """A connection that its junction's controller does not control follows the rules of way."""
    if link.getTLSID():
        return phase.state[link.getTLLinkIndex()]
    return "g" if gives_way(link) else "G"


def drives(link: Connection, phase: ProgramPhase) -> bool:
    return signal_of(link, phase) in PRIORITY + YIELDING


def gives_way(link: Connection) -> bool:
    """Without a signal. A zipper merge and an all-way stop count as giving way."""
    return link.getState() not in ("M", "O")


def _over_lanes(
    flows: Sequence[tuple[Sequence[Connection], float]],
) -> list[dict[Connection, float]]:
    """Spread each stream over its connections so that lanes are used as evenly as can be."""
    split = [{link: flow / len(links) for link in links} for links, flow in flows]
    for _ in range(_BALANCING):
        load: dict[Lane, float] = defaultdict(float)
        for link, flow in (item for stream in split for item in stream.items()):
            load[link.getFromLane()] += flow
        for stream in (stream for stream in split if len(stream) > 1):
            weights = {link: flow / load[link.getFromLane()] for link, flow in stream.items()}
            scale = sum(stream.values()) / sum(weights.values())
            stream.update({link: scale * weight for link, weight in weights.items()})
    return split
