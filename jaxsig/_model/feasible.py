"""The set of feasible plans: a cycle is shared among barriers, and each ring fills each barrier.

Inside, values are nested as [phases, rings, barriers, plans, junctions] and padded with zeros.
The short axes come first because NumPy is many times slower to reduce a short last axis.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsig._errors import InputError

AnySplits = TypeVar("AnySplits", Float[np.ndarray, "*batch phases"], Float[Array, "*batch phases"])
Junction = Sequence[Sequence[Sequence[int]]]  # barriers, their rings, and their phases

_LOCKED = 1e-12  # bounds this close leave a phase no room
_HELD = 1e-7  # likewise, for bounds that were given some slack


class FeasiblePlans:
    """The splits that keep every bound and fill every cycle. A problem has one, as `plans`.

    Attributes:
        lower, upper: [phases] The least and greatest split that each phase can have.
        junction: [phases] The position of each phase's junction.
    """

    def __init__(
        self,
        junctions: Sequence[Junction],
        lower: Float[Any, " phases"],
        upper: Float[Any, " phases"],
        lost: Float[Any, " phases"],
        *,
        _cycles: tuple[Any, Any] = (1, 1),  # the range of each junction's, for `_project`
        _like: "FeasiblePlans | None" = None,  # has the same locked phases, if these are traced
    ) -> None:
        xp = lower.__array_namespace__()
        self._junctions, self._like, self._lost, self._cycles = junctions, _like, lost, _cycles
        self._slots = _slots(junctions)
        self._is_phase = self._slots[..., None, :] >= 0
        self._is_ring = self._is_phase.any(axis=0)
        self._slot_of_phase = np.argsort(self._slots, axis=None)[self._slots.size - len(lower) :]
        self.junction = _read_only(np.unravel_index(self._slot_of_phase, self._slots.shape)[-1])
        self._ring_lost = self._nest(lost).sum(axis=0)

        least, most = self._nest(lower), self._nest(upper)
        shortest = self._ring_time(least).max(axis=0)
        longest = xp.where(self._is_ring, self._ring_time(most), np.inf).min(axis=0)
        longest = xp.where(self._is_ring.any(axis=0), longest, 0)
        self._shortest, self._longest = _tighten(shortest, longest, *_cycles)  # of each barrier
        least, most = _tighten(
            least, most, self._shortest - self._ring_lost, self._longest - self._ring_lost
        )
        self.lower = _read_only(xp.clip(self._flatten(least)[0], lower, upper))
        self.upper = _read_only(xp.clip(self._flatten(most)[0], self.lower, upper))
        self._least, self._most = self._nest(self.lower), self._nest(self.upper)

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        arrays = (self._slots, self._ring_lost, self.lower, self.upper)
        return (self._slots.shape, *(values.tobytes() for values in arrays))

    def __eq__(self, other: object) -> bool:
        """Equal sets share the code that was compiled for them."""
        return isinstance(other, FeasiblePlans) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def project(self, splits: AnySplits) -> AnySplits:
        """The nearest feasible plan, for NumPy or JAX arrays and under jit, vmap and grad.

        Each phase moves by its ring's shift until it meets a bound. A ring's length is piecewise
        linear in its shift, so the shifts come from interpolating between the kinks. The result is
        exact but for rounding, which is relative to a junction's largest input.
        """
        splits = self._checked("splits", splits)
        return self._project(splits, None) if splits.size else splits

    def _project(self, splits: Any, cycle: Float[Any, "plans junctions"] | None) -> Any:
        xp: Any = splits.__array_namespace__()
        dtype = xp.result_type(splits, 1.0)
        if self._few_free is not None:
            junctions, phases, part = self._few_free
            moved = part._project(
                splits[..., phases], None if cycle is None else cycle[:, junctions]
            )
            is_free = np.isin(self.junction, junctions)
            fixed = xp.asarray((self.lower + self.upper) / 2, dtype)
            return xp.where(is_free, moved[..., np.maximum(is_free.cumsum() - 1, 0)], fixed)
        least, most, lost = (
            xp.asarray(values, dtype) for values in (self._least, self._most, self._ring_lost)
        )
        wanted = self._nest(splits)
        kinks = xp.concat([least - wanted, most - wanted])
        lengths = lost + sum(
            _clip(phase + kinks, *bounds)
            for phase, *bounds in zip(wanted, least, most, strict=True)
        )
        shift = _interpolate(
            self._barrier_lengths(kinks, lengths, cycle)[None, None], lengths, kinks
        )
        return self._flatten(_clip(wanted + shift, least, most)).reshape(splits.shape)

    def tangent(self, slopes: AnySplits) -> AnySplits:
        """The part of a gradient, or of any change, that keeps every cycle and ring filled.

        It is the projection on `basis`, for NumPy or JAX arrays and under jit, vmap and grad.
        """
        slopes = self._checked("slopes", slopes)
        xp: Any = slopes.__array_namespace__()
        neighbour, weight = self._projector
        weight = xp.asarray(weight, xp.result_type(slopes, 1.0))
        return (slopes.take(neighbour, axis=-1) * weight).sum(axis=-2)

    def sample(self, seed: int | np.random.Generator | Array, count: int | None = None) -> Any:
        """Random plans, [phases] or [count, phases]; uniform for one ring without maximums.

        A seed or a NumPy generator gives a NumPy array. A JAX key gives a JAX array, under jit too.
        """
        shape = self.lower.shape if count is None else (count, *self.lower.shape)
        if isinstance(seed, jax.Array) and (
            seed.ndim or not jnp.issubdtype(seed.dtype, np.integer)
        ):
            draw: Any = jax.random.exponential(seed, shape)
        else:
            seed = int(seed) if isinstance(seed, jax.Array) else seed
            draw = np.random.default_rng(seed).exponential(size=shape)
        room = self._most - self._least
        draw = self._nest(draw) * (room > _LOCKED)
        # Shares go by room, or a part with a narrow range would sit at its maximum in every plan.
        barrier_shares = _shares(draw.sum(axis=(0, 1)) * (self._longest - self._shortest))
        barrier = self._shortest + (1 - self._shortest.sum(axis=0)) * barrier_shares
        ring_spare = barrier - self._ring_time(self._least)
        splits = self._flatten(self._least + ring_spare * _shares(draw * room))
        return self.project(splits.reshape(shape))

    @cached_property
    def equal(self) -> Float[np.ndarray, " phases"]:
        """The feasible plan nearest to equal greens in each barrier's ring with most phases."""
        phases = self._is_phase.sum(axis=0).max(axis=0).sum(axis=0)
        green = 1 - self._ring_lost.max(axis=0).sum(axis=0)
        return _read_only(self.project((green / phases)[0, self.junction]))

    @cached_property
    def basis(self) -> scipy.sparse.csr_array:
        """[phases, free] Orthonormal directions that keep every cycle, ring and locked phase."""
        if self._like is not None:
            return self._like.basis
        if not self._junctions:
            return scipy.sparse.csr_array((0, 0))
        phases, blocks = [], []
        for junction in self._junctions:
            own = np.array([phase for rings in junction for ring in rings for phase in ring])
            is_free = self.upper[own] - self.lower[own] > _LOCKED
            free = scipy.linalg.null_space(ring_equations(junction, own)[:, is_free])
            blocks.append(scipy.sparse.coo_array(np.eye(len(own))[:, is_free] @ free))
            phases.append(own)
        basis = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
        return basis[np.argsort(np.concatenate(phases))]

    @cached_property
    def _few_free(self) -> "tuple[np.ndarray, np.ndarray, FeasiblePlans] | None":
        """If most junctions are held: the others, their phases, and their plans alone."""
        if self._like is not None:
            return None
        junctions = np.unique(self.junction[self.upper - self.lower > _HELD])
        if not 0 < 2 * len(junctions) < len(self._junctions):
            return None
        phases = np.flatnonzero(np.isin(self.junction, junctions))
        nested = [
            [[np.searchsorted(phases, ring).tolist() for ring in rings] for rings in barriers]
            for barriers in (self._junctions[at] for at in junctions)
        ]
        least, most = (np.broadcast_to(x, len(self._junctions))[junctions] for x in self._cycles)
        bounds = (values[phases] for values in (self.lower, self.upper, self._lost))
        return junctions, phases, FeasiblePlans(nested, *bounds, _cycles=(least, most))

    @cached_property
    def _projector(self) -> tuple[Int[np.ndarray, "most phases"], Float[np.ndarray, "most phases"]]:
        """`basis @ basis.T`, as the columns and values of each row, padded with zeros."""
        matrix = (self.basis @ self.basis.T).tocsr()
        entries = np.diff(matrix.indptr)
        place = np.arange(entries.max(initial=0))[:, None]
        entry = np.where(place < entries, matrix.indptr[:-1] + place, 0)
        # Padding points at the phase itself, so that a NaN stays within its junction.
        columns = np.where(place < entries, matrix.indices[entry], np.arange(len(entries)))
        return columns, matrix.data[entry] * (place < entries)

    def _checked(self, name: str, values: Any) -> Any:
        values = values if hasattr(values, "__array_namespace__") else np.asarray(values, float)
        values = values if self._like is None else jnp.asarray(values)
        if values.shape[-1:] != self.lower.shape:
            raise InputError(f"{name} have shape {values.shape}, for {len(self.lower)} phases")
        return values

    def _barrier_lengths(self, shifts: Any, lengths: Any, whole: Any) -> Any:
        """Share each cycle among its barriers so that their rings' shifts have the same sum."""
        xp = shifts.__array_namespace__()
        least = xp.asarray(self._shortest, shifts.dtype)
        most = xp.asarray(self._longest, shifts.dtype)
        if len(least) == 1:
            return xp.ones_like(least) if whole is None else whole[None]
        length = _clip(_merge_first_axes(lengths), least, most)
        # Where a ring's length stands still its shift jumps, so take the limits from both sides.
        from_above = _interpolate(length[:, None], lengths, shifts)
        from_below = -_interpolate(-length[:, None], -lengths, -shifts)
        price = (xp.concat([from_below, from_above]) * self._is_ring).sum(axis=1)
        length = xp.concat([length, length])
        prices = _merge_first_axes(price)
        cycle = _interpolate(prices[:, None], price, length).sum(axis=1)
        fair = _interpolate(
            xp.ones_like(cycle[:1]) if whole is None else whole[None], cycle, prices
        )
        return _interpolate(fair[:, None], price, length)[0]

    def _ring_time(self, nested: np.ndarray) -> np.ndarray:
        return nested.sum(axis=0) + self._ring_lost

    def _nest(self, values: Any) -> Any:
        """[*batch, phases] to the nested form."""
        xp = values.__array_namespace__()
        rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
        return xp.moveaxis(rows.take(self._slots.clip(min=0), axis=1), 0, -2) * self._is_phase

    def _flatten(self, nested: Any) -> Any:
        """The nested form to [plans, phases]."""
        rows = nested.__array_namespace__().moveaxis(nested, -2, 0)
        return rows.reshape(len(rows), self._slots.size).take(self._slot_of_phase, axis=1)


def ring_equations(
    junction: Junction, phases: Int[np.ndarray, " own"]
) -> Float[np.ndarray, "equations own"]:
    """Sums of these phases' lengths that every plan keeps.

    The first is the cycle. The others are zero, as each barrier's rings are equally long.
    """
    member = [[np.isin(phases, ring).astype(float) for ring in rings] for rings in junction]
    cycle = sum(rings[0] for rings in member)
    return np.array([cycle, *(ring - rings[0] for rings in member for ring in rings[1:])])


def _slots(junctions: Sequence[Junction]) -> Int[np.ndarray, "phases rings barriers junctions"]:
    barriers = [rings for junction in junctions for rings in junction]
    rings = [ring for barrier in barriers for ring in barrier]
    widths = (max(map(len, level), default=1) for level in (rings, barriers, junctions))
    slots = np.full((*widths, len(junctions)), -1)
    for j, junction in enumerate(junctions):
        for b, barrier in enumerate(junction):
            for r, ring in enumerate(barrier):
                slots[: len(ring), r, b, j] = ring
    return slots


def _tighten(least: Any, most: Any, total_least: Any, total_most: Any) -> tuple[Any, Any]:
    """Narrow the bounds of parts to what the others, and the bounds of their total, leave."""
    others_least, others_most = least.sum(axis=0) - least, most.sum(axis=0) - most
    xp = least.__array_namespace__()
    least = xp.maximum(least, total_least - others_most)
    return least, xp.maximum(least, xp.minimum(most, total_most - others_least))


def _shares(weight: Any) -> Any:
    return weight / weight.sum(axis=0).clip(min=np.finfo(weight.dtype).tiny)


def _read_only(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        values.flags.writeable = False
    return values


def _clip(values: Any, least: Any, most: Any) -> Any:
    """As `clip`, which in NumPy is slower when the bounds are arrays."""
    xp = values.__array_namespace__()
    return xp.minimum(xp.maximum(values, least), most)


def _merge_first_axes(values: Any) -> Any:
    return values.reshape(-1, *values.shape[2:])


def _interpolate(query: Any, x: Any, y: Any) -> Any:
    """Evaluate rising polylines whose points come in any order; at a jump, take its top.

    The first axis counts the queries of `query` and the result, and the points of `x` and `y`.
    """
    xp = x.__array_namespace__()
    is_left = x[:, None] <= query

    def neighbours(values: Any) -> tuple[Any, Any]:
        values = values[:, None]
        left = xp.where(is_left, values, values.min(axis=0)).max(axis=0)
        return left, xp.where(is_left, values.max(axis=0), values).min(axis=0)

    (x_left, x_right), (y_left, y_right) = neighbours(x), neighbours(y)
    width = x_right - x_left
    fraction = xp.where(width > 0, query - x_left, 0) / xp.where(width > 0, width, 1)
    return y_left + fraction * (y_right - y_left)
