"""The program as a process of its own."""

import re

import pytest

import jaxsig

COMPILE = """
from jaxsig._cli.command import configure_jax
configure_jax()
import jax
assert jax.jit(lambda x: x + 1)(1.0).dtype == "float64"
"""
INTERRUPT = """
import atexit, os, sys
from jaxsig._cli import app, networks

class Compiler:
    def __del__(self, abort=os.abort):
        abort()

def interrupted(*arguments):
    sys.compiler = Compiler()
    atexit.register(print, "tidied")
    raise KeyboardInterrupt

networks.open_run = interrupted
app.main()
"""


@pytest.mark.parametrize("command", [[], ["assign"], ["optimize"], ["sweep"]])
def test_help_has_examples_and_loads_no_heavy_library(python, command):
    run = python("-X", "importtime", "-m", "jaxsig", *command, "--help")
    assert run.returncode == 0
    assert "Examples:" in run.stdout
    imported = set(re.findall(r"\| +(\w+)", run.stderr))
    assert "typer" in imported
    assert not imported & {"jax", "pandas", "numpy"}


def test_a_truncated_entry_of_the_cache_is_replaced(python, tmp_path):
    python("-c", COMPILE, JAX_COMPILATION_CACHE_DIR="mine")
    [entry] = tmp_path.glob("mine/*lambda*")
    half = entry.stat().st_size // 2
    entry.write_bytes(entry.read_bytes()[:half])
    run = python("-c", COMPILE, JAX_COMPILATION_CACHE_DIR="mine")
    assert (run.returncode, run.stderr) == (0, "")
    assert entry.stat().st_size > 1.5 * half


def test_an_interrupt_tidies_up_but_does_not_unload_a_compiler_that_is_still_at_work(python):
    run = python("-c", INTERRUPT, "assign", "grid")
    assert (run.returncode, run.stdout, run.stderr) == (130, "tidied\n", "warning: Interrupted.\n")


def test_version(python):
    assert python("-m", "jaxsig", "--version").stdout == f"jaxsig {jaxsig.__version__}\n"


def test_a_piped_run_is_plain_in_64_bits_and_fills_the_cache(python, tmp_path):
    run = python("-m", "jaxsig", "assign", "grid", "--out", "grid")
    assert (run.returncode, run.stderr) == (0, "")
    assert "\x1b" not in run.stdout
    assert jaxsig.read_results(tmp_path / "grid").summary["options"]["dtype"] == "float64"
    assert list(tmp_path.glob("home/**/jaxsig/jax/*-cache"))
    assert list(tmp_path.glob("home/**/jaxsig/jax/traces/*"))


@pytest.mark.parametrize(
    ("variables", "folders"),
    [
        ({"JAX_COMPILATION_CACHE_DIR": "mine"}, ["mine"]),
        ({"JAX_COMPILATION_CACHE_DIR": "file/mine"}, []),
        ({"JAX_ENABLE_COMPILATION_CACHE": "0"}, []),
    ],
)
def test_the_cache_can_be_moved_unwritable_or_off(python, tmp_path, variables, folders):
    (tmp_path / "file").touch()
    run = python("-c", COMPILE, **variables)
    assert (run.returncode, run.stderr) == (0, "")
    assert sorted({path.parent.name for path in tmp_path.glob("*/*")}) == folders
