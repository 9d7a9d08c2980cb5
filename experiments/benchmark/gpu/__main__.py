"""Time wide batches on a GPU, beside jaxsig and pytraf on all cores, and check every plan.

Without a GPU, the device is whatever JAX has. The public networks are found through JAXSIG_DATA,
and what is missing is skipped. The exit status is 1 if an answer of jaxsig is wrong; a side that
fails or runs out of time only shows in the table.
"""

import argparse
import os
import sys
from contextlib import closing
from pathlib import Path

from experiments.benchmark import workloads
from experiments.benchmark.cases import UnavailableError
from experiments.benchmark.comparisons import Bench, require
from experiments.benchmark.gpu.sides import start_process
from experiments.benchmark.gpu.table import Table
from experiments.benchmark.gpu.waves import Schedule, in_waves
from experiments.benchmark.gpu.works import KINDS, QUICK_WORKS, WORKS, Work


def main() -> int:
    arguments = _arguments()
    without = set(arguments.without)
    # The processes that are started from here share one device, and bring their own threads.
    os.environ.update(XLA_PYTHON_CLIENT_PREALLOCATE="false", OPENBLAS_NUM_THREADS="1")
    start_process(arguments.quick, on_cpu=True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    table = Table(Bench(quick=False).run(workloads.devices), arguments.out, quick=arguments.quick)
    try:
        require("pytraf")
    except UnavailableError as error:
        table.skip("pytraf", "every network", str(error))
        without.add("pytraf")
    works = []
    for work in _chosen(arguments):
        try:
            table.expect(work)
            works.append(work)
        except UnavailableError as error:
            table.skip(work.kind, work.case.name, str(error))
    # A process in float32 takes half the memory again.
    width = arguments.at_once or (5 if "float32" in without else 3)
    with closing(Schedule(table, without, arguments.step_limit, arguments.limit)) as schedule:
        schedule.run(in_waves(works, width))
    table.write(arguments.out)
    print(table.markdown(), end="")
    return int(table.is_wrong)


def _chosen(arguments: argparse.Namespace) -> list[Work]:
    return [
        work
        for work in (QUICK_WORKS if arguments.quick else WORKS)
        if work.kind in arguments.work
        and (not arguments.network or work.case.name in arguments.network)
        and not (work.is_small and "sizes" in arguments.without)
    ]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.benchmark.gpu", description=__doc__)
    parser.add_argument("--work", nargs="+", choices=KINDS, default=KINDS, help="only these rows")
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--quick", action="store_true", help="check the answers on one small generated network"
    )
    size.add_argument(
        "--network",
        nargs="+",
        choices=sorted({work.case.name for work in WORKS}),
        metavar="NAME",
        help="only the rows of these networks, named as in the table",
    )
    parser.add_argument(
        "--without",
        nargs="+",
        choices=("float32", "cpu", "pytraf", "sizes"),
        default=(),
        help="leave out these sides, or the table of batch sizes",
    )
    parser.add_argument(
        "--at-once",
        type=int,
        metavar="ROWS",
        help="how many wide rows hold the device's memory together; by default, for 80 GB, 3, or 5 "
        "without float32",
    )
    parser.add_argument(
        "--step-limit",
        type=float,
        default=150,
        metavar="SECONDS",
        help="for one side to warm up, and again to be timed (default: %(default)s)",
    )
    parser.add_argument(
        "--limit",
        type=float,
        default=520,
        metavar="SECONDS",
        help="after which nothing more is timed (default: %(default)s)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("out/benchmark-gpu"),
        metavar="DIR",
        help="for benchmark.md and benchmark.json (default: %(default)s)",
    )
    arguments = parser.parse_args()
    if arguments.at_once is not None and arguments.at_once < 1:
        parser.error("--at-once must be 1 or more")
    return arguments


if __name__ == "__main__":
    sys.exit(main())
