"""From the entries that a program sends to the host, to one SciPy matrix for a whole batch."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

_CROWDED = 100_000  # entries of the Hessian from one number, such as the sum of all of x
_NARROW = 32  # A number that reads or serves no more entries than this fills in no block.
_FEW_CROWDED, _MOST_WORK = 24, 2e8  # such numbers, and operations for the Hessian of one problem


def matrix_of(
    links: Sequence[np.ndarray], batch: tuple[int, ...], size: tuple[int, int], numbers: int
) -> scipy.sparse.csr_array:
    """The sum over the paths through a chain, less those that would fill a matrix of this size."""
    count, (m, n) = math.prod(batch), size
    steps = block_diagonal(links, batch, (numbers,) * 2)
    inputs = (numbers * np.arange(count)[:, None] + np.arange(n)).ravel()
    outputs = (numbers * np.arange(1, count + 1)[:, None] - m + np.arange(m)).ravel()
    shape = steps.shape[0], len(inputs)
    reached = scipy.sparse.csr_array(
        (np.ones(len(inputs)), (inputs, np.arange(len(inputs)))), shape
    )
    uses = np.bincount(steps.indices, minlength=shape[0])
    whole = scipy.sparse.csr_array((len(outputs), len(inputs)))
    while reached.nnz:
        widths = np.diff(reached.indptr)
        work = np.where(np.minimum(widths, uses) > _NARROW, widths * uses, 0).reshape(count, -1)
        crowded = work > _CROWDED
        # A few of them cost the iteration that corrects for them only as many more steps.
        crowded &= (crowded.sum(axis=1, keepdims=True) <= _FEW_CROWDED) | (
            work.sum(axis=1, keepdims=True) > _MOST_WORK
        )
        reached.data[np.repeat(crowded.ravel(), widths)] = 0
        reached.eliminate_zeros()
        reached = steps @ reached
        whole += reached[outputs]
    return whole


def block_diagonal(
    entries: Sequence[np.ndarray], batch: tuple[int, ...], shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """The block-diagonal matrix of these numbers, rows and columns, without zeros and NaN."""
    data, rows, columns = (by_problem(a, batch) for a in entries)
    problem, stored = np.arange(len(data))[:, None], np.isfinite(data) & (data != 0)
    places = (rows + shape[0] * problem)[stored], (columns + shape[1] * problem)[stored]
    size = len(data) * shape[0], len(data) * shape[1]
    return scipy.sparse.csr_array((data[stored].astype(float), places), size)


def by_problem(array: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
    """The array with one row for each problem."""
    size = array.shape[-1]
    return np.broadcast_to(array, (*batch, size)).reshape(math.prod(batch), size)
