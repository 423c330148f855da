"""What the library keeps compiled is bounded, and is what was used last."""

import gc
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd
from jaxpgd import methods, sets
from jaxpgd._tracing import cache

MAPS = pathlib.Path("/proc/self/maps")


def mappings():
    gc.collect()
    return MAPS.read_text().count("\n")


@pytest.mark.skipif(not MAPS.exists(), reason="It counts Linux's memory mappings.")
@pytest.mark.parametrize("batched", [False, True])
def test_programs_that_are_dropped_give_back_their_memory(batched, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_EQUATIONS", 1)
    project = sets.Simplex().project
    call = lambda k: jax.vmap(project)(np.ones((k, 3))) if batched else project(np.ones(k))
    before = mappings()
    call(2).block_until_ready()
    one = mappings()
    for k in range(3, 11):
        call(k).block_until_ready()
    assert mappings() - one < 2 * max(one - before, 30)


def test_the_program_that_was_used_last_stays(monkeypatch):
    traces = []
    double = cache.compiled()(lambda x: traces.append(len(x)) or 2 * x)
    monkeypatch.setattr(cache, "_MOST_EQUATIONS", 2)
    for size in 1, 2, 1, 3, 1, 2:
        double(np.ones(size))
    assert traces == [1, 2, 3, 2]


def test_python_floats_in_a_closure_share_a_program():
    def solve(c):
        fun = lambda x: 0.5 * jnp.sum((jax.nn.relu(x) - c) ** 2)
        return jaxpgd.minimize(fun, np.ones(2), method=methods.ProximalGradient(1.0)).x

    first, known = solve(0.5), set(cache._entries)
    np.testing.assert_allclose([first, solve(0.7)], [[0.5, 0.5], [0.7, 0.7]])
    assert set(cache._entries) == known
