import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from jaxsig._cli.app import app


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder, leaving JAX's settings alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxsig._cli.steps.configure_jax", lambda: None)
    monkeypatch.setattr("jaxsig._report.html.run_report", lambda results: "")  # drawing is slow

    def run(line, *more, status=0):
        result = CliRunner().invoke(app, [*line.split(), *map(str, more)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def python(tmp_path):
    """Runs Python as a new process, whose user has a temporary home."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home" / "cache")}

    def run(*arguments, **variables):
        return subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=inherited | home | variables,
            capture_output=True,
            text=True,
            check=False,
        )

    return run
