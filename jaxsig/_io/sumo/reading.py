"""Reads a SUMO scenario, and notes what the model approximates or leaves out."""

import math
from collections.abc import Iterator

from jaxsig._errors import InputError, how_many, some_of
from jaxsig._io.scenario import Files, Scenario
from jaxsig._io.sumo.capacity import gives_way
from jaxsig._io.sumo.controllers import Controller, load_controllers, read_programs
from jaxsig._io.sumo.files import in_role
from jaxsig._io.sumo.loading import Loading
from jaxsig._io.sumo.options import not_followed, number_of, read_config, why_no_plan_runs
from jaxsig._io.sumo.roads import SumoRoads
from jaxsig._io.sumo.simulator import Simulator
from jaxsig._io.sumo.tables import DELAY_SEEN, ROUTES, STUCK, Tables
from jaxsig._io.sumo.traffic import Traffic
from jaxsig._io.sumo.writing import SumoScenario
from jaxsig._model.costs import HOUR
from jaxsig._model.demand import Demand
from jaxsig._model.problem import SearchDefaults

OPTIONS: tuple[str, ...] = ("free_routes",)

_LONG_PERIOD = 2 * HOUR
_MODEL = (
    "Signals are modelled as fixed-time, and as isolated unless offsets vary or there is "
    "--progression. Saturation flows follow from the vehicle types, and from today's opposing "
    "flows, mix of turns and short lanes. A queue that blocks the junction behind it is not "
    "modelled, so a plan is checked in SUMO."
)


def read(files: Files, *, time_unit: str | None, free_routes: bool = False) -> Scenario:
    """Read the network, the programs that run, and the traffic of the scenario's period."""
    name = str(files.get("config", files["network"]))
    if time_unit not in (None, "seconds"):
        raise InputError(f"{name} has its times in seconds, not {time_unit}")
    options = read_config(files["config"]) if "config" in files else {}
    begin, end = number_of(options, "begin", 0.0), number_of(options, "end", -1.0, least=-1)
    if 0 <= end <= begin:
        raise options["end"].error(f"it is not after the begin of {begin:g} s")

    notes: list[str] = []
    if cause := why_no_plan_runs(options):
        notes.append(f"Warning: SUMO will not run a plan with this configuration, as {cause}.")
    period = begin, end if end > 0 else math.inf
    roads, loading = SumoRoads(files["network"]), Loading(files, options, begin)
    traffic = Traffic(loading.traffic(), roads, period, options, notes, free_routes)
    controllers = load_controllers(roads, loading.logics, begin, (traffic.begin, traffic.end))
    programs = read_programs(roads, controllers, begin, notes)
    if in_role(files, "routes") and not traffic.vehicles:
        raise InputError(f"{name}: no vehicle of its route files departs between begin and end")
    notes += loading.notes()
    unused = {"options": [*not_followed(options)], "attributes": sorted(traffic.not_followed)}
    notes += [
        f"The model does not follow these {what}, which SUMO does: {', '.join(names)}."
        for what, names in unused.items()
        if names
    ]
    if "load-state" in options:
        notes.append("The model leaves out the vehicles that load-state puts on the roads.")

    tables = Tables(name, roads, programs, traffic)
    demand = tables.demand() if traffic.vehicles else None
    # Where nobody chooses, all of the guard's patterns are today's routes, and keep their reserve.
    can_reroute = bool(traffic.unrouted.get(tables.kind))
    return Scenario(
        network=tables.network(str(files["network"])),
        demand=demand,
        signals=tables.signals(),
        cost="hcm",
        delay_weight=DELAY_SEEN,
        who_chooses=_who_chooses(traffic, tables.kind),
        defaults=SearchDefaults(
            round_to=1.0, is_brief=True, guard=True, has_light_delay=can_reroute
        ),
        original=_original(files, period, controllers, tables, demand),
        notes=(*[_MODEL] * bool(programs), *_traffic_notes(traffic, tables), *notes),
    )


def _original(
    files: Files,
    period: tuple[float, float],
    controllers: dict[str, Controller],
    tables: Tables,
    demand: Demand | None,
) -> SumoScenario:
    traffic, group = tables.traffic, tables.lane_groups()
    unsignalised = ((t, links) for t, links in tables.roads.turns.items() if t not in group)
    simulator = Simulator(
        files={role: path.absolute() for role, path in files.items()},
        period=period,
        vehicles=traffic.vehicles * (traffic.end - traffic.begin) / HOUR,
        slack=traffic.slack,
        begin=traffic.begin,
        end=traffic.end,
        free_time=tables.free_times(),
        group=group,
        class_of=traffic.class_of,
        yielding=tuple(turn for turn, links in unsignalised if all(map(gives_way, links))),
    )
    return SumoScenario(
        controllers=controllers,
        programs=tables.programs,
        simulator=simulator,
        drivers=traffic.drivers,
        vehicles=traffic.vehicles,
        demand=0.0 if demand is None else float(sum(demand.flow)),
        lane_group={link: group[turns[0]] for link, turns in tables.queues.items()},
    )


def _who_chooses(traffic: Traffic, kind: str) -> str:
    """How many vehicles choose their route in the model, how many do not, and why not."""
    total = round(traffic.vehicles * (traffic.end - traffic.begin) / HOUR)
    choosing = round(traffic.unrouted.get(kind, 0))
    others = round(sum(traffic.unrouted.values())) - choosing
    if not total:
        return "every trip chooses its route."
    text = (
        f"of the scenario's {how_many(total, 'vehicle')}, {choosing:,} choose their route and "
        f"{total - choosing:,} keep theirs."
    )
    if others:
        text += f" Those of other classes than {kind} ({others:,}) stay on their quickest route."
    if traffic.free_routes:
        return f"{text} Under --free-routes, vehicles with a route and no stop choose too."
    if traffic.routed:
        return f"{text} --free-routes lets vehicles with a route and no stop choose another."
    return text


def _traffic_notes(traffic: Traffic, tables: Tables) -> Iterator[str]:
    if not traffic.vehicles:
        return
    is_long = traffic.end - traffic.begin > _LONG_PERIOD
    yield (
        f"The traffic is the mean of {traffic.vehicles:,.0f} veh/h that departs from "
        f"{traffic.begin:g} to {traffic.end:g} s."
        + " That hides any peak: to time one, set begin and end in the .sumocfg."
        * is_long
    )
    if tables.fixed:
        yield (
            "The demand has each vehicle that keeps its route once for each edge, from the node "
            f'"{ROUTES}".'
        )
    if tables.stuck:
        turns = some_of([" to ".join(turn) for turn in tables.stuck])
        yield f"Turns that are never green take {STUCK:g} s, as SUMO then moves them on: {turns}."
