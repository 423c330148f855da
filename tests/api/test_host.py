"""`throw` and `callback`, which reach the host from a compiled solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd
from jaxpgd import methods, sets

METHOD = methods.ProximalGradient(0.25)
# The first call of a program and its later ones wrap the error differently.
WRAPPED = jax.errors.JaxRuntimeError, ValueError


def solve(c, **options):
    return jaxpgd.minimize(lambda x: (x - c) ** 2, 0.0, method=METHOD, **options)


@pytest.mark.parametrize(
    "program",
    [
        lambda c: solve(1.0, max_steps=1, throw=True).x,
        lambda c: solve(c, max_steps=1, throw=True).steps,
        lambda c: solve(c, max_steps=1, throw=True) and c + 1,
    ],
    ids=["concrete inputs", "steps alone", "nothing used"],
)
def test_throw_passes_over_no_failure(program):
    with pytest.raises(WRAPPED, match="MAX_STEPS"):
        jax.jit(program)(1.0).block_until_ready()


def test_throw_is_refused_where_one_device_could_leave_the_others_waiting():
    mesh, centres = jax.make_mesh((4,), ("batch",)), jnp.arange(8.0)
    one = lambda c: solve(c, constraint=sets.Box(c, 6.0), throw=True).x
    with pytest.raises(ValueError, match="one device of a mesh"):
        jaxpgd.batched(one, mesh=mesh)(centres)


def test_a_callback_gets_every_digit():
    seen = []
    found = jax.jit(lambda c: solve(c, max_steps=1, callback=lambda *news: seen.append(news)))(0.1)
    jax.effects_barrier()
    ((step, x, value),) = seen
    assert (step, x, value) == (1, 0.05, found.value) and x.dtype == np.float64
