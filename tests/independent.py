"""Link times and the relative gap in NumPy and SciPy, sharing no code with the solvers.

Every function takes one plan. Signals must serve whole links, except in `movement_gap`.
"""

from collections import defaultdict

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600}


def webster_delay(flow, green, saturation, cycle, period):
    """Seconds, along the tangent past the limit. Flows are in veh/h."""
    x, s, c = flow / 3600, saturation / 3600, green * saturation / 3600
    y = np.minimum(x, np.maximum(0, c - np.sqrt(c / period)))
    uniform = cycle * (1 - green) ** 2 / (2 * (1 - y / s))
    slope = uniform / (s - y) + 1 / (2 * (c - y) ** 2)
    return uniform + y / (2 * c * (c - y)) + slope * (x - y)


def hcm_delay(flow, green, saturation, cycle, period):
    """Seconds. Flows are in veh/h."""
    capacity, hours = green * saturation, period / 3600
    ratio = flow / capacity
    uniform = 0.5 * cycle * (1 - green) ** 2 / (1 - np.minimum(1, ratio) * green)
    root = np.sqrt((ratio - 1) ** 2 + 8 * 0.5 * ratio / (capacity * hours))
    return uniform + 900 * hours * (ratio - 1 + root)


DELAYS = {"webster": webster_delay, "hcm": hcm_delay}


def services(problem):
    """The row, link and phase of each row of the signal table that serves vehicles."""
    network, signals = problem.network, problem.signals
    phases = {label: position for position, label in enumerate(problem.phases)}
    found = [
        (row, link, phases[signals.junction[row], signals.phase[row]])
        for row, tail in enumerate(signals.from_node)
        if tail is not None
        for link in network.links_between(tail, signals.to_node[row])
        if signals.link_id[row] in (None, network.link_id[link])
    ]
    return np.array(found, int).reshape(-1, 3).T


def link_times(problem, splits, flow):
    """Each link's travel time, in the network's unit."""
    assert not any(problem.signals.next_node), "turning movements have times of their own"
    row, link, phase = services(problem)
    return _times(problem, splits, flow, np.arange(len(flow)), (row, link, phase))


def total_time(problem, splits, flow):
    """Vehicle-hours."""
    hours = SECONDS[problem.network.time_unit] / 3600
    return float(_floats(flow) @ link_times(problem, splits, flow)) * hours


def shortest_times(problem, time):
    """Each pair's least time on links that take `time`, passing through no barred zone."""
    network = problem.network
    edges = [
        (tail, ("end", head) if head in network.no_through else head, weight)
        for tail, head, weight in zip(network.from_node, network.to_node, time, strict=True)
    ]
    pairs = [(o, ("end", d) if d in network.no_through else d) for o, d in problem.pairs]
    return _distances(edges, pairs)


def relative_gap(problem, splits, flow):
    """`1 - Σ demand · shortest time / Σ flow · time`, counting tolls and distance weights."""
    time = link_times(problem, splits, flow) + _charges(problem)
    return 1 - _floats(problem.demand) @ shortest_times(problem, time) / (_floats(flow) @ time)


def movement_gap(problem, splits, movements):
    """The relative gap where signals serve turns, from the flows of a `movement_table`."""
    network, signals = problem.network, problem.signals
    links = np.array([network.link_id.index(label) for label in movements.link_id])
    turns = [set(nodes.split()) for nodes in movements.next_nodes]
    served = [
        (row, group, phase)
        for row, link, phase in services(problem).T
        for group in np.flatnonzero(links == link)
        if signals.next_node[row] is None or str(signals.next_node[row]) in turns[group]
    ]
    flow = movements.flow.to_numpy()
    time = _times(problem, splits, flow, links, np.array(served).T) + _charges(problem)[links]

    # A vertex for the start of each link, so that a turn is an edge.
    edges = [(("start", tail), link, 0) for link, tail in enumerate(network.from_node)]
    for link, allowed, weight in zip(links, turns, time, strict=True):
        node = network.to_node[link]
        edges.append((link, ("end", node), weight))
        for onward, ends in enumerate(zip(network.from_node, network.to_node, strict=True)):
            is_open = node not in network.no_through and (not allowed or str(ends[1]) in allowed)
            if ends[0] == node and is_open:
                edges.append((link, onward, weight))
    shortest = _distances(edges, [(("start", o), ("end", d)) for o, d in problem.pairs])
    return 1 - _floats(problem.demand) @ shortest / (flow @ time)


def imbalance(problem, flow):
    """The most by which any node fails to conserve flow, or a barred zone is passed; veh/h."""
    network, arriving, leaving = problem.network, defaultdict(float), defaultdict(float)
    trips = [(*pair, -x) for pair, x in zip(problem.pairs, _floats(problem.demand), strict=True)]
    links = zip(network.from_node, network.to_node, _floats(flow), strict=True)
    for tail, head, vehicles in (*trips, *links):
        leaving[tail] += vehicles
        arriving[head] += vehicles
    lost = [arriving[node] - leaving[node] for node in network.nodes]
    return np.abs(lost + [arriving[node] for node in network.no_through]).max()


def _floats(values):
    return np.asarray(values, float)


def _charges(problem):
    toll, length = _floats(problem.toll), _floats(problem.length)
    return float(problem.toll_factor) * toll + float(problem.distance_factor) * length


def _times(problem, splits, flow, links, served):
    """The times of lanes that lie on `links`, given which row and phase serve which lane."""
    row, lane, phase = served
    flow, share = _floats(flow), _floats(problem.splits if splits is None else splits)[phase]
    cruise, capacity, alpha, beta = (
        _floats(getattr(problem, name))[links]
        for name in ("free_flow_time", "capacity", "alpha", "beta")
    )
    green = np.bincount(lane, share, len(flow))[lane]
    capacity[lane] = np.bincount(lane, share * _floats(problem.saturation_flow)[row])[lane]
    time = cruise * (1 + alpha * (flow / capacity) ** beta)
    if problem.cost.__name__ != "bpr":
        timing = (problem.cycle[phase], float(problem.period))
        delay = DELAYS[problem.cost.__name__](flow[lane], green, capacity[lane] / green, *timing)
        time[lane] = cruise[lane] + delay / SECONDS[problem.network.time_unit]
    return time


def _distances(edges, pairs):
    number, least = {}, {}
    for tail, head, weight in edges:
        ends = (number.setdefault(tail, len(number)), number.setdefault(head, len(number)))
        least[ends] = min(weight, least.get(ends, np.inf))  # SciPy would add up parallel links
    tails, heads = np.array(list(least), np.int32).T
    graph = scipy.sparse.csr_array((list(least.values()), (tails, heads)), (len(number),) * 2)
    origin, destination = np.array([(number[o], number[d]) for o, d in pairs]).T
    origins, position = np.unique(origin, return_inverse=True)
    return dijkstra(graph, indices=origins)[position, destination]
