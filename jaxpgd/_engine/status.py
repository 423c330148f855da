"""How a solve ended."""

import enum
from typing import Any, NamedTuple

RUNNING = -1  # in place of a status, while a loop goes on


class Status(enum.IntEnum):
    """How a solve ended. After the first three, x is feasible; after the others it is NaN.

    `Equality`, `Inequality`, `compose` and sparse rows hold on success alone.
    """

    CONVERGED = 0
    """x is stationary, and no step that was found from it lowers the objective."""
    MAX_STEPS = 1
    """The steps ran out first."""
    STALLED = 2
    """No step makes progress, or the precision of `fun` cannot settle whether x is a solution."""
    UNBOUNDED = 3
    """The objective fell without bound."""
    NONFINITE = 4
    """The objective, its gradient or a projection was NaN or infinite."""
    INVALID = 5
    """The set is empty, or a parameter is impossible."""


class Ending(NamedTuple):
    """What a message about a solve, or a batch of them, is made from."""

    status: Any
    tol: Any
    noise: Any  # the residual that a noisy gradient left, or 0
    culprit: Any  # the place in `constraint` of a function that is to blame, or -1


class ConvergenceWarning(UserWarning):
    """A solve outside any trace did not converge."""
