"""Total-variation denoising of a 64 x 64 image by splitting, beside an interior-point solver."""

import cvxpy as cp
import jax
import numpy as np

import jaxpgd
from benchmarks.timing import measure
from examples.denoise import gradients
from jaxpgd import calculus, penalties

WEIGHT = 0.15


def picture():
    down, across = np.mgrid[:64, :64] / 64
    disc = (down - 0.4) ** 2 + (across - 0.4) ** 2 < 0.07
    clean = disc + 0.5 * ((down > 0.6) & (across > 0.5)) + 0.3 * across
    return clean + 0.15 * np.random.default_rng(0).normal(size=clean.shape)


def clarabel(noisy, order):
    """The solution, and the seconds spent in the solver itself."""
    x = cp.Variable(noisy.shape)
    D = np.diff(np.eye(64), axis=0, append=np.eye(64)[-1:])
    slopes = cp.vstack([cp.vec(D @ x, "C"), cp.vec(x @ D.T, "C")])
    variation = cp.sum(cp.norm(slopes, order, axis=0))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) / 2 + WEIGHT * variation))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value, problem.solver_stats.solve_time


def main():
    jax.config.update("jax_enable_x64", True)
    noisy = picture()
    kinds = {
        "anisotropic": (1, penalties.L1(WEIGHT)),
        "isotropic": (2, jaxpgd.along_axis(penalties.L2Norm(WEIGHT), axis=0)),
    }
    for name, (order, penalty) in kinds.items():
        expected, peer = clarabel(noisy, order)
        denoise = calculus.precompose(penalty, gradients).prox
        for dtype in ("float32", "float64"):
            timing = measure(denoise, noisy.astype(dtype))
            seconds, result = timing.seconds, timing.result
            print(
                f"{name} {dtype}: {seconds:.3f} s, {seconds / peer:.2f} of Clarabel's time, "
                f"largest difference {np.abs(result - expected).max():.0e}"
            )


if __name__ == "__main__":
    main()
