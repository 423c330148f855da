"""Solutions against SCS, and gradients against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpgd.cvxpy import CvxpyLayer
from tests.cvxpy_layer.atoms import ATOMS, by_scs, problem_of


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ATOMS)
def test_each_atom_has_the_solution_of_scs_and_the_slope_of_its_differences(kind):
    problem, parameters, variables = problem_of(ATOMS[kind])
    layer, rng = CvxpyLayer(problem, parameters, variables), np.random.default_rng(0)
    draw = lambda: [rng.normal(size=p.shape) for p in parameters]
    weights = draw()

    @jax.jit
    def solved(values):
        def loss(values):
            found = layer.solve(*values)
            return sum(map(jnp.vdot, weights, found.x)), found

        return jax.grad(loss, has_aux=True)(values)

    for _ in range(3):
        values, moves = draw(), draw()
        gradients, found = solved(values)
        by_scs(problem, parameters, values)
        assert found.success
        np.testing.assert_allclose(found.value, problem.solution.opt_val, rtol=1e-8)
        moved = lambda h, v=values, m=moves: [a + h * b for a, b in zip(v, m, strict=True)]
        ahead, behind = (solved(moved(h))[1].x for h in (1e-4, -1e-4))
        for k, variable in enumerate(variables):
            np.testing.assert_allclose(found.x[k], variable.value, 0, 1e-6, err_msg=variable.name())
            slope = np.vdot(weights[k], ahead[k] - behind[k]) / 2e-4
            own = np.vdot(gradients[k], moves[k])
            np.testing.assert_allclose(own, slope, 1e-4, 1e-5, err_msg=variable.name())
