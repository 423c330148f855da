"""Sets of matrices, each a set of eigenvalues or of singular values."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import scalar
from jaxpgd._contracts.cones import Gaps
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.primal_dual.barriers.semidefinite import Semidefinite
from jaxpgd._linalg.vectors import divide, largest
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd.sets.balls import L1Ball, LinfBall, ball_requirements
from jaxpgd.sets.box import NonNegative
from jaxpgd.sets.simplex import Simplex, radius_requirements
from jaxpgd.sets.sparse import count_requirements
from jaxpgd.sets.spectral import fitted, lift


class PSDCone(Set):
    """The symmetric positive semidefinite matrices. The input need not be symmetric.

    >>> PSDCone().project(jnp.array([[0.0, 4.0], [0.0, 0.0]])).round(5)
    Array([[1., 1.],
           [1., 1.]], dtype=float32)
    """

    _traits = Trait.HOMOGENEOUS

    def _bind(self, layout: Layout) -> Penalty:
        return _Congruent(lift(NonNegative(), layout, "PSDCone", symmetric=True))


class _Congruent(Set):
    """A cone that U X U maps onto itself, for any positive diagonal U.

    So its prox takes the steps u[i]^2 u[j]^2, and each row may have units of its own.
    """

    cone: Penalty

    _scalable = _rescalable = True
    _traits = Trait.CONIC

    def _conic(self, x: Array) -> list[Gaps]:
        return [Gaps(x.ravel(), Semidefinite(self, x.size) if x.size > 1 else ">")]

    def _fit_steps(self, steps: Array) -> Array:
        roots = jnp.sqrt(jnp.diagonal(steps))
        fitted = jnp.outer(roots, roots)
        return fitted / largest(fitted / steps)

    def _prox(self, x: Array, step: Array) -> Array:
        if jnp.ndim(step) == 0:
            return self.cone._prox(x, step)
        step = lax.stop_gradient(step)
        units = jnp.sqrt(jnp.where(step > 0, divide(step, largest(step)), 1))
        inside = self.cone._prox(x / units, jnp.ones((), x.dtype))
        return with_value(units * inside, jnp.where(inside == x / units, x, units * inside))

    def _contains(self, x: Array, tol: Array) -> Array:
        return self.cone._contains(x, tol)


class Spectraplex(Set):
    """The matrices of `PSDCone` with the given trace. The input need not be symmetric.

    >>> Spectraplex().project(jnp.eye(2)).diagonal()
    Array([0.5, 0.5], dtype=float32)
    """

    trace: PyTree = scalar(default=1.0)

    def _requirements(self) -> Requirements:
        return radius_requirements(self.trace, "trace")

    def _bind(self, layout: Layout) -> Penalty:
        return lift(Simplex(fitted(self, layout).trace), layout, "Spectraplex", symmetric=True)


class _MatrixBall(Set):
    radius: PyTree = scalar(default=1.0)

    def _requirements(self) -> Requirements:
        return ball_requirements(self.radius)


class NuclearBall(_MatrixBall):
    """The matrices whose singular values sum to at most `radius`.

    >>> NuclearBall(2.0).project(jnp.diag(jnp.array([2.0, -1.0]))).diagonal()
    Array([ 1.5, -0.5], dtype=float32)
    """

    def _bind(self, layout: Layout) -> Penalty:
        return lift(L1Ball(fitted(self, layout).radius), layout, "NuclearBall", symmetric=False)


class SpectralBall(_MatrixBall):
    """The matrices with no singular value above `radius`.

    >>> SpectralBall(2.0).project(jnp.diag(jnp.array([3.0, -1.0]))).diagonal()
    Array([ 2., -1.], dtype=float32)
    """

    def _bind(self, layout: Layout) -> Penalty:
        return lift(LinfBall(fitted(self, layout).radius), layout, "SpectralBall", symmetric=False)


class Rank(Set):
    """The matrices of rank at most k. It is not convex.

    >>> Rank(1).project(jnp.diag(jnp.array([1.0, -3.0]))).diagonal()
    Array([ 0., -3.], dtype=float32)
    """

    k: PyTree = scalar()

    _convex = False
    _traits = Trait.HOMOGENEOUS

    def _requirements(self) -> Requirements:
        return count_requirements(self.k, 0)

    def _bind(self, layout: Layout) -> Penalty:
        return lift(_Leading(fitted(self, layout).k), layout, "Rank", symmetric=False)


class _Leading(Rank):
    """`Sparse(k)` for a vector that is already sorted."""

    _bind = Set._bind

    def _project(self, x: Array) -> Array:
        return jnp.where(jnp.arange(x.size) < self.k, x, 0)


class Stiefel(Set):
    """The matrices with orthonormal columns, or rows if there are fewer. It is not convex.

    >>> Stiefel().project(jnp.diag(jnp.array([0.5, -3.0]))).diagonal()
    Array([ 1., -1.], dtype=float32)
    """

    _convex = False

    def _bind(self, layout: Layout) -> Penalty:
        return lift(_Ones(), layout, "Stiefel", symmetric=False)


class _Ones(Set):
    _convex = False

    def _project(self, x: Array) -> Array:
        return jnp.ones_like(x)
