"""Rounds of search at fixed flows, which find a descent its start at the cost of few equilibria."""

from typing import NamedTuple

import numpy as np

from jaxsig._gradients.objective import AtFixedFlows, Evaluation, Objective, Variables
from jaxsig._search.gradient import Gradient
from jaxsig._search.many_starts import ManyStarts
from jaxsig._search.method import has_gained

_ROUNDS, _WORTHWHILE = 5, 5e-3  # a later round follows one that gained this share
_DESCENT = Gradient(tolerance=2e-4, patience=5)


class Rounds(NamedTuple):
    best: Evaluation
    number: int = 0
    is_done: bool = False


def next_round(objective: Objective, rounds: Rounds, random: np.random.Generator) -> Rounds:
    """One round, at the flows of the best plan so far."""
    best, number, _ = rounds
    plan = best.splits[0]
    if objective.space.is_offset.any():
        plan = ManyStarts(objective, best).best(plan, random, afresh=not number)
    if objective.counts_first_day:  # most of the guard's flows are fixed anyway
        plan = _descend(AtFixedFlows(objective, best), plan, random)
    found = objective(plan, best)
    least = _WORTHWHILE * objective.retimed_share if number else 0
    is_worthwhile = has_gained(found.value[0], best.value[0], least)
    best = min(best, found, key=lambda evaluation: evaluation.value[0])
    return Rounds(best, number + 1, number + 1 >= _ROUNDS or not is_worthwhile)


def _descend(objective: Objective, plan: Variables, random: np.random.Generator) -> Variables:
    """It takes at most half of the time left, so that its plan can still be solved."""
    state = _DESCENT.init(objective, objective(plan), random)
    reserve = objective.seconds_left / 2
    while not _DESCENT.status(state).stop_reason and objective.seconds_left >= reserve:
        state = _DESCENT.step(objective, state, random)
    return state.splits
