"""Operators made of operators."""

from jaxpgd.calculus.leaves import per_leaf
from jaxpgd.calculus.slices import along_axis

__all__ = ["along_axis", "per_leaf"]
