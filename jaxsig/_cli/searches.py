"""The commands for retiming signals: `optimize`, `gradients` and `sweep`."""

import json
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table
from rich.text import Text

from jaxsig._cli.command import (
    Exit,
    command,
    complain,
    conclude,
    configure_jax,
    open_run,
    printable,
    say,
    search_progress,
    show,
    show_outcome,
    working,
)
from jaxsig._cli.options import (
    EquilibriumOptions,
    NetworkArgument,
    OutOptions,
    Overwrite,
    ProblemOptions,
    StartOptions,
    option,
)
from jaxsig._errors import InputError
from jaxsig._results.text import sweep_line, sweep_row

if TYPE_CHECKING:
    import pandas as pd

OPTIMIZE_EXAMPLES = (
    "jaxsig optimize downtown",
    "jaxsig optimize SiouxFalls --signals auto --time-limit 60 --out plan",
    "jaxsig optimize grid --cost webster --start random --seed 1",
    "jaxsig optimize grid --method gradient --option patience=100",
)

GRADIENTS_EXAMPLES = (
    "jaxsig gradients downtown",
    "jaxsig gradients grid --cost webster --start random --seed 1 --out slopes",
    "jaxsig gradients SiouxFalls --signals auto --solver bfw --gap 1e-4 --step 0.01",
)

SWEEP_EXAMPLES = (
    "jaxsig sweep spec.toml --out study",
    "jaxsig sweep spec.toml --out study --workers 4",
    "jaxsig sweep spec.toml --out study --scheduler tcp://127.0.0.1:8786",
)

_SHOWN_PHASES = 20
_COLUMNS = {
    "error": ("Error", ".1e"),
    "angle": ("Angle (deg)", ".2g"),
    "gap": ("Gap", ".1e"),
    "equilibria": ("Equilibria", ","),
    "seconds": ("Seconds", ".3f"),
    "compile_seconds": ("Compiling", ".1f"),
}

SpecArgument = Annotated[
    str,
    typer.Argument(
        metavar="SPEC.toml",
        help='Options of optimize, each a value or a list: network = "grid", seed = [0, 1], ...',
        show_default=False,
    ),
]


Vary = Annotated[
    str | None,
    option("WHAT", "What may change: splits (default), cycle, offsets; join them with commas."),
]


class SearchOptions(StartOptions, EquilibriumOptions, total=False):
    method: Annotated[
        str | None,
        option(
            "NAME",
            "auto (default): a global search on exact gradients. gradient: one descent. "
            "From Lee and Machemehl: anneal, local (finite differences) and iterative.",
        ),
    ]
    time_limit: Annotated[
        float | None, option("SECONDS", "Stop after this long, compiling included.")
    ]
    max_iterations: Annotated[int | None, option("N", "Stop after N iterations.")]
    search_gap: Annotated[
        float | None,
        option(
            "G",
            "The gap within the search (default --gap; 1e-4 with Frank-Wolfe). "
            "Newton always solves the first and last plans, to --gap.",
        ),
    ]
    vary: Vary
    only: Annotated[
        str | None,
        option("ID,ID,...", "Retime only these junctions. The whole network is assigned."),
    ]
    hold: Annotated[str | None, option("ID,ID,...", "Leave these junctions exactly as they are.")]
    groups: Annotated[
        list[str] | None,
        option(
            "ID,ID,...",
            "Coordinate these junctions on a common cycle. Repeat for each group.",
            "--group",
        ),
    ]
    max_change: Annotated[
        float | None, option("SECONDS", "Move no green, cycle or offset by more than this.")
    ]
    min_cycle: Annotated[
        float | None,
        option("SECONDS", "The shortest cycle, for junctions that state no bound (default 30)."),
    ]
    max_cycle: Annotated[
        float | None,
        option("SECONDS", "The longest cycle, for junctions that state no bound (default 150)."),
    ]
    round_to: Annotated[
        float | None,
        option("SECONDS", "Round the plan to this step. The totals are those of the rounded plan."),
    ]
    bound: Annotated[
        bool | None, option(None, "Prove a lower bound under bpr (default).", "--bound/--no-bound")
    ]
    guard: Annotated[
        bool | None,
        option(
            None,
            "Keep to plans that also work before drivers adapt (default for SUMO, UTDF, GMNS).",
            "--guard/--no-guard",
        ),
    ]
    simulate: Annotated[
        bool | None,
        option(
            None,
            "A SUMO plan is checked in SUMO by default. --simulate also improves it there, which "
            "takes longer; --no-simulate skips the check.",
            "--simulate/--no-simulate",
        ),
    ]
    days: Annotated[
        int | None,
        option("N", "With --simulate: drivers re-route for N days. Judge the first and the last."),
    ]
    checkpoint: Annotated[
        str | None, option("FILE", "Keep the search's state here (default: in --out, until done).")
    ]
    restart: Annotated[
        bool | None, option(None, "Discard the checkpoint, and start afresh.", "--restart")
    ]


MethodOptions = Annotated[
    list[str] | None,
    option("NAME=VALUE", "One of the method's own options. Repeat for more.", "--option"),
]
DemandScales = Annotated[
    str | None,
    option("X,Y,...", "Find one plan for these multiples of the demand, by their mean total time."),
]
Corridor = Annotated[
    str | None,
    option(
        "ID,ID,...",
        "Successive junctions for the report's time-space diagram (default: the busiest).",
    ),
]


@command
def optimize(
    network: NetworkArgument,
    problem: ProblemOptions,
    search: SearchOptions,
    settings: MethodOptions = None,
    demand_scales: DemandScales = None,
    runs: Annotated[
        int | None,
        option("N", "The limit on SUMO runs for --simulate (default 40), besides --days."),
    ] = None,
    corridor: Corridor = None,
    *,
    output: OutOptions,
) -> Exit:
    """Search for the signal timing with the least total travel time.

    Drivers re-route under every plan that is tried. With --out the best plan is written as
    signals.csv, ready for --signals. Ctrl-C stops the search and keeps its best plan so far;
    the same command then goes on from there.
    """
    options = dict(map(parse_setting, settings or ()))
    scales = () if demand_scales is None else parse_scales(demand_scales)
    if runs is not None and not search.get("simulate"):
        raise InputError("--runs limits the runs of the simulator; add --simulate")
    given: Any = search if runs is None else {**search, "simulate": runs}
    if "offsets" in (search.get("vary") or ""):  # counts are then met with platoons, as searched
        problem = {**problem, "progression": True}
    run = open_run(network, problem, output)
    limits = search.get("time_limit"), search.get("max_iterations")
    try:
        with search_progress(*limits) as progress:
            results = run.optimize(
                **given, options=options, demand_scales=scales, corridor=corridor, progress=progress
            )
    except KeyboardInterrupt:
        _say_how_to_resume(search, output.get("out"))
        raise
    show_outcome(results.summary)
    status = conclude(results.summary, output, kept="the plan")
    if status is Exit.INTERRUPTED:
        _say_how_to_resume(search, output.get("out"))
    return status


def _say_how_to_resume(search: SearchOptions, out: str | None) -> None:
    from jaxsig._results.folder import CHECKPOINT
    from jaxsig._search.checkpoint import is_checkpoint

    path = search.get("checkpoint") or (out and Path(out, CHECKPOINT))
    if path and is_checkpoint(Path(path).expanduser()):
        proviso = ", without --restart," if search.get("restart") else ""
        say(f"The same command{proviso} goes on from the checkpoint.")


def parse_scales(text: str) -> list[float]:
    """Positive numbers between commas."""
    with suppress(ValueError):
        scales = [float(part) for part in text.split(",")]
        if all(0 < scale < math.inf for scale in scales):
            return scales
    raise InputError(f"--demand-scales takes positive numbers, as in 0.9,1,1.1, not {text!r}")


def parse_setting(setting: str) -> tuple[str, Any]:
    """NAME=VALUE, where the value is a number, true, false or null if it can be, or else text."""
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not (name and equals and text):
        raise InputError(f"--option takes NAME=VALUE, as in patience=50, not {setting!r}")
    name = name.replace("-", "_")
    for parse in (int, float, json.loads):
        try:
            return name, parse(text.lower())
        except ValueError:
            continue
    return name, text


class GradientOptions(StartOptions, total=False):
    vary: Vary
    step: Annotated[
        float | None,
        option("X", "The finite-difference step, as a share of the cycle (default: by the gap)."),
    ]
    gap: Annotated[
        float | None,
        option("G", "The gap to reach (default 1e-12; 1e-6 in float32; 1e-4 with Frank-Wolfe)."),
    ]
    iterations: Annotated[
        int | None, option("N", "Frank-Wolfe iterations for unrolled (default 500).")
    ]
    solver: Annotated[
        str | None, option("NAME", "newton (default), fw, cfw or bfw. Implicit always uses newton.")
    ]


@command
def gradients(
    network: NetworkArgument, problem: ProblemOptions, settings: GradientOptions, output: OutOptions
) -> Exit:
    """Compare five ways to find the gradient of total travel time in the timing.

    Implicit differentiation is exact. Forward and central differences, autodiff unrolled through
    Frank-Wolfe, and the gradient with flows fixed are measured against it. With --out they are
    written side by side as gradients.csv.
    """
    run = open_run(network, problem, output, has_report=False)
    with working("Differentiating"):
        results, comparison = run.gradients(**settings)
    summary = results.summary
    show(_gradient_table(comparison.gradients))
    unit = "a unit of split" + " or a second" * ("variable" in comparison.gradients)
    say(f"Vehicle-hours {unit}, at a total of {summary['total_time']:,.3f} veh-h.")
    show(_estimator_table(summary["estimators"]))
    say("Error is relative to the length of the implicit gradient.")
    return conclude(summary, output, kept="the gradients")


def _gradient_table(gradients: "pd.DataFrame") -> Table:
    shown, rows = gradients.head(_SHOWN_PHASES), "phases"
    if "variable" in gradients:  # some of each kind, named where the phase would be
        kind, rows = gradients["variable"], "variables"
        shown = gradients.groupby(kind, sort=False).head(_SHOWN_PHASES // kind.nunique())
        shown = shown.assign(phase=shown["phase"].where(kind == "split", kind))
        shown = shown.drop(columns="variable")
    table = _table(list(shown.columns))
    for junction, phase, *values in shown.itertuples(index=False):
        labels = (Text(printable(str(label))) for label in (junction, phase))
        table.add_row(*labels, *(f"{value:.5g}" for value in values))
    if len(shown) < len(gradients):
        table.caption = f"The first {len(shown)} of {len(gradients):,} {rows}"
    return table


def _estimator_table(estimators: Mapping[str, Mapping[str, Any]]) -> Table:
    table = _table(["", *(heading for heading, _ in _COLUMNS.values())])
    for name, row in estimators.items():
        cells = ((row[key], style) for key, (_, style) in _COLUMNS.items())
        table.add_row(name, *("-" if x is None else format(x, style) for x, style in cells))
    return table


def _table(headings: list[str]) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2))
    for position, heading in enumerate(headings):
        table.add_column(heading, justify="right" if position else "left", overflow="fold")
    return table


@command
def sweep(
    spec: SpecArgument,
    out: Annotated[
        str, option("DIR", "The folder for runs.csv, report.html and each run's results.")
    ],
    workers: Annotated[
        int | None, option("N", "Run in N local processes (default: in this one).")
    ] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run on this Dask cluster.")] = None,
    corridor: Corridor = None,
    overwrite: Overwrite = False,
) -> Exit:
    """Run optimize for every combination of the options in a spec file.

    A run that DIR already holds is not repeated, so the same command goes on after an interruption,
    or after the spec has grown. A run that fails is recorded while the others go on; the exit
    status is then 1, and the next sweep tries it again.
    """
    statuses: list[str] = []
    with working("Checking") as bar, warnings.catch_warnings(record=True) as caught:
        configure_jax()
        from jaxsig._sweep.sweep import sweep

        def update(table: "pd.DataFrame") -> None:
            ended = (table["status"] != "pending").sum()
            if not statuses:
                say(f"{spec}: {len(table):,} runs, {ended:,} of them already done", style="bold")
            else:
                for row in table[table["status"] != statuses].to_dict("records"):
                    say(f"[{ended}/{len(table)}] {sweep_row(row, table.attrs['varied'])}")
            statuses[:] = table["status"]
            bar.update(bar.task_ids[0], description="Running", completed=ended, total=len(table))

        try:
            table = sweep(
                spec,
                out,
                workers=workers,
                scheduler=scheduler,
                corridor=corridor,
                progress=update,
                overwrite=overwrite,
            )
        except KeyboardInterrupt:
            table = None
    for warning in caught:
        complain("warning", str(warning.message))
    if table is None:
        complain("warning", "Interrupted. Finished runs are kept; run the same command to resume.")
        return Exit.INTERRUPTED
    return _conclude_sweep(table, out)


def _conclude_sweep(table: "pd.DataFrame", out: str) -> Exit:
    failed = table[table["status"] == "failed"]
    for error, runs in failed.groupby("error", sort=False)["run"]:
        others = f" and {len(runs) - 1} more" if len(runs) > 1 else ""
        complain("error", f"{runs.iloc[0]}{others}: {error}")
    say(sweep_line(table))
    files = [name for name in ("runs.csv", "history.csv", "report.html") if _has(out, name)]
    say(f"Wrote to {out}: {', '.join(files)}, and a folder for each run")
    if len(failed):
        return Exit.FAILED
    return Exit.DONE if table["converged"].all() else Exit.NOT_CONVERGED


def _has(out: str, name: str) -> bool:
    return Path(out, name).expanduser().exists()
