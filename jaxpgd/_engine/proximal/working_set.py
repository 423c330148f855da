"""The few entries that are free or about to be, where f's work is in large matrices times x."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.curvature import DENSE_SIZE, held_still
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.reductions import peak, peaks, total
from jaxpgd._linalg.vectors import divide, top_places
from jaxpgd._tracing.control_flow import Carry, run_if
from jaxpgd._tracing.platforms import by_platform, on_a_cpu
from jaxpgd._tracing.rewrites.blocks import LARGE, block_of, block_size

_LARGE_ON_ONE_ROW = LARGE // 8  # Smaller matrices will do, as the projections shrink too.


def working_set_size(problem: Problem, quadratic: bool) -> int:
    """The size of the set, or 0 unless h can hold entries still and f is then much cheaper."""
    operator = problem._operator
    if problem._layout.size <= DENSE_SIZE or isinstance(operator, Everywhere):
        return 0
    if problem._entrywise and not operator._iterative:
        return block_size(problem._objective)
    on_one_row = quadratic and Trait.ONE_ROW in operator._traits
    return block_size(problem._objective, _LARGE_ON_ONE_ROW) if on_one_row else 0


class WorkingSet(NamedTuple):
    """Some entries of x, with the Hessian's block and the prox for those alone."""

    problem: Problem
    x: Array
    entries: Array
    product: Product
    # Never on an accelerator, which pays for the number of steps more than for their size.
    has_room: Array

    @classmethod
    def choose(
        cls, problem: Problem, iterate: Iterate, gradient: Array, hessian: Product
    ) -> "WorkingSet":
        """The free entries, and then those that are pulled hardest."""
        x, count = iterate.x, problem._block
        rank = _by_slopes if problem._entrywise else _by_trades
        free, scores = rank(problem, iterate, gradient)
        entries = top_places(jnp.where(free, jnp.inf, scores), count)
        has_room = on_a_cpu() & (total(free.astype(x.dtype)) < count)
        block = block_of(hessian, x, entries)
        return cls(
            problem, x, entries, block if problem._quadratic else held_still(block), has_room
        )

    def placed(self, part: Array, whole: Array) -> Array:
        """`whole`, with `part` in the set's entries."""
        return whole.at[self.entries].set(part, unique_indices=True, mode="promise_in_bounds")

    def prox(self, z: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        """The projection on one row, for a z and a step that have the set's entries alone."""
        return self.problem._operator._among(self.x, self.entries)._prox_from(z, step, warm)

    def prox_of_whole(self, z: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        """The prox for a whole z, which holds the other entries still if the set has room."""
        if self.problem._entrywise:
            whole, warm = self.problem.prox_from(z, step, warm)
            moves = self.placed(jnp.array(True), jnp.broadcast_to(~self.has_room, z.shape))
            return jnp.where(moves, whole, self.x), warm
        part = self.placed(self.prox(z[self.entries], step[self.entries], warm)[0], self.x)
        return self.unless_full((part, warm), lambda: self.problem.prox_from(z, step, warm))

    def unless_full(self, result: Carry, on_all: Callable[[], Carry]) -> Carry:
        """The set's `result` if it has room, and else that on all of x."""
        on_all = jax.jit(on_all)  # to be traced once
        return by_platform(lambda: run_if(~self.has_room, lambda _: on_all(), result), on_all)


def _by_slopes(problem: Problem, at: Iterate, gradient: Array) -> tuple[Array, Array]:
    """The entries that are off their kinks and bounds, and a score for the others.

    Those that a step moves come before those that a doubled gradient would.
    """
    x, info = at.x, jnp.finfo(at.x.dtype)
    step = divide(*peaks(jnp.where(x == 0, 1, x), gradient), 1.0)
    move = lambda push: problem.prox_from(x + push, step, at.warm)[0] - x
    nudge = 4 * info.eps * jnp.abs(x) + info.tiny / info.eps
    once, twice = (jnp.abs(move(-k * step * gradient)) for k in (1, 2))
    scores = jnp.log(jnp.where(once > 0, once, twice * 1e-20))
    return (move(nudge) != 0) & (move(-nudge) != 0), scores


def _by_trades(problem: Problem, at: Iterate, gradient: Array) -> tuple[Array, Array]:
    """The entries' scores under one row, to which one can add only if another takes from it.

    So each kind gets half the places. Those that add score within [-1, 1]. Above them come the
    entries that are not in the row, and then the best of those that take.
    """
    (row,), *bounds = problem._operator._linear(problem._layout)
    x, normal = at.x, row.matrix[0]
    lower, upper = (jnp.broadcast_to(jnp.ravel(bound), x.shape) for bound in bounds)
    relative = lambda v: divide(v, peak(v))
    ratios = relative(divide(gradient, normal))
    can_move = lambda direction: jnp.where(direction > 0, x < upper, (direction < 0) & (x > lower))
    scores = jnp.where(can_move(normal), -ratios, -jnp.inf)
    if Trait.FIXED_SUM not in problem._operator._traits:  # where all that can take are free
        scores = jnp.where(
            (normal == 0) & can_move(-gradient), 1 + jnp.abs(relative(gradient)), scores
        )
        taking = jnp.where(can_move(-normal), ratios, -jnp.inf)
        takers = top_places(taking, problem._block // 2)
        bonus = jnp.where(taking[takers] > -jnp.inf, 3, -jnp.inf)
        scores = scores.at[takers].max(bonus, unique_indices=True)
    return (lower < x) & (x < upper), scores
