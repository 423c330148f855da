"""Subclasses as the manuals of 0.1.0 and 0.2.0 show them. These classes are never edited."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import methods, penalties, sets

C = np.array([2.0, -0.1])


class AtMost(sets.Set):
    bound: float = jaxpgd.entrywise()

    def _project(self, x):
        return jnp.minimum(x, self.bound)


class Circle(sets.Set):
    radius: float = jaxpgd.scalar(default=1.0)
    power: int = jaxpgd.static(default=2)

    _convex = False

    def _project(self, x):
        return self.radius * x / jnp.sqrt(jnp.sum(x**self.power))


class Pinball(penalties.Penalty):
    level: float = jaxpgd.entrywise()

    _separable = True

    def _requirements(self):
        yield (self.level >= 0) & (self.level <= 1), "level must be between 0 and 1"

    def _prox(self, x, step):
        return x - jnp.clip(x, step * (self.level - 1), step * self.level)

    def _value(self, x):
        return jnp.sum(jnp.maximum(self.level * x, (self.level - 1) * x))


class HeavyBall(methods.Method):
    rate: float
    momentum: float

    def init(self, problem, iterate):
        return jnp.zeros_like(iterate.x)

    def update(self, problem, iterate, last_move):
        x = iterate.x
        new = problem.prox(x - self.rate * problem.grad(x) + self.momentum * last_move, self.rate)
        return iterate.advance(new, self.rate), new - x


class Halving(methods.Method):
    def init(self, problem, iterate):
        return 8 * iterate.step_size

    def update(self, problem, iterate, step):
        value, gradient = problem.value_and_grad(iterate.x)
        new, warm = problem.prox_from(iterate.x - step * gradient, step, iterate.warm)
        lower = problem.value(new) + problem.penalty(new) < value + problem.penalty(iterate.x)
        accept = lower | (step <= 1)
        return iterate.advance(new, step, warm, accept=accept), jnp.where(step > 1, step / 2, step)


class Weighted(methods.MirrorMap):
    weights: jax.Array

    def potential(self, x):
        return jnp.sum(self.weights * x**2) / 2


class Invertible(Weighted):
    def from_dual(self, y):
        return y / self.weights


def solve(**options):
    options.setdefault("method", HeavyBall(0.5, 0.2))
    return jaxpgd.minimize(lambda x: jnp.sum((x - C) ** 2) / 2, np.ones(2), **options).x


def test_a_set():
    x, slope = jax.jvp(lambda bound: solve(constraint=AtMost(bound)), (1.0,), (1.0,))
    assert_allclose([x, slope], [[1, -0.1], [1, 0]], atol=1e-8)
    assert AtMost(1.0).contains({"a": C - 1})


def test_a_set_that_is_not_convex_with_the_default_method():
    assert_allclose(solve(constraint=Circle(3.0), method=None), 3 * C / np.hypot(*C), atol=1e-8)


def test_a_penalty():
    pinball = lambda level: solve(penalty=Pinball(level), method=Halving())
    assert_allclose(jax.jvp(pinball, (0.3,), (1.0,)), [[1.7, 0], [-1, 0]], atol=1e-8)
    assert_allclose((Pinball(0.3) + sets.Box(-1, 1)).prox(C), [1, 0], atol=1e-12)
    with pytest.raises(ValueError, match="between 0 and 1"):
        Pinball(2.0)


def test_a_mirror_map():
    weights = np.array([1.0, 3.0])
    assert_allclose(Weighted(weights).project(np.ones(2), sets.Simplex()), [0.25, 0.75])
    assert_allclose(solve(method=methods.MirrorDescent(mirror=Invertible(weights))), C, atol=1e-8)


def test_a_method_keeps_its_state_when_a_solver_changes_the_problem():
    fun = lambda x, c: jnp.sum((x - c) ** 2) / 2
    solver = jaxpgd.Solver(fun, constraint=AtMost(1.5), method=HeavyBall(0.5, 0.2), tol=0)
    x, move = np.ones(2), np.zeros(2)
    state = solver.init(x, C)
    for c in C, C, -C, -C, 2 * C:
        state, new = solver.step(state, c), np.minimum(x - 0.5 * (x - c) + 0.2 * move, 1.5)
        x, move = new, new - x
        assert_allclose(state.x, x, atol=1e-12)
