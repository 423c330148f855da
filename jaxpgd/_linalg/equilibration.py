"""Units for the variables and the rows of a constrained problem, in which all are alike in size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.reductions import mean_among, peak
from jaxpgd._linalg.small import applied, times
from jaxpgd._linalg.sparse.matrix import AnyMatrix, SparseMatrix
from jaxpgd._linalg.vectors import power_of_two
from jaxpgd._tracing.control_flow import while_loop

_TRUST = 0.25  # the weight of the Hessian's word on a column, beside that of all its entries
_MOST_PASSES, _SETTLED = 40, 0.1  # the change in a logarithm at which they end


class Units(NamedTuple):
    """Powers of two. The scaled variable is x / columns, and each row is multiplied by its own."""

    columns: Array
    rows: Array


def equilibrate(diagonal: Array, matrix: AnyMatrix) -> Units:
    """Units from the Hessian's `diagonal` and the rows, whichever units these were stated in.

    Each variable gets the smaller of two: Jacobi's, and those that bring the entries of the rows
    near 1 on the geometric mean. Ruiz's iteration would keep half of a bad choice of units.
    """
    curved = diagonal != 0
    jacobi = -jnp.log(jnp.where(curved, diagonal, 1)) / 2
    jacobi -= mean_among(jacobi, curved)
    start = jnp.where(curved, jacobi, 0)
    present, logarithms = _entries_that_count(matrix, start)
    logarithms = _geometric(present, logarithms, start, curved)
    capped = jnp.minimum(logarithms, jacobi + mean_among(logarithms - jacobi, curved))
    units = power_of_two(2**0.5 * jnp.exp(jnp.where(curved, capped, logarithms)))
    lengths = applied(abs(matrix), units) / jnp.sqrt(jnp.maximum(present.sum(1), 1))
    return Units(units, 1 / power_of_two(2**0.5 * jnp.where(lengths > 0, lengths, 1)))


def scaled(matrix: AnyMatrix, units: Units) -> AnyMatrix:
    """The matrix in these units."""
    if isinstance(matrix, SparseMatrix):
        factors = matrix.of_columns(units.columns) * matrix.T.of_columns(units.rows)
        return matrix.holding(matrix.data * factors)
    return units.rows[:, None] * matrix * units.columns[None]


def _entries_that_count(matrix: AnyMatrix, start: Array) -> tuple[AnyMatrix, AnyMatrix]:
    """Ones in their places, and their logarithms.

    An entry that is lost in the rounding of its row would count as much as any other.
    """
    units = jnp.exp(start)
    least = jnp.finfo(matrix.dtype).eps ** 2 * applied(abs(matrix), units)
    if isinstance(matrix, SparseMatrix):
        sizes, units, least = abs(matrix.data), matrix.of_columns(units), matrix.T.of_columns(least)
    else:
        sizes, units, least = abs(matrix), units[None], least[:, None]
    counts = sizes * units > least
    found = counts.astype(matrix.dtype), jnp.log(jnp.where(counts, sizes, 1))
    if isinstance(matrix, SparseMatrix):
        return matrix.holding(found[0]), matrix.holding(found[1])
    return found


def _geometric(present: AnyMatrix, logarithms: AnyMatrix, start: Array, curved: Array) -> Array:
    """The logarithms of the columns' factors, by least squares on those of the entries.

    Tiny entries drag down the mean of their row, and with it a column that is in few others. So a
    `curved` column leans to `start`.
    """
    counts = present.sum(0)
    rows = logarithms.sum(1), jnp.maximum(present.sum(1), 1)
    trust = jnp.where(curved, _TRUST * counts, 0)
    columns = logarithms.sum(0) - trust * start, jnp.maximum(counts + trust, 1)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, k, _ = carry
        of_rows = (rows[0] + applied(present, old)) / rows[1]
        new = (times(of_rows, present) - columns[0]) / columns[1]
        new = jnp.where(counts > 0, new, old)
        return new, k + 1, (peak(new - old) > _SETTLED) & (k < _MOST_PASSES)

    return while_loop(lambda carry: carry[2], sweep, (start, jnp.int32(0), jnp.array(True)))[0]
