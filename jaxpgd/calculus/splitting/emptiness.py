"""Whether the domains of the terms have a point in common."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._linalg.vectors import dot, norm, unit
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd.calculus.splitting.terms import MappedTerm, Terms

MAX_STEPS = 20_000


class _State(NamedTuple):
    x: Array
    ahead: Array
    run: Array
    inner: PyTree
    empty: Array
    stop: Array
    steps: Array


def proved_empty(terms: Terms, like: Array, inner: PyTree) -> Array:
    """Minimise the distance from K x to the domain of h, over the domain of g.

    If a projected gradient step has length `move` where the distance is `gap`, no common point is
    nearer than about gap^2 / move. The verdict is "empty" once that is gap / sqrt(eps), with the
    rounding error counted in `move`. So gaps below sqrt(eps) times the sets' size stay undecided.
    """
    fenced = [term for term in terms.others if term.op._restricts]
    mapped = any(isinstance(term, MappedTerm) for term in fenced)
    if len(fenced) + terms.first._restricts < 2 and not mapped:
        return jnp.array(False)
    eps = float(jnp.finfo(like.dtype).eps)
    zero = jnp.zeros((), like.dtype)  # at this step a prox projects onto the domain

    def iterate(s: _State) -> _State:
        image = terms.image(s.ahead)
        p, others = terms.image_prox(image, zero, s.inner[1])
        descent = terms.adjoint(image - p, like) / len(terms.others)
        x, first = terms.first._prox_from(s.ahead - descent, zero, s.inner[0])
        gap, move = norm(image - p), norm(x - s.ahead)
        size = jnp.maximum(jnp.maximum(norm(x), norm(p)), jnp.asarray(terms._magnitude(), x.dtype))
        empty = move + eps * size < eps**0.5 * gap
        hopeless = ~(gap + move > eps**0.5 * size)
        one = unit(size)
        run = jnp.where(dot((s.ahead - x) / one, (x - s.x) / one) > 0, 0, s.run + 1)
        stop = empty | hopeless | (s.steps >= MAX_STEPS)
        ahead = x + run / (run + 3) * (x - s.x)
        return _State(x, ahead, run, (first, others), empty, stop, s.steps + 1)

    origin, no = jnp.zeros_like(like), jnp.array(False)
    start = _State(origin, origin, zero, inner, no, no, jnp.int32(0))
    end = while_loop(lambda s: ~s.stop, iterate, start)
    return end.empty | terms.part_empty(end.inner)
