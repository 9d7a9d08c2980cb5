"""The derivative of equilibrium flows, from the equilibrium condition rather than the solver.

Routes in use keep equal times. If a change of the inputs would alter arc times by `dt` with every
route keeping its share, drivers answer by moving `-Dᵀz`, where `(D diag(slope) Dᵀ) z = D dt`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxsig._equilibrium.batching import batched, widen
from jaxsig._equilibrium.choices import Choices, OptionValues, SegmentValues, Shifts, Trips
from jaxsig._equilibrium.conjugate_gradients import conjugate_gradients
from jaxsig._equilibrium.supply import ArcValues, Supply, times_and_slopes

_PRODUCTS_PER_OPTION = 4


def equilibrium_flow(
    choices: Choices, supply: Supply, trips: Trips, shares: OptionValues
) -> ArcValues:
    """The arc flows of shares that are at equilibrium, differentiable in `supply` and `trips`."""
    shares = lax.stop_gradient(shares)
    option_flow = shares * choices.demand(trips)
    flow = widen(choices.background(trips) + choices.arc_flow(option_flow), supply)
    return _rerouting(choices, widen(lax.stop_gradient(option_flow), flow), supply, flow)


@jax.custom_jvp
def _rerouting(
    choices: Choices, option_flow: OptionValues, supply: Supply, flow: ArcValues
) -> ArcValues:
    return flow


@_rerouting.defjvp
def _rerouting_jvp(primals: Any, tangents: Any) -> tuple[ArcValues, ArcValues]:
    choices, option_flow, supply, _ = primals
    flow = _rerouting(*primals)  # through the rule again, so that higher derivatives hold too
    time, time_change = jax.jvp(lambda s, x: s.arc_times()(x), (supply, flow), tangents[2:])
    slope = choices.per_segment(times_and_slopes(supply.arc_times(), flow)[1])
    shifts = Shifts.around(choices, option_flow)
    diagonal = lax.stop_gradient(shifts.diagonal(slope))
    # A route that one more step would empty is not in use, whatever trace of flow it has.
    is_used = option_flow * diagonal > abs(shifts.reduced(choices.per_segment(time)))
    diagonal = jnp.where(is_used & ~shifts.is_base, diagonal, 0)

    shift = lax.custom_linear_solve(
        lambda shift: _product(shifts, slope, diagonal, shift),
        _masked(diagonal > 0, shifts.reduced(choices.per_segment(time_change))),
        lambda _, right_side: _solve(choices, (shifts.base_rank, slope, diagonal, right_side)),
        symmetric=True,
    )
    return flow, tangents[3] - choices.arc_flow(shifts.balanced(_masked(diagonal > 0, shift)))


def _product(
    shifts: Shifts, slope: SegmentValues, diagonal: OptionValues, shift: OptionValues
) -> OptionValues:
    """The Hessian on the routes in use. Routes depend on each other, hence the slight ridge."""
    ridge = 100 * jnp.finfo(slope.dtype).eps * diagonal
    product = shifts.hessian_product(slope, _masked(diagonal > 0, shift))
    return _masked(diagonal > 0, product) + ridge * shift


@batched
def _solve(choices: Choices, system: Any) -> OptionValues:
    base_rank, slope, diagonal, right_side = (widen(part, system) for part in system)
    shifts = Shifts(choices, base_rank, choices.rank[:, None] == base_rank)
    tolerance = float(jnp.finfo(slope.dtype).eps) ** 0.6
    shift, residual = conjugate_gradients(
        lambda shift: _product(shifts, slope, diagonal, shift),
        right_side,
        _masked(diagonal > 0, 1 / diagonal),
        tolerance,
        _PRODUCTS_PER_OPTION * choices.options,
    )
    return jnp.where(residual <= tolerance**0.5, shift, jnp.nan)  # never a quietly wrong derivative


def _masked(is_kept: Bool[Array, "options batch"], values: OptionValues) -> OptionValues:
    return jnp.where(is_kept, values, 0)
