"""The options that commands share. Each key is the name of the library's own argument."""

from enum import StrEnum
from typing import Annotated, Any, TypedDict

import typer


def option(metavar: str | None, text: str, *names: str) -> Any:
    """An option whose text states its default."""
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


NetworkArgument = Annotated[
    str,
    typer.Argument(
        metavar="NETWORK",
        help="A TNTP folder or net file, a GMNS folder, a UTDF file, a SUMO scenario, "
        "or a built-in synthetic network: grid, downtown.",
        show_default=False,
    ),
]
Overwrite = Annotated[
    bool,
    option(
        None,
        "Replace files in --out that jaxsig did not write, or that were edited.",
        "--overwrite",
    ),
]


class OutOptions(TypedDict, total=False):
    """Where the results go."""

    out: Annotated[
        str | None, option("DIR", "The folder for the results. Without it nothing is written.")
    ]
    overwrite: Overwrite


class Precision(StrEnum):
    FLOAT64 = "float64"
    FLOAT32 = "float32"


class ProblemOptions(TypedDict, total=False):
    """For `jaxsig.load`."""

    signals: Annotated[
        str | None,
        option(
            "FILE|auto",
            "A signal table (CSV), a folder of GMNS signal tables, or auto to make one.",
        ),
    ]
    plan: Annotated[
        str | None,
        option(
            "FILE",
            "Take this plan as the current one: a results folder, a signal table, "
            "or timings in the network's own format.",
        ),
    ]
    demand: Annotated[
        str | None,
        option(
            "FILE",
            "Trips in place of the network's own: TNTP, OMX, a square matrix, "
            "or a CSV of origin, destination, flow. For SUMO, route files.",
        ),
    ]
    cost: Annotated[
        str | None,
        option(
            "NAME",
            "Link time at signals: bpr, webster or hcm (default bpr; hcm for GMNS, UTDF, SUMO).",
        ),
    ]
    demand_scale: Annotated[float | None, option("X", "Multiply every trip by X.")]
    demand_period: Annotated[
        float | None, option("SECONDS", "The time that the demand table covers (default 3600).")
    ]
    demand_matrix: Annotated[
        str | None, option("NAME[,NAME...]", "OMX: the matrix, or the matrices to sum.")
    ]
    demand_lookup: Annotated[
        str | None, option("NAME", "OMX: the lookup of zone ids, if there are several.")
    ]
    demand_ids: Annotated[
        str | None, option("zones|nodes", "GMNS: what the demand's ids are, where that is unclear.")
    ]
    prior: Annotated[
        str | None,
        option("NAME", "For demand that is estimated from counts: gravity (default) or turning."),
    ]
    junctions: Annotated[
        str | None, option("ID,ID,...", "Keep only these junctions and the roads between them.")
    ]
    box: Annotated[
        str | None, option("X,Y,X,Y", "Keep only this box: the lowest x and y, then the highest.")
    ]
    time_unit: Annotated[
        str | None,
        option("UNIT", "The unit of a TNTP file's times: seconds, minutes (default) or hours."),
    ]
    length_unit: Annotated[
        str | None, option("UNIT", "GMNS: mile, km, meter or foot, in place of config.csv's.")
    ]
    speed_unit: Annotated[
        str | None, option("UNIT", "GMNS: mph, kph or m/s, in place of config.csv's.")
    ]
    capacity_per: Annotated[
        str | None,
        option("lane|link", "GMNS: capacity per lane or link (default: by the file's dialect)."),
    ]
    fill_blanks: Annotated[
        bool | None,
        option(
            None,
            "GMNS: give roads without a speed, lanes or capacity those of their facility type.",
            "--fill-blanks",
        ),
    ]
    use: Annotated[
        str | None, option("NAME", "GMNS: the allowed use whose roads are read (default: cars).")
    ]
    timing_plan: Annotated[
        str | None,
        option("ID[,ID...]", "GMNS: which timing plan to read where a controller has several."),
    ]
    permitted_factor: Annotated[
        float | None,
        option("X", "GMNS: the share of saturation flow left to a permitted turn (default 0.5)."),
    ]
    toll_factor: Annotated[
        float | None, option("X", "Time units that drivers count for a unit of toll (default 0).")
    ]
    distance_factor: Annotated[
        float | None, option("X", "Time units that drivers count for a unit of length (default 0).")
    ]
    delay_weight: Annotated[
        float | None,
        option("X", "The share of delay that drivers count (default 1; 0.1 for SUMO)."),
    ]
    free_routes: Annotated[
        bool | None,
        option(
            None, "SUMO: let vehicles with a route and no stop choose another.", "--free-routes"
        ),
    ]
    occupancy: Annotated[
        str | None,
        option(
            "CLASS=X,...",
            "Count person-hours, with X people in a vehicle of each class: bus=40,passenger=1.3.",
        ),
    ]
    route_choice: Annotated[
        str | None, option("NAME", "How drivers choose: wardrop (default), logit, system-optimum.")
    ]
    logit_scale: Annotated[
        float | None,
        option("SECONDS", "Logit: a route this much slower is e times less likely (default 30)."),
    ]
    period: Annotated[
        float | None,
        option("SECONDS", "How long queues build under webster and hcm (default 3600)."),
    ]
    progression: Annotated[
        bool | None,
        option(None, "Model platoons, so that offsets affect delay.", "--progression"),
    ]
    skip_unroutable: Annotated[
        bool | None, option(None, "Leave out and list trips with no route.", "--skip-unroutable")
    ]
    dtype: Annotated[
        Precision | None, option("NAME", "float64 (default), or float32 for looser gaps.")
    ]


class EquilibriumOptions(TypedDict, total=False):
    """For `jaxsig.assign` and `jaxsig.optimize`."""

    gap: Annotated[
        float | None, option("G", "The relative gap to reach (default 1e-8; 1e-5 in float32).")
    ]
    solver: Annotated[
        str | None,
        option(
            "NAME", "newton (default), or Frank-Wolfe: fw, cfw (conjugate) or bfw (bi-conjugate)."
        ),
    ]


class StartOptions(TypedDict, total=False):
    """For `jaxsig.starting_plan`."""

    start: Annotated[
        str | None, option("PLAN", "The first plan: current (default), equal, random or unequal.")
    ]
    seed: Annotated[int | None, option("N", "For every random draw (default 0).")]
