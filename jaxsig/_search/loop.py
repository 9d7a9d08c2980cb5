"""The one loop under every search: history, budget, progress and the best plan so far."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsig._search.method import Method, Status
from jaxsig._search.objective import Objective, OutOfTimeError

INTERRUPTED = "interrupted"


class Progress(NamedTuple):
    """One row of a search's history. Total times are vehicle-hours."""

    iteration: int
    equilibria: int
    seconds: float
    total_time: float
    best_total_time: float


class Loop:
    """Steps a method from the objective's first plan until it, or its budget, says stop."""

    def __init__(
        self,
        method: Method[Any],
        objective: Objective,
        random: np.random.Generator,
        began: float,
        progress: Callable[[Progress], None] | None,
    ) -> None:
        self.method, self.objective, self.random = method, objective, random
        self.began, self.progress = began, progress
        self.history: list[Progress] = []
        self.state: Any = None
        self.status = Status(objective.best_splits, objective.best_total_time)

    def run(self, max_iterations: int | None) -> Status:
        """The status at the end, with the reason for it."""
        try:
            reason = self._iterate(np.inf if max_iterations is None else max_iterations)
        except OutOfTimeError:
            reason = "time limit"
        except KeyboardInterrupt:
            reason = INTERRUPTED
        if not self.history or self.history[-1].equilibria < self.objective.equilibria:
            self.history.append(self._row())  # of the iteration that was cut short
        return self.status._replace(stop_reason=reason)

    def _iterate(self, max_iterations: float) -> str:
        self._record()
        if not self.objective.plans.basis.shape[1]:
            return "no split is free to change"
        self.state = self.method.init(self.objective, self.status.splits, self.random)
        self.status = self.method.status(self.state)
        while not self.status.stop_reason:
            if len(self.history) > max_iterations:
                return "iteration limit"
            self.objective.check_time()
            self.state = self.method.step(self.objective, self.state, self.random)
            self.status = self.method.status(self.state)
            self._record()
        return self.status.stop_reason

    def _record(self) -> None:
        self.history.append(self._row())
        if self.progress is not None:
            self.progress(self.history[-1])

    def _row(self) -> Progress:
        return Progress(
            iteration=len(self.history),
            equilibria=int(self.objective.equilibria),
            seconds=time.perf_counter() - self.began,
            total_time=float(self.status.total_time),
            best_total_time=self.objective.best_total_time,
        )
