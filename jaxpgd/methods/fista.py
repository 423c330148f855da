"""The accelerated proximal gradient method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import static
from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.vectors import select
from jaxpgd.methods.adaptive import Adaptive, Sample
from jaxpgd.methods.steps import Stepped


class _FistaState(NamedTuple):
    base: Sample  # the extrapolated point y
    t: Array
    step: Adaptive
    reset: Array  # the next trial only brings y back to x


class FISTA(Stepped):
    """x+ = prox(y - step * grad f(y)), with y extrapolated from the last two iterates.

    With no `step`, it follows the local curvature, and rejects a trial where f bends too sharply
    or is not finite. With `restart`, momentum is dropped whenever it points uphill.
    `FISTA(step=1/L, restart=False)` is the method of Beck and Teboulle.

    >>> fun = lambda x: jnp.sum((x - jnp.array([2.0, -1.0])) ** 2)
    >>> jaxpgd.minimize(fun, jnp.zeros(2), constraint=sets.Box(0, 1), method=FISTA()).x
    Array([1., 0.], dtype=float32)
    """

    restart: bool = static(default=True)

    def init(self, problem: Problem, iterate: Iterate) -> Any:
        x, one = iterate.x, jnp.ones((), iterate.x.dtype)
        if self.step is not None:
            return x, one
        return _FistaState(
            Sample(x, one, x), one, Adaptive.start(iterate.step_size), jnp.array(True)
        )

    def _refreshed(self, problem: Problem, iterate: Iterate, state: Any) -> Any:
        if self.step is not None:
            return state
        return state._replace(base=Sample.at(problem, state.base.x))

    def update(self, problem: Problem, iterate: Iterate, state: Any) -> tuple[Iterate, Any]:
        if self.step is None:
            return self._adapt(problem, iterate, state)
        (y, t), step = state, self._step_at(iterate)
        x, warm = problem.prox_from(y - step * problem.grad(y), step, iterate.warm)
        state = self._extrapolate(iterate.x, x, y, t, step)
        return iterate.advance(x, step, warm, change=x - y), state

    def _extrapolate(
        self, previous: Array, x: Array, y: Array, t: Array, step: Array
    ) -> tuple[Array, Array]:
        move = x - previous
        if self.restart:
            t = jnp.where(totals((y - x) / step * move)[0] > 0, 1, t)
        following = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return x + (t - 1) / following * move, following

    def _adapt(
        self, problem: Problem, iterate: Iterate, state: _FistaState
    ) -> tuple[Iterate, _FistaState]:
        base, size, reset = state.base, state.step.size, state.reset
        forward = jnp.where(reset, iterate.x, base.x - size * base.gradient)
        x, warm = problem.prox_from(forward, size, iterate.warm)
        y, t = self._extrapolate(iterate.x, x, base.x, state.t, size)
        y = jnp.where(reset, iterate.x, y)
        trial = Sample.at(problem, y)
        accept, step = state.step.judge(problem, base, trial)
        accept &= ~reset

        # Momentum may have left the domain of f, through no fault of the step size.
        retreat = ~accept & ~reset & (state.t > 1)
        keep_size = reset | (retreat & ~jnp.isfinite(trial.value))
        state = _FistaState(
            select(accept | reset, trial, base),
            jnp.where(accept, t, 1),
            select(keep_size, state.step, step),
            retreat,
        )
        return iterate.advance(x, size, warm, accept=accept, change=x - base.x), state
