"""A share of the published optima. `python -m benchmarks.published` runs them all."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import data, published

pytestmark = pytest.mark.skipif(not data.AVAILABLE, reason=data.WHY_MISSING)


def test_an_efficient_frontier():
    returns, variances = data.frontier(1)
    solution = jax.jit(published.least_variances)(*data.portfolio(1), returns)
    assert solution.success.all()
    assert_allclose(solution.value, variances, rtol=1e-5)


def test_maros_meszaros_problems():
    """Padded to one shape, with zero rows and with variables fixed at zero, to compile once."""
    problems = {name: data.maros_meszaros(name) for name in data.maros_meszaros_optima()}
    fits = lambda p: len(p.q) <= 100 and len(p.constraints["G"]) <= 50
    problems = {name: p for name, p in problems.items() if fits(p)}
    assert len(problems) == 23
    shapes = {"A": (75, 100), "b": 75, "G": (50, 100), "h": 50, "lower": 100, "upper": 100}
    pad = lambda v, shape: np.pad(v, [(0, extra) for extra in np.subtract(shape, v.shape)])
    solve = jax.jit(published.quadratic_program)
    for name, p in problems.items():
        constraints = {key: pad(value, shapes[key]) for key, value in p.constraints.items()}
        solution = solve(pad(p.P, 100), pad(p.q, 100), p.r, constraints)
        assert solution.success, name
        assert published.objective_error(solution.value, p.optimal) <= 1e-5, name


@pytest.mark.parametrize(("family", "dtype"), [("LIPMWALK", "float32"), ("QUADCMPC", "float64")])
def test_robots(family, dtype):
    """Zero rows that rounding violates, and singular, degenerate problems of optimum zero."""
    solution, errors = published.robots(family, dtype)
    assert solution.success.all() and errors.max() < 1e-5
