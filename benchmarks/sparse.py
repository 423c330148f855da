"""Problems of Maros and Mészáros with their matrices sparse, and the default options but for steps.

`python -m benchmarks.sparse AUG2D DTOC3` runs some of them. By default it takes every third of
those with 1,001 to 5,000 variables, in the order of the table.
"""

import sys
import time

import jax
from jax.experimental.sparse import BCOO

import jaxpgd
from benchmarks import data
from benchmarks.published import objective_error
from jaxpgd import sets

MAX_STEPS = 200


def run(name):
    P, q, r, constraints, optimal = data.maros_meszaros(name, sparse=True)
    start, region = time.perf_counter(), sets.Polyhedron(**constraints)
    fun = lambda x, P: x @ (P @ x) / 2 + q @ x + r
    P = BCOO.from_scipy_sparse(P)
    found = jaxpgd.minimize(fun, 0 * q, (P,), constraint=region, max_steps=MAX_STEPS)
    jax.block_until_ready(found)
    print(
        f"  {name:10}{len(q):6} variables  {jaxpgd.Status(found.status).name:10}"
        f"error {objective_error(found.value, optimal):7.1e}  steps {found.steps:4}"
        f"{time.perf_counter() - start:6.0f} s with compilation",
        flush=True,
    )
    jax.clear_caches()


def main(names=()):
    large = lambda name: 1000 < len(data.maros_meszaros(name, sparse=True).q) <= 5000
    with jax.enable_x64():
        for name in names or list(filter(large, data.maros_meszaros_optima(None)))[::3]:
            run(name)


if __name__ == "__main__":
    main(sys.argv[1:])
