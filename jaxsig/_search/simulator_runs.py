"""Runs plans in a problem's simulator: on several seeds, or day after day as drivers re-route."""

import math
import threading
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsig._assignment.solvers.devices import usable_cores
from jaxsig._errors import InputError
from jaxsig._model.originals import to_write
from jaxsig._model.plan import Plan
from jaxsig._model.problem import Problem
from jaxsig._model.simulation import Habits, Learning, Simulated, SimulatorError
from jaxsig._search.checkpoint import Checkpoint
from jaxsig._search.finished_runs import FinishedRuns, Run

_SEEDS = 2**31  # that a simulator takes

_Job = tuple[Mapping[str, bytes], Habits | None, int]  # a plan's files, its drivers, and a seed


class Settled(NamedTuple):
    """Drivers after some days under a plan."""

    habits: Habits
    trip_times: list[float]  # the mean of each day, in seconds


def scenario_of(problem: Problem) -> Simulated:
    """What the simulator would run."""
    if not isinstance(scenario := problem._provenance.original, Simulated):
        raise InputError("--simulate (simulate=) needs a SUMO scenario with its own signals")
    return scenario


def trip_times(runs: Iterable[Run]) -> np.ndarray:
    """The mean trip of each run, in seconds."""
    return np.array([run.observed.trip_time for run in runs])


class SimulatorRuns:
    """Makes runs side by side, within a deadline, and none that a checkpoint already has.

    Without `habits`, vehicles run as the scenario's files state them. If the problem has an
    occupancy, the mean trip is that of a person.

    Args:
        report: Called before any runs, and after each.

    Attributes:
        count: The runs so far.
        deadline: On `perf_counter`. A run that would pass it raises a `SimulatorError`.
        longest: The seconds after which a run counts as hung, and does so too.
    """

    def __init__(
        self,
        problem: Problem,
        checkpoint: Checkpoint | None = None,
        report: Callable[[], None] = lambda: None,
    ) -> None:
        self._problem, self._scenario, self._report = problem, scenario_of(problem), report
        self.finished = FinishedRuns(checkpoint, self._scenario)
        self.count, self.deadline, self.longest = 0, math.inf, math.inf

    def files(self, plan: Plan) -> dict[str, bytes]:
        """A plan as the simulator reads it."""
        return self._scenario.retimed(*to_write(self._problem, plan))

    def on_seeds(self, plan: Plan, seeds: Iterable[int], habits: Habits | None = None) -> list[Run]:
        """A run for each seed, with everyone on the same routes."""
        files = self.files(plan)
        return list(self._run([(files, habits, seed) for seed in seeds]))

    def side_by_side(
        self, plans: Sequence[Plan], seeds: Iterable[int]
    ) -> Generator[Run, None, None]:
        """A run of each plan on the first seed, then on the second, and so on."""
        files = [self.files(plan) for plan in plans]
        return self._run([(own, None, seed) for seed in seeds for own in files])

    def settle(
        self, plans: Sequence[Plan], days: int, habits: Habits | None = None, *, seed: int = 0
    ) -> list[Settled]:
        """Let drivers re-route under each plan. Day d has the seed `seed + d` under all of them."""
        files = [self.files(plan) for plan in plans]
        settled = [Settled(habits or self._learning.start, []) for _ in plans]
        for day in range(days if any(own.habits.routes for own in settled) else 0):
            jobs = [
                (plan, own.habits, seed + day) for plan, own in zip(files, settled, strict=True)
            ]
            for position, (observed, _) in enumerate(list(self._run(jobs))):
                assert observed.driven is not None
                before, times = settled[position]
                after = self._learning.next_day(before, observed.driven, day, (seed + day) % _SEEDS)
                settled[position] = Settled(after, [*times, observed.trip_time])
        return settled

    @cached_property
    def _learning(self) -> Learning:
        return self._scenario.learning()

    def _run(self, jobs: Sequence[_Job]) -> Generator[Run, None, None]:
        stop = threading.Event()

        def run(job: _Job) -> Run:
            files, habits, seed = job[0], job[1], int(job[2]) % _SEEDS
            routes = habits.routes if habits else None
            if kept := self.finished.get(files, routes, seed):
                return kept
            began = time.perf_counter()
            if (left := self.deadline - began) <= 0:
                raise SimulatorError("the time limit left no time for SUMO")
            observed = self._scenario.simulate(files, seed, min(left, self.longest), stop, routes)
            done = Run(observed, time.perf_counter() - began)
            self.finished.keep(files, routes, seed, done)
            return done

        with ThreadPoolExecutor(usable_cores()) as pool:
            try:
                self._report()
                for done in pool.map(run, jobs):
                    if occupancy := self._problem._provenance.occupancy:
                        done = done._replace(observed=done.observed.for_people(occupancy))
                    self.count += 1
                    yield done
                    self._report()
            finally:
                stop.set()
