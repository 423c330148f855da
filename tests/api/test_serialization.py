"""The library's objects can be exported, stored and loaded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization
from numpy.testing import assert_allclose

import jaxpgd


def test_a_solution_with_its_history_survives_the_round_trip():
    def solve(c):
        options = {"method": jaxpgd.methods.FISTA(), "history": "iterates", "max_steps": 20}
        return jaxpgd.minimize(lambda x: (x["a"] - c) ** 2, {"a": 0.0}, **options)

    stored = jax.export.export(jax.jit(solve))(jnp.array(2.0)).serialize()
    solution = jax.export.deserialize(stored).call(jnp.array(2.0))
    assert isinstance(solution, jaxpgd.Solution) and solution.success
    assert_allclose([solution.x["a"], solution.history.x["a"][solution.steps - 1]], 2)


def test_flax_stores_operators_solutions_and_states():
    solver = jaxpgd.Solver(lambda x: (x - 1) ** 2, method=jaxpgd.methods.ProximalGradient(0.25))
    state = solver.step(solver.init(0.0))
    stored = {
        "sets": jaxpgd.along_axis(jaxpgd.sets.Box(np.zeros(2), 1.0)),
        "state": state,
        "solution": solver.solution(state),
    }
    blank, data = jax.tree.map(np.zeros_like, stored), serialization.to_bytes(stored)
    jax.tree.map(np.testing.assert_array_equal, serialization.from_bytes(blank, data), stored)
    with pytest.raises(ValueError, match="has the leaves"):
        serialization.from_bytes(blank | {"sets": jaxpgd.sets.Simplex()}, data)
