"""Which moves close a loop, for the trips from each origin.

The sum over all routes includes those that go round a block, and on short streets it is infinite.
Logit then puts a penalty on these moves. The others form no loop, so their routes are finite.
"""

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int, UInt8
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

Places = Int[np.ndarray, " ways"]
WayFlags = Bool[np.ndarray, " ways"]

_PENALTY = 14  # scales; it makes a route about a million times less likely
_ROUNDS = 8  # in which the links that lead back are tried, each with a search for loops
_TIE = 1e-3  # of a typical move's time; detours that differ by less are equal


def closing_ways(
    tail: Places,
    head: Places,
    time: Float[np.ndarray, " ways"],
    is_u_turn: WayFlags,
    is_offered: WayFlags,
    trips: list[tuple[int, Int[np.ndarray, " destinations"]]],
) -> Bool[np.ndarray, "offered origins"]:
    """The ways that close a loop, and the U-turns that are on none of an origin's quickest routes.

    A way that leads away from the origin closes no loop (Dial, 1971). Nor need one that leads back,
    such as the end of a bypass. So those are admitted too, the least detours first, unless they
    would complete a loop. A link's ways go together, or a route could cross its own path.

    Args:
        is_offered: False for U-turns that no route takes. They still count for distances, so that
            all links out of a junction are equally far.
        trips: Each origin's place, with those of its destinations.
    """
    typical, places = time.mean() or 1, max(tail.max(), head.max()) + 1
    time = time + 1e-6 * typical  # so that every way of a quickest route leads away
    _, same, count = np.unique(tail * places + head, return_inverse=True, return_counts=True)
    roads = _matrix(tail, head, time / count[same], places)
    tail, head, is_u_turn = tail[is_offered], head[is_offered], is_u_turn[is_offered]
    time, lanes, may_loop = roads[tail, head], count[same][is_offered], is_on_loop(tail, head)

    def closing(origin: int, destinations: np.ndarray) -> WayFlags:
        distance = dijkstra(roads, indices=origin)
        is_reached = np.isfinite(distance[tail])
        progress = distance[head] - np.where(is_reached, distance[tail], 0)
        lost = np.where(is_reached, np.maximum(time - progress, 0), np.inf)
        backwards = _matrix(head, tail, lost / lanes, places)
        lost += dijkstra(backwards, indices=destinations, min_only=True)[head]
        detour = np.round(lost / (_TIE * typical))  # of the best whole trip by each way
        is_needless = is_u_turn & (detour > 0)
        is_back = is_reached & (progress <= 0)
        least = np.full(places, np.inf)
        np.minimum.at(least, tail[is_back], detour[is_back])
        own = np.flatnonzero(is_reached & may_loop & ~is_needless)
        is_barred = _barred(tail[own], head[own], is_back[own], least)
        # Links that were tried together may have barred each other, so they get a second chance.
        is_barred = _barred(tail[own], head[own], is_back[own] & is_barred[tail[own]], -distance)
        return ~is_reached | is_needless | (is_back & is_barred[tail])

    return np.stack([closing(*own) for own in trips], axis=1)


def _barred(
    tail: Places, head: Places, is_back: WayFlags, order: Float[np.ndarray, " places"]
) -> Bool[np.ndarray, " places"]:
    """The links whose ways back would complete a loop with the ways that were admitted before."""
    levels, level = np.unique(order[tail[is_back]], return_inverse=True)
    is_barred, turn = np.zeros(len(order), bool), np.full(len(tail), -1)
    turn[is_back] = level * _ROUNDS // len(levels)
    for now in np.unique(turn[is_back]):
        own = np.flatnonzero((turn <= now) & ~(is_back & is_barred[tail]))
        is_barred[tail[own[is_on_loop(tail[own], head[own]) & (turn[own] == now)]]] = True
    return is_barred


def penalties(tail: Places, head: Places, is_closing: WayFlags) -> UInt8[np.ndarray, " ways"]:
    """In scales. With them one origin's sum over routes is finite, even if no way takes any time.

    A way that leads back past many forks closes very many loops, and must outweigh them all.
    """
    places = max(tail.max(), head.max()) + 1
    onward = _matrix(tail[~is_closing], head[~is_closing], np.ones((~is_closing).sum()), places)
    system = (scipy.sparse.eye_array(places, format="csr") - onward).T
    routes = np.log(splu(system, diag_pivot_thresh=0).solve(np.ones(places)))  # into each place
    return (is_closing * (_PENALTY + np.clip(routes[tail] - routes[head], 0, 240))).astype(np.uint8)


def is_on_loop(tail: Places, head: Places) -> WayFlags:
    """Whether these ways lead from each one's end back to its start."""
    roads = _matrix(tail, head, np.ones(len(tail)), np.append(tail, head).max(initial=0) + 1)
    part = connected_components(roads, connection="strong")[1]
    return part[tail] == part[head]


def _matrix(tail: Places, head: Places, values: np.ndarray, places: int) -> scipy.sparse.csr_array:
    ends = (tail.astype(np.int32), head.astype(np.int32))
    return scipy.sparse.csr_array((values, ends), (places, places))
