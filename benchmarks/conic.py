"""Cone programs of CBLIB and SDPLIB, with default options. The arguments name some of them."""

import collections
import itertools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxpgd
from benchmarks import data
from jaxpgd import Status, calculus, sets

ACCURACY = 1e-4  # That of the published values.


def symmetric(order):
    """From stacked upper triangles by columns, scaled by the root of 2, to the matrices."""
    i, j = np.sort(np.indices((order, order)), axis=0)
    return lambda v: (
        v.reshape(-1, order * (order + 1) // 2)[:, j * (j + 1) // 2 + i]
        * np.where(i == j, 1, 0.5**0.5)
    )


def constraints(program):
    """One for each kind and size of cone."""
    kinds = [("zero", 1)] * program.zero + [("nonnegative", 1)] * program.nonnegative
    kinds += [("soc", k) for k in program.soc] + [("psd", k) for k in program.psd]
    kinds += [("exp", 3)] * program.exp + [("power", 3)] * len(program.power)
    places, counter = collections.defaultdict(list), itertools.count()
    for name, k in kinds:
        places[name, k] += itertools.islice(counter, k * (k + 1) // 2 if name == "psd" else k)

    def constraint(name, k, at):
        A, b = BCOO.from_scipy_sparse(program.A[at]), program.b[at]
        if name == "zero":
            return sets.Equality(lambda x: A @ x - b)
        if name == "nonnegative":
            return sets.Inequality(lambda x: A @ x - b)
        if name == "psd":
            cones = jaxpgd.along_axis(sets.PSDCone(), (1, 2))
            return calculus.compose(cones, lambda x: symmetric(k)(b - A @ x))
        cone = {"soc": sets.SecondOrderCone, "exp": sets.ExponentialCone}.get(name)
        cones = jaxpgd.along_axis(cone() if cone else sets.PowerCone(program.power))
        return calculus.compose(cones, lambda x: (b - A @ x).reshape(-1, k))

    return [constraint(*kind, at) for kind, at in places.items()]


def solve(name):
    """The status, the steps, the error in the objective, and whether all that is right."""
    program = data.conic(name)
    region, optimal = constraints(program), program.optimal
    run = lambda c: jaxpgd.minimize(lambda x: c @ x, jnp.zeros_like(c), constraint=region)
    found = jax.device_get(jax.jit(run)(program.c))
    status = Status(int(found.status))
    expected = {np.inf: Status.INVALID, -np.inf: Status.UNBOUNDED}.get(optimal, Status.CONVERGED)
    error = data.objective_error(found.value, optimal) if np.isfinite(optimal) else 0.0
    undecided = status in (Status.STALLED, Status.MAX_STEPS, Status.NONFINITE)
    right = status == expected and error <= ACCURACY
    return status, int(found.steps), error, "right" if right else "failed" if undecided else "WRONG"


def main(names=()):
    jax.config.update("jax_enable_x64", True)
    verdicts = []
    for name in names or data.conic_names():
        start = time.perf_counter()
        status, steps, error, verdict = solve(name)
        verdicts.append(verdict)
        line = f"  {name:20}{verdict:8}{status.name:10}{steps:5} steps  error {error:7.1e}"
        print(f"{line}{time.perf_counter() - start:5.0f} s", flush=True)
        jax.clear_caches()
    right, wrong = verdicts.count("right"), verdicts.count("WRONG")
    print(f"{right} of {len(verdicts)} right, and {wrong} with a wrong status.")


if __name__ == "__main__":
    main(sys.argv[1:])
