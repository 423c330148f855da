"""Growth with the dimension and the batch, and a plot of error against time."""

import functools

import jax
import matplotlib.pyplot as plt

import jaxpgd
from benchmarks import solvers, workloads
from benchmarks.timing import TOLERANCES, compiled, stopwatch, worst_relative_error
from jaxpgd import sets

PICTURE = "docs/images/error-against-time.png"


def solve(Q, q):
    return jaxpgd.minimize(solvers.quadratic, 0 * q, (Q, q), constraint=sets.Box(-1, 1))


def growth():
    print("\nBox QPs of condition 1e3, at the default tolerance")
    for count, size in [(32, 64), (320, 64), (32, 640)]:
        args = jax.device_put(workloads.box_qps(count, size, 1e3))
        program, _ = compiled(jax.vmap(solve), *args)
        seconds, solutions = stopwatch(functools.partial(program, *args))
        memory = program.memory_analysis()
        print(
            f"  {count:4} of size {size:4}: {seconds * 1e3:7.1f} ms, "
            f"{memory.temp_size_in_bytes / 1e6:6.1f} MB of working memory beside "
            f"{memory.argument_size_in_bytes / 1e6:.1f} MB of data, "
            f"{solutions.success.sum()} converged"
        )


def error_against_time(patience=4.0):
    Q, q = workloads.box_qps(256, 64, 1e3)
    exact, args = solvers.box_solutions(Q, q), jax.device_put((Q, q))
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for name, entry in solvers.box_entries(64).items():
        program, _ = compiled(jax.vmap(entry, (None, 0, 0)), 0.1, *args)
        points = []
        for tol in TOLERANCES[:18:2]:
            seconds, x = stopwatch(functools.partial(program, tol, *args), 0.3)
            points.append((seconds, max(worst_relative_error(x, exact), 1e-12)))
            if seconds > patience:
                break
        ax.loglog(*zip(*points, strict=True), "o-", label=name, markersize=4)
    ax.axhline(solvers.ACCURACY, color="gray", linestyle=":")
    ax.set(xlabel="seconds", ylabel="worst relative error", title="256 box QPs")
    ax.legend()
    figure.savefig(PICTURE, dpi=100)
    print(f"\nSaved {PICTURE}")


def main():
    with jax.enable_x64():
        growth()
        error_against_time()


if __name__ == "__main__":
    main()
