"""The error, time and memory of the three ways to differentiate a solution."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpgd
from benchmarks import timing
from benchmarks.batches import working_megabytes
from benchmarks.workloads import active_set, box_qps
from jaxpgd import derivatives, methods, sets

MODES = {
    "Implicit": derivatives.Implicit(),
    "Unrolled": derivatives.Unrolled(),
    "OneStep": derivatives.OneStep(),
}


def exact_gradient(Q, q, weights):
    """The gradient of <weights, solution> in q, from the bounds that DAQP finds active."""
    free = np.abs(active_set(Q, q, -1.0, 1.0)) < 1 - 1e-9
    gradient = np.zeros_like(q)
    gradient[free] = -np.linalg.solve(Q[np.ix_(free, free)], weights[free])
    return gradient


def loss(q, Q, weights, derivative=None):
    """Every mode gets the same forward solve, so that only the derivative differs."""
    fun = lambda x: x @ Q @ x / 2 + q @ x
    options = {"constraint": sets.Box(-1, 1), "method": methods.FISTA(), "derivative": derivative}
    return weights @ jaxpgd.minimize(fun, jnp.zeros_like(q), **options).x


def main(count=32, size=64, ratios=(2, 100)):
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    weights = np.random.default_rng(1).normal(size=(count, size))
    problems = {ratio: (*box_qps(count, size, ratio)[::-1], weights) for ratio in ratios}
    functions = {"solve alone": loss} | {
        name: lambda *args, mode=mode: jax.grad(loss)(*args, mode) for name, mode in MODES.items()
    }
    programs = {k: timing.compiled(jax.vmap(f), *problems[ratios[0]]) for k, f in functions.items()}

    for ratio, (q, Q, _) in problems.items():
        print(f"\n{count} box QPs in {size} variables, condition number {ratio}")
        exact = np.stack(list(map(exact_gradient, Q, q, weights)))
        args, alone = jax.device_put(problems[ratio]), None
        for name, (program, compile_seconds) in programs.items():
            seconds, result = timing.stopwatch(lambda p=program, args=args: p(*args))
            alone = alone or seconds
            line = f"  {name:12}{seconds * 1e3:9.1f} ms {seconds / alone:6.2f}x"
            line += (
                f"   memory {working_megabytes(program):5.1f} MB   compile {compile_seconds:4.1f} s"
            )
            if name in MODES:
                line += f"   worst error {timing.worst_relative_error(result, exact):.0e}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
