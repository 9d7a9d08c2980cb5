"""A plan as an additional file of SUMO's."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsig._io.signal_table import feasible_plan
from jaxsig._io.sumo.files import xml_bytes
from jaxsig._io.sumo.programs import Program
from jaxsig._io.sumo.simulator import Simulator
from jaxsig._model.columns import as_label
from jaxsig._model.problem import Problem
from jaxsig._model.rounding import round_plan
from jaxsig._model.simulation import Observed

PLAN = "plan.add.xml"

_DIGITS = 3  # SUMO counts milliseconds


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SumoScenario:
    """What writing and simulating a plan need of a scenario. It is a problem's `Original`.

    Attributes:
        vehicles: How many depart in an hour.
        demand: The veh/h of all the pairs that were read.
        lane_group: That of each queue at a signal, by link_id. Queues with a turn in common are in
            one group, as the simulator does not tell which lane a vehicle took.
    """

    programs: Mapping[str, Program]
    simulator: Simulator
    vehicles: float
    demand: float
    lane_group: Mapping[str, int]

    @property
    def resolution(self) -> float:
        return 1.0

    def retimed(self, problem: Problem, splits: Float[ArrayLike, " phases"]) -> dict[str, bytes]:
        """The programs under a plan. Today's plan gives today's programs, actuated or not."""
        plan = feasible_plan(problem, splits)
        before = {name: [p.duration for p in own.phases] for name, own in self.programs.items()}
        stated: dict[object, float] = dict(
            zip((junction for junction, _ in problem.phases), problem.offset, strict=True)
        )
        offsets = {
            name: round(stated.get(as_label(name), own.offset), _DIGITS)  # a cut has only some
            for name, own in self.programs.items()
        }
        is_moved = any(offsets[n] != round(own.offset, _DIGITS) for n, own in self.programs.items())
        if self._durations(problem, plan) == before and not is_moved:
            logics = [program.as_it_is() for program in self.programs.values()]
        else:
            after = self._durations(problem, round_plan(problem, plan, seconds=self.resolution))
            logics = [
                program.retimed(after[name], offsets[name])
                if as_label(name) in stated
                else program.as_it_is()
                for name, program in self.programs.items()
            ]
        return {PLAN: xml_bytes("additional", logics)}

    def simulate(
        self, files: Mapping[str, bytes], seed: int, seconds: float, stop: threading.Event
    ) -> Observed:
        """Run what `retimed` gave."""
        return self.simulator.run(files[PLAN], seed, seconds, stop)

    def _durations(
        self, problem: Problem, splits: Float[np.ndarray, " phases"]
    ) -> dict[str, list[float]]:
        seconds = np.round(splits * problem.cycle + problem._layout.phases.lost_time, _DIGITS)
        new: dict[object, float] = dict(zip(problem.phases, seconds.tolist(), strict=True))
        return {
            name: [new.get((as_label(name), n), p.duration) for n, p in enumerate(program.phases)]
            for name, program in self.programs.items()
        }
