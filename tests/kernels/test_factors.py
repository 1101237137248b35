"""Factorisations, which must never reach LAPACK as a batch."""

import ast
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcd
from jaxcd._linalg import factors

HARMLESS = {"norm", "matrix_power", "multi_dot", "vector_norm", "matrix_norm", "cg", "gmres"}


def test_no_factorisation_bypasses_the_module():
    """Independent batched calls can deadlock XLA's threads, and `factors` takes members in turn."""
    found = []
    for path in Path(jaxcd.__file__).parent.rglob("*.py"):
        if path == Path(factors.__file__):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            names = [ast.unparse(node)] if isinstance(node, ast.Attribute) else []
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for name in names:
                call = re.fullmatch(r"(?:jax|jnp|jsp|lax)\b.*\.linalg\.(\w+)", name)
                if call and call[1] not in HARMLESS:
                    found.append(f"{path.name}: {name}")
    assert not found


@pytest.mark.parametrize("n", [1, 5, 20])
def test_batches_reach_lapack_one_member_at_a_time(n):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(7, 2 * n + 3, n)), rng.normal(size=(7, n))
    Q = A.mT @ A
    Q[0] = -Q[0]

    def ways(Q, b):
        return factors.solve_definite(Q, b)[0], factors.inverse(Q) @ b

    lowered = jax.jit(jax.vmap(ways)).lower(Q, b)
    calls = [line for line in lowered.as_text().splitlines() if "lapack" in line]
    assert bool(calls) == (n > 16) and not any("<7x" in line for line in calls)
    for x in lowered.compile()(Q, b):
        assert np.isnan(x[0]).all()
        assert_allclose(x[1:], np.linalg.solve(Q, b[..., None])[1:, :, 0], atol=1e-13)
