"""A Hessian and the Newton systems that it makes with the rows: dense, or sparse.

    (H + diag(shift)) dx + C' dy = top   in the free entries,      C dx - dy / weights = bottom.

A row whose weight is zero is absent.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.rows import Rows
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.equilibration import Metric, equilibrate
from jaxpgd._linalg.factors import is_definite
from jaxpgd._linalg.minimal_residuals import minimise_residual
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.small import cholesky, cholesky_solve, times
from jaxpgd._linalg.sparse.calls import diagonal_of, solve_saddle
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.vectors import norm
from jaxpgd._tracing.control_flow import run_if

Pair: TypeAlias = tuple[Array, Array]

_MOST_PRODUCTS = 30  # to correct one step


class Bend(NamedTuple):
    """A Hessian, and what follows from it and the rows."""

    matrix: Any  # a `Chain` if the rows are sparse
    diagonal: Array
    metric: Metric
    gram: Array | None  # of dense equations, each of length 1

    @classmethod
    def of(cls, matrix: Array | Chain, diagonal: Array, rows: Rows, least: ArrayLike) -> "Bend":
        """For this Hessian. The units count at `least` this much curvature."""
        metric, count = equilibrate(jnp.abs(diagonal) + least, rows.matrix), rows.equations
        if rows.is_sparse or not count:
            return cls(matrix, diagonal, metric, None)
        equations = rows.matrix[:count] / metric.lengths[:count, None]
        return cls(matrix, diagonal, metric, times(equations.T, equations))

    def times(self, v: Array, magnitudes: bool = False) -> Array:
        """The matrix, or that of its magnitudes, times v."""
        matrix = abs(self.matrix) if magnitudes else self.matrix
        return matrix(v) if isinstance(matrix, Chain) else times(v, matrix)


def diagonal(matrix: Array | Chain, like: Array) -> Array:
    """That of a Hessian in either form."""
    return diagonal_of(matrix, like) if isinstance(matrix, Chain) else jnp.diagonal(matrix)


class System:
    """The system for the Hessian, or for that of a `distance`.

    The weight of each equation is `stiffness` over the square of its length.
    """

    def __init__(
        self,
        bend: Bend,
        rows: Rows,
        distance: Array,
        free: Array | None,
        stiffness: Array,
        of_inequalities: Array,
    ) -> None:
        self.bend, self.rows, self.distance, self.free = bend, rows, distance, free
        firm = stiffness / bend.metric.lengths[: rows.equations] ** 2
        self.stiffness, self.weights = stiffness, jnp.concatenate([firm, of_inequalities])
        self.own = jnp.where(distance, bend.metric.units**-2, 0)
        self.eps = float(np.finfo(np.float64 if rows.is_sparse else firm.dtype).eps)  # the factor's

    def least_shift(self, curvature: Array, power: float) -> Array:
        """eps ** power times a typical `curvature`, which keeps noise from moving a flat entry.

        If the factor has more digits than x, an entry with a curvature of its own needs less.
        """
        typical, eps = curvature / self.bend.metric.units**2, float(jnp.finfo(curvature.dtype).eps)
        if eps == self.eps:
            return eps**power * typical
        own = jnp.where(self.distance | (self.bend.diagonal <= 0), typical, self.bend.diagonal)
        return jnp.maximum(eps**power * jnp.minimum(own, typical), self.eps**power * typical)

    def rounding(self) -> Array:
        """That of the diagonal of H + C' weights C."""
        own = jnp.where(self.distance, self.own, self.bend.diagonal)
        return 4 * self.eps * (own + times(self.weights, self.rows.matrix**2))

    def blank(self) -> Array:
        """An array that is shaped like a factor."""
        raise NotImplementedError

    def factor(self, shift: Array) -> Array:
        """What `solve` needs."""
        raise NotImplementedError

    def is_definite(self, factor: Array) -> Array:
        """Whether H + diag(shift) + C' weights C is, in the free entries."""
        raise NotImplementedError

    def solve(self, factor: Array, top: Array, bottom: Array | None) -> tuple[Array, Array]:
        """dx and dy, which are NaN unless the system `is_definite`."""
        raise NotImplementedError


class Condensed(System):
    """With dy eliminated, one dense Cholesky factor is left."""

    def blank(self) -> Array:
        return jnp.zeros_like(self.bend.matrix)

    def factor(self, shift: Array) -> Array:
        rows, identity = self.rows, jnp.eye(len(shift), dtype=bool)
        whole = jnp.where(self.distance, 0, self.bend.matrix)
        whole += jnp.where(identity, self.own + shift, 0)
        if self.bend.gram is not None:
            whole += self.stiffness * self.bend.gram
        if len(self.weights) > rows.equations:
            G = rows.matrix[rows.equations :]
            whole += times(G.T * self.weights[rows.equations :], G)
        if self.free is not None:
            whole = jnp.where(self.free[:, None] & self.free, whole, identity.astype(whole.dtype))
        return cholesky(whole)

    def is_definite(self, factor: Array) -> Array:
        return is_definite(factor)

    def solve(self, factor: Array, top: Array, bottom: Array | None) -> tuple[Array, Array]:
        pull = top if bottom is None else top + self.rows.combine(self.weights * bottom)
        dx = cholesky_solve(factor, pull if self.free is None else jnp.where(self.free, pull, 0))
        return dx, self.weights * (self.rows.apply(dx) - (0 if bottom is None else bottom))


class Augmented(System):
    """The host factorises the whole sparse matrix. Here its diagonal stands for the factor."""

    def blank(self) -> Array:
        return jnp.zeros(sum(self.rows.matrix.shape) + 1, self.weights.dtype)

    def factor(self, shift: Array) -> Array:
        shift = self.own + shift
        shift = shift if self.free is None else jnp.where(self.free, shift, jnp.inf)
        return jnp.concatenate(
            [shift, -1 / self.weights, (~self.distance).astype(shift.dtype)[None]]
        )

    def is_definite(self, factor: Array) -> Array:
        return jnp.isfinite(self.solve(factor, jnp.zeros_like(self.own), None)[0][0])

    def solve(self, factor: Array, top: Array, bottom: Array | None) -> tuple[Array, Array]:
        b = jnp.concatenate([top, jnp.zeros_like(self.weights) if bottom is None else bottom])
        u = solve_saddle(self.bend.matrix, self.rows.matrix, factor, b)
        return u[: len(top)], u[len(top) :]

    def refined(
        self, factor: Array, b: Pair, found: Pair, hessian: Product, tolerable: Pair
    ) -> tuple[Pair, Array]:
        """What `solve` has `found`, brought to `tolerable` residuals; and whether it was not yet.

        The check is by products with the true Hessian, of which the factor may lack a part.
        """
        top, bottom = b
        diagonal, halves = factor[:-1], lambda u: jnp.split(u, [len(top)])
        kept, scales = jnp.isfinite(diagonal), jnp.concatenate(tolerable)
        own = jnp.where(kept, diagonal - jnp.pad(self.own, (0, len(bottom))), 0)

        def product(u: Array) -> Array:
            dx, dy = halves(u)
            image = jnp.concatenate([hessian(dx) + self.rows.combine(dy), self.rows.apply(dx)])
            return jnp.where(kept, (image + own * u) / scales, 0)

        approximate = lambda r: jnp.concatenate(self.solve(factor, *halves(r * scales)))
        u = jnp.concatenate(found)
        left = jnp.where(kept, jnp.concatenate(b) / scales, 0) - product(u)
        rough = peak(left) > 1

        def corrected(u: Array) -> Array:
            # The unknowns are measured by the residuals that they answer, which makes them alike.
            goal = jnp.where(rough, norm(left) / peak(left) / 4, jnp.inf)
            whole = lambda r: product(approximate(r))
            return u + approximate(
                minimise_residual(whole, lambda r: r, left, goal, _MOST_PRODUCTS)
            )

        dx, dy = halves(run_if(rough, corrected, u))
        return (dx, dy), rough
