"""Total travel time along one or two splits, with every plan on the way feasible."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import scipy
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.assign import assign
from jaxsig._errors import ConvergenceError, InputError, check_number, some_of
from jaxsig._gradients.objective import Batch, Variables
from jaxsig._model.columns import Label, as_label
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem, with_plan
from jaxsig._search.starts import starting_plan

_POINTS = {1: 161, 2: 31}  # along each split, by their number
_GAP = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 1e-5}  # neighbours are subtracted
_PENALTY = 1e4  # on a constraint, which then holds to about the inverse of its square
_SLACK = 1e-6  # of a cycle


@dataclass(frozen=True, eq=False, kw_only=True)
class Slice:
    """Total time on a grid with an axis for each of `phases`.

    Attributes:
        values: The splits along each axis.
        total_time: Vehicle-hours; NaN where no plan is feasible, or the gap was missed.
        minima: The grid positions that are lower than all around them, and the lowest of all.
        plan, plan_total_time: The splits of `phases` in the plan that is sliced, and its total.
        missed: How many equilibria missed the gap.
    """

    phases: tuple[tuple[Label, Label], ...]
    values: tuple[Float[np.ndarray, " points"], ...]
    total_time: Float[np.ndarray, "*points"]
    minima: Int[np.ndarray, "minima axes"]
    plan: Float[np.ndarray, " axes"]
    plan_total_time: float
    missed: int


def slice_objective(
    problem: Problem,
    phases: Sequence[Any],
    *,
    splits: Plan | ArrayLike | None = None,
    span: float | None = None,
    points: int | None = None,
    gap: float | None = None,
) -> Slice:
    """Solve a slice as one batch. See `jaxsig.plot.objective_slice`."""
    roads_of(problem)
    if isinstance(splits, Plan):
        problem, splits = with_plan(problem, splits), None
    plans, moved = problem.plans, _positions(problem, phases)
    points = _POINTS[len(moved)] if points is None else points
    check_number("points", points, above=2, whole=True)
    span = 1.0 if span is None else span
    check_number("span", span)
    plan = starting_plan(problem, "current" if splits is None else splits)
    lowest, highest = np.maximum(plans.lower, plan - span), np.minimum(plans.upper, plan + span)
    values = tuple(np.linspace(lowest[phase], highest[phase], points) for phase in moved)
    grid = plans_through(plans, plan, moved, np.array(list(product(*values))))
    is_feasible = ~np.isnan(grid).any(axis=1)

    gap = _GAP[problem.dtype] if gap is None else gap
    own = assign(problem, plan, gap=gap)
    solved = assign(problem, grid[is_feasible], gap=gap, start=own, strict=False)
    converged = np.asarray(solved.converged)
    if not converged.any():
        raise ConvergenceError(f"no plan of the slice reached a gap of {gap:.2e}", solved)
    total = np.full((points,) * len(moved), np.nan)
    total.flat[is_feasible] = np.where(converged, solved.total_time, np.nan)
    return Slice(
        phases=tuple(problem.phases[phase] for phase in moved),
        values=values,
        total_time=total,
        minima=_minima(total, noise=gap * float(own.total_time)),
        plan=plan[moved],
        plan_total_time=float(own.total_time),
        missed=int((~converged).sum()),
    )


def plans_through(
    plans: FeasiblePlans,
    plan: Variables,
    moved: list[int],
    values: Float[np.ndarray, "batch moved"],
) -> Batch:
    """The feasible plans nearest to `plan` with these values at `moved`; NaN where none is."""
    found = np.tile(plan, (len(values), 1))
    for junction in set(plans.junction[moved]):
        own = np.flatnonzero((plans.junction == junction) & (plans.upper - plans.lower > _SLACK))
        axes = [axis for axis, phase in enumerate(moved) if phase in own]
        free = plans.basis[own]
        identity = np.eye(len(own))
        held = identity - (free @ free.T).toarray()  # the directions that break a cycle or a ring
        pinned = np.array([own == moved[axis] for axis in axes])
        system = np.vstack([identity, _PENALTY * held, _PENALTY * pinned])
        room = (plans.lower[own] - plan[own], plans.upper[own] - plan[own])
        wanted, position = np.unique((values - plan[moved])[:, axes], axis=0, return_inverse=True)
        targets = np.pad(_PENALTY * wanted, ((0, 0), (2 * len(own), 0)))
        steps = [scipy.optimize.lsq_linear(system, row, room, "bvls").x for row in targets]
        found[:, own] += np.array(steps)[position.ravel()]
    found = plans.project(found)
    found[(abs(found[:, moved] - values) > _SLACK).any(axis=1)] = np.nan
    return found


def _positions(problem: Problem, phases: Sequence[Any]) -> list[int]:
    """Where the phases are in a plan, if each is free to move whatever the other does."""
    known: dict[Any, int] = {phase: position for position, phase in enumerate(problem.phases)}
    if not known:
        raise InputError('there are no signals; give a table, or "auto", as signals')
    moved = []
    for phase in phases:
        label = tuple(map(as_label, phase)) if isinstance(phase, tuple | list) else None
        if label not in known:
            raise InputError(f"{phase!r} is not a (junction, phase) among {some_of(list(known))}")
        moved.append(known[label])
        if problem.plans.upper[moved[-1]] - problem.plans.lower[moved[-1]] <= _SLACK:
            raise InputError(f"phase {phase!r} is locked by its bounds, or by the other phases'")
    if np.linalg.matrix_rank(problem.plans.basis[moved].toarray(), tol=_SLACK) < len(moved):
        raise InputError(
            f"the split of {phases[0]!r} fixes that of {phases[1]!r}; slice along one of them"
        )
    return moved


def _minima(total: Float[np.ndarray, "*points"], noise: float) -> Int[np.ndarray, "minima axes"]:
    height = np.nan_to_num(total, nan=np.inf)
    # In two dimensions a slanting valley dips at every few points, so look two points around.
    around = np.ones((2 * total.ndim + 1,) * total.ndim, bool)
    around[(total.ndim,) * total.ndim] = False
    others = scipy.ndimage.minimum_filter(height, footprint=around, mode="constant", cval=np.inf)
    is_minimum = height < others - noise
    is_minimum.flat[height.argmin()] = True
    return np.argwhere(is_minimum)
