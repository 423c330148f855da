"""The QP layer: tiny QPs, medium ones and control problems; a gradient, and ten times the batch.

`python -m benchmarks.layers tiny control` runs some of them.
"""

import functools
import sys

import daqp
import jax
import jax.numpy as jnp
import moreau
import numpy as np
import piqp
import qpax
import scipy.sparse

import jaxpgd
from benchmarks import timing, workloads
from jaxpgd import sets

ACCURACY = 1e-4
LOOSE_TO_TIGHT = [10.0**-k for k in range(2, 13)]
QPAX_STEPS = range(5, 40)  # Its own test is never met at a tolerance that is tight enough.


def ours(Q, q, A, b, G, h, tol=None, **bounds):
    fun, region = lambda x: x @ Q @ x / 2 + q @ x, sets.Polyhedron(A=A, b=b, G=G, h=h, **bounds)
    return jaxpgd.minimize(fun, jnp.zeros_like(q), constraint=region, tol=tol).x


def with_qpax(steps, *problem):
    return qpax.solve_qp(*problem, solver_tol=0.0, max_iter=steps)[0]


def in_chunks(solve, size):
    """Larger batches of qpax's factorisations can deadlock on JAX 0.10."""
    return lambda first, *batch: jax.lax.map(lambda p: solve(first, *p), batch, batch_size=size)


def daqp_loop(Q, q, A, b, G, h):
    """A function of the tolerance, with the conversion of the data done beforehand."""
    rows, high = np.concatenate([A, G], axis=1), np.c_[b, h]
    low = np.c_[b, np.full_like(h, -1e30)]
    sense = np.r_[np.full(b.shape[1], 5), np.zeros(h.shape[1])].astype(np.intc)
    problems = list(zip(Q, q, rows, high, low, strict=True))
    return lambda tol: np.array([daqp.solve(*p, sense, primal_tol=tol)[0] for p in problems])


def with_moreau(kind, Q, q, A, b, G, h):
    """Its batch solver, which is told the pattern of the matrices beforehand."""
    rows, right = np.concatenate([A, G], axis=1), np.c_[b, h]
    used = [np.any(matrices != 0, axis=0) for matrices in (Q, rows)]
    P, C = map(scipy.sparse.csr_array, used)
    cones = moreau.Cones(num_zero_cones=b.shape[1], num_nonneg_cones=h.shape[1])
    values = [np.ascontiguousarray(M[:, mask]) for M, mask in zip((Q, rows), used, strict=True)]

    @functools.cache
    def solver(tol):
        close = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        options = {"ipm_settings": close} if kind == "ipm" else {}
        settings = moreau.Settings(device="cpu", solver=kind, batch_size=len(q), **options)
        pattern = P.indptr, P.indices, C.indptr, C.indices
        return moreau.CompiledSolver(q.shape[1], right.shape[1], *pattern, cones, settings)

    def solve(tol):
        solver(tol).setup(*values)
        return solver(tol).solve(q, right).x

    return solve


def piqp_loop(kind, Q, A, b, lower, upper):
    """A function of the tolerance that minimises x'Qx for each row of b, with one set-up."""

    def solve(tol):
        solver, found = kind(), []
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
        solver.setup(Q, 0 * lower, A, b[0], x_l=lower, x_u=upper)
        for row in b:
            solver.update(b=row)
            solver.solve()
            found.append(solver.result.x.copy())
        return np.array(found)

    return solve


def native(solve, error):
    return timing.race(solve, (), error, ACCURACY, jit=False, tolerances=LOOSE_TO_TIGHT)


def both_moreaus(problem, error):
    kinds = {"Moreau, interior point": "ipm", "Moreau, active set": "active_set"}
    return {name: native(with_moreau(kind, *problem), error) for name, kind in kinds.items()}


def layer(workload, instance):
    (count, *sizes), chunk = {"tiny": ((4096, 4, 12, 0), 4096), "medium": ((128, 50, 50, 10), 8)}[
        workload
    ]
    size, *rows = map(instance.near, sizes)
    title = f"{count} QPs, {size} variables, {rows[0]} inequalities, {rows[1]} equations"
    problem = workloads.layer_qps(count, size, *rows, instance.seed)
    exact = np.array([workloads.exact_qp(*one) for one in zip(*problem, strict=True)])
    error = functools.partial(timing.worst_relative_error, exact=exact)
    mine = jax.vmap(lambda tol, *one: ours(*one, tol), (None, *(0,) * 6))
    timings = {
        "jaxpgd": timing.race(mine, problem, error, ACCURACY),
        "qpax": timing.race(
            in_chunks(with_qpax, chunk), problem, error, ACCURACY, tolerances=QPAX_STEPS
        ),
        "DAQP": native(daqp_loop(*problem), error),
    }
    timing.report(title, timings | both_moreaus(problem, error))


def gradient_and_growth():
    problem = workloads.layer_qps(128, 50, 50, 10)
    larger = workloads.layer_qps(1280, 50, 50, 10)
    gradient = jax.grad(lambda *batch: jnp.sum(jax.vmap(ours)(*batch) ** 2), range(6))
    print("\nMedium QPs at the default tolerance")
    for name, fun, batch in [
        ("The solve", jax.vmap(ours), problem),
        ("With the gradient in all data", gradient, problem),
        ("Ten times the batch", jax.vmap(ours), larger),
    ]:
        batch = jax.device_put(batch)
        program, _ = timing.compiled(fun, *batch)
        seconds, _ = timing.stopwatch(functools.partial(program, *batch), 2.0)
        memory = program.memory_analysis()
        print(
            f"  {name:32}{seconds * 1e3:8.1f} ms, {memory.temp_size_in_bytes / 1e6:5.1f} MB of "
            f"working memory beside {memory.argument_size_in_bytes / 1e6:.1f} MB of data"
        )


def control(instance):
    cost, A, b, bound = workloads.spring_chain(stages=instance.near(25), seed=instance.seed)
    Q, q, n = np.diag(cost), 0 * cost, len(cost)
    G, h = np.r_[np.eye(n), -np.eye(n)], np.r_[bound, bound]
    exact = np.array([workloads.exact_qp(Q, q, A, row, G[:0], h[:0], -bound, bound) for row in b])
    error = functools.partial(timing.worst_relative_error, exact=exact)

    def mine(tol, Q, A, b):
        solve = lambda b: ours(Q, q, A, b, None, None, tol, lower=-bound, upper=bound)
        return jax.vmap(solve)(b)

    def peer(steps, Q, A, b):
        return in_chunks(lambda steps, b: with_qpax(steps, Q, q, A, b, G, h), None)(steps, b)

    def with_piqp(kind, convert):
        return native(piqp_loop(kind, convert(Q), convert(A), b, -bound, bound), error)

    each = lambda a: np.broadcast_to(a, (len(b), *a.shape))
    timings = {
        "jaxpgd": timing.race(mine, (Q, A, b), error, ACCURACY),
        "qpax": timing.race(peer, (Q, A, b), error, ACCURACY, tolerances=QPAX_STEPS[3:]),
        "PIQP, dense": with_piqp(piqp.DenseSolver, np.asfortranarray),
        "PIQP, sparse": with_piqp(piqp.SparseSolver, scipy.sparse.csc_matrix),
    }
    problem = each(Q), each(q).copy(), each(A), b, each(G), each(h)
    timings["Moreau, interior point"] = native(with_moreau("ipm", *problem), error)
    timing.report(f"32 control problems, {n} variables, shared dense equations", timings)


RACES = {
    "tiny": timing.at_its_worst(functools.partial(layer, "tiny")),
    "medium": timing.at_its_worst(functools.partial(layer, "medium")),
    "control": timing.at_its_worst(control),
    "growth": gradient_and_growth,
}


def main(names=()):
    timing.run(RACES, names)


if __name__ == "__main__":
    main(sys.argv[1:])
