"""The package as a whole: what importing it does, and which way its imports point."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import jaxsig
from jaxsig._search.options import METHODS

PACKAGE = Path(jaxsig.__file__).parent

# The libraries load first, because some of them add warning filters of their own.
IMPORT_EVERYTHING = """
import logging, os, warnings
import jax, numpy, optax, pandas, scipy.optimize, scipy.sparse.csgraph, scipy.stats

def settings():
    return {
        "jax": dict(jax.config.values),
        "numpy": (numpy.geterr(), numpy.get_printoptions()),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "logging": (logging.root.level, list(logging.root.handlers), logging.root.manager.disable),
        "environment": dict(os.environ),
    }

before = settings()
import jaxsig
for name in jaxsig.__all__:
    getattr(jaxsig, name)
changed = [kind for kind, value in settings().items() if value != before[kind]]
assert not changed, changed
"""

# From the bottom up. The solvers, within `_assignment`, know nothing of the model.
LAYERS = [
    "_model",
    "_assignment",
    "_estimation",
    "_io",
    "_gradients",
    "_search",
    "_results",
    "_sweep",
    "_cli",
]
SHARED = {"_errors", "_files", "_version"}
METHOD_MODULES = [*METHODS, "descents", "metropolis", "momentum", "perturbation"]


def run_python(code):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr


def module_of(file):
    parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def imported_by(file):
    """The modules of jaxsig, and the names in them, that a file imports at any depth."""
    names = set()
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return {name for name in names if name.split(".")[0] == "jaxsig"}


def test_importing_every_public_name_changes_no_global_setting():
    run_python(IMPORT_EVERYTHING)


def test_importing_the_package_does_not_load_jax():
    run_python("import sys, jaxsig; assert 'jax' not in sys.modules")


def test_a_run_imports_no_slow_library_before_it_needs_it():
    slow = {"matplotlib", "optax", "scipy.cluster", "scipy.spatial", "scipy.special", "sumolib"}
    run_python(f"import sys, jaxsig._results.runs; assert not {slow} & sys.modules.keys()")


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_follow_the_layers(layer):
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], *SHARED}
    allowed -= {"_io", "_estimation"} if layer in ("_gradients", "_search") else set()
    for file in files:
        own = allowed - {"_model"} if "solvers" in file.parts else allowed
        parts = {name.split(".")[1] for name in imported_by(file) if name != "jaxsig"}
        assert parts <= own, file


@pytest.mark.parametrize("module", METHOD_MODULES)
def test_the_built_in_methods_use_only_what_an_outside_method_can(module):
    tree = ast.parse((PACKAGE / "_search" / f"{module}.py").read_text(encoding="utf-8"))
    private = {
        ast.unparse(node)
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and re.match(r"_(?!_|replace$|asdict$|fields$)", node.attr)  # those are a NamedTuple's
        and ast.unparse(node.value) != "self"
    }
    assert not private


def test_the_architecture_page_names_only_files_that_exist():
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    names = re.findall(r"`(?:jaxsig/)?([\w/]+\.pyi?)`", page)
    assert names
    assert not [name for name in names if not any(PACKAGE.rglob(name))]


def test_there_is_no_import_circle():
    files = {module_of(file): file for file in PACKAGE.rglob("*.py") if file.parent != PACKAGE}
    graph = {name: imported_by(file) & files.keys() for name, file in files.items()}
    order = list(TopologicalSorter(graph).static_order())  # raises on a circle
    assert order.index("jaxsig._model.problem") < order.index("jaxsig._search.optimize")
