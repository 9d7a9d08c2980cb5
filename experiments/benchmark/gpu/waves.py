"""The order of work: a wave of rows warms up together, and then one side is timed at a time."""

import math
import sys
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import numpy as np

from experiments.benchmark import reference, workloads
from experiments.benchmark.cases import Case
from experiments.benchmark.gpu.sides import Answer, JaxsigSide, PytrafSide, Side, start_process
from experiments.benchmark.gpu.table import Table
from experiments.benchmark.gpu.works import GAPS, Work, loaded
from experiments.benchmark.measuring import ENOUGH_SECONDS, Measurement, cores, kill, new_processes

_THREADS = 256  # they only wait, so every side of a wave can have one


def in_waves(works: Sequence[Work], width: int) -> list[Sequence[Work]]:
    """At most `width` wide batches in each. The small ones come last, and need little memory."""
    waves = max(1, math.ceil(sum(not work.is_small for work in works) / width))
    return [works[first::waves] for first in range(waves)]


class Schedule:
    """Fills a table. A side that fails or passes a time limit is recorded, and the rest go on."""

    def __init__(
        self, table: Table, without: Collection[str], step_seconds: float, total_seconds: float
    ) -> None:
        self._table, self._without = table, without
        self._enough = 0.0 if table.quick else ENOUGH_SECONDS
        self._began, self._step_seconds = time.monotonic(), step_seconds
        self._deadline = self._began + total_seconds
        self._threads = ThreadPoolExecutor(_THREADS)
        self._helpers = new_processes(cores(), start_process, table.quick, True)
        self._starts: dict[tuple[Case, int], Future] = {}

    def run(self, waves: Sequence[Sequence[Work]]) -> None:
        for work in (work for wave in waves for work in wave):
            for dtype in self._dtypes(work):
                self._start(work, dtype)
        answers: dict[Side, Answer] = {}
        for wave in waves:
            if time.monotonic() < self._deadline:
                answers = self._run_wave(wave, answers)
            else:
                for work in wave:
                    self._table.skip(work.kind, work.case.name, "out of time")
        self._check(answers)

    def close(self) -> None:
        kill(self._helpers)
        self._threads.shutdown()

    def _run_wave(self, wave: Sequence[Work], earlier: dict[Side, Answer]) -> dict[Side, Answer]:
        sides = [side for work in wave for side in self._sides(work)]
        try:
            limit = self._limit()
            warming = {side: self._begin(side, side.warm_up, "warm") for side in sides}
            self._check(earlier)
            warm = [side for side in sides if self._succeeds(side, warming[side], limit)]
            wait(self._starts.values(), limit - time.monotonic())
            answers = {}
            for side in warm:
                if self._succeeds(side, timed := self._begin(side, side.time, "timed")):
                    answers[side] = answer = timed.result()
                    self._table.record(side, answer.timing, len(answer.flows))
                kill(side.pool)  # only then does JAX return the device's memory
            return answers
        finally:
            for side in sides:
                kill(side.pool)

    def _dtypes(self, work: Work) -> list[str]:
        return ["float64"] if work.is_small or "float32" in self._without else list(GAPS)

    def _sides(self, work: Work) -> list[Side]:
        def jaxsig_side(dtype: str, on_cpu: bool) -> Side:
            start = self._start(work, dtype)
            return JaxsigSide(work, dtype, start, on_cpu=on_cpu, quick=self._table.quick)

        sides = [jaxsig_side(dtype, on_cpu=False) for dtype in self._dtypes(work)]
        if "cpu" not in self._without:
            sides.append(jaxsig_side("float64", on_cpu=True))
        suits_pytraf = work.kind in ("similar", "random") and not work.is_small
        if suits_pytraf and "pytraf" not in self._without:
            sides.append(PytrafSide(work))
        return sides

    def _start(self, work: Work, dtype: str) -> Future | None:
        """The current plan's equilibrium. For gradients it holds the routes of all the plans."""
        if work.kind == "random":
            return None
        case, served = work.case_in(dtype), work.count if work.kind == "gradient" else 0
        if (case, served) not in self._starts:
            plans = np.asarray(loaded(work.case).splits)[None]
            plans = np.vstack([plans, work.plans(dtype)]) if served else plans
            solving = self._helpers.submit(workloads.first_of, case, plans, GAPS[dtype])
            self._starts[case, served] = solving
        return self._starts[case, served]

    def _check(self, answers: dict[Side, Answer]) -> None:
        """Every plan of every side, on all cores."""
        checking = {}
        for side, (timing, flows, _) in answers.items():
            count = min(cores(), len(flows))
            plans, flows = (np.array_split(x, count) for x in (side.plans[: len(flows)], flows))
            checking[side] = self._helpers.map(
                _checked, [side.work.case] * count, plans, [timing] * count, flows
            )
        for side, parts in checking.items():
            timing = _worst(list(parts))
            faults = reference.faults(timing, GAPS[side.dtype], side.dtype)
            if not answers[side].is_finite:
                faults.append(f"{side.name} has gradients that are not finite")
            self._table.record(side, timing, len(answers[side].flows), faults)
            self._say(side, f"checked, gap {timing.gap:.1e}")

    def _begin(self, side: Side, step: Callable[[float], Any], done: str) -> Future:
        def run() -> Any:
            result = step(self._enough)
            self._say(side, done)
            return result

        return self._threads.submit(run)

    def _limit(self) -> float:
        return min(time.monotonic() + self._step_seconds, self._deadline)

    def _succeeds(self, side: Side, step: Future, limit: float | None = None) -> bool:
        if not wait([step], (limit or self._limit()) - time.monotonic()).done:
            reason = "out of time"
        elif error := step.exception():
            reason = f"{type(error).__name__}: {error}"
        else:
            return True
        kill(side.pool)
        self._table.fail(side, reason)
        self._say(side, f"failed, {reason}")
        return False

    def _say(self, side: Side, news: str) -> None:
        row = f"{side.work.kind}, {len(side.plans):,} plans on {side.work.case.name}"
        sys.stderr.write(f"{time.monotonic() - self._began:4.0f} s  {row}, {side.name}: {news}\n")


def _checked(case: Case, plans: np.ndarray, timing: Measurement, flows: np.ndarray) -> Measurement:
    return reference.checked(loaded(case), plans, timing, flows)


def _worst(parts: list[Measurement]) -> Measurement:
    def most(values: list[float | None]) -> float | None:
        return None if None in values else float(np.max(values))  # which keeps a NaN

    gap, imbalance = most([p.gap for p in parts]), most([p.imbalance for p in parts])
    return replace(parts[0], gap=gap, imbalance=imbalance)
