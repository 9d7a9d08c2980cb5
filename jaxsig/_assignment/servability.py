"""Finds the junctions that no feasible split can bring under capacity."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxsig._assignment.arguments import check_start
from jaxsig._assignment.result import Equilibrium
from jaxsig._errors import how_many, some_of
from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.concurrency import ConcurrentGreens, counted_splits
from jaxsig._model.feasible import ring_equations
from jaxsig._model.problem import Problem
from jaxsig._model.supply import arc_supply

_TOLERANCE = 1e-7  # relative; that of the linear programs
_MOST_BRANCHES = 500

Unservable = list[tuple[Label, float]]
Orders = dict[int, Sequence[int]]  # of the edges, for some of the sets of concurrent greens


def unservable_junctions(problem: Problem, equilibrium: Equilibrium) -> Unservable:
    """The junctions over capacity under every plan if the flows stay as they are, worst first.

    Each comes with the lowest value that its highest volume / capacity can have.
    """
    check_start(problem, equilibrium, batch=(), name="equilibrium")
    flow = np.asarray(equilibrium._arc_flow, float)[: problem._layout.arc_index.signalised, None]
    flow = equilibrium._supply(problem, on_host=True).carried(flow)[:, 0]
    return unservable_at(problem, flow, np.asarray(equilibrium.splits, float))


def unservable_at(
    problem: Problem, flow: Float[np.ndarray, " signalised"], splits: Float[np.ndarray, " phases"]
) -> Unservable:
    """The same for any flows of the lane groups. Junctions that `splits` serves are not solved."""
    if not len(flow) or not np.isfinite(flow).all():
        return []
    arc_index, position = problem._layout.arc_index, problem.plans.junction
    supply = arc_supply(problem, problem.current_plan, progression=False, on_host=True)
    saturation = supply.service_saturation()
    phases_at = rows_by_key(position.tolist())
    sets_at = rows_by_key(position[own[0]] for own in arc_index.concurrent.phase)
    found = []
    for junction, services in rows_by_key(position[arc_index.service_phase].tolist()).items():
        phases = np.array(phases_at[junction])
        sets = [arc_index.concurrent.only(own) for own in sets_at.get(junction, ())]
        load = _Load(problem, phases, services, sets, np.asarray(saturation, float), flow)
        if load.reserve(np.append(splits[phases], 1)) < 1:
            reserve = _best_reserve(problem, phases, load)
            if reserve < 1 - _TOLERANCE:
                found.append((problem.phases[phases[0]][0], 1 / reserve if reserve else np.inf))
    return sorted(found, key=lambda item: -item[1])


def unservable_warning(junctions: Unservable, flows: str = "At these flows") -> str:
    """One sentence about the result of `unservable_junctions`."""
    ratios = some_of([f"{junction} ({ratio:,.2f})" for junction, ratio in junctions])
    count = how_many(len(junctions), "junction")
    return f"{flows} no split can serve {count}; at best the volume / capacity is: {ratios}."


class _Load:
    """A junction's lane groups that have flow. Times are linear forms in its splits and a 1."""

    def __init__(
        self,
        problem: Problem,
        phases: Int[np.ndarray, " own"],
        services: list[int],
        sets: list[ConcurrentGreens],
        saturation: Float[np.ndarray, "services 1"],
        flow: Float[np.ndarray, " signalised"],
    ) -> None:
        arc_index = problem._layout.arc_index
        self.sets, self._services, self._saturation = sets, services, saturation
        group = arc_index.service_group[services]
        rates = (np.unique(group)[:, None] == group) * saturation[services, 0]
        flow = flow[np.unique(group)]
        is_used = (flow > 0) & rates.any(axis=1)  # no split helps a closed road
        self._rates = rates[is_used] / flow[is_used, None]
        splits = np.zeros((len(problem.phases), len(phases) + 1))
        splits[phases, np.arange(len(phases))] = 1
        self._greens = splits[arc_index.service_phase[services]]
        table = problem._phases
        lost = (table.lost_time / table.cycle)[:, None]
        self.edges = [own.edges(splits, lost)[0] for own in sets]
        for edges in self.edges:
            edges[:, :-1] -= edges[:, -1:]

    def reserves(self, orders: Orders) -> Float[np.ndarray, "groups own+1"]:
        """Capacity / flow. It is too high for concurrent greens with no order, which are summed."""
        greens = self._greens.copy()
        for at, order in orders.items():
            members = self.sets[at].service
            greens[np.searchsorted(self._services, members)] = counted_splits(
                self.edges[at][None], np.array(order)[None, :, None], self._saturation[members]
            )
        return self._rates @ greens

    def orders_at(self, plan: Float[np.ndarray, " own+1"]) -> Orders:
        return {at: np.argsort(e @ plan, kind="stable").tolist() for at, e in enumerate(self.edges)}

    def reserve(self, plan: Float[np.ndarray, " own+1"]) -> float:
        """The least capacity / flow of a group."""
        return float((self.reserves(self.orders_at(plan)) @ plan).min(initial=np.inf))


def _best_reserve(problem: Problem, phases: Int[np.ndarray, " own"], load: _Load) -> float:
    """Maximise the reserve, by a linear program in the splits and the reserve itself.

    Concurrent greens are linear only for a given order of their edges, so this branches on those
    orders. If there are too many it gives a bound from above, so no junction is reported wrongly.
    """
    table = problem._phases
    rings = ring_equations(table.junctions[problem.plans.junction[phases[0]]], phases)
    totals = np.eye(len(rings))[0] - rings @ (table.lost_time / table.cycle)[phases]
    lengths = np.pad(rings, ((0, 0), (0, 1)))
    bounds = [*zip(problem.plans.lower[phases], problem.plans.upper[phases], strict=True), (0, 1)]
    objective = np.append(np.zeros(len(phases)), -1)

    def solve(orders: Orders) -> tuple[float, Float[np.ndarray, " own+1"], Orders]:
        reserves = load.reserves(orders)
        steps = (np.diff(load.edges[at][list(order)], axis=0) for at, order in orders.items())
        forms = np.vstack([reserves, *steps])
        limits = np.column_stack([-forms[:, :-1], np.arange(len(forms)) < len(reserves)])
        best = scipy.optimize.linprog(objective, limits, forms[:, -1], lengths, totals, bounds)
        solution = best.x if best.success else 0 * objective
        return float(solution[-1]), np.append(solution[:-1], 1), orders

    branches = [solve({})]
    while True:
        branches.sort(key=lambda branch: branch[0])
        bound, plan, orders = branches.pop()
        undecided = {at: order for at, order in load.orders_at(plan).items() if at not in orders}
        if not undecided or load.reserve(plan) >= bound * (1 - _TOLERANCE):
            return bound
        worst = min(
            undecided, key=lambda at: (load.reserves(orders | {at: undecided[at]}) @ plan).min()
        )
        choices = list(islice(load.sets[worst].orders(table), _MOST_BRANCHES + 1))
        if len(branches) + len(choices) > _MOST_BRANCHES:
            return bound
        branches += [solve(orders | {worst: order}) for order in choices]
