"""Units for the variables and the rows of a constrained problem, in which all are alike in size."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.reductions import mean_among, peak
from jaxpgd._linalg.small import applied, times
from jaxpgd._tracing.control_flow import while_loop

_MOST_PASSES, _SETTLED = 40, 0.1  # the change in a logarithm at which they end


class Metric(NamedTuple):
    """Nothing is rescaled, which a Cholesky factor would not notice: these only weigh entries."""

    units: Array  # of x
    lengths: Array  # of the rows, in those units
    curvature: Array  # the Hessian's mean diagonal entry, likewise

    def of_point(self, x: Array) -> Array:
        """The size of a point or a move."""
        return peak(x / self.units)

    def of_force(self, gradient: Array) -> Array:
        """The size of a gradient."""
        return peak(gradient * self.units)

    def of_rows(self, violation: Array) -> Array:
        """The size of a move that would mend the worst row."""
        return peak(violation / self.lengths)


def equilibrate(diagonal: Array, matrix: Array) -> Metric:
    """Units from the Hessian's `diagonal` and the rows, whichever units these were stated in.

    Each variable gets the smaller of two: Jacobi's, and those that bring the entries of the rows
    near 1 on the geometric mean. Ruiz's iteration would keep half of a bad choice of units.
    """
    curved, roots = diagonal != 0, jnp.sqrt(jnp.abs(diagonal))
    jacobi = -jnp.log(jnp.where(curved, roots, 1))
    jacobi -= mean_among(jacobi, curved)
    logarithms = _geometric(matrix, jnp.where(curved, jacobi, 0))
    capped = jnp.minimum(logarithms, jacobi + mean_among(logarithms - jacobi, curved))
    units = jnp.exp(jnp.where(curved, capped, logarithms))
    lengths = applied(jnp.abs(matrix), units) / math.sqrt(len(units))
    lengths = jnp.where(lengths > 0, lengths, peak(units))
    return Metric(units, lengths, mean_among(jnp.square(roots * units), curved))


def _geometric(matrix: Array, start: Array) -> Array:
    """The logarithms of the columns' factors, by least squares on those of the entries."""
    # An entry that is lost in the rounding of its row would count as much as any other.
    sizes = jnp.abs(matrix) * jnp.exp(start)
    counts = sizes > jnp.finfo(matrix.dtype).eps ** 2 * jnp.sum(sizes, axis=1, keepdims=True)
    present, logarithms = (
        counts.astype(matrix.dtype),
        jnp.log(jnp.where(counts, jnp.abs(matrix), 1)),
    )
    rows, columns = (
        (jnp.sum(logarithms, axis), jnp.maximum(jnp.sum(present, axis), 1)) for axis in (1, 0)
    )

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, k, _ = carry
        of_rows = (rows[0] + applied(present, old)) / rows[1]
        new = (times(of_rows, present) - columns[0]) / columns[1]
        new = jnp.where(jnp.any(counts, axis=0), new, old)
        return new, k + 1, (peak(new - old) > _SETTLED) & (k < _MOST_PASSES)

    return while_loop(lambda carry: carry[2], sweep, (start, jnp.int32(0), jnp.array(True)))[0]
