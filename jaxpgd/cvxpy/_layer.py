"""The layer."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._api.minimize import minimize
from jaxpgd._api.report import report
from jaxpgd._contracts.problem import default_tol
from jaxpgd._engine.solution import Solution
from jaxpgd._engine.status import Ending
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.cvxpy._canonical import canonical
from jaxpgd.cvxpy._checks import Slot, check_problem
from jaxpgd.cvxpy._cone_program import ConeProgram
from jaxpgd.cvxpy._maps import product

_POSED = "fun", "x0", "args", "constraint", "penalty", "has_aux"
_OPTIONS = [name for name in inspect.signature(minimize).parameters if name not in _POSED]


class CvxpyLayer:
    """A CVXPY problem as a JAX function of its parameters: for `jit`, `vmap` and any derivative.

    CVXPY reduces the problem to a cone program once, here. Each call is a solve by `minimize`.

    Args:
        problem: A continuous, real problem that follows the DPP rules.
        parameters: All of its parameters, in the order in which their values are given.
        variables: Those whose values are wanted.
        **options: Those of `minimize`, such as `tol`, `max_steps`, `derivative` and `throw`.

    Examples:
        >>> import cvxpy as cp
        >>> x, c = cp.Variable(3), cp.Parameter(3)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - c)), [x >= 0, cp.sum(x) == 1])
        >>> layer = CvxpyLayer(problem, parameters=[c], variables=[x])
        >>> (nearest,) = layer(jnp.array([0.6, 0.3, -1.0]))
        >>> print(nearest.round(4))
        [0.65 0.35 0.  ]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        **options: Any,
    ) -> None:
        if unknown := [name for name in options if name not in _OPTIONS]:
            raise TypeError(f"CvxpyLayer has no option {unknown[0]}. It has {', '.join(_OPTIONS)}.")
        check_problem(problem, parameters, variables)
        form, self._slots = (
            canonical(problem, parameters, variables),
            list(map(Slot.of, parameters)),
        )
        self._program = ConeProgram(form, [p.size for p in parameters])
        self._form = form._replace(quadratic=None, linear=None, rows=None)
        self._shapes, self._options = [v.shape for v in variables], options

    def __call__(self, *values: Any) -> tuple[Array, ...]:
        """The value of each variable, given that of each parameter.

        A value with one more axis is a batch, which shares the other values.
        """
        return self._solved(values, None).x

    def solve(self, *values: Any, start: Solution | None = None) -> Solution:
        """Solve, with a status for each problem, perhaps from the `start` of an earlier call.

        `x` is the tuple of values, and `value` is the problem's. `multipliers` has the `dual_value`
        of each constraint. `aux` is what a warm start needs, and is not for reading.
        """
        return self._solved(values, start)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def _solved(self, given: Sequence[Any], start: Solution | None) -> Solution:
        slots = self._slots
        if len(given) != len(slots):
            names = [slot.name for slot in slots]
            raise TypeError(f"The layer takes a value for each of {names}, but got {len(given)}.")
        values = [slot.array(value) for slot, value in zip(slots, given, strict=True)]
        own = [v.dtype for v in values if jnp.issubdtype(v.dtype, jnp.floating) and not v.weak_type]
        dtype = max(own, key=lambda d: d.itemsize, default=jnp.result_type(float))
        dtype = np.dtype(np.float32) if dtype.itemsize < 4 else dtype
        axes = [None if v.shape == s.shape else 0 for s, v in zip(slots, values, strict=True)]
        counts = {s.name: len(v) for s, v, a in zip(slots, values, axes, strict=True) if a == 0}
        if start is not None:
            start = self._checked(start)
            counts |= {"start": len(start.status)} if start.status.ndim else {}
        if len(set(counts.values())) > 1:
            raise ValueError(f"The batches must have one size, but have {counts}.")
        axes.append(0 if "start" in counts and start is not None and start.status.ndim else None)

        found, holds = self._compiled(tuple(axes), dtype, values, start)
        if is_concrete((holds, found.status)):
            for slot in (s for s, ok in zip(slots, holds, strict=True) if not np.all(ok)):
                raise ValueError(
                    f"The value of {slot.name} is not {' and '.join(slot.attributes)}."
                )
            ending = found.status, self._options.get("tol", 1), 0, -1
            report(Ending(*map(np.asarray, ending)), False, stacklevel=4)
        return found

    def _checked(self, start: Any) -> Solution:
        fits = isinstance(start, Solution) and type(start.aux) is tuple and len(start.aux) == 2
        if not (fits and np.shape(start.aux[0])[-1:] == (self._program.size,)):
            raise TypeError("start must be a Solution that this layer's solve has returned.")
        return start

    @functools.cached_property
    def _compiled(self) -> Callable[..., tuple[Solution, list[Array]]]:
        def batch(axes: Any, dtype: np.dtype, values: list[Array], start: Any) -> Any:
            one = functools.partial(self._one, dtype)
            return (jax.vmap(one, (list(axes[:-1]), axes[-1])) if 0 in axes else one)(values, start)

        return jax.jit(batch, static_argnums=(0, 1))

    def _one(self, dtype: np.dtype, given: list[Array], start: Any) -> tuple[Solution, list[Array]]:
        program, form, options = self._program, self._form, dict(self._options)
        values = [s.read(v.astype(dtype)) for s, v in zip(self._slots, given, strict=True)]
        holds = [slot.holds(value) for slot, value in zip(self._slots, values, strict=True)]
        if any(slot.attributes for slot in self._slots):  # An impossible tol gives INVALID.
            tol = options.get("tol")
            tol = default_tol(float(jnp.finfo(dtype).eps)) if tol is None else tol
            options["tol"] = jnp.where(jnp.all(jnp.stack(holds)), jnp.asarray(tol, dtype), jnp.nan)
        x0 = jnp.zeros(program.size, dtype)
        if start is not None:
            x, multipliers = jax.tree.map(lambda leaf: leaf.astype(dtype), start.aux)
            x0 = start._replace(x=x, multipliers=multipliers)

        fun, region = program.posed(values, dtype)
        found = minimize(fun, x0, constraint=region or None, **options)
        parts = iter(
            _unpacked(
                product(form.duals, program.duals(found.multipliers, dtype)),
                [shape for shapes in form.dual_shapes for shape in shapes if shape is not None],
            )
        )
        duals = (
            [None if s is None else next(parts) for s in shapes] for shapes in form.dual_shapes
        )
        return found._replace(
            x=_unpacked(product(form.variables, found.x), self._shapes),
            value=form.sign * found.value,
            aux=jax.lax.stop_gradient((found.x, found.multipliers)),
            multipliers=tuple(own[0] if len(own) == 1 else own for own in duals),
        ), holds


def _unpacked(flat: Array, shapes: Sequence[tuple[int, ...]]) -> tuple[Array, ...]:
    parts = jnp.split(flat, np.cumsum(list(map(math.prod, shapes)), dtype=int))
    return tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=False))
