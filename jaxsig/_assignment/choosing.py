"""The one place that decides which solver finds an equilibrium."""

from typing import Any, Literal

import numpy as np

from jaxsig._assignment.progression import WithProgression
from jaxsig._assignment.solvers.devices import runs_on_cpu
from jaxsig._assignment.solvers.frank_wolfe import MEMORY, FrankWolfe
from jaxsig._assignment.solvers.logit import LogitNewton
from jaxsig._assignment.solvers.pool import Pool, default_pool_size
from jaxsig._assignment.solvers.route_generation import NewtonOnRoutes, Sharing
from jaxsig._assignment.solvers.route_rounds import KnownSizes
from jaxsig._assignment.solvers.shortest_paths import Graph
from jaxsig._assignment.solvers.simplicial import SimplicialDecomposition
from jaxsig._assignment.solvers.solver import Solution, Solver
from jaxsig._errors import InputError
from jaxsig._model.route_choice import Logit
from jaxsig._model.supply import ArcSupply

Purpose = Literal["assign", "search", "routes", "jit"]

_SMALL_LOADINGS = 2**13  # entries, of one column for each origin
_SMALL_POOL, _LARGE_POOL = 2**18, 2**24  # entries
# A batch's spread is the typical relative difference of a split from its mean.
_ALIKE = 0.2  # the spread up to which plans gain by sharing their routes
_NEAR, _MANY = 0.06, 128  # the spread and the plans that repay a route set on a small network
_SAMPLE = 512  # plans, from which the spread is taken
_FEW = 8  # unlike plans
_TINY = 64  # arcs; on so few, a route set never repays


def choose_solver(
    graph: Graph,
    supply: ArcSupply,
    purpose: Purpose,
    name: str = "newton",
    *,
    start: Solution[Any] | None = None,
    pool_size: int | None = None,
    extra_padding: bool = False,
    known_sizes: KnownSizes | None = None,
) -> Solver[Any]:
    """The solver for a batch of plans.

    Args:
        purpose: "assign" takes the quickest for these plans. "search" takes the same one for every
            batch, as each has kernels of its own to compile. "routes" takes one that finds the
            routes of every plan. "jit" takes one that is pure JAX and keeps the shapes of `start`.
        name, pool_size: The user's `solver` and `pool_size`.
        extra_padding, known_sizes: As in `NewtonOnRoutes`.
    """
    has_progression = supply.offsets is not None
    solver: Solver[Any]
    if isinstance(supply.route_choice, Logit):
        if name != "newton":
            raise InputError(f"the solver {name!r} cannot find a logit equilibrium; use 'newton'")
        if purpose == "routes":
            raise InputError(
                "cuts and demand estimates follow each trip's route, and logit lists no routes. "
                "Make them under Wardrop's equilibrium, and set the route choice afterwards."
            )
        solver = LogitNewton()
    elif name != "newton":
        solver = FrankWolfe(MEMORY[name])
    elif purpose == "jit":
        has_routes = start is not None and start.routes is not None
        pool_size = pool_size or _pool_size_under_jit(graph, start, has_routes)
        columns = SimplicialDecomposition(pool_size) if pool_size else None
        # Progression solves many times over, and would fall back from the same routes each time.
        needs_columns = has_progression or not has_routes
        solver = columns if columns and needs_columns else NewtonOnRoutes(fallback=columns)
    else:
        count = supply.splits.shape[1]
        plans = np.log(np.asarray(supply.splits[:, :: -(-count // _SAMPLE)]) + 0.01)
        spread = plans.std(axis=1).mean() if plans.size else 0
        are_many_and_near = spread <= _NEAR and count >= _MANY and len(graph.tail) > _TINY
        wants_routes = purpose == "routes" or (purpose == "assign" and are_many_and_near)
        sharing: Sharing = "always"
        if purpose == "assign" and not has_progression:  # which needs each plan to keep its routes
            sharing = "never" if spread > _ALIKE else "while small" if runs_on_cpu() else "always"
        # An accelerator solves many pools at once, but route sets only in turn.
        is_wide = sharing == "never" and count >= _FEW and not (runs_on_cpu() or is_large(graph))
        if is_wide or (is_small(graph) and not wants_routes):
            solver = SimplicialDecomposition(default_pool_size(graph))
        else:
            solver = NewtonOnRoutes(
                sharing=sharing,
                keeps_all_routes=is_large(graph),
                extra_padding=extra_padding,
                known_sizes=known_sizes,
            )
    return WithProgression(solver) if has_progression else solver


def is_small(graph: Graph) -> bool:
    """Whether simplicial decomposition solves one plan sooner than Newton on routes."""
    return graph.loading_entries <= _SMALL_LOADINGS and _pool_entries(graph) <= _SMALL_POOL


def is_large(graph: Graph) -> bool:
    """Whether a pool of the default size would take more memory than a user expects."""
    return _pool_entries(graph) > _LARGE_POOL


def _pool_entries(graph: Graph) -> int:
    return (len(graph.origin_place) + default_pool_size(graph)) * len(graph.tail)


def _pool_size_under_jit(graph: Graph, start: Solution[Any] | None, has_routes: bool) -> int | None:
    """None if there is no room for a pool, so that Newton must keep to the routes of its start."""
    origins, arcs = len(graph.origin_place), len(graph.tail)
    if start is not None and isinstance(start.state, Pool):
        return len(start.state.weight) - origins
    if not is_large(graph):
        return default_pool_size(graph)
    if not has_routes:
        raise InputError(
            f"with {origins:,} origins and {arcs:,} arcs this network is too large for the default "
            "pool: pass start=jaxsig.assign(problem), or a pool_size that your memory can hold"
        )
    return None
