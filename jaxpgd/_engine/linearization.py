"""The linear system of the fixed point x = prox(x - S grad f(x)).

With J the Jacobian of the prox and H the Hessian, both a Newton step and a derivative solve

    (I - J + J S H) d = b.

With R = sqrt(S), the prox is Euclidean in x / R. Let J be its Jacobian there, which is symmetric.
Then the substitution d = b + R J w gives

    M w = J (I - S H) b / R,    M = J - J J + J R H R J.

M is symmetric, positive semidefinite at a minimum, and conditioned like the reduced Hessian.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.fixed_point import Curvature
from jaxpgd._contracts.operator import Penalty
from jaxpgd._linalg.conjugate_gradients import Krylov, Product, conjugate_gradient
from jaxpgd._linalg.conjugate_residuals import reduce_residual
from jaxpgd._linalg.exploration import Exploration, explore
from jaxpgd._linalg.factors import is_definite
from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.small import cholesky, cholesky_solve
from jaxpgd._linalg.vectors import divide, select, stack
from jaxpgd._tracing.compaction import run_alone


class Answer(NamedTuple):
    """A solution of the system, and how it went."""

    x: Array
    products: Array
    indefinite: Array
    converged: Array  # by the iteration's own account
    accurate: Array  # by the true residual


class Linearization:
    """Conjugate gradients on M, preconditioned by a Cholesky factor if H is a matrix.

    If it is not but can be formed, that is done once iterating has cost as much, to no avail.
    """

    def __init__(
        self, jacobian: Product, curvature: Curvature, like: Array, operator: Penalty
    ) -> None:
        self.hessian, self.root = curvature.product, jnp.sqrt(curvature.step)
        self.eps = float(jnp.finfo(like.dtype).eps)
        self.jacobian, self.slopes, self.curvature = jacobian, None, curvature
        self.iterative = operator._iterative
        if operator._separable:
            self.slopes = slopes = jacobian(jnp.ones_like(like))
            self.jacobian = lambda v: jnp.where(slopes == 0, 0, slopes * v)
        elif self.root.ndim:
            self.jacobian = lambda v: jacobian(self.root * v) / self.root
        self.factor, self.definite = None, jnp.array(True)
        if curvature.matrix is not None:
            self.factor = cholesky(self._preconditioner(curvature.matrix))
            self.definite = is_definite(self.factor)

    def solve(self, b: Array, tol: ArrayLike, max_steps: ArrayLike) -> Answer:
        """d, to a relative residual of `tol`."""
        scaled = b / self.root
        w = self._solve(scaled - self.root * self.hessian(b), scaled, tol, max_steps)
        return w._replace(x=b + self.root * w.x)

    def solve_transposed(self, v: Array, tol: ArrayLike, max_steps: ArrayLike) -> Answer:
        """The same for the transposed system."""
        w = self._solve(self.root * v, jnp.zeros_like(v), tol, max_steps)
        return w._replace(x=v + w.x / self.root - self.hessian(self.root * w.x))

    def explore(self, b: Array, reduction: Array, max_steps: Array) -> tuple[Exploration, Array]:
        """What is found of d where there may be none, and the energy of its `settled` form."""
        rhs = self.jacobian(b / self.root - self.root * self.hessian(b))
        w = explore(self._product, rhs, reduction, max_steps)
        furthest, settled, direction = self.root * jax.vmap(self.jacobian)(stack(w[:3]))
        (energy,) = totals(w.settled * rhs + b * (b / self.root**2))
        return w._replace(furthest=b + furthest, settled=b + settled, direction=direction), energy

    def _product(self, w: Array) -> Array:
        return self.jacobian(self._inner_product(w))

    def _inner_product(self, w: Array) -> Array:
        """T w, where M = J T."""
        moved = self.jacobian(w)
        # w - moved first: on a face it is exactly zero, and leaves a small curvature its digits.
        return (w - moved) + self.root * self.hessian(self.root * moved)

    def _solve(self, v: Array, source: Array, tol: ArrayLike, max_steps: ArrayLike) -> Answer:
        """J w, where M w = J v, and v has the rounding error of a difference from `source`."""
        if self.iterative:
            tol = jnp.maximum(tol, max(256 * self.eps, 1e-9))  # J is no more accurate than this
        rhs = self.jacobian(v)
        source = source if self.slopes is None else self.jacobian(source)
        size, whole, noise = _norms(rhs, v if self.slopes is None else rhs, source)
        goal = tol * size + 4 * self.eps * noise
        if self.slopes is None:
            # If J removes nearly all of v, the rest is rounding error and is not in M's range.
            goal += jnp.clip(0.01 * tol, 4 * self.eps, 1e4 * self.eps) * whole
        if self.factor is not None:
            # This is usually the answer. Outside a loop, it also spares XLA a copy of the factor.
            used = jnp.int32(self.definite & (size > goal) & jnp.greater(max_steps, 0))
            guess = jnp.where(used > 0, self._precondition(rhs), 0)
            end = self._refine(guess, used, rhs, goal, max_steps - used)
        elif self.iterative:
            # T w = v is enough, and small eigenvalues of J, which slow M down, are ones in T.
            guess, used = reduce_residual(self._inner_product, v, goal, max_steps)
            end = self._refine(guess, used, rhs, 2 * goal, max_steps)
        else:
            end = self._iterate(rhs, goal, max_steps)
        # Rounding alone leaves eps |w|, but a w that large may come from a singular M.
        length, error = _norms(end.x, self._product(end.x) - rhs)
        accurate = error <= 4 * goal + jnp.minimum(16 * self.eps * length, self.eps**0.25 * size)
        indefinite = end.broken | ~self.definite
        return Answer(self.jacobian(end.x), end.steps + 1, indefinite, end.met, accurate)

    def _iterate(self, rhs: Array, goal: Array, max_steps: ArrayLike) -> Krylov:
        form, cost = self.curvature.form, self.curvature.form_cost
        if form is None:
            return conjugate_gradient(self._product, rhs, goal, max_steps)

        def factored(given: tuple[Krylov, Array, Array]) -> tuple[Krylov, Array, Array]:
            old, rhs, goal = given
            factor = cholesky(self._preconditioner(form()))
            most = jnp.where(is_definite(factor), cost, 0)
            new = conjugate_gradient(
                self._product, rhs, goal, most, functools.partial(cholesky_solve, factor)
            )
            new = select(is_definite(factor), new, old._replace(broken=jnp.array(True)))
            return new._replace(steps=2 * cost + new.steps), rhs, goal

        end = conjugate_gradient(self._product, rhs, goal, jnp.minimum(max_steps, cost))
        needed = ~end.met & ~end.broken & jnp.greater(max_steps, cost)
        return run_alone(needed, factored, (end, rhs, goal))[0]

    def _refine(
        self, guess: Array, used: Array, rhs: Array, goal: Array, max_steps: ArrayLike
    ) -> Krylov:
        left = rhs - self._product(guess)
        end = conjugate_gradient(self._product, left, goal, max_steps, self._precondition)
        return end._replace(x=guess + end.x, steps=used + end.steps)

    def _preconditioner(self, hessian: Array) -> Array:
        """M with ones on the null space of J, exactly so if J is diagonal or a projector."""
        identity = jnp.eye(len(hessian), dtype=hessian.dtype)
        shift = self.eps**0.75
        if self.slopes is not None:
            j, scale = self.slopes, self.slopes * self.root
            diagonal = jnp.where(j == 0, 1, j * (1 - j) + shift * j * j)
            return scale[:, None] * hessian * scale + diagonal * identity
        rows = jax.vmap(self.jacobian)
        return (
            rows(rows(self.root[..., None] * hessian * self.root).T - identity)
            + (1 + shift) * identity
        )

    def _precondition(self, r: Array) -> Array:
        if self.factor is None:
            return r
        return jnp.where(self.definite, cholesky_solve(self.factor, r), r)


def _norms(*vectors: Array) -> list[Array]:
    """Euclidean norms, safe from overflow. One that is negligible beside the rest may underflow."""
    (scale,) = totals(sum(map(jnp.abs, vectors), jnp.zeros_like(vectors[0])))
    inverse = divide(1.0, scale)
    return [scale * jnp.sqrt(square) for square in totals(*((v * inverse) ** 2 for v in vectors))]
