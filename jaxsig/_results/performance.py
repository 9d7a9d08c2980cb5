"""How each lane group, approach and junction performs, in the Highway Capacity Manual's terms."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsig._assignment.result import Equilibrium
from jaxsig._assignment.tables import group_columns
from jaxsig._errors import InputError
from jaxsig._model.costs import HOUR
from jaxsig._model.names import lane_group_names
from jaxsig._model.network import SECONDS_PER_UNIT
from jaxsig._model.people import class_flows, main_class
from jaxsig._model.problem import Problem
from jaxsig._model.queues import STORED, likely_lanes, overflow, share_stopped
from jaxsig._search.result import Result

_LEVELS = ("junction", "approach", "lane_group")
_MEASURES = ["flow", "volume_capacity", "delay", "los", "queue_95", "stops", "spills_back"]
_LONGEST_DELAYS = (10, 20, 35, 55, 80)  # seconds, of the levels of service A to E
_SOME_GAIN = 1e-4  # of the total time; a smaller one is printed as none
_TRICKLE = 1e-3  # veh/h; stands for none, so that a measure for each vehicle has its limit


def performance_table(problem: Problem, outcome: Result | Equilibrium) -> pd.DataFrame:
    """Flow, volume / capacity, control delay, level of service, queue and stops at every signal.

    Each junction's row is followed by those of its approaches, each with its lane groups. Delay is
    seconds a vehicle by the Highway Capacity Manual, whatever the problem's cost. `queue_95` and
    `storage` are vehicles in a lane, and `spills_back` says whether the queue is the longer.

    Args:
        outcome: An equilibrium; or a search's result, whose start gets `initial_` columns.
    """
    if not isinstance(problem, Problem) or not isinstance(outcome, Result | Equilibrium):
        raise InputError("performance_table takes a Problem, and a Result or an Equilibrium")
    names = _with_lanes(problem, lane_group_names(problem))
    if isinstance(outcome, Equilibrium):
        return _by_level(names, _lane_groups(problem, outcome, names))
    solved = outcome.equilibrium, outcome.initial_equilibrium
    after, before = (_by_level(names, _lane_groups(problem, own, names)) for own in solved)
    return after.join(before[_MEASURES].add_prefix("initial_"))


def junction_delays(problem: Problem, equilibrium: Equilibrium) -> Float[np.ndarray, " junctions"]:
    """Vehicle-hours, under the problem's own cost."""
    index, groups = problem._layout.arc_index, group_columns(problem, equilibrium)
    hours = _delay_hours(problem, groups["flow"], groups["time"], index.group_link)
    return np.bincount(index.group_junction, hours[: index.signalised], len(problem._phases.names))


def largest_gain(problem: Problem, search: Result) -> dict[str, Any] | None:
    """The junction with most of a search's gain, and its share; None if none of several has."""
    gain = search.initial_total_time - search.total_time
    if len(problem._phases.names) < 2 or not _SOME_GAIN * search.total_time < gain < np.inf:
        return None
    before, after = (
        junction_delays(problem, own) for own in (search.initial_equilibrium, search.equilibrium)
    )
    saved = before - after
    # Where traffic moves, some junctions save more than the whole network does.
    share = saved.max() / max(gain, saved[saved > 0].sum())
    junction = problem._phases.names[saved.argmax()]
    return {"junction": junction, "share": share} if share > 0.5 else None


def class_delays(problem: Problem, links: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Each class's delay, in seconds a trip and in person-hours. Transit riders come last."""
    network, occupancy = problem.network, problem._provenance.occupancy or {}
    others, time, every = class_flows(problem), links["time"].to_numpy(), np.arange(len(links))
    flows = {main_class(network): links["flow"].to_numpy() - sum(others.values()), **others}
    if occupancy and network.riders.any():
        flows["riders"] = network.riders
    # A cut has only parts of the trips.
    known = {} if problem._provenance.computed else network._streets.classes
    delays = {}
    for name, flow in flows.items():
        hours = _delay_hours(problem, flow, time, every).sum()
        trips = problem._provenance.demand_scale * known[name].departures if name in known else 0
        delays[name] = {
            "delay": hours * HOUR / trips if trips else None,
            "person_hours_of_delay": occupancy.get(name, 1) * hours,
        }
    return delays


def _delay_hours(
    problem: Problem, flow: np.ndarray, time: np.ndarray, link: np.ndarray
) -> np.ndarray:
    """A closed road, whose time is NaN, has none."""
    delay = np.nan_to_num(time - np.asarray(problem.free_flow_time)[link])
    return flow * delay * SECONDS_PER_UNIT[problem.network.time_unit] / HOUR


def _with_lanes(problem: Problem, names: pd.DataFrame) -> pd.DataFrame:
    """Where a format states no lanes or storage, saturation flow and cruise time stand in."""
    index = problem._layout.arc_index
    lanes = likely_lanes(index, np.asarray(problem.saturation_flow, float)[index.service_row])
    cruise = np.asarray(problem.free_flow_time, float)[index.group_link[: len(names)]]
    room = STORED * SECONDS_PER_UNIT[problem.network.time_unit] * cruise
    storage = np.where(names["storage"] > 0, names["storage"], np.where(room > 0, room, np.nan))
    return names.assign(lanes=np.where(names["lanes"] > 0, names["lanes"], lanes), storage=storage)


def _lane_groups(problem: Problem, equilibrium: Equilibrium, names: pd.DataFrame) -> pd.DataFrame:
    """The measures of those that are open. The queue is that of the manual of 2000, appendix G."""
    columns = group_columns(problem, equilibrium)
    own = {name: values[: len(names)].astype(float) for name, values in columns.items()}
    cycle = np.asarray(equilibrium.plan.cycles, float)[problem._layout.arc_index.group_junction]
    green, lanes = np.where(own["green_ratio"] > 0, own["green_ratio"], np.nan), names["lanes"]
    saturation, flow = own["saturation_flow"] / lanes, np.maximum(own["flow"], _TRICKLE) / lanes
    load, served = (flow / (green * saturation)).to_numpy(), green * saturation
    served, arrivals = served * float(problem.period) / HOUR, flow * cycle / HOUR

    stopped = share_stopped(load, np.clip(1 - own["factor"] * (1 - green), 0, 1))
    randomness = 0.12 * (saturation * green * cycle / HOUR) ** 0.7  # kB, of a fixed-time signal
    queue = arrivals * stopped + overflow(load, served, randomness)
    queue_95 = (queue * (1.6 + np.exp(-queue / 5))).where(own["flow"] > 0, 0 * queue)
    measures = {
        "flow": own["flow"],
        "volume_capacity": own["volume_capacity"],
        "delay": np.where(green > 0, own["control_delay"], np.nan),
        "queue_95": queue_95,
        "stops": stopped + overflow(load, served * lanes) / (arrivals * lanes),
        "spills_back": queue_95 > names["storage"],
    }
    return pd.DataFrame(measures)


def _by_level(names: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    """Flows add up, delay and stops are flow-weighted means, and the rest is the worst."""
    junction = pd.factorize(names["junction"])[0]
    approach = names.groupby([junction, "approach"], sort=False).ngroup().to_numpy()
    keys = pd.DataFrame({"at": junction, "on": approach, "in": range(len(names))})
    weight = (groups["flow"] + 1e-12).where(groups["delay"].notna())
    parts = []
    for level, key, name in zip(_LEVELS, keys, ("crossroads", "approach", "name"), strict=True):
        by = keys[key]
        weighted = groups[["delay", "stops"]].mul(weight, axis=0).groupby(by).sum()
        part = groups.groupby(by).max().assign(flow=groups["flow"].groupby(by).sum())
        part = part.assign(**weighted.div(weight.groupby(by).sum(), axis=0))
        first = keys.drop_duplicates(key).index
        part = part.set_axis(first).assign(
            level=level,
            junction=names["junction"][first],
            name=names[name][first],
            storage=names["storage"][first] if level == "lane_group" else np.nan,
        )
        parts.append(part.join(keys.loc[first, :key]))
    table = pd.concat(parts).sort_values(list(keys), na_position="first", ignore_index=True)
    letters = np.array([*"ABCDEF"], object)[np.searchsorted(_LONGEST_DELAYS, table["delay"])]
    letters[(table["level"] == "lane_group") & (table["volume_capacity"] > 1)] = "F"
    table["los"] = np.where(table["delay"].isna(), "", letters)
    table = table[["level", "junction", "name", *_MEASURES, "storage"]]
    return table.astype(dict.fromkeys(("level", "name", "los"), object))
