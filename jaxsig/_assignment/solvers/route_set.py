"""The routes that a batch of plans shares. The set changes between compiled calls, on the host."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsig._assignment.solvers.choices import (
    Choices,
    OptionValues,
    PaddedSizes,
    Padding,
    Trips,
    choice_sizes,
    merge,
    padded_sizes,
    scrambled,
)
from jaxsig._assignment.solvers.linear_algebra import pad, rows_of, sum_rows
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._assignment.solvers.supply import OriginFlows, PairValues

_SPARE_BITS = 6  # so that sums of arc keys do not wrap round, and keep their order

Shares = Float[np.ndarray, "options batch"]

_PATIENCE = 20  # solves through which an unused route is kept
_SMALLEST = (1024, 8192)  # routes, and their arcs
_BLOCK = 2**15  # routes


class Routes(NamedTuple):
    """Routes as rows of a matrix over the arcs. A route's key is the sum of its arcs' hashes."""

    incidence: scipy.sparse.csr_array
    pair: Int[np.ndarray, " routes"]
    key: Int[np.ndarray, " routes"]

    def take(self, rows: Int[np.ndarray, " rows"]) -> "Routes":
        return Routes(self.incidence[rows], self.pair[rows], self.key[rows])

    def distinct(self, rows: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " distinct"]:
        """These rows in order of pair and key, with only the first of any that repeat."""
        rows = rows[np.lexsort((self.key[rows], self.pair[rows]))]
        is_first = np.ones(len(rows), bool)
        is_first[1:] = (np.diff(self.pair[rows]) != 0) | (np.diff(self.key[rows]) != 0)
        return rows[is_first]


def incidence_of(offsets: np.ndarray, arc: np.ndarray, arcs: int) -> scipy.sparse.csr_array:
    """The matrix whose row `i` has the arcs `arc[offsets[i]:offsets[i + 1]]`."""
    ones = np.ones(len(arc), np.int8)
    return scipy.sparse.csr_array((ones, arc, offsets.astype(np.int32)), (len(offsets) - 1, arcs))


def keyed(incidence: scipy.sparse.csr_array, pair: Int[np.ndarray, " routes"]) -> Routes:
    """These routes with their keys."""
    hashes = scrambled(np.arange(incidence.shape[1]) + 1) >> _SPARE_BITS
    return Routes(incidence, pair, _along(incidence, hashes))


def _along(incidence: scipy.sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The sum over each route's arcs."""
    return np.concatenate([block @ values for _, block in _blocks(incidence)])


def _blocks(incidence: scipy.sparse.csr_array) -> Iterator[tuple[slice, scipy.sparse.csr_array]]:
    """Some rows at a time, as a product copies the whole matrix into eight bytes an entry."""
    routes = incidence.shape[0]
    for first in range(0, max(routes, 1), _BLOCK):
        rows = slice(first, first + _BLOCK)
        yield rows, incidence if routes <= _BLOCK else incidence[rows]


def joined(lists: Sequence[Routes]) -> Routes:
    """One list after another."""
    lengths = np.concatenate([[0], *(np.diff(routes.incidence.indptr) for routes in lists)])
    arc = np.concatenate([routes.incidence.indices for routes in lists])
    return Routes(
        incidence_of(lengths.cumsum(), arc, lists[0].incidence.shape[1]),
        np.concatenate([routes.pair for routes in lists]),
        np.concatenate([routes.key for routes in lists]),
    )


def trace(
    graph: Graph,
    trees: Int[np.ndarray, "clusters vertices batch members"],
    pair: Int[np.ndarray, " routes"],
    plan: Int[np.ndarray, " routes"],
) -> Routes:
    """The shortest route of each pair under its plan, walking all of them back at once."""
    _, vertices, batch, members = trees.shape
    stride, arc_into = batch * members, trees.ravel()
    tail = graph.tail.astype(int) * stride
    tree = graph.pair_cluster[pair].astype(int) * vertices * stride
    tree += plan * members + graph.pair_member[pair]
    place = graph.destinations[graph.pair_destination[pair]].astype(int) * stride
    route = np.arange(len(pair))
    lengths = np.zeros(len(pair) + 1, int)
    steps: list[tuple[np.ndarray, np.ndarray]] = []
    while route.size:
        arc = arc_into[tree + place]
        goes_on = arc >= 0
        if not goes_on.all():
            lengths[route[~goes_on] + 1] = len(steps)
            route, tree, arc = route[goes_on], tree[goes_on], arc[goes_on]
        steps.append((route, arc))
        place = tail[arc]

    offsets = lengths.cumsum()
    arcs = np.empty(offsets[-1], np.int32)
    for step, (route, arc) in enumerate(steps):
        arcs[offsets[route] + step] = arc
    return keyed(incidence_of(offsets, arcs, len(tail)), pair)


class PackedRoutes(NamedTuple):
    """A route set as a pytree of a few fixed sizes, so that a new one seldom means compiling."""

    choices: Choices
    offsets: Int[np.ndarray, " routes+1"]
    pair: Int[np.ndarray, " routes"]  # -1 for padding
    key: Int[np.ndarray, " 2*routes"]  # in halves, which survive JAX's 32-bit mode
    option: Int[np.ndarray, " routes"]
    credit: Int[np.ndarray, " routes"]
    entry_arc: Int[np.ndarray, " entries"]
    entry_pair: Int[np.ndarray, " entries"]  # past the last pair, except on first routes
    pair_choice: Int[np.ndarray, " pairs"]

    def trips(self, demand: PairValues) -> Trips:
        """As `RouteSet.trips`, but differentiable."""
        # XLA would otherwise work out the sums for a constant demand slowly, as it compiles.
        demand = lax.optimization_barrier(demand)
        on_first_route = rows_of(jnp.pad(demand, ((0, 1), (0, 0))), self.entry_pair)
        return Trips(
            sum_rows(on_first_route, self.entry_arc, len(self.choices.segment)),
            sum_rows(demand, self.pair_choice, self.choices.count).at[-1].set(0),
        )

    def origin_flows(self, graph: Graph, demand: PairValues, shares: OptionValues) -> OriginFlows:
        """The flows of one plan's shares, separately for each origin."""
        origins, arcs = len(graph.origin_place), len(graph.tail)
        pair = jnp.maximum(self.pair, 0)
        share = rows_of(jnp.asarray(shares)[:, 0].at[-1].set(1), self.option)  # as of an only route
        flow = jnp.where(self.pair < 0, 0, share * rows_of(demand[:, 0], pair))
        route = jnp.zeros_like(self.entry_arc).at[self.offsets[1:-1]].add(1, mode="drop").cumsum()
        place = rows_of(rows_of(graph.pair_origin, pair), route) * arcs + self.entry_arc
        return sum_rows(rows_of(flow, route), place, origins * arcs).reshape(origins, arcs)


@dataclass(frozen=True, eq=False)
class RouteSet:
    """Routes in order of pair and key, at least one for each pair, and their merged choices."""

    routes: Routes
    choices: Choices
    option: Int[np.ndarray, " routes"]
    credit: Int[np.ndarray, " routes"]  # further solves that an unused route survives
    packed: PackedRoutes | None = None  # of these routes, or of earlier ones for its sizes
    is_packed: bool = False

    @classmethod
    def of(cls, routes: Routes, padding: Padding) -> "RouteSet":
        """A first set, with one route for each pair."""
        return cls(routes, *merge(*routes, padding), np.zeros(len(routes.pair), int))

    @classmethod
    def unpack(cls, packed: PackedRoutes) -> "RouteSet":
        """The set that `pack` was given. The leaves must be NumPy arrays."""
        count = np.count_nonzero(packed.pair >= 0)
        offsets = packed.offsets[: count + 1]
        arcs = len(packed.choices.segment)
        incidence = incidence_of(offsets, packed.entry_arc[: offsets[-1]], arcs)
        routes = Routes(incidence, packed.pair[:count], packed.key[: 2 * count].view(np.int64))
        option, credit = packed.option[:count], packed.credit[:count]
        return cls(routes, packed.choices, option, credit, packed, is_packed=True)

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, np.ndarray], arcs: int
    ) -> tuple[PackedRoutes, Shares]:
        """The routes and shares that `as_arrays` was given."""
        routes = keyed(incidence_of(arrays["offsets"], arrays["arcs"], arcs), arrays["pair"])
        sizes = tuple(arrays["padded_sizes"].tolist())
        choices, option = merge(*routes, lambda needed: choice_sizes(needed, sizes, known=[sizes]))
        shares = np.zeros((choices.options, arrays["shares"].shape[1]), arrays["shares"].dtype)
        shares[option] = arrays["shares"]
        packed = cls(routes, choices, option, arrays["credit"]).pack(shares)
        return packed._replace(credit=pad(arrays["credit"], len(packed.pair), 0)), shares

    def as_arrays(self, shares: Shares) -> dict[str, np.ndarray]:
        """The routes as lists of arcs, and each one's shares, for a file."""
        incidence, pair, _ = self.routes
        return {
            "offsets": incidence.indptr,
            "arcs": incidence.indices,
            "pair": pair,
            "shares": shares[self.option],
            "credit": self.credit,
            "padded_sizes": np.array(self.choices.sizes),
        }

    def pack(self, shares: Shares) -> PackedRoutes:
        """Pack the set after a solve that ended at these shares, and note which routes it used."""
        credit = np.where(self._is_used(shares), _PATIENCE, np.maximum(self.credit - 1, 0))
        if self.packed and self.is_packed:
            return self.packed._replace(credit=pad(credit, len(self.packed.pair), 0))
        incidence, pair, key = self.routes
        before = self.packed and (len(self.packed.pair), len(self.packed.entry_arc))
        size, entries = padded_sizes((len(pair), incidence.nnz), before, _SMALLEST)
        pairs = len(self._first)
        first_of = np.full(len(pair) + 1, pairs, np.int32)  # and one for all the padding
        first_of[self._first] = np.arange(pairs)
        return PackedRoutes(
            choices=self.choices,
            offsets=pad(incidence.indptr, size + 1, incidence.nnz),
            pair=pad(pair, size, -1),
            key=pad(key.view(np.int32), 2 * size, 0),
            option=pad(self.option, size, 0),
            credit=pad(credit, size, 0),
            entry_arc=pad(incidence.indices, entries, 0),
            entry_pair=np.repeat(first_of, np.diff(incidence.indptr, append=entries)),
            pair_choice=self._pair_choice,
        )

    def trips(self, demand: PairValues) -> Trips:
        """The demand as the choices see it."""
        on_first_route = np.zeros((len(self.option), demand.shape[1]))
        on_first_route[self._first] = demand
        count = self.choices.count
        choice_demand = np.array([np.bincount(self._pair_choice, x, count) for x in demand.T]).T
        choice_demand[-1] = 0
        flow = sum(own.T @ on_first_route[rows] for rows, own in _blocks(self.routes.incidence))
        return Trips(*(np.asarray(values, demand.dtype) for values in (flow, choice_demand)))

    def best_times(self, time: Float[np.ndarray, "arcs batch"]) -> Float[np.ndarray, "pairs batch"]:
        """Each pair's time on the best of its routes."""
        route_time = _along(self.routes.incidence, time)
        best = route_time[self._first]
        # Faster than minimum.reduceat, as most pairs have one route and few have many.
        pair = np.flatnonzero(self._counts > 1)
        for rank in range(1, self._counts.max()):
            pair = pair[self._counts[pair] > rank]
            best[pair] = np.minimum(best[pair], route_time[self._first[pair] + rank])
        return best

    def extended(
        self,
        found: Sequence[Routes],
        shares: Shares,
        demand: PairValues,
        sizes: Callable[[PaddedSizes, PaddedSizes], PaddedSizes] = choice_sizes,
    ) -> tuple["RouteSet", Shares]:
        """Add routes and drop idle ones. At the mean demand, the new shares give the old flows."""
        known = len(self.option)
        every = joined([self.routes, *found])
        is_kept = np.ones(len(every.pair), bool)
        is_kept[:known] = self._is_used(shares) | (self.credit > 0)
        rows = every.distinct(np.flatnonzero(is_kept))
        routes = every.take(rows)
        choices, option = merge(*routes, lambda needed: sizes(needed, self.choices.sizes))
        outgrows = self.choices.is_vast and choices.sizes > self.choices.sizes
        if outgrows and (self.credit[~self._is_used(shares)] > 0).any():
            # The next vast size is four times this one, which routes kept in reserve do not repay.
            return replace(self, credit=0 * self.credit).extended(found, shares, demand, sizes)
        is_old = rows < known
        credit = np.zeros(len(rows), int)
        credit[is_old] = self.credit[rows[is_old]]
        grown = RouteSet(routes, choices, option, credit, self.packed)

        # Pairs that now share a choice pool their shares, in proportion to their demand.
        weight = np.maximum(demand.mean(axis=1, dtype=float), 1e-200)
        weight /= np.bincount(grown._pair_choice, weight)[grown._pair_choice]
        moves = is_old & (option < choices.options - 1)
        transfer = scipy.sparse.csr_array(
            (weight[routes.pair[moves]], (option[moves], self.option[rows[moves]])),
            (choices.options, self.choices.options),
        )
        shares = shares.copy()
        shares[-1] = 1  # the share of a pair's only route
        return grown, (transfer @ shares).astype(shares.dtype)

    @property
    def has_choice(self) -> bool:
        """Whether any pair has more than one route."""
        return len(self.option) > len(self._counts)

    @cached_property
    def _counts(self) -> Int[np.ndarray, " pairs"]:
        return np.bincount(self.routes.pair)

    @cached_property
    def _first(self) -> Int[np.ndarray, " pairs"]:
        return self._counts.cumsum() - self._counts

    @cached_property
    def _pair_choice(self) -> Int[np.ndarray, " pairs"]:
        return self.choices.choice[self.option[self._first]]

    def _is_used(self, shares: Shares) -> Bool[np.ndarray, " routes"]:
        is_used = np.asarray(shares.any(axis=1))
        is_used[-1] = True
        return is_used[self.option]
