"""Proximal gradient steps bent by limited-memory quasi-Newton directions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import static
from jaxpgd._contracts.method import Iterate, Method, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import divide, dot, norm, select
from jaxpgd.methods.adaptive import Sample, is_usable, value_noise


class _SecantPairs(NamedTuple):
    """Pairs of a move and the change that it made to the residual, newest first; zeros if none."""

    moves: Array
    changes: Array

    def add(self, move: Array, change: Array) -> "_SecantPairs":
        length = norm(move)
        pair = divide(move, length), divide(change, length)
        rows = (jnp.concatenate([v[None], old[:-1]]) for v, old in zip(pair, self, strict=True))
        curved = dot(*pair) > jnp.finfo(move.dtype).eps * norm(pair[1])
        return select(curved, _SecantPairs(*rows), self)

    def solve(self, v: Array) -> Array:
        """The L-BFGS inverse times v, by the two-loop recursion."""
        weights = divide(1.0, jnp.sum(self.moves * self.changes, axis=1))

        def remove(v: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            move, change, weight = pair
            share = weight * dot(move, v)
            return v - share * change, share

        def restore(v: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            move, change, weight, share = pair
            return v + (share - weight * dot(change, v)) * move, None

        v, shares = lax.scan(remove, v, (*self, weights))
        v *= divide(1.0, weights[0] * dot(self.changes[0], self.changes[0]), 1.0)
        return lax.scan(restore, v, (*self, weights, shares), reverse=True)[0]


class _PanocState(NamedTuple):
    base: Sample  # need not be feasible
    landing: Array  # of its proximal-gradient step
    residual: Array  # that step
    direction: Array
    share: Array  # of the direction in the next trial
    size: Array
    growing: Array  # no step has been too long yet
    fresh: Array  # the next trial starts anew from x
    memory: _SecantPairs


class PANOC(Method):
    """L-BFGS on the residual x - prox(x - s grad f(x)), for any operator, from gradients alone.

    Each trial blends the quasi-Newton step with the proximal-gradient one, until the
    forward-backward envelope falls (Stella, Themelis, Sopasakis and Patrinos, 2017).
    `memory` is the number of past steps that shape the direction.

    >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> jaxpgd.minimize(valley, jnp.zeros(2), constraint=sets.Box(upper=0.5), method=PANOC()).x
    Array([0.5 , 0.25], dtype=float32)
    """

    memory: int = static(default=20)

    _nature = Nature(unrolls=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.memory, int) and self.memory > 0):
            raise ValueError(f"PANOC's memory must be a positive integer, but is {self.memory!r}.")

    def init(self, problem: Problem, iterate: Iterate) -> _PanocState:
        x, zero, yes = iterate.x, jnp.zeros_like(iterate.step_size), jnp.array(True)
        blank = jnp.zeros((self.memory, x.size), x.dtype)
        base, memory = Sample(x, zero, x), _SecantPairs(blank, blank)
        return _PanocState(base, x, x, x, zero, iterate.step_size, yes, yes, memory)

    def _refreshed(self, problem: Problem, iterate: Iterate, state: _PanocState) -> _PanocState:
        return state._replace(fresh=jnp.array(True))

    def update(
        self, problem: Problem, iterate: Iterate, state: _PanocState
    ) -> tuple[Iterate, _PanocState]:
        old, size, fresh = state.base, state.size, state.fresh
        before = state.residual
        y = jnp.where(fresh, iterate.x, state.landing + state.share * (state.direction - before))
        new = Sample.at(problem, y)
        forward = y - size * new.gradient
        landing, warm = problem.prox_from(forward, size, iterate.warm)
        # A free entry keeps the digits of a step that is far smaller than itself.
        residual = jnp.where(landing == forward, -size * new.gradient, landing - y)
        noise = value_noise(problem, new, size)
        energy = lambda r: dot(r, r / size) / 2

        # The envelope bounds the objective at the landing point only if the step is short enough.
        value = problem.value(landing)
        remainder = value - new.value - dot(new.gradient, residual)
        usable = is_usable(new.value, new.gradient) & jnp.isfinite(value)
        short = usable & (remainder <= 0.95 * energy(residual) + noise)
        # Near the solution values drown in rounding, and a step that is too long shows here.
        plain = ~fresh & (state.share == 0)
        short &= ~plain | (dot(new.gradient - old.gradient, before) <= 3 * energy(before))

        slopes = residual / size + new.gradient + before / size + old.gradient
        rise = problem.penalty(landing) - problem.penalty(state.landing)
        rise = jnp.where(jnp.isnan(rise), -dot(slopes, landing - state.landing) / 2, rise)
        rise += new.value + dot(new.gradient, residual) + energy(residual)
        rise -= old.value + dot(old.gradient, before) + energy(before)
        within_noise = (rise <= noise) & (energy(residual) <= 4 * energy(before))
        accept = short & (fresh | plain | (rise <= -0.01 * energy(before) - noise) | within_noise)

        shrink = ~short & (fresh | plain)
        grow = accept & (state.growing | plain) & (remainder + noise < 0.1 * energy(residual))
        memory = select(
            fresh | plain, _SecantPairs(*map(jnp.zeros_like, state.memory)), state.memory
        )
        memory = memory.add(jnp.where(fresh, 0, y - old.x), before - residual)
        # A share that moves the trial by less than the plain step does is not worth trying.
        smaller = jnp.where(state.share * norm(state.direction) > norm(before), state.share / 4, 0)
        advanced = _PanocState(new, landing, residual, memory.solve(residual), *state[4:-1], memory)
        following = select(accept, advanced, state)._replace(
            share=jnp.where(accept, 1, smaller),
            size=size * jnp.where(shrink, 0.25, jnp.where(grow, 4, 1)),
            growing=grow,
            fresh=shrink | grow,
        )
        # The quasi-Newton step is a better guess at the distance left than the residual.
        return iterate.advance(
            landing, size, warm, accept=accept, change=advanced.direction
        ), following
