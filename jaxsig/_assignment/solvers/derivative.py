"""The derivative of equilibrium flows, by the implicit function theorem on Wardrop's condition.

A *detour* moves flow from one route in use to another with the same ends, and is a row of `D`.
Routes in use keep equal times. So if a change of the inputs would alter arc times by `dt` with
nobody re-routing, drivers answer by moving `-Dᵀz`, where `(D diag(slope) Dᵀ) z = D dt`. Each solver
has `D` in a form of its own, and so has its own *response*, which gives `Dᵀz`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxsig._assignment.solvers.batching import batched, widen
from jaxsig._assignment.solvers.choices import Choices, OptionValues, Shifts, Trips
from jaxsig._assignment.solvers.linear_algebra import conjugate_gradients
from jaxsig._assignment.solvers.supply import ArcValues, Supply, times_and_slopes

DetourValues = Float[Array, "detours batch"]

_PRODUCTS_PER_DETOUR = 4


@jax.custom_jvp
def rerouted(response: Partial, supply: Supply, flow: ArcValues) -> ArcValues:
    """Flows that are at equilibrium, with a derivative in which drivers keep them so.

    Args:
        response: Of the times, their slopes and `dt`. It is NaN where it cannot be found.
    """
    return flow


@rerouted.defjvp
def _rerouted_jvp(primals: Any, tangents: Any) -> tuple[ArcValues, ArcValues]:
    response, supply, _ = primals
    flow = rerouted(*primals)  # through the rule again, so that higher derivatives hold too
    time, time_change = jax.jvp(lambda s, x: s.arc_times()(x), (supply, flow), tangents[1:])
    slope = times_and_slopes(supply.arc_times(), flow)[1]
    # Along the detours the response inverts the slopes, and so has the derivative of an inverse.
    moved = lax.custom_linear_solve(
        lambda moved: slope * moved,
        time_change,
        lambda _, time_change: response(time, slope, time_change),
        symmetric=True,
    )
    return flow, tangents[2] - moved


def is_in_use(
    carried: DetourValues, diagonal: DetourValues, excess: DetourValues
) -> Bool[Array, "detours batch"]:
    """A route that one more step would empty is not in use, whatever trace of flow it has.

    Args:
        carried, diagonal, excess: The flow that a detour could move back, `|D| slope` and `D time`.
    """
    return carried * diagonal > abs(excess)


def flow_on_routes(
    choices: Choices, supply: Supply, trips: Trips, shares: OptionValues
) -> ArcValues:
    """The arc flows of shares that are at equilibrium, differentiable in `supply` and `trips`."""
    option_flow = lax.stop_gradient(shares) * choices.demand(trips)
    flow = widen(choices.background(trips) + choices.arc_flow(option_flow), supply)
    return rerouted(Partial(_response, choices, lax.stop_gradient(option_flow)), supply, flow)


@batched
def _response(choices: Choices, *state: Array) -> ArcValues:
    """The detours lead from the most used option of each choice to its others."""
    option_flow, *on_arcs = (widen(part, state) for part in state)
    time, slope, time_change = map(choices.per_segment, on_arcs)
    shifts = Shifts.around(choices.skipping_padding(), option_flow)
    hessian, diagonal = shifts.hessian(slope), shifts.diagonal(slope)
    is_used = is_in_use(option_flow, diagonal, shifts.reduced(time))
    ridge = 100 * float(jnp.finfo(slope.dtype).eps) * diagonal  # as routes can be dependent

    def product(shift: DetourValues) -> DetourValues:
        return jnp.where(is_used, hessian(shift) + ridge * shift, 0)

    right_side, inverse = (
        jnp.where(is_used, x, 0) for x in (shifts.reduced(time_change), 1 / diagonal)
    )
    shift = jnp.where(is_used, shifts_by_products(product, right_side, inverse), 0)
    return shifts.choices.arc_flow(shifts.balanced(shift))


def shifts_by_products(
    product: Callable[[DetourValues], DetourValues],
    right_side: DetourValues,
    inverse_diagonal: DetourValues,
) -> DetourValues:
    """`z` by conjugate gradients, to as many digits as a derivative needs."""
    eps, most = float(jnp.finfo(right_side.dtype).eps), _PRODUCTS_PER_DETOUR * len(right_side)
    shift, _, residual = conjugate_gradients(product, right_side, inverse_diagonal, eps**0.6, most)
    return jnp.where(residual <= eps**0.3, shift, jnp.nan)  # NaN is better than a wrong value
