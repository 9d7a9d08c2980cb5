"""From files, tables or the name of a built-in network, to a problem.

There are four steps: `read_scenario`, `cut_scenario`, `problem_of`, and `estimate_scenario` where
there are counts and no demand. Each takes the options of `load` as one `LoadOptions`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from jaxsig._assignment.subnetwork import cut, find_cut
from jaxsig._errors import InputError, choose, raise_faults
from jaxsig._estimation.estimate import DemandEstimate, estimate_demand, no_trips
from jaxsig._io.demand import read_count_table, read_demand, without_zeros
from jaxsig._io.formats import FORMAT_OPTIONS, Located, is_auto, locate
from jaxsig._io.frames import demand_from_frame, signals_from_frame
from jaxsig._io.load_options import DEFAULT_OPTIONS, LoadOptions
from jaxsig._io.output import PathLike
from jaxsig._io.plans import files_under, plan_files, with_plan_from
from jaxsig._io.scenario import Scenario, gathering
from jaxsig._io.signal_table import read_signals
from jaxsig._model.auto_signals import auto_signals
from jaxsig._model.columns import Label
from jaxsig._model.costs import HOUR, Cost
from jaxsig._model.demand import NO_DEMAND, Demand
from jaxsig._model.network import SECONDS_PER_UNIT
from jaxsig._model.originals import ReplacedTimings, timing_files, with_offsets_taken
from jaxsig._model.people import with_occupancy
from jaxsig._model.problem import (
    Problem,
    build_problem,
    check_numbers,
    checked_dtype,
    with_provenance,
    with_traffic_scaled,
)
from jaxsig._model.rebuilding import changed
from jaxsig._model.route_choice import RouteChoice, route_choice_of
from jaxsig._model.safe_timings import with_safe_timings
from jaxsig._model.signals import Signals


def load(
    network: PathLike | pd.DataFrame,
    *,
    signals: PathLike | Signals | pd.DataFrame | None = None,
    plan: PathLike | None = None,
    demand: PathLike | Demand | pd.DataFrame | None = None,
    cost: str | Cost | None = None,
    demand_scale: float = 1.0,
    demand_period: float = HOUR,
    demand_matrix: str | Sequence[str] | None = None,
    demand_lookup: str | None = None,
    demand_ids: str | None = None,
    prior: str | None = None,
    junctions: Sequence[Label] | None = None,
    box: Sequence[float] | None = None,
    time_unit: str | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    capacity_per: str | None = None,
    fill_blanks: bool = False,
    use: str | None = None,
    timing_plan: Label | Sequence[Label] | None = None,
    permitted_factor: float | None = None,
    toll_factor: float = 0.0,
    distance_factor: float = 0.0,
    delay_weight: float | None = None,
    route_choice: str | RouteChoice | None = None,
    logit_scale: float | None = None,
    free_routes: bool = False,
    occupancy: Mapping[str, float] | str | None = None,
    period: float | None = None,
    progression: bool = False,
    skip_unroutable: bool = False,
    dtype: DTypeLike | None = None,
) -> Problem:
    """Read a network with its demand and signals. `Problem.notes` says what was assumed.

    Args:
        network: A TNTP folder or net file, a GMNS folder, a UTDF file, a SUMO scenario, a table
            of links with the columns of `Network`, or a built-in name: "grid" or "downtown".
        signals: A signal table, a folder of GMNS signal tables, or "auto" to make a table. By
            default the network's own, if any. On a GMNS, UTDF or SUMO network, a phase that states
            no minimum green gets 5 s, and one that states no lost time 4 s.
        plan: A file or folder for `read_plan`, whose plan becomes the current one. Demand that is
            estimated or cut is still found under the network's own, so that plans can be compared.
        demand: A TNTP trips file, an OMX file, a square matrix, or a table of origin, destination
            and flow. By default the network's own; if it has counts instead, as a UTDF file
            does, the demand is estimated from them with the defaults of `estimate_demand`.
        cost: "bpr", "webster", "hcm", or a function as for `build_problem`. By default the
            format's own, which is "hcm" for GMNS, UTDF and SUMO, and otherwise "bpr".
        demand_scale: Multiplies every trip.
        demand_period: The seconds that the demand covers; it is converted to veh/h.
        demand_matrix, demand_lookup: In an OMX file with several, the names of the matrix and of
            the lookup that holds the zone ids. Several matrices, as a list or with commas between
            them, are summed.
        demand_ids: GMNS: whether a demand table names "zones" or "nodes", where that is unclear.
        prior: The prior for a demand that is estimated from counts: "gravity" (the default) or
            "turning".
        junctions, box: Keep only a part of the network, as by `cut`. An estimate is then made from
            that part's counts. A `demand` whose trips all lie within that part is used unchanged.
        time_unit: The unit of link times: "seconds", "minutes" (the default) or "hours".
        length_unit, speed_unit: GMNS: in place of those in config.csv, such as "foot" and "mph".
        capacity_per: GMNS: whether capacity is given per "lane" or per "link". By default this
            depends on the program that wrote the files.
        fill_blanks: GMNS: give roads that lack a speed, lanes or a capacity the usual ones of
            their facility type.
        use: GMNS: the allowed use whose links and movements are read; by default cars.
        timing_plan: GMNS: the id of the plan to read, for each controller that has several. The
            time-of-day rows for its time are applied.
        permitted_factor: GMNS: the share of its saturation flow that a movement has when it is
            only permitted; by default 0.5.
        toll_factor, distance_factor: Time units that drivers count for a unit of toll or length.
        delay_weight: The share of delay that drivers count when they choose a route; by default
            all of it, but a tenth in a SUMO scenario.
        free_routes: SUMO: let vehicles that have a route and no stop choose another.
        occupancy: The people in a vehicle of each class, such as `{"bus": 40, "passenger": 1.3}`.
            Searches then minimise person-hours, which also count the network's `riders`.
        route_choice: "wardrop" (the default), "logit" or "system-optimum", or such an object.
            Demand that is estimated or cut is still found under Wardrop's equilibrium.
        logit_scale: Seconds, for "logit", which it implies; by default 30.
        period: Seconds over which queues build, for the Webster and HCM costs. By default an hour,
            but 15 minutes for a UTDF file.
        progression: Whether to model platoons between signals, so that offsets affect delay.
        skip_unroutable: Leave out trips without a route, and list them in `Problem.skipped`.
        dtype: float64, the default, needs JAX's 64-bit mode; float32 reaches looser gaps.

    Raises:
        InputError: With the file, line and cause of each fault.
    """
    options = LoadOptions(
        signals=signals,
        plan=plan,
        demand=demand,
        cost=cost,
        demand_scale=demand_scale,
        demand_period=demand_period,
        demand_matrix=demand_matrix,
        demand_lookup=demand_lookup,
        demand_ids=demand_ids,
        prior=prior,
        junctions=junctions,
        box=box,
        time_unit=time_unit,
        length_unit=length_unit,
        speed_unit=speed_unit,
        capacity_per=capacity_per,
        fill_blanks=fill_blanks,
        use=use,
        timing_plan=timing_plan,
        permitted_factor=permitted_factor,
        toll_factor=toll_factor,
        distance_factor=distance_factor,
        delay_weight=delay_weight,
        route_choice=route_choice,
        logit_scale=logit_scale,
        free_routes=free_routes,
        occupancy=occupancy,
        period=period,
        progression=progression,
        skip_unroutable=skip_unroutable,
        dtype=dtype,
    )
    checked_dtype(dtype)
    choice = route_choice_of(route_choice, logit_scale)
    options = replace(options, route_choice=None, logit_scale=None)  # until the demand is known
    scenario = read_scenario(network, options)
    name = scenario.network.source.name if isinstance(network, pd.DataFrame) else network
    if scenario.demand is None and scenario.counts is None:
        raise InputError(f"{name}: found no trips file; pass one as --demand (demand=)")
    problem = with_given_plan(_with_demand(scenario, options), scenario, options)
    files = input_files(network, signals=signals, demand=demand, plan=plan)
    problem = with_provenance(problem, files=tuple(file.absolute() for file in files))
    return problem.replace(progression=progression, route_choice=choice)


def _with_demand(scenario: Scenario, options: LoadOptions) -> Problem:
    """The problem of a scenario or of its cut, under its own demand or an estimate."""
    if (trips := scenario.demand) is None:
        # The counts are fitted as they are, and only then is the demand scaled.
        check_numbers(demand_scale=options.demand_scale)
        problem = estimate_scenario(scenario, replace(options, demand_scale=1.0, plan=None)).problem
        return with_traffic_scaled(problem, options.demand_scale)
    if options.prior is not None:
        raise InputError(f"{_spelt('prior')} is for demand that is estimated, and here it is given")
    if not options.is_cut:
        return problem_of(scenario, trips, options)
    part = cut_scenario(scenario, options)
    if options.demand is not None and {*trips.origin, *trips.destination} <= {*part.network.nodes}:
        return problem_of(part, trips, options)
    return cut(problem_of(scenario, trips, options), junctions=options.junctions, box=options.box)


def with_given_plan(problem: Problem, whole: Scenario, options: LoadOptions) -> Problem:
    """The problem of a scenario or of its cut, with the `plan` of the options if there is one."""
    if options.plan is None:
        return problem
    return with_plan_from(options.plan, problem, whole.signals)


def input_files(network: PathLike | pd.DataFrame, **options: Any) -> list[Path]:
    """The files that `load` reads with these arguments, found without reading them."""
    signals, plan = options.get("signals"), options.get("plan")
    inputs = locate(network, signals, options.get("demand"))
    replaced = () if is_auto(signals) else inputs.replaced.values()
    return list(dict.fromkeys([*inputs.files, *replaced, *plan_files(plan)]))


def read_scenario(
    network: PathLike | pd.DataFrame,
    options: LoadOptions = DEFAULT_OPTIONS,
    *,
    counts: PathLike | None = None,
) -> Scenario:
    """What `load` reads with these options, before the tables are checked against each other.

    The demand is in veh/h between nodes, or None if there is none. The signals are those to use.
    `counts` is a table of them, in place of the network's own.
    """
    signals, demand, cost = options.signals, options.demand, options.cost
    time_unit, demand_period = options.time_unit, options.demand_period
    if time_unit is not None:
        choose("time unit", time_unit, SECONDS_PER_UNIT)
    if not isinstance(demand_period, Real) or not 0 < demand_period < math.inf:
        raise InputError(f"demand_period is {demand_period!r}; it must be finite and positive")
    inputs = locate(network, signals, demand)
    stated = vars(options) | {n: vars(options)[n] or None for n in ("fill_blanks", "free_routes")}
    own = {name: x for name, x in stated.items() if name in FORMAT_OPTIONS and x is not None}
    faults = [
        f"{_spelt(name)} does not apply to {inputs.kind}"
        for name in own
        if name not in inputs.options
    ]
    if "demand" not in inputs.given:
        choices = {"demand_matrix": options.demand_matrix, "demand_lookup": options.demand_lookup}
        faults += [f"{_spelt(n)} needs an OMX file as --demand" for n in choices if choices[n]]
    raise_faults(faults)

    notes: list[str] = []
    count_notes: list[str] = []
    trips = demand if isinstance(demand, Demand) else None
    table = signals if isinstance(signals, Signals) else None
    with gathering(faults):
        scenario = inputs.read(time_unit=time_unit, **own)
    with gathering(faults):
        if path := inputs.given.get("demand"):
            trips = read_demand(
                path, notes, matrix=options.demand_matrix, lookup=options.demand_lookup
            )
        elif isinstance(demand, pd.DataFrame):
            trips = demand_from_frame(demand, notes)
    with gathering(faults):
        if path := inputs.given.get("signals"):
            table = read_signals(path, notes)
        elif isinstance(signals, pd.DataFrame):
            table = signals_from_frame(signals, notes)
    with gathering(faults):
        counted = counts is not None and read_count_table(Path(counts).expanduser(), count_notes)
    raise_faults(faults)

    trips = scenario.demand if trips is None else trips
    background = trips and trips.background
    if trips is not None and not isinstance(demand, Demand):
        trips = without_zeros(trips)
        if scenario.place_demand:
            roads, trips = scenario.place_demand(scenario.network, trips, notes)
            scenario = replace(scenario, network=roads)
    if trips is not None and demand_period != HOUR:
        trips = _hourly(trips, demand_period, notes)
    if trips is not None and background:  # which the steps above do not keep
        hourly = {place: flow * HOUR / demand_period for place, flow in background.items()}
        trips = changed(trips, background=hourly)
    is_real = scenario.defaults.guard
    if is_auto(signals):
        table, remarks = auto_signals(
            scenario.network,
            trips or NO_DEMAND,
            cost=cost or scenario.cost,
            nodes=scenario.signal_nodes,
            capacity_is_saturation=scenario.capacity_is_saturation,
            min_green=None if is_real else 1.0,
        )
        notes += remarks
    if table is not None and is_real:
        table = with_safe_timings(table, notes)
    if is_auto(signals):
        files: ReplacedTimings | None = None
        if scenario.original or inputs.replaced:
            files = ReplacedTimings("--signals auto made new phases in place of the network's own")
        scenario = replace(scenario, signals=table, original=files)
    elif table is not None:
        scenario = _with_signals(scenario, table, network, inputs, time_unit=time_unit, **own)
    elif scenario.signals is None and cost not in (None, "bpr", scenario.cost):
        notes.append("There are no signals, so every link keeps its BPR time under this cost.")
    notes = [*scenario.notes, *notes, *count_notes]
    return replace(scenario, demand=trips, counts=counted or scenario.counts, notes=tuple(notes))


def _with_signals(
    scenario: Scenario,
    table: Signals,
    network: PathLike | pd.DataFrame,
    inputs: Located,
    **reading: Any,
) -> Scenario:
    """The scenario with other signals. It keeps its timing files if they can hold their plans."""
    own, files = scenario.signals, scenario.original
    if inputs.replaced:  # these were left out, so that a fault in them stops nothing
        try:
            whole = locate(network, None, NO_DEMAND).read(**reading)
            own, files = whole.signals, whole.original
        except InputError as error:
            reason = f"the network's own timing tables cannot be read: {error.faults[0]}"
            files = ReplacedTimings(reason)
    if files is not None and not isinstance(files, ReplacedTimings):
        files = files_under(table, own, files)
    return replace(scenario, signals=table, original=files, has_own_signals=False)


def cut_scenario(scenario: Scenario, options: LoadOptions) -> Scenario:
    """The tables of a cut, without demand: that is to be estimated from the cut's own counts."""
    part = find_cut(scenario.network, scenario.signals, options.junctions, options.box)
    return replace(
        scenario,
        network=part.network,
        signals=part.signals,
        demand=None,
        counts=scenario.counts and part.counts(scenario.counts),
        zones=part.zones(_zones(scenario)),
        notes=(*scenario.notes, part.note),
    )


def problem_of(
    scenario: Scenario, demand: Demand, options: LoadOptions = DEFAULT_OPTIONS
) -> Problem:
    """A scenario's problem under some demand."""
    problem = build_problem(
        scenario.network,
        demand,
        scenario.signals,
        cost=_stated(options.cost, scenario.cost),
        notes=scenario.notes,
        demand_scale=options.demand_scale,
        toll_factor=options.toll_factor,
        distance_factor=options.distance_factor,
        delay_weight=_stated(options.delay_weight, scenario.delay_weight),
        period=_stated(options.period, scenario.period),
        skip_unroutable=options.skip_unroutable,
        dtype=options.dtype,
    ).replace(route_choice=route_choice_of(options.route_choice, options.logit_scale))
    problem = with_provenance(
        problem,
        original=scenario.original,
        defaults=scenario.defaults,
        counts=scenario.counts,
        who_chooses=scenario.who_chooses,
        demand_scale=options.demand_scale,
    )
    problem = with_occupancy(problem, options.occupancy)
    has_offsets = scenario.signals and not np.isnan(scenario.signals.offset).all()
    if not scenario.has_own_signals and has_offsets and timing_files(problem).controller_ids:
        problem = with_offsets_taken(problem)
    return problem


def estimate_scenario(scenario: Scenario, options: LoadOptions, **fit: Any) -> DemandEstimate:
    """Fit demand to the counts of a scenario, or of its cut. Its own demand is the default prior.

    Args:
        options, fit: Those of `load`, and those of `estimate_demand`.
    """
    whole = scenario
    if options.is_cut:
        scenario = cut_scenario(scenario, options)
    if scenario.counts is None:
        name = scenario.network.source.name
        raise InputError(f"{name}: there are no counts; pass a table of them as --counts")
    demand, prior, zones = scenario.demand, options.prior, None
    if prior is not None or demand is None:
        zones = _zones(scenario)
        demand = no_trips(scenario.network, zones)
    problem = with_given_plan(problem_of(scenario, demand, options), whole, options)
    problem = problem.replace(progression=options.progression)
    return estimate_demand(problem, scenario.counts, prior=prior, zones=zones, strict=False, **fit)


def _zones(scenario: Scenario) -> tuple[Label, ...]:
    """The format's own, or the ends of its trips, or its centroids, or else every node."""
    if scenario.zones:
        return scenario.zones
    network, demand = scenario.network, scenario.demand
    ends = {*demand.origin, *demand.destination} if demand else network.no_through
    zones = tuple(node for node in network.nodes if node in ends)
    return zones if len(zones) > 1 else network.nodes


def _stated(option: Any, default: Any) -> Any:
    return default if option is None else option


def _spelt(option: str) -> str:
    return f"--{option.replace('_', '-')} ({option}=)"


def _hourly(demand: Demand, seconds: float, notes: list[str]) -> Demand:
    flow = demand.flow * (HOUR / seconds)
    notes.append(
        f"The demand covers {seconds:g} s, so its {demand.flow.sum():g} trips "
        f"are {flow.sum():g} veh/h."
    )
    return Demand(
        origin=demand.origin, destination=demand.destination, flow=flow, source=demand.source
    )
