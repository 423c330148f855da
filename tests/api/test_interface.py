"""What `minimize` accepts, what it returns, and what it says about mistakes."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, derivatives, methods, penalties, sets

C = np.array([0.6, 0.3, -1.0])
FISTA = methods.FISTA()


def distance(x, c=C):
    return jnp.sum(jnp.arange(1, 4) * (x - c) ** 2) / 2


@pytest.fixture
def compilations():
    events = []

    def listen(event, *_, **__):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_pytree_of_mixed_dtypes_with_aux_and_any_args():
    def fun(x, target, power, name):
        return jnp.sum((x[name] - target) ** power) + (x["b"][0] + 2) ** 2, {"sum": x[name].sum()}

    x0 = {"w": np.zeros((2, 2), np.float32), "b": [3]}
    box = sets.Box({"w": 0, "b": -1}, 1)
    args = (np.array([0.5, 2.0]), 2, "w")
    solution = jaxpgd.minimize(fun, x0, args, constraint=box, has_aux=True)
    assert solution.success
    assert (solution.x["w"].dtype, solution.x["b"][0].dtype) == (np.float32, np.float64)
    assert_allclose(solution.x["w"], [[0.5, 1]] * 2, atol=1e-5)
    assert_allclose([solution.x["b"][0], solution.value, solution.aux["sum"]], [-1, 3, 3], 1e-5)


def test_fun_may_branch_on_a_float_argument():
    fun = lambda x, p: (x - 1) ** 2 if p > 0 else (x + 1) ** 2
    assert_allclose(jaxpgd.minimize(fun, 0, (-0.5,), method=FISTA).x, -1)


def test_without_a_function_or_without_entries():
    solution = jaxpgd.minimize(None, C, constraint=sets.Box(0.5, 1), penalty=penalties.L1(2.0))
    assert_allclose([*solution.x, solution.value], [0.5, 0.5, 0.5, 3])
    solution = jaxpgd.minimize(lambda x: jnp.sum(x**2) + 1, jnp.zeros(0))
    assert (solution.success, solution.x.shape, solution.value) == (True, (0,), 1)


def test_bare_functions_as_operators():
    projection = optax.projections.projection_simplex
    solution = jaxpgd.minimize(distance, jnp.zeros(3), constraint=projection)
    assert_allclose(solution.x, [2 / 3, 1 / 3, 0], atol=1e-7)
    shrink = lambda x, step: jnp.sign(x) * jnp.maximum(jnp.abs(x) - 0.9 * step, 0)
    solution = jaxpgd.minimize(distance, jnp.zeros(3), penalty=shrink)
    assert_allclose(solution.x, [0, 0, -0.7], atol=1e-7)
    assert np.isnan(solution.value)


def test_history_has_a_row_for_each_step():
    options = {"constraint": sets.Box(-0.5, 1), "penalty": penalties.L1(0.1), "max_steps": 60}
    solution = jaxpgd.minimize(distance, jnp.full(3, 2.0), history="iterates", **options)
    history, steps = solution.history, int(solution.steps)
    assert_allclose(history.x0, 1)
    assert_allclose(history.x[steps - 1], solution.x)
    assert_allclose(history.residual[steps - 1], solution.residual)
    assert_allclose(history.value, jax.vmap(distance)(history.x) + 0.1 * abs(history.x).sum(1))
    for column in (history.value, history.residual, history.step_size):
        assert list(np.isnan(column)) == [False] * steps + [True] * (60 - steps)


def test_a_failure_warns_or_throws_with_advice():
    options = {"method": FISTA, "max_steps": 1}
    with pytest.warns(jaxpgd.ConvergenceWarning, match="MAX_STEPS. Raise max_steps") as caught:
        solution = jaxpgd.minimize(distance, jnp.zeros(3), **options)
    assert caught[0].filename == __file__
    assert "status=MAX_STEPS" in repr(solution)
    with pytest.raises(RuntimeError, match="MAX_STEPS"):
        jaxpgd.minimize(distance, jnp.zeros(3), throw=True, **options)
    assert jaxpgd.minimize(distance, jnp.zeros(3), tol=0, throw=True, **options).steps == 1


def test_throw_under_transformations():
    def first(upper, throw=True):
        box = sets.Box(0, upper)
        return jaxpgd.minimize(distance, C, constraint=box, method=FISTA, throw=throw).x[0]

    gradients = jax.jit(jax.vmap(jax.grad(first)))
    assert_allclose(gradients(jnp.array([0.5, 1.0])), [1, 0])
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="INVALID"):
        gradients(jnp.array([0.5, -1.0])).block_until_ready()
    assert "callback" not in str(jax.make_jaxpr(jax.grad(lambda u: first(u, False)))(1.0))


def test_one_compilation_whatever_the_values(compilations):
    def solve(i):
        c, x0 = (C + i / 100).astype(np.float32), np.zeros(3, np.float32)
        fun = lambda x, weight: weight * jnp.sum(jax.nn.softplus(x) - c * x)
        box = sets.Box(-1 - i, 1.5 + i)
        return jaxpgd.minimize(fun, x0, 1.0 + i, constraint=box, tol=1e-4 + i * 1e-6).x

    assert solve(0).dtype == np.float32
    assert compilations
    compilations.clear()
    results = [np.asarray(solve(i)) for i in range(1, 30)]
    assert not compilations
    assert_allclose(results[-1], [np.log(0.89 / 0.11), np.log(0.59 / 0.41), -30], atol=5e-3)


def test_fun_is_traced_once_and_sees_what_it_closes_over_now():
    calls, state = [], {"c": C}
    fun = lambda x: calls.append(1) or distance(x, state["c"])
    assert_allclose(jaxpgd.minimize(fun, jnp.zeros(3), method=FISTA).x, C)
    state["c"] = 2 * C
    assert_allclose(jaxpgd.minimize(fun, jnp.zeros(3), method=FISTA).x, 2 * C)
    assert len(calls) == 2


@pytest.mark.parametrize(
    ("change", "error", "advice"),
    [
        ({"fun": lambda x: x**2}, ValueError, r"scalar, but returned shape \(3,\).*vmap"),
        ({"fun": lambda x: (x.sum(), x)}, TypeError, "pass has_aux=True"),
        ({"fun": lambda x: None}, TypeError, "returned NoneType"),
        ({"fun": lambda x: 1j * x.sum()}, TypeError, "complex"),
        ({"fun": 1.5}, TypeError, "function itself"),
        ({"has_aux": True}, TypeError, r"pair \(value, aux\)"),
        ({"x0": 1j * C}, TypeError, "x0 is complex"),
        ({"x0": None}, TypeError, "x0 must be an array"),
        ({"constraint": sets.Simplex}, TypeError, r"Write Simplex\(...\)"),
        ({"constraint": penalties.L1()}, TypeError, "Pass it as penalty="),
        ({"constraint": (0, 1)}, TypeError, r"sets.Box\(lower, upper\)"),
        ({"constraint": sets.Box(np.zeros(4))}, ValueError, r"lower has shape \(4,\)"),
        ({"constraint": lambda x: x.sum() - 1}, ValueError, "gives the new point"),
        ({"constraint": lambda x: x >= 0}, TypeError, "returned booleans"),
        ({"constraint": optax.projections.projection_box}, TypeError, "must take x alone"),
        ({"constraint": {"w": sets.Simplex()}}, TypeError, "per_leaf"),
        ({"penalty": lambda x: abs(x).sum()}, TypeError, r"take \(x, step\)"),
        ({"fun": lambda x: np.exp(x).sum()}, TypeError, "write it with jax.numpy"),
        ({"fun": lambda x, c: x.sum() if x[0] > c else c, "args": 1.0}, TypeError, "jnp.where"),
        ({"x0": [C, C], "fun": lambda x: x.sum()}, AttributeError, r"jnp.array\(x0\)"),
        ({"bounds": [(0, 1)] * 3}, TypeError, r"constraint=sets.Box\(lower, upper\)"),
        ({"constraints": [], "maxiter": 5}, TypeError, "Write constraint=.*Write max_steps="),
        ({"fun": sets.Simplex()}, TypeError, "not a function"),
        (
            {"method": methods.Optax(optax.lbfgs()), "derivative": derivatives.Unrolled()},
            TypeError,
            "Unrolled cannot follow Optax",
        ),
        ({"args": [1.0, 2.0], "fun": lambda x, a, b: a}, TypeError, "args must be a tuple"),
        ({"args": sets.Simplex()}, TypeError, "given by keyword"),
        ({"method": optax.adam(0.1)}, TypeError, r"methods.Optax\(optimizer\)"),
        ({"penalty": 0.1}, TypeError, r"penalties.L1\(weight\)"),
        ({"method": methods.FISTA}, TypeError, r"Write FISTA\(\)"),
        ({"method": "L-BFGS-B"}, TypeError, "such as jaxpgd.methods"),
        ({"derivative": derivatives.Implicit}, TypeError, r"Write Implicit\(\)"),
        ({"tol": -1.0}, ValueError, "tol must be"),
        ({"max_steps": 2.5}, ValueError, "whole number"),
        ({"history": "x"}, ValueError, "iterates"),
    ],
)
def test_a_mistake_is_named(change, error, advice):
    with pytest.raises(error, match=advice):
        jaxpgd.minimize(**{"fun": distance, "x0": C} | change)


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda: 0.1 * penalties.L1(), "calculus.scale"),
        (lambda: sets.Simplex() & sets.Box(), "Intersection"),
        (lambda: sets.Box(0, None), "jnp.inf"),
        (lambda: sets.Simplex()(C), r"\.project\(x\)"),
        (lambda: penalties.L1()(C), r"\.value\(x\)"),
        (lambda: sets.Ellipsoid(scipy.sparse.eye(3)), "sparse"),
        (lambda: sets.Box(BCOO.fromdense(np.eye(3))), "sparse"),
    ],
)
def test_a_mistake_in_making_an_operator_is_named(mistake, advice):
    with pytest.raises(TypeError, match=advice):
        mistake()


def test_a_list_of_numbers_is_an_array_unless_it_works_as_a_pytree():
    start = lambda fun: jax.eval_shape(lambda: jaxpgd.minimize(fun, [0, 0, 0], method=FISTA).x)
    assert start(lambda x: x @ np.eye(3) @ x).shape == (3,)
    assert isinstance(start(lambda x: x[0] ** 2 + x[1] * x[2]), list)
    solution = jaxpgd.minimize(distance, [0, 0, 0], method=FISTA)
    assert_allclose(solution.x, C)
    with pytest.raises(TypeError, match=r"solution\.x"):
        _x, _state = solution


def test_a_pair_of_bounds_warns(recwarn):
    sets.Box([0.0, 1.0]), sets.Box((0.0, 1.0), np.inf)
    assert not recwarn
    for bounds in [(0.0, 1.0), (C, C + 1), [(0, 1)] * 3]:
        with pytest.warns(UserWarning, match=r"Box\(lower, upper\)") as caught:
            sets.Box(bounds)
        assert caught[0].filename == __file__


def test_a_traced_tolerance():
    solve = lambda tol: jaxpgd.minimize(distance, jnp.zeros(3), method=FISTA, tol=tol)
    solution = jax.vmap(solve)(jnp.array([1e-2, 1e-12, -1.0]))
    assert list(solution.status) == [Status.CONVERGED, Status.CONVERGED, Status.INVALID]
    assert solution.steps[0] < solution.steps[1]
    assert "2 CONVERGED, 1 INVALID" in repr(solution)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import jaxpgd
        assert before.items() <= jax.config.values.items()
        assert not {"cvxpy", "flax", "optax", "tqdm", "matplotlib", "scipy"} & set(sys.modules)
        assert jax.config.update("jax_num_cpu_devices", 2) is None  # no back end has started
    """
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_dense_matrix_that_would_exhaust_memory_is_refused():
    like = lambda *shape: jax.ShapeDtypeStruct(shape, np.float32)
    with pytest.raises(ValueError, match="exhaust memory"):
        jax.eval_shape(
            lambda A, x: sets.Affine(A, 0.0).project(x), like(20_000, 40_000), like(40_000)
        )
    fun = lambda x: jnp.sum(jnp.cosh(x))
    for method in methods.Newton(dense=True), methods.AugmentedLagrangian(dense=True):
        with pytest.raises(ValueError, match="exhaust memory"):
            jax.eval_shape(lambda x, m=method: jaxpgd.minimize(fun, x, method=m), like(100_000))
