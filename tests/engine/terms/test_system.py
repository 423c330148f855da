"""The damping that the KKT system takes for a factor."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpgd._engine.primal_dual.proxes.program import as_equations, scaled_hessian
from jaxpgd._engine.primal_dual.system import KKTSystem, Scales
from jaxpgd._linalg.linear_maps import LinearMap


def test_it_covers_a_negative_curvature_and_is_not_tried_on_a_nan():
    def damping(curvature):
        ones, one = jnp.ones(2), jnp.ones(())
        hessian = scaled_hessian(LinearMap.of(jnp.diag(jnp.stack([curvature, 1]))), ones, ones)
        sides = as_equations(jnp.array([[0.0, 1.0]]), jnp.zeros(1))
        system = KKTSystem.of(hessian, sides, 0 * ones, jnp.ones(1))
        return system.convexified(Scales(one, one, 0 * one))[1]

    convex, concave, broken = jax.vmap(damping)(np.array([1.0, -3.0, np.nan]))
    assert convex == broken == 0
    assert 3 < concave <= 24
