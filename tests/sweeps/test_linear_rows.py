"""Thousands of linear and quadratic programs, by the default method: no count of faults rises.

`python -m tests.sweeps.test_linear_rows` prints the counts beside the floor. With `--lower` it also
lowers the floor to the counts that are below it.
"""

import functools
import pathlib

import jax
import numpy as np
import pytest

import jaxpgd
from jaxpgd import Status, sets
from tests.sweeps import floors
from tests.sweeps.row_problems import EQUATIONS, KINDS, N, instances

pytestmark = pytest.mark.exhaustive

FLOOR = pathlib.Path(__file__).with_name("row_floor.json")
MAX_STEPS = 200  # A batch waits for its slowest problem. To need more than this is a failure.
WEIGHTS = np.random.default_rng(0).normal(size=N)
# Of the value and the rows, of x, and of a gradient.
TOLERANCES = {"float64": (1e-8, 1e-6, 1e-6), "float32": (1e-4, 1e-2, 1e-2)}


@functools.partial(jax.jit, compiler_options=floors.OPTIMISED)
@jax.vmap
def solve(program, weights):
    def loss(q, h):
        fun = lambda x: x @ program.Q @ x / 2 + q @ x
        parts = {name: getattr(program, name) for name in ("A", "b", "G", "lower", "upper")}
        region = sets.Polyhedron(h=h, **parts)
        found = jaxpgd.minimize(fun, 0 * q, constraint=region, max_steps=MAX_STEPS)
        return weights @ found.x, (found.status, found.x, found.steps)

    gradients, found = jax.grad(loss, (0, 1), has_aux=True)(program.q, program.h)
    return *found, *gradients


def exact_gradients(p, x):
    """Those in q and h, or None near a degenerate or a sharp vertex."""
    normals = np.r_[p.A, p.G, np.eye(N), -np.eye(N)]
    slacks = np.r_[p.b, p.h, p.upper, -p.lower] - normals @ x
    C = normals[tight := slacks < 1e-6]
    K = np.block([[p.Q, C.T], [C, np.zeros((len(C),) * 2)]])
    if slacks[~tight].min() < 1e-3 or np.linalg.cond(K) > 1e3:
        return None
    right = np.c_[np.r_[WEIGHTS, np.zeros(len(C))], np.r_[-p.q, slacks[tight] + C @ x]]
    adjoint, (prices, of_limits) = (
        (found := np.linalg.solve(K, right))[:, 0],
        np.zeros((2, len(tight))),
    )
    prices[tight], of_limits[tight] = found[N:, 1], adjoint[N:]
    if prices[EQUATIONS:][tight[EQUATIONS:]].min(initial=1) < 1e-3:
        return None
    return np.r_[-adjoint[:N], of_limits[EQUATIONS:][: len(p.h)]]


def fault(instance, dtype, status, x, steps, in_q, in_h):
    p, exact, (of_value, of_x, of_gradient) = instance.program, instance.x, TOLERANCES[dtype]
    if isinstance(exact, str):
        wrong = "false successes" if status == Status.CONVERGED else "failures"
        return None if status == Status[exact] else wrong
    if status != Status.CONVERGED:
        return "failures"
    x, size = x / instance.units, max(np.abs(exact).max(), 1)
    excess = np.r_[np.abs(p.A @ x - p.b), p.G @ x - p.h, p.lower - x, x - p.upper].max()
    stake = size * (np.median(np.abs(p.q)) + np.abs(p.Q).sum(1).max() * size + 1)
    off = np.abs(x - exact).max() > of_x * size and instance.unique
    tamed = p._replace(q=np.clip(p.q, -1e3, 1e3))  # A huge cost multiplies the rounding of x.
    as_low = abs(tamed.value(x) - tamed.value(exact)) <= of_value * stake / (10 if off else 1)
    # Two vertices of a linear program may be within rounding of each other in value.
    right = (not off or (as_low and not p.Q.any())) if instance.unique else as_low
    if not (right and excess <= of_value * size):
        return "false successes"
    if not instance.unique or off:
        return None
    found = np.r_[in_q * instance.cost / instance.units, in_h * instance.rows[EQUATIONS:]]
    if not np.isfinite(found).all():
        return "bad gradients"
    expected = exact_gradients(p, exact)
    right = expected is None or np.abs(found - expected).max() <= of_gradient * max(
        np.abs(expected).max(), 1
    )
    return None if right else "bad gradients"


def results(kind, dtype):
    batch = instances(kind)
    programs = jax.tree.map(lambda *a: np.stack(a), *(i.posed(dtype) for i in batch))
    weights = np.stack([WEIGHTS / i.units for i in batch]).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        return list(zip(*jax.device_get(solve(programs, weights)), strict=True))


def sweep(dtype, kinds=KINDS):
    for kind in kinds:
        pairs = zip(instances(kind), results(kind, dtype), strict=True)
        yield f"{dtype} {kind}", [fault(instance, dtype, *found) for instance, found in pairs]


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_no_count_exceeds_its_floor(dtype):
    floors.check(FLOOR, sweep(dtype))


if __name__ == "__main__":
    floors.main(__doc__, FLOOR, (row for dtype in TOLERANCES for row in sweep(dtype)))
