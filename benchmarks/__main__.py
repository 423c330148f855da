"""`python -m benchmarks` runs the races, or the modules that are named after it."""

import importlib
import os
import platform
import sys

import jax

RACES = ["simplex", "solvers", "polyhedron", "batches", "layers", "sparse", "terms", "cones"]
RACES += ["cvxpy_layer", "driving", "startup", "kernels", "predicates"]

print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores, ", end="")
print(f"Python {platform.python_version()}. A ratio above 1 means that jaxpgd is faster.")
for name in sys.argv[1:] or RACES:
    importlib.import_module(f"benchmarks.{name}").main()
    jax.clear_caches()
