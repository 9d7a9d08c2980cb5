"""`jaxsig optimize`."""

import json
from typing import Annotated, Any

from jaxsig._cli.command import Exit, command
from jaxsig._cli.options import (
    EquilibriumOptions,
    Network,
    Out,
    ProblemOptions,
    StartOptions,
    option,
)
from jaxsig._cli.steps import conclude, open_run
from jaxsig._cli.terminal import search_progress
from jaxsig._errors import InputError

EXAMPLES = (
    "jaxsig optimize downtown",
    "jaxsig optimize SiouxFalls --signals auto --time-limit 60 --out plan",
    "jaxsig optimize grid --cost webster --start random --seed 1",
    "jaxsig optimize grid --method gradient --option patience=100",
)


class SearchOptions(StartOptions, EquilibriumOptions, total=False):
    method: Annotated[
        str | None, option("NAME", "gradient: projected descent on the exact gradient.")
    ]
    time_limit: Annotated[
        float | None, option("SECONDS", "Stop after this long, compiling included.")
    ]
    max_iterations: Annotated[int | None, option("N", "Stop after N iterations.")]
    search_gap: Annotated[
        float | None,
        option(
            "G",
            "The gap within the search (default --gap; 1e-4 with Frank-Wolfe). "
            "Newton always solves the first and last plans, to --gap.",
        ),
    ]


MethodOptions = Annotated[
    list[str] | None,
    option("NAME=VALUE", "One of the method's own options. Repeat for more.", "--option"),
]


@command
def optimize(
    network: Network,
    problem: ProblemOptions,
    search: SearchOptions,
    settings: MethodOptions = None,
    out: Out = None,
) -> Exit:
    """Search for the green splits with the least total travel time.

    Drivers re-route under every plan that is tried. With --out the best plan is written as
    signals.csv, ready for --signals. Ctrl-C stops the search and keeps its best plan so far.
    """
    options = dict(map(parse_setting, settings or ()))
    run = open_run(network, problem, out)
    with search_progress(search.get("time_limit"), search.get("max_iterations")) as progress:
        finished = run.optimize(**search, options=options, progress=progress)
    return conclude(finished, out, kept="the plan")


def parse_setting(setting: str) -> tuple[str, Any]:
    """NAME=VALUE, where the value is a number, true, false or null if it can be, or else text."""
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not (name and equals and text):
        raise InputError(f"--option takes NAME=VALUE, as in patience=50, not {setting!r}")
    name = name.replace("-", "_")
    for parse in (int, float, json.loads):
        try:
            return name, parse(text.lower())
        except ValueError:
            continue
    return name, text
