"""Estimates and cuts for what a format holds, before it has any demand."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from jaxsig._errors import InputError
from jaxsig._estimation.estimate import estimate_demand, no_trips
from jaxsig._estimation.result import DemandEstimate
from jaxsig._formats.scenario import Scenario
from jaxsig._model.columns import Label
from jaxsig._model.cutting import Box, find_cut
from jaxsig._model.demand import Demand
from jaxsig._model.problem import Problem


def estimate_scenario(
    scenario: Scenario,
    build: Callable[[Demand], Problem],
    *,
    prior: str | None = None,
    **options: Any,
) -> DemandEstimate:
    """`estimate_demand` on a scenario's counts. Its demand, if it has any, is the default prior.

    Args:
        build: Makes the scenario's problem under a demand.
    """
    if scenario.counts is None:
        name = scenario.network.source.name
        raise InputError(f"{name}: there are no counts; pass a table of them as --counts")
    if prior is None and scenario.demand is not None:
        return estimate_demand(build(scenario.demand), scenario.counts, **options)
    zones = _zones(scenario)
    problem = build(no_trips(scenario.network, zones))
    return estimate_demand(problem, scenario.counts, prior=prior, zones=zones, **options)


def cut_scenario(
    scenario: Scenario, *, junctions: Iterable[Any] | None = None, box: Box | None = None
) -> Scenario:
    """The tables of a cut, without demand: that is to be estimated from the cut's own counts."""
    part = find_cut(scenario.network, scenario.signals, junctions, box)
    return replace(
        scenario,
        network=part.network,
        signals=part.signals,
        demand=None,
        counts=scenario.counts and part.counts(scenario.counts),
        zones=part.zones(_zones(scenario)),
        notes=(*scenario.notes, part.note),
    )


def _zones(scenario: Scenario) -> tuple[Label, ...]:
    """The format's own, or the ends of its trips, or its centroids, or else every node."""
    if scenario.zones:
        return scenario.zones
    network, demand = scenario.network, scenario.demand
    ends = {*demand.origin, *demand.destination} if demand else network.no_through
    zones = tuple(node for node in network.nodes if node in ends)
    return zones if len(zones) > 1 else network.nodes
