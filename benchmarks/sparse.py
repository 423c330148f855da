"""Sparse rows: control problems and a flow against PIQP, and both at ten times the size.

`python -m benchmarks.sparse control flow` runs some of them.
"""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxpgd
from benchmarks import timing, workloads
from benchmarks.layers import ACCURACY, native, piqp_loop
from jaxpgd import sets


def control(stages, seed=0):
    cost, A, b, bound = workloads.spring_chain(stages=stages, seed=seed)
    return cost, scipy.sparse.csr_array(A), b, -bound, bound


def flow(side, seed=0):
    cost, A, b = workloads.grid_flow(side, seed)
    return cost, A, b[None], 0 * cost, 0 * cost + 1


def ours(tol, cost, A, b, lower, upper):
    def solve(b):
        region = sets.Polyhedron(A=A, b=b, lower=lower, upper=upper)
        found = jaxpgd.minimize(lambda x: cost @ x**2 / 2, 0 * cost, constraint=region, tol=tol)
        return jnp.where(found.success, found.x, jnp.nan)

    return jax.vmap(solve)(b)


def for_jax(cost, A, *rest):
    return cost, BCOO.from_scipy_sparse(A), *rest


def race(title, make, size, instance):
    cost, A, *rest = problem = make(instance.near(size), instance.seed)
    matrices = map(scipy.sparse.csc_matrix, (scipy.sparse.diags_array(cost), A))
    peer = piqp_loop(piqp.SparseSolver, *matrices, *rest)
    error = functools.partial(timing.worst_relative_error, exact=peer(1e-11))
    timings = {
        "jaxpgd": timing.race(ours, for_jax(*problem), error, ACCURACY),
        "PIQP": native(peer, error),
    }
    timing.report(f"{title}, {len(cost)} variables", timings)


def one_size(name, size):
    """The memory is how far the process's peak rises over what it held after compiling."""
    problem = jax.device_put(for_jax(*{"control": control, "flow": flow}[name](int(size))))
    program, _ = timing.compiled(functools.partial(ours, None), *problem)
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # which resets the peak
    before = _peak_megabytes()
    seconds, x = timing.stopwatch(functools.partial(program, *problem), 2.0)
    assert np.isfinite(x).all()
    rise = _peak_megabytes() - before
    print(f"  {name}, {x.shape[1]:6} variables{seconds * 1e3:8.0f} ms{rise:6.0f} MB", flush=True)


def _peak_megabytes():
    with open("/proc/self/status") as file:
        return next(int(line.split()[1]) for line in file if line.startswith("VmHWM")) / 1e3


def growth():
    print("\nAt the default tolerance, each in a process of its own (Linux only)", flush=True)
    for case in (
        ("control 25", "control 250", "flow 70", "flow 220") if sys.platform == "linux" else ()
    ):
        subprocess.run([sys.executable, "-m", "benchmarks.sparse", case], check=True)


RACES = {
    "control": timing.at_its_worst(functools.partial(race, "32 control problems", control, 25)),
    "flow": timing.at_its_worst(functools.partial(race, "A flow on a grid", flow, 70)),
    "large_flow": lambda: race("The flow at ten times the arcs", flow, 220, timing.INSTANCES[0]),
    "growth": growth,
}


def main(names=tuple(RACES)):
    with jax.enable_x64():
        for name in names:
            RACES[name]() if name in RACES else one_size(*name.split())


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(RACES))
