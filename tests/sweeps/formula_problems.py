"""Quadratic problems whose solutions are planted, on the operators that are one formula.

Each minimises x'Qx / 2 + c'x + h(x). The solution and a subgradient of h there are drawn first, and
c is what makes the KKT conditions hold. All is drawn in plain units, z = x / units, in which the
solution's entries are near 1. Nothing here uses JAX or jaxpgd.
"""

import zlib
from typing import NamedTuple

import numpy as np

SIZE = 8
INSTANCES = 400
KINDS = "plain", "ill-conditioned", "degenerate", "singular", "raw-unit", "unbounded"
# Powers of ten. At the largest, rounding the gradient moves x by a tenth of the sweep's tolerance
# in float32, and by a hundredth in float64.
CONDITION_NUMBERS = {"float64": (4, 10), "float32": (2, 4)}


class Face(NamedTuple):
    """A solution, and what h looks like around it, in plain units."""

    z: np.ndarray
    subgradient: np.ndarray
    parameters: np.ndarray  # those of the operator, in raw units
    free: np.ndarray  # the entries that no multiplier holds
    normal: np.ndarray = np.zeros(SIZE)  # the gradient of a constraint that holds with equality
    curvature: np.ndarray = np.zeros(SIZE)  # the diagonal that it adds to the Lagrangian's Hessian
    smooth: bool = True  # whether complementarity is strict


class Instance(NamedTuple):
    """The data as the solver gets them, and how they were made."""

    Q: np.ndarray
    c: np.ndarray
    parameters: np.ndarray
    x0: np.ndarray
    cotangent: np.ndarray  # the gradients are those of <cotangent, x>
    units: np.ndarray
    scale: float  # of the objective
    face: Face | None  # None if there is no solution


class Draw:
    """The random parts of an instance. Where it must be exactly degenerate or singular they are
    multiples of 1/4, so that float32 holds all the data without rounding."""

    def __init__(self, rng, kind):
        self.rng, self.degenerate = rng, kind == "degenerate"
        self.exact = kind in ("degenerate", "singular", "unbounded")

    def positive(self, size=SIZE):
        if self.exact:
            return self.rng.integers(1, 5, size) / 4
        return self.rng.uniform(0.25, 1, size)

    def signs(self):
        return self.rng.choice([-1.0, 1.0], SIZE)

    def chance(self, probability):
        return self.rng.random(SIZE) < probability

    def subset(self):
        """From one entry to all."""
        return self.rng.permutation(SIZE) < self.rng.integers(1, SIZE + 1)

    def weakly_active(self, active):
        return active & self.chance(0.5 * self.degenerate)

    def hessian(self, kind, dtype):
        rng = self.rng
        if kind == "degenerate" and rng.random() < 0.5:  # Equal entries have equal gradients: ties.
            return np.eye(SIZE) + rng.integers(3) / 4
        if self.exact:
            root = rng.integers(-2, 3, (rng.integers(SIZE), SIZE)) / 4
            return root.T @ root + np.eye(SIZE) * self.degenerate / 4
        decades = rng.uniform(*CONDITION_NUMBERS[dtype]) if kind == "ill-conditioned" else 1
        basis = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
        Q = basis * np.logspace(0, -decades, SIZE) @ basis.T
        return (Q + Q.T) / 2


def box(draw, units):
    z, side = draw.signs() * draw.positive(), draw.signs() * ~draw.subset()
    weak = draw.weakly_active(side != 0)
    room = lambda: np.where(draw.chance(0.25), np.inf, draw.positive())
    bounds = np.stack([np.where(side < 0, z, z - room()), np.where(side > 0, z, z + room())])
    multipliers = side * draw.positive() * ~weak
    return Face(z, multipliers, bounds * units, multipliers == 0, smooth=not weak.any())


def simplex(draw, units):
    support = draw.subset()
    z, weak = draw.positive() * support, draw.weakly_active(~support)
    normal, free = units / units[support].max(), support | weak
    subgradient = draw.rng.choice([-1, 0, 1]) * draw.positive(()) * normal - draw.positive() * ~free
    return Face(z, subgradient, units @ z, free, normal, smooth=not weak.any())


def sparse_point(draw):
    """A point, a subgradient of the l1 norm there, and the zeros where that is 1 in magnitude."""
    support, signs = draw.subset(), draw.signs()
    weak = draw.weakly_active(~support)
    slopes = np.where(support | weak, 1, draw.positive() - 0.25)
    return signs * draw.positive() * support, signs * slopes, weak


def slack_ball(draw, z, norm):
    """A ball with a multiplier of 0. If it is degenerate, its boundary passes through z."""
    radius = norm if draw.degenerate else norm * (1 + draw.positive(()))
    return Face(z, np.zeros(SIZE), radius, np.full(SIZE, True), smooth=not draw.degenerate)


def l1_ball(draw, units):
    z, slopes, weak = sparse_point(draw)
    if draw.rng.random() < 0.25:
        return slack_ball(draw, z, units @ abs(z))
    normal, free = slopes * units / units[z != 0].max(), (z != 0) | weak
    return Face(z, draw.positive(()) * normal, units @ abs(z), free, normal, smooth=not weak.any())


def l2_ball(draw, units):
    z = draw.signs() * draw.positive()
    radius = np.linalg.norm(units * z)
    if draw.rng.random() < (0.75 if draw.degenerate else 0.25):
        return slack_ball(draw, z, radius)
    curvature = draw.positive(()) * (units / units.max()) ** 2
    normal = units**2 * z / (radius * units.max())
    return Face(z, curvature * z, radius, np.full(SIZE, True), normal, curvature)


def lasso(draw, units):
    z, slopes, weak = sparse_point(draw)
    weights = draw.positive()
    return Face(z, weights * slopes, weights / units, (z != 0) | weak, smooth=not weak.any())


FACES = {"Box": box, "Simplex": simplex, "L2Ball": l2_ball, "L1Ball": l1_ball, "Lasso": lasso}


def kinds(operator):
    return [kind for kind in KINDS if (operator, kind) != ("Simplex", "unbounded")]


def unbounded(draw, operator):
    """Q, c and parameters with a feasible ray on which Q is exactly 0 and the objective falls."""
    ray = draw.signs() * draw.subset()
    first = np.flatnonzero(ray)[0]
    root = draw.rng.integers(-2, 3, (SIZE + 2, SIZE)) / 4
    root[:, first] -= ray[first] * (root @ ray)
    parameters, rise = np.inf, 0
    if operator == "Box":
        lower, upper = -draw.positive(), draw.positive()
        parameters = np.stack([np.where(ray < 0, -np.inf, lower), np.where(ray > 0, np.inf, upper)])
    elif operator == "Lasso":
        parameters = draw.positive()
        rise = parameters @ abs(ray)
    c = draw.signs() * draw.positive()
    c[first] -= ray[first] * (c @ ray + rise + draw.positive(()))
    return root.T @ root, c, parameters


def instance(rng, operator, kind, dtype):
    draw, units, scale = Draw(rng, kind), np.ones(SIZE), 1.0
    if kind == "raw-unit":
        units, scale = 10 ** rng.uniform(-3, 3, SIZE), 10 ** rng.uniform(-6, 6)
    if kind == "unbounded":
        face, (Q, c, parameters) = None, unbounded(draw, operator)
    else:
        face, Q = FACES[operator](draw, units), draw.hessian(kind, dtype)
        c = -Q @ face.z - face.subgradient
        parameters = face.parameters * (scale if operator == "Lasso" else 1)
    x0 = rng.integers(2) * rng.normal(size=SIZE) * units
    cotangent = rng.normal(size=SIZE) / units
    data = scale * Q / np.outer(units, units), scale * c / units, parameters, x0, cotangent
    return Instance(*(np.asarray(array, dtype) for array in data), units, scale, face)


def instances(operator, kind, dtype):
    rng = np.random.default_rng(zlib.crc32(f"{operator} {kind}".encode()))
    return [instance(rng, operator, kind, dtype) for _ in range(INSTANCES)]
