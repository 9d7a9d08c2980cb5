"""The set of feasible plans: a cycle is shared among barriers, and each ring fills each barrier."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from jaxsig._errors import InputError

Splits = TypeVar("Splits", Float[np.ndarray, "*batch phases"], Float[Array, "*batch phases"])
Junction = Sequence[Sequence[Sequence[int]]]  # barriers, their rings, and their phases


class FeasiblePlans:
    """The splits that keep every bound and fill every cycle. A problem has one, as `plans`.

    Attributes:
        lower, upper: [phases] The least and greatest split that each phase can have.
        junction: [phases] The position of each phase's junction.
    """

    def __init__(
        self,
        junctions: Sequence[Junction],
        lower: Float[np.ndarray, " phases"],
        upper: Float[np.ndarray, " phases"],
        lost: Float[np.ndarray, " phases"],
    ) -> None:
        self._junctions = junctions
        self._slots = _slots(junctions)
        self._is_phase = self._slots >= 0
        self._is_ring = self._is_phase.any(axis=-1)
        self._slot_of_phase = np.argsort(self._slots, axis=None)[self._slots.size - len(lower) :]
        self.junction = np.unravel_index(self._slot_of_phase, self._slots.shape)[0]
        self._ring_lost = self._nest(lost).sum(axis=-1)

        least, most = self._nest(lower), self._nest(upper)
        shortest, longest = self._ring_time(least), self._ring_time(most)
        barrier_least = shortest.max(axis=-1)
        barrier_most = np.where(self._is_ring, longest, np.inf).min(axis=-1)
        barrier_most = np.where(self._is_ring.any(axis=-1), barrier_most, 0)
        self._barrier_least, self._barrier_most = _tighten(barrier_least, barrier_most, 1, 1)
        least, most = _tighten(
            least,
            most,
            (self._barrier_least[..., None] - self._ring_lost)[..., None],
            (self._barrier_most[..., None] - self._ring_lost)[..., None],
        )
        self.lower = np.clip(self._flatten(least), lower, upper)
        self.upper = np.clip(self._flatten(most), self.lower, upper)

    def project(self, splits: Splits) -> Splits:
        """The nearest feasible plan, exactly, for NumPy or JAX arrays and under jit and vmap.

        Each phase moves by its ring's shift until it meets a bound. A ring's length is piecewise
        linear in its shift, so the shifts come from interpolating between the kinks.
        """
        if not hasattr(splits, "__array_namespace__"):
            return self.project(np.asarray(splits, float))  # type: ignore[return-value]
        if splits.shape[-1:] != self.lower.shape:
            raise InputError(f"splits have shape {splits.shape}, for {len(self.lower)} phases")
        if not self.lower.size:
            return splits
        xp: Any = splits.__array_namespace__()
        dtype = xp.result_type(splits, 1.0)
        wanted = self._nest(splits)
        least, most = (xp.asarray(self._nest(bound), dtype) for bound in (self.lower, self.upper))
        kinks = xp.concat([least - wanted, most - wanted], axis=-1)
        greens = xp.clip(
            wanted[..., None, :] + kinks[..., None], least[..., None, :], most[..., None, :]
        )
        lengths = greens.sum(axis=-1) + xp.asarray(self._ring_lost[..., None], dtype)
        barrier = self._barrier_lengths(kinks, lengths)
        shift = _interpolate(barrier[..., None, None], lengths, kinks)
        return self._flatten(xp.clip(wanted + shift, least, most))

    def sample(self, seed: int | np.random.Generator, count: int | None = None) -> np.ndarray:
        """Random plans, [phases] or [count, phases]; uniform where only minimum greens bind."""
        random = np.random.default_rng(seed)
        batch = () if count is None else (count,)
        weight = random.exponential(size=batch + self._slots.shape)
        weight *= self._nest(self.upper - self.lower > _LOCKED)
        ring_weight = weight.sum(axis=-1)
        spare = 1 - self._barrier_least.sum(axis=-1, keepdims=True)
        barrier = self._barrier_least + spare * _shares(ring_weight.sum(axis=-1))
        least = self._nest(self.lower)
        ring_spare = barrier[..., None] - self._ring_time(least)
        return self.project(self._flatten(least + ring_spare[..., None] * _shares(weight)))

    @cached_property
    def equal(self) -> Float[np.ndarray, " phases"]:
        """The feasible plan nearest to equal greens within each ring."""
        phases = self._is_phase.sum(axis=(1, 3), keepdims=True)
        green = 1 - self._ring_lost.sum(axis=1, keepdims=True)[..., None]
        share = np.broadcast_to(green / np.maximum(phases, 1), self._slots.shape)
        return self.project(self._flatten(share))

    @cached_property
    def basis(self) -> scipy.sparse.csr_array:
        """[phases, free] Orthonormal directions that keep every cycle, ring and locked phase."""
        if not self._junctions:
            return scipy.sparse.csr_array((0, 0))
        phases, blocks = [], []
        for junction in self._junctions:
            own = np.array([phase for rings in junction for ring in rings for phase in ring])
            member = [[np.isin(own, ring).astype(float) for ring in rings] for rings in junction]
            cycle = sum(rings[0] for rings in member)
            barriers = [ring - rings[0] for rings in member for ring in rings[1:]]
            is_free = (self.upper - self.lower)[own] > _LOCKED
            free = scipy.linalg.null_space(np.array([cycle, *barriers])[:, is_free])
            blocks.append(np.eye(len(own))[:, is_free] @ free)
            phases.append(own)
        basis = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
        return basis[np.argsort(np.concatenate(phases))]

    def _barrier_lengths(self, shifts: Any, lengths: Any) -> Any:
        """Share each cycle among its barriers so that their rings' shifts have the same sum."""
        xp = shifts.__array_namespace__()
        least = xp.asarray(self._barrier_least, shifts.dtype)
        most = xp.asarray(self._barrier_most, shifts.dtype)
        if self._slots.shape[1] == 1:
            return xp.ones_like(least)
        length = xp.clip(_merge_last_axes(lengths), least[..., None], most[..., None])
        # Where a ring's length stands still its shift jumps, so take the limits from both sides.
        from_above = _interpolate(length[..., None, :], lengths, shifts)
        from_below = -_interpolate(-length[..., None, :], -lengths, -shifts)
        both = xp.concat([from_below, from_above], axis=-1)
        price = xp.where(self._is_ring[..., None], both, 0).sum(axis=-2)
        length = xp.concat([length, length], axis=-1)
        prices = _merge_last_axes(price)
        cycle = _interpolate(prices[..., None, :], price, length).sum(axis=-2)
        fair = _interpolate(xp.ones_like(cycle[..., :1]), cycle, prices)
        return _interpolate(fair[..., None], price, length)[..., 0]

    def _ring_time(self, nested: np.ndarray) -> np.ndarray:
        return nested.sum(axis=-1) + self._ring_lost

    def _nest(self, values: Any) -> Any:
        """[*batch, phases] to [*batch, junctions, barriers, rings, phases], padded with zeros."""
        return values[..., self._slots] * self._is_phase

    def _flatten(self, nested: Any) -> Any:
        return nested.reshape(*nested.shape[:-4], self._slots.size)[..., self._slot_of_phase]


_LOCKED = 1e-12  # bounds this close leave a phase no room


def _slots(junctions: Sequence[Junction]) -> Int[np.ndarray, "junctions barriers rings phases"]:
    barriers = [rings for junction in junctions for rings in junction]
    rings = [ring for barrier in barriers for ring in barrier]
    widths = (max(map(len, level), default=1) for level in (junctions, barriers, rings))
    slots = np.full((len(junctions), *widths), -1)
    for j, junction in enumerate(junctions):
        for b, barrier in enumerate(junction):
            for r, ring in enumerate(barrier):
                slots[j, b, r, : len(ring)] = ring
    return slots


def _tighten(
    least: np.ndarray, most: np.ndarray, total_least: Any, total_most: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Narrow the bounds of parts to what the others, and the bounds of their total, leave."""
    others_least = least.sum(axis=-1, keepdims=True) - least
    others_most = most.sum(axis=-1, keepdims=True) - most
    least = np.maximum(least, total_least - others_most)
    return least, np.maximum(least, np.minimum(most, total_most - others_least))


def _shares(weight: np.ndarray) -> np.ndarray:
    return weight / np.maximum(weight.sum(axis=-1, keepdims=True), np.finfo(float).tiny)


def _merge_last_axes(values: Any) -> Any:
    return values.reshape(*values.shape[:-2], -1)


def _interpolate(query: Any, x: Any, y: Any) -> Any:
    """Evaluate rising polylines whose points come in any order; at a jump, take its top."""
    xp = x.__array_namespace__()
    is_left: Bool[np.ndarray, "... queries points"] = x[..., None, :] <= query[..., None]

    def neighbours(values: Any) -> tuple[Any, Any]:
        values = values[..., None, :]
        least, most = values.min(axis=-1, keepdims=True), values.max(axis=-1, keepdims=True)
        left = xp.where(is_left, values, least).max(axis=-1)
        return left, xp.where(is_left, most, values).min(axis=-1)

    (x_left, x_right), (y_left, y_right) = neighbours(x), neighbours(y)
    width = x_right - x_left
    fraction = xp.where(width > 0, query - x_left, 0) / xp.where(width > 0, width, 1)
    return y_left + fraction * (y_right - y_left)
