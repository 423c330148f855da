"""The quadratic model of f at a point, with h: what the test and the Newton step both read."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.fixed_point import Curvature
from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import formed, held_still, hessian_matrix, is_dense
from jaxpgd._engine.proximal.metric import curvature_bound, step_for
from jaxpgd._engine.proximal.system import NewtonSystem
from jaxpgd._engine.proximal.working_set import WorkingSet
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.probes import probes
from jaxpgd._linalg.reductions import peak, peaks
from jaxpgd._linalg.vectors import divide, matmul

_PROBES = 2  # Hessian products that estimate |H| |x|


class KnownHessian(NamedTuple):
    """What is known of the Hessian besides its products. That of a quadratic is found once."""

    matrix: Array | None
    magnitudes: Array | None  # of its entries
    bound: Array  # a diagonal, or a number, that dominates it

    @classmethod
    def of(cls, problem: Problem, product: Product, x: Array, dense: bool | None) -> "KnownHessian":
        """What is known of the Hessian of the problem's f at x."""
        if not is_dense(x, dense):
            return cls(None, None, curvature_bound(problem, product, None, x))
        matrix = hessian_matrix(problem, product, x)
        return cls(matrix, jnp.abs(matrix), curvature_bound(problem, product, matrix, x))

    @classmethod
    def of_a_quadratic(cls, problem: Problem, like: Array, dense: bool | None) -> "KnownHessian":
        """A quadratic's Hessian, taken at the origin so that a batch shares it if it can."""
        origin = problem._varying(jnp.zeros(like.shape, like.dtype))
        return cls.of(problem, problem._second_order(origin)[2], origin, dense)


class Model:
    """<gradient, d> + <d, H d> / 2 + h(x + d), in the metric `step`.

    With a working set that has room for the free entries, d is zero outside it.
    """

    def __init__(
        self, problem: Problem, iterate: Iterate, dense: bool | None, known: KnownHessian | None
    ) -> None:
        self.problem, self.x, self.warm, self.dense = problem, iterate.x, iterate.warm, dense
        x = self.x
        self.value, self.gradient, self.hessian = problem._second_order(x)
        self.penalty, self.working_set = problem.penalty(x), None
        if problem._block and not is_dense(x, dense):
            self.working_set = WorkingSet.choose(problem, iterate, self.gradient, self.hessian)
        if known is None:
            known = KnownHessian.of(
                problem, self.product if self.working_set else self.hessian, x, dense
            )
        self.matrix, self.magnitudes = known.matrix, known.magnitudes
        self.step = step_for(problem, known.bound, self.gradient, x, self.penalty)
        if not problem._operator._convex:
            # A fixed point of its prox is one for shorter steps only, so the method's is kept.
            self.step = 0.9 * jnp.clip(iterate.step_size, self.step / 8, self.step)
        self.root = jnp.sqrt(self.step)

    @property
    def objective(self) -> Array:
        """f + h. A penalty that has no value counts as zero."""
        return self.value + jnp.nan_to_num(self.penalty, posinf=jnp.inf)

    def first_step(self, move: Array) -> Array:
        """One step for all entries: near 1/L, but such that `move` changes none by its own size."""
        x, eps = jnp.abs(self.x), self.problem._eps
        rates = jnp.where(x > eps * self.problem._default_tol * peak(x), move / self.step / x, 0)
        max_curvature, haste = peaks(jnp.broadcast_to(1 / self.step, x.shape), rates)
        return divide(1.0, jnp.fmax(max_curvature, haste * self.problem._entrywise), 1.0)

    def product(self, v: Array) -> Array:
        """H v."""
        whole = held_still(self.hessian)
        if self.problem._quadratic:  # Forward mode reads a matrix as the gradient does, by rows.
            whole = lambda v: jax.jvp(self.problem.grad, (self.x,), (v,))[1].astype(v.dtype)
        if (part := self.working_set) is None:
            return whole(v)
        image = part.placed(part.product(v[part.entries]), jnp.zeros_like(v))
        return part.unless_full(image, lambda: whole(v))

    def prox(self, z: Array, share: Array, warm: PyTree) -> tuple[Array, PyTree]:
        """The prox for a `share` of the step."""
        step = share * self.step
        if (part := self.working_set) is None:
            return self.problem.prox_from(z, step, warm)
        return part.prox_of_whole(z, step, warm)

    def system(self, jacobian: Product, share: Array, damping: Array) -> NewtonSystem:
        """The Newton system on a face, for a `share` of the step and H + `damping` / step."""
        plain = Curvature(self.product, self.matrix, share * self.step)
        curvature = formed(self.problem, plain, self.hessian, self.x, self.dense)
        return NewtonSystem(
            jacobian, curvature, damping / self.step, self.x, self.problem._operator
        )

    @functools.cached_property
    def response(self) -> Array:
        """|H| |x|: how far the gradient moves when each entry of x changes by its own size."""
        size = jnp.abs(self.x)
        if self.magnitudes is not None:
            return matmul(self.magnitudes, size)
        images = jax.lax.map(self.product, probes(_PROBES, size.size, size.dtype) * size)
        estimate = sum(map(jnp.abs, images)) / _PROBES
        return jnp.maximum(jnp.where(jnp.isfinite(estimate), estimate, 0), size / self.step / 16)
