"""NIST's 27 non-linear regressions, from both of their starts, in float64 and in float32.

A success is false if SciPy, in float64, then moves a parameter by 1%.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp

import jaxpgd
from benchmarks import data


def _rational(b, x, terms):
    return jnp.polyval(b[:terms][::-1], x) / (1 + x * jnp.polyval(b[terms:][::-1], x))


def _waves(b, x):
    wave = lambda c, s, period: (
        c * jnp.cos(2 * np.pi * x / period) + s * jnp.sin(2 * np.pi * x / period)
    )
    return b[0] + wave(b[1], b[2], 12) + wave(b[4], b[5], b[3]) + wave(b[7], b[8], b[6])


def _peaks(b, x):
    peak = lambda height, centre, width: height * exp(-((x - centre) ** 2) / width**2)
    return b[0] * exp(-b[1] * x) + peak(*b[2:5]) + peak(*b[5:])


# By the start of the problem's name.
MODELS = {
    "Bennett": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _waves,
    "Eckerle": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _peaks,
    "Hahn": lambda b, x: _rational(b, x, 4),
    "Kirby": lambda b, x: _rational(b, x, 3),
    "Lanczos": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": lambda b, x: _rational(b, x, 4),
}


def fits(name, dtype):
    """For each start: the status, the steps, the error and how far the polish moves."""
    (model,) = [model for key, model in MODELS.items() if name.startswith(key)]
    starts, certified, y, inputs = data.regression(name)
    residuals = lambda b, y, inputs: model(b, *inputs) - y
    in_double = [jax.jit(f) for f in (residuals, jax.jacfwd(residuals))]
    for start in starts:
        args = y.astype(dtype), inputs.astype(dtype)
        with warnings.catch_warnings(action="ignore", category=jaxpgd.ConvergenceWarning):
            fun = lambda b, *args: jnp.sum(residuals(b, *args) ** 2)
            solution = jaxpgd.minimize(fun, start.astype(dtype), args)
        b, moved = np.asarray(solution.x, float), np.nan
        if solution.success:
            options = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "x_scale": "jac"}
            polished = scipy.optimize.least_squares(
                in_double[0], b, in_double[1], args=(y, inputs), **options
            ).x
            moved = np.max(np.abs(b / polished - 1))
        if name.startswith("Lanczos"):  # whose terms may come in any order
            b = b.reshape(3, 2)[np.argsort(b[1::2])].ravel()
        error = np.max(np.abs(b / certified - 1))
        yield jaxpgd.Status(int(solution.status)), int(solution.steps), error, moved


def main(names=(), dtypes=(np.float64, np.float32)):
    for dtype in dtypes:
        print(f"\nNIST's regressions in {dtype.__name__}")
        rows = []
        for name in names or data.regressions():
            with jax.enable_x64():
                both = list(fits(name, dtype))
            line = "{0.name:10}{1:6} steps  error {2:7.1e}  polish {3:7.1e}"
            print(f"  {name:10}" + "   ".join(line.format(*row) for row in both), flush=True)
            rows += both
            jax.clear_caches()
        statuses, _, errors, moves = map(np.array, zip(*rows, strict=True))
        print(
            f"  Of {len(rows)}: {np.sum(errors <= 1e-6)} right to 6 digits, "
            f"{np.sum(statuses == 0)} converged, {np.sum(moves >= 0.01)} falsely so."
        )
