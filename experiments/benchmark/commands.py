"""Whole processes, as a user waits for them, beside those of an earlier release."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from experiments.benchmark.cases import UnavailableError, public_path
from experiments.benchmark.comparisons import Bench, Row
from experiments.benchmark.measuring import Measurement, repeat

RELEASE = "7f37aa5"

_CHECKOUT = Path(__file__).parents[2]
_ENOUGH_SECONDS = 20.0
_ASSIGN_GRID = """
import jax, jaxsig
from experiments.networks import street_grid
jax.config.update("jax_enable_x64", True)
jaxsig.assign(street_grid({}))
"""


@dataclass(frozen=True)
class Command:
    """A subcommand of `jaxsig` on a path under JAXSIG_DATA, or `assign` on a generated grid."""

    source: str | int
    words: str = "assign"

    @property
    def name(self) -> str:
        is_path = isinstance(self.source, str)
        return Path(self.source).name if is_path else f"grid of {self.source:,} signals"

    def arguments(self) -> list[str]:
        """For Python."""
        if isinstance(self.source, int):
            return ["-c", _ASSIGN_GRID.format(self.source)]
        return ["-m", "jaxsig", *self.words.split(), str(public_path(self.source).resolve())]


def first_answer(bench: Bench, command: Command) -> Iterator[Row]:
    """Both without a compilation cache. A run fails unless it meets its gap."""
    arguments = command.arguments()
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=_CHECKOUT, capture_output=True)
        if archive.returncode:
            raise UnavailableError(f"this is not a git checkout with the commit {RELEASE}")
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=release, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", release], check=True)
        theirs, _ = bench.run(_timed, arguments, Path(release))
    ours, cores = bench.run(_timed, arguments, _CHECKOUT)
    theirs = replace(theirs, solver=f"jaxsig {RELEASE}")
    work = f"`{command.words}`, whole process, no cache"
    yield Row(work, ours, theirs, theirs.seconds / ours.seconds, notes=(cores,))


def cached_answer(bench: Bench, command: Command) -> Iterator[Row]:
    """Beside the least that any program in JAX takes."""
    with tempfile.TemporaryDirectory() as cache:
        bench.run(_timed, command.arguments(), _CHECKOUT, cache, enough=0)
        ours, _ = bench.run(_timed, command.arguments(), _CHECKOUT, cache)
    floor, _ = bench.run(_timed, ["-c", "import jax; jax.numpy.zeros(1)"], _CHECKOUT)
    floor = replace(floor, solver="Importing JAX")
    yield Row(
        f"`{command.words}`, whole process, cached", ours, floor, floor.seconds / ours.seconds
    )


def _timed(
    arguments: list[str], folder: Path, cache: str | None = None, enough: float = _ENOUGH_SECONDS
) -> tuple[Measurement, str]:
    """Python's time with the jaxsig in a folder, and a note of how many cores it kept busy."""
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if cache is not None:
        settings = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": cache}
    usages = []

    def run() -> float:
        began = time.perf_counter()
        words, environment = [sys.executable, *arguments], os.environ | settings
        with subprocess.Popen(words, cwd=folder, env=environment, stdout=subprocess.DEVNULL) as own:
            _, status, usage = os.wait4(own.pid, 0)
        if status:
            raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), words)
        usages.append(usage)
        return time.perf_counter() - began

    seconds, runs = repeat(run, enough)
    peak = max(usage.ru_maxrss for usage in usages) * (1024 if sys.platform == "linux" else 1)
    busy = sum(usage.ru_utime + usage.ru_stime for usage in usages) / sum(runs)
    return Measurement("jaxsig", seconds, runs, peak), f"{busy:.2f} cores busy"
