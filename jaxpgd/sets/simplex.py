"""The simplex, projected onto without sorting."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import scalar
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.traits import LinearForm, RowBlock, Trait
from jaxpgd._linalg.reductions import column_totals, highest, jointly, totals
from jaxpgd._linalg.scaling import headroom
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd._tracing.derivative_rules import custom_jvp, with_value
from jaxpgd._tracing.platforms import by_platform

_BY_FORMULA = 16  # up to this size the threshold has a formula, whose length is quadratic
_PAIRWISE = 24  # and likewise with a step for each entry
_LONG = 512
_WIDTHS = range(32, 65)  # of a block; one that divides the size saves a padded copy


class Simplex(Set):
    """The set {x : x >= 0, sum(x) = radius}. An entry of -inf is masked: it projects to 0.

    >>> Simplex().project(jnp.array([0.75, 0.5, -1.0]))
    Array([0.625, 0.375, 0.   ], dtype=float32)
    """

    radius: PyTree = scalar(default=1.0)

    _geometry = "simplex"
    _scalable = True
    _traits = Trait.SYMMETRIC | Trait.LINEAR | Trait.ONE_ROW | Trait.FIXED_SUM

    def _requirements(self) -> Requirements:
        return radius_requirements(self.radius)

    def _bind(self, layout: Layout) -> Penalty:
        return _NoEntries(self.radius)._bind(layout) if layout.size == 0 else super()._bind(layout)

    def _magnitude(self) -> ArrayLike:
        return self.radius

    def _project(self, x: Array) -> Array:
        return project_simplex(x, self.radius, 0.0)[0]

    def _start(self, x: Array) -> PyTree:
        return jnp.zeros((), x.dtype)

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        return project_simplex_by(step, x, self.radius, warm)

    def _entropic(self, log_x: Array) -> Array:
        return jax.nn.log_softmax(log_x, axis=None) + jnp.log(self.radius)

    def _linear(self, layout: Layout) -> LinearForm:
        return LinearForm([RowBlock.one(1, self.radius, True, layout)], lower=0.0)

    def _among(self, x: Array, chosen: Array) -> Penalty:
        return self._replace(radius=jnp.sum(x[chosen]))


class _NoEntries(Set):
    """The simplex of an array of size 0, which has nothing to constrain."""

    radius: PyTree = scalar()

    _geometry = "orthant"

    def _project(self, x: Array) -> Array:
        return x

    def _entropic(self, log_x: Array) -> Array:
        return log_x


def radius_requirements(radius: Array, name: str = "radius") -> Requirements:
    """What the sum of a simplex must satisfy."""
    yield (radius >= 0) & (radius < math.inf), f"{name} must be finite and at least 0"


def project_simplex_by(step: Array, x: Array, radius: Array, peak: Array) -> tuple[Array, Array]:
    """`project_simplex` in the metric of `step`, which may have a number for each entry.

    It is then max(x - threshold * step, 0), and has no derivative in the step.
    """
    if not jnp.ndim(step):
        return project_simplex(x, radius, peak)
    step = lax.stop_gradient(jnp.where(step > 0, step, 1))
    fixed, total = lax.stop_gradient((x, jnp.asarray(radius, x.dtype)))
    ratios = fixed / step
    level = _lowest_ratio(ratios.ravel(), step.ravel(), total, lax.stop_gradient(peak))
    # Measured from the lowest entry of the support, no term is larger than the radius.
    support = ratios >= level
    excess = jnp.where(support, with_value(x, step * (ratios - level)), 0 * fixed.clip(0))
    weights = jnp.where(support, step, 0)
    result = excess + weights * (1 / jnp.sum(weights)) * (radius - jnp.sum(excess))
    peak = peak if x.size <= _PAIRWISE else highest(result)
    return with_value(result, jnp.maximum(result, 0)), peak


def _lowest_ratio(ratios: Array, step: Array, radius: Array, peak: Array) -> Array:
    """The least of the ratios x / step that is above the threshold."""
    in_pairs = functools.partial(_in_pairs, ratios, step, radius)
    in_passes = functools.partial(_in_passes, ratios, step, radius, peak)
    if ratios.size <= _PAIRWISE:
        return in_pairs()
    return by_platform(in_passes, in_pairs) if ratios.size <= _LONG else in_passes()


def _in_pairs(ratios: Array, step: Array, radius: Array) -> Array:
    """The threshold by quadratic work but no loop, whose predicates cost an accelerator more."""
    above = column_totals(step[:, None] * jnp.maximum(ratios[:, None] - ratios, 0))
    return -highest(jnp.where((above < radius) | (above == 0), -ratios, -jnp.inf))


def _in_passes(ratios: Array, step: Array, radius: Array, peak: Array) -> Array:
    """The threshold by the passes of `_newton`."""

    def michelot(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        threshold, previous, trips, _ = carry
        weights = jnp.where(ratios >= threshold, step, 0)
        excess, weight, count = totals(
            step * jnp.maximum(ratios - threshold, 0), weights, jnp.sign(weights)
        )
        unsettled = (count < previous) | ((trips < 2) & (count > previous))
        return jnp.minimum(threshold + (excess - radius) / weight, top), count, trips + 1, unsettled

    largest = jnp.where(peak > 0, jnp.minimum(peak, radius), radius)
    top, start = jointly(maxima=[ratios, ratios - largest / step])
    first: tuple[Array, ...] = start, jnp.full_like(start, jnp.inf), jnp.int32(0), jnp.array(True)
    threshold = while_loop(lambda carry: carry[3], michelot, first)[0]
    return -highest(jnp.where(ratios >= threshold, -ratios, -jnp.inf))


@custom_jvp
def project_simplex(x: Array, radius: Array, peak: ArrayLike) -> tuple[Array, Array]:
    """max(x - threshold, 0), with the threshold at which that sums to `radius`, and its peak.

    The peak is the largest entry, and a guess of it is the warm start (0 for none). Unlike the
    threshold, it settles along with a solver's iterates, whatever the step size does.
    """
    flat, radius = x.ravel(), jnp.asarray(radius, x.dtype)
    if x.size <= _BY_FORMULA:
        (shift, threshold), peak = _by_best_sums(flat, radius), jnp.zeros((), x.dtype)
    else:
        shift, threshold, peak = _by_newton(flat, radius, peak)
    excess = x - shift - threshold
    return jnp.where(excess <= 0, 0, excess), peak


@project_simplex.defjvp
def _project_simplex_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (x, radius, _), (dx, dradius, _) = primals, tangents
    result, peak = project_simplex(*primals)
    # A simplex of radius 0 is one point, from which it grows along the largest entries.
    support = (result > 0) | (x == jnp.max(x))
    dx = jnp.where(support & (radius > 0), dx, 0)
    dthreshold = (jnp.sum(dx) - dradius) / jnp.maximum(jnp.sum(support, dtype=x.dtype), 1)
    return (result, peak), (jnp.where(support, dx - dthreshold, 0), jnp.zeros_like(peak))


def _shift(top: Array, radius: Array) -> Array:
    """What to subtract from x first, so that the radius is not lost beside a large threshold.

    Only entries within `radius` of the top matter, and far from zero they subtract exactly.
    """
    return jnp.where(jnp.abs(top) / 2 > radius, top, 0)


@jax.jit
def _by_best_sums(x: Array, radius: Array) -> tuple[Array, Array]:
    """The threshold as the maximum over k of (the best sum of k entries - radius) / k.

    Written out on scalars, this is one loop-free kernel that a batch runs across its rows.
    """
    entries = [lax.index_in_dim(x, i, keepdims=False) for i in range(x.size)]
    shift, room = _shift(functools.reduce(lax.max, entries), radius), headroom(radius)
    best: list[Array] = []
    for entry in entries:
        entry = (entry - shift) * (1 / room)
        taking = [entry, *(lax.add(total, entry) for total in best)]
        best = [*map(lax.max, best, taking), taking[-1]]
    candidates = ((total - radius * (1 / room)) / k for k, total in enumerate(best, 1))
    return shift, room * functools.reduce(lax.max, candidates)


def _by_newton(x: Array, radius: Array, peak: Any) -> tuple[Array, Array, Array]:
    """The threshold by Newton's method. A long x starts from that of the maxima of its blocks.

    That of a subset is a lower bound, and exact unless two entries of the support share a block.
    """
    leaders = x if x.size < _LONG else _block_maxima(x)
    top = jnp.max(leaders)
    shift = _shift(top, radius)
    start = top - shift - jnp.where(peak > 0, jnp.minimum(peak, radius), radius)
    count: ArrayLike = jnp.inf
    if x.size >= _LONG:
        bound, above = _newton(leaders, shift, radius, start, count)
        start, count = jnp.maximum(start, bound), jnp.where(start > bound, count, above)
    threshold, _ = _newton(x, shift, radius, start, count)
    # Maxima may drop a NaN, and sums keep it.
    threshold = jnp.where(jnp.isnan(jnp.sum(x * 2.0**-40) + shift * 0), jnp.nan, threshold)
    return shift, threshold, top - shift - threshold


def _block_maxima(x: Array) -> Array:
    width = next((width for width in _WIDTHS if x.size % width == 0), _WIDTHS[0])
    padded = jnp.pad(x, (0, -x.size % width), constant_values=-jnp.inf)
    return jnp.max(padded.reshape(-1, width), axis=1)


def _newton(
    x: Array, shift: Array, radius: Array, start: Array, count: ArrayLike
) -> tuple[Array, Array]:
    """Solve sum(max(x - t, 0)) = radius by Michelot's method, and count the entries above t.

    The function is convex and piecewise linear, so one step lands left of the root, and from there
    a pass that drops no entry has it exactly. `start` is the root if `count` entries are above it.
    """
    room = headroom(radius)

    def step(carry: PyTree) -> PyTree:
        threshold, previous, trips, _ = carry
        # The zero keeps XLA from hoisting x - shift out of the loop, into an array of its own.
        excess = jnp.maximum(x - (shift + 0 * threshold) - threshold, 0)
        # Counting without a comparison lets the CPU back end make each sum one vector pass.
        count = jnp.sum(jnp.minimum(excess * (1 / jnp.finfo(x.dtype).tiny), 1))
        surplus = jnp.sum(excess * (1 / room)) - radius * (1 / room)
        unsettled = (count < previous) | ((trips < 2) & (count > previous))
        return threshold + surplus / jnp.maximum(count, 1) * room, count, trips + 1, unsettled

    carry = (start, jnp.asarray(count, x.dtype), jnp.int32(0), jnp.array(True))
    # An accelerator takes longer to test the predicate than to make a pass.
    trip = lambda carry: by_platform(lambda: step(carry), lambda: step(step(step(carry))))
    threshold, count, *_ = while_loop(lambda carry: carry[3], trip, carry)
    return threshold, count
