"""`assign`, which finds equilibria to a stated gap outside `jit`."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxsig._assignment.arguments import (
    check_start,
    checked_gap,
    checked_iterations,
    checked_plan,
    is_traced,
    roads_of,
    with_offsets_in_force,
)
from jaxsig._assignment.choosing import Purpose, choose_solver, is_small
from jaxsig._assignment.progression import WithProgression, with_progression_on_host
from jaxsig._assignment.result import (
    PUBLIC_FIELDS,
    Equilibrium,
    Measures,
    Shared,
    as_start,
    assemble,
    measure,
)
from jaxsig._assignment.solvers.chunks import (
    Chunks,
    Positions,
    chunks_for,
    compiled,
    is_brief,
    put,
    take,
)
from jaxsig._assignment.solvers.route_generation import NewtonOnRoutes
from jaxsig._assignment.solvers.route_rounds import KnownSizes
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._assignment.solvers.simplicial import SimplicialDecomposition
from jaxsig._assignment.solvers.solver import Solution, Task, starting_at
from jaxsig._errors import ConvergenceError, InputError, some_of
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem
from jaxsig._model.supply import arc_supply, has_progression


def assign(
    problem: Problem,
    splits: Plan | ArrayLike | None = None,
    *,
    cycles: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    gap: float | None = None,
    start: Equilibrium | None = None,
    solver: str = "newton",
    max_iterations: int | None = None,
    strict: bool = True,
    memory: int | None = None,
) -> Equilibrium:
    """Find the equilibrium of the problem's route choice under a plan, or under each of a batch.

    Args:
        splits: A `Plan`, or splits at the current cycles and offsets: [phases] or [batch, phases].
            By default the current plan. One that is infeasible by more than 1% of a cycle gets a
            warning, unless it is traced.
        cycles, offsets: [junctions] or [batch, junctions] Seconds, in place of the plan's own.
            `offsets=` turns progression on. Uncoordinated junctions stay uncoordinated; if none
            is coordinated, all are taken to be.
        gap: The relative gap to reach: by default 1e-8, or 1e-5 in float32.
        start: An earlier equilibrium of the same network, or one for each plan, to start from.
        solver: "newton", or Frank-Wolfe: "fw", "cfw" (conjugate) or "bfw" (bi-conjugate).
        max_iterations: Rounds of Newton, from 1 and by default 200 (400 under progression), or
            Frank-Wolfe iterations, by default 10,000. A limit that is not reached changes nothing.
        strict: Whether a missed gap is an error. If not, `converged` says which plans met it.
        memory: Bytes to work in, besides the results: by default 1 GiB on a CPU, and a sixth of
            what JAX may use of a GPU. A batch runs in chunks that fit.

    Raises:
        ConvergenceError: If a plan misses the gap. It carries what was reached.
    """
    if is_traced((problem, splits, cycles, offsets, start)):
        raise InputError("assign cannot run under jit, vmap or grad; use jaxsig.equilibrium there")
    plan, target = checked_plan(problem, splits, cycles, offsets), checked_gap(problem, gap)
    problem = with_offsets_in_force(problem, offsets)
    if start is not None:
        check_start(problem, start, plan.splits.shape[:-1])
    checked_iterations(solver, max_iterations)
    if memory is not None and not memory > 0:
        raise InputError(f"memory must be a positive number of bytes, not {memory}")
    assigner = Assigner(target, solver, max_iterations, memory and math.ceil(memory))
    result = on_device(assigner.solve(problem, plan, start, on_host=False))
    if strict:
        require_convergence(result)
    return result


@dataclasses.dataclass(frozen=True)
class Assigner:
    """Solves equilibria outside `jit`, for arguments that have been checked.

    Attributes:
        gap, name, max_iterations, memory: As for `assign`, whose `solver` is the name.
        deadline: On `time.perf_counter`. Later plans are left unconverged.
        most_platoon_rounds: In place of the `most_rounds` of `WithProgression`.
        purpose, extra_padding, known_sizes: As for `choose_solver`.
    """

    gap: float
    name: str = "newton"
    max_iterations: int | None = None
    memory: int | None = None
    deadline: float = np.inf
    most_platoon_rounds: int | None = None
    purpose: Purpose = "assign"
    extra_padding: bool = False
    known_sizes: KnownSizes | None = None

    def solve(
        self,
        problem: Problem,
        plan: Plan,
        start: Equilibrium | None = None,
        demand: Float[np.ndarray, "*batch pairs"] | None = None,
        *,
        on_host: bool = True,
    ) -> Equilibrium:
        """The result holds NumPy arrays; unless `on_host`, it stays where the splits are."""
        graph, graph_id = roads_of(problem)
        stays = not on_host and isinstance(plan.splits, jax.Array) and not has_progression(problem)
        xp: Any = jnp if stays else np
        plan = Plan(
            xp.asarray(plan.splits, problem.dtype),
            *(np.asarray(x, problem.dtype) for x in plan[1:]),
        )
        demand = np.asarray(problem.demand if demand is None else demand, problem.dtype)
        supply = arc_supply(problem, plan._replace(splits=np.zeros(0)), on_host=True)
        supply = supply.with_splits(xp.atleast_2d(plan.splits).T)
        target = np.asarray(self.gap, demand.dtype)
        extra_padding = self.extra_padding or is_brief()
        sizes: Any = {"extra_padding": extra_padding, "known_sizes": self.known_sizes}
        solver = choose_solver(graph, supply, self.purpose, self.name, **sizes)
        if self.most_platoon_rounds and isinstance(solver, WithProgression):
            solver = dataclasses.replace(solver, most_rounds=self.most_platoon_rounds)
        most = checked_iterations(self.name, self.max_iterations, in_steps=not solver.counts_rounds)
        task = Task(supply, np.atleast_2d(demand).T, target[None], np.full(1, most, np.int32))
        chunks = solver.chunks_for(graph, supply, self.memory)
        chunks = dataclasses.replace(chunks, deadline=self.deadline, keeps_results=stays)

        first: Solution[Any] = starting_at(np.zeros((len(graph.tail), 1), demand.dtype))
        fits = False
        if start is not None:
            first = as_start(jax.tree.map(np.asarray, start))
            fits = bool(np.all(np.asarray(start._shared.demand) == demand))
        solution = solver.solve_on_host(graph, task, solver.resume(graph, first, fits), chunks)
        on_columns = isinstance(getattr(solver, "inner", solver), SimplicialDecomposition)
        missed = np.flatnonzero(~(np.asarray(solution.gap) <= target))
        if on_columns and missed.size and not is_small(graph):
            solution = self._with_routes_for(missed, graph, task, solution, chunks)
        elif on_columns and missed.size and self.max_iterations is not None:
            # The limit is in rounds, and a round on routes does the work of many of these steps.
            return dataclasses.replace(self, purpose="routes").solve(problem, plan, start, demand)

        supply = with_progression_on_host(supply, task.demand, solution.flow, chunks)
        measures = chunks.elementwise().run(_measure, supply, solution.flow)
        shared = Shared.of(plan, demand, target, solution.routes)
        return assemble(plan.splits, solution, measures, shared, supply, graph_id)

    def _with_routes_for(
        self, plans: Positions, graph: Graph, task: Task, solution: Solution[Any], chunks: Chunks
    ) -> Solution[Any]:
        """Solve these plans again, each on routes of its own, as a pool may have been too small."""
        if not chunks.has_time:
            return solution
        most = np.full(1, checked_iterations(self.name, self.max_iterations), np.int32)
        task = take(task._replace(max_iterations=most), plans)
        start: Solution[Any] = starting_at(np.asarray(take(solution.flow, plans)))
        solver = NewtonOnRoutes(sharing="never", extra_padding=True)
        again = solver.solve_on_host(graph, task, start, chunks)[:3]
        flow, gap, iterations = map(put, solution[:3], [plans] * 3, again)
        return Solution(flow, gap, iterations)


def assign_on_routes(problem: Problem, gap: float | None = None) -> Equilibrium:
    """The equilibrium of the current plan without progression, with the routes of its trips."""
    assigner = Assigner(checked_gap(problem, gap), purpose="routes")
    return on_device(assigner.solve(problem.replace(progression=False), problem.current_plan))


def first_day(problem: Problem, timing: Equilibrium, routes: Equilibrium) -> Measures:
    """Of one equilibrium's plan, with drivers on the routes of another. Both are single."""
    supply, flow = timing._supply(problem, on_host=True), np.array(routes._arc_flow)[:, None]
    chunks = chunks_for(supply, roads_of(problem).graph.entries_per_plan)
    supply = with_progression_on_host(supply, np.asarray(routes._shared.demand)[:, None], flow)
    return chunks.elementwise().run(_measure, supply, flow)


def on_device(equilibrium: Equilibrium) -> Equilibrium:
    """Make the public fields JAX arrays. The rest is next needed on the host."""
    public = jax.device_put({name: getattr(equilibrium, name) for name in PUBLIC_FIELDS})
    return dataclasses.replace(equilibrium, **public)


def require_convergence(equilibrium: Equilibrium) -> None:
    """Raise if any plan missed its gap."""
    missed = np.flatnonzero(~np.asarray(equilibrium.converged))
    if not missed.size:
        return
    gap = np.atleast_1d(equilibrium.gap)[missed].max()
    which = f"plan {some_of(missed.tolist())}" if equilibrium.gap.ndim else "the equilibrium"
    reached = f"reached a gap of {gap:.2e}" if np.isfinite(gap) else "has times that are not finite"
    raise ConvergenceError(
        f"{which} {reached}, where a gap of {equilibrium._shared.target_gap:.2e} was asked for. "
        "Allow a larger gap or more iterations, or pass strict=False and read `converged`.",
        equilibrium,
    )


_measure = compiled(measure, quickly=True)
