"""The derivative of equilibrium flows, by the implicit function theorem on Wardrop's condition.

A *detour* moves flow from one route in use to another with the same ends, and is a row of `D`.
Routes in use keep equal times. So if a change of the inputs would alter arc times by `dt` with
nobody re-routing, drivers answer by moving `-Dᵀz`, where `(D diag(slope) Dᵀ) z = D dt`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsig._assignment.solvers.batching import batched, widen
from jaxsig._assignment.solvers.choices import Choices, OptionValues, Shifts, Trips
from jaxsig._assignment.solvers.linear_algebra import conjugate_gradients
from jaxsig._assignment.solvers.supply import ArcValues, Supply, times_and_slopes

DetourValues = Float[Array, "detours batch"]

_PRODUCTS_PER_DETOUR = 4


class Detours(Protocol):
    """The matrix `D`, in whatever form a solver has it. It must be a pytree."""

    @property
    def carried(self) -> DetourValues:
        """The flow that each detour could move back."""

    def differences(self, values: ArcValues) -> DetourValues:
        """`D values`."""

    def arc_flow(self, shift: DetourValues) -> ArcValues:
        """`Dᵀ shift`."""

    def diagonal(self, slope: ArcValues) -> DetourValues:
        """`|D| slope`."""

    def solve(
        self, slope: ArcValues, diagonal: DetourValues, right_side: DetourValues
    ) -> DetourValues:
        """`z`, among the detours whose `diagonal` is not zero; NaN if it cannot be found."""


@jax.custom_jvp
def rerouted(detours: Detours, supply: Supply, flow: ArcValues) -> ArcValues:
    """Flows that are at equilibrium, with a derivative in which drivers keep them so."""
    return flow


@rerouted.defjvp
def _rerouted_jvp(primals: Any, tangents: Any) -> tuple[ArcValues, ArcValues]:
    detours, supply, _ = primals
    flow = rerouted(*primals)  # through the rule again, so that higher derivatives hold too
    time, time_change = jax.jvp(lambda s, x: s.arc_times()(x), (supply, flow), tangents[1:])
    slope = times_and_slopes(supply.arc_times(), flow)[1]
    diagonal = lax.stop_gradient(detours.diagonal(slope))
    # A route that one more step would empty is not in use, whatever trace of flow it has.
    is_used = detours.carried * diagonal > abs(detours.differences(time))
    diagonal = jnp.where(is_used, diagonal, 0)

    def arc_flow(shift: DetourValues) -> ArcValues:
        return detours.arc_flow(jnp.where(is_used, shift, 0))

    def differences(values: ArcValues) -> DetourValues:
        return jnp.where(is_used, detours.differences(values), 0)

    shift = lax.custom_linear_solve(
        lambda shift: differences(slope * arc_flow(shift)),
        differences(time_change),
        lambda _, right_side: detours.solve(slope, diagonal, jnp.where(is_used, right_side, 0)),
        symmetric=True,
    )
    return flow, tangents[2] - arc_flow(shift)


def flow_on_routes(
    choices: Choices, supply: Supply, trips: Trips, shares: OptionValues
) -> ArcValues:
    """The arc flows of shares that are at equilibrium, differentiable in `supply` and `trips`."""
    option_flow = lax.stop_gradient(shares) * choices.demand(trips)
    flow = widen(choices.background(trips) + choices.arc_flow(option_flow), supply)
    option_flow = widen(lax.stop_gradient(option_flow), flow)
    shifts = Shifts.around(choices, option_flow)
    return rerouted(_RouteDetours(shifts, jnp.where(shifts.is_base, 0, option_flow)), supply, flow)


class _RouteDetours(NamedTuple):
    """From the most used option of each choice to its others."""

    shifts: Shifts
    carried: DetourValues

    def differences(self, values: ArcValues) -> DetourValues:
        return self.shifts.reduced(self.shifts.choices.per_segment(values))

    def arc_flow(self, shift: DetourValues) -> ArcValues:
        return self.shifts.choices.arc_flow(self.shifts.balanced(shift))

    def diagonal(self, slope: ArcValues) -> DetourValues:
        return self.shifts.diagonal(self.shifts.choices.per_segment(slope))

    def solve(
        self, slope: ArcValues, diagonal: DetourValues, right_side: DetourValues
    ) -> DetourValues:
        choices, base_rank, _ = self.shifts
        return _solve(choices, base_rank, choices.per_segment(slope), diagonal, right_side)


@batched
def _solve(choices: Choices, *system: Array) -> DetourValues:
    base_rank, slope, diagonal, right_side = (widen(part, system) for part in system)
    is_base = choices.rank[:, None] == base_rank
    hessian = Shifts(choices.skipping_padding(), base_rank, is_base).hessian(slope)
    is_used, eps = diagonal > 0, float(jnp.finfo(slope.dtype).eps)

    def product(shift: DetourValues) -> DetourValues:
        """Routes can be linearly dependent, so the matrix gets a slight ridge."""
        image = hessian(jnp.where(is_used, shift, 0))
        return jnp.where(is_used, image, 0) + 100 * eps * diagonal * shift

    return shifts_by_products(product, right_side, jnp.where(is_used, 1 / diagonal, 0))


def shifts_by_products(
    product: Callable[[DetourValues], DetourValues],
    right_side: DetourValues,
    inverse_diagonal: DetourValues,
) -> DetourValues:
    """`z` by conjugate gradients, to as many digits as a derivative needs."""
    eps, most = float(jnp.finfo(right_side.dtype).eps), _PRODUCTS_PER_DETOUR * len(right_side)
    shift, _, residual = conjugate_gradients(product, right_side, inverse_diagonal, eps**0.6, most)
    return jnp.where(residual <= eps**0.3, shift, jnp.nan)  # NaN is better than a wrong value
