"""The manual's examples run, its links lead somewhere, and it names the whole API."""

import re
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

import jaxsig
from experiments import tutorial
from experiments.common import Study
from tests.two_routes import tutorial_flow, tutorial_total

pytestmark = pytest.mark.usefixtures("one_thread")

ROOT = Path(__file__).parents[1]
MANUAL = sorted(ROOT.glob("docs/*.md"))
PAGES = {path.name: path for path in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL)}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [  # two pages are long to compile
        pytest.param(page, marks=[pytest.mark.large] * (page in ("offsets.md", "plans.md")))
        for page in PAGES
        if examples(page) and page != "tutorial.md"  # which is run in full below
    ],
)
@pytest.mark.long
def test_the_examples_run(page, tmp_path, monkeypatch):
    optimize = jaxsig.optimize

    def briefly(*arguments, **options):
        return optimize(*arguments, **{"max_iterations": 2} | options)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jaxsig, "optimize", briefly)
    for report in ("run_report", "sweep_report"):  # drawing is slow
        monkeypatch.setattr(f"jaxsig._results.html.{report}", lambda *_: "")
    problem = jaxsig.load("grid")
    names = {"jax": jax, "jaxsig": jaxsig, "problem": problem, "splits": problem.splits}
    names = {} if page == "README.md" else names
    for example in examples(page):
        exec(compile(example, page, "exec"), names)


def test_the_tutorial_agrees_with_a_calculation_by_hand(tmp_path):
    names = {}
    for example in examples("tutorial.md"):
        exec(compile(example, "tutorial.md", "exec"), names)

    def suited_to(green):
        flow = tutorial_flow(green)
        return minimize_scalar(tutorial_total, bounds=(flow / 30, 38.6), args=(flow,)).x

    best = minimize_scalar(tutorial_total, bounds=(18, 38)).x
    consistent = brentq(lambda green: suited_to(green) - green, 32, 38)
    for name, green in {"iterative": consistent, "local": best, "anneal": best}.items():
        assert 60 * names["results"][name].splits[0] == pytest.approx(green, abs=0.1)
    for green in (32, best, round(suited_to(32), 1)):
        assert f"{tutorial_total(green):.2f}" in text("tutorial.md")

    slopes = {step: (tutorial_total(32 + step) - tutorial_total(32)) / step for step in (1, 0.01)}
    for name, flow in {"autodiff": None, "fixed flows": tutorial_flow(32)}.items():
        slopes[name] = (tutorial_total(32.0001, flow) - tutorial_total(31.9999, flow)) / 0.0002
    for name, slope in slopes.items():
        assert names["slopes"][name] == pytest.approx(slope, rel=1e-3)
        assert f"{abs(slope):.4f} |" in text("tutorial.md")

    drawn = tutorial.run(Study(tmp_path))
    assert_allclose(drawn.fixed, names["same_routes"])
    drawn = drawn.loc[:37.9]  # beyond this the side street is past the limit of Webster's formula
    assert_allclose(drawn.rerouted, [tutorial_total(green) for green in drawn.index], rtol=1e-6)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = PAGES[page].parent / (file or page)
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target.name), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert set(re.findall(r"docs/([\w-]+\.md)", text("README.md"))) == {p.name for p in MANUAL}


def test_the_api_page_has_every_public_name():
    assert set(jaxsig.__all__) - set(re.findall(r"`(\w+)`", text("api.md"))) <= {"__version__"}
