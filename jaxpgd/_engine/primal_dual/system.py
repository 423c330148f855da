"""The KKT system that every phase and the derivative solve, for a Hessian H and rows C.

    (H + diag(D)) dx + C' dy = top,        C dx - diag(G) dy = bottom.

D is the `primal_diagonal`, and G the `dual_diagonal`. An entry is held where D is infinite, and a
row is absent where G is. A factor of the system with both regularised preconditions a Krylov
method. So dependent rows and a singular H need no care of their own, and the factor need not be
accurate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._engine.primal_dual.hessian import Hessian
from jaxpgd._engine.primal_dual.sides import Sides
from jaxpgd._linalg.minimal_residuals import minimise_residual
from jaxpgd._linalg.small import applied, cholesky, cholesky_solve, outer_products, times
from jaxpgd._linalg.sparse.calls import solve_saddle
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.vectors import join

# The powers of eps that regularise the entries and the rows. With less, rows are met sooner, but
# their rounding hides more of H.
_DENSE = 0.6, 0.45
# A sparse factor has no pivoting, and is stable while the product of the two is not below its eps.
# It is in float64 whatever the dtype.
_SPARSE = {64: (0.5, 0.5), 32: (0.7, 0.7)}
_ROUNDING = 8  # of a diagonal entry, in eps


class Scales(NamedTuple):
    """What regularisation is relative to. Each is a gradient over a length."""

    curvature: Array  # for the objective's gradient
    penalty: Array  # for the rows' multipliers
    damping: Array  # a further share of `curvature`


class KKTSystem:
    """The system, with dx and dy joined in one vector. A subclass has the factor."""

    def __init__(
        self, hessian: Hessian, sides: Sides, primal_diagonal: Array, dual_diagonal: Array
    ) -> None:
        self.hessian, self.sides, self.primal_diagonal, self.dual_diagonal = (
            hessian,
            sides,
            primal_diagonal,
            dual_diagonal,
        )
        self.matrix, self.eps = sides.rows.matrix, float(jnp.finfo(primal_diagonal.dtype).eps)
        self.free, self.present = primal_diagonal < jnp.inf, dual_diagonal < jnp.inf
        self.kept = join([self.free, self.present])

    @staticmethod
    def of(
        hessian: Hessian, sides: Sides, primal_diagonal: Array, dual_diagonal: Array
    ) -> "KKTSystem":
        """The system, with the back end that suits its matrices."""
        kind = _Sparse if sides.rows.is_sparse else _OnRows if sides.few else _OnEntries
        return kind(hessian, sides, primal_diagonal, dual_diagonal)

    @staticmethod
    def blank(sides: Sides, zero: Array) -> Any:
        """Zeros in the shape of a factor."""
        zeros = lambda *shape: jnp.full(shape, zero)
        if sides.rows.is_sparse:
            return zeros(sides.size + sides.count + 1)
        order, other = (sides.count, sides.size) if sides.few else (sides.size, sides.count)
        return zeros(order, order), zeros(other)

    def factor(self, scales: Scales) -> Any:
        """What `approximate` needs."""
        raise NotImplementedError

    def approximate(self, factor: Any, b: Array) -> Array:
        """The regularised solution. It is NaN unless H is definite along the tight rows."""
        raise NotImplementedError

    def solve(
        self, factor: Any, b: Array, tolerances: Array, depth: ArrayLike, most: ArrayLike
    ) -> tuple[Array, Array]:
        """The solution, and its residual: within `tolerances` if `most` products will do."""
        approximate = lambda r: self.approximate(factor, r)
        return minimise_residual(self.product, approximate, self.masked(b), tolerances, depth, most)

    def product(self, u: Array) -> Array:
        """The left-hand side."""
        dx, dy = self.halves(u)
        top = self.hessian(dx) + self.primal_diagonal * dx + times(dy, self.matrix)
        return self.masked(join([top, applied(self.matrix, dx) - self.dual_diagonal * dy]))

    def halves(self, u: Array) -> tuple[Array, Array]:
        """The parts that belong to the entries and to the rows."""
        return u[: self.sides.size], u[self.sides.size :]

    def masked(self, u: Array) -> Array:
        """u with zeros for the held entries and the absent rows."""
        return jnp.where(self.kept, u, 0)

    def _regularised(self, scales: Scales, powers: tuple[float, float]) -> tuple[Array, Array]:
        """The regularised D, and the most that 1 / G may be."""
        shift = (self.eps ** powers[0] + scales.damping) * scales.curvature
        return (
            self.primal_diagonal + shift + self.hessian.apart,
            scales.penalty * self.eps ** -powers[1],
        )

    def _cholesky(self, whole: Array, diagonal: Array, kept: Array) -> Array:
        identity = jnp.eye(len(diagonal), dtype=bool)
        whole = jnp.where(
            identity, whole + _ROUNDING * self.eps * abs(whole) + diagonal[None], whole
        )
        return cholesky(jnp.where(kept[:, None] & kept[None], whole, identity.astype(whole.dtype)))


class _OnEntries(KKTSystem):
    """The system with dy eliminated, which leaves a dense Cholesky factor of the order of x."""

    def factor(self, scales: Scales) -> tuple[Array, Array]:
        diagonal, max_weight = self._regularised(scales, _DENSE)
        weights, first = (
            max_weight / (1 + max_weight * self.dual_diagonal),
            self.sides.rows.equations,
        )
        own = 0 if self.hessian.is_diagonal else self.hessian.matrix
        whole = jnp.where(
            self.hessian.distance, jnp.zeros((len(diagonal),) * 2, weights.dtype), own
        )
        if first:
            whole += self.sides.gram * max_weight
        if len(weights) > first:
            whole += outer_products(self.matrix[first:].T, weights[first:])
        return self._cholesky(whole, diagonal, self.free), weights

    def approximate(self, factor: tuple[Array, Array], b: Array) -> Array:
        (top, bottom), (triangle, weights) = self.halves(self.masked(b)), factor
        pull = top + times(weights * bottom, self.matrix)
        dx = cholesky_solve(triangle, jnp.where(self.free, pull, 0))
        return join([dx, weights * (applied(self.matrix, dx) - bottom)])


class _OnRows(KKTSystem):
    """The normal equations for a diagonal H, which leave a factor of the order of y."""

    def factor(self, scales: Scales) -> tuple[Array, Array]:
        diagonal, max_weight = self._regularised(scales, _DENSE)
        weights = 1 / diagonal
        whole = outer_products(self.matrix, weights)
        return self._cholesky(whole, self.dual_diagonal + 1 / max_weight, self.present), weights

    def approximate(self, factor: tuple[Array, Array], b: Array) -> Array:
        (top, bottom), (triangle, weights) = self.halves(self.masked(b)), factor
        lack = applied(self.matrix, weights * top) - bottom
        dy = cholesky_solve(triangle, jnp.where(self.present, lack, 0))
        return join([weights * (top - times(dy, self.matrix)), dy])


class _Sparse(KKTSystem):
    """The host factorises the whole matrix, and keeps the factor. Its diagonal stands for that."""

    def factor(self, scales: Scales) -> Array:
        diagonal, max_weight = self._regularised(
            scales, _SPARSE[jnp.finfo(self.dual_diagonal.dtype).bits]
        )
        curved = (~self.hessian.distance).astype(diagonal.dtype)
        return join([diagonal, -self.dual_diagonal - 1 / max_weight, curved[None]])

    def approximate(self, factor: Array, b: Array) -> Array:
        chain = (
            Chain.zero(self.primal_diagonal) if self.hessian.is_diagonal else self.hessian.matrix
        )
        return solve_saddle(chain, self.matrix, factor, self.masked(b))
