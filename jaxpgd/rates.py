"""The classical guarantees as numbers: the step, the bound after K steps, and the steps needed.

L is the Lipschitz constant of grad f, mu the strong convexity of f, B a bound on its
subgradients, and R = |x0 - x*| unless said. F = f + h, with h convex. Constants may be traced,
except where a number of steps is asked for.

>>> rate = convex(L=4.0, R=1.0)
>>> print(rate.step(), rate.bound(100), rate.steps(1e-3))
0.25 0.02 2000
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpgd._base.layout import real
from jaxpgd._tracing.tracers import is_concrete

__all__ = [
    "Rate",
    "accelerated",
    "backtracking_step",
    "contraction",
    "convex",
    "mirror_descent",
    "nonconvex",
    "proximal_point",
    "strongly_convex",
    "strongly_convex_subgradient",
    "subgradient",
    "sufficient_decrease",
]


@dataclasses.dataclass(frozen=True)
class Rate:
    """A guarantee that tightens with the number of steps K."""

    quantity: str
    """What is bounded."""
    _step: Callable[[Any], Any] = dataclasses.field(repr=False)
    _bound: Callable[[Any], Any] = dataclasses.field(repr=False)
    _needs_horizon: bool = dataclasses.field(default=False, repr=False)

    def step(self, K: ArrayLike | None = None) -> Any:
        """The step to give the method: a number or a schedule. Some depend on the planned K."""
        if K is None and self._needs_horizon:
            raise TypeError("This step depends on the number of steps: call step(K).")
        return self._step(K if K is None else _constant(K, "K", positive=True))

    def bound(self, K: ArrayLike) -> Any:
        """The bound after K steps, for one K or an array. It is infinite if none holds yet."""
        K = _constant(K, "K")
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._bound(K)

    def steps(self, accuracy: float) -> int:
        """The least K whose bound is at most `accuracy`."""
        accuracy = _constant(accuracy, "accuracy", positive=True)
        first = self.bound(1)
        if not is_concrete((accuracy, first)) or np.ndim(accuracy) or np.ndim(first):
            raise TypeError("steps needs single numbers that are not traced.")
        low, high = -1, 1
        while not self.bound(float(high)) <= accuracy:
            if high > 1e300:
                raise ValueError(f"No number of steps reaches an accuracy of {accuracy}.")
            low, high = high, 2 * high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.bound(float(middle)) <= accuracy else (middle, high)
        return high


def sufficient_decrease(L: ArrayLike, step: ArrayLike) -> Any:
    """The c in F(x) - F(x+) >= c |G|^2 for a proximal gradient step: t (1 - L t / 2).

    It is positive for t < 2 / L and greatest at 1 / L. f need not be convex.

    >>> print(sufficient_decrease(L=2.0, step=0.5))
    0.25
    """
    L, step = _constant(L, "L"), _constant(step, "step", positive=True)
    return step * (1 - L * step / 2)


def backtracking_step(
    L: ArrayLike, initial: ArrayLike = 1.0, alpha: ArrayLike = 0.5, beta: ArrayLike = 0.5
) -> Any:
    """The shortest step that `Backtracking` can accept: min(initial, 2 beta (1 - alpha) / L).

    >>> print(backtracking_step(L=10.0))
    0.05
    """
    L, initial = _constant(L, "L", positive=True), _constant(initial, "initial", positive=True)
    alpha = _constant(alpha, "alpha", positive=True, below=1)
    beta = _constant(beta, "beta", positive=True, below=1)
    longest = 2 * beta * (1 - alpha) / L
    return _numpy(initial, longest).minimum(initial, longest)


def nonconvex(L: ArrayLike, gap: ArrayLike) -> Rate:
    """`ProximalGradient(1/L)`: min over k <= K of |x_{k+1} - x_k| <= sqrt(2 gap / (L (K + 1))).

    `gap` is F(x0) - F*. Seeing the move from x_K takes K + 1 steps.

    >>> print(nonconvex(L=2.0, gap=1.0).bound(99))
    0.1
    """
    L, gap = _constant(L, "L", positive=True), _constant(gap, "gap")
    return Rate("min |x_{k+1} - x_k|", lambda K: 1 / L, lambda K: (2 * gap / (L * (K + 1))) ** 0.5)


def convex(L: ArrayLike, R: ArrayLike) -> Rate:
    """`ProximalGradient(1/L)` on a convex f: F(x_K) - F* <= L R^2 / (2K).

    >>> convex(L=1.0, R=1.0).steps(0.01)
    50
    """
    L, R = _constant(L, "L", positive=True), _constant(R, "R")
    return Rate("F(x_K) - F*", lambda K: 1 / L, lambda K: _over(L * R**2, 2 * K))


def accelerated(L: ArrayLike, R: ArrayLike) -> Rate:
    """`FISTA(1/L, restart=False)` on a convex f: F(x_K) - F* <= 2 L R^2 / (K + 1)^2.

    >>> accelerated(L=1.0, R=1.0).steps(0.01)
    14
    """
    L, R = _constant(L, "L", positive=True), _constant(R, "R")
    # At K = 0 the formula is false when a constraint is active.
    bound = lambda K: _over(2 * L * R**2, (K + 1) ** 2 * (K > 0))
    return Rate("F(x_K) - F*", lambda K: 1 / L, bound)


def strongly_convex(L: ArrayLike, mu: ArrayLike, R: ArrayLike) -> Rate:
    """`ProximalGradient(1/L)` on a strongly convex f: |x_K - x*|^2 <= (1 - mu/L)^K R^2.

    >>> print(strongly_convex(L=2.0, mu=1.0, R=2.0).bound(3))
    0.5
    """
    (L, mu), R = _curvature_bounds(L, mu), _constant(R, "R")
    return Rate("|x_K - x*|^2", lambda K: 1 / L, lambda K: _decay(mu / L, K) * R**2)


def contraction(L: ArrayLike, mu: ArrayLike, R: ArrayLike) -> Rate:
    """`ProximalGradient(2/(L + mu))`, f strongly convex: |x_K - x*| <= ((L - mu)/(L + mu))^K R.

    >>> print(contraction(L=3.0, mu=1.0, R=1.0).bound(2))
    0.25
    """
    (L, mu), R = _curvature_bounds(L, mu), _constant(R, "R")
    return Rate("|x_K - x*|", lambda K: 2 / (L + mu), lambda K: _decay(2 * mu / (L + mu), K) * R)


def subgradient(B: ArrayLike, R: ArrayLike) -> Rate:
    """`Subgradient(R / (B sqrt K))` on a convex f over a set: f(mean) - f* <= R B / sqrt K.

    >>> rate = subgradient(B=2.0, R=1.0)
    >>> print(rate.step(100), rate.bound(100))
    0.05 0.2
    """
    B, R = _constant(B, "B", positive=True), _constant(R, "R", positive=True)
    return Rate("f(mean) - f*", lambda K: R / (B * K**0.5), lambda K: _over(R * B, K**0.5), True)


def strongly_convex_subgradient(B: ArrayLike, mu: ArrayLike) -> Rate:
    """`Subgradient` with steps 1 / (mu (k + 1)): f(mean) - f* <= B^2 (1 + ln K) / (2 mu K).

    >>> rate = strongly_convex_subgradient(B=1.0, mu=0.5)
    >>> print(rate.step()(3), rate.bound(1))
    0.5 1.0
    """
    B, mu = _constant(B, "B"), _constant(mu, "mu", positive=True)
    bound = lambda K: _over(B**2 * (1 + _numpy(K).log(K)), 2 * mu * K)
    return Rate("f(mean) - f*", lambda K: lambda k: 1 / (mu * (k + 1)), bound)


def mirror_descent(B: ArrayLike, R: ArrayLike, rho: ArrayLike = 1.0) -> Rate:
    """`MirrorDescent((2R/B) sqrt(rho/K), average=True)`: f(mean) - f* <= 2 R B / sqrt(rho K).

    The mirror map is rho-strongly convex in some norm, B bounds subgradients in its dual, and R^2
    is the largest divergence from x0. For entropy from the centre of the unit simplex in d
    dimensions, rho = 1, B bounds the largest entry, and R = sqrt(ln d).

    >>> print(mirror_descent(B=1.0, R=2.0).bound(400))
    0.2
    """
    B, R = _constant(B, "B", positive=True), _constant(R, "R", positive=True)
    rho = _constant(rho, "rho", positive=True)
    step = lambda K: 2 * R / B * (rho / K) ** 0.5
    return Rate("f(mean) - f*", step, lambda K: _over(2 * R * B, (rho * K) ** 0.5), True)


def proximal_point(step: ArrayLike, R: ArrayLike) -> Rate:
    """`ProximalPoint(t)` on a convex F, for any t: F(x_K) - F* <= R^2 / (2 t K).

    >>> proximal_point(step=10.0, R=1.0).steps(0.01)
    5
    """
    step, R = _constant(step, "step", positive=True), _constant(R, "R")
    return Rate("F(x_K) - F*", lambda K: step, lambda K: _over(R**2, 2 * step * K))


def _constant(value: Any, name: str, positive: bool = False, below: float = math.inf) -> Any:
    """`value` in float64, or if it is traced, with NaN where it is impossible."""
    value = real(np.asarray(value) if isinstance(value, list | tuple | range) else value, name)
    value = np.asarray(value, float)[()] if is_concrete(value) else value
    possible = (value > 0 if positive else value >= 0) & (value < below)
    wanted = "positive" if positive else "at least 0"
    limit = "finite" if below == math.inf else f"below {below}"
    return _required(value, possible, f"{name} must be {wanted} and {limit}")


def _curvature_bounds(L: Any, mu: Any) -> tuple[Any, Any]:
    L, mu = _constant(L, "L", positive=True), _constant(mu, "mu", positive=True)
    return L, _required(mu, mu <= L, "mu must not exceed L")


def _required(value: Any, holds: Any, message: str) -> Any:
    if not is_concrete(holds):
        return jnp.where(holds, value, jnp.nan)
    if not np.all(holds):
        raise ValueError(f"{message}, but is {value}.")
    return value


def _numpy(*values: Any) -> Any:
    """NumPy where it will do, since its float64 does not depend on JAX's mode."""
    return np if is_concrete(values) else jnp


def _over(a: Any, b: Any) -> Any:
    """a / b, and infinite where b is zero."""
    return _numpy(a, b).where(b == 0, math.inf, a / b)[()]


def _decay(share: Any, K: Any) -> Any:
    """(1 - share)^K, also for a share that is lost in the rounding of 1."""
    xp = _numpy(share, K)
    return xp.where(share < 1e-3, xp.exp(K * xp.log1p(-share)), (1 - share) ** K)[()]
