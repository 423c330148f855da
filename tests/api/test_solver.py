"""`Solver`, and the `callback` and `progress` of `minimize`."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpgd
from jaxpgd import Solver, Status, methods, sets
from tests.methods.table import ROWS

WEIGHTS = np.array([1.0, 2.0, 3.0, 5.0])
FIRST, SECOND = np.array([[0.9, 0.4, 0.3, -0.2], [-0.5, 0.3, 0.1, 0.9]])
START = np.full(4, 0.25)
LOOPS = {
    "prox": sets.Simplex(),
    "rows": sets.Polyhedron(A=np.ones((1, 4)), b=1.0, lower=0.0),
    "terms": [sets.Equality(lambda x: jnp.sum(x) - 1), sets.NonNegative()],
}


def distance(x, target):
    return WEIGHTS @ (x - target) ** 2 / 2


def nearest(target, free):
    """On the simplex, given the entries that are positive."""
    price = (target[free].sum() - 1) / (1 / WEIGHTS[free]).sum()
    return np.maximum(target - price / WEIGHTS, 0)


ANSWERS = nearest(FIRST, [0, 1, 2]), nearest(SECOND, [1, 2, 3])


def run(solver, targets):
    """The last state, and x and the steps on the way."""

    def step(state, target):
        state = solver.step(state, target)
        return state, (state.x, state.steps)

    return jax.lax.scan(step, solver.init(START, targets[0]), targets)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ROWS)
def test_every_method_follows_its_data(name):
    solver = Solver(distance, constraint=sets.Simplex(), method=ROWS[name](5.0), tol=0)
    targets = np.repeat([FIRST, SECOND], [6, 1500], axis=0)
    state, _ = jax.jit(functools.partial(run, solver))(targets)
    assert_allclose(state.x, ANSWERS[1], atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("loop", LOOPS)
def test_the_steps_are_those_that_minimize_reports_and_go_on_after_a_change(loop):
    heard, options = [], {"constraint": LOOPS[loop]}
    whole = jaxpgd.minimize(
        distance, START, (FIRST,), callback=lambda *a: heard.append(a), **options
    )
    assert [step for step, *_ in heard] == list(range(1, whole.steps + 1))
    assert_allclose(heard[-1][2], distance(ANSWERS[0], FIRST), rtol=1e-8)

    solver = Solver(distance, **options)
    step, state = jax.jit(solver.step), solver.init(START, FIRST)
    while not state.done:
        state = pickle.loads(pickle.dumps(jax.device_get(step(state, FIRST))))
        assert_allclose(state.x, heard[state.steps - 1][1], atol=1e-12)
    assert state.steps == whole.steps == step(state, FIRST).steps
    found, stale = (solver.solution(state, target) for target in (FIRST, SECOND))
    assert found.success and stale.status == Status.MAX_STEPS
    jax.tree.map(
        functools.partial(assert_allclose, atol=1e-9), found.multipliers, whole.multipliers
    )

    for share in np.linspace(0, 1, 30) ** 0.1:
        state = step(state, share * SECOND + (1 - share) * FIRST)
    assert_allclose(state.x, ANSWERS[1], atol=1e-2)
    while not state.done:
        state = step(state, SECOND)
    assert solver.solution(state, SECOND).success
    assert_allclose(state.x, ANSWERS[1], atol=1e-8)


def test_minibatches_under_vmap_are_optax_with_a_projection():
    batches, optimizer = np.random.default_rng(0).normal(size=(2, 20, 4)), optax.adam(0.1)
    solver = Solver(distance, constraint=sets.Box(0, 1), method=methods.Optax(optimizer), tol=0)
    _, (found, _) = jax.jit(jax.vmap(functools.partial(run, solver)))(batches)
    x, memory = START, optimizer.init(START)
    for k, target in enumerate(batches[1]):
        update, memory = optimizer.update(WEIGHTS * (x - target), memory)
        x = np.clip(x + update, 0, 1)
        assert_allclose(found[1, k], x, atol=1e-12)


def test_a_solution_has_the_derivative_and_a_state_has_none():
    solver = Solver(distance, constraint=sets.Simplex(), method=methods.FISTA(), tol=0)
    state = lambda target: run(solver, jnp.tile(target, (100, 1)))[0]
    slopes = jax.jit(jax.grad(lambda target: solver.solution(state(target), target).x[0]))(FIRST)
    assert_allclose(slopes, np.array([1, 0, 0, 0]) - np.array([1, 1, 1, 0]) * 6 / 11, atol=1e-9)
    one_step = lambda target: solver.step(solver.init(0 * FIRST, target), target)
    jax.eval_shape(jax.grad(lambda target: solver.solution(one_step(target), target).x[0]), FIRST)
    for steps in state, one_step:
        with pytest.raises(TypeError, match="steps have no derivative"):
            jax.grad(lambda target, steps=steps: steps(target).x[0])(FIRST)
    assert np.isnan(jax.jit(jax.jacfwd(lambda target: state(target).x[0]))(FIRST)).all()


def test_a_python_number_or_a_set_that_changes_is_noticed():
    options = {"method": methods.ProximalGradient(0.5), "tol": 1e-9}
    solver = lambda c, top: Solver(lambda x: (x - c) ** 2, constraint=sets.Box(0, top), **options)
    state = solver(2.0, 5.0).init(0.0)
    for c, top in (2.0, 5.0), (3.0, 5.0), (3.0, 1.0):
        for _ in range(3):
            state = solver(c, top).step(state)
        assert state.done and state.x == min(c, top)
    with pytest.raises(ValueError, match="another method"):
        Solver(jnp.square, method=methods.FISTA()).step(state)
    with pytest.raises(TypeError, match="from init or step"):
        solver(1.0, 1.0).step(0.0)


def test_a_batch_under_jit_and_grad_reports_each_step_once(capsys):
    heard = []

    def solve(target):
        callback = lambda step, x, value: heard.append((step, x["w"].shape))
        fun, options = lambda x: distance(x["w"], target), {"constraint": sets.Simplex()}
        found = jaxpgd.minimize(fun, {"w": START}, callback=callback, progress=True, **options)
        return found.value, found.steps

    _, steps = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(np.stack([START, FIRST, SECOND]))
    jax.effects_barrier()
    assert steps[0] == 0 < steps[1]
    assert_array_equal(sorted(k for k, _ in heard), sorted(k + 1 for n in steps for k in range(n)))
    assert {shape for _, shape in heard} == {(4,)}
    assert f"{max(steps)}step" in capsys.readouterr().err
