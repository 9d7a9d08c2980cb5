"""Time jaxsig and its peers in one run, and check every answer with an independent gap.

The public networks are found through JAXSIG_DATA, and the peers come from the `bench` extra.
What is missing is skipped. The exit status is 1 if an answer of jaxsig is wrong; a missed target
only shows in the table.
"""

import argparse
import sys
from contextlib import closing
from pathlib import Path

import jax

from experiments.benchmark import workloads
from experiments.benchmark.cases import QUICK_CASE, UnavailableError
from experiments.benchmark.comparisons import Bench
from experiments.benchmark.report import Report
from experiments.benchmark.sections import SECTIONS


def main() -> int:
    arguments = _arguments()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")  # leaves any GPU to the processes that are timed
    arguments.out.mkdir(parents=True, exist_ok=True)
    with closing(Bench(quick=arguments.quick)) as bench:
        report = Report(bench.run(workloads.devices), quick=arguments.quick)
        for name in arguments.sections or SECTIONS:
            section = SECTIONS[name]
            quick_targets = {QUICK_CASE: None} if section.has_quick_form else {}
            targets = quick_targets if arguments.quick else section.targets
            options = (section.quick_options if arguments.quick else None) or {}
            for case, target in targets.items():
                if arguments.network and case.name not in arguments.network:
                    continue
                print(f"{name}: {case.name}", file=sys.stderr)
                try:
                    for row in section.compare(bench, case, **options):
                        report.add(name, case.name, row, target)
                except UnavailableError as error:
                    report.skip(name, case.name, str(error))
                finally:
                    report.write(arguments.out)  # a run that is cut short keeps its rows
    print(report.markdown(), end="")
    return int(any(row["faults"] for row in report.rows))


def _arguments() -> argparse.Namespace:
    networks = sorted({case.name for section in SECTIONS.values() for case in section.targets})
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; by default all"
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--quick", action="store_true", help="check the answers on one small generated network"
    )
    size.add_argument(
        "--network",
        action="append",
        choices=networks,
        metavar="NAME",
        help="only the rows of this network, named as in the table; may be repeated",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("out/benchmark"),
        metavar="DIR",
        help="for benchmark.md and benchmark.json (default: %(default)s)",
    )
    arguments = parser.parse_args()
    for name in arguments.sections:
        if name not in SECTIONS:
            parser.error(f"there is no section {name!r}; choose from {', '.join(SECTIONS)}")
    return arguments


if __name__ == "__main__":
    sys.exit(main())
