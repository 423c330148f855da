"""The projection onto linear rows: the loop, for f = |x - v|^2 / 2."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.problem import default_tol
from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.history import blank_history
from jaxpgd._engine.primal_dual.handover import Handover
from jaxpgd._engine.primal_dual.hessian import Hessian
from jaxpgd._engine.primal_dual.lifting import Lifting
from jaxpgd._engine.primal_dual.loop import PrimalDualLoop
from jaxpgd._engine.primal_dual.pivots import DualActiveSet
from jaxpgd._engine.primal_dual.program import Local, Program
from jaxpgd._engine.primal_dual.sides import Sides
from jaxpgd._engine.primal_dual.system import Scales
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import End
from jaxpgd._engine.status import Status
from jaxpgd._linalg.equilibration import Units, of_the_rows, scaled
from jaxpgd._linalg.reductions import gauged
from jaxpgd._linalg.vectors import dot, join, power_of_two
from jaxpgd._tracing.compaction import run_in_chunks

_MOST_STEPS = 1000
_TOL = 64  # times eps. A projection has no tolerance but rounding.


class Nearest(NamedTuple):
    """A projection z, the rows' multipliers, and how the search for them ended."""

    z: Array
    y: Array
    status: Array

    @classmethod
    def cold(cls, rows: Rows) -> "Nearest":
        """A stand-in for an earlier projection, which gives a cold start."""
        z = jnp.zeros(rows.matrix.shape[1], rows.right.dtype)
        return cls(z, jnp.zeros_like(rows.right), jnp.int32(Status.MAX_STEPS))


def nearest(rows: Rows, v: Array, previous: Nearest) -> Nearest:
    """Project v onto rows that are alike in length, starting on the face of a `previous` result."""

    def run() -> Nearest:
        program, warm = _Distance(rows, v), previous.status == Status.CONVERGED.value
        tol = jnp.asarray(_TOL * program.eps, v.dtype)
        loop = PrimalDualLoop(program, Settings(tol, jnp.int32(_MOST_STEPS), None, False))
        state = loop.begin(jnp.zeros_like(v), jnp.array(True))
        if pivoting := DualActiveSet.of(loop):
            state = pivoting.run(state, pivoting.begin(state, ~warm))[0]
        guess = program.variable(previous.z), previous.y / program.units.rows
        end = loop.finish(loop.guessed(state, *guess, rows.touched(previous.z), warm))
        return Nearest(end.x[: len(v)], end.x[len(v) :], end.status)

    return run_in_chunks(run, ())


def projected(rows: Rows, x0: Array, valid: Array, settings: Settings) -> End:
    """The end of a solve that has nothing to minimise: the projection of its start."""
    units = of_the_rows(rows.matrix)
    rows = rows._replace(matrix=scaled(rows.matrix, units), right=rows.right * units.rows)
    z, y, status = nearest(rows, jnp.where(valid, x0, jnp.nan), Nearest.cold(rows))
    zero, none = jnp.zeros((), x0.dtype), jnp.int32(0)
    status = jnp.where(valid & (settings.tol >= 0), status, Status.INVALID.value)
    warm = Handover(units, jnp.zeros_like(x0), Scales(zero + 1, zero + 1, zero)).packed()
    history = blank_history(x0, settings)
    end = End(join([z, jnp.zeros_like(y)]), warm, zero, none, none, status, zero, zero, history)
    return end.run_out(settings.tol, settings.max_steps)


class _Distance(Program):
    """The program |x - v|^2 / 2 on the rows.

    v may be far larger than the set, so the units are between the two. Neither overflows.
    """

    def __init__(self, rows: Rows, v: Array) -> None:
        info = jnp.finfo(v.dtype)
        self.eps, self.lifting, self.default_tol = (
            float(info.eps),
            Lifting(rows),
            default_tol(float(info.eps)),
        )
        plain = Sides(rows, diagonal=True)
        violations = plain.violations(plain.limits)
        limits = jnp.where(plain.absent, 0, jnp.abs(plain.limits))
        (reach, needed, widest), _ = gauged([jnp.abs(v), violations, limits])
        size = jnp.maximum(needed, jnp.minimum(reach, widest))
        size = jnp.where(size > 0, size, jnp.where(reach > 0, reach, 1))
        size = power_of_two(jnp.maximum(size, info.tiny / info.eps))
        self.weight = 1 / power_of_two(jnp.maximum(jnp.sqrt(reach) / jnp.sqrt(size), 1))
        unit = size / self.weight
        self.v, self.units = v / unit, Units(unit, unit / self.weight)
        scale = lambda limit: None if limit is None else limit / unit
        rows = rows._replace(**{k: scale(vars(rows)[k]) for k in ("right", "lower", "upper")})
        self.sides = Sides(rows, diagonal=True)
        hessian = Hessian.of_a_diagonal(jnp.full_like(v, self.weight))
        self.origin = self.quadratic = Local(0 * reach, -self.weight * self.v, hessian)
        self.is_quadratic = True

    def first_order(self, v: Array) -> tuple[Array, Array]:
        return dot(self.weight * (v / 2 - self.v), v), self.weight * (v - self.v)
