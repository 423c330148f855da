"""Derivatives by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.typing import ArrayLike

from jaxpgd._base.layout import real
from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._contracts.derivative import Derivative, Path, Perturbation, Solved
from jaxpgd._contracts.fixed_point import FixedPoint
from jaxpgd._contracts.method import Method
from jaxpgd._contracts.problem import Problem
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd._tracing.hessians import holds_reverse_only
from jaxpgd._tracing.modes import full_precision, own_code
from jaxpgd._tracing.stand_in import stand_in
from jaxpgd._tracing.tracers import is_concrete, is_float
from jaxpgd.derivatives.active_set import ActiveSet
from jaxpgd.derivatives.central_path import CentralPath
from jaxpgd.derivatives.optimality import Face
from jaxpgd.derivatives.outputs import masked, outputs
from jaxpgd.derivatives.prox_face import ProxFace
from jaxpgd.derivatives.proximal_map import ProximalMap
from jaxpgd.derivatives.tangent_system import TangentSystem


class Implicit(Derivative):
    """Differentiate the fixed point x = prox(x - s grad f(x)): exact, in any mode and order.

    For a method that carries multipliers it differentiates the KKT conditions instead. Memory does
    not grow with the number of steps. A linear solve that fails gives NaN.

    Args:
        tol: The relative residual of the linear solve, by default 1e-11 in float64 and 1e-6 in
            float32.
        max_steps: The most Krylov steps. By default there are about 30 for each variable, or on
            the KKT conditions as many as gain.
        damping: Added to the Hessian's diagonal. It gives a derivative where the solution is not
            unique: that of the problem with `damping * |x - solution|^2 / 2` added.
        dense: Whether to factorise the Hessian. By default it is up to 128 variables, and up to
            2,048 if conjugate gradients are slow. `InteriorPoint` always factorises.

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
        nature = method._nature
        rule = _Rule(self, nature.fixed_point or ProximalMap(), nature.smooth, nature.takes)
        return _attached(problem, solved, rule)


def on_the_central_path(problem: Problem, solved: Solved) -> tuple[Array, Array, PyTree]:
    """The outputs of a problem whose operator is a `Barrier`, with their derivatives."""
    return _attached(problem, solved, _Rule(Implicit(), ProximalMap(), True, "barrier"))


def _attached(problem: Problem, solved: Solved, rule: "_Rule") -> tuple[Array, Array, PyTree]:
    has_functions = rule.takes in ("terms", "barrier")
    reverse = holds_reverse_only(problem if has_functions else problem._objective)
    return (_attach_in_reverse if reverse else _attach)(problem, solved, lax.stop_gradient(rule))


class _Rule(Module):
    settings: Implicit
    fixed_point: FixedPoint
    smooth: bool = static()
    takes: str = static()


# For each form in which the primal-dual loop takes its terms.
_FACES: dict[str, type[Face]] = {"rows": ActiveSet, "terms": ProxFace, "barrier": CentralPath}


def _results(problem: Problem, solved: Solved, rule: _Rule) -> tuple[Array, Array, PyTree]:
    results = _FACES[rule.takes].outputs if rule.takes in _FACES else outputs
    return masked(solved.usable, results(problem._prepared(solved.x), solved.x), jnp.nan)


_attach, _attach_in_reverse = custom_jvp(_results), jax.custom_vjp(_results)


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, solved, rule = primals
    # Through `_attach` again, so that higher derivatives see x move.
    result = _attach(*primals)
    moving = {
        i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if type(t) is not SymbolicZero
    }
    return result, _tangents(problem, solved._replace(x=result[0]), rule, moving)


@own_code()
def _attach_forward(*given: Any) -> tuple[Any, Any]:
    problem, solved, rule = custom_vjp_primal_tree_values(given)
    result = _attach_in_reverse(problem, solved, rule)
    moving = {i: leaf.value for i, leaf in enumerate(jax.tree.leaves(given[0])) if leaf.perturbed}
    return result, (problem, solved._replace(x=result[0]), rule, moving)


@full_precision()
@own_code()
def _attach_backward(kept: tuple[Any, ...], cotangents: Any) -> tuple[Any, None, None]:
    problem, solved, rule, moving = kept
    leaves = dict(enumerate(jax.tree.leaves(cotangents)))
    given = {
        i: leaf for i, leaf in leaves.items() if type(leaf) is not SymbolicZero and is_float(leaf)
    }

    def linear(moving: dict[int, Array]) -> dict[int, Array]:
        found = jax.tree.leaves(_tangents(problem, solved, rule, moving))
        return {i: found[i] for i in given}

    (pulled,) = jax.linear_transpose(linear, moving)(given)
    treedef: Any = jax.tree.structure(problem)
    return treedef.unflatten([pulled.get(i) for i in range(treedef.num_leaves)]), None, None


_attach_in_reverse.defvjp(_attach_forward, _attach_backward, symbolic_zeros=True)


@full_precision()
def _tangents(problem: Problem, solved: Solved, rule: _Rule, moving: dict[int, Array]) -> PyTree:
    """The tangents of the `outputs`, given those of the problem's `moving` leaves."""
    usable, constant = solved.usable, lax.stop_gradient((problem, solved))
    anywhere, (problem, solved) = stand_in(usable, (problem, solved))
    solved, moving = solved._replace(usable=usable), masked(anywhere, moving, 0)
    leaves, treedef = jax.tree.flatten(problem)

    def push(function: Callable[..., PyTree], *pairs: tuple[Array, Array]) -> PyTree:
        """The tangent of `function(problem, ...)`, given more arguments with their tangents."""

        def of_moving(values: dict[int, Array], *args: Array) -> PyTree:
            changed = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(treedef, changed)._prepared(solved.x), *args)

        at = ({i: leaves[i] for i in moving}, *(pair[0] for pair in pairs))
        return jax.jvp(of_moving, at, (moving, *(pair[1] for pair in pairs)))[1]

    if rule.takes in _FACES:
        perturbation = Perturbation(problem, solved, constant, push, rule.settings)
        return masked(usable, _FACES[rule.takes](perturbation).tangents(), 0)
    system = TangentSystem(
        problem._prepared(solved.x),
        solved,
        rule.fixed_point,
        rule.settings.tol,
        rule.settings.max_steps,
        rule.settings.damping,
        rule.settings.dense,
    )
    b = push(lambda problem: rule.fixed_point.apply(problem, solved.x, system.step, solved.warm))
    if not rule.smooth:
        b = b + system.nan_on_a_kink(moving)
    dx = system.solve(b)
    # The objective is stationary along dx - b, so its derivative needs no linear solve.
    dvalue = push(lambda problem, x: problem.value(x) + problem.penalty(x), (solved.x, b))
    daux = push(lambda problem, x: outputs(problem, x)[2], (solved.x, dx))
    return masked(usable, (dx, dvalue, daux), 0)
