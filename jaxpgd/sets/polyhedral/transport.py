"""Matrices with given row and column sums."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._contracts.operator import LOG_ZERO, Penalty, Requirements, Set
from jaxpgd._contracts.rows import Rows
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.vectors import divide
from jaxpgd.sets.polyhedral.limits import MOST_ENTRIES
from jaxpgd.sets.polyhedral.prepared import Prepared, box_if
from jaxpgd.sets.polyhedral.sinkhorn import sinkhorn

# Enough for sums that were normalised in single precision.
_IMBALANCE = 1e-5


class Transport(Set):
    """The set of matrices {X : X >= 0, X 1 = row_sums, X' 1 = column_sums}.

    The two totals must agree to a relative 1e-5; `column_sums` is rescaled to remove the rest.
    An entry of -inf in x is masked: it projects to 0.

    >>> Transport([1.0, 3.0], [2.0, 2.0]).project(jnp.eye(2) / 2).round(5)
    Array([[0.75, 0.25],
           [1.25, 1.75]], dtype=float32)
    """

    row_sums: PyTree
    column_sums: PyTree

    _geometry = "simplex"
    _traits = Trait.FIXED_SUM

    def _requirements(self) -> Requirements:
        for name in ("row_sums", "column_sums"):
            sums = getattr(self, name)
            yield (sums >= 0) & (sums < math.inf), f"{name} must be finite and at least 0"
        if np.ndim(self.row_sums) == np.ndim(self.column_sums) == 1:
            supply, demand = self.row_sums.sum(), self.column_sums.sum()
            agree = abs(supply - demand) <= _IMBALANCE * supply
            yield agree, "row_sums and column_sums must have the same total"

    def _bind(self, layout: Layout) -> Penalty:
        shape = _matrix_shape("Transport", layout)
        fitted = {}
        for name, count in zip(("row_sums", "column_sums"), shape, strict=True):
            sums = getattr(self, name)
            if np.shape(sums) not in ((), (count,)):
                raise ValueError(
                    f"Transport's {name} must be one number or have shape ({count},) for an x of "
                    f"shape {shape}, but has shape {np.shape(sums)}."
                )
            fitted[name] = jnp.broadcast_to(jnp.asarray(sums, layout.dtype), count)
        return self._replace(**fitted)

    def _prepare(self, x: Array) -> Penalty:
        valid = self._valid()
        if not x.size:
            return box_if(valid, x, 0.0, math.inf)
        supply, demand = (jnp.where(valid, v, 0) for v in (self.row_sums, self.column_sums))
        demand = demand * divide(jnp.sum(supply), jnp.sum(demand))
        sums = _Sums(x.shape[0], x.shape[1], x.dtype)
        given = Rows(
            sums,
            sums.scaled(supply, demand),
            jnp.zeros(x.size, x.dtype),
            None,
            None,
            None,
            sum(x.shape),
        )
        return _PreparedTransport(given, valid, supply, demand)


class Birkhoff(Set):
    """The doubly stochastic matrices, {X : X >= 0, X 1 = 1, X' 1 = 1}.

    >>> Birkhoff().project(jnp.array([[1.0, 0.0], [0.0, 0.0]])).round(5)
    Array([[0.75, 0.25],
           [0.25, 0.75]], dtype=float32)
    """

    _geometry = "simplex"
    _traits = Trait.FIXED_SUM

    def _bind(self, layout: Layout) -> Penalty:
        shape = _matrix_shape("Birkhoff", layout)
        if shape[0] != shape[1]:
            raise ValueError(
                f"Birkhoff needs a square x, but x has shape {shape}. For a rectangle use "
                "Transport(row_sums, column_sums)."
            )
        return Transport(1.0, 1.0)._bind(layout)


def _matrix_shape(owner: str, layout: Layout) -> tuple[int, ...]:
    if len(layout.shape) != 2:
        raise ValueError(
            f"{owner} needs x to be one matrix, but x holds the shapes {list(layout.shapes)}. For "
            "a batch use jax.vmap, and for one leaf of a pytree use jaxpgd.per_leaf."
        )
    if sum(layout.shape) ** 2 > MOST_ENTRIES:
        raise ValueError(
            f"{owner} keeps a square factor with a row for each row and column of x, which for the "
            f"shape {layout.shape} would exhaust memory: the limit is {math.isqrt(MOST_ENTRIES)} "
            "rows and columns together. Use an Intersection of two along_axis(Simplex(...)) sets."
        )
    return layout.shape


class _PreparedTransport(Prepared):
    supply: Array
    demand: Array

    _geometry = "simplex"

    def _entropic(self, log_x: Array) -> Array:
        """The logarithm of the point that is nearest to exp(log_x) in relative entropy."""
        log_plan = sinkhorn(log_x, self.supply, self.demand)
        # There is no such point if the sums can only be met by reviving a zero.
        revived = jnp.any((log_x < LOG_ZERO / 2) & (log_plan > LOG_ZERO / 2))
        return jnp.where(revived, jnp.nan, log_plan)


class _Sums(Module):
    """The row sums, then the column sums, of a matrix that is given flat, as rows of length 1."""

    height: int = static()
    width: int = static()
    dtype: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.height + self.width, self.height * self.width

    @property
    def T(self) -> Callable[[Array], Array]:
        """The product with the transpose."""

        def product(y: Array) -> Array:
            y = self.scaled(y[: self.height], y[self.height :])
            return (y[: self.height, None] + y[None, self.height :]).ravel()

        return product

    def __call__(self, z: Array) -> Array:
        matrix = z.reshape(self.height, self.width)
        return self.scaled(jnp.sum(matrix, axis=1), jnp.sum(matrix, axis=0))

    def __abs__(self) -> "_Sums":
        return self

    def scaled(self, of_rows: Array, of_columns: Array) -> Array:
        return jnp.concatenate([of_rows / self.width**0.5, of_columns / self.height**0.5])

    def outer_products(self, weights: Array) -> Array:
        """Each entry joins its row to its column."""
        links = weights.reshape(self.height, self.width) / math.sqrt(weights.size)
        above = jnp.pad(links, ((0, self.width), (self.height, 0)))
        return above + above.T + jnp.diag(self.scaled(*jnp.split(self(weights), [self.height])))
