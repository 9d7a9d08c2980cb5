"""The interface of a file format whose plans a simulator can run."""

import threading
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float

from jaxsig._model.problem import Original


class SimulatorError(RuntimeError):
    """The simulator is missing, failed, or did not finish."""


# For each vehicle or flow that may re-route, the share of it on each route. One without any route
# runs as the scenario's files state it. Only the simulator's own format reads the names.
Routes = Mapping[str, Mapping[str, float]]


class Habits(NamedTuple):
    """The routes that drivers take, and the times that they have seen on them."""

    routes: Routes
    turns: Mapping[str, Sequence[float]]  # the seconds that vehicles took in all, and their number


class Observed(NamedTuple):
    """One run of a simulator."""

    trip_time: float  # the mean, in seconds
    flow: Float[np.ndarray, " lane_groups"]  # veh/h
    delay: Float[np.ndarray, " lane_groups"]  # seconds a vehicle
    # What the user should be told of it: by kind, so that several runs say each thing once.
    notes: Mapping[str, str] = MappingProxyType({})
    # For each class of vehicle: its mean trip in seconds, and the number of its trips.
    classes: Mapping[str, Sequence[float]] = MappingProxyType({})
    # In a run on given routes: its times, and the routes of the drivers who were given none.
    driven: Habits | None = None

    def for_people(self, occupancy: Mapping[str, float]) -> "Observed":
        """With the mean trip of a person in place of that of a vehicle."""
        times, trips = np.array(list(self.classes.values())).T
        people = trips * [occupancy.get(name, 1) for name in self.classes]
        # As a ratio, so that vehicles that SUMO never ran still count.
        ratio = np.average(times, weights=people) / np.average(times, weights=trips)
        return self._replace(trip_time=float(ratio * self.trip_time))


def mean_of(runs: Sequence[Observed]) -> Observed:
    """The mean of each measure over several runs."""
    trip_time, flow, delay, *_ = zip(*runs, strict=True)
    return Observed(float(np.mean(trip_time)), np.mean(flow, axis=0), np.mean(delay, axis=0))


class Runner(Protocol):
    """What runs a scenario."""

    def program(self) -> str:
        """The path of the simulator.

        Raises:
            SimulatorError: If there is none, or it would not run a plan for this scenario.
        """

    @property
    def fingerprint(self) -> str:
        """A hash of all that a run depends on, but for its plan and its seed."""


class Learning(Protocol):
    """How a scenario's drivers change their routes from one day to the next."""

    @property
    def start(self) -> Habits:
        """Before any day: nobody has a route yet, or has seen a time."""

    def next_day(self, habits: Habits, driven: Habits, day: int, seed: int) -> Habits:
        """After a run on `habits`. `day` counts from 0 since the plan last changed."""


@runtime_checkable
class Simulated(Original, Protocol):
    """Timings that came with a scenario for a simulator."""

    @property
    def simulator(self) -> Runner: ...

    @property
    def vehicles(self) -> float:
        """How many depart in an hour."""

    @property
    def demand(self) -> float:
        """The veh/h of all the pairs that stand for them."""

    @property
    def lane_group(self) -> Mapping[str, int]:
        """The position in `Observed` of each link that has a signal, by link_id."""

    def learning(self) -> Learning:
        """Its drivers, from day to day."""

    def simulate(
        self,
        files: Mapping[str, bytes],
        seed: int,
        seconds: float,
        stop: threading.Event,
        routes: Routes | None = None,
    ) -> Observed:
        """Run what `retimed` gave, for at most `seconds` or until `stop`.

        Raises:
            SimulatorError: With the cause.
        """
