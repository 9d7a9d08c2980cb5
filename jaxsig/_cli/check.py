"""`jaxsig check`."""

from jaxsig._cli.command import Exit, command
from jaxsig._cli.options import Network, ProblemOptions
from jaxsig._cli.runtime import configure_jax
from jaxsig._cli.terminal import complain, say, working

EXAMPLES = (
    "jaxsig check grid",
    "jaxsig check SiouxFalls --signals signals.csv --demand peak.omx",
)


@command
def check(network: Network, problem: ProblemOptions) -> Exit:
    """Say what was read and in what units, and list every fault at once.

    Also warns of implausible lengths, times and speeds, and of junctions that no split can serve.
    Warnings leave the exit status at 0. Nothing is written.
    """
    with working("Checking"):
        configure_jax()
        from jaxsig._checking.check import check as check_input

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
