"""One junction, X, with a two-way arm to each of N, E, S and W."""

from jaxsig import Demand, Network, Signals, build_problem


def crossing_network(**options):
    links = {"from_node": list("NESWXXXX"), "to_node": list("XXXXNESW")}
    return Network(**{**links, "free_flow_time": 1, "capacity": 1800, **options})


def trips(*pairs, flow=100):
    return Demand(origin=[p[0] for p in pairs], destination=[p[1] for p in pairs], flow=flow)


def crossing_signals(approaches="NE", **columns):
    """A row for each approach, and by default a phase for each row."""
    rows = len(approaches)
    table = {"junction": ["X"] * rows, "phase": range(rows), "to_node": "X"}
    return Signals(**{**table, "from_node": list(approaches), **columns})


def crossing(approaches="NE", **columns):
    signals = crossing_signals(approaches, **columns)
    return build_problem(crossing_network(), trips("NS", "EW"), signals)
