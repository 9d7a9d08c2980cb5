"""From an equilibrium, or the result of a search, to a summary and tables."""

import platform
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsig._assignment.bottlenecks import bottleneck_warnings
from jaxsig._assignment.result import Equilibrium
from jaxsig._assignment.servability import unservable_junctions, unservable_warning
from jaxsig._assignment.tables import (
    beckmann,
    link_table,
    movement_table,
    turn_table,
)
from jaxsig._errors import InputError, notes_and_warnings
from jaxsig._model.columns import Label
from jaxsig._model.network import Network
from jaxsig._model.originals import TimingFiles, actuated_junctions, timing_files, to_write
from jaxsig._model.people import people_of
from jaxsig._model.problem import Problem, cost_name, host_plan, with_plan
from jaxsig._model.route_choice import route_choice_name
from jaxsig._results.corridor import coordinated_sizes
from jaxsig._results.performance import (
    class_delays,
    junction_delays,
    largest_gain,
    performance_table,
)
from jaxsig._results.segments import segment_table
from jaxsig._results.stored import FORMAT_VERSION, StoredResults, as_json, by_busiest_group
from jaxsig._results.text import PAPERS_PROBLEM
from jaxsig._search.loop import INTERRUPTED
from jaxsig._search.result import Result
from jaxsig._version import __version__

_TRIP_TIMES = {
    f"{when}{whose}_trip_time"
    for when in ("initial_", "")
    for whose in ("model", "simulated", "first_day_simulated")
}
_COMPARED = ["flow", "time", "volume_capacity"]
_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "pandas")


def describe(
    problem: Problem,
    outcome: Result | Equilibrium,
    *,
    inputs: Mapping[str, str] | None = None,
    options: Mapping[str, Any] | None = None,
    seconds: float | None = None,
) -> StoredResults:
    """Everything that is kept of a run.

    Args:
        inputs: The SHA-256 of each file that was read, by path.
        options: The arguments of `load`, and of the command.
        seconds: The wall time of an assignment; a search knows its own.
    """
    search = outcome if isinstance(outcome, Result) else None
    equilibrium = outcome.equilibrium if isinstance(outcome, Result) else outcome
    links, movements = _load_tables(problem, equilibrium)
    today, problem = problem, _planned(problem, outcome)
    has = tables_of(problem, is_search=search is not None)
    if search:
        initial = _load_tables(problem, search.initial_equilibrium)
        links = links.join(initial[0][_COMPARED].add_prefix("initial_"))
        if movements is not None:
            movements = movements.join(initial[1][_COMPARED].add_prefix("initial_"))
    phases = _phase_table(today, problem, equilibrium, search) if "phases" in has else None
    segments = segment_table(problem, equilibrium._arc_flow) if "segments" in has else None
    performance = performance_table(problem, outcome) if "performance" in has else None
    summary = {
        "format_version": FORMAT_VERSION,
        "command": "optimize" if search else "assign",
        **_measures(problem, equilibrium, links, movements),
        "seconds": seconds,
        **(_search_summary(problem, search, *initial) if search else {}),
        **(_in_scope(problem, search) if search else {}),
        **(_largest_gain(problem, search, performance) if search else {}),
        **(_coordination(phases, segments) if "segments" in has else {}),
        **({"actuated": actuated} if (actuated := actuated_junctions(problem)) else {}),
        **(fit.summary if (fit := problem._provenance.count_fit) else {}),
        "warnings": _warnings(problem, equilibrium, links, search),
        "notes": list(dict.fromkeys(notes_and_warnings(problem.notes)[0])),
        "size": size_of(problem),
        "options": {**(options or {}), **_settled_options(problem, equilibrium)},
        "inputs": [{"path": path, "sha256": hash_} for path, hash_ in (inputs or {}).items()],
        "versions": {"python": platform.python_version(), "jaxsig": __version__}
        | {package: version(package) for package in _PACKAGES},
        "device": _device(),
    }
    return StoredResults(
        summary=as_json(summary),
        links=links,
        movements=movements,
        turns=turn_table(problem, equilibrium) if "turns" in has else None,
        nodes=_node_table(problem.network) if "nodes" in has else None,
        phases=phases,
        segments=segments,
        skipped=_skipped_table(problem) if "skipped" in has else None,
        history=search.history if search else None,
        performance=performance,
        timing=_timing_sheet(today, problem, search) if "timing" in has else None,
        _problem=problem,
    )


def tables_of(problem: Problem, *, is_search: bool = False) -> list[str]:
    """The tables that describe a run on this problem."""
    tables = {
        "links": True,
        "movements": any(node is not None for node in problem.signals.next_node),
        "turns": problem.network.turns.from_node,
        "nodes": problem.network.coordinates,
        "phases": problem.phases,
        "segments": problem.progression and problem.phases,
        "skipped": problem.skipped,
        "history": is_search,
        "performance": problem._layout.arc_index.signalised,
        "timing": problem.phases,
    }
    return [name for name, is_there in tables.items() if is_there]


def timing_table(problem: Problem, plan: Any) -> pd.DataFrame:
    """What the files of a plan set each controller to, or else its signal table."""
    timed, splits = to_write(problem, plan)
    try:
        settings = timing_files(problem).settings(timed, splits)
    except InputError:  # a plan that cannot be written gets a warning of its own
        settings = TimingFiles().settings(timed, splits)
    place = {junction: at for at, junction in enumerate(problem._phases.names)}
    table = pd.DataFrame(sorted(settings, key=lambda row: place[row.junction]), dtype=object)
    return table.assign(**table.iloc[:, 2:].astype(float).round(6))


def _timing_sheet(today: Problem, problem: Problem, search: Result | None) -> pd.DataFrame:
    table = timing_table(problem, problem.current_plan)
    if search is None:
        return table
    before = timing_table(today, search.initial_equilibrium.plan).set_index(["junction", "phase"])
    changing = before[["green", "cycle", "offset"]].add_prefix("initial_")
    rows = zip(table["junction"], table["phase"], strict=True)
    return table.join(changing.reindex(rows).reset_index(drop=True))


def _largest_gain(problem: Problem, search: Result, performance: Any) -> dict[str, Any]:
    """The junction that holds most of the gain, if one does, and its most loaded lane group."""
    if performance is None or (found := largest_gain(problem, search)) is None:
        return {}
    rows = performance[performance["junction"] == found["junction"]]
    worst = rows[rows["level"] == "lane_group"].nlargest(1, "initial_volume_capacity").iloc[0]
    found |= {"name": rows["name"].iloc[0], "lane_group": worst["name"]}
    return {"largest_gain": found | {"initial_volume_capacity": worst["initial_volume_capacity"]}}


def _in_scope(problem: Problem, search: Result) -> dict[str, Any]:
    """If some junctions were held: how many others there are, and the hours of delay at those."""
    if (is_held := search._is_held) is None or is_held.all() or not is_held.any():
        return {}
    return {
        "junctions_in_scope": (~is_held).sum(),
        "initial_delay_in_scope": junction_delays(problem, search.initial_equilibrium) @ ~is_held,
        "delay_in_scope": junction_delays(problem, search.equilibrium) @ ~is_held,
    }


def _load_tables(problem: Problem, equilibrium: Equilibrium) -> tuple[pd.DataFrame, Any]:
    """The links, and the lane groups if they are not the links themselves."""
    movements = movement_table(problem, equilibrium) if "movements" in tables_of(problem) else None
    return link_table(problem, equilibrium), movements


def _planned(problem: Problem, outcome: Result | Equilibrium) -> Problem:
    """The problem with the cycles, offsets and groups of an outcome."""
    if isinstance(outcome, Equilibrium):
        progression = problem.progression or outcome._has_progression
        return replace(with_plan(problem, outcome.plan), progression=progression)
    found = outcome.problem
    problem = replace(problem, progression=found.progression, _layout=found._layout)
    return with_plan(problem, outcome.plan)


def size_of(problem: Problem) -> dict[str, int]:
    """How many of each thing a problem has."""
    return {
        "links": len(problem.network.from_node),
        "pairs": len(problem.pairs),
        "signals": len(set(problem.signals.junction)),
        "phases": len(problem.phases),
    }


def _measures(
    problem: Problem, equilibrium: Equilibrium, links: pd.DataFrame, movements: pd.DataFrame | None
) -> dict[str, Any]:
    highest = by_busiest_group(links, movements)["volume_capacity"]
    people, classes = people_of(problem), class_delays(problem, links)
    return {
        "total_time": equilibrium.total_time,
        **({} if people is None else {"person_hours": equilibrium._hours(people)}),
        **({"classes": classes} if len(classes) > 1 else {}),
        "relative_gap": equilibrium.gap,
        "converged": equilibrium.converged,
        "beckmann": beckmann(problem, equilibrium),
        "max_volume_capacity": highest.max(),
        "links_over_capacity": (highest > 1).sum(),
        "links_past_limit": links["past_limit"].sum(),
    }


def _search_summary(
    problem: Problem, search: Result, links: pd.DataFrame, movements: pd.DataFrame | None
) -> dict[str, Any]:
    before = _measures(problem, search.initial_equilibrium, links, movements)
    is_for_the_street = search.guarded or problem._provenance.defaults.guard
    objectives = {"initial_objective": search.initial_objective, "objective": search.objective}
    return {
        **{f"initial_{name}": value for name, value in before.items()},
        **({} if search.lower_bound is None else {"lower_bound": search.lower_bound}),
        **(objectives if search._objectives else {}),
        **{key: value for key, value in search.details.items() if key in _TRIP_TIMES},
        "first_day_total_time": search.first_day_total_time,
        "first_day_over_capacity": search.first_day_over_capacity,
        "guarded": search.guarded,
        **({} if is_for_the_street else {"caveat": PAPERS_PROBLEM}),
        "doubts": search.doubts,
        "seconds": search.seconds,
        "equilibria": search.equilibria,
        "method": search.method,
        "method_options": search.options,
        "seed": search.seed,
        "stop_reason": search.stop_reason,
        "interrupted": search.stop_reason == INTERRUPTED,
        "details": search.details,
    }


def _settled_options(problem: Problem, equilibrium: Equilibrium) -> dict[str, Any]:
    """The options as they took effect, whoever chose them."""
    return {
        "cost": cost_name(problem.cost),
        "time_unit": problem.network.time_unit,
        "toll_factor": problem.toll_factor,
        "distance_factor": problem.distance_factor,
        "delay_weight": problem.delay_weight,
        "route_choice": route_choice_name(problem.route_choice),
        "logit_scale": getattr(problem.route_choice, "scale", None),
        **({"occupancy": people} if (people := problem._provenance.occupancy) else {}),
        "period": problem.period,
        "dtype": problem.dtype.name,
        "gap": equilibrium._shared.target_gap,
        **({"progression": True} if problem.progression else {}),
    }


def _coordination(phases: pd.DataFrame, segments: pd.DataFrame) -> dict[str, Any]:
    """How many signals keep time together, in how many groups, and how many offsets changed."""
    junctions, counts = phases.drop_duplicates("junction"), dict[str, Any]()
    prefixes = [prefix for prefix in ("initial_", "") if f"{prefix}offset" in phases]
    offsets = []
    for prefix in prefixes:
        cycles = junctions.get(f"{prefix}cycle", junctions["cycle"])
        offsets.append(junctions.get(f"{prefix}file_offset", junctions[f"{prefix}offset"] % cycles))
        on_clock = junctions.assign(cycle=cycles)[junctions[f"{prefix}offset"].notna()]
        sizes = coordinated_sizes(on_clock.set_index("junction")["cycle"].to_dict(), segments)
        counts |= {f"{prefix}coordinated": sum(sizes), f"{prefix}groups": len(sizes)}
    if len(prefixes) > 1:
        before, after = offsets
        counts["offsets_changed"] = (~np.isclose(before, after, 0, 1e-3, equal_nan=True)).sum()
    return counts


def _warnings(
    problem: Problem, equilibrium: Equilibrium, links: pd.DataFrame, search: Result | None
) -> list[str]:
    warnings = [*notes_and_warnings(problem.notes)[1]]
    warnings += (*search.notes, *search.doubts) if search else ()
    if search and search.stop_reason == INTERRUPTED:
        warnings.append("The search was interrupted; this is its best plan so far.")
    if not equilibrium.converged:
        warnings.append(
            f"Not converged: the equilibrium reached a gap of {float(equilibrium.gap):.2e}, "
            f"where {float(equilibrium._shared.target_gap):.2e} was asked for."
        )
    initial = search.initial_equilibrium if search else None
    warnings += bottleneck_warnings(problem, equilibrium, initial)
    if junctions := unservable_junctions(problem, equilibrium):
        warnings.append(unservable_warning(junctions))
    if past := links["past_limit"].sum():
        warnings.append(
            f"{past} of {len(links)} links are past the limit of Webster's formula, "
            "so their delay is extrapolated (past_limit in links.csv)."
        )
    if problem.skipped:
        warnings.append(
            f"The totals leave out {sum(flow for *_, flow in problem.skipped):,.6g} veh/h with no "
            f"route, in {len(problem.skipped)} of the pairs (skipped.csv)."
        )
    return list(dict.fromkeys(warnings))


def _device() -> dict[str, Any]:
    devices = jax.devices()
    return {"platform": devices[0].platform, "kind": devices[0].device_kind, "count": len(devices)}


def _phase_table(
    today: Problem, problem: Problem, equilibrium: Equilibrium, search: Result | None
) -> pd.DataFrame:
    table = pd.DataFrame(problem.phases, columns=["junction", "phase"], dtype=object)
    phases, node = problem._phases, _junction_nodes(problem)
    table["node"] = pd.Series([node.get(junction) for junction, _ in phases.labels], dtype=object)
    table["ring"] = pd.Series(phases.ring, dtype=object)
    table["barrier"] = pd.Series(phases.barrier, dtype=object)
    if not np.isnan(problem.signals.ring_order).all():
        table["ring_order"] = [ring.index(phase) + 1 for phase, ring in enumerate(phases.sequence)]
    table["cycle"] = problem.cycle
    table["lost_time"] = phases.lost_time
    plans = {"": equilibrium, "initial_": search.initial_equilibrium if search else None}
    for prefix, plan in plans.items():
        if plan is not None:
            table[f"{prefix}split"] = np.asarray(plan.splits, float)
            cycle = host_plan(problem, plan.plan).cycles[phases.junction]
            table[f"{prefix}green"] = table[f"{prefix}split"] * cycle
            if (cycle != problem.cycle).any():
                table[f"{prefix}cycle"] = cycle
            if problem.progression:
                table = table.assign(**_offset_columns(today if prefix else problem, plan, prefix))
    if problem.progression:
        table = table.assign(**_file_offsets(problem, equilibrium, search is not None))
    return table


def _file_offsets(problem: Problem, plan: Equilibrium, is_search: bool) -> dict[str, Any]:
    """The offsets as the problem's own format states them, where that is not as jaxsig does."""
    with suppress(InputError):  # a plan that cannot be written gets a warning of its own
        if offsets := timing_files(problem).file_offsets(problem, np.asarray(plan.splits, float)):
            before, after = np.array([offsets[junction] for junction, _ in problem.phases]).T
            return {"file_offset": after} | ({"initial_file_offset": before} if is_search else {})
    return {}


def _offset_columns(problem: Problem, plan: Equilibrium, prefix: str) -> dict[str, Any]:
    """Each junction's group and offset, and the seconds from that to the start of each green."""
    phases = problem._phases.at(*host_plan(problem, plan.plan)[1:])
    groups = np.array(problem.signals._of_junctions("group", []), object)[phases.junction]
    return {
        f"{prefix}group": pd.Series(groups, dtype=object),
        f"{prefix}offset": phases.offset,
        f"{prefix}start": phases.starts(plan.splits),
    }


def _junction_nodes(problem: Problem) -> dict[Label, Label]:
    """Where each junction stands: of the nodes that it controls, the one with the most rows."""
    rows = Counter(zip(problem.signals.junction, problem.signals.to_node, strict=True))
    return {junction: node for (junction, node), _ in rows.most_common()[::-1] if node is not None}


def _node_table(network: Network) -> pd.DataFrame:
    places = [network.coordinates.get(node, (np.nan, np.nan)) for node in network.nodes]
    table = pd.DataFrame(places, columns=["x", "y"], dtype=float)
    table.insert(0, "node", pd.Series(network.nodes, dtype=object))
    return table


def _skipped_table(problem: Problem) -> pd.DataFrame:
    table = pd.DataFrame(problem.skipped, columns=["origin", "destination", "flow"], dtype=object)
    return table.astype({"flow": float})
