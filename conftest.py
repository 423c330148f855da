"""Settings shared by the tests and by the examples in docstrings and in the manual."""

import gc
import importlib.metadata
import os
import pathlib

# The tests' time goes into compiling, not running.
FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_force_host_platform_device_count=4",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])
os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(1_000_000, 20, 20)  # Tracing makes many objects, and few cycles.

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def precision(request):
    """Tests run in 64-bit mode. Docstring examples run without it, and print 4 decimals."""
    example = isinstance(request.node, pytest.DoctestItem)
    with jax.enable_x64(not example), np.printoptions(precision=4, suppress=example):
        yield


@pytest.fixture(scope="module")
def strict():
    """JAX refuses implicit promotions of dtype and of rank."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="module")
def accelerator_path():
    """The CPU runs the code that a GPU or a TPU would."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxpgd._tracing.platforms.CPU", "tpu")
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory mappings, of which Linux allows a process 65,530."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if not maps.exists() or maps.read_text().count("\n") > 15_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


@pytest.fixture(autouse=True)
def _freeze_what_is_cached():
    """JAX's caches grow to gigabytes, which every full collection would go through again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _example_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxpgd=jaxpgd)
    for name in ("sets", "penalties", "calculus", "methods", "derivatives"):
        doctest_namespace[name] = getattr(jaxpgd, name, None)
