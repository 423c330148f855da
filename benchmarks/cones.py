"""The nearest correlation matrix, and a batch of second-order cone programs."""

import functools
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxpgd
from benchmarks import timing
from jaxpgd import calculus, sets


def nearest_correlation(instance):
    order = instance.near(60)
    given = np.random.default_rng(instance.seed).uniform(-1, 1, (order, order))
    given, X = (given + given.T) / 2, cp.Variable((order, order), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - given)), [cp.diag(X) == 1])

    def scs(tol):
        problem.solve(cp.SCS, eps=tol, warm_start=False)
        return X.value.ravel(), problem.solver_stats.solve_time

    def mine(tol, given):
        region = [sets.PSDCone(), sets.Equality(lambda X: jnp.diag(X) - 1)]
        fun = lambda X: jnp.sum((X - given) ** 2)
        return jaxpgd.minimize(fun, jnp.eye(order), constraint=region, tol=tol).x.ravel()

    error = functools.partial(timing.worst_relative_error, exact=scs(1e-10)[0])
    timings = {
        "jaxpgd": timing.race(mine, (given,), error, 1e-4),
        "SCS": timing.own_time(scs, error, 1e-4),
    }
    timing.report(f"The nearest correlation matrix of order {order}", timings)


def cone_programs(instance, count=128, width=5):
    """b - A x is inside the cones at some x, and the cost is such that the dual has an inside."""
    rng, size, cones = np.random.default_rng(instance.seed), instance.near(20), instance.near(8)
    A = rng.normal(size=(count, cones, width, size))

    def inside():
        tails = rng.normal(size=(count, cones, width - 1))
        heights = np.linalg.norm(tails, axis=-1) + rng.uniform(0.1, 1, (count, cones))
        return np.concatenate([heights[..., None], tails], -1)

    b = np.einsum("kcwn,kn->kcw", A, rng.normal(size=(count, size))) + inside()
    costs, x = -np.einsum("kcwn,kcw->kn", A, inside()), cp.Variable(size)
    within = lambda A, b: cp.SOC(b[0] - A[0] @ x, b[1:] - A[1:] @ x)
    problems = [
        cp.Problem(cp.Minimize(c @ x), list(map(within, *rows)))
        for c, *rows in zip(costs, A, b, strict=True)
    ]

    def clarabel(tol):
        found, seconds = [], 0
        for problem in problems:
            problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            found, seconds = [*found, x.value], seconds + problem.solver_stats.solve_time
        return np.array(found), seconds

    def mine(tol, c, A, b):
        stack = jaxpgd.along_axis(sets.SecondOrderCone(), axis=-1)
        region = calculus.compose(stack, lambda x: b - A @ x)
        return jaxpgd.minimize(lambda x: c @ x, jnp.zeros(size), constraint=region, tol=tol).x

    error = functools.partial(timing.worst_relative_error, exact=clarabel(1e-11)[0])
    timings = {
        "jaxpgd": timing.race(jax.vmap(mine, (None, 0, 0, 0)), (costs, A, b), error, 1e-3),
        "Clarabel": timing.own_time(clarabel, error, 1e-3),
    }
    timing.report(f"{count} programs of {size} variables in {cones} cones", timings)


RACES = {
    "correlation": timing.at_its_worst(nearest_correlation),
    "second_order": timing.at_its_worst(cone_programs),
}


def main(names=()):
    timing.run(RACES, names)


if __name__ == "__main__":
    main(sys.argv[1:])
