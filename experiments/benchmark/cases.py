"""The networks and plans to measure on. A case is small enough to send to another process."""

import os
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

import jaxsig
from experiments.networks import street_grid

NOISE = 0.02  # the standard deviation added to each split


class UnavailableError(Exception):
    """Data or a peer is missing. The message says how to get it."""


@dataclass(frozen=True)
class Public:
    """A TNTP network under JAXSIG_DATA."""

    name: str
    has_signals: bool = True
    cost: str = "bpr"
    demand_scale: float = 1.0

    def load(self) -> jaxsig.Problem:
        network = public_path(f"tntp/{self.name}")
        signals = public_path(f"signals/{self.name}.csv") if self.has_signals else None
        return jaxsig.load(network, signals=signals, cost=self.cost, demand_scale=self.demand_scale)


@dataclass(frozen=True)
class BuiltIn:
    """A network that comes with jaxsig."""

    name: str
    cost: str = "bpr"

    def load(self) -> jaxsig.Problem:
        return jaxsig.load(self.name, cost=self.cost)


@dataclass(frozen=True)
class Generated:
    """A `street_grid`."""

    signals: int
    cost: str = "bpr"
    seed: int = 0

    @property
    def name(self) -> str:
        return f"grid of {self.signals:,} signals"

    def load(self) -> jaxsig.Problem:
        return street_grid(self.signals, seed=self.seed, cost=self.cost)


@dataclass(frozen=True)
class Rugged:
    """A `street_grid` of short blocks under Webster, where signals cause most of a trip's time."""

    signals: int
    seed: int

    @property
    def name(self) -> str:
        return f"rugged grid of {self.signals} signals"

    def load(self) -> jaxsig.Problem:
        grid = street_grid(self.signals, seed=self.seed, load=0.3, cost="webster")
        return grid.replace(free_flow_time=np.asarray(grid.free_flow_time) / 4)


@dataclass(frozen=True)
class Scenario:
    """A SUMO scenario under JAXSIG_DATA."""

    name: str

    def load(self) -> jaxsig.Problem:
        return jaxsig.load(public_path(f"sumo/{self.name}"))


@dataclass(frozen=True)
class UnderLogit:
    """Another case, at the default scale."""

    case: Public | Generated | Scenario

    @property
    def name(self) -> str:
        return self.case.name

    def load(self) -> jaxsig.Problem:
        return self.case.load().replace(route_choice=jaxsig.Logit())


@dataclass(frozen=True)
class InFloat32:
    """Another case, rounded."""

    case: "Case"

    def load(self) -> jaxsig.Problem:
        return jax.tree.map(lambda values: values.astype(np.float32), self.case.load())


Case = Public | BuiltIn | Generated | Rugged | Scenario | UnderLogit | InFloat32

SIOUX_FALLS, ANAHEIM = Public("SiouxFalls"), Public("Anaheim")
BERLIN, CHICAGO = Public("Berlin-Friedrichshain"), Public("Chicago-Sketch")
QUICK_CASE = Generated(9)


def public_path(name: str) -> Path:
    if not os.environ.get("JAXSIG_DATA"):
        raise UnavailableError("set JAXSIG_DATA to a folder with the public networks")
    if not (path := Path(os.environ["JAXSIG_DATA"], name)).exists():
        raise UnavailableError(f"JAXSIG_DATA has no {name}")
    return path


def new_plans(problem: jaxsig.Problem, count: int) -> Float[np.ndarray, "count phases"]:
    """Feasible plans scattered around the current one, the same on every run."""
    noise = np.random.default_rng(0).normal(0, NOISE, (count, len(problem.phases)))
    return problem.plans.project(np.asarray(problem.splits) + noise)


def shifted_plans(plan: np.ndarray, step: float) -> Float[np.ndarray, "2*phases phases"]:
    """Those of central differences: each split raised in turn, and then each lowered."""
    steps = step * np.eye(len(plan))
    return plan + np.vstack([steps, -steps])
