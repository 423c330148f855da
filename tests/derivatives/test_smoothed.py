"""`Smoothed`, against closed forms and barrier problems that SciPy solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, penalties, sets
from jaxpgd.derivatives import Smoothed

WEIGHT = 0.05


def solve(fun, x0, constraint, **options):
    return jaxpgd.minimize(fun, x0, constraint=constraint, derivative=Smoothed(WEIGHT), **options)


def differences(fun, at):
    steps = 1e-5 * np.eye(len(at))
    return np.stack([(fun(at + step) - fun(at - step)) / 2e-5 for step in steps], axis=-1)


def test_a_box_to_second_order_with_aux_and_a_failure_beside_it():
    """On [0, u], the barrier's solution is u / 2 + w / c - sqrt(u^2 / 4 + w^2 / c^2)."""

    def outputs(p, upper):
        fun = lambda x: (p[0] * x, 3 * x)
        found = solve(fun, jnp.zeros(()), sets.Box(0, p[1] * upper), has_aux=True)
        return jnp.where(found.success, jnp.stack([found.x, found.aux, found.value]), 0)

    centre = lambda p: p[1] / 2 + WEIGHT / p[0] - jnp.sqrt(p[1] ** 2 / 4 + (WEIGHT / p[0]) ** 2)
    total = lambda p: jax.vmap(outputs, (None, 0))(p, jnp.array([1.0, -1.0])).sum(axis=0)
    p = np.array([0.3, 2.0])
    second, first = jax.jit(jax.jacfwd(lambda p: (jax.jacrev(total)(p),) * 2, has_aux=True))(p)
    assert_allclose(first, np.outer([1, 3, 0], jax.grad(centre)(p)), atol=1e-10)
    assert_allclose(second[0], jax.hessian(centre)(p), atol=1e-9)


@pytest.mark.parametrize(("dtype", "convert"), [("f4", np.array), ("f8", scipy.sparse.csr_array)])
def test_a_linear_program_in_its_costs_and_limits(dtype, convert):
    rng = np.random.default_rng(0)
    G, p = rng.normal(size=(3, 4)), np.r_[rng.normal(size=4), 1, 1, 1]
    lift, inside = np.r_[np.eye(3), -np.ones((1, 3))], np.full(4, 0.25)

    def centre(p):
        slacks = lambda x: np.r_[x, p[4:] + G @ inside - G @ x]
        x, rows = inside, np.r_[np.eye(4), -G] @ lift
        for _ in range(200):  # damped Newton steps, as for any self-concordant function
            scaled = rows / slacks(x)[:, None]
            gradient = lift.T @ p[:4] / WEIGHT - scaled.sum(axis=0)
            step = np.linalg.solve(scaled.T @ scaled, gradient)
            x = x - lift @ step / (1 + np.sqrt(gradient @ step))
        return x

    def decide(p):
        region = [sets.Simplex(), sets.Polyhedron(G=convert(G), h=p[4:] + G @ inside)]
        return (solve(lambda x: p[:4] @ x, inside.astype(dtype), region).x,) * 2

    jacobian, x = jax.jacrev(decide, has_aux=True)(p.astype(dtype))
    vertex = scipy.optimize.linprog(p[:4], G, p[4:] + G @ inside, np.ones((1, 4)), [1]).x
    assert_allclose(x, vertex, atol=1e-6)
    assert_allclose(jacobian, differences(centre, p), atol=1e-4 if dtype == "f4" else 1e-7)


def test_a_disc_as_an_inequality():
    """Its barrier's solution is -t c / |c|, where |c| (r^2 - t^2) = 2 w t."""

    def centre(p):
        ratio = WEIGHT / jnp.linalg.norm(p[:2])
        return -(jnp.sqrt(ratio**2 + p[2] ** 2) - ratio) * p[:2] / jnp.linalg.norm(p[:2])

    disc = lambda p: sets.Inequality(lambda x: x @ x - p[2] ** 2)
    p = np.array([0.3, -0.4, 2.0])
    found = jax.jacfwd(lambda p: solve(lambda x: p[:2] @ x, np.zeros(2), disc(p)).x)(p)
    assert_allclose(found, jax.jacfwd(centre)(p), atol=1e-9)


def test_a_transport_plan_that_another_solver_found():
    """The plans are [[t, a - t], [b - t, 1 - a - b + t]]."""
    sign = np.array([1, -1, -1, 1])

    def centre(p):
        plan = lambda t: np.array([0, p[4], p[5], 1 - p[4] - p[5]]) + t * sign
        return plan(
            scipy.optimize.brentq(
                lambda t: sign @ (p[:4] - WEIGHT / plan(t)), 1e-9, 0.2999, xtol=1e-15
            )
        )

    def decide(p):
        plans = sets.Transport(jnp.stack([p[4], 1 - p[4]]), jnp.stack([p[5], 1 - p[5]]))
        options = {"constraint": plans, "derivative": Smoothed(WEIGHT)}
        exact = np.array([[0.3, 0], [0.3, 0.4]])
        found = jaxpgd.implicit_solution(lambda x: p[:4] @ x.ravel(), exact, **options)
        return found.x.ravel(), found.status

    p = np.array([0.1, 0.5, 0.4, 0.2, 0.3, 0.6])
    jacobian, status = jax.jacrev(decide, has_aux=True)(p)
    assert status == Status.CONVERGED
    assert_allclose(jacobian, differences(centre, p), atol=1e-7)


def test_other_operators_are_refused_by_name():
    cases = {
        "L2Ball": {"constraint": [sets.Simplex(), sets.L2Ball()]},
        "Equality": {"constraint": sets.Equality(jnp.sum)},
        "L1": {"constraint": sets.Simplex(), "penalty": penalties.L1()},
    }
    for name, options in cases.items():
        with pytest.raises(TypeError, match=f"no barrier for {name}"):
            solve(jnp.sum, np.zeros(3), **options)
    for weight in (0, -1.0, np.nan, np.ones(2)):
        with pytest.raises(ValueError, match="one positive number"):
            Smoothed(weight)
