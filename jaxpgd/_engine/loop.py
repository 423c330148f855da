"""The loop that every method shares. It owns stopping, status and history.

It runs in rounds. A round tests the iterate for stationarity and, if the solve is not over, takes
steps until the method's cheap estimate suggests another test, or the method's turn is over.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._contracts.method import Iterate, Method, Turn
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.solution import History
from jaxpgd._engine.stationarity import Reference, measure
from jaxpgd._engine.status import Status
from jaxpgd._linalg.vectors import largest
from jaxpgd._tracing.compaction import run_where
from jaxpgd._tracing.control_flow import while_loop

MAX_REJECTIONS = 100
_RUNNING = -1
_ANEW = None  # in place of a state that is not kept between turns

_Progress: TypeAlias = tuple[Iterate, PyTree, History | None]


class Settings(Module):
    """When to stop, and what to record."""

    tol: Array
    max_steps: Array
    rows: int | None = static()  # of the history
    iterates: bool = static()


class Outcome(NamedTuple):
    """Where the loop stands, and where it ended."""

    iterate: Iterate
    state: PyTree
    history: History | None
    status: Array
    residual: Array
    record: "_Record"


class _Record(NamedTuple):
    """What earlier tests found."""

    start: Reference
    first: Array  # objective
    lowest: Array  # objective
    residual: Array  # the smallest
    estimate: Array  # the method's, at the last test
    idle: Array  # rounds in a row that improved neither the objective nor the residual
    steps: Array  # at the last test, and -1 before the first


def run(problem: Problem, method: Method, x0: Array, settings: Settings) -> Outcome:
    """Solve a prepared problem. Nothing here has a derivative."""
    x, warm, possible = method._begin(problem, x0)
    valid = problem._operator._valid() & possible & (settings.tol >= 0)
    zero, count, size = jnp.zeros((), x.dtype), jnp.int32(0), largest(x)
    target = jnp.where(settings.tol > 0, settings.tol / 8, -1)
    floor = problem._default_tol * size
    iterate = Iterate(
        x, zero + jnp.inf, warm, count, count, count, zero, target, floor, _limit(size)
    )
    turns = method._turns()
    start = lambda iterate: method.init(problem, iterate) if len(turns) == 1 else _ANEW

    def round_(at: Outcome) -> Outcome:
        first = at.record.steps < 0
        at = _test(problem, turns[-1].method, at, settings, valid)
        state = jax.tree.map(lambda a, b: jnp.where(first, a, b), start(at.iterate), at.state)
        at = at._replace(state=state)
        believed = jnp.array(False)
        for turn in turns:
            # A later turn is for problems that the earlier ones, or the last round, left open.
            estimate = at.iterate._estimate
            needed = (estimate > at.iterate._target) | (~believed & (estimate >= 0))
            needed &= (at.status == _RUNNING) & turn.applies(problem, at.iterate)
            advance = functools.partial(_advance, problem, turn, settings, at.record.start, needed)
            progress = at.iterate, at.state, at.history
            progress = (
                run_where(needed, advance, progress)
                if turn.method._nature.bulky
                else advance(progress)
            )
            at = at._replace(iterate=progress[0], state=progress[1], history=progress[2])
            credible = first | (turn.retries & (at.record.idle == 0))
            believed |= credible & (at.iterate.steps > at.record.steps)
        return at

    worst = zero + jnp.inf
    record = _Record(Reference(size, zero), zero, worst, worst, worst, count, count - 1)
    blank = jax.tree.map(jnp.zeros_like, start(iterate))
    at = Outcome(iterate, blank, _blank(x, settings), jnp.int32(_RUNNING), zero, record)
    return while_loop(lambda at: at.status == _RUNNING, round_, at)


def _test(
    problem: Problem, method: Method, at: Outcome, settings: Settings, valid: Array
) -> Outcome:
    """Run the stationarity test, and set the status if the solve is over."""
    iterate, old, tol, eps = at.iterate, at.record, settings.tol, problem._eps
    found = measure(problem, iterate, old.start, tol)
    first = old.steps < 0
    objective = found.value + jnp.nan_to_num(problem.penalty(iterate.x), posinf=jnp.inf)
    fell = objective < old.lowest - 16 * eps * jnp.abs(objective)
    record = _Record(
        Reference(old.start.size, jnp.where(first, found.slope, old.start.slope)),
        jnp.where(first, objective, old.first),
        jnp.minimum(objective, old.lowest),
        jnp.minimum(found.residual, old.residual),
        jnp.where(first, jnp.inf, iterate._estimate),
        jnp.where(fell | (found.residual < 0.9 * old.residual), 0, old.idle + 1),
        iterate.steps,
    )

    estimated = iterate._estimate <= jnp.maximum(iterate._target, 0)
    refused = (iterate.steps == old.steps) | (iterate._rejections >= MAX_REJECTIONS)
    stuck = (record.idle > 0) | refused
    spent = iterate.steps >= settings.max_steps
    residual = jnp.where(stuck & (found.residual > tol) & (tol > 0), found.lenient, found.residual)
    # Tiny entries can still be on their way when neither the objective nor the residual shows it.
    settling = ~refused & (100 * eps < iterate._estimate) & (iterate._estimate < old.estimate / 2)
    finished = (
        first | estimated | (stuck & ~settling) | spent | (not method._nature.estimates_error)
    )
    motionless = (record.idle >= 3) & (iterate._estimate <= 100 * eps) & (tol > 0)
    far = jnp.isnan(iterate._estimate)
    deep = -objective > _limit(jnp.abs(record.first))

    # On a run to infinity along a flat direction the allowance, tol |H| |x|, grows until any
    # gradient passes. So after x has grown, what is left must be small beside what was gained.
    gain = jnp.abs(record.first - objective) + 64 * eps * jnp.abs(record.first)
    grown = (found.size > 4 * old.start.size) & (tol > 0)
    finished &= ~(grown & (10 * (found.doubt + found.rounding) > gain))
    drowned = grown & (10 * found.rounding > gain)
    deep |= drowned & (found.rounding > 100 * jnp.abs(record.first)) & (record.lowest < 0)

    operator = problem._operator
    verdicts = {
        Status.INVALID: ~valid | operator._empty(iterate.warm) | operator._empty(found.warm),
        Status.CONVERGED: found.finite & (residual <= tol) & (tol > 0) & finished,
        Status.UNBOUNDED: (far & (objective < record.first)) | deep,
        Status.NONFINITE: ~found.finite | far,
        Status.MAX_STEPS: spent,
        Status.STALLED: (iterate.steps == old.steps) | motionless | (drowned & stuck),
    }
    status: Any = jnp.int32(_RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, verdict.value, status)

    # An estimate that promised too much has to fall further before the next test.
    tighter = iterate._estimate * jnp.clip(tol / residual / 2, 1e-4, 0.5)
    target = jnp.where(tighter > 0, tighter, -1)
    iterate = iterate._replace(
        step_size=jnp.where(first, found.step, iterate.step_size),
        _target=jnp.where(estimated & ~first & (tol > 0), target, iterate._target),
    )
    return at._replace(iterate=iterate, status=status, residual=residual, record=record)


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
            history = _note(problem, iterate, history, start, settings)
        going = turn.lasts(iterate, progress[0], state) & turn.applies(problem, iterate)
        going &= (iterate.steps < settings.max_steps) & (iterate._rejections < MAX_REJECTIONS)
        return iterate, state, history, going & (~accepted | (iterate._estimate > iterate._target))

    iterate = iterate._replace(_rejections=jnp.zeros_like(steps))
    state = method.init(problem, iterate) if kept is _ANEW else kept
    carry = (iterate, state, history, needed & (steps < settings.max_steps))
    iterate, state, history, _ = while_loop(lambda carry: carry[-1], trial, carry)
    return iterate, _ANEW if kept is _ANEW else state, history


def _limit(start: Array) -> Array:
    """The size beyond which a quantity that began at `start` has run to infinity."""
    info = jnp.finfo(start.dtype)
    return jnp.clip(1e6 * start, min(float(info.max * info.eps), 1e60), info.max)


def _blank(x: Array, settings: Settings) -> History | None:
    if settings.rows is None:
        return None
    column = jnp.full(settings.rows, jnp.nan, x.dtype)
    if not settings.iterates:
        return History(column, column, column, None, None)
    return History(column, column, column, jnp.full((settings.rows, x.size), jnp.nan, x.dtype), x)


def _note(
    problem: Problem, iterate: Iterate, history: History, start: Reference, settings: Settings
) -> History:
    """The history with the last accepted step written into it."""
    if settings.rows == 0:
        return history
    found = measure(problem, iterate, start, settings.tol)
    row = {"value": found.value + problem.penalty(iterate.x), "residual": found.residual}
    row |= {"step_size": iterate.step_size} | ({"x": iterate.x} if settings.iterates else {})
    index = jnp.where(iterate.steps > 0, iterate.steps - 1, settings.rows or 0)
    put = lambda name, value: getattr(history, name).at[index].set(value, mode="drop")
    return history._replace(**{name: put(name, value) for name, value in row.items()})
