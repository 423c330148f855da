"""A constraint and a penalty as one operator."""

from typing import Any

from jax import Array

from jaxpgd._core.functions import as_penalty, as_set
from jaxpgd._core.layout import Layout
from jaxpgd._core.operator import Penalty, cold_prox
from jaxpgd._core.unconstrained import Everywhere


def combine(constraint: Any, penalty: Any, layout: Layout) -> Penalty:
    """The bound operator for the `constraint` and `penalty` arguments of a solver.

    With a step of 0, its prox projects onto the constraint.
    """
    parts = []
    if constraint is not None:
        parts.append(as_set(constraint, "constraint")._bind(layout))
    if penalty is not None:
        parts.append(as_penalty(penalty, "penalty")._bind(layout))
    if len(parts) < 2:
        return parts[0] if parts else Everywhere()
    if all(part._separable and part._convex for part in parts):
        return _Clipped(*parts)
    raise ValueError("A constraint and a penalty can be combined only if both act entry by entry.")


class _Clipped(Penalty):
    """A convex separable penalty on a box. In one dimension, clipping the prox is exact."""

    box: Penalty
    penalty: Penalty

    _separable = True

    def _prox(self, x: Array, step: Array) -> Array:
        return cold_prox(self.box, cold_prox(self.penalty, x, step), step)

    def _value(self, x: Array) -> Array:
        return self.penalty._value(x)
