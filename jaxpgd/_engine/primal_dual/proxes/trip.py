"""A trip on terms that are taken by their proxes. A method supplies the step.

From a stationary point that step is Newton's, and estimates its error. While f is switched
off, the same steps minimise the violation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._engine.edges import MOST_RETREATS, Fallback
from jaxpgd._engine.primal_dual import convergence
from jaxpgd._engine.primal_dual.proxes.residual import AtProxes
from jaxpgd._engine.primal_dual.proxes.rule import Move, PointErrors, TestedPoint
from jaxpgd._engine.primal_dual.residual import Aim
from jaxpgd._engine.primal_dual.state import DONE, PROJECTING, SEEKING, LoopState, Progress
from jaxpgd._engine.primal_dual.trip import PATIENCE, Task, Trip
from jaxpgd._engine.settings import PROGRESS
from jaxpgd._engine.status import RUNNING
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import dot, select
from jaxpgd._tracing.control_flow import run_if

_STRICT_TRIPS = 2  # trips without a smaller error, after which more rounding is allowed for
_WANDER = 60  # those for which the merit's fall alone counts as progress
_PRODUCT_LIMITS = 32, 1000  # for an estimate of the error without a factor


class _TripMemory(NamedTuple):
    """What the trips of one mode hand on."""

    of_method: PyTree
    since: Array  # trips since the error improved
    failed_test: Array  # the last point was stationary, but not settled
    retreats: Array  # from points at which a function is not finite


class _MeasuredMove(convergence.Measured):
    """A method's move, as the test and the certificates read it."""

    def __init__(self, at: AtProxes, move: Move) -> None:
        self.usable, self.primal = at.finite, move.share
        self.change = move.x / at.program.units.columns - at.point.x
        self.length = peak(self.change)
        self.primal_reach = self.length / at.extent
        self.decrease = self.curvature = move.decrease
        self.decrease_noise, self.curvature_noise = (
            move.decrease_noise,
            jnp.zeros_like(move.decrease),
        )
        # While f is off, the multipliers are normals of the sets, and so bound how near those are.
        multipliers = jnp.where(at.of_sets & at.aim.distance, at.point.multipliers, 0)
        self.deficit = -dot(multipliers, at.gaps) - dot(jnp.abs(multipliers), at.allowed)
        self.imbalance = jnp.sum(jnp.abs(at.slope))


class ProxTrip(Trip):
    """A trip for terms that are taken by their proxes. Each step finds its own face."""

    at: AtProxes

    @staticmethod
    def opened(task: Task, state: LoopState) -> LoopState:
        none, (x, _, y, zero, _) = jnp.int32(0), state.point
        memory = _TripMemory(task.prox_method._blank(x, y), none, none > 0, none)
        return state._replace(memory=memory, margin=zero)

    def __init__(self, task: Task, old: LoopState) -> None:
        super().__init__(task, old)
        program: Any = task.program
        assert old.restoration is not None
        self.model, memory, no = program.model, old.memory, jnp.array(False)
        self.on_face = self.closed = no
        self.most_restorations = 1 if self.model.terms._convex else self.most_restorations
        lenient, zero = memory.since >= _STRICT_TRIPS, jnp.zeros_like(task.tol)
        aim = Aim(
            ~self.solving, old.point.x, zero, task.tol, task.limits, lenient, no, no, False, no
        )
        self.at = at = AtProxes(program, old.reference, old.point, aim)
        self.error, self.holds = at.error, at.feasible
        self.arrived = self.seeking & at.feasible
        first = old.progress.record == jnp.inf
        self.broken = ~at.finite & (~first | (2 * memory.retreats >= MOST_RETREATS))
        self.testing = self.solving & convergence.is_stationary(at) & ~memory.failed_test

        wanted = at.finite & jnp.where(self.solving, self.testing | ~self.is_last, ~at.feasible)
        self.wanted = wanted = wanted & (old.mode != DONE)
        found = PointErrors(*at.pair, at.error, at.primal, at.terms / program.units.columns)
        budget = jnp.clip(old.tally.evaluations // 8, *_PRODUCT_LIMITS)
        flags = wanted, first, old.restoration.rounds, wanted & self.testing
        tested = TestedPoint(self.model, program.expansion, program.scaling, found, *flags, budget)
        self.move, self.of_method = task.prox_method._step(tested, memory.of_method)
        self.step = step = _MeasuredMove(at, self.move)
        self.work = self.move.evaluations + 1 + (len(at.point.x) if self.model.dense else 0)

        noise = jnp.where(lenient, self.eps**1.5 * program.scaling.energy, 0)
        stands = self.testing & ~convergence.is_improved_on(at, step, self.move.gain - noise)
        settled = convergence.is_settled(at, step, at.local.value + self.move.gain)
        self.solved = (stands & settled) | ((old.mode == PROJECTING) & at.feasible)
        self.failed_test = stands & ~settled

    def next(self) -> tuple[LoopState, Array]:
        old, at, move, units = self.old, self.at, self.move, self.task.program.units
        assert old.restoration is not None
        progress, since = self._progress()
        outcome = self._outcome(progress)
        moves = self.wanted & (outcome == RUNNING) & ~self.failed_test
        here = at.point
        new = here._replace(x=move.x / units.columns, multipliers=move.y / units.rows)
        new = select(moves, new, here._replace(multipliers=old.point.multipliers))
        restoration = old.restoration._replace(
            units=units._replace(columns=units.columns * at.extent)
        )
        if self.most_restorations == 1:  # Any point will do as the start of a convex search.
            restoration = restoration._replace(
                start=jnp.where(at.finite, here.x, restoration.start)
            )
        self.old = old._replace(restoration=restoration)
        state = self.old._replace(
            point=new,
            inside=new,
            anchor=jnp.where(self.solving, new.x, old.anchor),
            residual=jnp.where(self.solving, self._reported(), old.residual),
            progress=progress,
        )
        last = select(moves, new, here)
        state = self._in_next_mode(state, last, outcome, jnp.array(False))

        anew, retreats = state.point.fresh, ~at.finite & (outcome == RUNNING)
        memory = _TripMemory(
            self.of_method, since, self.failed_test, old.memory.retreats + retreats
        )
        memory = select(anew, memory._replace(since=0 * since, retreats=0 * since), memory)
        leaves = (state.mode != DONE) & (retreats | (anew & (state.mode == SEEKING)))
        x = run_if(leaves, lambda x: self._displaced(x, retreats), state.point.x)
        point = state.point._replace(x=x, fresh=anew | retreats)
        state = state._replace(point=point, memory=memory)
        return state, moves & self.solving & (move.share > 0)

    def _progress(self) -> tuple[Progress, Array]:
        """The progress after this trip, and the trips since the error improved."""
        old, at, value, since = (
            self.old.progress,
            self.at,
            self.at.local.value,
            self.old.memory.since,
        )
        first, improved = old.record == jnp.inf, at.finite & (at.error < PROGRESS * old.record)
        # The merit also falls after each update of multipliers that grow without end.
        objective_scale = jnp.minimum(at.program.scaling.energy, jnp.abs(value))
        fell = self.solving & (self.move.gain > self.eps**0.5 * objective_scale)
        fell &= (since < _WANDER) | (value < old.lowest)
        twice = 2 * jnp.ones_like(value)
        return old._replace(
            failed_tests=old.failed_tests + self.failed_test,
            idle=jnp.where(improved | fell | ~at.finite, 0, old.idle + 1),
            remote=convergence.is_out_of_reach(at, self.step, twice) & self.model.dense,
            record=jnp.where(improved, at.error, old.record),
            lowest=jnp.where(improved, value, jnp.fmin(value, old.lowest)),
            first=jnp.where(first, value, old.first),
            multiplier_scale=jnp.where(first, at.multiplier_scale, old.multiplier_scale),
        ), jnp.where(improved, 0, since + 1)

    def _is_idle(self, progress: Progress) -> Array:
        """Whether the solve has stalled.

        Without a factor, the error can pause for a good part of a solve.
        """
        patience = jnp.maximum(PATIENCE, self.old.tally.steps // 8) * (1 if self.model.dense else 4)
        return progress.idle >= patience

    def _displaced(self, v: Array, retreats: Array) -> Array:
        """A new start within g, or else a point further inside than one that is not finite."""
        program, terms, count = self.task.program, self.model.terms, self.old.memory.retreats
        x = v * program.units.columns
        fallback = Fallback(x, jnp.array(False), count)
        landing = terms.first_prox(jnp.where(retreats, fallback.scattered(), x), jnp.zeros_like(x))
        inside = retreats & terms.first._convex
        return program.variable(jnp.where(inside, fallback.retreat(x, landing), landing))
