"""A canonical problem as the arguments of `minimize`, and its multipliers row by row."""

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxpgd import calculus, sets
from jaxpgd._linalg.sparse import worth
from jaxpgd._linalg.vectors import dot, matmul
from jaxpgd.cvxpy._canonical import Canonical, ConeSizes
from jaxpgd.cvxpy._maps import Pattern, Submatrix, Vector, product


class _Stack(NamedTuple):
    """Cones of one kind and size."""

    op: sets.Set
    rows: np.ndarray
    spread: Any  # the matrix from those to the entries of the stack
    shape: tuple[int, ...]


class ConeProgram:
    """A program under bounds, then linear rows, and then a stack for each kind of cone."""

    def __init__(self, form: Canonical, sizes: Sequence[int]) -> None:
        self.size, self.count = size, count = form.variables.shape[1], form.duals.shape[1]
        rows, square = Pattern(form.rows, count), Pattern(form.quadratic, size)
        entries = len(rows.rows) + len(square.rows)
        sparse = worth.is_large(size, count) and worth.is_thin(entries, size, count)
        matrix = lambda at, pattern=rows: Submatrix(pattern, at, size, sizes, sparse)

        self.quadratic = matrix(np.arange(size), square) if len(square.rows) else None
        self.linear = Vector(form.linear, sizes)
        self.right = Vector(_last_rows(form.rows, count), sizes)
        zero = np.arange(form.cones.zero)
        signed = len(zero) + np.arange(form.cones.nonnegative)
        self.bounds = _bound_rows(rows, signed, size)
        general = {("A", "b"): zero, ("G", "h"): np.setdiff1d(signed, self.bounds[0])}
        self.general = {names: at for names, at in general.items() if len(at)}
        self.stacks = list(_stacks(form.cones))
        self.matrices = [
            matrix(at) for at in (*self.general.values(), *(s.rows for s in self.stacks))
        ]

    def posed(
        self, values: Sequence[Array], dtype: np.dtype
    ) -> tuple[Callable[..., Array], list[Any]]:
        """`fun` and `constraint`."""
        linear, right = self.linear(values, dtype), self.right(values, dtype)
        square = self.quadratic and self.quadratic(values, dtype)
        matrices, region = [matrix(values, dtype) for matrix in self.matrices], list[Any]()

        def fun(x: Array) -> Array:
            value = dot(linear[:-1], x) + linear[-1]
            return value if square is None else value + dot(x, _applied(square, x)) / 2

        rows, columns, slopes = self.bounds
        if len(rows):
            limits = -right[rows] / slopes.astype(dtype)
            side = lambda at, far: jnp.full(self.size, far, dtype).at[columns[at]].set(limits[at])
            sides = {"lower": (slopes > 0, -np.inf), "upper": (slopes < 0, np.inf)}
            region.append(sets.Box(**{k: side(*own) for k, own in sides.items() if own[0].any()}))
        general: dict[str, Any] = {}
        for (matrix, limit), at in self.general.items():
            general |= {matrix: -matrices.pop(0), limit: right[at]}
        region += [sets.Polyhedron(**general)] if general else []
        for stack, matrix in zip(self.stacks, matrices, strict=True):
            region.append(calculus.compose(stack.op, _image(stack, matrix, right[stack.rows])))
        return fun, region

    def duals(self, multipliers: Sequence[Any], dtype: np.dtype) -> Array:
        """The y in the dual cones, for which Px + q = A'y."""
        given, y = list(multipliers or ()), jnp.zeros(self.count, dtype)
        rows, columns, slopes = self.bounds
        if len(rows):
            own = -given.pop(0)[columns] / slopes.astype(dtype)
            y = y.at[rows].set(jnp.where(own < 0, 0, own))
        if self.general:
            named = given.pop(0)
            for names, at in self.general.items():
                y = y.at[at].set(named.equality if "A" in names else named.inequality)
        for stack, own in zip(self.stacks, given, strict=True):
            y = y.at[stack.rows].set(-product(stack.spread.T, own.ravel()))
        return y


def _applied(matrix: Any, x: Array) -> Array:
    return matmul(matrix, x) if isinstance(matrix, Array) else matrix @ x


def _image(stack: _Stack, matrix: Any, right: Array) -> Callable[[Array], Array]:
    def image(x: Array) -> Array:
        rows = _applied(matrix, x) + right
        return (product(stack.spread, rows) if len(stack.shape) > 2 else rows).reshape(stack.shape)

    return image


def _last_rows(tensor: Any, count: int) -> Any:
    """A tensor may have too many rows for a format that can be sliced."""
    first = tensor.shape[0] - count
    kept = tensor.row >= first
    entries = tensor.data[kept], (tensor.row[kept] - first, tensor.col[kept])
    return scipy.sparse.coo_array(entries, (count, tensor.shape[1]))


def _bound_rows(pattern: Pattern, signed: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """The inequalities with one constant entry, at most one for each side; its column and value."""
    in_matrix = pattern.columns < size
    counts = np.bincount(pattern.rows[in_matrix], minlength=pattern.rows.max(initial=0) + 1)
    slopes = pattern.tensor[:, -1:].toarray()[:, 0]
    constant = (np.diff(pattern.tensor.indptr) == 1) & (slopes != 0)
    (alone,) = np.nonzero(in_matrix & constant & (counts[pattern.rows] == 1))
    alone = alone[np.isin(pattern.rows[alone], signed)]
    alone = alone[np.unique(2 * pattern.columns[alone] + (slopes[alone] > 0), return_index=True)[1]]
    return pattern.rows[alone], pattern.columns[alone], slopes[alone]


def _stacks(cones: ConeSizes) -> Iterator[_Stack]:
    kinds: list[Any] = [(sets.SecondOrderCone, size, size) for size in cones.second_order]
    kinds += [(sets.PSDCone, order, order * (order + 1) // 2) for order in cones.semidefinite]
    kinds += [(sets.ExponentialCone, 3, 3)] * cones.exponential
    kinds += [(sets.PowerCone, 3, 3)] * len(cones.power)
    places, start = collections.defaultdict(list), cones.zero + cones.nonnegative
    for kind, order, height in kinds:
        places[kind, order].append(np.arange(start, start := start + height))
    for (kind, order), each in places.items():
        rows, count = np.concatenate(each), len(each)
        if kind is sets.PSDCone:
            spread = scipy.sparse.kron(scipy.sparse.eye_array(count), _unfolding(order), "csr")
            yield _Stack(calculus.along_axis(kind(), (1, 2)), rows, spread, (count, order, order))
        else:
            op = calculus.along_axis(kind(cones.power) if kind is sets.PowerCone else kind())
            yield _Stack(op, rows, scipy.sparse.eye_array(len(rows)), (count, order))


def _unfolding(order: int) -> Any:
    """From a lower triangle by columns to the symmetric matrix that has the same norm."""
    low, high = np.sort(np.indices((order, order)).reshape(2, -1), axis=0)
    places = low * order - low * (low + 1) // 2 + high
    return scipy.sparse.csr_array(
        (np.where(low == high, 1, 0.5**0.5), (np.arange(order**2), places))
    )
