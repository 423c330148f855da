"""What a layer asks of its problem, and of the values of its parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxpgd._base.layout import real
from jaxpgd._base.sparse import is_sparse
from jaxpgd._linalg.factors import cholesky
from jaxpgd._linalg.vectors import largest

_SIGNS = {
    "nonneg": jnp.greater_equal,
    "nonpos": jnp.less_equal,
    "pos": jnp.greater,
    "neg": jnp.less,
}
_DEFINITE = {"PSD": 1, "NSD": -1}


def check_problem(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    """Raise unless these make a layer."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but is {type(problem).__name__}.")
    _check_leaves("parameters", parameters, cp.Parameter, problem.parameters())
    _check_leaves("variables", variables, cp.Variable, problem.variables())
    if missing := [p.name() for p in problem.parameters() if not any(p is q for q in parameters)]:
        raise ValueError(f"parameters must list all of the problem's, but lacks {missing}.")
    if problem.is_mixed_integer():
        raise ValueError("The problem has integer or boolean variables, which have no derivative.")
    leaves = *problem.variables(), *problem.parameters(), *problem.constants()
    if any(leaf.is_complex() for leaf in leaves):
        raise ValueError("The problem is complex. Write its real and imaginary parts apart.")
    if not problem.is_dcp():
        raise ValueError(
            "The problem does not follow CVXPY's DCP rules, and so is not DPP. jaxpgd.minimize "
            "takes problems that are not convex."
        )
    if not problem.is_dpp(quad_form_dpp="qp"):
        raise ValueError(
            "The problem is not DPP: its data must be affine in the parameters. Make a product or "
            "a function of parameters a parameter itself, and compute it in JAX."
        )


def _check_leaves(name: str, given: Sequence[Any], kind: type, own: Sequence[Any]) -> None:
    if not isinstance(given, list | tuple) or not all(isinstance(leaf, kind) for leaf in given):
        raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}, but is {given!r}.")
    if strangers := [leaf.name() for leaf in given if not any(leaf is other for other in own)]:
        raise ValueError(f"{name} has {strangers}, which the problem does not.")
    if kind is cp.Parameter and len(set(map(id, given))) < len(given):
        raise ValueError("parameters has the same one twice.")


class Slot(NamedTuple):
    """A parameter. CVXPY has relied on its attributes to find the problem convex."""

    name: str
    shape: tuple[int, ...]
    attributes: tuple[str, ...]

    @classmethod
    def of(cls, parameter: cp.Parameter) -> "Slot":
        """What the layer keeps of it."""
        known = (name for name in (*_SIGNS, *_DEFINITE, "symmetric") if parameter.attributes[name])
        return cls(parameter.name(), parameter.shape, tuple(known))

    def array(self, value: Any) -> Any:
        """A value, or a batch of them, as a dense array."""
        if scipy.sparse.issparse(value) or is_sparse(value):
            value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
        value = jnp.asarray(value if isinstance(value, list | tuple) else real(value, self.name))
        if self.shape not in (value.shape, value.shape[1:]):
            raise ValueError(
                f"The parameter {self.name} has shape {self.shape}, but its value has shape "
                f"{value.shape}. A batch has one more axis, which comes first."
            )
        return value

    def read(self, value: Array) -> Array:
        """One value as the problem takes it: a symmetric parameter gets its symmetric part."""
        is_symmetric = any(name not in _SIGNS for name in self.attributes)
        return (value + value.T) / 2 if is_symmetric else value

    def holds(self, value: Array) -> Array:
        """Whether a value that was `read` has the attributes. NaN is left for the solve to find."""
        value, holds = lax.stop_gradient(value), jnp.array(True)
        for name in self.attributes:
            if name in _SIGNS:
                holds &= jnp.all(_SIGNS[name](value, 0) | jnp.isnan(value))
            elif name in _DEFINITE:
                info, identity = jnp.finfo(value.dtype), np.eye(len(value), dtype=value.dtype)
                shift = float(info.eps) ** 0.5 * largest(value) + float(info.tiny) ** 0.5
                factor = cholesky(_DEFINITE[name] * value + shift * identity)
                holds &= jnp.isfinite(factor[-1, -1]) | ~jnp.isfinite(shift)
        return holds
