"""The `jaxsig` program."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated

import typer

from jaxsig._cli import networks, searches
from jaxsig._cli.command import Exit
from jaxsig._version import __version__

_OBJECTS_PER_COLLECTION = 10_000

_EXIT_STATUS = (
    "Exit status: 0 done; 2 bad input; 3 the final equilibrium missed its gap "
    "(results are still written, and marked); 130 interrupted."
)
_CACHE = (
    "Compiled code is cached, so a second run on a network is quicker. "
    "JAX_COMPILATION_CACHE_DIR moves the cache; JAX_ENABLE_COMPILATION_CACHE=0 turns it off."
)


def _epilog(examples: Sequence[str], *remarks: str) -> str:
    # Plain help rewraps every paragraph but one that starts with \b.
    return "\n\n".join(["\b\nExamples:\n  " + "\n  ".join(examples), _EXIT_STATUS, *remarks])


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command(epilog=_epilog(networks.ASSIGN_EXAMPLES))(networks.assign)
app.command(epilog=_epilog(searches.OPTIMIZE_EXAMPLES))(searches.optimize)
app.command(epilog=_epilog(networks.COMPARE_EXAMPLES))(networks.compare)
app.command(epilog=_epilog(searches.GRADIENTS_EXAMPLES))(searches.gradients)
app.command(epilog=_epilog(searches.SWEEP_EXAMPLES))(searches.sweep)
app.command(epilog=_epilog(networks.CHECK_EXAMPLES))(networks.check)
app.command(epilog=_epilog(networks.ESTIMATE_DEMAND_EXAMPLES))(networks.estimate_demand)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"jaxsig {__version__}")
        raise typer.Exit


@app.callback(epilog=_epilog([*searches.OPTIMIZE_EXAMPLES[:2], "jaxsig optimize --help"], _CACHE))
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Choose traffic signal green splits that minimise total travel time, as drivers re-route."""


def main() -> None:
    """Run the command line, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the encoding
    # Importing and tracing make many objects that last, which the collector would walk again and
    # again, and once more at the exit.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    atexit.register(_leave_interrupted)  # before those of the libraries, so that it runs after them
    try:
        app(prog_name="jaxsig")
    except BaseException as ending:
        if getattr(ending, "code", None) != Exit.INTERRUPTED:
            atexit.unregister(_leave_interrupted)
        raise


def _leave_interrupted() -> None:
    """XLA goes on with an interrupted compilation, and crashes if Python unloads it meanwhile."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):  # it may be closed
            stream.flush()
    os._exit(Exit.INTERRUPTED)
