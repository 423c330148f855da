"""The three loops, paused after each step. They run the same trials and tests as a whole solve.

Each keeps a carry, from which `step` goes on. If the problem's data have changed since, `adapt`
comes first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Iterate, Method
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Described
from jaxpgd._engine import loop
from jaxpgd._engine.posing import cheapened
from jaxpgd._engine.rows import loop as rows_loop
from jaxpgd._engine.rows.pivots import GOING
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import End
from jaxpgd._engine.terms import loop as terms_loop
from jaxpgd._engine.verdict import STEPPING, Record
from jaxpgd._linalg.vectors import select
from jaxpgd._tracing.control_flow import run_if, while_loop


class Stepper:
    """One loop, for a problem that is bound but not prepared."""

    def begin(self, x0: Array, multipliers: PyTree) -> Any:
        """The carry before the first step."""
        raise NotImplementedError

    def standing(self, carry: Any) -> tuple[Array, Array, Array]:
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
        goal = self.standing(carry)[1] + 1

        def going(carry: Any) -> Array:
            _, steps, done = self.standing(carry)
            return (steps < goal) & ~done

        return while_loop(going, lambda carry: self.trip(carry, goal), carry)


def stepper(problem: Problem, method: Any, settings: Settings, like: Array) -> Stepper:
    """That of the loop which the method belongs to."""
    if method._nature.takes == "rows":
        return _ByRows(problem, method, settings)
    cheaper = cheapened(problem)._prepared(like)
    return (_ByTerms if method._nature.takes == "terms" else _ByProx)(cheaper, method, settings)


class _Place(NamedTuple):
    """How far a round has got."""

    at: loop.Outcome
    possible: Array
    round: loop.Round
    turn: Array  # the number of turns, if the test is due
    midway: Array
    begun: Iterate  # where that turn did
    states: tuple[PyTree, ...]  # of the turns' methods, if there are several


class _ByProx(Stepper):
    def __init__(self, problem: Problem, method: Method, settings: Settings) -> None:
        self.run, self.problem = loop.Run(problem, method, settings), problem
        self.turns = self.run.turns

    def begin(self, x0: Array, multipliers: PyTree) -> _Place:
        (at, possible), no = self.run.begin(x0), jnp.array(False)
        blank = lambda turn: jax.tree.map(
            jnp.zeros_like, turn.method.init(self.problem, at.iterate)
        )
        states = tuple(map(blank, self.turns)) if len(self.turns) > 1 else ()
        due = jnp.int32(len(self.turns))
        return _Place(at, possible, loop.Round(no, no, no), due, no, at.iterate, states)

    def standing(self, place: _Place) -> tuple[Array, Array, Array]:
        return place.at.iterate.x, place.at.iterate.steps, place.at.status > STEPPING

    def trip(self, place: _Place, goal: Array) -> _Place:
        def opened(place: _Place) -> _Place:
            at, round_ = self.run.opened(place.at, place.possible)
            return place._replace(at=at, round=round_, turn=jnp.int32(0))

        place = run_if(place.turn == len(self.turns), opened, place)
        for k in range(len(self.turns)):
            here = (place.turn == k) & (place.at.iterate.steps < goal)
            place = run_if(here, lambda place, k=k: self._in_turn(k, place, goal), place)  # type: ignore[misc]
        return place

    def _in_turn(self, k: int, place: _Place, goal: Array) -> _Place:
        run, turn, at = self.run, self.turns[k], place.at
        anew = run.entered(turn, run.is_needed(turn, at, place.round), at.iterate, at.state, None)
        paused = loop.Trials(at.iterate, self._states(place)[k], None, place.midway)
        begun, trials = select(place.midway, (place.begun, paused), (at.iterate, anew))
        trial = lambda trials: run.trial(turn, begun, at.record.start, trials)
        trials = while_loop(lambda t: t.going & (t.iterate.steps < goal), trial, trials)
        states = [*self._states(place)]
        states[k], at = trials.state, at._replace(iterate=trials.iterate)
        return self._with_states(place._replace(at=at), states)._replace(
            round=select(trials.going, place.round, run.closed(turn, at, place.round)),
            turn=place.turn + ~trials.going,
            midway=trials.going,
            begun=begun,
        )

    def adapt(self, place: _Place, other_operator: Array) -> _Place:
        at, iterate = place.at, place.at.iterate
        unknown = jnp.full_like(iterate._estimate, jnp.inf)
        iterate = iterate._replace(_estimate=unknown, _condition=unknown, _target=self.run.target)
        pairs = zip(self.turns, self._states(place), strict=True)
        states = [turn.method._refreshed(self.problem, iterate, state) for turn, state in pairs]
        record = Record.blank(at.record.start.size)._replace(
            start=at.record.start,
            first=at.record.first,
            steps=jnp.minimum(at.record.steps, iterate.steps - 1),
        )
        at = at._replace(iterate=iterate, record=record, status=jnp.int32(STEPPING))
        turn = jnp.where(place.at.status > STEPPING, len(self.turns), place.turn)

        def restarted(place: _Place) -> _Place:
            new = self.begin(iterate.x, None)
            counted = new.at.iterate._replace(steps=iterate.steps, evaluations=iterate.evaluations)
            return new._replace(at=new.at._replace(iterate=counted))

        place = self._with_states(place._replace(at=at, turn=turn), states)
        return run_if(other_operator, restarted, place)

    def end(self, place: _Place) -> End:
        return self.run.finish(place.at, place.possible).end()

    def _states(self, place: _Place) -> tuple[PyTree, ...]:
        return place.states or (place.at.state,)

    def _with_states(self, place: _Place, states: list[PyTree]) -> _Place:
        if place.states:
            return place._replace(states=tuple(states))
        return place._replace(at=place.at._replace(state=states[0]))


class _OnALeg(NamedTuple):
    leg: rows_loop.Leg
    left: Array  # trials; 0 if the leg's verdict is due, and -1 if it has not begun
    reference: Array
    opening: rows_loop.Opening | None


class _ByRows(Stepper):
    def __init__(self, problem: Problem, method: Any, settings: Settings) -> None:
        assert isinstance(problem._operator, Described)
        self.operator: Described = problem._operator
        self.run = rows_loop.Run(problem, self.operator._rows(), method, settings)

    def begin(self, x0: Array, multipliers: PyTree) -> _OnALeg:
        return self._begun(
            x0, None if multipliers is None else self.operator._gathered(multipliers)
        )

    def _begun(self, x0: Array, guess: tuple[Array, Array] | None) -> _OnALeg:
        leg, reference = self.run.begin(x0, guess, self.operator._valid())
        return _OnALeg(leg, jnp.int32(-1), reference, self.run.opening(leg, guess is None))

    def standing(self, on: _OnALeg) -> tuple[Array, Array, Array]:
        x = self.run.model.point(on.leg.walk.point.x)
        return x, on.leg.tally.steps, on.leg.mode == rows_loop.DONE

    def trip(self, on: _OnALeg, goal: Array) -> _OnALeg:
        run = self.run.sized(on.reference)

        def pivoted(on: _OnALeg) -> _OnALeg:
            assert on.opening is not None
            leg, opening = run.pivot(on.leg, on.opening, goal)
            return on._replace(leg=leg, opening=opening)

        if on.opening is not None:
            on = run_if(_pivoting(on), pivoted, on)
        # The leg waits for the pivots, since they may change it.
        waits = _pivoting(on) | (on.leg.tally.steps >= goal)
        leg, left = run.walk(on.leg, jnp.where(on.left < 0, run.length(on.leg), on.left), goal)
        due = (left == 0) & (leg.tally.steps < goal)
        left = jnp.where(waits, on.left, jnp.where(due, -1, left))
        return on._replace(leg=run_if(due, run.judged, leg), left=left)

    def adapt(self, on: _OnALeg, other_operator: Array) -> _OnALeg:
        """Steps that are still well inside can follow the data. Later ones make a warm start."""
        leg, (x, _, done) = on.leg, self.standing(on)
        y = jnp.where(done, leg.y, leg.walk.point.y)
        warm = self._begun(x, (jnp.where(jnp.isfinite(y), y, 0), jnp.zeros_like(x)))
        warm = warm._replace(leg=warm.leg._replace(tally=leg.tally))
        early = (leg.mode <= rows_loop.SOLVING) & (leg.target >= self.run.first_target)
        early &= (leg.walk.idle < rows_loop.PAUSE) & (warm.leg.mode != rows_loop.DONE)
        return select(early & ~other_operator, on._replace(opening=warm.opening), warm)

    def end(self, on: _OnALeg) -> End:
        return self.run.sized(on.reference).finish(on.leg)


def _pivoting(on: _OnALeg) -> Array:
    return jnp.array(False) if on.opening is None else on.opening.tableau.status == GOING


class _ByTerms(Stepper):
    def __init__(self, problem: Problem, method: Any, settings: Settings) -> None:
        self.run = terms_loop.Run(problem, method, settings)

    def begin(self, x0: Array, multipliers: PyTree) -> terms_loop.Trip:
        terms = self.run.model.terms
        return self.run.begin(x0, None if multipliers is None else terms._gathered(multipliers))

    def standing(self, trip: terms_loop.Trip) -> tuple[Array, Array, Array]:
        return trip.x, trip.end.steps, trip.mode == terms_loop.DONE

    def trip(self, trip: terms_loop.Trip, goal: Array) -> terms_loop.Trip:
        return self.run.trip(trip)

    def adapt(self, trip: terms_loop.Trip, other_operator: Array) -> terms_loop.Trip:
        """A warm start."""
        y = jnp.where(trip.mode == terms_loop.SOLVING, trip.y, trip.end.x)
        new = self.run.begin(trip.x, jnp.where(jnp.isfinite(y), y, 0))
        counts = {name: getattr(trip.end, name) for name in ("steps", "evaluations")}
        return new._replace(end=new.end._replace(**counts))

    def end(self, trip: terms_loop.Trip) -> End:
        return self.run.finish(trip)
