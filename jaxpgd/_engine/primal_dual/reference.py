"""The sizes that the data suggest, before any step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.program import Program
from jaxpgd._engine.settings import least_size
from jaxpgd._linalg.reductions import gauged
from jaxpgd._linalg.vectors import divide, rough_log, stack

_ENDLESS = 1e9  # a limit from which it may stand for infinity, and so suggests no size


class Reference(NamedTuple):
    """Typical magnitudes are geometric means, which a few huge numbers do not move."""

    size: Array  # of x
    cost: Array  # of the entries of a quadratic's linear part
    curvature: Array  # and of its diagonal

    @classmethod
    def of(cls, program: Program, x: Array) -> "Reference":
        """The sizes for a start within its bounds. `size` is NaN if the data hold one."""
        quadratic, zero = program.origin, jnp.zeros_like(x)
        constant = 0 if program.quadratic is None else program.quadratic.value
        slopes = zero if quadratic is None else jnp.abs(quadratic.gradient)
        curvatures = zero if quadratic is None else quadratic.hessian.entries
        limits, violations = program.distances(x)
        known = (limits > 0) & (limits < _ENDLESS)
        logarithms = rough_log(jnp.where(known, limits, 1))
        (start, needed, steepest, linear), (costs, sizes, curvature, *counts) = gauged(
            [jnp.abs(x), violations, slopes, jnp.where(curvatures == 0, slopes, 0)],
            [
                jnp.log(jnp.where(slopes == 0, 1, slopes)),
                logarithms,
                curvatures,
                *(v.astype(x.dtype) for v in (slopes != 0, known, curvatures != 0)),
            ],
        )
        # The upper half of the limits, since too small a guess costs more steps than too large.
        upper = known & (counts[1] * (logarithms + 1) >= sizes)
        sizes, counts[1] = gauged([], [jnp.where(upper, logarithms, 0), upper.astype(x.dtype)])[1]
        means = divide(
            stack([costs, sizes, curvature, steepest * counts[2]]), stack([*counts, curvature])
        )
        cost, typical = jnp.exp(means[:2])
        # No larger than the minimiser without constraints, and no smaller than they need.
        unconstrained = jnp.where((linear > 0) | (curvature == 0), jnp.inf, means[3])
        size = jnp.where(counts[1] > 0, jnp.minimum(typical, unconstrained), unconstrained)
        size = jnp.maximum(jnp.where(size == jnp.inf, 0, size), jnp.maximum(start, needed))
        size = jnp.where(size > 0, jnp.maximum(size, least_size(x.dtype)), typical)
        size += 0 * (constant + costs + start)
        return cls(size, jnp.where(counts[0] > 0, cost, 0), means[2])
