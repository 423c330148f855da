"""One trip of the primal-dual loop: the test, a step, and the mode that comes next.

The same trips minimise a distance in place of f: first, to get inside the set if f might not be
defined outside it, and last, to make x feasible if the solve was cut short. Those leave out
curved rows. If such rows seem out of reach, the trips restore them: they minimise their violation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._engine.primal_dual import convergence
from jaxpgd._engine.primal_dual.program import Program
from jaxpgd._engine.primal_dual.residual import Residuals
from jaxpgd._engine.primal_dual.sides import Point
from jaxpgd._engine.primal_dual.state import (
    DONE,
    PROJECTING,
    SEEKING,
    SOLVING,
    LoopState,
    Progress,
    Restoration,
)
from jaxpgd._engine.settings import Thresholds, far
from jaxpgd._engine.status import RUNNING, Status
from jaxpgd._linalg.probes import probe_row
from jaxpgd._linalg.reductions import first_of
from jaxpgd._linalg.vectors import select

HOPEFUL = 1e-2  # the largest error from which Newton steps on a face are worth trying
OUTGROWN = 1000  # the growth of x or of the multipliers after which their first sizes mean nothing
PATIENCE = 30  # trips without progress that end the solve
_MOST_FAILED_TESTS = 3
_AT_REST = 0.01  # a step, beside x, after which tangents that contradict each other still do
_LEAST_MARGIN = 1e-6
_RESTART_OFFSET = 0.1  # beside its size, of a start at which their violation may be at a peak


class Task(NamedTuple):
    """What all the trips of a solve have in common."""

    program: Program
    tol: Array
    limits: Thresholds
    max_steps: Array
    barrier: Array | None  # to end at, with no polish
    prox_method: Any = None  # the `TermMethod` that supplies the steps, or None for interior ones


class Trip:
    """The test and the step at one point, and what follows from them. A subclass takes the step."""

    at: Residuals
    step: convergence.Measured
    on_face: Array
    testing: Array  # the point is stationary, and the step is to show whether it is settled
    closed: Array  # it is solved without that
    solved: Array
    broken: Array  # a function is not finite, and nothing is left to try
    holds: Array  # curved rows do, roughly
    arrived: Array  # a search for a feasible point has
    error: Array
    work: ArrayLike  # in evaluations
    most_restorations = 4  # the most, for a point at which curved rows hold

    def __init__(self, task: Task, old: LoopState) -> None:
        self.task, self.old, program = task, old, task.program
        self.sides, self.eps, self.nonquadratic = (
            program.sides,
            program.eps,
            program.quadratic is None,
        )
        self.solving, self.seeking = old.mode == SOLVING, (old.mode == SEEKING) & self.nonquadratic
        self.is_last = self.solving & (old.tally.steps >= task.max_steps)

    @staticmethod
    def opened(task: Task, state: LoopState) -> LoopState:
        """A cold start, with what this kind of trip hands on."""
        raise NotImplementedError

    def next(self) -> tuple[LoopState, Array]:
        """The state after this trip, and whether that was a step on f."""
        raise NotImplementedError

    def _short_of_a_bound(self) -> Array:
        return self.task.program.default_tol * self.old.reference.size

    def _reported(self) -> Array:
        return jnp.where(self.testing | self.closed, self.at.residual, self.error)

    def _is_idle(self, progress: Progress) -> Array:
        return (progress.idle >= PATIENCE) | (progress.record < self.eps**2.5)

    def _outcome(self, progress: Progress) -> Array:
        """How the work in this mode ends, or `RUNNING`."""
        at, solving, broken = self.at, self.solving, self.broken
        stuck = (self._is_idle(progress) & ~self.arrived) | (
            progress.failed_tests >= _MOST_FAILED_TESTS
        )
        remote = progress.remote
        # Once the search for a feasible point is given up, less proof will do.
        empty = convergence.is_out_of_reach(
            at, self.step, jnp.full_like(at.size, far(at.size.dtype))
        )
        if self.old.restoration is not None:
            empty &= self.step.primal * self.step.length < _AT_REST * at.extent
            strained = at.multiplier_scale > OUTGROWN * progress.multiplier_scale
            strained &= (
                self.step.usable & solving & ~self.on_face & (self.old.restoration.rounds == 0)
            )
            stuck |= strained & ~self.holds & (at.outward > HOPEFUL * at.extent)
            # Tangents that contradict each other prove nothing of the rows. Their restoration may.
            unproved = solving | self.old.restoration.found
            stuck, empty, remote = stuck | (empty & unproved), empty & ~unproved, remote & ~unproved
        statuses: dict[int, Array] = {
            Status.CONVERGED: self.solved,
            Status.INVALID: empty | (stuck & ~solving & remote),
            Status.UNBOUNDED: solving & convergence.is_unbounded(at, progress.first),
            Status.NONFINITE: broken & solving & (self.old.tally.steps == 0),
            Status.MAX_STEPS: self.is_last & ~broken,
            Status.STALLED: stuck | broken,
        }
        return first_of(statuses, RUNNING)

    def _in_next_mode(
        self, state: LoopState, last: Point, outcome: Array, gives_up: Array
    ) -> LoopState:
        """The state, begun anew if the mode changes. `last` is the point to report."""
        old, solving, over = self.old, self.solving, outcome != RUNNING
        empty, unbounded = outcome == Status.INVALID.value, outcome == Status.UNBOUNDED.value
        nonfinite = outcome == Status.NONFINITE.value
        feasible = (outcome == Status.CONVERGED.value) | (
            (outcome == Status.STALLED.value) & self.testing
        )
        projects = over & solving & ~(feasible | nonfinite | empty) & (self.task.barrier is None)
        # If f was not finite where the steps began, they begin nearer to the start.
        retries = nonfinite & (old.margin > _LEAST_MARGIN) & self.nonquadratic
        seeks = retries | (gives_up & ~over & solving & old.inside.fresh & self.nonquadratic)
        if old.restoration is not None:
            again, gives_out, restoration, displaced = self._sought_again(outcome, retries)
            seeks, empty, projects = seeks | again, empty & ~again, (projects | gives_out) & ~again
            state = state._replace(restoration=restoration)
        mode = jnp.where(over, DONE, jnp.where(self.arrived, SOLVING, old.mode))
        mode = jnp.where(seeks, SEEKING, jnp.where(projects, PROJECTING, mode))
        restarts = ((mode != old.mode) | seeks) & (mode != DONE)

        # Dense rows have to hold after STALLED.
        lost = over & ~(solving | feasible | seeks | projects)
        lost &= self.seeking | (not self.sides.rows.is_sparse)
        status = jnp.where(lost, Status.NONFINITE.value, old.status)
        status = jnp.where(empty | projects | (solving & ~seeks), outcome, status)

        # A polish that is cut short may be anywhere, so the last point inside is projected.
        from_inside = self.on_face & ~old.inside.fresh
        projected = jnp.where(unbounded, 0, jnp.where(from_inside, old.inside.x, last.x))
        anchor = jnp.where(projects, projected, jnp.where(feasible, last.x, state.anchor))
        x = anchor = jnp.where(seeks & ~retries, old.inside.x, anchor)
        if old.restoration is not None:
            x = jnp.where(again, displaced, x)
        if self.nonquadratic:
            inner = self.sides.within(self._short_of_a_bound())
            x = jnp.where(self.arrived, jnp.clip(self.at.point.x, *inner), x)
        count, zeros = self.sides.count, jnp.zeros_like(last.multipliers)
        anew = {"multipliers": zeros, "damping": 0 * old.margin, "fresh": jnp.array(True)}
        kept = jnp.where(self.sides.either(True, last.tight)[:count] | ~feasible, old.y, 0)
        return state._replace(
            point=select(restarts, state.point._replace(x=x, **anew), state.point),
            anchor=anchor,
            y=jnp.where(solving, last.multipliers[:count], kept),
            mode=mode,
            status=status,
            margin=jnp.where(retries, old.margin * 0.01, old.margin),
            progress=select(restarts, Progress.blank(old.margin), state.progress),
        )

    def _sought_again(
        self, outcome: Array, retries: Array
    ) -> tuple[Array, Array, Restoration, Array]:
        """Whether curved rows are to be restored, or that has failed; the search, and its start.

        That they are out of reach is a local finding, which other starts put to the test.
        """
        old, restoration, size = self.old, self.old.restoration, self.old.reference.size
        assert restoration is not None
        restoring, nonfinite = (
            self.seeking & (restoration.rounds > 0),
            outcome == Status.NONFINITE.value,
        )
        stalled = outcome == Status.STALLED.value
        lost = (outcome == Status.INVALID.value) | (stalled & ~self.holds & ~self.on_face)
        again = (lost & (self.solving | restoring)) | (
            nonfinite & ~retries & (restoration.rounds == 0)
        )
        again &= restoration.rounds < self.most_restorations
        offset = jnp.where((restoration.rounds > 0) | nonfinite, _RESTART_OFFSET * size, 0)
        start = restoration.start + offset * probe_row(
            restoration.rounds, len(old.anchor), size.dtype
        )
        restoration = restoration._replace(
            sizes=jnp.where(again | (outcome == Status.UNBOUNDED.value), 0, restoration.sizes),
            rounds=restoration.rounds + again,
            found=restoration.found | (restoring & self.arrived),
        )
        gives_out = restoring & stalled & self.at.finite & (self.task.barrier is None)
        return (
            again,
            gives_out,
            restoration,
            jnp.clip(start, *self.sides.within(_RESTART_OFFSET * size)),
        )
