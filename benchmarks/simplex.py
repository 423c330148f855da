"""Simplex projection in float32, beside optax and jaxopt, with softmax as the practical floor."""

import jax
import numpy as np
import optax
from jaxopt import projection

from benchmarks.timing import measure, report
from jaxpgd import sets

SHAPES = [(1, 10**6), (1024, 1000), (65536, 10)]
PEERS = {
    "optax": optax.projections.projection_simplex,
    "jaxopt": projection.projection_simplex,
}


def main():
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    entrants = {"jaxpgd": sets.Simplex().project, **PEERS, "softmax": jax.nn.softmax}
    for shape in SHAPES:
        x = np.random.default_rng(0).normal(size=shape).astype(np.float32)
        timings = {name: measure(jax.vmap(fun), x, budget=0.3) for name, fun in entrants.items()}
        for name in PEERS:
            np.testing.assert_allclose(timings["jaxpgd"].result, timings[name].result, atol=1e-5)
        report("{} x {}".format(*shape), timings)


if __name__ == "__main__":
    main()
