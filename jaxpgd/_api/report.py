"""Warnings and errors for solves that failed."""

import functools
import warnings
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.terms import IN_PENALTY
from jaxpgd._engine.solution import describe
from jaxpgd._engine.status import ConvergenceWarning, Ending, Status
from jaxpgd._tracing.callbacks import tell_the_host
from jaxpgd._tracing.tracers import is_concrete, is_staging

Complaint: TypeAlias = Callable[[Ending], str | None]
Check: TypeAlias = Callable[[Ending], None]

_ADVICE = {
    Status.MAX_STEPS: (
        "Raise max_steps, loosen tol, or leave the method and its step to jaxpgd. If fun has a "
        "kink, such as that of abs, write it as a penalty."
    ),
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
_NOISY = (
    "The gradient of fun is noisy or has a jump here, which leaves a residual near {noise:.0e}. "
    "The usual causes are a low matmul precision, bfloat16 values, an adaptive integrator and a "
    "kink. Compute fun more precisely, write a kink as a penalty, or accept tol={tol:.0e}."
)
_BLAME = {
    Status.NONFINITE: "The function of {}, or its derivative, is NaN or infinite.",
    Status.INVALID: (
        "No small move lowers the violation, which is worst in {}. For a constraint that is not "
        "convex this is a local finding, so try another start."
    ),
}


def _place_name(place: int) -> str:
    return "a penalty" if place == IN_PENALTY else f"constraint[{place}]"


def complaint(ending: Ending) -> str | None:
    """What went wrong and what to try, or None. Running out of steps is what `tol=0` asks for."""
    if not np.any(np.asarray(ending.status)):
        return None
    status, tol, noise, culprit = np.broadcast_arrays(*ending)
    failed = (status != Status.CONVERGED) & ~((status == Status.MAX_STEPS) & (tol == 0))
    if not failed.any():
        return None
    noisy = (status == Status.STALLED) & (noise > 0)
    advice = [_ADVICE[Status(code)] for code in np.unique(status[failed & ~noisy])]
    if noisy.any():
        advice.append(_NOISY.format(noise=noise[noisy].max(), tol=10 * noise[noisy].max()))
    for code, blame in _BLAME.items():
        places = np.unique(culprit[(status == code) & (culprit >= 0)])
        advice += [blame.format(_place_name(place)) for place in places]
    return f"jaxpgd.minimize did not converge: {describe(status)}. {' '.join(advice)}"


def report(
    ending: Ending, throw: bool, complain: Complaint = complaint, stacklevel: int = 3
) -> None:
    """Warn of a failure, or raise it."""
    message = complain(ending)
    if message and throw:
        raise RuntimeError(message)
    if message:
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def thrower(throw: bool, inputs: PyTree, complain: Complaint = complaint) -> Check | None:
    """What a solve calls to raise as it runs, if its status cannot be read when it returns."""
    if not throw or (is_concrete(inputs) and not is_staging()):
        return None
    if jax.sharding.get_abstract_mesh().size > 1:
        raise ValueError(
            "throw=True cannot stop one device of a mesh: the others would wait for it until the "
            "process is aborted. Return solution.success, and check it outside."
        )
    return _thrower(complain)


@functools.cache
def _thrower(complain: Complaint) -> Check:
    return functools.partial(tell_the_host, lambda ending: report(ending, True, complain))
