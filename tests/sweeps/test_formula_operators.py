"""Thousands of planted problems on each operator, by the default method: no count of faults rises.

`python -m tests.sweeps.test_formula_operators [OPERATOR ...]` prints the counts beside the floor.
With `--lower` it also lowers the floor to the counts that are below it.
"""

import argparse
import pathlib

import jax
import numpy as np
import pytest

import jaxpgd
from jaxpgd import Status, penalties, sets
from tests.sweeps import floors
from tests.sweeps.formula_problems import instances, kinds
from tests.sweeps.formula_references import TOLERANCES, Result, fault

pytestmark = pytest.mark.exhaustive

FLOOR = pathlib.Path(__file__).with_name("formula_floor.json")
# The one option that is set. A batch waits for its slowest problem, so a single one that takes the
# default's 10,000 steps costs over a minute. With 8 variables, to need more than this is a failure.
MAX_STEPS = 1000
OPERATORS = {
    "Box": lambda bounds: {"constraint": sets.Box(bounds[0], bounds[1])},
    "Simplex": lambda radius: {"constraint": sets.Simplex(radius)},
    "L2Ball": lambda radius: {"constraint": sets.L2Ball(radius)},
    "L1Ball": lambda radius: {"constraint": sets.L1Ball(radius)},
    "Lasso": lambda weights: {"penalty": penalties.L1(weights)},
}


def quadratic(x, Q, c):
    return x @ Q @ x / 2 + c @ x


def batched_solve(operator, max_steps):
    def solve(Q, c, parameters, x0, cotangent):
        def loss(c, parameters):
            term = OPERATORS[operator](parameters)
            solution = jaxpgd.minimize(quadratic, x0, (Q, c), max_steps=max_steps, **term)
            return cotangent @ solution.x, solution

        gradients, solution = jax.grad(loss, (0, 1), has_aux=True)(c, parameters)
        return solution.x, solution.success, solution.status == Status.UNBOUNDED.value, *gradients

    return jax.jit(jax.vmap(solve), compiler_options=floors.OPTIMISED)


def sweep(operator, dtype, max_steps=MAX_STEPS):
    """For each kind, its name in the floor, and the fault of each instance."""
    solve = batched_solve(operator, max_steps)
    for kind in kinds(operator):
        batch = instances(operator, kind, dtype)
        data = zip(*((i.Q, i.c, i.parameters, i.x0, i.cotangent) for i in batch), strict=True)
        with jax.enable_x64(dtype == "float64"):
            results = map(Result, *jax.device_get(solve(*map(np.stack, data))))
        found = [fault(operator, *pair) for pair in zip(batch, results, strict=True)]
        yield f"{operator} {dtype} {kind}", found


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("operator", OPERATORS)
def test_no_count_exceeds_its_floor(operator, dtype):
    floors.check(FLOOR, sweep(operator, dtype))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("operators", nargs="*", help=f"any of {', '.join(OPERATORS)}")
    parser.add_argument("--dtype", choices=TOLERANCES)
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--max-steps", type=int, default=MAX_STEPS)
    either.add_argument("--lower", action="store_true", help="lower the floor to these counts")
    options = parser.parse_args()
    if unknown := set(options.operators) - set(OPERATORS):
        parser.error(f"no sweep of {', '.join(sorted(unknown))}")

    dtypes = [options.dtype] if options.dtype else TOLERANCES
    cases = [(operator, dtype) for operator in options.operators or OPERATORS for dtype in dtypes]
    rows = (row for case in cases for row in sweep(*case, options.max_steps))
    floors.report(FLOOR, rows, options.lower)


if __name__ == "__main__":
    import conftest  # noqa: F401 (The counts depend on its XLA flags.)

    main()
