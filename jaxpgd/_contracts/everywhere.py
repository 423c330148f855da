"""The absence of a constraint."""

from jax import Array

from jaxpgd._contracts.operator import Set
from jaxpgd._contracts.traits import Trait


class Everywhere(Set):
    """The whole space."""

    _separable = True
    _restricts = False
    _traits = Trait.BOX

    def _project(self, x: Array) -> Array:
        return x
