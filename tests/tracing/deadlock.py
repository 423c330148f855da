"""Run as a program: pairs of independent batches, each large enough for LAPACK's thread pool."""

import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxpgd
from benchmarks.workloads import box_qps
from jaxpgd import methods, sets
from jaxpgd._linalg import factors


def solve(Q, q):
    fun = lambda x: x @ Q @ x / 2 + q @ x
    box, newton = sets.Box(-1, 1), methods.Newton()
    return jaxpgd.minimize(
        fun, jnp.zeros_like(q), constraint=box, method=newton, tol=0, max_steps=1
    )


def factorise(Q, q):
    factor = factors.cholesky(Q)
    return (
        factors.cholesky_solve(factor, q),
        factors.solve_lower(factor, Q),
        factors.triangle(Q),
        factors.eigenpairs(Q),
        factors.singular_values(Q),
        factors.singular_triples(Q),
        factors.pseudo_inverse(Q, 1e-6),
    )


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # The pool has a thread for each core.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    pair = [box_qps(256, 64, 10, seed) for seed in (0, 1)]
    small = [(Q[:, :16, :16], q[:, :16]) for Q, q in pair]
    solves = jax.jit(jax.grad(lambda pair: sum(jnp.sum(jax.vmap(solve)(*p).x) for p in pair)))
    factorisations = jax.jit(lambda pair: [jax.vmap(factorise)(*p) for p in pair])
    for _ in range(10):
        results = solves(pair), factorisations(small)
        assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(results))
