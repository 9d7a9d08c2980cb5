"""The loop that runs every method, and keeps the history, the limits and the best plan."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.solvers.chunks import OutOfTimeError, compiling_until, meanwhile
from jaxsig._errors import InputError
from jaxsig._gradients.objective import Evaluation, Objective, Values, Variables
from jaxsig._model.feasible import FeasiblePlans
from jaxsig._search import continuation
from jaxsig._search.checkpoint import Checkpoint
from jaxsig._search.gradient import Gradient
from jaxsig._search.lower_bound import relax
from jaxsig._search.method import Method, Status
from jaxsig._search.rounds import Rounds, next_round

INTERRUPTED, TIME_LIMIT = "interrupted", "time limit"

_BOUND_SHARE = 0.2  # of a time limit
_ROUNDING = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 1e-6}
_SAME_START = 1e-4  # of the first value, which is as exact as its equilibrium


class Progress(NamedTuple):
    """One row of a search's history.

    The totals are vehicle-hours. If the search has your own objective or several demands, they are
    the values of what it minimises.
    """

    iteration: int
    equilibria: int
    seconds: float
    total_time: float
    best_total_time: float


class Loop:
    """Steps a method from a first plan until it, or its budget, says stop.

    Attributes:
        equilibria: How many have been solved.
        missed: How many of those missed their gap, and so counted as infinitely bad.
        lower_bound: Vehicle-hours that no plan can beat, once that is proved.
    """

    def __init__(
        self,
        method: Method[Any],
        objective: Objective,
        start: Evaluation,
        seed: int,
        began: float,
        progress: Callable[[Progress], None] | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._method, self._objective, self._start = method, objective, start
        self._began, self._progress, self._checkpoint = began, progress, checkpoint
        # A stream of its own, so that the search does not repeat the draws of a random start.
        self._random = np.random.default_rng([seed, 1])
        self._initial_value = float(start.value[0])
        self._state: Any = None
        self._rounds: Rounds | None = None  # at fixed flows, until the method has begun
        self._rows = np.empty((0, len(Progress._fields)))
        self.history: list[Progress] = []
        self.equilibria, self.missed = len(start._equilibria), 0
        self.lower_bound: float | None = None
        self.best_splits, self.best_value = start.splits[0], self._initial_value
        self.status = Status(self.best_splits, self.best_value)

    def run(
        self, max_iterations: float, *, proves_bound: bool, has_rounds: bool, tries_logit: bool
    ) -> Status:
        """The status at the end, with the reason for it."""
        if self._checkpoint is not None and self._checkpoint.saved is not None:
            self._restore(self._checkpoint, self._checkpoint.saved)
        try:
            reason = self._iterate(max_iterations, proves_bound, has_rounds, tries_logit)
        except OutOfTimeError:
            reason = TIME_LIMIT
        except KeyboardInterrupt:
            reason = INTERRUPTED
        finally:
            if self._checkpoint is not None:
                self._checkpoint.flush()
        if not self.history or self.history[-1].equilibria < self.equilibria:
            self.history.append(self._row())  # of the iteration that was cut short
        self.status = self.status._replace(stop_reason=reason)
        return self.status

    @property
    def has_begun(self) -> bool:
        """Whether the method has a state, as it has not if time ran out in an earlier stage."""
        return self._state is not None

    def _iterate(
        self, max_iterations: float, proves_bound: bool, has_rounds: bool, tries_logit: bool
    ) -> str:
        if not self.history:
            self._record()
        if self._state is None and proves_bound:
            self._objective.check_time()
            deadline = time.perf_counter() + _BOUND_SHARE * self._objective.seconds_left
            with compiling_until(self._objective._solver.deadline):
                self.lower_bound, hint = relax(self._objective, self._start, deadline)
            self._objective = self._objective._replace(hints=(hint,))
        if not self._objective.plans.basis.shape[1]:
            return "no split is free to change"
        if self._state is None and tries_logit and continuation.is_worthwhile(self._objective):
            hint = continuation.continued(self._objective, self._start)
            self._objective = self._objective._replace(hints=(hint,))
        objective = self._objective._replace(_observer=self._observe)
        with compiling_until(objective._solver.deadline):
            if self._state is None:
                start = self._best_of_rounds(objective) if has_rounds else self._start
                self._move_to(self._first_state(objective, start))
                self._rounds = None
                self._keep(at_once=True)
            while not self.status.stop_reason:
                if len(self.history) > max_iterations:
                    return "iteration limit"
                objective.check_time()
                self._move_to(self._method.step(objective, self._state, self._random))
                self._record()
        return self.status.stop_reason

    def _best_of_rounds(self, objective: Objective) -> Evaluation:
        """The rounds add no row to the history, but each is kept in the checkpoint."""
        self._rounds = self._rounds or Rounds(self._start)
        while not self._rounds.is_done:
            self._rounds = next_round(objective, self._rounds, self._random)
            self._keep(at_once=True)
            if self._rounds.number == 1 and isinstance(self._method, Gradient):
                # The first round finds most routes, so the gradient can compile on an idle core.
                meanwhile(partial(objective.gradient, self._rounds.best))
        return self._rounds.best

    def _first_state(self, objective: Objective, start: Evaluation) -> Any:
        """The method gets a copy of the start, which it may change in place."""
        start = replace(start, splits=start.splits.copy(), value=start.value.copy())
        return self._method.init(objective, start, self._random)

    def _move_to(self, state: Any) -> None:
        if state is None:
            raise InputError("a method's init and step must return its state, not None")
        status = self._method.status(state)
        if not isinstance(status, Status):
            raise InputError(f"a method's status must be a Status, not {type(status).__name__}")
        splits = np.array(status.splits, float)
        if splits.shape != self.best_splits.shape:
            raise InputError(
                f"a Status holds one plan, [{len(self.best_splits)}], not {list(splits.shape)}"
            )
        if not np.isfinite(splits).all():
            raise InputError("a Status holds a plan whose splits are not all finite")
        if np.ndim(status.value):
            raise InputError(f"a Status holds one value, not {list(np.shape(status.value))}")
        self._state, self.status = state, status._replace(splits=splits, value=float(status.value))

    def _observe(self, evaluation: Evaluation, is_tight: bool) -> None:
        solved = evaluation._equilibria
        self.equilibria += len(solved)
        self.missed += int(np.count_nonzero(~solved.converged))
        better = np.flatnonzero(is_tight & (evaluation.value < self.best_value))
        if better.size:
            plans, dtype = self._objective.plans, self._objective.problem.dtype
            better = better[is_feasible(plans, evaluation.splits[better], dtype)]
        if better.size:
            best = better[evaluation.value[better].argmin()]
            self.best_splits, self.best_value = (
                evaluation.splits[best].copy(),
                float(evaluation.value[best]),
            )

    def _restore(self, checkpoint: Checkpoint, saved: Mapping[str, Any]) -> None:
        """Stand where an earlier search stood. That is work to be done whatever the time."""
        objective = self._objective._within(self._objective.space, np.inf)
        rows = saved["history"].tolist()
        self.history = [Progress(int(row), int(solved), *rest) for row, solved, *rest in rows]
        self.equilibria = saved["equilibria"]
        if checkpoint.restarts:
            best = objective(objective.plans.project(saved["best_splits"]), self._start)
            self._start = min(best, self._start, key=lambda evaluation: evaluation.value[0])
            self.best_splits, self.best_value = self._start.splits[0], float(self._start.value[0])
            self.status = Status(self.best_splits, self.best_value)
            return
        if self._probes is not None and not self._is_same_function(saved):
            raise checkpoint.refusal("is of a search that differs in: objective")
        self._objective = self._objective._replace(hints=tuple(saved["hints"]))
        if saved["state"] is None:
            self._rounds = checkpoint.restored("rounds", Rounds(self._start), objective)
        else:
            like = self._first_state(objective, self._start)
            self._move_to(checkpoint.restored("state", like, objective))
        self._random.bit_generator.state = saved["random"]
        self.best_splits, self.best_value = saved["best_splits"], saved["best_value"]
        self.missed, self.lower_bound = saved["missed"], saved["lower_bound"]

    @cached_property
    def _probes(self) -> Values | None:
        """A user's function cannot be stored, so it is known by some of its values."""
        return None if self._objective.is_travel_time else self._objective._probed(self._start)

    def _is_same_function(self, saved: Mapping[str, Any]) -> bool:
        assert self._probes is not None
        rounding = 10 * _ROUNDING[self._objective.problem.dtype]
        return np.allclose(saved["probes"], self._probes, rounding, 0, equal_nan=True) and bool(
            np.isclose(saved["initial_value"], self._initial_value, _SAME_START, 0)
        )

    def _record(self) -> None:
        self.history.append(self._row())
        self._keep()
        if self._progress is not None:
            self._progress(self.history[-1])

    def _keep(self, *, at_once: bool = False) -> None:
        if self._checkpoint is None or (self._state is None and self._rounds is None):
            return
        # Only the new rows are converted, or a long search would slow down as it goes.
        self._rows = np.vstack([self._rows, *self.history[len(self._rows) :]])
        problem = self._objective.problem
        self._checkpoint.keep(
            {
                "state": self._state,
                "rounds": self._rounds,
                "best_splits": self.best_splits,
                "best_value": self.best_value,
                "initial_value": self._initial_value,
                "probes": self._probes,
                "demand": np.asarray(problem.demand),
                "pairs": roads_of(problem).id.hex(),
                "equilibria": self.equilibria,
                "missed": self.missed,
                "lower_bound": self.lower_bound,
                "hints": self._objective.hints,
                "random": self._random.bit_generator.state,
                "history": self._rows,
                "seconds": time.perf_counter() - self._began,
            }
        )
        if at_once:
            self._checkpoint.flush()

    def _row(self) -> Progress:
        seconds, value = time.perf_counter() - self._began, float(self.status.value)
        return Progress(len(self.history), self.equilibria, seconds, value, self.best_value)


def is_feasible(plans: FeasiblePlans, splits: Variables, dtype: Any = float) -> Any:
    """For one plan or each of a batch, but for the rounding of a type."""
    return abs(plans.project(splits) - splits).max(axis=-1) <= _ROUNDING[np.dtype(dtype)]
