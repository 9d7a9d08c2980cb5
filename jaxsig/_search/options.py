"""The options of a search, and the construction of a method from its name and options."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxsig._errors import InputError, check_number, choose
from jaxsig._gradients.criterion import Function
from jaxsig._model.columns import Label
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem
from jaxsig._model.rounding import check_step
from jaxsig._model.scope import Junctions, Scope, checked_scope, checked_vary, unlimited_scope
from jaxsig._search.anneal import Anneal
from jaxsig._search.auto import Auto
from jaxsig._search.gradient import Gradient
from jaxsig._search.iterative import Iterative
from jaxsig._search.local import Local
from jaxsig._search.method import Method

METHODS: dict[str, Any] = {
    x.__name__.lower(): x for x in (Auto, Gradient, Local, Iterative, Anneal)
}

# For platoons or a simulator, where the model's error is far more than a long search gains.
_BRIEF_AUTO = {"population": 2, "steps": 30, "tolerance": 2e-3, "patience": 1}
_AFTER_ROUNDS = Gradient(tolerance=1e-3, patience=5)  # those at fixed flows have done most


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `optimize` that say what to search for, and for how long."""

    start: str | Plan | ArrayLike = "current"
    seed: int = 0
    time_limit: float | None = None
    max_iterations: int | None = None
    gap: float | None = None
    solver: str = "newton"
    search_gap: float | None = None
    round_to: float | None = None
    bound: bool = True
    vary: str | Sequence[str] | None = None
    only: Junctions | None = None
    hold: Junctions | None = None
    groups: Sequence[Junctions] | None = None
    max_change: float | None = None
    min_cycle: float | None = None
    max_cycle: float | None = None
    guard: bool | None = None
    simulate: bool | int | None = None
    days: int | None = None
    objective: Function | None = None
    demands: ArrayLike | None = None
    weights: ArrayLike | None = None
    spared: Collection[Label] = ()  # junctions that are held, whatever the user allows
    share: float = 1.0  # of the time limit that this search gets, where others follow it

    def __post_init__(self) -> None:
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit)
        if self.max_iterations is not None:
            check_number("max_iterations", self.max_iterations, above=-1, whole=True)
        if self.round_to is not None:
            check_step(self.round_to)
        if self.simulate is not None and not isinstance(self.simulate, bool):
            check_number("the number of runs to simulate", self.simulate, above=3, whole=True)
        if self.guard not in (None, True, False):
            raise InputError(f"guard must be True, False or None, not {self.guard!r}")
        if self.days is not None:
            check_number("days", self.days, whole=True)
            if not self.simulate:
                raise InputError("--days (days=) lets drivers re-route in SUMO; add --simulate")
        if self.simulate and self.objective is not None:
            raise InputError(
                "the simulator judges by trip time, so simulate cannot take an objective"
            )

    @property
    def model_seconds(self) -> float:
        """The part of the time limit that goes to the search in the model."""
        return (self.time_limit or math.inf) * self.share

    @property
    def varies_offsets(self) -> bool:
        return "offsets" in checked_vary(self.vary)

    def is_guarded(self, problem: Problem, method: Method[Any]) -> bool:
        """Whether to guard the search. The guard is a term of the total time that is minimised."""
        can_guard = self.objective is None and not isinstance(method, Iterative)
        if self.guard and not can_guard:
            raise InputError(
                "the guard changes what is minimised, so it cannot go with an objective of your "
                "own, nor with the iterative method, which minimises nothing"
            )
        is_default = self.guard is None and problem._provenance.defaults.guard
        return bool(self.guard or (is_default and can_guard))

    def scope(self, problem: Problem) -> Scope:
        """What may change in this problem."""
        scope_with = partial(
            checked_scope,
            problem,
            self.vary,
            groups=self.groups,
            max_change=self.max_change,
            min_cycle=self.min_cycle,
            max_cycle=self.max_cycle,
        )
        scope, phases = scope_with(only=self.only, hold=self.hold), problem._phases
        if not self.spared:
            return scope
        is_held = scope.is_held | [name in self.spared for name in phases.names]
        if not is_held.all():
            return scope_with(hold=[phases.names[at] for at in np.flatnonzero(is_held)])
        # The user asked for nothing wrong, so the search runs and returns today's plan.
        splits = phases.plans.project(np.asarray(problem.splits, float))
        green = splits * phases.cycle
        fixed = dataclasses.replace(phases, min_green=green, max_green=green, splits=splits)
        return dataclasses.replace(unlimited_scope(problem), phases=fixed, is_held=is_held)


def method_for(
    problem: Problem,
    options: Options,
    method: str | Method[Any],
    settings: Mapping[str, Any] | None,
) -> Method[Any]:
    """As `method_of`, but the name "auto" stands for the search that suits the problem."""
    has_rounds = options.varies_offsets or options.is_guarded(problem, _AFTER_ROUNDS)
    if method == "auto" and has_rounds and not settings:
        return _AFTER_ROUNDS
    if method == "auto" and (problem.progression or problem._provenance.defaults.is_brief):
        settings = {**_BRIEF_AUTO, **(settings or {})}
    chosen = method_of(method, settings)
    counts_people = problem._provenance.occupancy is not None
    if counts_people and options.objective is not None:
        raise InputError("an occupancy and an objective both say what to minimise; give only one")
    if isinstance(chosen, Iterative) and (counts_people or options.objective is not None):
        raise InputError(
            "the iterative method balances pressures and minimises nothing, so it cannot take "
            "an objective or an occupancy; use auto, gradient, local or anneal"
        )
    return chosen


def method_of(method: str | Method[Any], options: Mapping[str, Any] | None) -> Method[Any]:
    """A method that is given as an object, or by its name and options."""
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be an object, as {method.__name__}(), and not its class")
    if not isinstance(method, Method):
        kind = choose("method", method, METHODS)
        for name in options or {}:
            choose("option", name, {field.name: field for field in dataclasses.fields(kind)})
        return kind(**options or {})
    if options:
        raise InputError(f"give the options to the method itself, as {type(method).__name__}(...)")
    return method
