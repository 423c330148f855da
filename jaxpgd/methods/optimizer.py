"""An optax optimiser as a method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.method import Iterate, Method, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import divide, norm
from jaxpgd._tracing.closures import Closure, hoist
from jaxpgd._tracing.tracers import vary


class Optax(Method):
    """x+ = prox(x + u, t), where u is the optimiser's update for g = grad f(x), and t = |u| / |g|.

    The fixed points are solutions if u settles at a positive multiple of -g, as for `optax.sgd`
    with or without momentum. Optimisers that scale each entry, such as Adam, have that property
    only with no constraint or with a box, and weight decay loses it. `success` comes from the same
    test as for any method, so a fixed point that is not a solution never passes.

    >>> import optax
    >>> fun = lambda x: jnp.sum((x - jnp.array([2.0, -1.0])) ** 2)
    >>> method = Optax(optax.adam(0.1))
    >>> print(jaxpgd.minimize(fun, jnp.zeros(2), constraint=sets.Box(0, 1), method=method).x)
    [1. 0.]
    """

    optimizer: Any = static()

    def __post_init__(self) -> None:
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(
                "Optax's optimizer must be a gradient transformation such as optax.adam(0.01), "
                f"but is {self.optimizer!r}."
            )

    def _bind(self, problem: Problem, x0: PyTree) -> Method:
        import optax  # here, because it is slow to import

        optimizer = optax.with_extra_args_support(self.optimizer)
        layout, axes = problem._layout.widened(), problem._objective.axes
        value_fn = lambda params: problem.value(problem._flat(params))

        def init(x: Array) -> PyTree:
            state = optimizer.init(layout.unpack(x))
            return jax.tree.map(lambda leaf: vary(jnp.asarray(leaf), axes), state)

        def update(state: PyTree, value: Array, gradient: Array, x: Array) -> tuple[Array, PyTree]:
            grad, params = layout.unpack(gradient), layout.unpack(x)
            move, new = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=value_fn
            )
            new = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, state)
            return problem._flat(move), new

        x = vary(jnp.zeros(layout.size, layout.dtype), axes)
        return _Traced(hoist(init, x), hoist(update, init(x), jnp.sum(x), x, x))


class _Traced(Method):
    """An optimiser whose rates are leaves, so that they can be batched and differentiated."""

    first: Closure
    following: Closure

    @property
    def _nature(self) -> Nature:
        # A line search is a `while_loop`, which has no reverse mode.
        equations = self.following.program.equations()
        return Nature(unrolls=all(equation.primitive.name != "while" for equation in equations))

    def init(self, problem: Problem, iterate: Iterate) -> PyTree:
        return self.first(vary(iterate.x, self.first.axes))

    def update(self, problem: Problem, iterate: Iterate, state: PyTree) -> tuple[Iterate, PyTree]:
        x = iterate.x
        value, gradient = problem.value_and_grad(x)
        move, state = self.following(state, value, gradient, x)
        step = divide(norm(move), norm(gradient), iterate.step_size)
        x, warm = problem.prox_from(x + move, step, iterate.warm)
        return iterate.advance(x, step, warm), state
