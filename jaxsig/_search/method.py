"""What a search method has to provide."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from jaxsig._gradients.objective import Evaluation, Objective, Variables

State = TypeVar("State")


class Status(NamedTuple):
    """Where a search stands after a step.

    Attributes:
        splits: [phases] The method's present plan.
        value: The objective's value for that plan.
        stop_reason: Why the search should end; empty while it goes on.
        details: Numbers, flags and words for `Result.details`.
    """

    splits: Variables
    value: float
    stop_reason: str = ""
    details: Mapping[str, Any] = {}


class Method(ABC, Generic[State]):
    """A search is `init`, `step` and `status`. A subclass is a frozen dataclass of its options.

    All that changes goes in the state: a named tuple, dataclass or dict of arrays, numbers,
    strings and evaluations. `optimize` keeps the history, the budget, the checkpoint and the best
    feasible plan that the objective has been called with.

    Attributes:
        returns_best: Whether the result is that best plan, or the one at which the method stops.
    """

    returns_best: ClassVar[bool] = True

    @abstractmethod
    def init(self, objective: Objective, start: Evaluation, random: np.random.Generator) -> State:
        """The state at a feasible plan, `start.splits[0]`. A resumed search calls it again."""

    @abstractmethod
    def step(self, objective: Objective, state: State, random: np.random.Generator) -> State:
        """One iteration, which is one row of the history. Use `random` for all random numbers."""

    @abstractmethod
    def status(self, state: State) -> Status:
        """The method's present plan and value, and whether to stop."""


def name_of(method: Method[Any]) -> str:
    """What results and checkpoints call a method."""
    return type(method).__name__.lower()


def options_of(method: Method[Any]) -> dict[str, Any]:
    """A method's options, defaults included."""
    if dataclasses.is_dataclass(method):
        return {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    return {name: value for name, value in vars(method).items() if not name.startswith("_")}


def has_gained(value: float, before: float, tolerance: float) -> bool:
    """Whether a value is below an earlier one by more than a share of its size."""
    return bool(value < before and (before == np.inf or before - value > tolerance * abs(before)))


def has_stalled(milestones: Sequence[float] | np.ndarray, latest: int, tolerance: float) -> bool:
    """Whether the latest of a series of best values together gained less than the tolerance."""
    if len(milestones) <= latest:
        return False
    return not has_gained(milestones[-1], milestones[-1 - latest], tolerance)
