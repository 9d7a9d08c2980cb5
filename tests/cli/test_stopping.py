"""Signals to stop, and two runs on one folder."""

import gc
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import pytest

import jaxsig
from jaxsig.search import Gradient

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and locks")

SEARCH = "optimize grid --method gradient --start unequal --max-iterations 3 --no-bound --out out"
SPEC = 'network = "grid"\nmethod = "gradient"\nstart = "unequal"\nbound = false\n'
HOLD = """
import sys
from jaxsig._files import locked
with locked("out"):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def usual_signals():
    """As in a terminal, however the tests were started."""
    usual = dict.fromkeys((signal.SIGTERM, signal.SIGHUP), signal.SIG_DFL)
    usual[signal.SIGINT] = signal.default_int_handler
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def in_second_step(monkeypatch):
    """Has something happen, once, in the second iteration of a search."""
    step, steps = Gradient.step, []

    def arrange(event):
        def disturbed(*arguments):
            steps.append(None)
            if len(steps) == 2:
                event()
            return step(*arguments)

        monkeypatch.setattr(Gradient, "step", disturbed)

    return arrange


def send(number):
    assert signal.getsignal(number) != signal.SIG_DFL, "this would end the tests"
    signal.raise_signal(number)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_keeps_the_best_plan_and_the_checkpoint(cli, in_second_step, name):
    number = getattr(signal, name)
    before = signal.getsignal(number)
    in_second_step(lambda: send(number))
    assert "same command goes on" in cli(SEARCH, status=130).stdout
    assert jaxsig.read_results("out").summary["interrupted"]
    assert "at iteration 1" in cli(SEARCH).stderr
    assert signal.getsignal(number) == before


def test_a_sigterm_that_comes_twice_does_not_cost_the_plan(cli, in_second_step, monkeypatch):
    monkeypatch.setattr("jaxsig._search.interrupts._ECHO", 1e9)
    fsync = os.fsync

    def terminate():
        monkeypatch.setattr("os.fsync", lambda file: (send(signal.SIGTERM), fsync(file)))
        send(signal.SIGTERM)

    in_second_step(terminate)
    cli(SEARCH, status=130)
    assert jaxsig.read_results("out").summary["interrupted"]


def test_sigterm_stops_a_sweep_and_keeps_its_checkpoint(cli, in_second_step, monkeypatch):
    monkeypatch.setattr("jaxsig._cli.searches.configure_jax", lambda: None)
    Path("spec.toml").write_text(SPEC)
    in_second_step(lambda: send(signal.SIGTERM))
    cli("sweep spec.toml --out out", status=130)
    assert len(list(Path("out").glob("*/checkpoint.npz"))) == 1


def test_under_nohup_a_search_goes_on(cli, in_second_step):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    in_second_step(lambda: send(signal.SIGHUP))
    cli(SEARCH, status=0)


def test_ctrl_c_within_a_garbage_collection_is_not_lost(in_second_step):
    def collect():
        gc.callbacks.append(lambda phase, _: phase == "stop" and send(signal.SIGINT))
        try:
            gc.collect(0)
        finally:
            gc.callbacks.pop()
        time.sleep(60)  # until the signal comes again

    in_second_step(collect)
    with pytest.raises(jaxsig.SearchInterrupted):
        jaxsig.optimize(jaxsig.load("grid"), "gradient", start="unequal", bound=False)


def test_ctrl_c_while_a_library_loads_is_no_import_error(cli, monkeypatch):
    def load():
        try:
            send(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError("Encountered an error while initializing the extension.") from None

    monkeypatch.setattr("jaxsig._cli.command.configure_jax", load)
    cli(SEARCH, status=130)


def test_nobody_is_told_to_resume_from_a_checkpoint_that_could_not_be_written(
    cli, in_second_step, monkeypatch
):
    full_disk = Mock(side_effect=OSError(28, "No space left on device"))
    monkeypatch.setattr("jaxsig._search.checkpoint.write_whole", full_disk)
    in_second_step(lambda: send(signal.SIGINT))
    assert "checkpoint" not in cli(SEARCH, status=130).stdout


def test_a_folder_is_refused_while_a_search_is_under_way(cli, in_second_step):
    problem = jaxsig.load("grid")

    def write_too():
        with pytest.raises(jaxsig.InputError, match="in use by another run"):
            jaxsig.write_results("out", problem, jaxsig.assign(problem))
        raise KeyboardInterrupt

    in_second_step(write_too)
    cli(SEARCH, status=130)


def test_a_file_that_appears_during_a_search_costs_neither_it_nor_the_plan(cli, in_second_step):
    in_second_step(lambda: Path("out/signals.csv").write_text("mine"))
    assert "the results are in out/results-1" in cli(SEARCH, status=2).stderr
    assert Path("out/signals.csv").read_text() == "mine"
    plan = Path("out/results-1/signals.csv").read_text()
    cli(SEARCH, "--overwrite")
    assert Path("out/signals.csv").read_text() == plan


def test_a_folder_in_use_is_refused_until_its_run_is_killed(cli):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD], **pipes) as other:
        assert other.stdout.readline()
        for line in (SEARCH, "assign grid --out out", "gradients grid --out out"):
            assert "out is in use by another run" in cli(line, status=2).stderr
        other.kill()
    assert not list(Path("out").iterdir())
    cli(SEARCH)
