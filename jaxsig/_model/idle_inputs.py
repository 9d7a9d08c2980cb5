"""Finds changes to a problem's inputs that no equilibrium would notice."""

from typing import Any

import jax
import numpy as np

from jaxsig._model.costs import hcm, webster
from jaxsig._model.route_choice import SystemOptimum

_Problem = Any  # `Problem`, whose module imports this one

_FACTORS = {"toll": "toll_factor", "length": "distance_factor"}
_WEIGHED = (*_FACTORS, *_FACTORS.values(), "delay_weight")  # by drivers alone


def idle_cause(before: _Problem, after: _Problem, name: str) -> str | None:
    """Why the new values of an input change no flow and no time; None if they may."""
    cause, is_idle = _idle_values(before, after, name)
    if not np.any(is_idle):
        return None
    is_new = _known(getattr(before, name)) != _known(getattr(after, name))
    return cause if is_new.any() and not (is_new & ~np.asarray(is_idle)).any() else None


def _idle_values(before: _Problem, after: _Problem, name: str) -> tuple[str, Any]:
    """Why some values of an input would not count, and which those are."""
    index = after._layout.arc_index
    if name in _WEIGHED and isinstance(after.route_choice, SystemOptimum):
        return "the system optimum counts time alone", True
    if factor := _FACTORS.get(name):
        return f"{factor} is 0; set that too", (_known(getattr(after, factor)) == 0).all()
    if name == "saturation_flow":
        is_unused = ~np.isin(np.arange(after.saturation_flow.shape[-1]), index.service_row)
        return "those rows serve no vehicles, or repeat an earlier row's lane group", is_unused
    if name not in ("alpha", "beta", "capacity"):
        return "", False
    at_signal = ~np.isin(np.arange(index.links), index.group_link[index.signalised :])
    if name == "capacity":
        # A capacity of 0 closes any link, and a saturation flow of 0 follows the capacity.
        is_open = (_known(before.capacity) != 0) & (_known(after.capacity) != 0)
        is_idle = at_signal & is_open & (_known(after.saturation_flow) != 0).all()
        return "a link with a signal takes its capacity from saturation_flow", is_idle
    return "at a signal only the bpr cost uses it", at_signal & (after.cost in (hcm, webster))


def _known(values: Any) -> np.ndarray:
    """NaN for a traced value, which may be anything."""
    return np.asarray(np.nan if isinstance(values, jax.core.Tracer) else values)
