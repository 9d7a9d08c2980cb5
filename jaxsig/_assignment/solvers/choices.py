"""Reduces a route set to the distinct choices that the compiled code works on.

Pairs with one route have no choice. The others lose the arcs that all their routes share, and
pairs left with the same alternatives become one *choice* among *options*. Arcs that are in exactly
the same options form a *segment*. A choice's options are adjacent, in order of rank. The last
option, choice and segment are padding, with no flow.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from jaxsig._assignment.solvers.devices import runs_on_cpu
from jaxsig._assignment.solvers.linear_algebra import (
    IN_BOUNDS,
    NOWHERE,
    Incidence,
    bundle,
    bundles_needed,
    pad,
    rows_of,
    sum_rows,
)
from jaxsig._assignment.solvers.supply import AnyArray, ArcValues

OptionValues = Float[AnyArray, "options #batch"]
ChoiceValues = Float[AnyArray, "choices #batch"]
SegmentValues = Float[Array, "segments batch"]

PaddedSizes = tuple[int, ...]
Padding = Callable[[PaddedSizes], PaddedSizes]  # from the options and bundles that are needed

MARKED_OPTIONS = 31  # of each choice: one for each bit of `Choices.sharing`

_SMALLEST, _EXTRA = (256, 512), (1024, 4096)  # options, and bundles
_HEADROOM = 1.2
_FINE_SIZES = 512
_MOST_WASTE = 5
_VAST = 16384  # bundles
_BUNDLES_PER_OPTION, _MOST_VAST_WASTE = 4, 8
_TABLE = 2**20  # cells, of choices by arcs, that are summed at once


class Trips(NamedTuple):
    """The demand, as the choices see it. Vehicles an hour."""

    first_route_flow: ArcValues  # if every pair took its first route
    demand: ChoiceValues


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Choices:
    """Which options belong together, and which segments they use."""

    choice: Int[np.ndarray, " options"]
    rank: Int[np.ndarray, " options"]  # within the choice
    segment: Int[np.ndarray, " arcs"]
    by_option: Incidence
    by_segment: Incidence
    sharing: Int[np.ndarray, "BUNDLE bundles"]  # per entry of `by_option`, a bit per rank using it
    segments: int = field(metadata={"static": True})

    @property
    def options(self) -> int:
        return self.choice.shape[-1]

    @property
    def sizes(self) -> PaddedSizes:
        """The padded numbers of options and bundles, for which kernels are compiled."""
        return self.options, len(self.by_option.row)

    @property
    def count(self) -> int:
        """The padded number of choices, each of which has two options or more."""
        return self.options // 2

    @property
    def entries_per_plan(self) -> int:
        """The working memory of one plan's Newton steps, in numbers, generously."""
        return 24 * self.options + 2 * len(self.by_option.row) + 16 * len(self.segment)

    @property
    def is_vast(self) -> bool:
        """Whether the set is so large that it is padded coarsely, and products skip the padding."""
        return len(self.by_option.row) > _VAST

    def skipping_padding(self) -> "Choices":
        """The same choices, with quicker products that have no reverse derivative."""
        if not (self.is_vast and runs_on_cpu()):  # an accelerator would wait at each slab
            return self
        return replace(
            self,
            by_option=self.by_option.skipping(self.segments - 1),
            by_segment=self.by_segment.skipping(self.options - 1),
        )

    def total(self, values: OptionValues) -> OptionValues:
        """For each option, the sum over its choice; zero for padding."""
        choice = jnp.where(self.choice < self.count - 1, self.choice, NOWHERE)
        return rows_of(sum_rows(values, choice, self.count), self.choice)

    def least(self, values: Array) -> Array:
        """For each option, the minimum over its choice."""
        least = jax.ops.segment_min(values, self.choice, self.count, mode=IN_BOUNDS["mode"])
        return rows_of(least, self.choice)

    def rank_of_least(self, values: OptionValues) -> Int[Array, "options batch"]:
        """For each option, the first in its choice to have the minimum."""
        return self.least(jnp.where(values <= self.least(values), self.rank[:, None], self.options))

    def per_segment(self, values: ArcValues) -> SegmentValues:
        """Sums over each segment's arcs."""
        return sum_rows(values, self.segment, self.segments)

    def per_option(self, values: SegmentValues) -> OptionValues:
        """Sums over each option's segments."""
        return self.by_option.times(values, self.options)

    def segment_flow(self, flow: OptionValues) -> SegmentValues:
        return self.by_segment.times(flow, self.segments)

    def arc_flow(self, flow: OptionValues) -> ArcValues:
        return rows_of(self.segment_flow(flow), self.segment)

    def demand(self, trips: Trips) -> OptionValues:
        """For each option, the demand of its choice."""
        return rows_of(trips.demand, self.choice)

    def background(self, trips: Trips) -> ArcValues:
        """The arc flow that no choice can move."""
        first = jnp.where(self.rank[:, None] == 0, self.demand(trips), 0)
        rest = trips.first_route_flow - self.arc_flow(first)
        # Set a remainder that is only rounding error to zero, but keep its derivative.
        is_rounding = rest <= 16 * jnp.finfo(rest.dtype).eps * trips.first_route_flow
        return rest - jax.lax.stop_gradient(jnp.where(is_rounding, rest, 0))


class Shifts(NamedTuple):
    """Moves of flow from each choice's base, its most used option, to its other options.

    `D` has a row for each option: its segments less those of its base.
    """

    choices: Choices
    base_rank: Int[Array, "options batch"]
    is_base: Bool[Array, "options batch"]

    @classmethod
    def around(cls, choices: Choices, flow: OptionValues) -> "Shifts":
        base_rank = choices.rank_of_least(-flow)
        return cls(choices, base_rank, choices.rank[:, None] == base_rank)

    def of_base(self, values: OptionValues) -> OptionValues:
        """For each option, the value of its base."""
        first = jnp.arange(self.choices.options, dtype=jnp.int32) - self.choices.rank
        return jnp.take_along_axis(values, first[:, None] + self.base_rank, axis=0, mode="clip")

    def balanced(self, shift: OptionValues) -> OptionValues:
        """The change in every option's flow, with the bases giving what the others take."""
        return jnp.where(self.is_base, -self.choices.total(shift), shift)

    def reduced(self, values: SegmentValues) -> OptionValues:
        """`D values`."""
        sums = self.choices.per_option(values)
        return sums - self.of_base(sums)

    def hessian(self, slope: SegmentValues) -> Callable[[OptionValues], OptionValues]:
        """The product with `D diag(slope) Dᵀ`, for shifts that are zero at the bases."""
        choices = self.choices
        if self.is_base.shape[1] == 1:
            return lambda shift: self.reduced(slope * choices.segment_flow(self.balanced(shift)))
        # Each plan has bases of its own. Unlike picking them out, a factor works on whole rows.
        at_base = jax.lax.optimization_barrier(self.is_base.astype(slope.dtype))

        def product(shift: OptionValues) -> OptionValues:
            change = choices.segment_flow(shift - at_base * choices.total(shift))
            sums = choices.per_option(slope * change)
            return sums - choices.total(at_base * sums)

        return product

    def diagonal(self, slope: SegmentValues) -> OptionValues:
        """`|D| slope`; an overestimate where the base is past the marked options."""
        choices = self.choices
        base_bit = jnp.minimum(self.base_rank, MARKED_OPTIONS)

        def signed(option: Array, segments: Array, marks: Array) -> Any:
            bit = base_bit.at[option].get(mode="clip")
            return sum(
                rows_of(slope, segment) * (1 - 2 * (sharing[:, None] >> bit & 1))
                for segment, sharing in zip(segments, marks, strict=True)
            )

        zeros = jnp.zeros(jnp.broadcast_shapes(base_bit.shape, slope.shape[1:]), slope.dtype)
        own = choices.by_option.added_to(zeros, signed, choices.sharing)
        # A marked base shares all its segments with itself, so its own sum is negative.
        return jnp.where(self.is_base, 0, jnp.maximum(own + abs(self.of_base(own)), 0))


def merge(
    incidence: scipy.sparse.csr_array,
    pair: Int[np.ndarray, " routes"],
    key: Int[np.ndarray, " routes"],
    padding: Padding,
) -> tuple[Choices, Int[np.ndarray, " routes"]]:
    """Merge routes that are sorted by pair and key, and give the option that each became.

    A pair's only route becomes the last option, which is padding. A route's key is the sum of its
    arcs' keys, so differences of keys ignore the common arcs.
    """
    routes = np.bincount(pair)
    first = routes.cumsum() - routes
    rank = np.arange(len(pair)) - first[pair]
    signature = np.add.reduceat(scrambled(key - key[first[pair]]), first)
    choosers = np.flatnonzero(routes > 1)
    _, example, choice = np.unique(signature[choosers], return_index=True, return_inverse=True)
    example = choosers[example]

    sizes = routes[example]
    first_option = sizes.cumsum() - sizes
    option_choice = np.repeat(np.arange(len(sizes)), sizes)
    option_rank = np.arange(len(option_choice)) - first_option[option_choice]
    options = incidence[first[example][option_choice] + option_rank]
    choices = _choices(options, option_choice, option_rank, padding)

    pair_option = np.full(len(routes), choices.options - 1)
    pair_option[choosers] = first_option[choice]
    return choices, pair_option[pair] + rank


def scrambled(values: Int[np.ndarray, " count"]) -> Int[np.ndarray, " count"]:
    """Well-mixed 64-bit hashes, with the constants of SplitMix64. Zero stays zero."""
    bits = values.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits.view(np.int64)


def choice_sizes(
    needed: PaddedSizes,
    current: PaddedSizes | None,
    *,
    extra: bool = False,
    known: Collection[PaddedSizes] = (),
) -> PaddedSizes:
    """The least of the `known` sizes that fit, however wasteful, or else as `padded_sizes`.

    With `extra`, new sizes skip the smaller ones, for a set that is going to grow.
    """
    if fitting := [sizes for sizes in known if np.less(needed, sizes).all()]:
        return min(fitting)
    sizes = padded_sizes(needed, current, _SMALLEST)
    if sizes[1] > _VAST:
        return _vast_sizes(needed, current)
    return padded_sizes(needed, current, _EXTRA) if extra and sizes != current else sizes


def padded_sizes(
    needed: PaddedSizes, current: PaddedSizes | None, smallest: PaddedSizes
) -> PaddedSizes:
    """Sizes with room to spare. Each change costs a compilation, so all sizes change together."""
    if current and all(
        need < size <= max(_MOST_WASTE * need, least)
        for need, size, least in zip(needed, current, smallest, strict=True)
    ):
        return current
    sizes = (1 << int(_HEADROOM * need).bit_length() for need in needed)
    # A small set is solved most often and compiled soonest, so it has sizes in between.
    return tuple(
        max(least, 3 * size // 4 if _HEADROOM * need < 3 * size / 4 < _FINE_SIZES else size)
        for need, size, least in zip(needed, sizes, smallest, strict=True)
    )


def _vast_sizes(needed: PaddedSizes, current: PaddedSizes | None) -> PaddedSizes:
    """Few sizes, far apart: the bundles are a power of four, and the options follow from them."""
    least = max(needed[1], _BUNDLES_PER_OPTION * needed[0])
    if current and np.less(needed, current).all() and current[1] <= _MOST_VAST_WASTE * least:
        return current
    bundles = 4 ** math.ceil(math.log(max(least, _VAST) + 1, 4))
    return bundles // _BUNDLES_PER_OPTION, bundles


def _choices(
    options: scipy.sparse.csr_array, choice: np.ndarray, rank: np.ndarray, padding: Padding
) -> Choices:
    arcs = options.shape[1]
    option, arc, sharing = _distinctive(options, choice, rank)
    arc_signature = np.zeros(arcs, np.int64)
    np.add.at(arc_signature, arc, scrambled(np.arange(len(choice)) + 1)[option])
    _, example, arc_segment = np.unique(arc_signature, return_index=True, return_inverse=True)
    kept = np.flatnonzero((example[arc_segment] == np.arange(arcs))[arc])
    option, segment, sharing = option[kept], arc_segment.astype(np.int32)[arc[kept]], sharing[kept]

    needed = (len(choice) + 1, max(bundles_needed(option), bundles_needed(segment)) + 1)
    size, bundles = padding(needed)
    segments = min(arcs + 1, bundles)
    order = _stable_order(segment, arcs)
    return Choices(
        choice=pad(choice, size, size // 2 - 1),
        rank=pad(rank, size, 1),
        segment=arc_segment.astype(np.int32),
        by_option=bundle(option, segment, bundles, segments - 1),
        by_segment=bundle(segment[order], option[order], bundles, size - 1),
        sharing=bundle(option, sharing, bundles, 0).columns,
        segments=segments,
    )


def _distinctive(
    options: scipy.sparse.csr_array, choice: np.ndarray, rank: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries that some option of their choice lacks: option, arc, and `Choices.sharing`."""
    arcs, offsets, arc = options.shape[1], options.indptr, options.indices
    lengths, sizes = np.diff(offsets), np.bincount(choice)
    # One sum counts an arc's users in its high bits, and marks their ranks in its low ones.
    marks = np.where(rank < MARKED_OPTIONS, 1 << rank % MARKED_OPTIONS, 0) + (1 << MARKED_OPTIONS)
    at_once = max(1, min(_TABLE // arcs, len(sizes)))
    table, sums = np.zeros(at_once * arcs, np.int64), np.empty(len(arc), np.int64)
    bounds = np.append(np.flatnonzero(rank == 0)[::at_once], len(choice))
    for first, last in pairwise(bounds):
        own, entries = slice(first, last), slice(offsets[first], offsets[last])
        cell = np.repeat(choice[own] % at_once * arcs, lengths[own]) + arc[entries]
        np.add.at(table, cell, np.repeat(marks[own], lengths[own]))
        sums[entries], table[cell] = table[cell], 0
    kept = np.flatnonzero(sums < np.repeat(sizes[choice] << MARKED_OPTIONS, lengths))
    option = np.repeat(np.arange(len(choice), dtype=np.int32), lengths)[kept]
    return option, arc[kept], (sums[kept] & (1 << MARKED_OPTIONS) - 1).astype(np.int32)


def _stable_order(values: np.ndarray, limit: int) -> np.ndarray:
    """NumPy sorts 16-bit integers by radix, several times as fast as wider ones."""
    return np.argsort(values.astype(np.min_scalar_type(limit)), kind="stable")
