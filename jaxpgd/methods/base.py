"""What the loop asks of a method."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._core.module import Module, PyTree
from jaxpgd._core.problem import Problem
from jaxpgd._core.totals import totals
from jaxpgd._core.vector import divide, select

if TYPE_CHECKING:
    from jaxpgd._core.fixed_point import FixedPoint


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

    def _bind(self, problem: Problem) -> "Method":
        """This method fitted to the problem, whose operator is bound but not prepared.

        It runs in Python before anything is compiled: the place for errors, and for `hoist`.
        """
        return self

    def _check_start(self, x0: PyTree) -> None:
        """Raise if the bound method cannot begin at the user's x0, which may be traced."""

    def _valid(self, problem: Problem, x: Array) -> Array:
        """Whether traced settings are possible from the start x. If not, the status is INVALID."""
        return jnp.array(True)

    def _begin(self, problem: Problem, x0: Array, warm: PyTree) -> tuple[Array, PyTree]:
        """The first iterate, and the operator's warm state."""
        return problem.prox_from(x0, 0.0, warm) if problem._has_set else (x0, warm)

    def _phases(self) -> tuple["Method", ...]:
        """The methods that take turns. If there are several, each turn starts from `init`."""
        return (self,)

    def _applies(self, problem: Problem, iterate: Iterate) -> ArrayLike:
        """Whether a step is of use here. If not, the turn passes to the next phase."""
        return True

    def _persists(self, iterate: Iterate, start: Iterate, state: Any) -> Array:
        """Whether a turn that began at `start` goes on. By default, until the steps double."""
        return iterate.steps - start.steps < jnp.maximum(start.steps, 40)

    def _fixed_point(self) -> "FixedPoint | None":
        """The equation to differentiate, if it is not the proximal-gradient one."""
        return None

    @property
    def _estimates_error(self) -> bool:
        """Whether `change` is the distance to the solution, so that success should wait for it."""
        return False

    @property
    def _retries(self) -> bool:
        """Whether a failed test, after progress, is no reason to go on to the later phases."""
        return False

    @property
    def _bulky(self) -> bool:
        """Whether a turn needs so much memory that a batch should take it in chunks."""
        return False

    @property
    def _unrolls(self) -> bool:
        """Whether `update` has a reverse-mode derivative."""
        return True
