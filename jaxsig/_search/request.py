"""The arguments of a search, checked and with their defaults, before any work."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsig._assignment.arguments import checked_gap, checked_iterations, roads_of
from jaxsig._assignment.assign import Effort
from jaxsig._errors import InputError, choose
from jaxsig._model.problem import Problem
from jaxsig._model.rounding import round_plan
from jaxsig._search.method import Method, check_number
from jaxsig._search.methods import METHODS
from jaxsig._search.objective import Plan
from jaxsig._search.starts import starting_plan

TIGHT_GAP = {np.dtype(np.float64): 1e-11, np.dtype(np.float32): 1e-6}

_FRANK_WOLFE_GAP = 1e-4  # about what it reaches in useful time


class Request(NamedTuple):
    """What `optimize` is to do. A limit that was not set is infinite."""

    method: str
    search: Method[Any]
    start: Plan
    seed: int
    time_limit: float
    max_iterations: float
    gap: float
    effort: Effort  # within the search
    round_to: float | None
    bound: bool

    @property
    def options(self) -> dict[str, Any]:
        """The method's own, defaults included."""
        return dataclasses.asdict(self.search)  # type: ignore[call-overload]


def checked_request(
    problem: Problem,
    method: str,
    *,
    start: Any,
    seed: int,
    time_limit: float | None,
    max_iterations: int | None,
    gap: float | None,
    solver: str,
    search_gap: float | None,
    options: Mapping[str, Any] | None,
    round_to: float | None,
    bound: bool,
) -> Request:
    """Refuse what `optimize` cannot run with."""
    roads_of(problem)
    search = choose("method", method, METHODS).configured(options or {})
    gap = checked_gap(problem, gap)
    effort = _search_effort(problem, solver, gap, search_gap)
    if time_limit is not None:
        check_number("time_limit", time_limit)
    if max_iterations is not None:
        check_number("max_iterations", max_iterations, above=-1, whole=True)
    if not problem.phases:
        raise InputError('there are no signals to set; give a table, or "auto", as --signals')
    plan = starting_plan(problem, start, seed=seed)
    if round_to is not None:
        round_plan(problem, plan, seconds=round_to)
    elif problem._layout.original is not None:
        round_to = problem._layout.original.resolution
    return Request(
        method=method,
        search=search,
        start=plan,
        seed=seed,
        time_limit=np.inf if time_limit is None else time_limit,
        max_iterations=np.inf if max_iterations is None else max_iterations,
        gap=gap,
        effort=effort,
        round_to=round_to,
        bound=bool(bound),
    )


def _search_effort(problem: Problem, solver: str, gap: float, search_gap: float | None) -> Effort:
    checked_iterations(solver, None)
    if search_gap is not None:
        return Effort(checked_gap(problem, search_gap), solver)
    if solver == "newton":
        # A gap that rounding forbids would make every plan count as a failure.
        return Effort(max(gap, TIGHT_GAP[problem.dtype]), solver)
    return Effort(max(gap, _FRANK_WOLFE_GAP), solver)
