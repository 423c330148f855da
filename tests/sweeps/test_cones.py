"""Thousands of programs with every cone, by barriers and by proxes: no count of faults rises.

The test takes the first 250 of each kind. `python -m tests.sweeps.test_cones` takes all, and prints
the counts beside the floor. With `--lower` it also lowers the floor to the counts below it.
"""

import functools
import pathlib

import jax
import numpy as np
import pytest

import jaxpgd
from jaxpgd import Status, calculus, methods, sets
from tests.sweeps import floors
from tests.sweeps.cone_problems import COUNT, EXPONENT, KINDS, N, instances

pytestmark = pytest.mark.exhaustive

FLOOR = pathlib.Path(__file__).with_name("cone_floor.json")
# A batch waits for its slowest problem, and to need more than this is a failure. Steps by proxes
# take about a hundred to run out along a ray.
MAX_STEPS, BY_PROXES = 120, 160
WEIGHTS = np.random.default_rng(0).normal(size=N)
# Of the value and the cones; of a smooth x, and of its gradient; and of any other x that is unique.
TOLERANCES = {"float64": (1e-8, 1e-8, 1e-6, 1e-3), "float32": (1e-4, 1e-2, 1e-2, 1e-1)}
SWEEPS = [(dtype, by_proxes) for by_proxes in (False, True) for dtype in TOLERANCES]


def region(A, b):
    on = lambda op, rows, *shape: calculus.compose(
        op, lambda x: (b[rows] - A[rows] @ x).reshape(*shape or [-1])
    )
    return [
        sets.Equality(lambda x: A[0] @ x - b[0]),
        sets.Inequality(lambda x: A[1:3] @ x - b[1:3]),
        on(jaxpgd.along_axis(sets.SecondOrderCone()), slice(3, 11), 2, 4),
        on(sets.PSDCone(), slice(11, 20), 3, 3),
        on(sets.ExponentialCone(), slice(20, 23)),
        on(sets.PowerCone(EXPONENT), slice(23, 26)),
    ]


@functools.partial(jax.jit, compiler_options=floors.OPTIMISED)
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0, 0))
def solve(method, Q, q, A, b, weights):
    def loss(q, b):
        fun = lambda x: x @ Q @ x / 2 + q @ x
        most = MAX_STEPS if method is None else BY_PROXES
        found = jaxpgd.minimize(fun, 0 * q, constraint=region(A, b), method=method, max_steps=most)
        return weights @ found.x, (found.status, found.x, found.steps)

    gradients, found = jax.grad(loss, (0, 1), has_aux=True)(q, b)
    return *found, *gradients


def is_within(s, margin):
    """Whether the slacks are in their cones, once each has moved so far towards its middle."""
    (a, b, c), (u, v, w) = (
        s[20:23] + margin * np.array([-1, 1, 2]),
        s[23:] + margin * np.array([1, 1, 0]),
    )
    rooms = [-abs(s[0]), *s[1:3], *(t - np.linalg.norm(rest) for t, *rest in s[3:11].reshape(2, 4))]
    rooms.append(np.linalg.eigvalsh(s[11:20].reshape(3, 3))[0])
    return (
        min(rooms) >= -margin
        and min(b, c, u, v) > 0
        and a <= b * np.log(c / b)
        and abs(w) <= u**EXPONENT * v ** (1 - EXPONENT)
    )


def fault(p, dtype, status, x, steps, in_q, in_b):
    of_value, of_x, of_gradient, of_a_rough_x = TOLERANCES[dtype]
    if isinstance(p.x, str):
        wrong = "false successes" if status == Status.CONVERGED else "failures"
        return None if status == Status[p.x] else wrong
    if status != Status.CONVERGED:
        return "failures"
    x, value = x / p.units, lambda x: x @ p.Q @ x / 2 + p.q @ x
    size = max(np.abs(p.x).max(), np.abs(x).max())
    stake = np.abs(p.x).max() * (np.abs(p.q).max() + np.abs(p.Q @ p.x).max())
    right = abs(value(x) - value(p.x)) <= 10 * of_value * stake
    right &= is_within(p.b - p.A @ x, 10 * of_value * size)
    right &= not p.unique or np.abs(x - p.x).max() <= (of_x if p.path else of_a_rough_x) * size
    if not right:
        return "false successes"
    found = np.r_[in_q * p.cost / p.units, in_b * p.rows]
    if p.unique and not np.isfinite(found).all():
        return "bad gradients"
    if p.path is None:
        return None
    change, dx = np.r_[p.path[:2]], p.path[2]
    error = abs(found @ change - WEIGHTS @ dx)
    return None if error <= of_gradient * (np.abs(found) @ np.abs(change) + 1) else "bad gradients"


def results(batch, dtype, method=None):
    programs = map(np.stack, zip(*(i.posed(dtype) for i in batch), strict=True))
    weights = np.stack([WEIGHTS / i.units for i in batch]).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        return list(zip(*jax.device_get(solve(method, *programs, weights)), strict=True))


def sweep(dtype, by_proxes, count=COUNT):
    method, name = (methods.AugmentedLagrangian(), "by proxes, ") if by_proxes else (None, "")
    for kind in KINDS:
        pairs = zip(batch := instances(kind, count), results(batch, dtype, method), strict=True)
        yield f"{dtype} {name}{kind}", [fault(instance, dtype, *found) for instance, found in pairs]


@pytest.mark.parametrize(("dtype", "by_proxes"), SWEEPS)
def test_no_count_exceeds_its_floor(dtype, by_proxes):
    floors.check(FLOOR, sweep(dtype, by_proxes, 250))


def test_the_polish_begins_as_soon_as_it_can_succeed():
    assert np.mean([found[2] for found in results(instances("linear", 250), "float64")]) < 10


if __name__ == "__main__":
    floors.main(__doc__, FLOOR, (row for own in SWEEPS for row in sweep(*own)))
