"""A search goes on where the demand, computed again, is not the stored one to the last bit."""

import numpy as np
import pytest

import jaxsig
from jaxsig._model.rebuilding import computed_from, demand_source
from tests.io.utdf import sample as utdf
from tests.io.utdf.tools import edited

SEARCH = {"method": "gradient", "start": "equal", "bound": False}


def on_a_machine(error, source="counts"):
    """The grid, as if its demand had been computed with errors of this relative size."""
    grid = jaxsig.load("grid")
    noise = np.random.default_rng(0).uniform(0, error, len(grid.pairs))
    return computed_from(grid.replace(demand=np.asarray(grid.demand) * (1 + noise)), grid, source)


def test_other_last_digits_change_nothing(path):
    expected = jaxsig.optimize(on_a_machine(0), max_iterations=4, **SEARCH)
    jaxsig.optimize(on_a_machine(0), max_iterations=2, checkpoint=path, **SEARCH)
    result = jaxsig.optimize(on_a_machine(1e-13), max_iterations=4, checkpoint=path, **SEARCH)
    assert result.notes == ("The search went on from its checkpoint, at iteration 2.",)
    assert result.equilibria == expected.equilibria
    np.testing.assert_allclose(result.history.total_time, expected.history.total_time, rtol=1e-9)


def test_another_fit_of_the_same_inputs_goes_on_from_the_best_plan(path):
    first = jaxsig.optimize(on_a_machine(0), max_iterations=2, checkpoint=path, **SEARCH)
    heavier, rows = on_a_machine(0.2), []
    options = {"checkpoint": path, "progress": rows.append, **SEARCH}
    result = jaxsig.optimize(heavier, max_iterations=4, **options)
    assert [row.iteration for row in rows] == [3, 4]
    assert "began anew from the best plan" in result.notes[-1]
    # The stored totals are lower than any here, so they would never be beaten.
    at_best = jaxsig.assign(heavier, first.splits).total_time
    assert first.total_time < result.total_time < at_best
    assert rows[-1].best_total_time == pytest.approx(result.total_time)
    assert "began anew" not in jaxsig.optimize(heavier, max_iterations=5, **options).notes[-1]


def test_a_demand_from_other_inputs_is_refused(path):
    problem = on_a_machine(0)
    jaxsig.optimize(problem, max_iterations=2, checkpoint=path, **SEARCH)
    before, demand = path.read_bytes(), np.asarray(problem.demand)
    for other in (
        on_a_machine(0.001, "other counts"),
        problem.replace(demand=1.001 * demand),
        problem.replace(demand=demand + np.eye(len(demand))[0]),
        on_a_machine(0.001).replace(cost="hcm"),
    ):
        with pytest.raises(jaxsig.InputError, match="differs in: problem;"):
            jaxsig.optimize(other, max_iterations=4, checkpoint=path, **SEARCH)
    assert path.read_bytes() == before


def test_an_estimate_is_known_by_what_it_was_fitted_from(tmp_path, monkeypatch):
    town = jaxsig.load(utdf.write(tmp_path))
    monkeypatch.setattr("jaxsig._estimation.fit.Fit.run", lambda fit, point, steps: (point, 0))
    unfitted = jaxsig.load(utdf.write(tmp_path))
    assert not np.allclose(unfitted.demand, town.demand)
    assert demand_source(unfitted) == demand_source(town) is not None
    recounted = utdf.write(tmp_path, edited(("Lanes", "Volume", 1, "EBT", 333)))
    assert demand_source(jaxsig.load(recounted)) != demand_source(town)
