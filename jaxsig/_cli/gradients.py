"""`jaxsig gradients`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from rich.table import Table
from rich.text import Text

from jaxsig._cli.command import Exit, command
from jaxsig._cli.options import Network, Out, ProblemOptions, StartOptions, option
from jaxsig._cli.steps import open_run
from jaxsig._cli.terminal import complain, printable, say, show, working

if TYPE_CHECKING:
    import pandas as pd

EXAMPLES = (
    "jaxsig gradients downtown",
    "jaxsig gradients grid --cost webster --start random --seed 1 --out slopes",
    "jaxsig gradients SiouxFalls --signals auto --solver bfw --gap 1e-4 --step 0.01",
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


class GradientOptions(StartOptions, total=False):
    step: Annotated[
        float | None,
        option("X", "Of the differences, as a share of the cycle (default: to suit the gap)."),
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
    network: Network, problem: ProblemOptions, settings: GradientOptions, out: Out = None
) -> Exit:
    """Compare five ways to find the gradient of total travel time in the splits.

    Implicit differentiation is exact. Forward and central differences, autodiff unrolled through
    Frank-Wolfe, and the gradient with flows fixed are measured against it. With --out they are
    written side by side as gradients.csv.
    """
    run = open_run(network, problem, out)
    with working("Differentiating"):
        from jaxsig._runs.gradients import run_gradients

        finished, comparison = run_gradients(run, **settings)
    summary = finished.results.summary
    show(_gradient_table(comparison.gradients))
    say(f"Vehicle-hours a unit of split, at a total of {summary['total_time']:,.3f} veh-h.")
    show(_estimator_table(summary["estimators"]))
    say("Error is relative to the length of the implicit gradient.")
    for warning in summary["warnings"]:
        complain("warning", warning)
    if out is None:
        say("Nothing was written. To keep the gradients, add --out DIR.")
    else:
        say(f"Wrote to {out}: {', '.join(finished.files)}")
    return Exit.DONE if summary["converged"] else Exit.NOT_CONVERGED


def _gradient_table(gradients: "pd.DataFrame") -> Table:
    table = _table(list(gradients.columns))
    for junction, phase, *values in gradients.head(_SHOWN_PHASES).itertuples(index=False):
        labels = (Text(printable(str(label))) for label in (junction, phase))
        table.add_row(*labels, *(f"{value:.5g}" for value in values))
    if len(gradients) > _SHOWN_PHASES:
        table.caption = f"The first {_SHOWN_PHASES} of {len(gradients):,} phases"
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
