"""Background flow, between the arcs that a problem holds it on and the user's own ids."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxsig._errors import raise_faults
from jaxsig._model.arcs import LaneGroup
from jaxsig._model.columns import Label, rows_by_key
from jaxsig._model.demand import Movement
from jaxsig._model.layout import Layout
from jaxsig._model.network import find_links, missing_movement

_NONE = 1e-9  # veh/h; less is rounding


def by_movement(layout: Layout, flow: Float[np.ndarray, " arcs"]) -> dict[Movement, float]:
    """The veh/h of each turn, and what each link has besides its turns."""
    network, groups, group_of = layout.network, layout.groups, layout.arcs.turn_group
    turning = flow[len(groups) :][: len(group_of)]
    rest = flow[: len(groups)] - np.bincount(group_of, turning, len(groups))
    ahead = (network.turns.next_node[row] for row in layout.arcs.turn_row)
    places = [*zip(group_of, ahead, strict=True), *((at, None) for at in range(len(groups)))]
    found: dict[Movement, float] = {}
    for (at, next_node), own in zip(places, [*turning, *rest], strict=True):
        if abs(own) > _NONE:
            link = groups[at].link
            ends = network.from_node[link], network.to_node[link]
            link_id = network.link_id[link] if len(network.links_between(*ends)) > 1 else None
            movement = Movement(*ends, next_node, _name(layout, groups[at]), link_id)
            found[movement] = found.get(movement, 0) + float(own)
    return found


def on_arcs(
    layout: Layout, flows: Mapping[Movement, float], source: str
) -> Float[np.ndarray, " arcs"]:
    """The reverse. Where the signals have no such lane group, those that allow a turn share it."""
    network, groups, arcs = layout.network, layout.groups, layout.arcs
    groups_on = rows_by_key(group.link for group in groups)
    ahead = (network.turns.next_node[row] for row in arcs.turn_row)
    turns = rows_by_key(zip(arcs.turn_group.tolist(), ahead, strict=True))
    found, faults = np.zeros(len(arcs.tail)), []
    for (tail, head, next_node, name, link_id), flow in flows.items():
        if cause := missing_movement(network, tail, head, link_id, next_node):
            faults.append(f"{source}: it has a background_flow, but {cause}")
            continue
        own = [at for link in find_links(network, tail, head, link_id) for at in groups_on[link]]
        own = [at for at in own if next_node in (groups[at].next_nodes or ())] or own
        own = [at for at in own if _name(layout, groups[at]) == name] or own
        for at in own:
            found[at] += flow / len(own)
            for turn in (listed := turns.get((at, next_node), [])):
                found[len(groups) + turn] += flow / len(own) / len(listed)
    raise_faults(faults)
    return found


def _name(layout: Layout, group: LaneGroup) -> Label | None:
    return layout.signals.lane_group[group.rows[0]] if group.rows else None
