"""The loop that every method with a prox shares. It owns stopping, status and history.

A round builds the quadratic model at x and tests it. The Newton step is the second half of that
test, and where x fails, it is the next step. Then the method takes a turn of its own steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Iterate, Method
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import is_dense
from jaxpgd._engine.edges import MOST_RETREATS, Fallback
from jaxpgd._engine.history import blank_history, with_entry, with_row
from jaxpgd._engine.proximal.convergence import ConvergenceTest, NewtonEstimate, Record
from jaxpgd._engine.proximal.model import KnownHessian, Model
from jaxpgd._engine.proximal.noise import noise_floor
from jaxpgd._engine.proximal.residual import StartSizes, Stationarity, measure
from jaxpgd._engine.proximal.step import damping_after, no_estimate, try_newton
from jaxpgd._engine.settings import (
    EDGE_GROWTH,
    JITTER,
    MAX_REJECTIONS,
    NOISIEST,
    Settings,
    infinity_from,
)
from jaxpgd._engine.solution import End, History
from jaxpgd._engine.status import RUNNING, Status
from jaxpgd._linalg.probes import probe_row
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import all_finite, select
from jaxpgd._tracing.control_flow import run_if, while_loop


class Turn(NamedTuple):
    """A run of the method's steps, between two tests."""

    iterate: Iterate
    state: PyTree
    history: History | None
    going: Array
    begun: Array  # the steps before it
    wasted: Array  # the products of a Newton step before it that fell short, or 0


class ProximalState(NamedTuple):
    """Where the loop stands."""

    turn: Turn
    status: Array
    residual: Array
    noise: Array  # the residual that the gradient's noise leaves, if that ended the solve
    metric: Array
    damping: Array
    tested: Array  # x at the last test
    record: Record
    fallback: Fallback | None

    def end(self) -> End:
        """What is reported."""
        last, results = self.turn.iterate, (self.status, self.residual, self.noise)
        step_size = _step_size(last, self.metric)
        end = End(last.x, last.warm, step_size, last.steps, last.evaluations, *results, None)
        return end._replace(history=self.turn.history, metric=self.metric)


class ProximalLoop:
    """One solve of a prepared problem, for an x `like` this. Nothing here has a derivative."""

    def __init__(self, problem: Problem, method: Method, settings: Settings, like: Array) -> None:
        self.problem, self.method, self.settings = problem, method, settings
        self.nature = nature = method._nature
        self.target = jnp.where(settings.tol > 0, settings.tol, -1)
        self.uses_newton = (settings.verifies or nature.newton) and like.size > 0
        self.hessian = None
        if problem._quadratic:
            self.hessian = KnownHessian.of_a_quadratic(problem, like, nature.dense)

    def __call__(self, x0: Array) -> ProximalState:
        """Solve from x0."""
        return self.finish(*self.begin(x0))

    def begin(self, x0: Array) -> tuple[ProximalState, Array]:
        """Where the loop stands before the first test, and whether the parameters are possible."""
        problem, settings = self.problem, self.settings
        x, warm, possible = self.method._begin(problem, x0)
        valid = problem._operator._valid() & possible & (settings.tol >= 0)
        zero, none, no, size = jnp.zeros((), x.dtype), jnp.int32(0), jnp.array(False), peak(x)
        limits = self.target, problem._default_tol * size, infinity_from(size)
        iterate = Iterate(x, zero + jnp.inf, warm, none, none, none, zero + jnp.inf, *limits)
        state = jax.tree.map(jnp.zeros_like, self.method.init(problem, iterate))
        turn = Turn(iterate, state, blank_history(x, settings), no, none, none)
        has_edges = problem._has_set and problem._operator._convex and not problem._quadratic
        fallback = (
            Fallback(x, no, none) if has_edges and settings.moves and self.nature.movable else None
        )
        metric = jnp.zeros_like(x) if problem._scaled else zero
        numbers = zero, zero, metric, zero
        return ProximalState(
            turn, jnp.int32(RUNNING), *numbers, x, Record.blank(size), fallback
        ), valid

    def finish(self, at: ProximalState, valid: Array) -> ProximalState:
        """Rounds, until the solve is over."""
        round_ = lambda at: self.take_turn(self.test(at, valid), self.settings.max_steps)
        return while_loop(lambda at: at.status == RUNNING, round_, at)

    def test(self, at: ProximalState, valid: Array) -> ProximalState:
        """Test x, and take the Newton step if it is called for."""
        problem, settings, nature = self.problem, self.settings, self.nature
        iterate, old, fallback = at.turn.iterate, at.record, at.fallback
        centre = _jittered(iterate.x, at.tested, problem._eps) if self.uses_newton else iterate.x
        model = Model(problem, iterate._replace(x=centre), nature.dense, self.hessian)
        found = measure(model, old.start, settings.tol, fallback and fallback.scattered())
        test = ConvergenceTest(
            model, found, iterate, old, nature, settings, _leaves_an_edge(model, at)
        )
        tried, newton = self._newton(at, model, test, valid)

        noise, retreats = jnp.zeros_like(at.noise), self._retreats(at, found)
        if settings.verifies and nature.smooth and not nature.newton:
            noise = noise_floor(model, found, old, settings.tol)
        record = test.record(newton)
        status = test.status(newton, valid, retreats, noise > 0, record.idle)
        if nature.newton:  # Where its steps stall near a solution, it is at the noise.
            at_noise = (status == Status.STALLED) & ~test.stationary & (test.residual < NOISIEST)
            noise = jnp.where(at_noise, test.residual, 0)

        turn = at.turn._replace(iterate=self._for_a_turn(test, model), wasted=jnp.int32(0))
        if turn.history is not None:  # The last step's row gets the residual that the test found.
            residuals = with_entry(turn.history.residual, iterate.steps, test.residual)
            turn = turn._replace(history=turn.history._replace(residual=residuals))
        results = status, test.residual, noise, model.step, at.damping, iterate.x
        at, running, fresh = (
            ProximalState(turn, *results, record, fallback),
            status == RUNNING,
            test.is_first,
        )
        if newton is not None and test.movable:
            at = self._after_newton(at, newton, tried & running & ~test.is_last)
            fresh |= at.turn.iterate.steps > iterate.steps
        if fallback is not None:
            at, fresh = _after_retreat(at, old, found, retreats), fresh | retreats
        return self._opened(at, fresh, running & ~retreats) if nature.has_steps else at

    def take_turn(self, at: ProximalState, goal: Array) -> ProximalState:
        """The method's steps, until a test is due or there have been `goal` of them."""
        if not self.nature.has_steps:
            return at
        going = lambda turn: turn.going & (turn.iterate.steps < goal)
        trial = functools.partial(self._trial, at.record.start)
        return at._replace(turn=while_loop(going, trial, at.turn))

    def _for_a_turn(self, test: ConvergenceTest, model: Model) -> Iterate:
        iterate = test.iterate
        if not self.nature.has_steps:
            return iterate
        step = jnp.where(test.is_first, model.first_step(test.found.move), iterate.step_size)
        return iterate._replace(step_size=step, _target=test.target(), _rejections=jnp.int32(0))

    def _newton(
        self, at: ProximalState, model: Model, test: ConvergenceTest, valid: Array
    ) -> tuple[Array, NewtonEstimate | None]:
        """Whether the Newton step is tried, and what it finds."""
        nature, found, iterate = self.nature, test.found, test.iterate
        wanted = testing = test.stationary & self.settings.verifies
        if nature.newton:  # but not before the method's first turn, if it has turns
            wanted |= found.finite & ~test.is_last & ~(test.is_first & nature.has_steps)
        wanted &= valid & (at.status == RUNNING)  # A batch goes on for problems that have ended.
        if not self.uses_newton:
            return wanted, None
        attempt = lambda _: try_newton(
            model, found, iterate, test.limits, at.damping, wanted, testing
        )
        none = no_estimate(iterate)
        return wanted, run_if(wanted, attempt, none) if nature.has_steps else attempt(none)

    def _retreats(self, at: ProximalState, found: Stationarity) -> Array:
        """Whether f is not finite at x, and there is a way back."""
        if (fallback := at.fallback) is None:
            return jnp.array(False)
        # A fixed step that leaves the domain of f is too long, and would leave it again.
        may = (fallback.retreats < MOST_RETREATS) & ~(fallback.known & self.nature.fixed_step)
        return may & ~found.finite & all_finite(at.turn.iterate.x)

    def _after_newton(
        self, at: ProximalState, newton: NewtonEstimate, tried: Array
    ) -> ProximalState:
        iterate, trial = at.turn.iterate, newton.trial
        # With tol=0 the steps are counted out, so one that finds nothing stays where it is.
        counts = tried & (trial.accepted | (self.settings.tol == 0))
        work = jnp.where(tried, newton.evaluations, 0)
        x, warm = select(tried & trial.accepted, (trial.x, trial.warm), (iterate.x, iterate.warm))
        tally = {"steps": iterate.steps + counts, "evaluations": iterate.evaluations + work}
        turn = at.turn._replace(iterate=iterate._replace(x=x, warm=warm, **tally))
        if self.nature.has_steps:
            enough = trial.accepted if is_dense(x, self.nature.dense) else trial.exact
            turn = turn._replace(wasted=jnp.where(newton.solved & enough, 0, work))
        damping = jnp.where(tried, damping_after(newton, self.problem), at.damping)
        return at._replace(turn=self._reported(turn, counts, at.record.start), damping=damping)

    def _opened(self, at: ProximalState, fresh: Array, going: Array) -> ProximalState:
        """The state at the start of a turn. The method starts afresh if the loop has moved x."""
        turn, iterate = at.turn, at.turn.iterate
        state = select(fresh, self.method.init(self.problem, iterate), turn.state)
        going &= self.method._lasts(iterate, iterate.steps, turn.wasted)
        return at._replace(turn=turn._replace(state=state, going=going, begun=iterate.steps))

    def _trial(self, start: StartSizes, old: Turn) -> Turn:
        iterate, state = self.method.update(self.problem, old.iterate, old.state)
        accepted = iterate.steps > old.iterate.steps
        going = self.method._lasts(iterate, old.begun, old.wasted)
        going &= iterate._rejections < MAX_REJECTIONS
        going &= ~accepted | (iterate._estimate > iterate._target)
        turn = old._replace(iterate=iterate, state=state, going=going)
        return self._reported(turn, old.going & accepted, start)

    def _reported(self, turn: Turn, taken: Array, start: StartSizes) -> Turn:
        """The turn once the history and the observer know of its last step, if that was `taken`."""
        problem, settings, iterate = self.problem, self.settings, turn.iterate
        if settings.observer is not None:
            settings.observer.note(problem, taken, iterate.steps, iterate.x)
        if turn.history is None:
            return turn
        model = Model(problem, iterate, self.nature.dense, self.hessian)
        residual = measure(model, start, settings.tol).residual
        row = model.value + model.penalty, residual, _step_size(iterate, model.step), iterate.x
        return turn._replace(history=with_row(turn.history, iterate.steps * taken, *row))


def _after_retreat(
    at: ProximalState, old: Record, found: Stationarity, retreats: Array
) -> ProximalState:
    """The state with its fallback up to date, and if it `retreats`, with x nearer to that."""
    fallback, iterate = at.fallback, at.turn.iterate
    assert fallback is not None
    inside = fallback.retreat(at.tested, found.landing)
    start = old.start._replace(size=jnp.where(fallback.known, old.start.size, peak(inside)))
    return at._replace(
        turn=at.turn._replace(iterate=iterate._replace(x=jnp.where(retreats, inside, iterate.x))),
        tested=jnp.where(retreats, inside, at.tested),
        record=select(retreats, old._replace(start=start), at.record),
        fallback=fallback.after(at.tested, found.finite),
    )


def _leaves_an_edge(model: Model, last: ProximalState) -> Array | bool:
    """Whether an entry has grown and lost curvature since the last test, as under x log x near 0.

    That is progress, though f and the residual may show none until the entry is far larger.
    """
    if model.problem._quadratic:
        return False
    grown = jnp.abs(model.x) > EDGE_GROWTH * jnp.abs(last.tested)
    return jnp.any(grown & (model.step > EDGE_GROWTH * last.metric))


def _step_size(iterate: Iterate, metric: Array) -> Array:
    """The size of the method's own steps, or if it has taken none, the metric's shortest."""
    shortest = jnp.min(metric, initial=jnp.inf)
    return jnp.where(iterate.step_size == jnp.inf, shortest, iterate.step_size)


def _jittered(x: Array, earlier: Array, eps: float) -> Array:
    """x with other last digits, since steps may have cancelled the gradient with its own rounding.

    An entry may be at the edge of f, so it goes back the way that it came.
    """
    shares = jnp.abs(probe_row(jnp.int32(0), x.size, x.dtype))
    return x + jnp.sign(earlier - x) * jnp.abs(x) * (JITTER * eps * shares)
