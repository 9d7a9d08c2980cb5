"""Makes today's flow on each counted approach its count, by a background flow.

No demand meets every count, as counts do not balance and drivers do not all take the quickest
route. So counted approaches are first *held* at their counts, whatever drivers choose, which fixes
their times. Drivers who are at equilibrium on those times remain so when the difference between the
counts and their own flows becomes a background flow, since that changes no time.
"""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsig._assignment.result import Equilibrium
from jaxsig._assignment.solvers.chunks import compiled
from jaxsig._assignment.solvers.supply import times_and_slopes
from jaxsig._model.arcs import is_open
from jaxsig._model.columns import rows_by_key
from jaxsig._model.counts import Counts, counted_links
from jaxsig._model.problem import Problem
from jaxsig._model.supply import ArcSupply, arc_supply

PerArc = Float[np.ndarray, " arcs"]

_LANE_STEPS = 500
_FLATTEST = 1e-12  # time for each veh/h; an empty lane may have no slope


@dataclass(frozen=True, eq=False)
class CountedFlows:
    """The arcs whose flows the turning counts settle.

    Attributes:
        flow: Their veh/h, and 0 on other arcs.
        share: For each arc of a turn, its lane group's share of that turn.
    """

    is_counted: Bool[np.ndarray, " arcs"]
    flow: PerArc
    share: Float[np.ndarray, " turn_arcs"]

    @classmethod
    def of(cls, problem: Problem, counts: Counts) -> "CountedFlows | None":
        """None unless some approach has a count for every turn. Those turns must be listed."""
        layout, network = problem._layout, problem.network
        count, exit_link = _counted_turns(problem, counts)
        row, group, link = layout.arcs.turn_row, layout.arcs.turn_group, layout.arcs.link
        if not (is_counted := ~np.isnan(count[row])).any():
            return None
        count = np.where(is_counted, count[row], 0)
        share = 1 / np.bincount(row)[row]
        if (share[is_counted] < 1).any():
            supply = arc_supply(problem, problem.current_plan, progression=False, on_host=True)
            parts = (part.astype(problem.dtype) for part in (count, share))
            share = np.asarray(_lane_shares(supply, group, *parts), float)
        turning = count * share

        is_approach = np.isin(link, link[group[is_counted]])
        # A road that only counted turns lead into carries their sum.
        unsettled = {network.to_node[own] for own in link[~is_approach]}
        unsettled |= {origin for origin, _ in problem.pairs}
        is_exit = np.array([network.from_node[own] not in unsettled for own in link])
        is_exit &= ~is_approach & (np.bincount(link)[link] == 1)
        entering = np.bincount(exit_link[row], turning, len(network.from_node))[link]
        flow = np.where(is_exit, entering, np.bincount(group, turning, len(link)))
        joins = (0, len(layout.arcs.tail) - len(link) - len(row))
        is_counted = np.pad(np.concatenate([is_approach | is_exit, is_counted]), joins)
        return cls(is_counted, np.pad(np.concatenate([flow, turning]), joins), share)

    def held(self, problem: Problem) -> Problem:
        """The problem in which these arcs have their counts, whatever drivers choose."""
        flow, is_free = (np.asarray(x, problem.dtype) for x in (self.flow, ~self.is_counted))
        return replace(problem, background_flow=jnp.asarray(flow), _room=jnp.asarray(is_free))

    def background(self, problem: Problem, held: Equilibrium) -> PerArc:
        """What the drivers of an equilibrium of the held problem leave unexplained."""
        arcs, drivers = problem._layout.arcs, np.array(held._arc_flow, float)
        groups, turns = len(arcs.link), slice(len(arcs.link), len(arcs.link) + len(arcs.turn_row))
        # Held lanes are equally quick whichever a driver takes, so divide drivers as the counts.
        moved = self.share * np.bincount(arcs.turn_row, drivers[turns])[arcs.turn_row]
        moved = np.where(self.is_counted[turns], moved - drivers[turns], 0)
        drivers[turns] += moved
        drivers[:groups] += np.bincount(arcs.turn_group, moved, groups)
        return np.where(self.is_counted, self.flow - drivers, 0)


def _counted_turns(
    problem: Problem, counts: Counts
) -> tuple[Float[np.ndarray, " turns"], Int[np.ndarray, " turns"]]:
    """Each listed turn's count, or NaN unless its whole approach is counted; and its exit link."""
    network, capacity = problem.network, np.asarray(problem.capacity)
    stated = {
        (links[0], exits[0]): counts.count[row]
        for row, links in enumerate(counted_links(network, counts))
        if (ahead := counts.next_node[row]) is not None
        and len(links) == len(exits := network.links_between(counts.to_node[row], ahead)) == 1
    }
    leaving, turns = rows_by_key(network.from_node), len(network.turns.penalty)
    count, exit_link = np.full(turns, np.nan), np.zeros(turns, int)
    for link, rows in network._turn_rows.items():
        exits = [out for out in leaving[network.to_node[link]] if is_open(network, link, out)]
        if capacity[link] > 0 and all((link, out) in stated for out in exits):
            for out in exits:
                count[rows[out]], exit_link[rows[out]] = stated[link, out], out
    return count, exit_link


@partial(compiled, quickly=True)
def _lane_shares(supply: ArcSupply, group: Array, count: Array, share: Array) -> Array:
    """Divide each turn among its lane groups so that no driver could gain by changing lanes."""
    row, turns, lanes = supply.arc_index.turn_row, supply.arc_index.turns, supply.lanes()

    def step(_: int, share: Array) -> Array:
        flow = jax.ops.segment_sum(count * share, group, supply.groups)[:, None]
        time, slope = (x[group, 0] for x in times_and_slopes(lanes.time, flow))
        excess = time - jax.ops.segment_min(time, row, turns)[row]
        # Half of Newton's step at most, as several turns may move between the same lanes.
        steepness = 2 * count * jax.ops.segment_sum(slope, row, turns)[row] + _FLATTEST
        leaving = jnp.minimum(excess / steepness, share)
        is_quickest = (excess == 0).astype(share.dtype)
        left, quickest = (jax.ops.segment_sum(x, row, turns)[row] for x in (leaving, is_quickest))
        return share - leaving + is_quickest * left / quickest

    return jax.lax.fori_loop(0, _LANE_STEPS, step, share)
