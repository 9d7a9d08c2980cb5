"""A problem as the peers see it, and the check of every answer. No jaxsig solver runs here."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.linalg import splu

import jaxsig
from experiments.benchmark.measuring import Measurement
from experiments.benchmark.peers import Roads
from jaxsig._assignment.arguments import roads_of
from jaxsig._model.network import SECONDS_PER_UNIT
from tests import independent

Plans = Float[np.ndarray, "plans phases"]
LinkValues = Float[np.ndarray, "plans links"]

_ROUNDING = {"float64": 1e-13, "float32": 5e-6}  # between two ways to sum the same gap
_IMBALANCE = {"float64": 1e-9, "float32": 1e-5}


def roads(problem: jaxsig.Problem) -> Roads:
    """The links and trips of a BPR problem."""
    network = problem.network
    number = {node: position for position, node in enumerate(network.nodes)}
    origin, destination = np.array([(number[o], number[d]) for o, d in problem.pairs]).T
    is_constant = network.beta == 0  # pytraf rejects power 0
    links = {
        "from_node": np.array([number[node] for node in network.from_node]),
        "to_node": np.array([number[node] for node in network.to_node]),
        "free_flow_time": network.free_flow_time * (1 + network.alpha * is_constant),
        "b": np.where(is_constant, 0.0, network.alpha),
        "power": np.where(is_constant, 1.0, network.beta),
    }
    trips = {"origin": origin, "destination": destination, "flow": np.array(problem.demand)}
    return Roads(links, trips, np.array([node in network.no_through for node in number]))


class Capacities:
    """Under BPR a plan is no more than a capacity for each link, which any peer can take."""

    def __init__(self, problem: jaxsig.Problem) -> None:
        row, self._link, self._phase = independent.services(problem)
        self._saturation_flow = np.asarray(problem.saturation_flow)[row]
        self._unsignalised = np.array(problem.capacity)
        self._unsignalised[self._link] = 0

    def __call__(self, plans: Plans) -> LinkValues:
        capacity = np.tile(self._unsignalised, (len(plans), 1))
        np.add.at(capacity.T, self._link, (plans[:, self._phase] * self._saturation_flow).T)
        return capacity


def checked(
    problem: jaxsig.Problem, plans: Plans, measurement: Measurement, flows: LinkValues
) -> Measurement:
    """Add the worst gap of the flows, and how far they are from carrying the demand.

    Where signals serve turns, the flows are those of lane groups.
    """
    if isinstance(problem.route_choice, jaxsig.Logit):  # whose gap bounds the imbalance as well
        gaps = [_logit_gap(problem, *answer) for answer in zip(plans, flows, strict=True)]
        return replace(measurement, gap=float(np.max(gaps)))
    if any(problem.signals.next_node):
        link = problem._layout.arc_index.group_link
        turns = [group.next_nodes for group in problem._layout.groups]
        gaps = independent.movement_gaps(problem, link, turns, plans, flows)
        flows = flows @ _matrix(1, np.arange(len(link)), link, (len(link), len(problem.capacity)))
    else:
        gaps = independent.relative_gaps(problem, plans, flows)
    lost = independent.imbalance(problem, flows) / np.sum(problem.demand)
    return replace(measurement, gap=float(np.abs(gaps).max()), imbalance=float(lost))


def _logit_gap(problem: jaxsig.Problem, plan: np.ndarray, flow: np.ndarray) -> float:
    """By a sparse factorisation. Only the graph and its penalty on loops come from jaxsig.

    Every link must be one lane group, without tolls or turn penalties.
    """
    moves, link = roads_of(problem).graph.moves, problem._layout.arc_index.group_link
    graph, free = moves.graph, np.asarray(problem.free_flow_time)
    scale = float(problem.route_choice.scale) / SECONDS_PER_UNIT[problem.network.time_unit]
    move = np.flatnonzero(moves.arcs[0] < len(link))
    on_link = _matrix(1, move, link[moves.arcs[0, move]], (len(moves.lanes), len(flow)))
    on_link = _matrix(1, *moves.parts, (len(graph.tail), len(moves.lanes))) @ on_link

    def cost(flow: np.ndarray) -> np.ndarray:
        delay = independent.link_times(problem, plan, flow) - free
        return on_link @ (free + float(problem.delay_weight) * delay) / scale

    time, force, loaded = cost(flow), np.asarray(moves.loops.force(graph, cost(0 * flow))), 0
    places, demand = np.arange(graph.vertices), np.asarray(problem.demand)
    for origin, slot in enumerate(
        zip(*divmod(graph.origin_place, graph.origins.shape[1]), strict=True)
    ):
        weight = np.exp(-time - force * moves.loops.penalty[slot[0], :, slot[1]])
        onto = _matrix(weight, graph.head, graph.tail, (len(places), len(places)))
        system = scipy.sparse.eye_array(len(places)) - onto
        factors = splu(system.tocsc(), diag_pivot_thresh=0)  # without pivots, nothing cancels
        reaching = factors.solve(1.0 * (places == graph.origins[slot]))
        own = graph.pair_origin == origin
        ends = graph.destinations[graph.pair_destination[own]]
        onward = factors.solve(np.bincount(ends, demand[own] / reaching[ends], len(places)), "T")
        loaded += weight * reaching[graph.tail] * onward[graph.head] @ on_link
    return float(abs(loaded - flow).sum() / np.maximum(loaded, flow).sum())


def _matrix(
    values: np.ndarray | float, row: np.ndarray, column: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((values * np.ones(len(row)), (row, column)), shape)


def faults(measurement: Measurement, gap: float, dtype: str = "float64") -> list[str]:
    """How a checked answer falls short of the gap that was asked for."""
    found = []
    if measurement.gap is not None and not measurement.gap <= gap + _ROUNDING[dtype]:
        found.append(f"{measurement.solver} has a gap of {measurement.gap:.2e}, not {gap:g}")
    if measurement.imbalance is not None and not measurement.imbalance <= _IMBALANCE[dtype]:
        found.append(f"{measurement.solver} loses {measurement.imbalance:.1e} of the demand")
    return found
