"""The pivots by themselves. In a solve, the polish or the other steps would hide their faults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import workloads
from jaxpgd import sets
from jaxpgd._api.arguments import pose, settle
from jaxpgd._api.routes import GivenTerms
from jaxpgd._engine.posing import analysed
from jaxpgd._engine.primal_dual.loop import PrimalDualLoop
from jaxpgd._engine.primal_dual.pivots import FOUND, LOST, DualActiveSet
from jaxpgd._engine.primal_dual.program import Program


@jax.jit
@jax.vmap
def pivoted(Q, q, A, b, G, h, bound):
    region = sets.Polyhedron(A=A, b=b, G=G, h=h, lower=-bound, upper=bound)
    problem = analysed(pose(lambda x: x @ Q @ x / 2 + q @ x, q, (), region, None))
    program = Program(problem, GivenTerms(region, None).linear(problem)._rows())
    pivots = DualActiveSet(loop := PrimalDualLoop(program, settle(problem, None, None, False)))
    state = loop.begin(q, jnp.array(True))
    end = pivots.run(state, pivots.begin(state))[1]
    x, y, side = pivots.point(end)
    return end.status, x * program.units.columns, y * program.units.rows, side


@pytest.mark.parametrize("shape", [(4, 12, 0), (30, 25, 6)])
def test_they_end_at_the_optimality_conditions(shape):
    Q, q, A, b, G, h = workloads.layer_qps(20, *shape)
    bound = np.where(np.arange(shape[0]) % 2, 4.0, np.inf) * np.ones_like(q)
    if shape[2]:  # A repeated equation, and an f that is flat across the equations.
        A[:5, 0], b[:5, 0] = 2 * A[:5, 1], 2 * b[:5, 1]
        across = np.eye(shape[0]) - np.linalg.pinv(A[5]) @ A[5]
        Q[5] = across @ Q[5] @ across
    status, x, y, side = pivoted(Q, 5 * q, A, b, G, h, bound)
    assert np.all(status == FOUND) and np.any(side != 0)
    slope = np.matvec(Q, x) + 5 * q + np.vecmat(y, np.concatenate([A, G], axis=1))
    slack, prices = h - np.matvec(G, x), y[:, shape[2] :]
    assert_allclose(np.where(side == 0, slope, np.maximum(side * slope, 0)), 0, atol=1e-8)
    assert_allclose(np.where(side == 0, x, np.sign(side) * 4), x, atol=1e-8)
    assert_allclose(np.matvec(A, x), b, atol=1e-8)
    assert_allclose(np.minimum(slack, prices), 0, atol=1e-8)


def test_they_give_up_on_an_empty_set_and_on_an_indefinite_objective():
    Q, q, A, b, G, h = workloads.layer_qps(20, 4, 12)
    G[0, 0], h[0, 0], Q[1] = -G[0, 1], -h[0, 1] - 1, -Q[1]
    status = pivoted(Q, q, A, b, G, h, 9 + 0 * q)[0]
    assert list(status) == [LOST] * 2 + [FOUND] * 18
