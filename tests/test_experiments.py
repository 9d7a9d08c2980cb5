"""The quick mode of each experiment."""

import numpy as np
import pytest

import jaxsig
from experiments import capacity_design, demand_levels, paper, queues, tempe, uncertain_demand
from experiments.cma_es import CMAES
from experiments.common import METHODS, Study
from experiments.differences import __main__ as differences
from experiments.differences import references
from jaxsig._sweep.spec import read_spec
from tests.io.utdf import sample
from tests.search.cases import assert_resumes


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsig._results.html.sweep_report", lambda *_: "")  # drawing is slow
    return Study(tmp_path / "out", quick=True)


def figures(study):
    return sorted(path.stem for path in study.out.glob("*.png"))


def test_the_spec_is_the_papers_design_without_a_time_limit():
    runs = read_spec(paper.SPEC).runs
    assert not any("time_limit" in run for run in runs)
    cells = {(run["network"], run["cost"], run["start"], run["method"]) for run in runs}
    assert len(cells) == len(runs) == 2 * 2 * 3 * len(METHODS)


def test_cma_es_resumes_and_reaches_the_lower_bound(tmp_path):
    grid = jaxsig.load("grid")
    result = assert_resumes(grid, CMAES(tolerance=1e-3), tmp_path / "search.npz", start="unequal")
    assert result.stop_reason == "converged"
    assert result.total_time == pytest.approx(result.lower_bound, rel=1e-3)


@pytest.mark.long
def test_uncertain_demand(study):
    [found] = uncertain_demand.run(study).to_dict("records")
    assert found["seen"] > 0
    assert f"{found['unseen']:.2%} ± " in (study.out / "tables.md").read_text(encoding="utf-8")
    grid = jaxsig.load("grid")
    factors = uncertain_demand.draws(grid, 10_000, np.random.default_rng(0)) / np.array(grid.demand)
    np.testing.assert_allclose([factors.mean(), factors.std()], [1, 0.25], atol=0.005)


@pytest.mark.long
def test_paper(study, monkeypatch):
    monkeypatch.setattr("jaxsig._results.html.run_report", lambda *_: "")
    runs = paper.run(study)
    assert tuple(runs.method) == (*METHODS, "cmaes")
    assert (runs.total_time < runs.initial_total_time).all()
    assert f"{runs.total_time[0]:,.2f} / 2" in (study.out / "tables.md").read_text()
    # Rival routes have one free-flow time and one power, so selfish drivers lose nothing.
    np.testing.assert_allclose(runs.anarchy, 1)
    assert runs.logit[0] > 1.0001 * runs.total_time[0]
    assert f"{runs.logit[0]:,.2f} / {runs.anarchy[0]:.3f}" in (study.out / "tables.md").read_text()
    assert figures(study) == ["paper-convergence", "paper-final"]


@pytest.mark.long
def test_demand_levels(study):
    runs = demand_levels.run(study)
    assert runs.groupby("demand_scale").excess.min().tolist() == [0, 0]
    assert figures(study) == ["demand-levels"]


@pytest.mark.long
def test_differences(study):
    errors = differences.run(study)
    assert errors.loc["implicit"].max() < 1e-6 < errors.loc["forward"].max() < 1e-3
    assert figures(study) == ["differences-error", "differences-kink"]


@pytest.mark.parametrize("first", [references.KINK - 0.05, references.KINK + 0.05])
def test_the_two_references_agree_on_both_sides_of_the_kink(first):
    splits = np.array([first, 1 - first])
    found, _ = references.extrapolated(references.two_roads(), splits)
    assert references.error(found, references.two_roads_gradient(splits)) < 1e-7


def test_the_closed_form_under_logit_is_the_implicit_gradient():
    splits = np.array([references.KINK, 1 - references.KINK])
    found = jaxsig.gradient(references.two_roads().replace(route_choice=jaxsig.Logit(1)), splits)
    assert references.error(found, references.two_roads_logit_gradient(splits, 1)) < 1e-6


@pytest.mark.long
def test_capacity_design_reaches_the_published_value(study, data):
    [row] = capacity_design.run(study).to_dict("records")
    assert row["first cost"] == pytest.approx(101.0615, abs=1e-4)
    assert row["least cost"] <= 80.75


@pytest.mark.long
def test_a_city(study, tmp_path):
    gains = tempe.run(study, sample.write(tmp_path))
    [folder] = (study.out / "city").glob("town-*")
    summary = jaxsig.read_results(folder).summary
    assert gains["New plan"][0] == pytest.approx(summary["total_time"], rel=1e-7)
    assert gains["Own timings"][1] < gains["Own timings"][0] < gains["Own timings"][2]


def test_a_stop_far_behind_a_queue_is_no_part_of_it():
    stops = np.array([[50, 0], [55, 7.5], [62, 15], [70, 400], [130, 90]])
    assert list(queues.back_of_queue(stops, 60, 0, 200)) == [2, 3, 0]
