"""`jaxsig assign`."""

from typing import Annotated

from jaxsig._cli.command import Exit, command
from jaxsig._cli.options import EquilibriumOptions, Network, Out, ProblemOptions, option
from jaxsig._cli.steps import conclude, open_run
from jaxsig._cli.terminal import working

EXAMPLES = (
    "jaxsig assign grid",
    "jaxsig assign SiouxFalls --signals auto --out base",
    "jaxsig assign SiouxFalls --signals plan/signals.csv --gap 1e-10",
)


class AssignOptions(EquilibriumOptions, total=False):
    max_iterations: Annotated[
        int | None, option("N", "Of the solver (default 200 for newton, otherwise 10,000).")
    ]


@command
def assign(
    network: Network, problem: ProblemOptions, solve: AssignOptions, out: Out = None
) -> Exit:
    """Find the user equilibrium under the current signal plan.

    Reports total travel time and the relative gap. With --out it writes each link's flow and time,
    and with --signals auto also the signal table, for you to edit.
    """
    run = open_run(network, problem, out)
    with working("Assigning"):
        finished = run.assign(**solve)
    return conclude(finished, out, kept="the flows")
