"""Operators made of operators."""

from jaxpgd.calculus import splitting
from jaxpgd.calculus.composition import compose
from jaxpgd.calculus.conjugates import conjugate
from jaxpgd.calculus.envelopes import distance, moreau_envelope
from jaxpgd.calculus.leaves import per_leaf
from jaxpgd.calculus.slices import along_axis
from jaxpgd.calculus.softening import soft
from jaxpgd.calculus.spectra import of_eigenvalues, of_singular_values
from jaxpgd.calculus.splitting import *  # noqa: F403
from jaxpgd.calculus.terms import add_linear, add_quadratic, scale
from jaxpgd.calculus.variables import dilate, orthogonal, translate

__all__ = [
    "add_linear",
    "add_quadratic",
    "along_axis",
    "compose",
    "conjugate",
    "dilate",
    "distance",
    "moreau_envelope",
    "of_eigenvalues",
    "of_singular_values",
    "orthogonal",
    "per_leaf",
    "scale",
    "soft",
    "translate",
]
__all__ += splitting.__all__
