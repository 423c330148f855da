"""No product is left at the low precision that GPUs and TPUs have by default."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd
from jaxpgd import methods
from jaxpgd._tracing.closures import hoist

A, X = np.eye(3, dtype="f4") + 1, np.ones(3, "f4")


def precisions(fun, *args):
    """The precisions of the products and convolutions in the program for accelerators."""
    text = jax.export.export(jax.jit(fun), platforms=["cuda", "tpu"])(*args).mlir_module()
    lines = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    return {next((p for p in ("HIGHEST", "HIGH") if p in line), "DEFAULT") for line in lines}


@jax.custom_jvp
def forward(x):
    return x @ A @ x / 2


@jax.custom_vjp
def reverse(x):
    return x @ A @ x / 2


forward.defjvps(lambda t, out, x: (A @ x) @ t)
reverse.defvjp(lambda x: (reverse(x), A @ x), lambda y, g: (g * (np.eye(3, dtype="f4") @ y),))


def test_the_gradient_of_a_solve():
    def first(c):
        smooth = jax.jit(lambda x: jnp.sum(jnp.convolve(x, c) ** 2))
        fun = lambda x: forward(x) + smooth(x) - c @ x
        project = lambda x: x - c * (c @ x) / (c @ c)
        return jaxpgd.minimize(fun, X, constraint=project, method=methods.FISTA()).x[0]

    assert precisions(jax.grad(first), X) == {"HIGHEST"}


@pytest.mark.parametrize(
    "fun",
    [forward, reverse, lambda x: jnp.linalg.det(A * x) + jnp.linalg.pinv(A * x).sum()],
    ids=["custom_jvp", "custom_vjp", "linalg"],
)
def test_rules_that_are_needed_later(fun):
    later = jax.jit(hoist(fun, X).__call__)
    assert precisions(jax.jacrev(jax.grad(later)), X) == {"HIGHEST"}


def test_the_users_choice_stands():
    chosen = hoist(lambda x: jnp.dot(x, x, precision="default"), X)
    assert precisions(jax.grad(chosen), X) == {"DEFAULT"}
    with jax.default_matmul_precision("high"):
        chosen = hoist(forward, X)
    assert precisions(jax.grad(chosen), X) == {"HIGH"}
