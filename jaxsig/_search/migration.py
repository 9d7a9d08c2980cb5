"""Opens the checkpoints of earlier formats, without their method's state.

The best plan, the groups, the history and the budget carry over, and the method starts again from
that plan. So a method's state may change freely, as long as the format's number changes with it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsig._model.problem import Problem
from jaxsig._model.rebuilding import demand_source

Tree = dict[str, Any]

_KEPT = ("best_splits", "history", "equilibria", "seconds", "demand", "groups")
# These parts of a search's identity follow from defaults, which a release may change, as it may
# change the method that "auto" stands for.
_OF_DEFAULTS = {"guard", "options"}
# These follow from how the input is read, too.
_OF_READING = {"problem", "start", "vary", "scope", "progression", "occupancy", "demands"}


def migrated(snapshot: Tree, version: int) -> Tree:
    """What carries over from a snapshot, in today's encoding."""
    if version == 1:
        objective, solved = ["objective"], ["objective", "latest"]
        snapshot = {
            "best_splits": _in_format_1(snapshot, *objective, "best_splits"),
            "equilibria": _in_format_1(snapshot, *objective, "equilibria"),
            "demand": _in_format_1(snapshot, *solved, "_shared", "demand"),
            "history": _in_format_1(snapshot, "history"),
            "seconds": _in_format_1(snapshot, "seconds"),
        }
    return {name: snapshot[name] for name in _KEPT if name in snapshot}


def may_differ(theirs: Mapping[str, Any], saved: Mapping[str, Any], problem: Problem) -> set[str]:
    """The parts of its identity in which an earlier release may have seen this search otherwise.

    The numbers of a real network depend on the release that read its files, and so do greens that
    overlap. Such a problem is known by its demand alone, unless that is computed as well.
    """
    demand, overlaps = np.asarray(problem.demand), problem._layout.arc_index.concurrent.service.size
    is_same = saved["demand"].shape == demand.shape and np.allclose(saved["demand"], demand)
    is_read_anew = is_same and (problem._provenance.defaults.guard or overlaps)
    excused = _OF_DEFAULTS | ({"method"} if theirs["method"] == "auto" else set())
    return excused | _OF_READING if is_read_anew or demand_source(problem) else excused


def _in_format_1(node: Any, *path: str) -> Any:
    """One value of a tree whose records name their class, and whose arrays are numbered."""
    for name in path:
        [(tag, content)] = node.items()
        node = (content if tag == "dict" else content[-1])[name]
    return {"array": f"arr_{next(iter(node.values()))}"} if isinstance(node, dict) else node
