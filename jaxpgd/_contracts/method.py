"""What the engine asks of a method.

A user's method writes `update`, and perhaps `init`. The library's own may also override five hooks:
`_bind`, `_begin`, `_refreshed`, `_lasts` and `_nature`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.module import Module, PyTree
from jaxpgd._contracts.fixed_point import FixedPoint
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.vectors import divide, select


class Iterate(Module):
    """The part of a solve's state that the loop reads. A method changes it through `advance`."""

    x: Array
    """The point that the solve would return now: flat, and feasible."""
    step_size: Array
    """The last step size, at first an estimate of 1/L."""
    warm: PyTree
    """The operator's warm state, for `Problem.prox_from`."""
    steps: Array
    """The number of accepted steps."""
    evaluations: Array
    """The number of gradients and Hessian products."""
    _rejections: Array  # in a row
    _estimate: Array  # of the relative residual
    _target: Array  # the estimate at which the loop runs the stationarity test
    _floor: Array  # a size below which x counts as zero
    _limit: Array  # a size above which it has run to infinity, and the estimate is NaN

    def advance(
        self,
        x: Array,
        step_size: ArrayLike | None = None,
        warm: PyTree = None,
        *,
        accept: ArrayLike = True,
        evaluations: ArrayLike = 1,
        change: Array | None = None,
    ) -> "Iterate":
        """The iterate after a step to `x`, or after a rejected trial if `accept` is false.

        The loop tests for stationarity when `change`, by default the move, is small beside x.
        """
        change = x - self.x if change is None else change
        moved, size = totals(jnp.abs(change), jnp.abs(x))
        estimate = jnp.where(
            size <= self._limit, divide(moved, size + self._floor, moved > 0), jnp.nan
        )
        new: dict[str, Any] = {"x": x.astype(self.x.dtype)}
        new["_estimate"] = estimate.astype(self.x.dtype)
        if step_size is not None:
            new["step_size"] = jnp.asarray(step_size, self.x.dtype)
        if warm is not None:
            new["warm"] = warm
        if accept is not True:
            new = select(accept, new, {name: getattr(self, name) for name in new})
        return self._replace(
            **new,
            steps=self.steps + jnp.asarray(accept, jnp.int32),
            evaluations=self.evaluations + jnp.asarray(evaluations, jnp.int32),
            _rejections=jnp.where(accept, 0, self._rejections + 1),
        )


class Start(NamedTuple):
    """Where a method begins."""

    x: Array
    warm: PyTree
    valid: ArrayLike = True  # false if a traced setting is impossible, which gives INVALID

    @classmethod
    def projected(cls, problem: Problem, x0: Array) -> "Start":
        """The feasible point that is nearest to x0."""
        warm = problem._cold(x0)
        return cls(*problem.prox_from(x0, 0.0, warm)) if problem._has_set else cls(x0, warm)

    def requiring(self, condition: ArrayLike) -> "Start":
        """This start, valid only if `condition` holds too."""
        return self._replace(valid=jnp.logical_and(self.valid, condition))


class Nature(NamedTuple):
    """Facts about a method's steps, known before it is compiled."""

    unrolls: bool = True  # `update` has a reverse-mode derivative
    estimates_error: bool = False  # `change` is the distance left, so success should wait for it
    newton: bool = False  # the loop takes its Newton step in every round, and not only to test x
    has_steps: bool = True  # `update` supplies steps between those rounds
    dense: bool | None = None  # whether to factorise the Hessian, if not by the size of x
    fixed_step: bool = False  # the user gave the step size as a number
    smooth: bool = True  # f has no kinks, or the method would not be used on it
    pivots: bool = False  # a cold start on a strictly convex quadratic tries pivots first
    always_steps: bool = False  # it takes its first step even from a solution
    movable: bool = True  # the steps can go on from any feasible point that the loop finds
    takes: str = "prox"  # or "rows" or "terms": which form of the operator, and so which loop
    fixed_point: FixedPoint | None = None  # to differentiate, if not the proximal-gradient one


class Method(Module):
    """A way to take steps. Subclass it and write `update`, and `init` if it keeps a state.

    The loop owns stopping, status and history. Fields are pytree leaves unless they are
    declared with `jaxpgd.static()`.

    >>> class Damped(Method):
    ...     rate: float
    ...     def update(self, problem, iterate, state):
    ...         x = iterate.x
    ...         target = problem.prox(x - self.rate * problem.grad(x), self.rate)
    ...         return iterate.advance((x + target) / 2, self.rate), state
    >>> fun = lambda x: (x - 3.0) ** 2
    >>> jaxpgd.minimize(fun, 0.0, constraint=sets.Box(0, 1), method=Damped(0.5)).x.round(4)
    Array(1., dtype=float32)
    """

    def init(self, problem: Problem, iterate: Iterate) -> PyTree:
        """The method's own state before the first step."""
        return ()

    def update(self, problem: Problem, iterate: Iterate, state: Any) -> tuple[Iterate, PyTree]:
        """One trial: the result of `iterate.advance`, and the next state."""
        raise NotImplementedError(f"{type(self).__name__} must define update.")

    def _bind(self, problem: Problem, x0: PyTree) -> "Method":
        """This method fitted to the problem, whose operator is bound but not prepared.

        It runs in Python before anything is compiled: the place for errors, and for `hoist`.
        """
        return self

    def _begin(self, problem: Problem, x0: Array) -> Start:
        """The first iterate."""
        return Start.projected(problem, x0)

    def _refreshed(self, problem: Problem, iterate: Iterate, state: Any) -> PyTree:
        """The state for a new f, between the steps of a `Solver`, with no old value left in it."""
        return state

    def _lasts(self, iterate: Iterate, begun: Array, wasted: Array) -> Array:
        """Whether a turn of steps goes on before the next test. By default, until they double.

        It began after `begun` steps, and after a Newton step that `wasted` so many products.
        """
        return iterate.steps - begun < jnp.maximum(begun, 40)

    @property
    def _nature(self) -> Nature:
        """What the loop and the derivatives may assume of the steps."""
        return Nature()


class TermMethod(Method):
    """A method that steps on x and the multipliers y together, by the prox of each term alone."""

    _nature = Nature(unrolls=False, takes="terms")

    def _forms_matrices(self, problem: Problem) -> bool:
        """Whether the steps want the Hessian and the Jacobian as matrices."""
        raise NotImplementedError

    def _blank(self, x: Array, y: Array) -> PyTree:
        """A state of the right shape."""
        raise NotImplementedError

    def _step(self, at: Any, state: PyTree) -> tuple[Any, PyTree]:
        """One trial from the loop's `TestedPoint`: a `Move`, and the next state."""
        raise NotImplementedError
