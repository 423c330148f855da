"""Each method against its recurrence in NumPy and its theorem, on seeded random problems.

Every bound also meets a problem that comes near it, so that a slower method would fail.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import methods, penalties, rates, sets
from tests.methods.problems import planted_lasso, shrink, spectrum_matrix

N, K = 6, 64
STEPS = np.arange(1, K + 1)
ROUNDING = 1e-11
random = given(rng=st.integers(0, 2**32).map(np.random.default_rng))
first = np.eye(N)[0]


class Lasso:
    """F(x) = x'Qx/2 - q'x + weight |x|_1 on [-bound, bound]^N."""

    def __init__(self, Q, q, x0, weight=0.0, bound=np.inf, solution=None):
        self.Q, self.q, self.weight, self.bound = Q, q, weight, bound
        self.given, self.x0, self.solution = x0, np.clip(x0, -bound, bound), solution
        self.R = None if solution is None else np.linalg.norm(self.x0 - solution)

    @classmethod
    def draw(cls, rng, mu, L):
        """With eigenvalues in [mu, L]. If mu < 0, `solution` is only stationary."""
        Q = spectrum_matrix(rng, np.append(rng.uniform(mu, L, N - 2), [mu, L]))
        weight = rng.uniform(0, 1)
        q, solution = planted_lasso(rng, Q, weight)
        return cls(Q, q, rng.normal(size=N), weight, 1.0, solution)

    @classmethod
    def ramp(cls, slope):
        """A linear f, from a distance of 1 down to a bound."""
        return cls(np.zeros((N, N)), -slope * first, 0 * first, bound=1.0, solution=-first)

    def F(self, x):
        return np.sum(x @ self.Q * x, -1) / 2 - x @ self.q + self.weight * np.abs(x).sum(-1)

    def gap(self, x):
        return self.F(x) - self.F(self.solution)

    def step(self, x, t):
        return shrink(x - t * (self.Q @ x - self.q), t * self.weight, self.bound)

    def run(self, method, dtype=np.float64):
        """x_0 ... x_K, and the step sizes."""
        data = (self.Q, self.q, self.given, self.weight, self.bound)
        history = _lasso(method, *(np.asarray(a, dtype) for a in data)).history
        return np.vstack([history.x0, history.x]), np.asarray(history.step_size)


def _exactly(fun, x0, method, **operators):
    options = {"tol": 0, "max_steps": K, "history": "iterates"}
    return jaxpgd.minimize(fun, x0, method=method, **operators, **options)


def _operators(weight, bound):
    return {"constraint": sets.Box(-bound, bound), "penalty": penalties.L1(weight)}


@jax.jit
def _lasso(method, Q, q, x0, weight, bound):
    return _exactly(lambda x: x @ Q @ x / 2 - q @ x, x0, method, **_operators(weight, bound))


def recurrence(step, x0, count=K):
    """x_0 ... x_count, where x_{k+1} = step(x_k, k)."""
    points = [x0]
    for k in range(count):
        points.append(step(points[-1], k))
    return np.array(points)


def lengths(vectors):
    return np.linalg.norm(vectors, axis=-1)


# Proximal gradient.


@random
def test_proximal_gradient_follows_its_recurrence_and_descends(rng):
    problem, t = Lasso.draw(rng, -2.0, 5.0), rng.uniform(0.01, 0.399)
    x, _ = problem.run(methods.ProximalGradient(t))
    assert_allclose(x[1:], [problem.step(point, t) for point in x[:-1]], atol=1e-14)
    assert_allclose(x[0], problem.x0)
    promised = rates.sufficient_decrease(5.0, t) * lengths(np.diff(x, axis=0) / t) ** 2
    assert np.all(-np.diff(problem.F(x)) >= promised - ROUNDING)


def test_sufficient_decrease_is_attained():
    problem, t = Lasso(5 * np.eye(N), first, np.ones(N)), 0.3
    x, _ = problem.run(methods.ProximalGradient(t))
    promised = rates.sufficient_decrease(5.0, t) * lengths(np.diff(x, axis=0) / t) ** 2
    assert_allclose(-np.diff(problem.F(x)), promised, atol=ROUNDING)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None, None, None, None))
def _mappings(t, x, Q, q, weight):
    fun = lambda x: x @ Q @ x / 2 - q @ x
    return jaxpgd.gradient_mapping(fun, x, t, **_operators(weight, 1.0))


@random
def test_gradient_mapping_marks_stationary_points_and_is_monotone(rng):
    problem, t = Lasso.draw(rng, -2.0, 5.0), np.logspace(-3, 3, 25)
    size = lambda x: lengths(_mappings(t, x, problem.Q, problem.q, problem.weight))
    assert np.all(size(problem.solution) <= ROUNDING)
    elsewhere = size(rng.uniform(-1, 1, N))
    assert np.all(elsewhere > 1e-6)
    assert np.all(np.diff(elsewhere) <= ROUNDING) and np.all(np.diff(t * elsewhere) >= -ROUNDING)


def nonconvex_share(problem, L):
    x, _ = problem.run(methods.ProximalGradient(1 / L))
    # The lowest value seen is at least F*, so this bound is no looser than the theorem's.
    rate = rates.nonconvex(L, problem.F(x[0]) - problem.F(x).min())
    return np.minimum.accumulate(lengths(np.diff(x, axis=0))) / rate.bound(STEPS - 1)


@random
def test_nonconvex_rate(rng):
    assert nonconvex_share(Lasso.draw(rng, -5.0, 5.0), 5.0).max() <= 1


def test_nonconvex_rate_is_approached():
    assert_allclose(nonconvex_share(Lasso.ramp(0.01), 5.0)[-1], 0.5**0.5)


@random
def test_convex_rate(rng):
    problem = Lasso.draw(rng, 0.0, 5.0)
    rate = rates.convex(5.0, problem.R)
    x, _ = problem.run(methods.ProximalGradient(rate.step()))
    assert np.all(problem.gap(x[1:]) <= rate.bound(STEPS))


def test_convex_rate_is_approached():
    problem, rate = Lasso.ramp(5.0 / (2 * K)), rates.convex(5.0, 1.0)
    x, _ = problem.run(methods.ProximalGradient(rate.step()))
    assert_allclose(problem.gap(x[-1]), rate.bound(K) / 2)


@random
def test_strongly_convex_rates(rng):
    mu = rng.uniform(0.05, 5)
    problem = Lasso.draw(rng, mu, 5.0)
    for kind, power in ((rates.strongly_convex, 2), (rates.contraction, 1)):
        rate = kind(5.0, mu, problem.R)
        x, _ = problem.run(methods.ProximalGradient(rate.step()))
        assert np.all(lengths(x[1:] - problem.solution) ** power <= rate.bound(STEPS) + ROUNDING)


def test_strongly_convex_rates_are_attained():
    problem = Lasso(np.diag(np.linspace(0.1, 5, N)), 0 * first, first)
    rate = rates.contraction(5.0, 0.1, 1.0)
    x, _ = problem.run(methods.ProximalGradient(rate.step()))
    assert_allclose(lengths(x[1:]), rate.bound(STEPS))
    # The worst case at 1/L shrinks the distance itself by the factor promised for its square.
    rate = rates.strongly_convex(5.0, 0.1, 1.0)
    x, _ = problem.run(methods.ProximalGradient(rate.step()))
    assert_allclose(lengths(x[1:]), rate.bound(STEPS))


# FISTA.


@random
def test_fista_follows_its_recurrence_and_rate(rng):
    problem = Lasso.draw(rng, 0.0, 5.0)
    rate = rates.accelerated(5.0, problem.R)
    x, _ = problem.run(methods.FISTA(rate.step(), restart=False))
    previous, y, t = problem.x0, problem.x0, 1.0
    for point in x[1:]:
        expected, following = problem.step(y, 0.2), (1 + np.sqrt(1 + 4 * t * t)) / 2
        assert_allclose(point, expected, atol=1e-12)
        previous, y, t = expected, expected + (t - 1) / following * (expected - previous), following
    assert np.all(problem.gap(x[1:]) <= rate.bound(STEPS))


def test_fista_rate_is_approached():
    problem, rate = Lasso.ramp(5.0 * 4 / K**2), rates.accelerated(5.0, 1.0)
    x, _ = problem.run(methods.FISTA(rate.step(), restart=False))
    assert 0.85 < problem.gap(x[-1]) / rate.bound(K) <= 1


# Backtracking.


def backtracked(problem, x, t, alpha, beta):
    decrease = lambda t: problem.F(x) - problem.F(problem.step(x, t))
    while decrease(t) < alpha * lengths(problem.step(x, t) - x) ** 2 / t:
        t *= beta
    return t


@random
def test_backtracking_takes_the_textbook_steps(rng):
    problem = Lasso.draw(rng, -1.0, 5.0)
    rule = 10 ** rng.uniform(-2, 2), rng.uniform(0.05, 0.95), rng.uniform(0.1, 0.9)
    x, t = problem.run(methods.ProximalGradient(methods.Backtracking(*rule)))
    # Once moves are short, the rule's own test in NumPy is rounding error.
    for k in np.flatnonzero(lengths(np.diff(x, axis=0)) > 1e-5):
        assert_allclose(t[k], backtracked(problem, x[k], *rule), rtol=1e-12)
        assert_allclose(x[k + 1], problem.step(x[k], t[k]), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_backtracking_keeps_its_step_down_to_rounding(dtype):
    # Rounding misleads a careless search on a few problems in a hundred.
    for rng in map(np.random.default_rng, range(400)):
        problem = Lasso.draw(rng, 2.0, 5.0)
        rule = 10 ** rng.uniform(-0.5, 2), rng.uniform(0.2, 0.6), rng.uniform(0.5, 0.9)
        x, t = problem.run(methods.ProximalGradient(methods.Backtracking(*rule)), dtype)
        assert t.min() >= rates.backtracking_step(5.0, *rule)
        assert np.abs(x[-10:] - problem.solution).max() <= 3e-6


def test_backtracking_floor_is_attained_after_a_long_search():
    # About 900 rejections a step, where the loop would give up on another method after 100.
    rule = 0.2001 / 0.99**900, 0.5, 0.99
    problem = Lasso(5 * np.eye(N), first, np.ones(N))
    _, t = problem.run(methods.ProximalGradient(methods.Backtracking(*rule)))
    assert 1 <= t[0] / rates.backtracking_step(5.0, *rule) < 1.001


# Proximal point.


@random
def test_proximal_point_solves_each_step_and_keeps_its_rate(rng):
    problem, t = Lasso.draw(rng, 0.0, 5.0), 10 ** rng.uniform(-2, 1)
    x, _ = problem.run(methods.ProximalPoint(t))
    # x+ is the prox of F exactly when it is a forward step that uses its own gradient.
    forward = x[:-1] - t * (x[1:] @ problem.Q - problem.q)
    assert_allclose(x[1:], shrink(forward, t * problem.weight, 1.0), atol=ROUNDING)
    assert np.all(problem.gap(x[1:]) <= rates.proximal_point(t, problem.R).bound(STEPS))
    assert np.all(np.diff(lengths(x - problem.solution)) <= ROUNDING)


def test_proximal_point_without_fun_is_exact_and_approaches_its_rate():
    weight = 1 / (2 * 3.0 * K)
    solution = _exactly(None, 1.0, methods.ProximalPoint(3.0), penalty=penalties.L1(weight))
    assert_allclose(solution.history.x, 1 - STEPS / (2 * K), rtol=1e-13)
    assert_allclose(solution.value, rates.proximal_point(3.0, 1.0).bound(K) / 2)
    assert solution.evaluations == 0


# Subgradients. f(x) = max(A (x - centre)) + mu/2 |x - centre|^2, whose least value is 0.


def kinked(A, centre, mu, x):
    return (A @ (x - centre)).max() + mu * (x - centre) @ (x - centre) / 2


def subgradient(A, centre, mu, x):
    return A[np.argmax(A @ (x - centre))] + mu * (x - centre)


def facets(rng):
    A = rng.normal(size=(N, N))
    return np.vstack([A, -A])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _kinked(make, constraint, number, A, centre, mu, x0):
    fun = functools.partial(kinked, A, centre, mu)
    return _exactly(fun, x0, make(number), constraint=constraint).history.x


BOX, SIMPLEX = sets.Box(-1.0, 1.0), sets.Simplex()


def subgradient_points(A, centre, mu, x0, step):
    move = lambda x, k: np.clip(x - step(k) * subgradient(A, centre, mu, x), -1, 1)
    return recurrence(move, np.clip(x0, -1, 1))


def running_mean(points, weights=STEPS**0):
    return np.cumsum(weights[:, None] * points[:K], axis=0) / np.cumsum(weights)[:, None]


@random
def test_subgradient_follows_its_recurrence_and_rate(rng):
    problem, x0 = (facets(rng), rng.uniform(-1, 1, N), 0.0), rng.normal(size=N)
    rate = rates.subgradient(lengths(problem[0]).max(), lengths(np.clip(x0, -1, 1) - problem[1]))
    means = _kinked(methods.Subgradient, BOX, rate.step(K), *problem, x0)
    points = subgradient_points(*problem, x0, lambda k: rate.step(K))
    assert_allclose(means, running_mean(points), atol=1e-13)
    assert kinked(*problem, means[-1]) <= rate.bound(K)


def test_subgradient_rate_is_approached():
    # |x_1|, from where the iterates end up bouncing between one step and just below zero.
    problem, rate = (np.vstack([first] * N + [-first] * N), 0 * first, 0.0), rates.subgradient(1, 1)
    means = _kinked(methods.Subgradient, BOX, rate.step(K), *problem, 0.999 * first)
    assert 0.98 < kinked(*problem, means[-1]) / rate.bound(K) <= 1


def _decaying(mu):
    return methods.Subgradient(rates.strongly_convex_subgradient(1.0, mu).step())


@random
def test_strongly_convex_subgradient_follows_its_recurrence_and_rate(rng):
    mu, x0 = rng.uniform(0.1, 2), rng.normal(size=N)
    problem = facets(rng), rng.uniform(-1, 1, N), mu
    means = np.asarray(_kinked(_decaying, BOX, mu, *problem, x0))
    points = subgradient_points(*problem, x0, lambda k: 1 / (mu * (k + 1)))
    assert_allclose(means, running_mean(points), atol=1e-12)
    B = max(lengths(subgradient(*problem, x)) for x in points)
    bound = rates.strongly_convex_subgradient(B, mu).bound(STEPS)
    assert np.all([kinked(*problem, mean) for mean in means] <= bound)


def _weighted(t):
    return methods.Subgradient(lambda k: t / jnp.sqrt(k + 1), average="weighted")


def _best(t):
    return methods.Subgradient(t, average=False)


@random
def test_subgradient_weighted_mean_and_best_iterate(rng):
    problem, x0 = (facets(rng), rng.uniform(-1, 1, N), 0.0), rng.normal(size=N)
    points = subgradient_points(*problem, x0, lambda k: 0.1 / np.sqrt(k + 1))
    found = _kinked(_weighted, BOX, 0.1, *problem, x0)
    assert_allclose(found, running_mean(points, STEPS), atol=1e-13)

    values = [kinked(*problem, x) for x in subgradient_points(*problem, x0, lambda k: 0.1)]
    found = [kinked(*problem, x) for x in np.asarray(_kinked(_best, BOX, 0.1, *problem, x0))]
    assert_allclose(found, np.minimum.accumulate(values)[1:], atol=1e-13)


# Mirror descent.


def _averaged_mirror(t):
    return methods.MirrorDescent(t, average=True)


def mirror_share(A, centre, least):
    """The gap as a share of the bound, once the iterates have matched the recurrence."""
    rate, x0 = rates.mirror_descent(np.abs(A).max(), np.sqrt(np.log(N))), np.ones(N) / N

    def move(x, _):
        x = x * np.exp(-rate.step(K) * subgradient(A, centre, 0.0, x))
        return x / x.sum()

    means = _kinked(_averaged_mirror, SIMPLEX, rate.step(K), A, centre, 0.0, x0)
    assert_allclose(means, running_mean(recurrence(move, x0)), atol=1e-13)
    return (kinked(A, centre, 0.0, means[-1]) - least) / rate.bound(K)


@random
def test_mirror_descent_follows_its_recurrence_and_rate(rng):
    assert mirror_share(facets(rng), rng.dirichlet(np.ones(N)), 0.0) <= 1


def test_mirror_descent_rate_is_approached():
    # A linear f costs the term R^2 / (t K) of the proof, which is a quarter of the bound.
    assert 0.25 <= mirror_share(np.tile(1 - 2 * first, (2 * N, 1)), first, 0.0) <= 1
