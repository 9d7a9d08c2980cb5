"""What every command shares: its exit status, its output, and how it begins and ends.

The library is imported late, so that --help is quick. Text is never read as markup, as it holds
users' labels and paths.
"""

import functools
import inspect
import math
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Literal, get_type_hints, is_typeddict

import typer
from rich.console import Console, RenderableType
from rich.progress import (
    BarColumn,
    Progress,
    ProgressColumn,
    SpinnerColumn,
    Task,
    TextColumn,
    TimeElapsedColumn,
)
from rich.text import Text

from jaxsig._cli.options import OutOptions, ProblemOptions
from jaxsig._errors import InputError, how_many, notes_and_warnings
from jaxsig._results.text import chief_notes, outcome_line, outcome_table
from jaxsig._search.interrupts import interruptible

if TYPE_CHECKING:
    import jaxsig
    from jaxsig._results.runs import Run

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_LONG_SOLVE = 1.0  # seconds; the gaps of quicker ones would only flicker
_STYLES = {"error": "bold red", "warning": "bold yellow"}
# How a cluster ends a job, and what a closed terminal sends.
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Exit(IntEnum):
    DONE = 0
    FAILED = 1  # some run of a sweep
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def command(function: Callable[..., Exit]) -> Callable[..., None]:
    """Adapt a function to typer.

    A parameter whose type is a TypedDict stands for one option a key. It receives only those that
    the user gave, so that each default lives in the library alone.
    """
    parameters, groups = [], {}
    for parameter in inspect.signature(function).parameters.values():
        parameter = parameter.replace(kind=parameter.KEYWORD_ONLY)
        if is_typeddict(parameter.annotation):
            keys = groups[parameter.name] = get_type_hints(
                parameter.annotation, include_extras=True
            )
            parameters += [
                parameter.replace(name=k, annotation=keys[k], default=None) for k in keys
            ]
        else:
            parameters.append(parameter)

    @functools.wraps(function)
    def run(**arguments: Any) -> None:
        for group, keys in groups.items():
            values = {key: arguments.pop(key) for key in keys}
            arguments[group] = {key: value for key, value in values.items() if value is not None}
        raise typer.Exit(_status_of(functools.partial(function, **arguments)).value)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _status_of(call: Callable[[], Exit]) -> Exit:
    try:
        with interruptible(*_STOP_SIGNALS):
            return call()
    except InputError as error:
        for fault in error.faults:
            complain("error", fault)
        return Exit.BAD_INPUT
    except KeyboardInterrupt:
        complain("warning", "Interrupted.")
        return Exit.INTERRUPTED


def configure_jax() -> None:
    """Work in 64 bits, and keep compiled code between runs unless JAX's own settings say no."""
    import jax

    from jaxsig._assignment.solvers.kernels import use_compilation_cache

    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()


def open_run(
    network: str, options: ProblemOptions, output: OutOptions, *, has_report: bool = True
) -> "Run":
    """Load the problem, and say what it is and what was assumed."""
    with working("Loading"):
        configure_jax()
        from jaxsig._model.problem import cost_name
        from jaxsig._results.describe import size_of
        from jaxsig._results.runs import Run

        run = Run.load(network, **output, **options)
    size, cost = size_of(run.problem), cost_name(run.problem.cost)
    introduce(network, size, cost, run.problem.notes, output, has_report=has_report)
    return run


def introduce(
    network: str,
    size: Mapping[str, int],
    cost: str,
    notes: Sequence[str],
    output: OutOptions,
    *,
    has_report: bool,
) -> None:
    """Say what the problem is, the chief things that were assumed, and where the others are."""
    counts = ", ".join(f"{count:,} {name}" for name, count in size.items())
    say(f"{network}: {counts}; {cost} cost", style="bold")
    plain = list(dict.fromkeys(notes_and_warnings(notes)[0]))  # the warnings come with the results
    for note in (shown := chief_notes(plain)):
        say(f"note: {note}", style="dim")
    if rest := len(plain) - len(shown):
        file = "the report" if has_report else "summary.json"
        place = file if "out" in output else f"jaxsig check, or {file} with --out"
        say(f"For {how_many(rest, 'more note')}, see {place}.", style="dim")


def show_outcome(summary: Mapping[str, Any]) -> None:
    """Print the main measures of a run. A search's headline comes before them."""
    lines = outcome_line(summary).split("\n")
    if summary["command"] == "optimize":
        say("\n" + lines.pop(0), style="bold")
    show(outcome_table(summary))
    say("\n".join(lines))


def conclude(summary: Mapping[str, Any], output: OutOptions, *, kept: str) -> Exit:
    """Print a run's warnings and where its results went."""
    for warning in summary["warnings"]:
        complain("warning", warning)
    if (out := output.get("out")) is None:
        say(f"Nothing was written. To keep {kept}, add --out DIR.")
    else:
        from jaxsig._results.folder import REPORT, SUMMARY

        files = sorted([*summary["files"], SUMMARY], key=lambda name: name != REPORT)
        say(f"Wrote to {out}: {', '.join(files)}")
    if summary.get("interrupted"):
        return Exit.INTERRUPTED
    return Exit.DONE if summary["converged"] else Exit.NOT_CONVERGED


def say(text: str, *, style: str = "") -> None:
    """Print a line. It is not broken, so a path in it can be copied or searched for."""
    Console().print(Text(printable(text), style), soft_wrap=True)


def complain(kind: Literal["error", "warning"], text: str) -> None:
    """Print a line on standard error."""
    line = Text.assemble((f"{kind}: ", _STYLES[kind]), printable(text))
    Console(stderr=True).print(line, soft_wrap=True)


def show(table: RenderableType) -> None:
    """Print a table between blank lines."""
    Console().print("", table, "")


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


class _Compiling(ProgressColumn):
    """Says when the wait is for the compiler."""

    def render(self, task: Task) -> Text:
        # Another thread may be importing that module, and JAX with it.
        kernels = sys.modules.get("jaxsig._assignment.solvers.kernels")
        return Text("compiling" if getattr(kernels, "is_compiling", bool)() else "", "dim")


@contextmanager
def working(activity: str, total: float | None = None) -> Iterator[Progress]:
    """A bar with one task that vanishes when it is done. Only a terminal sees it."""
    console = Console(stderr=True)
    columns = (
        SpinnerColumn("line"),
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=16),
        TimeElapsedColumn(),
        TextColumn("{task.fields[gap]}"),
        _Compiling(),
    )
    is_seen = console.file.isatty() and console.is_interactive
    bar = Progress(*columns, console=console, transient=True, refresh_per_second=5)
    bar.add_task(activity, total=total, gap="")
    if is_seen:
        with bar:
            yield bar
    else:
        yield bar


@contextmanager
def solving(activity: str, total: float | None = None) -> Iterator[Progress]:
    """A bar that also shows the gap of the equilibrium being solved, once that has taken a while.

    Setting the task's field `since` to the time hides the gap for that while again.
    """
    from jaxsig._assignment.solvers.solver import watching_gaps

    with working(activity, total) as bar:
        task = bar.tasks[0]
        bar.update(task.id, since=time.perf_counter())

        def show_gap(gap: float) -> None:
            if time.perf_counter() - task.fields["since"] > _LONG_SOLVE:
                bar.update(task.id, gap=f"gap {gap:.1e}")

        with watching_gaps(show_gap):
            yield bar


@contextmanager
def search_progress(
    time_limit: float | None, max_iterations: int | None
) -> Iterator[Callable[["jaxsig.Progress"], None]]:
    """A callback for a search. The bar fills toward the nearer limit, or pulses without one."""
    from jaxsig._search.simulation import Simulating

    with solving("Solving", 1 if time_limit or max_iterations else None) as bar:

        def update(row: "jaxsig.Progress") -> None:
            budgets = [(row.seconds, time_limit), (row.iteration, max_iterations)]
            description = f"Best {row.best_total_time:,.2f} veh-h, {row.equilibria:,} equilibria"
            if isinstance(row, Simulating):
                budgets[1] = (row.runs, row.most_runs)
                description = f"SUMO: {row.runs} of at most {row.most_runs} runs"
                description += f", best trip {row.trip_time:.1f} s" * (row.trip_time < math.inf)
                bar.update(bar.task_ids[0], total=1)
            bar.update(
                bar.task_ids[0],
                completed=max(used / limit if limit else 0 for used, limit in budgets),
                description=description,
                gap="",
                since=time.perf_counter(),
            )

        yield update
