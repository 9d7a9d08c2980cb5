"""No written plan cuts a minimum green, a crossing time or a clearance.

Controllers are generated, and what is written is read with the csv module alone.
"""

import csv
import re

import numpy as np
import pandas as pd
import pytest

import jaxsig
from jaxsig._io.load import read_scenario
from tests.io.gmns.sample import TABLES, Folder
from tests.io.utdf import sample
from tests.io.utdf.tools import edited, parse

SEEDS = range(12)
BLANK = ""


def plans_of(problem, random):
    """Random plans and corners of the feasible ones: as they are, rounded, and in float32."""
    corners = problem.plans.project(random.normal(0, 10, (4, len(problem.phases))))
    for plan, step in zip(corners, (1, 5, 0.5, 0.1), strict=True):
        yield plan
        yield jaxsig.round_plan(problem, plan, seconds=step)
    yield corners[0].astype(np.float32)
    yield problem.plans.sample(random)


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def tenths(random, least, most):
    return int(random.integers(10 * least, 10 * most + 1)) / 10


def gmns_controller(random, is_actuated):
    """The rows of two rings in two barriers, their cycle, and the green that each phase is owed."""
    rows, owed, cycle = [], {}, 0
    for barrier, rings in enumerate([[(1, 2), (5, 6)], [(3, 4), (7, 8)]], start=1):
        cycle += (length := tenths(random, 60, 80))
        for ring, numbers in enumerate(rings, start=1):
            lead = tenths(random, 15, 40)
            for number, split in zip(numbers, (lead, length - lead), strict=True):
                clearance = tenths(random, 3, 6)
                green = round(split - clearance, 1)
                # An actuated plan must have room for all its crossings; a fixed one may lack it.
                share = random.uniform(0.2, 1 if is_actuated else 1.4)
                walk, flashing = (
                    int(k * share * green) * (random.random() < 0.7) for k in (0.3, 0.7)
                )
                row = {"timing_phase_id": number, "timing_plan_id": "am"}
                row |= {"signal_phase_num": number, "ring": ring, "barrier": barrier}
                row |= {"clearance": clearance, "walk_time": walk or BLANK}
                row |= {"ped_clearance": flashing or BLANK}
                row["opt_min_green"] = random.choice([BLANK, "1"])
                if is_actuated:
                    least = tenths(random, 2, 8)
                    row |= {"min_green": least, "max_green": random.choice([BLANK, "70"])}
                    row["extension"] = 60
                    owed[number] = max(least, walk + flashing)
                else:
                    row["min_green"] = green
                    owed[number] = min(green, walk + flashing)
                rows.append(row)
    return rows, round(cycle, 1), owed


def gmns_town(path, rows, cycle):
    town = Folder(path, TABLES)
    lines = [rows[0].keys(), *(row.values() for row in rows)]
    town.write("signal_timing_phase", "".join(",".join(map(str, line)) + "\n" for line in lines))
    town.write("signal_timing_plan", f"timing_plan_id,controller_id,cycle_length\nam,C1,{cycle}\n")
    town.write("signal_phase_mvmt", "timing_phase_id,mvmt_id\n2,1\n2,2\n6,4\n1,5\n4,3\n8,6\n")
    return town


@pytest.mark.parametrize("seed", SEEDS)
def test_gmns(tmp_path, seed):
    random = np.random.default_rng(seed)
    rows, cycle, owed = gmns_controller(random, is_actuated=seed % 2)
    town = gmns_town(tmp_path / "town", rows, cycle)
    problem = town.load()
    crossings = [(row["walk_time"] or 0) + (row["ped_clearance"] or 0) for row in rows]
    short = sum(crossing > least for crossing, least in zip(crossings, owed.values(), strict=True))
    assert any(f"not cut further ({short}," in note for note in problem.notes) == bool(short)

    for run in ("first", "second"):  # what is written must protect the next run too
        for plan in plans_of(problem, random):
            jaxsig.write_gmns(tmp_path / run, problem, plan)
            written = rows_of(tmp_path / run / "signal_timing_phase.csv")
            for row, old in zip(written, rows, strict=True):
                assert float(row["max_green"]) >= owed[old["signal_phase_num"]]
                least = old["min_green"] if seed % 2 else float(row["max_green"])
                assert float(row["min_green"]) == least
                for column in ("clearance", "walk_time", "ped_clearance"):
                    assert float(row[column] or 0) == (old[column] or 0)
            ring = [row for row in written if row["ring"] == "1"]
            total = sum(float(row["max_green"]) + float(row["clearance"]) for row in ring)
            assert total == pytest.approx(cycle)

            jaxsig.write_signals(tmp_path / "signals.csv", problem, plan)
            for row in rows_of(tmp_path / "signals.csv"):
                assert float(row["green"]) >= float(row["min_green"]) >= owed[int(row["phase"])]
        problem = town.load(signals=tmp_path / run)


def utdf_greens(text):
    """By (controller, column): the displayed green, and the longest that the file asks for."""
    sections, found = parse(text), {}
    for node, records in sections["Phases"].items():
        cycle = float(sections["Timeplans"][node]["Cycle Length"]["DATA"])
        for column in records["MaxGreen"]:
            at = {name: float(row.get(column, 0)) for name, row in records.items()}
            clearance = at["Yellow"] + at["AllRed"]
            asked = max(at["MinGreen"], at["MinSplit"] - clearance, at["Walk"] + at["DontWalk"])
            green = (at["End"] - at["Start"]) % cycle - clearance
            found[node, column] = round(green, 6), round(asked, 6), clearance
    return found


@pytest.mark.parametrize("seed", SEEDS)
def test_utdf(tmp_path, seed):
    random = np.random.default_rng(seed)
    ranges = {"MinGreen": 12, "MinSplit": 20, "Walk": 8, "DontWalk": 20}
    changes = [
        (
            "Phases",
            record,
            node,
            f"D{number}",
            tenths(random, 0, most) if random.random() < 0.6 else BLANK,
        )
        for node, phases in sample.PHASES.items()
        for number in phases
        for record, most in ranges.items()
    ]
    text = edited(*changes, text=re.sub(r"DontWalk(.*\n)", r"Walk\1\g<0>", sample.text()))
    before = utdf_greens(text)
    problem = jaxsig.load(sample.write(tmp_path, text), demand=sample.demand())
    short = sum(green < asked for green, asked, _ in before.values())
    assert any(f"not cut further ({short}," in note for note in problem.notes) == bool(short)
    for plan in plans_of(problem, random):
        jaxsig.write_utdf(tmp_path / "new.csv", problem, plan)
        for key, (green, *rest) in utdf_greens((tmp_path / "new.csv").read_text()).items():
            assert green >= min(before[key][:2])
            assert tuple(rest) == before[key][1:]


def test_rounded_utdf_times_that_overrun_the_cycle_cut_no_minimum(tmp_path):
    # Phase 4 ends a tenth after phase 2 starts again, and is at its minimum.
    changes = [("Phases", "End", 6, "D4", 0.1), ("Phases", "MinSplit", 6, "D4", 20.1)]
    table = jaxsig.load(sample.write(tmp_path, edited(*changes)), demand=sample.demand()).signals
    splits = {
        phase: green + lost
        for junction, phase, green, lost in zip(
            table.junction, table.phase, table.green, table.lost_time, strict=True
        )
        if junction == 6
    }
    assert splits == pytest.approx({2: 39.9, 4: 20.1})


def test_bullhead_keeps_its_crossings_without_minimum_splits(data, tmp_path):
    text = (data / "utdf" / "Bullhead.csv").read_text()
    bare = "\n".join(row for row in text.split("\n") if not row.startswith("MinSplit"))
    scenario = read_scenario(sample.write(tmp_path, bare))
    table, records = scenario.signals, parse(text)["Phases"]
    crossings = 0
    for row, (junction, phase) in enumerate(zip(table.junction, table.phase, strict=True)):
        at = {name: float(cells.get(f"D{phase}", 0)) for name, cells in records[junction].items()}
        crossings += at["Walk"] > 0
        least = table.min_green[row] + table.lost_time[row] - at["Yellow"] - at["AllRed"]
        assert least >= at["Walk"] + at["DontWalk"] - 1e-9
    assert crossings >= 28


CROSSING = {"junction": "X", "phase": ["main", "side"], "from_node": ["W", "S"], "to_node": "X"}


@pytest.mark.parametrize(
    ("stated", "green", "least", "lost"),
    [
        ({}, [41, 41], [5, 5], [4, 4]),
        ({"green": [56, 26]}, [56, 26], [5, 5], [4, 4]),
        ({"green": [55, 25]}, [55, 25], [5, 5], [5, 5]),
        ({"green": [60, 30]}, [56, 26], [5, 5], [4, 4]),
        ({"green": [88, 2]}, [77, 5], [5, 5], [4, 4]),
        ({"green": [77, 3], "lost_time": 5}, [77, 3], [5, 3], [5, 5]),
        (
            {"green": [60, 30], "from_node": ["W", None], "to_node": ["X", None]},
            [56, 26],
            [5, 26],
            [4, 4],
        ),
        ({"min_green": 2, "lost_time": [0, None]}, [43, 43], [2, 2], [0, 4]),
    ],
)
def test_a_table_on_a_real_network(tmp_path, stated, green, least, lost):
    town, path = Folder(tmp_path / "town", TABLES), tmp_path / "signals.csv"
    pd.DataFrame(CROSSING | stated).assign(cycle=90).to_csv(path, index=False)
    problem = town.load(signals=path)
    jaxsig.write_signals(tmp_path / "new.csv", problem, problem.splits)
    for own in (problem, town.load(signals=tmp_path / "new.csv")):
        assert np.asarray(own.splits) * 90 == pytest.approx(green)
        assert (own.signals.min_green.tolist(), own.signals.lost_time.tolist()) == (least, lost)


def test_only_real_networks_get_real_defaults_whatever_their_signals(tmp_path):
    town, text = Folder(tmp_path / "town", TABLES), sample.write(tmp_path)
    assert town.load().cost is jaxsig.load("grid", cost="hcm").cost
    for problem in (
        town.load(signals="auto"),
        town.load(signals="auto", junctions=["X"]),
        jaxsig.load(text, demand=sample.demand(), signals="auto"),
    ):
        assert (set(problem.signals.min_green), set(problem.signals.lost_time)) == ({5}, {4})
        assert problem._provenance.defaults.guard
        assert problem._provenance.defaults.round_to
    paper = jaxsig.load("downtown", signals="auto")
    assert paper.plans.lower * paper.cycle == pytest.approx(1)
    assert np.isnan(paper.signals.lost_time).all()
