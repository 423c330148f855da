"""Nonlinear programs with published optima, and the example."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from benchmarks import nonlinear
from examples import trajectory
from jaxpgd import Status, methods

# From its start, this ends at another stationary point.
LOCAL = {"16": 23.144661}
NO_MULTIPLIERS = "13"


@pytest.mark.parametrize("size", [2, 3, 4, 5])
@pytest.mark.slow
def test_small_programs_reach_their_optima(size):
    for program, found in nonlinear.outcomes(size):
        if program.name == NO_MULTIPLIERS:
            assert found.status in (Status.STALLED, Status.MAX_STEPS)
            continue
        assert found.success, program.name
        expected = LOCAL.get(program.name, program.optimum)
        assert_allclose(found.value, expected, rtol=1e-7, atol=1e-7, err_msg=program.name)


@pytest.mark.parametrize("method", [None, methods.AugmentedLagrangian()], ids=["default", "proxes"])
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.slow
def test_small_programs_reach_their_optima_in_float32(size, method, monkeypatch):
    monkeypatch.setattr(jaxpgd, "minimize", functools.partial(jaxpgd.minimize, method=method))
    monkeypatch.setattr(nonlinear, "solver", nonlinear.solver.__wrapped__)
    with jax.enable_x64(False):
        outcomes = nonlinear.outcomes(size)
    if method is None and size == 2:
        # Its radius is ten units in the last place. It may stall, but must not succeed outside.
        _, found = outcomes.pop([p.name for p, _ in outcomes].index("a small disc far away"))
        assert found.status == Status.STALLED or np.abs(found.x - 9999.993).max() < 0.01
    at_best = [
        found.success and nonlinear.is_as_low(found.value, p.optimum, 1e-3) for p, found in outcomes
    ]
    assert len(outcomes) - sum(at_best) <= (3 if method and size == 2 else 1)


@pytest.mark.slow
def test_the_cars_reach_their_goals_around_the_obstacle(tmp_path):
    with jax.enable_x64(False):
        plans = trajectory.main(tmp_path / "trajectory.png")
        starts, goals = trajectory.journeys(24)
        paths = np.asarray(jax.vmap(trajectory.simulate)(plans.x, starts))[..., :2]
    assert plans.success.all()
    assert_allclose(paths[:, -1], goals, atol=1e-4)
    assert_allclose(np.linalg.norm(paths, axis=2).min(), trajectory.RADIUS, atol=1e-4)
