"""What the primal-dual loop hands to the derivative, in the place of an operator's warm state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.system import Scales
from jaxpgd._linalg.equilibration import Units
from jaxpgd._linalg.vectors import join


class Handover(NamedTuple):
    """The scaling that the loop ended with. It travels as one vector, which compiles sooner."""

    units: Units
    held: Array  # -1 or 1 for each entry of x that is just short of a bound which holds it
    scales: Scales

    def packed(self) -> Array:
        """All of it as one vector."""
        parts = self.units.columns, self.held, self.units.rows, *self.scales
        return join([jnp.ravel(part) for part in parts])

    @classmethod
    def unpacked(cls, vector: Array, size: int, rows: int) -> "Handover":
        """The inverse of `packed`, without the lifted variables that follow the `size` of x."""
        end = len(vector) - len(Scales._fields)
        lifted = (end - rows) // 2
        units = Units(vector[:size], vector[end - rows : end])
        return cls(units, vector[lifted : lifted + size], Scales(*vector[end:]))
