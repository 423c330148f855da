import jax
import numpy as np
import pytest

from jaxpgd import along_axis, penalties
from tests.operators.checks import check_slopes, close, f32

NORMS = [penalties.L1, penalties.L2Norm, penalties.LinfNorm, lambda w: penalties.GroupL2(w, [0, 1])]


@pytest.mark.parametrize("norm", NORMS)
def test_at_the_origin_the_derivative_is_zero_or_with_no_weight_the_identity(norm):
    @jax.jit
    def run(weight):
        op = norm(weight)
        return jax.jacrev(op.prox)(np.zeros(2)), jax.grad(op.value)(np.zeros(2))

    for weight in (0.0, 1.0):
        jacobian, gradient = run(weight)
        close(jacobian, (1 - weight) * np.eye(2))
        assert np.all(np.abs(gradient) <= weight)


@pytest.mark.parametrize("norm", NORMS)
def test_a_threshold_that_overflows_gives_zero(norm):
    close(norm(1e30).prox(f32(1, -2), 1e30), [0, 0])


def test_groups_of_very_different_sizes_in_float32():
    op, x = penalties.GroupL2([1e30, 1e-30], [0, 1, 0, 1]), f32(3e30, 3e-30, 4e30, 4e-30)
    close(op.prox(x), 0.8 * x, atol=0, rtol=1e-6)
    close(penalties.GroupL2(1.0, [0, 1, 0, 1]).value(x), 5e30, rtol=1e-6)


def test_labels_are_arbitrary_with_one_weight_also_when_traced():
    x = np.array([[3.0, 4.0], [0.0, 2.0]])
    prox = jax.jit(lambda labels: penalties.GroupL2(1.0, labels).prox(x))
    for labels in ([[0], [1]], [[-1], [3]], [[2**40], [7]]):
        close(prox(np.array(labels)), [[2.4, 3.2], [0, 1]])
    close(along_axis(penalties.L2Norm()).prox(x), [[2.4, 3.2], [0, 1]])


def test_a_group_may_be_empty_or_unpenalised():
    op = penalties.GroupL2([0.0, 5.0, 1.0], [0, 2, 2])
    close(op.prox(np.array([0.1, 3.0, 4.0])), [0.1, 2.4, 3.2])
    check_slopes(op.prox, [[0, 0, 0], [0, 3, 0]])


def test_quadratic_with_a_singular_or_repeated_spectrum():
    Q, x = np.ones((3, 3)), np.array([1.0, 2.0, 6.0])
    close(penalties.Quadratic(Q).prox(x, 1e30), x - 3)
    close(penalties.Quadratic(Q + np.triu(Q) - np.tril(Q)).prox(x), x - 9 / 4)
    close(penalties.Quadratic([1, 0, 2], 1).prox(x), [0, 1, 5 / 3])
    check_slopes(lambda Q: penalties.Quadratic(Q).prox(x), [np.eye(3)])
