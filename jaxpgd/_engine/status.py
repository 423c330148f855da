"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. After the first three, x is feasible; after the others it is NaN."""

    CONVERGED = 0
    """The stationarity test held at x."""
    MAX_STEPS = 1
    """The steps ran out first."""
    STALLED = 2
    """The method could make no more progress."""
    UNBOUNDED = 3
    """The objective fell without bound."""
    NONFINITE = 4
    """The objective, its gradient or a projection was NaN or infinite."""
    INVALID = 5
    """The set is empty, or a parameter is impossible."""


class ConvergenceWarning(UserWarning):
    """A solve outside any trace did not converge."""
