"""Several guarded plans in turn, each for the routes that the one before it brings about."""

import dataclasses
import time
from collections.abc import Callable

import pandas as pd

from jaxsig._model.people import people_of
from jaxsig._model.problem import Problem
from jaxsig._search.doubts import with_doubts, with_first_day
from jaxsig._search.loop import INTERRUPTED
from jaxsig._search.method import has_gained
from jaxsig._search.options import Options
from jaxsig._search.result import Result

SUFFIX = ".stage-"  # of a checkpoint's name, before the number of a later stage

_WORTHWHILE = 1e-4  # of the total time
_ALL_DELAY = (
    "Drivers have time to learn between stages, so here they count all of the delay, whatever "
    "--delay-weight says."
)
_STILL_GAINING = "The last stage still gained, so more --stages may gain more."


def in_stages(
    problem: Problem, options: Options, search: Callable[[Problem, Options, int], Result]
) -> Result:
    """Call `search(problem, options, number)` for each stage, until one gains nothing."""
    assert options.stages is not None
    deadline, stages = time.perf_counter() + options.model_seconds, list[Result]()
    notes: tuple[str, ...] = () if problem.delay_weight == 1 else (_ALL_DELAY,)
    problem = problem.replace(delay_weight=1)
    for number in range(1, options.stages + 1):
        if options.time_limit is not None:
            if (left := deadline - time.perf_counter()) <= 0 and stages:
                break
            # The first stage compiles, so no stage is held to an equal share of the time.
            share = 1 if number == options.stages else 0.5
            options = dataclasses.replace(options, time_limit=max(share * left, 1e-3))
        found = search(problem, options, number)
        solved = found.equilibrium, found.initial_equilibrium
        after, before = (float(own._hours(people_of(problem))) for own in solved)
        is_worthwhile = has_gained(after, before, _WORTHWHILE)
        if is_worthwhile or not stages or found.stop_reason == INTERRUPTED:
            stages.append(found)
        if not is_worthwhile or found.stop_reason == INTERRUPTED:
            break
        problem, options = found.problem, dataclasses.replace(options, start="current")
    else:
        notes += (_STILL_GAINING,)
    return _from_today(stages, notes)


def _from_today(stages: list[Result], notes: tuple[str, ...]) -> Result:
    """The last stage's plan as the result of one search that began where the first stage did."""
    first, last, histories = stages[0], stages[-1], [stages[0].history]
    counters = ["iteration", "equilibria", "seconds"]
    for stage in stages[1:]:
        later = stage.history[counters] + histories[-1][counters].max() + [1, 0, 0]
        histories.append(stage.history.assign(**later.astype(stage.history[counters].dtypes)))
    whole = dataclasses.replace(
        last,
        initial_equilibrium=first.initial_equilibrium,
        history=pd.concat(histories, ignore_index=True),
        equilibria=sum(stage.equilibria for stage in stages),
        seconds=sum(stage.seconds for stage in stages),
        stages=tuple(stages),
        notes=(*notes, *last.notes),
        _objectives=None,  # each stage has a guard of its own
    )
    if len(stages) == 1:
        return whole
    whole = dataclasses.replace(whole, doubts=())  # which were about the last step alone
    return with_doubts(with_first_day(whole, first.initial_equilibrium))
