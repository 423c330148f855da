"""Linear and quadratic programs of one shape, with answers from HiGHS, DAQP or their construction.

Each minimises x'Qx / 2 + q'x under A x = b, G x <= h and bounds. Nothing here uses JAX or jaxpgd.
"""

import functools
import zlib
from typing import NamedTuple

import numpy as np
import scipy.optimize

from benchmarks.workloads import exact_qp

N, EQUATIONS, INEQUALITIES, INSTANCES = 8, 3, 10, 2000


class Program(NamedTuple):
    Q: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def value(self, x):
        return x @ self.Q @ x / 2 + self.q @ x

    def rounded(self):
        """With numbers that both dtypes hold."""
        return Program(*(np.float32(a).astype(float) for a in self))


class Instance(NamedTuple):
    """A program in plain units, a solution, and the units in which the solver gets it."""

    program: Program
    x: np.ndarray | str  # or the name of the status
    unique: bool = True
    units: np.ndarray = np.ones(N)
    rows: np.ndarray = np.ones(EQUATIONS + INEQUALITIES)
    cost: float = 1.0
    idle: bool = False  # whether a huge number stands for each infinite limit

    def posed(self, dtype):
        (Q, q, A, b, G, h, lower, upper), units = self.program, self.units
        a, g = np.split(self.rows, [EQUATIONS])
        limits = g * h, lower * units, upper * units
        if self.idle:
            huge = 1e20 if dtype == "float64" else 1e10
            limits = [np.clip(v, -huge, huge) for v in limits]
        objective = self.cost * Q / np.outer(units, units), self.cost * q / units
        rows = a[:, None] * A / units, a * b, g[:, None] * G / units
        return Program(*(np.asarray(v, dtype) for v in (*objective, *rows, *limits)))


def by_highs(p):
    rows = p.G[p.h < np.inf], p.h[p.h < np.inf], p.A, p.b
    found = scipy.optimize.linprog(p.q, *rows, np.c_[p.lower, p.upper])
    assert found.status == 0
    return found.x


def by_daqp(p, equations=EQUATIONS):
    return exact_qp(p.Q, p.q, p.A[:equations], p.b[:equations], p.G, p.h, p.lower, p.upper)


def _normal(rng, slack=1.0):
    """A strictly convex program around a normal point."""
    root, x = rng.normal(size=(N, N)), rng.normal(size=N)
    A, G = rng.normal(size=(EQUATIONS, N)), rng.normal(size=(INEQUALITIES, N))
    h = G @ x + slack * rng.uniform(0.05, 1, INEQUALITIES)
    below, above = np.where(rng.random((2, N)) < 0.5, np.inf, rng.uniform(0.05, 2, (2, N)))
    Q = root @ root.T / N + 0.1 * np.eye(N)
    return Program(Q, 3 * rng.normal(size=N), A, A @ x, G, h, x - below, x + above).rounded()


def _linear(rng):
    """The same with a linear objective, which positive multipliers bound."""
    p = _normal(rng)
    return p._replace(Q=0 * p.Q, q=-rng.uniform(size=len(p.G)) @ p.G).rounded()


def _integers(rng, Q, ray=np.zeros(N, int)):  # noqa: B008
    """Small integers, with a planted and degenerate solution. Nothing changes along the `ray`."""
    x = rng.integers(3, size=N)
    rows = rng.integers(-3, 4, (EQUATIONS + INEQUALITIES, N))
    if ray.any():
        rows[:, np.argmax(ray)] -= rows @ ray
    A, G = np.split(rows, [EQUATIONS])
    A[rng.integers(EQUATIONS + 1) :] = 0
    tight = rng.random(INEQUALITIES) < 0.4
    y = rng.integers(3, size=INEQUALITIES) * tight
    G[:, np.argmax(ray)] -= ray.any() * (y == 0) * rng.integers(2, size=INEQUALITIES)
    z = rng.integers(3, size=N) * (x == 0) * (ray == 0)
    q = z - Q @ x - y @ G - rng.integers(-2, 3, EQUATIONS) @ A
    h = G @ x + ~tight * rng.integers(1, 4, INEQUALITIES)
    return Program(Q, q, A, A @ x, G, h, np.zeros(N), np.full(N, np.inf)).rounded(), x


def _ray(rng):
    return np.maximum(rng.random(N) < 0.3, np.arange(N) == rng.integers(N)).astype(int)


def plain(rng):
    return Instance(p := _normal(rng), by_daqp(p))


def rays(rng):
    p = _integers(rng, np.zeros((N, N)), _ray(rng))[0]
    return Instance(p, by_highs(p), unique=False)


def repeated_rows(rng):
    root = rng.integers(-2, 3, (N, N))
    p, x = _integers(rng, root.T @ root + np.eye(N))
    free = rng.integers(-2, 3, N) - p.Q @ x
    A, G = (rng.integers(-3, 4, rows.shape).astype(float) for rows in (p.A, p.G))
    A[2], G[5:8], G[8], G[9] = A[0] - rng.integers(3) * A[1], G[:3], A[0], G[3] + G[4]
    slack = rng.integers(2, size=5)[[0, 1, 2, 3, 4, 0, 1, 2, 0, 3]]
    p = p._replace(q=4 * rng.normal(size=N) + free, A=A, b=A @ x, G=G, h=G @ x + slack).rounded()
    return Instance(p, by_daqp(p, 2))


def singular(rng):
    root = rng.integers(-2, 3, (3, N))
    p, x = _integers(rng, root.T @ root)
    if not p.A[2].any():
        p.A[2], p.b[2] = p.A[0], p.b[0]
    return Instance(p._replace(upper=x + rng.choice([0, 1, 3, np.inf], N)), x, unique=False)


def idle_bounds(rng):
    p = _linear(rng)
    return Instance(p, by_highs(p), idle=True)


def one_huge_cost(rng):
    """Its entry is held at zero: by a bound, or by a row."""
    p = _linear(rng)
    x, (first, *_) = by_highs(p), np.eye(N)
    p = p._replace(b=p.b - p.A @ x, h=p.h - p.G @ x + 0.1, lower=p.lower - x, upper=p.upper - x)
    p.lower[0], p.upper[0], p.q[1:] = 0, np.inf, p.q[1:] + 0.3 * rng.normal(size=N - 1)
    p = p._replace(lower=np.maximum(p.lower, -3), upper=np.minimum(p.upper, 3)).rounded()
    x = by_highs(p._replace(upper=p.upper * (1 - first)))
    p.q[0] = 1e7
    if rng.random() < 0.3 and (spare := np.flatnonzero(p.G @ x < p.h - 0.01)).size:
        p.G[spare[0]], p.h[spare[0]], p.lower[0] = -first, 0, -np.inf
    return Instance(p, x)


def mixed_units(rng):
    linear = rng.random() < 0.5
    p = _linear(rng) if linear else _normal(rng)
    units, rows, cost = (10 ** rng.uniform(-4, 4, k) for k in (N, EQUATIONS + INEQUALITIES, None))
    return Instance(p, by_highs(p) if linear else by_daqp(p), True, units, rows, cost)


def nearly_empty(rng):
    """All the rows pass through nearly one point."""
    return Instance(p := _normal(rng, slack=10 ** rng.uniform(-4, -2)), by_daqp(p))


def empty(rng):
    p, weights = (_linear if rng.random() < 0.5 else _normal)(rng), rng.uniform(size=5)
    p.G[5], p.h[5] = -weights @ p.G[:5], -weights @ p.h[:5] - 10 ** rng.uniform(-2, 1)
    return Instance(p, "INVALID")


def unbounded(rng):
    ray, root = _ray(rng), rng.integers(-2, 3, (rng.integers(4), N))
    root[:, np.argmax(ray)] -= root @ ray
    p = _integers(rng, root.T @ root, ray)[0]
    p.q[np.argmax(ray)] -= 1
    return Instance(p, "UNBOUNDED")


_SOLVABLE = plain, rays, repeated_rows, singular, idle_bounds, one_huge_cost, mixed_units
KINDS = {k.__name__.replace("_", " "): k for k in (*_SOLVABLE, nearly_empty, empty, unbounded)}


@functools.cache
def instances(kind):
    rng = np.random.default_rng(zlib.crc32(kind.encode()))
    return [KINDS[kind](rng) for _ in range(INSTANCES)]
