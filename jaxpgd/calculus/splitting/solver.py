"""The splitting solver as an operator."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Penalty
from jaxpgd._contracts.terms import Matrix
from jaxpgd._contracts.terms import Term as Given
from jaxpgd._linalg.vectors import divide, select
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd.calculus.splitting.emptiness import proved_empty
from jaxpgd.calculus.splitting.passes import solve
from jaxpgd.calculus.splitting.tangent import differentiable
from jaxpgd.calculus.splitting.terms import MappedTerm, Term, Terms


class Warm(NamedTuple):
    """What one prox hands to the next."""

    y: Array
    step: Array  # at which y was found
    inner: PyTree
    empty: Array
    steps: Array  # that the last solve took


class Splitting(Terms):
    """A sum of convex terms. The result comes out of the prox of `first`, so it obeys it exactly.

    Both methods are jitted because a solver calls them at several places, and so traces them once.
    """

    _iterative = True

    @classmethod
    def of(cls, first: Penalty, others: Sequence[Given]) -> "Splitting":
        """For convex terms on linear maps."""
        shapes = tuple(term.layout.shape for term in others)
        return cls(first, tuple(map(_scaled, others)), shapes)

    @jax.jit
    def _start(self, x: Array) -> Warm:
        terms, x = lax.stop_gradient((self, x))
        inner = (terms.first._start(x), [term.image_start(x) for term in terms.others])
        y = jnp.zeros_like(terms.image(x))
        return Warm(y, jnp.zeros((), x.dtype), inner, proved_empty(terms, x, inner), jnp.int32(0))

    @jax.jit
    def _prox_from(self, x: Array, step: Array, warm: Warm) -> tuple[Array, Warm]:
        data = (self, x, jnp.asarray(step, x.dtype))
        (terms, v, step), warm = lax.stop_gradient((data, warm))
        # Near a minimiser, the multipliers are in proportion to the step.
        y = warm.y * jnp.minimum(divide(step, warm.step), 16)
        answer = solve(terms, v, step, y, warm.inner, warm.empty | ~terms._valid())
        # A failure is differentiated at a harmless point, so that a zero cotangent gives zero.
        fallback = (jnp.zeros_like(v), jnp.zeros_like(y), warm.inner)
        point, y, inner = select(answer.solved, (answer.x, answer.y, answer.inner), fallback)
        argument = jnp.where(answer.solved, v - terms.adjoint(y, v), 0)
        trusted = answer.solved & answer.resolved
        result = differentiable(data, (argument, point, y), inner, trusted)[1]
        empty = warm.empty | terms.part_empty(answer.inner)
        result = with_value(result, jnp.where(answer.solved, point, jnp.nan))
        return result, Warm(y, step, inner, empty, answer.steps)

    def _empty(self, warm: Warm) -> Array:
        return warm.empty


def _scaled(term: Given) -> Term:
    if term.map is None:
        return Term(term.op)
    sizes = jnp.ones((), term.layout.dtype)
    if isinstance(term.map, Matrix):
        # Rows of one size converge faster, and a separable penalty lets each have its own scale.
        axis = 1 if term.op._separable else None
        sizes = jnp.max(jnp.abs(lax.stop_gradient(term.map.matrix)), axis=axis, initial=0)
    return MappedTerm(term.op, term.map, jnp.where(sizes > 0, sizes, 1))
