"""Checks and defaults that `assign` and `equilibrium` share."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jaxsig._assignment.moves import with_moves
from jaxsig._assignment.result import Equilibrium
from jaxsig._assignment.solvers.devices import runs_on_cpu
from jaxsig._assignment.solvers.kernels import bounded_jit
from jaxsig._assignment.solvers.shortest_paths import Graph, build_graph
from jaxsig._errors import InputError, choose, some_of
from jaxsig._model.layout import Layout, digest
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem, checked_dtype
from jaxsig._model.route_choice import Logit

MAX_ITERATIONS = {"newton": 200, "fw": 10_000, "cfw": 10_000, "bfw": 10_000}
_STEPS_PER_ROUND = 15  # of Newton; about what one round on routes may take

_DEFAULT_GAP = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-5}
_DIFFERENCE_STEP = 0.0101  # of a cycle; a plan this near to feasible may be a finite difference
_WIDE_BATCH = 1024  # plans; fewer are quickly copied, and on the host a new size compiles nothing


class Roads(NamedTuple):
    """A problem's graph, and a fingerprint that equilibria of the same graph and pairs share."""

    graph: Graph
    id: bytes


_ROADS: WeakKeyDictionary[Layout, Roads] = WeakKeyDictionary()
_ROADS_FOR_LOGIT: WeakKeyDictionary[Layout, Roads] = WeakKeyDictionary()


def roads_of(problem: Problem) -> Roads:
    """The graph that the solvers see, built once for a problem and its copies."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, as from jaxsig.load, not {type(problem).__name__}")
    layout = problem._layout
    if (roads := _ROADS.get(layout)) is None:
        arcs, pairs = layout.arcs, layout.pairs
        time = layout.network.free_flow_time[layout.arc_index.group_link]
        time = np.pad(time, (0, len(arcs.tail) - len(time)))
        graph = build_graph(arcs.tail, arcs.head, time, pairs.origin, pairs.destination)
        roads = Roads(graph, digest(arcs.tail, arcs.head, pairs.origin, pairs.destination))
        _ROADS[layout] = roads
    if not isinstance(problem.route_choice, Logit):
        return roads
    if layout not in _ROADS_FOR_LOGIT:
        _ROADS_FOR_LOGIT[layout] = roads._replace(graph=with_moves(roads.graph, layout))
    return _ROADS_FOR_LOGIT[layout]


def is_traced(tree: Any) -> bool:
    """Whether any of these values is unknown, under jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def checked_splits(problem: Problem, splits: Any) -> Any:
    """One plan or a batch, as an array. A plan need not fill its cycles, so it can be perturbed."""
    checked_dtype(problem.dtype)
    splits = problem.splits if splits is None else splits
    try:
        splits = _as_array(splits, problem.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"splits must be an array of numbers: {error}") from None
    phases = len(problem.phases)
    if splits.ndim not in (1, 2) or splits.shape[-1] != phases or splits.shape[:-1] == (0,):
        raise InputError(
            f"splits must be [{phases}] or [batch, {phases}], not {list(splits.shape)}"
        )
    if not is_traced(splits):
        with jax.ensure_compile_time_eval():
            _check_values(problem, splits)
    return splits


def _as_array(splits: Any, dtype: np.dtype) -> Any:
    """A wide batch goes to an accelerator at once, as its checks would take the host too long."""
    if is_traced(splits):
        return jnp.asarray(splits, dtype)
    if not isinstance(splits, jax.Array):
        splits = np.asarray(splits, dtype)
    is_wide = splits.ndim == 2 and len(splits) > _WIDE_BATCH and not runs_on_cpu()
    with jax.ensure_compile_time_eval():
        return (jnp if is_wide else np).asarray(splits, dtype)


def checked_plan(problem: Problem, plan: Any, cycles: Any = None, offsets: Any = None) -> Plan:
    """One plan or a batch, from a `Plan` or from splits, with other cycles or offsets if given.

    The splits have a batch axis if any part has. An infeasible plan gets a warning.
    """
    roads_of(problem)
    if isinstance(plan, Plan):
        given = {"cycles": plan.cycles, "offsets": plan.offsets}
        plan = Plan(
            plan.splits, *(_per_junction(problem, *own, may_be_blank=True) for own in given.items())
        )
    else:
        plan = problem.current_plan._replace(splits=plan)
    plan = plan._replace(splits=checked_splits(problem, plan.splits))
    if cycles is not None:
        plan = plan._replace(cycles=_per_junction(problem, "cycles", cycles))
    if offsets is not None:
        offsets, phases = _per_junction(problem, "offsets", offsets), problem._phases
        is_free = phases.is_free[phases.first]
        xp = jnp if is_traced((offsets, is_free)) else np
        plan = plan._replace(offsets=xp.where(is_free, np.nan, offsets))
    batches = {part.shape[:-1] for part in plan} - {()}
    if len(batches) > 1:
        raise InputError("splits, cycles and offsets must be batches of one size, or single plans")
    if batches and plan.splits.ndim == 1:
        shape = (*batches.pop(), len(plan.splits))
        plan = plan._replace(
            splits=plan.splits.__array_namespace__().broadcast_to(plan.splits, shape)
        )
    if problem.phases and not is_traced(plan[:2]):
        _warn_if_infeasible(problem, plan)
    return Plan(*(part.astype(problem.dtype) for part in plan))


def with_offsets_in_force(problem: Problem, offsets: Any) -> Problem:
    """The argument `offsets=` turns progression on."""
    return problem if offsets is None else replace(problem, progression=True)


def _warn_if_infeasible(problem: Problem, plan: Plan) -> None:
    layout = problem._layout
    misfits = _misfits if isinstance(plan.splits, np.ndarray) else _compiled_misfits
    with jax.ensure_compile_time_eval():
        seconds, is_off = map(np.asarray, misfits(layout, plan.splits, plan.cycles))
    if junctions := [layout.phases.names[at] for at in np.flatnonzero(is_off)]:
        warnings.warn(
            f"this plan is not feasible: at junction {some_of(junctions)} it breaks a bound or "
            f"misses the cycle, by up to {seconds:.3g} s. It is solved as given; a PlanSpace "
            "has only feasible plans.",
            stacklevel=4,
        )


def _misfits(layout: Layout, splits: Any, cycles: Any) -> tuple[Any, Any]:
    """The most seconds by which any plan is not feasible, and the junctions that are far off."""
    seconds = layout.phases.misfit(splits, cycles)
    return seconds.max(), (seconds > _DIFFERENCE_STEP * cycles).any(axis=0)


_compiled_misfits = bounded_jit(_misfits, static_argnums=0)


def _per_junction(problem: Problem, name: str, values: Any, *, may_be_blank: bool = False) -> Any:
    try:
        values = (jnp if is_traced(values) else np).asarray(values, problem.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    count = len(problem._layout.phases.first)
    if values.ndim not in (1, 2) or values.shape[-1] != count or values.shape[:-1] == (0,):
        raise InputError(
            f"{name} must be [{count}] or [batch, {count}], in seconds for each junction, "
            f"not {list(values.shape)}"
        )
    if not is_traced(values):
        is_good = np.isfinite(values) & (values > 0)
        if name == "offsets":
            is_good = np.isfinite(values) | (np.isnan(values) & may_be_blank)
        if not is_good.all():
            raise InputError(f"{name} must be finite{' and positive' * (name == 'cycles')}")
    return values


def checked_gap(problem: Problem, gap: float | None) -> float:
    """The gap to reach: by default 1e-8, or 1e-5 in float32."""
    if gap is None:
        return _DEFAULT_GAP[problem.dtype]
    if np.ndim(gap) or np.asarray(gap).dtype.kind not in "fiu" or not 0 < gap < np.inf:
        raise InputError(f"gap must be a positive number, not {gap!r}")
    return float(gap)


def checked_iterations(solver: str, max_iterations: int | None, *, in_steps: bool = False) -> int:
    """The most iterations that this solver may take. Newton's are rounds, unless `in_steps`."""
    default = choose("solver", solver, MAX_ITERATIONS)
    if max_iterations is None:
        return default * (_STEPS_PER_ROUND if in_steps and solver == "newton" else 1)
    if not isinstance(max_iterations, int | np.integer) or max_iterations < 0:
        raise InputError(f"max_iterations must be a whole number from 0, not {max_iterations}")
    return min(int(max_iterations), np.iinfo(np.int32).max)


def check_start(
    problem: Problem,
    start: Equilibrium,
    batch: tuple[int, ...],
    name: str = "start",
    *,
    is_mapped: bool = False,
) -> None:
    """Refuse an equilibrium whose routes or flows would mean something else in this problem.

    Args:
        is_mapped: Whether a batch that `vmap` made will do.
    """
    if not isinstance(start, Equilibrium):
        raise InputError(f"{name} must be an Equilibrium, not {type(start).__name__}")
    if start._graph_id != roads_of(problem).id:
        raise InputError(f"{name} belongs to other links, turns or pairs than this problem's")
    if start.gap.dtype != problem.dtype:
        raise InputError(f"{name} is in {start.gap.dtype}, and the problem in {problem.dtype}")
    if start.gap.shape not in ((), batch) or (start._shared.target_gap.ndim and not is_mapped):
        raise InputError(f"{name} is a batch of {start.gap.size}; pick one of it, as {name}[0]")


def _check_values(problem: Problem, splits: Any) -> None:
    def refuse(plan: int, phase: int, cause: str) -> None:
        junction, label = problem.phases[phase]
        place = f"plan {plan}, " if len(splits) > 1 else ""
        value = splits[plan, phase]
        raise InputError(f"{place}junction {junction}, phase {label}: a split of {value} {cause}")

    most = 1.1  # so that finite differences can step over a split that is at 1
    if splits.min(initial=1) > 0 and splits.max(initial=0) <= most:
        return
    splits = np.atleast_2d(np.asarray(splits))
    is_bad = ~((splits >= 0) & (splits <= most))
    for plan, phase in np.argwhere(is_bad)[:1]:
        refuse(plan, phase, "is not a share of the cycle, from 0 to 1")
    arc_index = problem._layout.arc_index
    if arc_index.signalised and not splits.all():
        first = np.searchsorted(arc_index.service_group, np.arange(arc_index.signalised))
        green = np.add.reduceat(splits[:, arc_index.service_phase], first, axis=1)
        for plan, group in np.argwhere(green == 0)[:1]:
            refuse(plan, arc_index.service_phase[first[group]], "leaves a link with no green")
