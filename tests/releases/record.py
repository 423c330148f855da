"""Record what a release promised: `python -m tests.releases.record VERSION`, in its checkout.

A record is never rewritten. It holds the public interface, and objects as users would store them.
"""

import dataclasses
import inspect
import json
import pathlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpgd
import jaxpgd.cvxpy
import jaxpgd.optax
from jaxpgd import calculus, derivatives, methods, penalties, sets

FOLDER = pathlib.Path(__file__).parent
HOOKS = {"_project", "_prox", "_value", "_requirements"}
TARGET = np.array([0.6, 0.3, -1.0])
# The stored solves end at ANSWER, where SLOPE is the gradient: level on the support, higher off it.
ANSWER, SLOPE = np.array([0.5, 0.3, 0.2, 0.0]), np.array([1.0, 1.0, 1.0, 1.5])


def parameters(function):
    """Each parameter as its name, its kind and its default."""
    shown = lambda p: None if p.default is p.empty else repr(p.default).split(" at 0x")[0]
    return [
        [p.name, p.kind.name, shown(p)] for p in inspect.signature(function).parameters.values()
    ]


def interface(name, value):
    """Pairs of a public name and its parameters, or its value, or None for an attribute."""
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from interface(f"{name}.{member}", getattr(value, member))
    elif value is jaxpgd.Status:
        yield from ((f"{name}.{status.name}", status.value) for status in value)
    elif value is jaxpgd.ConvergenceWarning:
        yield name, None
    elif inspect.isclass(value):
        found = parameters(value)
        library_made = any(key.startswith("_") for key, _, _ in found)
        yield name, None if library_made else found
        members = {key: member for key, member in inspect.getmembers(value) if key[0] != "_"}
        if value in (sets.Set, penalties.Penalty):
            members |= {key: getattr(value, key) for key in HOOKS if hasattr(value, key)}
        elif issubclass(value, penalties.Penalty):
            members = {key: members[key] for key in members.keys() - dir(sets.Set)}
        if dataclasses.is_dataclass(value):
            members |= {f.name: None for f in dataclasses.fields(value) if f.name[0] != "_"}
        for key, member in members.items():
            yield f"{name}.{key}", parameters(member) if inspect.isfunction(member) else None
    else:
        yield name, parameters(value)


def current_interface():
    modules = jaxpgd, jaxpgd.cvxpy, jaxpgd.optax
    return dict(sorted(pair for module in modules for pair in interface(module.__name__, module)))


def write_interface(path):
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in current_interface().items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def leaf_paths(tree):
    """The names under which a checkpoint library would store the leaves."""
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def distance(x):
    return (np.arange(1.0, 4.0) * (x - TARGET) ** 2).sum()


def bowl(x, center, slope, shape=jnp.cosh):
    """A strictly convex function of a pytree, whose gradient at `center` is `slope`."""
    x = jnp.concatenate(jax.tree.leaves(x))
    return jnp.array([1, 3, 10, 30], x.dtype) @ shape(x - center) + slope @ x


def quadratic_bowl(x, center, slope):
    return bowl(x, center, slope, jnp.square)


def solvers():
    """The solves of which a state is stored, each as its Solver, x0 and args. Only ever add one."""

    def solve(constraint, x0=None, fun=bowl, dtype=np.float64, **options):
        x0 = np.full(4, 0.25, dtype) if x0 is None else x0
        args = ANSWER.astype(dtype), SLOPE.astype(dtype)
        return jaxpgd.Solver(fun, constraint=constraint, **options), x0, args

    simplex = sets.Simplex()
    return {
        "prox": solve(simplex),
        "prox-quadratic": solve(simplex, fun=quadratic_bowl),
        "prox-fista": solve(simplex, method=methods.FISTA()),
        "prox-pytree": solve(simplex, {"a": np.full(1, 0.25), "b": np.full(3, 0.25)}),
        "prox-float32": solve(simplex, dtype=np.float32),
        "rows": solve(sets.Polyhedron(A=np.ones((1, 4)), b=1.0, lower=0.0)),
        "terms": solve([sets.Equality(lambda x: jnp.sum(x) - 1), sets.NonNegative()]),
    }


def paused(solver, x0, args):
    """The state after one step, in the middle of the solve."""
    state = solver.step(solver.init(x0, *args), *args)
    assert state.steps > 0 and not state.done
    return state


def operators():
    """Each operator of the contract tests that can be pickled, with the shape that it takes."""
    from tests.operators.table import rows

    for row in rows():
        try:
            pickle.dumps(row.op)
        except (pickle.PicklingError, AttributeError):
            continue
        if b"tests." not in pickle.dumps(row.op):
            yield row.name, row.op, row.points(1)[0]
    x = np.array([0.5, -2.0, 1.0])
    yield "plain projection", jaxpgd.along_axis(optax.projections.projection_non_negative), x
    yield "plain prox", calculus.translate(optax.projections.projection_l2_ball, 1.0), x


def stored():
    solve = lambda **options: jaxpgd.minimize(distance, np.zeros(3), **options)
    solution = solve(constraint=sets.Simplex(), history="iterates", max_steps=40)
    triangle = sets.Polyhedron(G=[[1.0, 1.0]], h=[1.0], lower=0.0)
    objects = {
        "solution": solution,
        "solution with multipliers": solve(
            constraint=[sets.Equality(lambda x: jnp.sum(x) - 1), sets.NonNegative()]
        ),
        "status": jaxpgd.Status.STALLED,
        "multipliers": triangle.multipliers(np.array([1.0, 0.0]), np.array([-2.0, 1.0])),
        "curvature": jaxpgd.curvature(distance, TARGET),
        "methods": [
            methods.FISTA(0.1),
            methods.Newton(),
            methods.PANOC(5),
            methods.ProximalGradient(methods.Backtracking()),
            methods.MirrorDescent(mirror=methods.Entropy()),
            methods.MirrorDescent(mirror=methods.Euclidean()),
            methods.Subgradient(0.1, average=False),
            methods.ProximalPoint(),
        ],
        "derivatives": [
            derivatives.Implicit(),
            derivatives.OneStep(),
            derivatives.Unrolled(),
            derivatives.Smoothed(0.1),
        ],
        "methods with multipliers": [
            methods.InteriorPoint(),
            methods.AugmentedLagrangian(),
            methods.AugmentedLagrangian(dense=False),
            methods.PrimalDual(),
        ],
        "states": {name: paused(*case) for name, case in solvers().items()},
        "operators": {name: (op, x, op.prox(x, 0.7)) for name, op, x in operators()},
    }
    arrays = lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
    objects = jax.tree.map(arrays, objects)
    return objects, leaf_paths(objects)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_interface(FOLDER / f"{sys.argv[1]}.json")
    (FOLDER / f"{sys.argv[1]}.pickle").write_bytes(pickle.dumps(stored()))
