import csv

import numpy as np
import pytest

import jaxsig
from jaxsig import InputError

TABLE = """Street;Junction;Phase;From node;To node;Min green (s);max_green;cycle;lost_time
High St, north;=1+1;walk;;;12;12;90;
=A1;=1+1;'=2;1;3;7,5;60;;4
;=1+1;-b;4;3;;;;4
"""


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "signals.csv"
    path.write_text(TABLE.replace("'=2", "''=2"))
    return path


def test_defaults_and_labels(town, table):
    problem = jaxsig.load(town, signals=table)
    assert problem.phases == (("=1+1", "walk"), ("=1+1", "'=2"), ("=1+1", "-b"))
    np.testing.assert_allclose(problem.splits * 90, [12, 35, 35])
    assert problem.saturation_flow[1:].tolist() == [900, 700]


def test_the_written_table_keeps_the_users_own(town, table, tmp_path):
    problem = jaxsig.load(town, signals=table)
    out = tmp_path / "new.csv"
    jaxsig.write_signals(out, problem, np.array([12, 45, 25]) / 90)
    assert list(csv.reader(out.read_text().splitlines())) == [
        "Street junction phase from_node to_node min_green max_green cycle lost_time green".split(),  # noqa: SIM905
        ["High St, north", "'=1+1", "walk", "", "", "12.0", "12.0", "90.0", "", "12.0"],
        ["'=A1", "'=1+1", "''=2", "1", "3", "7.5", "60.0", "", "4.0", "45.0"],
        ["", "'=1+1", "'-b", "4", "3", "", "", "", "4.0", "25.0"],
    ]
    again = jaxsig.load(town, signals=out)
    assert again.phases == problem.phases
    jaxsig.write_signals(tmp_path / "newer.csv", again, again.splits)
    assert (tmp_path / "newer.csv").read_text() == out.read_text()


@pytest.mark.parametrize("name", ["grid", "downtown"])
def test_splits_read_back(name, tmp_path):
    problem = jaxsig.load(name)
    at_bounds = problem.plans.project(10 * problem.plans.sample(1))
    for splits in (*problem.plans.sample(0, 5), at_bounds):
        jaxsig.write_signals(tmp_path / "new.csv", problem, splits)
        again = jaxsig.load(name, signals=tmp_path / "new.csv")
        np.testing.assert_allclose(again.splits, splits, rtol=0, atol=1e-15)
        np.testing.assert_array_equal(again.saturation_flow, problem.saturation_flow)
        assert (again.signals.next_node, again.notes) == (problem.signals.next_node, problem.notes)


def test_single_precision_splits_read_back_without_rescaling(tmp_path):
    problem = jaxsig.load("downtown", dtype="float32")
    jaxsig.write_signals(tmp_path / "new.csv", problem, problem.plans.sample(0).astype("float32"))
    assert jaxsig.load("downtown", signals=tmp_path / "new.csv").notes == problem.notes


@pytest.mark.parametrize(
    ("splits", "cause"),
    [([0.5, 0.5], "shape"), ([0.1, np.nan, 0.3], "finite"), ([0.3, 0.3, 0.3], "break a bound")],
)
def test_a_plan_that_could_not_be_read_back_is_not_written(town, table, tmp_path, splits, cause):
    with pytest.raises(InputError, match=cause):
        jaxsig.write_signals(tmp_path / "new.csv", jaxsig.load(town, signals=table), splits)
    assert not (tmp_path / "new.csv").exists()


def test_the_table_that_was_read_is_not_written_over(town, table):
    problem = jaxsig.load(town, signals=table)
    with pytest.raises(InputError, match="is an input"):
        jaxsig.write_signals(table, problem, problem.splits)


def test_an_unknown_link_is_named_by_file_and_line(town, table):
    table.write_text("Plan A\n\njunction,phase,from_node,to_node\n3,1,1,3\n\n3,2,9,3\n")
    with pytest.raises(InputError, match=r"signals\.csv, line 6: the network has no link 9→3"):
        jaxsig.load(town, signals=table)
