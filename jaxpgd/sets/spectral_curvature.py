"""Second derivatives of a matrix prox and of its value, as forms for `with_second_rule`.

A direction is split, in the bases U and V, into its diagonal, the rest of its symmetric part, its
skew part and what lies outside the range of U. First derivatives weight the last three by quotients
of the spectrum. Second derivatives have the changes of those quotients, and a sum over triples of
entries weighted by second divided differences. All of it takes O(n³) work and O(n²) memory.

Higher derivatives differentiate these formulas, and so U and V, and are NaN at a tie.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import cold_prox
from jaxpgd._linalg.vectors import divide, dot, matmul, stack
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd.sets.divided_differences import (
    Quotients,
    limits,
    pairs,
    quotients,
    resolution,
    triple_limits,
)
from jaxpgd.sets.second_rule import floats, with_floats

Factors = tuple[Array, Array, Array]


class _Parts(NamedTuple):
    diagonal: Array
    inside: Array  # the symmetric part less its diagonal and, for singular values, the skew part
    outside: Array | None  # only for a tall matrix


@functools.partial(jax.jit, static_argnums=0)
def prox_form(
    symmetric: bool, primals: PyTree, factors: Factors, u: PyTree, v: PyTree, w: Array
) -> Array:
    """<w, D²prox[u, v]> at primals = (op, step, x)."""
    *settings, x = primals
    left, values, right = _moving(symmetric, x, factors)
    a, b, c = (_parts(symmetric, left, right, dx) for dx in (u[-1], v[-1], w))
    at, along_a, along_b = (floats(settings), values), (u[:-1], a.diagonal), (v[:-1], b.diagonal)

    def prox(parameters: list[Array], values: Array) -> Array:
        op, step = with_floats(settings, parameters)
        return cold_prox(op, values, step)

    def tables(parameters: list[Array], values: Array) -> PyTree:
        f = functools.partial(prox, parameters)
        limit, jacobian = limits(f, values, symmetric)
        return (f(values), limit), jacobian

    (_, limit), linear, jacobian = jax.linearize(tables, *at, has_aux=True)
    f = functools.partial(prox, at[0])
    q = quotients(f, values, limit, jacobian, symmetric, is_prox=True)

    def change(dparameters: list[Array], dvalues: Array) -> Array:
        dnew, dlimit = linear(dparameters, dvalues)
        plain = (pairs(dnew, symmetric) - q.value * pairs(dvalues, symmetric)) * q.reciprocal
        return jnp.where(q.tied, dlimit, plain)

    middle = triple_limits(f, values)
    second = jax.jvp(lambda *at: jax.jvp(prox, at, along_b)[1], at, along_a)[1]
    return (
        dot(c.diagonal, second)
        + _weighted(change(*along_a), b, c)
        + _weighted(change(*along_b), a, c)
        + _weighted(change([jnp.zeros_like(p) for p in at[0]], c.diagonal), a, b)
        + 2 * sum(_triples(q, middle, *order) for order in itertools.permutations((a, b, c)))
    )


@functools.partial(jax.jit, static_argnums=0)
def value_form(
    symmetric: bool, primals: PyTree, factors: Factors, u: PyTree, v: PyTree, w: Array
) -> Array:
    """w D²value[u, v] at primals = (op, x)."""
    op, x = primals
    left, values, right = _moving(symmetric, x, factors)
    a, b = (_parts(symmetric, left, right, dx) for dx in (u[-1], v[-1]))
    at, along_a, along_b = (floats(op), values), (u[:-1], a.diagonal), (v[:-1], b.diagonal)
    value = lambda parameters, values: with_floats(op, parameters)._value(values)
    f = jax.grad(op._value)
    q = quotients(f, values, *limits(f, values, symmetric), symmetric, is_prox=False)
    second = jax.jvp(lambda *at: jax.jvp(value, at, along_b)[1], at, along_a)[1]
    return w * (second + _weighted(q.value, a, b))


def _parts(symmetric: bool, left: Array, right: Array, dx: Array) -> _Parts:
    turned = matmul(dx, right)
    change = matmul(left.T, turned)
    rest = jnp.where(jnp.eye(len(change), dtype=bool), 0, change / 2)
    inside = stack([rest + rest.T] if symmetric else [rest + rest.T, rest - rest.T])
    outside = turned - matmul(left, change) if dx.shape != change.shape else None
    return _Parts(jnp.diagonal(change), inside, outside)


def _weighted(weights: Array, a: _Parts, b: _Parts) -> Array:
    """The product of two directions off their diagonals, with weights laid out like quotients."""
    total = dot(weights, a.inside * b.inside)
    if a.outside is None or b.outside is None:
        return total
    return total + dot(jnp.diagonal(weights[1]), a.outside * b.outside)


@jax.jit
def _triples(q: Quotients, middle: Array, a: _Parts, b: _Parts, c: _Parts) -> Array:
    """The sum over values i > j > k of a[i, j] b[j, k] c[i, k] (q[i, j] - q[j, k]) / gap[i, k].

    Dividing by the widest of the three gaps needs a limit only where all three values are tied.
    Singular values count as the eigenvalues s, 0 and -s of [[0, X], [X', 0]], and as f is odd the
    limit is zero for a triple that reaches zero or crosses it.
    """
    upper = lambda inside: jnp.concatenate([jnp.triu(inside[:1], 1), inside[1:]])
    first, second = jnp.triu(a.inside[0], 1), upper(b.inside)
    rise = matmul(q.value[0] * first, second) - matmul(first, q.value * second)
    total = dot(rise, c.inside * q.reciprocal)
    total += dot(matmul(first * middle, second[0]), jnp.where(q.tied[0], c.inside[0], 0))
    if b.outside is None or c.outside is None:
        return total
    ratio, reciprocal = jnp.diagonal(q.value[1]), 2 * jnp.diagonal(q.reciprocal[1])
    beside_zero = first * (q.value[0] - ratio) * reciprocal[:, None] / 2
    across_zero = a.inside[1] * (ratio[:, None] - ratio) * q.reciprocal[1] / 4
    return total + dot(beside_zero + across_zero, matmul(b.outside.T, c.outside))


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _moving(symmetric: bool, x: Array, factors: Factors) -> Factors:
    """The factors of x, with their derivatives in x."""
    return factors


@_moving.defjvp
def _moving_jvp(symmetric: bool, primals: PyTree, tangents: PyTree) -> tuple[Factors, Factors]:
    """Reached by third and higher derivatives only."""
    left, values, right = _moving(symmetric, *primals)
    gaps = -jnp.diff(values if symmetric else jnp.append(values, 0))
    simple = jnp.all(gaps > resolution(values))
    turned = matmul(tangents[0] * jnp.where(simple, 1, jnp.nan), right)
    change = matmul(left.T, turned)
    rotation = divide((change + change.T) / 2, values - values[:, None])
    dleft = dright = matmul(right, rotation)
    if not symmetric:
        twist = (change - change.T) / 2 / (values + values[:, None])
        dright -= matmul(right, twist)
        dleft = matmul(left, rotation + twist - change / values) + turned / values
    return (left, values, right), (dleft, jnp.diagonal(change), dright)
