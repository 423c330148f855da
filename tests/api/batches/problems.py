"""A batch of solves whose answers and derivatives have a closed form."""

import jax.numpy as jnp
import numpy as np

import jaxpgd
from jaxpgd import methods, sets

SIZE = 3
SCALES = np.array([1.0, 2.0, 5.0])


def solve(target, shared, method=methods.FISTA()):  # noqa: B008
    """The solution is clip(target * gain, -1, upper)."""
    fun = lambda x: jnp.sum(SCALES * (x - target * shared["gain"]) ** 2)
    box = sets.Box(-1.0, shared["upper"])
    return jaxpgd.minimize(fun, jnp.zeros(SIZE), constraint=box, method=method)


def exact(targets, shared):
    return jnp.clip(targets * shared["gain"], -1.0, shared["upper"])


def data(count):
    targets = np.random.default_rng(0).normal(size=(count, SIZE))
    return targets, {"gain": np.array([0.9, 1.1, 1.3]), "upper": np.array(0.5)}


def loss(x):
    return jnp.sum(jnp.sin(x + np.broadcast_to(np.arange(SIZE, dtype=float), x.shape)))
