"""What users pickled with a release loads whole, and works."""

import functools
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import sets
from tests.operators.table import rows
from tests.releases.record import ANSWER, FOLDER, distance, leaf_paths, solvers

MOST_STEPS = 1000
RECORDS = sorted(FOLDER.glob("*.pickle"))
# Solver and multipliers came with 0.2.0.
with_a_solver = pytest.mark.parametrize(
    "path", [path for path in RECORDS if path.stem != "0.1.0"], ids=lambda path: path.stem
)


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def path(request):
    return request.param


@pytest.fixture
def stored(path):
    objects, paths = pickle.loads(path.read_bytes())
    assert leaf_paths(objects) == paths
    return objects


def test_a_process_that_has_not_imported_jaxpgd_loads_a_solution():
    script = "import pickle; assert pickle.loads(b'cjaxpgd._solve.solution\\nSolution\\n.').success"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_results_keep_their_types_and_values(stored):
    solution = stored["solution"]
    assert (type(solution), type(solution.history)) == (jaxpgd.Solution, jaxpgd.History)
    assert "CONVERGED" in repr(solution)
    assert_allclose(jax.jit(lambda s: s.x * s.success)(solution), [2 / 3, 1 / 3, 0], atol=1e-8)
    assert stored["status"] is jaxpgd.Status.STALLED
    assert_allclose(stored["multipliers"].lower, [0, 3], atol=1e-12)
    assert_allclose([stored["curvature"].L, stored["curvature"].mu], [6, 2])


def test_operators_are_the_ones_made_today(stored):
    """Or else they give their stored results. The contract tests check those made today."""
    today = {row.name: row.op for row in rows()}
    for name, (op, x, expected) in stored["operators"].items():
        same = jax.tree.structure(op) == jax.tree.structure(today.get(name))
        if not (same and jax.tree.all(jax.tree.map(np.array_equal, op, today[name]))):
            assert_allclose(op.prox(x, 0.7), expected, atol=1e-9, err_msg=name)


def test_methods_and_derivatives_are_accepted(stored):
    def value(**options):
        return jaxpgd.minimize(distance, np.ones(3), constraint=sets.Simplex(), **options).value

    options = [{"method": method} for method in stored["methods"]]
    options += [{"derivative": derivative} for derivative in stored["derivatives"]]
    for option in options:
        assert jax.eval_shape(lambda option=option: value(**option)).shape == ()


@with_a_solver
def test_a_solution_keeps_its_multipliers(stored):
    """At (2/3, 1/3, 0) the gradient is (2/15, 2/15, 6)."""
    solution = stored["solution with multipliers"]
    of_the_sum, normal = jax.jit(lambda s: s.multipliers)(solution)
    assert solution.success
    assert_allclose([of_the_sum, *normal], [-2 / 15, 0, 0, 2 / 15 - 6], atol=1e-7)


@with_a_solver
def test_methods_with_multipliers_are_accepted(stored):
    rows = sets.Polyhedron(A=np.ones((1, 3)), b=1.0, lower=0.0)
    for method in stored["methods with multipliers"]:
        solve = functools.partial(jaxpgd.minimize, distance, constraint=rows, method=method)
        assert jax.eval_shape(solve, np.ones(3)).x.shape == (3,)


@pytest.fixture(params=list(solvers()))
def paused(request, stored):
    """A stored state, with the Solver, x0 and args of its solve."""
    if request.param not in stored["states"]:
        pytest.skip("This release stored no such state.")
    state = stored["states"][request.param]
    assert type(state) is jaxpgd.SolverState and state.steps > 0 and not state.done
    return state, *solvers()[request.param]


def assert_solved(solver, state, x0, args):
    assert state.done and solver.solution(state, *args).success
    assert jax.tree.structure(state.x) == jax.tree.structure(x0)
    x = np.concatenate(jax.tree.leaves(state.x))
    assert x.dtype == args[0].dtype
    assert_allclose(x, ANSWER, atol=1e-4 if x.dtype == np.float32 else 1e-7)


def assert_counted_on(counts, saved):
    """Each call adds one step, or none if it finds the solve done. A quadratic needs only one."""
    was_solved = np.allclose(np.concatenate(jax.tree.leaves(saved.x)), ANSWER, rtol=0, atol=1e-9)
    assert set(np.diff(counts)) <= {0, 1} and (counts[-1] > counts[0]) != was_solved


@pytest.mark.exhaustive
@with_a_solver
def test_a_paused_solve_goes_on(paused):
    state, solver, x0, args = paused
    step, counts = jax.jit(solver.step), [state.steps]
    while not state.done and len(counts) <= MOST_STEPS:
        state = step(state, *args)
        counts.append(state.steps)
    assert_counted_on(counts, paused[0])
    assert_solved(solver, state, x0, args)


@pytest.mark.exhaustive
@with_a_solver
def test_a_state_saved_as_its_leaves_goes_on_in_a_scan(paused):
    saved, solver, x0, args = paused
    state = solver.restore(jax.tree.leaves(saved), x0, *args)
    assert state.steps == saved.steps and not state.done
    jax.tree.map(assert_allclose, state.x, saved.x)

    def step(state, _):
        state = solver.step(state, *args)
        return state, state.steps

    state, counts = jax.lax.scan(step, state, length=MOST_STEPS)
    assert_counted_on([saved.steps, *counts.tolist()], saved)
    assert_solved(solver, state, x0, args)
