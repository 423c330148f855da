"""The problems that are raced, with their exact solutions from solvers that share no code."""

import numpy as np


def box_qps(count, size, ratio, seed=0):
    """Q and q of problems x'Qx/2 + q'x on [-1, 1]^size, with eigenvalues spread over `ratio`."""
    rng = np.random.default_rng(seed)
    vectors = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    Q = (vectors * np.geomspace(1 / ratio, 1, size)) @ vectors.mT
    Q = (Q + Q.mT) / 2
    return Q, -np.einsum("bij,bj->bi", Q, 0.7 * rng.normal(size=(count, size)))


def lasso(rows=500, columns=2000, features=50, seed=0):
    """A, b and the weight of |Ax - b|^2/2 + weight |x|_1. Neighbouring columns correlate 0.6."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns))
    for j in range(1, columns):
        A[:, j] = 0.6 * A[:, j - 1] + 0.8 * A[:, j]
    truth = np.zeros(columns)
    truth[rng.choice(columns, features, replace=False)] = rng.normal(size=features)
    b = A @ truth + 0.1 * rng.normal(size=rows)
    return A, b, 0.01 * np.abs(A.T @ b).max()


def active_set(Q, q, lower, upper, total=None):
    """One QP with bounds, and perhaps sum(x) = total, by DAQP."""
    import daqp

    n, extra = len(q), [] if total is None else [total]
    rows, sense = np.ones((len(extra), n)), np.r_[np.zeros(n), [5] * len(extra)].astype(np.intc)
    limits = np.r_[np.full(n, upper), extra], np.r_[np.full(n, lower), extra]
    scale = np.abs(Q).max()
    x, _, flag, _ = daqp.solve(Q / scale, q / scale, rows, *limits, sense, primal_tol=1e-12)
    assert flag == 1
    return x
