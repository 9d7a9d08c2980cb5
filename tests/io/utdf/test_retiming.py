"""From a file with counts to a retimed file, in one command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxsig
from experiments.tempe import densest_signals
from jaxsig._assignment.servability import unservable_junctions
from jaxsig._io.load import read_scenario
from jaxsig._results.html import run_report
from tests.io.utdf import sample
from tests.io.utdf.tools import check_retimed, one_trip, parse


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def changed_nodes(before, after):
    old, new = (parse(Path(path).read_text())["Phases"] for path in (before, after))
    return {node for node in old if old[node] != new[node]}


def test_the_written_file_adds_up_and_gives_the_reported_total(cli, tmp_path):
    sample.write(tmp_path)
    output = cli("optimize town.csv --method gradient --out plan").stdout
    assert "no trips" not in output
    found = summary("plan")
    assert found["counts_geh_under_5"] == 1
    assert found["total_time"] < 0.99 * found["initial_total_time"]
    check_retimed(sample.text(), Path("plan/utdf.csv").read_text())
    assert changed_nodes("town.csv", "plan/utdf.csv") == {1, 2}  # 6 has no counts
    cli("assign plan/utdf.csv --demand plan/demand.csv --gap 1e-11 --out check")
    assert summary("check")["total_time"] == pytest.approx(found["total_time"], rel=1e-9)


def test_new_cycles_are_written_with_their_offsets(cli, tmp_path):
    sample.write(tmp_path)
    cli(
        "optimize town.csv --method gradient --vary splits,cycle --max-cycle 70 --out plan",
        status=0,
    )
    written = Path("plan/utdf.csv").read_text()
    check_retimed(sample.text(), written, new_cycles=True)
    plans = parse(written)["Timeplans"]
    first, second, locked = (float(plans[n]["Cycle Length"]["DATA"]) for n in (1, 2, 6))
    assert max(first, second) <= 70
    assert (first % 1, second % 1, locked) == (0, 0, 60)
    assert float(plans[2]["Offset"]["DATA"]) == 70.5 % second
    cli("assign plan/utdf.csv --demand plan/demand.csv --gap 1e-11 --out check")
    assert summary("check")["total_time"] == pytest.approx(summary("plan")["total_time"], rel=1e-9)


def test_coordinated_controllers_with_one_cycle_are_a_group(data):
    signals = read_scenario(data / "utdf" / "Tempe.csv").signals
    plans = parse((data / "utdf" / "Tempe.csv").read_text())["Timeplans"]
    expected = {
        node
        for node, plan in plans.items()
        if (plan["Control Type"]["DATA"], plan["Cycle Length"]["DATA"]) == ("3", "110")
    }
    found = {
        j for j, group in zip(signals.junction, signals.group, strict=True) if group == "110 s"
    }
    assert expected & set(signals.junction) <= found
    assert len(found) > 150
    assert None in signals.group


@pytest.mark.long
def test_a_cut_retimes_only_its_own_signals(cli, tmp_path):
    sample.write(tmp_path)
    cli("optimize town.csv --junctions 1 --method gradient --out plan")
    assert changed_nodes("town.csv", "plan/utdf.csv") == {1}
    assert set(pd.read_csv("plan/counts.csv").to_node) == {1}
    page = run_report(jaxsig.read_results("plan"))
    assert "The demand is an estimate from 13 counts" in page
    assert "(HCM) 2000, over a period of 15 minutes" in page


@pytest.mark.slow
def test_a_cut_of_tempe_fits_its_counts(data):
    path = data / "utdf" / "Tempe.csv"
    no_trips = jaxsig.load(path, demand=one_trip(read_scenario(path)))
    part = jaxsig.load(path, junctions=densest_signals(no_trips, 27))
    assert len(set(part.signals.junction)) == 27
    keys = ["from_node", "to_node", "next_node"]
    counts = pd.DataFrame({name: getattr(part.counts, name) for name in (*keys, "count")})
    turns = counts.merge(jaxsig.turn_table(part, jaxsig.assign(part)), on=keys)
    assert len(turns) == len(counts) > 250
    assert (
        2 * (turns.flow - turns["count"]) ** 2 <= 25 * (turns.flow + turns["count"])
    ).mean() >= 0.85


def least_delay(rows, flow):
    """A junction's least vehicle-hours of HCM delay at fixed flows, by SLSQP on its greens."""
    phases = rows.drop_duplicates("phase").set_index("phase")
    cycle, served = phases.cycle.iloc[0], rows.dropna(subset="from_node")
    rates = served.pivot_table("saturation_flow", ["from_node", "lane_group"], "phase")
    rates = rates.reindex(columns=phases.index).fillna(0)
    volume, rates = flow[rates.index].to_numpy(), rates.to_numpy()

    def delay(greens):
        capacity, green = rates @ greens / cycle, (rates > 0) @ greens / cycle
        x = volume / capacity
        uniform = cycle * (1 - green) ** 2 / (2 * (1 - np.minimum(x, 1) * green))
        return volume @ (uniform + 225 * (x - 1 + np.sqrt((x - 1) ** 2 + 16 * x / capacity))) / 3600

    barriers = [
        [phases.index.isin(ring.index).astype(float) for _, ring in own.groupby("ring")]
        for _, own in phases.groupby("barrier")
    ]
    sums = [ring - rings[0] for rings in barriers for ring in rings[1:]]
    sums = np.array([*sums, sum(rings[0] for rings in barriers)])
    start, unit = phases.green.to_numpy(), delay(phases.green.to_numpy()) / 1000
    best = scipy.optimize.minimize(
        lambda greens: delay(greens) / unit,
        start,
        method="SLSQP",
        bounds=[(least, cycle) for least in phases.min_green],
        constraints=scipy.optimize.LinearConstraint(sums, sums @ start, sums @ start),
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    return delay(start), best.fun * unit


@pytest.mark.long
def test_bullhead_is_each_junction_optimised_alone(data, tmp_path):
    problem = jaxsig.load(data / "utdf" / "Bullhead.csv")
    result = jaxsig.optimize(problem, options={"population": 2, "patience": 1}, round_to=0.001)
    assert unservable_junctions(problem, result.equilibrium)[0][0] == 39
    table = jaxsig.performance_table(problem, result.initial_equilibrium)
    north = table.query("junction == 78 and level == 'lane_group'").iloc[0]
    # Synchro's own Lane Group Flow is 1,736 veh/h.
    assert (round(north.flow), round(north.delay), north.los) == (1736, 71, "F")

    jaxsig.write_signals(tmp_path / "signals.csv", problem, problem.splits)
    rows = pd.read_csv(tmp_path / "signals.csv", dtype={"from_node": str, "next_node": str})
    turns = jaxsig.turn_table(problem, result.initial_equilibrium)
    turns = turns.astype({"from_node": str, "next_node": str})
    keys = ["from_node", "to_node", "next_node"]
    members = rows[[*keys, "lane_group"]].dropna().drop_duplicates().merge(turns[[*keys, "flow"]])
    assert not members.duplicated(keys).any()  # no choice of lanes either
    gain = 0
    for junction, own in rows.groupby("junction"):
        flow = members[members.to_node == junction].groupby(["from_node", "lane_group"]).flow.sum()
        gain += np.subtract(*least_delay(own, flow))
    assert result.initial_total_time - result.total_time == pytest.approx(gain, rel=1e-4)
