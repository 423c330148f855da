"""A function that returns a `Solution` can be exported, stored and loaded."""

import jax
import jax.numpy as jnp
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
