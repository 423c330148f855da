"""The problems that are raced, with their exact solutions from solvers that share no code."""

import numpy as np
import scipy.sparse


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


def layer_qps(count, size, inequalities, equations=0, seed=0):
    """Q, q, A, b, G and h of QPs that are each feasible at a normal point, with some slack."""
    rng = np.random.default_rng(seed)
    root, inside = rng.normal(size=(count, size, size)), rng.normal(size=(count, size))
    A, G = (rng.normal(size=(count, rows, size)) for rows in (equations, inequalities))
    h = np.matvec(G, inside) + rng.uniform(0.05, 1, (count, inequalities))
    Q = root @ root.mT / size + 0.1 * np.eye(size)
    return Q, rng.normal(size=(count, size)), A, np.matvec(A, inside), G, h


def spring_chain(count=32, masses=4, stages=25, seed=0):
    """Control of a chain of masses: the diagonal cost, A, a b for each start, and the bounds."""
    from scipy.linalg import expm

    k = 2 * masses
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    flow = np.zeros((k + masses, k + masses))
    flow[:masses, masses:k] = flow[masses:k, k:] = np.eye(masses)
    flow[masses:k, :masses] = springs
    drift, push = np.split(expm(0.5 * flow)[:k], [k], axis=1)
    # Each stage holds an input and the state that it leads to.
    A = np.kron(np.eye(stages), np.c_[-push, np.eye(k)])
    A -= np.kron(np.eye(stages, k=-1), np.c_[0 * push, drift])
    starts = np.random.default_rng(seed).uniform(-1, 1, (count, k))
    b = np.pad(starts @ drift.T, ((0, 0), (0, k * (stages - 1))))
    each = lambda of_inputs, of_states: np.tile([of_inputs] * masses + [of_states] * k, stages)
    return each(0.1, 1.0), A, b, each(0.5, 4.0)


def grid_flow(side=70, seed=0):
    """The weights of a quadratic cost, the balance rows and the supplies of a flow on a grid."""
    rng, nodes = np.random.default_rng(seed), np.arange(side * side).reshape(side, side)
    tails = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()]
    heads = np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    arcs = np.arange(len(tails))
    signs = np.repeat([1.0, -1.0], len(arcs))
    A = scipy.sparse.csr_array((signs, (np.r_[tails, heads], np.r_[arcs, arcs])))
    return rng.uniform(0.5, 2, len(arcs)), A, A @ rng.uniform(0, 1, len(arcs))


def exact_qp(Q, q, A, b, G, h, lower=-np.inf, upper=np.inf):
    """One QP by DAQP, an active-set solver."""
    import daqp

    n = len(q) if np.any(np.isfinite(lower) | np.isfinite(upper)) else 0
    lower, upper = (np.broadcast_to(v, len(q))[:n] for v in (lower, upper))
    high, low = np.r_[upper, b, h], np.r_[lower, b, np.full(len(h), -1e30)]
    sense = np.r_[np.zeros(n), np.full(len(b), 5), np.zeros(len(h))].astype(np.intc)  # 5: equation
    x, _, flag, _ = daqp.solve(
        np.array(Q), np.array(q), np.r_[A, G], high, low, sense, primal_tol=1e-11
    )
    assert flag == 1
    return x


def mixtures(count=5000, bands=200, bells=20, seed=0):
    """A matrix of overlapping bells, and noisy mixtures of about a third of them."""
    rng, places = np.random.default_rng(seed), np.linspace(0, 1, bands)[:, None]
    A = np.exp(-0.5 * ((places - np.linspace(0, 1, bells)) * bells) ** 2)
    amounts = rng.uniform(0, 1, (count, bells)) * (rng.uniform(size=(count, bells)) < 0.3)
    return A, amounts @ A.T + 0.01 * rng.normal(size=(count, bands))


def digits_kernel():
    """The RBF kernel of scikit-learn's digits at its default width, and 1 for odd or else -1."""
    from sklearn.datasets import load_digits
    from sklearn.metrics.pairwise import rbf_kernel

    X, digits = load_digits(return_X_y=True)
    return rbf_kernel(X, gamma=1 / (X.shape[1] * X.var())), np.where(digits % 2, 1.0, -1.0)
