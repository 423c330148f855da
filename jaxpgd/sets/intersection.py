"""The points that several sets have in common."""

from collections.abc import Callable

from jaxpgd._core.functions import as_set
from jaxpgd._core.layout import Layout
from jaxpgd._core.module import PyTree
from jaxpgd._core.operator import Penalty, Set


class Intersection(Set):
    """The set {x : x is in every one of `sets`}. The projection is the true nearest point.

    It is a formula where one is known, and otherwise an iteration, which needs convex sets. If the
    intersection is empty, `project` gives NaN and `minimize` the status `INVALID`.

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
        # The calculus is built on this package.
        from jaxpgd.calculus.sums import combine

        return combine(self, None, layout)
