"""The QP layers on one CPU device, and on a mesh of one for each core, beside Moreau.

JAX fixes the number of devices at its first computation, so this runs in a process of its own.
Set OPENBLAS_NUM_THREADS=1 for it, or LAPACK's threads compete with the devices.
"""

import functools
import os

import jax
import numpy as np

import jaxpgd
from benchmarks import layers, timing, workloads

SHAPES = {
    "QPs of 4 variables": [(4096, 4, 12), (3000, 5, 12), (5000, 4, 10)],
    "QPs of 50 variables": [(128, 50, 50, 10), (100, 45, 55, 8), (160, 56, 48, 12)],
}


def race(mesh, shape, seed):
    problem = workloads.layer_qps(*shape, seed=seed)
    exact = np.array([workloads.exact_qp(*one) for one in zip(*problem, strict=True)])
    error = functools.partial(timing.worst_relative_error, exact=exact)
    one, axes = lambda tol, *data: layers.ours(*data, tol), (None, *(0,) * 6)
    ways = {
        "jaxpgd": jax.vmap(one, axes),
        "jaxpgd, on a mesh": jaxpgd.batched(one, axes, mesh=mesh),
    }
    timings = {k: timing.race(way, problem, error, layers.ACCURACY) for k, way in ways.items()}
    return timings | {"Moreau": layers.native(layers.with_moreau("active_set", *problem), error)}


def main():
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    jax.config.update("jax_enable_x64", True)
    mesh = jax.make_mesh((os.cpu_count(),), ("batch",), devices=jax.devices("cpu"))
    for title, shapes in SHAPES.items():
        for seed, shape in enumerate(shapes):
            timing.report(f"{title}: {shape}", race(mesh, shape, seed))


if __name__ == "__main__":
    main()
