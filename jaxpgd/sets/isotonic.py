"""Isotonic regression.

A sequential pass of linear length finds the runs of equal entries. The fit is then a mean over each
run, which gives derivatives of every order.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.control_flow import repeat
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd.sets.sequential import read_at, sequential, sweep_back, write_at


def run_means(x: Array, labels: Array) -> tuple[Array, Array]:
    """The mean of each entry's run, as a constant near it plus a small correction.

    `labels` are sorted integers below the size of x, equal within a run.
    """
    total = lambda v: jax.ops.segment_sum(v, labels, x.size, indices_are_sorted=True)
    counts = jnp.maximum(total(jnp.ones_like(x)), 1)
    rough = (total(lax.stop_gradient(x)) / counts)[labels]
    return rough, (total(x - rough) / counts)[labels]


@sequential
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
        gaps, firsts = write_at(gaps, first, gap), write_at(firsts, last, first)
        before = read_at(firsts, jnp.maximum(first - 1, 0))
        pool = (gap < 0) & (first > 0)
        share = (last + 1 - first).astype(gap.dtype) / (last + 1 - before).astype(gap.dtype)
        following = jnp.minimum(last + 1, n)
        return (
            gaps,
            firsts,
            jnp.where(pool, before, following),
            jnp.where(pool, last, following),
            jnp.where(
                pool, read_at(gaps, before) + gap * share, read_at(rises, following - 1) + tail
            ),
            jnp.where(pool, tail + gap * (1 - share), 0),
        )

    zero, index = jnp.zeros((), rises.dtype), jnp.int32(0)
    buffers = jnp.zeros(n + 1, rises.dtype), jnp.zeros(n + 1, jnp.int32)
    firsts = repeat(2 * n - 1, trip, (*buffers, index, index, zero, zero))[1]
    return sweep_back(jnp.minimum, firsts[:n], firsts[n - 1])


def non_decreasing(x: Array) -> Array:
    """x, with any descent that rounding left between nearly equal runs levelled out."""
    constant = lax.stop_gradient(x)
    return with_value(x, sweep_back(jnp.minimum, constant, constant[-1]))
