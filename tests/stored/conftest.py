"""The archives were written by earlier releases, and are never made again.

A change that fails a test here needs a migration. Reports are left out for their size.
"""

import shutil
from pathlib import Path

import pytest


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    """Unpacks an archive into the working directory."""
    monkeypatch.chdir(tmp_path)
    return lambda name: shutil.unpack_archive(Path(__file__).with_name(f"{name}.zip"))
