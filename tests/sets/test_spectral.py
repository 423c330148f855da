"""Matrix operators where a decomposition has no derivative: repeated and zero spectra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxpgd
from jaxpgd import calculus, methods, penalties, sets
from tests.operators.checks import check_slopes, close

name = lambda value: type(value).__name__ if isinstance(value, penalties.Penalty) else None


def matrices(spectra, shape, symmetric=False):
    """Each spectrum on the diagonal, where ties are exact, and turned, where they are rounded."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for n in shape)
    for spectrum in spectra:
        diagonal = np.zeros(shape)
        np.fill_diagonal(diagonal, spectrum)
        yield diagonal
        yield left @ diagonal @ (left if symmetric else right).T


@pytest.mark.parametrize(
    ("op", "more"),
    [
        (sets.PSDCone(), []),
        (sets.Spectraplex(), [[0, 0, 0, 0], [3, 3, 0, 0]]),
        (calculus.of_eigenvalues(penalties.NegativeEntropy()), [[0, 0, 0, 0], [3, 3, 0, 0]]),
    ],
    ids=name,
)
def test_repeated_eigenvalues(op, more):
    near = [[2, 2 + gap, -1, -1 - gap] for gap in (0, 1e-14, 1e-11, 1e-8, 1e-5)]
    check_slopes(op.prox, matrices([[2] * 4, [-1] * 4, *near, *more], (4, 4), symmetric=True))


DEFICIENT = [[3, 3, 0, 0], [3, 0, 0, 0], [3, 3 + 1e-12, 1e-9, 0]]
REPEATED = [[2] * 4, [0] * 4, [0.1, 0.1, 0, 0], *DEFICIENT]


@pytest.mark.parametrize(
    ("op", "shape", "spectra"),
    [
        (penalties.Nuclear(), (4, 4), REPEATED),
        (penalties.Nuclear(0.0), (4, 6), REPEATED),
        (sets.NuclearBall(), (6, 4), REPEATED),
        (sets.SpectralBall(), (4, 6), REPEATED),
        (calculus.of_singular_values(penalties.L2Norm()), (6, 4), REPEATED),
        (sets.Rank(2), (6, 4), [[3, 3, 0, 0], [3, 3, 1, 1], [3, 1, 0, 0]]),
        (sets.Stiefel(), (4, 6), [[1] * 4, [3, 3, 0.5, 0.5]]),
    ],
    ids=name,
)
def test_repeated_and_zero_singular_values(op, shape, spectra):
    check_slopes(op.prox, matrices(spectra, shape))


def test_float32_derivatives_at_a_rounded_low_rank_matrix():
    x, direction = list(matrices(DEFICIENT[:1], (6, 4)))[1], np.arange(24.0).reshape(6, 4) / 24
    slope = jax.jit(lambda x, d: jax.jvp(sets.NuclearBall().project, (x,), (d,))[1])
    close(slope(np.float32(x), np.float32(direction)), slope(x, direction), atol=1e-5)


def curvature(fun):
    """Compile the gradient of <weights, fun> and its derivative along a direction."""
    gradient = jax.grad(lambda args, weights: jnp.vdot(weights, fun(*args)))

    @jax.jit
    def both(args, direction, weights):
        results = jax.jvp(lambda args: gradient(args, weights), (args,), (direction,))
        return [ravel_pytree(result)[0] for result in results]

    return lambda *inputs: [np.asarray(result) for result in both(*inputs)]


def check_curvature(run, points, direction, weights, atol=1e-7, h=1e-3):
    """Check a `curvature` against differences of its gradient, of fourth order."""
    for args in points:
        steps = (0.0, h, -h, 2 * h, -2 * h)
        line = [tuple(a + t * d for a, d in zip(args, direction, strict=True)) for t in steps]
        g, second = zip(*(run(point, direction, weights) for point in line), strict=True)
        close(second[0], (8 * (g[1] - g[2]) - (g[3] - g[4])) / (12 * h), atol)


def clusters(symmetric):
    """Spectra with two to four values at every distance, from equal to well apart."""
    for gap in (0, 1e-14, 1e-11, 1e-8, 1e-7, 1e-5, 3e-4, 3e-3, 3e-2):
        yield [2 + 2 * gap, 2 + gap, 2, 2 - 1.5 * gap]
        yield [3 + gap, 3, -1, -1 - gap] if symmetric else [3 + gap, 3, gap, 0]
        yield [3, 2 * gap, gap, gap / 3]


def noise(shape, seed):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("make", "shape", "float32"),
    [
        (lambda t: calculus.of_eigenvalues(penalties.LogBarrier(t)), (4, 4), True),
        (lambda t: calculus.of_singular_values(penalties.L2Norm(t)), (6, 4), False),
        (sets.NuclearBall, (4, 6), False),
    ],
    ids=["curved", "curved and coupled", "piecewise linear and coupled"],
)
def test_second_derivatives_in_the_point_the_step_and_a_parameter(make, shape, float32):
    run, symmetric = curvature(lambda x, t, step: make(t).prox(x, step)), shape[0] == shape[1]
    points = [(x, 0.9, 0.8) for x in matrices(clusters(symmetric), shape, symmetric)]
    rest = (noise(shape, 1), 0.3, -0.7), noise(shape, 2)
    check_curvature(run, points, *rest)
    for args in points * float32:
        close(run(*jax.tree.map(np.float32, (args, *rest)))[1], run(args, *rest)[1], atol=5e-4)


def test_second_derivatives_of_the_psd_projection_on_and_beside_its_kink():
    run = curvature(sets.PSDCone().project)
    direction, weights = (noise((4, 4), 1),), noise((4, 4), 2)
    at = lambda *spectra: [(x,) for x in matrices(spectra, (4, 4), symmetric=True)]
    check_curvature(run, at([2, 2, -1, -1], [2, 2, 2, -1], [1] * 4), direction, weights)
    for args in at([1, 1, 0, 0], [0] * 4):
        assert np.isnan(run(args, direction, weights)[1]).all()

    # The projection of [[g, t], [t, -g]] has the trace sqrt(g² + t²), whose curvature is 1 / g.
    swap, gap = np.zeros((4, 4)), 1e-10
    swap[2, 3] = swap[3, 2] = 1
    second = run((np.diag([1, 1, gap, -gap]),), (swap,), np.eye(4))[1]
    close(second @ swap.ravel() * gap, 1)


def test_second_derivatives_of_a_value_are_exact_or_nan_at_a_kink():
    run = curvature(lambda x, weight: penalties.Nuclear(weight).value(x))
    at = lambda *spectra: [(x, 0.9) for x in matrices(spectra, (4, 3))]
    rest = (noise((4, 3), 1), 0.3), 1.0
    check_curvature(run, at([2, 2, 2], [3, 1, 1], [3, 3 + 1e-9, 1]), *rest)
    for args in at([3, 3, 0], [0, 0, 0]):
        assert np.isnan(run(args, *rest)[1][:-1]).all()


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_the_hessian_of_a_log_determinant_in_every_mode_and_in_a_batch(outer, inner):
    barrier = calculus.of_eigenvalues(penalties.LogBarrier())
    xs = np.stack(list(matrices([[2, 2, 2], [3, 1, 1]], (3, 3), symmetric=True)))
    hessians = jax.jit(jax.vmap(outer(inner(barrier.value))))(xs)
    products = np.einsum("bik,bjl->bijkl", np.linalg.inv(xs), np.linalg.inv(xs))
    close(hessians, (products + products.swapaxes(3, 4)) / 2)


def test_a_third_derivative_is_exact_or_at_a_repeated_spectrum_nan_rather_than_wrong():
    barrier, direction = calculus.of_eigenvalues(penalties.LogBarrier()), noise((3, 3), 1)
    direction += direction.T
    along = lambda fun: lambda x: jax.jvp(fun, (x,), (direction,))[1]
    third = jax.jit(along(along(along(barrier.value))))
    for x in matrices([[3, 2, 1]], (3, 3), symmetric=True):
        close(third(x), -2 * np.trace(np.linalg.matrix_power(np.linalg.solve(x, direction), 3)))
    for x in matrices([[2, 2, 1]], (3, 3), symmetric=True):
        assert np.isnan(third(x))


def test_second_derivatives_through_minimize_at_a_repeated_spectrum():
    def solve(target):
        fun = lambda x: jnp.sum((x - target) ** 2) / 2
        options = {"penalty": sets.Spectraplex(3.0), "method": methods.FISTA(), "tol": 1e-12}
        return jaxpgd.minimize(fun, jnp.zeros((3, 3)), **options).x

    points = [(x,) for x in matrices([[3, 3, 0]], (3, 3), symmetric=True)]
    check_curvature(curvature(solve), points, (noise((3, 3), 1),), noise((3, 3), 2))


def test_the_hessian_of_an_envelope_needs_only_a_first_derivative():
    envelope = calculus.moreau_envelope(penalties.Nuclear())
    check_slopes(jax.grad(envelope.value), matrices([[0, 0], [3, 3], [3, 0]], (3, 2)))


def test_the_results_are_exactly_symmetric_and_points_inside_do_not_move():
    x = np.random.default_rng(0).normal(size=(5, 5))
    p = np.asarray(sets.PSDCone().project(x))
    assert np.array_equal(p, p.T)
    assert np.array_equal(sets.SpectralBall(np.inf).project(x), x)
    assert not sets.PSDCone().contains(np.triu(np.ones((5, 5))))
    assert np.isnan(sets.SpectralBall().project(np.where(x > 1, np.inf, x))).all()


def test_a_lifted_penalty_has_its_domain_and_gradient():
    barrier = calculus.of_eigenvalues(penalties.LogBarrier())
    run = jax.jit(jax.value_and_grad(barrier.value))
    value, gradient = run(2 * np.eye(2))
    close(value, -np.log(4))
    close(gradient, -np.eye(2) / 2)
    assert run(np.diag([1.0, -1.0]))[0] == run(np.array([[2.0, 1.0], [0.0, 2.0]]))[0] == np.inf


def test_a_stack_of_matrices():
    x = np.stack([3 * np.eye(2), np.diag([3.0, 0.5])])
    result = jaxpgd.along_axis(sets.SpectralBall([2, 1]), (1, 2)).project(x)
    close(result, [2 * np.eye(2), np.diag([1, 0.5])])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("op", "shape", "rank"),
    [
        (penalties.Nuclear(0.8), (5, 4), 2),
        (sets.Spectraplex(3.0), (4, 4), 2),
        (sets.Rank(2), (4, 5), 2),
    ],
    ids=name,
)
def test_low_rank_solutions_of_minimize_have_exact_derivatives(op, shape, rank):
    """With equal weights the solution is the prox of the target, whose spectrum is repeated."""
    target = list(matrices([[3, 3, 0, 0]], shape, symmetric=shape[0] == shape[1]))[1]
    uneven = np.random.default_rng(1).uniform(0.7, 1.3, shape)

    def solve(data):
        fun = lambda x: jnp.sum(data[1] * (x - data[0]) ** 2) / 2
        solution = jaxpgd.minimize(fun, jnp.zeros(shape), penalty=op, tol=1e-12)
        return jnp.append(solution.x, solution.value)

    points = [np.stack([target, np.ones(shape)]), np.stack([target, uneven])]
    for result in check_slopes(solve, points, h=1e-4):
        assert np.linalg.matrix_rank(result[:-1].reshape(shape), tol=1e-9) == rank
