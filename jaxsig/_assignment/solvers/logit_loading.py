"""Spreads trips over all routes by logit, without listing any (Akamatsu, 1996).

A route's weight is `exp(-cost)`, with costs in scales. The sums of these weights from an origin to
each place solve a linear system, and give the share of its trips that comes by each way in.
A second system carries the trips back from their destinations in those shares.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt8

from jaxsig._assignment.solvers.batching import for_any_plan
from jaxsig._assignment.solvers.devices import by_platform
from jaxsig._assignment.solvers.fans import at_vertices, in_passes
from jaxsig._assignment.solvers.linear_algebra import IN_BOUNDS, rows_of, sum_rows
from jaxsig._assignment.solvers.sharding import on_the_mesh
from jaxsig._assignment.solvers.shortest_paths import Graph, relax_at_once, relax_in_order
from jaxsig._assignment.solvers.supply import AnyArray

MoveValues = Float[Array, " moves"]
StretchValues = Float[Array, " stretches"]
OfOrigins = Float[Array, "stretches #members"]
AtPlaces = Float[Array, "*clusters places members"]  # for each origin
OnStretches = Float[Array, "*clusters steps block members"]  # likewise, in the order of a sweep

_MOST_SWEEPS = 2000
# Routes whose weight falls to 0.95 of itself with each stretch have died out after this many.
_STRETCHES, _DIED_OUT, _ENDLESS = 200, 1e-6, 1e-3


class Loops(NamedTuple):
    """Where routes would go round for ever, a penalty on a few stretches keeps their sum finite.

    Attributes:
        penalty: In scales, for each origin, where it is in full force.
        turns_back: Whether it has a U-turn, whose penalty does not depend on the sum.
        recurs: Whether some route can take it again and again.
    """

    penalty: UInt8[AnyArray, "clusters stretches members"]
    turns_back: Bool[AnyArray, " stretches"]
    recurs: Bool[AnyArray, " stretches"]

    def force(self, graph: Graph, cost: StretchValues) -> StretchValues:
        """The share of the penalty that applies: none where the sum converges at these costs.

        The sum converges if the weight of the routes that go on from each place dies out. That
        weight is held below one, so that a corner where it grows affects only the streets nearby.
        """
        weight = jnp.where(self.recurs, jnp.exp(-cost), 0)

        def go_on(_: Array, left: Array) -> Array:
            total = sum_rows(weight * rows_of(left, graph.head), graph.tail, graph.vertices)
            return total / (1 + total)

        whole = on_the_mesh(jnp.ones(graph.vertices, cost.dtype))
        left = jnp.clip(lax.fori_loop(0, _STRETCHES, go_on, whole), _DIED_OUT, _ENDLESS)
        rise = jnp.log(left / _DIED_OUT) / math.log(_ENDLESS / _DIED_OUT)
        rise = jnp.maximum(rows_of(rise, graph.tail), rows_of(rise, graph.head))
        return jnp.where(self.turns_back, 1, rise**2 * (3 - 2 * rise))


class Costs(NamedTuple):
    """Times in scales, infinite on a closed stretch, and the force of the loops' penalty."""

    time: StretchValues
    force: StretchValues | None = None

    def with_penalty(self, penalty: UInt8[Array, "stretches members"]) -> OfOrigins:
        return self.time[:, None] + (0 if self.force is None else penalty * self.force[:, None])


class Moves(NamedTuple):
    """A move runs along one link to the start of the next, or from or to an end of a trip.

    Attributes:
        arcs: The lane group and the turn that a move takes; one past the last arc for none.
        lanes: How many lane groups offer the same move. They share one route's weight.
        graph: Its arcs are stretches of one or more moves, and its vertices the places between.
        parts: A stretch and one of its moves.
    """

    arcs: Int[AnyArray, "2 moves"]
    lanes: Int[AnyArray, " moves"]
    graph: Graph
    parts: Int[AnyArray, "2 parts"]
    loops: Loops

    def along(self, values: Float[Array, " arcs"]) -> MoveValues:
        """The sum over each move's arcs."""
        return rows_of(jnp.pad(values, (0, 1)), self.arcs).sum(axis=0)

    def joined(self, values: MoveValues) -> StretchValues:
        """The sum over each stretch's moves."""
        return sum_rows(rows_of(values, self.parts[1]), self.parts[0], len(self.graph.tail))

    def on_arcs(self, flow: StretchValues, arcs: int) -> Float[Array, " arcs"]:
        """The sum over the stretches that take each arc."""
        flow = sum_rows(rows_of(flow, self.parts[0]), self.parts[1], len(self.lanes))
        return sum_rows(jnp.tile(flow, 2), self.arcs.ravel(), arcs + 1)[:-1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GraphWithMoves(Graph):
    moves: Moves


class Loading(NamedTuple):
    """Where the trips of each origin go. Origins come in the clusters of the graph.

    Attributes:
        share: Of the trips at a stretch's end, those that came by it.
        passing: The trips that reach each place.
        flow: On each stretch, of all origins. It is NaN if some trips have no open route.
    """

    share: OnStretches
    passing: AtPlaces
    flow: StretchValues

    @classmethod
    def at(cls, moves: Moves, costs: Costs, demand: Float[Array, " pairs"]) -> "Loading":
        """Load the demand."""
        graph, limits = jax.tree.map(jnp.asarray, moves.graph), jnp.finfo(costs.time.dtype)
        tolerance = float(limits.eps) ** 0.85

        def load(cluster: tuple[Array, ...]) -> Loading:
            origins, sweep, penalty, trips = cluster
            is_origin = jnp.arange(graph.vertices)[:, None] == origins
            order, cost = _Order(graph, sweep), costs.with_penalty(penalty)
            own, least = rows_of(cost, sweep), order.least(lax.stop_gradient(cost), is_origin)
            # Weights are relative to the best route to each place, so long trips do not underflow.
            arrival = rows_of(least, order.source) + own
            is_open = order.is_first[..., None] & (arrival < limits.max**0.5)
            excess = jnp.where(is_open, arrival - rows_of(least, order.target), jnp.inf)
            weight = jnp.exp(-excess)
            total = order.sums(weight, is_origin.astype(cost.dtype), tolerance)
            whole = rows_of(jnp.where(total == 0, 1, total), order.target)
            share = weight * rows_of(total, order.source) / whole
            trips = jnp.where((total == 0) & (trips > 0), jnp.nan, trips)
            passing = order.reversed().sums(share, trips, tolerance)
            return cls(share, passing, _by_stretch(graph, sweep, share * order.at_ends(passing)))

        clusters = (graph.origins, graph.sweeps, moves.loops.penalty, _trips(graph, demand))
        each = lax.map(load, clusters)
        return each._replace(flow=each.flow.sum(axis=0))

    def change(
        self, moves: Moves, costs: Costs, demand: Float[Array, " pairs"], tolerance: float
    ) -> StretchValues:
        """The derivative of `flow` along a change of costs and demand. It is symmetric in times."""
        graph = moves.graph

        def of_cluster(cluster: tuple[Array, ...]) -> StretchValues:
            sweep, penalty, share, passing, trips = cluster
            order, own = _Order(graph, sweep), rows_of(costs.with_penalty(penalty), sweep)
            back = order.reversed()
            mean = order.sums(share, order.collect(share * own, graph.vertices), tolerance)
            gain = order.at_ends(mean) - rows_of(mean, order.source) - own
            drawn = share * order.at_ends(passing) * gain
            more = back.sums(share, trips + back.collect(drawn, graph.vertices), tolerance)
            return _by_stretch(graph, sweep, drawn + share * order.at_ends(more))

        clusters = (
            graph.sweeps,
            moves.loops.penalty,
            self.share,
            self.passing,
            _trips(graph, demand),
        )
        return lax.map(of_cluster, clusters).sum(axis=0)


class _Order(NamedTuple):
    """The stretches in an order that carries values far in one sweep, with them or against them."""

    graph: Graph
    sweep: Int[Array, "steps block"]
    is_backward: bool = False

    @property
    def source(self) -> Int[Array, "steps block"]:
        return rows_of(self.graph.head if self.is_backward else self.graph.tail, self.sweep)

    @property
    def target(self) -> Int[Array, "steps block"]:
        return self.reversed().source

    @property
    def is_first(self) -> Bool[Array, "steps block"]:
        """A sweep repeats some stretches as padding, and a sum must count each once."""
        return self._slot[self.sweep] == jnp.arange(self.sweep.size).reshape(self.sweep.shape)

    @property
    def _slot(self) -> Int[Array, " stretches"]:
        """Where each stretch first comes in the flattened sweep; past its end if it never does."""
        size = self.sweep.size
        absent = jnp.full(len(self.graph.tail), size, jnp.int32)
        return absent.at[self.sweep.ravel()].min(jnp.arange(size, dtype=jnp.int32))

    def reversed(self) -> "_Order":
        return self._replace(is_backward=not self.is_backward)

    def at_ends(self, values: AtPlaces) -> OnStretches:
        return rows_of(values, self.target)

    def collect(self, values: OnStretches, places: int) -> AtPlaces:
        """The sum over the stretches into each place."""
        return sum_rows(values.reshape(self.sweep.size, -1), self.target.ravel(), places)

    def least(self, cost: OfOrigins, is_origin: Array) -> AtPlaces:
        """The best route's cost to each place. Each origin has costs of its own, like a plan."""
        labels = jnp.where(is_origin, 0, jnp.full_like(cost, jnp.inf, shape=()))[..., None]
        arguments = (self.graph, self.sweep, cost, labels)
        return by_platform(*arguments, cpu=relax_in_order, accelerator=relax_at_once)[..., 0]

    def sums(self, weight: OnStretches, own: AtPlaces, tolerance: float) -> AtPlaces:
        """Values that are each place's own plus the weighted values of the places before it."""

        def solve(order: _Order, _: Any, own: AtPlaces) -> AtPlaces:
            return by_platform(
                weight, own, tolerance, cpu=order._gauss_seidel, accelerator=order._jacobi
            )

        return lax.custom_linear_solve(
            lambda x: x - self.collect(weight * rows_of(x, self.source), len(x)),
            own,
            partial(solve, self),
            partial(solve, self.reversed()),
        )

    def _gauss_seidel(self, weight: OnStretches, own: AtPlaces, tolerance: Array) -> AtPlaces:
        """A few stretches at a time, which suits a CPU."""
        ends = self.source, self.target

        def step(values: AtPlaces, block: tuple[Array, ...]) -> tuple[AtPlaces, Array]:
            source, target, weight, before = block
            carried = weight * rows_of(values, source)
            return values.at[target].add(carried - before, **IN_BOUNDS), carried

        def sweep(values: AtPlaces, carried: OnStretches) -> tuple[AtPlaces, OnStretches]:
            return lax.scan(step, values, (*ends, weight, carried), reverse=self.is_backward)

        return _settled(sweep, own, jnp.zeros_like(weight), tolerance)

    def _jacobi(self, weight: OnStretches, own: AtPlaces, tolerance: Array) -> AtPlaces:
        """Every place gathers its stretches at once, which takes more passes but suits a GPU."""
        graph, size = self.graph, self.sweep.size
        fan, source, target = graph.incoming, graph.tail, graph.head
        if self.is_backward:
            fan, source, target = graph.outgoing, target, source
        stretches = fan.with_values(self._slot, size), fan.with_values(source)
        ends, weight = fan.with_values(target), jnp.pad(weight.reshape(size, -1), ((0, 1), (0, 0)))

        def one_pass(values: AtPlaces) -> AtPlaces:
            def carried(slot: Array, source: Array) -> Array:
                return rows_of(weight, slot) * rows_of(values, source)

            return own + at_vertices("add", ends, carried, *stretches)

        return _settled(lambda values, _: (in_passes(one_pass, values), None), own, None, tolerance)


def _settled(sweep: Callable[..., Any], own: AtPlaces, kept: Any, tolerance: Array) -> AtPlaces:
    """Repeat `sweep(values, kept)` from the places' own values; NaN if they never settle."""
    size = abs(own).max(axis=0)

    def advance(state: Any) -> Any:
        before, kept, _, sweeps = state
        values, kept = sweep(before, kept)
        is_moving = abs(values - before) > tolerance * (abs(values) + size)
        return values, kept, is_moving.any(), sweeps + 1

    def is_open(state: Any) -> Array:
        return for_any_plan(state[2]) & (state[3] < _MOST_SWEEPS)

    start = on_the_mesh((own, kept, jnp.array(True), jnp.int32(0)))
    values, _, is_moving, _ = lax.while_loop(is_open, advance, start)
    return jnp.where(is_moving, jnp.nan, values)


def _trips(graph: Graph, demand: Float[Array, " pairs"]) -> AtPlaces:
    clusters, members = graph.origins.shape
    end = rows_of(graph.destinations, graph.pair_destination)
    empty = jnp.zeros((clusters, graph.vertices, members), demand.dtype)
    return empty.at[graph.pair_cluster, end, graph.pair_member].add(demand)


def _by_stretch(graph: Graph, sweep: Int[Array, "steps block"], flow: OnStretches) -> StretchValues:
    return sum_rows(flow.sum(axis=-1).ravel(), sweep.ravel(), len(graph.tail))
