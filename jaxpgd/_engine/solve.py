"""The compiled part of a solve: the loop, then the derivative."""

import functools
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
from jaxpgd._engine import loop
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import Solution
from jaxpgd._engine.status import Ending, Status
from jaxpgd._tracing.compaction import run_apart
from jaxpgd._tracing.modes import own_code
from jaxpgd._tracing.rewrites.degree import is_quadratic
from jaxpgd._tracing.rewrites.quadratic import with_symmetric_forms

# A `jax.checkpoint` whose policy saves this name does not run the loop again on the way back.
SOLUTION = "jaxpgd"


@functools.partial(jax.jit, static_argnums=5)
@own_code()
def solve(
    problem: Problem,
    method: Method,
    derivative: Derivative,
    x0: PyTree,
    settings: Settings,
    check: Callable[[Ending], Array] | None,
) -> tuple[Solution, Ending]:
    """Solve a bound problem. `check` passes the status on, or raises on the host."""
    start, problem = (
        problem._flat(x0),
        problem._replace(_quadratic=is_quadratic(problem._objective)),
    )
    fixed, fixed_method, fixed_start, settings = lax.stop_gradient(
        (problem, method, start, settings)
    )
    fixed = fixed._prepared(fixed_start)
    settings = settings._replace(moves=not derivative._replays)

    def run(method: Method, settings: Settings) -> loop.Outcome:
        cheaper = fixed._replace(_objective=with_symmetric_forms(fixed._objective))
        return loop.run(cheaper, method, fixed_start, settings)

    end = run_apart(lambda: run(fixed_method, settings), fixed)
    ending = Ending(end.status, settings.tol, end.record.noise)
    status = check(ending) if check else end.status
    iterate, status, residual, history = jax.tree.map(
        lambda leaf: checkpoint_name(leaf, SOLUTION),
        (end.iterate, status, end.residual, end.history),
    )

    usable = status <= Status.STALLED.value
    solved = Solved(iterate.x, iterate.warm, iterate.step_size, usable)
    no_steps = settings._replace(max_steps=jnp.int32(0), rows=None, iterates=False, refutes=False)
    path = Path(start, iterate.steps, lambda: run(_Standstill(fixed_method), no_steps).iterate)
    x, value, aux = derivative._attach(problem, method, solved, path)

    unpack = problem._layout.unpack
    if history is not None and settings.iterates:
        history = history._replace(x=jax.vmap(unpack)(history.x), x0=unpack(history.x0))
    residual = jnp.where(usable, residual, jnp.nan)
    counts = iterate.steps, iterate.evaluations
    return Solution(unpack(x), value, aux, status, *counts, residual, history), ending


class _Standstill(Method):
    """A method's start without its steps."""

    method: Method

    def _begin(self, problem: Problem, x0: Array) -> Start:
        return self.method._begin(problem, x0)

    def update(self, problem: Problem, iterate: Iterate, state: Any) -> tuple[Iterate, PyTree]:
        return iterate.advance(iterate.x), state
