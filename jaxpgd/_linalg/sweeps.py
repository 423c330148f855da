"""Pivots on a symmetric tableau. An index is a label: a float that counts from 1, and has a sign.

Labels are floats because XLA does not vectorise a choice that mixes them with integers.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._linalg.reductions import highest, total
from jaxpgd._linalg.vectors import divide


class Elimination(NamedTuple):
    """Clear the row and the column that are marked `here`, and subtract a matrix of rank one.

    A loop should carry it to the next trip, or XLA computes it again for each entry of the matrix.
    """

    here: Array
    shares: Array
    row: Array

    @classmethod
    def nothing(cls, like: Array) -> "Elimination":
        """One that changes nothing, for rows `like` this."""
        zero = jnp.zeros_like(like)
        return cls(zero != 0, zero, zero)

    def __call__(self, matrix: Array) -> Array:
        cleared = jnp.where(self.here[:, None] | self.here, 0, matrix)
        return cleared - self.shares[:, None] * self.row


def sweep(row: Array, here: Array, inwards: Array) -> Elimination:
    """The sweep on the index `here`, whose `row` this is, or its inverse; or nothing, for no index.

    Swept on a set F, M has the blocks -inv(M_FF) and inv(M_FF) M_FN, and the Schur complement.
    """
    pivot = total(jnp.where(here, row, 0))
    row = jnp.where(here, jnp.where(inwards, -1, 1), row)
    return Elimination(here, row * divide(1.0, pivot), row)


def best(scores: Array, labels: Any) -> tuple[Array, Array]:
    """The top score, and a label that has it. Two passes are faster than one with branches."""
    top = highest(scores)
    return top, highest(jnp.where(scores == top, labels, -len(labels)))


def labelled_row(matrix: Array, label: Array) -> Array:
    """The row that has this label."""
    index = jnp.abs(label).astype(jnp.int32) - 1
    if jax.sharding.get_abstract_mesh().explicit_axes:  # where `vmap` refuses a gather
        return jnp.sum(jnp.where((jnp.arange(len(matrix)) == index)[:, None], matrix, 0), axis=0)
    return lax.dynamic_index_in_dim(matrix, index, keepdims=False, allow_negative_indices=False)
