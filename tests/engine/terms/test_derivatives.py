"""Derivatives through nonlinear constraints, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import calculus, derivatives, methods, penalties, sets

THETA = np.array([1.0, -2.0, 0.5, 1.5, 0.7, 2.0, 3.0])


def on_an_ellipsoid(theta, copies=1):
    """The least of c'x where x' diag(w) x = level. A bound and a second row are idle."""
    c, w, level = theta[:3], theta[3:6], theta[6]
    rows = lambda x: jnp.arange(1, copies + 1) * (w @ x**2 - level)
    region = [sets.Equality(rows), sets.Inequality(lambda x: x[0] - 9), sets.Box(-9, 9)]
    found = jaxpgd.minimize(lambda x: c @ x, jnp.zeros(3), constraint=region)
    return jnp.concatenate([found.x, found.value[None], found.multipliers[0]])


def exact(theta):
    c, w, level = theta[:3], theta[3:6], theta[6]
    price = jnp.sqrt(c @ (c / w) / level) / 2
    x = -c / (2 * price * w)
    return jnp.append(x, jnp.array([c @ x, price]))


@pytest.mark.exhaustive
def test_x_the_value_and_the_multipliers_in_both_modes_and_to_second_order():
    def all_orders(function):
        first = lambda theta: (jax.jacrev(function)(theta), function(theta))
        return jax.jit(lambda: (first(THETA), jax.jacfwd(first)(THETA)))()

    for mine, expected in zip(
        *map(jax.tree.leaves, map(all_orders, (on_an_ellipsoid, exact))), strict=True
    ):
        assert_allclose(mine, expected, atol=1e-7)


@pytest.mark.exhaustive
def test_redundant_constraints_leave_the_derivative_of_x_alone():
    x = lambda theta: on_an_ellipsoid(theta, copies=4)[:4]
    for found in jax.jit(lambda: (jax.jacfwd(x)(THETA), jax.jacrev(x)(THETA)))():
        assert_allclose(found, jax.jacobian(exact)(THETA)[:4], atol=1e-7)


@pytest.mark.exhaustive
def test_a_simulator_that_has_only_a_reverse_rule():
    """The rate at which a unit decays to the target in unit time is -log(target)."""

    def rate(target):
        left = lambda k: odeint(
            lambda z, t, k: -k * z, 1.0, jnp.array([0.0, 1.0]), k, rtol=1e-12, atol=1e-12
        )[1]
        reaches = sets.Inequality(lambda k: left(k) - target)
        return jaxpgd.minimize(jnp.square, 0.0, constraint=reaches).x

    assert_allclose(jax.jit(jax.value_and_grad(rate))(0.25), [np.log(4), -4], rtol=1e-6)


def test_a_solution_that_is_not_unique_has_a_value_but_no_derivative():
    def solve(shift):
        line = calculus.compose(penalties.L1(), lambda x: x[0] + x[1] - 1)
        found = jaxpgd.minimize(
            lambda x: shift * x[0] + (x[0] + x[1]) / 2, jnp.zeros(2), penalty=line
        )
        return found.x, found.value

    (x, _), (dx, dvalue) = jax.jit(lambda: jax.jvp(solve, (0.0,), (1.0,)))()
    assert np.isnan(dx).all()
    assert_allclose([x.sum(), dvalue], [1, x[0]], atol=1e-9)


def test_beside_a_set_that_is_not_convex():
    """The second eigenvector is the first among those that are orthogonal to the first."""
    matrix = np.cov(np.random.default_rng(0).normal(size=(5, 20)))
    values, vectors = np.linalg.eigh(matrix)

    def second(matrix):
        region = [sets.Equality(lambda x: vectors[:, 0] @ x), sets.L2Sphere()]
        return jaxpgd.minimize(lambda x: x @ matrix @ x, jnp.ones(5), constraint=region).value

    value, gradient = jax.jit(jax.value_and_grad(second))(matrix)
    assert_allclose(value, values[1], rtol=1e-9)
    assert_allclose(gradient, np.outer(vectors[:, 1], vectors[:, 1]), atol=1e-8)


@pytest.mark.exhaustive
def test_a_method_that_projects_gets_exact_projections():
    def solve(radius):
        disc = sets.Inequality(lambda x: x @ x - radius**2)
        fun = lambda x: jnp.sum((x - jnp.array([6.0, 8.0])) ** 2) / 2
        options = {"method": methods.ProjectedGradient(1.0), "derivative": derivatives.OneStep()}
        return jaxpgd.minimize(fun, jnp.zeros(2), constraint=disc, tol=0, max_steps=2, **options).x

    assert_allclose(
        jax.jit(lambda: jax.jvp(solve, (5.0,), (1.0,)))(), [[3, 4], [0.6, 0.8]], atol=1e-9
    )
