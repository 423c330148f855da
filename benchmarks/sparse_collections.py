"""All of Maros-Meszaros and Netlib, with sparse matrices and a time limit for each problem.

`python -m benchmarks.published sparse` runs them all, as does this module. Here, the arguments
are collections or problems, and `--help` lists the options.
"""

import argparse
import multiprocessing
import time
import warnings

import jax
import numpy as np
from jax.experimental.sparse import BCOO

import jaxpgd
from benchmarks import data
from jaxpgd import Status, sets

COLLECTIONS = {
    "maros_meszaros": lambda: list(data.maros_meszaros_optima(None)),
    "netlib": data.netlib_names,
    # A point violates no row of cplex2 by more than 1e-10.
    "infeasible": lambda: [name for name in data.netlib_names(False) if name != "cplex2"],
}


def load(name):
    quadratic = name in data.maros_meszaros_optima(None)
    return data.maros_meszaros(name, sparse=True) if quadratic else data.netlib(name)


def solve(name, method=None, tol=None):
    """The status, the steps, and the errors in the objective and the rows."""
    P, q, r, rows, optimal = load(name)
    method, P = method and getattr(jaxpgd.methods, method)(), BCOO.from_scipy_sparse(P)
    fun = lambda x: x @ (P @ x) / 2 + q @ x + r
    try:
        region = sets.Polyhedron(**rows)
    except ValueError:  # Its bounds cross.
        return Status.INVALID, 0, np.nan, np.nan
    with warnings.catch_warnings(action="ignore", category=jaxpgd.ConvergenceWarning):
        found = jax.device_get(
            jaxpgd.minimize(fun, 0 * q, constraint=region, method=method, tol=tol)
        )
    jax.clear_caches()
    x, (A, b, G, h) = found.x, map(rows.get, "AbGh")
    excess, terms = np.r_[abs(A @ x - b), G @ x - h], np.r_[abs(A) @ abs(x), abs(G) @ abs(x)]
    violation = np.max(excess / np.maximum(terms, 1), initial=0)
    error = data.objective_error(found.value, optimal) if optimal < np.inf else np.inf
    return Status(int(found.status)), int(found.steps), error, violation


def verdict(status, error, violation, feasible, accuracy):
    if status == Status.CONVERGED:
        return "right" if max(error, violation) <= accuracy else "WRONG"
    if status == Status.INVALID:
        return "WRONG" if feasible else "right"
    return "WRONG" if status == Status.UNBOUNDED else "failed"


def _worker():
    pool = multiprocessing.get_context("spawn").Pool(1, _in_float64)
    pool.apply(int)  # so that its imports are not timed
    return pool


def _in_float64():
    jax.config.update("jax_enable_x64", True)


def run(names, method=None, tol=None, accuracy=1e-5, seconds=90.0):
    """The verdicts. Each solve has `seconds`, compilation included, in another process."""
    pool, verdicts, infeasible = _worker(), [], data.netlib_names(False)
    for name in names:
        start = time.perf_counter()
        try:
            status, steps, *errors = pool.apply_async(solve, (name, method, tol)).get(seconds)
            verdicts.append(verdict(status, *errors, name not in infeasible, accuracy))
            line = "{:10}{:6} steps  error {:7.1e}  rows {:7.1e}".format(
                status.name, steps, *errors
            )
        except multiprocessing.TimeoutError:
            pool.terminate()
            pool, line = _worker(), "out of time"
            verdicts.append("failed")
        print(f"  {name:10}{verdicts[-1]:8}{line}{time.perf_counter() - start:5.0f} s", flush=True)
    pool.terminate()
    return verdicts


def main(names=tuple(COLLECTIONS), every=1, **options):
    for name in names:
        verdicts = run(COLLECTIONS[name]()[::every] if name in COLLECTIONS else [name], **options)
        right, wrong = verdicts.count("right"), verdicts.count("WRONG")
        print(f"{name}: {right} of {len(verdicts)} right, and {wrong} with a wrong status.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("names", nargs="*", help=", ".join(COLLECTIONS))
    parser.add_argument("--method", help="a name in jaxpgd.methods, such as PrimalDual")
    parser.add_argument("--tol", type=float)
    parser.add_argument("--accuracy", type=float, help="of a right answer; by default 1e-5")
    parser.add_argument("--seconds", type=float, help="for each problem; by default 90")
    parser.add_argument("--every", type=int, help="take one problem in this many")
    main(**vars(parser.parse_args()))
