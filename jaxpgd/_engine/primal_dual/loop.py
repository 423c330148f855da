"""The primal-dual loop: how it begins, and what it reports. `trip.py` has what lies between."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.history import blank_history, with_row
from jaxpgd._engine.posing import cheapened
from jaxpgd._engine.primal_dual.curved import Linearised
from jaxpgd._engine.primal_dual.handover import Handover
from jaxpgd._engine.primal_dual.interior import InteriorTrip
from jaxpgd._engine.primal_dual.program import Program, program_of
from jaxpgd._engine.primal_dual.proxes.model import TermProblem
from jaxpgd._engine.primal_dual.proxes.program import OfProxes
from jaxpgd._engine.primal_dual.proxes.trip import ProxTrip
from jaxpgd._engine.primal_dual.reference import Reference
from jaxpgd._engine.primal_dual.sides import Point
from jaxpgd._engine.primal_dual.state import (
    DONE,
    SOLVING,
    LoopState,
    Progress,
    Restoration,
    Tally,
)
from jaxpgd._engine.primal_dual.system import Scales
from jaxpgd._engine.primal_dual.trip import Task, Trip
from jaxpgd._engine.settings import Settings, Thresholds
from jaxpgd._engine.solution import End
from jaxpgd._engine.status import RUNNING, Status
from jaxpgd._linalg.equilibration import Units
from jaxpgd._linalg.vectors import join, select
from jaxpgd._tracing.control_flow import zero_beside
from jaxpgd._tracing.packing import while_loop
from jaxpgd._tracing.primitives import anywhere

_START_MARGIN = 0.1  # by which a start is moved inside, beside its size
_HOLDS = 0.01  # the slack of a bound that holds x, beside its multiplier


class PrimalDualLoop:
    """One solve. With a `barrier`, it ends on the central path. Nothing here has a derivative."""

    def __init__(
        self,
        program: Program,
        settings: Settings,
        barrier: Array | None = None,
        prox_method: Any = None,
    ) -> None:
        self.program, self.sides, self.settings = program, program.sides, settings
        tol = jnp.where(settings.tol > 0, settings.tol, program.default_tol)
        limits = Thresholds.of(program.eps, tol)
        self.task = Task(program, tol, limits, settings.max_steps, barrier, prox_method)
        self.kind: type[Trip] = InteriorTrip if prox_method is None else ProxTrip

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: Any,
        x0: Array,
        settings: Settings,
        units: Units | None = None,
    ) -> "PrimalDualLoop":
        """The loop for a problem that is bound but not prepared."""
        if method._nature.takes == "rows":
            return cls(program_of(problem, x0, units), settings)
        problem = cheapened(problem)._prepared(x0)
        model = TermProblem.of(problem, method._forms_matrices(problem))
        return cls(OfProxes.of(model, x0, units), settings, prox_method=method)

    def begin(self, x0: Array, valid: Array | None = None) -> LoopState:
        """A cold start. By default it is `valid` if the problem's operator is."""
        x = self.program.start(x0)
        valid = self.program.problem._operator._valid() if valid is None else valid
        reference = Reference.of(self.program, x)
        zero, none = zero_beside(reference.size), jnp.int32(0)
        status = jnp.where(jnp.isfinite(reference.size), none + RUNNING, Status.NONFINITE.value)
        status = jnp.where(valid & (self.settings.tol >= 0), status, Status.INVALID.value)
        x, blank = x + zero, jnp.full_like(self.sides.limits, zero)
        point = Point(x, blank, blank, zero, none == 0)
        state = LoopState(
            point,
            point,
            None,
            Scales(zero + 1, zero + 1, zero),
            x,
            blank[: self.sides.count],
            jnp.where(status == RUNNING, none + SOLVING, DONE),
            status,
            zero + jnp.inf,
            zero + _START_MARGIN,
            none > 0,
            reference,
            Progress.blank(zero),
            Tally(none, none, blank_history(x0, self.settings)),
            None
            if self.program.curved is None
            else Restoration(
                Units(*(u + zero for u in self.program.units)),
                jnp.full_like(x, zero),
                x,
                none,
                zero > 0,
            ),
        )
        return self.kind.opened(self.task, state)

    def guessed(
        self, state: LoopState, x: Array, y: Array, side: Array, wanted: Array
    ) -> LoopState:
        """A start that, if that is `wanted`, polishes a guess before it goes inside.

        `side` is negative for an entry at its lower bound, and positive at its upper one.
        """
        multipliers, wanted = self.sides.joined(y, -side, side), wanted & (state.mode != DONE)
        point = Point(x, multipliers, multipliers, state.point.damping, jnp.array(False))
        return state._replace(
            point=select(wanted, self.sides.on_face(point, multipliers > 0, 0), state.point),
            mode=jnp.where(wanted, SOLVING, state.mode),
            progress=state.progress._replace(tries=jnp.where(wanted, 1, state.progress.tries)),
        )

    def warm(self, state: LoopState, y: Array, z: Array) -> LoopState:
        """A start from the multipliers of an earlier solution: the rows' and the bounds'."""
        if self.task.prox_method is not None:
            multipliers = y / self.program.units.rows
            return state._replace(
                point=state.point._replace(multipliers=multipliers, fresh=jnp.all(y == 0))
            )
        x, (lower, upper) = state.point.x, self.sides.rows.bounds
        z = z if self.program.lifting.is_plain else jnp.zeros_like(x)
        side = jnp.where(x <= lower, -1, jnp.where(x >= upper, 1, jnp.sign(z)))
        return self.guessed(state, x, y / self.program.units.rows, side, jnp.array(True))

    def trip(self, old: LoopState) -> LoopState:
        """One test, and one step unless the point passes."""
        near = None if old.restoration is None else Linearised(self.task, old)
        trip = self.kind(self.task, old) if near is None else self.kind(near.task, near.state)
        state, taken = trip.next()
        state = state if near is None else near.restored(state)
        tally = self.counted(old.tally, taken, trip.step.primal, state.anchor, state.residual)
        evaluations = jnp.where(trip.solving, tally.evaluations + trip.work, tally.evaluations)
        return state._replace(tally=tally._replace(evaluations=evaluations))

    def finish(self, state: LoopState) -> End:
        """Trips, until the solve is over."""

        def trip(old: LoopState) -> LoopState:
            # A batch goes on for problems that have ended, and need not keep their factors.
            new = self.trip(old)
            return select(old.mode == DONE, old._replace(memory=new.memory), new)

        return self.end(while_loop(lambda state: anywhere(state.mode != DONE), trip, state))

    def end(self, state: LoopState) -> End:
        """What is reported. `warm` is the `Handover` to the derivative."""
        u = join([self.x(state.anchor), state.y * self.program.units.rows])
        zero, (steps, evaluations, history) = jnp.zeros_like(state.residual), state.tally
        # The gradients that the constraints balance have no bearing on a derivative.
        (curvature, *rest), typical = state.scales, state.reference.curvature
        curvature = jnp.where(typical > 0, jnp.minimum(curvature, typical), curvature)
        units = self.program.units if state.restoration is None else state.restoration.units
        # A solve that ends inside leaves x just short of the bounds that hold it.
        inside, ended = (
            state.inside,
            (state.progress.tries == 0) & (state.status == Status.CONVERGED.value),
        )
        holds = ended & (inside.slacks * curvature < _HOLDS * inside.multipliers)
        held = self.sides.net(holds.astype(zero.dtype))
        warm = Handover(units, held, Scales(curvature, *rest)).packed()
        found = End(u, warm, zero, steps, evaluations, state.status, state.residual, zero, history)
        return found.run_out(self.settings.tol, self.settings.max_steps)

    def x(self, v: Array) -> Array:
        """The user's x for the loop's variable, within its bounds."""
        return self.program.x(jnp.clip(v, *self.sides.rows.bounds))

    def counted(self, tally: Tally, taken: Array, share: Array, v: Array, error: Array) -> Tally:
        """The tally after a step to v, if that was `taken`."""
        history = tally.history
        steps = jnp.where(taken, tally.steps + 1, tally.steps)
        if self.settings.observer is not None:
            self.settings.observer.note(self.program.problem, taken, steps, self.x(v))
        if history is not None:
            problem, x = self.program.problem, self.x(v)
            row = problem.value(x) + problem.penalty(x), error, share, x
            history = with_row(history, jnp.where(taken, steps, 0), *row)
        return Tally(steps, tally.evaluations, history)
