"""The active set of a strictly convex quadratic, by Goldfarb and Idnani's dual method on a tableau.

With K the inequalities and the bounded entries, multipliers u give K x = K x0 - M u, where x0 is
the minimiser on the equations. A pivot on M trades one value for its multiplier. The most violated
constraint is pushed in, and a held one leaves when its multiplier reaches zero.

M squares the condition number and is never refreshed, so the result is only a guess for the finish.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._engine.rows.model import Model
from jaxpgd._linalg.factors import is_definite
from jaxpgd._linalg.reductions import peak, total
from jaxpgd._linalg.small import cholesky, cholesky_solve, half_solve
from jaxpgd._linalg.sweeps import Elimination, best, labelled_row, sweep
from jaxpgd._linalg.vectors import divide, matmul

GOING, FOUND, LOST = range(3)
_STEPS = 12  # that the interior-point method is expected to take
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


class Pivots:
    """The method, for one model. What a batch shares of it is computed once."""

    def __init__(self, model: Model) -> None:
        assert model.fixed is not None
        rows, (_, self.slope, bend) = model.rows, model.fixed
        (count, size), equations, self.eps = rows.matrix.shape, rows.equations, model.problem._eps
        self.rows, self.bounded = rows, _is_bounded(model)
        self.normals, hessian = rows.matrix, bend.matrix
        self.low, self.high = (
            jnp.full(count - equations, -jnp.inf, hessian.dtype),
            rows.right[equations:],
        )
        if self.bounded:
            self.normals = jnp.concatenate([rows.matrix, jnp.eye(size, dtype=hessian.dtype)])
            pairs = zip((self.low, self.high), rows.bounds, strict=True)
            self.low, self.high = (jnp.concatenate(pair) for pair in pairs)
        if bend.gram is not None:  # f need only be convex along the equations.
            weight = bend.metric.curvature
            hessian += weight * bend.gram
            pull = weight * rows.right[:equations] / bend.metric.lengths[:equations] ** 2
            self.slope -= matmul(pull, rows.matrix[:equations])
        self.factor = cholesky(hessian)
        images = half_solve(self.factor, self.normals.T)
        whole = matmul(images.T, images)
        self.scales = divide(1.0, jnp.sqrt(jnp.diagonal(whole)), 1.0)
        whole *= self.scales[:, None] * self.scales
        values = self.scales * matmul(self.normals, cholesky_solve(self.factor, -self.slope))
        self.low, self.high = (self.scales[equations:] * v for v in (self.low, self.high))
        self.matrix, self.values = whole[equations:, equations:], values[equations:]
        if equations:
            # The shift makes dependent equations harmless.
            shift = 4 * equations * self.eps * jnp.eye(equations, dtype=whole.dtype)
            self.inner = cholesky(whole[:equations, :equations] + shift)
            self.coupling = whole[:equations, equations:]
            self.unmet = values[:equations] - self.scales[:equations] * rows.right[:equations]
            images = half_solve(self.inner, self.coupling)
            self.matrix -= matmul(images.T, images)
            self.values -= matmul(cholesky_solve(self.inner, self.unmet), self.coupling)
        self.slight = self.eps**0.75 * peak(self.values)
        self.labels = np.arange(1, len(self.values) + 1, dtype=hessian.dtype)

        freedom = max(min(size - equations, len(self.values)), 1)
        self.most = 3 * freedom + 8  # pivots
        # So many count as one step, which gives a solve about as many as the other method would.
        self.per_step = math.ceil(freedom**0.5 / 2)

    @staticmethod
    def suit(model: Model) -> bool:
        """Whether they apply, and are likely to take less time than interior-point steps."""
        rows = model.rows
        if model.fixed is None or model.l1 is not None or rows.is_sparse:
            return False
        count, size = len(rows.right) - rows.equations, rows.matrix.shape[1]
        width = count + size * _is_bounded(model)
        work = _FACTOR_SPEED * (size - rows.equations) * width**2
        return width > 0 and (width <= _FEW or work <= _STEPS * size**2 * (size / 3 + count))

    def begin(self, wanted: Array) -> Tableau:
        """No constraint is held. All is `LOST` unless f is strictly convex on the equations."""
        possible = wanted & is_definite(self.factor) & jnp.isfinite(self.slight)
        zero, status = jnp.zeros_like(self.values), jnp.where(possible, GOING, jnp.int32(LOST))
        nothing = Elimination.nothing(zero)
        return Tableau(self.matrix, nothing, self.values, zero, zero[0], zero[0], status)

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
        shrinking = (side * rates > self.eps**0.75) & (self.low < self.high)
        delays = jnp.where(shrinking, -jnp.abs(levels / rates), -jnp.inf)
        bend, (delay, blocker) = (
            sign * total(jnp.where(is_entering, rates, 0)),
            best(delays, labels),
        )
        full = jnp.where(bend > self.eps**0.75, violation / bend, jnp.inf)
        length = jnp.minimum(full, -delay)

        status = jnp.where(violated, jnp.where(length < jnp.inf, GOING, LOST), FOUND)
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
        )
        return new, divide(jnp.maximum(violation, 0), self.slight) * self.eps**0.75

    def point(self, at: Tableau) -> tuple[Array, Array, Array]:
        """x, the rows' multipliers, and the bound that each entry is held at."""
        rows, count = self.rows, len(self.rows.right)
        u = jnp.where(self.labels == jnp.abs(at.entering), at.push, jnp.abs(at.side) * at.levels)
        if rows.equations:
            of_equations = cholesky_solve(self.inner, self.unmet - matmul(self.coupling, u))
            u = jnp.concatenate([of_equations, u])
        u *= self.scales
        x = cholesky_solve(self.factor, -self.slope - matmul(u, self.normals))
        side = at.side[count - rows.equations :] if self.bounded else jnp.zeros_like(x)
        return jnp.clip(x, *rows.bounds), u[:count], side


def _is_bounded(model: Model) -> bool:
    return model.rows.lower is not None or model.rows.upper is not None
