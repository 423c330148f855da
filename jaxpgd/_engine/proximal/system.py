"""The Newton system of the fixed point x = prox(x - S grad f(x)).

With J the Jacobian of the prox and H the Hessian, the step, the test and the derivative all solve

    (I - J + J S H) d = b.

With R = sqrt(S), the prox is Euclidean in x / R. Let J be its Jacobian there, which is symmetric.
Then the substitution d = b + R J w gives

    M w = J (I - S H) b / R,    M = J - J J + J R H R J.

M is symmetric, positive semidefinite at a minimum, and conditioned like the reduced Hessian. It is
solved by conjugate gradients on true products, with a Cholesky factor as the preconditioner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.fixed_point import Curvature
from jaxpgd._contracts.operator import Penalty
from jaxpgd._linalg.conjugate_gradients import KrylovResult, Product, conjugate_gradients
from jaxpgd._linalg.factors import is_definite
from jaxpgd._linalg.reductions import total
from jaxpgd._linalg.small import cholesky, cholesky_solve
from jaxpgd._linalg.vectors import matmul
from jaxpgd._tracing.compaction import run_alone

_REGULARISATION = 0.75  # the power of eps that lets a singular M have a factor
_STEPS_PER_VARIABLE = 5  # with a factor. In exact arithmetic 1 is enough.


class Goal(NamedTuple):
    """How well to solve. The fields are arguments of `conjugate_gradients`."""

    reduction: ArrayLike
    max_steps: ArrayLike


class Answer(NamedTuple):
    """A solution of the system, and how it went."""

    x: Array
    products: Array
    softest: Array  # of the curvatures that were met, beside the largest
    met: Array  # the goal
    flat: Array  # M has a direction of no curvature, or of a negative one
    consistent: Array  # the right side has no more than its rounding error along that direction
    definite: Array  # false if the factorisation failed


class NewtonSystem:
    """M on the face where the prox has this `jacobian`, with `damping` added to H's diagonal."""

    def __init__(
        self,
        jacobian: Product,
        curvature: Curvature,
        damping: Array,
        like: Array,
        operator: Penalty,
    ) -> None:
        self.curvature, self.root = curvature, jnp.sqrt(curvature.step)
        self.weights, self.damping = 1 / self.root, damping
        self.eps, self.iterative = float(jnp.finfo(like.dtype).eps), operator._iterative
        self.jacobian, self.slopes = jacobian, None
        if operator._separable:
            self.slopes = slopes = jacobian(jnp.ones_like(like))
            self.jacobian = lambda v: jnp.where(slopes == 0, 0, slopes * v)
        elif self.root.ndim:
            self.jacobian = lambda v: self.weights * jacobian(self.root * v)

    def solve(self, b: Array, rounding: Array, goal: Goal) -> Answer:
        """d, for a b whose entries have these `rounding` errors."""
        matrix = self.curvature.matrix
        hvp = self.curvature.product(b) if matrix is None else matmul(b, matrix)
        hvp += self.damping * b
        w = self._solve(self.weights * b - self.root * hvp, self.weights * rounding, goal)
        return w._replace(x=b + self.root * w.x)

    def solve_transposed(self, v: Array, rounding: Array, goal: Goal) -> Answer:
        """The solution of the transposed system."""
        w = self._solve(self.root * v, self.root * rounding, goal)
        return w._replace(x=v + self.weights * w.x - self._hessian(self.root * w.x))

    def _hessian(self, v: Array) -> Array:
        return self.curvature.product(v) + self.damping * v

    def _product(self, w: Array) -> Array:
        moved = self.jacobian(w)
        # w - moved first: on a face it is exactly zero, and leaves a small curvature its digits.
        return self.jacobian((w - moved) + self.root * self._hessian(self.root * moved))

    def _solve(self, v: Array, rounding: Array, goal: Goal) -> Answer:
        """J w, where M w = J v."""
        rhs, matrix, form = self.jacobian(v), self.curvature.matrix, self.curvature.form
        if self.iterative:  # J is no more accurate than this.
            accuracy = max(256 * self.eps, 1e-9)
            goal = goal._replace(reduction=jnp.maximum(goal.reduction, accuracy))
            rounding = rounding * (accuracy / self.eps)
        definite = jnp.array(True)
        if matrix is not None:
            found, definite = self._factored(matrix, rhs, goal)
        elif form is None:
            found = conjugate_gradients(self._product, rhs, lambda r: r, *goal)
        else:
            found = self._iterated_or_factored(rhs, goal)
        consistent = found.slope <= total(jnp.abs(found.direction) * rounding)
        ending = found.met, found.flat, consistent, definite
        return Answer(self.jacobian(found.x), found.products + 1, found.softest, *ending)

    def _factored(self, hessian: Array, rhs: Array, goal: Goal) -> tuple[KrylovResult, Array]:
        factor = cholesky(self._matrix(hessian))
        definite = is_definite(factor)
        precondition = lambda r: jnp.where(definite, cholesky_solve(factor, r), r)
        most = jnp.minimum(goal.max_steps, _STEPS_PER_VARIABLE * (len(rhs) + 4))
        found = conjugate_gradients(self._product, rhs, precondition, goal.reduction, most)
        return found, definite

    def _iterated_or_factored(self, rhs: Array, goal: Goal) -> KrylovResult:
        """The Hessian is formed once iterating has cost as much as that, to no avail."""
        form, cost = self.curvature.form, self.curvature.form_cost
        assert form is not None

        def factored(given: tuple[KrylovResult, Array]) -> tuple[KrylovResult, Array]:
            found = self._factored(form(), given[1], Goal(self.eps**0.75, cost))[0]
            return found._replace(products=2 * cost + found.products), given[1]

        limited = goal._replace(max_steps=jnp.minimum(goal.max_steps, cost))
        found = conjugate_gradients(self._product, rhs, lambda r: r, *limited)
        needed = ~found.met & ~found.flat & jnp.greater_equal(goal.max_steps, cost)
        return run_alone(needed, factored, (found, rhs))[0]

    def _matrix(self, hessian: Array) -> Array:
        """M with ones on the null space of J, exactly so if J is diagonal or a projector."""
        identity = jnp.eye(len(hessian), dtype=hessian.dtype)
        shift, damping = self.eps**_REGULARISATION, self.damping * self.curvature.step
        if self.slopes is not None:
            j, scale = self.slopes, self.slopes * self.root
            diagonal = jnp.where(j == 0, 1, j * (1 - j) + (shift + damping) * j * j)
            return scale[:, None] * hessian * scale + diagonal * identity
        rows = jax.vmap(self.jacobian)
        scaled = self.root[..., None] * hessian * self.root
        return rows(rows(scaled + (damping - 1) * identity).T) + (1 + shift) * identity
