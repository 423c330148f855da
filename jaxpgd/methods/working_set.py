"""Steps on the few entries that are free or about to be, for large problems with sparse answers."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.method import Iterate, Method, Nature, Turn
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import divide, largest
from jaxpgd._tracing.compaction import in_a_mesh
from jaxpgd._tracing.control_flow import run_if, while_loop
from jaxpgd._tracing.platforms import on_a_cpu
from jaxpgd._tracing.rewrites.columns import Neighbourhood, columns_dominate
from jaxpgd.methods.fista import FISTA

_SHARE = 10  # the set holds one entry in this many
_SMALLEST = 50  # entries in the set
_FORCING = 0.02  # the factor by which a step aims to cut the residual within the set
_MOST_TRIALS = 100


class WorkingSet(Method):
    """Each step takes one full gradient, chooses a set of entries, and runs FISTA on those alone.

    The set holds the entries that are off their kinks and bounds, then those that would move
    furthest. Once the former fill it, the turn is over.
    """

    _nature = Nature(unrolls=False, bulky=True)

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether h can hold single entries still, and f is then much cheaper."""
        operator, large = problem._operator, problem._layout.size >= _SMALLEST * _SHARE
        holds = problem._entrywise and not (operator._iterative or isinstance(operator, Everywhere))
        return large and holds and not in_a_mesh() and columns_dominate(problem._objective)

    def update(self, problem: Problem, iterate: Iterate, state: Any) -> tuple[Iterate, PyTree]:
        x, step = iterate.x, iterate.step_size
        gradient, near = problem.grad(x), Neighbourhood(problem._objective, x)
        move = lambda force: problem.prox_from(x - force * gradient, step, iterate.warm)[0] - x
        residual = move(step)

        def improve(measured: Iterate) -> Iterate:
            # Entries that a doubled gradient would move fill the rest of the set.
            relative = lambda r: divide(jnp.abs(r), largest(r))
            score = jnp.where(residual == 0, relative(move(2 * step)), 1 + relative(residual))
            score = jnp.where(_free(problem, iterate), 3, score).astype(jnp.float32)
            chosen = jnp.sort(lax.top_k(score, x.size // _SHARE)[1])
            given = problem._operator, problem._layout, True, False
            part = _Part(near.restrict(chosen), *given, whole=x, chosen=chosen)
            end = _descend(part, measured._replace(x=x[chosen]))
            work = (end.evaluations - measured.evaluations + _SHARE - 1) // _SHARE
            return measured._replace(
                x=x.at[chosen].set(end.x),
                step_size=end.step_size,
                evaluations=measured.evaluations + work,
            )

        measured = iterate.advance(x, change=residual)
        return run_if(measured._estimate > iterate._target, improve, measured), state


class WhileSparse(Turn):
    """The working set's turn: while the free entries fit in it, and its steps gain digits.

    Only on a CPU: an accelerator pays for the number of steps, more than for their size.
    """

    retries = True

    def applies(self, problem: Problem, iterate: Iterate) -> Array:
        return on_a_cpu() & (jnp.sum(_free(problem, iterate)) < 0.97 * (iterate.x.size // _SHARE))

    def lasts(self, iterate: Iterate, start: Iterate, state: Any) -> Array:
        estimate = iterate._estimate + jnp.finfo(iterate.x.dtype).eps
        return iterate.steps - start.steps < 3 - 2 * jnp.minimum(jnp.log10(estimate), 0)


class _Part(Problem):
    """What FISTA needs of a problem in the `chosen` entries of `whole`."""

    whole: Array = dataclasses.field(kw_only=True)
    chosen: Array = dataclasses.field(kw_only=True)

    def prox_from(self, x: Array, step: ArrayLike, warm: PyTree) -> tuple[Array, PyTree]:
        whole, warm = super().prox_from(self.whole.at[self.chosen].set(x), step, warm)
        return whole[self.chosen], warm


def _descend(part: _Part, start: Iterate) -> Iterate:
    method = FISTA()
    goal = jnp.maximum(_FORCING * start._estimate, start._target / 2)

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        before, state, k, _ = carry
        iterate, state = method.update(part, before, state)
        going = (iterate.steps == before.steps) | (iterate._estimate > goal)
        return iterate, state, k + 1, going & (k < _MOST_TRIALS)

    carry = (start, method.init(part, start), jnp.int32(0), jnp.array(True))
    return while_loop(lambda carry: carry[-1], trial, carry)[0]


def _free(problem: Problem, iterate: Iterate) -> Array:
    """The entries that the prox would not bring back from a nudge in either direction."""
    x, info = iterate.x, jnp.finfo(iterate.x.dtype)
    nudge = 4 * info.eps * jnp.abs(x) + info.tiny / info.eps
    moves = lambda nudge: problem.prox_from(x + nudge, iterate.step_size, iterate.warm)[0] != x
    return moves(nudge) & moves(-nudge)
