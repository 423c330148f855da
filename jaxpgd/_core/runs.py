"""Piecewise-constant fits of a sequence: isotonic regression and total-variation denoising.

A sequential pass of linear length finds the runs of equal entries. The fit is then a mean over each
run, which gives derivatives of every order.

Both passes are flat loops of a fixed length that write to their buffers before reading them. A
data-dependent length under `vmap`, or a read of the old buffer, would make XLA copy the buffers on
every trip, which is quadratic.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._core.module import PyTree
from jaxpgd._core.numerics import repeat
from jaxpgd._core.vector import with_value


def run_means(x: Array, labels: Array) -> tuple[Array, Array]:
    """The mean of each entry's run, as a constant near it plus a small correction.

    `labels` are sorted integers below the size of x, equal within a run.
    """
    total = lambda v: jax.ops.segment_sum(v, labels, x.size, indices_are_sorted=True)
    counts = jnp.maximum(total(jnp.ones_like(x)), 1)
    rough = (total(lax.stop_gradient(x)) / counts)[labels]
    return rough, (total(x - rough) / counts)[labels]


def _sequential(fun: Callable[..., Array]) -> Callable[..., Array]:
    """`fun` with no derivative, which `vmap` runs one problem at a time on the CPU.

    There a loop over scalars compiles to one kernel, while a batched one may copy its buffers.
    """
    mapped = jax.custom_batching.custom_vmap(fun)

    @mapped.def_vmap
    def rule(size: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        pairs = zip(args, batched, strict=True)
        stacks = [a if own else jnp.broadcast_to(a, (size, *a.shape)) for a, own in pairs]
        in_turn = lambda *stacks: lax.map(lambda row: mapped(*row), stacks)
        return lax.platform_dependent(*stacks, cpu=in_turn, default=jax.vmap(fun)), True

    return lambda *args: mapped(*lax.stop_gradient(args))


@_sequential
def isotonic_runs(rises: Array) -> Array:
    """The run labels of the nearest non-decreasing sequence to one with these differences.

    This pools adjacent violators, with a stack of runs. It works on differences so that a large
    common offset costs no accuracy. Equal neighbours are not pooled.
    """
    n = rises.size + 1
    rises = jnp.append(rises, jnp.inf)

    def trip(carry: PyTree) -> PyTree:
        # The open run is first..last. `gap` is its mean less that of the run before it, and `tail`
        # its last entry less its mean.
        gaps, firsts, first, last, gap, tail = carry
        gaps, firsts = _put(gaps, first, gap), _put(firsts, last, first)
        before = _get(firsts, jnp.maximum(first - 1, 0))
        pool = (gap < 0) & (first > 0)
        share = (last + 1 - first).astype(gap.dtype) / (last + 1 - before).astype(gap.dtype)
        following = jnp.minimum(last + 1, n)
        return (
            gaps,
            firsts,
            jnp.where(pool, before, following),
            jnp.where(pool, last, following),
            jnp.where(pool, _get(gaps, before) + gap * share, _get(rises, following - 1) + tail),
            jnp.where(pool, tail + gap * (1 - share), 0),
        )

    zero, index = jnp.zeros((), rises.dtype), jnp.int32(0)
    buffers = jnp.zeros(n + 1, rises.dtype), jnp.zeros(n + 1, jnp.int32)
    firsts = repeat(2 * n - 1, trip, (*buffers, index, index, zero, zero))[1]
    return _sweep_back(jnp.minimum, firsts[:n], firsts[n - 1])


@_sequential
def variation_jumps(x: Array, weight: Array) -> Array:
    """The signs of the differences of the minimiser of `weight * sum |diff z| + |z - x|^2 / 2`.

    This is Johnson's dynamic programme. The derivative of the cost so far, as a function of z[k],
    is increasing and piecewise linear. Its knots are kept in a double-ended queue, and each entry
    trims both ends to where it crosses -weight and weight. Those two points bound z[k].
    """
    n = x.size
    last = 2 * (n - 1)

    def trip(carry: PyTree) -> PyTree:
        # Crossing 2k is the lower bound of z[k] and 2k + 1 the upper. `near` is the free place at
        # the end of the queue being trimmed, and `root` the crossing if no further knot is passed.
        knots, bounds, place, knot, crossing, near, far, root, slope = carry
        knots = lax.dynamic_update_slice(knots, knot, (place,), allow_negative_indices=False)
        bounds = _put(bounds, crossing, root)
        inwards = 1 - 2 * (crossing & 1)
        position, bend = (_get(knots, 2 * (near + inwards) + i) for i in (0, 1))
        remaining = (far - near) * inwards - 1 - (crossing & 1)
        passed = (remaining > 0) & (inwards * (root - position) > 0)
        steeper = slope + inwards * bend
        # Past the last knot the crossing is known outright, which stops rounding from building up.
        reach = jnp.where(crossing == last, weight, 2 * weight)
        from_lower = _get(bounds, crossing - 1) + reach / steeper
        outright = jnp.where(inwards > 0, _get(x, crossing >> 1) - reach, from_lower)
        moved = jnp.where(remaining == 1, outright, position + (root - position) * slope / steeper)
        following = jnp.minimum(crossing + 1, last + 2)
        fresh = _get(x, following >> 1) + jnp.where(following == last, weight, 0)
        return (
            knots,
            bounds,
            jnp.where(passed | (crossing > last), 0, 2 * near),
            jnp.stack([root, inwards * slope]),
            jnp.where(passed, crossing, following),
            jnp.where(passed, near + inwards, far),
            jnp.where(passed, far, near - inwards),
            jnp.where(passed, moved, fresh),
            jnp.where(passed, steeper, 1),
        )

    one = jnp.ones((), x.dtype)
    lower, upper = x[0] - weight, x[0] + weight
    knots = jnp.zeros(4 * n + 8, x.dtype).at[2 * n + 2 : 2 * n + 6].set([lower, one, upper, -one])
    bounds = jnp.zeros(2 * n + 1, x.dtype).at[:2].set([lower, upper])
    indices = jnp.int32(2), jnp.int32(n), jnp.int32(n + 3)
    root = x[1] + (weight if n == 2 else 0)
    start = (knots, bounds, jnp.int32(0), jnp.zeros(2, x.dtype), *indices, root, one)
    bounds = repeat(4 * n, trip, start)[1]
    clamp = lambda z, bound: jnp.clip(z, bound[0], bound[1])
    fit = _sweep_back(clamp, (bounds[0:last:2], bounds[1:last:2]), bounds[last])
    return jnp.sign(jnp.diff(fit, append=bounds[last]))


def non_decreasing(x: Array) -> Array:
    """x, with any descent that rounding left between nearly equal runs levelled out."""
    constant = lax.stop_gradient(x)
    return with_value(x, _sweep_back(jnp.minimum, constant, constant[-1]))


def _sweep_back(combine: Any, items: Any, end: Array) -> Array:
    """The running results of `combine(result, item)`, from the last item to the first."""
    return lax.scan(lambda result, item: (combine(result, item),) * 2, end, items, reverse=True)[1]


def _get(buffer: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def _put(buffer: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(buffer, value, index, 0, allow_negative_indices=False)
