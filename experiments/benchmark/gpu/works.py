"""The rows of the table: which plans are solved on which network, and from which start."""

from dataclasses import dataclass
from functools import cache

import numpy as np

import jaxsig
from experiments.benchmark import cases
from experiments.benchmark.cases import ANAHEIM, BERLIN, CHICAGO, QUICK_CASE, SIOUX_FALLS, Case
from experiments.benchmark.measuring import cores

GAPS = {"float64": 1e-8, "float32": 1e-5}
KINDS = {
    "similar": "{:,} similar plans",
    "random": "{:,} random plans",
    "gradient": "{:,} values and gradients",
    "differences": "The {:,} plans of one gradient by central differences",
    "logit": "{:,} similar plans under logit",
}

_STEP = 0.3 * GAPS["float64"] ** (1 / 3)  # that of central differences in `jaxsig.gradient`


@dataclass(frozen=True)
class Work:
    """A batch of plans of one of the `KINDS`."""

    kind: str
    case: Case
    count: int | None = None  # differences take two plans for each phase
    is_small: bool = False  # for the table of batch sizes
    note: str = ""

    def plans(self, dtype: str) -> np.ndarray:
        """Any prefix of them is a fair sample."""
        problem = loaded(self.case)
        if self.kind == "random":
            plans = problem.plans.sample(0, self.count)
        elif self.kind == "differences":
            plans = cases.shifted_plans(np.asarray(problem.splits), _STEP)
            plans = np.random.default_rng(0).permutation(plans)
        else:
            plans = cases.new_plans(problem, self.count)
        return plans.astype(dtype)

    def case_in(self, dtype: str) -> Case:
        return self.case if dtype == "float64" else cases.InFloat32(self.case)


@cache
def loaded(case: Case) -> jaxsig.Problem:
    return case.load()


_UNTUNED = "nothing was tuned on this network"
WORKS = (
    *(Work("similar", case, 16_384) for case in (SIOUX_FALLS, ANAHEIM)),
    Work("similar", cases.Generated(64, seed=6401), 4096, note=_UNTUNED),
    *(Work("random", case, 4096) for case in (SIOUX_FALLS, BERLIN, ANAHEIM)),
    Work("random", cases.Generated(36, seed=3601), 4096, note=_UNTUNED),
    *(Work("gradient", case, 4096) for case in (cases.BuiltIn("downtown", "webster"), ANAHEIM)),
    Work("differences", CHICAGO),
    Work("logit", cases.UnderLogit(ANAHEIM), 256),
    *(Work(k, ANAHEIM, n, is_small=True) for k in ("similar", "random") for n in (16, 128, 1024)),
)
QUICK_WORKS = (
    *(Work(kind, QUICK_CASE, 8 * cores()) for kind in ("similar", "random", "gradient")),
    Work("differences", QUICK_CASE),
    Work("logit", cases.UnderLogit(QUICK_CASE), 2),
    Work("similar", QUICK_CASE, 2, is_small=True),
)
