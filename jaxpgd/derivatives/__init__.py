"""Ways to differentiate a solution."""

from jaxpgd.derivatives.implicit import Implicit

__all__ = ["Implicit"]
