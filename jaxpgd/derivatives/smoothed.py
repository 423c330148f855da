"""The derivative of a barrier problem, for an exact solution whose own may be zero."""

import math

import numpy as np
from jax.typing import ArrayLike

from jaxpgd._base.layout import real
from jaxpgd._contracts.derivative import Derivative
from jaxpgd._tracing.tracers import is_concrete


class Smoothed(Derivative):
    """x is exact. Its derivative is that with `-weight * log(slack)` added for each inequality.

    Bounds count as inequalities. So a linear program's solution, which jumps from vertex to vertex,
    gets a derivative that says which way the next one lies. `aux` follows x, and `value` and
    `multipliers` keep their exact derivatives. If no point is strictly inside the inequalities, or
    the barrier problem has no minimum, the derivative is NaN.

    It takes polyhedral sets, `Inequality`, `Equality`, the cones, `L2Ball` and `Ellipsoid`:
    alone, under `along_axis` or on a function. A ball costs `-weight * log(r^2 - x @ x)`, and
    `PSDCone` costs `-weight * log(det(X))`. It takes no penalty.

    Args:
        weight: In the units of the objective. For a convex problem, the barrier's solution is
            worse by at most `weight` for each inequality.

    Examples:
        >>> def choice(cost):
        ...     options = dict(constraint=sets.Box(0, 1), derivative=Smoothed(0.25))
        ...     return jaxpgd.minimize(lambda x: cost * x, 0.5, **options).x
        >>> print(choice(0.1), jax.grad(choice)(0.1).round(3))
        0.0 -0.485
    """

    weight: ArrayLike

    def __post_init__(self) -> None:
        weight = real(self.weight, "Smoothed's weight")
        if np.ndim(weight) != 0 or (is_concrete(weight) and not 0 < float(weight) < math.inf):
            raise ValueError(f"Smoothed's weight must be one positive number, but is {weight}.")
