"""Penalties with a proximal operator."""

from jaxpgd._core.operator import Penalty
from jaxpgd.penalties.norms import L1, ElasticNet, SquaredL2

__all__ = ["L1", "ElasticNet", "Penalty", "SquaredL2"]
