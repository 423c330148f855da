"""`along_axis` and `per_leaf`."""

import jax
import numpy as np
import optax
import pytest

from jaxpgd import along_axis, penalties, per_leaf, sets
from tests.operators.checks import close

X = np.random.default_rng(0).normal(size=(2, 3, 4))


@pytest.mark.parametrize("axis", [0, -2, (0, 2), (2, 1), (0, 1, 2)])
def test_any_axes(axis):
    expected = X / np.sqrt(np.sum(X * X, axis, keepdims=True))
    close(along_axis(sets.L2Sphere(), axis).project(X), expected)


def test_parameters_are_shared_or_per_slice():
    radii, norms = np.arange(1.0, 7.0).reshape(2, 3), np.linalg.norm(X, axis=-1)
    close(along_axis(sets.L2Sphere(radii)).project(X), X * (radii / norms)[..., None])
    close(along_axis(penalties.L2Norm(radii)).value(X), np.sum(radii * norms))
    close(along_axis(sets.L2Ball(0.0, X), 1).project(0 * X), X)
    close(along_axis(sets.L2Ball(0.0, X[0, 0])).project(X), 0 * X + X[0, 0])


def test_masks_empty_arrays_pytrees_and_functions():
    rows = along_axis(sets.Simplex())
    close(rows.project(np.array([[0, -np.inf], [1, 1]])), [[1, 0], [0.5, 0.5]])
    assert rows.project(np.zeros((0, 3))).shape == (0, 3)
    assert rows.project(np.zeros((3, 0))).shape == (3, 0)
    result = rows.project({"a": np.zeros((1, 2)), "b": np.zeros(4)})
    assert (result["a"].tolist(), result["b"].tolist()) == ([[0.5] * 2], [0.25] * 4)
    close(along_axis(optax.projections.projection_simplex).project(X), rows.project(X))


def test_a_set_stays_a_set():
    rows = along_axis(sets.Simplex())
    assert rows.contains(rows.project(X))
    assert not rows.contains(X)
    assert isinstance(per_leaf({"a": rows, "b": None}), sets.Set)
    assert not isinstance(per_leaf([rows, along_axis(penalties.L1())]), sets.Set)


def test_per_leaf_gives_each_subtree_to_its_operator():
    op = per_leaf({"free": None, "pair": sets.L2Ball(), "w": penalties.Nuclear()})
    x = {"free": -1, "pair": (3.0, np.float32(4.0)), "w": np.diag([3.0, 0.5])}
    result = jax.jit(penalties.Penalty.prox)(op, x)
    assert (result["free"], result["pair"][1].dtype) == (-1, np.float32)
    close(result["pair"], [0.6, 0.8], atol=1e-7)
    close(result["w"], np.diag([2, 0]))
    close(op.value(result), 2)
    assert op.value(x) == np.inf


def test_an_impossible_traced_parameter_of_one_part_gives_nan():
    project = jax.jit(lambda r: per_leaf([None, along_axis(sets.Simplex(r))]).project([X, X[0]]))
    assert np.isnan(project(np.array([1.0, -1.0, 1.0]))[1]).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: along_axis(sets.Simplex(), 3).project(X), ValueError, "axis"),
        (lambda: along_axis(sets.Simplex(), (0, -3)).project(X), ValueError, "axis"),
        (lambda: along_axis(sets.Simplex(), 1.0), TypeError, "axis must be an integer"),
        (lambda: along_axis(sets.Simplex([1, 2])).project(X), ValueError, "one per slice"),
        (lambda: along_axis(sets.Simplex), TypeError, "not an instance"),
        (lambda: per_leaf({"a": None}).project({"a": X, "b": X}), ValueError, "does not match"),
        (lambda: per_leaf({"a": 1.0}), TypeError, "must be a set"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
