"""From files, or the name of a built-in network, to a problem."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from jax.typing import DTypeLike

from jaxsig._errors import InputError, choose, raise_faults
from jaxsig._formats import tntp
from jaxsig._formats.demand_file import read_demand, without_zeros
from jaxsig._formats.output import PathLike
from jaxsig._formats.scenario import Files, Format, Scenario, gathering
from jaxsig._formats.signal_table import read_signals
from jaxsig._model.auto_signals import auto_signals
from jaxsig._model.costs import HOUR, Cost
from jaxsig._model.demand import Demand
from jaxsig._model.network import SECONDS_PER_UNIT
from jaxsig._model.problem import Problem, build_problem, checked_dtype
from jaxsig._model.signals import Signals
from jaxsig._networks import BUILT_IN

_FORMATS: tuple[Format, ...] = (tntp,)


def load(
    network: PathLike,
    *,
    signals: PathLike | Signals | None = None,
    demand: PathLike | Demand | None = None,
    cost: str | Cost | None = None,
    demand_scale: float = 1.0,
    time_unit: str | None = None,
    toll_factor: float = 0.0,
    distance_factor: float = 0.0,
    period: float = HOUR,
    skip_unroutable: bool = False,
    dtype: DTypeLike | None = None,
) -> Problem:
    """Read a network with its demand and signals. `Problem.notes` says what was assumed.

    Args:
        network: A TNTP folder or net file, or a built-in name: "grid" or "downtown".
        signals: A signal table, or "auto" to make one. By default the network's own, if any.
        demand: A TNTP trips file, or a CSV of origin, destination and flow in veh/h. By default
            the network's own.
        cost: "bpr" (the default), "webster", "hcm", or a function as for `build_problem`.
        demand_scale: Multiplies every trip.
        time_unit: Of a TNTP file's times: "seconds", "minutes" (the default) or "hours".
        toll_factor, distance_factor: Time units that drivers count for a unit of toll or length.
        period: Seconds over which queues build, for the Webster and HCM costs.
        skip_unroutable: Leave out trips without a route, and list them in `Problem.skipped`.
        dtype: float64, the default, needs JAX's 64-bit mode; float32 reaches looser gaps.

    Raises:
        InputError: With the file, line and cause of each fault.
    """
    dtype = checked_dtype(dtype)
    if time_unit is not None:
        choose("time unit", time_unit, SECONDS_PER_UNIT)
    read_network, _ = _locate(network, signals, demand)
    given = _given_files(signals, demand)
    faults: list[str] = []
    notes: list[str] = []
    with gathering(faults):
        scenario = read_network(time_unit=time_unit)
    with gathering(faults):
        if "demand" in given:
            demand = without_zeros(read_demand(given["demand"], notes))
    with gathering(faults):
        if "signals" in given:
            signals = read_signals(given["signals"], notes)
    raise_faults(faults)

    cost = scenario.cost if cost is None else cost
    if not isinstance(demand, Demand):
        if scenario.demand is None:
            raise InputError(f"{network}: found no trips file; pass one as --demand (demand=)")
        demand = without_zeros(scenario.demand)
    if signals is None:
        signals = scenario.signals
    elif not isinstance(signals, Signals):
        signals, remarks = auto_signals(
            scenario.network, demand, cost=cost, nodes=scenario.signal_nodes
        )
        notes += remarks
    if signals is None and cost != scenario.cost:
        notes.append("There are no signals, so every link keeps its BPR time under this cost.")
    return build_problem(
        scenario.network,
        demand,
        signals,
        cost=cost,
        demand_scale=demand_scale,
        toll_factor=toll_factor,
        distance_factor=distance_factor,
        period=period,
        skip_unroutable=skip_unroutable,
        dtype=dtype,
        notes=(*scenario.notes, *notes),
    )


def input_files(
    network: PathLike,
    *,
    signals: PathLike | Signals | None = None,
    demand: PathLike | Demand | None = None,
) -> list[Path]:
    """The files that `load` reads with these arguments, found without reading them."""
    _, files = _locate(network, signals, demand)
    return [*files.values(), *_given_files(signals, demand).values()]


def _given_files(signals: PathLike | Signals | None, demand: PathLike | Demand | None) -> Files:
    files = {}
    if demand is not None and not isinstance(demand, Demand):
        files["demand"] = _path(demand, "demand must be a path or a Demand")
    if signals is not None and not isinstance(signals, Signals):
        path = _path(signals, 'signals must be a path, "auto" or a Signals')
        if not isinstance(signals, str) or signals != "auto":
            files["signals"] = path
    return files


def _locate(
    network: PathLike, signals: object, demand: object
) -> tuple[Callable[..., Scenario], Files]:
    """How to read a network, and from which files; those that the caller replaces are left out."""
    path = _path(network, "network must be a path or a built-in name")
    try:
        # A bare name is the built-in even beside a folder of that name, such as its own results.
        if str(path) in BUILT_IN and (network == str(path) or not path.exists()):
            return partial(_built_in, str(path)), {}
        if not path.exists():
            raise InputError(
                f"{network}: no such file or folder, and not a built-in ({', '.join(BUILT_IN)})"
            )
        for kind in _FORMATS:
            if found := kind.find_files(path, with_demand=demand is None):
                files = {r: file for r, file in found.items() if r != "signals" or signals is None}
                return partial(kind.read, files), files
    except OSError as error:
        raise InputError(f"{network}: cannot be read: {error.strerror}") from None
    kinds = "; or ".join(kind.DESCRIPTION for kind in _FORMATS)
    raise InputError(f"{network}: found no network; give {kinds}")


def _built_in(name: str, *, time_unit: str | None) -> Scenario:
    network, demand, signals = BUILT_IN[name]()
    if time_unit not in (None, network.time_unit):
        raise InputError(f"{name} has its times in {network.time_unit}, not {time_unit}")
    note = f"{name} is a synthetic network, built into jaxsig."
    return Scenario(network=network, demand=demand, signals=signals, notes=(note,))


def _path(value: object, rule: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{rule}, not {type(value).__name__}")
    if value == "":
        raise InputError(f"{rule}, not an empty string")
    return Path(value).expanduser()
