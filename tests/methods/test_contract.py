"""What holds for every method. Each row compiles twice, and the lanes of a batch are the cases."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd
from jaxpgd import Status, methods, penalties, sets
from tests.methods.problems import planted_lasso, simplex_qp, spectrum_matrix
from tests.methods.table import ROWS

pytestmark = [pytest.mark.exhaustive, pytest.mark.usefixtures("strict")]

each_row = pytest.mark.parametrize("name", ROWS)

_rng = np.random.default_rng(3)
Q = spectrum_matrix(_rng, [1.0, 2.0, 3.0, 5.0, 8.0])
LINEAR, LOSS = np.array([1.5, -3.0, 1.0, 0.8, 2.0]), _rng.normal(size=5)
X, IN_LINEAR, IN_RADIUS = simplex_qp(Q, LINEAR, 2.0)


class Case(NamedTuple):
    start: np.ndarray = np.arange(1.0, 6.0)  # not feasible
    radius: float = 2.0
    factor: float = 1.0
    offset: float = 0.0
    unit: float = 1.0
    tol: float = 1e-9
    max_steps: int = 10_000


SOLVED = {
    "plain": Case(),
    "small f": Case(factor=1e-6),
    "large f": Case(factor=1e6),
    "offset": Case(offset=1e6),
    "small x": Case(unit=1e-8),
    "large x": Case(unit=1e8),
    "zero start": Case(start=np.zeros(5)),
    "warm": Case(start=X),
}
CASES = SOLVED | {
    "counted": Case(tol=0.0, max_steps=97),
    "cut short": Case(max_steps=0),
    "nan": Case(start=np.array([1.0, np.nan, 1.0, 1.0, 1.0])),
    "empty": Case(radius=-1.0),
}


def tree(v):
    return {"a": v[0], "b": v[1:].reshape(2, 2)}


def flat(x):
    return jnp.append(x["a"], x["b"])


@functools.cache
def simplex_batch(name):
    """Each case's solution, and the gradient in parameters that the whole batch shares."""

    def solve(case, linear, growth):
        def fun(x):
            v = flat(x) / case.unit
            return case.factor * (v @ Q @ v / 2 - linear @ v) + case.offset

        solution = jaxpgd.minimize(
            fun,
            tree(case.start * case.unit),
            constraint=sets.Simplex((case.radius + growth) * case.unit),
            method=ROWS[name](8 * case.factor / case.unit**2),
            tol=case.tol,
            max_steps=case.max_steps,
        )
        return solution, flat(solution.x) / case.unit

    def loss(linear, growth, cases):
        solution, x = jax.vmap(solve, (0, None, None))(cases, linear, growth)
        return jnp.sum(jnp.where(solution.success, x @ LOSS, 0)), (solution, x)

    cases = jax.tree.map(lambda *a: np.stack(a), *CASES.values())
    gradient, batch = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(LINEAR, 0.0, cases)
    batch = jax.device_get(batch)
    return {
        case: jax.tree.map(lambda a, i=i: a[i], batch) for i, case in enumerate(CASES)
    }, gradient


def test_every_public_method_has_a_row():
    public = {getattr(methods, name) for name in methods.__all__} - {methods.Method}
    public = {kind for kind in public if issubclass(kind, methods.Method)}
    assert public == {type(row(1.0)) for row in ROWS.values()}


def test_the_shared_problem_has_active_and_free_entries():
    assert 0 < np.sum(X == 0) < 4


@each_row
def test_converges_on_a_pytree_in_any_units(name):
    for case in SOLVED:
        solution, x = simplex_batch(name)[0][case]
        assert solution.status == Status.CONVERGED, case
        assert solution.x["b"].shape == (2, 2)
        np.testing.assert_allclose(x, X, atol=2e-8, err_msg=case)
    value = simplex_batch(name)[0]["plain"][0].value
    np.testing.assert_allclose(value, X @ Q @ X / 2 - LINEAR @ X, atol=1e-8)


@each_row
def test_gradient_is_exact_and_failures_add_nothing(name):
    in_linear, in_radius = simplex_batch(name)[1]
    np.testing.assert_allclose(in_linear / len(SOLVED), LOSS @ IN_LINEAR, atol=1e-7)
    np.testing.assert_allclose(in_radius / len(SOLVED), LOSS @ IN_RADIUS, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in ROWS if name != "InteriorPoint"])
def test_a_start_at_the_solution_takes_no_step(name):
    """Interior points start away from the edge, unless a `Solution` gives them multipliers."""
    assert simplex_batch(name)[0]["warm"][0].steps == 0


@each_row
def test_zero_tolerance_takes_exactly_max_steps(name):
    solution, _ = simplex_batch(name)[0]["counted"]
    assert (solution.status, solution.steps) == (Status.MAX_STEPS, 97)


@each_row
def test_an_unfinished_solve_is_feasible(name):
    for case in ("counted", "cut short"):
        solution, x = simplex_batch(name)[0][case]
        assert solution.status == Status.MAX_STEPS
        assert x.min() >= 0 and abs(x.sum() - 2) < 1e-12


@each_row
def test_bad_problems_fail_at_once(name):
    for case, status in (("nan", Status.NONFINITE), ("empty", Status.INVALID)):
        solution, x = simplex_batch(name)[0][case]
        assert (solution.status, solution.steps) == (status, 0)
        assert np.isnan(x).all()


@each_row
def test_float32_lasso_in_a_box(name):
    rng = np.random.default_rng(5)
    linear, exact = map(np.stack, zip(*(planted_lasso(rng, Q, 0.5) for _ in range(8)), strict=True))

    def solve(q):
        fun = lambda x: x @ Q.astype(np.float32) @ x / 2 - q @ x
        operators = {"constraint": sets.Box(-1, 1), "penalty": penalties.L1(0.5)}
        return jaxpgd.minimize(fun, jnp.zeros_like(q), method=ROWS[name](8.0), **operators)

    solution = jax.jit(jax.vmap(solve))(linear.astype(np.float32))
    assert solution.x.dtype == solution.value.dtype == np.float32
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, exact, atol=1e-4)
