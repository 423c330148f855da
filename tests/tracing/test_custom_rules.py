"""A custom derivative rule may close over values that are batched or differentiated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import methods, sets
from jaxpgd._tracing.closures import hoist

C = np.array([[0.5, -1.0], [2.0, 3.0]])
X = np.array([1.0, 0.5])


def plain(c):
    return lambda x: jnp.sum(jnp.exp(x) - c**2 * x)


def forward(c, body=plain, symbolic_zeros=False):
    f = jax.custom_jvp(body(c))
    f.defjvp(lambda x, t: (f(*x), (jnp.exp(x[0]) - c**2) @ t[0]), symbolic_zeros)
    return f


def reverse(c):
    f = jax.custom_vjp(plain(c))
    f.defvjp(lambda x: (f(x), x), lambda x, g: (g * (jnp.exp(x) - c**2),))
    return f


def on_the_host(c):
    value = lambda x, c: np.sum(np.exp(x) - np.square(c) * x)
    like = jax.ShapeDtypeStruct((), X.dtype)
    return forward(c, lambda c: lambda x: jax.pure_callback(value, like, x, c))


def derivatives(make, c):
    """Of a function that is hoisted, and used after the trace of `c` has ended."""

    @jax.jit
    def f(x, c):
        return jax.jit(lambda closure: closure(x))(hoist(make(c), x))

    return jax.grad(f, (0, 1))(X, c), jax.jacrev(jax.grad(f), (0, 1))(X, c)


@pytest.mark.parametrize(
    "make",
    [forward, reverse, lambda c: forward(c, symbolic_zeros=True)],
    ids=["custom_jvp", "custom_vjp", "symbolic_zeros"],
)
def test_derivatives_are_those_of_the_plain_function(make):
    found, expected = (jax.vmap(lambda c, m=m: derivatives(m, c))(C) for m in (make, plain))
    jax.tree.map(assert_allclose, found, expected)


def test_a_rule_that_uses_its_own_result():
    def slope(c):
        f = jax.custom_jvp(lambda x: jnp.exp(c * x))
        f.defjvps(lambda t, out, x: c * out * t)
        return jax.grad(hoist(f, 1.0))(1.0)

    assert_allclose([jax.grad(slope)(2.0), jax.hessian(slope)(2.0)], np.exp(2) * np.array([3, 4]))


def test_a_body_without_a_derivative_leaves_only_its_own_unknown():
    closure = lambda c: hoist(on_the_host(c), X)
    assert_allclose(jax.jacfwd(lambda c: jax.grad(closure(c))(X))(C[0]), np.diag(-2 * C[0]))
    assert np.isnan(jax.grad(lambda c: closure(c)(X))(C[0])).all()


def test_a_rule_that_closes_over_a_value_from_outside_a_jit():
    inside = lambda c: jax.jit(lambda x: jax.jit(jax.grad(hoist(forward(c), x)))(x))(X)
    assert_allclose(jax.vmap(inside)(C), np.exp(X) - C**2)
    assert_allclose(jax.jacrev(inside)(C[0]), np.diag(-2 * C[0]))


def test_a_batch_of_solves_and_its_gradient():
    def solve(c):
        options = {"constraint": sets.Box(-1, 5), "method": methods.FISTA()}
        solution = jaxpgd.minimize(forward(c), X, **options)
        return solution.x.sum() + solution.value, solution.x

    gradient, x = jax.vmap(jax.grad(solve, has_aux=True))(C)
    assert_allclose(x, np.maximum(np.log(C**2), -1), atol=1e-8)
    assert_allclose(gradient, 2 / C * (x > -1) - 2 * C * x, atol=1e-7)


@pytest.mark.parametrize("make", [forward, reverse])
def test_a_rule_made_inside_fun(make):
    fun = lambda x, c: make(2 * c)(x)
    mapping = lambda c: jaxpgd.gradient_mapping(fun, X, 1.0, (c,))
    assert_allclose(jax.vmap(mapping)(C), np.exp(X) - 4 * C**2)
