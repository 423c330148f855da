"""The projected subgradient method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.method import Iterate, Method, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import all_finite, divide, norm, stack
from jaxpgd.methods.averaging import Average, check_average, mean_with
from jaxpgd.methods.steps import Stepped


class _Travel(NamedTuple):
    """What the adaptive step remembers."""

    start: Array
    distance: Array  # the furthest from the start
    slopes: Array  # the root of the sum of the squared subgradients

    def following(self, x: Array, gradient: Array) -> "_Travel":
        distance = jnp.maximum(self.distance, norm(x - self.start))
        return _Travel(self.start, distance, norm(stack([self.slopes, norm(gradient)])))


class _SubgradientState(NamedTuple):
    x: Array  # of the recurrence, which is not the point returned
    gradient: Array
    lowest: Array  # objective
    travel: _Travel | None


class Subgradient(Stepped):
    """x+ = prox(x - t g, t), where g is the subgradient that `jax.grad` gives. f may have kinks.

    After K steps it returns the mean of x_0 ... x_{K-1}; with `average="weighted"`, their mean
    with weights 1 ... K; with `average=False`, the best of x_0 ... x_K. With no `step`, t is the
    furthest distance from x_0 so far, over the root of the sum of all |g|^2.

    `success` proves a minimum of a convex f, but a minimum on a kink seldom passes the test: run
    with `tol=0` for as many steps as `jaxpgd.rates` asks. Derivatives of the solution do not see
    the kinks of f, so they are wrong if it lies on one. A kink in a penalty has neither fault.

    >>> data = jnp.array([1.0, 2.0, 7.0])
    >>> spread = lambda x: jnp.sum(jnp.abs(x - data))
    >>> median = jaxpgd.minimize(spread, 0.0, method=Subgradient(0.05), tol=0, max_steps=2000).x
    >>> print(median.round(1))
    2.0
    """

    average: Average = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_average(self.average, "Subgradient")

    def _bind(self, problem: Problem, x0: PyTree) -> Method:
        check_average(self.average, "Subgradient", problem)
        return super()._bind(problem, x0)

    @property
    def _nature(self) -> Nature:
        return super()._nature._replace(smooth=False)

    def init(self, problem: Problem, iterate: Iterate) -> _SubgradientState:
        x, travel = iterate.x, None
        value, gradient = problem.value_and_grad(x)
        if self.step is None:
            # Too short a first move costs a number of steps that is only logarithmic in it.
            slope = norm(gradient)
            to_zero = jnp.where(value == 0, jnp.inf, divide(jnp.abs(value), slope))
            guess = jnp.minimum(iterate.step_size * slope, to_zero) / 100
            reach = jnp.where(norm(x) > 0, norm(x), guess)
            travel = _Travel(x, 1e-3 * reach, slope)
        return _SubgradientState(x, gradient, value + problem.penalty(x), travel)

    def _refreshed(
        self, problem: Problem, iterate: Iterate, state: _SubgradientState
    ) -> _SubgradientState:
        lowest = problem.value(iterate.x) + problem.penalty(iterate.x)
        return state._replace(gradient=problem.grad(state.x), lowest=lowest)

    def update(
        self, problem: Problem, iterate: Iterate, state: _SubgradientState
    ) -> tuple[Iterate, _SubgradientState]:
        travel, lowest = state.travel, state.lowest
        if travel is None:
            step = self._step_at(iterate)
        else:
            step = divide(travel.distance, travel.slopes, iterate.step_size)
        x, warm = problem.prox_from(state.x - step * state.gradient, step, iterate.warm)
        value, gradient = problem.value_and_grad(x)

        if self.average:
            result = mean_with(state.x, iterate, self.average)
            result = jnp.where(all_finite(state.x), result, jnp.nan)
        else:
            # A tie within rounding goes to the later point, or a smooth f could never converge.
            objective = value + problem.penalty(x)
            worse = objective > lowest + 8 * problem._eps * jnp.abs(lowest)
            result = jnp.where(worse & all_finite(x), iterate.x, x)
            lowest = jnp.minimum(lowest, objective)

        change = jnp.abs(x - state.x) + jnp.abs(x - result)
        evaluations = 1 + (iterate.evaluations == 0)
        iterate = iterate.advance(result, step, warm, evaluations=evaluations, change=change)
        travel = None if travel is None else travel.following(x, gradient)
        return iterate, _SubgradientState(x, gradient, lowest, travel)
