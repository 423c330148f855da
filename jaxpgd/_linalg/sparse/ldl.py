"""qdldl's LDL' factor, which has one ordering for good, and no pivoting."""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse

_EPS = float(np.finfo(float).eps)
_DOUBT = 1000  # times a pivot's rounding, below which its sign means nothing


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
        return self._rows[at], _rounding(lower[:, :at], pivots[:at])[at]

    def signs(self, expected: np.ndarray) -> np.ndarray:
        """The sign of each row's pivot, or the `expected` one where rounding hides it."""
        lower, pivots, _ = self._solver.factors()
        found, signs = np.sign(pivots), np.empty(len(pivots))
        if np.any(found != expected[self._rows]):
            sure = np.abs(pivots) >= _DOUBT * _rounding(lower, pivots)
            found = np.where(sure, found, expected[self._rows])
        signs[self._rows] = found
        return signs


def _rounding(lower: Any, pivots: np.ndarray) -> np.ndarray:
    return _EPS * (lower.power(2) @ np.abs(pivots))
