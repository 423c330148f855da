"""The cost of every operator in float32, forward and backward, beside optax or jaxopt.

    python -m benchmarks.operators [--adversarial] [--largest] [NAME ...]

Each cell is milliseconds for the prox / for the prox with its pullback, then the faster peer's
times as multiples of those. `--adversarial` instead gives, for vector operators, the slowest of six
structured inputs, and the temporary memory in multiples of the input.
"""

import argparse
import functools

import jax
import numpy as np
from jaxopt import projection, prox
from optax import projections

from benchmarks.timing import compiled, stopwatch
from jaxpgd import along_axis, penalties, sets

VECTORS = [(10**3,), (10**4,), (10**5,)]
MATRICES = [(32, 32), (100, 100), (320, 320)]
BUDGET = 0.01


def ramp(n):
    return np.linspace(1, 0.1, n, dtype=np.float32)


def rows(n):
    return np.random.default_rng(1).normal(size=(10, n)).astype(np.float32)


def both(name, *fields):
    """A projection of optax and of jaxopt, given these fields of our operator."""
    values = lambda op: [getattr(op, field) for field in fields]
    packed = lambda op: [tuple(values(op))] if len(fields) > 1 else values(op)
    return [
        lambda op, x: getattr(projections, name)(x, *values(op)),
        lambda op, x: getattr(projection, name)(x, *packed(op)),
    ]


# For each name, the operator for n entries and its peers. The isotonic regression of jaxopt 0.8.5
# is left out: its Numba callback raises on JAX arrays.
ON_VECTORS = {
    "NonNegative": (lambda n: sets.NonNegative(), both("projection_non_negative")),
    "Box": (lambda n: sets.Box(-1.0, 1.0), both("projection_box", "lower", "upper")),
    "Simplex": (lambda n: sets.Simplex(), both("projection_simplex", "radius")),
    "L1Ball": (lambda n: sets.L1Ball(), both("projection_l1_ball", "radius")),
    "L2Ball": (lambda n: sets.L2Ball(), both("projection_l2_ball", "radius")),
    "LinfBall": (lambda n: sets.LinfBall(), both("projection_linf_ball", "radius")),
    "L1Sphere": (lambda n: sets.L1Sphere(), both("projection_l1_sphere", "radius")),
    "L2Sphere": (lambda n: sets.L2Sphere(), both("projection_l2_sphere", "radius")),
    "Hyperplane": (
        lambda n: sets.Hyperplane(ramp(n), 1.0),
        both("projection_hyperplane", "normal", "offset"),
    ),
    "Halfspace": (
        lambda n: sets.Halfspace(ramp(n), -1.0),
        both("projection_halfspace", "normal", "offset"),
    ),
    "Slab": (lambda n: sets.Slab(ramp(n), -1.0, 1.0), []),
    "Affine": (
        lambda n: sets.Affine(rows(n), ramp(10)),
        [lambda op, x: projection.projection_affine_set(x, (op.A, op.b))],
    ),
    "Ellipsoid": (lambda n: sets.Ellipsoid(ramp(n)), []),
    "SecondOrderCone": (lambda n: sets.SecondOrderCone(), []),
    "Monotone": (lambda n: sets.Monotone(), []),
    "Permutahedron": (lambda n: sets.Permutahedron(ramp(n)), []),
    "Sparse": (lambda n: sets.Sparse(100), []),
    "SparseSimplex": (
        lambda n: sets.SparseSimplex(100),
        [lambda op, x: projection.projection_sparse_simplex(x, 100, value=op.radius)],
    ),
    "L1": (lambda n: penalties.L1(), [lambda op, x: prox.prox_lasso(x, op.weight)]),
    "SquaredL2": (lambda n: penalties.SquaredL2(), [lambda op, x: prox.prox_ridge(x, op.weight)]),
    "ElasticNet": (
        lambda n: penalties.ElasticNet(1.0, 0.5),
        [lambda op, x: prox.prox_elastic_net(x, (op.l1, op.l2 / op.l1))],
    ),
    "L2Norm": (lambda n: penalties.L2Norm(), [lambda op, x: prox.prox_group_lasso(x, op.weight)]),
    "GroupL2": (lambda n: penalties.GroupL2(1.0, np.sqrt(np.arange(n)).astype(int)), []),
    "SortedL1": (lambda n: penalties.SortedL1(ramp(n)), []),
    "Quadratic": (lambda n: penalties.Quadratic(ramp(n), 1.0), []),
}
PLAIN = "LinfNorm TotalVariation Huber Hinge LogBarrier NegativeEntropy L0 MCP SCAD"
ON_VECTORS |= {
    name: (lambda n, name=name: getattr(penalties, name)(), []) for name in PLAIN.split()
}
TABLE = {name: (make, VECTORS, peers) for name, (make, peers) in ON_VECTORS.items()}
TABLE["ExponentialCone"] = (
    lambda n: along_axis(sets.ExponentialCone()),
    [(n // 3, 3) for (n,) in VECTORS],
    [],
)
for op in (
    *(sets.PSDCone(), sets.Spectraplex(), sets.NuclearBall(), sets.SpectralBall()),
    *(sets.Rank(5), sets.Stiefel(), penalties.Nuclear()),
):
    TABLE[type(op).__name__] = (lambda n, op=op: op, MATRICES, [])


def ours(op, x):
    return op.prox(x)


def with_pullback(fun, op, x, cotangent):
    result, pull = jax.vjp(functools.partial(fun, op), x)
    return result, pull(cotangent)


def fastest(calls):
    """The best of three timings of each call, taken in turns so that all meet the same noise."""
    return np.min([[stopwatch(call, BUDGET)[0] for call in calls] for _ in range(3)], axis=0)


def typical(op, shape, peers):
    x, cotangent = np.random.default_rng(0).normal(size=(2, *shape)).astype(np.float32)
    op, x, cotangent = jax.device_put((op, x, cotangent))
    call = lambda fun, *args: functools.partial(compiled(fun, *args)[0], *args)
    forward = fastest([call(fun, op, x) for fun in (ours, *peers)])
    pullbacks = [functools.partial(with_pullback, fun) for fun in (ours, *peers)]
    backward = fastest([call(fun, op, x, cotangent) for fun in pullbacks])
    cell = f"{1e3 * forward[0]:8.3f} /{1e3 * backward[0]:8.3f}"
    if peers:
        cell += f" ({min(forward[1:]) / forward[0]:.2f}x /{min(backward[1:]) / backward[0]:.2f}x)"
    return cell


def adversarial(op, shape, peers):
    line = np.linspace(0, 1, shape[0])
    zigzag = 100 * line * (-1) ** np.arange(line.size)
    inputs = [line, -line, 1e-30**line, 1 + 0 * line, zigzag, np.append(line[1:], -line.size)]
    op, *inputs = jax.device_put([op, *(x.astype(np.float32) for x in inputs)])
    program = compiled(functools.partial(with_pullback, ours), op, *inputs[:2])[0]
    worst = max(fastest([functools.partial(program, op, x, x) for x in inputs]))
    memory = program.memory_analysis().temp_size_in_bytes / inputs[0].nbytes
    return f"{1e3 * worst:8.3f} (memory {memory:.0f}x)"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(TABLE))
    parser.add_argument("--adversarial", action="store_true")
    parser.add_argument("--largest", action="store_true", help="the largest size only")
    options = parser.parse_args()
    if unknown := set(options.names) - set(TABLE):
        parser.error(f"unknown operators: {', '.join(sorted(unknown))}")
    # Handing a call to another thread takes longer than the cheap operators themselves.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    cost = adversarial if options.adversarial else typical
    for name in options.names or (ON_VECTORS if options.adversarial else TABLE):
        make, shapes, peers = TABLE[name]
        shapes = shapes[-1:] if options.largest else shapes
        cells = (f"{shape[0]:>6}:{cost(make(shape[0]), shape, peers):38}" for shape in shapes)
        print(f"{name:16}", *cells, flush=True)


if __name__ == "__main__":
    main()
