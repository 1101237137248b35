"""Every test runs in float64 unless it asks otherwise, under strict promotion rules."""

import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of published problems, which is not part of the project."""
    folder = os.environ.get("JAXCD_REFERENCE_DATA")
    if not folder:
        pytest.skip("JAXCD_REFERENCE_DATA does not name a folder of published problems")
    return Path(folder)
