"""Bound-constrained non-linear fits, on generated data.

The valleys are from More, Garbow and Hillstrom, "Testing unconstrained optimization software",
ACM TOMS 7(1), 1981, with bounds added.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

INF = np.inf


class Fit(NamedTuple):
    name: str
    fun: Callable
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    args: tuple


def fit(name, fun, x0, lower=-INF, upper=INF, args=()):
    x0 = np.array(x0, float)
    lower, upper = (np.broadcast_to(np.array(bound, float), x0.shape) for bound in (lower, upper))
    return Fit(name, fun, np.clip(x0, lower, upper), lower, upper, args)


@functools.cache
def squares(model):
    return lambda p, t, y: jnp.sum((model(p, t) - y) ** 2)


def curve(name, model, t, truth, x0, lower=-INF, upper=INF, noise=0.01):
    y = np.asarray(model(np.array(truth, float), t))
    y = y + noise * y.std() * np.random.default_rng(0).normal(size=y.shape)
    return fit(name, squares(model), x0, lower, upper, (t, y))


def exponentials(p, t):
    return jnp.exp(-t[:, None] * p[1::2]) @ p[::2]


def polynomial(p, t):
    return t[:, None] ** np.arange(len(p)) @ p


def peaks(p, t):
    return jnp.exp(-(((t[:, None] - p[1::3]) / p[2::3]) ** 2)) @ p[::3]


def saturation(p, t):
    return p[0] * (1 - jnp.exp(-p[1] * t))


def thermistor(p, t):
    return p[0] * jnp.exp(p[1] / (t + p[2]))


def dose_response(p, t):
    return p[0] + (p[1] - p[0]) / (1 + (t / p[2]) ** p[3])


def rational(p, t):
    return (p[0] + p[1] * t + p[2] * t**2) / (1 + p[3] * t + p[4] * t**2)


def oscillation(p, t):
    return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3])


def power_law(p, t):
    return p[0] * t ** -p[1] + p[2]


def rosenbrock(x, units):
    x = x / units
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def powell_scaled(x):
    return (1e4 * x[0] * x[1] - 1) ** 2 + (jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001) ** 2


def brown_scaled(x):
    return (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2


def beale(x):
    return jnp.sum((np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))) ** 2)


def wood(x):
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2


def powell_singular(x):
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def poisson(p, t, counts):
    rate = p[0] * jnp.exp(-t / p[1]) + p[2]
    return jnp.sum(rate - counts * jnp.log(rate))


def fits():
    """The problems. Call it in 64-bit mode."""
    t, ones = np.linspace(0, 1, 60), np.ones
    two, three = [2, 1, 1, 8], [1, 1, 2, 4, 1.5, 15]
    yield curve("2 exponentials", exponentials, 3 * t, two, [1, 0.5, 1, 3], 0)
    yield curve("2 exponentials, capped", exponentials, 3 * t, two, [1, 0.5, 1, 3], 0, 5)
    yield curve(
        "2 exponentials, close", exponentials, 3 * t, [1, 2, 1, 3], [2, 1, 1, 6], 0, noise=0
    )
    micro = np.array([1e-3, 1e3, 1e-3, 1e3])
    start = micro * [1, 0.5, 1, 3]
    yield curve("2 exponentials, scaled", exponentials, 3e-3 * t, micro * two, start, 0)
    yield curve("3 exponentials", exponentials, 2 * t, three, [1, 0.3, 1, 3, 1, 9], 0, noise=1e-3)
    yield curve("3 exponentials, exact", exponentials, t, three, [1, 2, 1, 5, 1, 7], 0, noise=0)
    yield curve("3 exponentials for 2", exponentials, 3 * t, two, [1, 0.5, 1, 3, 1, 20], 0, 50)
    for degree, bound in [(8, 10), (8, INF), (12, 100), (12, 1e4), (16, 50)]:
        y = np.sin(7 * t) + 0.01 * np.random.default_rng(degree).normal(size=60)
        name, x0 = f"degree {degree} within {bound:g}", np.zeros(degree + 1)
        yield fit(name, squares(polynomial), x0, -bound, bound, (t, y))
    yield fit("degree 8 on [0, 50]", squares(polynomial), np.zeros(9), -1, 1, (50 * t, t**0.5))
    pair = [1, 0.35, 0.1, 0.6, 0.6, 0.15]
    yield curve("2 peaks", peaks, t, pair, [0.5, 0.25, 0.2, 0.5, 0.75, 0.2], 0.01, 2)
    units = np.tile([1e6, 1e-3, 1e-3], 2)
    start = units * [0.5, 0.3, 0.2, 0.5, 0.7, 0.2]
    yield curve("2 peaks, scaled", peaks, 1e-3 * t, units * pair, start, 0.01 * units, 2 * units)
    yield curve("saturation", saturation, 800 * t, [240, 5.5e-4], [500, 1e-4], 0)
    yield curve("saturation, capped", saturation, 800 * t, [240, 5.5e-4], [50, 1e-2], 0, [200, 1])
    truth = [5.6e-3, 6180, 345]
    yield curve("thermistor", thermistor, 50 + 75 * t, truth, [0.02, 4000, 250], 0, noise=1e-4)
    dose, low = np.geomspace(1e-9, 1e-3, 60), [0, 0, 1e-12, 0.1]
    yield curve("dose response", dose_response, dose, [5, 100, 1e-6, 1.3], [0, 50, 1e-5, 1], low)
    yield curve("rational", rational, 10 * t, [1, 3, 0.5, 0.2, 0.8], ones(5), 0)
    yield curve("rational, wide", rational, 1e3 * t, [1, 0.1, 1e-4, 1e-2, 1e-5], ones(5) / 100, 0)
    yield curve("oscillation", oscillation, 5 * t, [2, 0.5, 6, 1], [1, 1, 5.5, 0], [0, 0, 0, -4])
    yield curve("power law", power_law, np.geomspace(1e3, 1e9, 60), [400, 0.3, 2], [10, 0.1, 0], 0)
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-t * 5) + 30).astype(float)
    yield fit("photon counts", poisson, [1e3, 5e-3, 1], 1e-6, INF, (1e-2 * t, counts))
    yield fit("Rosenbrock", rosenbrock, [-1.2, 1], -2, 2, (ones(2),))
    yield fit("Rosenbrock, cut", rosenbrock, [-1.2, 1], [-2, 1.5], INF, (ones(2),))
    units = np.array([1e-3, 1e3])
    yield fit("Rosenbrock, scaled", rosenbrock, units * [-1.2, 1], -2 * units, 2 * units, (units,))
    yield fit("Rosenbrock 30", rosenbrock, -ones(30), -2, 0.9, (ones(30),))
    units = np.geomspace(1e-3, 1e3, 30)
    yield fit("Rosenbrock 30, scaled", rosenbrock, -units, -2 * units, 2 * units, (units,))
    yield fit("Rosenbrock 200", rosenbrock, np.zeros(200), -2, 2, (ones(200),))
    yield fit("Powell, badly scaled", powell_scaled, [0, 1], 0, 20)
    yield fit("Brown, badly scaled", brown_scaled, [1, 1], 0)
    yield fit("Beale", beale, [1, 1], -4.5, 4.5)
    yield fit("Wood", wood, [-3, -1, -3, -1], -10, 10)
    yield fit("Powell, singular", powell_singular, [3, -1, 0, 1], -5, 5)
