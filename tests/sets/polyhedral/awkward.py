"""Families of awkward polyhedra of one shape, and a check of a projection that uses SciPy alone."""

import numpy as np
import scipy.optimize

N, EQUATIONS, INEQUALITIES = 12, 4, 24


def _around(rng, A, G, point, slack):
    """Rows through or beside `point`, and bounds of which some are infinite and some are tight."""
    gaps = lambda: rng.choice([0, 1, 2, np.inf, np.inf], size=N)
    bounds = {"lower": point - gaps(), "upper": point + gaps()}
    return {"A": A, "b": A @ point, "G": G, "h": G @ point + slack} | bounds


def _rows(rng):
    return rng.normal(size=(EQUATIONS, N)), rng.normal(size=(INEQUALITIES, N))


def _slack(rng):
    return rng.uniform(size=INEQUALITIES)


def generic(rng):
    return _around(rng, *_rows(rng), rng.normal(size=N), _slack(rng))


def degenerate(rng):
    """Small integers, with far more constraints through one vertex than it needs."""
    A, G = (np.round(0.7 * rows) for rows in _rows(rng))
    return _around(rng, A, G, np.round(rng.normal(size=N)), np.round(0.7 * _slack(rng)))


def single_point(rng):
    return _around(rng, *_rows(rng), rng.normal(size=N), 0)


def cone(rng):
    return _around(rng, *_rows(rng), np.zeros(N), 0)


def redundant(rng):
    """Dependent, repeated, opposite, zero and unbounded rows, with scales that differ by 1e6."""
    (A, G), slack = _rows(rng), _slack(rng)
    A[2], A[3] = A[0] - 2 * A[1], 0
    G[1], G[3], G[4], G[5] = G[0], -G[2], 0, A[0]
    slack[:7] = slack[0], slack[0], 0, 0, 0, 0, np.inf
    a, g = (10 ** rng.uniform(-3, 3, size=(len(rows), 1)) for rows in (A, G))
    return _around(rng, a * A, g * G, rng.normal(size=N), g[:, 0] * slack)


def nearly_parallel(rng):
    (A, G), angle = _rows(rng), 10 ** rng.uniform(-7, -1)
    G[12:] = rng.choice([-1, 1], size=(12, 1)) * G[:12] + angle * G[12:]
    return _around(rng, A, G, rng.normal(size=N), angle * _slack(rng))


def uneven_columns(rng):
    scales = 10 ** rng.uniform(-2, 2, size=N)
    A, G = (rows * scales for rows in _rows(rng))
    return _around(rng, A, G, rng.normal(size=N) / scales, _slack(rng))


def distant(rng):
    return _around(rng, *_rows(rng), 1e4 * rng.normal(size=N), _slack(rng))


def empty(rng):
    """One row contradicts a positive combination of some others."""
    parts, weights = generic(rng), rng.uniform(size=5)
    parts["G"][5] = -weights @ parts["G"][:5]
    parts["h"][5] = -weights @ parts["h"][:5] - 10 ** rng.uniform(-2, 2)
    return parts


FAMILIES = [
    generic,
    degenerate,
    single_point,
    cone,
    redundant,
    nearly_parallel,
    uneven_columns,
    distant,
]


def sample(family, count, seed=0):
    """A batch of polyhedra, and points from near the origin to very far."""
    rng = np.random.default_rng(seed)
    problems = [family(rng) for _ in range(count)]
    scales = np.resize([1, 0, 1e-6, 3, 1e3, 1e8, 30, 1e20], count)[:, None]
    batch = {key: np.stack([problem[key] for problem in problems]) for key in problems[0]}
    return batch, scales * rng.normal(size=(count, N))


def errors(x, z, slack, *, A, b, G, h, lower, upper):
    """The violation of z, and the distance of x - z from the normal cone there; both relative."""
    if not np.all(np.isfinite(z)):
        return np.inf, np.inf
    rows = np.concatenate([A, -A, G, np.eye(len(z)), -np.eye(len(z))])
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    excess = (rows @ z - np.concatenate([b, -b, h, upper, -lower])) / lengths
    size = max(np.linalg.norm(z), 1e-300)
    reach = size + np.linalg.norm(x)
    normals = (rows / lengths[:, None])[excess >= -slack * size]
    normals = np.concatenate([normals, np.zeros((1, len(z)))])
    return excess.max() / size, scipy.optimize.nnls(normals.T, (x - z) / reach, maxiter=10000)[1]
