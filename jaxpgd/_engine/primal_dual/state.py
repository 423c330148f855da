"""What the primal-dual loop carries from trip to trip."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.reference import Reference
from jaxpgd._engine.primal_dual.sides import Point
from jaxpgd._engine.primal_dual.system import Scales
from jaxpgd._engine.solution import History
from jaxpgd._linalg.equilibration import Units

# The modes. Phase one seeks a feasible point. It and the third minimise a distance in place of f.
SEEKING, SOLVING, PROJECTING, DONE = range(4)
PAUSE = 4  # trips without progress that call for a polish; a power of two


def first_target(like: Array) -> Array:
    """The error at which the face is first guessed."""
    return jnp.full_like(like, 1e-7 if jnp.finfo(like.dtype).eps < 1e-10 else 1e-4)


class Tally(NamedTuple):
    """The work so far."""

    steps: Array
    evaluations: Array
    history: History | None


class Progress(NamedTuple):
    """What the loop knows of its work in one mode."""

    tries: Array  # trips of this polish, counted from 1; or 0 inside
    attempts: Array  # polishes that have failed
    failed_tests: Array  # those of them that ended stationary, but not settled
    idle: Array  # trips inside since the error or the value improved
    stale: Array  # whether the factor is
    remote: Array  # the set is proved to be at least a little out of reach
    gained: Array  # the last trip did, on a face
    target: Array  # the error at which to polish
    record: Array  # the smallest error
    lowest: Array  # value since then
    nearest: Array  # the violation of curved rows, when that last halved
    first: Array  # value
    tested: Array  # the value at the last trip, if that was a test
    best: Array  # the lowest value at a test
    extent: Array  # of x, when the point was last centred
    multiplier_scale: Array  # at that time

    @classmethod
    def blank(cls, like: Array) -> "Progress":
        """The progress before the first trip of a mode."""
        none, unknown = jnp.int32(0), jnp.full_like(like, jnp.inf)
        numbers = first_target(like), *(unknown,) * 8
        return cls(*(none,) * 4, none == 0, none > 0, none > 0, *numbers)

    def can_follow(self) -> Array:
        """Whether the steps can go on for other data: on a face, or inside while they gain."""
        return (self.tries > 0) | ((self.attempts == 0) & (self.idle < PAUSE))


class Restoration(NamedTuple):
    """What the loop keeps for curved rows."""

    units: Units  # of the last trip. Those of x are its sizes, if the terms are taken by proxes.
    sizes: Array  # of the entries of x
    start: Array
    rounds: Array  # the times that it has sought a point at which they hold
    found: Array  # whether it has found one


class LoopState(NamedTuple):
    """Where the loop stands."""

    point: Point
    inside: Point  # from which a polish set out
    memory: Any  # of the kind of trip
    scales: Scales  # of the last system for f
    anchor: Array  # of the distance; while f is minimised, x after the last step
    y: Array  # the rows' multipliers for f
    mode: Array
    status: Array
    residual: Array
    margin: Array  # by which a start is moved inside, beside its size
    steep: Array  # f is not finite on a bound, so that x is held just short of it
    reference: Reference
    progress: Progress
    tally: Tally
    restoration: Restoration | None
