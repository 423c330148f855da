"""The line search on the augmented Lagrangian, along an arc of proxes.

The merit has a kink wherever a row comes into play or goes out of it. A step that stopped short of
one would leave the next step as blind to that row, so the search goes on to near the minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.proxes.merit import SWAMPED, MeritModel
from jaxpgd._engine.primal_dual.proxes.rule import Merit, TestedPoint
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import all_finite, divide, dot, select
from jaxpgd._tracing.control_flow import while_loop

_LONGEST_STEP = 4  # beside the size of x
_SUFFICIENT, _LEVELLED = 1e-4, 0.5  # Armijo's share of the forecast, and Wolfe's of the slope
_MOST_TRIALS = 30


class MeritSample(NamedTuple):
    """The merit at a share of the step."""

    share: Array
    rise: Array
    slope: Array


class ArcPoint(NamedTuple):
    """A point of the arc."""

    x: Array
    point: Array  # in the image
    estimate: Array  # of the multipliers
    sample: MeritSample
    good: Array


class _Bracket(NamedTuple):
    best: ArcPoint
    low: MeritSample  # the minimum is beyond this one
    high: MeritSample  # and before this
    share: Array  # to try next
    turn: Array  # a term in the square of the share, which follows the curvature of c
    trials: Array
    going: Array


class Arc:
    """The points prox(x + t (w - s gradient) + t^2 turn, t s), for the solution w of a system."""

    def __init__(self, at: TestedPoint, merit: Merit, near: MeritModel, w: Array, d: Array) -> None:
        self.at, self.merit, self.near, self.w = at, merit, near, w
        local, self.length = at.local, peak(d / at.scaling.sizes)
        self.first = self._parts(local.value, local.x, near.point, near.estimate)
        rows = (
            jnp.abs(local.image) + local.push.terms(local.x) + jnp.abs(merit.anchor) / merit.weights
        )
        terms = dot(jnp.abs(local.gradient), jnp.abs(local.x)) + dot(jnp.abs(near.estimate), rows)
        self.noise = ROUNDING * at.model.eps * (jnp.sum(jnp.abs(self.first)) + terms)

    def search(self) -> tuple[ArcPoint, Array]:
        """The best point that was found, or else x, and the number of trials."""
        near, zero = self.near, jnp.zeros_like(self.noise)
        origin = MeritSample(zero, zero, zero)
        share = _LONGEST_STEP / jnp.maximum(self.length, _LONGEST_STEP)
        here = ArcPoint(self.at.local.x, near.point, near.estimate, origin, jnp.array(False))
        start = _Bracket(here, origin, origin, share, 0 * self.w, jnp.int32(0), self.at.wanted)
        end = while_loop(lambda search: search.going, self._narrowed, start)
        return end.best, end.trials

    def _narrowed(self, old: _Bracket) -> _Bracket:
        trial, initial, turn = self._tried(old.share, old.turn)
        sample, first, trials = trial.sample, old.trials == 0, old.trials + 1
        lower = trial.good & (~old.best.good | (sample.rise < old.best.sample.rise + self.noise))
        best = select(lower, trial, old.best)
        short = lower & (sample.slope < 0)
        low = select(
            short,
            sample,
            old.low._replace(slope=jnp.where(old.low.share > 0, old.low.slope, initial)),
        )
        high = select(short, old.high, sample)

        turns = first & (peak(turn / self.at.scaling.sizes) * old.share < self.length)
        whole = first | (old.high.share == sample.share)
        done = lower & (whole | (jnp.abs(sample.slope) <= -_LEVELLED * initial))
        going = ~done & (trials < _MOST_TRIALS)
        share = jnp.where(turns, old.share, _between(low, high, short, self.noise))
        return _Bracket(best, low, high, share, jnp.where(turns, turn, old.turn), trials, going)

    def _tried(self, t: Array, turn: Array) -> tuple[ArcPoint, Array, Array]:
        """The trial, the merit's slope towards it at x, and a better `turn` or else NaN."""
        model, local, near, x = self.at.model, self.at.local, self.near, self.at.local.x
        new = near.along(t * (self.w - near.steps * near.slope + t * turn), t)
        value, gradient, image, pull = model.first_order(new)
        point, estimate = model.subgradient(image, self.merit.anchor, self.merit.weights)
        gradient += pull(estimate)

        rise, move = jnp.sum(self._parts(value, new, point, estimate) - self.first), new - x
        before, after = (dot(g + near.normal, move) for g in (near.gradient, gradient))
        # Where rounding swamps the difference of the values, the slopes decide.
        noise_level = dot(near.estimate_noise, jnp.abs(image - local.image)) / 4
        swamp = SWAMPED * self.noise
        level = (after <= noise_level - 0.9 * before) & (-before < swamp)
        level |= t * self.length <= ROUNDING * model.eps
        good = (rise < jnp.minimum(_SUFFICIENT * before, 0) - self.noise) | (
            level & (rise <= swamp)
        )
        good &= jnp.isfinite(rise) & all_finite(gradient)

        turn = jnp.full_like(x, jnp.nan)
        if model.dense and not model.terms.affine:
            unforeseen = near.penalised(image - local.image - local.push(move))
            turn = near.response(-local.pull(unforeseen)) / (t * t)
        return (
            ArcPoint(new, point, estimate, MeritSample(t, rise, after / t), good),
            before / t,
            turn,
        )

    def _parts(self, value: Array, x: Array, point: Array, estimate: Array) -> Array:
        envelope = dot(estimate, estimate / self.merit.weights) / 2
        return jnp.concatenate([value[None], envelope[None], self.at.model.penalties(x, point)])


def _between(low: MeritSample, high: MeritSample, fell_short: Array, noise: Array) -> Array:
    """A guess at the minimum. The merit is taken to be linear up to a kink and quadratic beyond.

    If the values rule that out, or the last guess fell short, it is taken to be a V.
    """
    span, change = high.share - low.share, high.slope - low.slope
    excess = high.rise - low.rise - span * low.slope
    width = divide(2 * excess, span * change)  # of the quadratic part
    share = jnp.where(
        fell_short | (width > 1.1), 1 - width / 2, 1 - width * divide(high.slope, change)
    )
    bracketed = (high.slope > 0) & (low.slope < 0) & jnp.isfinite(share)
    share = jnp.where(excess > noise, jnp.clip(share, 1e-3, 0.95), 0.5)
    return low.share + span * jnp.where(bracketed, share, 0.3)
