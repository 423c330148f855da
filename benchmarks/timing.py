"""The stopwatch, and the rule by which solvers race to one accuracy."""

import dataclasses
import time

import jax
import numpy as np

TOLERANCES = [10.0 ** (-k / 2) for k in range(2, 29)]
REPORTS = []  # the title and the timings of each race so far


@dataclasses.dataclass
class Timing:
    seconds: float
    compile_seconds: float
    result: object
    error: float = np.nan
    tol: float | None = None
    reached: bool = True


@dataclasses.dataclass(frozen=True)
class Instance:
    """One of the forms in which a race is run, since a gain on a single one may be luck."""

    seed: int
    scale: float

    def near(self, size):
        """A size close to this one."""
        return round(self.scale * size)

    def some_of(self, count):
        """The places of all of `count` published items, or of most of them."""
        kept = np.random.default_rng(self.seed).permutation(count)[self.seed * count // 10 :]
        return np.sort(kept)


INSTANCES = [Instance(0, 1.0), Instance(1, 0.9), Instance(2, 1.1)]


def compiled(fun, *args):
    """`fun` compiled for `args`, and the seconds that tracing and compiling took."""
    start = time.perf_counter()
    program = jax.jit(lambda *args: fun(*args)).lower(*args).compile()
    return program, time.perf_counter() - start


def stopwatch(call, budget=0.5):
    """The median seconds of a call, over as many as fit in `budget`, and its result."""
    times = []
    while not times or sum(times) < budget:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def measure(fun, *args, budget=0.5):
    """Compile `fun`, then time it."""
    args = jax.device_put(args)
    program, compile_seconds = compiled(fun, *args)
    seconds, result = stopwatch(lambda: program(*args), budget)
    return Timing(seconds, compile_seconds, result)


def race(solve, args, error, accuracy, *, jit=True, tolerances=TOLERANCES, patience=60.0):
    """Time `solve(tol, *args)` at the loosest tolerance where `error(result) <= accuracy`.

    If there is none, or a call takes longer than `patience` seconds first, `reached` is false.
    """
    compile_seconds = 0.0
    if jit:
        args = jax.device_put(args)
        solve, compile_seconds = compiled(solve, tolerances[0], *args)
    else:  # Its first call may compile too.
        compile_seconds = stopwatch(lambda: solve(tolerances[0], *args), budget=0)[0]
    for tol in tolerances:
        seconds, result = stopwatch(lambda tol=tol: solve(tol, *args), budget=0)
        worst = float(error(result))
        if worst <= accuracy or seconds > patience:
            break
    if seconds < 2:
        seconds, result = stopwatch(lambda: solve(tol, *args), budget=1.0)
    return Timing(seconds, compile_seconds, result, worst, tol, worst <= accuracy)


def worst_relative_error(x, exact):
    """The largest |x - exact| / |exact| over the rows of a batch; infinite if any is NaN."""
    errors = np.linalg.norm(np.asarray(x) - exact, axis=-1) / np.linalg.norm(exact, axis=-1)
    return np.max(np.nan_to_num(errors, nan=np.inf))


def report(title, timings):
    """Print each timing as a ratio to the first, which is jaxpgd's."""
    REPORTS.append((title, timings))
    print(f"\n{title}")
    ours = next(iter(timings.values())).seconds
    for name, t in timings.items():
        line = f"  {name:24}{t.seconds * 1e3:11.2f} ms {t.seconds / ours:8.2f}x"
        line += f"   compile {t.compile_seconds:4.1f} s"
        if t.tol is not None:
            line += f"   error {t.error:.0e} at tol {t.tol:.0e}"
        print(line + ("" if t.reached else "   ACCURACY NOT REACHED"), flush=True)


def at_its_worst(race, instances=INSTANCES):
    """A function that runs `race(instance)` for each, and prints the least ratio to each peer."""

    def run_all():
        first = len(REPORTS)
        for instance in instances:
            race(instance)
            jax.clear_caches()
        runs = [timings for _, timings in REPORTS[first:]]
        ours, *peers = runs[0]
        worst = lambda peer: min(run[peer].seconds / run[ours].seconds for run in runs)
        print(f"  The worst of {len(runs)}: " + "; ".join(f"{p} {worst(p):.2f}x" for p in peers))

    return run_all


def run(races, names):
    """The named races in float64, or all of them."""
    with jax.enable_x64():
        for name in names or races:
            races[name]()


def own_time(solve, error, accuracy):
    """That of a peer at its loosest tolerance. `solve(tol)` gives its answer and its seconds."""
    tol = next(tol for tol in TOLERANCES if error(solve(tol)[0]) <= accuracy)
    found, seconds = zip(*(solve(tol) for _ in range(3)), strict=True)
    return Timing(np.median(seconds), 0, None, error(found[0]), tol)
