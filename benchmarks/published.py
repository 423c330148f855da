"""Published optima with default options: frontiers, QPs, LPs, robots and regressions.

`python -m benchmarks.published port1 HS21 Rat42` runs some of them, `mpc` the robots, `nist` the
regressions, and `sparse` all of Maros-Meszaros and Netlib, which takes about an hour.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpgd
from benchmarks import data, nist, sparse_collections, timing
from benchmarks.data import objective_error
from jaxpgd import sets

ACCURACY = 1e-5


def least_variances(mean, cov, returns):
    """The long-only portfolios of least variance for these returns, in one call."""
    A = jnp.stack([mean, jnp.ones_like(mean)])

    def solve(target):
        portfolios = sets.Polyhedron(A=A, b=jnp.stack([target, 1.0]), lower=0.0)
        return jaxpgd.minimize(lambda w: w @ cov @ w, jnp.zeros_like(mean), constraint=portfolios)

    return jax.vmap(solve)(returns)


def quadratic_program(P, q, r, constraints):
    objective = lambda x: x @ P @ x / 2 + q @ x + r
    return jaxpgd.minimize(objective, jnp.zeros_like(q), constraint=sets.Polyhedron(**constraints))


def robots(family, dtype):
    """One family of control problems as a batch: the solution, and its errors in the objective."""
    names = [name for name in data.control_optima() if name.startswith(family)]
    stacked = jax.tree.map(lambda *a: np.stack(a), *map(data.control, names))
    *problem, optimal = stacked
    problem = jax.tree.map(lambda a: a.astype(dtype), problem)
    solution = jax.jit(jax.vmap(quadratic_program))(*problem)
    return solution, np.array(list(map(objective_error, np.asarray(solution.value), optimal)))


def _run(name, error, fun, *args):
    program, compile_seconds = timing.compiled(fun, *args)
    start = time.perf_counter()
    solution = jax.block_until_ready(program(*args))
    seconds, worst = time.perf_counter() - start, error(np.asarray(solution.value))
    statuses = "/".join(jaxpgd.Status(s).name for s in np.unique(solution.status))
    print(
        f"  {name:10}{statuses:12} error {worst:7.1e}  steps {np.max(solution.steps):5}"
        f"{seconds:8.3f} s   compile {compile_seconds:4.1f} s",
        flush=True,
    )
    jax.clear_caches()
    return bool(np.all(solution.success) and worst <= ACCURACY)


def run(name):
    """Solve `port1` to `port5` or a Maros-Meszaros problem, and say whether it went well."""
    if name.startswith("port"):
        returns, variances = data.frontier(int(name[4:]))
        error = lambda values: np.max(np.abs(values / variances - 1))
        return _run(name, error, least_variances, *data.portfolio(int(name[4:])), returns)
    *problem, optimal = data.maros_meszaros(name)
    return _run(name, lambda value: objective_error(value, optimal), quadratic_program, *problem)


def main(names=()):
    jax.config.update("jax_enable_x64", True)
    if not data.AVAILABLE:
        print(f"Skipped: {data.WHY_MISSING}.")
        return
    every = [*(f"port{k}" for k in range(1, 6)), *data.maros_meszaros_optima(), "mpc", "nist"]
    names = names or [*every, "sparse"]
    regressions = [name for name in data.regressions() if name in names or "nist" in names]
    if programs := [name for name in names if name not in (*regressions, "mpc", "nist", "sparse")]:
        print(f"{sum(map(run, programs))} of {len(programs)} converged to within {ACCURACY:g}.")
    for family in ("LIPMWALK", "WHLIPBAL", "QUADCMPC") if "mpc" in names else ():
        for dtype in ("float64", "float32"):
            solution, errors = robots(family, dtype)
            solved = f"{solution.success.sum()} of {len(errors)} converged"
            print(f"  {family} in {dtype}: {solved}, error {errors.max():.1e}", flush=True)
    if regressions:
        nist.main(regressions)
    if "sparse" in names:
        sparse_collections.main()


if __name__ == "__main__":
    main(sys.argv[1:])
