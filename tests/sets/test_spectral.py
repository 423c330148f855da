"""Matrix operators where a decomposition has no derivative: repeated and zero spectra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd
from jaxpgd import calculus, penalties, sets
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


def test_a_second_derivative_at_a_repeated_spectrum_is_nan_rather_than_wrong():
    hessian = jax.jit(jax.hessian(lambda x: sets.PSDCone().project(x)[0, 2]))
    for x in matrices([[2, 2, -1]], (3, 3), symmetric=True):
        assert np.isnan(hessian(x)).all()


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
