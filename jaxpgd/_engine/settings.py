"""When to stop and what to record, and the constants of the convergence tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpgd._base.module import Module, static
from jaxpgd._contracts.problem import default_tol
from jaxpgd._engine.observer import Observer

# Rounding, in units of eps.
ROUNDING = 16  # of one computed quantity
CANCELLATION = 32  # of a sum whose terms may cancel
JITTER = 4  # a change in x that renews the rounding errors of f, and is itself no more than one
SLOPE_ROUNDING = 2  # of a gradient along one direction, where the entries' errors partly cancel
FAINT = 24  # a curvature, beside the largest, that the rounding of x can cause or cancel

# The residual.
LENIENCY = 4  # how far an estimate of |H| |x| may be off, which is forgiven once progress stops

# The Newton step of the test. Without a factor, a part of the gradient that is smaller than
# `DEPTH` stays unseen, and each further digit costs as many products again.
DEPTH = 3e-5  # the reduction of the linear residual, at the default `tol`
LEAST_PRODUCTS, MOST_PRODUCTS = 128, 1000  # between them, it gets as many as the solve took

# An objective that rounding hides.
SAFETY = 10  # the factor on an error that was measured by one sample
HIDDEN_SHARE = 0.01  # of a quadratic's fall, which a flat direction may hide and still pass
SLIDE = 0.25  # a Newton step, beside x, that is too long to lead to a minimum nearby

# Progress.
PROGRESS = 0.9  # the factor by which a residual or an error must beat its record
EDGE_GROWTH = 2  # of an entry in one Newton step, and of its metric, on the way from a steep edge
PATIENCE = 3  # tests in a row without progress, after steps that have come to rest
NEWTON_PATIENCE = 6  # the same after Newton steps, which damping may still rescue
MAX_REJECTIONS = 100  # trials in a row, by which any adaptive step has underflowed
NOISIEST = 0.1  # the largest residual that noise is blamed for


class Settings(Module):
    """When to stop, and what to record."""

    tol: Array
    max_steps: Array
    rows: int | None = static()  # of the history
    iterates: bool = static()
    verifies: bool = static(default=True)  # whether success needs more than a small residual
    moves: bool = static(default=True)  # whether the loop may move x by other than a method's steps
    observer: Observer | None = None


class Thresholds(NamedTuple):
    """Errors, relative to x, that mean something at a given `tol`."""

    negligible: Array  # a move that `tol` explains, whatever it gains
    small: Array  # one that is worth taking only if it gains
    tolerable: Array  # the most that a success may be off

    @classmethod
    def of(cls, eps: float, tol: Array) -> "Thresholds":
        """The thresholds for this tolerance. None is below what the dtype can attain."""
        negligible = jnp.maximum(tol ** (4 / 3), 2 * JITTER * eps)
        tol = jnp.maximum(tol, default_tol(eps))
        return cls(negligible, tol**0.75, tol**0.5)


def tangent_tol(given: ArrayLike | None, eps: float) -> ArrayLike:
    """The relative residual of a derivative's linear solve, unless one is `given`."""
    return (1e-11 if eps < 1e-10 else 1e-6) if given is None else given


def far(dtype: DTypeLike) -> float:
    """The factor on the data's size beyond which a set counts as out of reach."""
    return float(jnp.finfo(dtype).eps) ** (-1 / 3)


def least_size(dtype: DTypeLike) -> float:
    """The size of an x whose rounding errors are still far from underflow: 1e-24 in float32."""
    return float(jnp.finfo(dtype).tiny) / float(jnp.finfo(dtype).eps) ** 2


def held_to(eps: float) -> float:
    """The violation of a row, beside its terms, that counts as rounding: 1e-13, or 2e-6."""
    return eps ** (5 / 6)


def consistent(eps: float) -> float:
    """Rows that contradict each other by less than this, beside x, count as agreeing."""
    return eps**0.5 / 32


def infinity_from(start: Array) -> Array:
    """The size beyond which a quantity that began at `start` has run to infinity."""
    info = jnp.finfo(start.dtype)
    most = float(info.max)
    return jnp.clip(1e6 * jnp.minimum(start, most / 1e6), min(most * float(info.eps), 1e60), most)
