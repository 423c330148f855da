"""The kernels and loops that XLA compiles for a gradient. Unlike times, these counts repeat.

It exits with 1 if one is over its budget. The budgets are for JAX 0.10 on a CPU.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxpgd
from jaxpgd import calculus, penalties, sets


def on_a_simplex(target):
    fun = lambda x: jnp.sum(np.array([1.0, 2.0, 5.0]) * (x - target) ** 2)
    return jaxpgd.minimize(fun, np.full(3, 1 / 3), constraint=sets.Simplex()).x


@jax.vmap
def in_boxes(Q, q):
    fun = lambda x: x @ Q @ x / 2 + q @ x
    return jaxpgd.minimize(fun, jnp.zeros_like(q), constraint=sets.Box(-1.0, 1.0)).x


def lasso(A, b, weight):
    fun = lambda x: jnp.sum((A @ x - b) ** 2)
    return jaxpgd.minimize(fun, jnp.zeros(A.shape[1]), penalty=penalties.L1(weight)).x


@jax.vmap
def layer(Q, q, A, b, G, h):
    fun, region = lambda x: x @ Q @ x / 2 + q @ x, sets.Polyhedron(A=A, b=b, G=G, h=h)
    return jaxpgd.minimize(fun, jnp.zeros_like(q), constraint=region).x


def slowly_rising(signal):
    rises = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(999, 1000))
    region = sets.Polyhedron(G=rises, h=0.01, lower=0.0)
    return jaxpgd.minimize(lambda x: jnp.sum((x - signal) ** 2), signal, constraint=region).x


def under_a_cap(mean, cov):
    region = [sets.Simplex(), sets.Inequality(lambda w: w @ cov @ w - 0.9)]
    return jaxpgd.minimize(lambda w: -mean @ w, jnp.zeros_like(mean), constraint=region).x


def in_a_cone(c, A, b):
    region = [sets.Box(-1.0, 1.0), calculus.compose(sets.SecondOrderCone(), lambda x: b - A @ x)]
    return jaxpgd.minimize(lambda x: c @ x, jnp.zeros_like(c), constraint=region).x


LAYER = [(8, 20, 20), (8, 20), (8, 4, 20), (8, 4), (8, 30, 20), (8, 30)]
# The solve, the shapes of its data, and the most kernels and loops.
BUDGETS = {
    "three variables on a simplex": (on_a_simplex, [(3,)], (200, 8)),
    "256 box QPs of 64 variables": (in_boxes, [(256, 64, 64), (256, 64)], (280, 12)),
    "a Lasso of 500 x 2000": (lasso, [(500, 2000), (500,), ()], (350, 14)),
    "8 QPs of 20 variables": (layer, LAYER, (260, 8)),
    "999 sparse rows": (slowly_rising, [(1000,)], (260, 8)),
    "a quadratic inequality": (under_a_cap, [(10,), (10, 10)], (320, 10)),
    "a second-order cone": (in_a_cone, [(10,), (6, 10), (6,)], (320, 10)),
}


def counts(solve, shapes):
    gradient = jax.jit(jax.grad(lambda data: jnp.sum(solve(*data) ** 2)))
    text = gradient.lower(list(map(np.ones, shapes))).compile().as_text()
    return text.count(" fusion("), text.count(" while(")


def main():
    print("\nKernels and loops of a gradient, and their budgets")
    within = True
    with jax.enable_x64():
        for name, (solve, shapes, budget) in BUDGETS.items():
            found = counts(solve, shapes)
            within &= bool(np.all(np.less_equal(found, budget)))
            print(f"  {name:32}{found[0]:4} of {budget[0]}{found[1]:6} of {budget[1]}", flush=True)
    return within


if __name__ == "__main__":
    sys.exit(not main())
