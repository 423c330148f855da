"""The objective as the loop sees it: smooth, with a Hessian, and switchable to a distance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import Module
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.curvature import held_still, hessian_matrix
from jaxpgd._engine.rows.bend import Augmented, Bend, Condensed, System, diagonal
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.equilibration import Metric
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.sparse.matrix import concatenate
from jaxpgd._linalg.vectors import divide, dot
from jaxpgd._tracing.rewrites.quadratic import with_plain_squares

_FAINT = 1e-3  # the least curvature that units count, beside what the size of f suggests


class Local(NamedTuple):
    """The objective near a point."""

    value: Array
    gradient: Array
    bend: Bend
    product: Product  # with the Hessian, keeping digits that the matrix has lost
    distance: Array  # whether the objective is a distance, for which `bend` only gives the units

    @property
    def metric(self) -> Metric:
        """The units, with the curvature of whichever objective it is."""
        metric = self.bend.metric
        return metric._replace(curvature=jnp.where(self.distance, 1, metric.curvature))

    def times(self, v: Array, magnitudes: bool = False) -> Array:
        """The Hessian's matrix, or that of its magnitudes, times v."""
        return jnp.where(self.distance, v / self.metric.units**2, self.bend.times(v, magnitudes))

    def system(self, rows: Rows, free: Array | None, stiffness: Array, weights: Array) -> System:
        """The Newton system, with these `weights` for the inequalities."""
        kind = Augmented if rows.is_sparse else Condensed
        return kind(self.bend, rows, self.distance, free, stiffness, weights)


class Model(Module):
    """f and the penalty. With an l1 term the variable is (p, q) >= 0, where x = p - q."""

    problem: Problem
    rows: Rows  # in that variable, with no penalty
    l1: Array | None
    ridge: Array | None
    fixed: tuple[Array, Array, Bend] | None  # a quadratic's value and gradient at 0, and Hessian
    distance: Array  # whether the objective is instead the squared distance from `anchor`
    anchor: Array
    reference: Array  # a size for each entry, from the data

    @classmethod
    def of(cls, problem: Problem, rows: Rows) -> "Model":
        """The model of a problem. What a batch shares of a quadratic is computed once."""
        smooth = rows._replace(l1=None, ridge=None)
        if rows.l1 is not None:
            (lower, upper), split = rows.bounds, rows.l1 > 0
            parts = lambda own, other: jnp.concatenate(
                [
                    jnp.where(split, jnp.maximum(own, 0), own),
                    jnp.where(split & (other < 0), -other, 0),
                ]
            )
            matrix = concatenate([rows.matrix, -rows.matrix], rows.matrix.dtype, axis=1)
            smooth = smooth._replace(
                matrix=matrix, lower=parts(lower, upper), upper=parts(upper, lower)
            )
        zero = jnp.zeros(smooth.matrix.shape[1], rows.matrix.dtype)
        model = cls(problem, smooth, rows.l1, rows.ridge, None, jnp.array(False), zero, zero)
        if not problem._quadratic:
            return model
        plain = problem._replace(_objective=with_plain_squares(problem._objective))
        value, gradient, product = model._replace(problem=plain)._second_order(zero)
        matrix = model._matrix(zero, product)
        bend = Bend.of(matrix, diagonal(matrix, zero), smooth, 0)
        return model._replace(fixed=(value, gradient, bend))

    def lift(self, x: Array) -> Array:
        """The loop's variable for x."""
        if self.l1 is None:
            return x
        negative = jnp.where(self.l1 > 0, jnp.maximum(-x, 0), 0)
        return jnp.concatenate([x + negative, negative])

    def point(self, v: Array) -> Array:
        """The x that the loop's variable stands for."""
        return v if self.l1 is None else jnp.subtract(*jnp.split(v, 2))

    def first_order(self, v: Array, metric: Metric) -> tuple[Array, Array]:
        """The objective and its gradient."""
        own = self._with_penalty(v, *self.problem.value_and_grad(self.point(v)))
        return self._switched(v, metric, *own)

    def near(self, v: Array, *, rough: bool = False) -> Local:
        """The objective near v. If `rough`, a quadratic is evaluated from its dense matrix."""
        value, gradient, product = self._second_order(v)
        if self.fixed is None:
            bend = self._local_bend(v, gradient, product)
        else:
            constant, slope, bend = self.fixed
            if rough and not self.rows.is_sparse:
                gradient = slope + bend.times(v)
                value = constant + dot(slope + gradient, v) / 2

        def bent(w: Array) -> Array:
            image = self._bent(held_still(product), w)
            return jnp.where(self.distance, w / bend.metric.units**2, image)

        return Local(*self._switched(v, bend.metric, value, gradient), bend, bent, self.distance)

    def _second_order(self, v: Array) -> tuple[Array, Array, Product]:
        value, gradient, product = self.problem._second_order(self.problem._varying(self.point(v)))
        return *self._with_penalty(v, value, gradient), product

    def _bent(self, product: Product, w: Array) -> Array:
        image = product(self.point(w))
        return self._spread(image if self.ridge is None else image + self.ridge * self.point(w))

    def _matrix(self, v: Array, product: Product) -> Array | Chain:
        if self.rows.is_sparse:
            return Chain.of(lambda w: self._bent(product, w), self.problem._varying(v))
        matrix = hessian_matrix(self.problem, product, self.problem._varying(self.point(v)))
        if self.ridge is not None:
            matrix += jnp.diag(self.ridge)
        return self._spread(self._spread(matrix).T)

    def _local_bend(self, v: Array, gradient: Array, product: Product) -> Bend:
        """Where f is all but linear, its curvature would give an entry units out of all measure.

        A distance takes its units from the rows alone, since f may not be finite.
        """
        matrix, sizes = self._matrix(v, product), jnp.abs(v)
        bends = jnp.where(self.distance, 0, diagonal(matrix, v))
        energy = jnp.mean(sizes * (jnp.abs(gradient) + jnp.abs(bends) * sizes))
        least = divide(_FAINT * energy, jnp.square(sizes + self.reference))
        least = jnp.where(jnp.isfinite(least) & ~self.distance, least, 0)
        return Bend.of(matrix, bends, self.rows, least)

    def _spread(self, force: Array) -> Array:
        return force if self.l1 is None else jnp.concatenate([force, -force])

    def _with_penalty(self, v: Array, value: Array, gradient: Array) -> tuple[Array, Array]:
        x = self.point(v)
        if self.ridge is not None:
            value, gradient = value + dot(self.ridge * x, x) / 2, gradient + self.ridge * x
        if self.l1 is None:
            return value, gradient
        slope = jnp.tile(self.l1, 2)
        return value + dot(slope, v), self._spread(gradient) + slope

    def _switched(
        self, v: Array, metric: Metric, value: Array, gradient: Array
    ) -> tuple[Array, Array]:
        offset = (v - self.anchor) / metric.units
        return (
            jnp.where(self.distance, dot(offset, offset) / 2, value),
            jnp.where(self.distance, offset / metric.units, gradient),
        )
