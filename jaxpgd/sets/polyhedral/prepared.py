"""Linear constraints as a set that is ready to project onto."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._contracts.operator import Requirements, Set
from jaxpgd._linalg.vectors import all_finite, largest
from jaxpgd.sets.box import Box
from jaxpgd.sets.polyhedral.active_set import cold, nearest
from jaxpgd.sets.polyhedral.constraints import Constraints
from jaxpgd.sets.polyhedral.derivative import differentiable
from jaxpgd.sets.polyhedral.limits import check_batch
from jaxpgd.sets.polyhedral.pivots import COLD, EMPTY, SOLVED, Search


class Prepared(Set):
    """What `Polyhedron` and `Transport` become. If not `possible`, the constraints are dummies."""

    constraints: Constraints
    possible: Array

    def __post_init__(self) -> None:
        """The public set has converted and checked its parameters."""

    def _requirements(self) -> Requirements:
        yield self.possible, "the parameters are impossible"

    def _start(self, x: Array) -> Search:
        return cold(self.constraints)

    def _prox_from(self, x: Array, step: Array, warm: Search) -> tuple[Array, Search]:
        z, _, search = project(self.constraints, x.ravel(), warm)
        return z.reshape(x.shape), search

    def _empty(self, warm: Search) -> Array:
        return warm.status == EMPTY

    def _contains(self, x: Array, tol: Array) -> Array:
        """No constraint is violated by more than moving each entry by `tol` could mend."""
        constraints, x = self.constraints, x.ravel()
        tol = jnp.max(tol)
        of_rows, of_bounds = constraints.split(constraints.excess(constraints.apply(x)))
        rounding = constraints.rounding(jnp.sqrt(jnp.sum(jnp.abs(x))) * jnp.sqrt(largest(x)))
        allowed = tol * constraints.rows.spread(x.dtype) + 2 * rounding
        return jnp.all(of_rows <= allowed) & jnp.all(of_bounds <= tol) & all_finite(x)


def box_if(possible: Array, x: Array, lower: ArrayLike, upper: ArrayLike) -> Box:
    """What is left without rows or without variables: a box, which is invalid unless `possible`."""
    lower, upper = jnp.asarray(lower, x.dtype), jnp.asarray(upper, x.dtype)
    return Box()._replace(lower=jnp.where(possible, lower, jnp.nan), upper=upper)


@jax.jit
def project(constraints: Constraints, x: Array, warm: Search) -> tuple[Array, Array, Search]:
    """The projection and its multipliers, which are NaN on failure, and the next warm state."""
    # An infinite entry is a mask: it pins its variable to the bound on that side.
    pull = constraints.stacked(jnp.where(jnp.isinf(x), x, 0))
    bound = constraints.limit(pull)
    pinned = (pull != 0) & jnp.isfinite(bound)
    low, high = (jnp.where(pinned, bound, v) for v in (constraints.low, constraints.high))
    x = jnp.where(constraints.split(pinned)[1], constraints.split(bound)[1], x)
    constraints = constraints._replace(low=low, high=high)

    search = nearest(*lax.stop_gradient((constraints, x, warm)))
    solved = check_batch(search.status == SOLVED, constraints.rows.workspace)
    # A failure is differentiated at harmless values, so that masking it leaves no NaN behind.
    clean = lambda leaf: jnp.where(solved, leaf, 0)
    found = clean(search.z), clean(search.multipliers)
    working = search.working._replace(factor=clean(search.working.factor))
    z, multipliers = differentiable(constraints, x, found, working)
    # That the masks leave no point says nothing of the set.
    status = jnp.where(jnp.any(pinned) & ~solved, COLD, search.status)
    z, multipliers = (jnp.where(solved, v, jnp.nan) for v in (z, multipliers))
    return z, multipliers, search._replace(status=status)
