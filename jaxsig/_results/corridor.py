"""Finds a corridor's stop lines, greens and green bands in both directions, from result tables."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxsig._errors import InputError, some_of
from jaxsig._model.columns import Label, as_label, rows_by_key
from jaxsig._results.stored import StoredResults

Span = tuple[float, float]  # from one second to a later one
Segment = Any  # a row of `StoredResults.segments`

_MOST_SIGNALS = 12  # of the busiest corridor
_LONGEST_SEGMENT = 150.0  # seconds, likewise; a platoon is then gone
_DETOUR = (1.5, 15.0)  # a way back that takes this much longer, and seconds more, is another street
_EXACT = 1e-3  # seconds


class Stop(NamedTuple):
    """A stop line. A controller that runs several nodes may have more than one each way.

    Attributes:
        phases: The rows of `StoredResults.phases` that serve the corridor; none if it never stops.
        arrival, distance: Seconds of cruising, and length, from the first stop line of its run.
    """

    junction: Label
    phases: tuple[int, ...]
    arrival: float
    distance: float


Run = list[Stop]  # as vehicles pass them


@dataclass(frozen=True)
class Corridor:
    """Junctions in order.

    Attributes:
        outbound, inbound: The runs in that order, and against it. A direction has one, or else none
            on a one-way street, or several if only parts of the street lead that way.
    """

    junctions: list[Label]
    outbound: list[Run]
    inbound: list[Run]


class Greens(NamedTuple):
    """When a stop line has green, in one cycle on the common clock. Spans may pass its end."""

    spans: list[Span]
    cycle: float
    is_free: bool

    def between(self, start: float, end: float) -> list[Span]:
        """Those of every cycle that reach into a time."""
        turns = range(int(start // self.cycle) - 2, int(end // self.cycle) + 1)
        spans = ((a + n * self.cycle, b + n * self.cycle) for n in turns for a, b in self.spans)
        return [(a, b) for a, b in _merged(spans) if b > start and a < end]


def greens_of(stop: Stop, phases: pd.DataFrame, prefix: str = "") -> Greens:
    """Under the plan whose columns have a prefix. Green lasts from one phase into the next."""
    own = phases[phases["junction"] == stop.junction].iloc[0]
    cycle, offset = own.get(f"{prefix}cycle", own["cycle"]), own[f"{prefix}offset"]
    if not stop.phases:
        return Greens([(0.0, cycle)], cycle, False)
    rows = phases.iloc[list(stop.phases)]
    starts = (rows[f"{prefix}start"].to_numpy() + np.nan_to_num(offset)) % cycle
    ends = starts + rows[f"{prefix}green"].to_numpy()
    lost = rows["lost_time"].to_numpy()
    goes_on = (((ends + lost)[:, None] - starts + _EXACT) % cycle < 2 * _EXACT).any(axis=1)
    spans = list(zip(starts.tolist(), (ends + goes_on * lost).tolist(), strict=True))
    return Greens(spans, float(cycle), bool(np.isnan(offset)))


def band(arrivals: Sequence[float], greens: Sequence[Greens]) -> Greens | None:
    """The times at the first stop line from which a vehicle at cruise speed finds each one green.

    None if they do not repeat, as where a signal runs free or at a cycle of its own.
    """
    pairs = [
        (arrival - arrivals[0], own)
        for arrival, own in zip(arrivals, greens, strict=True)
        if not _is_always(own)
    ]
    cycle = max(own.cycle for own in [own for _, own in pairs] or greens)
    if any(own.is_free or not _divides(own.cycle, cycle) for _, own in pairs):
        return None
    spans = [(-cycle, 2 * cycle)]  # so that none which starts in the middle cycle is cut
    for delay, own in pairs:
        theirs = own.between(delay - cycle, delay + 2 * cycle)
        spans = [(max(a, c - delay), min(b, d - delay)) for a, b in spans for c, d in theirs]
        spans = [(a, b) for a, b in spans if b - a > _EXACT]
    spans = [(a, b) for a, b in spans if -_EXACT <= a < cycle - _EXACT] if pairs else [(0, cycle)]
    return Greens(spans, cycle, False)


def coordinated_sizes(cycles: Mapping[Label, float], segments: pd.DataFrame) -> list[int]:
    """The sizes of the groups that keep time together, from the cycles of signals with an offset.

    Signals on one cycle do, whatever their groups are called. So do successive signals where one
    cycle divides the other, as a band passes those too.
    """
    together, first = scipy.cluster.hierarchy.DisjointSet(cycles), dict[float, Label]()
    for junction, cycle in cycles.items():
        together.merge(junction, first.setdefault(round(cycle, 3), junction))
    for ends in zip(segments["junction"], segments["next_junction"], strict=True):
        if _divides(*sorted(cycles.get(end, np.nan) for end in ends)):
            together.merge(*ends)
    return [len(group) for group in together.subsets() if len(group) > 1]


def width(greens: Greens) -> float:
    """The seconds of the longest span."""
    return max((end - start for start, end in greens.spans), default=0.0)


def band_widths(corridor: Corridor, phases: pd.DataFrame, prefix: str) -> list[list[float | None]]:
    """The seconds of the outbound and the inbound band: end to end, then from signal to signal.

    None where there is no street that way, or where the signals do not keep time together.
    """

    def between(runs: list[Run], first: Label, last: Label) -> float | None:
        for run in runs:
            places = rows_by_key(stop.junction for stop in run)
            if first in places and last in places:
                stops = run[places[first][0] : places[last][-1] + 1]
                greens = [greens_of(stop, phases, prefix) for stop in stops]
                through = band([stop.arrival for stop in stops], greens)
                return None if through is None else width(through)
        return None

    ends = [(corridor.junctions[0], corridor.junctions[-1]), *pairwise(corridor.junctions)]
    return [[between(corridor.outbound, a, b), between(corridor.inbound, b, a)] for a, b in ends]


def corridor_of(results: StoredResults, junctions: Iterable[Any] | None = None) -> Corridor:
    """That through some junctions; by default the one that the run named, or else the busiest."""
    if results.phases is None:
        raise InputError("there are no signals, so there is no corridor to draw")
    if results.segments is None:
        raise InputError(
            "a time-space diagram needs a run with progression: load with progression=True, "
            "or vary the offsets"
        )
    if junctions is None:
        junctions = results.summary["options"].get("corridor")
    if junctions is None:
        junctions = _busiest(results.segments, results.phases)
    return named_corridor(results.segments, results.phases["junction"], junctions)


def corridor_labels(junctions: Any) -> list[Label]:
    """Two or more labels, from a list or from text with commas."""
    items = junctions.split(",") if isinstance(junctions, str) else junctions
    labels: list[Any] = list(map(as_label, items)) if isinstance(items, Iterable) else []
    if len(labels) < 2 or None in labels:
        raise InputError(f"a corridor is two or more junctions in order, not {junctions!r}")
    if twice := [label for label, places in rows_by_key(labels).items() if len(places) > 1]:
        raise InputError(f"the corridor passes junction {some_of(twice)} more than once")
    return labels


def named_corridor(segments: pd.DataFrame, known: Iterable[Label], junctions: Any) -> Corridor:
    """The straightest ways through some of the `known` junctions, in their order and against it."""
    labels, known = corridor_labels(junctions), dict.fromkeys(known)
    if unknown := [label for label in labels if label not in known]:
        raise InputError(
            f"the corridor names no junction with a signal in {some_of(unknown)}; "
            f"there are {some_of(list(known))}"
        )
    rows = list(segments[segments["junction"].isin(labels)].itertuples())
    for may_pass in (True, False):
        outbound, inbound = (_runs(rows, order, may_pass) for order in (labels, labels[::-1]))
        runs = [{stop.junction for stop in run} for run in (*outbound, *inbound)]
        if not (gaps := [ends for ends in pairwise(labels) if not any({*ends} <= r for r in runs)]):
            return Corridor(labels, outbound, inbound)

    def beside(junction: Label) -> str:
        labels = [*segments["next_junction"][segments["junction"] == junction]]
        labels += [*segments["junction"][segments["next_junction"] == junction]]
        return some_of([x for x in dict.fromkeys(labels) if x not in (None, junction)]) or "none"

    raise InputError(
        *(
            f"the corridor goes from junction {one} to {other}, but they are not successive "
            f"signals on a street; next to {one}: {beside(one)}"
            for one, other in gaps
        )
    )


def _busiest(segments: pd.DataFrame, phases: pd.DataFrame) -> list[Label]:
    """Of the chains that go straight on, that with the most vehicles from signal to signal.

    Coordinated signals come first. Where none follows another straight on, a pair will do. The
    busier direction is outbound.
    """
    rows = [s for s in segments.itertuples() if s.next_junction is not None]
    straight = {s.approach: s for s in rows if s.through and not s.turns}
    both_ways: dict[frozenset[Label], float] = {}
    for s in straight.values():
        pair = frozenset((s.junction, s.next_junction))
        both_ways[pair] = both_ways.get(pair, 0) + s.flow
    timing = phases.drop_duplicates("junction")
    cycles = dict(zip(timing["junction"], timing["cycle"] + 0 * timing["offset"], strict=True))

    def are_coordinated(chain: Sequence[Label]) -> bool:
        own = [cycles[junction] for junction in chain]
        return all(_divides(cycle, max(own)) for cycle in own)

    def chains(first: Segment) -> Iterator[tuple[tuple[float, ...], list[Label]]]:
        chain, flow, outbound, passed, s = [first.junction], 0.0, 0.0, set(), first
        while s and s.approach not in passed and len(chain) < _MOST_SIGNALS:
            passed.add(s.approach)
            if s.next_junction != chain[-1]:
                is_apart = s.cruise_time > _LONGEST_SEGMENT
                if s.next_junction in chain or (is_apart and s is not first):
                    return
                chain = [*chain, s.next_junction]
                flow += both_ways.get(frozenset(chain[-2:]), s.flow)
                outbound += s.flow
                is_coordinated = are_coordinated(chain) and not is_apart
                yield (is_coordinated, round(flow, 3), len(chain), round(outbound, 3)), chain
            s = straight.get(s.next_approach) if s.through and not s.turns else None

    found = [chain for first in straight.values() for chain in chains(first)]
    if not any(score[0] for score, _ in found):
        found += [chain for first in rows for chain in chains(first)]
    if not found:
        raise InputError("no signal follows another on any street, so there is no corridor to draw")
    return max(found, key=lambda chain: chain[0])[1]


def _without_detours(rows: list[Segment]) -> list[Segment]:
    """Leave out the ways round a block, which lead back along a one-way street."""
    kept = []
    for positions in rows_by_key(frozenset((s.junction, s.next_junction)) for s in rows).values():
        own = [rows[position] for position in positions]
        best = min(own, key=lambda s: (s.turns, s.cruise_time))
        longest = _DETOUR[0] * best.cruise_time + _DETOUR[1]
        kept += [
            s
            for s in own
            if not s.turns or (s.turns <= best.turns + 1 and s.cruise_time <= longest)
        ]
    return kept


def _runs(rows: list[Segment], order: list[Label], may_pass: bool) -> list[Run]:
    """The way through the most of some junctions, and the same for those before and after it."""
    place = {junction: position for position, junction in enumerate(order)}
    leaving = rows_by_key(s.approach for s in rows)
    direct = _without_detours(rows)
    joined = {(s.junction, s.next_junction) for s in direct}

    def rank(way: list[Segment]) -> tuple[int, int, float]:
        signals = sum(s.junction != s.next_junction for s in way)
        turns = sum(s.turns + (not s.through) for s in way)
        return signals, -turns, sum(s.flow for s in way if s.junction != s.next_junction)

    def is_onward(s: Segment) -> bool:
        """It may pass junctions only straight on, and where they have no signal for it."""
        start, end = place.get(s.junction, len(order)), place.get(s.next_junction, -1)
        if end - start <= 1:
            return end >= start
        is_straight = s.through and not s.turns
        return may_pass and is_straight and (s.junction, order[start + 1]) not in joined

    best: dict[int, list[Segment]] = {s.approach: [] for s in rows}  # the way to each approach
    onward, is_settled = list(filter(is_onward, direct)), False
    while not is_settled:  # a step within a junction never raises the rank, so this ends
        is_settled = True
        for s in onward:
            way = [*best[s.approach], s]
            if rank(way) > rank(best.get(s.next_approach, [])):
                best[s.next_approach], is_settled = way, False
    way = max(best.values(), key=rank, default=[])
    if not way:
        return []

    # The first and last controller may have more stop lines on the street.
    inner = [s for s in rows if s.junction == s.next_junction and s.through and not s.turns]
    for _ in inner:
        passed = {way[-1].next_approach, *(s.approach for s in way)}
        before = [s for s in inner if s.next_approach == way[0].approach]
        after = [s for s in inner if s.approach == way[-1].next_approach]
        way = [s for s in before if s.approach not in passed][:1] + way
        way += [s for s in after if s.next_approach not in {*passed, way[0].approach}][:1]
    exits = [rows[position] for position in leaving.get(way[-1].next_approach, ())]
    run, arrival, distance = [], 0.0, 0.0
    for s in way + sorted(exits, key=lambda s: (not s.through, -s.flow))[:1]:
        run.append(Stop(s.junction, tuple(map(int, s.phase_rows.split())), arrival, distance))
        arrival, distance = arrival + s.cruise_time, distance + s.length
    first, last = place[way[0].junction], place[way[-1].next_junction]
    return [*_runs(rows, order[: first + 1], may_pass), run, *_runs(rows, order[last:], may_pass)]


def _merged(spans: Iterable[Span]) -> list[Span]:
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1] + _EXACT:
            merged[-1] = (merged[-1][0], max(merged[-1][1], end))
        else:
            merged.append((start, end))
    return merged


def _is_always(greens: Greens) -> bool:
    return any(end - start >= greens.cycle - _EXACT for start, end in greens.between(0, 1))


def _divides(cycle: float, longer: float) -> bool:
    """False for NaN, the cycle of a signal that runs free."""
    return bool(abs((longer + _EXACT) % cycle - _EXACT) < _EXACT)
