"""The manual's examples run, its links lead somewhere, and it names the whole API."""

import re
from pathlib import Path

import jax
import pytest

import jaxsig

ROOT = Path(__file__).parents[1]
MANUAL = sorted(ROOT.glob("docs/*.md"))
PAGES = {path.name: path for path in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL)}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.large] * (page == "offsets.md"))  # long to compile
        for page in PAGES
        if examples(page)
    ],
)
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
