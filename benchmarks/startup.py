"""The wait for a first answer, and the cost of a small call.

`python -m benchmarks.startup loops` runs one part.
"""

import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import qpax

import jaxpgd
from benchmarks import layers, timing, workloads
from jaxpgd import sets

TARGET = np.array([0.6, 0.3, -1.0])


def distance(x, c):
    return jnp.sum((x - c) ** 2)


def nearest(c):
    return jaxpgd.minimize(distance, np.zeros(3), (c,), constraint=sets.Simplex()).x


def with_jaxopt(c):
    solver = jaxopt.ProjectedGradient(distance, jaxopt.projection.projection_simplex)
    return solver.run(np.full(3, 1 / 3), 1.0, c).params


def first_gradient(solve, *args):
    jax.clear_caches()
    return timing.measure(jax.grad(lambda *args: jnp.sum(solve(*args) ** 2)), *args)


def gradients():
    jnp.linalg.cholesky(jnp.eye(2))  # loads LAPACK
    solvers = {"jaxpgd": nearest, "jaxopt": with_jaxopt}
    timings = {name: first_gradient(solve, TARGET) for name, solve in solvers.items()}
    timing.report("The gradient through three variables on a simplex", timings)
    Q, *rest = workloads.layer_qps(8, 20, 20, 4)
    timings = {
        name: first_gradient(lambda *rest, solve=solve: jax.vmap(solve)(Q, *rest), *rest)
        for name, solve in {"jaxpgd": layers.ours, "qpax": qpax.solve_qp_primal}.items()
    }
    timing.report("The gradient through 8 QPs of 20 variables", timings)


def first_call(call):
    jax.clear_caches()
    return timing.stopwatch(call, budget=0)[0]


def loops():
    print("\nA fit that is written as a Python loop over its points")
    for count in 30, 100:
        t = np.linspace(0, 3, count)
        points = list(zip(t, 2 * np.exp(-1.3 * t) + 0.5 + 0.01 * np.cos(50 * t), strict=True))

        def fun(p, points=points):
            return sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2 for t, y in points)

        x0, box = np.ones(3), sets.Box(0, 5)
        own = first_call(lambda f=fun, x0=x0: jax.jit(jax.value_and_grad(f))(x0))
        solve = first_call(lambda f=fun, x0=x0, box=box: jaxpgd.minimize(f, x0, constraint=box))
        print(f"  {count:4} points: {solve:4.1f} s, {solve / own:4.1f} times its own gradient's")


def eager():
    print("\nA repeated call outside jit")
    c = jnp.asarray(TARGET)
    trace = lambda c: jax.make_jaxpr(lambda x: distance(x, c))(c) and c
    for name, call in {
        "tracing fun": trace,
        "solve": nearest,
        "jacobian": jax.jacobian(nearest),
    }.items():
        call(c)
        print(f"  {name:12}{timing.stopwatch(lambda call=call: call(c))[0] * 1e3:6.2f} ms")


def cached():
    """Two fresh processes that share JAX's persistent cache."""
    print("\nThe first gradient on the simplex, with jax_compilation_cache_dir set")
    with tempfile.TemporaryDirectory() as folder:
        for name in "first process", "second process":
            command = [sys.executable, "-m", "benchmarks.startup", "once"]
            print(f"  {name:16}", end="", flush=True)
            subprocess.run(
                command, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}, check=True
            )


def once():
    start = time.perf_counter()
    jax.jit(jax.grad(lambda c: nearest(c)[0]))(TARGET).block_until_ready()
    print(f"{time.perf_counter() - start:5.1f} s")


def main(parts=("gradients", "loops", "eager", "cached")):
    with jax.enable_x64():
        for part in parts:
            globals()[part]()


if __name__ == "__main__":
    main(*[sys.argv[1:]] if sys.argv[1:] else ())
