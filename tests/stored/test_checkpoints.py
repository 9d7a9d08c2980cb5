"""An earlier release's search goes on from its best plan, with its history and its budget."""

from pathlib import Path

import numpy as np
import pytest

import jaxsig
from tests.stored.searches import FOUND, TIMINGS, long_street

ON_GRID = {"start": "random", "seed": 3, "bound": False}
AUTO = {"method": "auto", "options": {"population": 2, "steps": 8, "patience": 1}}
ANNEAL = {"method": "anneal", "options": {"steps": 20}}
OWN = {
    "method": "gradient",
    "objective": lambda problem, equilibrium: equilibrium.total_time + equilibrium.time[0],
    "demands": np.outer([1, 1.5], [900, 400, 500, 900]),
}


def resumed(problem, path, done, **options):
    """The result after one more iteration."""
    rows = []
    result = jaxsig.optimize(
        problem, checkpoint=path, max_iterations=done + 1, progress=rows.append, **options
    )
    assert any(f"at iteration {done}. It is of an earlier release" in x for x in result.notes)
    assert {row.iteration for row in rows} <= {done, done + 1}  # SUMO repeats the last row
    assert result.history.seconds.is_monotonic_increasing
    assert result.history.equilibria.is_monotonic_increasing
    return result


@pytest.mark.parametrize(
    ("archive", "path", "options", "done", "best"),
    [
        ("format-1", "checkpoints/auto.npz", AUTO, 2, 194.729990),
        ("format-1", "checkpoints/gradient.npz", {"method": "gradient"}, 2, 129.362429),
        ("format-1", "checkpoints/local.npz", {"method": "local"}, 2, 99.622818),
        ("format-1", "checkpoints/iterative.npz", {"method": "iterative"}, 2, 99.010739),
        ("format-1", "checkpoints/anneal.npz", ANNEAL, 2, 100.082094),
        ("format-2", "auto.npz", AUTO, 2, 194.72999),
        ("format-2", "auto-polish.npz", AUTO, 44, 99.009655),
        ("format-2", "gradient.npz", {"method": "gradient"}, 2, 129.362429),
        ("format-2", "routes.npz", {"method": "gradient"}, 2, 129.362429),
        ("format-2", "local.npz", {"method": "local"}, 2, 99.616995),
        ("format-2", "iterative.npz", {"method": "iterative"}, 2, 99.010739),
        ("format-2", "anneal.npz", ANNEAL, 2, 99.860297),
        ("format-2", "own.npz", OWN, 2, 337.23806),
    ],
)
def test_each_method(unpack, archive, path, options, done, best):
    unpack(archive)
    result = resumed(jaxsig.load("grid"), path, done, **ON_GRID, **options)
    assert result.history.best_total_time[done] == pytest.approx(best)
    assert result.objective <= best * (1 + 1e-7)


def test_it_is_migrated_once_and_only_for_its_own_search(unpack):
    unpack("format-2")
    grid, path = jaxsig.load("grid"), Path("gradient.npz")
    before = path.read_bytes()
    for other, seed in ((grid.replace(cost="hcm"), 3), (grid.replace(demand=100.0), 3), (grid, 4)):
        with pytest.raises(jaxsig.InputError, match="differs in"):
            jaxsig.optimize(other, "gradient", checkpoint=path, **ON_GRID | {"seed": seed})
    assert path.read_bytes() == before
    resumed(grid, path, 2, method="gradient", **ON_GRID)
    again = jaxsig.optimize(grid, "gradient", checkpoint=path, max_iterations=4, **ON_GRID)
    assert again.notes == ("The search went on from its checkpoint, at iteration 3.",)


@pytest.mark.parametrize("name", TIMINGS)
def test_cycles_and_offsets(unpack, name):
    unpack("format-2-cycles-offsets")
    (columns, options), (done, total, *_) = TIMINGS[name], FOUND[name]
    begun = resumed(long_street(**columns), f"{name}-begun.npz", 1, **options)
    assert begun.total_time <= begun.history.best_total_time[1] * (1 + 1e-4)
    finished = resumed(long_street(**columns), f"{name}-finished.npz", done, **options)
    assert finished.total_time <= total * (1 + 1e-4)


@pytest.mark.parametrize(
    ("archive", "network", "loading", "path", "options", "done"),
    [
        ("1-utdf", "town.csv", {}, "gradient.npz", {"method": "gradient", "start": "equal"}, 2),
        ("2-sumo", "a.sumocfg", {}, "search.npz", {"method": "gradient", "simulate": False}, 2),
        ("2-real-networks", "gmns", {}, "gmns.npz", {"vary": "splits,cycle"}, 3),
        ("2-real-networks", "town", {"signals": "bare.csv"}, "table.npz", {}, 3),
        ("2-real-networks", "utdf/one.csv", {}, "utdf.npz", {}, 3),
        ("2-real-networks", "sumo/case.sumocfg", {}, "sumo.npz", {}, 3),
    ],
)
def test_real_networks_whose_files_are_now_read_otherwise(
    unpack, archive, network, loading, path, options, done
):
    unpack(f"format-{archive}")
    result = resumed(jaxsig.load(network, **loading), path, done, **options)
    assert result.guarded
    assert result.total_time <= result.initial_total_time


def test_a_real_network_under_another_demand_is_refused(unpack):
    unpack("format-2-real-networks")
    problem = jaxsig.load("gmns", demand_scale=0.9)
    with pytest.raises(jaxsig.InputError, match="differs in: problem"):
        jaxsig.optimize(problem, vary="splits,cycle", checkpoint="gmns.npz")


def test_the_first_of_several_stages_goes_on_as_a_guarded_search(unpack):
    unpack("format-2-real-networks")
    problem = jaxsig.load("grid", cost="webster")
    result = resumed(problem, "stages.npz", 3, start="unequal", guard=True)
    assert result.total_time < result.initial_total_time
