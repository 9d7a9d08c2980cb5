"""The flows of lane groups that traffic counts show, where there is no demand to assign."""

from collections import Counter

import numpy as np
from jaxtyping import Float

from jaxsig._model.columns import Label
from jaxsig._model.counts import Counts
from jaxsig._model.problem import Problem


def counted_flows(problem: Problem, counts: Counts) -> Float[np.ndarray, " signalised"]:
    """The veh/h that each lane group with a signal must carry.

    A count that could be divided among several groups, or parallel links, is left out.
    """
    network, groups = problem.network, problem._layout.groups
    counted: dict[int, dict[Label | None, float]] = {}
    for row, count in enumerate(counts.count):
        between = network.links_between(counts.from_node[row], counts.to_node[row])
        links = [link for link in between if counts.link_id[row] in (None, network.link_id[link])]
        if len(links) == 1:
            counted.setdefault(links[0], {})[counts.next_node[row]] = count
    sharing = Counter((group.link, node) for group in groups for node in group.next_nodes or ())
    flows = []
    for group in groups[: problem._layout.wiring.signalised]:
        turns = counted.get(group.link, {})
        if group.next_nodes is None:
            flows.append(turns.get(None, sum(turns.values())))
        else:
            own = (node for node in group.next_nodes if sharing[group.link, node] == 1)
            flows.append(sum(turns.get(node, 0.0) for node in own))
    return np.array(flows, float)
