"""Inside a solve, a user's function means what it means in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import methods, sets
from jaxpgd._tracing import lanes
from jaxpgd._tracing.closures import hoist
from jaxpgd._tracing.rewrites.degree import degree
from tests.tracing.objectives import PIECES, in_place, objective

BOX = sets.Box(-1, 1)


def batch_of(fun, constraint=BOX, shape=(2, 2), **options):
    solve = lambda c: jaxpgd.minimize(fun, jnp.zeros(shape), (c,), constraint=constraint, **options)
    return jax.jit(jax.vmap(solve))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("part", "counts"), [(slice(0, 5), (1, 32)), (slice(5, 9), (31, 200)), (slice(9, 10), (32,))]
)
def test_any_batch_is_stationary_by_the_gradient_that_jax_takes(part, counts):
    rng = np.random.default_rng(0)
    fun = objective([*rng.permutation(PIECES), in_place][part], rng)
    centres = rng.uniform(-1.3, 1.3, (200, 2, 2))
    own, found = jax.jit(jax.value_and_grad(fun)), [batch_of(fun)(centres[:n]) for n in counts]
    assert_allclose(found[0].x, found[-1].x[: counts[0]], 0, 1e-8)
    for batch in found:
        assert batch.success.all()
        values, gradients = map(np.array, zip(*map(own, batch.x, centres), strict=True))
        assert_allclose(batch.value, values, 1e-12)
        assert_allclose(np.clip(batch.x - gradients / 40, -1, 1), batch.x, 0, 1e-8)


class Odd(sets.Set):
    def _project(self, x):
        return jnp.clip(x, -1, 1 + 0 * jax.scipy.special.erf(x))


@pytest.mark.parametrize(
    ("constraint", "in_lanes"),
    [
        (sets.Inequality(lambda x: jnp.sum(jax.scipy.special.erf(x)) - 9), True),
        (Odd()._project, True),
        (Odd(), False),
    ],
    ids=["function", "projection", "subclass"],
)
def test_the_rules_for_lanes_never_see_the_users_code(constraint, in_lanes, monkeypatch):
    seen, apply = set(), lanes._Lanes._apply

    def spy(self, equation, values):
        seen.add(equation.primitive.name)
        return apply(self, equation, values)

    monkeypatch.setattr(lanes._Lanes, "_apply", spy)
    fun = lambda x, c: x @ c @ x + jnp.sum(jnp.tanh(x) ** 2)
    batch_of(fun, constraint, (2,)).trace(np.ones((32, 2, 2)))
    assert bool(seen) == in_lanes and not seen & {"erf", "tanh"}


def test_a_batch_of_operators_that_hold_loops_for_each_row():
    rows = jaxpgd.along_axis(sets.BoxSection(0.0, 0.6, 1.0, 1.0))
    centres = np.random.default_rng(0).normal(size=(32, 3, 4))
    found = batch_of(lambda x, c: jnp.sum((x - c) ** 2), rows, (3, 4))(centres)
    assert_allclose(found.x, jax.vmap(rows.project)(centres), 0, 1e-9)


def test_a_batch_of_scalars_that_are_used_twice():
    centres = np.linspace(-3, 3, 32)
    found = batch_of(lambda x, c: x * x - c * x, shape=())(centres)
    assert_allclose(found.x, np.clip(centres / 2, -1, 1), 0, 1e-9)


def test_a_python_loop_keeps_an_infinite_slope_to_the_turn_that_uses_it():
    def fun(x):
        roots = [jnp.sqrt(k * x**2) for k in range(12)]
        return sum((x - k / 11) ** 2 for k in range(len(roots))) + roots[1]

    found = jaxpgd.minimize(fun, 1.0, method=methods.FISTA(), throw=True)
    assert_allclose(found.x, 0.5 - 1 / 24)


def test_a_value_that_changes_in_place_has_no_known_degree():
    piece, c = in_place(None), np.ones((2, 2))
    assert degree(hoist(lambda x: jnp.sum(piece(x, c)), c)) == np.inf


def test_as_written_nothing_is_read_and_the_answer_stays():
    rng = np.random.default_rng(0)
    root, centres = rng.normal(size=(3, 3)), rng.normal(size=(32, 3))
    fun = lambda x, c: x @ (root @ root.T + np.eye(3)) @ x - c @ x
    solve = batch_of(fun, sets.Polyhedron(G=root, h=0.1), (3,))
    usual = solve(centres)
    with jaxpgd.as_written():
        assert degree(hoist(fun, centres[0], centres[0]).partial(centres[0])) == np.inf
        unread = solve.lower(centres).as_text()
        assert_allclose(solve(centres).x, usual.x, 0, 1e-8)
    assert "3x3x32x" in solve.lower(centres).as_text() and "3x3x32x" not in unread
