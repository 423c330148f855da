"""Sets with a projection."""

from jaxpgd._contracts.operator import Set
from jaxpgd.sets import polyhedral
from jaxpgd.sets.affine import Affine, Halfspace, Hyperplane, Slab
from jaxpgd.sets.balls import L1Ball, L1Sphere, L2Ball, L2Sphere, LinfBall
from jaxpgd.sets.box import Box, NonNegative
from jaxpgd.sets.cones import ExponentialCone, SecondOrderCone
from jaxpgd.sets.ellipsoid import Ellipsoid
from jaxpgd.sets.functions import Equality, Inequality
from jaxpgd.sets.intersection import Intersection
from jaxpgd.sets.matrices import NuclearBall, PSDCone, Rank, SpectralBall, Spectraplex, Stiefel
from jaxpgd.sets.ordered import Monotone, Permutahedron
from jaxpgd.sets.polyhedral import *  # noqa: F403
from jaxpgd.sets.power_cone import PowerCone
from jaxpgd.sets.simplex import Simplex
from jaxpgd.sets.sparse import Sparse, SparseSimplex

__all__ = [
    "Affine",
    "Box",
    "Ellipsoid",
    "Equality",
    "ExponentialCone",
    "Halfspace",
    "Hyperplane",
    "Inequality",
    "Intersection",
    "L1Ball",
    "L1Sphere",
    "L2Ball",
    "L2Sphere",
    "LinfBall",
    "Monotone",
    "NonNegative",
    "NuclearBall",
    "PSDCone",
    "Permutahedron",
    "PowerCone",
    "Rank",
    "SecondOrderCone",
    "Set",
    "Simplex",
    "Slab",
    "Sparse",
    "SparseSimplex",
    "SpectralBall",
    "Spectraplex",
    "Stiefel",
]
__all__ += polyhedral.__all__
