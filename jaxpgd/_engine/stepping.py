"""The two loops, paused after each step. They run the same trials and tests as a whole solve.

Each keeps a carry, from which `step` goes on. If the problem's data have changed since, `adapt`
comes first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Method
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.posing import cheapened
from jaxpgd._engine.primal_dual import loop as primal_dual
from jaxpgd._engine.primal_dual import state as modes
from jaxpgd._engine.primal_dual.pivots import GOING, LOST, DualActiveSet, Tableau
from jaxpgd._engine.proximal.convergence import Record
from jaxpgd._engine.proximal.loop import ProximalLoop, ProximalState
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import End
from jaxpgd._engine.status import RUNNING
from jaxpgd._linalg.equilibration import Units
from jaxpgd._linalg.vectors import select
from jaxpgd._tracing.control_flow import run_if, while_loop


class Stepper:
    """One loop, for a problem that is bound but not prepared."""

    def begin(self, x0: Array, multipliers: PyTree) -> Any:
        """The carry before the first step."""
        raise NotImplementedError

    def counted(self, carry: Any, steps: Array) -> Any:
        """A carry that has just begun, as if it had taken so many steps."""
        raise NotImplementedError

    def position(self, carry: Any) -> tuple[Array, Array, Array]:
        """x, the steps so far, and whether the solve has ended."""
        raise NotImplementedError

    def trip(self, carry: Any, goal: Array) -> Any:
        """Some work, which pauses once there have been `goal` steps."""
        raise NotImplementedError

    def adapt(self, carry: Any, other_operator: Array) -> Any:
        """The carry without what it knew of the last objective, and perhaps of the operator."""
        raise NotImplementedError

    def end(self, carry: Any) -> End:
        """The rest of the solve, for settings that allow no further step."""
        raise NotImplementedError

    def step(self, carry: Any) -> Any:
        """The carry after one more step, or at the end of the solve."""
        goal = self.position(carry)[1] + 1

        def going(carry: Any) -> Array:
            _, steps, done = self.position(carry)
            return (steps < goal) & ~done

        return while_loop(going, lambda carry: self.trip(carry, goal), carry)


def stepper(problem: Problem, method: Any, settings: Settings, like: Array) -> Stepper:
    """The stepper of the loop that the method belongs to."""
    if method._nature.takes == "prox":
        return _ByProx(cheapened(problem)._prepared(like), method, settings, like)
    return _ByRows(problem, method, settings, like)


class _Paused(NamedTuple):
    at: ProximalState
    valid: Array


class _ByProx(Stepper):
    def __init__(self, problem: Problem, method: Method, settings: Settings, like: Array) -> None:
        self.loop = ProximalLoop(problem, method, settings, like)

    def begin(self, x0: Array, multipliers: PyTree) -> _Paused:
        return _Paused(*self.loop.begin(x0))

    def counted(self, paused: _Paused, steps: Array) -> _Paused:
        turn = paused.at.turn
        turn = turn._replace(iterate=turn.iterate._replace(steps=steps))
        return paused._replace(at=paused.at._replace(turn=turn))

    def position(self, paused: _Paused) -> tuple[Array, Array, Array]:
        iterate = paused.at.turn.iterate
        return iterate.x, iterate.steps, paused.at.status != RUNNING

    def trip(self, paused: _Paused, goal: Array) -> _Paused:
        at = run_if(~paused.at.turn.going, lambda at: self.loop.test(at, paused.valid), paused.at)
        return paused._replace(at=self.loop.take_turn(at, goal))

    def adapt(self, paused: _Paused, other_operator: Array) -> _Paused:
        loop, at, iterate = self.loop, paused.at, paused.at.turn.iterate
        unknown = jnp.full_like(iterate._estimate, jnp.inf)
        iterate = iterate._replace(_estimate=unknown, _target=loop.target)
        state = loop.method._refreshed(loop.problem, iterate, at.turn.state)
        record = Record.blank(at.record.start.size)._replace(
            start=at.record.start,
            first=at.record.first,
            steps=jnp.minimum(at.record.steps, iterate.steps - 1),
        )
        turn = at.turn._replace(iterate=iterate, state=state)
        at = at._replace(turn=turn, record=record, status=jnp.int32(RUNNING))

        def restarted(_: _Paused) -> _Paused:
            new = self.begin(iterate.x, None)
            counts = {"steps": iterate.steps, "evaluations": iterate.evaluations}
            turn = new.at.turn._replace(iterate=new.at.turn.iterate._replace(**counts))
            return new._replace(at=new.at._replace(turn=turn))

        return run_if(other_operator, restarted, paused._replace(at=at))

    def end(self, paused: _Paused) -> End:
        return self.loop.finish(*paused).end()


class _PausedOnRows(NamedTuple):
    state: modes.LoopState
    units: Units  # which outlast a change of the data
    tableau: Tableau | None


class _ByRows(Stepper):
    def __init__(self, problem: Problem, method: Method, settings: Settings, like: Array) -> None:
        self.operator: Any = problem._operator
        self.method, self.like = method, like
        self.problem, self.settings, self.pivots = problem, settings, method._nature.pivots

    def _loop(
        self, x0: Array, units: Units | None
    ) -> tuple[primal_dual.PrimalDualLoop, DualActiveSet | None]:
        loop = primal_dual.PrimalDualLoop.of(self.problem, self.method, x0, self.settings, units)
        return loop, DualActiveSet.of(loop) if self.pivots else None

    def begin(self, x0: Array, multipliers: PyTree) -> _PausedOnRows:
        return self._begun(
            x0, None if multipliers is None else self.operator._row_multipliers(multipliers)
        )

    def _begun(self, x0: Array, guess: tuple[Array, Array] | None) -> _PausedOnRows:
        loop, pivoting = self._loop(x0, None)
        state = loop.begin(x0)
        tableau = None if pivoting is None else pivoting.begin(state)
        if guess is not None:
            state = loop.warm(state, *guess)
            tableau = tableau and tableau._replace(status=jnp.int32(LOST))
        return _PausedOnRows(state, loop.program.units, tableau)

    def counted(self, on: _PausedOnRows, steps: Array) -> _PausedOnRows:
        return on._replace(state=on.state._replace(tally=on.state.tally._replace(steps=steps)))

    def position(self, on: _PausedOnRows) -> tuple[Array, Array, Array]:
        x = self._loop(self.like, on.units)[0].x(on.state.anchor)
        return x, on.state.tally.steps, on.state.mode == modes.DONE

    def step(self, on: _PausedOnRows) -> _PausedOnRows:
        (loop, pivoting), goal = self._loop(self.like, on.units), on.state.tally.steps + 1
        state, tableau = on.state, on.tableau
        if pivoting and tableau:
            pivoted = lambda both: pivoting.run(both[0], both[1], goal)
            state, tableau = run_if(tableau.status == GOING, pivoted, (state, tableau))
        going = lambda state: (state.tally.steps < goal) & (state.mode != modes.DONE)
        return _PausedOnRows(while_loop(going, loop.trip, state), on.units, tableau)

    def adapt(self, on: _PausedOnRows, other_operator: Array) -> _PausedOnRows:
        """The carry for new data. A polish or steps well inside go on, and others start warm."""
        state, x, progress = on.state, self.position(on)[0], on.state.progress
        y = state.y * on.units.rows
        warm = self._begun(x, (jnp.where(jnp.isfinite(y), y, 0), jnp.zeros_like(x)))
        warm = warm._replace(state=warm.state._replace(tally=state.tally))
        follows = (state.mode <= modes.SOLVING) & progress.can_follow() & ~other_operator
        follows &= (warm.state.mode != modes.DONE) & (self.method._nature.takes == "rows")
        state = state._replace(
            progress=progress._replace(tries=jnp.minimum(progress.tries, 1), stale=jnp.array(True))
        )
        return select(follows, _PausedOnRows(state, on.units, warm.tableau), warm)

    def end(self, on: _PausedOnRows) -> End:
        return self._loop(self.like, on.units)[0].finish(on.state)
