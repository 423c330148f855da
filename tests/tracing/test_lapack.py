"""Batches of factorisations give the right answers, and return."""

import os
import pathlib
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpgd._linalg import factors


@pytest.mark.parametrize("outer", [(0, 0), (None, 0), (0, None)])
@pytest.mark.parametrize("inner", [(0, 0), (None, 0)])
def test_nested_batches_that_do_not_divide_into_parts(inner, outer):
    rng = np.random.default_rng(0)
    shape = lambda k: (3 if outer[k] == 0 else 1, 130 if inner[k] == 0 else 1)
    lower = np.tril(rng.normal(size=(*shape(0), 40, 40))) + 10 * np.eye(40)
    b = rng.normal(size=(*shape(1), 40))
    solve = jax.vmap(jax.vmap(factors.solve_lower, inner), outer)
    expected = np.linalg.solve(lower, b[..., None])[..., 0]
    assert_allclose(solve(lower.squeeze(), b.squeeze()), expected, atol=1e-12)


@pytest.mark.exhaustive
def test_two_batches_at_once_do_not_deadlock():
    flags = os.environ["XLA_FLAGS"].replace("--xla_force_host_platform_device_count=4", "")
    subprocess.run(
        [sys.executable, "-m", "tests.tracing.deadlock"],
        cwd=pathlib.Path(__file__).parents[2],
        env=os.environ | {"XLA_FLAGS": flags},
        timeout=300,
        check=True,
    )
