"""Units for the variables and the rows of a constrained problem, in which all are alike in size."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._linalg.linear_maps import Products
from jaxpgd._linalg.reductions import line_totals, peak, total, totals
from jaxpgd._linalg.small import applied, times
from jaxpgd._linalg.sparse.chain import Chain, least_weight
from jaxpgd._linalg.sparse.matrix import AnyMatrix, SparseMatrix
from jaxpgd._linalg.vectors import divide, power_of_two, rough_log
from jaxpgd._tracing.control_flow import while_loop

_TRUST = 0.25  # the weight of the Hessian's word on a column, beside that of all its entries
_ROUGH, _APART = 16, 128  # factors by which an estimate from probes may be off, and by which not
_MOST_PASSES, _LEAST_CHANGE = 40, 0.1  # the change in a logarithm at which they end


class Units(NamedTuple):
    """Powers of two. The scaled variable is x / columns, and each row is multiplied by its own."""

    columns: Array
    rows: Array


def equilibrate(
    diagonal: Array,
    matrix: AnyMatrix | Products,
    of_rows: Callable[[Array], Array],
    *,
    every: bool = False,
) -> Units:
    """Units from the Hessian's `diagonal` and the rows, whichever units these were stated in.

    Each variable gets the smaller of two: Jacobi's, and those that bring the entries of the rows
    near 1 on the geometric mean. Ruiz's iteration would keep half of a bad choice of units.
    `of_rows` gives the units of rows from their lengths. With `every`,
    an entry counts however small it is.
    """
    entries: _Entries | _LineSums
    if isinstance(matrix, Products):  # Then the diagonal is an estimate too.
        entries = _LineSums(matrix, of_rows, trusts_diagonal=False)
    elif every and isinstance(matrix, Chain):
        entries = _LineSums(matrix, of_rows, trusts_diagonal=True)
    else:
        entries = _Entries(matrix, every)
    curved = diagonal != 0
    jacobi = -jnp.log(jnp.where(curved, diagonal, 1)) / 2
    share = 1 / jnp.maximum((sums := totals(jacobi, curved.astype(jacobi.dtype)))[1], 1)
    jacobi -= share * sums[0]
    start = jnp.where(curved, jacobi, 0)
    logarithms = entries.logarithms(start, curved)
    capped = jnp.minimum(
        logarithms, jacobi + share * total(jnp.where(curved, logarithms - jacobi, 0))
    )
    units = power_of_two(jnp.exp(jnp.where(curved, capped, logarithms) + 0.35))
    return Units(units, of_rows(entries.lengths(units)))


def levelled(lengths: Array, power: int = 1) -> Array:
    """Rough lengths to a `power`, with those that may be as large as the largest raised to it."""
    top = peak(lengths)
    raised = jnp.minimum(_ROUGH**power * lengths, top)
    return jnp.where(_APART**power * lengths >= top, raised, lengths)


def of_the_rows(matrix: AnyMatrix) -> Units:
    """Units that leave x as it is, and give each row about the length 1."""
    ones = jnp.ones(matrix.shape[1], matrix.dtype)
    return Units(ones, 1 / rounded_lengths(_Entries(matrix, False).lengths(ones)))


def rounded_lengths(lengths: Array) -> Array:
    """The nearest powers of two, and 1 for a length of zero."""
    return power_of_two(2**0.5 * jnp.where(lengths > 0, lengths, 1))


def scaled(matrix: AnyMatrix, units: Units) -> AnyMatrix:
    """The matrix in these units."""
    if isinstance(matrix, Chain):
        return matrix.scaled(*units)
    if isinstance(matrix, SparseMatrix):
        factors = matrix.of_columns(units.columns) * matrix.T.of_columns(units.rows)
        return matrix.holding(matrix.data * factors)
    return units.rows[:, None] * matrix * units.columns[None]


class _Entries:
    """Ones in the places of the entries, with the counts and the sums of their logarithms.

    An entry that is lost in the rounding of its row would count like any other, so it is left out.
    """

    def __init__(self, matrix: AnyMatrix, every: bool) -> None:
        self.matrix = matrix
        if isinstance(matrix, Chain):
            self._of_paths(matrix)
            return
        sizes, slight = abs(matrix), 0 if every else float(jnp.finfo(matrix.dtype).eps) ** 2
        sparse = isinstance(matrix, SparseMatrix)
        if sparse:
            sizes, whole = sizes.data, matrix.T.of_columns(sizes.sum(1))
        else:
            whole = line_totals([sizes], 1)[0][:, None]
        counts = sizes > slight * whole
        both = [counts.astype(matrix.dtype), rough_log(jnp.where(counts, sizes, 1))]
        self.present = matrix.holding(both[0]) if sparse else both[0]
        of_lines = lambda axis: (
            [matrix.holding(v).sum(axis) for v in both] if sparse else line_totals(both, axis)
        )
        self.of_columns, self.of_rows = of_lines(0), of_lines(1)

    def logarithms(self, start: Array, curved: Array) -> Array:
        """The logarithms of the columns' factors, by least squares on those of the entries.

        Tiny entries drag down the mean of their row, and with it a column that is in few others. So
        a `curved` column leans to `start`.
        """
        (counts, sums), (widths, of_rows), present = (
            self.of_columns,
            self.of_rows,
            self.present,
        )
        trust = jnp.where(curved, _TRUST * counts, 0)
        offset = jnp.where(counts > 0, trust * start - sums, start)
        weight = jnp.where(counts > 0, counts + trust, 1)

        def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            old, left = carry
            means = (of_rows + applied(present, old)) / jnp.maximum(widths, 1)
            new = (times(means, present) + offset) / weight
            return new, jnp.where(peak(new - old) > _LEAST_CHANGE, left - 1, 0)

        return while_loop(lambda carry: carry[1] > 0, sweep, (start, jnp.int32(_MOST_PASSES)))[0]

    def lengths(self, columns: Array) -> Array:
        """About the length of each row, with these factors on the columns. Nothing is squared."""
        return applied(abs(self.matrix), columns) * lax.rsqrt(jnp.maximum(self.of_rows[0], 1))

    def _of_paths(self, chain: Chain) -> None:
        """Each path counts as an entry. The product rule adds up the logarithms along it."""
        sizes = jnp.abs(chain.links.data)
        counts = sizes > 2 * least_weight(sizes.dtype)
        ones, logarithms = counts.astype(sizes.dtype), jnp.log(jnp.where(counts, sizes, 1))

        def of_rows(chain: Chain) -> Sequence[Array]:
            sums = lambda weights: chain.holding(weights)(jnp.ones(chain.shape[1], sizes.dtype))
            return jax.jvp(sums, (ones,), (logarithms,))

        self.present, self.of_columns, self.of_rows = (
            chain.holding(ones),
            of_rows(chain.T),
            of_rows(chain),
        )


class _LineSums:
    """The same from the sums of the lines, where single entries say too little.

    They are unknown in a product. And along a chain of sparse tangents, slopes that are small by
    chance would compound.
    """

    def __init__(
        self, matrix: Chain | Products, of_rows: Callable[[Array], Array], *, trusts_diagonal: bool
    ) -> None:
        self.sizes: Any = abs(matrix)
        self.of_rows, self.trusts_diagonal = of_rows, trusts_diagonal

    def logarithms(self, start: Array, curved: Array) -> Array:
        """The logarithms of factors that give the columns like sums, once the rows have them."""
        sums = self.sizes.T(self.of_rows(self.lengths(jnp.ones_like(start))))
        sums = divide(sums, peak(sums))
        if self.trusts_diagonal:  # A short time step is no unit for a control.
            on_f = jnp.where(curved, jnp.exp(-start), 0)
            sums = jnp.maximum(sums, divide(on_f, peak(on_f)))
        return jnp.where(sums > 0, -jnp.log(levelled(sums)), start)

    def lengths(self, columns: Array) -> Array:
        """About the length of each row, with these factors on the columns."""
        return self.sizes(columns)
