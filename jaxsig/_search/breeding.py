"""A pool of good plans that are unlike each other, and new starts that are bred from it.

Where signals cause most of a trip's time, each junction of a good plan serves one street and
starves the other. No descent turns that round, as the starved street has lost its drivers. So the
new starts reverse a few junctions at once. This is a memetic algorithm (Moscato, 1989). A pool soon
settles on one set of corridors, so many short-lived pools find more than one long-lived pool does.
"""

from typing import NamedTuple

import numpy as np

from jaxsig._gradients.objective import Batch, Evaluation, Objective, Values, Variables
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._search.descents import Population, moved
from jaxsig._search.method import has_stalled
from jaxsig._search.perturbation import Regions

_AT_BOUND = 0.02  # of the range of a green
_APART = 4.0  # the least sum of differences within the pool: two junctions, wholly reversed
_ODDS = 0.8  # of a plan to be a parent, beside those of the next better one
_CROSSED = 0.5  # the share of new starts that take a region from a second parent instead
_STEP_SIZE, _NOISE = 0.7, 0.05  # as in `Population`; a green can reach its bound in one step
_SCHEDULE = (0.1, 0.2, 0.3)  # how far a descent has cooled at each of its few steps
_GAP = 1e-4  # enough to steer by
_PATIENCE, _TOLERANCE = 8, 2e-3  # rounds, and the relative gain that they must make together

BATCHES_PER_ROUND = 1 + len(_SCHEDULE)


class Pool(NamedTuple):
    """In order of value, with the best plan first."""

    plans: Batch
    values: Values
    milestones: tuple[float, ...] = ()  # the best value after each round


def next_round(
    pool: Pool | None, objective: Objective, at: Evaluation, count: int, random: np.random.Generator
) -> tuple[Pool, Evaluation]:
    """The pool after rough descents from `count` new starts, and the plans where they ended."""
    starts = bred(pool, objective, count, random)
    descents = Population.at(starts, _STEP_SIZE, np.full(count, _NOISE))
    at = objective(starts, at, gap=_GAP)
    for progress in _SCHEDULE:
        descents = moved(objective, descents, at, progress, random, deepest_cut=1)
        at = objective(descents.splits, at, gap=_GAP)
    return selected(pool, at.splits, at.value), at


def has_settled(pool: Pool) -> bool:
    """Whether the latest rounds gained too little to go on with this pool."""
    return has_stalled(pool.milestones, _PATIENCE, _TOLERANCE)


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
    milestones = () if pool is None else pool.milestones
    return Pool(plans[kept], values[kept], (*milestones, float(values.min())))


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
