"""Thousands of convex programs with nonlinear rows, hard and soft, built around their answers.

Each is: minimise x'Qx / 2 + q'x in a box, with one equation and with the rows
x'P_i x / 2 + a_i'x + e_i exp(g_i'x) <= h_i. The command is as for `test_cones`.
"""

import functools
import pathlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd
from jaxpgd import Status, calculus, derivatives, methods, sets
from tests.sweeps import floors

pytestmark = pytest.mark.exhaustive

FLOOR = pathlib.Path(__file__).with_name("function_floor.json")
N, ROWS, COUNT, MAX_STEPS = 6, 4, 2000, 120
KINDS = "quadratic", "linear", "mixed units", "far start", "degenerate", "empty", "unbounded"
WEIGHTS = np.random.default_rng(0).normal(size=N)
TOLERANCES = {"float64": (1e-7, 1e-6), "float32": (1e-2, 1e-2)}  # of x, and of a gradient


class Programs(NamedTuple):
    """A batch, in its natural units, and the units in which it is posed."""

    Q: np.ndarray
    q: np.ndarray
    P: np.ndarray
    a: np.ndarray
    e: np.ndarray
    g: np.ndarray
    h: np.ndarray
    normal: np.ndarray
    level: np.ndarray
    lower: np.ndarray
    start: np.ndarray
    units: np.ndarray
    rows: np.ndarray
    cost: np.ndarray


@functools.cache
def instances(kind):
    """The programs, their solutions, and where those are smooth the gradients in q and h."""
    rng, ein = np.random.default_rng(KINDS.index(kind)), np.einsum
    normal = lambda *shape: rng.normal(size=(COUNT, *shape))
    chance = lambda share, *shape: rng.random((COUNT, *shape)) < share
    x, ray, plane = normal(N), np.eye(N)[0] * (kind == "unbounded"), normal(N)
    roots, a, g = (
        v * (1 - ray) for v in (normal(ROWS + 1, N, N), normal(ROWS, N), normal(ROWS, N) / 3)
    )
    forms, e = (
        ein("kmji,kmjl->kmil", roots, roots) / N,
        rng.random((COUNT, ROWS)) * chance(0.5, ROWS),
    )
    Q, P, plane = (
        forms[:, 0] * (kind not in ("linear", "unbounded")),
        forms[:, 1:],
        plane * (1 - ray),
    )
    tight, held = chance(0.5, ROWS) | (np.arange(ROWS) == 0), chance(0.15, N)
    y, z = np.exp(normal(ROWS) / 2) * tight, np.exp(normal(N) / 2) * held
    if kind == "degenerate":  # Some rows are touched without force.
        y[:, 1:] *= chance(0.4, ROWS - 1)

    growth = e * np.exp(ein("kmi,ki->km", g, x))
    bent = ein("kmij,kj->kmi", P, x)
    J = bent + a + growth[..., None] * g
    h = ein("kmi,ki->km", bent / 2 + a, x) + growth + np.exp(normal(ROWS)) * ~tight
    q = z - ein("kij,kj->ki", Q, x) - ein("km,kmi->ki", y, J) - normal(1) * plane
    lower = np.where(held, x, np.where(chance(0.5, N), -np.inf, x - np.exp(normal(N))))
    if kind == "empty":  # x is the least of y'c, which then is above y'h.
        a[:, 0] -= ein("km,kmi->ki", y, J) / y[:, :1]
        h = (
            ein("kmi,ki->km", bent / 2 + a, x)
            + growth
            + np.where(tight, -0.1 - rng.random((COUNT, 1)), 1)
        )
    if kind == "unbounded":
        q[:, 0], h = -np.exp(normal()), h + 1
    spread = lambda *shape: 10 ** (rng.uniform(-3, 3, (COUNT, *shape)) * (kind == "mixed units"))
    start = 30 * normal(N) if kind == "far start" else 0 * x
    data = Q, q, P, a, e, g, h, plane, ein("ki,ki->k", plane, x), lower, start
    programs = Programs(*data, spread(N), spread(ROWS), spread())

    H = Q + ein("km,kmij->kij", y, P) + ein("km,kmi,kmj->kij", y * growth, g, g)
    gradients = []
    for k in range(COUNT * (kind not in ("degenerate", "empty", "unbounded"))):
        C = np.r_[J[k, tight[k]], plane[k, None], np.eye(N)[held[k]]]
        K, in_h = np.block([[H[k], C.T], [C, np.zeros((len(C),) * 2)]]), np.zeros(ROWS)
        adjoint = np.linalg.lstsq(K, np.r_[WEIGHTS, np.zeros(len(C))])[0]
        in_h[tight[k]] = adjoint[N:][: tight[k].sum()]
        gradients.append(np.r_[-adjoint[:N], in_h] if np.linalg.cond(K) < 1e3 else None)
    return programs, x, gradients or [None] * COUNT


@functools.partial(jax.jit, static_argnums=(0, 2), compiler_options=floors.OPTIMISED)
def solve(softly, programs, by_products=False):
    def loss(q, h, p):
        def rows(x):
            x = x / p.units
            return p.rows * ((p.P @ x / 2 + p.a) @ x + p.e * jnp.exp(p.g @ x) - h)

        fun = lambda x: p.cost * (p.Q @ (x / p.units) / 2 + q) @ (x / p.units)
        plain = [sets.Box(p.lower * p.units), sets.Hyperplane(p.normal / p.units, p.level)]
        terms = {"constraint": [*plain, sets.Inequality(rows)]}
        if softly:
            limits = calculus.soft(sets.Inequality(rows), 20 * p.cost / p.rows)
            terms = {"constraint": plain, "penalty": limits}
        if by_products:
            terms["method"] = methods.AugmentedLagrangian(dense=False)
            terms["derivative"] = derivatives.Implicit(dense=False)
        found = jaxpgd.minimize(fun, p.start * p.units, max_steps=MAX_STEPS, **terms)
        x = found.x / p.units
        return WEIGHTS.astype(x.dtype) @ x, (found.status, x, found.steps)

    gradients, found = jax.vmap(jax.grad(loss, (0, 1), has_aux=True))(
        programs.q, programs.h, programs
    )
    return *found, jnp.concatenate(gradients, axis=1)


def fault(kind, dtype, exact, expected, status, x, steps, gradient):
    of_x, of_gradient = TOLERANCES[dtype]
    wanted = {"empty": Status.INVALID, "unbounded": Status.UNBOUNDED}.get(kind, Status.CONVERGED)
    if status != wanted:
        return "false successes" if status == Status.CONVERGED else "failures"
    if wanted != Status.CONVERGED:
        return None
    # Where x is not smooth, an error in the objective can be the square of that in x.
    if (
        np.abs(x - exact).max()
        > (of_x if expected is not None else of_x**0.5) * np.abs(exact).max()
    ):
        return "false successes"
    right = np.isfinite(gradient).all()
    if expected is not None:
        right &= np.abs(gradient - expected).max() <= of_gradient * max(np.abs(expected).max(), 1)
    return None if right else "bad gradients"


def sweep(dtype):
    for softly, kind in [(False, kind) for kind in KINDS] + [(True, kind) for kind in KINDS[:3]]:
        programs, *answers = instances(kind)
        with jax.enable_x64(dtype == "float64"):
            found = jax.device_get(solve(softly, jax.tree.map(lambda a: a.astype(dtype), programs)))
        faults = [fault(kind, dtype, *one) for one in zip(*answers, *found, strict=True)]
        yield f"{dtype} {'soft, ' * softly}{kind}", faults


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_no_count_exceeds_its_floor(dtype):
    floors.check(FLOOR, sweep(dtype))


@pytest.mark.parametrize(("kind", "share"), [("quadratic", 0.85), ("mixed units", 0.7)])
def test_without_matrices_most_are_solved_in_float32_and_none_falsely(kind, share):
    programs, *answers = instances(kind)
    with jax.enable_x64(False):
        some = jax.tree.map(lambda a: np.float32(a[:200]), programs)
        found = jax.device_get(solve(False, some, True))
    faults = [fault(kind, "float32", *one) for one in zip(*answers, *found, strict=False)]
    assert "false successes" not in faults
    assert faults.count(None) >= share * len(faults)


def test_without_matrices_no_run_along_a_ray_is_a_success_in_float32():
    with jax.enable_x64(False):
        programs = instances("unbounded")[0]
        batches = (
            jax.tree.map(lambda a, k=k: np.float32(a[k : k + 200]), programs) for k in (200, 600)
        )
        statuses = np.concatenate([solve(False, some, True)[0] for some in batches])
    assert Status.CONVERGED not in statuses


if __name__ == "__main__":
    floors.main(__doc__, FLOOR, (row for dtype in TOLERANCES for row in sweep(dtype)))
