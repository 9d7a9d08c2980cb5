"""The one rule for timing, and peak memory. Peers' processes import this, so it avoids JAX."""

import math
import multiprocessing
import os
import re
import resource
import statistics
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

REPEATS = 1000  # at most: a few runs of a millisecond measure only noise
ENOUGH_SECONDS = 3.0


@dataclass(frozen=True)
class Measurement:
    """One side's cost of one piece of work."""

    solver: str
    seconds: float  # the median of `runs`, for all the plans together
    runs: tuple[float, ...]
    peak_bytes: int  # resident, summed over the solver's processes
    compile_seconds: float | None = None
    first_seconds: float | None = None  # of the first run, compiling included
    device_peak_bytes: int | None = None
    gap: float | None = None  # the worst, recomputed independently
    imbalance: float | None = None  # the most flow lost at a node, as a share of all demand
    total_time: float | None = None  # veh-h under the plan that a search found


def repeat(run: Callable[[], float], enough: float) -> tuple[float, tuple[float, ...]]:
    """The median and all of the seconds that `run` reports, repeating until `enough` are spent."""
    runs = [run()]
    while len(runs) < REPEATS and sum(runs) < enough:
        runs.append(run())
    return statistics.median(runs), tuple(runs)


def repeat_on_prefix(
    run: Callable[[int], float], count: int, most: int, enough: float
) -> tuple[int, float, tuple[float, ...]]:
    """How many plans, from `count` to `most`, take about `enough` seconds, and their times."""
    while count < most:
        if (seconds := run(count)) >= enough / 2:
            return count, seconds, (seconds,)
        # Doubling keeps a solver's chunks full.
        count = min(most, count << round(math.log2(enough / seconds)))
    return count, *repeat(partial(run, count), enough / 2)


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # where getrusage would count the parent's peak as well
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def new_processes(count: int, setup: Callable[..., None], *arguments: Any) -> ProcessPoolExecutor:
    """Fresh interpreters, which inherit neither memory nor compiled code."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), setup, arguments)


def kill(pool: ProcessPoolExecutor) -> None:
    """End its processes, busy or not. Python has `kill_workers` only from 3.14."""
    for process in list((pool._processes or {}).values()):
        process.kill()
    pool.shutdown(cancel_futures=True)
