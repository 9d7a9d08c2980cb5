"""How a command begins and ends. The library is imported late, so that --help is quick."""

from typing import TYPE_CHECKING

from jaxsig._cli.command import Exit
from jaxsig._cli.options import ProblemOptions
from jaxsig._cli.runtime import configure_jax
from jaxsig._cli.terminal import complain, say, show, working
from jaxsig._report.text import outcome_line, outcome_table

if TYPE_CHECKING:
    from jaxsig._runs.run import Finished, Run


def open_run(network: str, options: ProblemOptions, out: str | None) -> "Run":
    """Load the problem, and say what it is and what was assumed."""
    with working("Loading"):
        configure_jax()
        from jaxsig._model.problem import cost_name
        from jaxsig._report.describe import size_of
        from jaxsig._runs.run import Run

        run = Run.load(network, out=out, **options)
    size = ", ".join(f"{count:,} {name}" for name, count in size_of(run.problem).items())
    say(f"{network}: {size}; {cost_name(run.problem.cost)} cost", style="bold")
    for note in run.problem.notes:
        say(f"note: {note}", style="dim")
    return run


def conclude(finished: "Finished", out: str | None, *, kept: str) -> Exit:
    """Show the results and where they went."""
    summary = finished.results.summary
    show(outcome_table(summary))
    say(outcome_line(summary))
    for warning in summary["warnings"]:
        complain("warning", warning)
    if out is None:
        say(f"Nothing was written. To keep {kept}, add --out DIR.")
    else:
        say(f"Wrote to {out}: {', '.join(finished.files)}")
    if summary.get("interrupted"):
        return Exit.INTERRUPTED
    return Exit.DONE if summary["converged"] else Exit.NOT_CONVERGED
