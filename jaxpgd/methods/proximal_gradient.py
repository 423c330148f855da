"""The proximal gradient method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import select
from jaxpgd.methods.adaptive import Adaptive, Sample
from jaxpgd.methods.backtracking import Backtracking
from jaxpgd.methods.steps import Stepped


class ProximalGradient(Stepped):
    """x+ = prox(x - t grad f(x), t). For a set it is the projected gradient method.

    `step` is a number, a schedule k -> t with k from 0, a `Backtracking` rule, or None to follow
    the local curvature.

    >>> fun = lambda x: jnp.sum((x - jnp.array([4.0, -1.0])) ** 2) / 2
    >>> options = dict(constraint=sets.NonNegative(), tol=0, max_steps=2)
    >>> print(jaxpgd.minimize(fun, jnp.zeros(2), method=ProximalGradient(0.5), **options).x)
    [3. 0.]
    """

    def __post_init__(self) -> None:
        if not isinstance(self.step, Backtracking):
            super().__post_init__()

    def _possible(self, x: Array) -> Array:
        if isinstance(self.step, Backtracking):
            return self.step._valid(x)
        return super()._possible(x)

    def init(self, problem: Problem, iterate: Iterate) -> Any:
        if isinstance(self.step, Backtracking):
            return Sample.at(problem, iterate.x), self.step._start(iterate.x)
        if self.step is None:
            return Sample.at(problem, iterate.x), Adaptive.start(iterate.step_size)
        return ()

    def _refreshed(self, problem: Problem, iterate: Iterate, state: Any) -> Any:
        return state and (Sample.at(problem, iterate.x), state[1])

    def update(self, problem: Problem, iterate: Iterate, state: Any) -> tuple[Iterate, Any]:
        if self.step is None or isinstance(self.step, Backtracking):
            return self._search(problem, iterate, *state)
        x, step = iterate.x, self._step_at(iterate)
        x, warm = problem.prox_from(x - step * problem.grad(x), step, iterate.warm)
        return iterate.advance(x, step, warm), state

    def _search(
        self, problem: Problem, iterate: Iterate, old: Sample, rule: Any
    ) -> tuple[Iterate, Any]:
        step = rule.size
        x, warm = problem.prox_from(old.x - step * old.gradient, step, iterate.warm)
        new = Sample.at(problem, x)
        if self.step is None:
            accept, rule = rule.judge(problem, old, new)
        else:
            accept, rule = self.step._judge(problem, old, new, rule, iterate.step_size)
            accept &= step > 0
            # With beta near 1 a sound search is long. It has failed only once the step underflows.
            rejections = jnp.where(rule.size > 0, 0, iterate._rejections)
            iterate = iterate._replace(_rejections=rejections)
        evaluations = 1 + (iterate.evaluations == 0)
        iterate = iterate.advance(x, step, warm, accept=accept, evaluations=evaluations)
        return iterate, (select(accept, new, old), rule)


ProjectedGradient = ProximalGradient
