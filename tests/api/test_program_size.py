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
from benchmarks import workloads
from jaxpgd import sets


def on_a_simplex(c):
    return jaxpgd.minimize(lambda x: jnp.sum((x - c) ** 2), 0 * c, constraint=sets.Simplex()).x


def layer(Q, q, A, b, G, h):
    region = sets.Polyhedron(A=A, b=b, G=G, h=h)
    return jaxpgd.minimize(lambda x: x @ Q @ x / 2 + q @ x, 0 * q, constraint=region).x


def looped(y):
    fun = lambda p: sum((p[0] * jnp.exp(-p[1] * t) - y[t]) ** 2 for t in range(len(y)))
    return jaxpgd.minimize(fun, jnp.ones(2), constraint=sets.NonNegative()).x


def gradient(solve):
    return jax.grad(lambda *args: jnp.sum(solve(*args) ** 2))


CASES = {
    "the gradient of a QP layer": (
        gradient(jax.vmap(layer)),
        workloads.layer_qps(8, 20, 20, 4),
        5900,
    ),
    "a loop over 100 points": (looped, [np.ones(100)], 3900),
}


@pytest.mark.parametrize("case", CASES)
def test_the_lowered_program_is_within_its_budget(case):
    fun, args, budget = CASES[case]
    count = len(re.findall(r"= \"?stablehlo\.", jax.jit(fun).lower(*args).as_text()))
    assert count <= budget


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="The budgets are for JAX 0.10.")
def test_the_kernels_are_within_their_budgets():
    """In a process of its own, since the tests' flags change what XLA fuses."""
    command = [sys.executable, "-m", "benchmarks.kernels"]
    found = subprocess.run(
        command, env=os.environ | {"XLA_FLAGS": ""}, capture_output=True, text=True
    )
    assert found.returncode == 0, found.stdout + found.stderr


def test_the_backward_program_prints_briefly():
    """Outside `jit`, `jax.jacobian` prints it on every call."""
    text = jax.make_jaxpr(lambda c, v: jax.vjp(on_a_simplex, c)[1](v))(np.ones(3), np.ones(3))
    assert "while" not in str(text.eqns[-1]) and len(str(text.eqns[-1])) < 4500
