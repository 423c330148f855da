"""Operators with loops or derivative rules, on sharded points with shared parameters."""

import jax
import jax.numpy as jnp
import pytest
from jax.sharding import PartitionSpec as P

from tests.operators.checks import close
from tests.operators.table import rows

NAMES = ["Monotone", "TotalVariation", "Ellipsoid", "NuclearBall", "conjugate"]


@pytest.mark.parametrize("row", [r for r in rows() if r.name in NAMES], ids=lambda row: row.name)
def test_gradients_under_shard_map(row):
    def costs(op, points):
        return jax.vmap(lambda x: op.value(z := op.prox(x, 0.7)) + jnp.sum(z * z))(points)

    gradient = lambda fun: jax.jit(jax.grad(lambda *args: fun(*args).sum(), (0, 1)))
    expected = gradient(costs)(row.op, row.points(4))
    with jax.set_mesh(jax.make_mesh((2,), ("points",))):
        sharded = jax.shard_map(costs, in_specs=(P(), P("points")), out_specs=P("points"))
        result = gradient(sharded)(row.op, jax.device_put(row.points(4), P("points")))
    jax.tree.map(close, result, expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "row", [r for r in rows() if r.name in [*NAMES, "Polyhedron"]], ids=lambda row: row.name
)
def test_gradients_of_a_batch_on_an_explicit_mesh(row):
    gradient = jax.jit(jax.grad(lambda x: jnp.sum(jax.vmap(row.op.prox)(x) ** 2)))
    with jax.set_mesh(jax.make_mesh((2,), ("points",))):
        result = gradient(jax.device_put(row.points(4), P("points")))
    close(result, gradient(row.points(4)))
