"""Compile time follows the number of kernels, so each common case has a budget."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd
from jaxpgd import sets


def on_a_simplex(c):
    return jaxpgd.minimize(lambda x: jnp.sum((x - c) ** 2), 0 * c, constraint=sets.Simplex()).x


def test_a_solve_holds_few_copies_of_a_long_function():
    def fun(p, y):
        return sum((p[0] * jnp.exp(-p[1] * t) - y[t]) ** 2 for t in range(len(y)))

    def operations(function):
        lowered = (jax.jit(function).lower(np.ones(2), np.ones(count)) for count in (10, 30))
        return np.ptp([len(re.findall(r"= \"?stablehlo\.", text.as_text())) for text in lowered])

    solve = lambda p, y: jaxpgd.minimize(fun, p, (y,), constraint=sets.NonNegative()).x
    assert operations(solve) <= 10 * operations(jax.value_and_grad(fun))


@pytest.mark.exhaustive
@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="The budgets are for JAX 0.10.")
def test_the_kernels_are_within_their_budgets():
    """In a process of its own, since the tests' flags change what XLA fuses."""
    flag = "--xla_backend_optimization_level=0"  # This one does not.
    command = [sys.executable, "-m", "benchmarks.kernels"]
    found = subprocess.run(
        command, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True, text=True
    )
    assert found.returncode == 0, found.stdout + found.stderr


def test_the_backward_program_prints_briefly():
    """Outside `jit`, `jax.jacobian` prints it on every call."""
    text = jax.make_jaxpr(lambda c, v: jax.vjp(on_a_simplex, c)[1](v))(np.ones(3), np.ones(3))
    assert "while" not in str(text.eqns[-1]) and len(str(text.eqns[-1])) < 4500
