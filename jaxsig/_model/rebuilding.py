"""Builds new tables and problems from parts of existing ones."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jaxsig._errors import Source
from jaxsig._model.background import by_movement
from jaxsig._model.counts import Counts
from jaxsig._model.demand import NO_TRIPS, Demand, Movement
from jaxsig._model.layout import digest
from jaxsig._model.network import Network
from jaxsig._model.problem import Problem, build_problem, cost_name, inputs_of, with_provenance
from jaxsig._model.route_choice import Wardrop, route_choice_name
from jaxsig._model.signals import Signals

InputTable = TypeVar("InputTable")

_FIRST_INPUTS = (
    *("splits", "demand", "free_flow_time", "capacity", "alpha", "beta", "length", "toll"),
    *("saturation_flow", "turn_penalty", "toll_factor", "distance_factor", "period"),
)
_NOT_FITTED = ("source", "background")  # fields of the tables that a demand is computed from


def changed(table: InputTable, rows: Sequence[int] | None = None, /, **changes: Any) -> InputTable:
    """A copy of an input table with only these rows, and with some fields replaced."""
    fields = {f.name: getattr(table, f.name) for f in dataclasses.fields(table)}  # type: ignore[arg-type]
    if rows is not None:
        for name, values in fields.items():
            if isinstance(values, tuple | np.ndarray):
                fields[name] = [values[row] for row in rows]
        source = fields["source"]
        fields["source"] = Source(source.name, source.lines and [source.lines[r] for r in rows])
    return type(table)(**fields | changes)


def rebuilt(
    problem: Problem,
    demand: Demand,
    *,
    network: Network | None = None,
    signals: Signals | None = None,
    counts: Counts | None = None,
    notes: Sequence[str] = (),
    **inputs: Any,
) -> Problem:
    """The problem on other tables. It keeps its current arrays, except those in `inputs`.

    The background flow is that of `demand`.
    """
    built = build_problem(
        network or problem.network,
        demand,
        signals or problem._layout.signals,
        cost=problem.cost,
        dtype=problem.dtype,
    )
    earlier = (note for note in problem._provenance.notes if note != NO_TRIPS)
    built = with_provenance(
        built,
        notes=tuple(dict.fromkeys((*earlier, *built._provenance.notes, *notes))),
        original=problem._provenance.original,
        files=problem._provenance.files,
        taken_offsets=problem._provenance.taken_offsets,
        defaults=problem._provenance.defaults,
        who_chooses=problem._provenance.who_chooses,
        occupancy=problem._provenance.occupancy,
        demand_scale=problem._provenance.demand_scale,
        counts=problem.counts if counts is None else counts,
    )
    kept = inputs_of(problem) | {
        "progression": problem.progression,
        "route_choice": problem.route_choice,
    }
    traffic = {"demand": built.demand, "background_flow": built.background_flow}
    built = built._with(**kept | inputs | traffic)
    if problem._timing is None:
        return built
    names, (_, cycles, offsets) = set(built._phases.names), problem.current_plan
    is_kept = np.array([name in names for name in problem._phases.names])
    return dataclasses.replace(built, _timing=(cycles[is_kept], offsets[is_kept]))


def background_of(problem: Problem) -> dict[Movement, float]:
    """The background flow as a `Demand` has it."""
    flow = problem.background_flow
    return {} if flow is None else by_movement(problem._layout, np.asarray(flow, float))


def computed_from(problem: Problem, source: Problem, *arguments: Any) -> Problem:
    """Record that the demand was computed from another problem, with these tables and options."""
    arrays = hashed_inputs(source) | {"splits": np.round(np.asarray(source.splits), 10)}
    arrays["demand"] = demand_source(source) or digest(source.demand, repr(source.pairs))
    ends = (source.network.from_node, source.network.to_node)
    parts = [*arrays.values(), cost_name(source.cost), repr(ends)]
    for argument in arguments:
        values = [argument]
        if isinstance(argument, Counts | Demand):
            names = (field.name for field in dataclasses.fields(argument))
            values = [getattr(argument, name) for name in names if name not in _NOT_FITTED]
        parts += [value if isinstance(value, np.ndarray) else str(value) for value in values]
    return with_provenance(problem, computed=(digest(*parts), *_traffic(problem)))


def hashed_inputs(problem: Problem) -> dict[str, Any]:
    """The arrays behind the fingerprints in stored files, as the first release had them.

    Their names and order are frozen. A newer input joins them only where it is not at its default.
    """
    arrays = {name: getattr(problem, name) for name in _FIRST_INPUTS}
    if problem.delay_weight != 1:
        arrays["delay_weight"] = problem.delay_weight
    if not isinstance(choice := problem.route_choice, Wardrop):
        arrays |= {"route_choice": route_choice_name(choice), **vars(choice)}
    # One that was computed with the demand differs between machines, and is known by its source.
    if _traffic(problem)[1].any() and demand_source(problem) is None:
        arrays["background_flow"] = problem.background_flow
    return arrays


def demand_source(problem: Problem) -> str | None:
    """What identifies a computed demand, or a multiple of one, on any machine. Else None."""
    if problem._provenance.computed is None:
        return None
    (inputs, *computed), traffic = problem._provenance.computed, _traffic(problem)
    scale = traffic[0].sum() / (computed[0].sum() or 1)
    pairs = zip(traffic, computed, strict=True)
    is_multiple = all(np.allclose(own, scale * first, rtol=1e-6) for own, first in pairs)
    return digest(inputs, f"{scale:.5g}").hex() if is_multiple else None


def _traffic(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The demand and the background flow, which is 0 if there is none."""
    background = 0 if problem.background_flow is None else problem.background_flow
    return np.asarray(problem.demand, float), np.asarray(background, float)
