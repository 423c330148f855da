"""Sets with a projection."""

from jaxpgd._core.operator import Set
from jaxpgd.sets import polyhedral
from jaxpgd.sets.affine import Affine, Halfspace, Hyperplane
from jaxpgd.sets.balls import L1Ball, L2Ball, LinfBall
from jaxpgd.sets.box import Box, NonNegative
from jaxpgd.sets.polyhedral import *  # noqa: F403
from jaxpgd.sets.simplex import Simplex

__all__ = [
    "Affine",
    "Box",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "NonNegative",
    "Set",
    "Simplex",
]
__all__ += polyhedral.__all__
