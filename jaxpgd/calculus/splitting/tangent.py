"""The derivative of the prox of g(x) + h(K x), by the implicit function theorem.

The solution (a, x, y) is a root of

    a + K'y - v,    x - prox_g(a),    prox_h(K x + y) - K x.

Let G and J be the symmetric Jacobians of the two proxes, A = I - J and S = K G K'. Eliminating da
and dx leaves (J + A S) dy = b, and dy = b + A w turns that into

    M w = A (I - S) b,    M = A S A + A J,

where M is symmetric and positive semidefinite. It is singular where the multipliers are not unique,
but its null space does not reach dx.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxpgd._base.module import PyTree
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.vectors import divide, dot, norm, unit
from jaxpgd._tracing.control_flow import linear_solve, while_loop
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd.calculus.splitting.terms import Terms

MAX_STEPS = 50_000

Root: TypeAlias = tuple[Array, Array, Array]
Data: TypeAlias = tuple[Terms, Array, Array]  # the terms, v and the step


@custom_jvp
def differentiable(data: Data, root: Root, inner: PyTree, solved: Array) -> Root:
    """`root`, with its derivatives in `data`. Unless `solved`, those that are not zero are NaN."""
    return root


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(primals: PyTree, tangents: PyTree) -> tuple[Root, Root]:
    data, _, inner, solved = primals
    terms, v, step = data
    root = a, x, y = differentiable(*primals)

    treedef: Any
    leaves, treedef = jax.tree.flatten(data)
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    changes = {i: change for i, change in changes.items() if type(change) is not SymbolicZero}

    def equations(moved: dict[int, Array]) -> Root:
        terms, v, step = treedef.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        image = terms.image(x)
        return (
            v - terms.adjoint(y, v),
            terms.first._prox_from(a, step, inner[0])[0],
            image - terms.image_prox(image + y, step, inner[1])[0],
        )

    rhs = jax.jvp(equations, ({i: leaves[i] for i in changes},), (changes,))[1]

    K, Kt = terms.image, lambda y: terms.adjoint(y, v)
    G = jax.linearize(lambda a: terms.first._prox_from(a, step, inner[0])[0], a)[1]
    J = jax.linearize(lambda u: terms.image_prox(u, step, inner[1])[0], K(x) + y)[1]
    A = lambda u: u - J(u)
    S = lambda u: K(G(Kt(u)))
    M = lambda w: A(S(Aw := A(w)) + w - Aw)

    # As one vector, since JAX can't transpose a solve if a leaf of its right-hand side is constant.
    joined, parts = ravel_pytree(rhs)
    join = lambda *blocks: ravel_pytree(blocks)[0]

    def product(d: Array) -> Array:
        da, dx, dy = parts(d)
        return join(da + Kt(dy), dx - G(da), J(K(dx) + dy) - K(dx))

    def solve(_: Product, rhs: Array) -> Array:
        one = unit(rhs)
        b1, b2, b3 = parts(rhs / one)
        b = b3 + A(K(b2 + G(b1)))
        dy = b + A(_least_squares(M, A(b - S(b)), norm(rhs / one), solved))
        da = b1 - Kt(dy)
        return one * join(da, b2 + G(da), dy)

    def transposed_solve(_: Product, rhs: Array) -> Array:
        one = unit(rhs)
        c1, c2, c3 = parts(rhs / one)
        c = c3 - K(c1 + G(c2))
        Aw = A(_least_squares(M, A(c), norm(rhs / one), solved))
        third = c + Aw - S(Aw)
        second = c2 + Kt(A(third))
        return one * join(c1 + G(second), second, third)

    return root, parts(linear_solve(product, joined, solve, transposed_solve))


class _Krylov(NamedTuple):
    w: Array
    residual: Array
    direction: Array
    image: Array  # of the direction
    energy: Array
    null: Array  # M annihilates the residual
    steps: Array


def _least_squares(M: Product, b: Array, size: Array, solved: Array) -> Array:
    """Minimise |M w - b| by conjugate residuals, or return NaN. `size` is b's before cancellation.

    Conjugate gradients diverge on any part of b in the null space of M. Rounding always leaves one,
    and a direction that parts two coinciding constraints, which is a kink, has a large one.
    """
    eps = float(jnp.finfo(b.dtype).eps)

    def keep_going(k: _Krylov) -> Array:
        target = eps * size * jnp.where(k.steps < 1000, 2, 2 + 1e-11 / eps).astype(b.dtype)
        return solved & (dot(k.residual, k.residual) > target**2) & ~k.null & (k.steps < MAX_STEPS)

    def iterate(k: _Krylov) -> _Krylov:
        mapped = M(k.residual)
        energy = dot(k.residual, mapped)
        null = energy <= 4 * eps * dot(k.residual, k.residual)
        carried = divide(energy, k.energy)
        direction, image = k.residual + carried * k.direction, mapped + carried * k.image
        length = jnp.where(null, 0, divide(energy, dot(image, image)))
        w, residual = k.w + length * direction, k.residual - length * image
        return _Krylov(w, residual, direction, image, energy, null, k.steps + 1)

    zero = jnp.zeros_like(b)
    start = _Krylov(zero, b, zero, zero, jnp.zeros((), b.dtype), jnp.array(False), jnp.int32(0))
    end = while_loop(keep_going, iterate, start)
    left = norm(b - M(end.w))
    # A consistent system has about sqrt(eps) of b, at most, in directions too flat to tell from
    # null ones. Much more is a kink. In between, the system is too ill-conditioned to trust.
    kink = end.null & (left > 30 * eps**0.5 * size) & (left <= 2 * norm(b))
    good = solved & ((left <= max(256 * eps, 1e-9) * size) | kink)
    return jnp.where(good | (size == 0), end.w, jnp.nan)
