import pytest

import jaxsig


@pytest.fixture
def spec():
    """Four short runs that share their compiled code."""
    search = {"method": "gradient", "start": "random", "max_iterations": 3, "bound": False}
    return {"network": "grid", "seed": [0, 1, 2, 3], **search}


@pytest.fixture
def plan(tmp_path):
    """The grid's signal table, as a file."""
    grid = jaxsig.load("grid")
    jaxsig.write_signals(tmp_path / "plan.csv", grid, grid.splits)
    return tmp_path / "plan.csv"


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    """It would take longer than the runs. The command's test has the real report."""
    monkeypatch.setattr("jaxsig._results.html.sweep_report", lambda table, runs, _: " ".join(runs))
