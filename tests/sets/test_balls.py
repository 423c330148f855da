import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpgd import sets
from tests.operators.checks import close, f32

BALLS = [sets.L1Ball, sets.L2Ball, sets.LinfBall, lambda radius: sets.Ellipsoid(1.0, radius)]


@pytest.mark.parametrize("ball", BALLS)
def test_the_origin_radius_0_and_an_infinite_radius(ball):
    @jax.jit
    def run(x, radius):
        project = lambda x, radius: ball(radius).project(x)
        return project(x, radius), *jax.jacrev(project, (0, 1))(x, radius)

    x = np.array([1.0, 2.0])
    for point, radius, inside in [(0 * x, 1.0, 1), (x, np.inf, 1), (x, 0.0, 0), (0 * x, 0.0, 0)]:
        result, jacobian, in_radius = run(point, radius)
        close(result, inside * point)
        close(jacobian, inside * np.eye(2))
        assert np.isfinite(in_radius).all()
    close(run(x, 0.0)[2], run(x, 1e-9)[0] / 1e-9, atol=1e-6)


def test_a_long_vector_has_the_projection_and_derivatives_of_a_short_one():
    """Zeros make it long, and so send it by the quick formula wherever that is safe."""

    @functools.partial(jax.jit, static_argnums=0)
    def run(zeros, x, radius, center):
        def project(x, radius, center):
            x, center = jnp.pad(x, (0, zeros)), jnp.pad(center, (0, zeros))
            return sets.L2Ball(radius, center).project(x)[:2]

        return project(x, radius, center), jax.jacrev(project, (0, 1, 2))(x, radius, center)

    for scale in 0, 1e-30, 1, 1e30, np.nan:
        for radius in np.float32([0, 1e-35, 2, 9, np.inf, -1, np.nan]):
            given = f32(4 * scale, 4 * scale), radius, f32(scale, 0)
            short, long = (jax.tree.leaves(run(zeros, *given)) for zeros in (0, 300))
            for a, b in zip(short, long, strict=True):
                np.testing.assert_allclose(b, a, rtol=1e-5, atol=1e-7 * np.abs(a).max())
    close(run(300, f32(4, 4), np.float32(2), f32(1, 0))[0], [2.2, 1.6], atol=1e-6)


@pytest.mark.parametrize("scale", [1e20, 8e37])
def test_float32_does_not_overflow(scale):
    x = f32(3 * scale, 4 * scale)
    for op in (sets.L2Ball(), sets.L2Sphere(), sets.Ellipsoid(1.0)):
        close(op.project(x), [0.6, 0.8], atol=1e-6)
    close(sets.L1Ball().project(x), [0, 1])


def test_a_sphere_is_reached_from_its_center_and_from_very_near_it():
    close(sets.L2Sphere(2.0, 1.0).project(f32(1, 1)), [3, 1])
    close(sets.L2Sphere().project(f32(3e-30, -4e-30)), [0.6, -0.8], atol=1e-6)
    close(sets.L1Sphere(2.0).project(f32(0, 0)), [1, 1])
    close(sets.L1Sphere(0.0).project(f32(1, -2)), [0, 0])


def test_contains_allows_for_rounding_and_no_more():
    ball = sets.L2Ball(1e-8)
    assert ball.contains(ball.project(f32(3, 4)))
    assert not ball.contains(f32(1.01e-8, 0))
    assert ball.contains(f32(1.01e-8, 0), tol=1e-9)
    assert not ball.contains(f32(np.nan, 0))
