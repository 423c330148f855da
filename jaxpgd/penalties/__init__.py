"""Penalties with a proximal operator."""

from jaxpgd._contracts.operator import Penalty
from jaxpgd.penalties.groups import GroupL2
from jaxpgd.penalties.logarithms import LogBarrier, NegativeEntropy
from jaxpgd.penalties.losses import Hinge, Huber
from jaxpgd.penalties.nonconvex import L0, MCP, SCAD
from jaxpgd.penalties.norms import L1, ElasticNet, L2Norm, LinfNorm, SquaredL2
from jaxpgd.penalties.nuclear import Nuclear
from jaxpgd.penalties.ordered import SortedL1, TotalVariation
from jaxpgd.penalties.quadratic import Quadratic

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "ElasticNet",
    "GroupL2",
    "Hinge",
    "Huber",
    "L2Norm",
    "LinfNorm",
    "LogBarrier",
    "NegativeEntropy",
    "Nuclear",
    "Penalty",
    "Quadratic",
    "SortedL1",
    "SquaredL2",
    "TotalVariation",
]
