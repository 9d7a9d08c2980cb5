"""The commands that do not change the timing: `check`, `assign`, `compare`, `estimate-demand`."""

from collections.abc import Mapping
from typing import Annotated, Any, TypedDict

import typer
from rich.table import Table

from jaxsig._cli.command import (
    Exit,
    command,
    complain,
    conclude,
    configure_jax,
    introduce,
    open_run,
    say,
    show,
    show_outcome,
    solving,
    working,
)
from jaxsig._cli.options import (
    EquilibriumOptions,
    NetworkArgument,
    OutOptions,
    ProblemOptions,
    option,
)
from jaxsig._errors import InputError
from jaxsig._results.text import comparison_table

CHECK_EXAMPLES = (
    "jaxsig check grid",
    "jaxsig check SiouxFalls --signals signals.csv --demand peak.omx",
)

ASSIGN_EXAMPLES = (
    "jaxsig assign grid",
    "jaxsig assign SiouxFalls --signals auto --out base",
    "jaxsig assign SiouxFalls --signals plan/signals.csv --gap 1e-10",
)

COMPARE_EXAMPLES = (
    "jaxsig compare Corridor.csv plan proposal.csv --out study",
    "jaxsig compare city.sumocfg plan other.add.xml --simulate --out study",
)

ESTIMATE_DEMAND_EXAMPLES = (
    "jaxsig estimate-demand Tempe.csv --out demand",
    "jaxsig estimate-demand SiouxFalls --counts counts.csv --demand old.csv --out demand",
    "jaxsig optimize Tempe.csv --demand demand/demand.csv",
)


@command
def check(network: NetworkArgument, problem: ProblemOptions) -> Exit:
    """Say what was read and in what units, and list every fault at once.

    Also warns of implausible lengths, times and speeds, and of junctions that no split can serve.
    Warnings leave the exit status at 0. Nothing is written.
    """
    with working("Checking"):
        configure_jax()
        from jaxsig._io.check import check as check_input

        report = check_input(network, **problem)
    width = max(map(len, report.facts), default=0)
    for topic, fact in report.facts.items():
        say(f"{topic:<{width}}  {fact}")
    for note in report.notes:
        say(f"note: {note}", style="dim")
    for warning in report.warnings:
        complain("warning", warning)
    for fault in report.faults:
        complain("error", fault)
    counts = {"fault": len(report.faults), "warning": len(report.warnings)}
    verdict = (f"{n or 'no'} {kind}{'' if n == 1 else 's'}" for kind, n in counts.items())
    say(f"{network}: {', '.join(verdict)}.", style="bold")
    return Exit.DONE if report.ok else Exit.BAD_INPUT


class AssignOptions(EquilibriumOptions, total=False):
    max_iterations: Annotated[
        int | None,
        option("N", "The iteration limit (newton: 200, or 400 with progression; else 10,000)."),
    ]


@command
def assign(
    network: NetworkArgument, problem: ProblemOptions, solve: AssignOptions, output: OutOptions
) -> Exit:
    """Find the equilibrium under the current signal plan.

    Reports total travel time and the relative gap. With --out it writes a report, each link's flow
    and time, and each signal's delays; with --signals auto also the signal table, for you to edit.
    """
    run = open_run(network, problem, output)
    from jaxsig._assignment.solvers.traces import keeping_traces

    with solving("Assigning"), keeping_traces():
        summary = run.assign(**solve).summary
    show_outcome(summary)
    return conclude(summary, output, kept="the flows")


@command
def compare(
    network: NetworkArgument,
    plans: Annotated[
        list[str],
        typer.Argument(
            metavar="PLAN...",
            help="Results folders, signal tables, or timings in the network's own format.",
            show_default=False,
        ),
    ],
    problem: ProblemOptions,
    simulate: Annotated[bool, option(None, "Also run every plan in SUMO.", "--simulate")] = False,
    seeds: Annotated[int | None, option("N", "SUMO's runs for each plan (default 4).")] = None,
    gap: Annotated[
        float | None, option("G", "The relative gap to reach (default 1e-8; 1e-5 in float32).")
    ] = None,
    *,
    output: OutOptions,
) -> Exit:
    """Set other plans beside today's, with no search.

    Gives each plan's total time once drivers have re-routed, and on the first day. With --out it
    writes a report, comparison.csv, and every plan's delays and timing sheet.
    """
    if seeds is not None and not simulate:
        raise InputError("--seeds counts the runs of the simulator; add --simulate")
    run = open_run(network, problem, output)
    with solving("Comparing"):
        results = run.compare(plans, simulate=simulate if seeds is None else seeds, gap=gap)
    show(comparison_table(results.comparison))
    for note in results.summary["notes"]:
        if note not in run.problem.notes:
            say(note)
    return conclude(results.summary, output, kept="the comparison")


class EstimateOptions(TypedDict, total=False):
    counts: Annotated[
        str | None,
        option(
            "FILE",
            "Counts in place of the network's own: a CSV of from_node, to_node, count in veh/h, "
            "and next_node for a turn.",
        ),
    ]
    prior_weight: Annotated[
        float | None, option("X", "The prior's weight; the counts have weight 1 (default 0.01).")
    ]
    holdout: Annotated[
        float | None, option("X", "The share of counts left out of the first fit (default 0.1).")
    ]
    seed: Annotated[
        int | None, option("N", "The random seed that chooses the counts to leave out (default 0).")
    ]
    max_iterations: Annotated[int | None, option("N", "The most steps of each fit (default 30).")]
    gap: Annotated[
        float | None,
        option("G", "The final equilibrium's relative gap (default 1e-8; 1e-5 in float32)."),
    ]


@command
def estimate_demand(
    network: NetworkArgument, fit: EstimateOptions, problem: ProblemOptions, output: OutOptions
) -> Exit:
    """Estimate origin-destination demand from link or turning counts.

    Finds demand whose equilibrium, under the current signal plan, matches the counts. It stays near
    a prior: --demand, the network's own, or one built from the counts. With --out it writes
    demand.csv, ready for --demand, and counts.csv, with the model's flow beside each count.
    """
    with working("Estimating"):
        configure_jax()
        from jaxsig._results.runs import run_estimation

        summary = run_estimation(network, problem, **output, **fit).summary
    cost = summary["options"]["cost"]
    introduce(network, summary["size"], cost, summary["notes"], output, has_report=False)
    show(_fit_table(summary))
    say(
        f"{summary['total_demand']:,.0f} veh/h, whose trips cross "
        f"{summary['mean_trip_junctions']:.1f} junctions on average."
    )
    show_outcome(summary)
    return conclude(summary, output, kept="the demand")


def _fit_table(summary: Mapping[str, Any]) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2))
    table.add_column("")
    for heading in ("Counts", "GEH under 5"):
        table.add_column(heading, justify="right")
    rows = {
        "Prior": ("counts", "prior_geh_under_5"),
        "Estimate, fitted to all counts": ("counts", "counts_geh_under_5"),
        "Held out of the first fit": ("held_out", "held_out_geh_under_5"),
    }
    for name, (number, share) in rows.items():
        if summary[number]:
            table.add_row(name, f"{summary[number]:,}", f"{summary[share]:.1%}")
    return table
