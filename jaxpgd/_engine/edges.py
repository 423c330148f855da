"""The way back from an edge of the set where f is not finite, as x log x is not at zero.

The start is moved towards the mean of the projections of scattered points, which lies inside a
convex set. A later iterate is moved towards the last one at which f was finite.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.probes import probe_row
from jaxpgd._linalg.reductions import peaks

MOST_RETREATS = 40


class Fallback(NamedTuple):
    """Where to retreat to."""

    x: Array  # the last iterate with a finite f, or else the start
    known: Array  # whether there was one
    retreats: Array

    def scattered(self) -> Array:
        """The next point to project: near the origin or near the start, in turn."""
        x, k = self.x, self.retreats
        (size,) = peaks(x)
        spread = jnp.where(size > 0, size, 1)
        noise = probe_row(k, x.size, x.dtype)
        # The first is positive and nearly even, which suits an orthant and a simplex.
        even = 1 + noise / (4 * max(x.size, 1))
        return jnp.where(k % 2 == 0, 0, x) + spread * jnp.where(k == 0, even, noise)

    def retreat(self, x: Array, landing: Array) -> Array:
        """The point to try after x, at which f is not finite. `scattered` has this `landing`."""
        share = jnp.where(self.known, 0.5, 1 / (self.retreats + 2).astype(x.dtype))
        return x + share * (jnp.where(self.known, self.x, landing) - x)

    def after(self, x: Array, finite: Array) -> "Fallback":
        """The fallback after a test at x."""
        retreats = self.retreats + (~finite).astype(jnp.int32)
        return Fallback(jnp.where(finite, x, self.x), self.known | finite, retreats)
