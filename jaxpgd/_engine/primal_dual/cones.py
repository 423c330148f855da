"""The rows that belong to cones, which come last among the rows, and their frames.

In its frame each direction of a cone is tight, inside or idle, as a side is. So a trip turns these
rows into the frames, and then takes the same step as for linear rows.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.cones import Cone, Frame
from jaxpgd._linalg.equilibration import rounded_lengths
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.sparse.matrix import AnyMatrix
from jaxpgd._linalg.vectors import join

_SMALL_CONE = 9  # rows of a cone


class Cones:
    """All the cones. A method takes a vector over rows or sides, and changes the cones' part."""

    def __init__(self, cones: Sequence[Cone], rows: int) -> None:
        sizes = [cone.count * cone.size for cone in cones]
        self.kinds, self.edges = cones, list(itertools.accumulate(sizes, initial=rows - sum(sizes)))
        self.degree = sum(cone.count * cone.degree for cone in cones)

    def __bool__(self) -> bool:
        return bool(self.kinds)

    def marks(self, length: int) -> np.ndarray:
        """Whether each entry is a cone's."""
        return (np.arange(length) >= self.edges[0]) & (np.arange(length) < self.edges[-1])

    def blocks(self, v: Array) -> list[Array]:
        """The part for each kind of cone. v may have leading axes."""
        pairs = zip(self.kinds, itertools.pairwise(self.edges), strict=True)
        return [v[..., a:b].reshape(*v.shape[:-1], cone.count, cone.size) for cone, (a, b) in pairs]

    def replaced(self, v: Array, blocks: Sequence[ArrayLike]) -> Array:
        """v with these parts, which broadcast."""
        lead, pairs = v.shape[:-1], zip(self.kinds, blocks, strict=True)
        whole = (jnp.broadcast_to(b, (*lead, cone.count, cone.size)) for cone, b in pairs)
        flat = (block.astype(v.dtype).reshape(*lead, -1) for block in whole)
        parts = v[..., : self.edges[0]], *flat, v[..., self.edges[-1] :]
        return join([part for part in parts if part.shape[-1]], -1) if self else v

    def mapped(self, function: Callable[[Any, Array], ArrayLike], v: Array) -> Array:
        """v with `function(cone, part)` for each part."""
        return self.replaced(v, list(map(function, self.kinds, self.blocks(v))))

    def evened(self, v: Array) -> Array:
        """v with the largest of each cone's entries in all of them."""
        return self.mapped(lambda _, part: jnp.max(part, axis=-1, keepdims=True), v)

    def row_units(self, lengths: Array) -> Array:
        """Units that give rows about the length 1, and leave each cone as it is."""
        tied = [c.balanced(part) for c, part in zip(self.kinds, self.blocks(lengths), strict=True)]
        return 1 / self.replaced(rounded_lengths(lengths), tied)

    def unit_points(self, like: Array) -> Array:
        """Each cone's `unit`, and ones elsewhere."""
        return self.replaced(jnp.ones_like(like), [cone.unit() for cone in self.kinds])


class Frames:
    """The frames of all the cones. On a face they are at gaps - `balance` * multipliers."""

    def __init__(
        self,
        cones: Cones,
        gaps: Array,
        slacks: Array,
        multipliers: Array,
        balance: Array,
        on_face: Array,
    ) -> None:
        self.cones, self.balance, self.on_face = cones, balance, on_face
        parts = zip(
            *map(cones.blocks, (slacks, multipliers, gaps - balance * multipliers)), strict=True
        )
        self.frames = [
            cone.frame(s, y, v, on_face) for cone, (s, y, v) in zip(cones.kinds, parts, strict=True)
        ]
        dual_diagonal = cones.replaced(
            jnp.zeros_like(gaps), [frame.dual_diagonal for frame in self.frames]
        )
        self.dual_diagonal = jnp.where(on_face, balance, 1) * dual_diagonal
        self.weights = 1 / self.dual_diagonal

    def into(self, v: Array) -> Array:
        """v with its cones in their frames."""
        return self.cones.replaced(v, self._each("into", v))

    def back(self, v: Array) -> Array:
        """The inverse of `into`."""
        return self.cones.replaced(v, self._each("back", v))

    def turned(self, matrix: AnyMatrix) -> AnyMatrix:
        """The rows in the frames."""
        if isinstance(matrix, Chain):
            return matrix.then(Chain.of(self.into, self.dual_diagonal[: len(matrix)], varies=True))
        edges, parts = self.cones.edges, []
        for k, (cone, frame) in enumerate(zip(self.cones.kinds, self.frames, strict=True)):
            rows = matrix[edges[k] : edges[k + 1]].reshape(cone.count, cone.size, -1)
            parts.append(_turned(frame, rows).reshape(-1, matrix.shape[1]))
        return join([matrix[: edges[0]], *parts])

    def split(self, gaps: Array, slacks: Array, multipliers: Array) -> tuple[Array, Array]:
        """The slacks and multipliers to go on from, all in the frames.

        On a face, slack + G * multiplier = 0 fixes whichever of the two that determines better.
        """
        dual_diagonal, nearly_tight = self.dual_diagonal, self.dual_diagonal < self.balance
        of_face = (
            jnp.where(nearly_tight, -dual_diagonal * multipliers, gaps),
            jnp.where(nearly_tight, multipliers, -gaps * self.weights),
        )
        slacks = jnp.where(self.on_face, of_face[0], jnp.where(dual_diagonal == 0, 0, slacks))
        return slacks, jnp.where(self.on_face, of_face[1], multipliers)

    def centres(self) -> Array:
        """The slacks on the central path at a barrier of 1, and zeros elsewhere."""
        return self.cones.replaced(jnp.zeros_like(self.dual_diagonal), self._each("centre"))

    def second_order(self, ds: Array, dz: Array) -> Array:
        """Mehrotra's correction for each cone, and zeros elsewhere."""
        found = self._each("second_order", ds, dz)
        return self.cones.replaced(jnp.zeros_like(self.dual_diagonal), found)

    def reaches(self, ds: Array, dz: Array) -> Array:
        """The largest inverse step lengths of slacks and multipliers. A face sets no limit."""
        found = join(self._each("reaches", ds, dz), -1)
        return jnp.where(self.on_face, 0, jnp.max(found, axis=-1))

    def _each(self, method: str, *vectors: Array) -> list[Array]:
        parts = zip(self.frames, *map(self.cones.blocks, vectors), strict=True)
        return [getattr(frame, method)(*own) for frame, *own in parts]


def _turned(frame: Frame, rows: Array) -> Array:
    """The rows of like cones, in their frames.

    A small cone's basis is formed, so that the work runs along the rows and not across them.
    """
    count, size, _ = rows.shape
    if size > _SMALL_CONE:
        return jnp.moveaxis(frame.into(jnp.moveaxis(rows, 2, 0)), 0, 2)
    basis = frame.into(
        jnp.broadcast_to(jnp.eye(size, dtype=rows.dtype)[:, None], (size, count, size))
    )
    return functools.reduce(jnp.add, (basis[k][..., None] * rows[:, k, None] for k in range(size)))
