"""Builds new tables and problems from parts of existing ones."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jaxsig._errors import Source
from jaxsig._model.counts import Counts
from jaxsig._model.demand import NO_TRIPS, Demand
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
    """The problem on other tables. It keeps its current arrays, except those in `inputs`."""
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
    built = built.replace(**kept | inputs | {"demand": built.demand})
    if problem._timing is None:
        return built
    names, (_, cycles, offsets) = set(built._phases.names), problem.current_plan
    is_kept = np.array([name in names for name in problem._phases.names])
    return dataclasses.replace(built, _timing=(cycles[is_kept], offsets[is_kept]))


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
            values = [getattr(argument, name) for name in names if name != "source"]
        parts += [value if isinstance(value, np.ndarray) else str(value) for value in values]
    return with_provenance(problem, computed=(digest(*parts), np.asarray(problem.demand, float)))


def hashed_inputs(problem: Problem) -> dict[str, Any]:
    """The arrays behind the fingerprints in stored files, as the first release had them.

    Their names and order are frozen. A newer input joins them only where it is not at its default.
    """
    arrays = {name: getattr(problem, name) for name in _FIRST_INPUTS}
    if problem.delay_weight != 1:
        arrays["delay_weight"] = problem.delay_weight
    if not isinstance(choice := problem.route_choice, Wardrop):
        arrays |= {"route_choice": route_choice_name(choice), **vars(choice)}
    return arrays


def demand_source(problem: Problem) -> str | None:
    """What identifies a computed demand, or a multiple of one, on any machine. Else None."""
    if problem._provenance.computed is None:
        return None
    inputs, computed = problem._provenance.computed
    demand = np.asarray(problem.demand, float)
    scale = demand.sum() / (computed.sum() or 1)
    is_multiple = np.allclose(demand, scale * computed, rtol=1e-6)
    return digest(inputs, f"{scale:.5g}").hex() if is_multiple else None
