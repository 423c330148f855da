"""The prox of a sum, however far the point is from the constraints and however long the step.

Far from a small set, dual ascent is slow, and x drowns in the rounding error of v. But for any
fraction c, the answer also satisfies

    x = prox(x + c (v - x), c step),

which is a well-scaled problem if c is small enough. Iterating that equation is the proximal point
method: it contracts quickly on curved boundaries and ends at a vertex after finitely many passes.
On a flat face it crawls, so c grows back towards 1 whenever progress is slow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._linalg.vectors import divide, largest, norm
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd.calculus.splitting.ascent import MAX_STEPS, ascend, unmasked
from jaxpgd.calculus.splitting.terms import Terms

TOO_REMOTE = 256
COMFORTABLE = 16  # the remoteness that a shortened problem is given
MAX_SHORTENINGS = 24
MAX_PASSES = 200


class Answer(NamedTuple):
    """A prox with its multipliers."""

    x: Array
    y: Array
    inner: PyTree
    solved: Array
    resolved: Array  # x can be told from the rounding error of v and y, as derivatives need
    steps: Array


class _Plan(NamedTuple):
    """The next pass."""

    anchor: Array
    fraction: Array  # c; 0 once x is known and only has to be moved into the sets
    moved: Array  # by the last pass
    shortenings: Array
    passes: Array
    go: Array


def solve(terms: Terms, v: Array, step: Array, y: Array, inner: PyTree, skip: Array) -> Answer:
    """The prox of `step * terms` at `v`, starting from `y`. With `skip` it fails at once."""
    budget = jnp.where(skip, 0, MAX_STEPS)
    if not terms._restricts:
        end, review = ascend(terms, v, step, (y, inner), budget, jnp.inf)
        return Answer(end.x, end.y, end.inner, review.solved, review.solved, end.steps)
    eps = float(jnp.finfo(v.dtype).eps)

    def one_pass(carry: tuple[Answer, _Plan]) -> tuple[Answer, _Plan]:
        last, plan = carry
        c, tidying = plan.fraction, plan.fraction == 0
        point = jnp.where(c == 1, v, plan.anchor + jnp.where(tidying, 0, c * (v - plan.anchor)))
        limit = jnp.where(~tidying & (plan.shortenings < MAX_SHORTENINGS), TOO_REMOTE, jnp.inf)
        start = (c * last.y, last.inner)
        end, review = ascend(terms, point, c * step, start, budget - last.steps, limit)
        size, reach = largest(end.x), jnp.maximum(largest(unmasked(point)), largest(end.y))

        remote = review.remoteness > limit
        moved = largest(end.x - plan.anchor)
        slow = ~remote & (moved > plan.moved / 3)
        # A pass is accurate relative to the length of its point, so slow may mean finished.
        extent = jnp.maximum(jnp.maximum(reach, size), jnp.where(slow, norm(unmasked(point)), 0))
        settled = (c == 1) | tidying | (moved <= 8 * eps * extent)
        found = review.solved & ~remote & settled
        fraction = jnp.where(slow, jnp.minimum(4 * c, 1), c)
        fraction = jnp.where(remote, c * divide(COMFORTABLE, review.remoteness), fraction)
        # At the tip of a cone every v is remote, however short. So those count for more.
        pulled = remote & (largest(end.y) < 4 * largest(unmasked(point)))
        shortenings = plan.shortenings + jnp.where(pulled, MAX_SHORTENINGS // 3, remote)
        shortenings = jnp.where(slow, MAX_SHORTENINGS, shortenings)

        # An x that is accurate only relative to v may lie outside a set, and is projected again.
        allowed = eps**0.5 / 32 * jnp.maximum(size, terms._magnitude())
        solved = found & (terms.violation(end.residual) <= allowed)
        noise = size <= 16 * eps * reach
        y = jnp.where(tidying, last.y, divide(end.y, c))
        sharp = 256 * eps * divide(reach, c) <= size
        resolved = jnp.where(tidying, last.resolved, (c == 1) | noise | sharp)
        go = ~solved & (review.solved | remote) & (plan.passes < MAX_PASSES)
        return (
            Answer(end.x, y, end.inner, solved, resolved, last.steps + end.steps),
            _Plan(
                jnp.where(found & noise & ~tidying, 0, end.x),
                jnp.where(found, 0, jnp.maximum(fraction, jnp.finfo(v.dtype).tiny / eps)),
                jnp.where(remote, jnp.inf, moved),
                shortenings,
                plan.passes + 1,
                go,
            ),
        )

    no, none, one = jnp.array(False), jnp.int32(0), jnp.ones((), v.dtype)
    plan = _Plan(jnp.zeros_like(v), one, one * jnp.inf, none, none, ~no)
    return while_loop(lambda c: c[1].go, one_pass, (Answer(v, y, inner, no, no, none), plan))[0]
