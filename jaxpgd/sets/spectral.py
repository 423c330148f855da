"""An operator on vectors, applied to the spectrum of a matrix.

With X = U diag(s) V' and f the vector prox of s, the matrix prox is U diag(f) V'. Its derivative
acts on E = U' dX V entry by entry: the diagonal goes through the derivative of f, the symmetric
part is multiplied by (f[i] - f[j]) / (s[i] - s[j]) and the skew part by (f[i] + f[j]) / (s[i] +
s[j]). Those quotients have limits at repeated and zero values, where U and V have no derivative.

So first derivatives are exact wherever the map has one. The rules here hold U, s and V constant,
and take their own derivatives from `spectral_curvature`.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.operator import Penalty, Set, cold_prox
from jaxpgd._linalg.factors import eigenpairs, singular_triples, singular_values
from jaxpgd._linalg.vectors import all_finite, divide, largest, matmul, stack
from jaxpgd._tracing.derivative_rules import custom_jvp, with_value
from jaxpgd.sets.second_rule import with_second_rule
from jaxpgd.sets.spectral_curvature import prox_form, value_form


def lift(op: Penalty, layout: Layout, name: str, *, symmetric: bool) -> Penalty:
    """`op` bound to the eigenvalues (if `symmetric`) or the singular values of a matrix."""
    shape = layout.shape
    if len(shape) != 2 or (symmetric and shape[0] != shape[1]):
        raise ValueError(
            f"{name} needs x to be one {'square ' * symmetric}matrix, but x has shape "
            f"{layout.treedef.unflatten(layout.shapes)}. For a stack of matrices use "
            "jaxpgd.along_axis(op, (-2, -1)), and for a pytree jaxpgd.per_leaf."
        )
    bound = op._bind(Layout.of_array((min(shape),), layout.dtype))
    return (_SpectralSet if isinstance(op, Set) else _Spectral)(bound, symmetric)


def fitted(op: Penalty, layout: Layout) -> Any:
    """`op` with its parameters checked against x, so that an error names it, not its stand-in."""
    return Penalty._bind(op, layout)


class _Spectral(Penalty):
    op: Penalty
    symmetric: bool = static()

    def _prepare(self, x: Array) -> Penalty:
        return self._replace(op=self.op._prepare(jnp.zeros(min(x.shape), x.dtype)))

    def _upright(self, x: Array) -> Array:
        """The matrix to decompose: symmetric, or at least as tall as it is wide."""
        if self.symmetric:
            return _symmetric_part(x)
        return x.T if x.shape[0] < x.shape[1] else x

    def _prox(self, x: Array, step: Array) -> Array:
        if x.size == 0:
            return x
        result = _matrix_prox(self.symmetric, self.op, step, self._upright(x))
        if self.symmetric:
            return _symmetric_part(result)
        return result if result.shape == x.shape else result.T

    def _spectrum(self, x: Array) -> Array:
        x = lax.stop_gradient(x)
        return _spectrum(self.symmetric, self._upright(x)) if x.size else x.ravel()

    def _value(self, x: Array) -> Array:
        if x.size == 0:
            return self.op._value(x.ravel())
        return _matrix_value(self.symmetric, self.op, self._upright(x))

    def _contains(self, x: Array, tol: Array) -> Array:
        # Moving each entry by tol moves the spectrum by up to tol times the matrix's order.
        inside = self.op._contains(self._spectrum(x), largest(tol) * math.sqrt(x.size))
        return inside & jnp.all(jnp.abs(x - self._upright(x)) <= tol) if self.symmetric else inside


class _SpectralSet(_Spectral, Set):
    _value = Set._value
    _contains = Set._contains


def _symmetric_part(x: Array) -> Array:
    return x / 2 + x.T / 2


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _matrix_prox(symmetric: bool, op: Penalty, step: Array, x: Array) -> Array:
    left, values, right = _decompose(symmetric, x)
    return _compose(x, left, values, right, cold_prox(op, values, step))


@_matrix_prox.defjvp
def _matrix_prox_jvp(symmetric: bool, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (op, step, x), (dop, dstep, dx) = lax.stop_gradient(primals), tangents
    left, values, right = factors = _decompose(symmetric, x)
    turned = matmul(dx, right)
    change = matmul(left.T, turned)
    new, dnew = jax.jvp(cold_prox, (op, values, step), (dop, jnp.diagonal(change), dstep))

    # At a tie a symmetric function's Jacobian J has (J v)[i] - (J v)[j] = limit * (v[i] - v[j]) for
    # any v, so one product with distinct positive entries gives the limits of all the quotients.
    ramp = jnp.ones_like(values) + jnp.arange(values.size, dtype=x.dtype)
    image = jax.jvp(lambda values: cold_prox(op, values, step), (values,), (ramp,))[1]
    quotient = functools.partial(_quotient, stack([values, new, ramp, image]), op._convex)

    inner = quotient(-1) * change
    if not symmetric:
        inner = _symmetric_part(inner) + quotient(1) * (change - change.T) / 2
    inner = jnp.where(jnp.eye(values.size, dtype=bool), dnew, inner)
    if x.shape[0] == x.shape[1]:
        tangent = matmul(left, inner)
    else:
        ratio = quotient(0)[:, 0]
        tangent = matmul(left, inner - change * ratio) + turned * ratio
    # An outer derivative of the result itself is a first derivative, so it comes back here.
    result = with_value(_matrix_prox(symmetric, *primals), _compose(x, left, values, right, new))
    form = functools.partial(prox_form, symmetric)
    return result, with_second_rule(form, primals, factors, tangents, matmul(tangent, right.T))


def _quotient(rows: Array, convex: bool, sign: int) -> Array:
    """(f[i] + sign * f[j]) / (s[i] + sign * s[j]), or its limit where rounding hides it."""
    run, rise, ramp, image = rows[:, :, None] + sign * rows[:, None, :]
    eps = jnp.finfo(rows.dtype).eps
    size, new_size = largest(rows[0]), largest(rows[1])
    limit = jnp.clip(divide(image, ramp), 0, 1 if convex else jnp.inf)
    agrees = jnp.abs(rise - limit * run) <= 16 * eps * (size + new_size)
    tied = (run == 0) | (agrees & (jnp.abs(run) <= eps**0.5 * (size + new_size)))
    plain = rise / jnp.where(tied, 1, run)
    return jnp.where(tied, limit, plain)


def _compose(x: Array, left: Array, values: Array, right: Array, new: Array) -> Array:
    """left diag(new) right', which is x to the last bit if the spectrum has not changed."""
    return jnp.where(jnp.all(new == values), x, matmul(left * new, right.T))


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _matrix_value(symmetric: bool, op: Penalty, x: Array) -> Array:
    return op._value(_spectrum(symmetric, x))


@_matrix_value.defjvp
def _matrix_value_jvp(symmetric: bool, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (op, x), (dop, dx) = lax.stop_gradient(primals), tangents
    left, values, right = factors = _decompose(symmetric, x)
    dvalues = jnp.sum(left * matmul(dx, right), axis=0)
    value, slope = jax.jvp(lambda op, values: op._value(values), (op, values), (dop, dvalues))
    result = with_value(_matrix_value(symmetric, *primals), value)
    form = functools.partial(value_form, symmetric)
    return result, with_second_rule(form, primals, factors, tangents, slope)


def _spectrum(symmetric: bool, x: Array) -> Array:
    finite = all_finite(x)
    x = jnp.where(finite, x, 0)
    values = eigenpairs(x)[0][::-1] if symmetric else singular_values(x)
    return jnp.where(finite, values, jnp.nan)


def _decompose(symmetric: bool, x: Array) -> tuple[Array, Array, Array]:
    """U, s and V, with s decreasing. LAPACK may never return from a matrix that is not finite."""
    finite = all_finite(x)
    x = jnp.where(finite, x, 0)
    if symmetric:
        values, left = (a[..., ::-1] for a in eigenpairs(x))
        right = left
    else:
        left, values, transposed = singular_triples(x)
        right = transposed.T
    return jnp.where(finite, left, jnp.nan), jnp.where(finite, values, jnp.nan), right
