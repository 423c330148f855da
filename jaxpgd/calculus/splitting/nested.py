"""The prox of several terms at v: the primal-dual loop, for f = |x - v|^2 / 2."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._contracts.operator import Penalty, cold_prox
from jaxpgd._contracts.problem import default_tol
from jaxpgd._contracts.terms import Bound, Terms
from jaxpgd._engine.posing import trace_problem
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import Solution
from jaxpgd._engine.solve import solve
from jaxpgd._engine.status import Status
from jaxpgd._linalg.vectors import divide, dot, largest, power_of_two
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd.derivatives.implicit import Implicit
from jaxpgd.methods.for_terms import for_terms

_MOST_STEPS = 2000
_DWARFS = 16  # times v: a move that sets the units
_MASK = 1024  # times the other entries: the stand-in for an infinite one


class _Warm(NamedTuple):
    """What one prox hands to the next."""

    x: Array
    y: Array
    step: Array  # at which they were found, or NaN
    empty: Array


class Nested(Bound):
    """Terms whose prox is a solve of its own."""

    terms: Terms
    prepared: Penalty | None = None

    _iterative = True

    def _parts(self) -> list[Penalty]:
        return [self.prepared or self.terms]

    def _prepare(self, x: Array) -> Penalty:
        return self._replace(prepared=self.terms._prepare(x))

    def _value(self, x: Array) -> Array:
        return self._parts()[0]._value(x)

    def _contains(self, x: Array, tol: Array) -> Array:
        return self._parts()[0]._contains(x, tol)

    def _start(self, x: Array) -> _Warm:
        y, unknown = jnp.zeros(self.terms.count, x.dtype), jnp.full((), jnp.nan, x.dtype)
        return _Warm(jnp.zeros_like(x), y, unknown, jnp.array(False))

    def _prox(self, x: Array, step: Array) -> Array:
        return cold_prox(self, x, step)

    def _prox_from(self, x: Array, step: Array, warm: _Warm) -> tuple[Array, _Warm]:
        terms, masked, step = self.terms, jnp.isinf(x), jnp.asarray(step, x.dtype)
        v = jnp.where(masked, 0, x)
        guess = lax.stop_gradient(v)
        if terms._convex:
            guess = _pulled(*lax.stop_gradient((self._parts()[0], v, step)))
        reach = largest(guess)
        size = lax.stop_gradient(jnp.asarray(terms._magnitude(), x.dtype))
        size = jnp.where(terms._restricts & (size > 0) & (size < jnp.inf), size, reach)
        # v may be far larger than the sets, so the units are between the two. Neither overflows.
        roots = jnp.sqrt(jnp.where(size > 0, size, 1)), jnp.sqrt(jnp.where(reach > 0, reach, size))
        unit = power_of_two(roots[0] * jnp.where(roots[1] > 0, roots[1], 1))
        weight = power_of_two(jnp.minimum(divide(*roots, 1), 1))
        v = jnp.where(masked, lax.stop_gradient(jnp.sign(x)) * _MASK * jnp.fmax(reach, size), v)

        # Near a minimiser, the multipliers are in proportion to the step.
        known = terms._convex & (warm.step > 0) & (step <= 16 * warm.step)
        cold = guess * (weight * weight if terms._convex else 1)
        y = jnp.where(known, warm.y * (step / warm.step) * weight / unit, 0)
        scaled = _InUnits(terms.first, terms.others, terms.layout, step * weight, unit)
        found = _solved(scaled, v / unit, weight, jnp.where(known, warm.x, cold) / unit, y)

        z, good = found.x * unit, found.residual <= default_tol(float(jnp.finfo(x.dtype).eps))
        if terms.first._restricts:  # It takes an infinite entry as a mask, or else nothing does.
            first, point = lax.stop_gradient((terms.first, x))
            masked &= cold_prox(first._prepare(point), point, jnp.zeros_like(step)) != z
        good &= ~jnp.any(masked)
        new = z, found.multipliers * unit / weight, jnp.where(good, step, jnp.nan)
        empty = warm.empty | (found.status == Status.INVALID.value)
        return with_value(z, jnp.where(good, z, jnp.nan)), _Warm(*lax.stop_gradient(new), empty)

    def _empty(self, warm: _Warm) -> Array:
        return warm.empty


def _pulled(terms: Any, v: Array, step: Array) -> Array:
    """A point of the size of the prox. That is v, unless offsets in the maps move it far more."""
    image, transposed = jax.vjp(terms.image, v.ravel())
    gaps = image - terms.image_prox(image, jnp.full_like(image, step))
    (pull,) = transposed(gaps)
    move = jnp.minimum(divide(largest(gaps), largest(pull)), 1) ** 2 * pull.reshape(v.shape)
    return jnp.where(largest(move) > _DWARFS * largest(v), v - move, v)


def _solved(terms: Terms, v: Array, weight: Array, start: Array, y: Array) -> Solution:
    # Without the constant |v|^2 / 2, which for a far v would swamp the rest.
    distance = lambda z: dot(weight * (z / 2 - v), z)
    problem = trace_problem(distance, (), lambda _: terms, Layout.of(start), False, start)
    method = for_terms(problem)
    # First-order steps pay for each further digit.
    double = 1e-12 if method._forms_matrices(problem) else 1e-10
    tol = jnp.asarray(double if problem._eps < 1e-10 else 2e-6, start.dtype)
    settings = Settings(tol, jnp.int32(_MOST_STEPS), None, False)
    start, y = lax.stop_gradient((start, y))
    return solve(problem, method, Implicit(), start, settings, None, y)[0]


class _InUnits(Terms):
    """The terms for x / unit, over the square of that unit."""

    unit: Any = 1.0

    def image(self, x: Array) -> Array:
        if self.affine:  # x times the unit may underflow.
            offset, linear = jax.jvp(super().image, (jnp.zeros_like(x),), (x,))
            return offset / self.unit + linear
        return super().image(x * self.unit) / self.unit

    def values(self, x: Array, rows: Array) -> Array:
        return self._shrunk(super().values(x * self.unit, rows * self.unit))

    def _value(self, x: Array) -> Array:
        return self._shrunk(super()._value(x * self.unit))

    def _shrunk(self, value: Array) -> Array:
        # XLA would else divide by the square, which may be out of range.
        return lax.optimization_barrier(value / self.unit) / self.unit

    def _prox_of(self, op: Penalty, v: Array, steps: Array) -> Array:
        return super()._prox_of(op, v * self.unit, steps) / self.unit
