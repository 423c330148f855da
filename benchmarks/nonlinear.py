"""The small nonlinear programs, solved with one compilation for all that have one size."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxpgd
from benchmarks.nonlinear_problems import PROGRAMS
from jaxpgd import sets


def bounds(program):
    return (np.broadcast_to(np.asarray(b, float), len(program.start)) for b in program[-2:])


def rows(function, x, count=None, idle=0.0):
    found = function(*x)
    return jnp.array(found + [idle] * ((count or len(found)) - len(found)), x.dtype)


@functools.cache
def solver(size):
    """The programs of this size, and a function of the place of one of them and a start."""
    programs = [p for p in PROGRAMS if len(p.start) == size]
    lower, upper = np.stack([list(bounds(p)) for p in programs], axis=1)

    def padded(k, kind, idle):
        functions = [getattr(p, kind) for p in programs]
        count = max(len(f(*np.ones(size))) for f in functions)
        cases = [functools.partial(rows, f, count=count, idle=idle) for f in functions]
        return lambda x: jax.lax.switch(k, cases, x)

    @jax.jit
    def solve(k, start):
        costs = [lambda x, p=p: p.cost(*x) for p in programs]
        region = [
            sets.Box(jnp.asarray(lower)[k], jnp.asarray(upper)[k]),
            sets.Equality(padded(k, "equal", 0.0)),
            sets.Inequality(lambda x: -padded(k, "above", 1.0)(x)),
        ]
        return jaxpgd.minimize(lambda x: jax.lax.switch(k, costs, x), start, constraint=region)

    return programs, solve


def slsqp(program, start):
    """SciPy's result, with exact derivatives."""
    functions = {"eq": program.equal, "ineq": program.above}
    compiled = lambda f: {"fun": jax.jit(f), "jac": jax.jit(jax.jacfwd(f))}
    constraints = [
        {"type": kind, **compiled(functools.partial(rows, f))}
        for kind, f in functions.items()
        if f(*np.ones(len(start)))
    ]
    cost = jax.jit(jax.value_and_grad(lambda x: program.cost(*x)))
    return scipy.optimize.minimize(
        cost,
        start,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(*bounds(program)),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 1000},
    )


def defects(program, x):
    """The violation and the distance from stationarity, relative, with multipliers fitted anew."""
    x, (lower, upper) = np.asarray(x, float), bounds(program)
    everything = lambda x: jnp.array([program.cost(*x), *program.equal(*x), *program.above(*x)])
    with jax.enable_x64():
        values, slopes = np.asarray(everything(x)), np.asarray(jax.jacfwd(everything)(x))
        bends = np.abs(jax.hessian(lambda x: program.cost(*x))(x))
    if not np.isfinite(values.sum() + slopes.sum() + bends.sum()):
        return np.inf, np.inf
    sizes = np.abs(x) + 1e-3 * np.abs(x).max() + 1e-6
    sizes = np.where(np.abs(x) > 1e-7, np.abs(x), sizes) if "raw" in program.name else sizes
    slopes, equal = slopes * sizes, np.arange(len(values) - 1) < len(program.equal(*x))
    lengths = np.abs(slopes[1:]).sum(1) + 1e-300
    slack = values[1:] / lengths
    violation = np.max([*np.where(equal, np.abs(slack), -slack), *(lower - x), *(x - upper), 0])
    normals, eye = slopes[1:] / lengths[:, None], np.eye(len(x))
    active = [normals[equal | (slack < 1e-4)], -normals[equal], eye[x <= lower], -eye[x >= upper]]
    cone = np.vstack([*active, 0 * x]).T
    scale = np.abs(slopes[0]).sum() + sizes @ bends @ sizes + 1e-300
    return violation, scipy.optimize.nnls(cone, slopes[0] / scale)[1]


def outcomes(size):
    """For each program of this size: itself, and its solution from its own start."""
    programs, solve = solver(size)
    return [(p, solve(k, np.array(p.start, float))) for k, p in enumerate(programs)]


def is_as_low(value, other, accuracy):
    return value <= other + accuracy * max(abs(other), 1)


def main():
    sizes = sorted({len(p.start) for p in PROGRAMS})
    with jax.enable_x64():
        peers = {p.name: slsqp(p, np.array(p.start, float)) for p in PROGRAMS}
        # An infeasible point sets no standard.
        limits = {
            p.name: peers[p.name].fun if defects(p, peers[p.name].x)[0] < 1e-6 else np.inf
            for p in PROGRAMS
        }
    best = sum(is_as_low(limits[p.name], p.optimum, 1e-6) for p in PROGRAMS)
    print(f"\n{len(PROGRAMS)} small nonlinear programs. SLSQP reaches the optimum of {best}.")
    for double, accuracy in (True, 1e-6), (False, 1e-3):
        with jax.enable_x64(double):
            solver.cache_clear()
            found = jax.device_get([pair for size in sizes for pair in outcomes(size)])
        solved = [(p, s) for p, s in found if s.success]
        higher = {p.name for p, _ in found}
        higher -= {p.name for p, s in solved if is_as_low(s.value, limits[p.name], accuracy)}
        best = sum(is_as_low(s.value, p.optimum, accuracy) for p, s in solved)
        false = [p.name for p, s in solved if max(defects(p, s.x)) > accuracy]
        print(
            f"  {'float64' if double else 'float32'}: {len(solved)} succeed, {best} at the optimum."
        )
        print(f"    Not as low as SLSQP: {sorted(higher)}. Infeasible or not stationary: {false}.")
        print(f"    The median is {np.median([s.steps for _, s in found]):.0f} steps.")


if __name__ == "__main__":
    main()
