"""Runs each command from start to end: loads the input, computes, and writes the results."""

import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.assign import assign
from jaxsig._assignment.result import Equilibrium
from jaxsig._assignment.solvers.chunks import unoptimised_if_small
from jaxsig._errors import ConvergenceError, InputError
from jaxsig._estimation.estimate import estimate_demand
from jaxsig._gradients.comparison import GradientComparison, compare_gradients
from jaxsig._io.load import estimate_scenario, input_files, load, read_scenario
from jaxsig._io.load_options import LoadOptions
from jaxsig._io.output import PathLike
from jaxsig._io.plans import plan_files
from jaxsig._model.columns import Label
from jaxsig._model.problem import Problem
from jaxsig._model.route_choice import Logit
from jaxsig._model.scope import checked_vary
from jaxsig._results.comparison import TODAY, comparison, notes_on, once_each
from jaxsig._results.corridor import named_corridor
from jaxsig._results.describe import describe
from jaxsig._results.folder import (
    CHECKPOINT,
    COUNTS,
    DEMAND,
    REPORT,
    USUAL_FILES,
    add_report,
    assemble,
    checkpoint_files,
    file_names,
    hash_files,
    remove_checkpoint,
    replace_run,
)
from jaxsig._results.ownership import OutputFolder
from jaxsig._results.segments import segment_table
from jaxsig._results.stored import StoredResults, amended, warned
from jaxsig._search.loop import Progress
from jaxsig._search.optimize import optimize
from jaxsig._search.result import Result, SearchInterrupted
from jaxsig._search.starts import starting_plan

_NOT_OPTIONS = (
    *("problem", "splits", "progress", "strict", "options", "checkpoint", "restart"),
    *("objective", "demands", "weights"),
)
_NOT_OF_AN_ESTIMATE = ("segments.csv", "history.csv", "comparison.csv")
_OVERFLOW = "the travel times are too large to compute; check the scale of demand and capacities"


@dataclass(frozen=True)
class Run:
    """A loaded problem, where it came from, and where its results go, if anywhere.

    A missed gap or an interrupted search is no error here: it is written, and the summary says so.

    Attributes:
        inputs: The SHA-256 of each file that was read, by path.
        options: Every option of `load`.
        overwrite: As for `write_results`.
    """

    problem: Problem
    inputs: Mapping[str, str]
    options: Mapping[str, Any]
    out: PathLike | None = None
    overwrite: bool = False

    @classmethod
    def load(
        cls,
        network: PathLike,
        *,
        out: PathLike | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> Self:
        """Read a network with the options of `jaxsig.load`."""
        problem, inputs = load(network, **options), hash_files(input_files(network, **options))
        settings = with_defaults(load, {"network": network, **options})
        return cls(problem, inputs, settings, out, overwrite)

    def assign(self, **options: Any) -> StoredResults:
        """Solve the current plan with the options of `jaxsig.assign`."""
        problem = self.problem
        has_long_loops = problem.progression or isinstance(problem.route_choice, Logit)
        is_brief = options.get("solver", "newton") == "newton" and not has_long_loops
        compiling = unoptimised_if_small(roads_of(problem).graph, is_brief=is_brief)
        with self._reserved("assign"), compiling:
            began = time.perf_counter()
            equilibrium = _finite(assign(problem, strict=False, **options))
            results = self._described(equilibrium, with_defaults(assign, options), began)
            return self._stored(results)

    def compare(
        self, plans: Sequence[str], *, simulate: bool | int = False, gap: float | None = None
    ) -> StoredResults:
        """Set other plans beside today's, with the options of `compare_plans`."""
        read = hash_files(
            file for plan in plans if Path(plan).exists() for file in plan_files(plan)
        )
        run = replace(self, inputs={**self.inputs, **read})
        with run._reserved("compare"):
            began = time.perf_counter()
            table, solved, remarks = comparison(self.problem, plans, simulate, gap)
            each = {name: describe(own, _finite(found)) for name, (own, found) in solved.items()}
            options = {"plans": plans, "simulate": simulate}
            results = run._described(solved[TODAY].equilibrium, options, began)
            said = once_each({name: own.summary["warnings"] for name, own in each.items()})
            results = amended(
                results,
                warnings=[*said, *remarks],
                command="compare",
                converged=table["converged"].all(),
                notes=[*results.summary["notes"], *notes_on(self.problem, solved)],
            )
            tables: Any = {name: _by_plan(each, name) for name in ("performance", "timing")}
            return run._stored(replace(results, comparison=table, **tables))

    def optimize(
        self,
        *,
        progress: Callable[[Progress], None] | None = None,
        demand_scales: Sequence[float] = (),
        corridor: Any = None,
        **options: Any,
    ) -> StoredResults:
        """Search with the options of `jaxsig.optimize`, and a checkpoint in the result folder."""
        own = dict[str, Any]()
        if corridor is not None:
            own["corridor"] = self._checked_corridor(corridor, options.get("vary"))
        if demand_scales:
            own["demand_scales"] = demand_scales
            options["demands"] = np.outer(demand_scales, self.problem.demand)
        scratch = self._folder if options.get("checkpoint") is None else None
        found = checkpoint_files(scratch) if scratch else {}
        in_the_way = [name for name, is_state in found.items() if not is_state]
        with self._reserved("optimize", *in_the_way, vary=options.get("vary")):
            if scratch:
                if in_the_way:  # and so `overwrite` was given
                    remove_checkpoint(scratch, is_own=False)
                options["checkpoint"] = scratch / CHECKPOINT
            try:
                result = optimize(self.problem, progress=progress, strict=False, **options)
            except SearchInterrupted as interruption:
                result = interruption.result
            except ConvergenceError:  # without `strict`, only if the first times are not finite
                raise InputError(_OVERFLOW) from None
            results = self._described(result, with_defaults(optimize, options) | own)
            results = self._stored(results)
            if scratch and not results.summary["interrupted"]:
                remove_checkpoint(scratch)
            return results

    def gradients(self, **options: Any) -> tuple[StoredResults, GradientComparison]:
        """Compare the estimators, with the options of `starting_plan` and `compare_gradients`."""
        start, seed = options.pop("start", "current"), options.pop("seed", 0)
        with self._reserved("gradients"):
            began = time.perf_counter()
            splits = starting_plan(self.problem, start, seed=seed)
            comparison = compare_gradients(self.problem, splits, strict=False, **options)
            settings = {"start": start, "seed": seed, **with_defaults(compare_gradients, options)}
            results = self._described(_finite(comparison.equilibrium), settings, began)
            failures = _failures(comparison)
            results = amended(
                warned(results, *failures),
                command="gradients",
                converged=results.summary["converged"] and not failures,
                estimators=comparison.estimators.to_dict("index"),
            )
            return self._stored(results, comparison.gradients, has_report=False), comparison

    def _checked_corridor(self, junctions: Any, vary: Any) -> list[Label]:
        """Before the search, so that a slip of the pen costs none."""
        problem = self.problem
        if self.out is None:
            raise InputError("--corridor is drawn in the report; add --out")
        if not problem.progression and "offsets" not in checked_vary(vary):
            raise InputError("--corridor needs offsets; add --progression, or vary them")
        segments = segment_table(problem, np.ones(len(problem._layout.groups)))
        return named_corridor(segments, problem.signals.junction, junctions).junctions

    @property
    def _folder(self) -> OutputFolder | None:
        return None if self.out is None else OutputFolder(self.out, self.inputs, self.overwrite)

    def _reserved(self, command: str, *more: str, **options: Any) -> AbstractContextManager[None]:
        if self._folder is None:
            return nullcontext()
        names = file_names(self.problem, command, {**self.options, **options})
        return self._folder.reserved([*names, *more])

    def _described(
        self, outcome: Result | Equilibrium, options: Mapping[str, Any], began: float | None = None
    ) -> StoredResults:
        seconds = None if began is None else time.perf_counter() - began
        options = {**self.options, **options}
        return describe(self.problem, outcome, inputs=self.inputs, options=options, seconds=seconds)

    def _stored(
        self, results: StoredResults, gradients: pd.DataFrame | None = None, has_report: bool = True
    ) -> StoredResults:
        if self._folder is None:
            return results
        results, contents = assemble(results, gradients)
        with self._folder.or_spare([*contents, *[REPORT] * has_report]) as out:
            replace_run(out, contents)
            return add_report(out, results) if has_report else results


def run_estimation(
    network: PathLike,
    loading: Mapping[str, Any],
    *,
    counts: PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    **fit: Any,
) -> StoredResults:
    """Read a network with the options of `load`, and fit with those of `estimate_demand`."""
    options = LoadOptions(**loading)
    scenario = read_scenario(network, options, counts=counts)
    has_demand = scenario.demand is not None and not options.is_cut
    prior = loading.get("prior") or ("demand" if has_demand else "gravity")
    if loading.get("progression"):
        raise InputError("demand is estimated without progression; leave out --progression")
    if "demand" in loading and options.is_cut:
        raise InputError("the demand of a cut is estimated near a built prior; leave out --demand")
    if "demand" in loading and "prior" in loading:
        raise InputError("--demand is the prior, so there is none to build; leave out --prior")
    if "demand_scale" in loading and prior != "demand":
        raise InputError("--demand-scale scales a prior of your own, and this run builds one")
    inputs = hash_files([*input_files(network, **loading), *filter(None, [counts])])
    names = [name for name in (*USUAL_FILES, DEMAND, COUNTS) if name not in _NOT_OF_AN_ESTIMATE]
    with nullcontext() if out is None else OutputFolder(out, inputs, overwrite).reserved(names):
        began = time.perf_counter()
        estimate = estimate_scenario(scenario, options, **fit)
        loaded = with_defaults(load, {"network": network, **loading})
        run = Run(estimate.problem, inputs, loaded, out, overwrite)
        settings = with_defaults(estimate_demand, {"counts": counts, "prior": prior, **fit})
        results = run._described(estimate.equilibrium, settings, began)
        return run._stored(amended(results, command="estimate-demand"), has_report=False)


def with_defaults(function: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option of a call, so that its record holds even if a default changes."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: given.get(p.name, p.default) for p in parameters if p.name not in _NOT_OPTIONS}


def _by_plan(each: Mapping[str, StoredResults], table: str) -> pd.DataFrame:
    """One table of several results, with the name of each in a first column."""
    joined = pd.concat({name: getattr(own, table) for name, own in each.items()}, names=["plan"])
    return joined.reset_index("plan").reset_index(drop=True).astype({"plan": object})


def _finite(equilibrium: Equilibrium) -> Equilibrium:
    if not np.isfinite([equilibrium.gap, equilibrium.total_time]).all():
        raise InputError(_OVERFLOW)
    return equilibrium


def _failures(comparison: GradientComparison) -> list[str]:
    failures = []
    for name, missed in comparison.estimators["missed"].items():
        if unknown := (~np.isfinite(comparison.gradients[name])).sum():
            cause = f", as {missed} equilibria missed their gap" if missed else ""
            failures.append(f"The {name} gradient has no value for {unknown} phases{cause}.")
    return failures
