"""What users pickled with a release loads whole, and works."""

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
from tests.releases.record import FOLDER, distance, leaf_paths


@pytest.fixture(params=sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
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
