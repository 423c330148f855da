"""The backtracking line search on the gradient mapping."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.module import Module
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import dot, largest, stack, unit
from jaxpgd.methods.adaptive import Sample, is_usable, value_noise
from jaxpgd.methods.steps import check_positive


class _TrialStep(NamedTuple):
    size: Array  # the step to try
    shortest: Array  # of those accepted, and 0 before the first


class Backtracking(Module):
    """A step rule for `ProximalGradient`, in which every step starts from t = `initial`.

    t is multiplied by `beta` until F(x) - F(x+) >= alpha t |G|^2, where G = (x - x+) / t and
    F = f + h. Where rounding hides that difference of values, it is taken from the two gradients.

    >>> method = methods.ProximalGradient(Backtracking(initial=1.0, alpha=0.5, beta=0.5))
    >>> fun = lambda x: 3 * (x - 1.0) ** 2
    >>> print(jaxpgd.minimize(fun, 0.0, method=method, history=True).history.step_size[:3])
    [0.125 0.125 0.125]
    """

    initial: ArrayLike = 1.0
    alpha: ArrayLike = 0.5
    beta: ArrayLike = 0.5

    def __post_init__(self) -> None:
        check_positive(self.initial, "Backtracking's initial")
        check_positive(self.alpha, "Backtracking's alpha", below=1)
        check_positive(self.beta, "Backtracking's beta", below=1)

    def _numbers(self, like: Array) -> list[Array]:
        return [jnp.asarray(value, like.dtype) for value in (self.initial, self.alpha, self.beta)]

    def _valid(self, x: Array) -> Array:
        numbers = stack(self._numbers(x))
        return jnp.all((numbers > 0) & (numbers < jnp.array([math.inf, 1, 1], x.dtype)))

    def _start(self, x: Array) -> _TrialStep:
        return _TrialStep(self._numbers(x)[0], jnp.zeros((), x.dtype))

    def _judge(
        self, problem: Problem, old: Sample, new: Sample, search: _TrialStep, guess: Array
    ) -> tuple[Array, _TrialStep]:
        """Whether the trial passes, and the next to try.

        `guess` stands in for the shortest step until one has been accepted.
        """
        initial, alpha, beta = self._numbers(old.x)
        step, shortest = search
        # Rounding is judged at a step near 1/L, since a longer one would magnify it.
        reach = jnp.minimum(step, jnp.where(shortest > 0, shortest, guess))
        move = new.x - old.x
        scale = unit(move)
        direction = move / scale
        square = dot(direction, direction)
        full = square * (scale / step) * scale  # t |G|^2

        # If h has no value, its subgradient at the new point bounds the change in it.
        before, after = problem.penalty(old.x), problem.penalty(new.x)
        saved = jnp.where(jnp.isnan(after), full + dot(old.gradient, move), before - after)
        margin = (old.value - new.value) + saved - alpha * full
        noise = value_noise(problem, old, reach)
        noise += 16 * problem._eps * jnp.nan_to_num(jnp.abs(after))

        # The trapezoid rule for f and that same bound for h: true whenever t <= 2 (1 - alpha) / L.
        curvature = dot(direction, new.gradient - old.gradient) * (step / scale)
        size = jnp.abs(old.x) + reach * jnp.abs(old.gradient)
        # The rounding of large entries reaches small ones. It must not force a new shortest step.
        size = jnp.where(problem._entrywise & (step > shortest), size, largest(size))
        rounding = 4 * problem._eps * size
        slack = dot(jnp.abs(direction), rounding) / scale
        plausible = (curvature <= 2 * (1 - alpha) * square + slack) | jnp.all(
            jnp.abs(move) <= rounding
        )

        accept = jnp.where(jnp.abs(margin) > noise, margin > 0, plausible)
        accept &= is_usable(new.value, new.gradient)
        shortest = jnp.where(accept & ((step < shortest) | (shortest == 0)), step, shortest)
        return accept, _TrialStep(jnp.where(accept, initial, beta * step), shortest)
