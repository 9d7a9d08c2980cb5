import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data():
    """The folder of public networks, which is not part of the project."""
    folder = os.environ.get("JAXSIG_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXSIG_DATA to a folder with the public networks")
    return Path(folder)
