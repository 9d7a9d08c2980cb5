"""Today's plan beside others: at equilibrium, on the first day, and in the simulator."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxsig._assignment.assign import assign, first_day, require_convergence
from jaxsig._assignment.result import Equilibrium
from jaxsig._errors import InputError, check_number, raise_faults
from jaxsig._io.output import PathLike
from jaxsig._io.plans import with_plan_from
from jaxsig._io.scenario import gathering
from jaxsig._model.people import people_of
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem, with_plan
from jaxsig._model.simulation import SimulatorError
from jaxsig._results.describe import timing_table
from jaxsig._search.simulator_runs import SimulatorRuns, scenario_of, trip_times

Plans = Iterable[PathLike] | Mapping[str, PathLike | Plan | ArrayLike]

TODAY = "today"

_SEEDS = 4
_WITH_PROGRESSION = "Some plan moves an offset, so every plan is judged with progression."


class Compared(NamedTuple):
    """A problem with one of the plans as its current one, and its equilibrium."""

    problem: Problem
    equilibrium: Equilibrium


def compare_plans(
    problem: Problem, plans: Plans, *, simulate: bool | int = False, gap: float | None = None
) -> pd.DataFrame:
    """A row for today's plan and for each other, as in comparison.csv. Nothing is searched for.

    If any plan moves an offset, all are judged with progression.

    Args:
        plans: Files or folders for `read_plan`; or a mapping from names to those or to plans.
        simulate: For a SUMO scenario: True, or the number of seeds (4 by default).
        gap: As for `assign`.

    Raises:
        InputError: With the junctions at which a plan does not fit the network.
    """
    table, solved, remarks = comparison(problem, plans, simulate, gap)
    for own in solved.values():
        require_convergence(own.equilibrium)
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    return table


def comparison(
    problem: Problem, plans: Plans, simulate: bool | int, gap: float | None
) -> tuple[pd.DataFrame, dict[str, Compared], list[str]]:
    """The table, the plans by name, and warnings."""
    if not isinstance(simulate, bool):
        check_number("the number of seeds", simulate, above=1, whole=True)
    if simulate:
        scenario_of(problem)
    problems = _with_plans(problem, plans)
    if any(_moves_offsets(problem, other) for other in problems.values()):
        problems = {name: own.replace(progression=True) for name, own in problems.items()}
    solved = {
        name: Compared(own, assign(own, gap=gap, strict=False)) for name, own in problems.items()
    }
    rows = [{"plan": name, **_in_the_model(own, solved[TODAY])} for name, own in solved.items()]
    table, said = pd.DataFrame(rows).astype({"plan": object}), dict[str, list[str]]()
    if simulate:
        seeds = range(1, 1 + (_SEEDS if simulate is True else simulate))
        table = table.join(pd.DataFrame(_in_the_simulator(problems, seeds, said)))
    return table, solved, once_each(said)


def once_each(said: Mapping[str, Iterable[str]]) -> list[str]:
    """Each plan's warnings, once, after the names of the plans that have it, unless all do.

    Warnings that differ only in their detailed figures count as one, and the first stands.
    """
    kinds: dict[str, dict[str, str]] = {}
    for name, texts in said.items():
        for text in texts:
            kinds.setdefault(re.sub(r"\(\d[^)]*\)|; at best.*", "", text), {})[name] = text
    return [
        f"{', '.join(own)}: " * (len(own) < len(said)) + next(iter(own.values()))
        for own in kinds.values()
    ]


def notes_on(problem: Problem, solved: Mapping[str, Compared]) -> list[str]:
    """What a comparison assumed besides the problem's own notes."""
    return [_WITH_PROGRESSION] * (solved[TODAY].problem.progression != problem.progression)


def _with_plans(problem: Problem, plans: Plans) -> dict[str, Problem]:
    """Every plan is read before any is refused, so that all faults are listed at once."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem and then its plans, not {type(problem).__name__}")
    if not isinstance(plans, Mapping):
        paths = [plans] if isinstance(plans, str | os.PathLike) else list(plans)
        if not all(isinstance(path, str | os.PathLike) for path in paths):
            raise InputError('plans that are not files need names, as in {"new": result.plan}')
        plans = {f"./{TODAY}" if str(path) == TODAY else str(path): path for path in paths}
    if not plans or TODAY in plans:
        raise InputError(f'give at least one plan, and call none of them "{TODAY}"')
    problems, faults = {TODAY: problem}, list[str]()
    for name, plan in plans.items():
        with gathering(faults):
            is_file = isinstance(plan, str | os.PathLike)
            problems[name] = with_plan_from(plan, problem) if is_file else with_plan(problem, plan)  # type: ignore[arg-type]
    raise_faults(faults)
    return problems


def _moves_offsets(today: Problem, other: Problem) -> bool:
    """As the input's format counts them, and beyond bringing them within a new cycle."""
    before, after = (timing_table(own, own.current_plan) for own in (today, other))
    old, new, cycle = before["offset"], after["offset"], after["cycle"]
    is_kept = old.isna() & new.isna()
    for kept in (old, old % before["cycle"]):
        is_kept |= (kept - new).round(3) % cycle == 0
    return not is_kept.all()


def _in_the_model(own: Compared, today: Compared) -> dict[str, Any]:
    problem, solved = own
    unadapted = first_day(problem, solved, today.equilibrium)
    people = people_of(problem)
    return {
        "total_time": float(solved.total_time),
        "first_day_total_time": unadapted.total_time.item(),
        "first_day_over_capacity": unadapted.over_capacity.item(),
        **({} if people is None else {"person_hours": float(solved._hours(people))}),
        "relative_gap": float(solved.gap),
        "converged": bool(solved.converged),
    }


def _in_the_simulator(
    problems: Mapping[str, Problem], seeds: range, said: dict[str, list[str]]
) -> Iterator[dict[str, float]]:
    """Seconds a trip. Every plan has the same seeds, so its change is taken seed by seed."""
    today = np.full(len(seeds), np.nan)
    for name, problem in problems.items():
        try:
            runs = SimulatorRuns(problem).on_seeds(problem.current_plan, seeds)
        except SimulatorError as error:
            said[name] = [f"Unchecked: {error}."]
            yield {"simulated_trip_time": np.nan}
            continue
        notes = {kind: text for run in runs for kind, text in run.observed.notes.items()}
        said[name] = list(notes.values())
        times = trip_times(runs)
        today = times if name == TODAY else today
        by_class = pd.DataFrame({k: own[0] for k, own in r.observed.classes.items()} for r in runs)
        yield {
            "simulated_trip_time": times.mean(),
            "simulated_spread": times.std(ddof=1),
            "simulated_change_error": (times - today).std(ddof=1) / np.sqrt(len(seeds)),
            **(by_class.mean().add_prefix("simulated_trip_time_") if by_class.shape[1] > 1 else {}),
        }
