"""Methods for `jaxpgd.minimize`."""

from jaxpgd._core.problem import Problem
from jaxpgd.methods.base import Iterate, Method
from jaxpgd.methods.fista import FISTA
from jaxpgd.methods.newton import Newton

__all__ = ["FISTA", "Iterate", "Method", "Newton", "Problem"]
