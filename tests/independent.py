"""Link times and the relative gap in NumPy and SciPy, sharing no code with the solvers.

Signals must serve whole links, except in `movement_gap` and `movement_gaps`.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600}
_FREE = -1  # the lane of an edge that takes no time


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
    return _link_times(problem)(splits, _floats(flow))


def total_time(problem, splits, flow):
    """Vehicle-hours."""
    hours = SECONDS[problem.network.time_unit] / 3600
    return float(_floats(flow) @ link_times(problem, splits, flow)) * hours


def shortest_times(problem, time):
    """Each pair's least time on links that take `time`, passing through no barred zone."""
    return _shortest_on_links(problem)(time)


def relative_gap(problem, splits, flow):
    """`1 - Σ demand · shortest time / Σ flow · time`, counting tolls and distance weights."""
    return relative_gaps(problem, [splits], [flow])[0]


def relative_gaps(problem, plans, flows):
    """The `relative_gap` of each plan of a batch."""
    times, shortest = _link_times(problem), _shortest_on_links(problem)
    return _gaps(problem, times, _charges(problem), shortest, plans, flows)


def movement_gap(problem, splits, movements):
    """The relative gap where signals serve turns, from the flows of a `movement_table`."""
    links = np.array([problem.network.link_id.index(label) for label in movements.link_id])
    turns = [nodes.split() for nodes in movements.next_nodes]
    return movement_gaps(problem, links, turns, [splits], [movements.flow])[0]


def movement_gaps(problem, links, turns, plans, flows):
    """Of a batch, on lane groups that lie on `links` and lead to their `turns`, or to any node."""
    network, signals = problem.network, problem.signals
    turns = [set(map(str, nodes or ())) for nodes in turns]
    served = [
        (row, group, phase)
        for row, link, phase in services(problem).T
        for group in np.flatnonzero(links == link)
        if signals.next_node[row] is None or str(signals.next_node[row]) in turns[group]
    ]
    times = _times(problem, links, np.array(served).T)

    # A vertex for the start of each link, so that a turn is an edge.
    edges = [(("start", tail), link, _FREE) for link, tail in enumerate(network.from_node)]
    for group, (link, allowed) in enumerate(zip(links, turns, strict=True)):
        node = network.to_node[link]
        edges.append((link, ("end", node), group))
        for onward, ends in enumerate(zip(network.from_node, network.to_node, strict=True)):
            is_open = node not in network.no_through and (not allowed or str(ends[1]) in allowed)
            if ends[0] == node and is_open:
                edges.append((link, onward, group))
    shortest = _shortest(edges, [(("start", o), ("end", d)) for o, d in problem.pairs])
    return _gaps(problem, times, _charges(problem)[links], shortest, plans, flows)


def imbalance(problem, flow):
    """The most by which any node fails to conserve flow, or a barred zone is passed; veh/h.

    Of a batch of flows, it is the most in any of them.
    """
    network = problem.network
    number = {node: position for position, node in enumerate(network.nodes)}

    def at(nodes, vehicles):
        ends = [number[node] for node in nodes], np.arange(len(nodes))
        incidence = scipy.sparse.csr_array((np.ones(len(nodes)), ends), (len(number), len(nodes)))
        return incidence @ np.atleast_2d(_floats(vehicles)).T

    origins, destinations = zip(*problem.pairs, strict=True)
    leaving = at(network.from_node, flow) - at(origins, problem.demand)
    arriving = at(network.to_node, flow) - at(destinations, problem.demand)
    passing = arriving[[number[node] for node in network.no_through]]
    return np.abs(np.vstack([arriving - leaving, passing])).max()


def _floats(values):
    return np.asarray(values, float)


def _charges(problem):
    toll, length = _floats(problem.toll), _floats(problem.length)
    return float(problem.toll_factor) * toll + float(problem.distance_factor) * length


def _gaps(problem, times, charges, shortest, plans, flows):
    demand, gaps = _floats(problem.demand), []
    for splits, flow in zip(plans, _floats(flows), strict=True):
        time = times(splits, flow) + charges
        gaps.append(1 - demand @ shortest(time) / (flow @ time))
    return np.array(gaps)


def _link_times(problem):
    assert not any(problem.signals.next_node), "turning movements have times of their own"
    return _times(problem, np.arange(len(problem.capacity)), services(problem))


def _times(problem, links, served):
    """A function for the times of lanes on `links`, given which row and phase serve which lane."""
    row, lane, phase = served
    cruise, unsignalised, alpha, beta = (
        _floats(getattr(problem, name))[links]
        for name in ("free_flow_time", "capacity", "alpha", "beta")
    )
    saturation = _floats(problem.saturation_flow)[row]
    timing = _floats(problem.cycle)[phase], float(problem.period)

    def times(splits, flow):
        share = _floats(problem.splits if splits is None else splits)[phase]
        green, capacity = np.bincount(lane, share, len(flow))[lane], unsignalised.copy()
        capacity[lane] = np.bincount(lane, share * saturation)[lane]
        time = cruise * (1 + alpha * (flow / capacity) ** beta)
        if problem.cost.__name__ != "bpr":
            delay = DELAYS[problem.cost.__name__]
            seconds = delay(flow[lane], green, capacity[lane] / green, *timing)
            time[lane] = cruise[lane] + seconds / SECONDS[problem.network.time_unit]
        return time

    return times


def _shortest_on_links(problem):
    network = problem.network

    def end(node):
        return ("end", node) if node in network.no_through else node

    links = enumerate(zip(network.from_node, network.to_node, strict=True))
    edges = [(tail, end(head), link) for link, (tail, head) in links]
    return _shortest(edges, [(o, end(d)) for o, d in problem.pairs])


def _shortest(edges, pairs):
    """A function from the lanes' times to the pairs' least. An edge is (tail, head, lane)."""
    number, lane = {}, np.array([edge[2] for edge in edges])
    ends = [[number.setdefault(vertex, len(number)) for vertex in edge[:2]] for edge in edges]
    ends, entry = np.unique(np.array(ends, np.int32), axis=0, return_inverse=True)
    graph = scipy.sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (len(number),) * 2)
    origin, destination = np.array([(number[o], number[d]) for o, d in pairs]).T
    origins, position = np.unique(origin, return_inverse=True)

    def shortest(time):
        graph.data[:] = np.inf  # its entries are sorted, as `ends` are
        np.fmin.at(graph.data, entry, np.append(time, 0.0)[lane])  # parallel links share an entry
        return dijkstra(graph, indices=origins)[position, destination]

    return shortest
