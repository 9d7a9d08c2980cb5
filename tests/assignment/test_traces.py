"""Traced programs that are kept on disk must give what a new trace would."""

import jax
import pytest

import jaxsig
from jaxsig._assignment.solvers import kernels, traces
from jaxsig._assignment.solvers.simplicial import SimplicialDecomposition
from jaxsig._model.costs import bpr
from tests.assignment.test_by_hand import linear
from tests.model.crossing import trips


@pytest.fixture(scope="module")
def braess():
    network = linear("AB AC BC BD CD", [1e-9, 50, 10, 50, 1e-9], [10, 1, 1, 1, 10])
    return jaxsig.build_problem(network, trips("AD", flow=6))


@pytest.fixture
def anew(monkeypatch, tmp_path):
    """Assigns as a new process would. Returns the total, and whether the solver was traced."""
    iterate, traced = SimplicialDecomposition.iterate, []
    monkeypatch.setattr(
        SimplicialDecomposition, "iterate", lambda *given: traced.append(1) or iterate(*given)
    )

    def assign(problem):
        traced.clear()
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "_kept", {})
            return float(jaxsig.assign(problem).total_time), bool(traced)

    token = traces._folder.set(tmp_path)
    yield assign
    traces._folder.reset(token)


def test_a_program_is_used_again_only_if_all_it_depends_on_is_the_same(anew, braess, monkeypatch):
    assert anew(braess) == (pytest.approx(552 / 60), True)
    assert anew(braess) == (pytest.approx(552 / 60), False)
    # Half of the trips all take the middle route, in 30 + 13 + 30 minutes.
    assert anew(braess.replace(demand=braess.demand / 2)) == (pytest.approx(3 * 73 / 60), False)
    optimum = braess.replace(route_choice=jaxsig.SystemOptimum())
    assert anew(optimum) == (pytest.approx(498 / 60), True)
    with jax.default_matmul_precision("highest"):
        assert anew(braess)[1]
    monkeypatch.setattr(traces, "_source", lambda: "another release")
    assert anew(braess)[1]


def test_a_cost_of_the_users_is_never_kept(anew, braess, tmp_path):
    def cost(flow, green, link):
        return bpr(flow, green, link)

    cost.__qualname__ = "cost"  # as at the top of a script, which may be edited between runs
    assert anew(braess.replace(cost=cost))[0] == pytest.approx(552 / 60)
    assert not list(tmp_path.iterdir())


def test_a_damaged_entry_is_replaced(anew, braess, tmp_path):
    total, _ = anew(braess)
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert [anew(braess), anew(braess)] == [(total, True), (total, False)]
