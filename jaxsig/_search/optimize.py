"""The one call that runs any search."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxsig._assignment.arguments import checked_gap, checked_iterations, roads_of
from jaxsig._assignment.assign import Effort, on_device, require_convergence, solve
from jaxsig._assignment.result import Equilibrium
from jaxsig._errors import ConvergenceError, InputError, choose
from jaxsig._model.problem import Problem
from jaxsig._search.loop import INTERRUPTED, Loop, Progress
from jaxsig._search.method import check_number
from jaxsig._search.methods import METHODS
from jaxsig._search.objective import Objective, Plan
from jaxsig._search.result import Result, SearchInterrupted
from jaxsig._search.starts import starting_plan

_TIGHT_GAP = {np.dtype(np.float64): 1e-11, np.dtype(np.float32): 1e-6}
_FRANK_WOLFE_GAP = 1e-4  # about what it reaches in useful time


def optimize(
    problem: Problem,
    method: str = "gradient",
    *,
    start: str | ArrayLike = "current",
    seed: int = 0,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    gap: float | None = None,
    solver: str = "newton",
    search_gap: float | None = None,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
    strict: bool = True,
) -> Result:
    """Search for the splits that minimise total travel time at user equilibrium.

    Args:
        method: "gradient".
        start: "current", "equal", "random", "unequal", or a feasible plan.
        seed: The same seed gives the same result, unless a time limit cuts the search short.
        time_limit: Seconds, compiling included. The first and last equilibria are always solved.
        max_iterations: Of the method.
        gap: The relative gap that the final equilibrium must meet, as for `assign`.
        solver: For the equilibria within the search. Newton solves the first and the last.
        search_gap: For those equilibria: by default `gap`, or 1e-4 with Frank-Wolfe.
        options: The method's own.
        progress: Called with each row of the history.
        strict: Whether it is an error if the final equilibrium misses `gap`.

    Raises:
        SearchInterrupted: On Ctrl-C, with the best plan so far.
    """
    began = time.perf_counter()
    roads_of(problem)
    search = choose("method", method, METHODS).configured(options or {})
    gap = checked_gap(problem, gap)
    effort = _search_effort(problem, solver, gap, search_gap)
    if time_limit is not None:
        check_number("time_limit", time_limit)
        effort = dataclasses.replace(effort, deadline=began + time_limit)
    if max_iterations is not None:
        check_number("max_iterations", max_iterations, above=-1, whole=True)
    if not problem.phases:
        raise InputError('there are no signals to set; give a table, or "auto", as --signals')

    initial = _solve_tightly(problem, starting_plan(problem, start, seed=seed), None, gap)
    if not np.isfinite(initial.gap):
        require_convergence(initial)
    objective = Objective(problem, effort, initial)
    # A stream of its own, so that the search does not repeat the draws of a random start.
    loop = Loop(search, objective, np.random.default_rng([seed, 1]), began, progress)
    status = loop.run(max_iterations)
    splits = objective.best_splits if search.returns_best else status.splits
    final = _solve_tightly(problem, splits, objective.latest[0], gap)
    if search.returns_best and not final.total_time <= initial.total_time:
        final = initial  # loose equilibria had flattered the other plan

    missed = f"{objective.missed} equilibria of the search missed their gap, and were passed over."
    result = Result(
        equilibrium=on_device(final),
        initial_equilibrium=on_device(initial),
        history=pd.DataFrame(loop.history),
        method=method,
        options=dataclasses.asdict(search),  # type: ignore[call-overload]
        seed=seed,
        stop_reason=status.stop_reason,
        equilibria=int(objective.equilibria) + 1,
        seconds=time.perf_counter() - began,
        lower_bound=None,
        details=dict(status.details),
        notes=(missed,) if objective.missed else (),
    )
    if status.stop_reason == INTERRUPTED:
        raise SearchInterrupted(result)
    if strict:
        try:
            require_convergence(result.equilibrium)
        except ConvergenceError as error:
            error.result = result
            raise
    return result


def _search_effort(problem: Problem, solver: str, gap: float, search_gap: float | None) -> Effort:
    checked_iterations(solver, None)
    if search_gap is not None:
        return Effort(checked_gap(problem, search_gap), solver)
    if solver == "newton":
        # A gap that rounding forbids would make every plan count as a failure.
        return Effort(max(gap, _TIGHT_GAP[problem.dtype]), solver)
    return Effort(max(gap, _FRANK_WOLFE_GAP), solver)


def _solve_tightly(
    problem: Problem, splits: Plan, start: Equilibrium | None, gap: float
) -> Equilibrium:
    """Aim past `gap`, as total time is less exact than the gap suggests, but judge by `gap`."""
    solved = solve(problem, splits, start, Effort(min(gap, _TIGHT_GAP[problem.dtype])))
    target: Any = np.asarray(gap, problem.dtype)
    return dataclasses.replace(
        solved,
        converged=np.asarray(solved.gap <= target),  # type: ignore[arg-type]
        _shared=solved._shared._replace(target_gap=target),
    )
