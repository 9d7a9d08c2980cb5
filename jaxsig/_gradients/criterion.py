"""The objective's value at each equilibrium of a batch, and its derivatives at fixed flows."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.result import Equilibrium, Shared, assemble, measure
from jaxsig._assignment.solvers.chunks import compiled
from jaxsig._assignment.solvers.solver import Solution
from jaxsig._assignment.solvers.supply import ArcValues, PairValues
from jaxsig._errors import InputError
from jaxsig._gradients.guard import Guard
from jaxsig._model.costs import HOUR
from jaxsig._model.people import People, people_of
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem
from jaxsig._model.progression import with_progression
from jaxsig._model.supply import ArcSupply, stiffness

Function = Callable[[Problem, Equilibrium], ArrayLike]

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Criterion:
    """The total time of vehicles or of people, with or without a guard, or the user's function.

    Attributes:
        varies_timing: Whether plans differ in their cycles or offsets. If they do not, the function
            sees those as plain NumPy arrays.
    """

    problem: Problem | None = None
    function: Function | None = field(default=None, metadata={"static": True})
    varies_timing: bool = field(default=False, metadata={"static": True})
    guard: Guard | None = None
    people: People | None = None

    @property
    def is_total_time(self) -> bool:
        return self.function is None and self.guard is None and self.people is None

    @classmethod
    def of(cls, problem: Problem, function: Function | None, *, varies_timing: bool) -> "Criterion":
        if function is None:
            return cls(people=people_of(problem))
        if not _takes_two(function):
            raise InputError(
                f"objective must be a function of (problem, equilibrium), not {function!r}"
            )
        # A new object, so that it is traced anew: the arrays that it refers to may have changed.
        return cls(problem, partial(function), varies_timing)

    def __call__(
        self, supply: ArcSupply, demand: PairValues, solved: Solution[Any]
    ) -> Float[Array, " batch"]:
        if self.guard is not None:
            return self.guard(supply, demand, solved.flow)
        supply = with_progression(supply, demand, solved.flow)
        measures = measure(supply, solved.flow)
        if self.function is None:
            return measures.hours(self.people)
        demand = jnp.broadcast_to(demand, (len(demand), len(solved.gap)))
        each = jax.tree.map(lambda leaf: leaf[..., None], (solved, measures))
        return jax.vmap(partial(self._of_one, supply), (0, 1, -2))(supply.plan, demand, each)

    def _of_one(self, supply: ArcSupply, plan: Plan, demand: Array, found: Any) -> Array:
        assert self.problem is not None
        assert self.function is not None
        problem, (solved, measures) = (
            replace(self.problem, splits=plan.splits, demand=demand),
            found,
        )
        if supply.offsets is None:
            plan = plan._replace(offsets=jnp.asarray(problem.current_plan.offsets, demand.dtype))
        if self.varies_timing:
            problem = replace(problem, _timing=(plan.cycles, plan.offsets))
        shared = Shared.of(plan, demand, solved.gap[0])
        equilibrium = assemble(plan.splits, solved, measures, shared, supply, roads_of(problem).id)
        try:
            value = self.function(problem, equilibrium)
        except _NOT_TRACEABLE as error:
            raise InputError(
                "objective must run under jax.jit: use jax.numpy, and jnp.where in place of `if` "
                "or a mask"
            ) from error
        if not isinstance(value, jax.Array | np.ndarray | float | int) or jnp.ndim(value):
            what = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise InputError(f"objective must return one number, not {what}")
        return jnp.asarray(value, plan.splits.dtype)


class PartialDerivatives(NamedTuple):
    """Of a batch's values, with everything else held fixed. The batch is the last axis.

    Attributes:
        by_plan: With respect to the splits, the cycles and the offsets.
        curvature: A positive estimate of the second derivative in each split.
    """

    value: Float[Any, " batch"]
    by_plan: tuple[Float[Any, "_ batch"], ...]
    by_flow: ArcValues
    curvature: Float[Any, "phases batch"]


@partial(compiled, quickly=True)
def values_of(
    criterion: Criterion, supply: ArcSupply, demand: PairValues, solved: Solution[Any]
) -> Array:
    return criterion(supply, demand, solved)


@partial(compiled, quickly=True)
def partial_derivatives(
    criterion: Criterion, supply: ArcSupply, demand: PairValues, solved: Solution[Any]
) -> PartialDerivatives:
    def with_slopes(criterion: Criterion) -> tuple[Array, Plan, Array]:
        def values(plan: Plan, flow: Array) -> Array:
            return criterion(supply.under(plan), demand, solved._replace(flow=flow))

        value, pull_back = jax.vjp(values, supply.plan, solved.flow)
        by_plan, by_flow = pull_back(jnp.ones_like(value))
        return value, by_plan, by_flow

    def size(_: Array, by_plan: Plan, by_flow: Array) -> Array:
        """By the slopes, which no constant in the objective changes."""
        of_splits = abs(by_plan.splits.T * supply.splits).sum(axis=0)
        return of_splits + abs(by_flow * solved.flow).sum(axis=0)

    value, by_plan, by_flow = own = with_slopes(criterion)
    curvature = supply.seconds_per_unit / HOUR * stiffness(supply, solved.flow[: supply.groups])
    if criterion.function is not None or criterion.people is not None:
        # That of the total time, in the objective's units.
        curvature *= size(*own) / size(*with_slopes(Criterion()))
    return PartialDerivatives(value, tuple(part.T for part in by_plan), by_flow, curvature)


def _takes_two(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    return True
