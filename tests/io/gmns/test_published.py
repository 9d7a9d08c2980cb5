"""The examples and schemas of the GMNS specification."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxsig
from jaxsig import InputError

SIGNAL_TABLES = ("controller", "timing_plan", "timing_phase", "phase_mvmt")
SECOND_CONTROLLER = [9, 10, 11, 20, 21, 22, 31, 32, 33, 42, 43, 44]  # timing_phase_id


def assert_valid(folder, spec, *others):
    """Check the signal tables against the fields, types, limits and keys of their schemas."""
    names = [f"signal_{kind}" for kind in (*SIGNAL_TABLES, *others)]
    tables = {n: pd.read_csv(folder / f"{n}.csv", dtype=str, keep_default_na=False) for n in names}
    for name, table in tables.items():
        schema = json.loads((spec / f"{name}.schema.json").read_text())
        assert table[schema["primaryKey"]].is_unique
        for field in schema["fields"]:
            cells, limits = table[field["name"]], field.get("constraints", {})
            stated = cells[~cells.isin(schema["missingValues"])]
            assert len(stated) == len(cells) or not limits.get("required")
            if convert := {"integer": int, "number": float}.get(field["type"]):
                least, most = limits.get("minimum", -np.inf), limits.get("maximum", np.inf)
                assert all(least <= convert(cell) <= most for cell in stated)
            if categories := field.get("categories"):
                assert set(stated) <= {c["value"] if isinstance(c, dict) else c for c in categories}
        for key in schema.get("foreignKeys", ()):
            if (other := tables.get(key["reference"]["resource"])) is not None:
                stated = set(table[key["fields"]]) - set(schema["missingValues"])
                assert stated <= set(other[key["reference"]["fields"]])


def aequilibrae_flows(folder, gap):
    """The link flows that AequilibraE finds from the files themselves."""
    paths = pytest.importorskip("aequilibrae.paths")
    matrix = pytest.importorskip("aequilibrae.matrix")
    links, nodes, trips = (pd.read_csv(folder / f"{n}.csv") for n in ("link", "node", "demand"))
    zones = np.sort(nodes.node_id[nodes.node_type == "centroid"].to_numpy())
    graph = paths.Graph()
    graph.network = pd.DataFrame(
        {
            "link_id": links.link_id,
            "a_node": links.from_node_id,
            "b_node": links.to_node_id,
            "direction": 1,
            "minutes": 60 * links.length / links.free_speed,
            "capacity": links.VDF_cap1.astype(float),
            "alpha": links.VDF_alpha1,
            "beta": links.VDF_beta1.astype(float),
        }
    )
    graph.prepare_graph(zones)
    graph.set_graph("minutes")
    graph.set_blocked_centroid_flows(True)
    demand = matrix.AequilibraeMatrix()
    demand.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    demand.index[:] = zones
    demand.matrices[:] = 0
    trips = trips[trips.o_zone_id != trips.d_zone_id]
    ends = np.searchsorted(zones, [trips.o_zone_id, trips.d_zone_id])
    np.add.at(demand.matrices, (*ends, 0), trips.volume)
    demand.computational_view(["trips"])

    cars = paths.TrafficClass("cars", graph, demand)
    assignment = paths.TrafficAssignment()
    assignment.set_classes([cars])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "alpha", "beta": "beta"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("minutes")
    assignment.set_cores(1)
    assignment.set_algorithm("bfw")
    assignment.max_iter, assignment.rgap_target = 200, gap
    assignment.execute(log_specification=False)
    return cars.results.get_load_results().trips_tot.reindex(links.link_id, fill_value=0).to_numpy()


@pytest.mark.filterwarnings("ignore")  # the peer's own
def test_lima_dtalite_agrees_with_aequilibrae(data, monkeypatch):
    monkeypatch.setenv("AEQ_SHOW_PROGRESS", "FALSE")
    folder, gap = data / "gmns" / "Lima-DTALite", 1e-6
    theirs = aequilibrae_flows(folder, gap)
    equilibrium = jaxsig.assign(jaxsig.load(folder))
    assert equilibrium.converged

    links = pd.read_csv(folder / "link.csv")
    minutes = 60 * links.length / links.free_speed

    def beckmann(flow):
        ratio, power = flow / links.VDF_cap1, links.VDF_beta1
        return (minutes * flow * (1 + links.VDF_alpha1 * ratio**power / (power + 1))).sum()

    # A relative gap bounds the objective's excess over its least value.
    excess = beckmann(theirs) - beckmann(np.asarray(equilibrium.flow))
    vehicle_minutes = 60 * float(equilibrium.total_time)
    assert -1e-8 < excess / vehicle_minutes < gap


def test_lima_needs_its_length_unit_and_is_then_the_same_town(data):
    with pytest.raises(InputError, match=r"long_length is mile, .* disagree with the coordinates"):
        jaxsig.load(data / "gmns" / "Lima")
    lima = jaxsig.load(data / "gmns" / "Lima", length_unit="foot")
    dtalite = jaxsig.load(data / "gmns" / "Lima-DTALite")
    assert lima.network.free_flow_time == pytest.approx(dtalite.network.free_flow_time, rel=1e-6)
    assert lima.capacity.tolist() == dtalite.capacity.tolist()
    assert (lima.pairs, lima.demand.tolist()) == (dtalite.pairs, dtalite.demand.tolist())


def test_arlingtons_plans_are_reported(data):
    with pytest.raises(InputError) as error:
        jaxsig.load(data / "gmns" / "Arlington", timing_plan=1)
    second, sixth, rings = error.value.faults
    assert "line 21: plan 1 of controller 6 already has a phase 2, on line 14" in second
    assert "line 22: plan 1 of controller 6 already has a phase 6, on line 18" in sixth
    assert "barrier 1 ring 1 takes 36 s (phase 1, 3) but ring 2 takes 84 s (phase 2, 4)" in rings
    assert "placed by NEMA number" in rings


def test_arlington_corrected_is_optimised_written_and_read_back(data, tmp_path):
    folder = shutil.copytree(
        data / "gmns" / "Arlington", tmp_path / "in", copy_function=shutil.copyfile
    )
    for kind in ("signal_phase_mvmt", "signal_timing_phase"):
        table = pd.read_csv(folder / f"{kind}.csv")
        table = table[~table.timing_phase_id.isin(SECOND_CONTROLLER)]
        if "ring" in table:
            place = table.signal_phase_num - 1
            table = table.assign(ring=place // 4 + 1, barrier=place % 4 // 2 + 1)
        table.to_csv(folder / f"{kind}.csv", index=False)
    trips = pd.DataFrame(
        {
            "origin": [5, 3, 2, 4, 2, 5],
            "destination": [3, 5, 4, 2, 3, 2],
            "flow": [300] * 2 + [80] * 4,
        }
    )
    problem = jaxsig.load(folder, demand=trips, timing_plan=1)
    result = jaxsig.optimize(problem, method="gradient", max_iterations=30)
    assert result.equilibrium.total_time < jaxsig.assign(problem).total_time

    jaxsig.write_gmns(tmp_path / "out", problem, result.splits)
    assert_valid(tmp_path / "out", data / "gmns" / "spec")
    again = jaxsig.load(folder, demand=trips, timing_plan=1, signals=tmp_path / "out")
    total = float(result.equilibrium.total_time)
    assert jaxsig.assign(again).total_time == pytest.approx(total, rel=1e-10)
    plan = pd.read_csv(tmp_path / "out" / "signal_timing_phase.csv").query("timing_plan_id == 1")
    lengths = (plan.min_green + plan.clearance).groupby([plan.barrier, plan.ring]).sum().unstack()
    assert lengths[1].tolist() == pytest.approx(lengths[2].tolist(), abs=1e-9)
    assert lengths[1].sum() == pytest.approx(120, abs=1e-9)

    # The master's phase 2 turns green at 0 s.
    two = problem.phases.index((6, 2))
    start = problem.offset + problem._layout.phases.starts(problem.splits)
    assert (start[two] + 1) % 120 == pytest.approx(1)
    jaxsig.write_gmns(tmp_path / "timed", problem.replace(progression=True), problem.splits)
    assert_valid(tmp_path / "timed", data / "gmns" / "spec", "coordination")
    before, after = (f / "signal_coordination.csv" for f in (folder, tmp_path / "timed"))
    assert after.read_text().split() == before.read_text().split()


def test_tables_with_only_the_needed_columns_are_written_valid(data, town, tmp_path):
    header = "timing_phase_id,timing_plan_id,signal_phase_num,min_green\n"
    town.write("signal_timing_phase", header + "1,am,2,50\n2,am,4,30\n")
    town.write("signal_phase_mvmt", "timing_phase_id,mvmt_id,protection\n1,1,Permitted\n2,3,\n")
    problem = town.load()
    jaxsig.write_gmns(tmp_path, problem, problem.splits)
    assert_valid(tmp_path, data / "gmns" / "spec")
