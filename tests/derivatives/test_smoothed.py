"""`Smoothed`, against closed forms and barrier problems that SciPy solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, calculus, penalties, sets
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


@pytest.mark.exhaustive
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


DISCS = {
    "Inequality": lambda r: sets.Inequality(lambda x: x @ x - r**2),
    "L2Ball": sets.L2Ball,
    "along_axis": lambda r: jaxpgd.along_axis(sets.L2Ball(r)),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("disc", DISCS)
def test_a_disc_in_any_spelling(disc):
    """Its barrier's solution is -t c / |c|, where |c| (r^2 - t^2) = 2 w t."""

    def centre(p):
        ratio = WEIGHT / jnp.linalg.norm(p[:2])
        return -(jnp.sqrt(ratio**2 + p[2] ** 2) - ratio) * p[:2] / jnp.linalg.norm(p[:2])

    p = np.array([0.3, -0.4, 2.0])
    found = jax.jit(
        jax.jacfwd(lambda p: solve(lambda x: p[:2] @ x, np.zeros(2), DISCS[disc](p[2])).x)
    )(p)
    assert_allclose(found, jax.jacfwd(centre)(p), atol=1e-9)


@pytest.mark.exhaustive
def test_the_other_cones_at_a_cost_inside_their_duals():
    """The barrier's solution has cost = -w grad F(x), so its Jacobian is -inverse(F'') / w."""

    def barrier(x):
        (a, b, c), (u, v, w), X = x[:3], x[3:6], x[6:].reshape(2, 2)
        margins = b * jnp.log(c / b) - a, b, c, u**0.6 * v**1.4 - w**2, u**0.7, v**0.3
        return -jnp.sum(jnp.log(jnp.array([*margins, jnp.linalg.det(X + X.T)])))

    def decide(cost):
        region = [
            calculus.compose(sets.ExponentialCone(), lambda x: x[:3]),
            calculus.compose(sets.PowerCone(0.3), lambda x: x[3:6]),
            calculus.compose(sets.PSDCone(), lambda x: x[6:].reshape(2, 2)),
        ]
        return solve(lambda x: cost @ x, np.zeros(10), region).x

    x = np.array([-0.5, 1, 2, 1, 2, 0.7, 2, 0.5, 0.5, 1])
    found = jax.jit(jax.jacrev(decide))(-WEIGHT * jax.grad(barrier)(x))
    assert_allclose(found, -np.linalg.pinv(jax.hessian(barrier)(x), 1e-10) / WEIGHT, atol=1e-6)


@pytest.mark.exhaustive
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
        "L1Ball": {"constraint": [sets.Simplex(), sets.L1Ball()]},
        "L1": {"constraint": sets.Simplex(), "penalty": penalties.L1()},
    }
    for name, options in cases.items():
        with pytest.raises(TypeError, match=f"no barrier for {name}"):
            solve(jnp.sum, np.zeros(3), **options)
    for weight in (0, -1.0, np.nan, np.ones(2)):
        with pytest.raises(ValueError, match="one positive number"):
            Smoothed(weight)
