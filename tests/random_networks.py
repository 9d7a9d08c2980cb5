"""Seeded small problems. Each layout costs a compilation, so tests vary values on a few."""

from functools import cache
from itertools import permutations

import numpy as np

from jaxsig import Demand, Network, Signals, build_problem


@cache
def random_problem(layout=0, *, nodes=9, zones=5, dtype=None):
    """A two-way ring with one-way chords, a parallel link, a barred zone and some signals."""
    random = np.random.default_rng(layout)
    ring = [(node, (node + 1) % nodes) for node in range(nodes)]
    links = ring + [(head, tail) for tail, head in ring]
    chords = [link for link in permutations(range(nodes), 2) if link not in links]
    links += [chords[i] for i in random.choice(len(chords), nodes, replace=False)]
    links.append(links[1])
    tails, heads = np.array(links).T
    network = Network(
        from_node=tails, to_node=heads, free_flow_time=1, capacity=1000, no_through=[0]
    )

    rows = []
    for node in random.choice(np.arange(1, nodes), nodes // 2, replace=False):
        approaches = np.flatnonzero(heads == node)
        rows += [(node, phase, link) for phase, link in enumerate(approaches)]
        if len(approaches) > 2:
            rows.append((node, 1, approaches[0]))  # a link in two phases
    junction, phase, link = np.array(rows).T
    signals = Signals(
        junction=junction, phase=phase, from_node=tails[link], to_node=junction, link_id=link + 1
    )
    origin, destination = np.array(list(permutations(range(zones), 2))).T
    demand = Demand(origin=origin, destination=destination, flow=1)
    return with_random_values(build_problem(network, demand, signals, dtype=dtype), layout)


def with_random_values(problem, seed):
    """The same layout with every real input drawn afresh, busy enough for drivers to spread."""
    random = np.random.default_rng(seed)
    ranges = {
        "demand": (100, 600),
        "free_flow_time": (1, 3),
        "capacity": (500, 1200),
        "alpha": (0.1, 0.6),
        "beta": (1.5, 4.5),
        "length": (1, 2),
        "toll": (0.1, 2),
        "saturation_flow": (1500, 2500),
        "toll_factor": (0.1, 0.3),
        "distance_factor": (0.1, 0.3),
        "period": (900, 3600),
    }
    values = {name: random.uniform(*r, getattr(problem, name).shape) for name, r in ranges.items()}
    return problem.replace(**values, splits=random_plans(problem, 1, seed)[0])


def random_plans(problem, count, seed=0, spread=0.5):
    """Feasible plans, `spread` of the way from equal splits to anywhere."""
    random, equal = np.random.default_rng(seed), np.asarray(problem.plans.equal)
    junction = np.unique([str(j) for j, _ in problem.phases], return_inverse=True)[1]
    weights = random.exponential(size=(count, len(equal)))
    anywhere = weights / (weights @ (junction[:, None] == junction))
    return np.asarray(problem.plans.project(equal + spread * (anywhere - equal)))
