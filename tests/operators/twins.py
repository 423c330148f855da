"""Slow, obvious versions of the non-convex operators."""

import itertools

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq


def nearest(x, candidates):
    return min(candidates, key=lambda z: np.sum((z - x) ** 2))


def simplex(x, radius):
    excess = lambda t: np.maximum(x - t, 0).sum() - radius
    return np.maximum(x - brentq(excess, x.max() - 2 * radius, x.max(), xtol=1e-15), 0)


def on_best_support(x, k, project=lambda v: v):
    def placed(support):
        z = np.zeros_like(x)
        z[support] = project(x[support])
        return z

    return nearest(x, (placed(list(s)) for s in itertools.combinations(range(x.size), k)))


def l1_sphere(x, radius):
    faces = map(np.array, itertools.product([-1, 1], repeat=x.size))
    return nearest(x, (signs * simplex(signs * x, radius) for signs in faces))


def low_rank(x, k):
    """The best of the projections on k eigenvectors of x x'."""
    vectors = np.linalg.eigh(x @ x.T)[1]
    bases = (vectors[:, s] for s in itertools.combinations(range(len(x)), k))
    return nearest(x, (basis @ basis.T @ x for basis in bases))


def mcp_slope(weight, gamma):
    return lambda t: np.maximum(weight - t / gamma, 0)


def scad_slope(weight, gamma):
    return lambda t: np.clip((gamma * weight - t) / (gamma - 1), 0, weight)


def integral(slope, size):
    return quad(slope, 0, size, epsabs=1e-11, epsrel=1e-11, limit=200)[0]


def folded_prox(slope, x, step):
    """The best stationary point, entry by entry, for the even penalty with this slope."""

    def one(size):
        stationary = lambda t: t - size + step * slope(t)
        grid = np.linspace(0, size + 1, 4001)
        crossings = np.flatnonzero(np.diff(stationary(grid) > 0))
        roots = [0.0, *(brentq(stationary, grid[i], grid[i + 1], xtol=1e-14) for i in crossings)]
        return min(roots, key=lambda t: step * integral(slope, t) + (t - size) ** 2 / 2)

    return np.sign(x) * np.vectorize(one)(np.abs(x))
