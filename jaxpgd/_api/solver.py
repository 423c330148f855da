"""A solve that the user drives, a step at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._api.arguments import choose_method, pose, settle, warm_start
from jaxpgd._api.habits import with_start
from jaxpgd._api.routes import GivenTerms, route
from jaxpgd._base.module import Module, PyTree
from jaxpgd._contracts.method import Method
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.posing import analysed
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import Solution
from jaxpgd._engine.solve import concluded
from jaxpgd._engine.stepping import Stepper, stepper
from jaxpgd._tracing.cache import compiled
from jaxpgd._tracing.control_flow import run_if
from jaxpgd._tracing.fingerprints import fingerprint
from jaxpgd._tracing.modes import full_precision, own_code
from jaxpgd._tracing.no_derivative import without_a_derivative
from jaxpgd._tracing.tracers import is_concrete, mesh_of
from jaxpgd.derivatives.implicit import Implicit

# A change in what a loop carries raises the version. Under `jit` only shapes can be read, so they
# must tell the formats apart. Format 1 has other marks, and restarts from x and steps.
_VERSION = 4
_MARKS_OF_FORMAT_1 = (2, 2)
# Format 4 dropped the leaf after the first of these, and format 3 the one after the second.
_BEFORE_DROPPED = ".of_method.first", ".progress.target"

_NO_DERIVATIVE = (
    "A Solver's steps have no derivative, since each holds a loop of unknown length. Differentiate "
    "solver.solution(state, *args), or use minimize with derivative=derivatives.Unrolled()."
)


class SolverState(Module):
    """Where a `Solver` stands: a pytree of arrays, whose shapes never change."""

    x: PyTree
    """The iterate, shaped like `x0`. To move it, call `init` again."""
    steps: Array
    """The number of accepted steps."""
    done: Array
    """Whether the solve has ended for the last `args`. `Solver.solution` says how."""
    memory: tuple[Array, ...]
    """All else that the method and the stopping test remember. It is not for reading."""
    version: Array
    """That of the layout of `memory`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """`minimize`, a step at a time. The arguments are those of `minimize`.

    With the same `args` throughout, the steps are exactly those of `minimize`. When `args` change,
    the solve goes on from where it stands, even if it had ended. Wrap `step` in `jax.jit` for a
    long Python loop.

    >>> solver = Solver(lambda x, c: (x - c) ** 2 / 2, method=methods.ProximalGradient(0.5))
    >>> state = solver.init(0.0, 4.0)
    >>> for target in (4.0, 4.0, 1.0):
    ...     state = solver.step(state, target)
    ...     print(state.x)
    2.0
    3.0
    2.0
    """

    fun: Callable[..., Any] | None
    _: dataclasses.KW_ONLY
    constraint: Any = None
    penalty: Any = None
    method: Method | None = None
    tol: ArrayLike | None = None
    has_aux: bool = False

    def init(self, x0: PyTree, *args: Any) -> SolverState:
        """The state before the first step. `x0` may be an earlier `Solution`."""
        if isinstance(x0, SolverState):
            raise TypeError("init takes a start, such as state.x, and step takes a state.")
        x0, multipliers = warm_start(x0)
        problem, x0 = with_start(lambda x: self._pose(x, args), x0)
        return self._call(_init, problem, x0, x0, multipliers, start=x0)

    def step(self, state: SolverState, *args: Any) -> SolverState:
        """The state after one more step, or with `done` set if there is none to take.

        Steps have no derivative, so differentiate `solution`. For `state.x`, reverse mode raises
        an error and forward mode gives NaN.
        """
        return self._call(_step, self._pose(_checked_state(state).x, args), state.x, state)

    def solution(self, state: SolverState, *args: Any) -> Solution:
        """What `minimize` would return had it run out of steps here, derivatives included."""
        return self._call(_solution, self._pose(_checked_state(state).x, args), state.x, state)

    def restore(self, leaves: PyTree, x0: PyTree, *args: Any) -> SolverState:
        """The state that was saved as `jax.tree.leaves(state)`, by this release or an earlier one.

        `x0` gives the structure of x. `leaves` may also be the state itself, such as one from an
        earlier release that is to be the carry of a `lax.scan`.
        """
        x0 = with_start(lambda x: self._pose(x, args), warm_start(x0)[0])[1]
        leaves, structure = jax.tree.leaves(leaves), jax.tree.structure(x0)
        size = len(jax.tree.leaves(x0))
        shapes = lambda leaves: list(map(np.shape, leaves))
        if len(leaves) < size + 4 or shapes(leaves[:size]) != shapes(jax.tree.leaves(x0)):
            raise ValueError(
                f"These {len(leaves)} leaves are not those of a state whose x is like x0. For a "
                "batch of states, use jax.vmap."
            )
        x, (steps, done, *memory, version) = leaves[:size], leaves[size:]
        state = SolverState(jax.tree.unflatten(structure, x), steps, done, tuple(memory), version)
        return self._call(_restore, self._pose(_checked_state(state).x, args), state.x, state)

    def _pose(self, x: PyTree, args: tuple[Any, ...]) -> Problem:
        given = self.constraint, self.penalty, self.has_aux
        return pose(self.fun, x, args, *given, options=(self.method, self.tol))

    def _call(
        self, work: Any, problem: Problem, x: PyTree, *more: Any, start: PyTree = None
    ) -> Any:
        settings = settle(problem, self.tol, np.iinfo(np.int32).max, False)
        terms, derivative = GivenTerms(self.constraint, self.penalty), Implicit()
        with mesh_of((problem, x)):
            problem, method = route(problem, terms, self.method, derivative, settings)
            method = choose_method(method, derivative, problem, start)
            with full_precision():
                return work(problem, method, settings, *more)


def _checked_state(state: Any) -> SolverState:
    if not isinstance(state, SolverState):
        raise TypeError(f"state must come from init or step, but is {type(state).__name__}.")
    if is_concrete(state.version) and np.any(np.asarray(state.version) > _VERSION):
        raise ValueError(
            f"This state has format {np.max(state.version)}, and this release of jaxpgd reads up "
            f"to {_VERSION}. Upgrade it, or go on from the iterate with init(state.x)."
        )
    return state


def _loop(problem: Problem, method: Method, settings: Settings, x: PyTree) -> tuple[Stepper, Array]:
    """The loop, and the fingerprints of the objective and of the operator."""
    problem = analysed(problem._replace(_multipliers=None))
    problem, method, settings, x = lax.stop_gradient((problem, method, settings, problem._flat(x)))
    marks = fingerprint((problem._objective, settings.tol)), fingerprint(problem._operator)
    return stepper(problem, method, settings, x), jnp.concatenate(marks)


def _state(problem: Problem, loop: Stepper, carry: Any, marks: Array, inputs: Any) -> SolverState:
    x, steps, done = loop.position(carry)
    memory = tuple(jnp.asarray(leaf, leaf.dtype) for leaf in jax.tree.leaves((marks, carry)))
    x = problem._layout.unpack(without_a_derivative(x, inputs, _NO_DERIVATIVE))
    return SolverState(x, steps, done, memory, jnp.int32(_VERSION))


def _without_dropped_leaves(memory: tuple[Array, ...], like: Any) -> tuple[Array, ...]:
    """The memory of format 2 or 3, less the leaves that `like` no longer has."""
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(like)]
    places = [
        k + 1 for end in _BEFORE_DROPPED for k, path in enumerate(paths) if path.endswith(end)
    ]
    leaves = list(memory)
    for place in sorted(places[: max(len(memory) - len(paths), 0)]):
        del leaves[place]
    return tuple(leaves)


def _resumed(problem: Problem, loop: Stepper, marks: Array, state: SolverState) -> Any:
    """The carry of a state, adapted to the problem if that has changed."""
    if (
        state.memory
        and np.shape(state.memory[0]) == _MARKS_OF_FORMAT_1
        and not np.ndim(state.steps)
    ):
        carry = loop.begin(lax.stop_gradient(problem._flat(state.x)), None)
        return loop.counted(carry, jnp.asarray(state.steps, jnp.int32))
    like = jax.eval_shape(lambda x: (marks, loop.begin(problem._flat(x), None)), state.x)
    memory = _without_dropped_leaves(state.memory, like)
    kinds = lambda leaves: [(np.shape(leaf), leaf.dtype) for leaf in leaves]
    if kinds(jax.tree.leaves(like)) != kinds(memory):
        raise ValueError(
            "This state is from a Solver with another method, other terms or another dtype, or it "
            "is a batch of states, which needs jax.vmap. To go on from it, call init(state.x)."
        )
    old, carry = jax.tree.unflatten(jax.tree.structure(like), lax.stop_gradient(memory))
    differs = jnp.any((old != marks).reshape(2, -1), axis=1)
    return run_if(jnp.any(differs), lambda carry: loop.adapt(carry, differs[1]), carry)


@compiled()
@own_code()
def _init(
    problem: Problem, method: Method, settings: Settings, x0: PyTree, multipliers: PyTree
) -> SolverState:
    loop, marks = _loop(problem, method, settings, x0)
    carry = loop.begin(*lax.stop_gradient((problem._flat(x0), multipliers)))
    return _state(problem, loop, carry, marks, (problem, x0))


@compiled()
@own_code()
def _step(problem: Problem, method: Method, settings: Settings, state: SolverState) -> SolverState:
    loop, marks = _loop(problem, method, settings, state.x)
    carry = loop.step(_resumed(problem, loop, marks, state))
    return _state(problem, loop, carry, marks, (problem, method, state.x))


@compiled()
@own_code()
def _restore(
    problem: Problem, method: Method, settings: Settings, state: SolverState
) -> SolverState:
    loop, marks = _loop(problem, method, settings, state.x)
    return _state(problem, loop, _resumed(problem, loop, marks, state), marks, (problem, state.x))


@compiled()
@own_code()
def _solution(problem: Problem, method: Method, settings: Settings, state: SolverState) -> Solution:
    settings = settings._replace(max_steps=state.steps)
    loop, marks = _loop(problem, method, settings, state.x)
    end = loop.end(_resumed(problem, loop, marks, state))
    problem = analysed(problem)
    return concluded(problem, method, Implicit(), end, problem._flat(state.x), None)
