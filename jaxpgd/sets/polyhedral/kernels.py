"""Ways to need fewer XLA kernels, whose number sets the compile time. None has a derivative."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def reduce(
    *, sums: Sequence[Array] = (), maxima: Sequence[Array] = (), best: Sequence[Array] = ()
) -> Sequence[Array]:
    """The sums, the maxima and the best of some vectors of one length, in that order.

    `best` is scores and integer labels, and gives the top score and the top label that has it.
    This is one kernel, with the arithmetic that feeds it; on its own each reduction is up to three.
    """
    first, last = len(sums), len(sums) + len(maxima)

    def merge(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        merged = [*map(lax.add, a[:first], b[:first]), *map(lax.max, a[first:last], b[first:last])]
        if best:
            wins = (a[-2] > b[-2]) | ((a[-2] == b[-2]) & (a[-1] > b[-1]))
            merged += [lax.select(wins, a[-2], b[-2]), lax.select(wins, a[-1], b[-1])]
        return merged

    lowest = lambda t: -np.inf if jnp.issubdtype(t, jnp.floating) else np.iinfo(t).min
    starts = [np.zeros((), v.dtype) for v in sums]
    starts += [np.array(lowest(v.dtype), v.dtype) for v in (*maxima, *best)]
    return lax.reduce([*sums, *maxima, *best], starts, merge, (0,))
