"""The loop that every method shares. It owns stopping, status and history.

It runs in rounds. A round tests the iterate for stationarity and, if the solve is not over, takes
steps until the method's cheap estimate suggests another test, or the method's turn is over.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Iterate, Method, Nature, Turn
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.edges import MOST_RETREATS, Refuge
from jaxpgd._engine.history import blank_history, noted
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import End, History
from jaxpgd._engine.stationarity import Reference, measure
from jaxpgd._engine.verdict import (
    MAX_REJECTIONS,
    MOVING,
    RETREATING,
    STEPPING,
    Hearing,
    Record,
    infinity_from,
)
from jaxpgd._linalg.reductions import peaks
from jaxpgd._linalg.vectors import all_finite, largest, select
from jaxpgd._tracing.compaction import run_where
from jaxpgd._tracing.control_flow import anywhere, run_if, while_loop

_ANEW = None  # in place of a state that is not kept between turns
_MARGIN = 8  # by which a method's estimate should beat `tol` before it is tested

_Progress: TypeAlias = tuple[Iterate, PyTree, History | None]


class Outcome(NamedTuple):
    """Where the loop stands, and where it ended."""

    iterate: Iterate
    state: PyTree
    history: History | None
    status: Array
    residual: Array
    record: Record
    refuge: Refuge | None

    def end(self) -> End:
        """What is reported."""
        last, results = self.iterate, (self.status, self.residual, self.record.noise, self.history)
        return End(last.x, last.warm, last.step_size, last.steps, last.evaluations, *results)


class Round(NamedTuple):
    """What a round's test found, and whether a turn since has claimed to be through."""

    stepping: Array
    fresh: Array  # it is the first, and x is still the start
    believed: Array


class Trials(NamedTuple):
    """The progress of a turn."""

    iterate: Iterate
    state: PyTree
    history: History | None
    going: Array


class Run:
    """One solve of a prepared problem. Nothing here has a derivative."""

    def __init__(self, problem: Problem, method: Method, settings: Settings) -> None:
        self.problem, self.method, self.settings = problem, method, settings
        self.turns = method._turns()
        self.target = jnp.where(settings.tol > 0, settings.tol / _MARGIN, -1)

    def __call__(self, x0: Array) -> Outcome:
        """Solve from x0."""
        return self.finish(*self.begin(x0))

    def begin(self, x0: Array) -> tuple[Outcome, Array]:
        """Where the loop stands before the first test, and whether the parameters are possible."""
        problem, settings = self.problem, self.settings
        x, warm, possible = self.method._begin(problem, x0)
        valid = problem._operator._valid() & possible & (settings.tol >= 0)
        zero, count, size = jnp.zeros((), x.dtype), jnp.int32(0), largest(x)
        limits = problem._default_tol * size, infinity_from(size), zero + jnp.inf
        iterate = Iterate(x, zero + jnp.inf, warm, count, count, count, zero, self.target, *limits)
        blank = jax.tree.map(jnp.zeros_like, self._start(iterate)), blank_history(x, settings)
        convex_set = problem._has_set and problem._operator._convex
        has_edges = convex_set and not problem._quadratic and settings.moves
        refuge = (
            Refuge(x, jnp.array(False), count)
            if has_edges and self.method._nature.movable
            else None
        )
        return Outcome(
            iterate, *blank, jnp.int32(STEPPING), zero, Record.blank(size), refuge
        ), valid

    def finish(self, at: Outcome, valid: Array) -> Outcome:
        """Rounds, until the solve is over."""

        def round_(at: Outcome) -> Outcome:
            run = Run(self.problem, self.method, self.settings.heard_if(at.status <= STEPPING))
            at, found = run.opened(at, valid)
            for turn in self.turns:
                needed = run.is_needed(turn, at, found)
                advance = functools.partial(run.advance, turn, at.record.start, needed)
                progress = at.iterate, at.state, at.history
                bulky = turn.method._nature.bulky
                progress = run_where(needed, advance, progress) if bulky else advance(progress)
                at = at._replace(iterate=progress[0], state=progress[1], history=progress[2])
                found = run.closed(turn, at, found)
            return at

        return while_loop(lambda at: at.status <= STEPPING, round_, at)

    def opened(self, at: Outcome, valid: Array) -> tuple[Outcome, Round]:
        """The test with which a round begins."""
        first, error = at.record.steps < 0, at.record.error
        at = _test(self.problem, self.method._nature, at, self.settings, valid)
        moved = at.status < STEPPING
        # After a move comes a test, unless the moves get nowhere, as against a bound.
        in_vain = (at.status == MOVING) & ~(at.record.error < error / 2)
        at = at._replace(state=select(first | moved, self._start(at.iterate), at.state))
        return at, Round((at.status == STEPPING) | in_vain, first & ~moved, jnp.array(False))

    def is_needed(self, turn: Turn, at: Outcome, round_: Round) -> Array:
        """A later turn is for problems that the earlier ones, or the last round, left open."""
        estimate = at.iterate._estimate
        needed = (estimate > at.iterate._target) | (~round_.believed & (estimate >= 0))
        needed &= round_.fresh | (not turn.opens)
        return needed & round_.stepping & turn.applies(self.problem, at.iterate)

    def closed(self, turn: Turn, at: Outcome, round_: Round) -> Round:
        """The round after a turn."""
        credible = round_.fresh | (turn.retries & (at.record.idle == 0))
        believed = round_.believed | (credible & (at.iterate.steps > at.record.steps))
        return round_._replace(believed=believed)

    def advance(
        self, turn: Turn, start: Reference, needed: Array, progress: _Progress
    ) -> _Progress:
        """Take steps until the next test is due."""
        trial = functools.partial(self.trial, turn, progress[0], start)
        first = self.entered(turn, needed, *progress)
        if turn.opens:
            end = while_loop(lambda t: anywhere(t.going), lambda t: _but_state(t, trial(t)), first)
        else:
            end = while_loop(lambda trials: trials.going, trial, first)
        return end.iterate, _ANEW if progress[1] is _ANEW else end.state, end.history

    def entered(
        self, turn: Turn, needed: Array, iterate: Iterate, kept: PyTree, history: History | None
    ) -> Trials:
        """A turn before its first trial."""
        condition = jnp.where(needed, jnp.inf, iterate._condition)
        iterate = iterate._replace(_rejections=jnp.zeros_like(iterate.steps), _condition=condition)
        state = turn.method.init(self.problem, iterate) if kept is _ANEW else kept
        return Trials(iterate, state, history, needed & (iterate.steps < self.settings.max_steps))

    def trial(self, turn: Turn, begun: Iterate, start: Reference, old: Trials) -> Trials:
        """One trial of a turn that has `begun` there."""
        problem, settings, history = self.problem, self.settings, old.history
        iterate, state = turn.method.update(problem, old.iterate, old.state)
        accepted = iterate.steps > old.iterate.steps
        if history is not None:
            history = noted(problem, iterate, history, start, settings)
        if settings.observer is not None:
            settings.observer.note(problem, old.going & accepted, iterate.steps, iterate.x)
        going = turn.lasts(iterate, begun, state) & turn.applies(problem, iterate)
        going &= (iterate.steps < settings.max_steps) & (iterate._rejections < MAX_REJECTIONS)
        going &= ~accepted | (iterate._estimate > turn.target(problem, iterate, begun))
        return Trials(iterate, state, history, going)

    def _start(self, iterate: Iterate) -> PyTree:
        return self.method.init(self.problem, iterate) if len(self.turns) == 1 else _ANEW


def _but_state(old: Trials, new: Trials) -> Trials:
    """The `new` trials if the old ones were going, and the new state in any case."""
    kept = select(old.going, new._replace(state=None), old._replace(state=None))
    return kept._replace(state=new.state)


def _test(
    problem: Problem, nature: Nature, at: Outcome, settings: Settings, valid: Array
) -> Outcome:
    """Test the iterate, set the status, and go to the point that the verdict names."""
    iterate, old, refuge = at.iterate, at.record, at.refuge
    spare, may_retreat = None, jnp.array(False)
    if refuge is not None:
        # A fixed step that leaves the domain of f is too long, and would leave it again.
        may_retreat = (refuge.retreats < MOST_RETREATS) & ~(refuge.known & nature.fixed_step)
        spare, may_retreat = refuge.scattered(), may_retreat & all_finite(iterate.x)
    found = measure(problem, iterate, old.start, settings.tol, spare)
    status, residual, record, better, target = Hearing(
        problem, iterate, found, old, settings
    ).verdict(nature, valid, may_retreat)

    moving = status == MOVING
    iterate = iterate._replace(
        x=jnp.where(moving, better.x, iterate.x),
        warm=select(moving, better.warm, iterate.warm),
        step_size=jnp.where(old.steps < 0, found.first_step, iterate.step_size),
        steps=iterate.steps + moving.astype(jnp.int32),
        _estimate=jnp.where(moving, 0, iterate._estimate),
        _target=target,
        _condition=jnp.where(moving, jnp.inf, iterate._condition),
    )
    history = at.history
    if history is not None:
        note = functools.partial(noted, problem, iterate, start=record.start, settings=settings)
        history = run_if(moving, note, history)
    if settings.observer is not None:
        settings.observer.note(problem, moving, iterate.steps, iterate.x)
    if refuge is not None:
        retreating, inside = status == RETREATING, refuge.retreat(iterate.x, found)
        size = jnp.where(refuge.known, old.start.size, peaks(inside)[0])
        record = select(retreating, old._replace(start=old.start._replace(size=size)), record)
        refuge = refuge.after(iterate.x, found)
        iterate = iterate._replace(x=jnp.where(retreating, inside, iterate.x))
    return Outcome(iterate, at.state, history, status, residual, record, refuge)
