"""The races that suit any device, on the one that JAX finds, as a table to paste into a report."""

import platform

import jax

from benchmarks import cones, layers, solvers, timing


def main():
    first, instance = len(timing.REPORTS), timing.INSTANCES[0]
    with jax.enable_x64():
        for workload in "box", "lasso":
            solvers.one(workload, instance)
        for workload in "tiny", "medium":
            layers.layer(workload, instance)
        cones.cone_programs(instance)
    device, python = jax.devices()[0], platform.python_version()
    print(f"\n{device.device_kind} ({device.platform}), JAX {jax.__version__}, Python {python}\n")
    print("| Workload | Solver | Compilation, s | A call, ms | Over jaxpgd's | Error |")
    print("|---" * 6 + "|")
    for title, timings in timing.REPORTS[first:]:
        for name, t in timings.items():
            ratio, missed = t.seconds / timings["jaxpgd"].seconds, ", missed" * (not t.reached)
            times = f"{t.compile_seconds:.1f} | {t.seconds * 1e3:.1f} | {ratio:.2f}"
            print(f"| {title} | {name} | {times} | {t.error:.0e}{missed} |")


if __name__ == "__main__":
    main()
