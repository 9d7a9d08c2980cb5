"""`jaxsig estimate-demand`."""

from collections.abc import Mapping
from typing import Annotated, Any, TypedDict

from rich.table import Table

from jaxsig._cli import steps
from jaxsig._cli.command import Exit, command
from jaxsig._cli.options import Network, Out, ProblemOptions, option
from jaxsig._cli.terminal import say, show, working

EXAMPLES = (
    "jaxsig estimate-demand Tempe.csv --out demand",
    "jaxsig estimate-demand SiouxFalls --counts counts.csv --demand old.csv --out demand",
    "jaxsig optimize Tempe.csv --demand demand/demand.csv",
)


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
        float | None, option("X", "Trust in the prior, beside 1 for the counts (default 0.01).")
    ]
    holdout: Annotated[
        float | None, option("X", "The share of counts left out of the first fit (default 0.1).")
    ]
    seed: Annotated[int | None, option("N", "Picks the counts to leave out (default 0).")]
    max_iterations: Annotated[int | None, option("N", "The most steps of each fit (default 30).")]
    gap: Annotated[
        float | None, option("G", "Of the final equilibrium (default 1e-8; 1e-5 in float32).")
    ]


@command
def estimate_demand(
    network: Network, fit: EstimateOptions, problem: ProblemOptions, out: Out = None
) -> Exit:
    """Estimate origin-destination demand from link or turning counts.

    Finds demand whose equilibrium, under the current signal plan, matches the counts. It stays near
    a prior: --demand, the network's own, or one built from the counts. With --out it writes
    demand.csv, ready for --demand, and counts.csv, with the model's flow beside each count.
    """
    with working("Estimating"):
        steps.configure_jax()
        from jaxsig._runs.estimation import run_estimation

        finished = run_estimation(network, problem, out=out, **fit)
    summary = finished.results.summary
    size = ", ".join(f"{count:,} {name}" for name, count in summary["size"].items())
    say(f"{network}: {size}; {summary['options']['cost']} cost", style="bold")
    for note in summary["notes"]:
        say(f"note: {note}", style="dim")
    show(_fit_table(summary))
    say(
        f"{summary['total_demand']:,.0f} veh/h, whose trips cross "
        f"{summary['mean_trip_junctions']:.1f} junctions on average."
    )
    return steps.conclude(finished, out, kept="the demand")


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
