"""Linear rows and bounds as one term, E x <= limits, with a slack and a multiplier for each side.

A side is in one of three states, which are all that the Newton system knows of the kind of step.

| | Slack | Multiplier | multiplier / slack |
|---|---|---|---|
| Tight, as an equation always is | 0 | Any | Infinite |
| Inside | Positive | Positive | Positive |
| Idle | Positive | 0 | 0 |

The rows of cones are sides too, once `cones.py` has turned them.
"""

import copy
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.primal_dual.cones import Cones, Frames
from jaxpgd._linalg.reductions import stored
from jaxpgd._linalg.small import applied, times
from jaxpgd._linalg.vectors import join

_MANY = 256  # sides

Tree = TypeVar("Tree")


class Point(NamedTuple):
    """Where the loop stands."""

    x: Array
    slacks: Array
    multipliers: Array
    damping: Array  # relative. It rises until the system has a factor.
    fresh: Array  # the slacks and multipliers are still to be centred

    @property
    def tight(self) -> Array:
        """For each side, whether its slack is zero."""
        return self.slacks == 0

    @property
    def inside(self) -> Array:
        """For each side, whether its slack and its multiplier are both positive."""
        return (self.slacks > 0) & (self.multipliers > 0)


class Sides:
    """The rows, then the lower bounds and the upper ones, if there are any."""

    def __init__(self, rows: Rows, *, diagonal: bool = False) -> None:
        """The sides of these rows and bounds, for a Hessian that may be `diagonal`."""
        self.rows, (self.count, self.size) = rows, rows.matrix.shape
        self.magnitudes, (lower, upper) = abs(rows.matrix), rows.bounds
        self.signs = [sign for sign, own in ((-1, rows.lower), (1, rows.upper)) if own is not None]
        # Bounds that meet are one equation.
        meet = lower == upper if len(self.signs) == 2 else np.zeros(self.size, bool)
        self.limits = self.joined(rows.right, jnp.where(meet, jnp.inf, -lower), upper)
        self.equal = self.joined(
            np.arange(self.count) < rows.equations, np.zeros(self.size, bool), meet
        )
        self.absent = self.limits == jnp.inf
        self.is_row = np.arange(len(self.limits)) < self.count
        self.cones = Cones(rows.cones, self.count)
        self.conic = self.cones.marks(len(self.limits))
        self.gram: Any = None  # of dense equations, which a batch may share
        # Whether the rows are the side to factorise on.
        self.few = diagonal and (self.count < self.size or callable(rows.matrix))
        if rows.equations and not (callable(rows.matrix) or self.few):
            self.gram = times(rows.matrix[: rows.equations].T, rows.matrix[: rows.equations])

    def turned(self, frames: Frames) -> "Sides":
        """The sides with the cones' rows in these frames. Their magnitudes stay as they are."""
        other = copy.copy(self)
        other.rows = self.rows._replace(matrix=frames.turned(self.rows.matrix))
        return other

    def either(self, of_cones: ArrayLike, of_others: Array) -> Array:
        """`of_cones` on the sides that belong to cones, and `of_others` on the rest."""
        return jnp.where(self.conic, of_cones, of_others) if self.cones else of_others

    def stored(self, tree: Tree) -> Tree:
        """`tree` with each vector computed once, if cones or many sides make that pay."""
        costly = self.cones or len(self.limits) > _MANY
        return jax.tree.map(lambda v: stored(v) if costly and v.ndim else v, tree)

    def violations(self, gaps: Array) -> Array:
        """How far each side is from holding. For cones it is rough."""
        of_cones = self.cones.mapped(lambda cone, part: cone.shortfall(part)[:, None], gaps)
        return self.either(of_cones, jnp.where(self.equal, jnp.abs(gaps), -gaps))

    def joined(self, of_rows: ArrayLike, of_lower: ArrayLike, of_upper: ArrayLike) -> Array:
        """A vector with an entry for each side."""
        parts: list[Any] = [of_rows, *(of_upper if s > 0 else of_lower for s in self.signs)]
        if all(isinstance(part, np.ndarray) for part in parts):
            return cast(Array, np.concatenate(parts))
        return join(parts)

    def of_bounds(self, v: Array) -> list[Array]:
        """The part of such a vector for each kind of bound."""
        starts = (self.count + k * self.size for k in range(len(self.signs)))
        return [v[start : start + self.size] for start in starts]

    def image(self, x: Array) -> Array:
        """E x."""
        return self.joined(applied(self.rows.matrix, x), -x, x)

    def change(self, dx: Array) -> Array:
        """E dx where a slack can change: with no product if all the rows are equations."""
        if self.rows.equations < self.count:
            return self.image(dx)
        return self.joined(jnp.zeros_like(self.rows.right), -dx, dx)

    def signed(self, multipliers: Array) -> Array:
        """The multipliers, with those of inequalities clipped at zero."""
        return self.either(
            multipliers, jnp.where(self.equal, multipliers, jnp.maximum(multipliers, 0))
        )

    def net(self, v: Array) -> Array:
        """The bounds' part of E' v."""
        parts = (s * part for s, part in zip(self.signs, self.of_bounds(v), strict=True))
        return sum(parts, jnp.zeros(self.size, v.dtype))

    def gross(self, v: Array) -> Array:
        """The bounds' part of |E|' v."""
        return sum(self.of_bounds(v), jnp.zeros(self.size, v.dtype))

    def centred(self, point: Point, gaps: Array, least: Array, product: Array) -> Point:
        """The point with one complementarity `product` on all sides, and slacks >= `least`."""
        sizes = self.either(self.cones.evened(jnp.abs(gaps)), gaps)
        slacks = jnp.where(self.absent, 1, jnp.maximum(sizes, least))
        multipliers = jnp.where(self.absent | self.equal, 0, product / slacks)
        slacks = jnp.where(self.equal, 0, slacks)
        if self.cones:
            slacks, multipliers = (v * self.cones.unit_points(v) for v in (slacks, multipliers))
        return point._replace(slacks=slacks, multipliers=multipliers, fresh=jnp.array(False))

    def on_face(self, point: Point, tight: Array, margin: ArrayLike) -> Point:
        """The point with these sides tight and the rest idle, a `margin` from its bounds."""
        tight = self.equal | (tight & ~self.absent)
        side = self.net(
            jnp.where(tight, jnp.fmax(point.multipliers, jnp.finfo(point.x.dtype).tiny), 0)
        )
        lower, upper = self.within(margin)
        x = jnp.where(side < 0, lower, jnp.where(side > 0, upper, jnp.clip(point.x, lower, upper)))
        tight = self.joined(tight[: self.count], side < 0, side > 0)
        multipliers = jnp.where(
            tight & (self.equal | (point.multipliers > 0)), point.multipliers, 0
        )
        return point._replace(
            x=x,
            slacks=(~tight).astype(x.dtype),
            multipliers=self.either(point.multipliers, multipliers),
        )

    def within(self, margin: ArrayLike) -> tuple[Array, Array]:
        """The bounds, moved inwards."""
        lower, upper = self.rows.bounds
        margin = jnp.minimum(margin, (upper - lower) / 2)
        return lower + margin, upper - margin
