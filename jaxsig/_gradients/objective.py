"""What a search minimises: a function of the equilibrium under a plan, averaged over demands."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxsig._assignment.arguments import checked_gap, checked_iterations, checked_splits, roads_of
from jaxsig._assignment.assign import Assigner
from jaxsig._assignment.choosing import is_small
from jaxsig._assignment.equilibrium import rerouting_gradient
from jaxsig._assignment.progression import with_progression_on_host
from jaxsig._assignment.result import Equilibrium, Shared, as_start
from jaxsig._assignment.solvers import frank_wolfe
from jaxsig._assignment.solvers.chunks import OutOfTimeError, chunks_for, compiled, concatenate
from jaxsig._assignment.solvers.solver import Solution
from jaxsig._errors import InputError
from jaxsig._gradients.criterion import (
    Criterion,
    Function,
    PartialDerivatives,
    partial_derivatives,
    values_of,
)
from jaxsig._gradients.fixed_flows import FixedFlows
from jaxsig._gradients.guard import Guard
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._model.plan import Plan
from jaxsig._model.plan_space import PlanSpace
from jaxsig._model.problem import Problem
from jaxsig._model.route_choice import Logit

Variables = Float[np.ndarray, " variables"]  # of one plan; the splits, unless more varies
Batch = Float[np.ndarray, "batch variables"]
Values = Float[np.ndarray, " batch"]

_SOLVED_AGAIN = 16  # equilibria at a time, few enough for each to keep its routes
_PROBED_SHARES = (0.01, 0.1, 1)  # of all trips, on any one arc


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A batch of plans and their values. Indexing gives a smaller batch, never a lone plan.

    Attributes:
        splits: [batch, variables] The splits; or, if more varies, the variables of the space.
        value: [batch] Infinite where an equilibrium missed its gap.
    """

    splits: Batch
    value: Values
    _equilibria: Equilibrium  # on the host; each plan's demands are adjacent

    @property
    def best(self) -> "Evaluation":
        """The plan with the least value, as a batch of one."""
        return self[self.value.argmin()]

    @property
    def gap(self) -> Values:
        """[batch] The relative gap of each plan's equilibrium, or the worst over its demands."""
        return np.asarray(self._equilibria.gap).reshape(len(self), -1).max(axis=1)

    @property
    def iterations(self) -> Int[np.ndarray, " batch"]:
        """[batch] As `Equilibrium.iterations`, or the most over each plan's demands."""
        return np.asarray(self._equilibria.iterations).reshape(len(self), -1).max(axis=1)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> "Evaluation":
        plans = np.atleast_1d(np.arange(len(self))[index])
        rows = np.arange(len(self._equilibria)).reshape(len(self), -1)[plans].ravel()
        return Evaluation(self.splits[plans], self.value[plans], self._equilibria[rows])

    def __repr__(self) -> str:
        return f"Evaluation({len(self)} plans, least value {self.value.min():.10g})"


class Objective:
    """Values and exact gradients of plans. It holds no state, so a call changes no later one.

    `optimize` makes one and hands it to the method. The built-in methods use nothing else.

    Args:
        function: `function(problem, equilibrium)`, a JAX scalar; by default the total time.
        demands: [scenarios, pairs] The value is then a mean, each at its own equilibrium.
        weights: [scenarios] The weights of that mean.
        gap, solver: As for `assign`.
        space: The `PlanSpace` whose variables describe a plan. By default they are the splits.

    Attributes:
        problem: The problem.
        hints: Plans that `optimize` knows to be promising.
    """

    def __init__(
        self,
        problem: Problem,
        function: Function | None = None,
        *,
        demands: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        gap: float | None = None,
        solver: str = "newton",
        space: PlanSpace | None = None,
    ) -> None:
        roads_of(problem)
        checked_iterations(solver, None)
        self.problem = problem
        self.hints: tuple[Variables, ...] = ()
        if space is not None:
            self.space = space
        gap = checked_gap(problem, gap)
        self._solver = Assigner(gap, solver, purpose="search", extra_padding=True)
        self._demands, self._weights = _checked_demands(problem, demands, weights)
        varies_timing = space is not None and space._scope.vary != {"splits"}
        self._criterion = Criterion.of(problem, function, varies_timing=varies_timing)
        self._has_scenarios = demands is not None
        self._is_total_time = self._criterion.is_total_time and demands is None
        self._observer: Callable[[Evaluation, bool], None] | None = None

    @cached_property
    def space(self) -> PlanSpace:
        """What the variables of a plan stand for."""
        return PlanSpace._of_splits(self.problem)

    @property
    def plans(self) -> FeasiblePlans:
        """The values that the variables may take; `space.feasible`."""
        return self.space.feasible

    @property
    def gap(self) -> float:
        """The relative gap to which plans are solved."""
        return self._solver.gap

    @property
    def is_travel_time(self) -> bool:
        """Whether the values are hours of travel, whose relative error is about `gap`."""
        return self._criterion.function is None

    @property
    def counts_first_day(self) -> bool:
        """Whether the values include the total on today's routes, as under the guard."""
        return self._criterion.guard is not None

    @property
    def retimed_share(self) -> float:
        """The share of the junctions that are not held. Tolerances on the value shrink with it."""
        return self.space._scope.retimed_share

    @property
    def shares_routes(self) -> bool:
        """Whether the plans of a batch share their routes, which makes a wide batch cheap."""
        return not (self._is_logit or is_small(roads_of(self.problem).graph))

    @property
    def seconds_left(self) -> float:
        """Until the search's time limit; infinite without one."""
        return self._solver.deadline - time.perf_counter()

    def check_time(self) -> None:
        """End the search if its time is up. Solving a plan does so too."""
        if self.seconds_left <= 0:
            raise OutOfTimeError

    def __call__(
        self, splits: ArrayLike, start: Evaluation | None = None, *, gap: float = 0.0
    ) -> Evaluation:
        """Solve one plan or a batch. Only a feasible plan can become the search's result.

        Args:
            splits: [variables] or [batch, variables].
            start: An earlier evaluation. Each plan starts from the nearest one in it, which is
                many times quicker than from empty roads.
            gap: A looser gap that will do this time. Such values are not kept as the best.
        """
        if self.space._is_splits:
            checked_splits(self.problem, splits)
        values = np.array(self.plans._checked("splits", splits), float, ndmin=2)
        plan = self.space._decoded(values)
        checked_splits(self.problem, plan.splits)
        solver = replace(self._solver, gap=max(self.gap, gap))
        if start is not None and not isinstance(start, Evaluation):
            raise InputError(f"start must be an Evaluation, not {type(start).__name__}")
        if self.shares_routes and len(values) > 2 and (start is None or len(start) == 1):
            solver = replace(solver, purpose="assign")  # they may be too unlike to share routes
        self.check_time()
        solved = self._solved(solver, plan, self._nearest(values, start))
        evaluation = self._evaluated(values, solved)
        if not np.isfinite(evaluation.value).all():
            self.check_time()
        if self._observer is not None:
            self._observer(evaluation, gap <= self.gap)
        return evaluation

    def gradient(self, evaluation: Evaluation) -> Batch:
        """[batch, variables] The exact gradient, with drivers re-routing; see `plans.tangent`."""
        return self.gradient_and_curvature(evaluation)[0]

    def gradient_and_curvature(self, evaluation: Evaluation) -> tuple[Batch, Batch]:
        """The gradient, and a positive estimate of each second derivative with flows fixed."""
        solved = evaluation._equilibria
        if solved._has_own_states or self._is_logit:  # which needs only the flows
            slopes, curvature = self._derivatives(solved)
        else:  # as after Frank-Wolfe, or a batch too large for each plan to keep its routes
            blocks = np.array_split(np.arange(len(solved)), -(-len(solved) // _SOLVED_AGAIN))
            parts = [self._derivatives(self._by_newton(solved[at])) for at in blocks]
            slopes, curvature = concatenate(parts)
        curvature = self.space._sum_over_phases(self._mean(curvature.T))
        return self._in_variables(evaluation, slopes), curvature

    def fixed_flows(self, evaluation: Evaluation, assignment: Any = None) -> FixedFlows:
        """The drivers of an evaluation's first plan, kept on their routes.

        Args:
            assignment: The `assignment` of an earlier `FixedFlows`, to use instead of those routes.
        """
        solved = evaluation[0]._equilibria
        supply, flow = solved._supply(self.problem, on_host=True), solved._arc_flow.T
        supply = replace(with_progression_on_host(supply, self._demands.T, flow), offsets=None)
        none = np.zeros(flow.shape[1], np.int32)
        return FixedFlows(
            assignment=frank_wolfe.Iterate(
                *(assignment or (flow, flow, flow, none.astype(flow.dtype), none))
            ),
            _supply=supply,
            _graph=roads_of(self.problem).graph,
            _demand=self._demands.T,  # type: ignore[arg-type]
            _weights=self._weights.astype(flow.dtype),  # type: ignore[arg-type]
            _space=self.space,
            _memory=self._frank_wolfe_memory,
        )

    def distances_from(self, junction: int) -> Float[np.ndarray, " junctions"]:
        """The free-flow time from the junction at this position to each, ignoring one-way rules."""
        return self.problem._layout.junction_distances(junction)

    @property
    def _is_logit(self) -> bool:
        return isinstance(self.problem.route_choice, Logit)

    @property
    def _frank_wolfe_memory(self) -> int:
        """For what only Frank-Wolfe can do: the solver's form, or else the bi-conjugate."""
        return frank_wolfe.MEMORY.get(self._solver.name, frank_wolfe.MEMORY["bfw"])

    def _in_variables(self, at: Evaluation, slopes: tuple[np.ndarray, ...]) -> Batch:
        """From derivatives with respect to each equilibrium's plan, whose batch is last."""
        by_plan = Plan(*(self._mean(np.asarray(part, float).T) for part in slopes))
        if self.space._is_splits:
            return by_plan.splits
        with jax.enable_x64(True):  # or the slack round the bounds would be lost
            return np.asarray(_chain_rule(self.space, at.splits, by_plan))

    def _derivatives(self, solved: Equilibrium) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        value, direct, by_flow, curvature = self._with_flows_fixed(solved)
        if not self.is_travel_time:
            slopes = np.vstack([*direct, by_flow])
            if not np.isfinite(slopes[:, solved.converged & np.isfinite(value)]).all():
                raise InputError(
                    "objective has no finite derivative at some plan, as a root or a norm has none "
                    "at zero; smooth it, or use anneal or local, which need only its values"
                )
        rerouting = rerouting_gradient(self.problem, solved, by_flow)
        return tuple(map(np.add, direct, rerouting)), curvature.astype(float)

    def _with_flows_fixed(self, solved: Equilibrium) -> PartialDerivatives:
        return self._run(partial_derivatives, solved)

    def _probed(self, at: Evaluation) -> Values:
        """Values at made-up plans and flows, which no solver blurs: a function's fingerprint."""
        solved, random, values = at._equilibria, np.random.default_rng(0), []
        for share in _PROBED_SHARES:
            flow = share * self._demands[0].sum() * random.random(solved._arc_flow.shape)
            splits = self.problem.plans.project(random.random(solved.splits.shape))
            made_up: Any = {"splits": splits, "_arc_flow": flow}
            made_up = {name: x.astype(self.problem.dtype) for name, x in made_up.items()}
            values.append(self._run(values_of, replace(solved, **made_up)))
        return np.concatenate(values).astype(float)

    def _by_newton(self, solved: Equilibrium) -> Equilibrium:
        newton = replace(self._solver, name="newton")
        solved = newton.solve(self.problem, solved._plan, solved[0], solved._shared.demand)
        self.check_time()
        return solved

    def _from_cold(self, plan: Plan, aim: float, gap: float, known_sizes: Any) -> Evaluation:
        """One plan by Newton, whatever the time. It is solved to `aim`, and judged by `gap`.

        A search's large route set would need a kernel of its own. With the `known_sizes` of the
        first solve, the last need not compile when the time is up.
        """
        changes: Any = {"name": "newton", "deadline": np.inf, "known_sizes": known_sizes}
        plan = plan._replace(splits=np.array(plan.splits, float, ndmin=2))
        solved = self._solved(replace(self._solver, gap=aim, **changes), plan, None)
        target = np.asarray(gap, self.problem.dtype)
        solved = replace(solved, _shared=solved._shared._replace(target_gap=target))
        return self._valued(plan.splits, replace(solved, converged=solved.gap <= target))

    def _valued(self, values: Batch, solved: Equilibrium) -> Evaluation:
        """As `_evaluated`, but an equilibrium that missed its gap has a value too."""
        is_finite: Any = np.isfinite(solved.gap)
        evaluation = self._evaluated(values, replace(solved, converged=is_finite))
        return replace(evaluation, _equilibria=solved)

    def _nearest(self, values: Batch, start: Evaluation | None) -> Equilibrium | None:
        """For each plan and demand, the equilibrium to start from."""
        if start is None or not np.isfinite(start.gap).any():
            return None
        scenarios = len(self._weights)
        distance = scipy.spatial.distance.cdist(values, start.splits)
        distance = np.where(np.isfinite(start.gap), distance, np.inf)
        rows = (scenarios * distance.argmin(axis=1)[:, None] + np.arange(scenarios)).ravel()
        return start._equilibria[rows if np.ptp(rows) else rows[0]]

    def _solved(self, solver: Assigner, plan: Plan, start: Equilibrium | None) -> Equilibrium:
        """A batch of plans, each under every demand."""
        scenarios, count = len(self._weights), len(plan.splits)
        demand = self._demands[0] if scenarios == 1 else np.tile(self._demands, (count, 1))
        plan = Plan(*(part.repeat(scenarios, axis=0) if part.ndim > 1 else part for part in plan))
        return solver.solve(self.problem, plan, start, demand)

    def _evaluated(self, values: Batch, solved: Equilibrium) -> Evaluation:
        is_known = self._criterion.is_total_time
        value = solved.total_time if is_known else self._run(values_of, solved)
        value = self._mean(np.where(solved.converged, value, np.nan))
        return Evaluation(values, np.where(np.isfinite(value), value, np.inf), solved)

    def _run(self, kernel: Callable[..., Any], solved: Equilibrium) -> Any:
        supply = solved._supply(self.problem, on_host=True)
        chunks = chunks_for(supply, roads_of(self.problem).graph.entries_per_plan)
        plans = (supply, np.atleast_2d(solved._shared.demand).T, Solution(*as_start(solved)[:3]))
        chunks = chunks.elementwise() if supply.offsets is None else chunks
        return chunks.run(partial(kernel, self._criterion), *plans)

    def _mean(self, rows: Any) -> Any:
        """Over each plan's demands."""
        return np.einsum(
            "ps...,s->p...", rows.reshape(-1, len(self._weights), *rows.shape[1:]), self._weights
        )

    def _guarded(self, start: Equilibrium | None = None, deadline: float = np.inf) -> Self:
        """The total time, with the guard for the problem's current plan."""
        guard = Guard.of(self.problem, self._demands.T, start, deadline)
        return self._replace(_criterion=replace(self._criterion, guard=guard), _is_total_time=False)

    def _within(self, space: PlanSpace, deadline: float) -> Self:
        """The same function on the variables of another space, until a time on `perf_counter`."""
        return self._replace(space=space, _solver=replace(self._solver, deadline=deadline))

    def _replace(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed


class AtFixedFlows(Objective):
    """An objective whose drivers keep the routes of one evaluation, so that nothing is solved."""

    def __init__(self, objective: Objective, at: Evaluation) -> None:
        vars(self).update(vars(objective), _observer=None)
        self._routes = at[0]._equilibria

    def _solved(self, solver: Assigner, plan: Plan, start: Equilibrium | None) -> Equilibrium:
        """For one plan. Only its timing and its arc flows hold."""
        routes, dtype = self._routes, self.problem.dtype
        timing: Any = (np.broadcast_to(x, (len(routes), x.shape[-1])).astype(dtype) for x in plan)
        plan = Plan(*timing)
        shared = Shared.of(plan, routes._shared.demand, routes._shared.target_gap)
        return replace(routes, splits=plan.splits, _shared=shared)

    def _derivatives(self, solved: Equilibrium) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        _, direct, _, curvature = self._with_flows_fixed(solved)
        return direct, curvature.astype(float)

    def _by_newton(self, solved: Equilibrium) -> Equilibrium:
        return solved


@partial(compiled, quickly=True, static_argnums=0)
def _chain_rule(space: PlanSpace, values: Array, by_plan: Plan) -> Array:
    def linear(values: Array) -> Array:
        parts = zip(space._decoded(values), by_plan, strict=True)
        return jnp.stack([(slope * part).sum() for part, slope in parts]).sum()

    return jax.grad(linear)(values)


def _checked_demands(
    problem: Problem, demands: Any, weights: Any
) -> tuple[Float[np.ndarray, "scenarios pairs"], Float[np.ndarray, " scenarios"]]:
    """Without the scenarios that have no weight. The weights sum to one."""
    if demands is None:
        if weights is not None:
            raise InputError("weights apply only to several demands; give demands too")
        return np.asarray(problem.demand)[None], np.ones(1)
    try:
        demands = np.array(demands, float)
        weights = np.ones(demands.shape[:1]) if weights is None else np.array(weights, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"demands and weights must be arrays of numbers: {error}") from None
    pairs = len(problem.pairs)
    if demands.ndim != 2 or demands.shape[1] != pairs or not len(demands):
        raise InputError(
            f"demands must be [scenarios, {pairs}], in the order of problem.pairs, "
            f"not {list(demands.shape)}"
        )
    if weights.shape != demands.shape[:1]:
        raise InputError(f"weights must be [{len(demands)}], not {list(weights.shape)}")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError("weights must be finite and not negative, and not all zero")
    for scenario, demand in enumerate(demands):
        try:
            problem.replace(demand=demand)
        except InputError as error:
            raise InputError(*(f"scenario {scenario}: {x}" for x in error.faults)) from None
    return demands[weights > 0].astype(problem.dtype), weights[weights > 0] / weights.sum()
