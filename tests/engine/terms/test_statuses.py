"""How solves with function terms end. The lanes of a batch are the cases."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, calculus, methods, penalties, sets

pytestmark = pytest.mark.usefixtures("strict")


class Case(NamedTuple):
    """The least of -(3 a + 4 b + push c) where a^2 + b^2 <= square and a >= least, and c >= 0."""

    start: tuple = (9.0, -9.0, 1.0)
    square: float = 25.0
    least: float = -100.0
    push: float = -1.0
    units: tuple = (1.0, 1.0, 1.0)
    cost_unit: float = 1.0
    row_units: tuple = (1.0, 1.0)
    max_steps: int = 1000


SOLVED = {
    "plain": Case(),
    "zero start": Case(start=(0.0, 0.0, 0.0)),
    "far start": Case(start=(1e6, 3e5, 1e4)),
    "small cost": Case(cost_unit=1e-8),
    "large cost": Case(cost_unit=1e8),
    "rows": Case(row_units=(1e-8, 1e8)),
    "entries": Case(units=(1e-5, 1e5, 1.0)),
    "entries, from zero": Case(start=(0.0, 0.0, 0.0), units=(1e4, 1e-4, 1e2)),
}
FAILED = {
    Status.INVALID: [Case(square=-1.0), Case(least=6.0), Case(least=5.01, units=(1e3, 1.0, 1.0))],
    Status.UNBOUNDED: [Case(push=1.0)],
    Status.NONFINITE: [Case(square=np.nan), Case(push=np.inf), Case(start=(np.nan, 0.0, 0.0))],
    Status.MAX_STEPS: [Case(max_steps=1), Case(max_steps=0)],
}


def solve(case, growth):
    natural = lambda x: jnp.append(x["ab"], x["c"]) / case.units

    def rows(x):
        a, b, _ = natural(x)
        disc, side = (
            jnp.array([a**2 + b**2 - case.square - growth, case.least - a]) * case.row_units
        )
        return {"disc": disc, "side": side[None]}

    start = case.start * case.units
    found = jaxpgd.minimize(
        lambda x: -case.cost_unit * natural(x) @ jnp.array([3, 4, case.push], start.dtype),
        {"ab": start[:2], "c": start[2]},
        constraint=[sets.Inequality(rows), sets.Box({"ab": -jnp.inf, "c": 0.0})],
        max_steps=case.max_steps,
    )
    return found, natural(found.x)


@functools.cache
def batch(dtype):
    cases = [*SOLVED.values(), *(case for group in FAILED.values() for case in group)]
    stacked = Case(*(np.array(column, dtype) for column in zip(*cases, strict=True)))

    def loss(growth):
        found, x = jax.vmap(solve, (0, None))(stacked, growth)
        return jnp.sum(jnp.where(found.success, x[:, 0], 0)), (found, x)

    return jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(dtype(0)))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_units_do_not_matter_and_each_failure_stands_alone(dtype, accuracy):
    gradient, (found, x) = batch(dtype)
    failed = [status for status, group in FAILED.items() for _ in group]
    assert list(found.status) == [Status.CONVERGED] * len(SOLVED) + failed
    assert x.dtype == dtype
    assert_allclose(x[: len(SOLVED)], np.tile([3, 4, 0], (len(SOLVED), 1)), atol=5 * accuracy)
    assert np.isnan(x[found.status > Status.STALLED]).all()
    assert (x[found.status == Status.MAX_STEPS, 2] >= 0).all()
    assert_allclose(gradient / len(SOLVED), 3 / 50, rtol=10 * accuracy)
    prices, _ = found.multipliers
    for k, case in enumerate(SOLVED.values()):
        assert_allclose(prices["disc"][k], case.cost_unit / case.row_units[0] / 2, 10 * accuracy)
        assert prices["side"][k].tolist() == [0]


def test_a_warning_names_the_constraint_that_is_to_blame():
    def solve(shift):
        above = sets.Inequality(lambda x: 1 + jnp.sqrt(shift + x @ x))
        return jaxpgd.minimize(jnp.sum, jnp.ones(2), constraint=[sets.Box(-2, 2), above])

    with pytest.warns(jaxpgd.ConvergenceWarning, match=r"INVALID.*constraint\[1\].*local"):
        solve(jnp.array(1.0))
    with pytest.warns(jaxpgd.ConvergenceWarning, match=r"NONFINITE.*function of constraint\[1\]"):
        solve(jnp.array(-100.0))


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [methods.AugmentedLagrangian(), methods.PrimalDual()], ids=repr)
def test_sets_without_a_function_hold_even_if_the_solve_is_cut_short(method):
    K = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, -1.0]])
    region = [sets.Simplex(), calculus.precompose(sets.L2Ball(0.3, np.array([1.0, 0.0])), K)]

    def solve(max_steps, radius):
        ball = sets.L2Ball(radius, np.full(3, 0.1))
        options = {"method": method, "max_steps": max_steps}
        return jaxpgd.minimize(lambda x: x[0], np.eye(3)[2], constraint=[*region, ball], **options)

    found = jax.jit(jax.vmap(solve))(np.array([0, 0, 1000, 1000]), np.array([0.7, 2.0, 0.7, 0.3]))
    assert list(found.status) == [Status.MAX_STEPS] * 2 + [Status.CONVERGED, Status.INVALID]
    for x, radius in zip(np.asarray(found.x), [0.7, 2.0, 0.7], strict=False):
        assert x.min() >= 0 and abs(x.sum() - 1) < 1e-15
        assert (
            np.linalg.norm(K @ x - [1, 0]) < 0.3 + 1e-9 and np.linalg.norm(x - 0.1) < radius + 1e-9
        )


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_fit_in_raw_units_is_right_or_no_success(dtype):
    """Lines through times with ever larger offsets, under a constraint that is idle."""
    k = np.arange(60.0)
    y = 20 + 0.1 * k + 0.2 * np.random.default_rng(0).normal(size=60)
    offsets = np.array([0, 1e2, 2e3, 1e5, 1e7, 1.7e9])

    def solve(t):
        fun = lambda p: jnp.sum((p[0] + p[1] * t - y.astype(dtype)) ** 2)
        gentle = sets.Inequality(lambda p: p[1] ** 2 - 1)
        return jaxpgd.minimize(fun, jnp.zeros(2, dtype), constraint=gentle)

    found = jax.jit(jax.vmap(solve))((offsets[:, None] + k).astype(dtype))
    assert found.success[: 5 if dtype == np.float64 else 2].all()
    usable = np.asarray(found.success) & (offsets < 1 / np.finfo(dtype).eps)
    assert_allclose(found.x[usable, 1], np.polyfit(k, y, 1)[0], rtol=3e-3)


def test_a_disc_far_from_the_origin_holds_beside_a_row_with_no_limit():
    def solve(centre):
        rows = lambda x: jnp.sum((x - centre) ** 2) - jnp.array([1, jnp.inf])
        fun = lambda x: jnp.array([3.0, 4.0]) @ x
        return jaxpgd.minimize(
            fun, centre + jnp.array([0.3, 0.2]), constraint=sets.Inequality(rows)
        )

    centres = np.array([0, 1e3, 1e6, 1e8])
    found = jax.jit(jax.vmap(solve))(centres)
    assert found.success.all()
    # With a factor, a row holds to tol^1.5 times its terms.
    radii = np.linalg.norm(found.x - centres[:, None], axis=1)
    assert np.all(np.abs(radii - 1) <= 2 * 1e-9**1.5 * (centres + 1))


def test_a_history_and_a_warm_start():
    def solve(start, target):
        curve = sets.Equality(lambda x: x[1] - jnp.exp(x[0]))
        fun = lambda x: jnp.sum((x - target) ** 2)
        return jaxpgd.minimize(fun, start, constraint=curve, history="iterates", max_steps=50)

    cold = solve(jnp.array([3.0, -4.0]), jnp.array([1.0, 0.0]))
    assert_allclose(cold.x, [0, 1], atol=1e-9)
    assert_allclose(cold.history.x[cold.steps - 1], cold.x)
    assert np.isnan(cold.history.value[cold.steps :]).all()
    warm = solve(cold, jnp.array([1.001, 0.0]))
    assert warm.success and warm.steps <= 3 < cold.steps / 2


x = np.arange(3.0)
AMONG = lambda entry: jaxpgd.minimize(jnp.sum, x, constraint=[sets.Box(), entry])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sets.Equality(x), TypeError, "function itself"),
        (lambda: calculus.compose(jnp.sin, sets.Box()), TypeError, "The order is"),
        (lambda: calculus.compose(sets.Box(), np.eye(2)), TypeError, "precompose"),
        (lambda: AMONG(sets.Inequality(lambda x: x > 0)), TypeError, r"constraint\[1\].*bool"),
        (lambda: AMONG(sets.Equality(jnp.argmax)), TypeError, r"constraint\[1\].*int"),
        (lambda: AMONG(sets.Equality(jnp.fft.fft)), TypeError, r"constraint\[1\].*complex"),
        (lambda: AMONG(sets.Equality(lambda x: None)), TypeError, r"constraint\[1\].*None"),
        (lambda: AMONG(sets.Equality(lambda x: x @ np.ones(2))), TypeError, r"constraint\[1\]"),
        (lambda: AMONG(sets.Equality(np.sin)), TypeError, r"traces Equality's function"),
        (
            lambda: AMONG(calculus.compose(sets.Box(x), jnp.diff)),
            ValueError,
            r"constraint\[1\] returns shape \(2,\)",
        ),
        (
            lambda: jaxpgd.minimize(None, x, penalty=calculus.compose(lambda v, s: v, jnp.sin)),
            ValueError,
            "no value",
        ),
        (
            lambda: jaxpgd.minimize(
                None,
                x,
                penalty=calculus.compose(penalties.L1(), jnp.sin),
                method=methods.PrimalDual(),
            ),
            TypeError,
            "affine",
        ),
    ],
)
def test_errors_name_their_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_projection_whose_solve_stalls_is_nan():
    """No multiplier exists at the cusp (1, 0), so a solve can end near it without success."""
    cusp = sets.Inequality(lambda x: jnp.stack([x[1] - (1 - x[0]) ** 3, -x[1]]))
    found = jax.vmap(cusp.project)(jnp.array([[2.0, 0.0], [0.0, -1.0]]))
    assert np.isnan(found[0]).all()
    assert_allclose(found[1], [0, 0], atol=1e-9)


def test_interior_steps_name_the_term_that_they_cannot_take():
    turned = calculus.orthogonal(sets.SecondOrderCone(), np.eye(3))
    options = {"constraint": [sets.Box(-1, 1), turned], "method": jaxpgd.methods.InteriorPoint()}
    with pytest.raises(TypeError, match="no rows or barrier for this RotatedSet"):
        jaxpgd.minimize(jnp.sum, np.ones(3), **options)
