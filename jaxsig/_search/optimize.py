"""The one call that runs any search."""

import dataclasses
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax.typing import ArrayLike

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.assign import require_convergence
from jaxsig._assignment.bottlenecks import bottleneck_warnings
from jaxsig._assignment.solvers.chunks import unoptimised_if_small
from jaxsig._errors import ConvergenceError, InputError
from jaxsig._gradients.criterion import Function
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem, with_plan
from jaxsig._model.scope import Junctions
from jaxsig._model.simulation import Simulated, SimulatorError
from jaxsig._search.checkpoint import Checkpoint
from jaxsig._search.doubts import with_doubts, with_first_day
from jaxsig._search.interrupts import interruptible
from jaxsig._search.loop import INTERRUPTED, Progress
from jaxsig._search.metamodel import Improvement
from jaxsig._search.method import Method
from jaxsig._search.options import Options, method_for
from jaxsig._search.result import Result, SearchInterrupted
from jaxsig._search.search import Search
from jaxsig._search.simulation import Check, responsive_junctions, unchecked
from jaxsig._search.simulator_runs import scenario_of

# Of a time limit: for a search before a check, for one that more follows, and for a second one.
_SHARE, _SMALLER_SHARE, _SECOND_SHARE = 0.6, 0.4, 0.2


@interruptible()
def optimize(
    problem: Problem,
    method: str | Method[Any] = "auto",
    *,
    start: str | Plan | ArrayLike = "current",
    seed: int = 0,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    gap: float | None = None,
    solver: str = "newton",
    search_gap: float | None = None,
    options: Mapping[str, Any] | None = None,
    round_to: float | None = None,
    bound: bool = True,
    vary: str | Sequence[str] | None = None,
    only: Junctions | None = None,
    hold: Junctions | None = None,
    groups: Sequence[Junctions] | None = None,
    max_change: float | None = None,
    min_cycle: float | None = None,
    max_cycle: float | None = None,
    guard: bool | None = None,
    simulate: bool | int | None = None,
    days: int | None = None,
    objective: Function | None = None,
    demands: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    restart: bool = False,
    progress: Callable[[Progress], None] | None = None,
    strict: bool = True,
) -> Result:
    """Search for the timing that minimises total travel time at user equilibrium.

    Args:
        method: "auto", "gradient", "local", "anneal" or "iterative", or a `jaxsig.search.Method`.
        start: "current", "equal", "random", "unequal", or feasible splits. A `Plan` is taken as
            the current one.
        seed: On one machine's CPU the same seed gives the same result, unless time runs out.
        time_limit: Seconds, compiling included. The first and last equilibria are always solved.
        max_iterations: The limit on the method's iterations.
        gap: The relative gap that the final equilibrium must meet, as for `assign`.
        solver: For the equilibria within the search. Newton solves the first and the last.
        search_gap: For those equilibria: by default `gap`, but 1e-6 under progression, and 1e-4
            with Frank-Wolfe.
        options: The options of a method that is given by name.
        round_to: Seconds to round the plan to, as by `round_plan`; the result describes the rounded
            plan. By default a plan is rounded only to the precision of its UTDF file, if any.
        bound: Whether to prove a lower bound, which is possible only for total time under BPR.
        vary: Any of "splits" (the default), "cycle" and "offsets", as a list or with commas
            between them. Offsets turn progression on.
        only, hold, groups, max_change, min_cycle, max_cycle: What may change, as for `PlanSpace`.
            The whole network is assigned, whichever junctions are retimed.
        guard: Keep to plans that also work before drivers adapt, and when they adapt imperfectly.
            By default that is on for GMNS, UTDF and SUMO, unless there is an `objective` or the
            method is "iterative".
        simulate: By default a SUMO scenario's plan is checked in SUMO, and today's is returned
            unless the new one beats it there; `Result.details` has the times. True, or a limit on
            the runs (40 by default), also improves the plan in SUMO. With False, an `objective` or
            no simulator, actuated signals stay as they are, and `details["checked"]` is False.
        days: With `simulate`: drivers re-route in SUMO for this many days. The new plan must be no
            worse than today's on the first day, and better on the last.
        objective: `objective(problem, equilibrium)`, a JAX scalar to minimise instead.
        demands: [scenarios, pairs] Minimise the mean over these, each at its own equilibrium.
        weights: [scenarios] The weights of that mean.
        checkpoint: A file to keep the search's state in. If it exists, the search goes on from it.
        restart: Whether to discard that state instead.
        progress: Called with each row of the history.
        strict: Whether it is an error if the final equilibrium misses `gap`.

    Raises:
        SearchInterrupted: On Ctrl-C, with the best plan so far.
    """
    began = time.perf_counter()
    chosen = Options(
        start=start,
        seed=seed,
        time_limit=time_limit,
        max_iterations=max_iterations,
        gap=gap,
        solver=solver,
        search_gap=search_gap,
        round_to=round_to,
        bound=bound,
        vary=vary,
        only=only,
        hold=hold,
        groups=groups,
        max_change=max_change,
        min_cycle=min_cycle,
        max_cycle=max_cycle,
        guard=guard,
        simulate=simulate,
        days=days,
        objective=objective,
        demands=demands,
        weights=weights,
    )

    search = prepare_search(problem, method, options, chosen)
    without_offsets = _without_offsets(method, options, search)
    with unoptimised_if_small(roads_of(problem).graph, is_brief=search.is_brief):
        result = _run(search, without_offsets, began, checkpoint, restart, progress)
    if result.stop_reason == INTERRUPTED:
        raise SearchInterrupted(result)
    try:
        for solved in (result.equilibrium, result._under_demands):
            if strict and solved is not None:
                require_convergence(solved)
    except ConvergenceError as error:
        error.result = result
        raise
    return result


def prepare_search(
    problem: Problem,
    method: str | Method[Any],
    settings: Mapping[str, Any] | None,
    options: Options,
) -> Search:
    """The search that `optimize` would run, with every fault of its arguments refused."""
    roads_of(problem)
    if options.simulate:
        scenario_of(problem)
    if isinstance(options.start, Plan):
        problem = with_plan(problem, options.start)
    if options.varies_offsets:
        problem = problem.replace(progression=True)
    if _why_unchecked(problem, options):
        # The model knows too little of actuated control to replace it on its own word.
        options = dataclasses.replace(options, spared=responsive_junctions(problem))
    elif isinstance(problem._provenance.original, Simulated):
        share = _SMALLER_SHARE if options.simulate or options.varies_offsets else _SHARE
        options = dataclasses.replace(options, share=share)
    return Search(problem, method_for(problem, options, method, settings), options)


def _why_unchecked(problem: Problem, options: Options) -> str:
    """Why a scenario's simulator will not be asked; empty if it will, or if there is none."""
    if not isinstance(scenario := problem._provenance.original, Simulated):
        return ""
    if options.simulate is False:
        return "--no-simulate (simulate=False) skips the check"
    if options.objective is not None:
        return "SUMO judges by trip time, and not by an objective of your own"
    try:
        scenario.simulator.program()
    except SimulatorError as error:
        return str(error)
    return ""


def _without_offsets(
    method: str | Method[Any], settings: Mapping[str, Any] | None, search: Search
) -> Search | None:
    """Where offsets vary, the search whose plan the simulator also tries."""
    vary = search.scope.vary
    if search.options.share == 1 or "offsets" not in vary or len(vary) == 1:
        return None
    options = dataclasses.replace(search.options, vary=sorted(vary - {"offsets"}))
    options = dataclasses.replace(options, share=_SECOND_SHARE)
    problem = search.problem.replace(progression=False)
    return Search(problem, method_for(problem, options, method, settings), options)


def _run(
    search: Search,
    without_offsets: Search | None,
    began: float,
    checkpoint: str | os.PathLike[str] | None,
    restart: bool,
    progress: Callable[[Progress], None] | None,
) -> Result:
    """Search in the model and then in the simulator, and say what to check in the result."""
    problem = search.problem
    kept = None if checkpoint is None else Checkpoint(checkpoint, problem, search.identity, restart)
    try:
        found = search.run(began, kept, progress)
    except (InputError, ConvergenceError):
        if kept is not None:
            kept.discard_if_empty()
        raise
    result = found.result
    if cause := _why_unchecked(problem, search.options):
        result = unchecked(result, cause, problem.current_plan)
    elif isinstance(problem._provenance.original, Simulated):
        stage = Improvement if search.options.simulate else Check
        result = stage(search, found, progress, kept, without_offsets).run()
    absurd = bottleneck_warnings(problem, result.equilibrium, result.initial_equilibrium)
    result = dataclasses.replace(result, notes=(*result.notes, *absurd))
    result = with_first_day(result, search.todays_equilibrium(result))
    is_for_the_street = search.is_guarded or problem._provenance.defaults.guard
    is_checked = result.details.get("checked", False)
    return with_doubts(result) if is_for_the_street and not is_checked else result
