"""Random objectives, built from JAX's features. Each piece maps a 2 x 2 array to another."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO


def branches(rng):
    ways = [jnp.sin, jnp.tanh, lambda x: x.T / 2]
    return lambda x, c: lax.switch(jnp.argmax(c.ravel()[:3]), ways, x)


def recurrence(rng):
    rows = rng.normal(size=(3, 2))
    return lambda x, c: lax.scan(lambda x, row: (jnp.sin(x + row * c), None), x, rows)[0]


def counts_by_row(rng):
    """A loop for each row, whose length differs by row and by problem."""
    counts = jnp.array([1, 4])
    halved = lambda row, count: lax.fori_loop(0, count, lambda _, row: row / 2 + 0.3, row)
    weights = lambda x, c: jax.vmap(halved)(lax.stop_gradient(c), counts + (c[0, 0] > 0))
    return lambda x, c: x * weights(x, c)


def nested_batches(rng):
    pair = jax.vmap(jax.vmap(lambda a, b: jnp.sin(a @ b), (None, 1)), (0, None))
    return lambda x, c: pair(x, c) + x / 2


def draws(rng):
    seed = int(rng.integers(99))

    def noisy(x, c):
        keys = [jax.random.key(seed + k, impl="rbg") for k in range(7)]
        own = jax.random.fold_in(jax.random.key(seed), jnp.argmax(c))
        return sum(x * jax.random.uniform(key, x.shape, x.dtype) for key in (*keys, own)) / 8

    return noisy


def sparse_product(rng):
    places = np.array([[0, 0], [1, 0], [1, 1]])
    return lambda x, c: BCOO((jnp.tanh(c.ravel()[:3]), places), shape=(2, 2)) @ x


def forward_rule(rng):
    slope = float(rng.uniform(0.5, 1))

    def apply(x, c):
        f = jax.custom_jvp(lambda x: jnp.sin(slope * x))
        f.defjvps(lambda t, _, x: slope * jnp.cos(slope * x) * t)
        return jax.nn.softplus(f(x))

    return apply


def reverse_rule(rng):
    f = jax.custom_vjp(jnp.tanh)
    f.defvjp(lambda x: (f(x), x), lambda x, g: (g / jnp.cosh(x) ** 2,))
    return lambda x, c: f(x)


def in_place(rng):
    def apply(x, c):
        cell = jax.new_ref(jnp.zeros_like(x))
        cell[...] = x
        cell[0] = jnp.sin(cell[1] + c[0])
        return cell[...]

    return apply


def shared_entry(rng):
    return lambda x, c: jax.checkpoint(lambda s: x / 2 + jnp.sin(s * s + s))(x[0, 1] / 2)


PIECES = [branches, recurrence, counts_by_row, nested_batches, draws, sparse_product]
PIECES += [forward_rule, reverse_rule, shared_entry]


def objective(makers, rng):
    """It is strictly convex, so it has one minimum."""
    pieces = [(make(rng), rng.uniform(0.5, 1, (2, 2))) for make in makers]

    def fun(x, c):
        bumps = sum(jnp.sum(weights * piece(x, c)) for piece, weights in pieces)
        return 20 * jnp.sum((x - c) ** 2) + bumps

    return fun
