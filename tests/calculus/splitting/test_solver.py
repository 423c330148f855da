"""The prox of several terms on hard input, against closed forms and independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from jaxpgd import calculus, penalties, sets


def lens(shift, radius=5.0):
    """Two discs. If shift is 4, they cross at (0, 3) and (0, -3)."""
    center = jnp.array([1.0, 0.0], jnp.result_type(shift)) * shift
    return sets.Intersection(sets.L2Ball(radius, center), sets.L2Ball(radius, -center))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_any_distance_any_units_and_one_empty_problem(dtype, accuracy):
    distance = np.array([10, 1e3, 1e8, 1e18, 10, 10, 10], dtype)
    unit = np.array([1, 1, 1, 1, 1e-20, 1e20, 1], dtype)
    shift = np.array([4, 4, 4, 4, 4, 4, 5.5], dtype)

    @jax.jit
    @jax.vmap
    def project(distance, unit, shift):
        x = jnp.array([0.2, 1.0], dtype) * distance * unit
        return lens(shift * unit, 5 * unit).project(x) / unit

    result = project(distance, unit, shift)
    assert result.dtype == dtype
    assert_allclose(result[:-1], np.tile([0, 3], (6, 1)), atol=accuracy)
    assert np.isnan(result[-1]).all()


def test_a_failure_is_nan_and_adds_nothing_to_a_gradient_if_masked():
    # Discs that only touch have no multipliers, so the solve can't finish.
    height = lambda radius, shift: lens(shift, radius).project(jnp.array([0.0, 9.0]))[1]
    heights = lambda radius: jax.vmap(height, (None, 0))(radius, jnp.array([4.0, 5.0]))
    value, pull = jax.vjp(heights, 5.0)
    assert_allclose(value, [3, np.nan])
    assert_allclose(pull(jnp.array([1.0, 0.0]))[0], 5 / 3)


def test_anisotropic_variation_of_an_image_whose_multipliers_are_not_unique():
    image = np.random.default_rng(0).normal(size=(8, 8))
    D = np.diff(np.eye(8), axis=0)
    K = np.vstack([np.kron(D, np.eye(8)), np.kron(np.eye(8), D)])

    def reference(weight):
        y = lsq_linear(K.T, image.ravel(), (-weight, weight), method="bvls", tol=1e-15).x
        return image - (K.T @ y).reshape(8, 8)

    def denoise(gain):
        differences = lambda x: [gain * jnp.diff(x["image"], axis=axis) for axis in (0, 1)]
        return calculus.precompose(penalties.L1(1e-6), differences).prox({"image": image})["image"]

    result, slope = jax.jit(lambda gain: jax.jvp(denoise, (gain,), (1e6,)))(3e5)
    assert_allclose(result, reference(0.3), atol=1e-11)
    assert_allclose(slope, (reference(0.3 + 1e-6) - reference(0.3 - 1e-6)) / 2e-6, atol=1e-6)


def test_a_set_on_rows_that_are_repeated_zero_and_unevenly_scaled():
    K, upper = np.array([[1e6, 1e6], [0, 0], [1e-6, -1e-6], [1, 1]]), np.array([1e6, 1, 0, 1])
    wedge = lambda upper: calculus.precompose(sets.Box(upper=upper), K)
    assert isinstance(wedge(upper), sets.Set)
    project = lambda upper: wedge(upper).project(jnp.array([5.0, 1.0]))
    along = jax.jit(lambda direction: jax.jvp(project, (upper,), (direction,)))
    point, together = along(np.array([1e6, 0, 0, 1]))
    assert_allclose([point, together], 0.5, atol=1e-12)
    # Moving one copy of a row is a kink: the slope is 0 on one side and 0.5 on the other.
    _, apart = along(np.array([0.0, 0, 0, 1]))
    assert np.all((apart >= 0) & (apart <= 0.5))


def test_an_infinite_entry_is_a_mask_if_a_set_takes_it_so():
    x = jnp.array([2.0, 1.0, -jnp.inf])
    both = sets.Intersection(sets.Simplex(), sets.L2Ball(np.hypot(0.6, 0.4)))
    assert_allclose(both.project(x), [0.6, 0.4, 0], atol=1e-12)
    # Here an entry of -20 would still get a share.
    both = sets.Intersection(sets.Simplex(), sets.L2Ball(np.hypot(0.51, 0.49)))
    assert_allclose(both.project(x), [0.51, 0.49, 0], atol=1e-10)
    assert np.isnan(lens(4.0).project(x[1:])).all()


def test_a_long_float32_vector_keeps_its_digits():
    """The projection of x onto the simplex and a ball is that of a shrunken x onto the simplex."""
    x = np.random.default_rng(3).normal(size=10_000)
    above = np.maximum(x - 0.3, 0)
    expected = above / above.sum()
    both = sets.Intersection(sets.Simplex(), sets.L2Ball(np.linalg.norm(expected)))
    assert_allclose(both.project(x.astype(np.float32)), expected, atol=2e-6)


def test_a_map_that_closes_over_a_shared_value_in_a_shard_map():
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))

    def first_entries(gain):
        variation = calculus.precompose(penalties.L1(0.25), lambda x: gain * jnp.diff(x))
        prox = jax.shard_map(
            variation.prox, mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch")
        )
        return prox(jnp.array([0.0, 2.0, 1.0, 5.0]))[::2].sum()

    assert_allclose(jax.jit(jax.value_and_grad(first_entries))(1.0), [1.5, 0.5])
