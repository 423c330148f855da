"""The absence of a constraint."""

from jax import Array

from jaxpgd._core.operator import Set


class Everywhere(Set):
    """The whole space."""

    _separable = True

    def _project(self, x: Array) -> Array:
        return x
