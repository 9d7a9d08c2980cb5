"""Reading a SUMO scenario: its options, its files, and notes on what the model makes of them."""

import math
from collections import Counter
from collections.abc import Iterator

from jaxsig._errors import InputError, some_of
from jaxsig._io.scenario import Files, Scenario
from jaxsig._io.sumo.files import Element, elements, in_role, read_config
from jaxsig._io.sumo.programs import PROGRAM_TAGS, read_programs
from jaxsig._io.sumo.roads import SumoRoads
from jaxsig._io.sumo.simulator import MEASURING
from jaxsig._io.sumo.tables import DELAY_SEEN, ROUTES, STUCK, Tables
from jaxsig._io.sumo.traffic import TRAFFIC_TAGS, Traffic
from jaxsig._model.costs import HOUR

OPTIONS: tuple[str, ...] = ()

_LONG_PERIOD = 2 * HOUR
_HARMLESS = {*MEASURING, "poly", "poi", "location", "param"}  # they change no traffic
_MODEL = (
    "Signals are modelled as fixed-time, and as isolated unless offsets vary or there is "
    "--progression. Saturation flows follow from the vehicle types, and from today's opposing "
    "flows, mix of turns and short lanes. A queue that blocks the junction behind it is not "
    "modelled; --simulate checks a plan in SUMO."
)


def read(files: Files, *, time_unit: str | None) -> Scenario:
    """Read the network, the programs that run, and the traffic of the scenario's period."""
    name = str(files.get("config", files["network"]))
    if time_unit not in (None, "seconds"):
        raise InputError(f"{name} has its times in seconds, not {time_unit}")
    options = read_config(files["config"]) if "config" in files else {}
    begin, end, scale = (
        options[option].number("value", least=least) if option in options else default
        for option, default, least in (("begin", 0.0, 0), ("end", -1.0, -1), ("scale", 1.0, 0))
    )
    if 0 <= end <= begin:
        raise options["end"].error(f"it is not after the begin of {begin:g} s")

    notes: list[str] = []
    roads, logics, ignored = SumoRoads(files["network"]), list[Element](), Counter[str]()

    def content() -> Iterator[Element]:
        for path in in_role(files, "additional") + in_role(files, "routes"):
            for element in elements(path):
                if element.tag in PROGRAM_TAGS:
                    logics.append(element)
                elif element.tag in TRAFFIC_TAGS:
                    yield element
                elif element.tag not in _HARMLESS:
                    ignored[element.tag] += 1

    traffic = Traffic(content(), roads, (begin, end if end > 0 else math.inf), scale, notes)
    programs = read_programs(roads, logics, notes)
    if in_role(files, "routes") and not traffic.vehicles:
        raise InputError(f"{name}: no vehicle of its route files departs between begin and end")
    if ignored:
        kinds = some_of([f"{tag} ({count:,})" for tag, count in ignored.most_common()])
        notes.append(f"The model leaves out these elements, which --simulate runs: {kinds}.")

    tables = Tables(name, roads, programs, traffic)
    return Scenario(
        network=tables.network(str(files["network"])),
        demand=tables.demand() if traffic.vehicles else None,
        signals=tables.signals(),
        cost="hcm",
        toll_factor=1 / DELAY_SEEN - 1,
        original=tables.original(files),
        notes=(*[_MODEL] * bool(programs), *_traffic_notes(traffic, tables), *notes),
    )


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
            f"Vehicles that have a route stay on it, as do trips of other classes than "
            f"{tables.kind} on their quickest. The demand has them once for each edge, from the "
            f'node "{ROUTES}".'
        )
    if tables.stuck:
        turns = some_of([" to ".join(turn) for turn in tables.stuck])
        yield f"Turns that are never green take {STUCK:g} s, as SUMO then moves them on: {turns}."
