"""Output to the terminal. Text is never read as markup, as it holds users' labels and paths."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

if TYPE_CHECKING:
    import jaxsig

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_STYLES = {"error": "bold red", "warning": "bold yellow"}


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


@contextmanager
def working(activity: str, total: float | None = None) -> Iterator[Progress]:
    """A bar with one task that vanishes when it is done. Only a terminal sees it."""
    console = Console(stderr=True)
    columns = (
        SpinnerColumn("line"),
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=16),
        TimeElapsedColumn(),
    )
    is_seen = console.file.isatty() and console.is_interactive
    bar = Progress(*columns, console=console, transient=True, refresh_per_second=5)
    bar.add_task(activity, total=total)
    if is_seen:
        with bar:
            yield bar
    else:
        yield bar


@contextmanager
def search_progress(
    time_limit: float | None, max_iterations: int | None
) -> Iterator[Callable[["jaxsig.Progress"], None]]:
    """A callback for a search. The bar fills toward the nearer limit, or pulses without one."""
    with working("Compiling and solving", 1 if time_limit or max_iterations else None) as bar:

        def update(row: "jaxsig.Progress") -> None:
            budgets = ((row.seconds, time_limit), (row.iteration, max_iterations))
            bar.update(
                bar.task_ids[0],
                completed=max(used / limit if limit else 0 for used, limit in budgets),
                description=f"Best {row.best_total_time:,.2f} veh-h, {row.equilibria:,} equilibria",
            )

        yield update


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
