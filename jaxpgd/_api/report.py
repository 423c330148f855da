"""Warnings and errors for solves that failed."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxpgd._engine.solution import describe
from jaxpgd._engine.status import ConvergenceWarning, Status

Complaint: TypeAlias = Callable[[Any, Any], str | None]

_ADVICE = {
    Status.MAX_STEPS: "Raise max_steps, loosen tol, or leave the method and its step to jaxpgd.",
    Status.STALLED: (
        "No step makes progress. Loosen tol or use float64, and check that fun is smooth, that its "
        "gradient is right and that it has a minimum. Write a kink or an entropy as a penalty."
    ),
    Status.UNBOUNDED: "The objective keeps falling. Check its sign, or add a constraint.",
    Status.NONFINITE: (
        "The objective, its gradient or a projection is NaN or infinite. Check the data and x0, "
        "start where fun is smooth, and shorten a fixed step."
    ),
    Status.INVALID: "The set is empty or a parameter is impossible. Check bounds, radii and steps.",
}


def complaint(status: Any, tol: Any) -> str | None:
    """What went wrong and what to try, or None. Running out of steps is what `tol=0` asks for."""
    status, tol = np.broadcast_arrays(status, tol)
    failed = (status != Status.CONVERGED) & ~((status == Status.MAX_STEPS) & (tol == 0))
    if not failed.any():
        return None
    advice = " ".join(_ADVICE[Status(code)] for code in np.unique(status[failed]))
    return f"jaxpgd.minimize did not converge: {describe(status)}. {advice}"


def report(
    status: Any, tol: Any, throw: bool, complain: Complaint = complaint, stacklevel: int = 3
) -> None:
    """Warn of a failure, or raise it."""
    message = complain(status, tol)
    if message and throw:
        raise RuntimeError(message)
    if message:
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def checked(status: Array, tol: Array, complain: Complaint = complaint) -> Array:
    """`status`, by way of the host, which raises on a failure once the result is needed."""
    like = jax.ShapeDtypeStruct((), status.dtype)
    check = functools.partial(_check, complain)
    return status + jax.pure_callback(check, like, status, tol, vmap_method="broadcast_all")


def _check(complain: Complaint, status: Any, tol: Any) -> np.ndarray:
    report(np.asarray(status), np.asarray(tol), True, complain)
    return np.zeros(np.shape(status), np.int32)
