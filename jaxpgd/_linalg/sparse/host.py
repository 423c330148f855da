"""The host's side of a sparse solve: NumPy arrays in and out, and a cache of factors.

A batch is one block-diagonal matrix. Every call brings all of its matrix, so that it may be
repeated, dropped or made from any thread: the cache saves time and changes no result.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxpgd._linalg.sparse.assembly import block_diagonal, by_problem, matrix_of
from jaxpgd._linalg.sparse.fill import WIDEST, fits
from jaxpgd._linalg.sparse.ldl import Factor

_MOST_BYTES, _MOST_SYSTEMS = 2**30, 8  # that the cache holds, beside the last one used
_BYTES_PER_ENTRY = 16  # a number and its index
_NUDGE, _MOST_TRIES = 4, 8  # times its rounding, by which a pivot is moved off zero; and how often

TOO_FULL = (
    f"The sparse factor would fill in to a dense block of more than {WIDEST} rows. Use "
    "method=jaxpgd.methods.PrimalDual(), or AugmentedLagrangian() if fun is not quadratic: they "
    "need products alone."
)


class Sizes(NamedTuple):
    """The sizes of one problem of a batch."""

    variables: int
    rows: int
    numbers: int  # of the Hessian's chain
    row_numbers: int = 0  # of that of the rows, or 0 if they come as entries


def hessian_diagonal(sizes: Sizes, *links: np.ndarray) -> np.ndarray:
    """The diagonal of each problem's Hessian."""
    batch = _batch_of(links)
    return (
        matrix_of(links, batch, (sizes.variables,) * 2, sizes.numbers)
        .diagonal()
        .reshape(*batch, sizes.variables)
    )


def solve(sizes: Sizes, *arrays: np.ndarray) -> np.ndarray:
    """The u with ([[w H, C'], [C, 0]] + diag(d)) u = b, or NaN if its inertia is not a minimum's.

    The arrays are three for H's chain, three for C, then d followed by w, and b. Their leading axes
    broadcast. An infinite entry of d takes its row and column out, and gives 0 in u.
    """
    *entries, diagonal, b = arrays
    batch = _batch_of(arrays[:-1])
    shared = [axis for axis, size in enumerate(batch) if size == 1]
    b = np.moveaxis(
        np.broadcast_to(b, (*_batch_of(arrays), b.shape[-1])), shared, range(len(shared))
    )
    if not b.size:
        return np.moveaxis(b, range(len(shared)), shared)
    key = sizes, batch, [(a.shape, a.tobytes()) for a in entries]
    with _borrowed(key, lambda: _System(key, sizes, entries, batch)) as system:
        system.set_diagonal(by_problem(diagonal, batch))
        u = np.stack([system.solve(one) for one in b.reshape(-1, math.prod(batch), b.shape[-1])])
    return np.moveaxis(u.reshape(b.shape), range(len(shared)), shared)


class _System:
    """The upper triangle of a batch's matrix, and its factor for the last diagonal."""

    def __init__(
        self, key: object, sizes: Sizes, entries: Sequence[np.ndarray], batch: tuple[int, ...]
    ) -> None:
        self.key, self.sizes, self.count = key, sizes, math.prod(batch)
        n, order = sizes.variables, sizes.variables + sizes.rows
        H = matrix_of(entries[:3], batch, (n, n), sizes.numbers)
        H = (H + H.T) / 2
        self.dominant = bool(np.all(2 * H.diagonal() >= abs(H).sum(axis=1)))  # and so convex
        given = entries[3:], batch, (sizes.rows, n)
        C = matrix_of(*given, sizes.row_numbers) if sizes.row_numbers else block_diagonal(*given)
        H, C = scipy.sparse.triu(H), C.tocoo()
        of_x, every = lambda i: i // n * order + i % n, np.arange(self.count * order)
        # The imaginary part keeps C apart from H, which a solve may switch off.
        values = np.concatenate([H.data, 1j * C.data, np.zeros(len(every))])
        rows = np.concatenate([of_x(H.row), of_x(C.col), every])
        columns = np.concatenate([of_x(H.col), (C.col // n + 1) * n + C.row, every])
        whole = scipy.sparse.csc_matrix((values, (rows, columns)), (len(every),) * 2)
        self.of_hessian, self.of_rows = whole.data.real.copy(), whole.data.imag.copy()
        self.matrix = scipy.sparse.csc_matrix((self.of_hessian.copy(), whole.indices, whole.indptr))
        self.lengths, self.on_diagonal = np.diff(whole.indptr), whole.indptr[1:] - 1
        self.signs = np.tile(np.repeat([1.0, -1.0], sizes[:2]), self.count)  # of the pivots
        self.factor: Factor | None = None
        self.diagonal = b""

    @property
    def weight(self) -> int:
        """About the bytes that it holds."""
        return _BYTES_PER_ENTRY * (6 * self.matrix.nnz + (self.factor.size if self.factor else 0))

    def has_pattern_of(self, other: "_System") -> bool:
        a, b = self.matrix, other.matrix
        return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)

    def set_diagonal(self, given: np.ndarray) -> None:
        """Factorise, unless that was the last thing done."""
        if self.diagonal == (key := given.tobytes()):
            return
        diagonal, curved, order = given[:, :-1].astype(float), given[:, -1], given.shape[1] - 1
        if self.factor is None:
            if order > WIDEST and not fits(self.matrix[:, :order][:order]):
                raise MemoryError(TOO_FULL)
            self.factor = Factor(self.matrix)
        self.failed, tries = np.isnan(given).any(axis=1), np.zeros(self.count)
        while True:
            self.kept = np.isfinite(diagonal) & ~self.failed[:, None]
            self._fill(diagonal, curved)
            if (zero := self.factor.update(self.matrix)) is None:
                break
            # The pivot is moved by its rounding, which the other problems do not notice.
            row, rounding = zero
            diagonal.flat[row] += _NUDGE * self.signs[row] * rounding
            tries[row // order] += 1
            self.failed[row // order] = tries[row // order] > _MOST_TRIES or not rounding > 0
        if not self.dominant:
            negative = self.factor.negative().reshape(self.count, -1)
            self.failed |= negative.sum(axis=1) > self.sizes.rows
        self.diagonal = key

    def solve(self, b: np.ndarray) -> np.ndarray:
        assert self.factor is not None
        u = np.where(self.kept, b, np.float64(0))
        u = self.factor.solve(u.ravel()).reshape(b.shape) if u.any() else u
        u[self.failed] = np.nan
        return u

    def _fill(self, diagonal: np.ndarray, curved: np.ndarray) -> None:
        of_columns = lambda values: np.repeat(values, self.lengths)
        weights = 1 if curved.all() else of_columns(np.repeat(curved, diagonal.shape[1]))
        data, kept = weights * self.of_hessian + self.of_rows, self.kept.ravel()
        data[self.on_diagonal] += diagonal.ravel()
        if not kept.all():
            data[~(kept[self.matrix.indices] & of_columns(kept))] = 0
            data[self.on_diagonal[~kept]] = self.signs[~kept]
        self.matrix.data = data


_idle: list[_System] = []  # the most recent first
_lock = threading.Lock()


@contextlib.contextmanager
def _borrowed(key: object, build: Callable[[], _System]) -> Iterator[_System]:
    """The system for this key, for one thread alone. A new one inherits its pattern's ordering."""
    system = _taken(lambda old: old.key == key)
    if system is None:
        system = build()
        if (old := _taken(system.has_pattern_of)) is not None:
            system.factor = old.factor
    yield system
    with _lock:
        _idle.insert(0, system)
        while len(_idle) > _MOST_SYSTEMS or sum(old.weight for old in _idle[1:]) > _MOST_BYTES:
            _idle.pop()


def _taken(suits: Callable[[_System], bool]) -> _System | None:
    with _lock:
        return next((_idle.pop(k) for k, system in enumerate(_idle) if suits(system)), None)


def _batch_of(arrays: Sequence[np.ndarray]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(a.shape[:-1] for a in arrays))
