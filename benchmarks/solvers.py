"""Solvers race to a relative error of 1e-4 on the worst problem of a batch.

`python -m benchmarks.solvers box portfolios` runs some of the races.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import qpax
import scipy.optimize
import skglm
import sklearn.linear_model
import sklearn.svm

import jaxpgd
from benchmarks import data, timing, workloads
from benchmarks.timing import race, report, worst_relative_error
from jaxpgd import methods, penalties, sets

ACCURACY = 1e-4
MAX_STEPS = 200_000


def quadratic(x, Q, q):
    return x @ Q @ x / 2 + q @ x


def ours(constraint):
    def solve(tol, Q, q):
        x0 = jnp.zeros_like(q)
        return jaxpgd.minimize(quadratic, x0, (Q, q), constraint=constraint, tol=tol).x

    return solve


def with_jaxopt(projection, step=0.0, **options):
    """Accelerated projected gradient. A step of 0 turns its line search on.

    `jaxopt.ProjectedGradient` wraps the same solver, but does not pass on `implicit_diff_solve`.
    """
    prox = lambda x, parameters, scaling: projection(x, parameters)

    def solve(tol, Q, q):
        solver = jaxopt.ProximalGradient(
            quadratic, prox, stepsize=step, tol=tol, maxiter=MAX_STEPS, **options
        )
        return solver.run(projection(jnp.zeros_like(q), None), None, Q, q).params

    return solve


def with_qpax(A, b, G, h):
    """qpax's stopping test never passes below 1e-7 here, so `tol` sets its number of iterations."""

    def solve(tol, Q, q):
        iterations = jnp.round(-2 * jnp.log10(tol)).astype(int)
        return qpax.solve_qp(Q, q, A, b, G, h, solver_tol=0.0, max_iter=iterations)[0]

    return solve


def clip(x, _):
    return jnp.clip(x, -1, 1)


def box_entries(size):
    bounds = np.vstack([np.eye(size), -np.eye(size)]), np.ones(2 * size)
    return {
        "jaxpgd": ours(sets.Box(-1.0, 1.0)),
        "qpax": with_qpax(np.zeros((0, size)), np.zeros(0), *bounds),
        "jaxopt": with_jaxopt(clip),
        "jaxopt given L": with_jaxopt(clip, step=1.0),
    }


def box_solutions(Q, q):
    return np.array([workloads.active_set(*qp, -1.0, 1.0) for qp in zip(Q, q, strict=True)])


def box_race(ratio, names, instance):
    size = instance.near(64)
    Q, q = workloads.box_qps(256, size, ratio, instance.seed)
    error = functools.partial(worst_relative_error, exact=box_solutions(Q, q))
    for name in names:
        solve = jax.vmap(box_entries(size)[name], (None, 0, 0))
        yield name, functools.partial(race, solve, (Q, q), error, ACCURACY)
    daqp = lambda tol, Q, q: box_solutions(Q, q)
    yield "DAQP", functools.partial(race, daqp, (Q, q), error, ACCURACY, jit=False)


def portfolios(instance):
    (mean, cov), kept = data.portfolio(5), instance.some_of(225)
    mean, cov = mean[kept], cov[np.ix_(kept, kept)]
    q, n = -np.geomspace(0.01, 1, 64)[:, None] * mean, len(mean)
    exact = np.array([workloads.active_set(cov, row, 0.0, 1.0, total=1.0) for row in q])
    error = functools.partial(worst_relative_error, exact=exact)
    simplex = lambda x, _: jaxopt.projection.projection_simplex(x)
    entries = {
        "jaxpgd": ours(sets.Simplex()),
        "jaxopt": with_jaxopt(simplex),
        "jaxopt given L": with_jaxopt(simplex, step=1 / np.linalg.eigvalsh(cov)[-1]),
        "qpax": with_qpax(np.ones((1, n)), np.ones(1), -np.eye(n), np.zeros(n)),
    }
    for name, solve in entries.items():
        batch = jax.vmap(solve, (None, None, 0))
        yield name, functools.partial(race, batch, (cov, q), error, ACCURACY)


def lasso(instance):
    A, b, weight = workloads.lasso(*map(instance.near, (500, 2000, 50)), instance.seed)
    x0, fun = np.zeros(A.shape[1]), lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2

    def estimator(model, tol, A, b):
        options = {"fit_intercept": False, "tol": tol, "max_iter": MAX_STEPS}
        return model(weight / len(b), **options).fit(A, b).coef_

    def proximal_gradient(step, tol, A, b):
        options = {"stepsize": step, "tol": tol, "maxiter": MAX_STEPS}
        solver = jaxopt.ProximalGradient(fun, jaxopt.prox.prox_lasso, **options)
        return solver.run(x0, weight, A, b).params

    def solve(tol, A, b):
        return jaxpgd.minimize(fun, x0, (A, b), penalty=penalties.L1(weight), tol=tol).x

    exact = estimator(sklearn.linear_model.Lasso, 1e-14, A, b)
    error = functools.partial(worst_relative_error, exact=exact)
    entry = lambda solve, A, **options: lambda: race(solve, (A, b), error, ACCURACY, **options)
    yield "jaxpgd", entry(solve, A)
    yield "jaxopt", entry(functools.partial(proximal_gradient, 0.0), A)
    step = np.linalg.norm(A, 2) ** -2
    yield "jaxopt given L", entry(functools.partial(proximal_gradient, step), A)
    for name, model in {"scikit-learn": sklearn.linear_model.Lasso, "skglm": skglm.Lasso}.items():
        yield name, entry(functools.partial(estimator, model), np.asfortranarray(A), jit=False)


def unmixing(instance):
    A, b = workloads.mixtures(5000, instance.near(200), instance.near(20), instance.seed)
    loop = lambda tol, A, b: np.array([scipy.optimize.nnls(A, row)[0] for row in b])
    exact = loop(0, A, b)
    rows = exact.any(axis=1)  # The others have no relative error.
    error = lambda x: worst_relative_error(np.asarray(x)[rows], exact[rows])

    def solve(tol, A, b):
        fun, x0 = lambda x: jnp.sum((A @ x - b) ** 2), jnp.zeros(A.shape[1])
        return jaxpgd.minimize(fun, x0, constraint=sets.NonNegative(), tol=tol).x

    yield "jaxpgd", lambda: race(jax.vmap(solve, (None, None, 0)), (A, b), error, ACCURACY)
    yield "SciPy", lambda: race(loop, (A, b), error, ACCURACY, jit=False)


def support_vectors(instance):
    (K, y), kept = workloads.digits_kernel(), instance.some_of(1797)
    K, y = K[np.ix_(kept, kept)], y[kept]

    def libsvm(tol, K, y):
        model, weights = sklearn.svm.SVC(kernel="precomputed", tol=tol).fit(K, y), 0 * y
        weights[model.support_] = np.abs(model.dual_coef_[0])
        return weights

    def solve(tol, K, y):
        fun = lambda a: (a * y) @ K @ (a * y) / 2 - jnp.sum(a)
        return jaxpgd.minimize(fun, 0 * y, constraint=sets.BoxSection(0, 1, y, 0), tol=tol).x

    error = functools.partial(worst_relative_error, exact=libsvm(1e-10, K, y))
    yield "jaxpgd", lambda: race(solve, (K, y), error, 1e-3)
    yield "libsvm", lambda: race(libsvm, (K, y), error, 1e-3, jit=False)


def valley(instance):
    fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    x0 = np.tile([-1.2, 1], instance.near(100))
    error = functools.partial(worst_relative_error, exact=np.ones_like(x0))
    for name, method in {"jaxpgd": None, "FISTA": methods.FISTA()}.items():
        solve = lambda tol, x0, method=method: jaxpgd.minimize(fun, x0, method=method, tol=tol).x
        yield name, functools.partial(race, solve, (x0,), error, ACCURACY)


def gradients(instance):
    Q, q = workloads.box_qps(256, instance.near(64), 1e3, instance.seed)
    x, weights = box_solutions(Q, q), np.random.default_rng(1).normal(size=q.shape)
    exact = np.zeros_like(q)
    for i, free in enumerate(np.abs(x) < 1 - 1e-10):
        exact[i, free] = -np.linalg.solve(Q[i][np.ix_(free, free)], weights[i, free])

    def error(result):
        """Scaled so that the gradient has to be within 1e-5."""
        return max(worst_relative_error(result[0], x), 10 * worst_relative_error(result[1], exact))

    def entry(solve):
        def both(tol, Q, q, weights):
            solution, pull_back = jax.vjp(lambda q: solve(tol, Q, q), q)
            return solution, pull_back(weights)[0]

        return lambda: race(jax.vmap(both, (None, 0, 0, 0)), (Q, q, weights), error, ACCURACY)

    # jaxopt's default backward solve stops short of the accuracy. Its dense one does not.
    backward = jaxopt.linear_solve.solve_lu
    yield "jaxpgd", entry(ours(sets.Box(-1.0, 1.0)))
    yield "jaxopt", entry(with_jaxopt(clip, implicit_diff_solve=backward))
    yield "jaxopt given L", entry(with_jaxopt(clip, 1.0, implicit_diff_solve=backward))


ENTRIES = {
    "box": ("256 box QPs, condition 1e3", functools.partial(box_race, 1e3, box_entries(1))),
    "hard_box": (
        "256 box QPs, condition 1e6",
        functools.partial(box_race, 1e6, ["jaxpgd", "qpax"]),
    ),
    "portfolios": ("64 long-only portfolios", portfolios),
    "lasso": ("One Lasso", lasso),
    "gradient": ("256 box QPs and the gradient of a linear loss", gradients),
    "unmixing": ("5000 non-negative least squares with one matrix", unmixing),
    "svm": ("The dual SVM on digits", support_vectors),
    "valley": ("Rosenbrock's function", valley),
}


def one(workload, instance):
    title, entries = ENTRIES[workload]
    timings = {name: run() for name, run in entries(instance)}
    report(f"{title}, seed {instance.seed}", timings)


RACES = {workload: timing.at_its_worst(functools.partial(one, workload)) for workload in ENTRIES}
if not data.AVAILABLE:
    RACES["portfolios"] = lambda: print(f"\nPortfolios: skipped. {data.WHY_MISSING}")


def main(names=()):
    timing.run(RACES, names)


if __name__ == "__main__":
    main(sys.argv[1:])
