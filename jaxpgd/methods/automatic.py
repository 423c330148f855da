"""The default method."""

from jaxpgd._core.problem import Problem
from jaxpgd.methods.base import Method
from jaxpgd.methods.fista import FISTA
from jaxpgd.methods.newton import Newton


class Turns(Method):
    """Methods that take turns. Under `vmap`, a turn that no problem needs costs nothing."""

    methods: tuple[Method, ...]

    _unrolls = False

    def _phases(self) -> tuple[Method, ...]:
        return self.methods


def automatic(problem: Problem) -> Method:
    """FISTA, which ends easy problems and settles the active set, then second-order steps."""
    return Turns((FISTA(), Newton()))
