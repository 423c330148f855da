"""A hoisted function shares a program only with those that compute the same, and owns no data."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import methods
from jaxpgd._tracing.closures import hoist

X = np.array([0.5, 2.0])


def slope(closure, x=X):
    return jax.grad(lambda x: jnp.sum(closure(x)))(x)


def by_defjvps(k):
    f = jax.custom_jvp(jnp.sin)
    f.defjvps(lambda t, out, x: k * t)
    return f


def by_partial(k):
    f = jax.custom_jvp(jax.nn.relu)
    f.defjvp(functools.partial(lambda k, x, t: (f(*x), k * t[0]), k))
    return f


def by_nondiff_argument(k):
    f = jax.custom_jvp(lambda k, x: x, nondiff_argnums=(0,))
    f.defjvp(lambda k, x, t: (f(k, *x), k * t[0]))
    return functools.partial(f, k)


def by_defvjp(k):
    f = jax.custom_vjp(jnp.sin)
    f.defvjp(lambda x: (f(x), None), lambda _, g: (k * g,))
    return f


def by_custom_gradient(k):
    return jax.custom_gradient(lambda x: (x, lambda g: k * g))


RULES = [by_defjvps, by_partial, by_nondiff_argument, by_defvjp, by_custom_gradient]

PLACES = {
    "bare": lambda f: f,
    "jit": jax.jit,
    "scan": lambda f: lambda x: lax.scan(lambda c, w: (w * f(c), c), x, jnp.ones(1))[0],
    "cond": lambda f: lambda x: lax.cond(x[0] > 0, f, jnp.cos, x),
    "checkpoint": jax.checkpoint,
}


@pytest.mark.parametrize("make", RULES)
def test_each_function_keeps_its_own_rule(make):
    numbers = [hoist(make(k), X) for k in (2.0, 3.0, 2.0)]
    arrays = [hoist(make(np.full(2, k)), X) for k in (2.0, 3.0)]
    assert numbers[0].program is numbers[2].program
    assert arrays[0].program is arrays[1].program
    assert_allclose([slope(closure)[0] for closure in numbers + arrays], [2, 3, 2, 2, 3])


def test_a_rule_that_calls_its_own_jitted_function():
    def make(k):
        f = jax.custom_jvp(lambda x: jnp.exp(jnp.dot(k, k) * x))
        jitted = jax.jit(f)
        f.defjvps(lambda t, out, x: jnp.dot(k, k) * jitted(x) * t)
        return hoist(jitted, 0.0)

    first, second = make(np.ones(2)), make(np.array([1.0, 2.0]))
    assert first.program is second.program
    assert jax.grad(jax.grad(second))(0.0) == 25


def test_rules_that_differ_only_in_the_second_derivative():
    def make(k):
        f, inner = jax.custom_jvp(jnp.sin), by_defjvps(k)
        f.defjvps(lambda t, out, x: inner(x) * t)
        return hoist(f, 1.0)

    assert [jax.grad(jax.grad(closure))(1.0) for closure in (make(2.0), make(3.0))] == [2, 3]


def test_an_endless_chain_of_rules():
    def power(k):
        f = jax.custom_jvp(lambda x: 2.0**k * jnp.exp(2 * x))
        f.defjvps(lambda t, out, x: power(k + 1)(x) * t)
        return f

    f = hoist(power(0), 0.0)
    for _ in range(6):
        f = jax.grad(f)
    assert f(0.0) == 64


def test_a_rule_with_symbolic_zeros_still_gets_them():
    f = jax.custom_jvp(jnp.multiply)
    moves = lambda t: type(t) is not jax.custom_derivatives.SymbolicZero
    f.defjvp(lambda x, t: (f(*x), t[0] * (7 if moves(t[1]) else 3)), symbolic_zeros=True)
    assert_allclose(slope(hoist(lambda x: f(x, X), X)), 3)


def test_each_function_keeps_its_own_callback():
    make = lambda k: hoist(lambda x: jax.pure_callback(lambda x: k * np.asarray(x), X, x), X)
    assert_allclose([closure(X) for closure in (make(2), make(3))], [2 * X, 3 * X])


@pytest.mark.parametrize(
    "f",
    [
        jax.nn.softplus,
        jax.nn.relu,
        jax.vmap(jax.nn.relu),
        jnp.sinc,
        lambda x: xlogy(x, x),
        lambda x: jnp.linalg.slogdet(jnp.diag(x))[1],
        lambda x: odeint(jnp.subtract, x, jnp.arange(2.0)),
    ],
)
def test_the_functions_of_jax_share_a_program(f):
    make = lambda c: hoist(lambda x: f(x * c), X)
    first, second = make(X), make(2 * X)
    assert first.program is second.program


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("inner", [lambda c: lambda x: c * x, by_defjvps], ids=["body", "rule"])
def test_an_array_that_is_changed_in_place(place, shape, inner):
    make = lambda c: hoist(place(jax.jit(inner(c))), X)
    c = np.full(shape, 2.0)
    first = make(c)
    c[...] = 5
    fresh = make(np.full(shape, 2.0))
    assert fresh.program is first.program
    assert_allclose([slope(fresh)[0], slope(make(c))[0]], [2, 5])


def test_data_inside_a_while_loop():
    def make(c):
        grow, small = jax.jit(lambda x: x * c), jax.jit(lambda x: x @ c < 100)
        return hoist(lambda x: lax.while_loop(small, grow, x), X)

    first, second = make(np.full(2, 2.0)), make(np.full(2, 10.0))
    assert first.program is second.program
    assert_allclose([first(X), second(X)], [32 * X, 10 * X])


def test_an_array_changed_in_place_where_no_data_can_be_passed():
    def make(c):
        branch = jax.jit(lambda x: c * x)
        return hoist(lambda x: lax.platform_dependent(x, cpu=branch, default=branch), X)

    c = np.full(2, 2.0)
    first = make(c)
    c[...] = 5
    assert_allclose([first(X), make(np.full(2, 2.0))(X), make(c)(X)], [2 * X, 2 * X, 5 * X])


def test_data_inside_a_loop_that_vmap_has_given_a_predicate_for_each_member():
    def make(c):
        grown = jax.jit(lambda v: c * v)
        return jax.vmap(lambda x: lax.while_loop(lambda v: v[0] < 9, grown, x * jnp.ones(2)))

    for c, expected in [(2.0, [16, 16]), (3.0, [13.5, 18])]:
        assert_allclose(hoist(make(np.full(2, c)), X)(X)[:, 1], expected)


def test_a_solve_keeps_no_array_alive():
    def solve():
        arrays = [jnp.full(2, 1.0), jnp.full(2, 2.0)]
        a, b = arrays
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvps(lambda t, out, x: b * x * t)
        fun = jax.jit(lambda x: jnp.sum(square(x - a)))
        assert_allclose(jaxpgd.minimize(fun, X, method=methods.FISTA()).x, 1)
        return list(map(weakref.ref, arrays))

    references = solve()
    jax.clear_caches()
    while gc.collect():  # A weak cache lets go of its value only once its key has been collected.
        pass
    assert [reference() for reference in references] == [None, None]
