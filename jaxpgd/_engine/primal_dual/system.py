"""The KKT system that every step and the derivative solve, for a Hessian H and rows C.

    (H + D) dx + C' dy = top,        C dx - G dy = bottom.

D is the `primal` block and G the `dual` one, as in `blocks.py`. A back end solves the system with
both regularised, and that preconditions a Krylov method. So dependent rows and a singular H need
no care of their own, and a factor need not be accurate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._engine.primal_dual.blocks import Block, ProxBlock
from jaxpgd._engine.primal_dual.hessian import Hessian
from jaxpgd._engine.primal_dual.sides import Sides
from jaxpgd._linalg.conjugate_gradients import KrylovResult, conjugate_gradients, most_steps
from jaxpgd._linalg.factors import is_definite
from jaxpgd._linalg.minimal_residuals import minimise_residual
from jaxpgd._linalg.small import applied, cholesky, cholesky_solve, outer_products, times
from jaxpgd._linalg.sparse.calls import solve_saddle
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.vectors import all_finite, join
from jaxpgd._tracing.control_flow import while_loop

# The powers of eps that regularise the entries and the rows. With less, rows are met sooner, but
# their rounding hides more of H.
_DENSE = 0.6, 0.45
# A sparse factor has no pivoting, and is stable while the product of the two is not below its eps.
# It is in float64 whatever the dtype.
_SPARSE = {64: (0.5, 0.5), 32: (0.7, 0.7)}
_ROUNDING = 8  # of a diagonal entry, in eps
_MOST_SHIFTS, _SHIFT = 40, 8  # each this many times the last
_DEPTH = 1e-4  # to which conjugate gradients solve, where they stand in for a factor


class Scales(NamedTuple):
    """What regularisation is relative to. Each is a gradient over a length."""

    curvature: Array  # for the objective's gradient
    penalty: Array  # for the rows' multipliers
    damping: Array  # a further share of `curvature`


class KKTSystem:
    """The system, with the unknowns of both blocks in one vector. A subclass is a back end."""

    has_factor = True

    def __init__(self, hessian: Hessian, sides: Sides, primal: Block, dual: Block) -> None:
        self.hessian, self.sides, self.primal, self.dual = hessian, sides, primal, dual
        self.matrix, self.eps = sides.rows.matrix, float(jnp.finfo(primal.diagonal.dtype).eps)
        self.kept = join([primal.kept, dual.kept])

    @staticmethod
    def of(
        hessian: Hessian, sides: Sides, primal_diagonal: Array, dual_diagonal: Array
    ) -> "KKTSystem":
        """The system with diagonal blocks, and the back end that suits its matrices."""
        kind = _Sparse if sides.rows.is_sparse else _OnRows if sides.few else OnEntries
        return kind(hessian, sides, Block(primal_diagonal), Block(dual_diagonal))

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
        (z, w), (dx, dy) = self.halves(u), self.changes(u)
        top = self.hessian(dx) + self.primal.times(z, dx) + times(dy, self.matrix)
        return self.masked(join([top, applied(self.matrix, dx) - self.dual.times(w, dy)]))

    def halves(self, u: Array) -> tuple[Array, Array]:
        """The parts that belong to the entries and to the rows."""
        return u[: self.sides.size], u[self.sides.size :]

    def changes(self, u: Array) -> tuple[Array, Array]:
        """dx and dy for these unknowns. With diagonal blocks they are its `halves`."""
        z, w = self.halves(u)
        return self.primal.change(z), self.dual.change(w)

    def masked(self, u: Array) -> Array:
        """u with zeros for the held entries and the absent rows."""
        return jnp.where(self.kept, u, 0)

    def _regularised(self, scales: Scales, powers: tuple[float, float]) -> tuple[Array, Array]:
        """The regularised diagonal of D, and the most that 1 / G may be."""
        shift = (self.eps ** powers[0] + scales.damping) * scales.curvature
        return (
            self.primal.diagonal + shift + self.hessian.apart,
            scales.penalty * self.eps ** -powers[1],
        )

    def _cholesky(self, whole: Array, diagonal: Array, kept: Array) -> Array:
        identity = jnp.eye(len(diagonal), dtype=bool)
        whole = jnp.where(
            identity, whole + _ROUNDING * self.eps * abs(whole) + diagonal[None], whole
        )
        return cholesky(jnp.where(kept[:, None] & kept[None], whole, identity.astype(whole.dtype)))


class OnEntries(KKTSystem):
    """The system with dy eliminated, which leaves a dense Cholesky factor of the order of x.

    That eliminated system, H + D + C' C / G, is the Hessian of an augmented Lagrangian.
    """

    def factor(self, scales: Scales) -> tuple[Array, Array]:
        return self._attempted(scales)[0]

    def convexified(self, scales: Scales) -> tuple[tuple[Array, Array], Array]:
        """A factor, and the damping that it took: that of `scales`, or as much more as it needs."""

        def attempt(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            _, last, k = carry
            damping = jnp.where(k == 0, last, _SHIFT * jnp.maximum(last, self.eps**0.25))
            found, matrix = self._attempted(scales._replace(damping=damping))
            curable = ~is_definite(found[0]) & all_finite(matrix)
            return found, damping, jnp.where(curable, k + 1, _MOST_SHIFTS)

        start = self.blank(self.sides, 0 * scales.damping), scales.damping, jnp.int32(0)
        return while_loop(lambda carry: carry[2] < _MOST_SHIFTS, attempt, start)[:2]

    def approximate(self, factor: tuple[Array, Array], b: Array) -> Array:
        (top, bottom), weights = self.halves(self.masked(b)), factor[1]
        pull = top + times(self.dual.change(weights * bottom), self.matrix)
        z = self._inverse(factor, self.primal.gathered(pull))
        dx = self.primal.change(z)
        left = lambda: pull - self.eliminated(factor, dx, roughly=True) - self.primal.times(z, dx)
        return join([self.primal.completed(z, left), weights * (applied(self.matrix, dx) - bottom)])

    def eliminated(self, factor: tuple[Array, Array], dx: Array, *, roughly: bool = False) -> Array:
        """(H + C' C / G) dx. `roughly` is by the matrix of H, if it has one."""
        dy = self.dual.change(factor[1] * applied(self.matrix, dx))
        return (self.hessian.roughly(dx) if roughly else self.hessian(dx)) + times(dy, self.matrix)

    def precondition(self, factor: tuple[Array, Array], b: Array) -> Array:
        """The eliminated system's z for the right side P' b, from the factor alone."""
        return cholesky_solve(factor[0], b)

    def descend(
        self,
        factor: tuple[Array, Array],
        b: Array,
        depth: ArrayLike,
        most: ArrayLike,
        damping: ArrayLike,
    ) -> KrylovResult:
        """The same by conjugate gradients, which lead downhill even if H is not definite."""
        primal = self.primal
        assert isinstance(primal, ProxBlock)

        def product(z: Array) -> Array:
            own = primal.times(z, dx := primal.change(z))
            image = primal.gathered(self.eliminated(factor, dx) + damping * dx + own)
            return image + primal.filling * own

        found = conjugate_gradients(product, b, lambda r: self.precondition(factor, r), depth, most)
        # Where the first direction has no curvature, the preconditioner sets its length.
        first = found.flat & jnp.all(found.x == 0)
        return found._replace(x=jnp.where(first, found.direction * jnp.sum(jnp.abs(b)), found.x))

    def _attempted(self, scales: Scales) -> tuple[tuple[Array, Array], Array]:
        """The factor, and the matrix that it is of, less a diagonal."""
        diagonal, max_weight = self._regularised(scales, _DENSE)
        own = 0 if self.hessian.is_diagonal else self.hessian.matrix
        whole = jnp.where(
            self.hessian.distance, jnp.zeros((len(diagonal),) * 2, diagonal.dtype), own
        )
        parts = self.primal.reduced(self.dual.add_gram(whole, self.sides, max_weight), diagonal)
        return (self._cholesky(*parts, self.primal.kept), self.dual.weights(max_weight)), parts[0]

    def _inverse(self, factor: tuple[Array, Array], b: Array) -> Array:
        return self.precondition(factor, b)


class ByProducts(OnEntries):
    """The same with no matrix, by conjugate gradients. The factor is an estimated diagonal."""

    has_factor = False

    def factor(self, scales: Scales) -> tuple[Array, Array]:
        diagonal, max_weight = self._regularised(scales, _DENSE)
        diagonal = self.dual.add_gram(self.hessian.diagonal + diagonal, self.sides, max_weight)
        return diagonal, self.dual.weights(max_weight)

    def convexified(self, scales: Scales) -> tuple[tuple[Array, Array], Array]:
        return self.factor(scales), scales.damping

    def precondition(self, factor: tuple[Array, Array], b: Array) -> Array:
        return b / factor[0]

    def _inverse(self, factor: tuple[Array, Array], b: Array) -> Array:
        return self.descend(factor, b, _DEPTH, most_steps(len(b)), self.eps ** _DENSE[0]).x


class _OnRows(KKTSystem):
    """The normal equations for a diagonal H, which leave a factor of the order of y."""

    def factor(self, scales: Scales) -> tuple[Array, Array]:
        diagonal, max_weight = self._regularised(scales, _DENSE)
        weights = 1 / diagonal
        whole = outer_products(self.matrix, weights)
        return self._cholesky(whole, self.dual.diagonal + 1 / max_weight, self.dual.kept), weights

    def approximate(self, factor: tuple[Array, Array], b: Array) -> Array:
        (top, bottom), (triangle, weights) = self.halves(self.masked(b)), factor
        lack = applied(self.matrix, weights * top) - bottom
        dy = cholesky_solve(triangle, self.dual.gathered(lack))
        return join([weights * (top - times(dy, self.matrix)), dy])


class _Sparse(KKTSystem):
    """The host factorises the whole matrix, and keeps the factor. Its diagonal stands for that."""

    def factor(self, scales: Scales) -> Array:
        diagonal, max_weight = self._regularised(
            scales, _SPARSE[jnp.finfo(self.dual.diagonal.dtype).bits]
        )
        curved = (~self.hessian.distance).astype(diagonal.dtype)
        return join([diagonal, -self.dual.diagonal - 1 / max_weight, curved[None]])

    def approximate(self, factor: Array, b: Array) -> Array:
        chain = (
            Chain.zero(self.primal.diagonal) if self.hessian.is_diagonal else self.hessian.matrix
        )
        return solve_saddle(chain, self.matrix, factor, self.masked(b))
