"""Huge costs and raw units on the operators that are one formula, against NumPy and SciPy."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose
from sklearn import datasets

import jaxpgd
from jaxpgd import Status, penalties, sets


def solve_each(solve, *batches):
    """In JAX's 32-bit mode if the data are float32."""
    with jax.enable_x64(batches[0].dtype == np.float64):
        return jax.device_get(jax.jit(jax.vmap(solve))(*batches))


def errors(found, right):
    """For each instance, the largest error beside the largest entry."""
    largest = lambda batch: abs(batch).reshape(len(batch), -1).max(axis=1)
    return largest(found - right) / largest(right)


def assert_all_solved(solutions, error, tolerance):
    wrong = solutions.success & ~(error <= tolerance)
    failures = collections.Counter(Status(s).name for s in solutions.status[~solutions.success])
    assert not (wrong.any() or failures), (
        f"Of {len(error)}: {wrong.sum()} false successes, and the failures {dict(failures)}. "
        f"The largest error of a success is {error[solutions.success].max(initial=0):.1e}, "
        f"and the first faults are {np.flatnonzero(wrong | ~solutions.success)[:10]}."
    )


def covariance(rng, size, market=0.5):
    """Dense and well conditioned, with variances near 1. `market` weighs a common factor."""
    samples = rng.normal(size=(2 * size, size)) + market * rng.normal(size=(2 * size, 1))
    return samples.T @ samples / len(samples)


def capped_projection(c, cap):
    """Onto {0 <= x <= cap, sum(x) = 1}."""
    shifted = lambda threshold: np.clip(c.astype(float) - threshold, 0, cap)
    return shifted(scipy.optimize.brentq(lambda t: shifted(t).sum() - 1, -10, 10, xtol=1e-14))


@pytest.mark.parametrize(
    ("constraint", "shape", "cap"),
    [
        (sets.Simplex(), (8,), 1.0),
        (jaxpgd.along_axis(sets.Simplex()), (3, 8), 1.0),
        (sets.BoxSection(0.0, 0.4, 1.0, 1.0), (8,), 0.4),
    ],
    ids=["Simplex", "along_axis", "BoxSection"],
)
def test_a_masked_score_in_float32(constraint, shape, cap):
    rng = np.random.default_rng(0)
    masked = np.arange(8) == rng.integers(8, size=(100, *shape[:-1], 1))
    scores = np.where(masked, -1e9, rng.normal(size=masked.shape)).astype(np.float32)

    def solve(c):
        distance = lambda x: jnp.sum((x - c) ** 2)
        return jaxpgd.minimize(distance, jnp.full(shape, 1 / 8), constraint=constraint)

    found, right = (
        solve_each(solve, scores),
        np.apply_along_axis(capped_projection, -1, scores, cap),
    )
    assert_all_solved(found, errors(found.x, right), 1e-3)


@pytest.mark.parametrize("cost", [1e4, 1e6])
def test_a_simplex_qp_with_one_huge_cost_in_float32(cost):
    """The solution is planted, and raising the cost of an entry that is 0 leaves it in place."""
    rng = np.random.default_rng(1)

    def planted():
        Q, rank = covariance(rng, 8), rng.permutation(8)
        support = rank < rng.integers(2, 8)
        x = rng.uniform(0.2, 1, 8) * support
        x /= x.sum()
        c = rng.normal() + rng.uniform(0.1, 1, 8) * ~support - Q @ x
        return Q, np.where(rank == 7, cost, c), x

    def solve(Q, c):
        fun = lambda x: x @ Q @ x / 2 + c @ x
        return jaxpgd.minimize(fun, jnp.full(8, 1 / 8), constraint=sets.Simplex())

    Q, c, right = map(np.stack, zip(*(planted() for _ in range(400)), strict=True))
    found = solve_each(solve, Q.astype(np.float32), c.astype(np.float32))
    assert_all_solved(found, errors(found.x, right), 1e-3)


def least_variance(C, units):
    """y / sum(y), for the y >= 0 that minimises y'Sy / 2 - sum(y), with S = C * units * units'."""
    root, gain = np.linalg.cholesky(C), units.min() / units
    z = scipy.optimize.nnls(root.T, np.linalg.solve(root, gain))[0]
    assert_allclose(np.minimum(z, C @ z - gain), 0, atol=1e-12)
    return z / units / np.sum(z / units)


@pytest.mark.parametrize(("assets", "count"), [(20, 100), (240, 6)])
def test_a_minimum_variance_portfolio_in_raw_units(assets, count):
    rng = np.random.default_rng(2)
    # Without a common factor, many more assets are held.
    C = np.stack([covariance(rng, assets, market) for market in np.resize([0.5, 0], count)])
    units = 10 ** rng.uniform(-3, 3, (count, assets))
    right = np.stack(list(map(least_variance, C, units)))

    def solve(S):
        x0 = jnp.full(assets, 1 / assets)
        return jaxpgd.minimize(lambda x: x @ S @ x, x0, constraint=sets.Simplex())

    found = solve_each(solve, C * units[:, :, None] * units[:, None])
    error = np.maximum(errors(found.x, right), errors(found.x * units, right * units))
    assert_all_solved(found, error, 1e-5)


def logistic_lasso_path(A, weights):
    """The minimisers of mean(softplus(-A x)) + weight |x|_1, for weights that fall slowly.

    Each is found from the last by proximal Newton steps, whose duals are bounded least squares.
    """
    units = np.sqrt(np.mean(A**2, axis=0))
    A, z = A / units, np.zeros(len(units))
    for weight in weights:
        bound = weight / units
        for _ in range(30):
            p = scipy.special.expit(-A @ z)
            gradient, H = -A.T @ p / len(A), A.T * (p * (1 - p)) @ A / len(A)
            if abs(gradient + np.clip(z - gradient, -bound, bound)).max() < 1e-11:
                break
            inverse, b = np.linalg.inv(np.linalg.cholesky(H)), H @ z - gradient
            dual = scipy.optimize.lsq_linear(
                inverse, inverse @ b, (-bound, bound), "bvls", tol=1e-15, max_iter=300
            )
            support, z = dual.active_mask != 0, np.zeros_like(z)
            z[support] = np.linalg.solve(H[np.ix_(support, support)], (b - dual.x)[support])
        else:
            raise AssertionError(f"The reference misses the KKT conditions at {weight}.")
        yield z / units


def test_a_logistic_lasso_on_raw_features_in_float32():
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    A = (features * (2 * labels[:, None] - 1)).astype(np.float32)
    weights = np.geomspace(50, 1e-3, 100, dtype=np.float32)
    right = np.stack(list(logistic_lasso_path(A.astype(float), weights.astype(float))))

    def solve(weight):
        loss = lambda x: jnp.mean(jax.nn.softplus(-A @ x))
        return jaxpgd.minimize(loss, jnp.zeros(30), penalty=penalties.L1(weight))

    found, units = solve_each(solve, weights), np.linalg.norm(A, axis=0)
    assert_all_solved(found, errors(found.x * units, right * units), 1e-2)


def exponential_fit(years, y, rate):
    """The best rate, a root of the slope once the amplitude is eliminated, and its curve."""
    t = years - years.mean()
    curve = lambda r: np.exp(r * t) * (np.exp(r * t) @ y) / np.sum(np.exp(2 * r * t))
    slope = lambda r: (curve(r) - y) @ (t * curve(r))
    best = scipy.optimize.brentq(slope, rate - 0.03, rate + 0.03, xtol=1e-15)
    return best, curve(best)


def exponential_solution(years, y):
    misfit = lambda p: jnp.sum((p[0] * jnp.exp(p[1] * years) - y) ** 2)
    return jaxpgd.minimize(misfit, jnp.array([1.0, 0.0]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("noise", [0.0, 0.03])
@pytest.mark.parametrize(
    ("first", "last"), [(2010, 2021), (1990, 2020), (1950, 2000), (1790, 1850)]
)
def test_an_exponential_in_calendar_years(first, last, noise):
    rng, years = np.random.default_rng(3), np.linspace(first, last, 12)
    rates = np.repeat([-0.15, -0.1, -0.05, -0.01, 0.01, 0.03, 0.05, 0.1, 0.15], 3)
    y = 10 ** rng.uniform(-1, 3, (len(rates), 1)) * np.exp(np.outer(rates, years - first))
    y *= 1 + noise * rng.normal(size=y.shape)
    fits = [exponential_fit(years, *case) for case in zip(y, rates, strict=True)]
    best, curves = map(np.stack, zip(*fits, strict=True))
    # Beyond about 350, the square of exp(rate * year) is outside the range of float64.
    assert abs(best).max() * last < 320

    found = solve_each(exponential_solution, np.tile(years, (len(y), 1)), y)
    amplitude, rate = np.hsplit(found.x, 2)
    error = np.maximum(
        errors(rate, best[:, None]), errors(amplitude * np.exp(rate * years), curves)
    )
    assert_all_solved(found, error, 1e-4)


def resampled(data, rng):
    """The covariance of the data, and those of seven bootstrap samples."""
    return [np.cov(rows.T) for rows in [data, *(rng.choice(data, len(data)) for _ in range(7))]]


def random_covariances(rng):
    return [covariance(rng, 6) * np.outer(u, u) for u in 10 ** rng.uniform(-3, 3, (24, 6))]


COVARIANCES = {
    "wine": lambda rng: resampled(datasets.load_wine().data, rng),
    "iris": lambda rng: resampled(datasets.load_iris().data, rng),
    "diabetes": lambda rng: resampled(datasets.load_diabetes(scaled=False).data, rng),
    "random": random_covariances,
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", COVARIANCES)
def test_a_precision_matrix_in_raw_units(name):
    S = np.stack(COVARIANCES[name](np.random.default_rng(4)))
    deviations = np.sqrt(np.diagonal(S, axis1=1, axis2=2))
    units = deviations[:, :, None] * deviations[:, None]

    def solve(S):
        fun = lambda T: jnp.sum(S * T) - jnp.linalg.slogdet(T)[1]
        return jaxpgd.minimize(fun, jnp.eye(len(S)), constraint=sets.PSDCone())

    found = solve_each(solve, S)
    assert_all_solved(found, errors(found.x * units, np.linalg.inv(S / units)), 1e-5)
