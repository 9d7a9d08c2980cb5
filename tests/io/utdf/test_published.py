"""The exports of Tempe and Bullhead City, read and written without solving."""

import numpy as np
import pytest

import jaxsig
from jaxsig._io.load import problem_of, read_scenario
from jaxsig._io.utdf.offsets import kept_start
from jaxsig._io.utdf.writing import _phase_records
from tests.io.utdf.tools import check_retimed, one_trip, parse
from tests.plans import supply_of

FACTS = {  # signals, controllers, counted signals, phases under their minimum
    "Tempe": (243, 227, 206, 80),
    "Bullhead": (8, 8, 8, 0),
}


@pytest.fixture(scope="module", params=FACTS)
def city(data, request):
    path = data / "utdf" / f"{request.param}.csv"
    scenario = read_scenario(path)
    return path, scenario, problem_of(scenario, one_trip(scenario))


def test_it_loads_whole(city):
    path, scenario, problem = city
    signals, controllers, counted, under = FACTS[path.stem]
    assert len(set(scenario.signals.to_node) - {None}) == len(scenario.signal_nodes) == signals
    assert len(set(scenario.signals.junction)) == controllers
    assert len(scenario.signal_nodes & set(scenario.counts.to_node)) == counted
    assert any(f"({under}, as junction/phase)" in note for note in scenario.notes) == bool(under)

    sections = parse(path.read_text())
    nodes = sections["Lanes"].values()
    rates = (float(n["Volume"][c]) / float(n["PHF"][c]) for n in nodes for c in n["Volume"])
    assert scenario.counts.count.sum() == pytest.approx(sum(rates))
    assert len(problem.phases) == sum(len(node["MaxGreen"]) for node in sections["Phases"].values())


def test_no_change_gives_the_same_bytes(city, tmp_path):
    path, _, problem = city
    jaxsig.write_utdf(tmp_path / "same.csv", problem, problem.splits)
    assert (tmp_path / "same.csv").read_bytes() == path.read_bytes()


def test_the_writers_relations_give_the_times_that_synchro_wrote(city):
    for controller in city[1].original.controllers.values():
        splits, offset = controller.splits, controller.plan.get("Offset")
        start = kept_start(controller, splits)
        times = _phase_records(controller, splits, controller.cycle, start, offset)
        for record in times.keys() - {"MaxGreen", "ActGreen"}:
            assert times[record] == controller.timing.row(record), (controller.id, record)


def test_a_random_plan_adds_up_and_reads_back(city, tmp_path):
    path, scenario, problem = city
    plan = problem.plans.sample(0)
    jaxsig.write_utdf(tmp_path / "new.csv", problem, plan)
    splits = check_retimed(path.read_text(), (tmp_path / "new.csv").read_text())

    again = jaxsig.load(tmp_path / "new.csv", demand=one_trip(scenario))
    green = np.array([splits[phase] for phase in problem.phases]) - problem._layout.phases.lost_time
    assert np.abs(green - plan * problem.cycle).max() < 0.15
    np.testing.assert_allclose(again.splits * again.cycle, green, atol=1e-10)
    for column in ("junction", "phase", "from_node", "next_node", "saturation_flow", "lost_time"):
        np.testing.assert_equal(getattr(again.signals, column), getattr(problem.signals, column))


def test_green_that_two_rings_show_together_counts_once(data):
    scenario = read_scenario(data / "utdf" / "Tempe.csv")
    problem = problem_of(scenario, one_trip(scenario))
    table, groups = problem.signals, problem._layout.groups
    [left] = [
        at
        for at, group in enumerate(groups)
        if group.rows
        and (table.junction[group.rows[0]], table.lane_group[group.rows[0]]) == (232, "NBL")
    ]
    green = supply_of(problem, problem.splits).lanes().green[left, 0]
    # Phase 3 shows from 42 s to 63 s, and phase 8 from 54 s to 92 s. The file's Lost Time Adjust
    # makes 2 s of the latter's yellow effective.
    assert green * 110 == pytest.approx(92 - 42 + 2)
