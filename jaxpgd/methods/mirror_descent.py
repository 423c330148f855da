"""Mirror descent."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.method import Iterate, Method, Nature, Start
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import divide, dot, select, unit
from jaxpgd._tracing.objective import trace_objective
from jaxpgd.methods.adaptive import Adaptive, Sample, is_usable, value_noise
from jaxpgd.methods.averaging import Average, check_average, mean_with
from jaxpgd.methods.entropy import Entropy
from jaxpgd.methods.mirror_maps import Euclidean, MirrorMap, Potential
from jaxpgd.methods.steps import Stepped

_GROWTH = 1.1  # of the step. An entry responds to it exponentially.


class _MirrorState(NamedTuple):
    at: Sample
    dual: Array  # the gradient of the potential at x
    rule: Adaptive | None


class MirrorDescent(Stepped):
    """x+ = the minimiser over z of t (<grad f(x), z> + h(z)) + D(z, x), for a Bregman divergence D.

    `mirror` is a `MirrorMap`, or a function x -> phi(x) that is its potential. None picks
    `Entropy()` on a simplex, a product of simplices or a transport polytope, and `Euclidean()`
    elsewhere. With no `step`, t follows the curvature of f relative to phi, so f must be smooth.

    It returns the last iterate; with `average=True`, the mean of x_0 ... x_{K-1}; and with
    "weighted", their mean with weights 1 ... K.

    >>> cost = lambda x: x @ jnp.log(jnp.array([1.0, 2.0]))
    >>> options = dict(constraint=sets.Simplex(), tol=0, max_steps=2)
    >>> print(jaxpgd.minimize(cost, jnp.ones(2), method=MirrorDescent(1.0), **options).x)
    [0.8 0.2]
    """

    mirror: Any = None
    average: Average = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_average(self.average, "MirrorDescent")
        if self.mirror is None or isinstance(self.mirror, MirrorMap):
            return
        if isinstance(self.mirror, type) or not callable(self.mirror):
            raise TypeError(
                "MirrorDescent's mirror must be an object such as jaxpgd.methods.Entropy(), a "
                f"potential function or None, but is {self.mirror!r}."
            )
        self._assign(mirror=jax.tree_util.Partial(self.mirror))

    def _bind(self, problem: Problem, x0: PyTree) -> Method:
        check_average(self.average, "MirrorDescent", problem)
        mirror = self.mirror
        if mirror is None:
            mirror = Entropy() if problem._operator._geometry == "simplex" else Euclidean()
        elif not isinstance(mirror, MirrorMap):
            axes = problem._objective.axes
            mirror = Potential(trace_objective(mirror, (), problem._layout, False, axes))
        mirror._check(problem, x0)
        return super()._bind(problem, x0)._replace(mirror=mirror)

    def _begin(self, problem: Problem, x0: Array) -> Start:
        start = self.mirror._revived(x0) if self.step is None else x0
        return self.mirror._begin(problem, start).requiring(self._possible(x0))

    @property
    def _nature(self) -> Nature:
        own = self.mirror._nature
        return own._replace(
            estimates_error=own.estimates_error and not self.average,
            fixed_step=super()._nature.fixed_step,
        )

    def init(self, problem: Problem, iterate: Iterate) -> _MirrorState:
        x = self.mirror._revived(iterate.x) if self.step is None else iterate.x
        at, rule = Sample.at(problem, x), None
        if self.step is None:
            rule = Adaptive.start(self.mirror._first_step(iterate, at.gradient))
        return _MirrorState(at, self.mirror._to_dual(problem, at.x), rule)

    def _refreshed(self, problem: Problem, iterate: Iterate, state: _MirrorState) -> _MirrorState:
        return state._replace(at=Sample.at(problem, state.at.x))

    def update(
        self, problem: Problem, iterate: Iterate, state: _MirrorState
    ) -> tuple[Iterate, _MirrorState]:
        old, rule = state.at, state.rule
        step = self._step_at(iterate) if rule is None else rule.size
        target = state.dual - step * old.gradient
        x, dual, warm = self.mirror._land(problem, target, step, old.x, iterate.warm)
        new = Sample.at(problem, x)

        accept: Any = True
        following = _MirrorState(new, dual, None)
        if rule is not None:
            dual = self.mirror._recoverable(dual)
            accept, rule = _judge(problem, rule, old, new, dual - state.dual)
            following = select(accept, _MirrorState(new, dual, rule), state._replace(rule=rule))

        result = mean_with(old.x, iterate, self.average) if self.average else x
        change = jnp.abs(x - old.x) + jnp.abs(x - result)
        turn = step * jnp.abs(new.gradient - old.gradient)
        change += self.mirror._unseen(x, dual - state.dual, turn)
        evaluations = 1 + (iterate.evaluations == 0)
        iterate = iterate.advance(
            result, step, warm, accept=accept, evaluations=evaluations, change=change
        )
        return iterate, following


def _judge(
    problem: Problem, rule: Adaptive, old: Sample, new: Sample, dual_move: Array
) -> tuple[Array, Adaptive]:
    """`Adaptive.judge`, with <dual move, move> in place of the squared length of the move."""
    move, step = new.x - old.x, rule.size
    seen = jnp.where(jnp.abs(move) > 4 * problem._eps * jnp.abs(old.x), move, 0)
    seen /= unit(seen)
    ratio = divide(step * dot(seen, new.gradient - old.gradient), jnp.abs(dot(seen, dual_move)))

    remainder = new.value - old.value - dot(old.gradient, move)
    local_step = step * jnp.abs(divide(move, dual_move, 1.0))
    local_step = jnp.where(local_step > 0, local_step, step)
    allowed = dot(move, dual_move / step) + value_noise(problem, old, local_step)
    accept = is_usable(new.value, new.gradient) & (ratio <= 2) & ~(remainder > allowed)

    most = jnp.where(jnp.any(dual_move != 0), rule.growth, 1)
    rule = rule.resized(accept, divide(1.0, jnp.abs(ratio), jnp.inf), most, ratio, _GROWTH)
    return accept, rule._replace(size=jnp.minimum(rule.size, jnp.finfo(step.dtype).max ** 0.5))
