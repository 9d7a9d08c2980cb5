"""What a plan does before drivers adapt to it, and reasons to doubt the gain that it promises."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsig._assignment.assign import first_day
from jaxsig._assignment.progression import with_progression_on_host
from jaxsig._assignment.result import Equilibrium, measure
from jaxsig._assignment.solvers.chunks import compiled
from jaxsig._errors import how_many, some_of
from jaxsig._model.problem import Problem
from jaxsig._model.queues import block_storage, interlocking, mean_queues
from jaxsig._model.supply import ArcSupply, ArcValues
from jaxsig._search.result import Result

_MUCH_WORSE = 1.15  # times today's total
_MODEL_ERROR = 0.1  # of a saturation flow
_SOME_GAIN = 0.01  # of the total time; a smaller one promises nothing
_KEPT = 0.6  # the share of a gain that must survive each change to the model
_OVERLOADED = 1.2  # volume / capacity
_BUSY_CYCLE = 2.0  # times the mean queue; about the 95th percentile of a short one


class _Outcome(NamedTuple):
    """A plan, with drivers on the routes of its equilibrium."""

    total_time: float  # vehicle-hours
    volume_capacity: Float[np.ndarray, " groups"]
    queues: Float[np.ndarray, " signalised"]  # vehicles


def with_first_day(result: Result, today: Equilibrium) -> Result:
    """The result with its plan's totals on the routes of `today`, and any warning about them."""
    measures, doubts = first_day(result.problem, result.equilibrium, today), result.doubts
    total, over = measures.total_time.item(), measures.over_capacity.item()
    if total > _MUCH_WORSE * float(today.total_time):
        doubts += (
            "This plan works only after drivers have changed their routes. On the first day the "
            f"total time is {total / float(today.total_time):,.2f} times today's, with "
            f"{how_many(over, 'lane group')} over capacity. {_advice(result)}",
        )
    return replace(result, first_day_total_time=total, first_day_over_capacity=over, doubts=doubts)


def with_doubts(result: Result) -> Result:
    """The result with a warning, if its gain rests on what the model knows least well."""
    before, after = result.initial_total_time, result.total_time
    if not after < (1 - _SOME_GAIN) * before or not (reasons := list(_reasons(result))):
        return result
    doubt = f"The gain of {1 - after / before:.1%} is in doubt."
    advice = "Check the plan in a simulator before you rely on it."
    return replace(result, doubts=(*result.doubts, " ".join([doubt, *reasons, advice])))


def _reasons(result: Result) -> Iterator[str]:
    problem, old, new = result.problem, result.initial_equilibrium, result.equilibrium
    before, after = (_outcome(problem, own) for own in (old, new))
    least = _KEPT * (1 - after.total_time / before.total_time)

    def gain(capacity: float = 1, *, has_platoons: bool = True) -> float:
        first, last = (_outcome(problem, x, capacity, has_platoons) for x in (old, new))
        return 1 - last.total_time / first.total_time

    if (load := before.volume_capacity[: len(before.queues)].max()) > _OVERLOADED:
        yield (
            f"The starting plan is modelled at {load:.2f} times capacity. Real queues that long "
            "block other junctions and divert drivers, which the model leaves out."
        )
    for error, word in ((_MODEL_ERROR, "higher"), (-_MODEL_ERROR, "lower")):
        if (left := gain(1 + error)) < least:
            yield f"If saturation flows are {_MODEL_ERROR:.0%} {word}, it is {left:.1%}."
    if new._has_progression and (left := gain(has_platoons=False)) < least:
        yield f"It needs platoons to arrive on time: if they break up, it is {left:.1%}."
    supply, names = new._supply(problem, on_host=True), problem._phases.names
    is_spilling = after.queues > np.maximum(block_storage(problem, supply), before.queues) + 1
    if spilling := dict.fromkeys(supply.arc_index.group_junction[is_spilling]):
        yield (
            f"At junction {some_of([names[at] for at in spilling])}, a queue grows and "
            "reaches back to the signal before it."
        )
    if pairs := interlocking(problem, supply, _BUSY_CYCLE * after.queues):
        between = some_of([f"{names[one]} and {names[other]}" for one, other in pairs])
        yield (
            f"In a busy cycle, queues fill the road between junctions {between} in both "
            "directions, so vehicles that turn there can lock each other in."
        )


def _advice(result: Result) -> str:
    if result.guarded:
        return "--guard could not prevent that; --max-change makes the step smaller."
    return "--guard (guard=True) keeps to plans that work from the first day."


def _outcome(
    problem: Problem, solved: Equilibrium, capacity: float = 1, has_platoons: bool = True
) -> _Outcome:
    """At a multiple of the saturation flows."""
    supply, flow = solved._supply(problem, on_host=True), np.array(solved._arc_flow)[:, None]
    supply = replace(supply, saturation_flow=capacity * supply.saturation_flow)
    supply = with_progression_on_host(supply, np.asarray(solved._shared.demand)[:, None], flow)
    if supply.factor is not None and not has_platoons:
        supply = replace(supply, factor=np.ones_like(supply.factor))  # type: ignore[arg-type]
    total, load, queues = (np.asarray(x)[..., 0] for x in _measured(supply, flow))
    return _Outcome(float(total), load, queues)


@partial(compiled, once=True)
def _measured(supply: ArcSupply, flow: ArcValues) -> tuple[Array, ...]:
    load = supply.carried(flow[: supply.groups]) / supply.lanes().capacity
    return measure(supply, flow).total_time, load, mean_queues(supply, flow)
