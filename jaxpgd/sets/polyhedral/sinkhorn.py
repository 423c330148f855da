"""Scaling a matrix to given row and column sums, in the log domain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from jaxpgd._linalg.factors import solve_definite
from jaxpgd._linalg.vectors import divide, dot, matmul
from jaxpgd._tracing.control_flow import repeat, run_if, while_loop
from jaxpgd._tracing.derivative_rules import custom_jvp

_MOST_ROUNDS = 500


@jax.jit
def sinkhorn(log_x: Array, supply: Array, demand: Array) -> Array:
    """log_x[i, j] + a[i] + b[j], whose exponential has these row and column sums; NaN if none has.

    Sinkhorn's sweeps alone crawl when the result is nearly sparse, so damped Newton steps on b,
    for the shorter side, come between them.
    """
    if log_x.shape[0] < log_x.shape[1]:
        return sinkhorn(log_x.T, demand, supply).T
    found, met = _scale(*lax.stop_gradient((log_x, supply, demand)))
    # A failure is differentiated at a harmless point, so that masking it leaves no NaN behind.
    supply, demand = jnp.where(met, supply, 0), jnp.where(met, demand, 0)
    log_p = _differentiable(log_x, supply, demand, jnp.where(met, found, -jnp.inf))
    return jnp.where(met, log_p, jnp.nan)


class _Scaling(NamedTuple):
    log_p: Array  # its rows have the right sums
    damping: Array
    heat: Array  # by which log_p has been divided
    waited: Array  # rounds at this heat
    error: Array  # in units of the tolerance
    rounds: Array


def _scale(log_x: Array, supply: Array, demand: Array) -> tuple[Array, Array]:
    eps = float(jnp.finfo(log_x.dtype).eps)
    # In shares of the total, the logarithms that matter are small, and so is their rounding.
    total = jnp.sum(supply)
    supply, demand = divide(supply, total), divide(demand, total)
    tolerance = 4 * eps * (2 + jnp.log(len(supply)) - jnp.log(jnp.where(demand > 0, demand, 1)))

    def fit(log_p: Array, sums: Array, axis: int) -> Array:
        sums = jnp.expand_dims(sums, axis)
        log_p = log_p - jnp.max(log_p, axis, keepdims=True)
        log_p = log_p - jnp.log(jnp.sum(jnp.exp(log_p), axis, keepdims=True) / sums)
        return jnp.where(sums > 0, log_p, -jnp.inf)

    def newton(s: _Scaling) -> _Scaling:
        p = jnp.exp(s.log_p)
        shares, lack = divide(p, supply[:, None]), demand - jnp.sum(p, axis=0)
        b = _solve(p, shares, demand, lack, s.damping)
        # The dual's rise. The first form is accurate for short steps, and the second for long ones.
        near = jnp.log1p(matmul(shares, jnp.expm1(b)))
        far = logsumexp(s.log_p + b, axis=1) - jnp.log(supply)
        growth = jnp.where(supply > 0, jnp.where(jnp.max(jnp.abs(b)) < 1, near, far), 0)
        good = dot(demand, b) - dot(supply, growth) > dot(lack, b) / 10
        damping = jnp.clip(jnp.where(good, s.damping / 8, s.damping * 8), eps, 1)
        log_p = jnp.where(good, s.log_p + b - growth[:, None], s.log_p)
        return s._replace(log_p=log_p, damping=damping)

    def round_(s: _Scaling) -> _Scaling:
        s = run_if(s.rounds > 0, newton, s)
        # Far from the answer, heat the problem and then cool it by halves.
        rough = s.error * jnp.max(tolerance) > 0.05
        factor = jnp.where(rough, jnp.where(s.waited > 30, 2.0**-8, 1), jnp.minimum(s.heat, 2))
        sweep = lambda log_p: fit(fit(log_p, demand, 0), supply, 1)
        log_p = repeat(5, sweep, factor * s.log_p)
        errors = divide(jnp.abs(jnp.sum(jnp.exp(log_p), axis=0) - demand), tolerance * demand)
        error, waited = jnp.max(errors) + 0 * jnp.sum(errors), (factor == 1) * (s.waited + 1)
        return _Scaling(log_p, s.damping, s.heat / factor, waited, error, s.rounds + 1)

    log_p = jnp.where((supply[:, None] > 0) & (demand > 0), log_x, -jnp.inf)
    one, none = jnp.ones((), log_x.dtype), jnp.int32(0)
    start = _Scaling(log_p, one / 100, one, none, 2 * one, none)
    going = lambda s: ((s.error > 1) | (s.heat > 1)) & (s.rounds < _MOST_ROUNDS)
    end = while_loop(going, round_, start)
    met = (end.error <= 1) & (end.heat == 1) & ~jnp.any(jnp.isnan(log_x))
    return end.log_p + jnp.log(total), met


def _solve(p: Array, shares: Array, demand: Array, lack: Array, damping: Array | float) -> Array:
    """The change of b that adds `lack` to the column sums, while a keeps the row sums.

    The Hessian is a graph's Laplacian. Constants are its null space, which the outer product fills.
    """
    links = matmul(p.T, shares)
    links = links - jnp.diag(jnp.diagonal(links))
    ridge = jnp.where(demand > 0, (damping + 4 * jnp.finfo(p.dtype).eps) * demand, 1)
    hessian = jnp.diag(jnp.sum(links, axis=1) + ridge) - links
    hessian += jnp.outer(demand, divide(demand, jnp.sum(demand)))
    return solve_definite(hessian, lack)


@custom_jvp
def _differentiable(log_x: Array, supply: Array, demand: Array, found: Array) -> Array:
    return found


@_differentiable.defjvp
def _jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (_, supply, demand, found), (dlog, dsupply, ddemand, _) = primals, tangents
    log_p, support = _differentiable(*primals), found > -jnp.inf
    p = jnp.exp(log_p)
    shares = divide(p, supply[:, None])
    keep_rows = lambda d: d - jnp.sum(shares * d, axis=1, keepdims=True)
    dlog = keep_rows(jnp.where(support, dlog, 0)) + divide(dsupply, supply)[:, None]
    db = _solve(p, shares, demand, ddemand - jnp.sum(p * dlog, axis=0), 0.0)
    return log_p, jnp.where(support, dlog + keep_rows(db[None]), 0)
