"""Boxes, planes, slabs and affine sets."""

import jax
import numpy as np

from jaxpgd import sets
from tests.operators.checks import close, f32

inf = np.inf


def test_a_box_takes_infinite_bounds_and_infinite_points():
    box = sets.Box([-inf, 0, 1], [inf, inf, 1])
    close(box.project(np.array([-inf, -inf, inf])), [-inf, 0, 1])
    close(jax.jacobian(box.project)(np.ones(3)), np.diag([1, 1, 0]))


def test_a_slab_covers_the_plane_the_halfspace_and_the_whole_space():
    @jax.jit
    def run(normal, lower, upper):
        project = lambda x, *parameters: sets.Slab(*parameters).project(x)
        args = np.array([3.0, 4.0]), normal, lower, upper
        return project(*args), jax.jacrev(project, (0, 1, 2, 3))(*args)

    for normal, lower, upper, last, slope in [
        (2.0, 8.0, 8.0, 4, 0),
        (2.0, -inf, 1.0, 0.5, 0),
        (2.0, 10.0, inf, 5, 0),
        (2.0, -inf, inf, 4, 1),
        (0.0, 0.0, 0.0, 4, 1),
    ]:
        result, jacobians = run(np.array([0, normal]), lower, upper)
        close(result, [3, last])
        close(jacobians[0], np.diag([1, slope]))
        assert all(np.isfinite(jacobian).all() for jacobian in jacobians)


def test_planes_in_float32_neither_overflow_nor_cancel():
    close(sets.Hyperplane(f32(1e30, 1e30), 1e30).project(f32(1e8, 1e8)), [0.5, 0.5], atol=1e-6)
    close(sets.Halfspace(1.0, 1.0).project(f32(3e38, 3e38)), [0.5, 0.5], atol=1e-6)


def test_long_vectors_are_exact_whether_or_not_the_textbook_formula_is_safe():
    rng = np.random.default_rng(0)
    normal, x = np.float32(rng.normal(size=(2, 1000)))
    along = np.float32(np.round(8 * normal))
    cases = [(normal, x), (normal, 1e30 * x), (1e-25 * normal, x), (1e25 * normal, x)]
    cases += [(along, 2.0**12 * along + np.round(x)), (normal, x - normal), (0 * normal, x)]
    project = jax.jit(lambda normal, x: sets.Halfspace(normal, 0.0).project(x))
    batch = jax.vmap(project)(*map(np.array, zip(*cases, strict=True)))
    for (normal, x), together in zip(cases, batch, strict=True):
        a, z = np.float64(normal), np.float64(x)
        exact = z - max(a @ z, 0) / (a @ a or 1) * a
        for found in project(normal, x), together:
            close(found, exact, atol=1e-6 * np.abs(z).max())
            assert a @ found <= 1e-6 * np.abs(a) @ np.abs(found)
    assert np.isnan(project(np.where(np.arange(1000) == 7, np.float32(inf), normal), x)).all()

    a, z = rng.normal(size=(2, 300))
    close(jax.jacobian(sets.Hyperplane(a, 1.0).project)(z), np.eye(300) - np.outer(a, a) / (a @ a))


def test_a_long_vector_is_spared_neither_the_checks_nor_a_subclass():
    class Halved(sets.Hyperplane):
        def _project(self, x):
            return super()._project(x) / 2

    a, x = np.random.default_rng(0).normal(size=(2, 300))
    close(Halved(a, 0.0).project(x), (x - a @ x / (a @ a) * a) / 2)
    slab = jax.jit(lambda lower, upper, step: sets.Slab(a, lower, upper).prox(x, step))
    close(slab(-inf, inf, 1.0), x)
    for bad in (2.0, 1.0, 1.0), (np.nan, 1.0, 1.0), (inf, inf, 1.0), (0.0, 1.0, -1.0):
        assert np.isnan(slab(*bad)).all()
    close(jax.jacobian(slab, (0, 1))(1e3, inf, 1.0), [a / (a @ a), 0 * a])


def test_affine_takes_no_rows_or_repeated_rows_and_refuses_contradictions():
    x = np.array([3.0, 4.0])
    close(sets.Affine(np.zeros((0, 2)), np.zeros(0)).project(x), x)
    close(sets.Affine([[1, 0], [1, 0]], [1, 1]).project(x), [1, 4])
    assert np.isnan(sets.Affine([[1, 0], [1, 0]], [1, 2]).project(x)).all()
