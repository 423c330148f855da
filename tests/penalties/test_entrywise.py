import jax
import numpy as np
import pytest
from scipy.special import wrightomega

from jaxpgd import penalties
from tests.operators import twins
from tests.operators.checks import check_slopes, close

SIZES = np.geomspace(1e-30, 1e30, 41)
WIDE = np.concatenate([-SIZES, [0], SIZES, np.linspace(-8, 8, 33)])


@pytest.mark.parametrize(
    ("op", "slope"),
    [
        (penalties.MCP(0.8, 2.5), twins.mcp_slope(0.8, 2.5)),
        (penalties.SCAD(0.8, 3.5), twins.scad_slope(0.8, 3.5)),
    ],
    ids=["MCP", "SCAD"],
)
def test_folded_penalties_are_right_on_both_sides_of_every_critical_step(op, slope):
    grid = np.linspace(0, 8, 8001)
    h = np.concatenate([[0], np.cumsum(slope((grid[1:] + grid[:-1]) / 2)) / 1000])
    x = grid[::20] * (-1) ** np.arange(401)
    close(op.value(x), h[::20].sum(), atol=1e-9)
    for step in (0, 0.3, 2.5 - 1e-9, 2.5, 2.5 + 1e-9, 3.5, 4.5, 6, 20, 1e9):
        p = np.asarray(op.prox(x, step))
        best = np.min(step * h + (grid - np.abs(x)[:, None]) ** 2 / 2, axis=1)
        cost = step * np.interp(np.abs(p), grid, h) + (p - x) ** 2 / 2
        assert np.all(cost <= best + 1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("step", [1e-30, 1e-6, 1.0, 1e6, 1e30])
def test_logarithms_are_accurate_over_the_whole_range(dtype, step):
    x, info = WIDE.astype(dtype), np.finfo(dtype)
    wide = x.astype(float)
    root = np.sqrt(wide**2 + 4 * step) + np.abs(wide)
    barrier = np.where(x < 0, 2 * step / root, root / 2)
    close(penalties.LogBarrier().prox(x, step), barrier, atol=info.tiny, rtol=8 * info.eps)
    entropy = step * wrightomega(wide / step - 1 - np.log(step))
    # The relative condition number is |x| / (z + step), and log(step) enters beside it.
    allowed = 8 * info.eps * (1 + np.abs(wide) / (entropy + step) + abs(np.log(step))) * entropy
    error = np.abs(np.asarray(penalties.NegativeEntropy().prox(x, step)) - entropy)
    assert np.all(error <= allowed + info.tiny * max(step, 1))


def test_logarithms_at_the_edge_of_their_domain():
    values = lambda op: [float(op.value(np.array([x, 1.0]))) for x in (-1.0, 0.0)]
    assert values(penalties.LogBarrier()) == [np.inf, np.inf]
    assert values(penalties.LogBarrier(0.0)) == values(penalties.NegativeEntropy()) == [np.inf, 0]


def test_huber_at_its_seam_and_with_extreme_deltas():
    op, x = penalties.Huber(2.0, [1.0, 1.0, np.inf, 0.0]), np.array([1.0, -1.0, 3.0, 0.0])
    close(jax.grad(op.value)(x), [2, -2, 6, 0])
    close(op.prox(x), x / 3)
    check_slopes(op.prox, [x])


@pytest.mark.parametrize("kind", [penalties.Hinge, penalties.L0, penalties.MCP, penalties.SCAD])
def test_with_no_weight_the_derivative_is_the_identity_at_the_kink(kind):
    close(jax.jit(jax.jacrev(kind(0.0).prox))(np.array([0.0, 1.0])), np.eye(2))
