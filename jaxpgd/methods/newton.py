"""Semismooth Newton steps, kept safe by damping."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.method import Iterate, Method, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import condition_number, is_dense, measure_curvature
from jaxpgd._linalg.reductions import peaks, totals
from jaxpgd._linalg.vectors import divide, select
from jaxpgd._tracing.control_flow import run_if, while_loop
from jaxpgd.methods.adaptive import Sample, is_usable, noise_terms
from jaxpgd.methods.model import Model

_CORRECTIONS = 8  # the most gradient steps after a poor Newton step
_EXACT = 1e-3  # the share of its promise by which a model may err, and still be followed far
_FAITHFUL = 0.1  # the most by which a model may miss the change in the gradient, relative


class _State(NamedTuple):
    damping: Array  # relative to the largest curvature
    mismatch: Array  # between the last model and f, relative
    faithful: Array  # whether that was slight, but for the damping
    settled: Array  # whether that model's minimum was found
    spread: Array  # the ratio of its longest step to its shortest


class Newton(Method):
    """Semismooth Newton on the residual x - prox(x - s grad f(x)), for any operator.

    Each step minimises a quadratic model of f plus h, and is accepted if the objective falls by
    a share of what the model promised. If not, the model is damped, which in the limit gives a
    proximal-gradient step. So f is only evaluated at feasible points, and need not be convex.

    `dense=True` factorises the Hessian, `False` uses conjugate gradients on its products, and
    `None` factorises up to 128 variables.

    >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> box = sets.Box(upper=0.5)
    >>> jaxpgd.minimize(valley, jnp.zeros(2), constraint=box, method=Newton()).x.round(4)
    Array([0.5 , 0.25], dtype=float32)
    """

    dense: bool | None = static(default=None)

    _nature = Nature(unrolls=False, estimates_error=True, bulky=True)

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        zero, yes = jnp.zeros((), iterate.x.dtype), jnp.array(True)
        if is_dense(iterate.x, self.dense):
            return _State(zero, zero, yes, yes, zero)
        # Conjugate gradients would run to their limit on a singular Hessian.
        return _State(jnp.minimum(iterate._estimate, 0.01), zero, yes, yes, zero)

    def update(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Iterate, _State]:
        x = iterate.x
        value, gradient, hessian = problem._second_order(x)
        curvature = measure_curvature(problem, x, gradient, hessian, self.dense)
        step, root = curvature.step, jnp.sqrt(curvature.step)
        model = Model(problem, x, gradient, curvature, state.damping)
        found = model.minimize(iterate, jnp.minimum(state.mismatch, 0.01))

        move = found.x - x
        bent = curvature.product(move)
        new_value, new_gradient = problem.value_and_grad(found.x)
        surprise = new_gradient - gradient - bent

        missed = root * surprise - state.damping * move / root
        slope, bound, bend, trapezoid, length, noise, size, missed, unforeseen, foreseen = totals(
            gradient * move,
            (gradient + found.subgradient) * move,
            bent * move / 2,
            surprise * move / 2,
            move * (move / step),
            noise_terms(problem, Sample(x, value, gradient), step),
            jnp.abs(new_gradient),
            jnp.abs(missed),
            jnp.abs(root * surprise),
            jnp.abs(root * bent),
        )

        # Each difference of values that rounding would swamp is taken from gradients instead.
        before, after = problem.penalty(x), problem.penalty(found.x)
        linear = slope + after - before
        resolved = jnp.abs(linear) > noise + 16 * problem._eps * jnp.abs(after)
        promised = -jnp.where(resolved, linear, bound) - bend
        error = new_value - value - slope - bend
        error = jnp.where(jnp.abs(error) > noise, error, trapezoid)

        usable = is_usable(new_value, size)
        if problem._operator._convex and not problem._quadratic:
            poor = usable & (promised > noise) & (error > 0.25 * promised) & ~found.at_rest
            trial, goal = Sample(found.x, new_value, new_gradient), value + before - promised
            point, warm, error = _descend(
                problem, trial, found.warm, step, error, goal, promised, poor
            )
            found = found._replace(x=point, warm=warm)
        if not problem._quadratic:
            usable &= ~(_is_leap(x, move) & (jnp.abs(error) > noise + _EXACT * promised))
            # Rounding can leave f finite right on a barrier, from which the way back is long.
            usable &= problem._eps**0.5 * missed <= foreseen + totals(jnp.abs(root * gradient))[0]
        accept = usable & (found.at_rest | ((promised > 0) & (error <= 0.9 * promised)))
        good = accept & (error <= 0.25 * promised)

        # The damping that would have foreseen the error, within limits.
        excess = jnp.clip(jnp.where(usable, 2 * error, jnp.inf), promised, 16 * promised)
        raised = 2 * state.damping + jnp.nan_to_num(excess / length, posinf=0)
        damping = jnp.where(good & found.converged, 0.1, 1) * state.damping
        damping = jnp.where(accept, damping, raised)
        failed = found.indefinite | (~accept & ~(promised > 0))
        damping = jnp.where(failed, jnp.maximum(10 * state.damping, problem._eps**0.5), damping)

        # The share of this move that the next one is likely to have.
        mismatch = jnp.where(missed < foreseen, missed / foreseen, 1)
        left = jnp.where(found.converged, mismatch, 1) * jnp.abs(move)
        change = jnp.where(found.at_rest, 0, left + jnp.abs(found.residual))
        longest, stiffest = peaks(step / (1 + state.damping), (1 + state.damping) / step)
        iterate = iterate.advance(
            found.x,
            divide(1.0, stiffest, 1.0),
            found.warm,
            accept=accept,
            evaluations=2 + (found.products if curvature.matrix is None else x.size),
            change=change,
        )
        if curvature.matrix is not None and problem._operator._convex:
            # The model has to hold for f, or its condition number says nothing of the error.
            last = accept & (mismatch < _FAITHFUL) & (iterate._estimate <= iterate._target)
            unknown = jnp.full_like(mismatch, jnp.inf)
            iterate = iterate._replace(
                _condition=run_if(last, lambda _: condition_number(curvature), unknown)
            )
        settled = found.converged | found.indefinite
        faithful = problem._quadratic | (unforeseen <= _FAITHFUL * foreseen)
        return iterate, _State(damping, mismatch, faithful, settled, longest * stiffest)


def _is_leap(x: Array, move: Array) -> Array:
    """Whether the entries change by more than their own sizes, on the geometric mean.

    An entry with little effect may else be sent onto a plateau, as the others pay for the step.
    """
    (spread,) = totals(jnp.log1p(jnp.abs(divide(move, x))))
    return spread > x.size * math.log(2)


def _descend(
    problem: Problem,
    trial: Sample,
    warm: PyTree,
    step: Array,
    error: Array,
    goal: Array,
    promised: Array,
    needed: Array,
) -> tuple[Array, PyTree, Array]:
    """A point, its warm state and its `error` above the `goal`, after a few gradient steps.

    A straight step along a curved valley ends up its wall, from which these quickly come down.
    """

    def descend(carry: tuple[Sample, PyTree, Array, Array]) -> tuple[Sample, PyTree, Array, Array]:
        old, warm, error, left = carry
        x, new_warm = problem.prox_from(old.x - step * old.gradient, step, warm)
        new = Sample.at(problem, x)
        less = new.value + problem.penalty(x) - goal
        useful = (
            is_usable(new.value, new.gradient)
            & (less < 0.75 * error)
            & ~_is_leap(trial.x, x - trial.x)
        )
        new, warm, error = select(useful, (new, new_warm, less), (old, warm, error))
        return new, warm, error, jnp.where(useful & (error > promised / 4), left - 1, 0)

    start = trial, warm, error, jnp.where(needed, _CORRECTIONS, 0)
    end, warm, error, _ = while_loop(lambda carry: carry[3] > 0, descend, start)
    return end.x, warm, error
