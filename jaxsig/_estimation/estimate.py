"""Demand from traffic counts."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxsig._assignment.arguments import checked_gap, roads_of
from jaxsig._assignment.assign import Assigner, on_device, require_convergence
from jaxsig._assignment.result import Equilibrium
from jaxsig._errors import InputError, choose, raise_faults, some_of
from jaxsig._estimation.counted import CountedFlows
from jaxsig._estimation.fit import GOOD_GEH, Fit, Misfit, PerCount, geh, point_at, seen_by
from jaxsig._estimation.priors import PRIORS, Observations
from jaxsig._model.columns import Label, as_label, rows_by_key
from jaxsig._model.counts import CountFit, Counts, count_matrix, with_counted_turns
from jaxsig._model.demand import Demand, Movement
from jaxsig._model.network import Network
from jaxsig._model.problem import Problem, with_provenance
from jaxsig._model.rebuilding import background_of, changed, computed_from, rebuilt

Chosen = Bool[np.ndarray, " counts"]

_MADE_UP = (
    " On approaches with every turn counted, a fixed flow makes up the difference, so that today's "
    "flows there are the counts."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DemandEstimate:
    """Demand that explains some counts, and how well it does.

    Attributes:
        problem: The problem with this demand, ready for `optimize`. Where every turn of an approach
            is counted, its `background_flow` makes up the difference from the counts.
        equilibrium: The equilibrium of `problem` under its current plan, with the gap it reached.
        counts: A row for each count. `flow` and `geh` are those of `equilibrium`, without the
            background. Where `held_out` is true, `held_out_flow` and `held_out_geh` are those of a
            fit that never saw the count. `prior_flow` and `prior_geh` are those of the prior.
        mean_trip_junctions: How many junctions a trip crosses, on average.
        iterations: The steps that the fits tried, each of which took one equilibrium.
    """

    problem: Problem
    equilibrium: Equilibrium
    counts: pd.DataFrame
    mean_trip_junctions: float
    iterations: int

    @property
    def demand(self) -> Demand:
        """The estimate with its background flow, for `load` or `build_problem`."""
        return Demand(**self.table, background=background_of(self.problem))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each pair: `origin`, `destination`, and `flow` in veh/h."""
        return _trips(self.problem)

    @property
    def counts_geh_under_5(self) -> float:
        """The share of all counts, from 0 to 1, that this demand fits with a GEH under 5."""
        return float((self.counts["geh"] < GOOD_GEH).mean())

    @property
    def held_out_geh_under_5(self) -> float | None:
        """The same share of the held-out counts, in the fit that left them out; None if none."""
        held_out = self.counts["held_out_geh"][self.counts["held_out"]]
        return float((held_out < GOOD_GEH).mean()) if len(held_out) else None

    def __repr__(self) -> str:
        held_out = self.held_out_geh_under_5
        return (
            f"DemandEstimate({len(self.problem.pairs)} pairs, "
            f"GEH<5 on {self.counts_geh_under_5:.0%} of {len(self.counts)} counts"
            + ("" if held_out is None else f" and {held_out:.0%} of those held out")
            + f", gap={float(self.equilibrium.gap):.1e})"
        )


def estimate_demand(
    problem: Problem,
    counts: Counts,
    *,
    prior: Demand | str | None = None,
    zones: Iterable[Any] | None = None,
    prior_weight: float = 0.01,
    holdout: float = 0.1,
    seed: int = 0,
    max_iterations: int = 30,
    gap: float | None = None,
    strict: bool = True,
) -> DemandEstimate:
    """Find demand near a prior whose equilibrium, under the current plan, matches the counts.

    A first fit holds out some counts and is scored on them. The fit then continues with all counts.

    Args:
        prior: A `Demand`, or one to build from the counts: "gravity" or "turning". By default the
            problem's own demand, or "gravity" if that is all zero. Pairs without trips get none.
        zones: Where the trips of a built prior may start and end; by default the nodes of
            `problem.pairs`.
        prior_weight: The weight of the prior. At 1, a pair's prior trips weigh as much as a traffic
            count of the same size.
        holdout: The share of the counts to leave out of the first fit, and of a built prior.
        seed: The random seed that chooses the held-out counts.
        max_iterations: The most steps of each fit.
        gap: The relative gap of the final equilibrium, as for `assign`.
        strict: Whether it is an error to miss that gap.

    Raises:
        InputError: With the file, line and cause of each count that cannot be used.
        ConvergenceError: If the final equilibrium misses its gap.
    """
    roads_of(problem)
    _check(counts, prior_weight, holdout, seed, max_iterations)
    gap = checked_gap(problem, gap)
    is_held = _held_out(len(counts.count), holdout, seed)
    given, zones = problem, list(zones) if isinstance(zones, Iterator) else zones
    problem = _with_prior(problem, counts, ~is_held, prior, zones)
    sees, wanted = count_matrix(problem._layout, counts), np.asarray(problem.demand, float)

    point = point_at(problem, wanted)
    if not np.isfinite(point.equilibrium.gap):
        raise InputError("the prior's travel times are too large to compute; check its scale")
    prior_flow, held_out_flow = seen_by(sees, point.equilibrium), np.full(len(is_held), np.nan)
    iterations, notes = 0, _closed_turn_notes(counts, sees.sum(axis=1) == 0)
    every = np.ones_like(is_held)
    counted, fitted = CountedFlows.of(problem, counts), problem
    for is_used in [~is_held, every] if is_held.any() else [every]:
        if counted and is_used.all():
            fitted = counted.held(problem)
            point = point_at(fitted, point.demand, point.equilibrium)
        fit = Fit(fitted, sees[is_used], Misfit(counts.count[is_used], wanted, prior_weight))
        point, steps = fit.run(point, max_iterations)
        held_out_flow[~is_used] = seen_by(sees, point.equilibrium)[~is_used]
        iterations += steps
        if not point.equilibrium.converged:
            notes.append(f"A fit ended at an equilibrium gap of {point.equilibrium.gap:.1e}.")

    # The fit ignores progression, but a background must make up for the routes that it changes.
    problem, plan = problem.replace(demand=point.demand), problem.current_plan
    solver, has_platoons = Assigner(gap, purpose="routes"), problem.progression and bool(counted)
    if counted:
        held = solver.solve(counted.held(problem), plan, point.equilibrium)
        problem = problem.replace(background_flow=counted.background(problem, held))
    # From empty roads, so that the score is the one that a user of this demand will find.
    solved = on_device(solver.solve(problem.replace(progression=has_platoons), plan))
    if strict:
        require_convergence(solved)
    estimate = DemandEstimate(
        problem=problem,
        equilibrium=solved,
        counts=_count_table(counts, is_held, seen_by(sees, solved), held_out_flow, prior_flow),
        mean_trip_junctions=_mean_trip_junctions(problem, solved),
        iterations=iterations,
    )
    named = None if zones is None else sorted(map(str, zones))
    options = (
        prior,
        named,
        prior_weight,
        holdout,
        seed,
        max_iterations,
        *["platoons"] * has_platoons,
    )
    problem = computed_from(_annotated(estimate, counts, notes), given, counts, *options)
    return dataclasses.replace(estimate, problem=problem)


def demand_table(problem: Problem) -> pd.DataFrame:
    """A problem's demand as a demand file. Its background flow has rows without trips."""
    if not (background := background_of(problem)):
        return _trips(problem)
    places = pd.DataFrame(list(background), columns=Movement._fields, dtype=object)
    places = places.rename(columns={"from_node": "origin", "to_node": "destination"})
    rows = places.dropna(axis=1, how="all").assign(flow=0.0, background_flow=background.values())
    return pd.concat([_trips(problem), rows], ignore_index=True)


def _trips(problem: Problem) -> pd.DataFrame:
    ends = pd.DataFrame(problem.pairs, columns=["origin", "destination"], dtype=object)
    return ends.assign(flow=np.asarray(problem.demand, float))


def no_trips(network: Network, zones: Sequence[Label]) -> Demand:
    """A demand of zeros with every zone as a destination, for a problem that has no other yet."""
    # A problem needs one pair with a route, which the ends of an open link have.
    links = zip(network.from_node, network.to_node, network.capacity > 0, strict=True)
    tail, head = next(((a, b) for a, b, is_open in links if a != b and is_open), (zones[0],) * 2)
    return Demand(origin=[tail, *zones], destination=[head, *zones], flow=0)


def _annotated(estimate: DemandEstimate, counts: Counts, notes: list[str]) -> Problem:
    """The problem with the record of its fit, which the results of any run on it then carry."""
    problem, table, held_out = estimate.problem, estimate.counts, estimate.held_out_geh_under_5
    summary = {
        "counts": len(table),
        "counts_geh_under_5": estimate.counts_geh_under_5,
        "held_out": table["held_out"].sum(),
        "held_out_geh_under_5": held_out,
        "prior_geh_under_5": (table["prior_geh"] < GOOD_GEH).mean(),
        "total_demand": np.asarray(problem.demand, float).sum(),
        "mean_trip_junctions": estimate.mean_trip_junctions,
        "fit_iterations": estimate.iterations,
    }
    fit = (
        f"The demand is estimated from {len(table):,} counts. GEH is under 5 on "
        f"{estimate.counts_geh_under_5:.1%} of them"
        + ("" if held_out is None else f", and on {held_out:.1%} of those left out of a first fit")
        + ". Other demands fit the same counts."
        + _MADE_UP * (problem.background_flow is not None)
    )
    notes = [*problem._provenance.notes, *notes, fit]
    count_fit = CountFit(table.copy(), summary)
    return with_provenance(problem, notes=tuple(notes), counts=counts, count_fit=count_fit)


def _check(counts: Any, prior_weight: Any, holdout: Any, seed: Any, max_iterations: Any) -> None:
    if not isinstance(counts, Counts):
        raise InputError(f"counts must be a Counts, not {type(counts).__name__}")
    faults = []
    if not counts.count.any():
        faults.append(f"{counts.source.name}: there is no count above zero")
    if not isinstance(prior_weight, Real) or not 0 < float(prior_weight) < np.inf:
        faults.append(f"prior_weight must be a positive number, not {prior_weight!r}")
    if not isinstance(holdout, Real) or not 0 <= float(holdout) < 1:
        faults.append(f"holdout must be a share from 0 to below 1, not {holdout!r}")
    for name, value in {"seed": seed, "max_iterations": max_iterations}.items():
        if not isinstance(value, Integral) or value < 0:
            faults.append(f"{name} must be a whole number from 0, not {value!r}")
    raise_faults(faults)


def _held_out(counts: int, share: float, seed: int) -> Chosen:
    return np.random.default_rng(seed).permutation(counts) < min(round(share * counts), counts - 1)


def _with_prior(
    problem: Problem,
    counts: Counts,
    is_used: Chosen,
    prior: Demand | str | None,
    zones: Iterable[Any] | None,
) -> Problem:
    """The problem with the prior as its demand, and with every counted turn listed."""
    turns = with_counted_turns(problem.network, counts)
    network = changed(problem.network, turns=turns)
    penalty = np.concatenate([problem.turn_penalty, turns.penalty[len(problem.turn_penalty) :]])

    def with_demand(demand: Demand) -> Problem:
        return rebuilt(problem, demand, network=network, turn_penalty=penalty)

    if prior is None:
        origin, destination = zip(*problem.pairs, strict=True)
        own = Demand(origin=origin, destination=destination, flow=np.asarray(problem.demand))
        prior = own if own.flow.any() else "gravity"
    if not isinstance(prior, Demand):
        build, nodes = choose("prior", prior, PRIORS), _checked_zones(problem, zones)
        empty = with_demand(no_trips(network, nodes))
        sees = count_matrix(empty._layout, counts)
        return with_demand(build(Observations(empty, nodes, sees[is_used], counts.count[is_used])))
    if zones is not None:
        raise InputError(
            'zones apply only to a built prior; add prior="gravity" or prior="turning"'
        )
    if not prior.flow.any():
        raise InputError(f"{prior.source.name}: the prior has no trips")
    return with_demand(changed(prior, np.flatnonzero(prior.flow).tolist(), background={}))


def _checked_zones(problem: Problem, zones: Iterable[Any] | None) -> list[Label]:
    if zones is None:
        zones = (node for pair in problem.pairs for node in pair)
    elif isinstance(zones, str) or not isinstance(zones, Iterable):
        raise InputError(f"zones must be a list of nodes, not {zones!r}")
    labels: list[Any] = list(dict.fromkeys(map(as_label, zones)))
    if unknown := [zone for zone in labels if zone not in problem._layout.arcs.departure]:
        raise InputError(f"zones: no link uses node {some_of(unknown)}")
    if len(labels) < 2:
        raise InputError("zones: trips need at least two")
    return labels


def _closed_turn_notes(counts: Counts, is_closed: Chosen) -> list[str]:
    rows = np.flatnonzero(is_closed & (counts.count > 0)).tolist()
    cause = "vehicles were counted on a turn that the network does not allow"
    return counts.source.notes(rows, cause, counts.count)


def _count_table(
    counts: Counts, is_held: Chosen, flow: PerCount, held_out_flow: PerCount, prior_flow: PerCount
) -> pd.DataFrame:
    table: dict[str, Any] = {
        name: pd.Series(getattr(counts, name), dtype=object)
        for name in ("from_node", "to_node", "next_node", "link_id")
    }
    table |= {"count": counts.count, "held_out": is_held}
    for prefix, values in (("", flow), ("held_out_", held_out_flow), ("prior_", prior_flow)):
        table |= {f"{prefix}flow": values, f"{prefix}geh": geh(values, counts.count)}
    return pd.DataFrame(table)


def _mean_trip_junctions(problem: Problem, solved: Equilibrium) -> float:
    """A junction is a node with a signal, or where three roads meet."""
    network, link = problem.network, problem._layout.arcs.link
    flow = np.bincount(link, np.asarray(solved._arc_flow, float)[: len(link)])
    roads = {frozenset(ends) for ends in zip(network.from_node, network.to_node, strict=True)}
    meeting = rows_by_key(node for road in roads for node in road)
    junctions = {node for node, met in meeting.items() if len(met) > 2} | {*problem.signals.to_node}
    demand = np.asarray(problem.demand, float)
    entering = flow[[node in junctions for node in network.to_node]].sum()
    ending = demand[[node in junctions for _, node in problem.pairs]].sum()
    return max(float((entering - ending) / demand.sum()), 0.0)
