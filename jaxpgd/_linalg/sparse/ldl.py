"""qdldl's LDL' factor, which has one ordering for good, and no pivoting."""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse

_EPS = float(np.finfo(float).eps)


class Factor:
    """LDL' for matrices of one pattern: an upper triangle that stores all of its diagonal."""

    def __init__(self, pattern: scipy.sparse.csc_matrix) -> None:
        identity = pattern.copy()  # so that the first factorisation cannot fail
        identity.data[:] = 0
        identity.data[pattern.indptr[1:] - 1] = 1
        self._solver = qdldl.Solver(identity, upper=True)
        self.solve = self._solver.solve
        lower, _, self._rows = self._solver.factors()
        self.size, self._last_inverse = lower.nnz, 1.0

    def update(self, matrix: scipy.sparse.csc_matrix) -> tuple[int, float] | None:
        """Factorise. If a pivot cancels to zero, the result is its row and its rounding.

        qdldl then stops without a word. A last pivot that has changed shows that it did not, and
        is far cheaper to read than the whole factor.
        """
        self._solver.update(matrix, upper=True)
        unit, last = np.zeros(len(self._rows)), self._rows[-1]
        unit[last] = 1
        before, self._last_inverse = self._last_inverse, self.solve(unit)[last]
        if abs(self._last_inverse - before) > 0:
            return None
        lower, pivots, _ = self._solver.factors()
        if pivots.all():
            return None
        at = np.argmax(pivots == 0)
        return self._rows[at], _pivot_rounding(lower[:, :at], pivots[:at])[at]

    def negative(self) -> np.ndarray:
        """For each row, whether its pivot is negative."""
        pivots, found = self._solver.factors()[1], np.empty(len(self._rows), bool)
        found[self._rows] = pivots < 0
        return found


def _pivot_rounding(lower: Any, pivots: np.ndarray) -> np.ndarray:
    return _EPS * (lower.power(2) @ np.abs(pivots))
