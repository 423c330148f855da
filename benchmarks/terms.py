"""A cap on risk, deblurring, trajectories, and a first gradient with a nonlinear constraint."""

import functools
import itertools
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from sklearn.datasets import load_sample_image

import jaxpgd
from benchmarks import data, timing
from examples import trajectory
from jaxpgd import calculus, penalties, sets

ACCURACY = 1e-3


def capped(tol, mean, root, cap):
    region = [sets.Simplex(), calculus.precompose(sets.L2Ball(cap), root)]
    return jaxpgd.minimize(lambda w: -mean @ w, jnp.zeros_like(mean), constraint=region, tol=tol)


def portfolios(market=4):
    """The mean returns, a root of their covariance, and 16 caps along the efficient frontier."""
    mean, covariance = data.portfolio(market)
    root, w = np.linalg.cholesky(covariance).T, cp.Variable(len(mean), nonneg=True)
    least = cp.Problem(cp.Minimize(cp.norm(root @ w)), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    return mean, root, np.linspace(least, np.linalg.norm(root[:, mean.argmax()]), 18)[1:-1]


def risk_cap(market):
    mean, root, caps = portfolios(market)
    w, cap = cp.Variable(len(mean)), cp.Parameter()
    problem = cp.Problem(cp.Maximize(mean @ w), [w >= 0, cp.sum(w) == 1, cp.norm(root @ w) <= cap])

    def clarabel(tol):
        found, seconds = [], 0
        for cap.value in caps:
            problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            found, seconds = [*found, w.value], seconds + problem.solver_stats.solve_time
        return np.array(found), seconds

    error = functools.partial(timing.worst_relative_error, exact=clarabel(1e-11)[0])
    mine = jax.vmap(lambda *one: capped(*one).x, (None, None, None, 0))
    timings = {
        "jaxpgd": timing.race(mine, (mean, root, caps), error, ACCURACY),
        "Clarabel": timing.own_time(clarabel, error, ACCURACY),
    }
    timing.report(f"16 portfolios of {len(mean)} assets under a cap on risk", timings)


def photograph(width=1.5):
    """A noisy, blurred picture of 128 x 128 pixels, and the blur's transfer function."""
    sharp = load_sample_image("china.jpg")[:384, 128:512].reshape(128, 3, 128, 3, 3)
    frequencies = np.fft.fftfreq(128)
    transfer = np.exp(
        -2 * (np.pi * width) ** 2 * np.add.outer(frequencies**2, frequencies[:65] ** 2)
    )
    noise = 0.01 * np.random.default_rng(0).normal(size=(128, 128))
    return blur(transfer, sharp.mean((1, 3, 4)) / 255) + noise, jnp.asarray(transfer)


def blur(transfer, image):
    return jnp.fft.irfft2(transfer * jnp.fft.rfft2(image))


def differences(image):
    return jnp.diff(image, axis=0), jnp.diff(image, axis=1)


def misfit(image, seen, transfer):
    return jnp.sum((blur(transfer, image) - seen) ** 2) / 2


def deblurred(tol, seen, transfer, weight):
    variation = calculus.precompose(penalties.L1(weight), differences)
    terms = {"constraint": sets.Box(0, 1), "penalty": variation}
    return jaxpgd.minimize(misfit, seen, (seen, transfer), tol=tol, **terms)


def condat_vu(iterations, seen, transfer, weight):
    """With the textbook steps for L = 1 and |K|^2 = 8: 1 / tau = L / 2 + 8 sigma."""
    sigma, transposed = 1 / 16, jax.linear_transpose(differences, seen)

    def iterate(_, pair):
        x, y = pair
        new = jnp.clip(x - 0.99 * (jax.grad(misfit)(x, seen, transfer) + transposed(y)[0]), 0, 1)
        ascend = lambda y, change: jnp.clip(y + sigma * change, -weight, weight)
        return new, jax.tree.map(ascend, y, differences(2 * new - x))

    return jax.lax.fori_loop(0, iterations, iterate, (seen, differences(0 * seen)))[0]


def image_error(problem):
    exact = np.ravel(jax.jit(condat_vu)(60_000, *problem))
    return lambda image: timing.worst_relative_error(np.ravel(image), exact)


def deblurring(setting):
    width, weight = setting
    problem = *photograph(width), weight
    error = image_error(problem)
    counts = [int(100 * 1.2**k) for k in range(32)]
    timings = {
        "jaxpgd": timing.race(lambda *given: deblurred(*given).x, problem, error, ACCURACY),
        "Condat-Vu": timing.race(condat_vu, problem, error, ACCURACY, tolerances=counts),
    }
    timing.report(f"Deblurring 128 x 128 pixels, width {width}, weight {weight}", timings)


def deblurring_by_default():
    problem = *photograph(), 0.003
    error = image_error(problem)
    print("\nN at a width of 1.5 and a weight of 0.003")
    for dtype in (np.float32, np.float64):
        run = timing.measure(functools.partial(deblurred, None), *map(dtype, problem))
        status, steps = jaxpgd.Status(run.result.status).name, run.result.steps
        print(
            f"  {dtype.__name__} at the default tolerance: {status} after {steps} steps and "
            f"{run.seconds:.1f} s, error {error(run.result.x):.0e}"
        )


def slsqp_loop(starts, goals):
    """SLSQP with compiled functions and exact derivatives."""
    shaped = lambda function, sign: lambda u, *args: sign * function(u.reshape(-1, 2), *args)
    both = lambda f: {"fun": jax.jit(f), "jac": jax.jit(jax.jacrev(f))}
    equal, above = both(shaped(trajectory.miss, 1)), both(shaped(trajectory.intrusion, -1))
    cost = lambda u: (trajectory.DT * u @ u, 2 * trajectory.DT * u)
    pairs = list(zip(np.asarray(starts), np.asarray(goals), strict=True))

    def one(tol, start, goal):
        constraints = [
            {"type": "eq", **equal, "args": (start, goal)},
            {"type": "ineq", **above, "args": (start,)},
        ]
        return scipy.optimize.minimize(
            cost,
            np.zeros(2 * trajectory.STEPS),
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(-trajectory.MOST, trajectory.MOST),
            constraints=constraints,
            options={"ftol": tol, "maxiter": 500},
        ).x

    return lambda tol: np.array([one(tol, *pair) for pair in pairs])


def trajectories(count=256):
    """The obstacle has two sides, so each solver is compared with its own tightest answer."""
    problem = trajectory.journeys(count)
    mine = jax.vmap(lambda tol, *one: trajectory.plan(*one, tol=tol).x.ravel(), (None, 0, 0))
    peer, timings, efforts = slsqp_loop(*problem), {}, []
    for name, solve, args in ("jaxpgd", mine, problem), ("SLSQP", peer, ()):
        exact = np.asarray(solve(1e-11 if args else 1e-14, *args))
        error = functools.partial(timing.worst_relative_error, exact=exact)
        tolerances = timing.TOLERANCES if args else timing.TOLERANCES[8::2]
        timings[name] = timing.race(
            solve, args, error, ACCURACY, jit=bool(args), tolerances=tolerances
        )
        efforts.append(np.sum(exact**2, axis=1))
    timing.report(f"{count} trajectories of 60 variables around an obstacle", timings)
    ratios = np.divide(*efforts)
    print(
        f"  jaxpgd's is lower on {np.sum(ratios < 0.999)}, and higher on {np.sum(ratios > 1.001)}"
    )


def first_gradient():
    ball = sets.Inequality(lambda x: jnp.sum(x**4) - 1)
    timings = {}
    for name, region in {"x^4 <= 1": ball, "a box": sets.Box(-1, 1)}.items():
        jax.clear_caches()

        def first(c, region=region):
            fun = lambda x: jnp.sum(jnp.cosh(x - c))
            return jaxpgd.minimize(fun, jnp.zeros(3), constraint=region).x[0]

        timings[name] = timing.measure(jax.grad(first), np.array([2.0, 0.5, -0.3]))
    timing.report("The first gradient through three variables", timings)


RACES = {
    "risk_cap": timing.at_its_worst(risk_cap, [4, 3, 2]),
    "deblurring": timing.at_its_worst(
        deblurring, list(itertools.product([1.5, 1.2], [0.003, 0.005]))
    ),
    "default": deblurring_by_default,
    "trajectories": trajectories,
    "first": first_gradient,
}


def main(names=()):
    timing.run(RACES, names)


if __name__ == "__main__":
    main(sys.argv[1:])
