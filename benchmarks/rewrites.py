"""What each reading of `fun` is worth: a solve that needs it, beside the same `as_written`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpgd
from benchmarks import timing, workloads
from jaxpgd import penalties, sets


def box_qps():
    def one(Q, q):
        fun = lambda x: x @ Q @ x / 2 + q @ x
        return jaxpgd.minimize(fun, jnp.zeros_like(q), constraint=sets.Box(-1, 1)).x

    return jax.vmap(one), *workloads.box_qps(256, 64, 1e3)


def logistic_fits():
    def one(A):
        fun = lambda x: jnp.sum(jax.nn.softplus(A @ x))
        return jaxpgd.minimize(fun, jnp.zeros(A.shape[1]), constraint=sets.Box(-1, 1)).x

    return jax.vmap(one), np.random.default_rng(0).normal(size=(16, 1000, 100))


def lasso():
    def one(A, b):
        fun, weight = lambda x: jnp.sum((A @ x - b) ** 2) / 2, jnp.abs(b @ A).max() / 10
        return jaxpgd.minimize(fun, jnp.zeros(A.shape[1]), penalty=penalties.L1(weight)).x

    A = np.random.default_rng(0).normal(size=(500, 2000))
    return one, A, A[:, :20].sum(axis=1)


def gentle_signal():
    def one(signal):
        gentle = sets.Inequality(lambda x: jnp.diff(x) ** 2 - 1e-4)
        return jaxpgd.minimize(lambda x: jnp.sum((x - signal) ** 2), signal, constraint=gentle).x

    return one, np.sin(np.arange(800) / 50)


def tiny_qps():
    def one(c, G):
        limits = sets.Polyhedron(G=G, h=1.0)
        return jaxpgd.minimize(lambda x: jnp.sum(x * x - c * x), 0 * c, constraint=limits).x

    rng = np.random.default_rng(0)
    return jax.vmap(one), 4 * rng.normal(size=(4096, 4)), rng.normal(size=(4096, 12, 4))


RACES = {
    "A quadratic, and its symmetric form: 256 box QPs of 64 variables": box_qps,
    "A Hessian from a matrix's columns: 16 logistic fits, 1000 x 100": logistic_fits,
    "The rows and columns of a working set: a Lasso, 500 x 2000": lasso,
    "Sparsity: 800 variables, with a function of each pair of neighbours": gentle_signal,
    "The batch as the last axis: 4,096 QPs of 4 variables": tiny_qps,
}


def main():
    with jax.enable_x64():
        for title, make in RACES.items():
            timings = {"jaxpgd": timing.measure(*make())}
            with jaxpgd.as_written():
                timings["as written"] = timing.measure(*make())
            timing.report(title, timings)
            gap = np.abs(np.subtract(*(t.result for t in timings.values()))).max()
            print(f"  the answers differ by {gap:.0e}")


if __name__ == "__main__":
    main()
