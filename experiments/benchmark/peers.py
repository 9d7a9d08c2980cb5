"""pytraf and AequilibraE behind one call, on every core. Neither offers a warm start.

The workers import this module, so it avoids JAX: their memory is the peer's own.
"""

import importlib
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmark.measuring import Measurement, cores, new_processes, peak_bytes, repeat

_MAX_ITERATIONS = 100_000  # so that only the gap stops a peer
_WARM_UP_GAP = 1e-1
_PILOT_GAP = 1e-3


@dataclass(frozen=True)
class Roads:
    """A BPR problem but for its capacities, as columns. Nodes are numbered from 0."""

    links: dict[str, np.ndarray]  # from_node, to_node, free_flow_time, b, power
    trips: dict[str, np.ndarray]  # origin, destination, flow
    no_through: np.ndarray  # a flag for each node


class Pytraf:
    """Gradient projection on routes, in Rust."""

    package = "pytraf"

    def __init__(self, roads: Roads) -> None:
        self._roads = roads
        self._pytraf = importlib.import_module(self.package)

    def set_capacity(self, capacity: np.ndarray) -> None:
        self._network = self._pytraf.Network.from_tables(
            self._roads.links | {"capacity": capacity}, is_centroid=self._roads.no_through
        )
        if not hasattr(self, "_demand"):
            self._demand = self._pytraf.Demand.from_table(self._network, self._roads.trips)

    def solve(self, gap: float, threads: int) -> np.ndarray:
        options = {"gap": gap, "max_iter": _MAX_ITERATIONS, "threads": threads}
        return self._network.assign(self._demand, **options).links.flow


class Aequilibrae:
    """Bi-conjugate Frank-Wolfe, in Cython. Zones must all bar through traffic, or none."""

    package = "aequilibrae"

    def __init__(self, roads: Roads) -> None:
        os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
        logging.disable(logging.WARNING)
        import pandas as pd
        from aequilibrae import matrix, paths

        links, trips = pd.DataFrame(roads.links), roads.trips
        ends = np.stack([trips["origin"], trips["destination"]])
        zones = np.union1d(ends, np.flatnonzero(roads.no_through))
        self._paths, self._links = paths, links.index + 1
        self._graph = paths.Graph()
        self._graph.network = links.assign(
            link_id=self._links,
            a_node=links.from_node + 1,
            b_node=links.to_node + 1,
            direction=1,
            capacity=1.0,
        )
        self._graph.prepare_graph(zones + 1)
        self._graph.set_graph("free_flow_time")
        self._graph.set_blocked_centroid_flows(bool(roads.no_through.any()))

        self._trips = matrix.AequilibraeMatrix()
        self._trips.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
        self._trips.index[:] = zones + 1
        self._trips.matrices[:] = 0
        self._trips.matrices[(*np.searchsorted(zones, ends), 0)] = trips["flow"]
        self._trips.computational_view(["trips"])

    def set_capacity(self, capacity: np.ndarray) -> None:
        self._graph.graph["capacity"] = capacity[self._graph.graph.link_id - 1]

    def solve(self, gap: float, threads: int) -> np.ndarray:
        cars = self._paths.TrafficClass("cars", self._graph, self._trips)
        assignment = self._paths.TrafficAssignment()
        assignment.set_classes([cars])
        assignment.set_vdf("BPR")
        assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
        assignment.set_capacity_field("capacity")
        assignment.set_time_field("free_flow_time")
        assignment.set_cores(threads)  # first, or the algorithm keeps threads for every core
        assignment.set_algorithm("bfw")
        assignment.max_iter, assignment.rgap_target = _MAX_ITERATIONS, gap
        assignment.execute(log_specification=False)
        loads = cars.results.get_load_results().trips_tot
        return loads.reindex(self._links, fill_value=0.0).to_numpy()


Peer = type[Pytraf] | type[Aequilibrae]


class Team:
    """Worker processes that each hold a peer, and solve plans as they become free."""

    def __init__(self, peer: Peer, roads: Roads, processes: int, threads: int) -> None:
        self.name = f"{peer.package} ({processes} proc. x {threads} thr.)"
        self.pool = new_processes(processes, _start_worker, peer, roads)
        self._processes, self._threads = processes, threads
        self._peaks: dict[int, int] = {}

    @property
    def peak_bytes(self) -> int:
        return sum(self._peaks.values())

    def warm_up(self, capacities: np.ndarray) -> None:
        """Return once every worker has started and solved something."""
        while len(self._peaks) < self._processes:
            self.solve(capacities, _WARM_UP_GAP)

    def solve(self, capacities: np.ndarray, gap: float) -> tuple[np.ndarray, float]:
        """[plans, links] flows, and the seconds from the first plan's start to the last's end."""
        answers = list(self.pool.map(partial(_solve, gap, self._threads), capacities))
        self._peaks |= {answer.process: answer.peak_bytes for answer in answers}
        seconds = max(a.ended for a in answers) - min(a.began for a in answers)
        return np.stack([answer.flow for answer in answers]), seconds


@contextmanager
def fastest_team(peer: Peer, roads: Roads, capacities: np.ndarray, enough: float) -> Iterator[Team]:
    """Threads or processes on all cores, whichever is faster in a pilot on a few of the plans."""
    few = capacities[: 2 * cores()]
    shapes = {(1, cores()), (min(cores(), len(few)), 1)}
    teams = [Team(peer, roads, *shape) for shape in sorted(shapes)]

    def pilot(team: Team) -> float:
        team.warm_up(few)
        return repeat(lambda: team.solve(few, _PILOT_GAP)[1], enough / 3)[0]

    try:
        yield min(teams, key=pilot)
    finally:
        for team in teams:
            team.pool.shutdown(cancel_futures=True)


def time_peer(
    peer: Peer, roads: Roads, capacities: np.ndarray, gap: float, enough: float
) -> tuple[Measurement, np.ndarray]:
    """What it costs a peer to solve each row of `capacities`, and its flows."""
    with fastest_team(peer, roads, capacities, enough) as team:
        flow = np.empty(0)

        def run() -> float:
            nonlocal flow
            flow, seconds = team.solve(capacities, gap)
            return seconds

        return Measurement(team.name, *repeat(run, enough), team.peak_bytes), flow


class _Answer(NamedTuple):
    flow: np.ndarray
    began: float
    ended: float
    process: int
    peak_bytes: int


_worker: dict[str, Any] = {}


def _start_worker(peer: Peer, roads: Roads) -> None:
    _worker.update(peer=peer(roads), capacity=None)


def _solve(gap: float, threads: int, capacity: np.ndarray) -> _Answer:
    began = time.time()  # a clock that processes share
    # Repeats of one plan do not pay for building its network, as jaxsig's do not.
    if not np.array_equal(capacity, _worker["capacity"]):
        _worker["peer"].set_capacity(capacity)
        _worker["capacity"] = capacity
    flow = _worker["peer"].solve(gap, threads)
    return _Answer(flow, began, time.time(), os.getpid(), peak_bytes())
