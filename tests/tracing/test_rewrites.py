"""A rewritten objective has the value and derivatives that JAX gives for the original."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import sets
from jaxpgd._tracing.closures import hoist
from jaxpgd._tracing.rewrites.products import as_matrix
from jaxpgd._tracing.rewrites.quadratic import with_symmetric_forms

M, X, C = np.split(np.random.default_rng(0).normal(size=(8, 6)), [6, 7])
X, C = X[0], C[0]

FORMS = {
    "from the left": lambda x: x @ M @ x,
    "from the right": lambda x: x @ (M @ x) / 2 + C @ x,
    "scaled first": lambda x: 0.5 * x @ M @ x,
    "as a sum": lambda x: jnp.sum(x * (M @ x)),
    "shifted twice": lambda x: (x - 1.0) @ M @ (x - 1.0),
    "under jit": lambda x: jax.jit(lambda x, M: jnp.dot(x, jnp.dot(M, x)))(x, M),
    "of a function of x": lambda x: (lambda w: w @ M @ w)(jnp.tanh(x)),
    "scaled three times": lambda x: (3 * ((2 * x) @ M)) @ (5 * x),
    "inside a function": lambda x: jnp.exp(x @ M @ x / 10),
    "with its product reused": lambda x: (lambda y: y @ x + jnp.sum(y**3))(M @ x),
}
LOOKALIKES = {
    "two vectors": lambda x: x @ M @ jnp.sin(x),
    "two shifts": lambda x: (x - 1.0) @ M @ (x - 2.0),
    "opposite differences": lambda x: (x - C) @ M @ (C - x),
    "reversed": lambda x: x @ M @ x[::-1],
    "two slices": lambda x: x[:3] @ M[:3, :3] @ x[3:],
    "weighted": lambda x: (C * x) @ M @ x,
    "a variable factor": lambda x: (x[0] * x) @ M @ x,
    "a variable matrix": lambda x: x @ (M * x) @ x,
    "an outer product": lambda x: jnp.sum(x[:, None] * (M @ x)),
    "half held constant": lambda x: jax.lax.stop_gradient(x) @ M @ x,
}


def rewritten(fun):
    original = hoist(lambda x: (fun(x), None), X)
    cheaper = with_symmetric_forms(original)
    return (lambda x: cheaper(x)[0]), cheaper is not original


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FORMS | LOOKALIKES)
def test_a_matrix_that_is_not_symmetric_keeps_its_derivatives(name):
    fun = (FORMS | LOOKALIKES)[name]
    cheaper, changed = rewritten(fun)
    assert changed == (name in FORMS)
    for order in (lambda f: f, jax.grad, jax.hessian):
        assert_allclose(order(cheaper)(X), order(fun)(X), rtol=1e-12, atol=1e-13)


def test_the_gradient_of_a_form_takes_one_product():
    text = lambda fun: jax.jit(jax.grad(fun)).lower(X).as_text()
    products = lambda fun: sum("dot_general" in s and "6x6" in s for s in text(fun).splitlines())
    fun = FORMS["from the left"]
    assert (products(fun), products(rewritten(fun)[0])) == (2, 1)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_a_factor_whose_square_is_out_of_range(unit):
    Q, c = np.array([[2.0, 0.5], [0.5, 3.0]]), np.array([1.0, 2.0])
    s, sQ, sc = (np.float32(a) for a in (unit, Q / unit**0.5, c / unit**0.5))
    fun = lambda x: (s * x) @ sQ @ (s * x) / 2 - sc @ (s * x)
    found = jaxpgd.minimize(fun, np.ones(2, np.float32) / s)
    assert_allclose(s * found.x, np.linalg.solve(Q, c), rtol=1e-4)


def test_an_objective_with_effects_is_left_alone():
    def fun(x):
        jax.debug.callback(lambda: None)
        return x @ M @ x

    assert not rewritten(fun)[1]


def test_the_derivative_in_the_matrix_is_that_of_the_form_as_written():
    Q = M @ M.T + np.eye(6) + (M - M.T)
    solve = lambda Q: jaxpgd.minimize(lambda x: x @ Q @ x / 2 - C @ x, 0 * C, tol=1e-12).x
    exact = lambda Q: jnp.linalg.solve((Q + Q.T) / 2, C)
    assert_allclose(solve(Q), exact(Q), atol=1e-10)
    assert_allclose(jax.jacrev(solve)(Q), jax.jacrev(exact)(Q), atol=1e-9)


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_is_reported(entry):
    Q = np.eye(6)
    Q[1, 4], Q[4, 1] = entry, -entry
    with pytest.warns(jaxpgd.ConvergenceWarning, match="NONFINITE"):
        jaxpgd.minimize(lambda x: x @ Q @ x, X, constraint=sets.Box(-1, 1))


LINEAR = {
    "both sides": lambda v: M @ v + v @ M,
    "weighted": lambda v: M.T @ (C * (M @ (C * v / 3))),
    "sliced": lambda v: M[:, :3] @ v[2:5] - v,
    "split": lambda v: M[:, :4] @ jnp.split(v, [2])[1],
    "strided": lambda v: M[:, :3] @ v[::2],
    "overlapping": lambda v: M[:, :5] @ (v[1:] - v[:-1]),
    "transposed": lambda v: M @ v.reshape(2, 3).T.ravel(),
    "broadcast": lambda v: M @ (v[0] * C + v),
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_map_is_read_as_its_matrix(name):
    rows = [LINEAR[name](jnp.asarray(row)) for row in np.eye(6)]
    assert_allclose(as_matrix(hoist(LINEAR[name], X), jnp.eye(6)), rows, atol=1e-14)
