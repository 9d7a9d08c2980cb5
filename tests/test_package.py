"""The package as a whole: what importing it does, and which way its imports point."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsig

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

MAY_IMPORT = {
    "_model": set(),
    "_equilibrium": set(),
    "_networks": {"_model"},
    "_formats": {"_model", "_networks"},
    "_assignment": {"_model", "_equilibrium"},
    "_search": {"_model", "_equilibrium", "_assignment"},
}
MAY_NOT_IMPORT = {
    "_estimation": {"_load", "_search", "_checking", "_report", "_runs", "_sweep", "_cli"},
    "_checking": {"_search", "_report", "_runs", "_sweep", "_cli"},
    "_report": {"_runs", "_sweep", "_cli"},
    "_runs": {"_sweep", "_cli"},
    "_sweep": {"_cli"},
}


def run_python(code):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr


def parts_imported_by(file):
    """The top-level names of jaxsig that a file imports, in any form and at any depth."""
    package = ".".join(file.parent.relative_to(PACKAGE.parent).parts)
    names = []
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {name.split(".")[:2][-1] for name in names if name.split(".")[0] == "jaxsig"}


def test_importing_every_public_name_changes_no_global_setting():
    run_python(IMPORT_EVERYTHING)


def test_importing_the_package_does_not_load_jax():
    run_python("import sys, jaxsig; assert 'jax' not in sys.modules")


@pytest.mark.parametrize("layer", [*MAY_IMPORT, *MAY_NOT_IMPORT])
def test_imports_follow_the_layers(layer):
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    for file in files:
        parts = parts_imported_by(file) - {layer, "_errors", "_limits", "_version"}
        if layer in MAY_IMPORT:
            assert parts <= MAY_IMPORT[layer], file
        else:
            assert not parts & MAY_NOT_IMPORT[layer], file
