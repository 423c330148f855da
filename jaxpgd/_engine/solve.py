"""The compiled part of a solve: the loop, then the derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Derivative, Path, Solved
from jaxpgd._contracts.method import Iterate, Method, Start
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import HasRows
from jaxpgd._engine.posing import analysed, cheapened
from jaxpgd._engine.primal_dual import loop as primal_dual
from jaxpgd._engine.primal_dual.nearest import projected
from jaxpgd._engine.primal_dual.pivots import DualActiveSet
from jaxpgd._engine.proximal.loop import ProximalLoop, ProximalState
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import End, Solution
from jaxpgd._engine.status import Ending, Status
from jaxpgd._tracing.cache import compiled
from jaxpgd._tracing.compaction import Chunking, run_in_chunks
from jaxpgd._tracing.modes import own_code

# A `jax.checkpoint` whose policy saves this name does not run the loop again on the way back.
SOLUTION = "jaxpgd"
# Problems differ widely in their faces and steps, so one with a matrix of its own goes alone.
_CHUNKING = Chunking(entries=2**16, fewest=16, alone=2**11)


@compiled(5)
@own_code()
def solve(
    problem: Problem,
    method: Method,
    derivative: Derivative,
    x0: PyTree,
    settings: Settings,
    check: Callable[[Ending], None] | None,
    multipliers: PyTree = None,
) -> tuple[Solution, Ending]:
    """Solve a bound problem, perhaps from the `multipliers` of an earlier solution.

    `check` raises on the host.
    """
    start, problem = problem._flat(x0), analysed(problem)
    settings = settings._replace(moves=not derivative._replays)
    given = lax.stop_gradient((problem._replace(_multipliers=None), method, start, settings))
    if method._nature.takes == "prox":
        end, first = _by_projections(*given)
    else:
        end, first = _with_multipliers(*given, lax.stop_gradient(multipliers)), None
    end = jax.tree.map(lambda leaf: checkpoint_name(leaf, SOLUTION), end)
    ending = Ending(end.status, lax.stop_gradient(settings.tol), end.noise, end.culprit)
    if check is not None:
        check(ending)
    if settings.observer is not None:
        settings.observer.close(end.steps)
    return concluded(problem, method, derivative, end, start, first), ending


def concluded(
    problem: Problem,
    method: Method,
    derivative: Derivative,
    end: End,
    start: Array,
    first: Callable[[], Iterate] | None,
) -> Solution:
    """The solution, with its derivatives, for the end of a loop."""
    usable, history = end.status <= Status.STALLED.value, end.history
    solved = Solved(end.x, end.warm, end.step_size, usable, end.metric)
    path = Path(start, end.steps, first)
    x, value, (aux, multipliers) = derivative._attach(problem, method, solved, path)

    unpack = problem._layout.unpack
    if history is not None and history.x is not None:
        history = history._replace(x=jax.vmap(unpack)(history.x), x0=unpack(history.x0))
    counts = end.status, end.steps, end.evaluations, jnp.where(usable, end.residual, jnp.nan)
    return Solution(unpack(x[: start.size]), value, aux, *counts, history, multipliers)


def _by_projections(
    problem: Problem, method: Method, x0: Array, settings: Settings
) -> tuple[End, Callable[[], Iterate]]:
    """The end, and a way to compute the iterate before the first step."""
    problem = problem._prepared(x0)

    def run(method: Method, settings: Settings) -> ProximalState:
        return ProximalLoop(cheapened(problem), method, settings, x0)(x0)

    end = run_in_chunks(lambda: run(method, settings).end(), (problem, method), _CHUNKING)
    no_steps = Settings(settings.tol, jnp.int32(0), None, False, False, settings.moves)
    return end, lambda: run(_Standstill(method), no_steps).turn.iterate


def _with_multipliers(
    problem: Problem, method: Method, x0: Array, settings: Settings, multipliers: PyTree
) -> End:
    """On a CPU a batch goes in chunks, which stay in cache and end as soon as they can."""
    operator: Any = problem._operator

    def run() -> End:
        if not problem._has_fun and isinstance(operator, HasRows) and operator._is_polyhedron:
            return projected(operator._rows(), x0, operator._valid(), settings)
        loop = primal_dual.PrimalDualLoop.of(problem, method, x0, settings)
        state = loop.begin(x0)
        if multipliers is not None:
            state = loop.warm(state, *operator._row_multipliers(multipliers))
        elif method._nature.pivots and (pivoting := DualActiveSet.of(loop)):
            state = pivoting.run(state, pivoting.begin(state))[0]
        return loop.finish(state)

    end = run_in_chunks(run, (problem, method))
    empty = end.status == Status.INVALID.value
    return end._replace(culprit=operator._culprit(empty, *jnp.split(end.x, [len(x0)])))


class _Standstill(Method):
    """A method's start without its steps."""

    method: Method

    def _begin(self, problem: Problem, x0: Array) -> Start:
        return self.method._begin(problem, x0)

    def update(self, problem: Problem, iterate: Iterate, state: Any) -> tuple[Iterate, PyTree]:
        return iterate.advance(iterate.x), state
