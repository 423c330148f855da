"""Cone programs that are built around their answers, so that no solver is needed to check them.

Each is: minimise x'Qx / 2 + q'x with b - A x in the `BLOCKS`. A solution, slacks and prices are
drawn first, and give b and q. Moving the draw moves the data, which gives a derivative.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

N, COUNT, EXPONENT = 8, 2000, 0.3
BLOCKS = [("zero", 1), ("positive", 1), ("positive", 1), ("soc", 4), ("soc", 4), ("psd", 9)]
BLOCKS += [("exp", 3), ("power", 3)]
SIZES = [size for _, size in BLOCKS]
KINDS = "quadratic", "linear", "mixed units", "congruent", "huge idle cone", "degenerate"
KINDS += "empty", "unbounded"
STATES = "idle", "boundary", "apex"


class Instance(NamedTuple):
    Q: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray | str  # or the name of a status
    unique: bool = False
    path: tuple | None = None  # tangents of q, b and x, where x is smooth
    units: np.ndarray = np.ones(N)  # in which it is posed: of x, the rows and the objective
    rows: np.ndarray = np.ones(sum(SIZES))
    cost: float = 1.0

    def posed(self, dtype):
        Q, q = (
            self.cost * self.Q / np.outer(self.units, self.units),
            self.cost * self.q / self.units,
        )
        data = Q, q, self.rows[:, None] * self.A / self.units, self.rows * self.b
        return [a.astype(dtype) for a in data]


def boundary(name, p):
    """A slack and a price that are orthogonal, and the directions in which the slack is free."""
    grown = np.exp(p / 2)
    if name == "positive":
        return np.zeros(1), grown[:1], np.zeros((1, 0))
    if name == "soc":
        axis = p[2:5] / np.linalg.norm(p[2:5])
        s, y = np.r_[1, axis], np.r_[1, -axis]
    elif name == "exp":
        s, y = np.array([p[2], 1, np.exp(p[2])]), np.array([-1, p[2] - 1, np.exp(-p[2])])
    elif name == "power":
        mean = np.copysign(grown[2] ** EXPONENT * grown[3] ** (1 - EXPONENT), p[4])
        s, y = (
            np.r_[grown[2:4], mean],
            np.r_[np.array([EXPONENT, 1 - EXPONENT]) / grown[2:4], -1 / mean],
        )
    else:
        V = scipy.linalg.expm(np.cross(np.eye(3), p[3:6]))
        used = np.arange(3) <= (p[6] > 0)
        s, y = ((V * grown[:3] * part) @ V.T for part in (used, ~used))
        return s.ravel(), y.ravel(), np.kron(V[:, used], V[:, used])
    return grown[0] * s / np.linalg.norm(s), grown[1] * y / np.linalg.norm(y), s[:, None]


def pair(name, size, state, p):
    """The slack, the price, and how many directions are held by it."""
    if name == "zero":
        return np.zeros(1), p[:1], np.eye(1), np.eye(1)
    s, y, free = boundary(name, p)
    inner = {"exp": [-0.8, 0.8, 1.3], "power": [1, 1, 0], "psd": np.eye(3).ravel()}
    inner = np.array(inner.get(name, np.eye(size)[0]))
    whole = np.eye(size)
    if name == "psd":
        whole = scipy.linalg.orth((whole + whole[np.arange(9).reshape(3, 3).T.ravel()]) / 2)
    if state == "idle":
        return s + inner, 0 * y, whole[:, :0], whole[:, :0]
    if state == "apex":
        return 0 * s, y + inner, whole, whole
    held = y[:, None]
    if name == "psd":
        null = scipy.linalg.orth(y.reshape(3, 3), 1e-9)
        held = scipy.linalg.orth(whole @ whole.T @ np.kron(null, null))
    return s, y, held, scipy.linalg.null_space(free.T) if free.size else whole


def random_rows(rng):
    A = rng.normal(size=(sum(SIZES), N))
    block = A[11:20].reshape(3, 3, N)
    A[11:20] = (block + block.transpose(1, 0, 2)).reshape(9, N) / 2
    return A


def drawn(states, p):
    """All the slacks and prices, the directions that are held, and those that are not free."""
    s, y, *bases = zip(
        *(pair(*b, *own) for b, *own in zip(BLOCKS, states, p, strict=True)), strict=True
    )
    return *map(np.concatenate, (s, y)), *(scipy.linalg.block_diag(*basis) for basis in bases)


def solved(rng, kind):
    A, x, p = random_rows(rng), rng.normal(size=N), rng.normal(size=(len(BLOCKS), 7))
    root = rng.normal(size=(N, 0 if kind == "linear" else rng.choice([0, 3, 2 * N])))
    Q = root @ root.T / N + np.eye(N) * (kind in ("quadratic", "degenerate")) / 10
    states = rng.choice(STATES, len(BLOCKS), p=[0.35, 0.6, 0.05])
    if kind == "huge idle cone":
        states[3] = "idle"
    s, y, held, bent = drawn(states, p)
    if kind == "degenerate":  # Some cones are touched without force.
        y *= np.repeat(rng.random(len(BLOCKS)) < 0.6, SIZES)
    if kind == "huge idle cone":
        s[3] *= 1e9
    least = lambda matrix: np.linalg.svd(matrix, compute_uv=False).min()
    unique = least(np.r_[Q, bent.T @ A]) > 0.05
    instance = Instance(Q, -Q @ x - A.T @ y, A, A @ x + s, x, unique)
    if unique and held.shape[1] <= N and least(held.T @ A) > 0.1 and kind != "degenerate":
        dx, dp = rng.normal(size=N), 1e-6 * rng.normal(size=p.shape)
        ahead, behind = drawn(states, p + dp), drawn(states, p - dp)
        ds, dy = ((a - b) / 2e-6 for a, b in zip(ahead[:2], behind[:2], strict=True))
        instance = instance._replace(path=(-Q @ dx - A.T @ dy, A @ dx + ds, dx))
    spread = lambda size, digits: 10 ** rng.uniform(-digits, digits, size)
    if kind == "mixed units":
        rows = np.repeat(spread(len(BLOCKS), 3), SIZES)
        return instance._replace(units=spread(N, 3), rows=rows, cost=spread((), 3))
    if kind == "congruent":  # Each of these maps its cone onto itself.
        d, (a, b) = spread(3, 1), spread(2, 1)
        rows = np.r_[
            np.ones(11), np.outer(d, d).ravel(), np.ones(3), a, b, a**EXPONENT * b ** (1 - EXPONENT)
        ]
        return instance._replace(rows=rows)
    return instance


def unsolvable(rng, kind):
    A, x, q = random_rows(rng), rng.normal(size=N), rng.normal(size=N)
    draw = lambda states: drawn(states, rng.normal(size=(len(BLOCKS), 7)))
    inside, states = draw(["idle"] * len(BLOCKS))[0], rng.choice(STATES, len(BLOCKS))
    s, y, *_ = draw(states)
    if kind == "empty":  # y proves it.
        A -= np.outer(y, y @ A) / (y @ y)
        b = A @ x + inside - y * (y @ inside / (y @ y) + rng.uniform(0.1, 1) / np.linalg.norm(y))
        return Instance(
            np.eye(N) * rng.integers(2), -A.T @ draw(["apex"] * len(BLOCKS))[1], A, b, "INVALID"
        )
    ray = rng.normal(size=N)
    A -= np.outer(A @ ray + s, ray) / (ray @ ray)
    q -= ray * (q @ ray / (ray @ ray) + rng.uniform(0.1, 1) / np.linalg.norm(ray))
    return Instance(np.zeros((N, N)), q, A, A @ x + inside, "UNBOUNDED")


@functools.cache
def instances(kind, count=COUNT):
    rng, make = (
        np.random.default_rng(KINDS.index(kind)),
        solved if kind in KINDS[:-2] else unsolvable,
    )
    return [make(rng, kind) for _ in range(count)]
