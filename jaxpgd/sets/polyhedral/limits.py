"""Refusing, when it is traced, a batch of projections that would exhaust memory."""

import jax
from jax import Array

from jaxpgd._contracts.rows import Rows

# Of a dense matrix. The method holds several of that size, at 0.8 GB each in double precision.
MOST_ENTRIES = 10**8


def check_batch(flag: Array, rows: Rows) -> Array:
    """`flag`, unless `vmap` makes the projections onto these rows too many together."""
    count, size = rows.matrix.shape
    dense = min(count, size) * size
    return _batch_checked(
        flag, size if rows.is_sparse else count**2 if callable(rows.matrix) else dense, 1
    )


def _batch_checked(flag: Array, entries: int, batch: int) -> Array:
    if batch > 1 and batch * entries > 4 * MOST_ENTRIES:
        raise ValueError(
            f"A batch of {batch} projections that each work on {entries} numbers would exhaust "
            f"memory: the limit is {4 * MOST_ENTRIES:.0e} in all. Take it in chunks, with "
            "jaxpgd.batched or jax.lax.map(..., batch_size=...)."
        )
    checked = jax.custom_batching.custom_vmap(lambda flag: flag)
    checked.def_vmap(lambda size, _, flag: (_batch_checked(flag, entries, batch * size), True))
    return checked(flag)
