import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft

import jaxpgd
from jaxpgd import calculus, penalties, sets
from tests.operators.checks import check_slopes, close, f32

X = np.array([0.5, -2.0, 3.0])
Q = np.array([[2.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 1.0]])


@pytest.mark.parametrize(
    "rule",
    [
        lambda op: calculus.translate(op, X[:2]),
        lambda op: calculus.dilate(op, -1e-3),
        lambda op: calculus.scale(op, 0.0),
        lambda op: calculus.orthogonal(op, [[0.6, 0.8], [-0.8, 0.6]]),
    ],
)
def test_a_set_stays_a_set(rule):
    op = rule(sets.Simplex())
    assert op.contains(op.project(f32(1, 2)))
    assert not op.contains(op.project(f32(1, 2)) * 1.01)
    assert not isinstance(rule(penalties.L1()), sets.Set)


def test_an_orthogonal_map_may_be_a_function():
    op = calculus.orthogonal(penalties.L1(), lambda x: jax.scipy.fft.dct(x, norm="ortho"))
    c = scipy.fft.dct(X, norm="ortho")
    close(op.prox(X), scipy.fft.idct(c - np.clip(c, -1, 1), norm="ortho"))
    close(op.value(X), np.abs(c).sum())
    for wrong in (lambda x: 2 * x, lambda x: x + 1, lambda x: jnp.tile(x, 2) / 2**0.5):
        assert np.isnan(calculus.orthogonal(penalties.L1(), wrong).prox(X)).all()


def test_the_derivative_in_a_rotation():
    turn = lambda a: jnp.array([[jnp.cos(a), jnp.sin(a), 0], [-jnp.sin(a), jnp.cos(a), 0]])
    check_slopes(lambda a: calculus.orthogonal(penalties.L1(), turn(a)).prox(X), [0.3])


def test_the_conjugate_of_a_norm_is_the_dual_ball_and_of_a_conjugate_the_original():
    x = np.outer(X, X) + np.eye(3)
    for norm in (penalties.L1, penalties.L2Norm, penalties.LinfNorm, penalties.Nuclear):
        close(calculus.conjugate(norm(2.0)).project(x), x - norm(2.0).prox(x))
    op = sets.Simplex()
    assert calculus.conjugate(calculus.conjugate(op)) is op


@pytest.mark.parametrize(
    ("make", "closed_form"),
    [
        (sets.Simplex, lambda y, p: p * jnp.max(y)),
        (lambda p: sets.Box(-p, 2 * p), lambda y, p: p * jnp.sum(jnp.maximum(-y, 2 * y))),
        (lambda p: sets.Ellipsoid(Q, p), lambda y, p: p * jnp.sqrt(y @ np.linalg.inv(Q) @ y)),
        (penalties.SquaredL2, lambda y, p: y @ y / (2 * p)),
        (penalties.NegativeEntropy, lambda y, p: p * jnp.sum(jnp.exp(y / p - 1))),
    ],
)
def test_the_value_of_a_conjugate_and_its_gradient(make, closed_form):
    ours = jax.jit(jax.value_and_grad(lambda y, p: calculus.conjugate(make(p)).value(y), (0, 1)))
    exact = jax.jit(jax.value_and_grad(closed_form, (0, 1)))
    for y, p in [(X, 1.5), (1e-8 * X, 1.5), (1e8 * X, 1e8), (1e-8 * X, 1e-8)]:
        for a, b in zip(*map(jax.tree.leaves, (ours(y, p), exact(y, p))), strict=True):
            close(a, b, atol=0, rtol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_conjugate_is_finite_up_to_the_edge_of_its_domain_and_infinite_beyond(dtype):
    op = calculus.conjugate(calculus.translate(penalties.GroupL2(1.0, 0), X))
    for x in (3 * np.random.default_rng(0).normal(size=(20, 3))).astype(dtype):
        y = np.asarray(op.prox(x, 0.0))
        close(y, x / max(np.linalg.norm(x), 1), atol=1e-5)
        close(op.value(y), y @ X, atol=500 * np.finfo(dtype).eps)
        assert op.value(y / np.linalg.norm(y) * 1.001) == np.inf
    assert op.value(0 * x) == 0


def test_an_envelope_has_the_true_gradient_where_the_prox_has_a_kink():
    envelope = lambda x, w, s: calculus.moreau_envelope(penalties.L1(w), s).value(x)
    x = np.array([-2.0, 0.0, 2.0, 5.0])
    in_x, in_weight, in_smoothing = jax.jit(jax.grad(envelope, (0, 1, 2)))(x, 1.0, 2.0)
    close(in_x, [-1, 0, 1, 1])
    close([in_weight, in_smoothing], [3, -1.5])
    close(jax.jit(jax.hessian(envelope))(x / 2, 1.0, 2.0), np.diag([0.5, 0.5, 0.5, 0]))


def test_a_distance_has_gradients_in_the_point_and_in_the_set():
    run = jax.jit(jax.grad(lambda x, r: calculus.distance(sets.L2Ball(r)).value(x), (0, 1)))
    close(np.append(*run(np.array([3.0, 4.0]), 1.0)), [0.6, 0.8, -1])
    close(np.append(*run(np.zeros(2), 1.0)), 0)
    close(calculus.distance(sets.L2Sphere(5.0)).prox(np.array([0.6, 0.8]), 1.0), [1.2, 1.6])


def test_an_envelope_inside_the_objective():
    """The point of x >= 0 nearest to a plane, pulled towards the origin."""

    def solve(offset):
        squared_distance = calculus.moreau_envelope(sets.Hyperplane([1.0, -1.0], offset))
        fun = lambda x: squared_distance.value(x) + x @ x / 2
        return jaxpgd.minimize(fun, np.ones(2), constraint=sets.NonNegative()).x

    x, slope = jax.jit(lambda offset: jax.jvp(solve, (offset,), (1.0,)))(3.0)
    close([x, slope], [[1, 0], [1 / 3, 0]], atol=1e-7)
