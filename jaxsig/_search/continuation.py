"""A promising plan, from one descent under logit whose scale shrinks towards Wardrop's equilibrium.

Where signals cause much of the delay, drivers follow the green, and almost any choice of corridors
to favour is a local minimum. Drivers who spread widely do not follow it, so at a large scale there
are few minima. As the scale shrinks, the corridors that gain most are the first to be favoured.
This is deterministic annealing (Rose, 1998).
"""

import contextlib
import time
from functools import partial

import jax
import numpy as np

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.choosing import is_small
from jaxsig._assignment.solvers.chunks import (
    OutOfTimeError,
    compiling_until,
    meanwhile,
    unoptimised_if_small,
)
from jaxsig._gradients.objective import Evaluation, Objective, Variables
from jaxsig._model.costs import bpr
from jaxsig._model.problem import Problem
from jaxsig._model.route_choice import Logit, Wardrop
from jaxsig._search.descents import Population, moved

_STEPS = 80
_SCALES = np.geomspace(0.4, 0.04, _STEPS)  # shares of the mean cycle
_STEP_SIZES = np.geomspace(0.05, 0.02, _STEPS)  # likewise
_NOISE = 0.05  # or a symmetric plan would stay so
_GAP = 1e-2  # enough to steer by
_MOST_LOADINGS = 2**16  # origins times arcs; on a larger network, logit takes too long
_TIME_SHARE, _LEAST_SECONDS = 0.7, 20.0  # of the time left; less would all go in compiling


def is_worthwhile(objective: Objective) -> bool:
    """BPR has no wait at red, and there the lower bound gives a better start."""
    problem, graph = objective.problem, roads_of(objective.problem).graph
    is_rugged = problem.cost is not bpr and isinstance(problem.route_choice, Wardrop)
    is_affordable = graph.loading_entries <= _MOST_LOADINGS
    has_time = objective.seconds_left >= _LEAST_SECONDS
    return is_rugged and is_affordable and has_time and not problem._provenance.defaults.is_brief


def continued(objective: Objective, start: Evaluation) -> Variables:
    """The plan at the smallest scale, or at the last that there was time for."""
    deadline = time.perf_counter() + _TIME_SHARE * objective.seconds_left
    problem, random = _in_single_precision(objective.problem), np.random.default_rng(0)
    cycle = np.mean(problem.current_plan.cycles)
    descent, at = Population.at(start.splits, 0, np.full(1, _NOISE)), None
    meanwhile(partial(objective.gradient, start))  # so the search's kernels compile on an idle core
    graph = roads_of(problem).graph
    briefly = unoptimised_if_small(graph, is_brief=is_small(graph))
    with contextlib.suppress(OutOfTimeError), compiling_until(deadline), briefly:
        for scale, step_size in zip(cycle * _SCALES, _STEP_SIZES, strict=True):
            drivers = problem.replace(route_choice=Logit(scale))
            smooth = Objective(drivers, gap=_GAP, space=objective.space)
            at = smooth(descent.splits, at)
            if not np.isfinite(at.value[0]) or time.perf_counter() > deadline:
                break
            descent = moved(smooth, descent._replace(step_size=step_size), at, 0, random)
    return descent.splits[0]


def _in_single_precision(problem: Problem) -> Problem:
    """Whose derivatives are solved to fewer digits, and so in far fewer sweeps."""
    return jax.tree.map(lambda x: np.asarray(x, np.float32), problem)
