"""A pool of good plans that are unlike each other, and new starts that are bred from it.

Where signals cause most of a trip's time, each junction of a good plan serves one street and
starves the other. No descent turns that round, as the starved street has lost its drivers. So the
new starts reverse a few junctions at once. This is a memetic algorithm (Moscato, 1989).
"""

from typing import NamedTuple

import numpy as np

from jaxsig._gradients.objective import Batch, Objective, Values, Variables
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._search.perturbation import Regions

_AT_BOUND = 0.02  # of the range of a green
_APART = 4.0  # the least sum of differences within the pool: two junctions, wholly reversed
_ODDS = 0.8  # of a plan to be a parent, beside those of the next better one
_CROSSED = 0.3  # the share of new starts that take a region from a second parent instead


class Pool(NamedTuple):
    """In order of value, with the best plan first."""

    plans: Batch
    values: Values


def is_extreme(plans: FeasiblePlans, splits: Variables) -> bool:
    """Whether most of the greens that can change are at their minimum or their maximum."""
    margin = _AT_BOUND * (plans.upper - plans.lower)
    is_between = (splits > plans.lower + margin) & (splits < plans.upper - margin)
    return bool(is_between.sum() < (margin > 0).sum() / 2)


def selected(pool: Pool | None, plans: Batch, values: Values) -> Pool:
    """The best of the pool and some new plans: at most as many as those, and none near a better."""
    most, kept = len(plans), list[int]()
    if pool is not None:
        plans, values = np.vstack([pool.plans, plans]), np.append(pool.values, values)
    for at in values.argsort(kind="stable"):
        if len(kept) < most and (abs(plans[kept] - plans[at]).sum(axis=1) > _APART).all():
            kept.append(at)
    return Pool(plans[kept], values[kept])


def bred(pool: Pool | None, objective: Objective, count: int, random: np.random.Generator) -> Batch:
    """Feasible starts. The first are random, as copies of the best plan would crowd out others."""
    if pool is None:
        return objective.plans.sample(random, count)
    regions, odds = Regions(objective, random), _ODDS ** np.arange(len(pool.plans))

    def child(one: Variables, other: Variables) -> Variables:
        if random.random() < _CROSSED and (one != other).any():
            return regions.crossed(one, other, np.ones_like(one))
        return regions.reversed(one)

    parents = random.choice(pool.plans, (count, 2), p=odds / odds.sum())
    return np.array([child(*pair) for pair in parents])
