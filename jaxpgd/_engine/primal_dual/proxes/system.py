"""The linear system of the augmented Lagrangian, which steps and derivatives both solve.

With J and I - Q the Jacobians of the proxes of g and h, steps s and penalty weights r, it is

    (I - J) d / s + J' M d = b,      M = H + C' r Q C + damping.

That is the loop's KKT system with dy eliminated, for terms whose Jacobians are not diagonal. Since
J s is symmetric, d = s b + J w leaves the definite (J - J^2) w / s + J' M J w = J' (b - M s b).
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.operator import Penalty, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.curvature import row_bounds
from jaxpgd._engine.primal_dual.proxes.model import Expansion, TermProblem
from jaxpgd._engine.primal_dual.proxes.scaling import Scaling
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.conjugate_gradients import KrylovResult, Product, conjugate_gradients
from jaxpgd._linalg.factors import is_definite
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.small import cholesky, cholesky_solve, times
from jaxpgd._tracing.control_flow import while_loop

_MOST_SHIFTS, _SHIFT = 40, 8  # each this many times the last


def least_damping(eps: float) -> float:
    """The damping that keeps a direction without curvature from magnifying rounding errors."""
    return eps**0.75


def has_kinks(op: Penalty) -> bool:
    """Whether `op` is a convex penalty on each entry, such as `L1`."""
    return op._separable and op._convex and not isinstance(op, Set)


class ReducedSystem:
    """The system at a point, for the rows u = `image` + `anchor` / r.

    `soft` is a pair (p, y) nearby in which y is a subgradient at p, found with soft weights.
    `sharpness`, up to 1, lengthens s beyond what M allows, which keeps more digits of the prox.
    """

    def __init__(
        self,
        model: TermProblem,
        local: Expansion,
        scaling: Scaling,
        image: Array,
        anchor: Array,
        soft: tuple[Array, Array],
        weights: Array,
        damping: Array,
        sharpness: ArrayLike,
    ) -> None:
        terms, x = model.terms, local.x
        self.local, self.eps, self.separable = local, model.eps, terms.first._separable
        u = image + anchor / weights
        self.point, kept = jax.linearize(lambda u: model.image_prox(u, 1 / weights), u)
        self.penalised: Product = lambda v: weights * (v - kept(v))
        # Large weights magnify the rounding of the prox. Its linearisation has no such error.
        self.estimate_noise = (
            ROUNDING * model.eps * weights * terms.evened_rows(jnp.abs(u), jnp.max)
        )
        estimate = weights * (u - self.point)
        linear = soft[1] + self.penalised(image - soft[0] + (anchor - soft[1]) / weights)
        self.estimate = jnp.where(
            jnp.abs(linear - estimate) < self.estimate_noise, linear, estimate
        )
        self.gradient = local.gradient + local.pull(self.estimate)

        self.primal_weights = terms.fitted(scaling.primal_weights, jnp.mean)
        matrix = None
        if local.push.matrix is None or local.hessian.matrix is None:
            self.diagonal = (
                scaling.primal_weights
                + jnp.max(weights / scaling.penalty_parameter) * scaling.coupling
            )
            bounds = 2 * self.diagonal
        else:
            columns = local.push.matrix.T
            matrix = local.hessian.matrix + times(jax.vmap(self.penalised)(columns), columns.T)
            self.diagonal, bounds = jnp.abs(jnp.diagonal(matrix)), row_bounds(matrix)
        least = terms.evened(bounds + (1 + damping) * self.primal_weights)
        sharp = terms.fitted(scaling.primal_weights + scaling.coupling, jnp.mean) / sharpness
        self.steps = 1 / terms.fitted(jnp.minimum(least, sharp), jnp.max)
        v = x - self.steps * self.gradient
        landing, self.J = jax.linearize(lambda v: terms.first_prox(v, self.steps), v)
        self.Jt = self.J
        if terms.is_scalable:
            self.Jt = lambda gradient: self.J(self.steps * gradient) / self.steps
        self.normal = (v - landing) / self.steps  # a subgradient of g

        # Where g is linear in an entry, a longer prox stops that entry on the next kink of g.
        self.terms, self.hold = terms, jnp.zeros_like(x)
        if has_kinks(terms.first):
            moving, long = self.J(jnp.ones_like(x)), 1 / scaling.primal_weights
            self.hold, v = jnp.where(moving == 1, long, 0), landing + long * self.normal
            # It also gives the digits of the subgradient that a short one loses.
            self.normal = jnp.where(moving > 0, (v - terms.first_prox(v, long)) / long, self.normal)
        # On a polyhedron, a longer prox keeps the bounds that hold while others come into play.
        self.stretch: ArrayLike = 1
        if Trait.ONE_ROW in terms.first._traits:
            self.stretch = jnp.maximum(1 / peak(self.steps * scaling.primal_weights), 1)
        self.slope = self.gradient + self.normal
        self.damping, self.factor = damping, None
        if matrix is not None:
            self.factor, self.damping = self._factorised(matrix, damping)

    def along(self, move: Array, share: ArrayLike) -> Array:
        """The point of g that a `move` of x leads to, with this share of the step s."""
        steps = self.steps * self.stretch * share + self.hold
        return self.terms.first_prox(self.local.x + move + steps * self.normal, steps)

    def times(self, d: Array) -> Array:
        """M d, without the damping."""
        return self.local.hessian(d) + self.local.pull(self.penalised(self.local.push(d)))

    def roughly(self, d: Array) -> Array:
        """M d, from the matrices if there are any."""
        local = self.local
        hvp = local.hessian(d) if local.hessian.matrix is None else times(d, local.hessian.matrix)
        return (
            hvp + local.pull(self.penalised(local.push(d))) + self.damping * self.primal_weights * d
        )

    def reduced(self, b: Array) -> Array:
        """The right-hand side for w."""
        return self.Jt(b - self.roughly(self.steps * b))

    def approximate(self, reduced: Array) -> Array:
        """w from the factor, or else from the diagonal."""
        if self.factor is None:
            return reduced / (self.diagonal + self.damping * self.primal_weights)
        return cholesky_solve(self.factor, reduced)

    def iterate(
        self, reduced: Array, depth: ArrayLike, most: ArrayLike, damping: Array
    ) -> KrylovResult:
        """w by conjugate gradients on products, until the residual is `depth` of what it was."""
        roots = jnp.sqrt(self.primal_weights)

        def product(scaled: Array) -> Array:
            w = scaled / roots
            moved = self.J(w)
            held = (w - moved) / self.steps
            image = self.Jt(self.times(moved) + held) + self.eps**0.5 * held
            return image / roots + damping * scaled

        b, precondition = reduced / roots, lambda r: roots * self.approximate(roots * r)
        found = conjugate_gradients(product, b, precondition, depth, most)
        # Where the first direction has no curvature, the preconditioner sets its length.
        first = found.flat & jnp.all(found.x == 0)
        scaled = jnp.where(first, found.direction * jnp.sum(jnp.abs(b)), found.x)
        return found._replace(x=scaled / roots)

    def _factorised(self, matrix: Array, damping: Array) -> tuple[Array, Array]:
        """The factor, and the damping that made the matrix definite."""
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        if self.separable:
            kept = self.J(jnp.ones_like(self.steps))
            filled = (kept + self.eps**0.5) * (1 - kept) / self.steps
            matrix = kept[:, None] * matrix * kept[None] + identity * filled[None]
        else:
            J, Jt = jax.vmap(self.J), jax.vmap(self.Jt)
            held = (identity - J(identity + jnp.zeros_like(self.steps)[None])) / self.steps[None]
            matrix = Jt(Jt(matrix).T + held) + self.eps**0.5 * held
        rounding = 4 * self.eps * jnp.abs(jnp.diagonal(matrix))
        # The first shift is what the rounding of the largest curvature could call for.
        noise = self.eps * jnp.max(self.diagonal / self.primal_weights)

        def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            _, last, k, _ = carry
            raised = _SHIFT * jnp.maximum(last, jnp.where(k == 1, noise, self.eps**0.25))
            shift = jnp.where(k == 0, last, raised)
            factor = cholesky(matrix + identity * (rounding + shift * self.primal_weights)[None])
            finite = jnp.isfinite(jnp.sum(rounding))
            return factor, shift, k + 1, ~is_definite(factor) & finite & (k < _MOST_SHIFTS)

        start = jnp.zeros_like(matrix), damping, jnp.int32(0), jnp.array(True)
        return while_loop(lambda carry: carry[3], attempt, start)[:2]
