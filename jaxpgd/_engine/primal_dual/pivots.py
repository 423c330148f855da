"""A guess at the face of a strictly convex quadratic, by Goldfarb and Idnani's dual method.

With K the inequalities and the bounded entries, multipliers u give K x = K x0 - M u, where x0 is
the minimiser on the equations. A pivot on the tableau M trades one value for its multiplier. The
most violated constraint is pushed in, and a held one leaves when its multiplier reaches zero.

M squares the condition number and is never refreshed, so the result is only a start for the polish.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._engine.primal_dual.loop import PrimalDualLoop
from jaxpgd._engine.primal_dual.state import DONE, LoopState, Tally
from jaxpgd._engine.settings import far
from jaxpgd._linalg.reductions import peak, total
from jaxpgd._linalg.small import cholesky, diagonal, half_solve, other_half_solve
from jaxpgd._linalg.sweeps import Elimination, best, labelled_row, sweep
from jaxpgd._linalg.vectors import divide, join, matmul
from jaxpgd._tracing.control_flow import zero_beside
from jaxpgd._tracing.packing import while_loop
from jaxpgd._tracing.primitives import anywhere

GOING, FOUND, LOST = range(3)
_STEPS = 12  # that the loop is expected to take inside
_FACTOR_SPEED = 4  # how many times more operations a second a factorisation gets than a pivot
_FEW = 64  # constraints, up to which a pivot's time is all overhead


class Tableau(NamedTuple):
    """Where the pivots stand. Each constraint is scaled to length 1 in the Hessian's norm."""

    matrix: Array
    pending: Elimination  # of the last pivot
    levels: Array  # the multiplier of a held constraint, and the value of any other
    side: Array  # -1 for one held at its lower limit, 1 at its upper one, or 0
    entering: Array  # the label of the one being pushed in: its place from 1, times its side
    push: Array  # its multiplier so far
    status: Array
    made: Array  # pivots


class DualActiveSet:
    """The pivots that come before a loop's first trip. What a batch shares is computed once."""

    def __init__(self, loop: PrimalDualLoop) -> None:
        assert loop.program.quadratic is not None
        self.loop, self.eps, rows = loop, loop.program.eps, loop.sides.rows
        _, slope, hessian = loop.program.quadratic
        first, normals, self.factor = rows.equations, rows.matrix, None
        low: Any = np.full(len(rows.right) - first, -np.inf, slope.dtype)
        high = rows.right[first:]
        if loop.sides.signs:
            normals = join([normals, jnp.eye(len(slope), dtype=slope.dtype)])
            low, high = map(join, zip((low, high), rows.bounds, strict=True))
        if hessian.is_diagonal:  # It is a multiple of the identity, and f is divided by that.
            self.weight, self.cost = 0 * slope[0], hessian.entries[0]
            self.normals, self.free = normals, -slope[None] / self.cost
        else:
            # f need only be convex along the equations, so they get a weight.
            self.weight, self.cost = (
                total(hessian.entries) * (1 / len(slope)),
                jnp.ones_like(slope[0]),
            )
            self.factor = cholesky(
                hessian.matrix + self.weight * loop.sides.gram if first else hessian.matrix
            )
            # With H = L L', the variable is L' x. Its Hessian is the identity.
            self.normals = half_solve(self.factor, normals.T).T
            self.free = half_solve(self.factor, -slope[:, None]).T
        whole, self.values = matmul(self.normals, self.normals.T), matmul(self.free, self.normals.T)
        self.scales = lax.rsqrt(jnp.where(diagonal(whole) > 0, diagonal(whole), 1))[first:]
        self.low, self.high = self.scales * low if loop.sides.signs else low, self.scales * high
        matrix, values = whole[first:, first:], self.values[:, first:]
        if first:
            inner, identity = whole[:first, :first], jnp.eye(first, dtype=bool)
            # The shift makes dependent equations harmless, and those that are zero.
            shifted = jnp.where(inner == 0, 1, inner * (1 + 4 * first * self.eps))
            self.inner = cholesky(jnp.where(identity, shifted, inner))
            self.coupling = half_solve(self.inner, whole[:first, first:])
            self.primal_residual = half_solve(
                self.inner, (self.values[:, :first] - rows.right[None, :first]).T
            )
            matrix -= matmul(self.coupling.T, self.coupling)
            values -= matmul(self.primal_residual.T, self.coupling)
        self.matrix, self.values = (
            self.scales[:, None] * matrix * self.scales[None],
            self.scales * values[0],
        )
        self.slight = self.eps**0.75 * peak(self.values)
        self.labels = np.arange(1, len(self.values) + 1, dtype=matrix.dtype)

        freedom = max(min(loop.sides.size - first, len(self.values)), 1)
        self.most = 3 * freedom + 8  # pivots
        # So many count as one step, which gives a solve about as many as it would take inside.
        self.per_step = math.ceil(freedom**0.5 / 2)

    @classmethod
    def of(cls, loop: PrimalDualLoop) -> "DualActiveSet | None":
        """The pivots, if they apply and are likely to take less time than steps inside."""
        program, sides = loop.program, loop.sides
        if program.quadratic is None or not program.lifting.is_plain or callable(sides.rows.matrix):
            return None
        if sides.cones or program.is_linear:
            return None
        size, count = sides.size, sides.count - sides.rows.equations
        width = count + size * bool(sides.signs)
        work = _FACTOR_SPEED * (size - sides.rows.equations) * width**2
        order, other = (sides.count, size) if sides.few else (size, count)
        quick = width <= _FEW or work <= _STEPS * order**2 * (order / 3 + other)
        return cls(loop) if width and quick else None

    def begin(self, state: LoopState, wanted: ArrayLike = True) -> Tableau:
        """No constraint is held. All is `LOST` unless `wanted`, with steps to spare."""
        spare = self.loop.settings.max_steps >= 2 * self.most // self.per_step
        possible = wanted & spare & (state.mode != DONE) & jnp.isfinite(self.slight)
        zero = jnp.full_like(self.values, zero_beside(self.slight))
        status, nothing = (
            jnp.where(possible, GOING, jnp.int32(LOST)),
            Elimination(zero != 0, zero, zero),
        )
        return Tableau(
            self.matrix, nothing, self.values, zero, zero[0], zero[0], status, jnp.int32(0)
        )

    def run(
        self, state: LoopState, tableau: Tableau, goal: Array | None = None
    ) -> tuple[LoopState, Tableau]:
        """Pivots, to their end or to `goal` steps. The loop is to polish what they find."""
        loop = self.loop

        def trip(carry: tuple[Tableau, Tally]) -> tuple[Tableau, Tally]:
            old, tally = carry
            new, violation = self.advance(old)
            taken = (old.status == GOING) & (
                (new.made % self.per_step == 0) | (new.status == FOUND)
            )
            return new, loop.counted(
                tally, taken, jnp.ones_like(violation), self.point(new)[0], violation
            )

        def going(carry: tuple[Tableau, Tally]) -> Array:
            unfinished = carry[0].status == GOING
            # A trip leaves the problems that have ended as they are, so a batch need not copy them.
            return anywhere(unfinished) if goal is None else unfinished & (carry[1].steps < goal)

        tableau, tally = while_loop(going, trip, (tableau, state.tally))
        x, y, side = self.point(tableau)
        # A Hessian that only rounding makes definite sends x far off, where the certificates rule.
        sound = (tableau.status != LOST) & (peak(x) <= far(x.dtype) * state.reference.size)
        state = state._replace(anchor=jnp.where(sound, x, state.point.x), tally=tally)
        return loop.guessed(state, x, y, side, sound & (tableau.status == FOUND)), tableau

    def advance(self, old: Tableau) -> tuple[Tableau, Array]:
        """One pivot, unless they are over; and the largest violation before it, relative."""
        labels, levels, side, matrix = self.labels, old.levels, old.side, old.pending(old.matrix)
        excess = jnp.maximum(levels - self.high, self.low - levels)
        eligible = jnp.where(old.entering == 0, side == 0, labels == jnp.abs(old.entering))
        signed = jnp.where(levels > self.high, labels, -labels)
        violation, entering = best(jnp.where(eligible, excess, -jnp.inf), signed)
        violated = (violation > self.slight) | (old.entering != 0)

        is_entering, sign = labels == jnp.abs(entering), jnp.sign(entering)
        rates = sign * labelled_row(matrix, entering)
        shrinking = (side * rates > self.eps**0.75) & (
            (self.low < self.high) if self.loop.sides.signs else True
        )
        delay, blocker = best(jnp.where(shrinking, -jnp.abs(levels / rates), -jnp.inf), labels)
        curvature = sign * total(jnp.where(is_entering, rates, 0))
        full = jnp.where(curvature > self.eps**0.75, violation / curvature, jnp.inf)
        length = jnp.minimum(full, -delay)

        hopeful = (length < jnp.inf) & (old.made < self.most)
        status = jnp.where(violated, jnp.where(hopeful, GOING, LOST), FOUND)
        status = jnp.where(old.status == GOING, status, old.status)
        arrived, length = full <= -delay, jnp.where(status == GOING, length, 0)
        label = jnp.where(status == GOING, jnp.where(arrived, jnp.abs(entering), blocker), 0)
        push, here = old.push + sign * length, labels == label
        left = jnp.where(side < 0, self.low, self.high)
        new = Tableau(
            matrix,
            sweep(labelled_row(matrix, label), here, arrived),
            jnp.where(here, jnp.where(arrived, push, left), levels - length * rates),
            jnp.where(here, jnp.where(arrived, sign, 0), side),
            jnp.where(arrived | (status != GOING), 0, entering),
            jnp.where(arrived, 0, push),
            status,
            old.made + 1,
        )
        return new, divide(jnp.maximum(violation, 0), self.slight) * self.eps**0.75

    def point(self, at: Tableau) -> tuple[Array, Array, Array]:
        """x, the rows' multipliers, and the bound that each entry is held at."""
        sides, first = self.loop.sides, self.loop.sides.rows.equations
        u = jnp.where(self.labels == jnp.abs(at.entering), at.push, jnp.abs(at.side) * at.levels)
        u = y = (u * self.scales)[None]
        if first:
            of_equations = other_half_solve(
                self.inner, self.primal_residual.T - matmul(u, self.coupling.T)
            )
            u = join([of_equations, u], axis=1)
            # The weight on the equations has done a part of their multipliers' work.
            y = join([of_equations + self.weight * sides.rows.right[None, :first], y], axis=1)
        x = self.free - matmul(u, self.normals)
        x = (x if self.factor is None else other_half_solve(self.factor, x))[0]
        side = at.side[sides.count - first :] if sides.signs else jnp.zeros_like(x)
        return x, self.cost * y[0, : sides.count], side
