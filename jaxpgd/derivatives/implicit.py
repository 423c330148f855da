"""Derivatives by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxpgd._base.layout import real
from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.derivative import Derivative, Path, Solved
from jaxpgd._contracts.fixed_point import FixedPoint
from jaxpgd._contracts.method import Method
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.linearization import Linearization
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._tracing.control_flow import linear_solve
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd._tracing.hessians import has_hessian
from jaxpgd._tracing.stand_in import stand_in
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.derivatives.outputs import masked, outputs
from jaxpgd.derivatives.proximal_map import ProximalMap


class Implicit(Derivative):
    """Differentiate the fixed point x = prox(x - s grad f(x)): exact, in any mode and order.

    Memory does not grow with the number of steps. A linear solve that fails gives NaN.

    Args:
        tol: The relative residual of the linear solve, by default 1e-11 in float64 and 1e-6 in
            float32.
        max_steps: The most conjugate-gradient steps, by default 10 per variable plus 100.
        damping: Added to the Hessian's diagonal. It gives a derivative where the solution is not
            unique: that of the problem with `damping * |x - solution|^2 / 2` added.
        dense: Whether to factorise the Hessian. By default, up to 128 variables.

    Examples:
        >>> def split(total):
        ...     fun = lambda x: (x[0] + x[1] - total) ** 2
        ...     return jaxpgd.minimize(fun, jnp.zeros(2), derivative=Implicit(damping=1e-3)).x[0]
        >>> print(jax.grad(split)(1.0).round(2))
        0.5
    """

    tol: ArrayLike | None = None
    max_steps: ArrayLike | None = None
    damping: ArrayLike = 0.0
    dense: bool | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("tol", "max_steps", "damping"):
            value = getattr(self, name)
            if value is None and name != "damping":
                continue
            real(value, f"Implicit's {name}")
            if np.ndim(value) != 0 or (is_concrete(value) and not 0 <= value < np.inf):
                raise ValueError(f"Implicit's {name} must be a number >= 0, but is {value}.")

    def _attach(
        self, problem: Problem, method: Method, solved: Solved, path: Path
    ) -> tuple[Array, Array, PyTree]:
        fixed_point = method._nature.fixed_point or ProximalMap()
        return _attach(problem, solved, *lax.stop_gradient((self, fixed_point)))


def _tangent(
    settings: Implicit,
    problem: Problem,
    solved: Solved,
    fixed_point: FixedPoint,
    push: Callable[..., Array],
) -> tuple[Array, Array]:
    """The tangent of x, and that of the map with x held still, which `push` computes."""
    if not has_hessian(problem._objective):
        raise TypeError(
            "To differentiate a solution, JAX must be able to differentiate the gradient of "
            "fun. Write the derivative rule of its custom_vjp or custom_jvp in JAX."
        )
    x, warm = solved.x, solved.warm
    jacobian, hessian, curvature, scale, inverse = fixed_point.linearize(
        problem, x, warm, solved.step_size, settings.dense
    )
    step, damping = curvature.step, jnp.asarray(settings.damping, x.dtype) * jnp.square(scale)
    b = push(lambda problem: fixed_point.apply(problem, x, step, warm))
    product = lambda u: u - jacobian(u - step * (hessian(u) + damping * u))
    fixed = lax.stop_gradient((jacobian, damping, x))
    system = Linearization(fixed[0], curvature.damped(fixed[1]), fixed[2], problem._operator)
    solver = functools.partial(_solve, settings, problem._eps, fixed_point, solved.usable)
    solvers = [functools.partial(solver, s) for s in (system.solve, system.solve_transposed)]
    return scale * linear_solve(product, inverse * b, *solvers), b


def _solve(
    settings: Implicit,
    eps: float,
    fixed_point: FixedPoint,
    usable: Array,
    solve: Callable[..., Any],
    product: Product,
    b: Array,
) -> Array:
    default = 1e-11 if eps < 1e-10 else 1e-6
    tol = jnp.asarray(default if settings.tol is None else settings.tol, b.dtype)
    max_steps = 10 * b.size + 100 if settings.max_steps is None else settings.max_steps

    def once(b: Array) -> tuple[Array, Array]:
        result = solve(b, tol, max_steps)
        return result.x, result.accurate

    answer, accurate = fixed_point.solve(once, product, jnp.where(usable, b, 0), tol)
    answer = jnp.where(accurate & jnp.greater_equal(settings.damping, 0), answer, jnp.nan)
    return jnp.where(usable & jnp.any(b != 0), answer, 0)


@custom_jvp
def _attach(
    problem: Problem, solved: Solved, settings: Implicit, fixed_point: FixedPoint
) -> tuple[Array, Array, PyTree]:
    return masked(solved.usable, outputs(problem._prepared(solved.x), solved.x), jnp.nan)


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, solved, settings, fixed_point = primals
    # Through `_attach` again, so that higher derivatives see x move.
    result = _attach(*primals)
    usable = solved.usable
    anywhere, (problem, solved) = stand_in(usable, (problem, solved._replace(x=result[0])))
    solved = solved._replace(usable=usable)

    leaves, treedef = jax.tree.flatten(problem)
    moving = dict(enumerate(jax.tree.leaves(tangents[0])))
    moving = {i: masked(anywhere, t, 0) for i, t in moving.items() if type(t) is not SymbolicZero}

    def push(function: Callable[..., PyTree], *pairs: tuple[Array, Array]) -> PyTree:
        """The tangent of `function(problem, ...)`, given more arguments with their tangents."""

        def of_moving(values: dict[int, Array], *args: Array) -> PyTree:
            changed = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(treedef, changed)._prepared(solved.x), *args)

        at = ({i: leaves[i] for i in moving}, *(pair[0] for pair in pairs))
        return jax.jvp(of_moving, at, (moving, *(pair[1] for pair in pairs)))[1]

    dx, b = _tangent(settings, problem._prepared(solved.x), solved, fixed_point, push)
    # The objective is stationary along dx - b, so its derivative needs no linear solve.
    dvalue = push(lambda problem, x: outputs(problem, x)[1], (solved.x, b))
    daux = push(lambda problem, x: problem._objective(x)[1], (solved.x, dx))
    return result, masked(usable, (dx, dvalue, daux), 0)
