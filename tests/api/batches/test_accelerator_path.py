"""The code that a GPU or a TPU is given, run on the CPU.

It differs for the default method and Newton's, in batches that a CPU would take in parts, and for
the operators that loop over a sequence or search for a threshold.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd
from benchmarks import workloads
from jaxpgd import methods, penalties, sets
from jaxpgd._tracing.compaction import Chunking
from tests.methods import test_contract as of_methods
from tests.operators import test_contract as of_operators

pytestmark = pytest.mark.usefixtures("accelerator_path")

DIFFERENT = ["Monotone", "Permutahedron", "SortedL1", "TotalVariation", "Simplex-long", "L1Ball"]


@pytest.mark.parametrize(
    "row", [row for row in of_operators.ROWS if row.name in DIFFERENT], ids=lambda row: row.name
)
def test_the_contract_of_operators(row):
    of_operators.test_agrees_with_its_twin(row)
    of_operators.test_no_other_point_does_better(row, 3.0, True)
    of_operators.test_nan_is_not_hidden_and_does_not_spread(row)


def test_the_contract_of_the_default_method(monkeypatch):
    monkeypatch.setitem(of_methods.ROWS, "default", lambda L: None)
    monkeypatch.setattr("jaxpgd._tracing.compaction._SMALLEST_CHUNK", 2)
    monkeypatch.setattr("jaxpgd._engine.solve._CHUNKING", Chunking(entries=2, fewest=2))
    of_methods.test_converges_on_a_pytree_in_any_units("default")
    of_methods.test_gradient_is_exact_and_failures_add_nothing("default")
    of_methods.test_a_start_at_the_solution_takes_no_step("default")
    of_methods.test_zero_tolerance_takes_exactly_max_steps("default")
    of_methods.test_an_unfinished_solve_is_feasible("default")
    of_methods.test_bad_problems_fail_at_once("default")


def test_a_lasso_needs_no_working_set():
    A, b, weight = workloads.lasso(300, 1000, 10)
    fun = lambda x: jnp.sum((A @ x - b) ** 2) / 2
    x = jaxpgd.minimize(fun, np.zeros(1000), penalty=penalties.L1(weight)).x
    pull = A.T @ (b - A @ x) / weight
    np.testing.assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-6)
    assert np.abs(pull).max() < 1 + 1e-6


def test_portfolios_in_raw_units_end_within_a_block_of_steps():
    rng = np.random.default_rng(0)
    factors, units = rng.normal(size=(200, 10)), 10 ** rng.uniform(-1, 1, 200)
    Q = units[:, None] * (factors @ factors.T + np.eye(200)) * units
    qs = rng.normal(size=(6, 200)) * np.geomspace(0.1, 100, 6)[:, None]

    def solve(q):
        fun = lambda x: x @ Q @ x / 2 + q @ x
        return jaxpgd.minimize(fun, jnp.zeros(200), constraint=sets.Simplex())

    found = jax.vmap(solve)(qs)
    assert found.success.all()
    exact = [workloads.active_set(Q, q, 0.0, 1.0, total=1.0) for q in qs]
    np.testing.assert_allclose(found.x, exact, atol=1e-7)


def test_the_platform_that_is_lowered_for_decides(monkeypatch):
    monkeypatch.setattr("jaxpgd._tracing.platforms.CPU", "cpu")

    def solve(Q, q):
        options = {"method": methods.Newton(), "tol": 0, "constraint": sets.Box(-1, 1)}
        return jaxpgd.minimize(lambda x: x @ Q @ x / 2 + q @ x, jnp.zeros_like(q), **options).x

    traced = jax.jit(jax.vmap(solve)).trace(*workloads.box_qps(300, 40, 10))
    text = lambda platform: traced.lower(lowering_platforms=(platform,)).as_text()
    in_chunks = lambda platform: "tensor<38x40x40xf64>" in text(platform)
    assert [in_chunks(platform) for platform in ("cpu", "cuda", "tpu")] == [True, False, False]
