import jax
import pytest

import jaxsig
from jaxsig import InputError
from jaxsig._load import input_files


def test_precision_is_checked_before_any_reading():
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        jaxsig.load("no such network")


def test_an_assumed_time_unit_is_noted(town):
    assert any("minutes" in note for note in jaxsig.load(town).notes)
    problem = jaxsig.load(town, time_unit="hours")
    assert (problem.network.time_unit, problem.notes) == ("hours", ())


def test_options_reach_the_problem(town):
    options = {"toll_factor": 0.5, "distance_factor": 0.25, "period": 900.0}
    problem = jaxsig.load(town, cost="hcm", demand_scale=2, dtype="float32", **options)
    assert {name: getattr(problem, name) for name in options} == options
    assert problem.demand.tolist() == [800, 25]
    assert (problem.cost, problem.dtype) == (jaxsig.hcm, "float32")
    assert any("no signals" in note for note in problem.notes)


def test_given_demand_replaces_the_folders_own(town, tmp_path):
    trips = (town / "town_trips.tntp").rename(tmp_path / "peak.txt")
    (town / "town_trips.tntp").write_text("never read")
    table = tmp_path / "demand.csv"
    table.write_text("O zone id;D zone id;Volume\n1;3;0\n1;2;7,5\n")
    assert jaxsig.load(town, demand=trips).demand.tolist() == [400, 12.5]
    problem = jaxsig.load(town, demand=table)
    assert (problem.pairs, problem.demand.tolist()) == (((1, 2),), [7.5])
    given = jaxsig.Demand(origin=[4], destination=[2], flow=3)
    assert jaxsig.load(town, demand=given).pairs == ((4, 2),)


def test_demand_that_is_all_zero_keeps_its_pairs(town, tmp_path):
    table = tmp_path / "demand.csv"
    table.write_text("origin,destination,flow\n1,2,0\n")
    assert jaxsig.load(town, demand=table).demand.tolist() == [0]


def test_unroutable_demand_names_its_line_after_zeros_are_dropped(town, tmp_path):
    table = tmp_path / "demand.csv"
    table.write_text("origin,destination,flow\n1,3,0\n1,2,5\n2,1,9\n")
    with pytest.raises(InputError, match=r"2→1 \(line 4\)"):
        jaxsig.load(town, demand=table)
    assert jaxsig.load(town, demand=table, skip_unroutable=True).skipped == ((2, 1, 9.0),)


def test_input_files(town):
    net, trips = town / "town_net.tntp", town / "town_trips.tntp"
    signals, demand = town / "signals.csv", town / "demand.csv"
    assert input_files(town, signals="auto") == [net, trips]
    assert input_files(town, signals=str(signals), demand=demand) == [net, demand, signals]
    assert input_files("grid") == []


def test_a_built_in_name_wins_over_a_folder_unless_spelt_as_a_path(town, monkeypatch):
    monkeypatch.chdir(town.rename(town.with_name("grid")).parent)
    assert len(jaxsig.load("grid").phases) == 18
    assert len(jaxsig.load("./grid").network.from_node) == 5


@pytest.mark.parametrize(
    ("network", "options", "cause"),
    [
        ("gird", {}, "no such file or folder, and not a built-in"),
        (".", {}, "found no network"),
        ("town/town_trips.tntp", {}, "found no network"),
        (None, {}, "must be a path"),
        ("town", {"signals": "absent.csv"}, "absent.csv: cannot be read"),
        ("town", {"signals": "town"}, "town: cannot be read"),
        ("town", {"demand": [1, 2]}, "must be a path or a Demand"),
        ("town", {"time_unit": "days"}, "choose from seconds"),
        ("grid", {"time_unit": "hours"}, "times in minutes"),
    ],
)
def test_bad_arguments(town, monkeypatch, network, options, cause):
    monkeypatch.chdir(town.parent)
    with pytest.raises(InputError, match=cause):
        jaxsig.load(network, **options)
