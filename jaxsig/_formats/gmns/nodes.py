"""The node table: coordinates, signals, zones and centroids."""

import math
from dataclasses import dataclass

from jaxsig._formats.coordinates import Coordinates
from jaxsig._formats.gmns.tables import labels, numbers, primary_key, words
from jaxsig._formats.table import Table
from jaxsig._model.columns import Label


@dataclass(frozen=True)
class Nodes:
    """What node.csv says.

    Attributes:
        row: Of each node.
        zones: The centroids of each zone or, where it has none, all the nodes in it.
    """

    row: dict[Label, int]
    coordinates: Coordinates
    signals: frozenset[Label]
    centroids: frozenset[Label]
    zones: dict[Label, list[Label]]


def read_nodes(table: Table, faults: list[str]) -> Nodes:
    """Read the nodes, and add to `faults` what is wrong with them."""
    rows = primary_key(table, "node_id", faults)
    x, y = (numbers(table, name).tolist() for name in ("x_coord", "y_coord"))
    kind, control = words(table, "node_type"), words(table, "ctrl_type")
    zone = labels(table, "zone_id")
    centroids: dict[Label, list[Label]] = {}
    members: dict[Label, list[Label]] = {}
    for node, row in rows.items():
        if "centroid" in kind[row]:
            centroids.setdefault(node if zone[row] is None else zone[row], []).append(node)
        elif zone[row] is not None:
            members.setdefault(zone[row], []).append(node)
    return Nodes(
        row=rows,
        coordinates={n: (x[r], y[r]) for n, r in rows.items() if math.isfinite(x[r] + y[r])},
        # DTALite writes 1 for a signal.
        signals=frozenset(
            n for n, r in rows.items() if control[r].startswith("signal") or control[r] == "1"
        ),
        centroids=frozenset(node for nodes in centroids.values() for node in nodes),
        zones=members | centroids,
    )
