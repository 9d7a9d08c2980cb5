"""The table of signal-to-signal paths that a result folder stores for time-space diagrams.

A road is a link with some extent. Other links, such as SUMO's queues and turns, only join roads.
"""

import cmath
import heapq
import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsig._model.arcs import is_open
from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.network import SECONDS_PER_UNIT
from jaxsig._model.problem import Problem
from jaxsig._model.supply import arc_supply

_STRAIGHT = math.radians(50)  # a sharper bend is a turn
_BEND = math.radians(135)  # likewise where there is no other way; a sharper one turns back
_NEAREST = 6  # approaches that are kept for each road out of a signal, besides that straight ahead
_FURTHEST = 600.0  # seconds
_COLUMNS = (
    *("junction", "approach", "phase_rows", "through", "next_junction", "next_approach"),
    *("turns", "cruise_time", "length", "flow"),
)


class _Move(NamedTuple):
    """From the end of one road to the end of the next.

    Attributes:
        group: The lane group whose signal it waits for, if any.
        is_straight, phases: As in `PlatoonPaths.turn_links`, if its last link is one of those.
    """

    seconds: float
    flow: float
    group: int | None
    is_straight: bool = False
    phases: tuple[Label, ...] = ()


class _Stretch(NamedTuple):
    """From the end of one road to that of a later one. Its flow is the least on the way."""

    seconds: float = 0.0
    turns: int = 0
    length: float = 0.0
    flow: float = math.inf


def segment_table(problem: Problem, flow: Float[Any, " arcs"]) -> pd.DataFrame:
    """A row for each movement at a signal, and each approach to a signal that it leads to next."""
    supply = arc_supply(problem, problem.current_plan, progression=False, on_host=True)
    roads = _Roads(problem, supply.carried(np.asarray(flow, float)[: supply.groups, None])[:, 0])
    onward, rows = cache(roads.onward), []
    for road, junction in roads.junction.items():
        for exit_, move in roads.moves[road].items():
            phases = " ".join(map(str, roads.phases(road, exit_)))
            movement = (junction, road, phases, roads.straight[road] == exit_)
            own: list[tuple[Any, ...]] = [
                (
                    *(*movement, roads.junction[end], end, rest.turns, move.seconds + rest.seconds),
                    *(roads.length[exit_] + rest.length, min(move.flow, rest.flow)),
                )
                for end, rest in onward(exit_).items()
            ]
            rows += own or [(*movement, None, np.nan, 0, np.nan, np.nan, move.flow)]
    table = pd.DataFrame(rows, columns=_COLUMNS, dtype=object)
    numbers = dict.fromkeys(("next_approach", "cruise_time", "length", "flow"), float)
    return table.astype(numbers | {"approach": int, "turns": int, "through": bool})


class _Roads:
    """The roads of a network, and the moves between them.

    Attributes:
        moves: By the road that they leave, and that which they enter.
        junction: That of each road which ends at a signal.
        straight: The road that goes on from each, if one does.
    """

    def __init__(self, problem: Problem, flow: Float[np.ndarray, " groups"]) -> None:
        self._network = network = problem.network
        self._signals, self._groups = problem.signals, problem._layout.groups
        self._phase_of_row = problem._phases.of_row
        self._phase = {label: row for row, label in enumerate(problem.phases)}
        unit = SECONDS_PER_UNIT[network.time_unit]
        self._seconds = (unit * np.asarray(problem.free_flow_time, float)).tolist()
        self._penalty = (unit * np.asarray(problem.turn_penalty, float)).tolist()
        self.length = np.asarray(problem.length, float).tolist()
        self._group_flow = flow.tolist()
        self._groups_on = rows_by_key(group.link for group in self._groups)
        self._flow = np.bincount([group.link for group in self._groups], flow).tolist()
        self._leaving = rows_by_key(network.from_node)
        self._is_open = (np.asarray(problem.capacity) > 0).tolist()

        has_lengths, entered = any(self.length), set(network.to_node)
        signalised = {group.link for group in self._groups if group.rows}
        self._is_road = [
            self.length[link] > 0
            or (self._seconds[link] > 0 and (link in signalised or not has_lengths))
            or (link in signalised and tail not in entered)
            for link, tail in enumerate(network.from_node)
        ]
        roads = [link for link, is_road in enumerate(self._is_road) if is_road]
        self.moves = {road: self._moves(road) for road in roads if self._is_open[road]}
        self.junction = {
            road: self._signals.junction[self._groups[move.group].rows[0]]
            for road, moves in self.moves.items()
            for move in moves.values()
            if move.group is not None
        }
        self._between = rows_by_key(zip(network.from_node, network.to_node, strict=True))
        self.straight = {road: self._straight(road) for road in self.moves}

    def phases(self, road: int, exit_: int) -> list[int]:
        """Those that serve a move; none if it has no signal."""
        if (move := self.moves[road][exit_]).group is None:  # or its queue stands further back
            labels = ((self.junction[road], phase) for phase in move.phases)
            return [self._phase[label] for label in labels if label in self._phase]
        group, turn = self._groups[move.group], (None, self._network.to_node[exit_])
        rows = (*group.rows, *group.other_rows)
        own = [row for row in rows if self._signals.next_node[row] in turn] or list(rows)
        own = [row for row in own if self._signals.phase[row] in move.phases] or own
        return sorted({int(self._phase_of_row[row]) for row in own})

    def onward(self, road: int) -> dict[int, _Stretch]:
        """The nearest approaches to a signal that a road leads to, and that straight ahead."""
        found: dict[int, _Stretch] = {}
        frontier, passed = [(_Stretch(), road)], set()
        while frontier and len(found) < _NEAREST:
            stretch, here = heapq.heappop(frontier)
            if here in passed or stretch.seconds > _FURTHEST:
                continue
            passed.add(here)
            if here in self.junction:
                found[here] = stretch
                continue
            for ahead in self.moves[here]:
                heapq.heappush(frontier, (self._extended(stretch, here, ahead), ahead))

        stretch, passed = _Stretch(), set()
        while road not in self.junction:
            if road in passed or (straight := self.straight[road]) is None:
                return found
            passed.add(road)
            stretch, road = self._extended(stretch, road, straight), straight
        return found | {road: stretch}

    def _extended(self, stretch: _Stretch, road: int, ahead: int) -> _Stretch:
        move = self.moves[road][ahead]
        return _Stretch(
            stretch.seconds + move.seconds,
            stretch.turns + (self.straight[road] != ahead),
            stretch.length + self.length[ahead],
            min(stretch.flow, move.flow),
        )

    def _moves(self, road: int) -> dict[int, _Move]:
        """Of several lanes, the signal of a move is that of those which it shares least."""
        ways: dict[int, list[_Move]] = {}
        exits: dict[int | None, set[int]] = {}
        frontier, passed = [(road, _Move(0.0, math.inf, None))], {road}
        for link, before in frontier:  # grows as it goes
            for group, ahead, penalty in self._turns(link):
                waits = before.group is None and self._groups[group].rows
                move = _Move(
                    before.seconds + penalty + self._seconds[ahead],
                    min(before.flow, self._group_flow[group], self._flow[ahead]),
                    group if waits else before.group,
                    *self._network._platoons.turn_links.get(self._network.link_id[link], ()),
                )
                if self._is_road[ahead]:
                    ways.setdefault(ahead, []).append(move)
                    exits.setdefault(move.group, set()).add(ahead)
                elif ahead not in passed:
                    passed.add(ahead)
                    frontier.append((ahead, move))
        return {
            ahead: min(own, key=lambda move: (len(exits[move.group]), -move.flow))._replace(
                flow=min(sum(move.flow for move in own), self._flow[ahead])
            )
            for ahead, own in ways.items()
        }

    def _turns(self, link: int) -> Iterator[tuple[int, int, float]]:
        """Each lane group of a link, with each link that it leads to and the turn's seconds."""
        network = self._network
        if (node := network.to_node[link]) in network.no_through:
            return
        listed = network._turn_rows.get(link, {})
        for group in self._groups_on[link]:
            named = self._groups[group].next_nodes
            for ahead in self._leaving.get(network._platoons.continues_at.get(node, node), ()):
                is_ahead = named is None or network.to_node[ahead] in named
                if is_ahead and self._is_open[ahead] and is_open(network, link, ahead):
                    row = listed.get(ahead)
                    yield group, ahead, 0.0 if row is None else self._penalty[row]

    def _straight(self, road: int) -> int | None:
        """As stated, or by the coordinates. Without them, by the phases and then the flows."""
        moves, heading = self.moves[road], self._heading(road)
        if stated := [ahead for ahead in moves if moves[ahead].is_straight]:
            return max(stated, key=lambda ahead: moves[ahead].flow)
        if heading and all(map(self._heading, moves)):
            bend = {ahead: abs(cmath.phase(self._heading(ahead) / heading)) for ahead in moves}
            sharpest = _BEND if len(moves) == 1 and road not in self.junction else _STRAIGHT
            return min((a for a in moves if bend[a] < sharpest), key=bend.__getitem__, default=None)

        def likeness(ahead: int) -> tuple[bool, float, float]:
            """Traffic from the opposite side tends to have its green at the same time."""
            ends = (self._network.to_node[ahead], self._network.from_node[ahead])
            opposite = (link for link in self._between.get(ends, ()) if link in self.junction)
            theirs = {p for k in opposite for out in self.moves[k] for p in self.phases(k, out)}
            is_opposite = not theirs.isdisjoint(self.phases(road, ahead))
            return is_opposite, moves[ahead].flow, -abs(self._flow[ahead] - self._flow[road])

        return max(moves, key=likeness, default=None)

    def _heading(self, road: int) -> complex:
        """0 where it is unknown."""
        network = self._network
        tail, head = (
            network.coordinates.get(x[road]) for x in (network.from_node, network.to_node)
        )
        return 0 if tail is None or head is None else complex(*head) - complex(*tail)
