"""The default method against SciPy's L-BFGS-B, on badly conditioned and badly scaled fits."""

import jax
import numpy as np
import scipy.optimize

import jaxpgd
from benchmarks.fit_problems import fits


def lbfgsb(fit, x0):
    """The lowest value that L-BFGS-B reaches with exact gradients and its stopping tests off."""
    value_and_grad = jax.jit(jax.value_and_grad(fit.fun))
    result = scipy.optimize.minimize(
        lambda x: jax.tree.map(np.array, value_and_grad(x, *fit.args)),
        x0,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(fit.lower, fit.upper),
        options={"ftol": 0, "gtol": 0, "maxiter": 10_000, "maxfun": 20_000},
    )
    return float(value_and_grad(result.x, *fit.args)[0])


def compare(fit, **options):
    """Our solution, whether it is as low as L-BFGS-B's, and whether that can descend from it."""
    box = jaxpgd.sets.Box(fit.lower, fit.upper)
    solution = jaxpgd.minimize(fit.fun, fit.x0, fit.args, constraint=box, **options)
    value = float(solution.value)
    # A fit that can be exact ends near zero. That is judged by the rounding of the first value.
    slack = 1e-8 * abs(value) + 1e-16 * abs(float(fit.fun(fit.x0, *fit.args)))
    as_low = value <= lbfgsb(fit, fit.x0) + slack
    descends = bool(solution.success) and lbfgsb(fit, np.array(solution.x)) < value - slack
    return solution, as_low, descends


def main():
    print("\nBound-constrained fits against L-BFGS-B")
    rows = []
    with jax.enable_x64():
        for fit in fits():
            solution, as_low, descends = compare(fit)
            rows.append((as_low, bool(solution.success), descends))
            status = jaxpgd.Status(int(solution.status)).name
            notes = ("" if as_low else "  HIGHER") + ("  CAN DESCEND" if descends else "")
            print(
                f"  {fit.name:26}{status:10}{solution.steps:6} steps{solution.value:14.6e}{notes}"
            )
    as_low, converged, descends = np.sum(rows, axis=0)
    print(f"  Of {len(rows)}: {as_low} as low, {converged} converged, {descends} falsely so.")


if __name__ == "__main__":
    main()
