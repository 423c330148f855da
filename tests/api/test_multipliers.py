"""Lists of constraints, `Solution.multipliers`, warm starts, and which loop a problem goes to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from examples import control
from jaxpgd import Status, derivatives, methods, penalties, sets

C = np.array([2.0, 0.5, -1.0])
TRIANGLE = sets.Polyhedron(G=np.ones((1, 3)), h=1.0, lower=0.0)


def nearest(c=C, x0=(0.0, 0.0, 0.0), **options):
    x0 = np.array(x0) if isinstance(x0, tuple) else x0
    return jaxpgd.minimize(lambda x: jnp.sum((x - c) ** 2) / 2, x0, **options)


def test_a_lone_set_has_its_normal_vector_with_derivatives():
    price = lambda r: nearest(constraint=[sets.L2Ball(r)], method=methods.FISTA()).multipliers
    (normal,), (change,) = jax.jit(lambda r: jax.jvp(price, (r,), (1.0,)))(1.0)
    direction = C / np.linalg.norm(C)
    assert_allclose([normal, change], [C - direction, -direction], atol=1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [None, methods.FISTA()], ids=["default", "FISTA"])
def test_each_set_of_a_list_gets_its_share(method):
    region = sets.Halfspace(1.0, 1.0), sets.NonNegative(), sets.Box(-1, 0.75)
    found = nearest(constraint=region, method=method)
    assert_allclose(found.x, [0.75, 0.25, 0], atol=1e-8)
    assert_allclose(found.multipliers, [[0.25] * 3, [0, 0, -1.25], [1, 0, 0]], atol=1e-8)


def test_a_bound_gets_what_the_penalty_leaves():
    options = {"constraint": sets.Box(0, 1), "penalty": penalties.L1(0.75)}
    assert_allclose(nearest(method=methods.FISTA(), **options).multipliers, [0.25, 0, -0.25])


def test_multipliers_that_are_not_known_are_none():
    like = lambda **options: jax.eval_shape(lambda: nearest(method=methods.FISTA(), **options))
    assert like().multipliers is None
    assert like(constraint=[]).multipliers == ()
    assert like(constraint=sets.L2Ball(), penalty=penalties.L1()).multipliers is None


def test_warm_starts_in_a_scan_outlive_a_failure():
    def step(last, c):
        found = nearest(c, last, constraint=TRIANGLE, max_steps=20, history=True)
        return found, found

    def run(cs):
        like = jax.eval_shape(lambda: step(np.zeros(3), C)[0])
        return jax.lax.scan(step, jax.tree.map(jnp.zeros_like, like), cs)[1]

    found = jax.jit(run)(np.stack([C, C + 0.01, C * np.nan, C]))
    assert list(found.status) == [Status.CONVERGED] * 2 + [Status.NONFINITE, Status.CONVERGED]
    assert found.steps[1] == 1
    assert_allclose(found.x[np.array([0, 1, 3])], [[1, 0, 0]] * 3, atol=1e-14)
    assert_allclose(found.multipliers.inequality[1], 1.01)
    assert_allclose(found.history.value[1, :2], [found.value[1], np.nan])


def test_without_an_objective_the_start_is_projected():
    halfspace = sets.Halfspace(1.0, 0.0)
    assert_allclose(jaxpgd.minimize(None, C, constraint=halfspace).x, C - 0.5, atol=1e-15)


def test_unused_multipliers_keep_an_infinite_curvature_out_of_the_gradient():
    def solve(c):
        options = {"constraint": sets.NonNegative(), "method": methods.FISTA()}
        return jaxpgd.minimize(lambda x: jnp.sum(x**1.5 - c * x), jnp.ones(3), **options)

    total = lambda cs: jnp.sum(jaxpgd.batched(solve, chunk_size=1)(cs).x)
    gradient = jax.jit(jax.grad(total))(np.stack([C, C]))
    assert_allclose(gradient, [np.maximum(C, 0) * 8 / 9] * 2, atol=1e-8)


def test_a_solution_starts_any_method():
    options = {"constraint": sets.Box(0, 1), "method": methods.FISTA()}
    assert nearest(x0=nearest(**options), **options).steps == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint": sets.L1Ball()}, "no rows or barrier for this L1Ball"),
        ({"constraint": TRIANGLE, "penalty": penalties.L2Norm()}, "for this L2Norm"),
        ({"constraint": TRIANGLE, "derivative": derivatives.OneStep()}, "Implicit only"),
        ({"constraint": [TRIANGLE, None]}, "constraint must be a set"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(TypeError, match=message):
        nearest(method=methods.InteriorPoint(), **options)


@pytest.mark.slow
def test_the_control_example_recovers_the_experts_cost(tmp_path):
    with jax.enable_x64(False):
        learnt = control.main(tmp_path / "control.png")
    assert_allclose(learnt, [8, 0.5], rtol=0.05)
