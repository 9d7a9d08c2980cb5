"""A proved lower bound on total time under BPR, from choosing flows and splits together.

With drivers free to be sent anywhere, `Σ x t` is jointly convex in flows and splits. It therefore
lies above its tangent plane at any point, and the plane's minimum is cheap to find: shortest paths
under marginal times, and a corner of the feasible plans. So the bound holds wherever we stop.
"""

import contextlib
from dataclasses import replace

import numpy as np

from jaxsig._assignment.result import Equilibrium
from jaxsig._assignment.solvers.chunks import OutOfTimeError
from jaxsig._gradients.objective import Batch, Evaluation, Objective, Variables
from jaxsig._model.costs import bpr
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._model.plan_space import PlanSpace
from jaxsig._model.problem import Problem
from jaxsig._search.gradient import Gradient

_CLOSE_ENOUGH = 1e-4  # relative duality gap
_GAPS = (1e-6, 1e-2)  # the range for its flows, which need only a fraction of the duality gap
_GAP_SHARE = 0.03
_ITERATIONS = 200
_FAR = 1e6  # a step that projects to a corner


def is_convex(problem: Problem) -> bool:
    """Whether the bound holds: BPR, no background flow, and capacity concave in the splits."""
    is_plain = problem.cost is bpr and problem.background_flow is None
    return is_plain and problem._layout.arc_index.concurrent.is_concave(problem._phases)


def relax(total_time: Objective, start: Evaluation, deadline: float) -> tuple[float, Variables]:
    """Vehicle-hours that no plan can beat, and the splits that the relaxed problem favours.

    It descends on the joint system optimum until its duality gap is small or time is up.
    """
    objective, random = (
        _SystemOptimum(total_time.problem, total_time.space),
        np.random.default_rng(0),
    )
    descent, finest = Gradient(tolerance=1e-9), max(objective._solver.gap, _GAPS[0])
    # The first plan is solved past the deadline too, as it gives the first bound.
    state = descent.init(objective, objective(start.splits, start, gap=_GAPS[1]), random)
    bound = np.fmax(0, objective.bound(state.latest))
    with contextlib.suppress(OutOfTimeError):
        for _ in range(_ITERATIONS):
            unproved = 1 - bound / max(state.value, 1e-100)
            if unproved <= _CLOSE_ENOUGH:
                break
            if descent.status(state).stop_reason:  # loose flows may be all that is left to prove
                solver = replace(objective._solver, gap=finest, deadline=deadline)
                settled = objective._replace(_solver=solver)(state.splits, state.latest)
                bound = np.fmax(bound, objective.bound(settled))
                break
            gap = float(np.clip(_GAP_SHARE * unproved, finest, _GAPS[1]))
            solver = replace(objective._solver, gap=gap, deadline=deadline)
            state = descent.step(objective._replace(_solver=solver), state, random)
            bound = np.fmax(bound, objective.bound(state.latest))
    return float(bound), state.splits


class _SystemOptimum(Objective):
    """The least total time that any flows give under a plan: an equilibrium of marginal times."""

    def __init__(self, problem: Problem, space: PlanSpace) -> None:
        alpha = np.asarray(problem.alpha) * (1 + np.asarray(problem.beta))
        marginal = problem.replace(alpha=alpha, toll_factor=0, distance_factor=0, delay_weight=1)
        super().__init__(marginal.replace(route_choice="wardrop"), space=space)
        self._true = Objective(problem)

    def bound(self, at: Evaluation) -> float:
        """The minimum of the tangent plane at one plan and its flows."""
        solved, rounding = at._equilibria, 100 * np.finfo(self.problem.dtype).eps
        rerouting = float(solved.total_time[0] * (solved.gap[0] + rounding))
        total, (gradient, *_), _, _ = self._true._with_flows_fixed(solved)
        return float(total[0]) - rerouting - _largest_gain(self.plans, at.splits[0], gradient[:, 0])

    def _evaluated(self, plans: Batch, solved: Equilibrium) -> Evaluation:
        total = self._true._with_flows_fixed(solved)[0].astype(float)
        return Evaluation(plans, np.where(solved.converged, total, np.inf), solved)

    def gradient_and_curvature(self, evaluation: Evaluation) -> tuple[Batch, Batch]:
        """These flows are optimal, so moving them changes nothing to first order."""
        _, (gradient, *_), _, curvature = self._true._with_flows_fixed(evaluation._equilibria)
        return gradient.T.astype(float), curvature.T.astype(float)


def _largest_gain(plans: FeasiblePlans, splits: Variables, gradient: Variables) -> float:
    """At least the most that a linear function can fall within the feasible plans."""
    gradient = gradient.astype(float)
    scale = np.bincount(plans.junction, abs(gradient))[plans.junction] + 1e-100
    corner = plans.project(splits - _FAR * gradient / scale)
    # What the projection's optimality condition leaves open, as no split can move by more than 1.
    slack = (scale * abs(corner - splits)).sum() / _FAR
    return float(gradient @ (splits - corner) + slack)
