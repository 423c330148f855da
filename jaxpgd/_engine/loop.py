"""The loop that every method shares. It owns stopping, status and history.

It runs in rounds. A round tests the iterate for stationarity and, if the solve is not over, takes
steps until the method's cheap estimate suggests another test, or the method's turn is over.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Iterate, Method, Nature, Turn
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.edges import MOST_RETREATS, Refuge
from jaxpgd._engine.history import blank_history, noted
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import History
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
from jaxpgd._tracing.control_flow import run_if, while_loop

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


def run(problem: Problem, method: Method, x0: Array, settings: Settings) -> Outcome:
    """Solve a prepared problem. Nothing here has a derivative."""
    x, warm, possible = method._begin(problem, x0)
    valid = problem._operator._valid() & possible & (settings.tol >= 0)
    zero, count, size = jnp.zeros((), x.dtype), jnp.int32(0), largest(x)
    target = jnp.where(settings.tol > 0, settings.tol / _MARGIN, -1)
    limits = problem._default_tol * size, infinity_from(size), zero + jnp.inf
    iterate = Iterate(x, zero + jnp.inf, warm, count, count, count, zero, target, *limits)
    turns = method._turns()
    start = lambda iterate: method.init(problem, iterate) if len(turns) == 1 else _ANEW

    def round_(at: Outcome) -> Outcome:
        first, error = at.record.steps < 0, at.record.error
        at = _test(problem, method._nature, at, settings, valid)
        moved = at.status < STEPPING
        # After a move comes a test, unless the moves get nowhere, as against a bound.
        stepping = (at.status == STEPPING) | (
            (at.status == MOVING) & ~(at.record.error < error / 2)
        )
        at = at._replace(state=select(first | moved, start(at.iterate), at.state))
        believed = jnp.array(False)
        for turn in turns:
            # A later turn is for problems that the earlier ones, or the last round, left open.
            estimate = at.iterate._estimate
            needed = (estimate > at.iterate._target) | (~believed & (estimate >= 0))
            needed &= stepping & turn.applies(problem, at.iterate)
            advance = functools.partial(_advance, problem, turn, settings, at.record.start, needed)
            progress = at.iterate, at.state, at.history
            bulky = turn.method._nature.bulky
            progress = run_where(needed, advance, progress) if bulky else advance(progress)
            at = at._replace(iterate=progress[0], state=progress[1], history=progress[2])
            credible = (first & ~moved) | (turn.retries & (at.record.idle == 0))
            believed |= credible & (at.iterate.steps > at.record.steps)
        return at

    blank = jax.tree.map(jnp.zeros_like, start(iterate)), blank_history(x, settings)
    convex_set = problem._has_set and problem._operator._convex
    has_edges = convex_set and not problem._quadratic and settings.moves and method._nature.movable
    refuge = Refuge(x, jnp.array(False), count) if has_edges else None
    at = Outcome(iterate, *blank, jnp.int32(STEPPING), zero, Record.blank(size), refuge)
    return while_loop(lambda at: at.status <= STEPPING, round_, at)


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
    if refuge is not None:
        retreating, inside = status == RETREATING, refuge.retreat(iterate.x, found)
        size = jnp.where(refuge.known, old.start.size, peaks(inside)[0])
        record = select(retreating, old._replace(start=old.start._replace(size=size)), record)
        refuge = refuge.after(iterate.x, found)
        iterate = iterate._replace(x=jnp.where(retreating, inside, iterate.x))
    return Outcome(iterate, at.state, history, status, residual, record, refuge)


def _advance(
    problem: Problem,
    turn: Turn,
    settings: Settings,
    start: Reference,
    needed: Array,
    progress: _Progress,
) -> _Progress:
    """Take steps until the next test is due."""
    iterate, kept, history = progress
    method, steps = turn.method, iterate.steps

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        before, state, history, _ = carry
        iterate, state = method.update(problem, before, state)
        accepted = iterate.steps > before.steps
        if history is not None:
            history = noted(problem, iterate, history, start, settings)
        going = turn.lasts(iterate, progress[0], state) & turn.applies(problem, iterate)
        going &= (iterate.steps < settings.max_steps) & (iterate._rejections < MAX_REJECTIONS)
        return iterate, state, history, going & (~accepted | (iterate._estimate > iterate._target))

    condition = jnp.where(needed, jnp.inf, iterate._condition)
    iterate = iterate._replace(_rejections=jnp.zeros_like(steps), _condition=condition)
    state = method.init(problem, iterate) if kept is _ANEW else kept
    carry = (iterate, state, history, needed & (steps < settings.max_steps))
    iterate, state, history, _ = while_loop(lambda carry: carry[-1], trial, carry)
    return iterate, _ANEW if kept is _ANEW else state, history
