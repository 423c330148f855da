"""Mirror maps: the geometries of mirror descent."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import Module, PyTree
from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.method import Iterate, Nature, Start
from jaxpgd._contracts.plain_functions import as_set
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import all_finite, dot
from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.modes import own_code
from jaxpgd._tracing.objective import trace_objective
from jaxpgd.methods.inner import solve_inner


class MirrorMap(Module):
    """A strictly convex potential phi. Subclass it and write `potential`.

    A step then minimises t (<g, z> + h(z)) + D(z, x) by an inner solve. Also write `from_dual`
    if the gradient of phi has a known inverse: steps without a constraint become a formula, and
    the others start nearer their end.

    >>> class Weighted(MirrorMap):
    ...     weights: jax.Array
    ...     def potential(self, x):
    ...         return jnp.sum(self.weights * x**2) / 2
    >>> print(Weighted(jnp.array([1.0, 3.0])).project(jnp.ones(2), sets.Simplex()))
    [0.25 0.75]
    """

    def potential(self, x: PyTree) -> Array:
        """phi(x), for an x shaped like the variable."""
        raise NotImplementedError(f"{type(self).__name__} must define potential(self, x).")

    def from_dual(self, y: PyTree) -> PyTree:
        """The x at which the gradient of phi is y. It is optional."""
        raise NotImplementedError(f"{type(self).__name__} does not define from_dual(self, y).")

    def divergence(self, x: PyTree, y: PyTree) -> Array:
        """The Bregman divergence D(x, y) = phi(x) - phi(y) - <grad phi(y), x - y>."""
        layout, other = Layout.of(x), Layout.of(y, "y")
        if (layout.treedef, layout.shapes) != (other.treedef, other.shapes):
            shapes = [jax.tree.map(np.shape, point) for point in (x, y)]
            raise ValueError(f"x and y must be alike, but have shapes {shapes[0]} and {shapes[1]}.")
        return self._divergence(layout, layout.pack(x).ravel(), layout.pack(y).ravel())

    def project(self, x: PyTree, constraint: Any) -> PyTree:
        """The Bregman projection: the z in `constraint` that minimises D(z, x)."""
        layout = Layout.of(x)
        nothing = trace_objective(None, (), layout, False, frozenset())
        operator = as_set(constraint, "constraint")._bind(layout)
        problem = Problem(nothing, operator, layout, False, True)
        self._check(problem, x)
        return _project(self, problem, x)

    # What `MirrorDescent` asks. Vectors are flat.

    @property
    def _nature(self) -> Nature:
        """The nature of mirror descent with this map. It estimates the error if `_unseen` does."""
        return Nature(movable=False)  # A point on the boundary may have no dual point.

    def _check(self, problem: Problem, x0: PyTree) -> None:
        """Raise if this map does not fit the operator, or a concrete x0 is outside its domain."""

    def _potential(self, layout: Layout, x: Array) -> Array:
        return jnp.asarray(self.potential(layout.widened().unpack(x)), x.dtype)

    def _divergence(self, layout: Layout, x: Array, y: Array) -> Array:
        value, slope = jax.value_and_grad(self._potential, 1)(layout, y)
        return self._potential(layout, x) - value - dot(slope, x - y)

    def _to_dual(self, problem: Problem, x: Array) -> Array:
        return jax.grad(self._potential, 1)(problem._layout, x)

    def _land(
        self, problem: Problem, y: Array, step: Array, near: Array, warm: PyTree
    ) -> tuple[Array, Array, PyTree]:
        """The minimiser of phi(z) - <y, z> + step * h(z), its dual point, and the warm state."""
        if type(self).from_dual is not MirrorMap.from_dual:
            x = problem._flat(self.from_dual(problem._layout.widened().unpack(y)))
            if isinstance(problem._operator, Everywhere):
                return x, y, warm
            guess = problem.prox_from(lax.stop_gradient(x), 0.0, warm)[0]
            near = jnp.where(all_finite(self._to_dual(problem, guess)), guess, near)
        fun = lambda z: self._potential(problem._layout, z) - dot(y, z)
        x = solve_inner(problem, fun, step, near, warm).x
        return x, self._to_dual(problem, x), warm

    def _begin(self, problem: Problem, x: Array) -> Start:
        """The Bregman projection of x."""
        near = Start.projected(problem, x)
        if not problem._has_set:
            return near
        zero = jnp.zeros((), x.dtype)
        return near._replace(
            x=self._land(problem, self._to_dual(problem, x), zero, near.x, near.warm)[0]
        )

    def _revived(self, x: Array) -> Array:
        """A start for adaptive steps: x, moved off any boundary that steps could not leave."""
        return x

    def _recoverable(self, y: Array) -> Array:
        """A dual point for adaptive steps: y, brought back from where x no longer changes."""
        return y

    def _first_step(self, iterate: Iterate, gradient: Array) -> Array:
        return iterate.step_size

    def _unseen(self, x: Array, dual_move: Array, turn: Array) -> Array:
        """Progress that the move in x hides, in its units. `turn` is t |change of gradient|."""
        return jnp.zeros_like(x)


class Potential(MirrorMap):
    """A mirror map given as a bare function, traced for a flat x."""

    traced: Closure

    def _potential(self, layout: Layout, x: Array) -> Array:
        return self.traced(x)[0]


class Euclidean(MirrorMap):
    """phi(x) = |x|^2 / 2, with which mirror descent is the proximal gradient method.

    >>> print(Euclidean().divergence(jnp.array([3.0, 0.0]), jnp.array([0.0, 4.0])))
    12.5
    """

    _nature = Nature()

    def potential(self, x: PyTree) -> Array:
        packed = Layout.of(x).pack(x)
        return dot(packed, packed) / 2

    def from_dual(self, y: PyTree) -> PyTree:
        return y

    def _divergence(self, layout: Layout, x: Array, y: Array) -> Array:
        return dot(x - y, x - y) / 2

    def _to_dual(self, problem: Problem, x: Array) -> Array:
        return x

    def _land(
        self, problem: Problem, y: Array, step: Array, near: Array, warm: PyTree
    ) -> tuple[Array, Array, PyTree]:
        x, warm = problem.prox_from(y, step, warm)
        return x, x, warm

    def _begin(self, problem: Problem, x: Array) -> Start:
        return Start.projected(problem, x)


@jax.jit
@own_code()
def _project(mirror: MirrorMap, problem: Problem, x: PyTree) -> PyTree:
    flat = problem._layout.pack(x).ravel()
    problem = problem._prepared(flat)
    start = mirror._begin(problem, flat).requiring(problem._operator._valid())
    return problem._layout.unpack(jnp.where(start.valid, start.x, jnp.nan))
