"""Methods for `jaxpgd.minimize`."""

from jaxpgd._contracts.method import Iterate, Method
from jaxpgd._contracts.problem import Problem
from jaxpgd.methods.augmented_lagrangian import AugmentedLagrangian
from jaxpgd.methods.backtracking import Backtracking
from jaxpgd.methods.entropy import Entropy
from jaxpgd.methods.fista import FISTA
from jaxpgd.methods.interior_point import InteriorPoint
from jaxpgd.methods.mirror_descent import MirrorDescent
from jaxpgd.methods.mirror_maps import Euclidean, MirrorMap
from jaxpgd.methods.newton import Newton
from jaxpgd.methods.optimizer import Optax
from jaxpgd.methods.panoc import PANOC
from jaxpgd.methods.primal_dual import PrimalDual
from jaxpgd.methods.proximal_gradient import ProjectedGradient, ProximalGradient
from jaxpgd.methods.proximal_point import ProximalPoint
from jaxpgd.methods.subgradient import Subgradient

__all__ = [
    "FISTA",
    "PANOC",
    "AugmentedLagrangian",
    "Backtracking",
    "Entropy",
    "Euclidean",
    "InteriorPoint",
    "Iterate",
    "Method",
    "MirrorDescent",
    "MirrorMap",
    "Newton",
    "Optax",
    "PrimalDual",
    "Problem",
    "ProjectedGradient",
    "ProximalGradient",
    "ProximalPoint",
    "Subgradient",
]
