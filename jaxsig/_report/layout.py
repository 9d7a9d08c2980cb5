"""Where to draw the nodes: at their coordinates, or else so that distance follows the links."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Bool, Complex, Float, Int
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

Points = Complex[np.ndarray, " nodes"]  # x + iy
Ends = Int[np.ndarray, " links"]

_PAIRS = 60_000  # of nodes whose distances are kept; small networks keep them all
_FEWEST_PIVOTS = 24
_SWEEPS = 40
_WIDEST_REGION = 10.0  # degrees


class Places(NamedTuple):
    """The nodes of a link table, on a plane with the same scale in every direction.

    Attributes:
        stretch: What x was multiplied by to get there; below 1 for longitudes.
        invented: How many nodes had no coordinates.
    """

    nodes: pd.Index
    points: Points
    tail: Ends
    head: Ends
    stretch: float
    invented: int


def place_nodes(links: pd.DataFrame, coordinates: pd.DataFrame | None) -> Places:
    """Place every end of a link. Nodes in `coordinates` (node, x, y) stay where they are."""
    ends, nodes = pd.factorize(pd.concat([links["from_node"], links["to_node"]]).astype(object))
    tail, head = ends.reshape(2, -1)
    x = y = np.full(len(nodes), np.nan)
    if coordinates is not None:
        x, y = coordinates.set_index("node").reindex(nodes)[["x", "y"]].to_numpy(float).T
    is_known = np.isfinite(x) & np.isfinite(y)
    if len(set(zip(x[is_known], y[is_known], strict=True))) < 2:  # such as zeros for all
        return Places(nodes, _lay_out(_joined(tail, head, len(nodes))), tail, head, 1.0, len(nodes))
    stretch = _stretch(x[is_known], y[is_known])
    points = np.where(is_known, x, 0) * stretch + 1j * np.where(is_known, y, 0)
    if not is_known.all():
        points = _fill_in(_joined(tail, head, len(nodes)), points, is_known)
    return Places(nodes, points, tail, head, stretch, int((~is_known).sum()))


def _stretch(x: Float[np.ndarray, " known"], y: Float[np.ndarray, " known"]) -> float:
    """A degree of longitude in degrees of latitude, if that is what the coordinates look like."""
    is_on_earth = abs(x).max() <= 180 and abs(y).max() <= 85
    is_regional = max(np.ptp(x), np.ptp(y)) < _WIDEST_REGION
    is_whole = not (x % 1).any() and not (y % 1).any()
    return (
        float(np.cos(np.radians(y.mean()))) if is_on_earth and is_regional and not is_whole else 1
    )


def _joined(tail: Ends, head: Ends, nodes: int) -> scipy.sparse.csr_array:
    """Who neighbours whom, with each separate part tied to the last node of the one before."""

    def adjacency(one: Ends, other: Ends) -> scipy.sparse.csr_array:
        pairs = (one[one != other].astype(np.int32), other[one != other].astype(np.int32))
        graph = scipy.sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(nodes, nodes))
        return ((graph + graph.T) > 0).astype(float)

    _, part = csgraph.connected_components(adjacency(tail, head))
    first = np.unique(part, return_index=True)[1]
    last = nodes - 1 - np.unique(part[::-1], return_index=True)[1]
    return adjacency(np.append(tail, last[:-1]), np.append(head, first[1:]))


def _lay_out(graph: scipy.sparse.csr_array) -> Points:
    """Scale the distances to some pivots classically, then lower their stress and the links'."""
    nodes = graph.shape[0]
    if nodes < 3:
        return np.arange(nodes, dtype=complex)
    pivots, hops = _pivots(graph, min(nodes, max(_FEWEST_PIVOTS, _PAIRS // nodes)))
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    points = centred @ axes @ np.array([1j, 1])
    points *= hops.sum() / abs(points[:, None] - points[pivots]).sum()
    points += np.random.default_rng(0).normal(0, 0.05, (nodes, 2)) @ np.array([1, 1j])  # for twins

    # A far pivot stands for the many nodes around it.
    weight = np.minimum(nodes / len(pivots), hops) / np.maximum(hops, 1) ** 2
    own, neighbour = graph.nonzero()
    total_weight = weight.sum(axis=1) + graph.sum(axis=1)
    for _ in range(_SWEEPS):
        wanted = points[pivots] + hops * _unit(points[:, None] - points[pivots])
        pull = (weight * wanted).sum(axis=1)
        np.add.at(pull, own, points[neighbour] + _unit(points[own] - points[neighbour]))
        points += 0.9 * (pull / total_weight - points)  # whole steps can swing for ever
    return points


def _pivots(
    graph: scipy.sparse.csr_array, count: int
) -> tuple[list[int], Float[np.ndarray, "nodes pivots"]]:
    """Nodes that are each the furthest from those before, and the number of links to them."""
    pivots, hops, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return pivots, np.stack(hops, axis=1)


def _fill_in(
    graph: scipy.sparse.csr_array, points: Points, is_known: Bool[np.ndarray, " nodes"]
) -> Points:
    """Turn and scale a layout onto the known nodes, and spread what is left of the misfit."""
    layout, centre = _lay_out(graph), points[is_known].mean()
    layout, points = layout - layout[is_known].mean(), points - centre
    fits = (
        side * np.vdot(side[is_known], points[is_known]) / np.vdot(side[is_known], side[is_known])
        for side in (layout, layout.conj())
    )
    fit = min(fits, key=lambda fit: abs(fit - points)[is_known].sum())
    rows = csgraph.laplacian(graph).tocsr()[~is_known].astype(complex)
    misfit = spsolve(rows[:, ~is_known].tocsc(), -rows[:, is_known] @ (points - fit)[is_known])
    points[~is_known] = fit[~is_known] + misfit
    return points + centre


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(abs(vectors), 1e-12)
