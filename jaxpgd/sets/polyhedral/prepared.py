"""Linear constraints as a set that is ready to project onto."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._contracts.operator import Requirements, Set
from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.primal_dual.nearest import Nearest, nearest
from jaxpgd._engine.status import Status
from jaxpgd._linalg.small import applied
from jaxpgd._linalg.vectors import all_finite, largest
from jaxpgd.derivatives.projection import differentiable
from jaxpgd.sets.box import Box
from jaxpgd.sets.polyhedral.limits import check_batch


class Prepared(Set):
    """What `Polyhedron` and `Transport` become. The rows are dummies unless `possible`."""

    rows: Rows
    possible: Array

    def __post_init__(self) -> None:
        """The public set has converted and checked its parameters."""

    def _requirements(self) -> Requirements:
        yield self.possible, "the parameters are impossible"

    def _start(self, x: Array) -> Nearest:
        return Nearest.cold(self.rows)

    def _prox_from(self, x: Array, step: Array, warm: Nearest) -> tuple[Array, Nearest]:
        z, _, found = project(self.rows, x.ravel(), warm)
        return z.reshape(x.shape), found

    def _empty(self, warm: Nearest) -> Array:
        return warm.status == Status.INVALID.value

    def _contains(self, x: Array, tol: Array) -> Array:
        """No constraint is violated by more than moving each entry by `tol` could mend."""
        rows, x, tol, info = self.rows, x.ravel(), jnp.max(tol), jnp.finfo(x.dtype)
        length = jnp.sqrt(jnp.sum(jnp.abs(x))) * jnp.sqrt(largest(x))
        rounding = (4 + math.sqrt(x.size)) * float(info.eps) * length + info.tiny
        allowed = tol * applied(abs(rows.matrix), jnp.ones_like(x)) + rounding
        within = jnp.abs(x - jnp.clip(x, *rows.bounds)) <= tol
        return jnp.all(rows.violation(x) <= allowed) & jnp.all(within) & all_finite(x)


def box_if(possible: Array, x: Array, lower: ArrayLike, upper: ArrayLike) -> Box:
    """What is left without rows or without variables: a box, which is invalid unless `possible`."""
    lower, upper = jnp.asarray(lower, x.dtype), jnp.asarray(upper, x.dtype)
    return Box()._replace(lower=jnp.where(possible, lower, jnp.nan), upper=upper)


@jax.jit
def project(rows: Rows, x: Array, warm: Nearest) -> tuple[Array, Array, Nearest]:
    """The projection and the rows' multipliers, which are NaN on failure; and a warm state."""
    # An infinite entry is a mask: it pins its variable to the bound on that side.
    bound = jnp.where(x < 0, *rows.bounds)
    pinned = jnp.isinf(x) & jnp.isfinite(bound)
    x = jnp.where(pinned, bound, x)
    if rows.lower is not None or rows.upper is not None:
        lower, upper = (jnp.where(pinned, bound, own) for own in rows.bounds)
        rows = rows._replace(lower=lower, upper=upper)

    found = nearest(*lax.stop_gradient((rows, x, warm)))
    solved = check_batch(found.status <= Status.STALLED.value, rows)
    # A failure is differentiated at harmless values, so that masking it leaves no NaN behind.
    z, y = differentiable(rows, x, *(jnp.where(solved, v, 0) for v in found[:2]))
    # That the masks leave no point says nothing of the set.
    status = jnp.where(jnp.any(pinned) & ~solved, Status.NONFINITE.value, found.status)
    z, y = (jnp.where(solved, v, jnp.nan) for v in (z, y))
    return z, y, found._replace(status=status)
