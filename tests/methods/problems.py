"""Random problems, and their solutions by means that share nothing with the library."""

import itertools

import numpy as np


def spectrum_matrix(rng, eigenvalues):
    """A symmetric matrix with these eigenvalues and random eigenvectors."""
    basis = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return (basis * eigenvalues) @ basis.T


def simplex_qp(Q, q, radius):
    """The minimiser of x'Qx/2 - q'x on a simplex, with its Jacobians in q and in the radius."""
    n = len(q)
    for support in list(itertools.product([False, True], repeat=n))[1:]:
        free = np.flatnonzero(support)
        ones = np.ones((1, len(free)))
        inverse = np.linalg.inv(np.block([[Q[np.ix_(free, free)], ones.T], [ones, 0]]))
        solved = inverse @ np.append(q[free], radius)
        x, in_q, in_radius = np.zeros(n), np.zeros((n, n)), np.zeros(n)
        x[free], in_radius[free] = solved[:-1], inverse[:-1, -1]
        in_q[np.ix_(free, free)] = inverse[:-1, :-1]
        if x.min() >= 0 and (Q @ x - q + solved[-1]).min() > -1e-12:
            return x, in_q, in_radius
    raise AssertionError("No support satisfies the optimality conditions.")


def shrink(x, threshold, bound=np.inf):
    """The prox of threshold * |x|_1 on the box [-bound, bound]."""
    return np.clip(np.sign(x) * np.maximum(np.abs(x) - threshold, 0), -bound, bound)


def planted_lasso(rng, Q, weight, bound=1.0):
    """q and the x* that minimises x'Qx/2 - q'x + weight |x|_1 on [-bound, bound]^n.

    x* is drawn first, with zero, inner and bound entries, and q is made to fit it.
    """
    x = shrink(bound * rng.normal(size=len(Q)), 0.3 * bound, bound)
    subgradient = np.where(x == 0, rng.uniform(-0.8, 0.8, len(x)), np.sign(x))
    normal = np.where(np.abs(x) == bound, np.sign(x) * rng.uniform(0.1, 1, len(x)), 0)
    return Q @ x + weight * subgradient + normal, x
