"""Ways to differentiate a solution."""

from jaxpgd.derivatives.implicit import Implicit
from jaxpgd.derivatives.one_step import OneStep
from jaxpgd.derivatives.smoothed import Smoothed
from jaxpgd.derivatives.unrolled import Unrolled

__all__ = ["Implicit", "OneStep", "Smoothed", "Unrolled"]
