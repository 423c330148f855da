"""A box cut by one hyperplane, projected onto without sorting."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise, scalar
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.traits import LinearForm, RowBlock, Trait
from jaxpgd._linalg.reductions import jointly
from jaxpgd._linalg.vectors import divide, dot, largest, power_of_two, stack, unit
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd.sets.box import bound_requirements


class BoxSection(Set):
    """The set {x : lower <= x <= upper, <normal, x> = offset}.

    The projection is clip(x - t normal, lower, upper) for the t that meets the equation. It is NaN
    if the hyperplane misses the box. An infinite entry of x is a mask: it projects to its bound.

    >>> capped_simplex = BoxSection(0.0, 0.5, 1.0, 1.0)
    >>> capped_simplex.project(jnp.array([2.0, 0.5, 0.25]))
    Array([0.5  , 0.375, 0.125], dtype=float32)
    """

    lower: PyTree = entrywise()
    upper: PyTree = entrywise()
    normal: PyTree = entrywise()
    offset: PyTree = scalar()

    _traits = Trait.SYMMETRIC | Trait.LINEAR | Trait.ONE_ROW

    def _requirements(self) -> Requirements:
        yield from bound_requirements(self.lower, self.upper)
        yield abs(self.normal) < math.inf, "normal must be finite"
        yield abs(self.offset) < math.inf, "offset must be finite"

    def _prepare(self, x: Array) -> Penalty:
        flat = lambda value: jnp.broadcast_to(value, x.shape).ravel()
        scale = unit(self.normal)
        section = _Section(
            flat(self.lower), flat(self.upper), flat(self.normal) / scale, self.offset / scale, True
        )
        possible = self._valid() & lax.stop_gradient(section).reaches()
        return jax.tree.map(lambda v: jnp.where(possible, v, jnp.zeros_like(v)), section)

    def _linear(self, layout: Layout) -> LinearForm:
        return LinearForm(
            [RowBlock.one(self.normal, self.offset, True, layout)], self.lower, self.upper
        )


class _Section(Set):
    """A box section on flat vectors. If not `possible`, its parameters are zero."""

    lower: Array
    upper: Array
    normal: Array
    offset: Array
    possible: Array | bool

    _scalable = True
    _traits = Trait.ONE_ROW

    def __post_init__(self) -> None:
        """The public set has converted and checked its parameters."""

    def _requirements(self) -> Requirements:
        yield self.possible, "the hyperplane misses the box"

    def _linear(self, layout: Layout) -> LinearForm:
        row = RowBlock(self.normal[None], self.offset[None], True)
        return LinearForm([row], self.lower, self.upper)

    def _among(self, x: Array, chosen: Array) -> Penalty:
        lower, upper, normal = (v[chosen] for v in (self.lower, self.upper, self.normal))
        return _Section(lower, upper, normal, dot(normal, x[chosen]), self.possible)

    def _fit_steps(self, steps: Array) -> Array:
        """Powers of four, so that the change of variables is exact and keeps x on its bounds."""
        return jnp.square(power_of_two(jnp.sqrt(steps)))

    def _prox(self, x: Array, step: Array) -> Array:
        if not (jnp.ndim(step) and x.size):
            return self._project(x)
        # Any multiple of the steps gives the same point.
        step = lax.stop_gradient(jnp.where(step > 0, step, 1)).ravel()
        units = power_of_two(1.5 * jnp.sqrt(step / largest(step)))
        lower, upper, normal = self.lower / units, self.upper / units, self.normal * units
        scaled = _Section(lower, upper, normal, self.offset, self.possible)
        return (units * scaled._project(x.ravel() / units)).reshape(x.shape)

    def reaches(self) -> Array:
        """Whether the hyperplane meets the box, to within rounding error."""
        corners = self.normal * jnp.where(self.normal == 0, 0, stack([self.lower, self.upper]))
        least, most = jnp.min(corners, axis=0), jnp.max(corners, axis=0)
        slack = lambda terms: _noise(terms) * jnp.sum(jnp.abs(terms))
        low, high = jnp.sum(least) - slack(least), jnp.sum(most) + slack(most)
        return (low <= self.offset) & (self.offset <= high)

    def _contains(self, x: Array, tol: Array) -> Array:
        """No constraint is violated by more than moving each entry by `tol` could mend."""
        x, tol = x.ravel(), jnp.max(tol)
        allowed = dot(jnp.abs(self.normal), tol + 2 * _noise(x) * jnp.abs(x))
        within = jnp.all((self.lower - tol <= x) & (x <= self.upper + tol) & jnp.isfinite(x))
        return within & (jnp.abs(dot(self.normal, x) - self.offset) <= allowed)

    def _project(self, x: Array) -> Array:
        if not x.size:
            return x
        shape, x = x.shape, x.ravel()
        z, shifted, t, free, met = _search(*lax.stop_gradient((self, x)))
        # The same point in closed form, for its derivatives. A constant shift changes nothing.
        above = (shifted >= lax.stop_gradient(self.upper)) & ~free
        bounds = jnp.where(met & ~free, jnp.where(above, self.upper, self.lower), 0)
        moving = jnp.where(free, with_value(x - t * self.normal, jnp.where(free, z, 0)), 0)
        normal = jnp.where(free, self.normal, 0)
        rest = divide(dot(self.normal, moving + bounds) - self.offset, dot(normal, normal))
        z = with_value(moving + bounds - rest * normal, z)
        return jnp.where(met, z, jnp.nan).reshape(shape)


def _noise(x: Array) -> float:
    """The relative error of a sum over the entries of x."""
    return (4 + math.sqrt(x.size) / 2) * float(jnp.finfo(x.dtype).eps)


@jax.jit
def _search(section: _Section, x: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The projection, x - t normal, t, the entries off their bounds, and whether all is well.

    For a distant x the first root has an error in proportion to x. Shifting x by it leaves the
    projection unchanged, and the next root is that much more accurate.
    """
    lower, upper, normal = section.lower, section.upper, section.normal

    def shift(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, total, passes, _ = carry
        t = _root(section, x)
        x = x - t * normal
        terms = normal * jnp.clip(x, lower, upper)
        value, size = jointly(sums=[terms, jnp.abs(terms)])
        return x, total + t, passes + 1, jnp.abs(value - section.offset) / (_noise(x) * size)

    # An error of NaN is either 0 / 0, which is exact, or is caught below.
    start = x, jnp.zeros((), x.dtype), jnp.int32(0), jnp.array(jnp.inf, x.dtype)
    shifted, t, _, error = while_loop(lambda c: (c[3] > 1) & (c[2] < 48), shift, start)
    z = jnp.clip(shifted, lower, upper)
    inside = (lower < shifted) & (shifted < upper)
    # At a vertex, the entry that is nearest to leaving its bound follows the hyperplane.
    movable = (normal != 0) & (lower < upper) & jnp.isfinite(x)
    nearness = jnp.where(movable, inside - jnp.abs((shifted - z) / normal), -jnp.inf)
    index = jnp.arange(x.size, dtype=jnp.int32)
    poison, _, nearest = jointly(sums=[0 * z], best=[nearness, index])
    met = (poison == 0) & ~(error > 2)
    return z, shifted, jnp.where(met, t, 0), met & (inside | (movable & (index == nearest))), met


class _Bracket(NamedTuple):
    t: Array
    low: Array
    high: Array
    passes: Array
    found: Array


def _root(section: _Section, x: Array) -> Array:
    """The root of the falling, piecewise linear <normal, clip(x - t normal)> - offset.

    Newton's method is exact on the piece that holds the root. Any other piece leaves the bracket
    whole, and bisection takes over where Newton's step is no good.
    """
    lower, upper, normal = section.lower, section.upper, section.normal
    ends = (x - lower) / normal, (x - upper) / normal
    idle = (normal == 0) | jnp.isinf(x)
    enter, leave = (jnp.where(idle, jnp.inf, end(*ends)) for end in (jnp.minimum, jnp.maximum))
    first = jnp.where(idle, jnp.clip(x, lower, upper), jnp.where(normal > 0, upper, lower))
    last = jnp.where(normal > 0, lower, upper)
    finite = lambda v: jnp.where(jnp.isfinite(v), jnp.abs(v), 0)
    (span,) = jointly(maxima=[jnp.maximum(finite(enter), finite(leave))])
    info = jnp.finfo(x.dtype)
    span = jnp.clip(2 * span, 4 * info.tiny, info.max)

    def narrow(b: _Bracket) -> _Bracket:
        before, after = b.t < enter, b.t >= leave
        # On this piece the function is value - offset - t slope.
        value, slope, left, right = jointly(
            sums=[
                normal * jnp.where(before, first, jnp.where(after, last, x)),
                jnp.where(before | after, 0, normal**2),
            ],
            maxima=[
                jnp.where(before, -jnp.inf, jnp.where(after, leave, enter)),
                -jnp.where(after, jnp.inf, jnp.where(before, enter, leave)),
            ],
        )
        right, excess = -right, value - section.offset
        newton = jnp.where((excess == 0) & (slope == 0), jnp.clip(0, left, right), excess / slope)
        # Within rounding of an end the root may lie outside, so the next piece gets to decide.
        doubt = jnp.where(jnp.isfinite(newton) & (slope > 0), 4 * info.eps * jnp.abs(newton), 0)
        beyond, short = newton + doubt > right, newton - doubt < left
        low, high = jnp.where(beyond, right, b.low), jnp.where(short, left, b.high)
        middle = jnp.maximum(low, -span) / 2 + jnp.minimum(high, span) / 2
        trusted = (low < newton) & (newton < high) & ((b.passes < 12) | (b.passes % 2 == 0))
        trial = jnp.where(trusted, newton, jnp.where(middle < high, middle, low))
        found = ~(beyond | short) | (low >= high)
        root = jnp.clip(newton, left, right)
        t = jnp.where(found, jnp.where(jnp.isfinite(root), root, b.t), trial)
        return _Bracket(t, low, high, b.passes + 1, found)

    infinity = jnp.array(jnp.inf, x.dtype)
    start = _Bracket(jnp.zeros_like(infinity), -infinity, infinity, jnp.int32(0), jnp.array(False))
    return while_loop(lambda b: ~b.found & (b.passes <= 2 * x.size + 1), narrow, start).t
