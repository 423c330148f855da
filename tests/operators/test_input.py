"""Ordinary input works, and bad input names its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpgd import calculus, penalties, sets
from tests.operators.checks import close, f32

inf, nan = np.inf, np.nan
X = np.array([1.0, -2.0, 3.0])
name = lambda value: type(value).__name__ if isinstance(value, penalties.Penalty) else ""

IMPOSSIBLE = [
    (lambda v: sets.Box(v, 2.0), 1.0, 3.0, "lower must not exceed upper"),
    (lambda v: sets.Box(v), 1.0, inf, "lower must be below inf"),
    (sets.Simplex, 1.0, -1.0, "Simplex: radius"),
    (sets.L1Ball, 1.0, -1.0, "L1Ball: radius"),
    (sets.L2Ball, 1.0, nan, "L2Ball: radius"),
    (sets.L2Sphere, 1.0, inf, "L2Sphere: radius must be finite"),
    (lambda v: sets.Hyperplane(v, 1.0), 1.0, 0.0, "zero normal"),
    (lambda v: sets.Halfspace(v, -1.0), 1.0, 0.0, "zero normal"),
    (lambda v: sets.Slab(v, 1.0, 2.0), 1.0, 0.0, "zero normal"),
    (lambda v: sets.Slab(X, v, 2.0), 1.0, 3.0, "lower must not exceed upper"),
    (lambda v: sets.Ellipsoid(np.eye(3) + v), 1.0, -1.0, "positive semidefinite"),
    (sets.Sparse, 1.0, 1.5, "whole number"),
    (sets.SparseSimplex, 1.0, 0.0, "at least 1"),
    (penalties.L1, 1.0, -1.0, "L1: weight"),
    (lambda v: penalties.SortedL1([2.0, v, 0.0]), 1.0, 3.0, "must not increase"),
    (lambda v: penalties.GroupL2([1.0, 2.0], [0, 0, v]), 1, 2, "groups must be from 0 to 1"),
    (lambda v: penalties.Quadratic(v * X * X), 1.0, -1.0, "positive semidefinite"),
    (lambda v: penalties.Huber(1.0, v), 1.0, -1.0, "delta"),
    (lambda v: penalties.MCP(1.0, v), 1.0, 0.0, "gamma"),
    (lambda v: penalties.SCAD(1.0, v), 3.0, 1.0, "gamma"),
    (lambda v: calculus.dilate(sets.Box(), v), 1.0, 0.0, "factor"),
    (lambda v: calculus.scale(penalties.L1(), v), 1.0, -1.0, "weight"),
    (lambda v: calculus.orthogonal(sets.Box(), v * np.eye(3)), 1.0, 1.01, "orthonormal"),
    (lambda v: calculus.moreau_envelope(sets.Box(), v), 1.0, 0.0, "smoothing"),
    (lambda v: calculus.translate(sets.L2Ball(v), 1.0), 1.0, -1.0, "radius"),
]


@pytest.mark.parametrize(("make", "good", "bad", "message"), IMPOSSIBLE)
def test_an_impossible_parameter_raises_or_gives_nan_for_its_problem(make, good, bad, message):
    with pytest.raises(ValueError, match=message):
        make(bad)
    result = np.asarray(jax.jit(jax.vmap(lambda v: make(v).prox(X)))(np.array([good, bad])))
    assert np.isfinite(result[0]).all()
    assert np.isnan(result[1]).all()


@pytest.mark.parametrize("kind", [sets.Spectraplex, sets.NuclearBall, sets.Rank, penalties.Nuclear])
def test_matrix_operators_check_their_parameter_under_their_own_name(kind):
    with pytest.raises(ValueError, match=kind.__name__):
        kind(-1)
    with pytest.raises(ValueError, match=f"{kind.__name__}'s .* must be one number"):
        kind([1, 2]).prox(np.eye(2))
    assert np.isnan(jax.jit(lambda v: kind(v).prox(np.eye(2)))(-1.0)).all()


@pytest.mark.parametrize(
    ("op", "x", "message"),
    [
        (sets.Box([0.0, 0.0], 1.0), X, r"lower has shape \(2,\).*\(3,\)"),
        (sets.Box({"a": 0.0}), {"b": X}, "structure"),
        (sets.Simplex([1.0, 2.0, 3.0]), X, "must be one number"),
        (sets.Affine(np.eye(2), [0, 0]), X, "one column per entry"),
        (sets.Affine(np.eye(3), [0, 0]), X, "one entry per row"),
        (sets.Ellipsoid(np.eye(2)), X, r"Ellipsoid's Q must have shape \(3, 3\)"),
        (sets.Permutahedron([1, 2]), X, "one per entry"),
        (sets.ExponentialCone(), np.ones(4), "3 entries"),
        (sets.PSDCone(), np.ones((2, 3)), "PSDCone needs x to be one square matrix"),
        (sets.Stiefel(), np.ones((2, 2, 2)), "along_axis"),
        (penalties.Nuclear(), {"a": np.eye(2), "b": np.eye(2)}, "per_leaf"),
        (penalties.TotalVariation(), np.eye(2), "one-dimensional"),
        (penalties.GroupL2(1.0, [0, 1]), X, r"groups has shape \(2,\)"),
        (penalties.Quadratic(np.ones((3, 2))), X, "Quadratic's Q"),
        (calculus.dilate(sets.Simplex(), X), X, "entry by entry"),
        (calculus.add_quadratic(sets.Simplex(), X * X), X, "entry by entry"),
        (calculus.orthogonal(sets.Box(), np.eye(2)), X, "3 columns"),
        (calculus.of_eigenvalues(penalties.L1([1, 2])), np.eye(2), "treats all entries alike"),
    ],
    ids=name,
)
def test_a_wrong_shape_is_named(op, x, message):
    with pytest.raises(ValueError, match=message):
        op.prox(x)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sets.L2Ball().project(X * 1j), TypeError, "x is complex"),
        (lambda: sets.Box(1j), TypeError, "lower is complex"),
        (lambda: penalties.L1().prox(X, 1j), TypeError, "step is complex"),
        (lambda: sets.Simplex("1"), TypeError, "radius must hold real numbers"),
        (lambda: sets.Box(None, 1.0), TypeError, "lower must hold real numbers"),
        (lambda: sets.Simplex().project(None), TypeError, "x must be an array"),
        (lambda: sets.Box([0, 0], [1, 1, 1]), ValueError, "do not match"),
        (lambda: sets.Affine([[1, 2], [3]], [0, 0]), ValueError, "rectangular"),
        (lambda: penalties.L1().prox(X, -1.0), ValueError, "step must not be negative"),
        (lambda: penalties.L1().prox(X, X), ValueError, "step must be one number"),
        (lambda: sets.Box().contains(X, -1.0), ValueError, "tol"),
        (lambda: penalties.GroupL2(1.0, [0.5, 1.0]), ValueError, "groups must be integers"),
        (lambda: calculus.conjugate(sets.Sparse(1)), ValueError, "convex"),
        (lambda: calculus.distance(penalties.L1()), TypeError, "must be a set"),
        (lambda: calculus.translate(sets.Simplex, 1.0), TypeError, "not an instance"),
    ],
)
def test_other_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_traced_negative_step_gives_nan():
    assert np.isnan(jax.jit(penalties.L1().prox)(X, -1.0)).all()


# Each operator for n entries, and its prox of the single entry -2 at a step of 1.
SMALL = [
    (lambda n: sets.Box(-1, 1), -1),
    (lambda n: sets.Simplex(3), 3),
    (lambda n: sets.L1Ball(), -1),
    (lambda n: sets.L2Ball(), -1),
    (lambda n: sets.L1Sphere(3), -3),
    (lambda n: sets.L2Sphere(3), -3),
    (lambda n: sets.Slab(2.0, -1, 1), -0.5),
    (lambda n: sets.Affine(np.ones((n, n)), np.ones(n)), 1),
    (lambda n: sets.Ellipsoid(4 * np.eye(n)), -0.5),
    (lambda n: sets.SecondOrderCone(), 0),
    (lambda n: sets.Monotone(), -2),
    (lambda n: sets.Permutahedron([5] * n), 5),
    (lambda n: sets.Sparse(3), -2),
    (lambda n: sets.SparseSimplex(3), 1),
    (lambda n: sets.Spectraplex(), 1),
    (lambda n: sets.Stiefel(), -1),
    (lambda n: penalties.L2Norm(), -1),
    (lambda n: penalties.LinfNorm(), -1),
    (lambda n: penalties.GroupL2(1, 7), -1),
    (lambda n: penalties.Nuclear(), -1),
    (lambda n: penalties.SortedL1([1] * n), -1),
    (lambda n: penalties.TotalVariation(), -2),
    (lambda n: penalties.Quadratic(np.eye(n), 1), -1.5),
    (lambda n: calculus.conjugate(sets.Box(-1, 1)), -1),
]


@pytest.mark.parametrize(("make", "expected"), SMALL, ids=[name(make(1)) for make, _ in SMALL])
def test_sizes_0_and_1(make, expected):
    @jax.jit
    def run(empty, one):
        return make(0).prox(empty), make(0).value(empty), make(1).prox(one)

    empty, value, one = run(np.zeros((0, 0)), np.array([[-2]]))
    assert (empty.shape, one.shape, value) == ((0, 0), (1, 1), 0)
    close(one, expected)


# Each operator with its lengths in a unit u, for which the prox of u x is u times that of x.
UNITS = [
    lambda u: sets.Simplex(u),
    lambda u: sets.L1Ball(u, u / 2),
    lambda u: sets.L2Ball(u, u / 2),
    lambda u: sets.Slab(X / u, -1.0, 1.0),
    lambda u: sets.Ellipsoid((np.eye(3) + 0.3) * u, u**1.5),
    lambda u: sets.ExponentialCone(),
    lambda u: sets.PowerCone(0.7),
    lambda u: sets.Permutahedron(X * u / 2),
    lambda u: penalties.L2Norm(u),
    lambda u: penalties.GroupL2(u, [0, 1, 0]),
    lambda u: penalties.TotalVariation(u * 1.2),
    lambda u: penalties.SortedL1(np.array([1.9, 0.2, 0.1]) * u),
    lambda u: penalties.SCAD(u * 0.9),
    lambda u: calculus.conjugate(sets.L2Ball(u)),
    lambda u: calculus.orthogonal(sets.SpectralBall(u), lambda x: x[None]),
]


@pytest.mark.parametrize("make", UNITS, ids=[name(make(1.0)) for make in UNITS])
def test_units_change_neither_the_prox_nor_its_derivative(make):
    @jax.jit
    @jax.vmap
    def run(u):
        x = (u * X).astype(np.float32)
        p, pull = jax.vjp(make(u).prox, x)
        return p / u, pull(f32(1, 2, 4))[0]

    for result in run(np.array([1.0, 1e-20, 1e-8, 1e8, 1e20])):
        close(result, np.broadcast_to(result[0], result.shape), atol=1e-5)


def test_pytrees_eager_and_jitted():
    x = {"a": np.array([3.0, -0.5]), "b": -2}
    for prox in (penalties.L1(1.0).prox, jax.jit(penalties.L1(1.0).prox)):
        result = prox(x, 1.0)
        assert (result["a"].tolist(), result["b"].tolist()) == ([2, 0], -1)


def test_a_pytree_is_one_vector_and_parameters_may_mirror_it():
    x = {"a": np.array([3.0]), "b": (np.array([[4.0]]), 0.0)}
    flat = lambda tree: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    close(flat(sets.L2Ball().project(x)), [0.6, 0.8, 0])
    close(flat(sets.Box({"a": [5], "b": 1}).project(x)), [5, 4, 1])
    close(flat(penalties.GroupL2([1, 2], {"a": [1], "b": 0}).prox(x)), [1, 3, 0])
    close(flat(sets.Box([0, 5]).project([1, 2])), [1, 5])


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
def test_the_dtype_of_each_leaf_is_kept(dtype):
    result = sets.Box(np.zeros(1), 2.0).project([X.astype(dtype), X])
    assert [leaf.dtype for leaf in result] == [dtype, jnp.float64]
    close(np.asarray(result, float), [[1, 0, 2]] * 2)


def test_integers_and_booleans_become_floats():
    close(sets.Simplex(1).project(np.array([1, 1])), [0.5, 0.5])
    close(sets.Simplex(1).project(np.array([True, True])), [0.5, 0.5])


def test_one_trace_serves_all_values_of_the_parameters():
    traces = []
    project = jax.jit(lambda op: (traces.append(op), op.project(X))[1])
    kept = [np.count_nonzero(project(sets.Sparse(k))) for k in range(5)]
    assert (kept, len(traces)) == ([0, 1, 2, 3, 3], 1)


def test_the_gradient_of_an_operator_need_not_be_a_valid_one():
    gradient = jax.grad(lambda box: box.project(X) @ np.array([0, 5, 1]))(sets.Box(0.0, 2.0))
    assert (gradient.lower, gradient.upper) == (5, 1)
