"""The points that several sets have in common."""

from collections.abc import Callable

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.operator import Penalty, Set, sum_of
from jaxpgd._contracts.plain_functions import as_set


class Intersection(Set):
    """The set {x : x is in every one of `sets`}. The projection is the true nearest point.

    It is a formula where one is known, and otherwise an iteration. That needs convex sets, unless
    one is given by a function. If the intersection is empty,
    `project` gives NaN and `minimize` the status `INVALID`.

    >>> lens = Intersection(sets.L2Ball(5.0, [-4.0, 0.0]), sets.L2Ball(5.0, [4.0, 0.0]))
    >>> lens.project(jnp.array([0.0, 9.0]))[1].round(4)
    Array(3., dtype=float32)
    """

    sets: tuple[Set, ...]

    def __init__(self, *sets: Set | Callable[[PyTree], PyTree]) -> None:
        if any(type(item) in (list, tuple) for item in sets):
            raise TypeError("Intersection takes the sets one by one. Write Intersection(*sets).")
        self._assign(sets=tuple(as_set(item, "Each argument of Intersection") for item in sets))

    def _bind(self, layout: Layout) -> Penalty:
        return sum_of(*self.sets or (Everywhere(),))._bind(layout)
