"""`jaxpgd.batched` against `jax.vmap`, and its time and memory up to a million problems."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpgd
from benchmarks import timing
from benchmarks.workloads import box_qps
from jaxpgd import methods, sets


def box_qp(Q, q, method=None):
    fun = lambda x: x @ Q @ x / 2 + q @ x
    end = jaxpgd.minimize(fun, jnp.zeros_like(q), constraint=sets.Box(-1, 1), method=method)
    return end.x, end.success


def few_hard_problems(count=2048, hard=4):
    """Box QPs in 64 variables with a condition number of 10, but for a few with 10,000."""
    easy = box_qps(count, 64, 10)
    Q, q = map(np.copy, easy)
    where = np.linspace(0, count, hard, endpoint=False, dtype=int) + count // hard // 2
    Q[where], q[where] = box_qps(hard, 64, 1e4, seed=1)
    for name, method in {"the default method": None, "FISTA": methods.FISTA()}.items():
        solve = lambda Q, q, method=method: box_qp(Q, q, method)
        mappers = {"jaxpgd.batched": jaxpgd.batched, "jax.vmap": jax.vmap}
        timings = {label: timing.measure(mapper(solve), Q, q) for label, mapper in mappers.items()}
        (x, success), (other, _) = (t.result for t in timings.values())
        timings["batched, none hard"] = timing.measure(jaxpgd.batched(solve), *easy)
        timing.report(f"{count} box QPs of which {hard} are hard, by {name}", timings)
        print(f"  {success.sum()} solved; the answers differ by {np.abs(x - other).max():.0e}")


def many_problems(counts=(100_000, 1_000_000)):
    """Box QPs in 16 variables that share Q. vmap is only compiled, for its memory."""
    Q = box_qps(1, 16, 10)[0][0]
    print("\nBox QPs in 16 variables")
    for count in counts:
        q = jax.device_put(0.7 * np.random.default_rng(0).normal(size=(count, 16)) @ Q)
        program, _ = timing.compiled(jaxpgd.batched(box_qp, (None, 0)), Q, q)
        seconds, (_, success) = timing.stopwatch(lambda p=program, q=q: p(Q, q), budget=0)
        whole, _ = timing.compiled(jax.vmap(box_qp, (None, 0)), Q, q)
        print(
            f"  {count:9,} problems, {success.sum():9,} solved: {seconds:6.2f} s, "
            f"{seconds / count * 1e6:5.1f} us each; working memory "
            f"{working_megabytes(program):.1f} MB, under vmap {working_megabytes(whole):,.0f} MB",
            flush=True,
        )


def working_megabytes(program):
    """What a compiled program allocates besides its arguments and results."""
    return program.memory_analysis().temp_size_in_bytes / 1e6


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    few_hard_problems()
    many_problems()


if __name__ == "__main__":
    main()
