import gc
import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

import jax
import pytest
from typer.testing import CliRunner

from jaxsig._assignment.solvers import devices
from jaxsig._cli.app import app

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # for subprocesses
if jax.__version_info__ < (0, 11):  # halves the compiling, which is most of the tests' time
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_addoption(parser):
    parser.addoption("--as-gpu", action="store_true", help="take a GPU's branches on this CPU")


def pytest_configure(config):
    """Compile each kernel once for the whole run: workers and subprocesses inherit the cache."""
    if config.getoption("--as-gpu"):
        devices._CPU, devices._ACCELERATOR_MEMORY = "tpu", 2**24
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxsig-tests-")
        config.add_cleanup(partial(shutil.rmtree, folder, ignore_errors=True))
    seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(seconds))


def pytest_collection_finish():
    """Tracing makes millions of objects, and Python's collector would go over them too often."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_runtest_setup(item):
    """Only the largest problems repay the time that it takes to optimise their code."""
    is_optimised = any(map(item.get_closest_marker, ("large", "slow", "optimised")))
    jax.config.update(
        "jax_disable_most_optimizations", not is_optimised or "data" not in item.fixturenames
    )
    is_gpu = item.config.getoption("--as-gpu") or jax.default_backend() != "cpu"
    if item.get_closest_marker("cpu") and is_gpu:
        pytest.skip("only a CPU takes this branch")
    if item.get_closest_marker("slow") and not os.environ.get("JAXSIG_SLOW"):
        pytest.skip("set JAXSIG_SLOW=1 to run the slow tests on public networks")


@pytest.fixture
def one_thread(monkeypatch):
    """For long searches on tiny networks, where threads cost more time than they save."""
    monkeypatch.setattr("jaxsig._assignment.solvers.chunks.usable_cores", lambda: 1)


@pytest.fixture(scope="session")
def data():
    """The folder of public networks, which is not part of the project."""
    folder = os.environ.get("JAXSIG_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXSIG_DATA to a folder with the public networks")
    return Path(folder)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder, leaving JAX's settings alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxsig._cli.command.configure_jax", lambda: None)
    monkeypatch.setattr("jaxsig._results.html.run_report", lambda results: "")  # drawing is slow

    def run(line, *more, status=0):
        result = CliRunner().invoke(app, [*line.split(), *map(str, more)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
