"""What is measured on which network, and the ratio that is aimed for."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from experiments.benchmark import commands, comparisons
from experiments.benchmark.cases import (
    ANAHEIM,
    BERLIN,
    CHICAGO,
    SIOUX_FALLS,
    Case,
    Generated,
    Public,
    Rugged,
    Scenario,
)
from experiments.benchmark.commands import Command

GRIDS: dict[Case, float | None] = {Generated(size): None for size in (25, 250, 2500)}


class Section(NamedTuple):
    compare: Callable[..., Iterator[comparisons.Row]]
    targets: dict[Case | Command, float | None]  # the least ratio
    quick_options: dict[str, object] | None = None
    has_quick_form: bool = True


SECTIONS = {
    "warm": Section(
        partial(comparisons.warm_batch, plans=256),
        {SIOUX_FALLS: 20, BERLIN: None, ANAHEIM: 60},
        {"plans": 4},
    ),
    "unlike": Section(
        partial(comparisons.unlike_batch, plans=64),
        {SIOUX_FALLS: 8, BERLIN: None, ANAHEIM: 6},
        {"plans": 2},
    ),
    "sizes": Section(
        partial(comparisons.batch_sizes, sizes=(32, 1024)),
        dict.fromkeys((SIOUX_FALLS, BERLIN)),
        {"sizes": (2,)},
    ),
    "cold": Section(comparisons.cold_solve, {SIOUX_FALLS: 1, ANAHEIM: 3, CHICAGO: 4}),
    "large": Section(
        partial(comparisons.cold_solve, gap=1e-8, gigabytes=4),
        {Public("Berlin-Center", has_signals=False): 4},
    ),
    "frank-wolfe": Section(
        partial(comparisons.frank_wolfe, plans=64), {SIOUX_FALLS: 100, ANAHEIM: 5}, {"plans": 2}
    ),
    "gradient": Section(comparisons.value_and_gradient, {SIOUX_FALLS: 1 / 1.5, ANAHEIM: 1 / 1.5}),
    "differences": Section(comparisons.central_differences, {ANAHEIM: 50}),
    "logit": Section(
        partial(comparisons.logit, gigabytes=2),
        dict.fromkeys((ANAHEIM, Scenario("ingolstadt21"), CHICAGO)),
    ),
    "search": Section(
        partial(comparisons.best_plan, seconds=30, peer_seconds=120),
        {SIOUX_FALLS: 1, BERLIN: 1, ANAHEIM: 1},
        {"seconds": 2, "peer_seconds": 0.5},
    ),
    "seeds": Section(
        partial(comparisons.every_seed, seconds=45, seeds=5),
        dict.fromkeys(
            (
                *(SIOUX_FALLS, Public("SiouxFalls", cost="webster", demand_scale=0.4), BERLIN),
                *(ANAHEIM, Public("Anaheim", cost="webster"), CHICAGO),
                *(Rugged(16, seed=0), Rugged(25, seed=1), Rugged(20, seed=2), Rugged(18, seed=4)),
                Rugged(24, seed=5),
            )
        ),
        {"seconds": 2, "seeds": 1},
    ),
    "growth": Section(comparisons.growth, GRIDS),
    "progression": Section(partial(comparisons.progression, gap=1e-4), GRIDS, {"gap": 1e-8}),
    "commands": Section(
        commands.first_answer,
        {
            Command("tntp/Anaheim"): 1 / 0.7,
            Command(2500): 3,
            Command("tntp/Austin"): 4,
        },
        has_quick_form=False,
    ),
    "cached": Section(
        commands.cached_answer, {Command("tntp/SiouxFalls"): None}, has_quick_form=False
    ),
}
