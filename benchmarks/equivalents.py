"""Checks each row of docs/migrating.md against its peer, in float64. Nothing is timed.

Run it as `python -m benchmarks.equivalents`, perhaps with some of `operators`, `solvers`,
`stepping`, `layers` and `conventions`.
"""

import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jaxpgd
from jaxpgd import calculus, derivatives, methods, minimize, penalties, sets

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import jaxopt

EXACT, ITERATIVE = 1e-12, 1e-6

rng = np.random.default_rng(0)
x, a, c = rng.normal(size=(3, 6))
A, G, data = (rng.normal(size=(rows, 6)) for rows in (2, 4, 12))
inside = np.full(6, 0.1)
b, h, labels = A @ inside, G @ inside + 0.1, rng.normal(size=12)
lower, upper, Q = np.full(6, -0.2), np.full(6, 0.3), data.T @ data / 12
S, rows, columns = rng.normal(size=(3, 3)), np.array([0.2, 0.3, 0.5]), np.array([0.4, 0.4, 0.2])
x0 = np.full(6, 1 / 6)


def agree(name, theirs, ours, tol=EXACT):
    difference = np.max(np.abs(ravel_pytree(theirs)[0] - ravel_pytree(ours)[0]))
    print(f"{name:<52}{difference:.0e}", flush=True)
    assert difference <= tol, f"{name}: {theirs} is not {ours}"


def agree_at(point, name, theirs, ours, tol=EXACT):
    """Compare two functions, each compiled as one program."""
    agree(name, jax.jit(theirs)(point), jax.jit(ours)(point), tol)


def projections():
    # name: (our set, jaxopt's further arguments, optax's)
    table = {
        "non_negative": (sets.NonNegative(), (), ()),
        "box": (sets.Box(lower, upper), ((lower, upper),), (lower, upper)),
        "hypercube": (sets.Box(0, 0.5), (0.5,), (0.5,)),
        "simplex": (sets.Simplex(2.0), (2.0,), (2.0,)),
        "sparse_simplex": (sets.SparseSimplex(2, 3.0), (2, False, 3.0), None),
        "l1_ball": (sets.L1Ball(0.5), (0.5,), (0.5,)),
        "l2_ball": (sets.L2Ball(0.5), (0.5,), (0.5,)),
        "linf_ball": (sets.LinfBall(0.5), (0.5,), (0.5,)),
        "l1_sphere": (sets.L1Sphere(3.0), (3.0,), (3.0,)),
        "l2_sphere": (sets.L2Sphere(3.0), (3.0,), (3.0,)),
        "hyperplane": (sets.Hyperplane(a, -3.0), ((a, -3.0),), (a, -3.0)),
        "halfspace": (sets.Halfspace(a, -3.0), ((a, -3.0),), (a, -3.0)),
        "vector": (sets.Affine(np.eye(6) - np.outer(a, a) / (a @ a), np.zeros(6)), None, (a,)),
        "affine_set": (sets.Affine(A, b), ((A, b),), None),
        "polyhedron": (sets.Polyhedron(A=A, b=b, G=G, h=h), ((A, b, G, h), False), None),
        "box_section": (
            sets.BoxSection(lower, upper, a**2, 0.1),
            ((lower, upper, a**2, 0.1),),
            None,
        ),
    }
    # jaxopt finds these by iteration, to a tolerance that the caller cannot set.
    tolerances = {"affine_set": 1e-5, "polyhedron": 1e-3, "box_section": 1e-5}
    checked = {jaxopt.projection: set(), optax.projections: set()}
    for name, (ours, *arguments) in table.items():
        result = ours.project(x)
        for peer, further in zip(checked, arguments, strict=True):
            if further is not None:
                theirs = getattr(peer, f"projection_{name}")
                found = jax.jit(lambda x, theirs=theirs, further=further: theirs(x, *further))(x)
                agree(f"{peer.__name__}: {name}", found, result, tolerances.get(name, EXACT))
                checked[peer].add(f"projection_{name}")

    tight = lambda fun: jaxopt.LBFGS(fun, tol=1e-9, maxiter=2000)
    plans = {
        "transport": (sets.Transport(rows, columns), ((rows, columns),)),
        "birkhoff": (sets.Birkhoff(), ()),
    }
    for name, (C, further) in plans.items():
        entropic = lambda S, C=C: methods.Entropy().project(jnp.exp(S), C)
        for prefix, ours in [("projection", C.project), ("kl_projection", entropic)]:
            theirs = getattr(jaxopt.projection, f"{prefix}_{name}")
            found = jax.jit(lambda S, f=theirs, further=further: f(S, *further, tight))(S)
            agree(f"jaxopt.projection: {prefix}_{name}", found, ours(S), ITERATIVE)
            checked[jaxopt.projection].add(f"{prefix}_{name}")
    for peer, names in checked.items():
        assert names == {name for name in dir(peer) if "projection_" in name}


def isotonic():
    pav, noisy = jaxopt.isotonic.isotonic_l2_pav, np.array([0.0, 2.0, 1.0, 4.0, 3.0, 6.0])
    rising = sets.Intersection(sets.Monotone(), sets.Box(1.0, 5.0))
    falling = calculus.dilate(sets.Monotone(), -1.0)
    # Numba rejects the array that JAX 0.10 gives jaxopt's callback, so it runs uncompiled.
    module, name = jaxopt._src.isotonic, "_isotonic_l2_pav_numba"
    kernel = getattr(module, name)
    with mock.patch.object(module, name, getattr(kernel, "py_func", kernel)):
        agree_at(noisy, "isotonic_l2_pav", lambda x: pav(x, 1.0, 5.0), rising.project)
        agree_at(-noisy, "  increasing=False", lambda x: pav(x, increasing=False), falling.project)


def proxes():
    table = {
        "prox_lasso": (0.3, penalties.L1(0.3)),
        "prox_non_negative_lasso": (0.3, penalties.L1(0.3) + sets.NonNegative()),
        "prox_ridge": (0.3, penalties.SquaredL2(0.3)),
        "prox_non_negative_ridge": (0.3, penalties.SquaredL2(0.3) + sets.NonNegative()),
        "prox_elastic_net": ((0.3, 2.0), penalties.ElasticNet(0.3, 0.3 * 2.0)),
        "prox_group_lasso": (0.3, penalties.L2Norm(0.3)),
    }
    for name, (weights, ours) in table.items():
        agree(name, getattr(jaxopt.prox, name)(x, weights, 0.7), ours.prox(x, 0.7))
    assert {*table, "prox_none"} == {name for name in dir(jaxopt.prox) if name.startswith("prox_")}
    wrapped = jaxopt.prox.make_prox_from_projection(jaxopt.projection.projection_l2_ball)
    agree("make_prox_from_projection", wrapped(x, 0.5, 0.7), sets.L2Ball(0.5).prox(x, 0.7))
    theirs, ours = optax.keep_params_nonnegative(), jaxpgd.optax.project(sets.NonNegative())
    agree("keep_params_nonnegative", *(t.update(a, t.init(x0), x0)[0] for t in (theirs, ours)))


def operators():
    projections()
    isotonic()
    proxes()


def squares(w, labels):
    return jnp.mean((data @ w - labels) ** 2) / 2


def fit(labels=labels, start=x0, **options):
    return minimize(squares, start, (labels,), **options)


def gradient_solvers():
    simplex, lasso = jaxopt.projection.projection_simplex, jaxopt.prox.prox_lasso
    tight = {"tol": 1e-11, "maxiter": 20_000}
    solver = jaxopt.ProjectedGradient(squares, simplex, **tight)
    theirs = lambda labels: solver.run(x0, 2.0, labels).params
    ours = lambda labels: fit(labels, constraint=sets.Simplex(2.0)).x
    both = lambda solve: jax.value_and_grad(lambda labels: a @ solve(labels))
    agree_at(labels, "ProjectedGradient, and its gradient", both(theirs), both(ours), ITERATIVE)

    own = {"constraint": lambda x: simplex(x, 2.0), "method": methods.FISTA()}
    agree("  its projection as a function", fit(**own).x, ours(labels), ITERATIVE)

    sparse = fit(penalty=penalties.L1(0.05)).x
    solver = jaxopt.ProximalGradient(squares, lasso, **tight)
    agree("ProximalGradient", solver.run(x0, 0.05, labels).params, sparse, ITERATIVE)
    solver = jaxopt.ProximalGradient(squares, jaxopt.prox.prox_none, **tight)
    agree("  prox_none", solver.run(x0, None, labels).params, fit().x, ITERATIVE)
    own = lambda x, step: lasso(x, 0.05, step)
    agree("  its prox as a function", fit(penalty=own, method=methods.FISTA()).x, sparse, ITERATIVE)

    targets = rng.normal(size=(12, 2))
    solver = jaxopt.BlockCoordinateDescent(
        jaxopt.objective.least_squares, jaxopt.prox.prox_group_lasso, **tight
    )
    theirs = solver.run(jnp.zeros((6, 2)), 0.1, (jnp.asarray(data), jnp.asarray(targets))).params
    fun = lambda W: jaxopt.objective.least_squares(W, (data, targets))
    ours = minimize(fun, jnp.zeros((6, 2)), penalty=jaxpgd.along_axis(penalties.L2Norm(0.1))).x
    agree("BlockCoordinateDescent", theirs, ours, ITERATIVE)

    # With a given step, the iterates are the same.
    few = {"stepsize": 0.2, "tol": 0, "maxiter": 5}
    entropic = jaxopt.MirrorDescent.make_projection_grad(lambda y, _: jax.nn.softmax(y), jnp.log)
    recurrences = {
        "stepsize=t": (
            jaxopt.ProjectedGradient(squares, simplex, **few),
            methods.FISTA(0.2, restart=False),
        ),
        "stepsize=t, acceleration=False": (
            jaxopt.ProjectedGradient(squares, simplex, acceleration=False, **few),
            methods.ProximalGradient(0.2),
        ),
        "MirrorDescent": (
            jaxopt.MirrorDescent(squares, entropic, **few),
            methods.MirrorDescent(0.2),
        ),
    }
    for name, (solver, method) in recurrences.items():
        ours = fit(constraint=sets.Simplex(), method=method, tol=0, max_steps=5).x
        agree(name, solver.run(x0, 1.0, labels).params, ours)
    solver = jaxopt.OptaxSolver(squares, optax.adam(0.1), tol=0, maxiter=5)
    ours = fit(method=methods.Optax(optax.adam(0.1)), tol=0, max_steps=5).x
    agree("OptaxSolver", solver.run(jnp.asarray(x0), labels).params, ours)

    solver = jaxopt.ProximalGradient(squares, lasso, implicit_diff=False, **few)
    theirs = lambda labels: solver.run(x0, 0.05, labels).params
    options = {"method": methods.FISTA(0.2, restart=False), "derivative": derivatives.Unrolled()}
    ours = lambda labels: fit(labels, penalty=penalties.L1(0.05), tol=0, max_steps=5, **options).x
    agree_at(labels, "implicit_diff=False", both(theirs), both(ours))


def bounded_solvers():
    start, bounds = jnp.asarray(x0), (jnp.asarray(lower), jnp.asarray(upper))
    ours = fit(constraint=sets.Box(*bounds)).x
    residuals = lambda w, labels: data @ w - labels
    for solver in [
        jaxopt.LBFGSB(squares, tol=1e-9, maxiter=200),
        jaxopt.ScipyBoundedMinimize(fun=squares, method="L-BFGS-B", tol=1e-15),
        jaxopt.ScipyBoundedLeastSquares(fun=residuals, method="dogbox"),
    ]:
        agree(type(solver).__name__, solver.run(start, bounds, labels).params, ours, ITERATIVE)
    objective = jnp.asarray(Q), jnp.asarray(-data.T @ labels / 12)
    theirs = jaxopt.BoxCDQP(tol=1e-10).run(start, objective, bounds).params
    agree("BoxCDQP", theirs, ours, ITERATIVE)


def quadratic_programs():
    fun = lambda x: x @ Q @ x / 2 + c @ x
    solve = lambda C: minimize(fun, x0, constraint=C).x
    objective, equal, below, matrix = jax.tree.map(jnp.asarray, ((Q, c), (A, b), (G, h), G))

    theirs = jaxopt.EqualityConstrainedQP(tol=1e-12).run(None, objective, equal).params
    agree("EqualityConstrainedQP", theirs.primal, solve(sets.Affine(A, b)), ITERATIVE)

    C = sets.Polyhedron(A=A, b=b, G=G, h=h)
    found = minimize(fun, x0, constraint=C)
    ours, duals = found.x, found.multipliers
    assert duals.inequality.max() > 0
    for solver in [jaxopt.OSQP(tol=1e-8), jaxopt.CvxpyQP(solver="CLARABEL")]:
        theirs = solver.run(None, objective, equal, below).params
        name = f"{type(solver).__name__}, and its duals"
        agree(name, theirs, (ours, duals.equality, duals.inequality), ITERATIVE)

    low, high = jnp.asarray(h - 0.3), jnp.asarray(h)
    theirs = jaxopt.BoxOSQP(tol=1e-8).run(None, objective, matrix, (low, high)).params.primal[0]
    ours = solve(calculus.precompose(sets.Box(low, high), G))
    agree("BoxOSQP", theirs, ours, ITERATIVE)


def solvers():
    gradient_solvers()
    bounded_solvers()
    quadratic_programs()


def stepping():
    """`init_state` and `update`, with other labels at each step."""
    simplex, batches = jaxopt.projection.projection_simplex, rng.normal(size=(5, 12))
    pairs = {
        "ProjectedGradient": (
            jaxopt.ProjectedGradient(squares, simplex, stepsize=0.2),
            (1.0,),
            {"constraint": sets.Simplex(), "method": methods.FISTA(0.2, restart=False)},
        ),
        "OptaxSolver": (
            jaxopt.OptaxSolver(squares, optax.adam(0.1)),
            (),
            {"method": methods.Optax(optax.adam(0.1))},
        ),
    }
    for name, (theirs, radius, options) in pairs.items():
        ours, params = jaxpgd.Solver(squares, tol=0, **options), jnp.asarray(x0)
        memory, state = theirs.init_state(params, *radius, labels), ours.init(x0, labels)
        for batch in batches:
            params, memory = theirs.update(params, memory, *radius, batch)
            state = ours.step(state, batch)
        agree(f"{name}.update", params, state.x)


def layers():
    """Solutions, and their gradients in the cost and the limits."""
    import qpax

    def ours(point, **options):
        region = sets.Polyhedron(A=A, b=b, G=G, h=point[1])
        return minimize(lambda x: x @ Q @ x / 2 + point[0] @ x, x0, constraint=region, **options).x

    both = lambda solve: jax.value_and_grad(lambda point: a @ solve(point))
    point, matrices = (jnp.asarray(c), jnp.asarray(h)), jax.tree.map(jnp.asarray, (Q, A, b, G))

    def relaxed(point):
        Q, A, b, G = matrices
        options = {"solver_tol": 1e-10, "target_kappa": 1e-2}
        return qpax.solve_qp_primal(Q, point[0], A, b, G, point[1], **options)

    smoothed = lambda point: ours(point, derivative=derivatives.Smoothed(1e-2))
    agree_at(
        point, "qpax.solve_qp_primal, and its gradient", both(relaxed), both(smoothed), ITERATIVE
    )
    try:
        import cvxpy as cp
        from cvxpylayers.jax import CvxpyLayer
    except ImportError:
        print("cvxpylayers is not installed, and is not compared.")
        return
    z, cost, limits = cp.Variable(6), cp.Parameter(6), cp.Parameter(4)
    program = cp.Problem(
        cp.Minimize(cp.quad_form(z, Q) / 2 + cost @ z), [A @ z == b, G @ z <= limits]
    )
    layer = CvxpyLayer(program, parameters=[cost, limits], variables=[z])
    theirs = lambda point: layer(*point, solver_args={"eps": 1e-11, "mode": "dense"})[0]
    agree("CvxpyLayer, and its gradient", both(theirs)(point), both(ours)(point), ITERATIVE)


def conventions():
    """The differences that the page warns of."""
    zero = jnp.zeros(2)
    for peer in (jaxopt.projection, optax.projections):
        assert jnp.isnan(peer.projection_l2_sphere(zero)).all()
        assert not peer.projection_l1_sphere(zero).any()
        assert jnp.isnan(peer.projection_simplex(zero, 0.0)).all()
    assert sets.L2Sphere().project(zero).tolist() == [1, 0]
    assert jnp.abs(sets.L1Sphere().project(zero)).sum() == 1
    assert not sets.Simplex(0.0).project(zero).any()
    agree(
        "a matrix is one vector", optax.projections.projection_simplex(S), sets.Simplex().project(S)
    )
    by_row = jax.vmap(jaxopt.projection.projection_simplex)(S)
    agree("along_axis", by_row, jaxpgd.along_axis(sets.Simplex()).project(S))

    # exp(shifted) is 0, but a constant added to S leaves its entropic projection as it was.
    shifted, plans = S - 1000, sets.Birkhoff()
    one_step = {"method": methods.MirrorDescent(1.0), "tol": 0, "max_steps": 1}
    ours = minimize(lambda X: -jnp.vdot(shifted, X), jnp.ones_like(S), constraint=plans, **one_step)
    agree("one mirror step", methods.Entropy().project(jnp.exp(S), plans), ours.x, ITERATIVE)

    # jaxopt's tolerance has the units of the gradient.
    small = lambda w: 1e-4 * squares(w, labels)
    simplex, options = jaxopt.projection.projection_simplex, {"constraint": sets.Simplex()}
    solver = jaxopt.ProjectedGradient(small, simplex)
    ours = minimize(small, x0, **options).x
    agree("f scaled by 1e-4", fit(**options).x, ours, ITERATIVE)
    theirs = solver.run(x0, 1.0)
    assert theirs.state.iter_num == 1 and np.abs(theirs.params - ours).max() > 0.1

    def value(labels):
        found = jaxopt.ProjectedGradient(squares, simplex, tol=1e-11, maxiter=20_000)
        found = found.run(x0, 1.0, jax.lax.stop_gradient(labels)).params
        return a @ jaxpgd.implicit_solution(squares, found, (labels,), **options).x

    direct = lambda labels: a @ fit(labels, **options).x
    agree_at(labels, "implicit_solution", jax.grad(value), jax.grad(direct), ITERATIVE)

    solver = jaxopt.ProjectedGradient(squares, simplex)
    mapping = jaxpgd.gradient_mapping(squares, x0, 1.0, (labels,), **options)
    agree(
        "l2_optimality_error", solver.l2_optimality_error(x0, 1.0, labels), jnp.linalg.norm(mapping)
    )


def main(*names):
    parts = {part.__name__: part for part in (operators, solvers, stepping, layers, conventions)}
    if not set(names) <= set(parts):
        sys.exit(f"Choose from {', '.join(parts)}.")
    print(f"{'':<52}largest difference")
    jax.config.update("jax_enable_x64", True)
    for name in names or parts:
        parts[name]()


if __name__ == "__main__":
    main(*sys.argv[1:])
