"""Gradient projection on one block of choices after another, for one plan on a vast route set.

Far from equilibrium most routes must be emptied or filled, and conjugate gradients, which know of
no bounds, waste their steps. Here each block keeps its flows feasible, and sees the times that the
blocks before it left. Choices are in the order of their hashes, so those of a block seldom overlap.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsig._assignment.solvers.choices import OptionValues, SegmentValues, Shifts
from jaxsig._assignment.solvers.linear_algebra import IN_BOUNDS, rows_of, sum_rows

_SEGMENTS_PER_BUNDLE = 16  # of a block, so that its routes load few segments twice
_BLOCKS = (64, 2048)  # the fewest and the most bundles in one
_FIRST_PACE, _PACES = 0.5, (1e-3, 1.5)  # as shares of each route's own Newton step
_NEARLY_BEST = 0.55  # a whole move that is under twice the best one still gains
_STAGGER = 0.382  # of a block, from one sweep to the next


def swept(
    shifts: Shifts, flow: OptionValues, time: SegmentValues, slope: SegmentValues, sweeps: int
) -> OptionValues:
    """The option flows after some sweeps, with times that are linear in the segments' flows."""
    choices, diagonal = shifts.choices, shifts.diagonal(slope)[:, 0]
    size = int(np.clip(choices.segments // _SEGMENTS_PER_BUNDLE, *_BLOCKS))
    place, slope = jnp.arange(size, dtype=jnp.int32), slope[:, 0]
    is_used = choices.by_option.columns[0] < choices.segments - 1
    blocks = is_used.sum(dtype=jnp.int32) // size + 2

    # Padding on both sides lets the blocks start at another place in each sweep.
    row = jnp.where(is_used, choices.by_option.row, choices.options - 1)
    row = jnp.pad(row, (size + 1, 2 * size), constant_values=(-1, choices.options - 1))
    columns = jnp.pad(choices.by_option.columns, ((0, 0), (size + 1, 2 * size)))
    to_base = jnp.pad(shifts.base_rank[:, 0] - choices.rank, (0, size))
    inverse = jnp.pad(1 / jnp.maximum(diagonal, jnp.finfo(diagonal.dtype).tiny ** 0.5), (0, size))

    def move_block(number: Array, state: Any) -> Any:
        flows, time, pace = state
        sweep, block = jnp.divmod(number, blocks)
        start = 1 + block * size + sweep * int(_STAGGER * size) % size
        # Only an option that is wholly in the block can move, and only if its base is too.
        first = row[start - 1] + 1
        count = jnp.minimum(row[start + size] - first, size - 1)
        option = lax.dynamic_slice_in_dim(row, start, size) - first
        option = jnp.where((option >= 0) & (option < count), option, size - 1)
        segments = lax.dynamic_slice_in_dim(columns, start, size, axis=1)
        flow, base, step = (
            lax.dynamic_slice_in_dim(x, first, size) for x in (flows, to_base, inverse)
        )
        base += place
        base = jnp.where((place < count) & (base >= 0) & (base < count), base, place)

        option_time = sum_rows(sum(rows_of(time, own) for own in segments), option, size)
        excess = option_time - rows_of(option_time, base)
        shift = _feasible(-pace * excess * step, flow, base)
        change = shift - sum_rows(shift, base, size)
        by_entry = jnp.broadcast_to(rows_of(change, option), segments.shape)
        moved = jnp.zeros_like(time).at[segments].add(by_entry, **IN_BOUNDS)

        # A whole move empties routes, so the pace is adapted until whole moves are about right.
        curvature = (slope * moved**2).sum()
        best = jnp.where(curvature > 0, -(excess * shift).sum() / curvature, 1)
        length = jnp.where(best > _NEARLY_BEST, 1, best)
        flow = jnp.maximum(flow + length * change, 0)
        return (
            lax.dynamic_update_slice_in_dim(flows, flow, first, axis=0),
            time + length * slope * moved,
            jnp.clip(pace * jnp.clip(best, 1 / 3, 3) ** 0.3, *_PACES),
        )

    state = jnp.pad(flow[:, 0], (0, size)), time[:, 0], jnp.asarray(_FIRST_PACE, flow.dtype)
    return lax.fori_loop(jnp.int32(0), sweeps * blocks, move_block, state)[0][:-size, None]


def _feasible(shift: Array, flow: Array, base: Array) -> Float[Array, " options"]:
    """No option gives more than it has, and no base more than it has and gets."""
    loss, gain = jnp.clip(-shift, 0, flow), jnp.maximum(shift, 0)
    spare, wanted = flow + sum_rows(loss, base, len(flow)), sum_rows(gain, base, len(flow))
    return gain * rows_of(jnp.where(wanted > spare, spare / wanted, 1), base) - loss
