"""Every test runs in float64 unless it asks otherwise, under strict promotion rules."""

import gc
import os
from pathlib import Path

import jax
import pytest

# Compiling is most of the cost of these small problems, so XLA is asked to do it quickly. The
# examples run in processes of their own, with the defaults that users get.
USER_XLA_FLAGS = os.environ.setdefault("JAXCD_USER_XLA_FLAGS", os.environ.get("XLA_FLAGS", ""))
QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = QUICK + " " + USER_XLA_FLAGS

# Tracing makes many objects and few cycles.
gc.set_threshold(100_000, 20, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def optimised(function):
    """`jax.jit` with XLA's optimisation back on, for tests that run longer than they compile."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 3})


@pytest.fixture(scope="session")
def reference_data():
    """The folder of published problems, which is not part of the project."""
    folder = os.environ.get("JAXCD_REFERENCE_DATA")
    if not folder:
        pytest.skip("JAXCD_REFERENCE_DATA does not name a folder of published problems")
    return Path(folder)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Each compiled kernel holds a memory mapping, and Linux allows a process about 65,000."""
    yield
    jax.clear_caches()
    gc.collect()
