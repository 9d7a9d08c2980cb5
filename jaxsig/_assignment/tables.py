"""Tables of an equilibrium's links, lane groups and turns, in the user's own ids."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxsig._assignment.arguments import check_start
from jaxsig._assignment.progression import with_progression_on_host
from jaxsig._assignment.result import Equilibrium
from jaxsig._assignment.solvers.chunks import compiled
from jaxsig._model.costs import hcm, webster, webster_limit
from jaxsig._model.problem import Problem
from jaxsig._model.route_choice import Wardrop
from jaxsig._model.supply import ArcSupply, ArcValues

_MEANS = ("time", "green_ratio", "volume_capacity")  # of a link's lane groups
_PANELS, _POINTS = 256, 4  # of the Gauss-Legendre rule for Beckmann's integrals


def link_table(problem: Problem, equilibrium: Equilibrium) -> pd.DataFrame:
    """A row for each link, in the network's order.

    Where a link has several lane groups, its time, green ratio and volume / capacity are their
    flow-weighted means. `past_limit` marks links on the continuation of Webster's delay. A
    closed link has no time, and a green ratio of 0.
    """
    network = problem.network
    labels = {name: getattr(network, name) for name in ("link_id", "from_node", "to_node")}
    groups, link = group_columns(problem, equilibrium), problem._layout.arc_index.group_link
    flow = groups["flow"]

    def per_link(values: np.ndarray) -> np.ndarray:
        return np.bincount(link, values).astype(flow.dtype)

    weight = np.where((np.bincount(link) > 1)[link] & (per_link(flow) > 0)[link], flow, 1)
    columns = {name: per_link(weight * groups[name]) / per_link(weight) for name in _MEANS}
    columns |= {"flow": per_link(flow), "past_limit": per_link(groups["past_limit"]) > 0}
    return _frame(labels, columns)


def movement_table(problem: Problem, equilibrium: Equilibrium) -> pd.DataFrame:
    """A row for each lane group: a whole link, or its turns toward the nodes in `next_nodes`."""
    network, groups = problem.network, problem._layout.groups
    labels = {
        name: [getattr(network, name)[group.link] for group in groups]
        for name in ("link_id", "from_node", "to_node")
    }
    labels["next_nodes"] = [" ".join(map(str, group.next_nodes or ())) for group in groups]
    labels["junction"] = [problem.signals.junction[g.rows[0]] if g.rows else None for g in groups]
    table = _frame(labels, group_columns(problem, equilibrium))
    in_link_order = np.argsort([group.link for group in groups], kind="stable")
    return table.iloc[in_link_order].reset_index(drop=True)


def turn_table(problem: Problem, equilibrium: Equilibrium) -> pd.DataFrame:
    """A row for each of the network's `turns`, with its `flow` and `penalty`."""
    check_start(problem, equilibrium, batch=(), name="equilibrium")
    turns = problem.network.turns
    names = ("from_node", "to_node", "next_node", "link_id", "next_link_id")
    table = pd.DataFrame({name: pd.Series(getattr(turns, name), dtype=object) for name in names})
    return table.assign(
        flow=np.asarray(equilibrium.turn_flow),
        penalty=np.asarray(problem.turn_penalty),
        banned=turns.banned,
    )


def beckmann(problem: Problem, equilibrium: Equilibrium) -> float:
    """The sum over links of time integrated over flow, which Wardrop's equilibrium minimises.

    It is in veh/h times the network's time unit, and counts toll and distance weights. Under
    progression, the factors are held at those of the equilibrium.
    """
    supply, flow = _state(problem, equilibrium)
    return float(_integral(replace(supply, route_choice=Wardrop()), flow))


def group_columns(
    problem: Problem, equilibrium: Equilibrium
) -> dict[str, Float[np.ndarray, " groups"]]:
    """The columns of `movement_table`, with the lane groups that have a signal first.

    For those it also has the `saturation_flow`, the progression `factor`, and the seconds of
    `control_delay` by the Highway Capacity Manual, whatever the problem's cost.
    """
    columns = _group_columns(*_state(problem, equilibrium))
    return {name: np.asarray(values)[:, 0] for name, values in columns.items()}


def _state(problem: Problem, equilibrium: Equilibrium) -> tuple[ArcSupply, Any]:
    check_start(problem, equilibrium, batch=(), name="equilibrium")
    supply = equilibrium._supply(problem, on_host=True)
    flow = np.array(equilibrium._arc_flow)[:, None]
    if np.isfinite(equilibrium.total_time):  # then a closed road has no more than a trace
        flow[: supply.groups][supply.capacity[supply.arc_index.group_link] == 0] = 0
    demand = np.asarray(equilibrium._shared.demand)[:, None]
    return with_progression_on_host(supply, demand, flow), flow


def _frame(labels: dict[str, Any], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    table = {name: pd.Series(list(values), dtype=object) for name, values in labels.items()}
    return pd.DataFrame(table | {name: columns[name] for name in ("flow", *_MEANS, "past_limit")})


@partial(compiled, once=True)
def _group_columns(supply: ArcSupply, arc_flow: ArcValues) -> dict[str, Array]:
    lanes, flow = supply.lanes(), supply.carried(arc_flow[: supply.groups])
    has_limit = (np.arange(supply.groups) < lanes.signalised) & (supply.cost is webster)
    control_delay = hcm(flow, lanes.green, replace(lanes.link, free_flow_time=0.0))
    return {
        "flow": flow,
        "time": jnp.where(lanes.is_closed, jnp.nan, lanes.time(flow)),
        "green_ratio": jnp.where(lanes.is_closed, 0, lanes.green),
        "volume_capacity": flow / lanes.capacity,
        "past_limit": (flow > webster_limit(lanes.capacity, supply.period)) & has_limit[:, None],
        "saturation_flow": jnp.asarray(lanes.link.saturation_flow),
        "control_delay": control_delay * supply.seconds_per_unit,
        "factor": jnp.ones_like(flow) if supply.factor is None else supply.factor,
    }


@partial(compiled, once=True)
def _integral(supply: ArcSupply, flow: ArcValues) -> Float[Array, ""]:
    """Integrate over the square root of flow, in which fractional powers are smooth enough."""
    times = supply.arc_times()
    points, weights = (x.astype(flow.dtype) for x in np.polynomial.legendre.leggauss(_POINTS))

    def panel(left: Array) -> Array:
        root = (left + (points + 1) / 2) / _PANELS
        return (times(flow * root**2) * flow * root * weights).sum() / _PANELS

    return jax.lax.map(panel, jnp.arange(_PANELS, dtype=flow.dtype)).sum()
