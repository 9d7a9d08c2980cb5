import os
import subprocess
import sys

import pytest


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
