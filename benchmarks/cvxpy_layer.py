"""Robust portfolios that are written in CVXPY, with the gradient."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer as TheirLayer

from benchmarks import timing
from jaxpgd.cvxpy import CvxpyLayer


def portfolios(instance, count=64):
    size = instance.near(20)
    w, mean, root, held = cp.Variable(size), *map(cp.Parameter, (size, (size, size), size))
    gain = mean @ w - cp.norm(root @ w) - 0.02 * cp.norm1(w - held)
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0])
    model, rng = (problem, [mean, root, held], [w]), np.random.default_rng(instance.seed)
    roots = 0.2 * np.eye(size) + rng.normal(0, 0.2 / size**0.5, (count, size, size))
    values = rng.normal(0.05, 0.05, (count, size)), roots, rng.dirichlet(np.ones(size), count)
    weights = rng.normal(size=(count, size))

    def exact(k):
        mean.value, root.value, held.value = (value[k] for value in values)
        problem.solve(cp.SCS, eps=1e-11)
        return w.value

    def with_gradient(layer, values):
        x, pull = jax.vjp(lambda *values: layer(*values)[0], *values)
        return x, pull(weights)

    mine = lambda tol, *values: with_gradient(CvxpyLayer(*model, tol=tol), values)
    their_layer = TheirLayer(*model)
    theirs = lambda tol, *values: with_gradient(
        lambda *values: their_layer(*values, solver_args={"eps": tol}), values
    )
    answers, values = np.array(list(map(exact, range(count)))), tuple(map(jnp.asarray, values))
    error = lambda found: timing.worst_relative_error(found[0], answers)
    timings = {
        "jaxpgd": timing.race(mine, values, error, 1e-4),
        "cvxpylayers": timing.race(theirs, values, error, 1e-4, jit=False),
    }
    timing.report(f"{count} robust portfolios of {size} assets, with the gradient", timings)


def main():
    with jax.enable_x64():
        timing.at_its_worst(portfolios)()


if __name__ == "__main__":
    main()
