"""Steps on the few entries that are free or about to be, for large problems with sparse answers."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.method import Iterate, Method, Nature, Turn
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import may_hold_most
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.reductions import total
from jaxpgd._linalg.vectors import divide, largest
from jaxpgd._tracing.control_flow import run_if, while_loop
from jaxpgd._tracing.platforms import on_a_cpu
from jaxpgd._tracing.rewrites.blocks import LARGE, block_of, block_size
from jaxpgd._tracing.rewrites.degree import is_quadratic
from jaxpgd.methods.adaptive import Sample, value_noise
from jaxpgd.methods.candidates import choose, free_entries
from jaxpgd.methods.fista import FISTA

_FORCING = 0.02  # the factor by which a step aims to cut the residual within the set
_MOST_TRIALS = 100
_MOST_HALVINGS = 4
_LARGE_ON_ONE_ROW = LARGE // 8  # Smaller matrices will do, as the projections shrink too.
_FULL = 0.97  # the share of the set that the free entries may fill


class _State(NamedTuple):
    trial: Array  # the next point at which to take the gradient
    objective: Array  # at the iterate
    first: Array  # whether the trial is still the start
    judged: Array  # whether it has to be lower than the iterate, as the start and a vertex need not


class WorkingSet(Method):
    """Each step takes one full gradient, chooses a set of entries, and runs FISTA on the quadratic
    model in those alone. The next gradient judges it: one that raises the objective is halved.

    A start inside a polytope has too many free entries, so the first step sets out from a vertex.
    """

    size: int = static()

    _nature = Nature(unrolls=False, bulky=True)

    @staticmethod
    def size_for(problem: Problem) -> int:
        """That of the set, or 0 unless h can hold entries still and f is then much cheaper."""
        if not may_hold_most(problem):
            return 0
        if problem._entrywise:
            return block_size(problem._objective)
        size = block_size(problem._objective, _LARGE_ON_ONE_ROW)
        return size if size and is_quadratic(problem._objective) else 0

    def has_room(self, problem: Problem, at: Iterate) -> Array:
        """Whether the free entries leave places for others."""
        return total(free_entries(problem, at).astype(at.x.dtype)) < _FULL * self.size

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        return _State(iterate.x, jnp.zeros((), iterate.x.dtype), jnp.array(True), jnp.array(False))

    def _refreshed(self, problem: Problem, iterate: Iterate, state: Any) -> _State:
        return state._replace(objective=problem._plus_penalty(iterate.x, problem.value(iterate.x)))

    def update(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Iterate, _State]:
        x, step = state.trial, iterate.step_size
        value, gradient, hessian = problem._second_order(x)
        residual = problem.prox_from(x - step * gradient, step, iterate.warm)[0] - x
        objective = problem._plus_penalty(x, value)
        noise = value_noise(problem, Sample(x, value, gradient), step)
        accept = state.judged & (objective <= state.objective + noise)
        at_trial, kept = (iterate.advance(x, change=residual, accept=a) for a in (True, accept))

        def improved(old: Iterate) -> Iterate:
            chosen = choose(problem, at_trial, gradient, residual, self.size)
            end = _descend(_Model.of(problem, x, gradient, hessian, chosen), at_trial)
            return old._replace(x=end.x, step_size=end.step_size, evaluations=end.evaluations)

        # The next trial is the model's minimum, or else a vertex, or else half-way back.
        room, trial = self.has_room(problem, at_trial), kept.x + (x - kept.x) / 2
        if not problem._entrywise:
            trial = run_if(state.first & ~room, lambda _: _vertex(problem, x, gradient), trial)
        onwards = room & (~state.judged | (accept & (kept._estimate > kept._target)))
        end = run_if(onwards, improved, kept._replace(x=trial))
        objective = jnp.where(accept | state.first, objective, state.objective)
        state = _State(end.x, objective, jnp.array(False), state.judged | onwards)
        return end._replace(x=kept.x), state


class WhileSparse(Turn):
    """The working set's turn: while the free entries fit in it, and its steps gain digits.

    Only on a CPU: an accelerator pays for the number of steps, more than for their size.
    """

    method: WorkingSet

    retries = True

    def applies(self, problem: Problem, iterate: Iterate) -> Array:
        from_a_vertex = (iterate.steps == 0) & (not problem._entrywise)
        return on_a_cpu() & (from_a_vertex | self.method.has_room(problem, iterate))

    def lasts(self, iterate: Iterate, start: Iterate, state: Any) -> Array:
        digits = -jnp.minimum(jnp.log10(iterate._estimate + jnp.finfo(iterate.x.dtype).eps), 0)
        gains = iterate.steps - start.steps < 3 + 2 * digits
        return gains & (iterate._rejections <= _MOST_HALVINGS)


class _Model(Problem):
    """What FISTA needs of f's quadratic model in the `chosen` entries of `whole`, plus h.

    Its `_objective` is the Hessian's block.
    """

    whole: Array = dataclasses.field(kw_only=True)
    chosen: Array = dataclasses.field(kw_only=True)
    centre: Array = dataclasses.field(kw_only=True)
    gradient: Array = dataclasses.field(kw_only=True)

    @classmethod
    def of(
        cls, problem: Problem, x: Array, gradient: Array, hessian: Product, chosen: Array
    ) -> "_Model":
        """The model at x."""
        operator, layout = problem._operator, problem._layout
        if not problem._entrywise:
            operator = operator._among(x, chosen)
            layout = Layout.of_array(chosen.shape, x.dtype)
        given = block_of(hessian, x, chosen), operator, layout, problem._has_fun, problem._has_set
        return cls(*given, whole=x, chosen=chosen, centre=x[chosen], gradient=gradient[chosen])

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        bent = self._objective(x - self.centre)
        return total((x - self.centre) * (self.gradient + bent / 2)), self.gradient + bent

    def prox_from(self, x: Array, step: ArrayLike, warm: PyTree) -> tuple[Array, PyTree]:
        if not self._entrywise:
            return super().prox_from(x, step, warm)
        whole, warm = super().prox_from(self.whole.at[self.chosen].set(x), step, warm)
        return whole[self.chosen], warm


def _descend(model: _Model, whole: Iterate) -> Iterate:
    """The iterate after FISTA's steps on the model, whose work counts by the set's share of x."""
    method, start = FISTA(), whole._replace(x=model.centre)
    goal = jnp.maximum(_FORCING * start._estimate, start._target / 2)

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        before, state, k, _ = carry
        iterate, state = method.update(model, before, state)
        going = (iterate.steps == before.steps) | (iterate._estimate > goal)
        return iterate, state, k + 1, going & (k < _MOST_TRIALS)

    carry = (start, method.init(model, start), jnp.int32(0), jnp.array(True))
    end, _, trials, _ = while_loop(lambda carry: carry[-1], trial, carry)
    work = 1 + (trials - 1) // (whole.x.size // end.x.size)
    return end._replace(x=whole.x.at[model.chosen].set(end.x), evaluations=whole.evaluations + work)


def _vertex(problem: Problem, x: Array, gradient: Array) -> Array:
    """Where a very long step lands, which is a vertex if the set is bounded."""
    step = divide(largest(x), largest(gradient)) / problem._eps**0.5
    return problem.prox(x - step * gradient, step)
