"""A run, or a sweep, as one HTML page that needs no other file, no script and no network."""

import base64
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from statistics import median
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from jaxsig._errors import InputError
from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.costs import HOUR
from jaxsig._results.corridor import band_widths, corridor_of
from jaxsig._results.figures.network import draw_network, place_nodes
from jaxsig._results.figures.searches import Curve, draw_convergence
from jaxsig._results.figures.splits import FADED, PHASE_COLOURS, timings
from jaxsig._results.figures.style import LEVEL_COLOURS, png
from jaxsig._results.figures.time_space import draw_time_space
from jaxsig._results.stored import StoredResults, by_busiest_group
from jaxsig._results.text import (
    headline,
    offsets_line,
    rests_on_overload,
    stand_in_remark,
)

# These change how a problem is searched. Any other option is taken to change the problem.
_SEARCH_OPTIONS = frozenset(
    {"method", "options", "start", "seed", "time_limit", "max_iterations"}
    | {"gap", "solver", "search_gap", "bound", "dtype"}
)

_DPI = 170  # sharp on a dense screen
_BUSIEST_LINKS = 8
_NOTICED = 1.0  # seconds of further delay
_BY_CLASS = "simulated_trip_time_"
_PICTURED_PROBLEMS = 8  # of a sweep; each costs two figures


@dataclass(frozen=True)
class Standing:
    """The finished runs of one problem.

    Attributes:
        options: What tells it from the sweep's other problems.
        summaries: By run: those that met their gap first, each kind from the lowest total.
        lower_bound: The highest that any of them proved, in vehicle-hours.
    """

    options: dict[str, Any]
    summaries: dict[str, Mapping[str, Any]]
    lower_bound: float | None

    @property
    def best(self) -> str:
        """The run with the best plan."""
        return next(iter(self.summaries))

    @property
    def methods(self) -> dict[str, list[str]]:
        """Each method's runs, the best first. The order of methods is the same in every problem."""
        methods = sorted({summary["method"] for summary in self.summaries.values()})
        return {m: [n for n, s in self.summaries.items() if s["method"] == m] for m in methods}

    def median(self, runs: Sequence[str], key: str) -> float | None:
        """Of one measure over some runs."""
        known = [value for run in runs if (value := self.summaries[run][key]) is not None]
        return median(known) if known else None


def run_report(results: StoredResults) -> str:
    """The page of one search, assignment or comparison."""
    if results.comparison is not None:
        return _comparison_report(results)
    summary, links = results.summary, by_busiest_group(results.links, results.movements)
    places = place_nodes(links, results.nodes)
    shown = ("volume_capacity", "change" if "initial_flow" in links else "flow")
    convergence = None
    if results.history is not None:
        search = Curve(results.history, summary.get("lower_bound"), "objective" not in summary)
        convergence = _embedded(draw_convergence({summary["method"]: [search]}))
    return _render(
        "run.html",
        run=summary,
        headline=headline(summary) if summary["command"] == "optimize" else "",
        maps={show: _embedded(draw_network(results, show, places=places)) for show in shown},
        busiest=links.nlargest(_BUSIEST_LINKS, "volume_capacity").to_dict("records"),
        convergence=convergence,
        corridor=_corridor(results),
        junctions=[] if results.phases is None else timings(_as_displayed(results)),
        is_in_doubt=summary.get("doubts") or rests_on_overload(summary),
        level_maps={
            name: _embedded(draw_network(results, "los", before=name == "Before", places=places))
            for name in (("Before", "After") if "initial_flow" in links else ("",))
            if results.performance is not None
        },
        performance=_by_junction(results.performance),
        sheets=_by_junction(results.timing),
        **_findings(results.performance),
    )


def _comparison_report(results: StoredResults) -> str:
    plans, performance, timing = results.comparison, results.performance, results.timing
    assert plans is not None
    assert performance is not None
    return _render(
        "compare.html",
        run=results.summary,
        stand_in=stand_in_remark(results.summary),
        plans=plans.to_dict("records"),
        classes=[name.removeprefix(_BY_CLASS) for name in plans if name.startswith(_BY_CLASS)],
        performance=_by_junction(performance[performance["level"] != "lane_group"]),
        sheets=_by_junction(timing),
    )


def _by_junction(table: pd.DataFrame | None) -> dict[Label, list[dict[str, Any]]]:
    rows = [] if table is None else table.to_dict("records")
    places = rows_by_key(row["junction"] for row in rows)
    return {junction: [rows[at] for at in own] for junction, own in places.items()}


def _findings(table: pd.DataFrame | None) -> dict[str, list[dict[str, Any]]]:
    """The junctions that gain or delay most, the approaches that lose, and queues that spill."""
    if table is None:
        return {"ranked": [], "losers": [], "spilling": []}
    table = table.assign(hours=table["flow"] * table["delay"] / HOUR)
    losers = table[:0]
    if "initial_delay" in table:
        table["hours"] = table["initial_flow"] * table["initial_delay"] / HOUR - table["hours"]
        rise = table["delay"] - table["initial_delay"]
        losers = table[(table["level"] == "approach") & (rise >= _NOTICED) & (table["flow"] >= 1)]
        losers = losers.loc[(rise * losers["flow"]).dropna().sort_values(ascending=False).index]
    spilling = table[(table["level"] == "lane_group") & table["spills_back"]]
    parts = {
        "ranked": table[table["level"] == "junction"].sort_values("hours", ascending=False),
        "losers": losers,
        "spilling": spilling.sort_values("queue_95", ascending=False),
    }
    return {name: part.to_dict("records") for name, part in parts.items()}


def _as_displayed(results: StoredResults) -> pd.DataFrame:
    """The phases with the greens that drivers see, and all the rest of each as its lost time."""
    phases, timing = results.phases, results.timing
    assert phases is not None
    if timing is None:
        return phases
    greens = timing.set_index(["junction", "phase"]).filter(like="green")
    greens = greens.reindex(zip(phases["junction"], phases["phase"], strict=True)).fillna(0)
    greens = greens.set_axis(phases.index)
    return phases.assign(
        lost_time=phases["green"] + phases["lost_time"] - greens["green"], **greens
    )


def sweep_report(
    table: pd.DataFrame, runs: Mapping[str, StoredResults], corridor: Sequence[Label] | None = None
) -> str:
    """The page of a sweep.

    Args:
        table: A row for each run, as in runs.csv. `attrs["varied"]` names the options that vary.
        runs: The results of those that finished, by their `run`.
        corridor: Junctions in order, for the time-space diagrams; by default the busiest.
    """
    varied = list(table.attrs.get("varied", ()))
    rows = table.to_dict("records")
    problems = standings(rows, varied, runs)
    summaries = {name: results.summary for name, results in runs.items()}
    finished = list(summaries.values())
    unfinished = [row for row in rows if row["run"] not in runs]
    changes = pd.Series([_change(s["initial_total_time"], s["total_time"]) for s in finished])
    options = _distinct(summary["options"] for summary in finished)
    return _render(
        "sweep.html",
        rows=rows,
        varied=varied,
        summaries=summaries,
        has_stand_in=any("actuated" in summary for summary in finished),
        caveats=table.attrs.get("caveats", ()),
        median_change=changes.astype(float).dropna().median(),
        failures=_grouped((_cause(row), row["run"]) for row in unfinished),
        warnings=_grouped((text, name) for name, s in summaries.items() for text in s["warnings"]),
        problems=problems,
        pictures=[_pictures(problem, runs, corridor) for problem in problems[:_PICTURED_PROBLEMS]],
        shared_options={name: values for name, values in options.items() if len(values) == 1},
        software=_distinct({**s["versions"], "device": s["device"]} for s in finished),
    )


def standings(
    rows: Sequence[Mapping[str, Any]], varied: Sequence[str], runs: Mapping[str, StoredResults]
) -> list[Standing]:
    """The problems that have a finished run, in the order of the rows of runs.csv."""
    defining = [name for name in varied if name.partition(".")[0] not in _SEARCH_OPTIONS]
    groups: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        if row["run"] in runs:
            groups.setdefault(repr([row[name] for name in defining]), []).append(row)
    found = []
    for group in groups.values():
        summaries = {row["run"]: runs[row["run"]].summary for row in group}
        ranked = dict(sorted(summaries.items(), key=lambda item: _rank(item[1])))
        bounds = [b for s in summaries.values() if (b := s.get("lower_bound")) is not None]
        options = {name: group[0][name] for name in defining}
        found.append(Standing(options, ranked, max(bounds, default=None)))
    return found


def is_blank(value: Any) -> bool:
    """Whether a cell of a table is empty."""
    return pd.api.types.is_scalar(value) and (pd.isna(value) or value == "")


def _rank(summary: Mapping[str, Any]) -> tuple[bool, float]:
    """A total from an equilibrium that missed its gap may be too low, so it cannot lead."""
    total = summary["total_time"]
    return not summary["converged"], math.inf if total is None else total


def _cause(row: Mapping[str, Any]) -> str:
    return row["status"] if is_blank(row["error"]) else row["error"]


def _grouped(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for key, value in dict.fromkeys(pairs):
        groups.setdefault(key, []).append(value)
    return groups


def _distinct(settings: Iterable[Mapping[str, Any]]) -> dict[str, list[str]]:
    """The values that each name has in some runs."""
    return _grouped((name, _setting(value)) for own in settings for name, value in own.items())


def _pictures(
    problem: Standing, runs: Mapping[str, StoredResults], corridor: Sequence[Label] | None
) -> dict[str, Any]:
    searches = {
        method: [Curve(runs[name].history, problem.lower_bound) for name in names]
        for method, names in problem.methods.items()
    }
    best = runs[problem.best]
    return {
        "convergence": _embedded(draw_convergence(searches)),
        "map": _embedded(draw_network(best, "volume_capacity")),
        "junctions": [] if best.phases is None else timings(best.phases),
        "corridor": _corridor(best, corridor),
    }


def _corridor(results: StoredResults, named: Sequence[Label] | None = None) -> dict[str, Any]:
    """The time-space diagram of a run with progression, or why there is none."""
    if results.segments is None:
        return {}
    summary = results.summary
    facts = {
        "offsets": offsets_line(summary) if "offsets_changed" in summary else "",
        "has_file_offsets": results.phases is not None and "file_offset" in results.phases,
        "is_named": named is not None or "corridor" in summary["options"],
    }
    try:
        corridor = corridor_of(results, named)
    except InputError as error:
        return facts | {"faults": error.faults}
    phases, junctions = results.phases, corridor.junctions
    assert phases is not None
    prefixes = [prefix for prefix in ("initial_", "") if f"{prefix}green" in phases]
    ends = [(junctions[0], junctions[-1]), *pairwise(junctions)]
    widths = zip(*(band_widths(corridor, phases, prefix) for prefix in prefixes), strict=True)
    image = _embedded(draw_time_space(results, junctions))
    return facts | {
        "junctions": junctions,
        "image": image,
        "bands": dict(zip(ends, widths, strict=True)),
    }


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure, _DPI)).decode()


def _render(template: str, **values: Any) -> str:
    page = _environment().get_template(template).render(values)
    return page.encode(errors="replace").decode()  # a file's name need not be valid Unicode


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("jaxsig._results"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(phase_colours=PHASE_COLOURS, faded=FADED, change=_change)
    environment.globals.update(level_colours=LEVEL_COLOURS)
    environment.filters.update(
        total=_number(lambda value: f"{value:,.1f}" if abs(value) >= 1000 else f"{value:#.5g}"),
        count=_number("{:,.0f}".format),
        ratio=_number("{:,.2f}".format),
        seconds=_number("{:,.1f}".format),
        typed=_number(lambda value: f"{round(value, 3):g}"),
        signed=_number(lambda value: f"{value:+z,.1f}".replace("-", "\N{MINUS SIGN}")),
        gap=_number("{:.1e}".format),
        percent=_number("{:.2%}".format),
        signed_percent=_number(lambda value: f"{value:+z.2%}".replace("-", "\N{MINUS SIGN}")),
        setting=_setting,
    )
    return environment


def _number(write: Callable[[float], str]) -> Callable[[float | None], str]:
    return lambda value: "\N{EN DASH}" if value is None or is_blank(value) else write(value)


def _change(before: float | None, after: float | None) -> float | None:
    return after / before - 1 if before and after is not None else None


def _setting(value: Any) -> str:
    """An option's value, on one short line."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key}={_setting(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_setting, value)) if len(value) <= 8 else f"{len(value):,} values"
    if is_blank(value):
        return "none"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
