"""A first-order primal-dual method, accelerated and restarted.

The iteration is Condat and Vu's, over-relaxed, with the gradient taken at a running mean as by
Chen, Lan and Ouyang. Restarts and the balance of the two steps follow PDLP.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Method, TermMethod
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.primal_dual.proxes.model import terms_of
from jaxpgd._engine.primal_dual.proxes.newton import merit_newton_step
from jaxpgd._engine.primal_dual.proxes.rule import Merit, Move, TestedPoint
from jaxpgd._linalg.probes import spectral_radius
from jaxpgd._linalg.vectors import divide, dot, select, stack
from jaxpgd._tracing.control_flow import repeat, run_if

_ITERATIONS = 32, 256  # in a step, which grows with the solve since a test costs about ten
_POWER_STEPS, _POWER_MARGIN = 24, 1.1  # the fewest for a norm, which they underestimate
_RESTART_FALL = 0.2  # restart when the error has fallen to this share,
_RESTART_SHARE = 0.36  # or when the epoch has this share of all iterations
_RELAXATION = 1.6  # times the way from a point to the result of its proxes
_INERTIA = 0.3  # the least share of a new point in the mean, beside the dual step
_LEANING = 0.35  # of the balance towards long steps in x, which is what the user is after


class _Pair(NamedTuple):
    x: Array
    y: Array

    def towards(self, other: "_Pair", share: Array | float) -> "_Pair":
        return jax.tree.map(lambda old, new: old + share * (new - old), self, other)


class _Units(NamedTuple):
    """Diagonal metrics in which C has norm 1, and the curvature of f in them."""

    primal_weights: Array
    penalty_parameter: Array
    curvature: Array

    def lengths(self, a: _Pair, b: _Pair) -> tuple[Array, Array]:
        dx, dy = a.x - b.x, a.y - b.y
        return jnp.sqrt(dot(self.primal_weights * dx, dx)), jnp.sqrt(
            dot(dy / self.penalty_parameter, dy)
        )


class _Epoch(NamedTuple):
    """The iterations since the last restart."""

    now: _Pair
    lagging: Array  # the weighted mean of x, at which the gradient is taken
    mean: _Pair
    length: Array

    @classmethod
    def at(cls, start: _Pair) -> "_Epoch":
        return cls(start, start.x, start, jnp.zeros((), start.x.dtype))


class _PrimalDualState(NamedTuple):
    epoch: _Epoch
    start: _Pair  # of the epoch
    units: _Units
    balance: Array  # the dual step
    first: Array  # the error at the restart
    total: Array  # iterations


class PrimalDual(TermMethod):
    """Gradient steps on x and prox steps on the multipliers, for large convex problems.

    It takes convex operators on affine maps of x, and forms no matrix. An iteration costs one
    gradient, one prox of each term, and one product with each map and its transpose. A step is a
    run of 32 to 256 iterations.

    >>> variation = calculus.precompose(penalties.L1(0.5), jnp.diff)
    >>> fun = lambda x: jnp.sum((x - jnp.array([0.0, 0.5, 3.0])) ** 2) / 2
    >>> print(jaxpgd.minimize(fun, jnp.zeros(3), penalty=variation, method=PrimalDual()).x.round(3))
    [0.5 0.5 2.5]
    """

    def _bind(self, problem: Problem, x0: PyTree) -> Method:
        if not terms_of(problem)._convex:
            raise TypeError(
                "PrimalDual needs convex operators, on maps that are recognised as affine. Use "
                "methods.AugmentedLagrangian, or leave method out."
            )
        return self

    def _forms_matrices(self, problem: Problem) -> bool:
        return False

    def _blank(self, x: Array, y: Array) -> _PrimalDualState:
        zero, start = jnp.zeros((), x.dtype), _Pair(x, y)
        return _PrimalDualState(
            _Epoch.at(start), start, _Units(x, y, zero), zero, zero, jnp.int32(0)
        )

    def _step(self, at: TestedPoint, state: _PrimalDualState) -> tuple[Move, _PrimalDualState]:
        here, zero = _Pair(at.local.x, at.local.y), jnp.zeros_like(state.balance)
        state = run_if(at.fresh | (not at.model.problem._quadratic), lambda s: _sized(at, s), state)
        move = Move.plain(*here, zero, jnp.int32(0))
        move, state = run_if(
            ~at.testing & at.wanted, lambda p: _first_order_step(at, p[1]), (move, state)
        )
        return run_if(
            at.testing, lambda _: merit_newton_step(at, Merit.for_the_test(at))[0], move
        ), state


def _sized(at: TestedPoint, old: _PrimalDualState) -> _PrimalDualState:
    """A fresh state, or else the old one with the curvature of f measured again."""
    local, scaling, here = at.local, at.scaling, _Pair(at.local.x, at.local.y)
    primal_weights = at.model.terms.fitted(scaling.primal_weights, jnp.mean)
    roots = jnp.sqrt(jnp.where(at.fresh, primal_weights, old.units.primal_weights))
    # An eigenvalue that the margin does not cover stands out from n others after 3 log n steps.
    count = max(_POWER_STEPS, math.ceil(3.2 * math.log(max(len(roots), 1))))
    norm_of = lambda product: (
        _POWER_MARGIN * spectral_radius(lambda v: product(v / roots) / roots, roots, count)
    )
    coupling = norm_of(lambda v: local.pull(scaling.penalty_parameter * local.push(v)))
    curvature = norm_of(local.objective_hessian)
    units = _Units(
        primal_weights,
        divide(scaling.penalty_parameter, coupling, scaling.penalty_parameter),
        curvature,
    )
    one, never = jnp.ones_like(curvature), jnp.full_like(curvature, jnp.inf)
    fresh = _PrimalDualState(_Epoch.at(here), here, units, one, never, jnp.int32(0))
    curvature = jnp.maximum(curvature, 0.7 * old.units.curvature)
    return select(at.fresh, fresh, old._replace(units=old.units._replace(curvature=curvature)))


def _iterated(at: TestedPoint, state: _PrimalDualState, epoch: _Epoch) -> tuple[_Epoch, _Pair]:
    """One iteration, which is stable if (1 / step - dual step) (2 - relaxation) > curvature / 2.

    The curvature counts with the share of x in the point where the gradient is taken. A relaxed x
    may leave the domain of g, and only a quadratic f is sure to be defined there. The pair that
    comes with the epoch is the one from the proxes.
    """
    model, units, balance, (x, y) = at.model, state.units, state.balance, epoch.now
    count = epoch.length + 1
    least = divide(_INERTIA * balance, units.curvature, 1)
    share = jnp.minimum(jnp.maximum(2 / (count + 1), least), 1)
    relaxation = _RELAXATION if model.problem._quadratic else 1
    room = 0.8 / (2 - relaxation) * share * units.curvature
    steps = 1 / (room + balance) * (1 / units.primal_weights)
    gradient = model.first_order(epoch.lagging + share * (x - epoch.lagging))[1]
    x = model.terms.first_prox(x - steps * (gradient + at.local.pull(y)), steps)
    ahead = model.terms.image(2 * x - epoch.now.x)
    landing = _Pair(x, model.subgradient(ahead, y, balance * units.penalty_parameter)[1])
    now = epoch.now.towards(landing, relaxation)
    lagging = epoch.lagging + share * (now.x - epoch.lagging)
    return _Epoch(now, lagging, epoch.mean.towards(landing, 1 / count), count), landing


def _first_order_step(at: TestedPoint, state: _PrimalDualState) -> tuple[Move, _PrimalDualState]:
    """A run of iterations, and a restart if one is due."""
    units, balance = state.units, state.balance
    count = jnp.clip(state.total // 4, *_ITERATIONS)
    epoch = repeat(count, lambda epoch: _iterated(at, state, epoch)[0], state.epoch)

    def polished(pair: _Pair) -> tuple[_Pair, Array]:
        after = _iterated(at, state, _Epoch.at(pair))[1]
        dx, dy = units.lengths(after, pair)
        return after, jnp.hypot((units.curvature + balance) * dx, dy)

    both = jax.tree.map(lambda *pair: stack(pair), epoch.now, epoch.mean)
    candidates, errors = jax.lax.map(polished, both)
    best, error = jax.tree.map(
        lambda pair: jnp.where(errors[1] < errors[0], *pair[::-1]), (candidates, errors)
    )

    total = state.total + count
    restarts = (error < _RESTART_FALL * state.first) | (
        epoch.length >= _RESTART_SHARE * total.astype(error.dtype)
    )
    dx, dy = units.lengths(best, state.start)
    ratio = jnp.where(
        (dx > 0) & (dy > 0), jnp.clip(divide(_LEANING * dy, dx * balance), 1e-2, 1e2), 1
    )
    restarted = _PrimalDualState(
        _Epoch.at(best), best, units, balance * jnp.sqrt(ratio), error, total
    )
    new = select(restarts, restarted, state._replace(epoch=epoch, total=total))

    # The curvature of f was greater on the way than where it was measured.
    good, here = jnp.isfinite(error), _Pair(at.local.x, at.local.y)
    cautious = units._replace(curvature=8 * (units.curvature + balance))
    again = state._replace(epoch=_Epoch.at(here), start=here, units=cautious)
    x, y = select(good, best, here)
    move = Move.plain(x, y, good.astype(error.dtype), count + 2)
    return move, select(good, new, again)
