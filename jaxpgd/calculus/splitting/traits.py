"""The properties of operators from which exact proxes of sums follow.

Operators are listed by name, since a subclass may have changed what made the property hold.
"""

import enum

import jax
import numpy as np

from jaxpgd._core import parameters
from jaxpgd._core.operator import Penalty


class Trait(enum.Flag):
    """A property of a function that a sum has if all its terms do."""

    ABSOLUTE = enum.auto()  # depends on |x| alone, and does not fall as an entry of it grows
    SYMMETRIC = enum.auto()  # is convex, and ignores the order of the entries
    HOMOGENEOUS = enum.auto()  # h(c x) = c h(x) for c > 0: norms and cones
    RADIAL = enum.auto()  # is convex, and depends on the Euclidean norm alone
    SIGNS = enum.auto()  # its subdifferential depends on the signs of the entries alone
    ORDER = enum.auto()  # its subdifferential depends on the order of the entries alone


_NORMS = "L1 L2Norm LinfNorm SortedL1"
_BALLS = "L1Ball L2Ball LinfBall"
NAMES = {
    Trait.ABSOLUTE: f"{_NORMS} {_BALLS} GroupL2 SquaredL2 Huber L0 MCP SCAD Sparse",
    Trait.SYMMETRIC: f"{_NORMS} {_BALLS} SquaredL2 Huber LogBarrier NegativeEntropy Box NonNegative"
    " Simplex Permutahedron Hyperplane Halfspace Slab BoxSection",
    Trait.HOMOGENEOUS: f"{_NORMS} GroupL2 TotalVariation Nuclear NonNegative SecondOrderCone"
    " ExponentialCone PSDCone Monotone Sparse Rank",
    Trait.RADIAL: "L2Norm L2Ball",
    Trait.SIGNS: "L1 NonNegative",
    Trait.ORDER: "TotalVariation Monotone",
}

# prox(f + g) = prox(g) after prox(f) if the prox of g keeps every subgradient of f a subgradient
# (Yu, On decomposing the proximal map, 2013). These are the traits of such an f and g.
CHAINS = (
    (Trait.SIGNS, Trait.ABSOLUTE),
    (Trait.ORDER, Trait.SYMMETRIC),
    (Trait.HOMOGENEOUS, Trait.RADIAL),
)


def name_of(op: Penalty) -> str:
    """The name of one of the library's own operators, and "" for any other."""
    return type(op).__name__ if type(op).__module__.startswith("jaxpgd.") else ""


def traits_of(op: Penalty) -> Trait:
    """The traits that an operator, not yet bound, has whatever the values of its arrays."""
    found = Trait(0)
    for trait, names in NAMES.items():
        if name_of(op) in names.split():
            found |= trait
    center = getattr(op, "center", 0.0)
    if not (type(center) is float and center == 0):
        found &= Trait.SYMMETRIC
    for field, _ in op._numeric_fields():
        value = getattr(op, field.name)
        one_number = jax.tree_util.all_leaves([value]) and np.ndim(value) == 0
        if parameters.kind(field) == "entrywise" and not one_number:
            found &= ~Trait.SYMMETRIC
    return found
