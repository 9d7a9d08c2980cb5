"""A signal setting problem: a pytree whose leaves are its real-valued inputs."""

import dataclasses
import pickle
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxsig._errors import InputError, Source, choose, raise_faults, some_of
from jaxsig._model.arcs import note_free_turns
from jaxsig._model.background import on_arcs
from jaxsig._model.columns import Label
from jaxsig._model.costs import COSTS, HOUR, Cost
from jaxsig._model.counts import CountFit, Counts
from jaxsig._model.demand import Demand, check_closures
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._model.idle_inputs import idle_cause
from jaxsig._model.layout import Layout, digest, lay_out
from jaxsig._model.network import LINK_VALUES, Network, note_closed
from jaxsig._model.phases import Phases
from jaxsig._model.plan import Plan
from jaxsig._model.route_choice import (
    Logit,
    RouteChoice,
    Wardrop,
    note_route_choice,
    route_choice_of,
)
from jaxsig._model.signals import NO_SIGNALS, Signals

_POSITIVE = ("saturation_flow", "period", "scale")
_AMOUNTS = ("demand", "splits", "background_flow")
_SINGLE_PRECISION = 1e-6  # of a cycle, by which a plan may miss being feasible
_EXACT = 1e-14  # a plan this near the feasible set keeps its last digit


class Original(Protocol):
    """Timings in the user's own format, which can be written back with a new plan."""

    def retimed(self, problem: "Problem", splits: Float[np.ndarray, " phases"]) -> dict[str, bytes]:
        """The contents of its timing files under a plan, by file name."""


class SearchDefaults(NamedTuple):
    """How plans for a kind of input are searched for, unless the user says otherwise.

    Attributes:
        round_to: The seconds to which plans are rounded, if they are.
        is_brief: Whether the model's error is far more than a long search would gain.
        guard: Whether plans are for real drivers, who may not find the best route.
        has_light_delay: Whether the guard expects far less random delay than the HCM allows for.
    """

    round_to: float | None = None
    is_brief: bool = False
    guard: bool = False
    has_light_delay: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Provenance:
    """Where a problem came from. No solver reads it."""

    notes: tuple[str, ...] = ()
    original: Original | None = None
    defaults: SearchDefaults = dataclasses.field(default_factory=SearchDefaults)
    who_chooses: str = ""  # which vehicles choose their route, in a format where not all do
    files: tuple[Path, ...] = dataclasses.field(default=(), compare=False)  # never to overwrite
    # If offsets replace the format's own: by junction, each one and its seconds after that one.
    taken_offsets: Mapping[Label, tuple[float, float]] | None = None
    occupancy: Mapping[str, float] | None = None  # people in a vehicle, for every class
    demand_scale: float = 1.0  # by which the trips of the input were multiplied
    counts: Counts | None = None
    count_fit: CountFit | None = None  # if the demand was estimated
    # If it was computed: a digest of what from, and the demand and background that came out.
    computed: tuple[bytes, Float[np.ndarray, " pairs"], Float[np.ndarray, "*arcs"]] | None = None

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Provenance) and self._content == other._content)

    def __hash__(self) -> int:
        return hash(self.notes)

    @cached_property
    def _content(self) -> bytes:
        compared = (x.name for x in dataclasses.fields(self) if x.compare)
        return digest(pickle.dumps([getattr(self, name) for name in compared]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem:
    """A network with its demand and signals. Make one with `load` or `build_problem`.

    Every array can be changed with `replace`, and differentiated against.

    Attributes:
        splits: The current green / cycle of each of `phases`.
        demand: Vehicles an hour for each of `pairs`.
        free_flow_time, capacity, alpha, beta, length, toll: As in `Network`. A link with a signal
            takes its capacity from `saturation_flow` instead, but a capacity of 0 closes any link.
        saturation_flow: Vehicles an hour of green, for each row of the signal table. It is 0 where
            it was blank on a closed link, and then follows `capacity`.
        turn_penalty: In the network's time unit, for each row of `network.turns`.
        toll_factor, distance_factor: The time that drivers would trade for a unit of each.
        delay_weight: The share of delay that drivers count when they choose a route. Delay is the
            time above `free_flow_time`.
        period: Seconds over which queues build, for the Webster and HCM costs.
        background_flow: Vehicles an hour that take room and choose no route, or None. It is what
            an estimated demand lacks of the counts, and is negative where that has too many.
        route_choice: `Wardrop()`, `Logit(scale)` or `SystemOptimum()`.
        cost: The time of links that have a signal.
        progression: Whether platoons between signals are modelled, so that offsets affect delay.
    """

    splits: Float[Array, " phases"]
    demand: Float[Array, " pairs"]
    free_flow_time: Float[Array, " links"]
    capacity: Float[Array, " links"]
    alpha: Float[Array, " links"]
    beta: Float[Array, " links"]
    length: Float[Array, " links"]
    toll: Float[Array, " links"]
    saturation_flow: Float[Array, " rows"]
    turn_penalty: Float[Array, " turns"]
    toll_factor: Float[Array, ""]
    distance_factor: Float[Array, ""]
    period: Float[Array, ""]
    delay_weight: Float[Array, ""]
    background_flow: Float[Array, " arcs"] | None = None
    route_choice: RouteChoice = field(default_factory=Wardrop)
    # Only while counts are fitted: 0 where the background is all the flow, and otherwise 1.
    _room: Float[Array, " arcs"] | None = None
    # The current cycles and offsets in seconds; None while they are those of the signal table.
    _timing: tuple[Float[Any, " junctions"], Float[Any, " junctions"]] | None = None
    cost: Cost = field(metadata={"static": True})
    progression: bool = field(default=False, metadata={"static": True})
    _layout: Layout = field(metadata={"static": True})
    _provenance: Provenance = field(metadata={"static": True})

    @property
    def network(self) -> Network:
        """The network as it was given, before any `replace`."""
        return self._layout.network

    @cached_property
    def signals(self) -> Signals:
        """The signal table as it was given, but with the current cycles and offsets."""
        table, stated = self._layout.signals, self._layout.phases
        if self._timing is None or not _is_known(self._timing):
            return table
        columns = {"cycle": self.cycle[stated.of_row], "green": np.full(len(stated.of_row), np.nan)}
        if not np.array_equal(self.offset, stated.offset, equal_nan=True):
            columns["offset"] = self.offset[stated.of_row]
        return table._with_columns(**columns)

    @cached_property
    def _phases(self) -> Phases:
        """At the current cycles and offsets."""
        if self._timing is None:
            return self._layout.phases
        xp = np if _is_known(self._timing) else jnp
        return self._layout.phases.at(*(xp.asarray(seconds) for seconds in self._timing))

    @property
    def current_plan(self) -> Plan:
        """The splits, cycles and offsets that are in force."""
        phases = self._phases
        return Plan(self.splits, phases.cycle[phases.first], phases.offset[phases.first])

    @property
    def counts(self) -> Counts | None:
        """The traffic counts that came with the network, or that the demand was fitted to."""
        return self._provenance.counts

    @property
    def phases(self) -> tuple[tuple[Label, Label], ...]:
        """(junction, phase) for each split, in order of first appearance in the signal table."""
        return self._layout.phases.labels

    @property
    def cycle(self) -> Float[np.ndarray, " phases"]:
        """The cycle of each phase's junction, in seconds."""
        return self._phases.cycle.copy()

    @property
    def offset(self) -> Float[np.ndarray, " phases"]:
        """The offset of each phase's junction, in seconds; NaN if it is uncoordinated."""
        return self._phases.offset.copy()

    @property
    def plans(self) -> FeasiblePlans:
        """The feasible splits at the current cycles."""
        return self._phases.plans

    @property
    def pairs(self) -> tuple[tuple[Label, Label], ...]:
        """(origin, destination) for each value of `demand`."""
        return self._layout.pairs.labels

    @property
    def skipped(self) -> tuple[tuple[Label, Label, float], ...]:
        """(origin, destination, veh/h) for the trips that `skip_unroutable` left out."""
        return self._layout.pairs.skipped

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, rescaled or left out, how drivers choose, and what is closed."""
        notes, capacity, weight = self._provenance.notes, self.capacity, self.delay_weight
        if not _is_known(capacity, weight, self.route_choice) or capacity.ndim != 1:
            return notes
        choice = note_route_choice(self.route_choice, float(weight), self._provenance.who_chooses)
        return (*notes, *choice, *note_closed(self.network, np.asarray(capacity)))

    @property
    def dtype(self) -> np.dtype:
        """The precision of every computation."""
        return self.capacity.dtype

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some of its attributes changed. Works under jit, vmap and grad.

        `current_plan=` takes a whole `Plan`, which must be feasible. A change that can alter no
        flow and no time, such as a toll while `toll_factor` is 0, gets a warning.

        Raises:
            InputError: For a value out of range, or closures that leave trips without a route.
                Traced values cannot be checked; such closures then give `converged=False`.
        """
        problem = self._with(**changes)
        for name in changes:
            if cause := idle_cause(self, problem, name):
                warnings.warn(f"the new {name} changes no flow or time: {cause}.", stacklevel=2)
        return problem

    def _with(self, **changes: Any) -> "Problem":
        if "current_plan" in changes:
            return with_plan(self, changes.pop("current_plan"))._with(**changes)
        current: dict[str, Any] = dict.fromkeys(("cost", "progression", "route_choice"))
        background = np.zeros(len(self._layout.arcs.tail))
        current = inputs_of(self) | current | {"background_flow": background}
        for name, value in changes.items():
            old = choose("input", name, current)
            if name == "cost":
                changes[name] = _cost_function(value)
            elif name == "progression":
                changes[name] = _checked_progression(value, self.signals)
            elif name == "background_flow" and value is None:
                continue
            elif name != "route_choice":
                changes[name] = _in_place_of(old, name, value, self.dtype)
            elif isinstance(choice := route_choice_of(value), Logit):
                changes[name] = Logit(_in_place_of(self.period, "scale", choice.scale, self.dtype))
            else:
                changes[name] = choice
        problem = dataclasses.replace(self, **changes)
        if changes.keys() & {"capacity", "demand"} and _is_known(problem.capacity, problem.demand):
            capacity, layout = np.asarray(problem.capacity), self._layout
            if capacity.ndim == 1 and layout.network.capacity[capacity == 0].any():
                check_closures(layout.pairs, layout.arcs, capacity, np.asarray(problem.demand))
        return problem

    def __repr__(self) -> str:
        junctions = len(set(self.signals.junction))
        return (
            f"Problem({len(self.network.from_node)} links, {len(self.pairs)} pairs, "
            f"{junctions} signals, {len(self.phases)} phases, cost={cost_name(self.cost)}"
            f"{', with progression' * self.progression})"
        )


def build_problem(
    network: Network,
    demand: Demand,
    signals: Signals | None = None,
    *,
    cost: str | Cost = "bpr",
    demand_scale: float = 1.0,
    toll_factor: float = 0.0,
    distance_factor: float = 0.0,
    delay_weight: float = 1.0,
    period: float = HOUR,
    skip_unroutable: bool = False,
    dtype: DTypeLike | None = None,
    notes: Sequence[str] = (),
) -> Problem:
    """Check the tables against each other and join them into a problem.

    Args:
        cost: "bpr", "webster", "hcm", or a function `(flow, green, link: LinkData) -> time`.
        demand_scale: Multiplies every trip.
        toll_factor, distance_factor: Time units that drivers count for a unit of toll or length.
        delay_weight: The share of delay that drivers count when they choose a route.
        period: Seconds over which queues build, for the Webster and HCM costs.
        skip_unroutable: Leave out trips without a route, and list them in `Problem.skipped`.
        dtype: float64, the default, needs JAX's 64-bit mode; float32 reaches looser gaps.
        notes: Remarks to keep in `Problem.notes`, beside those made here.
    """
    dtype = checked_dtype(dtype)
    cost = _cost_function(cost)
    scalars = {"toll_factor": toll_factor, "distance_factor": distance_factor, "period": period}
    scalars["delay_weight"] = delay_weight
    check_numbers(demand_scale=demand_scale, **scalars)
    if signals is None:
        signals = NO_SIGNALS
    layout = lay_out(network, demand, signals, demand_scale, skip_unroutable)
    links = {name: getattr(network, name) for name in LINK_VALUES}
    raise_faults([f for c in links for f in _range_faults(network.source, c, links[c], dtype)])
    arrays = {
        "splits": layout.phases.splits,
        "demand": layout.pairs.flow,
        "saturation_flow": _saturation_flows(layout),
        "turn_penalty": network.turns.penalty,
        **links,
        **scalars,
    }
    if demand.background:
        background = on_arcs(layout, demand.background, demand.source.name)
        arrays["background_flow"] = demand_scale * background
    free_turns = note_free_turns(network, layout.groups)
    return Problem(
        **jax.device_put({name: np.asarray(values, dtype) for name, values in arrays.items()}),
        cost=cost,
        _layout=layout,
        _provenance=Provenance((*notes, *layout.phases.notes, *free_turns, *layout.pairs.notes)),
    )


def with_plan(problem: Problem, plan: Any) -> Problem:
    """The problem with a plan as its current one. Plain splits are at the current cycles.

    Raises:
        InputError: If the plan is not feasible. A traced one cannot be checked.
    """
    splits, cycles, offsets = plan if isinstance(plan, Plan) else (plan, *problem.current_plan[1:])
    if not _is_known(splits, cycles, offsets):
        return dataclasses.replace(problem, _timing=(cycles, offsets)).replace(splits=splits)
    splits, cycles, offsets = feasible_plan(problem, Plan(splits, cycles, offsets))
    stated = problem._layout.phases
    is_stated = np.array_equal(cycles, stated.cycle[stated.first]) and np.array_equal(
        offsets, stated.offset[stated.first], equal_nan=True
    )
    timing = None if is_stated else (cycles, offsets)
    return dataclasses.replace(problem, _timing=timing).replace(splits=splits)


def feasible_plan(problem: Problem, plan: Any) -> Plan:
    """One plan, or plain splits at the current cycles, in float64 and with its rounding undone.

    Raises:
        InputError: If it breaks a bound or does not fill a cycle.
    """
    splits, cycles, offsets = host_plan(problem, plan)
    phases = problem._layout.phases
    if not phases.labels:
        return Plan(splits, cycles, offsets)
    misfit = phases.misfit(splits, cycles)[0] / cycles
    if junctions := [phases.names[at] for at in np.flatnonzero(misfit > 10 * _SINGLE_PRECISION)]:
        raise InputError(
            f"the splits break a bound or do not fill the cycle at junction {some_of(junctions)}; "
            "problem.plans.project, or a PlanSpace, gives the nearest that do not"
        )
    nearest = phases.at(cycles, offsets).plans.project(splits)
    return Plan(np.where(abs(nearest - splits) < _EXACT, splits, nearest), cycles, offsets)


def host_plan(problem: Problem, plan: Any) -> Plan:
    """One plan, or plain splits at the current cycles, as float64. It need not be feasible."""
    current = problem.current_plan
    parts = []
    given = plan if isinstance(plan, Plan) else (plan, *current[1:])
    for name, values, own in zip(Plan._fields, given, current, strict=True):
        try:
            values = np.array(values, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from None
        if values.shape != own.shape:
            raise InputError(f"{name} must have shape {own.shape}, not {values.shape}")
        if not np.isfinite(values[~np.isnan(values)] if name == "offsets" else values).all():
            raise InputError(f"{name} must be finite")
        parts.append(values if name == "splits" else _as_stated(values, own))
    if not (parts[1] > 0).all():
        raise InputError("cycles must be positive")
    return Plan(*parts)


def with_groups(problem: Problem, groups: Sequence[Label | None]) -> Problem:
    """The problem with these labels, one for each junction, in its signal table's `group`."""
    layout = problem._layout
    if list(groups) == layout.signals._of_junctions("group", []):
        return problem
    column = tuple(groups[at] for at in layout.phases.junction[layout.phases.of_row])
    signals = layout.signals._with_columns(group=column)
    return dataclasses.replace(problem, _layout=dataclasses.replace(layout, signals=signals))


def with_provenance(problem: Problem, **changes: Any) -> Problem:
    """A copy with other facts of where it came from."""
    return dataclasses.replace(
        problem, _provenance=dataclasses.replace(problem._provenance, **changes)
    )


def inputs_of(problem: Problem) -> dict[str, Any]:
    """The problem's arrays, by name."""
    names = (f.name for f in dataclasses.fields(problem) if not f.metadata and f.name[0] != "_")
    arrays = {name: getattr(problem, name) for name in names if name != "route_choice"}
    return {name: values for name, values in arrays.items() if values is not None}


def with_traffic_scaled(problem: Problem, factor: float) -> Problem:
    """The problem with a multiple of its demand and of its background flow."""
    inputs = inputs_of(problem)
    return problem.replace(
        **{name: factor * inputs[name] for name in ("demand", "background_flow") if name in inputs}
    )


def cost_name(cost: Cost) -> str:
    """What to call a cost in messages and results."""
    return getattr(cost, "__name__", repr(cost))


def checked_dtype(dtype: DTypeLike | None) -> np.dtype:
    """The precision to work in, refusing to fall back from float64 in silence."""
    try:
        dtype = np.dtype(np.float64 if dtype is None else dtype)
    except TypeError:
        raise InputError(f"dtype must be float64 or float32, not {dtype!r}") from None
    if dtype not in (np.float32, np.float64):
        raise InputError(f"dtype must be float64 or float32, not {dtype}")
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise InputError(
            'jaxsig works in float64. Run jax.config.update("jax_enable_x64", True) first, '
            'or pass dtype="float32" and accept looser equilibria.'
        )
    return dtype


def value_faults(name: str, values: np.ndarray) -> list[str]:
    """Why these values cannot be the input of this name, if they cannot."""
    is_good = np.isfinite(values) & (values > 0 if name in _POSITIVE else values >= 0)
    if is_good.all():
        return []
    index = np.argwhere(~is_good)[0].tolist()
    sign = "positive" if name in _POSITIVE else "not negative"
    return [f"{name}{index or ''} is {values[tuple(index)]}; it must be finite and {sign}"]


def check_numbers(**numbers: Any) -> None:
    """Refuse options that are not single numbers in their range."""
    faults = []
    for name, value in numbers.items():
        if np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf":
            faults += value_faults(name, np.asarray(value))
        else:
            faults.append(f"{name} is {value!r}; it must be a number")
    raise_faults(faults)


def _as_stated(seconds: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Times, with the rounding of float32 undone where they are the stated ones or are round."""
    tenths = np.round(seconds, 1)
    seconds = np.where(np.isclose(seconds, tenths, 2e-7, 0), tenths, seconds)
    return np.where(np.isclose(seconds, stated, _SINGLE_PRECISION, 0), stated, seconds)


def _cost_function(cost: str | Cost) -> Cost:
    return cost if callable(cost) else choose("cost", cost, COSTS)


def _checked_progression(value: Any, signals: Signals) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"progression must be True or False, not {value!r}")
    faults: list[str] = []
    if value:
        signals._of_junctions("offset", faults)
    raise_faults(faults)
    return bool(value)


def _is_known(*values: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _in_place_of(old: Array, name: str, value: Any, dtype: np.dtype) -> Array:
    if _is_known(value):
        try:
            values = np.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be made of numbers, not {value!r}") from None
        _check_input(name, values, dtype, old)
    if isinstance(value, int | float):  # JAX would compile a kernel to convert it
        value = np.asarray(value, dtype)
    value = jnp.asarray(value, dtype)
    if value.shape not in ((), old.shape):
        raise InputError(f"{name} must have shape {old.shape}, not {value.shape}")
    return jnp.broadcast_to(value, old.shape)


def _check_input(name: str, values: np.ndarray, dtype: np.dtype, old: Array) -> None:
    if name == "saturation_flow" and _is_known(old) and values.shape == old.shape:
        values = np.where((values == 0) & (np.asarray(old) == 0), 1, values)  # blanks may stay
    raise_faults(value_faults(name, abs(values) if name == "background_flow" else values))
    # Trips or green too small to represent are as good as none; a coefficient is not.
    if (is_lost := _is_lost(values, dtype) & ((values > 1) | (name not in _AMOUNTS))).any():
        raise InputError(f"{name} of {values[is_lost][0]:g} is beyond the range of {dtype}")


def _range_faults(source: Source, name: str, values: np.ndarray, dtype: np.dtype) -> list[str]:
    cause = f"{name} is beyond the range of {dtype}, so this network needs more precision"
    return source.faults(np.flatnonzero(_is_lost(values, dtype)).tolist(), cause, values)


def _is_lost(values: np.ndarray, dtype: np.dtype) -> Bool[np.ndarray, "..."]:
    limits = np.finfo(dtype)
    return (values > float(limits.max)) | ((values > 0) & (values < float(limits.tiny)))


def _saturation_flows(layout: Layout) -> Float[np.ndarray, " rows"]:
    """Fill each blank from the first row of the same link or lane group, or with the capacity."""
    signals = layout.signals
    filled = signals.saturation_flow.copy()
    queue: dict[int, tuple[int, object]] = {}
    for position, group in enumerate(layout.groups):
        for row in (*group.rows, *group.other_rows):
            queue[row] = (group.link, None if signals.next_node[row] is None else position)
    is_blank = np.isnan(filled)
    stated = {queue[row]: filled[row] for row in sorted(queue)[::-1] if not is_blank[row]}
    for row, (link, _) in queue.items():
        if is_blank[row]:
            filled[row] = stated.get(queue[row], layout.network.capacity[link])
    for group in layout.groups:
        of_phase = {layout.phases.of_row[row]: filled[row] for row in group.rows}
        for row in group.other_rows:
            filled[row] = of_phase[layout.phases.of_row[row]]
    return np.nan_to_num(filled, nan=1.0)  # rows that serve no vehicles
