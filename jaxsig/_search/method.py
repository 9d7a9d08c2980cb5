"""What a search method has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from jaxsig._errors import InputError, choose
from jaxsig._search.objective import Objective, Plan

State = TypeVar("State")


class Status(NamedTuple):
    """Where a search stands after a step."""

    splits: Plan
    total_time: float  # vehicle-hours
    stop_reason: str = ""  # empty while it goes on
    details: Mapping[str, Any] = {}  # numbers, flags and words of the method's own


class Method(ABC, Generic[State]):
    """A search is `init` and `step`. A subclass is a frozen dataclass of its options.

    A state is a named tuple of NumPy arrays, numbers and strings, so that it can be stored.
    """

    returns_best: ClassVar[bool] = True  # rather than the plan at which it stops

    @classmethod
    def configured(cls, options: Mapping[str, Any]) -> Self:
        """The method with these options, or an error that names the valid ones."""
        known = {field.name: field for field in fields(cls)}  # type: ignore[arg-type]
        for name in options:
            choose("option", name, known)
        return cls(**options)

    @abstractmethod
    def init(self, objective: Objective, splits: Plan, random: np.random.Generator) -> State:
        """The state at a feasible plan."""

    @abstractmethod
    def step(self, objective: Objective, state: State, random: np.random.Generator) -> State:
        """One iteration, which is one row of the history."""

    @abstractmethod
    def status(self, state: State) -> Status:
        """What the loop needs to know of a state."""


def check_number(
    name: str, value: Any, *, above: float = 0, below: float = np.inf, whole: bool = False
) -> None:
    """Refuse an option that is not a number strictly between two bounds."""
    kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
    if isinstance(value, bool) or not isinstance(value, kinds) or not above < value < below:
        bounds = f"from {above + 1:g}" if whole else f"above {above:g}"
        bounds += f" and below {below:g}" if below < np.inf else ""
        kind = "whole number" if whole else "number"
        raise InputError(f"{name} must be a {kind} {bounds}, not {value!r}")
