"""The prox of g(x) + h(K x) at v, by accelerated ascent on its dual.

Multipliers y give the point x = prox_g(v - K'y), which is the answer once the residual

    r = K x - prox_h(K x + y)

vanishes. The iteration y <- y + r is the proximal gradient method on the dual, and for two sets it
is Dykstra's. Momentum with restarts (FISTA) takes the square root of its number of steps.

Whatever y is, x is the exact prox of a problem whose h is shifted by r, at a point K'r from v.
So the residual is a backward error, and it alone decides whether a solve succeeded.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._linalg.vectors import divide, dot, largest, select, stack, unit
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd.calculus.splitting.terms import Terms

MAX_STEPS = 100_000


class Iterate(NamedTuple):
    """Where the iteration stands."""

    x: Array
    y: Array  # which gave x
    residual: Array
    velocity: Array
    run: Array  # steps since the momentum was dropped
    inner: PyTree  # the warm states of g and of h
    steps: Array


class Review(NamedTuple):
    """What is measured only every few steps, since sums cost more than the steps do."""

    unit: Array  # of length, in which no square overflows
    record: Array  # the last residual that halved the record
    record_step: Array
    remoteness: Array  # how many times larger than x the forces on it are
    solved: Array
    stop: Array


def ascend(
    terms: Terms,
    v: Array,
    step: Array,
    start: tuple[Array, PyTree],
    max_steps: ArrayLike,
    max_remoteness: ArrayLike,
) -> tuple[Iterate, Review]:
    """Iterate from the multipliers and warm states in `start`, until solved or past a limit."""
    eps = float(jnp.finfo(v.dtype).eps)
    count = len(terms.others)  # bounds the square of the norm of K
    source, magnitude = unmasked(v), jnp.asarray(terms._magnitude(), v.dtype)

    def advance(s: Iterate, one: Array) -> Iterate:
        y = s.y + (s.velocity + s.residual / count)
        x, first = terms.first._prox_from(v - terms.adjoint(y, v), step, s.inner[0])
        image = terms.image(x)
        p, others = terms.image_prox(image + count * y, count * step, s.inner[1])
        residual = image - p
        # Kept apart from y, the velocity gathers residuals that are too small to change y.
        velocity = s.velocity + residual / count
        run = jnp.where(dot(residual / one, velocity / one) < 0, 0, s.run + 1)
        velocity *= run / (run + 3)
        return Iterate(x, y, residual, velocity, run, (first, others), s.steps + 1)

    def judge(s: Iterate, last: Review) -> Review:
        one = unit(stack([largest(source), largest(s.x), largest(s.y), magnitude]))
        length = lambda a: jnp.sqrt(dot(a / one, a / one))
        steps, error, force = s.steps.astype(v.dtype), length(s.residual), length(s.y)
        scale = jnp.maximum(length(source), length(s.x))
        # The error in x is the residual times a condition number, which the steps taken reflect.
        exact = error * (1 + steps / 16) <= 4 * eps * scale

        # Short of that, a solve ends when its residual is acceptable and no longer falls quickly.
        # What is acceptable grows with the steps, as curved terms can take thousands for a digit.
        relative = jnp.maximum(32 * eps, jnp.clip(1e-13 * steps, 1e-12, 1e-9))
        # A set's own size may limit the accuracy, but that excuse has to wait.
        scale = jnp.maximum(scale, jnp.where(s.steps > 200, magnitude / one, 0))
        solved = error <= relative * scale + jnp.minimum(4 * eps * force, eps**0.5 * scale)
        better = error * one < last.record / 2
        record, since = select(better, (error * one, s.steps), (last.record, last.record_step))
        stalled = s.steps - since > 20 + jnp.minimum(since, 1000 + since // 8)

        pull = jnp.maximum(largest(source - s.x), largest(terms.adjoint(s.y, v)))
        slip = largest(s.residual)
        remoteness = jnp.where(slip == 0, 0, divide(pull, jnp.maximum(largest(s.x), slip)))
        beyond = ~(error < jnp.inf) | (s.steps >= max_steps) | (remoteness > max_remoteness)
        return Review(one, record, since, remoteness, solved, beyond | solved & (exact | stalled))

    def stretch(carry: tuple[Iterate, Review]) -> tuple[Iterate, Review]:
        state, review = carry
        until = state.steps + jnp.minimum(1 + state.steps // 4, 16)
        state = while_loop(lambda s: s.steps < until, lambda s: advance(s, review.unit), state)
        return state, judge(state, review)

    y, inner = start
    still, zero, none = jnp.zeros_like(y), jnp.zeros((), v.dtype), jnp.int32(0)
    state = Iterate(v, y, still, still, zero, inner, none)
    review = Review(zero + 1, zero + jnp.inf, none, zero, jnp.array(False), none >= max_steps)
    return while_loop(lambda carry: ~carry[1].stop, stretch, (state, review))


def unmasked(v: Array) -> Array:
    """v without its infinite entries, which a set such as the simplex takes as masked."""
    return jnp.where(jnp.isinf(v), 0, v)
