"""Projections onto one polyhedron, against qpax; and the same at ten times the size."""

import jax
import jax.numpy as jnp
import numpy as np
import qpax

from benchmarks import timing, workloads
from jaxpgd import sets


def workload(scale=1, batch=256):
    """Normal rows, a normal interior point with slacks up to 1, and normal points to project."""
    rng = np.random.default_rng(0)
    n = 50 * scale
    A, G = rng.normal(size=(10 * scale, n)), rng.normal(size=(100 * scale, n))
    inside = rng.normal(size=n)
    h = G @ inside + rng.uniform(0.1, 1, len(G))
    return rng.normal(size=(batch, n)), A, A @ inside, G, h


def exact(points, A, b, G, h):
    """The projections by DAQP, an active-set solver."""
    identity = np.eye(points.shape[1])
    return np.stack([workloads.exact_qp(identity, -x, A, b, G, h) for x in points])


def ours(points, A, b, G, h):
    return jax.vmap(sets.Polyhedron(A=A, b=b, G=G, h=h).project)(points)


def interior_point(steps, points, A, b, G, h):
    """qpax, stopped by a count: at a tolerance tight enough, its own test is never met."""
    identity = jnp.eye(points.shape[1])
    solve = lambda x: qpax.solve_qp(identity, -x, A, b, G, h, solver_tol=1e-9, max_iter=steps)[0]
    return jax.vmap(solve)(points)


def compare(title, problem):
    reference = exact(*problem)
    error = lambda x: timing.worst_relative_error(x, reference)
    mine = timing.measure(ours, *problem, budget=1.0)
    peer = timing.race(interior_point, problem, error, 1e-6, tolerances=range(10, 40))
    name, peer.tol = f"qpax, {peer.tol} steps", None
    timing.report(title, {"jaxpgd": mine, name: peer})
    memory = timing.compiled(ours, *problem)[0].memory_analysis().temp_size_in_bytes
    print(f"  errors {error(mine.result):.0e} and {peer.error:.0e}")
    print(f"  jaxpgd's workspace is {memory / 1e6:.0f} MB")


def main():
    jax.config.update("jax_enable_x64", True)
    compare("256 points, 50 variables, 100 inequalities, 10 equations", workload())
    compare("Ten times the rows and columns, 8 points", workload(scale=10, batch=8))


if __name__ == "__main__":
    main()
